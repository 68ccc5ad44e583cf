//! What the store can tell an operator.

use std::collections::HashSet;
use std::sync::Arc;

use super::purge::target_of;
use super::{Entry, Key, Purge, Selector, Store};
use crate::policy::Refusal;
use crate::runtime::Tick;

/// How much of memory a search for paths looks through, and how much of that under one lock.
const SEARCH_LIMIT_PLACES: usize = 65_536;
const SEARCH_BATCH_PLACES: usize = 256;

/// Whether memory or the disk holds something. Of several, the greatest speaks for them all.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Presence {
    Absent,
    /// Not everything could be searched.
    Unknown,
    Stored,
}

#[derive(Clone, Copy, Default)]
pub struct Fullness {
    pub bytes: u64,
    pub limit_bytes: u64,
    pub objects: u64,
}

pub struct Variant {
    pub entry: Arc<Entry>,
    pub is_in_memory: bool,
    pub is_on_disk: bool,
}

impl Store {
    pub fn memory_fullness(&self) -> Fullness {
        Fullness { bytes: self.memory.used(), limit_bytes: self.memory.limit(), objects: self.objects.used() }
    }

    /// Every variant of a key, in either tier. Looking counts as no use.
    pub async fn variants(&self, key: Key<'_>) -> Vec<Variant> {
        let listed: Vec<_> =
            self.shard(key).lock().index.variants(key).map(|(_, entry)| Arc::clone(entry)).collect();
        let mut variants: Vec<_> = listed
            .into_iter()
            .map(|entry| Variant { entry, is_in_memory: true, is_on_disk: false })
            .collect();
        if let Some(disk) = self.disk {
            for entry in disk.describe_all(key).await {
                match variants.iter_mut().find(|variant| variant.entry.disk_sequence == entry.sequence) {
                    Some(variant) => variant.is_on_disk = true,
                    None => {
                        variants.push(Variant { entry: entry.into(), is_in_memory: false, is_on_disk: true })
                    }
                }
            }
        }
        variants
            .into_iter()
            .filter_map(|variant| Some(Variant { entry: self.vet(variant.entry)?, ..variant }))
            .collect()
    }

    /// For each URL, given as its purges, whether they would remove anything from this node.
    pub async fn presences(&self, urls: &[&[Purge]]) -> Vec<Presence> {
        let by_target = urls.iter().copied().flatten().filter(|purge| purge.selector == Selector::Target);
        let mut missing: HashSet<_> = by_target.map(|purge| &purge.text[..]).collect();
        // The disk knows only the hashes of whole keys.
        let is_disk_empty =
            || self.disk.is_none_or(|disk| disk.has_recovered() && disk.fullness().objects == 0);
        let is_conclusive = self.strike_stored_targets(&mut missing) && is_disk_empty();
        let mut presences = Vec::new();
        for purges in urls {
            let mut presence = Presence::Absent;
            for Purge { selector, text, .. } in *purges {
                for other in self.equivalents.of(text) {
                    presence = presence.max(self.presence(self.key(&other.key)).await);
                }
                presence = presence.max(match selector {
                    Selector::Key => self.presence(self.key(text)).await,
                    Selector::Target if !missing.contains(&text[..]) => Presence::Stored,
                    Selector::Target if is_conclusive => Presence::Absent,
                    _ => Presence::Unknown,
                });
            }
            presences.push(presence);
        }
        presences
    }

    async fn presence(&self, key: Key<'_>) -> Presence {
        if self.shard(key).lock().index.variants(key).any(|(_, entry)| !self.is_banned(entry)) {
            return Presence::Stored;
        }
        let Some(disk) = self.disk else { return Presence::Absent };
        let has_recovered = disk.has_recovered();
        // Only the record can show whether an earlier purge covers it.
        if disk.newest(key) > 0 && (self.pending_bans() == 0 || !self.variants(key).await.is_empty()) {
            return Presence::Stored;
        }
        if has_recovered { Presence::Absent } else { Presence::Unknown }
    }

    /// Removes the targets that memory holds for any site. Returns false if it gave up.
    fn strike_stored_targets(&self, targets: &mut HashSet<&[u8]>) -> bool {
        let mut searched_places = 0;
        for shard in &self.shards {
            for start in (0..).step_by(SEARCH_BATCH_PLACES) {
                if targets.is_empty() {
                    return true;
                }
                let shard = shard.lock();
                let places = start..start + SEARCH_BATCH_PLACES;
                let Some(entries) = shard.index.queues().entries_among(places) else { break };
                if searched_places >= SEARCH_LIMIT_PLACES {
                    return false;
                }
                searched_places += SEARCH_BATCH_PLACES;
                for (_, entry) in entries {
                    let target = target_of(entry.key().text);
                    if targets.contains(target) && !self.is_banned(entry) {
                        targets.remove(target);
                    }
                }
            }
        }
        true
    }

    /// Why a response for the key was last not stored, and when. Other keys push this out.
    pub fn last_refusal(&self, key: Key<'_>) -> Option<(Refusal, Tick)> {
        self.shard(key).lock().last_refusal(key.tag())
    }
}
