//! The right to store the response to one fetch. It is taken before the request leaves, so that an
//! invalidation or a later fetch can overrule it. Dropping it releases whoever waits.

use std::sync::Arc;

use super::eviction::Pressure;
use super::shard::Shard;
use super::{Entry, Fill, Key, Progress, Store, Tag};
use crate::policy::Refusal;
use crate::runtime::Tick;

pub(super) enum Role {
    /// Nobody waits for this fetch.
    Apart,
    /// The same, because the key was lately found unstorable.
    Marked,
    Attempt(Arc<Fill>),
    /// Its response is arriving, and others may join.
    Answering(Arc<Fill>),
}

pub struct Ticket {
    pub(super) store: &'static Store,
    pub(super) home: usize,
    tag: Tag,
    sequence: u64,
    /// The sequence of the entry that the request found wanting.
    replaces: Option<u64>,
    role: Role,
}

impl Ticket {
    pub(super) fn new(
        store: &'static Store,
        key: Key<'_>,
        sequence: u64,
        replaces: Option<u64>,
        role: Role,
    ) -> Self {
        Self { store, home: key.home(store.shards.len()), tag: key.tag(), sequence, replaces, role }
    }

    /// Whether this is the one fetch that other requests defer to.
    pub fn leads(&self) -> bool {
        matches!(self.role, Role::Attempt(_))
    }

    /// Whether the response will probably be unstorable.
    pub fn is_marked(&self) -> bool {
        matches!(self.role, Role::Marked)
    }

    /// Makes the response say nothing about the entry that the request found.
    pub fn disregard_stored(&mut self) {
        self.replaces = None;
    }

    /// Whether the key has not been invalidated since the fetch began.
    pub fn is_current(&self) -> bool {
        self.check(&self.store.shards[self.home].lock()).is_ok()
    }

    fn check(&self, shard: &Shard) -> Result<(), Refusal> {
        match &self.role {
            Role::Attempt(fill) | Role::Answering(fill) if shard.is_listed(fill) => Ok(()),
            _ if shard.may_be_invalidated_since(self.tag, self.sequence) => Err(Refusal::Superseded),
            _ => Ok(()),
        }
    }

    /// Offers a response whose body is still arriving to the waiters, and to later requests.
    pub(super) fn answer(&mut self, entry: &Arc<Entry>) -> Result<(), Refusal> {
        let mut shard = self.store.shards[self.home].lock();
        self.check(&shard)?;
        shard.unmark(self.tag);
        let answered = || Progress::Answered(Arc::clone(entry));
        self.role = Role::Answering(match &self.role {
            Role::Attempt(fill) if fill.settle(answered()) => Arc::clone(fill),
            _ => {
                let fill = Fill::new(entry.key(), Vec::new(), answered());
                shard.list(Arc::clone(&fill));
                fill
            }
        });
        Ok(())
    }

    /// Stores a complete response. The entry comes back either way, to answer from.
    pub fn commit(mut self, mut entry: Entry) -> (Arc<Entry>, Result<(), Refusal>) {
        let store = self.store;
        entry.sequence = self.sequence;
        entry.charge = store.make_room(entry.own_bytes(), self.home);
        let entry = Arc::new(entry);
        if entry.charge.is_none() {
            self.refuse(Refusal::MemoryFull);
            return (entry, Err(Refusal::MemoryFull));
        }
        // Before the insert, or the newcomer itself would be the first to go.
        if self.replaces.is_none() && store.objects.used() >= store.objects.limit() {
            store.evict(Pressure::Objects, self.home);
        }

        let mut shard = store.shards[self.home].lock();
        let inserted =
            self.check(&shard).and_then(|()| shard.index.insert(&entry, self.replaces, store.max_variants));
        if let Ok(retired) = &inserted {
            store.objects.take_regardless(1);
            store.objects.give_back(retired.len() as u64);
            shard.unmark(self.tag);
            self.settle(&mut shard, Progress::Answered(Arc::clone(&entry)));
        }
        drop(shard);
        while store.objects.used() > store.objects.limit() && store.evict(Pressure::Objects, self.home) {}
        (entry, inserted.map(drop))
    }

    /// The response cannot be stored: lets every waiter go at once.
    pub fn refuse(mut self, refusal: Refusal) {
        let mut shard = self.store.shards[self.home].lock();
        if refusal.is_about_the_resource() && !matches!(self.role, Role::Apart) {
            shard.mark(self.tag, Tick::now());
        }
        let outdated = self.replaces.filter(|_| refusal.outdates_stored());
        let retired = outdated.and_then(|sequence| shard.index.remove_version(self.tag, sequence));
        self.settle(&mut shard, Progress::Released);
        drop(shard);
        self.store.objects.give_back(retired.is_some().into());
    }

    fn settle(&mut self, shard: &mut Shard, outcome: Progress) {
        match std::mem::replace(&mut self.role, Role::Apart) {
            Role::Attempt(fill) if fill.settle(outcome) => shard.unlist(&fill),
            Role::Answering(fill) => shard.unlist(&fill),
            _ => {}
        }
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        if matches!(self.role, Role::Apart | Role::Marked) {
            return;
        }
        let mut shard = self.store.shards[self.home].lock();
        if !matches!(&self.role, Role::Attempt(fill) if !fill.end_attempt()) {
            self.settle(&mut shard, Progress::Released);
        }
    }
}
