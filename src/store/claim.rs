//! Deciding who fetches: one request for each key and variant, across all workers.

use std::sync::Arc;
use std::time::Duration;

use super::ticket::Role;
use super::{Entry, Fill, Found, Key, Progress, Store, Ticket, Version};
use crate::policy::{Presented, vary};
use crate::runtime::Tick;

/// A request that the index could not answer.
pub struct Need<'a> {
    pub key: Key<'a>,
    pub presented: &'a Presented<'a>,
    /// What the store had for it.
    pub found: &'a Found,
    /// A response for this key that turned out to be another variant.
    pub sibling: Option<&'a Entry>,
    /// Whether a response that is still arriving would do.
    pub accepts: &'a dyn Fn(&Entry) -> bool,
    /// How long a fetch that this request leads may go without a head before another may try.
    pub lock_max_age: Duration,
    pub may_wait: bool,
    pub may_lead: bool,
    /// Whether to stay out of queues if the key was lately found unstorable.
    pub heeds_hit_for_miss: bool,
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
        let seen = need.found.entry.as_deref();
        let is_unchanged = match (shard.index.select(key, presented), need.found.newest_on_disk) {
            (Some(listed), _) => seen.is_some_and(|seen| seen.sequence == listed.sequence),
            (None, Some(newest)) => self.disk.is_some_and(|disk| disk.newest(key) == newest),
            (None, None) => seen.is_none(),
        };
        if !is_unchanged || seen.is_some_and(|seen| self.is_banned(seen)) {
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

        let overdue_at = now + need.lock_max_age;
        let role = match pending {
            _ if need.heeds_hit_for_miss
                && shard.is_hit_for_miss(key.tag(), presented.is_personal(), now) =>
            {
                Role::HitForMiss
            }
            Some((fill, due)) if now < due && need.may_wait => return Claim::Wait(fill),
            Some((fill, due)) if now >= due && need.may_lead => {
                fill.add_attempt(overdue_at);
                Role::Attempt(fill)
            }
            None if need.may_lead => {
                let stored_sibling = shard.index.variants(key).next().map(|(_, entry)| &**entry);
                let sibling = need.sibling.or(arriving_sibling.as_deref()).or(stored_sibling).or(seen);
                let expected = vary::expected_variant(sibling.map_or(&[], Entry::variant), presented);
                let fill = Fill::new(key, expected, overdue_at);
                shard.list(Arc::clone(&fill));
                Role::Attempt(fill)
            }
            _ => Role::Apart,
        };
        let replaces = seen.map(|seen| Version::of(seen, self.disk));
        let mut ticket = Ticket::new(self, key, shard.next_sequence(), replaces, role);
        ticket.is_personal = presented.is_personal();
        Claim::Fetch(ticket)
    }

    /// A ticket for a fetch that nobody waits for.
    pub fn ticket(&'static self, key: Key<'_>) -> Ticket {
        Ticket::new(self, key, self.shard(key).lock().next_sequence(), None, Role::Apart)
    }
}
