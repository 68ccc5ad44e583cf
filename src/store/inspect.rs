//! What the store can tell an operator.

use std::sync::Arc;

use super::{Entry, Key, Store};
use crate::policy::Refusal;
use crate::runtime::Tick;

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

    /// Why a response for the key was last not stored, and when. Other keys push this out.
    pub fn last_refusal(&self, key: Key<'_>) -> Option<(Refusal, Tick)> {
        self.shard(key).lock().last_refusal(key.tag())
    }
}
