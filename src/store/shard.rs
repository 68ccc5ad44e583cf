//! What one lock guards: a part of the index, and the fetches that will add to it.

use std::sync::Arc;
use std::time::Duration;

use hashbrown::HashTable;

use super::fill::Fill;
use super::index::Index;
use super::{Key, Tag};
use crate::runtime::Tick;

/// Both tables below have a fixed size, so no traffic can grow them. Keys that share a slot can
/// cost each other a wait or a miss, never a wrong answer.
const SLOTS: usize = 4096;
/// How long requests for a key stop queueing after an unstorable response.
const MARKER_LIFETIME: Duration = Duration::from_secs(10);

pub(super) struct Shard {
    pub(super) index: Index,
    /// An invalidation removes a key's fills from here, so one that is still listed is still valid.
    fills: HashTable<Arc<Fill>>,
    markers: Box<[(Tag, Tick)]>,
    /// The sequence of each slot's last invalidation, for fetches that have no listed fill.
    invalidations: Box<[u64]>,
    sequence: u64,
}

impl Default for Shard {
    fn default() -> Self {
        Self {
            index: Index::default(),
            fills: HashTable::new(),
            markers: vec![Default::default(); SLOTS].into(),
            invalidations: vec![0; SLOTS].into(),
            sequence: 0,
        }
    }
}

impl Shard {
    pub(super) fn next_sequence(&mut self) -> u64 {
        self.sequence += 1;
        self.sequence
    }

    pub(super) fn fills<'a>(&'a self, key: Key<'_>) -> impl Iterator<Item = &'a Arc<Fill>> {
        self.fills.iter_hash(key.tag().spread()).filter(move |fill| fill.key() == key)
    }

    pub(super) fn list(&mut self, fill: Arc<Fill>) {
        self.fills.insert_unique(fill.key().tag().spread(), fill, |fill| fill.key().tag().spread());
    }

    pub(super) fn is_listed(&self, fill: &Arc<Fill>) -> bool {
        self.fills.find(fill.key().tag().spread(), |listed| Arc::ptr_eq(listed, fill)).is_some()
    }

    pub(super) fn unlist(&mut self, fill: &Arc<Fill>) {
        if let Ok(listed) =
            self.fills.find_entry(fill.key().tag().spread(), |listed| Arc::ptr_eq(listed, fill))
        {
            listed.remove();
        }
    }

    /// Keeps every fetch of `key` that has begun from being joined or stored.
    pub(super) fn disown_fetches(&mut self, key: Key<'_>) {
        self.invalidations[key.tag().slot(SLOTS)] = self.next_sequence();
        while let Ok(listed) = self.fills.find_entry(key.tag().spread(), |fill| fill.key() == key) {
            listed.remove();
        }
    }

    pub(super) fn may_be_invalidated_since(&self, tag: Tag, sequence: u64) -> bool {
        self.invalidations[tag.slot(SLOTS)] > sequence
    }

    pub(super) fn is_marked(&self, tag: Tag, now: Tick) -> bool {
        let (marked, until) = self.markers[tag.slot(SLOTS)];
        marked == tag && now < until
    }

    pub(super) fn mark(&mut self, tag: Tag, now: Tick) {
        self.markers[tag.slot(SLOTS)] = (tag, now + MARKER_LIFETIME);
    }

    pub(super) fn unmark(&mut self, tag: Tag) {
        self.markers[tag.slot(SLOTS)] = Default::default();
    }
}
