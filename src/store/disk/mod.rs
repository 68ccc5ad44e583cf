//! The disk tier. `docs/disk.md` describes its behaviour and its bytes.
//!
//! Every object has a record in a segment, and a slot in the in-memory catalog that says where. A
//! large body is in a file of its own. A slot is added when the object is stored, before any byte is
//! written, so the order of stores and invalidations is settled in memory, under the shard's lock.
//! Whatever leaves the catalog is recorded in the journal, so that no restart brings it back.
//!
//! [`Disk`] owns the parts, and is what the rest of the store calls. Each part knows only those below it:
//!
//! ```text
//! Janitor, Sweep, Cleaner    decide when something goes
//! Reclaimer, Recovery        take segments out, and bring them in after a start
//! Appenders                  batch records into segments
//! Inventory                  the Catalog, Segments, BodyFiles and DeadKeys, kept in step
//! Journal                    what must not come back
//! Volume                     the Directory, Device, Space, Backlog, Troubles, Secret and Clock
//! ```
//!
//! Locks are taken in this order: shard, catalog row, appender, segment.

mod appender;
mod backlog;
mod body_file;
mod body_files;
mod catalog;
pub mod cleaner;
mod clock;
pub mod control;
mod dead_keys;
mod device;
mod directory;
mod faults;
#[cfg(any(test, feature = "fuzzing"))]
pub mod fuzzing;
mod inventory;
mod janitor;
mod journal;
mod loading;
mod open_body;
mod piece;
mod reclaimer;
mod record;
mod recovery;
mod secret;
mod segment;
mod segments;
mod space;
mod storing;
mod summary;
mod sweep;
mod trimmer;
mod trouble;
mod volume;

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use super::Entry;
use super::purge::Ban;
use crate::config::Config;
use crate::telemetry::counters::{self, Event};
use appender::Appenders;
use directory::Directory;
use inventory::Inventory;
use janitor::Janitor;
use journal::{Journal, Removal};
use reclaimer::Reclaimer;
use recovery::Recovery;
use secret::Secret;
use sweep::Sweep;
use volume::Volume;

pub(super) use device::replace as replace_file;
pub use directory::check_directory;
pub use open_body::{OpenBody, Unreadable};
pub(super) use record::Record;
pub use storing::SMALL_BODY_BYTES;

/// Sequences of different runs lie at least this far apart, even if the clock was set back.
const RUN_GAP: u64 = 1 << 40;
/// A small cache is recovered within this, and then its very first requests are hits.
const START_WAIT: Duration = Duration::from_millis(250);
/// For each step of handing over.
const HAND_OVER_WAIT: Duration = Duration::from_secs(5);

#[derive(Debug, thiserror::Error)]
pub enum DiskError {
    #[error("cannot use the cache directory {0}: {1}")]
    Unusable(PathBuf, io::Error),
    #[error("the cache directory {0} is in use by another quickhit")]
    InUse(PathBuf),
    #[error("the cache directory {0} has format {1}, which needs a newer quickhit; this one reads format {current}", current = directory::FORMAT)]
    NewerFormat(PathBuf, u32),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Access {
    Serve,
    Clean,
    /// Change nothing.
    Inspect,
}

pub struct Disk {
    volume: &'static Volume,
    journal: &'static Journal,
    inventory: &'static Inventory,
    appenders: &'static Appenders,
    recovery: &'static Recovery,
    reclaimer: &'static Reclaimer,
    /// Larger than any sequence or id of an earlier run.
    pub(super) first_sequence: u64,
}

impl Disk {
    /// Reads only names and the journal. [`Disk::start`] recovers the rest.
    pub fn open(
        path: &Path,
        config: &Config,
        workers: usize,
        access: Access,
    ) -> Result<&'static Self, DiskError> {
        let unusable = |error| DiskError::Unusable(path.to_owned(), error);
        let directory = Directory::open(path, access)?;
        let listed = directory.list_segments().map_err(unusable)?;
        let found = journal::read(&directory.journal_path()).map_err(unusable)?;
        if found.is_some() && access != Access::Inspect {
            // A journal that we can neither add to nor void would outlive our invalidations.
            device::open(&directory.journal_path(), true).map_err(unusable)?;
        }
        let secret = match &found {
            Some(contents) => Secret(contents.secret),
            None => Secret::random().map_err(unusable)?,
        };
        if found.is_none() && !listed.is_empty() {
            tracing::warn!(
                "the journal in {} is damaged or missing, so the disk cache starts empty",
                path.display()
            );
        }

        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        let removals = found.as_ref().map(|contents| &contents.removals[..]);
        let highest =
            listed.iter().copied().chain(removals.unwrap_or_default().iter().map(Removal::number)).max();
        let first_sequence = (now.as_nanos() as u64).max(highest.unwrap_or(0).saturating_add(RUN_GAP));
        let volume = leak(Volume::new(directory, access, secret, first_sequence, config, workers));
        let journal = leak(Journal::new(removals));
        let inventory =
            leak(Inventory::new(volume, journal, removals.unwrap_or_default(), first_sequence, config));
        let appenders = leak(Appenders::new(inventory, workers));
        Ok(leak(Self {
            volume,
            journal,
            inventory,
            appenders,
            recovery: leak(Recovery::new(inventory, listed, removals)),
            reclaimer: leak(Reclaimer::new(inventory, appenders)),
            first_sequence,
        }))
    }

    /// Starts the disk tier's own threads.
    pub fn start(&'static self) -> io::Result<()> {
        let deadline = Instant::now() + START_WAIT;
        self.recovery.hold_back_space();
        self.start_journal()?;
        start_thread("janitor", || {
            self.recovery.run(&mut |_, _| {});
            Janitor::new(self.inventory, self.reclaimer).run();
        })?;
        start_thread("syncer", || self.volume.sync_forever())?;
        self.journal.wait_blocking(deadline);
        while !self.recovery.is_done() && Instant::now() < deadline {
            std::thread::sleep(Duration::from_millis(1));
        }
        Ok(())
    }

    fn start_journal(&self) -> io::Result<()> {
        // A file size limit must fail the write, not end the process.
        signal_hook::flag::register(signal_hook::consts::SIGXFSZ, Arc::default())?;
        let writer = journal::Writer::new(self.volume, self.journal);
        start_thread("journal", move || writer.run())
    }

    /// The task that writes one worker's records. Call it on that worker.
    pub fn flusher(&'static self, worker: usize) -> impl Future<Output = ()> {
        self.appenders.flusher(worker)
    }

    pub(super) fn hash(&self, bytes: &[u8]) -> u64 {
        self.volume.secret.hash(bytes)
    }

    pub fn accepts_writes(&self) -> bool {
        self.volume.accepts_writes()
    }

    pub(super) fn is_handed_over(&self) -> bool {
        self.volume.is_handed_over()
    }

    pub fn largest_body_bytes(&self) -> u64 {
        self.volume.space.largest_body_bytes()
    }

    pub(super) fn has_recovered(&self) -> bool {
        self.recovery.is_done()
    }

    pub fn fullness(&self) -> super::Fullness {
        let held_back = self.recovery.held_back_bytes();
        let bytes = self.volume.space.budget.used().saturating_sub(held_back);
        super::Fullness {
            bytes,
            limit_bytes: self.volume.space.disk_bytes,
            objects: self.inventory.catalog.count(),
        }
    }

    pub(super) fn secret(&self) -> [u8; 16] {
        self.volume.secret.0
    }

    pub(super) fn note_ban(&self, ban: Ban) {
        self.journal.add(Removal::Ban(ban));
    }

    pub(super) fn bans(&self) -> Vec<Ban> {
        self.journal.bans()
    }

    /// Whether they take so much of the disk that they should be swept and forgotten now.
    pub(super) fn has_too_many_bans(&self) -> bool {
        self.journal.has_too_many_bans(&self.volume.space)
    }

    pub(super) fn forget_bans(&self, sequence: u64) {
        self.journal.forget_bans(sequence);
    }

    /// Removes the objects below a sequence, and those that `is_covered`, which takes reading them.
    /// Returns whether it has judged every object that there was at the start. Blocks.
    pub(super) fn sweep(&'static self, all_below: u64, is_covered: Option<&dyn Fn(&Entry) -> bool>) -> bool {
        self.recovery.wait_until_done();
        Sweep { inventory: self.inventory, reclaimer: self.reclaimer, all_below, is_covered }.run()
    }

    /// Waits until no restart can undo the removals so far. Returns false if it gave up.
    pub async fn settle(&self) -> bool {
        self.journal.settle().await
    }

    /// The same for a thread that may block.
    pub fn settle_blocking(&self) {
        self.journal.wait_blocking(Instant::now() + journal::SYNC_WAIT);
    }

    /// Leaves the directory to a new process, while this one finishes its requests.
    ///
    /// `barrier` must return only when no object is being added. Afterwards nothing in the directory
    /// is changed, but what is open can still be read. Blocks.
    pub(super) fn hand_over(&self, barrier: impl FnOnce()) {
        if self.volume.is_handed_over() {
            return;
        }
        self.reclaimer.stop();
        control::close(self);
        self.volume.mark_handed_over();
        barrier();
        self.volume.backlog.wait_until_written(HAND_OVER_WAIT);
        for segment in self.inventory.segments.all() {
            // The new process could not invalidate a record that appeared after its recovery.
            let state = segment.state.lock();
            if state.end() > state.written_bytes {
                self.journal.add(Removal::Segment(segment.id));
            }
        }
        if !self.journal.stop(Instant::now() + HAND_OVER_WAIT) {
            self.abandon_contents();
        }
        self.volume.clock.save();
        self.volume.directory.unlock();
    }

    /// For when invalidations can no longer be recorded. The next start finds an empty cache.
    pub(super) fn abandon_contents(&self) {
        let _ = device::remove(&self.volume.directory.journal_path());
    }

    /// Waits, for at most `limit`, until all that was stored is written. Blocks.
    pub fn finish(&self, limit: Duration) {
        if self.volume.is_handed_over() {
            return;
        }
        let deadline = Instant::now() + limit;
        self.volume.backlog.wait_until_written(limit);
        self.journal.wait_blocking(deadline);
        self.volume.delete_unwanted_files();
        self.volume.clock.save();
        if let skipped @ 1.. = counters::total(Event::DiskWriteSkipped) {
            tracing::warn!("{skipped} objects were not written to disk");
        }
    }
}

fn start_thread(name: &str, work: impl FnOnce() + Send + 'static) -> io::Result<()> {
    std::thread::Builder::new().name(name.into()).spawn(work).map(drop)
}

/// The parts refer to each other, and last as long as the process.
fn leak<T>(part: T) -> &'static T {
    Box::leak(Box::new(part))
}

/// Reads little-endian numbers off the front of a slice.
pub(super) struct Decoder<'a>(pub(super) &'a [u8]);

impl Decoder<'_> {
    fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        let (front, rest) = self.0.split_first_chunk()?;
        self.0 = rest;
        Some(*front)
    }

    pub(super) fn u32(&mut self) -> Option<u32> {
        self.array().map(u32::from_le_bytes)
    }

    pub(super) fn u64(&mut self) -> Option<u64> {
        self.array().map(u64::from_le_bytes)
    }
}

/// A CRC-32 that starts from `seed`, so that good bytes in the wrong place fail it too.
fn checksum(seed: u64, bytes: &[u8]) -> u32 {
    let mut hasher = crc32fast::Hasher::new_with_initial(seed as u32);
    hasher.update(bytes);
    hasher.finalize()
}
