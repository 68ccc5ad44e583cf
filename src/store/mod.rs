//! The cache's contents: entries, the sharded index, eviction, and the fetches that fill it.

mod blocks;
mod budget;
mod claim;
mod derived;
pub mod disk;
mod entry;
mod equivalents;
mod eviction;
mod fill;
mod filler;
mod ghost;
mod hot;
mod index;
pub(crate) mod inspect;
mod key;
mod local;
mod pieces;
mod purge;
mod sendfile_copy;
mod shard;
pub mod shared;
mod stream;
mod sweeper;
mod ticket;
mod tiers;
mod transit;
mod upgrade;

use std::cell::Cell;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicU64};

use crossbeam_utils::CachePadded;
use parking_lot::{Mutex, RwLock};

use crate::config::Config;
use crate::runtime::Tick;
use crate::telemetry::counters::{self, Event};
use budget::{Budget, Charge};
use disk::Disk;
use eviction::{Place, Pressure};
use index::Retired;
use key::Tag;
use shard::Shard;
use shared::SharedTier;

pub use blocks::Blocks;
pub use claim::{Claim, Need};
pub use derived::{Derived, DerivedBodies, Duty, Form, Gathering, Workspace};
pub use entry::{Content, Description, Entry, INLINE_LIMIT_BYTES, Section};
pub use fill::{Fill, Progress};
pub use filler::Filler;
pub use hot::HotTable;
pub use inspect::{Fullness, Variant};
pub use key::{Key, OwnedKey};
pub use local::{FileSource, Room};
pub use pieces::{Arrival, Arrivals, MemoryPieces, PIECE_BYTES, PieceWriter, Pieces, lend};
pub use purge::{Purge, PurgeError, Selector};
pub use sendfile_copy::{SENDFILE_COPY_MINIMUM_BYTES, SendfileCopies, SendfileCopy};
pub use stream::{Backing, Reader, Step, Stream};
pub use ticket::Ticket;
pub use tiers::Found;
pub use transit::BackgroundPermit;
pub use upgrade::Courier;

pub struct Store {
    shards: Box<[CachePadded<Mutex<Shard>>]>,
    /// Seeded afresh by each process, so that nobody can choose keys that collide.
    hasher: ahash::RandomState,
    memory: Budget,
    /// The part of `memory` that bodies may take while they arrive.
    filling: Budget,
    /// The part of `memory` that hot handles may cover.
    held: Budget,
    /// The part of `memory` that sendfile copies may take.
    sendfile_copies: Budget,
    /// The part of `memory` that requests in progress have.
    in_transit: Mutex<Option<Charge>>,
    objects: Budget,
    /// Fetches that no client waits for.
    background_fetches: Budget,
    max_variants: usize,
    pub equivalents: equivalents::Equivalents,
    pub disk: Option<&'static Disk>,
    pub shared: Option<SharedTier>,
    /// The largest body that is kept in memory.
    largest_in_memory: u64,
    /// Taken after any shard.
    bans: RwLock<purge::Bans>,
    /// Changed only with every shard locked, as is the next.
    ban_count: CachePadded<AtomicU32>,
    /// Bans below this have been forgotten, so older fetches cannot be checked against them.
    oldest_storable: AtomicU64,
    sweeper: sweeper::Sweeper,
    upgrade: upgrade::Upgrade,
}

/// Names one stored response in both tiers, without holding on to it.
#[derive(Clone, Copy)]
struct Version {
    sequence: u64,
    disk_hash: u64,
    disk_sequence: u64,
}

impl Version {
    fn of(entry: &Entry, disk: Option<&Disk>) -> Self {
        let disk_hash = disk.map_or(0, |disk| disk.hash(entry.key().text));
        Self { sequence: entry.sequence, disk_hash, disk_sequence: entry.disk_sequence }
    }
}

impl Store {
    /// The store lasts as long as the process.
    pub fn new(
        config: &Config,
        shards: usize,
        disk: Option<&'static Disk>,
        shared: Option<SharedTier>,
    ) -> &'static Self {
        let shard = || Mutex::new(Shard::new(disk.map_or(0, |disk| disk.first_sequence))).into();
        let has_larger_disk = disk.is_some_and(|disk| disk.largest_body_bytes() >= config.memory_bytes / 2);
        let mut bans = purge::Bans::new(&disk.map_or_else(crate::runtime::random, Disk::secret));
        disk.iter().flat_map(|disk| disk.bans()).for_each(|ban| bans.add(ban));
        Box::leak(Box::new(Self {
            ban_count: AtomicU32::new((bans.len() > 0).into()).into(),
            bans: bans.into(),
            oldest_storable: 0.into(),
            sweeper: Default::default(),
            upgrade: Default::default(),
            shards: std::iter::repeat_with(shard).take(shards).collect(),
            hasher: ahash::RandomState::new(),
            memory: Budget::new(config.memory_bytes),
            filling: Budget::new(config.memory_bytes / 2),
            held: Budget::new(config.memory_bytes / 4),
            sendfile_copies: Budget::new(config.memory_bytes / 8),
            in_transit: Mutex::default(),
            background_fetches: Budget::new(transit::BACKGROUND_FETCH_LIMIT),
            objects: Budget::new(config.max_objects.unwrap_or(u64::MAX)),
            max_variants: config.max_variants,
            equivalents: equivalents::Equivalents::new(config.memory_bytes),
            disk,
            shared,
            largest_in_memory: config.memory_bytes / if has_larger_disk { 4 } else { 2 },
        }))
    }

    pub fn key<'a>(&self, text: &'a [u8]) -> Key<'a> {
        Key { hash: self.hasher.hash_one(text), text }
    }

    pub fn largest_body_bytes(&self, uses_disk: bool) -> u64 {
        self.disk.filter(|_| uses_disk).map_or(0, Disk::largest_body_bytes).max(self.largest_in_memory)
    }

    fn shard(&self, key: Key<'_>) -> &Mutex<Shard> {
        &self.shards[key.home(self.shards.len())]
    }

    /// Removes every variant, and returns whether there was any. From now on no worker serves one,
    /// and no fetch that has already begun can store one. See also [`Store::settle`].
    pub fn invalidate(&self, key: Key<'_>) -> bool {
        self.invalidate_equivalents(key);
        self.invalidate_exactly(key)
    }

    fn invalidate_equivalents(&self, key: Key<'_>) {
        let others = self.equivalent_purges(Selector::Key, key.text, false);
        others.iter().for_each(|other| _ = self.invalidate_exactly(self.key(&other.text)));
    }

    fn invalidate_exactly(&self, key: Key<'_>) -> bool {
        self.shared.iter().for_each(|tier| tier.announce(&Purge::of_key(key)));
        self.invalidate_here(key)
    }

    fn invalidate_here(&self, key: Key<'_>) -> bool {
        self.invalidate_and_renew(key, |_| false).0
    }

    /// Also returns the sequence that comes right after, for a fetch that `is_current` right before.
    fn invalidate_and_renew(
        &self,
        key: Key<'_>,
        is_current: impl FnOnce(&Shard) -> bool,
    ) -> (bool, Option<u64>) {
        let mut shard = self.shard(key).lock();
        let is_renewed = is_current(&shard);
        let sequence = shard.disown_fetches(key.tag());
        let renewed = is_renewed.then(|| shard.next_sequence());
        let was_on_disk = self.disk.is_some_and(|disk| disk.invalidate(key, sequence));
        let retired = shard.index.remove_key(key);
        drop(shard);
        self.objects.give_back(retired.len() as u64);
        self.upgrade.pass_on(|| Purge::of_key(key));
        (was_on_disk || !retired.is_empty(), renewed)
    }

    /// Waits until no restart or upgrade can undo the invalidations so far. Returns false if it gave up.
    pub async fn settle(&'static self) -> bool {
        let is_on_disk = if let Some(disk) = self.disk { disk.settle().await } else { true };
        self.upgrade.settle().await && is_on_disk
    }

    /// Removes one entry that the origin has moved on from.
    pub fn discard(&self, entry: &Entry) {
        let version = Version::of(entry, self.disk);
        let retired = self.remove_version(&mut self.shard(entry.key()).lock(), entry.key().tag(), version);
        drop(retired);
    }

    fn remove_version(&self, shard: &mut Shard, tag: Tag, version: Version) -> Option<Arc<Entry>> {
        // Or a slow revalidation would bring it back.
        shard.disown_fetches(tag);
        if let Some(disk) = self.disk {
            disk.remove_version(version.disk_hash, version.disk_sequence);
        }
        shard.index.remove_version(tag, version.sequence).inspect(|_| self.objects.give_back(1))
    }

    /// Puts an entry that has been paid for in the index.
    fn list(&self, shard: &mut Shard, entry: &Arc<Entry>, obsolete: Vec<Place>) -> Retired {
        let retired = shard.index.insert(entry, obsolete, self.max_variants);
        self.objects.take_regardless(1);
        self.objects.give_back(retired.len() as u64);
        retired
    }

    fn keep_to_object_limit(&self, home: usize) {
        while self.objects.used() > self.objects.limit() && self.evict(Pressure::Objects, home) {}
    }

    fn make_room_regardless(&'static self, bytes: u64, home: usize) -> Charge {
        self.make_room(bytes, home).unwrap_or_else(|| self.memory.charge_regardless(bytes))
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
        let Some(evicted) = (first..first + count).find_map(evict_from) else { return false };
        self.objects.give_back(1);
        counters::count(Event::MemoryEviction, 1);
        if let Some(disk) = self.disk.filter(|_| evicted.was_found()) {
            disk.set_in_use(&evicted, false);
        }
        true
    }
}
