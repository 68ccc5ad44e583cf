//! One unbroken spell of one Redis process as the primary. Within it, no write that was confirmed is
//! lost. So an epoch of the purge log is good only in the term in which it began, and names that term:
//!
//! ```text
//! mark 8 bits | digest of the term 28 bits | its own 28 bits
//! ```

use std::hash::Hasher;
use std::sync::Arc;

use siphasher::sip::SipHasher13;

use super::protocol::{field, is_replica};

const MARK: u64 = 0xa7;
const MARK_SHIFT: u32 = 56;
const OWN_BITS: u32 = 28;

/// memcached has only the default, as it starts empty and has no replicas.
#[derive(Clone, Default, PartialEq, Eq)]
pub(super) struct Term {
    pub(super) run_id: Arc<[u8]>,
    /// Redis draws a new one at each promotion.
    replication_id: Arc<[u8]>,
    was_promoted: bool,
}

impl Term {
    /// From the reply to `INFO replication`. A replica has none.
    pub(super) fn of(run_id: Arc<[u8]>, replication: &[u8]) -> Option<Self> {
        let former_id = field(replication, "master_replid2").unwrap_or_default();
        (!is_replica(replication)).then(|| Self {
            run_id,
            replication_id: field(replication, "master_replid").unwrap_or_default().into(),
            was_promoted: former_id.iter().any(|&digit| digit != b'0'),
        })
    }

    /// Nodes that give the same seed get the same epoch.
    pub(super) fn epoch(&self, seed: u64) -> u64 {
        if self.run_id.is_empty() {
            return seed;
        }
        let name = self.digest(0) >> (u64::BITS - MARK_SHIFT + OWN_BITS);
        let own = self.digest(seed) % (1 << OWN_BITS);
        (MARK << MARK_SHIFT) | (name << OWN_BITS) | own
    }

    pub(super) fn owns(&self, epoch: u64) -> bool {
        if self.run_id.is_empty() {
            true
        } else if epoch >> MARK_SHIFT == MARK {
            epoch >> OWN_BITS == self.epoch(0) >> OWN_BITS
        } else {
            // Version 0.1 begins epochs at random. One is good if this process has had no other term.
            !self.was_promoted
        }
    }

    fn digest(&self, seed: u64) -> u64 {
        let mut hasher = SipHasher13::new_with_keys(seed, 0);
        hasher.write(&self.run_id);
        hasher.write(&self.replication_id);
        hasher.finish()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn term(id: &str, former_id: &str) -> Term {
        let text = format!("role:master\r\nmaster_replid:{id}\r\nmaster_replid2:{former_id}\r\n");
        Term::of(b"run"[..].into(), text.as_bytes()).unwrap()
    }

    #[test]
    fn an_epoch_is_good_only_in_its_own_term() {
        let first = term("aa", "00");
        let failed_back = term("cc", "bb");
        assert!(first.owns(first.epoch(1)) && failed_back.owns(failed_back.epoch(1)));
        assert_ne!(first.epoch(1), first.epoch(2));
        assert!(!failed_back.owns(first.epoch(1)));
        // Redis forgets the former ID after an hour without replicas.
        assert!(!term("dd", "00").owns(first.epoch(1)));
        assert!(first.owns(12345) && !failed_back.owns(12345));
        assert!(Term::of(Arc::default(), b"role:slave\r\n").is_none());
    }
}
