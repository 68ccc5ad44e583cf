//! The reads and writes of cached data. They pass through one place so that tests can make them fail.

use std::fs::{self, File, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};

use bytes::Bytes;
use parking_lot::Mutex;

use super::faults::Faults;
use crate::runtime::file;

pub(super) struct Device {
    faults: Option<Faults>,
    /// Written since they were last synced. A descriptor here would keep a deleted file's space in use.
    dirty: Mutex<Vec<Weak<dyn Syncable>>>,
}

/// Files whose space stays charged for as long as this is held.
pub(super) trait Syncable: Send + Sync {
    /// Blocks.
    fn sync(&self) -> io::Result<()>;
}

fn options() -> OpenOptions {
    let mut options = OpenOptions::new();
    // Without NONBLOCK, a pipe in the place of a file would hang the open.
    options.read(true).mode(0o600).custom_flags(libc::O_NOFOLLOW | libc::O_NONBLOCK);
    options
}

fn open_regular(options: &OpenOptions, path: &Path) -> io::Result<File> {
    let file = options.open(path)?;
    if !file.metadata()?.is_file() {
        return Err(io::Error::other("it is not a regular file"));
    }
    // The ring would fail a read that has to wait.
    rustix::fs::fcntl_setfl(&file, rustix::fs::OFlags::empty())?;
    Ok(file)
}

pub(super) fn open(path: &Path, for_writing: bool) -> io::Result<File> {
    open_regular(options().write(for_writing), path)
}

pub(super) fn create(path: &Path) -> io::Result<File> {
    open_regular(options().write(true).create_new(true), path)
}

/// A file that cannot be opened is left for the kernel to write out.
pub(super) fn sync(path: &Path) -> io::Result<()> {
    open(path, false).map_or(Ok(()), |file| file.sync_data())
}

/// Gives `path` these contents in one step that survives a power cut.
pub(in crate::store) fn replace(path: &Path, contents: &[u8]) -> io::Result<File> {
    let draft = draft_path(path);
    remove(&draft)?;
    let mut file = create(&draft)?;
    file.write_all(contents)?;
    file.sync_data()?;
    fs::rename(&draft, path)?;
    path.parent().map_or(Ok(()), |parent| File::open(parent)?.sync_all())?;
    Ok(file)
}

/// Where [`replace`] writes first. A crash or a failure can leave that file behind.
pub(super) fn draft_path(path: &Path) -> PathBuf {
    path.with_added_extension("new")
}

/// Succeeds if the file is gone afterwards.
pub(super) fn remove(path: &Path) -> io::Result<()> {
    match fs::remove_file(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        result => result,
    }
}

impl Device {
    /// Bounds the work of one round. The kernel writes the others out in its own time.
    const DIRTY_LIMIT: usize = 128;

    pub(super) fn new() -> Self {
        Self { faults: Faults::from_environment(), dirty: Mutex::default() }
    }

    pub(super) async fn read(&self, file: &Arc<File>, offset: u64, length: usize) -> io::Result<Vec<u8>> {
        let mut data = file::read_at(file, offset, length).await?;
        if let Some(faults) = &self.faults {
            faults.spoil_read(&mut data)?;
        }
        Ok(data)
    }

    pub(super) async fn write(&self, file: &Arc<File>, offset: u64, data: Bytes) -> io::Result<()> {
        let (data, outcome) = match &self.faults {
            Some(faults) => faults.spoil_write(data).await,
            None => (data, Ok(())),
        };
        file::write_at(file, offset, data).await.and(outcome)
    }

    pub(super) fn sync_soon(&self, files: &Arc<impl Syncable + 'static>) {
        let files = Arc::downgrade(files) as Weak<dyn Syncable>;
        let mut dirty = self.dirty.lock();
        if dirty.len() < Self::DIRTY_LIMIT && !dirty.iter().any(|listed| listed.ptr_eq(&files)) {
            dirty.push(files);
        }
    }

    /// Blocks.
    pub(super) fn sync(&self) -> io::Result<()> {
        let dirty = std::mem::take(&mut *self.dirty.lock());
        dirty.iter().filter_map(Weak::upgrade).try_for_each(|files| files.sync())
    }
}
