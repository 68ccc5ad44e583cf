//! What one lock guards: a part of the index, and the fetches that will add to it.

use std::sync::Arc;
use std::time::Duration;

use hashbrown::HashTable;

use super::fill::Fill;
use super::index::Index;
use super::{Key, Tag};
use crate::policy::Refusal;
use crate::runtime::Tick;

/// The tables below have a fixed size, so no traffic can grow them. Keys that share a slot can
/// cost each other a wait or a miss, never a wrong answer.
const SLOTS: usize = 4096;
/// How long requests for a key stop queueing after an unstorable response.
const HIT_FOR_MISS_LIFETIME: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Default)]
struct HitForMiss {
    tag: Tag,
    until: Tick,
    /// It was a personal request that found the key unstorable, which says nothing about others.
    is_personal: bool,
}

pub(super) struct Shard {
    pub(super) index: Index,
    /// An invalidation removes a key's fills from here, so one that is still listed is still valid.
    fills: HashTable<Arc<Fill>>,
    hits_for_miss: Box<[HitForMiss]>,
    /// The sequence of each slot's last invalidation, for fetches that have no listed fill.
    invalidations: Box<[u64]>,
    disk_hits: Box<[Tag]>,
    /// For `quickhit explain`.
    refusals: Box<[Option<(Tag, Refusal, Tick)>]>,
    sequence: u64,
}

impl Shard {
    pub(super) fn new(first_sequence: u64) -> Self {
        Self {
            disk_hits: vec![Tag::default(); SLOTS].into(),
            refusals: vec![None; SLOTS].into(),
            index: Index::default(),
            fills: HashTable::new(),
            hits_for_miss: vec![Default::default(); SLOTS].into(),
            invalidations: vec![0; SLOTS].into(),
            sequence: first_sequence,
        }
    }

    /// Notes a hit on disk, and returns whether the key has had one lately.
    pub(super) fn recalls_disk_hit(&mut self, tag: Tag) -> bool {
        std::mem::replace(&mut self.disk_hits[tag.slot(SLOTS)], tag) == tag
    }

    pub(super) fn next_sequence(&mut self) -> u64 {
        self.sequence += 1;
        self.sequence
    }

    pub(super) fn skip_to(&mut self, sequence: u64) {
        self.sequence = sequence;
    }

    pub(super) fn unlist_where(&mut self, condition: impl Fn(&Fill) -> bool) {
        self.fills.retain(|fill| !condition(fill));
    }

    pub(super) fn note_refusal(&mut self, tag: Tag, refusal: Refusal, now: Tick) {
        self.refusals[tag.slot(SLOTS)] = Some((tag, refusal, now));
    }

    pub(super) fn last_refusal(&self, tag: Tag) -> Option<(Refusal, Tick)> {
        self.refusals[tag.slot(SLOTS)].filter(|(own, ..)| *own == tag).map(|(_, refusal, at)| (refusal, at))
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

    /// Keeps every fetch of a key that has begun from being joined or stored. Their sequences are
    /// below the one returned.
    pub(super) fn disown_fetches(&mut self, tag: Tag) -> u64 {
        self.invalidations[tag.slot(SLOTS)] = self.next_sequence();
        while let Ok(listed) = self.fills.find_entry(tag.spread(), |fill| fill.key().tag() == tag) {
            listed.remove();
        }
        self.sequence
    }

    pub(super) fn may_be_invalidated_since(&self, tag: Tag, sequence: u64) -> bool {
        self.invalidations[tag.slot(SLOTS)] > sequence
    }

    pub(super) fn is_hit_for_miss(&self, tag: Tag, is_personal: bool, now: Tick) -> bool {
        let known = self.hits_for_miss[tag.slot(SLOTS)];
        known.tag == tag && now < known.until && (is_personal || !known.is_personal)
    }

    pub(super) fn begin_hit_for_miss(&mut self, tag: Tag, is_personal: bool, now: Tick) {
        if !(is_personal && self.is_hit_for_miss(tag, false, now)) {
            self.hits_for_miss[tag.slot(SLOTS)] =
                HitForMiss { tag, until: now + HIT_FOR_MISS_LIFETIME, is_personal };
        }
    }

    pub(super) fn end_hit_for_miss(&mut self, tag: Tag) {
        self.hits_for_miss[tag.slot(SLOTS)] = Default::default();
        self.refusals[tag.slot(SLOTS)].take_if(|(own, ..)| *own == tag);
    }
}
