//! The list of what must not come back after a restart. One thread writes it.
//!
//! A lost removal could revive an invalidated object, so a journal that fails its checks, or is shorter
//! than its header says, is discarded together with its secret, and so with the whole cache.

mod format;
mod ledger;
mod room;
mod writer;

use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use super::space::Space;
use crate::runtime::{Tick, Waiters, until};
use crate::store::purge::Ban;
use ledger::Ledger;

pub(super) use format::{Removal, read};
pub(super) use writer::Writer;

/// How long an invalidation waits for the disk before it is acknowledged regardless.
pub(super) const SYNC_WAIT: Duration = Duration::from_secs(2);
const BATCH_PAUSE: Duration = Duration::from_millis(2);

pub(super) struct Journal {
    state: Mutex<State>,
    has_work: Condvar,
}

#[derive(Default)]
struct State {
    ledger: Ledger,
    /// Both count removals since the start.
    added: u64,
    settled: u64,
    is_awaited: bool,
    must_stop: bool,
    has_stopped: bool,
    waiters: Waiters,
}

impl Journal {
    /// `removals` are those of the file, if it is good.
    pub(super) fn new(removals: Option<&[Removal]>) -> Self {
        let state = State { ledger: Ledger::new(removals), ..State::default() };
        Self { state: Mutex::new(state), has_work: Condvar::new() }
    }

    fn change(&self, change: impl FnOnce(&mut State)) {
        change(&mut self.state.lock());
        self.has_work.notify_one();
    }

    pub(super) fn add(&self, removal: Removal) {
        self.change(|state| {
            if !state.has_stopped {
                state.ledger.add(removal);
                state.added += 1;
            }
        });
    }

    /// Its files are deleted, so its removals can go.
    pub(super) fn forget_segment(&self, id: u64) {
        self.change(|state| state.ledger.forget_segment(id));
    }

    /// Recovery has turned the removals of keys into removals of records.
    pub(super) fn forget_keys(&self) {
        self.change(|state| state.ledger.forget_keys());
    }

    pub(super) fn bans(&self) -> Vec<Ban> {
        self.state.lock().ledger.bans().collect()
    }

    pub(super) fn has_too_many_bans(&self, space: &Space) -> bool {
        room::is_crowded(space, self.state.lock().ledger.bans().len())
    }

    /// What they covered has removals of its own now.
    pub(super) fn forget_bans(&self, sequence: u64) {
        self.change(|state| state.ledger.forget_bans(sequence));
    }

    /// Syncs once more, and then leaves the file alone. Returns whether that was done in time. Blocks.
    pub(super) fn stop(&self, deadline: Instant) -> bool {
        self.change(|state| {
            state.must_stop = true;
            state.is_awaited = true;
        });
        while !self.state.lock().has_stopped && Instant::now() < deadline {
            std::thread::sleep(BATCH_PAUSE);
        }
        self.state.lock().has_stopped
    }

    pub(super) fn rewrite_soon(&self) {
        self.change(|state| state.ledger.rewrite_soon());
    }

    /// Waits until every removal so far would survive a power cut. Removals about other keys count too:
    /// one of them may be what took this key's record out of the catalog. Returns false if it gave up.
    pub(super) async fn settle(&self) -> bool {
        let deadline = Tick::after(SYNC_WAIT);
        let target = self.state.lock().added;
        let waiting = || {
            let mut state = self.state.lock();
            (state.settled < target).then(|| {
                state.is_awaited = true;
                self.has_work.notify_one();
                state.waiters.join()
            })
        };
        while let Some(parker) = waiting()
            && until(deadline, parker.park()).await.is_ok()
        {}
        self.state.lock().settled >= target
    }

    /// The same for threads that may block. It also waits for a rewrite that is due.
    pub(super) fn wait_blocking(&self, deadline: Instant) {
        let mut target = 0;
        self.change(|state| {
            state.added += 1;
            state.is_awaited = true;
            target = state.added;
        });
        while self.state.lock().settled < target && Instant::now() < deadline {
            std::thread::sleep(BATCH_PAUSE);
        }
    }
}
