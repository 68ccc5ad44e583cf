//! The right to store the response to one fetch. It is taken before the request leaves, so that an
//! invalidation or a later fetch can overrule it. Dropping it releases whoever waits.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use super::disk::Disk;
use super::shard::Shard;
use super::shared::Offer;
use super::{Content, Entry, Fill, Key, Purge, PurgeError, Store, Tag, Version};
use crate::policy::{Freshness, Refusal};
use crate::route::profile::Sharing;
use crate::runtime::Tick;

pub(super) enum Role {
    /// Nobody waits for this fetch.
    Apart,
    /// The same, because the key was lately found unstorable.
    HitForMiss,
    Attempt(Arc<Fill>),
    /// Its response is arriving, and others may join.
    Answering(Arc<Fill>),
}

pub struct Ticket {
    pub(super) store: &'static Store,
    /// The disk tier, unless this response is to stay off it.
    pub(super) disk: Option<&'static Disk>,
    pub(super) home: usize,
    offer: Option<Offer>,
    tag: Tag,
    pub(super) sequence: u64,
    pub(super) equivalents_clock: u64,
    ban_count: u32,
    /// The entry that the request found wanting.
    replaces: Option<Version>,
    role: Role,
    pub(super) is_personal: bool,
}

impl Ticket {
    pub(super) fn new(
        store: &'static Store,
        key: Key<'_>,
        sequence: u64,
        replaces: Option<Version>,
        role: Role,
    ) -> Self {
        Self {
            store,
            disk: store.disk,
            equivalents_clock: store.equivalents.now(),
            ban_count: store.ban_count.load(SeqCst),
            home: key.home(store.shards.len()),
            offer: None,
            tag: key.tag(),
            sequence,
            replaces,
            role,
            is_personal: false,
        }
    }

    pub fn with_disk(mut self, uses_disk: bool) -> Self {
        self.disk = self.disk.filter(|_| uses_disk);
        self
    }

    /// Lets the response go to the shared tier too. Call it before the request leaves.
    pub fn with_sharing(mut self, key: Key<'_>, terms: Option<Sharing>) -> Self {
        self.offer = self.store.shared.as_ref().zip(terms).and_then(|(tier, terms)| tier.offer(key, terms));
        self
    }

    /// Whether the response will probably be unstorable.
    pub fn is_hit_for_miss(&self) -> bool {
        matches!(self.role, Role::HitForMiss)
    }

    /// Whether other requests can wait for this fetch.
    pub fn leads(&self) -> bool {
        matches!(self.role, Role::Attempt(_))
    }

    /// Makes the response say nothing about the entry that the request found.
    pub fn disregard_stored(&mut self) {
        self.replaces = None;
    }

    /// Whether nothing that could concern the key has been purged since the fetch began.
    pub fn is_current(&self) -> bool {
        self.check(&self.store.shards[self.home].lock()).is_ok()
            && self.store.ban_count.load(SeqCst) == self.ban_count
    }

    /// Carries out the purges that this fetch's response has brought. They are about what came before it, so it can
    /// still be stored, unless some other purge has come too.
    pub fn outlive(&mut self, key: Key<'_>, purges: &[Purge]) -> Result<(), PurgeError> {
        let (store, own) = (self.store, Purge::of_key(key));
        purges.iter().filter(|purge| **purge != own).try_for_each(|purge| store.purge(purge))?;
        let own_bans = purges.iter().filter(|purge| purge.leaves_ban()).count() as u32;
        let ban_count = self.ban_count.wrapping_add(own_bans);
        let is_current = |shard: &Shard| self.check(shard).is_ok() && store.ban_count() == ban_count;
        let renewed = if purges.contains(&own) {
            store.invalidate_equivalents(key);
            store.shared.iter().for_each(|tier| tier.announce(&own));
            store.invalidate_and_renew(key, is_current).1
        } else {
            let mut shard = store.shards[self.home].lock();
            is_current(&shard).then(|| shard.next_sequence())
        };
        if let Some(sequence) = renewed {
            (self.sequence, self.ban_count) = (sequence, ban_count);
        }
        Ok(())
    }

    fn check(&self, shard: &Shard) -> Result<(), Refusal> {
        match &self.role {
            _ if self.sequence < self.store.oldest_storable.load(SeqCst) => Err(Refusal::Superseded),
            Role::Attempt(fill) | Role::Answering(fill) if shard.is_listed(fill) => Ok(()),
            _ if shard.may_be_invalidated_since(self.tag, self.sequence) => Err(Refusal::Superseded),
            _ => Ok(()),
        }
    }

    /// The same, and whether no ban has come since on a response like any of these.
    fn check_for<'a>(
        &self,
        shard: &Shard,
        mut entries: impl Iterator<Item = &'a Entry>,
    ) -> Result<(), Refusal> {
        self.check(shard)?;
        entries
            .all(|entry| self.store.is_past_all_bans(entry, self.sequence))
            .then_some(())
            .ok_or(Refusal::Superseded)
    }

    /// Offers a response whose body is still arriving to the waiters, and to later requests.
    pub(super) fn answer(&mut self, entry: &Arc<Entry>) -> Result<(), Refusal> {
        let mut shard = self.store.shards[self.home].lock();
        self.check_for(&shard, [&**entry].into_iter())?;
        shard.end_hit_for_miss(self.tag);
        let answered = || Some(Arc::clone(entry));
        self.role = Role::Answering(match &self.role {
            Role::Attempt(fill) if fill.settle(answered()) => Arc::clone(fill),
            _ => {
                let fill = Fill::new(entry.key(), Vec::new(), Tick::NEVER);
                fill.settle(answered());
                shard.list(Arc::clone(&fill));
                fill
            }
        });
        Ok(())
    }

    /// Stores a complete response. The entry comes back either way, to answer from.
    pub fn commit(self, entry: Entry) -> (Arc<Entry>, Result<(), Refusal>) {
        self.store_entry(entry, None)
    }

    /// The same for a new head on the body of `stale`.
    pub fn commit_refreshed(self, entry: Entry, stale: &Entry) -> (Arc<Entry>, Result<(), Refusal>) {
        self.store_entry(entry, Some(stale))
    }

    fn store_entry(mut self, mut entry: Entry, stale: Option<&Entry>) -> (Arc<Entry>, Result<(), Refusal>) {
        let store = self.store;
        // After a reload, a body whose pieces are in memory may come to a path that uses the disk.
        let disk = self.disk.filter(|_| !matches!(entry.content(), Content::Pieces(_)));
        // A response that is revalidated for every request would otherwise be written for every request.
        let is_alike = |stale: &&Entry| {
            !entry.freshness.sent_fresh
                && entry.freshness == Freshness { born: entry.freshness.born, ..stale.freshness }
                && entry.variant() == stale.variant()
                && entry.tags().eq(stale.tags())
                && disk.is_some_and(|disk| disk.has_version(stale.key(), stale.disk_sequence))
        };
        let kept_record = stale.filter(is_alike).map(|stale| stale.disk_sequence);
        (entry.sequence, entry.disk_sequence) = (self.sequence, kept_record.unwrap_or(self.sequence));
        let for_disk = disk.filter(|_| kept_record.is_none());
        let prepared =
            for_disk.map(|disk| (disk, disk.prepare(&entry, stale.map(|stale| stale.disk_sequence))));
        let entry = Arc::new(store.pay_for(entry, self.home, self.replaces.is_none()));

        let mut shard = store.shards[self.home].lock();
        let mut retired = Vec::new();
        let stored = self.check_for(&shard, stale.into_iter().chain([&*entry])).and_then(|()| {
            let obsolete = shard.index.obsolete(&entry, self.replaces.map(|version| version.sequence))?;
            let replaces = self.replaces.map(|version| version.disk_sequence);
            let is_on_disk = prepared
                .map_or(Ok(kept_record.is_some()), |(disk, prepared)| disk.insert(prepared, replaces))?;
            if entry.charge.is_some() {
                retired = store.list(&mut shard, &entry, obsolete);
                return Ok(());
            }
            retired = shard.index.remove_all(obsolete);
            store.objects.give_back(retired.len() as u64);
            is_on_disk.then_some(()).ok_or(if disk.is_some() {
                Refusal::DiskFailed
            } else {
                Refusal::MemoryFull
            })
        });
        if stored != Err(Refusal::Superseded) {
            shard.end_hit_for_miss(self.tag);
            self.settle(&mut shard, Some(Arc::clone(&entry)));
        }
        drop((shard, retired));
        store.keep_to_object_limit(self.home);
        self.offer.filter(|_| stored.is_ok()).into_iter().for_each(|offer| offer.make(&entry));
        (entry, stored)
    }

    /// The response cannot be stored: lets every waiter go at once.
    pub fn refuse(mut self, refusal: Refusal) {
        let mut shard = self.store.shards[self.home].lock();
        shard.note_refusal(self.tag, refusal, Tick::now());
        if refusal.is_about_the_resource() && !matches!(self.role, Role::Apart) {
            shard.begin_hit_for_miss(self.tag, self.is_personal, Tick::now());
        }
        let outdated = self.replaces.filter(|_| refusal.outdates_stored());
        let retired = outdated.and_then(|version| self.store.remove_version(&mut shard, self.tag, version));
        self.settle(&mut shard, None);
        drop((shard, retired));
    }

    fn settle(&mut self, shard: &mut Shard, outcome: Option<Arc<Entry>>) {
        match std::mem::replace(&mut self.role, Role::Apart) {
            Role::Attempt(fill) if fill.settle(outcome) => shard.unlist(&fill),
            Role::Answering(fill) => shard.unlist(&fill),
            _ => {}
        }
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        if matches!(self.role, Role::Apart | Role::HitForMiss) {
            return;
        }
        let mut shard = self.store.shards[self.home].lock();
        if !matches!(&self.role, Role::Attempt(fill) if !fill.end_attempt()) {
            self.settle(&mut shard, None);
        }
    }
}
