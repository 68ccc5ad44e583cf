//! The disk tier. `docs/disk.md` describes its behaviour and its bytes.
//!
//! Every object has a record in a segment, and a slot in the in-memory catalog that says where. A
//! large body is in a file of its own. A slot is added when the object is stored, before any byte is
//! written, so the order of stores and invalidations is settled in memory, under the shard's lock.
//! Whatever leaves the catalog is recorded in the journal, so that no restart brings it back.
//!
//! Locks are taken in this order: shard, catalog row, appender, segment.

mod appender;
mod body_file;
mod catalog;
pub mod cleaner;
mod clock;
pub mod control;
mod device;
mod directory;
mod faults;
#[cfg(any(test, feature = "fuzzing"))]
pub mod fuzzing;
mod handing_over;
mod janitor;
mod journal;
mod loading;
mod open_body;
mod piece;
mod reclaimer;
mod record;
mod recovery;
mod segment;
mod space;
mod storing;
mod summary;
mod sweeping;
mod trimming;
mod trouble;

use std::collections::HashMap;
use std::hash::Hasher;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant, SystemTime};

use parking_lot::{Mutex, RwLock};
use siphasher::sip::SipHasher13;
use slab::Slab;

use super::budget::Budget;
use crate::config::Config;
use crate::runtime::Tick;
use crate::telemetry::counters::{self, Event};
use appender::Appender;
use body_file::BodyFile;
use catalog::Catalog;
use device::Device;
use directory::Directory;
use journal::Journal;
use recovery::Recovery;
use segment::Segment;
use space::Space;
use trouble::Troubles;

pub(super) use device::replace as replace_file;
pub use directory::check_directory;
pub use open_body::{OpenBody, Unreadable};
pub use piece::{PIECE_BYTES, PieceWriter};
pub(super) use record::Record;
pub use storing::SMALL_BODY_BYTES;

/// Sequences of different runs lie at least this far apart, even if the clock was set back.
const RUN_GAP: u64 = 1 << 40;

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
    directory: Directory,
    access: Access,
    device: Device,
    troubles: Troubles,
    /// Keys the hashes and checksums. A new one disowns everything that was written before.
    secret: [u8; 16],
    journal: Journal,
    catalog: Catalog,
    /// By the number that slots hold.
    segments: RwLock<Slab<Arc<Segment>>>,
    /// By the key's hash and the sequence of the slot.
    files: Mutex<HashMap<(u64, u64), Arc<BodyFile>>>,
    /// One for each worker, and the last for the other threads.
    appenders: Box<[Appender]>,
    space: Space,
    /// Records, and then whole large bodies, that wait in memory to be written.
    unwritten: Budget,
    unwritten_bodies: Budget,
    recovery: Recovery,
    /// Held while segments are taken out.
    reclaiming: Mutex<()>,
    /// During a sweep, the hash and the sequence of each object that moves to another segment.
    moved: Mutex<Option<Vec<(u64, u64)>>>,
    is_handed_over: AtomicBool,
    limit_bytes: u64,
    /// Larger than any sequence or id of an earlier run.
    pub(super) first_sequence: u64,
    next_id: AtomicU64,
    /// The wall clock at tick zero, in milliseconds. Fixed, so that a step of the clock ages nothing.
    epoch_milliseconds: i64,
    max_variants: usize,
    layout: directory::Layout,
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
        let mut secret = [0; 16];
        match &found {
            Some(contents) => secret = contents.secret,
            None => {
                getrandom::fill(&mut secret).map_err(|error| unusable(io::Error::other(error.to_string())))?
            }
        }
        if found.is_none() && !listed.is_empty() {
            tracing::warn!(
                "the journal in {} is damaged or missing, so the disk cache starts empty",
                path.display()
            );
        }

        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        let removals = found.as_ref().map(|contents| &contents.removals[..]);
        let highest = listed
            .iter()
            .copied()
            .chain(removals.unwrap_or_default().iter().map(journal::Removal::number))
            .max();
        let first_sequence = (now.as_nanos() as u64).max(highest.unwrap_or(0).saturating_add(RUN_GAP));
        Ok(Box::leak(Box::new(Self {
            directory,
            access,
            device: Device::new(),
            troubles: Troubles::default(),
            secret,
            journal: Journal::new(removals),
            catalog: Catalog::new(config.disk_bytes),
            segments: RwLock::default(),
            files: Mutex::default(),
            appenders: std::iter::repeat_with(Appender::default).take(workers + 1).collect(),
            space: Space::new(config.disk_bytes, workers),
            unwritten: Budget::new((config.memory_bytes / 8).clamp(4 << 20, 32 << 20)),
            unwritten_bodies: Budget::new((config.memory_bytes / 2).max(8 * PIECE_BYTES)),
            recovery: Recovery::new(listed, removals),
            reclaiming: Mutex::default(),
            moved: Mutex::default(),
            is_handed_over: false.into(),
            limit_bytes: config.disk_bytes,
            first_sequence,
            next_id: AtomicU64::new(first_sequence),
            epoch_milliseconds: clock::epoch_milliseconds(path),
            max_variants: config.max_variants,
            layout: directory::Layout { levels: config.directory_levels, length: config.directory_length },
        })))
    }

    pub(super) fn hash(&self, bytes: &[u8]) -> u64 {
        SipHasher13::new_with_key(&self.secret).hash(bytes)
    }

    fn hash_numbers(&self, numbers: &[u64]) -> u64 {
        let mut hasher = SipHasher13::new_with_key(&self.secret);
        numbers.iter().for_each(|number| hasher.write(&number.to_le_bytes()));
        hasher.finish()
    }

    /// Ids name segments and files, and order them by age.
    fn new_id(&self) -> u64 {
        self.next_id.fetch_add(1, Relaxed)
    }

    fn unix_seconds(&self, tick: Tick) -> u32 {
        (tick.0.saturating_add(self.epoch_milliseconds) / 1000).clamp(0, u32::MAX.into()) as u32
    }

    pub fn largest_body_bytes(&self) -> u64 {
        self.space.largest_body_bytes()
    }

    pub(super) fn has_recovered(&self) -> bool {
        self.recovery.is_done()
    }

    pub fn fullness(&self) -> super::Fullness {
        let held_back = self.recovery.held_back.lock().as_ref().map_or(0, |charge| charge.amount());
        let bytes = self.space.budget.used().saturating_sub(held_back);
        super::Fullness { bytes, limit_bytes: self.limit_bytes, objects: self.catalog.count() }
    }

    fn wait_until_written(&self, limit: Duration) {
        let deadline = Instant::now() + limit;
        while self.unwritten.used() + self.unwritten_bodies.used() > 0 && Instant::now() < deadline {
            std::thread::sleep(Duration::from_millis(5));
        }
    }

    /// Waits, for at most `limit`, until all that was stored is written. Blocks.
    pub fn finish(&self, limit: Duration) {
        if self.is_handed_over() {
            return;
        }
        let deadline = Instant::now() + limit;
        self.wait_until_written(limit);
        self.journal.wait_blocking(deadline);
        self.delete_unwanted_files();
        self.note_time();
        if let skipped @ 1.. = counters::total(Event::DiskWriteSkipped) {
            tracing::warn!("{skipped} objects were not written to disk");
        }
    }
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
