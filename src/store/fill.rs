//! A fetch that other requests, on any worker, can wait for.

use std::sync::Arc;

use parking_lot::Mutex;

use super::{Entry, Key, OwnedKey};
use crate::runtime::{Tick, Waiters, until};

#[derive(Clone)]
pub enum Progress {
    /// No response head yet. After this time one more request may try.
    Pending(Tick),
    Answered(Arc<Entry>),
    /// It ended with nothing to share.
    Released,
}

pub struct Fill {
    key: OwnedKey,
    /// The variant that the fetch is expected to bring. Empty while nothing is known about `Vary`.
    pub(super) expected_variant: Vec<u8>,
    /// Changed only under the shard's lock too, which is taken first.
    state: Mutex<State>,
}

struct State {
    progress: Progress,
    attempts: u32,
    waiters: Waiters,
}

impl Fill {
    pub(super) fn new(key: Key<'_>, expected_variant: Vec<u8>, progress: Progress) -> Arc<Self> {
        let state = Mutex::new(State { progress, attempts: 1, waiters: Waiters::default() });
        Arc::new(Self { key: key.into(), expected_variant, state })
    }

    pub(super) fn key(&self) -> Key<'_> {
        self.key.view()
    }

    pub(super) fn progress(&self) -> Progress {
        self.state.lock().progress.clone()
    }

    pub(super) fn add_attempt(&self, overdue_at: Tick) {
        let mut state = self.state.lock();
        state.attempts += 1;
        state.progress = Progress::Pending(overdue_at);
    }

    /// Returns whether that was the last attempt.
    pub(super) fn end_attempt(&self) -> bool {
        let mut state = self.state.lock();
        state.attempts -= 1;
        state.attempts == 0
    }

    /// Tells the waiters how the fetch went, unless another attempt has. Returns whether it did.
    pub(super) fn settle(&self, outcome: Progress) -> bool {
        let mut state = self.state.lock();
        let is_first = matches!(state.progress, Progress::Pending(_));
        if is_first {
            state.progress = outcome;
            state.waiters.wake_all();
        }
        is_first
    }

    /// Waits until the fill is settled or overdue, or until `deadline`.
    pub async fn wait(&self, deadline: Tick) -> Progress {
        loop {
            let (parker, deadline) = {
                let mut state = self.state.lock();
                match state.progress {
                    Progress::Pending(overdue_at) if Tick::now() < overdue_at.min(deadline) => {
                        (state.waiters.join(), overdue_at.min(deadline))
                    }
                    _ => return state.progress.clone(),
                }
            };
            let _ = until(deadline, parker.park()).await;
        }
    }
}
