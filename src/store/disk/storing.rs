//! Adding objects to the catalog, and taking them out.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::Record;
use super::body_file::BodyFile;
use super::body_files::ObjectId;
use super::catalog::{IN_USE, Slot, Variants};
use super::journal::Removal;
use super::segment::Segment;
use super::summary::Summary;
use super::{Disk, OpenBody};
use crate::policy::Refusal;
use crate::runtime::spawn;
use crate::store::budget::Charge;
use crate::store::eviction::expiry;
use crate::store::{Blocks, Content, Entry, Key};

/// A larger body gets a file of its own.
pub const SMALL_BODY_BYTES: u64 = 256 * 1024;
const WRITE_BLOCKS: usize = 16;

/// An object that is ready to be added, so that little is left to do under the shard's lock.
pub(in crate::store) struct Prepared {
    summary: Summary,
    /// `None` if it cannot be written. It still displaces its older versions.
    record: Option<(Vec<u8>, Charge)>,
    file: Option<Arc<BodyFile>>,
    /// Held until a new file has been written.
    unwritten_body: Option<Charge>,
}

impl Disk {
    /// `same_body_as` is the sequence of a version on disk whose body is this one.
    pub(in crate::store) fn prepare(&'static self, entry: &Entry, same_body_as: Option<u64>) -> Prepared {
        let (hash, body_bytes) = (self.hash(entry.key().text), entry.length().unwrap_or(0));
        let known_file = same_body_as.and_then(|sequence| self.files.get(ObjectId { hash, sequence }));
        let (mut is_writable, mut unwritten_body) = (self.volume.accepts_writes(), None);
        let file = match entry.content() {
            Content::File(open) => Some(Arc::clone(&open.body)),
            _ if known_file.is_some() => known_file,
            Content::Blocks(blocks) if body_bytes > SMALL_BODY_BYTES.min(self.volume.space.segment_bytes) => {
                is_writable &= body_bytes <= self.largest_body_bytes();
                unwritten_body = is_writable.then(|| self.volume.backlog.bodies.charge(body_bytes)).flatten();
                is_writable = is_writable && self.volume.troubles.is_keeping_up(unwritten_body.is_some());
                let file = is_writable.then(|| self.files.name(hash, Some(body_bytes), false));
                file.inspect(|file| file.state.lock().unwritten = Some(blocks))
            }
            _ => None,
        };
        let record = is_writable
            .then(|| Record::encode(hash, entry, file.is_some(), self.volume.clock.epoch_milliseconds))
            .and_then(|record| {
                let charge = self.volume.backlog.records.charge(record.len() as u64);
                self.volume
                    .troubles
                    .is_keeping_up(charge.is_some() && Slot::can_hold(0, record.len() as u32))
                    .then_some((record, charge?))
            });
        let summary = Summary {
            hash,
            tag: self.volume.secret.tag(entry.variant()),
            sequence: entry.sequence,
            offset: 0,
            length: 0,
            expires: self.volume.clock.unix_seconds(expiry(entry)),
            file: file.as_ref().map(|file| file.name),
            body_bytes,
        };
        Prepared { summary, record, file, unwritten_body }
    }

    /// Returns whether the object is in the catalog now. `replaces` is the sequence of a version
    /// that it makes obsolete, whatever its variant.
    pub(in crate::store) fn insert(
        &'static self,
        prepared: Prepared,
        replaces: Option<u64>,
    ) -> Result<bool, Refusal> {
        let Prepared { mut summary, record, file, unwritten_body } = prepared;
        let mut variants = self.catalog.lock(summary.hash);
        let uses = self.displace(&mut variants, &summary, replaces)?;
        let Some((record, charge)) = record.filter(|_| !self.volume.is_handed_over()) else {
            // Without a slot it cannot displace the older versions that recovery has yet to find.
            self.recovery.note_invalidation(self.journal, summary.hash, summary.sequence);
            self.volume.troubles.count_skipped(1);
            return Ok(false);
        };
        // The appender gives it back once the record is written.
        std::mem::forget(charge);
        let segment = self.append(&record, &mut summary);
        let mut slot = summary.slot(segment);
        slot.set_uses(uses);
        variants.add(slot);
        if let Some(file) = file {
            file.expires.store(summary.expires, Relaxed);
            self.files.insert(summary.object(), Arc::clone(&file));
            if let Some(charge) = unwritten_body {
                spawn(self.write_body(file, charge));
            }
        }
        Ok(true)
    }

    /// Removes what `newer` makes obsolete, and returns the uses that it inherits.
    pub(super) fn displace(
        &self,
        variants: &mut Variants<'_>,
        newer: &Summary,
        replaces: Option<u64>,
    ) -> Result<u8, Refusal> {
        let is_obsolete = |slot: &Slot| newer.tag.displaces(slot.tag()) || Some(slot.sequence) == replaces;
        if variants.slots().iter().any(|slot| is_obsolete(slot) && slot.sequence >= newer.sequence) {
            return Err(Refusal::Superseded);
        }
        let is_known = self.remove_where(variants, is_obsolete);
        if variants.slots().len() >= self.max_variants {
            let least_used = variants.slots().iter().map(|slot| (slot.uses(), slot.sequence)).min();
            self.remove_where(variants, |slot| Some((slot.uses(), slot.sequence)) == least_used);
        }
        Ok(is_known.into())
    }

    /// Returns whether there was any.
    pub(super) fn remove_where(
        &self,
        variants: &mut Variants<'_>,
        condition: impl Fn(&Slot) -> bool,
    ) -> bool {
        let before = variants.slots().len();
        while let Some(slot) = variants.take(&condition) {
            if let Some(segment) = self.segments.get(slot.location().segment) {
                self.journal.add(Removal::Record { segment: segment.id, offset: slot.location().offset });
                self.release(variants.hash, slot, &segment);
            }
        }
        variants.slots().len() < before
    }

    /// Settles the accounts for a slot that has left the catalog.
    pub(super) fn release(&self, hash: u64, slot: Slot, segment: &Segment) {
        if slot.sequence > self.first_sequence {
            // It can no longer displace the older versions that recovery has yet to find.
            self.recovery.note_invalidation(self.journal, hash, slot.sequence);
        }
        segment.state.lock().discount(slot.location().length);
        if slot.has_file() {
            self.files.remove(ObjectId { hash, sequence: slot.sequence });
        }
    }

    async fn write_body(&'static self, file: Arc<BodyFile>, _unwritten: Charge) {
        let Some(blocks) = file.state.lock().unwritten.clone() else { return };
        if write_blocks(self, &file, &blocks).await.is_err() {
            self.remove_file(&file);
        }
        file.state.lock().unwritten = None;
    }

    /// Removes the object that has this body, under whichever sequence a refresh has given it.
    pub(super) fn remove_file(&self, file: &Arc<BodyFile>) {
        let has_it = |slot: &Slot| {
            self.files
                .get(ObjectId { hash: file.hash, sequence: slot.sequence })
                .is_some_and(|own| Arc::ptr_eq(&own, file))
        };
        self.remove_where(&mut self.catalog.lock(file.hash), has_it);
    }

    /// Removes every variant below `sequence`. Returns whether any was known.
    pub(in crate::store) fn invalidate(&self, key: Key<'_>, sequence: u64) -> bool {
        let mut variants = self.catalog.lock(self.hash(key.text));
        self.recovery.note_invalidation(self.journal, variants.hash, sequence);
        self.remove_where(&mut variants, |_| true)
    }

    /// Waits until no restart can undo the removals so far. Returns false if it gave up.
    pub async fn settle(&self) -> bool {
        self.journal.settle().await
    }

    /// The same for a thread that may block.
    pub fn settle_blocking(&self) {
        self.journal.wait_blocking(std::time::Instant::now() + super::journal::SYNC_WAIT);
    }

    pub(in crate::store) fn remove_version(&self, hash: u64, sequence: u64) {
        self.remove_where(&mut self.catalog.lock(hash), |slot| slot.sequence == sequence);
    }

    pub(in crate::store) fn has_version(&self, key: Key<'_>, sequence: u64) -> bool {
        self.catalog.lock(self.hash(key.text)).find(|slot| slot.sequence == sequence).is_some()
    }

    /// Hits in memory never come here, so memory says when an entry starts and stops being used.
    pub(in crate::store) fn set_in_use(&self, entry: &Entry, is_in_use: bool) {
        if let Some(slot) =
            self.catalog.lock(self.hash(entry.key().text)).find(|slot| slot.sequence == entry.disk_sequence)
        {
            slot.set_uses(if is_in_use { IN_USE } else { 1 });
        }
    }
}

async fn write_blocks(disk: &'static Disk, file: &Arc<BodyFile>, blocks: &Blocks) -> std::io::Result<()> {
    let open = OpenBody::create(disk, Arc::clone(file))
        .await
        .inspect_err(|_| file.volume.troubles.count_skipped(1))?;
    for (batch, first) in blocks.all().chunks(WRITE_BLOCKS).zip((0..).step_by(WRITE_BLOCKS)) {
        open.write(first, batch).await?;
    }
    open.finish(blocks.length());
    Ok(())
}
