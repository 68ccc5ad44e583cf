//! The thread that removes what bans cover: soon from memory, to free it, and from the disk only when
//! the bans must go, because that takes reading every record.

use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use super::disk::Disk;
use super::purge::{BAN_LIMIT, Verdict};
use super::{Entry, Store};

/// Entries that are judged while their shard is locked once.
const BATCH_ENTRIES: usize = 128;
/// A ban is kept for this long, unless there are many. Forgetting bans keeps every fetch that is in
/// flight from being stored.
const BAN_LIFETIME: Duration = Duration::from_secs(86_400);
const LEAST_PAUSE: Duration = Duration::from_millis(200);

#[derive(Default)]
pub(super) struct Sweeper {
    is_due: Mutex<bool>,
    has_work: Condvar,
}

impl Sweeper {
    pub(super) fn wake(&self) {
        *self.is_due.lock() = true;
        self.has_work.notify_one();
    }

    fn wait(&self, limit: Duration) {
        let mut is_due = self.is_due.lock();
        self.has_work.wait_while_for(&mut is_due, |is_due| !*is_due, limit);
        *is_due = false;
    }
}

impl Store {
    pub fn start_sweeper(&'static self) -> std::io::Result<()> {
        std::thread::Builder::new().name("sweeper".into()).spawn(|| self.sweep_forever()).map(drop)
    }

    fn sweep_forever(&'static self) {
        let mut forgotten_at = Instant::now();
        let mut emptied_below = 0;
        loop {
            let began = Instant::now();
            let count = self.pending_bans();
            let all_below = self.bans.read().all_below();
            let are_old = count > 0 && forgotten_at.elapsed() >= BAN_LIFETIME;
            if count >= BAN_LIMIT / 4 || are_old || self.do_bans_crowd_disk() {
                self.forget_bans();
                forgotten_at = Instant::now();
            } else if count > 0 {
                self.sweep_memory(|entry| self.is_banned(entry));
                if let Some(disk) = self.disk.filter(|_| all_below > emptied_below) {
                    disk.sweep(all_below, None);
                    emptied_below = all_below;
                }
                // A steady stream of purges may take a tenth of a core.
                self.rest(LEAST_PAUSE.max(9 * began.elapsed()).min(25 * LEAST_PAUSE));
            }
            self.sweeper.wait(if self.do_bans_crowd_disk() { LEAST_PAUSE } else { BAN_LIFETIME });
        }
    }

    fn do_bans_crowd_disk(&self) -> bool {
        self.disk.is_some_and(Disk::has_too_many_bans)
    }

    /// Ends early if the journal may be waiting for bans to go.
    fn rest(&self, pause: Duration) {
        let deadline = Instant::now() + pause;
        while Instant::now() < deadline && !self.do_bans_crowd_disk() {
            std::thread::sleep(LEAST_PAUSE / 10);
        }
    }

    fn forget_bans(&'static self) {
        let sequence = self.at_one_sequence(|sequence, _| sequence);
        let is_covered = |entry: &Entry| self.verdict(entry) != Verdict::Clear;
        // The disk first, as entries move from there into memory.
        let all_below = self.bans.read().all_below();
        let is_disk_clear = self.disk.is_none_or(|disk| disk.sweep(all_below, Some(&is_covered)));
        self.sweep_memory(is_covered);
        if is_disk_clear {
            self.at_one_sequence(|_, _| {
                self.oldest_storable.store(sequence, SeqCst);
                self.bans.write().forget_up_to(sequence);
            });
            self.disk.iter().for_each(|disk| disk.forget_bans(sequence));
        }
    }

    fn sweep_memory(&self, is_covered: impl Fn(&Entry) -> bool) {
        for shard in &self.shards {
            let mut start = 0;
            loop {
                let mut shard = shard.lock();
                let Some(retired) = shard.index.withdraw_among(start..start + BATCH_ENTRIES, &is_covered)
                else {
                    break;
                };
                parking_lot::MutexGuard::unlock_fair(shard);
                self.objects.give_back(retired.len() as u64);
                start += BATCH_ENTRIES;
            }
        }
    }
}
