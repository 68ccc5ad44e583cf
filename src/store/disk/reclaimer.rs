//! Choosing what to delete: dead and stale data first, then the oldest, sparing what has been used.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use futures_lite::future::block_on;
use parking_lot::{Mutex, MutexGuard};

use super::appender::Appenders;
use super::body_files::ObjectId;
use super::catalog::Slot;
use super::device;
use super::inventory::Inventory;
use super::journal::Removal;
use super::segment::{Segment, Storage};
use super::summary::Summary;
use super::volume::Volume;
use crate::telemetry::counters::{self, Event};

/// A segment with this share of waste is compacted before anything fresh is deleted.
const WASTE_SHARE: f64 = 0.25;
/// Passes over the victims. In the last, nothing is spared.
const PASSES: usize = 3;
/// How long reads that are under way get to leave a deleted segment.
const READER_WAIT: Duration = Duration::from_millis(100);

pub(super) struct Reclaimer {
    volume: &'static Volume,
    inventory: &'static Inventory,
    appenders: &'static Appenders,
    turn: Mutex<()>,
    /// During a sweep, each object that moves to another segment.
    moved: Mutex<Option<Vec<ObjectId>>>,
}

/// The right to take segments out, which one thread has at a time.
pub(super) struct Turn<'a> {
    _held: MutexGuard<'a, ()>,
}

enum Victim {
    Segment(Arc<Segment>),
    /// Not a handle, which would keep the file.
    File(ObjectId),
}

/// The lowest goes first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Rank {
    Waste { useful_thousandths: u64 },
    Fresh { id: u64 },
}

impl Reclaimer {
    pub(super) fn new(inventory: &'static Inventory, appenders: &'static Appenders) -> Self {
        Self {
            volume: inventory.volume,
            inventory,
            appenders,
            turn: Mutex::default(),
            moved: Mutex::default(),
        }
    }

    /// Blocks.
    pub(super) fn take_turn(&self) -> Turn<'_> {
        Turn { _held: self.turn.lock() }
    }

    /// No segment is rewritten or deleted again. Blocks.
    pub(super) fn stop(&self) {
        std::mem::forget(self.take_turn());
    }

    pub(super) fn watch_moves(&self) {
        *self.moved.lock() = Some(Vec::new());
    }

    /// The objects that have moved since [`Reclaimer::watch_moves`].
    pub(super) fn take_moves(&self, _: &Turn<'_>) -> Vec<ObjectId> {
        self.moved.lock().take().unwrap_or_default()
    }

    /// Deletes until at most `target_bytes` are in use, or nothing more can go. Blocks.
    pub(super) fn reclaim(&self, target_bytes: u64) {
        let turn = self.take_turn();
        let space = &self.volume.space;
        // Bounds the copying, for a cache in which everything is used.
        let mut sparing_bytes = space.budget.limit() / 4;
        for pass in 1..=PASSES {
            for (rank, victim) in self.victims() {
                if space.budget.used() <= target_bytes {
                    return;
                }
                let now = self.volume.clock.now();
                let is_waste = matches!(rank, Rank::Waste { .. });
                let spares = pass < PASSES && !is_waste;
                let mut keeps = |summary: &Summary, slot: &mut Slot| {
                    // The record of a large body goes when its file does.
                    if summary.file.is_some() {
                        return true;
                    }
                    let is_fresh = summary.expires > now;
                    let is_spared = is_fresh && spares && sparing_bytes > 0 && slot.spend_use();
                    if is_spared {
                        sparing_bytes = sparing_bytes.saturating_sub(summary.length.into());
                    }
                    let is_kept = is_spared || (is_fresh && is_waste);
                    counters::count(Event::DiskEviction, (!is_kept).into());
                    is_kept
                };
                match victim {
                    Victim::File(object) => self.reclaim_file(object, spares),
                    Victim::Segment(segment) => self.retire(&turn, &segment, &mut keeps),
                }
                self.volume.delete_unwanted_files();
                space.wake_writers();
            }
        }
    }

    /// In the order in which they should go.
    fn victims(&self) -> Vec<(Rank, Victim)> {
        let now = self.volume.clock.now();
        let mut ranked = Vec::new();
        for segment in self.inventory.segments.all().into_iter().filter(|segment| segment.is_finished()) {
            let waste = segment.state.lock().waste(now);
            let rank = if waste >= WASTE_SHARE {
                Rank::Waste { useful_thousandths: ((1.0 - waste) * 1000.0) as u64 }
            } else {
                Rank::Fresh { id: segment.id }
            };
            ranked.push((rank, Victim::Segment(segment)));
        }
        // Taking out a file that is open or mapped would free nothing.
        self.inventory.files.each_closed(|object, file| {
            let rank = if file.expires.load(Relaxed) <= now {
                Rank::Waste { useful_thousandths: 0 }
            } else {
                Rank::Fresh { id: file.age.load(Relaxed) }
            };
            ranked.push((rank, Victim::File(object)));
        });
        ranked.sort_unstable_by_key(|(rank, victim)| match victim {
            Victim::File(object) => (*rank, object.sequence),
            Victim::Segment(_) => (*rank, u64::MAX),
        });
        ranked
    }

    fn reclaim_file(&self, object: ObjectId, spares: bool) {
        let mut variants = self.inventory.catalog.lock(object.hash);
        let is_its_slot = |slot: &Slot| slot.sequence == object.sequence;
        if spares && variants.find(is_its_slot).is_some_and(Slot::spend_use) {
            self.inventory.files.get(object).inspect(|file| file.age.store(self.volume.new_id(), Relaxed));
        } else if self.inventory.remove_where(&mut variants, is_its_slot) {
            counters::count(Event::DiskEviction, 1);
        }
    }

    /// Deletes the segments that hold nothing, and rewrites those that recovery could not vouch for. Blocks.
    pub(super) fn retire_useless(&self) {
        let turn = self.take_turn();
        for segment in self.inventory.segments.all() {
            let is_useless = {
                let state = segment.state.lock();
                state.is_finished() && (state.live_bytes == 0 || state.is_suspect)
            };
            if is_useless {
                self.retire(&turn, &segment, &mut |_, _| true);
            }
        }
        self.volume.delete_unwanted_files();
    }

    /// Deletes a finished segment, after copying the records that `keeps` wants. Blocks.
    pub(super) fn retire(
        &self,
        _: &Turn<'_>,
        segment: &Segment,
        keeps: &mut dyn FnMut(&Summary, &mut Slot) -> bool,
    ) {
        let inventory = self.inventory;
        // First, because an invalidation that finds no slot leaves no removal of its own.
        inventory.journal.add(Removal::Segment(segment.id));
        let is_empty = segment.state.lock().live_bytes == 0;
        for summary in segment.summaries().take_while(|_| !is_empty).flatten() {
            let is_here = |slot: &Slot| slot.location() == summary.location(segment.number);
            let is_kept =
                inventory.catalog.lock(summary.hash).find(is_here).is_some_and(|slot| keeps(&summary, slot));
            if !(is_kept && self.copy_forward(segment, summary)) {
                inventory.remove_record(segment, &summary, false);
            }
        }
        block_on(self.appenders.of_this_thread().flush());
        if segment.state.lock().live_bytes > 0 {
            inventory.remove_all_in(segment);
        }
        self.delete(segment);
    }

    fn delete(&self, segment: &Segment) {
        match segment.paths().iter().rev().try_for_each(|path| device::remove(path)) {
            Ok(()) => {
                self.inventory.journal.forget_segment(segment.id);
                self.inventory.segments.remove(segment);
                close_after_readers(segment.take_storage());
            }
            // It stays, empty and still charged, to be tried again.
            Err(error) => {
                segment.state.lock().live_bytes = 0;
                self.volume.write_failed(&error);
            }
        }
    }

    fn copy_forward(&self, from: &Segment, mut summary: Summary) -> bool {
        let old = summary.location(from.number);
        let record = block_on(from.read_record(&from.storage(), old.offset, old.length)).unwrap_or_default();
        if record.len() != old.length as usize {
            return false;
        }
        let appender = self.appenders.of_this_thread();
        let mut variants = self.inventory.catalog.lock(summary.hash);
        if let Some(slot) = variants.find(|slot| slot.location() == old) {
            self.volume.backlog.records.take_regardless(old.length.into());
            let uses = slot.uses();
            let segment = appender.append(&record, &mut summary);
            *slot = summary.slot(segment);
            slot.set_uses(uses);
            from.state.lock().discount(old.length);
            self.moved.lock().iter_mut().for_each(|moved| moved.push(summary.object()));
        }
        drop(variants);
        if appender.is_batch_full() {
            block_on(appender.flush());
        }
        true
    }
}

/// Going on at once would evict more for space that is about to be free, and leave the slow last close
/// to a worker. Blocks.
fn close_after_readers(storage: Arc<Storage>) {
    let deadline = Instant::now() + READER_WAIT;
    while Arc::strong_count(&storage) > 1 && Instant::now() < deadline {
        std::thread::sleep(Duration::from_millis(1));
    }
}
