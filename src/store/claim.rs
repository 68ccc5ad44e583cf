//! Deciding who fetches: one request for each key and variant, across all workers.

use std::sync::Arc;

use super::ticket::Role;
use super::{Entry, Fill, Key, Progress, Store, Ticket};
use crate::policy::{Presented, vary};
use crate::runtime::Tick;

/// A request that the index could not answer.
pub struct Need<'a> {
    pub key: Key<'a>,
    pub presented: &'a Presented<'a>,
    /// What the index had for it.
    pub seen: Option<&'a Arc<Entry>>,
    /// A response for this key that turned out to be another variant.
    pub sibling: Option<&'a Entry>,
    /// Whether a response that is still arriving would do.
    pub accepts: &'a dyn Fn(&Entry) -> bool,
    pub may_wait: bool,
    pub may_lead: bool,
    /// Whether to stay out of queues if the key was lately found unstorable.
    pub heeds_marker: bool,
}

pub enum Claim {
    /// The index has changed: look again.
    Changed,
    Arriving(Arc<Entry>),
    Wait(Arc<Fill>),
    Fetch(Ticket),
}

impl Store {
    pub fn claim(&'static self, need: &Need<'_>, now: Tick) -> Claim {
        let Need { key, presented, .. } = *need;
        let mut shard = self.shard(key).lock();
        if shard.index.select(key, presented).map(Arc::as_ptr) != need.seen.map(Arc::as_ptr) {
            return Claim::Changed;
        }

        let (mut pending, mut arriving_sibling) = (None, None);
        for fill in shard.fills(key) {
            match fill.progress() {
                Progress::Answered(entry) if entry.suits(presented) && (need.accepts)(&entry) => {
                    return Claim::Arriving(entry);
                }
                Progress::Answered(entry) => arriving_sibling = Some(entry),
                Progress::Pending(overdue_at) if vary::matches(&fill.expected_variant, presented) => {
                    pending = Some((Arc::clone(fill), overdue_at));
                }
                Progress::Pending(_) | Progress::Released => {}
            }
        }

        let overdue_at = now + self.lock_max_age;
        let role = match pending {
            _ if need.heeds_marker && shard.is_marked(key.tag(), now) => Role::Marked,
            Some((fill, due)) if now < due && need.may_wait => return Claim::Wait(fill),
            Some((fill, due)) if now >= due && need.may_lead => {
                fill.add_attempt(overdue_at);
                Role::Attempt(fill)
            }
            None if need.may_lead => {
                let stored_sibling = shard.index.variants(key).next().map(|(_, entry)| &**entry);
                let sibling = need.sibling.or(arriving_sibling.as_deref()).or(stored_sibling);
                let expected = sibling.map(|sibling| vary::expected_variant(sibling.variant(), presented));
                let fill = Fill::new(key, expected.unwrap_or_default(), Progress::Pending(overdue_at));
                shard.list(Arc::clone(&fill));
                Role::Attempt(fill)
            }
            _ => Role::Apart,
        };
        Claim::Fetch(Ticket::new(self, key, shard.next_sequence(), need.seen.map(|seen| seen.sequence), role))
    }

    /// A ticket for a fetch that nobody waits for.
    pub fn ticket(&'static self, key: Key<'_>) -> Ticket {
        Ticket::new(self, key, self.shard(key).lock().next_sequence(), None, Role::Apart)
    }
}
