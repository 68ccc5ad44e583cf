//! What each client has used of a limit, for all workers, in fixed memory and without a lock.
//!
//! This is the generic cell rate algorithm: all that is kept of a client is the time at which its allowance is whole
//! again. That shares one word with a part of the address's hash. A newcomer takes the place of whoever in its
//! bucket owes least, so a crowd does not push out a client that is over its limit, and inherits no debt.

use std::net::IpAddr;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::runtime::{Tick, random};

const BUCKETS: usize = 1 << 15;
const SLOTS_PER_BUCKET: usize = 8;
/// Of a slot. Its microseconds last for 35 years.
const TIME_MASK: u64 = (1 << 50) - 1;

/// In microseconds.
#[derive(Clone, Copy)]
pub(super) struct Terms {
    pub(super) cost: u64,
    pub(super) most_debt: u64,
}

#[derive(Clone, Copy)]
pub(in crate::serve) struct Wait {
    pub(super) seconds: u64,
}

#[derive(Default)]
#[repr(align(64))]
struct Bucket([AtomicU64; SLOTS_PER_BUCKET]);

pub(super) struct Ledger {
    buckets: Box<[Bucket]>,
    /// Keyed, so that nobody can choose addresses that meet in a bucket.
    hasher: ahash::RandomState,
    start: Tick,
}

impl Ledger {
    pub(super) fn new() -> Self {
        let seed = || u64::from_le_bytes(random());
        Self {
            buckets: std::iter::repeat_with(Bucket::default).take(BUCKETS).collect(),
            hasher: ahash::RandomState::with_seeds(seed(), seed(), seed(), seed()),
            start: Tick::now(),
        }
    }

    /// A request that is refused costs nothing.
    pub(super) fn charge(&self, client: IpAddr, terms: Terms) -> Result<(), Wait> {
        let (bucket, mark) = self.place(client);
        loop {
            let (slot, seen, owed_until) = bucket.find(mark);
            // Read after the slot, so that it is no earlier than the time of whoever wrote that.
            let now = self.now();
            // A reload may have shortened the longest debt.
            let debt = owed_until.saturating_sub(now).min(terms.most_debt);
            let excess = (debt + terms.cost).saturating_sub(terms.most_debt);
            let until = now + debt + if excess == 0 { terms.cost } else { 0 };
            let next = mark | (until & TIME_MASK);
            if next == seen || slot.compare_exchange(seen, next, Relaxed, Relaxed).is_ok() {
                return if excess == 0 { Ok(()) } else { Err(Wait { seconds: excess.div_ceil(1_000_000) }) };
            }
        }
    }

    pub(super) fn has_room(&self, client: IpAddr, terms: Terms) -> bool {
        let (bucket, mark) = self.place(client);
        bucket.find(mark).2.saturating_sub(self.now()) + terms.cost <= terms.most_debt
    }

    fn place(&self, client: IpAddr) -> (&Bucket, u64) {
        let hash = self.hasher.hash_one(match client {
            IpAddr::V4(address) => (4, u64::from(address.to_bits())),
            // One subscriber has a whole /64.
            IpAddr::V6(address) => (6, (address.to_bits() >> 64) as u64),
        });
        (&self.buckets[hash as usize % BUCKETS], hash & !TIME_MASK)
    }

    fn now(&self) -> u64 {
        (Tick::now().0 - self.start.0).max(0) as u64 * 1000
    }
}

impl Bucket {
    /// The client's slot or the one for it to take, what that holds, and when the client's debt ends.
    fn find(&self, mark: u64) -> (&AtomicU64, u64, u64) {
        let mut least = (&self.0[0], u64::MAX, 0);
        for slot in &self.0 {
            let word = slot.load(Relaxed);
            if word & !TIME_MASK == mark {
                return (slot, word, word & TIME_MASK);
            }
            if word & TIME_MASK < least.1 & TIME_MASK {
                least = (slot, word, 0);
            }
        }
        least
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_crowd_neither_frees_a_debtor_nor_inherits_its_debt() {
        let (ledger, terms) = (Ledger::new(), Terms { cost: 600_000_000, most_debt: 6_000_000_000 });
        let debtor = IpAddr::from([255; 4]);
        assert_eq!((0..20).filter(|_| ledger.charge(debtor, terms).is_ok()).count(), 10);
        let crowd = (0..600_000_u32).map(|number| IpAddr::from(number.to_be_bytes()));
        assert!(crowd.filter(|client| ledger.charge(*client, terms).is_err()).count() <= 1);
        assert!(ledger.charge(debtor, terms).is_err());
    }
}
