//! The objects that the disk holds: their slots, segments and files. Every removal passes through
//! here, so that the three agree and the journal hears of it.

use std::io;
use std::sync::Arc;

use super::body_file::BodyFile;
use super::body_files::{BodyFiles, ObjectId};
use super::catalog::{Catalog, Slot, Variants};
use super::dead_keys::DeadKeys;
use super::directory::Layout;
use super::journal::{Journal, Removal};
use super::record::Record;
use super::segment::{Segment, Storage};
use super::segments::Segments;
use super::summary::Summary;
use super::volume::Volume;
use crate::config::Config;
use crate::policy::Refusal;

pub(super) struct Inventory {
    pub(super) volume: &'static Volume,
    pub(super) journal: &'static Journal,
    pub(super) catalog: Catalog,
    pub(super) segments: Segments,
    pub(super) files: BodyFiles,
    pub(super) dead_keys: DeadKeys,
    /// Objects above it were stored by this run.
    first_sequence: u64,
    max_variants: usize,
}

/// A slot, with what it names held so that nothing can delete it.
pub(super) struct Candidate {
    pub(super) hash: u64,
    pub(super) slot: Slot,
    segment: Arc<Segment>,
    storage: Arc<Storage>,
    pub(super) file: Option<Arc<BodyFile>>,
}

impl Inventory {
    /// It is empty until recovery fills it. `removals` are those that the journal had at the start.
    pub(super) fn new(
        volume: &'static Volume,
        journal: &'static Journal,
        removals: &[Removal],
        first_sequence: u64,
        config: &Config,
    ) -> Self {
        let layout = Layout { levels: config.directory_levels, length: config.directory_length };
        Self {
            volume,
            journal,
            catalog: Catalog::new(config.disk_bytes),
            segments: Segments::new(volume),
            files: BodyFiles::new(volume, layout),
            dead_keys: DeadKeys::new(journal, removals),
            first_sequence,
            max_variants: config.max_variants,
        }
    }

    pub(super) fn has(&self, object: ObjectId) -> bool {
        self.catalog.lock(object.hash).find(|slot| slot.sequence == object.sequence).is_some()
    }

    /// The newest slot that meets `condition`.
    pub(super) fn candidate(&self, hash: u64, condition: impl Fn(&Slot) -> bool) -> Option<Candidate> {
        let variants = self.catalog.lock(hash);
        let slot =
            *variants.slots().iter().filter(|slot| condition(slot)).max_by_key(|slot| slot.sequence)?;
        let file =
            slot.has_file().then(|| self.files.get(ObjectId { hash, sequence: slot.sequence })).flatten();
        let segment = self.segments.get(slot.location().segment)?;
        Some(Candidate { hash, slot, storage: segment.storage(), segment, file })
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

    /// Removes the object that has this body, under whichever sequence a refresh has given it.
    pub(super) fn remove_file(&self, file: &Arc<BodyFile>) {
        let has_it = |slot: &Slot| {
            self.files
                .get(ObjectId { hash: file.hash, sequence: slot.sequence })
                .is_some_and(|own| Arc::ptr_eq(&own, file))
        };
        self.remove_where(&mut self.catalog.lock(file.hash), has_it);
    }

    /// Takes a record out of the catalog, if it is there. The journal must know of one that `may_be_on_disk`.
    pub(super) fn remove_record(&self, segment: &Segment, summary: &Summary, may_be_on_disk: bool) {
        let mut variants = self.catalog.lock(summary.hash);
        if let Some(slot) = variants.take(|slot| slot.location() == summary.location(segment.number)) {
            self.release(summary.hash, slot, segment);
            if may_be_on_disk {
                self.journal.add(Removal::Record { segment: segment.id, offset: summary.offset });
            }
        }
    }

    pub(super) fn remove(&self, object: ObjectId) {
        self.remove_where(&mut self.catalog.lock(object.hash), |slot| slot.sequence == object.sequence);
    }

    /// Removes every variant below `sequence`. Returns whether any was known.
    pub(super) fn remove_key(&self, hash: u64, sequence: u64) -> bool {
        let mut variants = self.catalog.lock(hash);
        self.dead_keys.add(hash, sequence);
        self.remove_where(&mut variants, |_| true)
    }

    /// Removes the objects of a segment whose summary cannot say which they are. Looks at every slot.
    pub(super) fn remove_all_in(&self, segment: &Segment) {
        self.catalog.purge_segment(segment.number);
        for object in self.files.objects().into_iter().filter(|&object| !self.has(object)) {
            self.files.remove(object);
        }
    }

    /// Settles the accounts for a slot that has left the catalog.
    fn release(&self, hash: u64, slot: Slot, segment: &Segment) {
        if slot.sequence > self.first_sequence {
            // It can no longer displace the older versions that recovery has yet to find.
            self.dead_keys.add(hash, slot.sequence);
        }
        segment.state.lock().discount(slot.location().length);
        if slot.has_file() {
            self.files.remove(ObjectId { hash, sequence: slot.sequence });
        }
    }
}

impl Candidate {
    pub(super) fn object(&self) -> ObjectId {
        ObjectId { hash: self.hash, sequence: self.slot.sequence }
    }

    /// Fails with `InvalidData` if the record is damaged.
    pub(super) async fn read(&self) -> io::Result<Record> {
        let location = self.slot.location();
        let bytes = self.segment.read_record(&self.storage, location.offset, location.length).await?;
        Record::decode(self.hash, bytes, self.segment.volume.clock.epoch_milliseconds)
            .filter(|record| record.sequence == self.slot.sequence)
            .ok_or_else(|| {
                let [path, _] = self.segment.paths();
                let message = format!("a record in {} fails its checksum", path.display());
                io::Error::new(io::ErrorKind::InvalidData, message)
            })
    }
}
