//! What every part of the disk tier stands on: the directory, the device under it, and the room in it.
//! It knows nothing of objects.

use std::io;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::{Duration, Instant};

use super::Access;
use super::backlog::Backlog;
use super::clock::{self, Clock};
use super::device::{self, Device};
use super::directory::Directory;
use super::secret::Secret;
use super::space::Space;
use super::trouble::Troubles;
use crate::config::Config;

const SYNC_INTERVAL: Duration = Duration::from_secs(1);

pub(super) struct Volume {
    pub(super) directory: Directory,
    pub(super) access: Access,
    pub(super) device: Device,
    pub(super) space: Space,
    pub(super) backlog: Backlog,
    pub(super) troubles: Troubles,
    pub(super) secret: Secret,
    pub(super) clock: Clock,
    next_id: AtomicU64,
    is_handed_over: AtomicBool,
}

impl Volume {
    pub(super) fn new(
        directory: Directory,
        access: Access,
        secret: Secret,
        first_id: u64,
        config: &Config,
        workers: usize,
    ) -> Self {
        Self {
            access,
            device: Device::new(),
            space: Space::new(config.disk_bytes, workers),
            backlog: Backlog::new(config.memory_bytes),
            troubles: Troubles::new(directory.path.clone()),
            secret,
            clock: Clock::resume(&directory.path),
            next_id: first_id.into(),
            is_handed_over: false.into(),
            directory,
        }
    }

    /// Ids name segments and files, and order them by age.
    pub(super) fn new_id(&self) -> u64 {
        self.next_id.fetch_add(1, Relaxed)
    }

    /// Whether the directory belongs to a new process.
    pub(super) fn is_handed_over(&self) -> bool {
        self.is_handed_over.load(SeqCst)
    }

    pub(super) fn mark_handed_over(&self) {
        self.is_handed_over.store(true, SeqCst);
    }

    pub(super) fn accepts_writes(&self) -> bool {
        !self.troubles.are_writes_paused() && !self.is_handed_over()
    }

    pub(super) fn write_failed(&self, error: &io::Error) {
        if matches!(error.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded) {
            self.space.mark_device_full();
        }
        self.troubles.write_failed(error);
    }

    /// Syncs what has been written, and saves the clock, for as long as the process runs.
    pub(super) fn sync_forever(&self) {
        let mut saved_at = Instant::now();
        loop {
            std::thread::sleep(SYNC_INTERVAL);
            if saved_at.elapsed() >= clock::SAVE_INTERVAL && !self.is_handed_over() {
                self.clock.save();
                saved_at = Instant::now();
            }
            self.device.sync().unwrap_or_else(|error| self.write_failed(&error));
        }
    }

    /// Blocks.
    pub(super) fn delete_unwanted_files(&self) {
        let unwanted = self.space.take_unwanted_files();
        for (path, charge) in unwanted.into_iter().filter(|_| !self.is_handed_over()) {
            match device::remove(&path) {
                Ok(()) => self.directory.prune_above(&path),
                Err(error) => {
                    // The space stays in use until a restart finds the file again.
                    std::mem::forget(charge);
                    self.write_failed(&error);
                }
            }
        }
    }
}
