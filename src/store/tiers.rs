//! Looking through memory and then the disk, and moving what turns hot on disk into memory.

use std::sync::Arc;

use super::blocks::{self, BLOCK_BYTES};
use super::disk::Disk;
use super::purge::Verdict;
use super::{Blocks, Content, Entry, INLINE_LIMIT_BYTES, Key, Store};
use crate::policy::Presented;
use crate::runtime::spawn;

#[derive(Clone, Default)]
pub struct Found {
    pub entry: Option<Arc<Entry>>,
    /// Whether anything is stored for the key, be it another variant.
    pub knows_key: bool,
    /// If the disk was asked, the newest sequence that it had for the key, or 0.
    pub(super) newest_on_disk: Option<u64>,
}

impl Found {
    pub fn is_from_disk(&self) -> bool {
        self.newest_on_disk.is_some()
    }
}

impl Store {
    /// Looks in memory alone.
    pub fn find(&self, key: Key<'_>, presented: &Presented<'_>) -> Found {
        let (mut shard, mut retired) = (self.shard(key).lock(), Vec::new());
        let entry = loop {
            let Some(listed) = shard.index.select(key, presented).cloned() else { break None };
            match self.vet(Arc::clone(&listed)) {
                None => retired.extend(shard.index.remove_version(key.tag(), listed.sequence)),
                entry => break entry,
            }
        };
        let knows_key = entry.is_some() || shard.index.variants(key).next().is_some();
        drop(shard);
        if !retired.is_empty() {
            self.objects.give_back(retired.len() as u64);
        }
        if let (Some(disk), Some(entry)) = (self.disk, &entry)
            && entry.mark_found()
        {
            disk.set_in_use(entry, true);
        }
        Found { entry, knows_key, newest_on_disk: None }
    }

    pub async fn search(&'static self, key: Key<'_>, presented: &Presented<'_>) -> Found {
        let found = self.find(key, presented);
        let Some(disk) = self.disk.filter(|_| found.entry.is_none()) else { return found };
        let mut loaded = disk.load(key, presented).await;
        if let Some(banned) = loaded.entry.take_if(|entry| self.is_banned(entry)) {
            disk.remove_version(disk.hash(key.text), banned.sequence);
            loaded.newest = disk.newest(key);
        }
        let entry = loaded.entry.and_then(|entry| self.vet(self.promote_if_hot(disk, entry)));
        Found { entry, knows_key: found.knows_key || loaded.newest > 0, newest_on_disk: Some(loaded.newest) }
    }

    /// Whether the entry that was found has been invalidated since.
    pub fn has_withdrawn(&self, found: &Found) -> bool {
        let has_left_disk =
            |entry: &Entry| self.disk.is_some_and(|disk| !disk.has_version(entry.key(), entry.disk_sequence));
        // A stale copy has no standing of its own.
        let has_left_memory = |entry: &Entry| {
            self.verdict(entry) != Verdict::Clear
                && !self
                    .shard(entry.key())
                    .lock()
                    .index
                    .variants(entry.key())
                    .any(|(_, own)| own.sequence == entry.sequence)
        };
        found.entry.as_deref().is_some_and(|entry| {
            entry.is_withdrawn()
                || self.is_banned(entry)
                || if found.is_from_disk() { has_left_disk(entry) } else { has_left_memory(entry) }
        })
    }

    /// An entry is hot on its second recent hit. So a crawl of the disk leaves memory alone.
    fn promote_if_hot(&'static self, disk: &'static Disk, entry: Entry) -> Arc<Entry> {
        let (key, length) = (entry.key(), entry.length().unwrap_or(0));
        if length > self.largest_in_memory || !self.shard(key).lock().recalls_disk_hit(key.tag()) {
            return Arc::new(entry);
        }
        let home = key.home(self.shards.len());
        let Content::File(open) = entry.content() else { return self.promote(disk, entry, home) };
        let head = entry.with_content(Content::Inline(&[]));
        spawn(async move {
            if let Some(blocks) = open.bring_into_memory(|| self.make_room(length, home)).await {
                self.promote(disk, head.with_content(Content::Blocks(Arc::new(blocks))), home);
            }
        });
        Arc::new(entry)
    }

    fn promote(&'static self, disk: &Disk, entry: Entry, home: usize) -> Arc<Entry> {
        let entry = Arc::new(self.pay_for(entry, home, true));
        if entry.charge.is_some() {
            let mut shard = self.shards[home].lock();
            // It may have been invalidated or replaced while it was being read.
            let obsolete = shard
                .index
                .obsolete(&entry, None)
                .ok()
                .filter(|_| disk.has_version(entry.key(), entry.sequence));
            let retired = obsolete.map(|obsolete| self.list(&mut shard, &entry, obsolete));
            drop((shard, retired));
            self.keep_to_object_limit(home);
        }
        entry
    }

    /// Charges an entry's memory, if it belongs there and there is room. Only then can it be listed.
    pub(super) fn pay_for(&'static self, mut entry: Entry, home: usize, is_new_key: bool) -> Entry {
        match entry.content() {
            Content::File(_) | Content::Local(_) => return entry,
            Content::Pieces(_) => {}
            _ if entry.length() > Some(self.largest_in_memory) => return entry,
            // From the disk, where larger bodies lie beside their heads than do in memory.
            Content::Inline(body) if body.len() > INLINE_LIMIT_BYTES => {
                let seal = |block: &[u8]| {
                    blocks::seal(block.to_vec(), self.make_room_regardless(block.len() as u64, home))
                };
                let blocks = Blocks::new(body.chunks(BLOCK_BYTES).map(seal).collect());
                entry = entry.with_content(Content::Blocks(Arc::new(blocks)));
            }
            _ => {}
        }
        entry.charge = self.make_room(entry.own_bytes(), home);
        // Before the entry is listed, or it would itself be the first to go.
        if entry.charge.is_some() && is_new_key && self.objects.used() >= self.objects.limit() {
            self.evict(super::Pressure::Objects, home);
        }
        entry
    }
}
