//! From a path to a file, following only the links that `Options` allows.

use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};

use rustix::fs::{CWD, FileType, Mode, OFlags, ResolveFlags, fstat, openat, openat2};
use rustix::io::Errno;

use crate::route::profile::Symlinks;
use crate::runtime::local_file::FileVersion;

/// Without `NONBLOCK`, opening a pipe would wait for a writer.
const READ: OFlags = OFlags::RDONLY.union(OFlags::NONBLOCK).union(OFlags::NOCTTY).union(OFlags::CLOEXEC);
const PLACE: OFlags = OFlags::PATH.union(OFlags::CLOEXEC);

#[derive(Debug)]
pub enum FileError {
    NotFound,
    Forbidden,
    /// It was written to while it was read.
    Changed,
    Failed(io::Error),
}

impl From<io::Error> for FileError {
    fn from(error: io::Error) -> Self {
        match Errno::from_io_error(&error) {
            Some(Errno::NOENT | Errno::NOTDIR | Errno::NAMETOOLONG) => Self::NotFound,
            Some(Errno::ACCESS | Errno::PERM | Errno::LOOP | Errno::NXIO) => Self::Forbidden,
            _ if error.kind() == io::ErrorKind::Interrupted => Self::Changed,
            _ => Self::Failed(error),
        }
    }
}

pub struct Wanted {
    /// Absolute, with no dot segment and no NUL.
    pub path: Vec<u8>,
    /// The operator wrote this much of it, so links in that part are followed.
    pub root_length: usize,
    /// The rule for links in directories of each depth and below, shallowest first.
    pub symlinks: Vec<(usize, Symlinks)>,
}

impl Wanted {
    fn follows_all(&self) -> bool {
        let root_depth = self.depth_of_root();
        let below_root = self.symlinks.iter().filter(|(depth, _)| *depth > root_depth).map(|(_, rule)| *rule);
        below_root.chain([self.rule_at(root_depth)]).all(|rule| rule == Symlinks::Followed)
    }

    fn depth_of_root(&self) -> usize {
        memchr::memchr_iter(b'/', &self.path[..self.root_length]).count()
    }

    fn rule_at(&self, depth: usize) -> Symlinks {
        self.symlinks.iter().rfind(|(from, _)| *from <= depth).map_or(Symlinks::Followed, |(_, rule)| *rule)
    }

    /// Never blocks: the kernel gives up unless the whole path is in its cache.
    pub(super) fn glance(&self) -> Option<Result<FileVersion, FileError>> {
        let links = if self.follows_all() { ResolveFlags::empty() } else { ResolveFlags::NO_SYMLINKS };
        match openat2(CWD, &self.path[..], PLACE, Mode::empty(), ResolveFlags::CACHED | links) {
            Ok(place) => FileVersion::at_hand(place).ok().map(Ok),
            Err(Errno::NOENT | Errno::NOTDIR) => Some(Err(FileError::NotFound)),
            Err(_) => None,
        }
    }

    /// Blocks. Each step starts from the descriptor that was checked, so no swap can come between.
    pub(super) fn open(&self) -> io::Result<File> {
        let (root, rest) = self.path.split_at(self.root_length);
        let mut names = rest.split(|&byte| byte == b'/').filter(|name| !name.is_empty()).peekable();
        if self.follows_all() || names.peek().is_none() {
            return Ok(openat(CWD, &self.path[..], READ, Mode::empty())?.into());
        }
        let root = openat(CWD, [root, b"/"].concat(), PLACE, Mode::empty())?;
        let (mut current, mut depth) = (root.try_clone()?, self.depth_of_root());
        while let Some(name) = names.next() {
            let purpose = if names.peek().is_some() { PLACE } else { READ };
            let open = |flags| openat(&current, name, flags, Mode::empty());
            let entry = open(PLACE | OFlags::NOFOLLOW)?;
            let status = fstat(&entry)?;
            let is_link = FileType::from_raw_mode(status.st_mode) == FileType::Symlink;
            current = match self.rule_at(depth) {
                _ if !is_link && purpose == PLACE => entry,
                _ if !is_link => open(READ | OFlags::NOFOLLOW)?,
                Symlinks::Followed => open(purpose)?,
                Symlinks::Refused => return Err(Errno::ACCESS.into()),
                rule => {
                    let is_allowed = |target: &OwnedFd| match rule {
                        Symlinks::IfOwnerMatches => {
                            fstat(target).is_ok_and(|target| target.st_uid == status.st_uid)
                        }
                        _ => real_path(target)
                            .zip(real_path(&root))
                            .is_some_and(|(target, root)| target.starts_with(root)),
                    };
                    // Whether anything is there is not the client's to learn.
                    open(purpose).ok().filter(is_allowed).ok_or(Errno::ACCESS)?
                }
            };
            depth += 1;
        }
        Ok(current.into())
    }
}

fn real_path(descriptor: &OwnedFd) -> Option<std::path::PathBuf> {
    std::fs::read_link(format!("/proc/self/fd/{}", descriptor.as_raw_fd())).ok()
}
