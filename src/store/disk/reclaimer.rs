//! Choosing what to delete: dead and stale data first, then the oldest, sparing what has been used.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use futures_lite::future::block_on;

use super::body_files::ObjectId;
use super::catalog::Slot;
use super::journal::Removal;
use super::segment::Segment;
use super::summary::Summary;
use super::{Disk, device};
use crate::telemetry::counters::{self, Event};

/// A segment with this share of waste is compacted before anything fresh is deleted.
const WASTE_SHARE: f64 = 0.25;
/// Passes over the victims. In the last, nothing is spared.
const PASSES: usize = 3;

enum Victim {
    Segment(Arc<Segment>),
    /// Not a handle, which would keep the file.
    File {
        hash: u64,
        sequence: u64,
    },
}

impl Disk {
    /// Deletes until at most `target_bytes` are in use, or nothing more can go. Blocks.
    pub(super) fn reclaim(&'static self, target_bytes: u64) {
        let _reclaiming = self.reclaiming.lock();
        // Bounds the copying, for a cache in which everything is used.
        let mut sparing_bytes = self.volume.space.budget.limit() / 4;
        for pass in 1..=PASSES {
            for (is_waste, victim) in self.victims() {
                if self.volume.space.budget.used() <= target_bytes {
                    return;
                }
                let (now, spares) = (self.volume.clock.now(), pass < PASSES);
                match victim {
                    Victim::File { hash, sequence } => self.reclaim_file(hash, sequence, spares && !is_waste),
                    Victim::Segment(segment) => self.retire(&segment, &mut |summary, slot| {
                        if summary.file.is_some() || summary.expires <= now {
                            counters::count(Event::DiskEviction, summary.file.is_none().into());
                            return summary.file.is_some();
                        }
                        let is_spared = !is_waste && spares && sparing_bytes > 0 && slot.spend_use();
                        sparing_bytes =
                            sparing_bytes.saturating_sub(if is_spared { summary.length.into() } else { 0 });
                        counters::count(Event::DiskEviction, (!is_waste && !is_spared).into());
                        is_waste || is_spared
                    }),
                }
                self.volume.delete_unwanted_files();
                self.volume.space.wake_writers();
            }
        }
    }

    /// In the order in which they should go, each with whether it is mostly waste.
    fn victims(&self) -> Vec<(bool, Victim)> {
        let now = self.volume.clock.now();
        let mut ranked = Vec::new();
        for segment in self.inventory.segments.all() {
            let (is_finished, waste) = {
                let state = segment.state.lock();
                (state.is_finished(), state.waste(now))
            };
            let rank = if waste >= WASTE_SHARE {
                (false, ((1.0 - waste) * 1000.0) as u64)
            } else {
                (true, segment.id)
            };
            ranked.extend(is_finished.then_some((rank, Victim::Segment(segment))));
        }
        // Taking out a file that a request has open would free nothing.
        self.inventory.files.each_closed(|ObjectId { hash, sequence }, file| {
            let rank =
                if file.expires.load(Relaxed) <= now { (false, 0) } else { (true, file.age.load(Relaxed)) };
            ranked.push((rank, Victim::File { hash, sequence }));
        });
        let sequence =
            |victim: &Victim| if let Victim::File { sequence, .. } = victim { *sequence } else { u64::MAX };
        ranked.sort_unstable_by_key(|(rank, victim)| (*rank, sequence(victim)));
        ranked.into_iter().map(|((is_fresh, _), victim)| (!is_fresh, victim)).collect()
    }

    fn reclaim_file(&self, hash: u64, sequence: u64, spares: bool) {
        let mut variants = self.inventory.catalog.lock(hash);
        if spares && variants.find(|slot| slot.sequence == sequence).is_some_and(Slot::spend_use) {
            self.inventory
                .files
                .get(ObjectId { hash, sequence })
                .inspect(|file| file.age.store(self.volume.new_id(), Relaxed));
        } else if self.inventory.remove_where(&mut variants, |slot| slot.sequence == sequence) {
            counters::count(Event::DiskEviction, 1);
        }
    }

    /// Deletes a finished segment, after copying the records that `keeps` wants. The caller holds `reclaiming`.
    pub(super) fn retire(
        &'static self,
        segment: &Segment,
        keeps: &mut dyn FnMut(&Summary, &mut Slot) -> bool,
    ) {
        // First, because an invalidation that finds no slot leaves no removal of its own.
        self.journal.add(Removal::Segment(segment.id));
        let is_empty = segment.state.lock().live_bytes == 0;
        for summary in segment.summaries().take_while(|_| !is_empty).flatten() {
            let is_here = |slot: &Slot| slot.location() == summary.location(segment.number);
            let is_kept = self
                .inventory
                .catalog
                .lock(summary.hash)
                .find(is_here)
                .is_some_and(|slot| keeps(&summary, slot));
            if !(is_kept && self.copy_forward(segment, summary)) {
                self.inventory.remove_record(segment, &summary, false);
            }
        }
        block_on(self.appenders.of_this_thread().flush());
        if segment.state.lock().live_bytes > 0 {
            self.inventory.remove_all_in(segment);
        }

        match segment.paths().iter().rev().try_for_each(|path| device::remove(path)) {
            Ok(()) => {
                self.journal.forget_segment(segment.id);
                self.inventory.segments.remove(segment);
                segment.state.lock().charge.shrink_to(0);
            }
            // It stays, empty and still charged, to be tried again.
            Err(error) => {
                segment.state.lock().live_bytes = 0;
                self.volume.write_failed(&error);
            }
        }
    }

    fn copy_forward(&'static self, from: &Segment, mut summary: Summary) -> bool {
        let old = summary.location(from.number);
        let record = block_on(from.read_record(old.offset, old.length)).unwrap_or_default();
        if record.len() != old.length as usize {
            return false;
        }
        let mut variants = self.inventory.catalog.lock(summary.hash);
        if let Some(slot) = variants.find(|slot| slot.location() == old) {
            self.volume.backlog.records.take_regardless(old.length.into());
            let (uses, segment) =
                (slot.uses(), self.appenders.of_this_thread().append(&record, &mut summary));
            *slot = summary.slot(segment);
            slot.set_uses(uses);
            from.state.lock().discount(old.length);
            self.moved.lock().iter_mut().for_each(|moved| moved.push((summary.hash, summary.sequence)));
        }
        drop(variants);
        if self.appenders.of_this_thread().is_batch_full() {
            block_on(self.appenders.of_this_thread().flush());
        }
        true
    }
}
