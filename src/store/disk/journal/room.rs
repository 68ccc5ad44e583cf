//! The journal's share of `--disk-size`.
//!
//! The journal is charged like any file, and the janitor evicts to make up for it. But a removal must be
//! written at once, so the journal may run ahead of the janitor by a slack that nothing else can use.

use super::format::REMOVAL_BYTES;
use crate::store::budget::Charge;
use crate::store::disk::space::Space;

/// Once in the file, and once in the copy that a rewrite makes.
const BAN_BYTES: u64 = 2 * REMOVAL_BYTES as u64;
/// Objects are evicted for bans only up to this fraction of the disk, since a sweep can be rid of those.
const BAN_SHARE_DIVISOR: u64 = 8;

pub(super) struct Room {
    space: &'static Space,
    charge: Charge,
    /// The part of `charge` that the disk has been seen to have room for.
    confirmed_bytes: u64,
}

/// Whether a sweep should begin, so as to be done before the bans have used up the slack.
pub(super) fn is_crowded(space: &Space, bans: usize) -> bool {
    bans as u64 * BAN_BYTES > space.journal_slack_bytes / 2
}

impl Room {
    /// `bytes` are for the file that an earlier run has left, which is there whether it fits or not.
    pub(super) fn new(space: &'static Space, bytes: u64) -> Self {
        Self { space, charge: space.budget.charge_regardless(bytes), confirmed_bytes: bytes }
    }

    /// Returns whether the journal may take `bytes` now. If not, it may later.
    pub(super) fn provide(&mut self, bytes: u64, bans: usize) -> bool {
        let budget = &self.space.budget;
        self.charge.shrink_to(bytes);
        let missing_bytes = bytes - self.charge.amount();
        let are_bans_within_share = bans as u64 * BAN_BYTES <= self.space.disk_bytes / BAN_SHARE_DIVISOR;
        if missing_bytes > 0 && are_bans_within_share {
            // Regardless, so that other writers wait behind it.
            self.charge.absorb(budget.charge_regardless(missing_bytes));
            self.space.wake_janitor_if_low();
        }
        let all_fits = budget.used() <= budget.limit();
        if all_fits || self.charge.amount() < self.confirmed_bytes {
            self.confirmed_bytes = self.charge.amount();
        }
        bytes <= self.confirmed_bytes + self.space.journal_slack_bytes
    }
}
