//! A file mapped into memory whose bytes cannot change, and never need the disk.
//!
//! An ordinary mapping shows whatever another process writes to the file, and truncating the file
//! kills whoever reads it. So each mapping holds a lease. The kernel makes a writer wait and sends us
//! `SIGIO`, and a helper puts a private copy in the mapping's place before it lets the writer go on.
//! The pages are also locked, so that sending them never waits for a read.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::sync::{Arc, OnceLock, Weak};

use memmap2::{Mmap, MmapMut};
use parking_lot::Mutex;
use signal_hook::consts::SIGIO;
use signal_hook::iterator::Signals;

/// Each holds a descriptor.
const MAPPING_LIMIT: usize = 1024;

/// Also held while a lease is taken, so that no break can be looked for before its mapping is listed.
static LEASED: Mutex<Vec<Weak<Mapping>>> = Mutex::new(Vec::new());

pub struct Mapping {
    map: Mmap,
    /// Holds the lease, until the mapping is detached.
    file: Mutex<Option<File>>,
}

impl Mapping {
    /// Blocks while the file is read. `file` must be open for reading only. Fails if the process
    /// does not own the file, if anyone has it open for writing, or beyond `RLIMIT_MEMLOCK`.
    pub fn new(file: File) -> io::Result<Arc<Self>> {
        static IS_WATCHING: OnceLock<bool> = OnceLock::new();
        if !IS_WATCHING.get_or_init(|| watch_leases().is_ok()) {
            return Err(io::Error::other("leases cannot be watched"));
        }
        let mut leased = LEASED.lock();
        leased.retain(|mapping| mapping.strong_count() > 0);
        if leased.len() == MAPPING_LIMIT {
            return Err(io::Error::other("too many files are mapped"));
        }
        control(&file, libc::F_SETLEASE, libc::F_RDLCK)?;
        // SAFETY: the lease keeps every writer out until `detach` has replaced these pages.
        let map = unsafe { Mmap::map(&file) };
        let map = map.inspect_err(|_| _ = control(&file, libc::F_SETLEASE, libc::F_UNLCK))?;
        let mapping = Arc::new(Self { map, file: Mutex::new(Some(file)) });
        leased.push(Arc::downgrade(&mapping));
        drop(leased);
        mapping.map.lock()?;
        Ok(mapping)
    }

    pub fn bytes(&self) -> &[u8] {
        &self.map
    }

    fn detach(&self) -> io::Result<()> {
        let mut copy = MmapMut::map_anon(self.map.len())?;
        copy.copy_from_slice(&self.map);
        let (length, flags) = (self.map.len(), libc::MREMAP_MAYMOVE | libc::MREMAP_FIXED);
        // SAFETY: both are whole mappings of this length that we own. The kernel swaps the pages
        // in one step for pages with the same bytes, so no reader can tell.
        let moved =
            unsafe { libc::mremap(copy.as_mut_ptr().cast(), length, length, flags, self.map.as_ptr()) };
        if moved == libc::MAP_FAILED {
            return Err(io::Error::last_os_error());
        }
        // Its pages now lie at `map`, which will unmap them.
        std::mem::forget(copy);
        self.release();
        Ok(())
    }

    fn holds_lease(&self) -> bool {
        let is_held = |file| control(file, libc::F_GETLEASE, 0).is_ok_and(|lease| lease == libc::F_RDLCK);
        self.file.lock().as_ref().is_some_and(is_held)
    }

    /// Closing is not enough while a duplicate of the descriptor is open, and unlocking is refused
    /// to a process that has given up root since.
    fn release(&self) {
        if let Some(file) = self.file.lock().take() {
            let _ = control(&file, libc::F_SETLEASE, libc::F_UNLCK);
        }
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        self.release();
    }
}

fn watch_leases() -> io::Result<()> {
    let mut signals = Signals::new([SIGIO])?;
    let watch = move || {
        for _ in signals.forever() {
            LEASED.lock().retain(|mapping| {
                let Some(mapping) = mapping.upgrade() else { return false };
                mapping.holds_lease() || mapping.detach().is_err()
            });
        }
    };
    std::thread::Builder::new().name("leases".into()).spawn(watch).map(drop)
}

fn control(file: &File, command: i32, argument: i32) -> io::Result<i32> {
    // SAFETY: the descriptor is open, and the lease commands take an integer and no memory.
    match unsafe { libc::fcntl(file.as_raw_fd(), command, argument) } {
        -1 => Err(io::Error::last_os_error()),
        result => Ok(result),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_bytes_outlast_an_overwrite_and_a_truncation() {
        let directory = tempfile::tempdir().unwrap();
        let (path, bytes) = (directory.path().join("file"), b"original".repeat(4000));
        std::fs::write(&path, &bytes).unwrap();
        let mapping = match Mapping::new(File::open(&path).unwrap()) {
            Ok(mapping) => mapping,
            Err(error) => return eprintln!("skipped: files cannot be leased and locked here: {error}"),
        };
        std::fs::write(&path, "short").unwrap();
        assert!(mapping.bytes() == bytes);
        assert_eq!(std::fs::read(&path).unwrap(), b"short");
    }
}
