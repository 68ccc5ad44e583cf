//! Reading an object back. Whatever goes wrong is a miss.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use super::body_file::{BodyFile, file_bytes};
use super::body_files::ObjectId;
use super::catalog::{IN_USE, Slot};
use super::open_body::READ_WAIT;
use super::record::Record;
use super::segment::Segment;
use super::{Disk, OpenBody};
use crate::policy::{Presented, vary};
use crate::runtime::helpers::offload;
use crate::runtime::{Tick, until};
use crate::store::budget::Charge;
use crate::store::{Blocks, Content, Entry, Key};

/// A slot, with what it names held so that nothing can delete it.
pub(super) struct Candidate {
    pub(super) hash: u64,
    pub(super) slot: Slot,
    pub(super) segment: Arc<Segment>,
    pub(super) file: Option<Arc<BodyFile>>,
}

#[derive(Default)]
pub(in crate::store) struct Loaded {
    pub(in crate::store) entry: Option<Entry>,
    /// The newest sequence of any variant, or 0.
    pub(in crate::store) newest: u64,
}

impl Disk {
    pub(in crate::store) fn newest(&self, key: Key<'_>) -> u64 {
        self.catalog.lock(self.hash(key.text)).slots().iter().map(|slot| slot.sequence).max().unwrap_or(0)
    }

    /// The newest slot that meets `condition`.
    pub(super) fn candidate(&self, hash: u64, condition: impl Fn(&Slot) -> bool) -> Option<Candidate> {
        let variants = self.catalog.lock(hash);
        let slot =
            *variants.slots().iter().filter(|slot| condition(slot)).max_by_key(|slot| slot.sequence)?;
        let file =
            slot.has_file().then(|| self.files.get(ObjectId { hash, sequence: slot.sequence })).flatten();
        Some(Candidate { hash, slot, segment: self.segments.get(slot.location().segment)?, file })
    }

    pub(in crate::store) async fn load(&'static self, key: Key<'_>, presented: &Presented<'_>) -> Loaded {
        let Some(newest) = self.candidate(self.hash(key.text), |_| true) else { return Loaded::default() };
        let sequence = newest.slot.sequence;
        let loading = until(Tick::after(READ_WAIT), self.load_variant(newest, key, presented));
        let entry = Box::pin(loading).await.unwrap_or_else(|late| {
            self.volume.troubles.read_failed(&late.into());
            None
        });
        Loaded { entry, newest: sequence }
    }

    /// The newest variant shows which fields select, and so which other variant to read.
    async fn load_variant(
        &'static self,
        mut candidate: Candidate,
        key: Key<'_>,
        presented: &Presented<'_>,
    ) -> Option<Entry> {
        let mut entry = self.read_entry(&candidate, key).await?;
        if !entry.suits(presented) {
            let tag = self.volume.secret.tag(&vary::expected_variant(entry.variant(), presented));
            candidate = self.candidate(candidate.hash, |slot| slot.tag() == tag)?;
            entry = self.read_entry(&candidate, key).await.filter(|entry| entry.suits(presented))?;
        }
        if candidate.slot.has_file() {
            let file = candidate.file.clone()?;
            let unwritten = file.state.lock().unwritten.clone();
            entry.set_content(match unwritten {
                Some(blocks) => Content::Blocks(blocks),
                None => Content::File(self.unless_failed(&candidate, OpenBody::open(self, file).await)?),
            });
        }
        if let Some(slot) = self.catalog.lock(candidate.hash).find(|slot| slot.sequence == entry.sequence) {
            slot.set_uses(slot.uses().max((slot.uses() + 1).min(IN_USE - 1)));
        }
        Some(entry)
    }

    /// Every variant of a key, without the bodies that are in files.
    pub(in crate::store) async fn describe_all(&self, key: Key<'_>) -> Vec<Entry> {
        let (hash, mut entries, mut below) = (self.hash(key.text), Vec::new(), u64::MAX);
        while let Some(candidate) = self.candidate(hash, |slot| slot.sequence < below) {
            below = candidate.slot.sequence;
            entries
                .extend(until(Tick::after(READ_WAIT), self.read_entry(&candidate, key)).await.ok().flatten());
        }
        entries
    }

    async fn read_entry(&self, candidate: &Candidate, key: Key<'_>) -> Option<Entry> {
        let record = self.unless_failed(candidate, self.read_checked(candidate).await)?;
        (record.key() == key.text && !record.is_from_the_future()).then(|| record.into_entry(key))
    }

    pub(super) async fn read_checked(&self, candidate: &Candidate) -> io::Result<Record> {
        let Candidate { hash, slot, segment, .. } = candidate;
        let bytes = segment.read_record(slot.location().offset, slot.location().length).await?;
        Record::decode(*hash, bytes, self.volume.clock.epoch_milliseconds)
            .filter(|record| record.sequence == slot.sequence)
            .ok_or_else(|| {
                let [path, _] = segment.paths();
                io::Error::new(
                    io::ErrorKind::InvalidData,
                    format!("a record in {} fails its checksum", path.display()),
                )
            })
    }

    /// Drops an object that will never be readable. Other errors may pass.
    fn unless_failed<T>(&self, candidate: &Candidate, result: io::Result<T>) -> Option<T> {
        let failed = |error: &io::Error| {
            self.volume.troubles.read_failed(error);
            if matches!(error.kind(), io::ErrorKind::InvalidData | io::ErrorKind::NotFound) {
                self.remove_version(candidate.hash, candidate.slot.sequence);
            }
        };
        result.inspect_err(failed).ok()
    }
}

impl OpenBody {
    /// The body in memory, paid for by `charge`. `None` if it has holes or damage, or another
    /// request is at it already.
    pub(in crate::store) async fn bring_into_memory(
        &self,
        charge: impl FnOnce() -> Option<Charge>,
    ) -> Option<Blocks> {
        let body = Arc::clone(&self.body);
        let is_whole = !self.is_sliced() || body.state.lock().charge.amount() >= file_bytes(self.length());
        if !is_whole || body.is_being_promoted.swap(true, SeqCst) {
            return None;
        }
        let blocks = match charge() {
            Some(charge) => offload(move || body.bring_into_memory(charge)).await.ok(),
            None => None,
        };
        self.body.is_being_promoted.store(false, Relaxed);
        blocks
    }

    /// Takes the object out of the cache. Requests that have it open can go on.
    pub fn discard(&self) {
        self.body.is_discarded.store(true, SeqCst);
        self.disk.remove_file(&self.body);
    }

    pub fn is_discarded(&self) -> bool {
        self.body.is_discarded.load(SeqCst)
    }
}
