//! The cache's contents: entries, the sharded index, eviction, and the fetches that fill it.

mod blocks;
mod budget;
mod claim;
mod entry;
mod eviction;
mod fill;
mod filler;
mod ghost;
mod hot;
mod index;
mod key;
mod shard;
mod stream;
mod ticket;

use std::cell::Cell;
use std::sync::Arc;
use std::time::Duration;

use crossbeam_utils::CachePadded;
use parking_lot::Mutex;

use crate::config::Config;
use crate::policy::Presented;
use crate::runtime::Tick;
use budget::{Budget, Charge};
use eviction::Pressure;
use key::Tag;
use shard::Shard;

pub use blocks::Blocks;
pub use claim::{Claim, Need};
pub use entry::{Content, Description, Entry, INLINE_LIMIT_BYTES, Section};
pub use fill::{Fill, Progress};
pub use filler::Filler;
pub use hot::HotTable;
pub use key::{Key, OwnedKey};
pub use stream::{Reader, Step, Stream};
pub use ticket::Ticket;

pub struct Store {
    shards: Box<[CachePadded<Mutex<Shard>>]>,
    /// Seeded afresh by each process, so that nobody can choose keys that collide.
    hasher: ahash::RandomState,
    memory: Budget,
    /// The part of `memory` that bodies may take while they arrive.
    filling: Budget,
    /// The part of `memory` that hot handles may cover.
    held: Budget,
    objects: Budget,
    max_variants: usize,
    lock_max_age: Duration,
}

pub struct Found {
    pub entry: Option<Arc<Entry>>,
    /// Whether anything is stored for the key, be it another variant.
    pub knows_key: bool,
}

impl Store {
    /// The store lasts as long as the process.
    pub fn new(config: &Config, shards: usize) -> &'static Self {
        Box::leak(Box::new(Self {
            shards: std::iter::repeat_with(CachePadded::default).take(shards).collect(),
            hasher: ahash::RandomState::new(),
            memory: Budget::new(config.memory_bytes),
            filling: Budget::new(config.memory_bytes / 2),
            held: Budget::new(config.memory_bytes / 4),
            objects: Budget::new(config.max_objects.unwrap_or(u64::MAX)),
            max_variants: config.max_variants,
            lock_max_age: config.lock_max_age,
        }))
    }

    pub fn key<'a>(&self, text: &'a [u8]) -> Key<'a> {
        Key { hash: self.hasher.hash_one(text), text }
    }

    pub fn largest_body_bytes(&self) -> u64 {
        self.filling.limit()
    }

    fn shard(&self, key: Key<'_>) -> &Mutex<Shard> {
        &self.shards[key.home(self.shards.len())]
    }

    pub fn find(&self, key: Key<'_>, presented: &Presented<'_>) -> Found {
        let shard = self.shard(key).lock();
        let entry = shard.index.select(key, presented).cloned();
        Found { knows_key: entry.is_some() || shard.index.variants(key).next().is_some(), entry }
    }

    /// Removes every variant. When this returns, no worker serves one, and no fetch that has
    /// already begun can store one.
    pub fn invalidate(&self, key: Key<'_>) {
        let mut shard = self.shard(key).lock();
        shard.disown_fetches(key);
        let retired = shard.index.remove_key(key);
        drop(shard);
        self.objects.give_back(retired.len() as u64);
    }

    /// Removes one entry that the origin has moved on from.
    pub fn discard(&self, entry: &Entry) {
        let key = entry.key();
        let retired = self.shard(key).lock().index.remove_version(key.tag(), entry.sequence);
        self.objects.give_back(retired.is_some().into());
    }

    /// Charges `bytes`, evicting as much as that takes.
    fn make_room(&'static self, bytes: u64, home: usize) -> Option<Charge> {
        loop {
            let charge = self.memory.charge(bytes);
            if charge.is_some() || bytes > self.filling.limit() || !self.evict(Pressure::Bytes, home) {
                return charge;
            }
        }
    }

    /// Evicts one entry, if there is any. Comparing `home` with one other shard, in turn, keeps the
    /// shards level without looking at them all.
    fn evict(&self, pressure: Pressure, home: usize) -> bool {
        thread_local!(static TURN: Cell<usize> = const { Cell::new(0) });
        let (count, now) = (self.shards.len(), Tick::now());
        let other = (home + 1 + TURN.replace(TURN.get().wrapping_add(1)) % (count - 1).max(1)) % count;
        let urgency = |shard: usize| {
            let shard = self.shards[shard].lock();
            (shard.index.queues().earliest_expiry() <= now, shard.index.queues().load(pressure))
        };
        let first = if other != home && urgency(other) > urgency(home) { other } else { home };
        let evict_from = |shard: usize| self.shards[shard % count].lock().index.evict(pressure, now);
        let evicted = (first..first + count).find_map(evict_from).is_some();
        self.objects.give_back(evicted.into());
        evicted
    }
}
