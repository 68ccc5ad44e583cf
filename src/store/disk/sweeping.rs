//! The disk's part in bans.

use std::time::Duration;

use futures_lite::future::block_on;

use super::Disk;
use super::journal::Removal;
use crate::store::purge::Ban;
use crate::store::{Entry, Key};

impl Disk {
    pub(in crate::store) fn secret(&self) -> [u8; 16] {
        self.volume.secret.0
    }

    pub(in crate::store) fn note_ban(&self, ban: Ban) {
        self.journal.add(Removal::Ban(ban));
    }

    pub(in crate::store) fn bans(&self) -> Vec<Ban> {
        self.journal.bans()
    }

    pub(in crate::store) fn forget_bans(&self, sequence: u64) {
        self.journal.forget_bans(sequence);
    }

    /// Removes the objects below a sequence, and those that `is_covered`, which takes reading them.
    /// Returns whether it has judged every object that there was at the start. Blocks.
    pub(in crate::store) fn sweep(
        &'static self,
        all_below: u64,
        is_covered: Option<&dyn Fn(&Entry) -> bool>,
    ) -> bool {
        self.recovery.wait_until_done();
        let judge = |hash, sequence| {
            let Some(object) = self.inventory.candidate(hash, |slot| slot.sequence == sequence) else {
                return;
            };
            let is_dead = |is_covered: &dyn Fn(&Entry) -> bool| {
                block_on(object.read()).ok().is_none_or(|record| is_covered(&record.into_entry(Key::NONE)))
            };
            if sequence < all_below || is_covered.is_some_and(is_dead) {
                self.remove_version(hash, sequence);
            }
        };
        *self.moved.lock() = Some(Vec::new());
        let ends =
            |segment: std::sync::Arc<super::segment::Segment>| (segment.state.lock().end(), segment.clone());
        let segments: Vec<_> = self.inventory.segments.all().into_iter().map(ends).collect();
        self.volume.backlog.wait_until_written(Duration::from_secs(1));
        let mut unaccounted = Vec::new();
        for (end, segment) in segments {
            let summaries = segment.summaries().flatten().filter(|summary| u64::from(summary.offset) < end);
            let judged = summaries.inspect(|summary| judge(summary.hash, summary.sequence));
            if judged.map(|summary| u64::from(summary.length)).sum::<u64>() < end {
                unaccounted.push(segment);
            }
        }

        let reclaiming = self.reclaiming.lock();
        let moved = self.moved.lock().take();
        moved.into_iter().flatten().for_each(|(hash, sequence)| judge(hash, sequence));
        // Those that were reclaimed meanwhile are empty. The others have lost summaries, or are not written yet.
        unaccounted.retain(|segment| segment.state.lock().live_bytes > 0);
        let is_finished = |segment: &mut std::sync::Arc<super::segment::Segment>| {
            let mut state = segment.state.lock();
            state.is_open = false;
            state.is_finished()
        };
        unaccounted.extract_if(.., is_finished).for_each(|segment| self.retire(&segment, &mut |_, _| false));
        drop(reclaiming);
        self.retire_useless();
        unaccounted.is_empty()
    }
}
