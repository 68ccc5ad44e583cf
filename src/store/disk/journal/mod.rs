//! The list of what must not come back after a restart. One thread writes it.
//!
//! A lost removal could revive an invalidated object, so a journal that fails its checks, or is shorter
//! than its header says, is discarded together with its secret, and so with the whole cache.

mod format;
mod writer;

use std::collections::HashSet;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use crate::runtime::{Tick, Waiters, until};
use crate::store::purge::Ban;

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
    /// All that the file must hold. Those from `written` on are not in it yet.
    removals: Vec<Removal>,
    written: usize,
    /// Both count removals since the start.
    added: u64,
    settled: u64,
    is_awaited: bool,
    /// Segments whose files are deleted, so that their removals can go.
    forgotten: HashSet<u64>,
    forgets_keys: bool,
    /// Bans up to this sequence can go.
    forgotten_bans: u64,
    must_rewrite: bool,
    must_stop: bool,
    has_stopped: bool,
    waiters: Waiters,
}

impl Journal {
    /// `removals` are those of the file, if it is good.
    pub(super) fn new(removals: Option<&[Removal]>) -> Self {
        let must_rewrite = removals.is_none();
        let removals = removals.unwrap_or_default().to_vec();
        let state = State { written: removals.len(), removals, must_rewrite, ..State::default() };
        Self { state: Mutex::new(state), has_work: Condvar::new() }
    }

    fn change(&self, change: impl FnOnce(&mut State)) {
        change(&mut self.state.lock());
        self.has_work.notify_one();
    }

    pub(super) fn add(&self, removal: Removal) {
        self.change(|state| {
            if !state.has_stopped {
                state.removals.push(removal);
                state.added += 1;
            }
        });
    }

    pub(super) fn forget_segment(&self, id: u64) {
        self.change(|state| _ = state.forgotten.insert(id));
    }

    /// Recovery has turned the removals about keys into removals about records.
    pub(super) fn forget_keys(&self) {
        self.change(|state| {
            state.forgets_keys = state.removals.iter().any(|removal| matches!(removal, Removal::Key { .. }));
            state.must_rewrite |= state.forgets_keys;
        });
    }

    pub(super) fn bans(&self) -> Vec<Ban> {
        self.state
            .lock()
            .removals
            .iter()
            .filter_map(|removal| if let Removal::Ban(ban) = removal { Some(*ban) } else { None })
            .collect()
    }

    /// What they covered has removals of its own now.
    pub(super) fn forget_bans(&self, sequence: u64) {
        self.change(|state| {
            state.forgotten_bans = sequence;
            state.must_rewrite = true;
        });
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
        self.change(|state| state.must_rewrite = true);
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
