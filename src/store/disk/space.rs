//! Keeping to `--disk-size`. Space is charged before it is written, and until its file is both
//! deleted and closed.

use std::io;
use std::path::PathBuf;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

use crate::runtime::{Tick, Waiters, until};
use crate::store::budget::{Budget, Charge};

/// What a file system takes for a file's last block, or for a directory.
pub(super) const FILE_OVERHEAD_BYTES: u64 = 4096;
/// Two directories, the format, and a last block and a draft each for the journal, the clock and the
/// shared tier's position.
const FIXED_BYTES: u64 = 9 * FILE_OVERHEAD_BYTES;
const SEGMENT_LIMIT_BYTES: u64 = 64 << 20;
/// How long a write waits for the janitor to make room.
const ROOM_WAIT: Duration = Duration::from_secs(1);

pub(super) struct Space {
    /// `--disk-size`.
    pub(super) disk_bytes: u64,
    pub(super) budget: Budget,
    /// The part of `budget` that mapped files may take. They cannot be evicted while memory holds them, so
    /// they get no more than leaves room for the largest body.
    pub(super) mapped: Budget,
    pub(super) segment_bytes: u64,
    /// Outside `budget`: how far the journal may grow before room has been made for it.
    pub(super) journal_slack_bytes: u64,
    /// Kept free, so that writes seldom wait.
    headroom_bytes: u64,
    chores: Mutex<Chores>,
    has_chores: Condvar,
}

#[derive(Default)]
struct Chores {
    is_due: bool,
    /// The largest write that is waiting.
    wanted_bytes: u64,
    is_device_full: bool,
    unwanted_files: Vec<(PathBuf, Charge)>,
    writers: Waiters,
}

impl Space {
    pub(super) fn new(disk_bytes: u64, workers: usize) -> Self {
        // A segment that is being filled cannot be reclaimed, so those must be a small share.
        let segment_bytes = (disk_bytes / 128.max(8 * workers as u64)).clamp(32 * 1024, SEGMENT_LIMIT_BYTES);
        // For the janitor, to copy what it keeps of a segment.
        let copying_bytes = 2 * segment_bytes;
        let journal_slack_bytes = disk_bytes / 64;
        let limit = disk_bytes.saturating_sub(copying_bytes + journal_slack_bytes + FIXED_BYTES);
        let headroom_bytes = limit / 24;
        Self {
            disk_bytes,
            budget: Budget::new(limit),
            mapped: Budget::new(headroom_bytes),
            segment_bytes,
            journal_slack_bytes,
            headroom_bytes,
            chores: Mutex::default(),
            has_chores: Condvar::new(),
        }
    }

    pub(super) fn largest_body_bytes(&self) -> u64 {
        self.budget.limit() - 2 * self.headroom_bytes
    }

    /// While the directory is being counted, only the headroom is known to be free.
    pub(super) fn hold_back(&'static self) -> Charge {
        self.budget.charge_regardless(self.budget.limit() - self.headroom_bytes)
    }

    fn is_low(&self) -> bool {
        self.budget.used() + self.headroom_bytes > self.budget.limit()
    }

    /// For workers.
    pub(super) async fn reserve(&'static self, bytes: u64) -> io::Result<Charge> {
        let deadline = Tick::after(ROOM_WAIT);
        loop {
            let parker = {
                let mut chores = self.chores.lock();
                let charge = self.budget.charge(bytes);
                if charge.is_none() || self.is_low() {
                    chores.is_due = true;
                    self.has_chores.notify_one();
                }
                if let Some(charge) = charge {
                    return Ok(charge);
                }
                chores.wanted_bytes = chores.wanted_bytes.max(bytes);
                chores.writers.join()
            };
            if until(deadline, parker.park()).await.is_err() || Tick::now() >= deadline {
                return Err(io::Error::new(io::ErrorKind::TimedOut, "no room could be made in time"));
            }
        }
    }

    pub(super) fn wake_janitor_if_low(&self) {
        if self.is_low() {
            self.chores.lock().is_due = true;
            self.has_chores.notify_one();
        }
    }

    pub(super) fn mark_device_full(&self) {
        self.chores.lock().is_device_full = true;
    }

    pub(super) fn delete_later(&self, path: PathBuf, charge: Charge) {
        let mut chores = self.chores.lock();
        chores.unwanted_files.push((path, charge));
        chores.is_due = true;
        self.has_chores.notify_one();
    }

    pub(super) fn take_unwanted_files(&self) -> Vec<(PathBuf, Charge)> {
        std::mem::take(&mut self.chores.lock().unwanted_files)
    }

    pub(super) fn wake_writers(&self) {
        self.chores.lock().writers.wake_all();
    }

    /// Blocks until there is something to do, or for `limit`.
    pub(super) fn wait_for_chores(&self, limit: Duration) {
        let mut chores = self.chores.lock();
        if !chores.is_due {
            self.has_chores.wait_for(&mut chores, limit);
        }
        chores.is_due = false;
    }

    /// The use to come down to, if it is too high.
    pub(super) fn take_target(&self) -> Option<u64> {
        let wanted_bytes = std::mem::take(&mut self.chores.lock().wanted_bytes);
        let target = self.budget.limit().saturating_sub(self.headroom_bytes * 3 / 2 + wanted_bytes);
        (self.is_low() || wanted_bytes > 0).then_some(target)
    }

    /// The same after the file system has run out, which others may have filled.
    pub(super) fn take_target_for_full_device(&self) -> Option<u64> {
        let used = self.budget.used();
        std::mem::take(&mut self.chores.lock().is_device_full).then_some(used - used / 16)
    }
}
