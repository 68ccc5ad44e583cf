//! What waits in memory to be written.

use std::time::{Duration, Instant};

use crate::store::PIECE_BYTES;
use crate::store::budget::Budget;

pub(super) struct Backlog {
    pub(super) records: Budget,
    /// Whole large bodies, and pieces.
    pub(super) bodies: Budget,
}

impl Backlog {
    pub(super) fn new(memory_bytes: u64) -> Self {
        Self {
            records: Budget::new((memory_bytes / 8).clamp(4 << 20, 32 << 20)),
            bodies: Budget::new((memory_bytes / 2).max(8 * PIECE_BYTES)),
        }
    }

    /// Blocks for at most `limit`.
    pub(super) fn wait_until_written(&self, limit: Duration) {
        let deadline = Instant::now() + limit;
        while self.records.used() + self.bodies.used() > 0 && Instant::now() < deadline {
            std::thread::sleep(Duration::from_millis(5));
        }
    }
}
