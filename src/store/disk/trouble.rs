//! What goes wrong with the disk. Each kind is logged once, however often it happens.

use std::fmt::Display;
use std::io;
use std::path::PathBuf;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::time::Duration;

use crate::runtime::Tick;
use crate::telemetry::counters::{self, Event};

/// A kind is logged again only after it has stayed away this long.
const QUIET: Duration = Duration::from_secs(600);
/// After a failed write, objects are not even queued for this long.
const WRITE_PAUSE: Duration = Duration::from_millis(250);

#[derive(Clone, Copy)]
pub(super) enum Trouble {
    Write,
    Read,
    Damage,
    Journal,
    Behind,
    Vanished,
}

pub(super) struct Troubles {
    directory: PathBuf,
    /// By [`Trouble`].
    silent_until: [AtomicI64; 6],
    writes_paused_until: AtomicI64,
}

impl Troubles {
    pub(super) fn new(directory: PathBuf) -> Self {
        Self { directory, silent_until: Default::default(), writes_paused_until: 0.into() }
    }

    pub(super) fn report(&self, trouble: Trouble, detail: impl Display) {
        let silent_until = self.silent_until[trouble as usize].swap(Tick::after(QUIET).0, Relaxed);
        if silent_until > Tick::now().0 {
            return;
        }
        let (what, effect) = match trouble {
            Trouble::Write => ("cannot be written", "new objects are kept only in memory meanwhile"),
            Trouble::Read => ("cannot be read", "such requests go to the origin"),
            Trouble::Damage => ("has damaged data", "damaged objects are fetched again"),
            Trouble::Journal => ("cannot keep its journal", "a restart before it recovers empties the cache"),
            Trouble::Behind => ("cannot keep up", "some objects are not written"),
            Trouble::Vanished => ("has vanished", "it is made anew as soon as that is possible"),
        };
        tracing::warn!("the disk cache {} {what}: {detail}; {effect}", self.directory.display());
    }

    pub(super) fn write_failed(&self, error: &io::Error) {
        if matches!(error.kind(), io::ErrorKind::TimedOut | io::ErrorKind::ResourceBusy) {
            return self.report(Trouble::Behind, error);
        }
        self.writes_paused_until.store(Tick::after(WRITE_PAUSE).0, Relaxed);
        // Where the directory is gone, the janitor says so.
        if error.kind() != io::ErrorKind::NotFound {
            self.report(Trouble::Write, error);
        }
    }

    pub(super) fn read_failed(&self, error: &io::Error) {
        let trouble =
            if error.kind() == io::ErrorKind::InvalidData { Trouble::Damage } else { Trouble::Read };
        self.report(trouble, error);
    }

    pub(super) fn is_keeping_up(&self, has_room: bool) -> bool {
        if !has_room {
            self.report(Trouble::Behind, "too much is waiting to be written");
        }
        has_room
    }

    pub(super) fn are_writes_paused(&self) -> bool {
        self.writes_paused_until.load(Relaxed) > Tick::now().0
    }

    pub(super) fn count_skipped(&self, objects: u64) {
        counters::count(Event::DiskWriteSkipped, objects);
    }
}
