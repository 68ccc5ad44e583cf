//! The time that records are dated by. It starts as the wall clock, but never steps: while a server
//! runs it follows the monotonic clock, and between runs it moves only forwards.
//!
//! `quickhit.clock` holds this time and the wall clock's at one moment, in milliseconds since 1970.

use std::path::{Path, PathBuf};
use std::time::Duration;

use super::{Disk, device};
use crate::runtime::Tick;

pub(super) const NOTE_INTERVAL: Duration = Duration::from_secs(10);

fn path(directory: &Path) -> PathBuf {
    directory.join("quickhit.clock")
}

/// What to add to a tick.
pub(super) fn epoch_milliseconds(directory: &Path) -> i64 {
    let resume = || {
        let text = std::io::read_to_string(device::open(&path(directory), false).ok()?).ok()?;
        let mut times = text
            .split_whitespace()
            .map(|word| word.parse().ok().filter(|time| (0..1_i64 << 50).contains(time)));
        let (own, wall, now) = (times.next()??, times.next()??, Tick::now().0);
        Some(own + (now + Tick::epoch_milliseconds() - wall).max(0) - now)
    };
    resume().unwrap_or_else(Tick::epoch_milliseconds)
}

impl Disk {
    /// Blocks. If it fails, the next start has the wall clock to go by.
    pub(super) fn note_time(&self) {
        let [own, wall] =
            [self.epoch_milliseconds, Tick::epoch_milliseconds()].map(|epoch| Tick::now().0 + epoch);
        let _ = device::replace(&path(&self.directory.path), format!("{own} {wall}\n").as_bytes());
    }
}
