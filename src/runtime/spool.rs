//! A temporary file without a name, for an upload, or for bytes that one reader is too slow to take.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bytes::Bytes;
use rustix::fs::{FallocateFlags, Mode, OFlags, fallocate};

use super::file;
use super::helpers::{drop_on_helper, offload};

/// For all spools together.
const LIMIT_BYTES: u64 = 1 << 30;

static USED_BYTES: AtomicU64 = AtomicU64::new(0);

pub struct Spool {
    /// `None` only while it is dropped.
    file: Option<Arc<File>>,
    held_bytes: AtomicU64,
}

impl Spool {
    /// In `TMPDIR`.
    pub async fn create() -> io::Result<Self> {
        let flags = OFlags::TMPFILE | OFlags::RDWR | OFlags::CLOEXEC;
        let open = move || Ok(rustix::fs::open(std::env::temp_dir(), flags, Mode::RUSR | Mode::WUSR)?);
        Ok(Self { file: Some(Arc::new(offload(open).await?.into())), held_bytes: 0.into() })
    }

    fn file(&self) -> io::Result<&Arc<File>> {
        self.file.as_ref().ok_or(io::ErrorKind::NotFound.into())
    }

    pub async fn write(&self, offset: u64, data: Bytes) -> io::Result<()> {
        let length = data.len() as u64;
        let add = |used: u64| Some(used + length).filter(|sum| *sum <= LIMIT_BYTES);
        USED_BYTES
            .fetch_update(Relaxed, Relaxed, add)
            .map_err(|_| io::Error::other("the spools hold 1 GiB"))?;
        self.held_bytes.fetch_add(length, Relaxed);
        file::write_at(self.file()?, offset, data).await
    }

    pub async fn read(&self, range: Range<u64>) -> io::Result<Vec<u8>> {
        let length = (range.end - range.start) as usize;
        let data = file::read_at(self.file()?, range.start, length).await?;
        if data.len() == length { Ok(data) } else { Err(io::ErrorKind::UnexpectedEof.into()) }
    }

    /// Gives back the space of bytes that were written and are no longer needed.
    pub async fn release(&self, range: Range<u64>) -> io::Result<()> {
        let file = Arc::clone(self.file()?);
        let length = range.end - range.start;
        let flags = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
        offload(move || Ok(fallocate(file, flags, range.start, length)?)).await?;
        self.held_bytes.fetch_sub(length, Relaxed);
        USED_BYTES.fetch_sub(length, Relaxed);
        Ok(())
    }
}

impl Drop for Spool {
    fn drop(&mut self) {
        USED_BYTES.fetch_sub(*self.held_bytes.get_mut(), Relaxed);
        // The last close of a large file without a name is slow.
        drop_on_helper(self.file.take());
    }
}
