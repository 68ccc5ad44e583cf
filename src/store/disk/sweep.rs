//! Removing from the disk what bans cover, so that the bans can go.

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_lite::future::block_on;

use super::body_files::ObjectId;
use super::inventory::Inventory;
use super::reclaimer::Reclaimer;
use super::segment::Segment;
use crate::store::{Entry, Key};

/// How long records that are still in memory get to reach their summaries.
const WRITE_WAIT: Duration = Duration::from_secs(1);

/// One pass over all objects.
pub(super) struct Sweep<'a> {
    pub(super) inventory: &'a Inventory,
    pub(super) reclaimer: &'a Reclaimer,
    /// Every object below this sequence is removed.
    pub(super) all_below: u64,
    /// And every one that this holds for, which takes reading them.
    pub(super) is_covered: Option<&'a dyn Fn(&Entry) -> bool>,
}

impl Sweep<'_> {
    /// Returns whether it has judged every object that there was at the start. Blocks.
    pub(super) fn run(self) -> bool {
        self.reclaimer.watch_moves();
        let segments = self.inventory.segments.all();
        let ends: Vec<_> = segments.iter().map(|segment| segment.state.lock().end()).collect();
        let deadline = Instant::now() + WRITE_WAIT;
        let mut unaccounted = Vec::new();
        for (segment, end) in segments.into_iter().zip(ends) {
            segment.wait_until_written(end, deadline);
            if self.judge_segment(&segment, end) < end {
                unaccounted.push(segment);
            }
        }
        let is_complete = self.judge_the_rest(unaccounted);
        self.reclaimer.retire_useless();
        is_complete
    }

    /// Returns the bytes of the records before `end` that the summary names.
    fn judge_segment(&self, segment: &Segment, end: u64) -> u64 {
        let summaries = segment.summaries().flatten().filter(|summary| u64::from(summary.offset) < end);
        let judged = summaries.inspect(|summary| self.judge(summary.object()));
        judged.map(|summary| u64::from(summary.length)).sum()
    }

    /// Deals with the objects that have moved, or that no summary names. Returns whether that was all.
    fn judge_the_rest(&self, mut unaccounted: Vec<Arc<Segment>>) -> bool {
        let turn = self.reclaimer.take_turn();
        self.reclaimer.take_moves(&turn).into_iter().for_each(|object| self.judge(object));
        // Those that were reclaimed meanwhile are empty. The others have lost summaries, or are not written yet.
        unaccounted.retain(|segment| segment.state.lock().live_bytes > 0);
        unaccounted.iter().for_each(|segment| segment.close());
        for segment in unaccounted.extract_if(.., |segment| segment.is_finished()) {
            self.reclaimer.retire(&turn, &segment, &mut |_, _| false);
        }
        unaccounted.is_empty()
    }

    fn judge(&self, object: ObjectId) {
        let found = self.inventory.candidate(object.hash, |slot| slot.sequence == object.sequence);
        let Some(candidate) = found else { return };
        let is_dead = |is_covered: &dyn Fn(&Entry) -> bool| {
            block_on(candidate.read()).ok().is_none_or(|record| is_covered(&record.into_entry(Key::NONE)))
        };
        if object.sequence < self.all_below || self.is_covered.is_some_and(is_dead) {
            self.inventory.remove(object);
        }
    }
}
