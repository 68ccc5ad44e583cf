//! The time that records are dated by. It starts as the wall clock, but never steps: while a server
//! runs it follows the monotonic clock, and between runs it moves only forwards.
//!
//! `quickhit.clock` holds this time and the wall clock's at one moment, in milliseconds since 1970.

use std::path::{Path, PathBuf};
use std::time::Duration;

use super::device;
use crate::runtime::Tick;

pub(super) const SAVE_INTERVAL: Duration = Duration::from_secs(10);

pub(super) struct Clock {
    path: PathBuf,
    /// What to add to a tick. Fixed, so that a step of the wall clock ages nothing.
    pub(super) epoch_milliseconds: i64,
}

impl Clock {
    /// Goes on from where the last run in `directory` left off.
    pub(super) fn resume(directory: &Path) -> Self {
        let path = directory.join("quickhit.clock");
        let epoch_milliseconds = saved_epoch_milliseconds(&path).unwrap_or_else(Tick::epoch_milliseconds);
        Self { path, epoch_milliseconds }
    }

    pub(super) fn unix_seconds(&self, tick: Tick) -> u32 {
        (tick.0.saturating_add(self.epoch_milliseconds) / 1000).clamp(0, u32::MAX.into()) as u32
    }

    /// In seconds since 1970.
    pub(super) fn now(&self) -> u32 {
        self.unix_seconds(Tick::now())
    }

    /// Blocks. If it fails, the next start has the wall clock to go by.
    pub(super) fn save(&self) {
        let [own, wall] =
            [self.epoch_milliseconds, Tick::epoch_milliseconds()].map(|epoch| Tick::now().0 + epoch);
        let _ = device::replace(&self.path, format!("{own} {wall}\n").as_bytes());
    }
}

fn saved_epoch_milliseconds(path: &Path) -> Option<i64> {
    let text = std::io::read_to_string(device::open(path, false).ok()?).ok()?;
    let mut times =
        text.split_whitespace().map(|word| word.parse().ok().filter(|time| (0..1_i64 << 50).contains(time)));
    let own = times.next()??;
    let wall = times.next()??;
    let now = Tick::now().0;
    Some(own + (now + Tick::epoch_milliseconds() - wall).max(0) - now)
}
