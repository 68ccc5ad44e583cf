//! A fetch that other requests, on any worker, can wait for.

use std::sync::Arc;

use parking_lot::Mutex;

use super::{Entry, Key, OwnedKey};
use crate::runtime::{Flight, Tick};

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
    /// Both are changed only under the shard's lock, which is taken first.
    attempts: Mutex<Attempts>,
    /// `None` if it ended with nothing to share.
    flight: Flight<Option<Arc<Entry>>>,
}

struct Attempts {
    count: u32,
    overdue_at: Tick,
}

impl Fill {
    pub(super) fn new(key: Key<'_>, expected_variant: Vec<u8>, overdue_at: Tick) -> Arc<Self> {
        let attempts = Mutex::new(Attempts { count: 1, overdue_at });
        Arc::new(Self { key: key.into(), expected_variant, attempts, flight: Flight::default() })
    }

    pub(super) fn key(&self) -> Key<'_> {
        self.key.view()
    }

    pub(super) fn progress(&self) -> Progress {
        match self.flight.outcome() {
            None => Progress::Pending(self.attempts.lock().overdue_at),
            Some(Some(entry)) => Progress::Answered(entry),
            Some(None) => Progress::Released,
        }
    }

    pub(super) fn add_attempt(&self, overdue_at: Tick) {
        let mut attempts = self.attempts.lock();
        *attempts = Attempts { count: attempts.count + 1, overdue_at };
    }

    /// Returns whether that was the last attempt.
    pub(super) fn end_attempt(&self) -> bool {
        let mut attempts = self.attempts.lock();
        attempts.count -= 1;
        attempts.count == 0
    }

    /// Tells the waiters what the fetch brought, unless another attempt has. Returns whether it did.
    pub(super) fn settle(&self, entry: Option<Arc<Entry>>) -> bool {
        self.flight.land(entry)
    }

    /// Waits until the fill is settled or overdue, or until `deadline`.
    pub async fn wait(&self, deadline: Tick) -> Progress {
        let overdue_at = self.attempts.lock().overdue_at;
        self.flight.wait(overdue_at.min(deadline)).await;
        self.progress()
    }
}
