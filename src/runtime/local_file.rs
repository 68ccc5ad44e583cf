//! A file that other programs may change while it is read. Every read is checked against the
//! version that was opened, so no body is made of two.

use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::sync::Arc;

use rustix::fs::{AtFlags, FileType, StatxFlags, makedev, statx};

use super::{Moment, file};

const NANOSECONDS: i128 = 1_000_000_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FileVersion {
    pub kind: FileType,
    device: u64,
    pub inode: u64,
    pub length: u64,
    modified_nanoseconds: i128,
    /// Unlike the time of modification, no program can set this one back.
    changed_nanoseconds: i128,
}

impl FileVersion {
    /// May wait for a network file system.
    pub fn of(file: &File) -> io::Result<Self> {
        let found = file.metadata()?;
        Ok(Self {
            kind: FileType::from_raw_mode(found.mode()),
            device: found.dev(),
            inode: found.ino(),
            length: found.len(),
            modified_nanoseconds: nanoseconds(found.mtime(), found.mtime_nsec()),
            changed_nanoseconds: nanoseconds(found.ctime(), found.ctime_nsec()),
        })
    }

    /// What the kernel knows without asking a disk or a server.
    pub fn at_hand(descriptor: impl AsFd) -> io::Result<Self> {
        let flags = AtFlags::EMPTY_PATH | AtFlags::STATX_DONT_SYNC;
        let found = statx(descriptor, c"", flags, StatxFlags::BASIC_STATS)?;
        Ok(Self {
            kind: FileType::from_raw_mode(found.stx_mode.into()),
            device: makedev(found.stx_dev_major, found.stx_dev_minor),
            inode: found.stx_ino,
            length: found.stx_size,
            modified_nanoseconds: nanoseconds(found.stx_mtime.tv_sec, found.stx_mtime.tv_nsec.into()),
            changed_nanoseconds: nanoseconds(found.stx_ctime.tv_sec, found.stx_ctime.tv_nsec.into()),
        })
    }

    pub fn modified_seconds(&self) -> i64 {
        self.modified_nanoseconds.div_euclid(NANOSECONDS) as i64
    }

    pub fn modified_microseconds(&self) -> i64 {
        self.modified_nanoseconds.div_euclid(1000) as i64
    }

    /// File times are coarse, so a file that has just changed can change again and look the same.
    pub fn is_settled(&self, now: Moment) -> bool {
        (self.changed_nanoseconds / NANOSECONDS - i128::from(now.unix_seconds)).abs() > 1
    }
}

fn nanoseconds(seconds: i64, fraction: i64) -> i128 {
    i128::from(seconds) * NANOSECONDS + i128::from(fraction)
}

pub struct LocalFile {
    pub file: Arc<File>,
    pub version: FileVersion,
}

impl LocalFile {
    /// Blocks.
    pub fn new(file: Arc<File>) -> io::Result<Self> {
        Ok(Self { version: FileVersion::of(&file)?, file })
    }

    pub async fn read(&self, offset: u64, length: usize) -> io::Result<Vec<u8>> {
        let data = file::read_at(&self.file, offset, length).await?;
        if data.len() == length { self.check().map(|()| data) } else { Err(changed()) }
    }

    /// Blocks.
    pub fn read_whole(&self) -> io::Result<Vec<u8>> {
        let mut data = vec![0; self.version.length as usize];
        match self.file.read_exact_at(&mut data, 0) {
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => Err(changed()),
            result => result.and_then(|()| self.check()).map(|()| data),
        }
    }

    /// Fails with [`io::ErrorKind::Interrupted`] if the file has been written to. Renaming or
    /// deleting it changes no byte.
    pub fn check(&self) -> io::Result<()> {
        let now = FileVersion::at_hand(&self.file).or_else(|_| FileVersion::of(&self.file))?;
        let content = |version: &FileVersion| (version.length, version.modified_nanoseconds);
        if content(&now) == content(&self.version) { Ok(()) } else { Err(changed()) }
    }
}

fn changed() -> io::Error {
    io::Error::new(io::ErrorKind::Interrupted, "the file changed while it was being read")
}
