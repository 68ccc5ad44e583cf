//! Adding objects to the catalog, and taking them out.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::Record;
use super::body_file::BodyFile;
use super::body_files::ObjectId;
use super::catalog::{IN_USE, Slot};
use super::inventory::Inventory;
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
        let volume = self.volume;
        let hash = self.hash(entry.key().text);
        let body_bytes = entry.length().unwrap_or(0);
        let known_file =
            same_body_as.and_then(|sequence| self.inventory.files.get(ObjectId { hash, sequence }));
        let needs_file = body_bytes > SMALL_BODY_BYTES.min(volume.space.segment_bytes);
        let mut is_writable = volume.accepts_writes();
        let mut unwritten_body = None;
        let file = match entry.content() {
            Content::File(open) => Some(Arc::clone(&open.body)),
            _ if known_file.is_some() => known_file,
            Content::Blocks(blocks) if needs_file => {
                is_writable &= body_bytes <= self.largest_body_bytes();
                unwritten_body = is_writable.then(|| volume.backlog.bodies.charge(body_bytes)).flatten();
                is_writable = is_writable && volume.troubles.is_keeping_up(unwritten_body.is_some());
                let file = is_writable.then(|| self.inventory.files.name(hash, Some(body_bytes), false));
                file.inspect(|file| file.state.lock().unwritten = Some(blocks))
            }
            _ => None,
        };
        let record = is_writable
            .then(|| Record::encode(hash, entry, file.is_some(), volume.clock.epoch_milliseconds))
            .and_then(|record| {
                let charge = volume.backlog.records.charge(record.len() as u64);
                let fits = charge.is_some() && Slot::can_hold(0, record.len() as u32);
                volume.troubles.is_keeping_up(fits).then_some((record, charge?))
            });
        let summary = Summary {
            hash,
            tag: volume.secret.tag(entry.variant()),
            sequence: entry.sequence,
            offset: 0,
            length: 0,
            expires: volume.clock.unix_seconds(expiry(entry)),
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
        let inventory = self.inventory;
        let mut variants = inventory.catalog.lock(summary.hash);
        let uses = inventory.displace(&mut variants, &summary, replaces)?;
        let Some((record, charge)) = record.filter(|_| !self.is_handed_over()) else {
            // Without a slot it cannot displace the older versions that recovery has yet to find.
            inventory.dead_keys.add(summary.hash, summary.sequence);
            self.volume.troubles.count_skipped(1);
            return Ok(false);
        };
        // The appender gives it back once the record is written.
        std::mem::forget(charge);
        let segment = self.appenders.of_this_thread().append(&record, &mut summary);
        let mut slot = summary.slot(segment);
        slot.set_uses(uses);
        variants.add(slot);
        if let Some(file) = file {
            file.expires.store(summary.expires, Relaxed);
            inventory.files.insert(summary.object(), Arc::clone(&file));
            if let Some(charge) = unwritten_body {
                spawn(write_body(inventory, file, charge));
            }
        }
        Ok(true)
    }

    /// An empty file for a body of `key`. `None`, counted and logged, if there can be none.
    pub async fn create_body(
        &'static self,
        key: Key<'_>,
        length: Option<u64>,
        is_sliced: bool,
    ) -> Option<Arc<OpenBody>> {
        let created = OpenBody::create(
            self.inventory,
            self.inventory.files.name(self.hash(key.text), length, is_sliced),
        )
        .await;
        created.inspect_err(|_| self.volume.troubles.count_skipped(1)).ok()
    }

    /// Removes every variant below `sequence`. Returns whether any was known.
    pub(in crate::store) fn invalidate(&self, key: Key<'_>, sequence: u64) -> bool {
        self.inventory.remove_key(self.hash(key.text), sequence)
    }

    pub(in crate::store) fn remove_version(&self, hash: u64, sequence: u64) {
        self.inventory.remove(ObjectId { hash, sequence });
    }

    pub(in crate::store) fn has_version(&self, key: Key<'_>, sequence: u64) -> bool {
        self.inventory.has(ObjectId { hash: self.hash(key.text), sequence })
    }

    /// Hits in memory never come here, so memory says when an entry starts and stops being used.
    pub(in crate::store) fn set_in_use(&self, entry: &Entry, is_in_use: bool) {
        let mut variants = self.inventory.catalog.lock(self.hash(entry.key().text));
        if let Some(slot) = variants.find(|slot| slot.sequence == entry.disk_sequence) {
            slot.set_uses(if is_in_use { IN_USE } else { 1 });
        }
    }
}

async fn write_body(inventory: &'static Inventory, file: Arc<BodyFile>, _unwritten: Charge) {
    let Some(blocks) = file.state.lock().unwritten.clone() else { return };
    if write_blocks(inventory, &file, &blocks).await.is_err() {
        inventory.remove_file(&file);
    }
    file.state.lock().unwritten = None;
}

async fn write_blocks(
    inventory: &'static Inventory,
    file: &Arc<BodyFile>,
    blocks: &Blocks,
) -> io::Result<()> {
    let created = OpenBody::create(inventory, Arc::clone(file)).await;
    let open = created.inspect_err(|_| file.volume.troubles.count_skipped(1))?;
    for (batch, first) in blocks.all().chunks(WRITE_BLOCKS).zip((0..).step_by(WRITE_BLOCKS)) {
        open.write(first, batch).await?;
    }
    open.finish(blocks.length());
    Ok(())
}
