//! The entries of one shard, by key. The variants of a URL lie side by side under the same hash.

use std::sync::Arc;

use hashbrown::HashTable;

use super::entry::Standing;
use super::eviction::{Place, Pressure, Queues};
use super::{Entry, Key, Tag};
use crate::policy::{Presented, Refusal, vary};
use crate::runtime::Tick;

/// Entries that have left the index. Freeing a large body takes time, so drop them after the lock.
pub(super) type Retired = Vec<Arc<Entry>>;

#[derive(Default)]
pub(super) struct Index {
    /// The tag is kept here so that growing the table reads no entry.
    table: HashTable<(Tag, Place)>,
    queues: Queues,
}

impl Index {
    pub(super) fn queues(&self) -> &Queues {
        &self.queues
    }

    pub(super) fn variants<'a>(&'a self, key: Key<'_>) -> impl Iterator<Item = (Place, &'a Arc<Entry>)> {
        (self.table.iter_hash(key.tag().spread()))
            .filter(move |(tag, _)| *tag == key.tag())
            .map(|&(_, place)| (place, self.queues.entry(place)))
            .filter(move |(_, entry)| entry.key() == key)
    }

    /// The most recent variant that suits the request.
    pub(super) fn select(&self, key: Key<'_>, presented: &Presented<'_>) -> Option<&Arc<Entry>> {
        let suitable = self.variants(key).map(|(_, entry)| entry).filter(|entry| entry.suits(presented));
        suitable.max_by_key(|entry| entry.sequence)
    }

    /// What `entry` makes obsolete: the same variant, variants selected by other fields, and the
    /// entry whose sequence is `replaces`.
    pub(super) fn obsolete(&self, entry: &Entry, replaces: Option<u64>) -> Result<Vec<Place>, Refusal> {
        let is_obsolete = |sibling: &Entry| {
            sibling.variant() == entry.variant()
                || vary::conflict(sibling.variant(), entry.variant())
                || Some(sibling.sequence) == replaces
        };
        (self.variants(entry.key()).filter(|(_, sibling)| is_obsolete(sibling)))
            .map(
                |(place, sibling)| {
                    if sibling.sequence > entry.sequence { Err(Refusal::Superseded) } else { Ok(place) }
                },
            )
            .collect()
    }

    pub(super) fn remove_all(&mut self, places: Vec<Place>) -> Retired {
        places.into_iter().map(|place| self.remove(place)).collect()
    }

    pub(super) fn insert(
        &mut self,
        entry: &Arc<Entry>,
        mut obsolete: Vec<Place>,
        max_variants: usize,
    ) -> Retired {
        entry.set_standing(Standing::Listed);
        let mut retired = Retired::new();
        if let Some(place) = obsolete.pop() {
            let older = self.queues.replace(place, Arc::clone(entry));
            older.set_standing(Standing::Unlisted);
            retired.push(older);
            retired.extend(obsolete.into_iter().map(|place| self.remove(place)));
            return retired;
        }
        if self.variants(entry.key()).count() >= max_variants {
            let least_used =
                self.variants(entry.key()).min_by_key(|(_, sibling)| (sibling.frequency(), sibling.sequence));
            retired.extend(least_used.map(|(place, _)| place).map(|place| self.remove(place)));
        }
        let record = (entry.key().tag(), self.queues.insert(Arc::clone(entry)));
        self.table.insert_unique(record.0.spread(), record, |(tag, _)| tag.spread());
        retired
    }

    pub(super) fn remove_key(&mut self, key: Key<'_>) -> Retired {
        let places: Vec<_> = self.variants(key).map(|(place, _)| place).collect();
        self.withdraw(places)
    }

    /// `None` beyond the last place.
    pub(super) fn withdraw_among(
        &mut self,
        places: std::ops::Range<usize>,
        condition: impl Fn(&Entry) -> bool,
    ) -> Option<Retired> {
        let chosen = self.queues.entries_among(places)?.filter(|(_, entry)| condition(entry));
        Some(self.withdraw(chosen.map(|(place, _)| place).collect()))
    }

    fn withdraw(&mut self, places: Vec<Place>) -> Retired {
        let withdraw = |entry: &Arc<Entry>| entry.set_standing(Standing::Withdrawn);
        places.into_iter().map(|place| self.remove(place)).inspect(withdraw).collect()
    }

    /// No two entries of a shard have the same sequence.
    pub(super) fn remove_version(&mut self, tag: Tag, sequence: u64) -> Option<Arc<Entry>> {
        let is_it =
            |record: &(Tag, Place)| record.0 == tag && self.queues.entry(record.1).sequence == sequence;
        let &(_, place) = self.table.find(tag.spread(), is_it)?;
        Some(self.remove(place))
    }

    pub(super) fn evict(&mut self, pressure: Pressure, now: Tick) -> Option<Arc<Entry>> {
        self.queues.victim(pressure, now).map(|place| self.remove(place))
    }

    fn remove(&mut self, place: Place) -> Arc<Entry> {
        let entry = self.queues.remove(place);
        entry.set_standing(Standing::Unlisted);
        if let Ok(record) = self.table.find_entry(entry.key().tag().spread(), |record| record.1 == place) {
            record.remove();
        }
        entry
    }
}
