//! Reading an object back. Whatever goes wrong is a miss.

use std::io;

use super::catalog::IN_USE;
use super::inventory::Candidate;
use super::open_body::READ_WAIT;
use super::{Disk, OpenBody};
use crate::policy::{Presented, vary};
use crate::runtime::{Tick, until};
use crate::store::{Content, Entry, Key};

#[derive(Default)]
pub(in crate::store) struct Loaded {
    pub(in crate::store) entry: Option<Entry>,
    /// The newest sequence of any variant, or 0.
    pub(in crate::store) newest: u64,
}

impl Disk {
    pub(in crate::store) fn newest(&self, key: Key<'_>) -> u64 {
        self.inventory
            .catalog
            .lock(self.hash(key.text))
            .slots()
            .iter()
            .map(|slot| slot.sequence)
            .max()
            .unwrap_or(0)
    }

    pub(in crate::store) async fn load(&self, key: Key<'_>, presented: &Presented<'_>) -> Loaded {
        let Some(newest) = self.inventory.candidate(self.hash(key.text), |_| true) else {
            return Loaded::default();
        };
        let sequence = newest.slot.sequence;
        let loading = until(Tick::after(READ_WAIT), self.load_variant(newest, key, presented));
        let entry = Box::pin(loading).await.unwrap_or_else(|late| {
            self.volume.troubles.read_failed(&late.into());
            None
        });
        Loaded { entry, newest: sequence }
    }

    /// The newest variant shows which fields select, and so which other variant to read.
    async fn load_variant(
        &self,
        mut candidate: Candidate,
        key: Key<'_>,
        presented: &Presented<'_>,
    ) -> Option<Entry> {
        let mut entry = self.read_entry(&candidate, key).await?;
        if !entry.suits(presented) {
            let tag = self.volume.secret.tag(&vary::expected_variant(entry.variant(), presented));
            candidate = self.inventory.candidate(candidate.hash, |slot| slot.tag() == tag)?;
            entry = self.read_entry(&candidate, key).await.filter(|entry| entry.suits(presented))?;
        }
        if candidate.slot.has_file() {
            let file = candidate.file.clone()?;
            let unwritten = file.state.lock().unwritten.clone();
            entry.set_content(match unwritten {
                Some(blocks) => Content::Blocks(blocks),
                None => {
                    Content::File(self.unless_failed(&candidate, OpenBody::open(self.inventory, file).await)?)
                }
            });
        }
        if let Some(slot) =
            self.inventory.catalog.lock(candidate.hash).find(|slot| slot.sequence == entry.sequence)
        {
            slot.set_uses(slot.uses().max((slot.uses() + 1).min(IN_USE - 1)));
        }
        Some(entry)
    }

    /// Every variant of a key, without the bodies that are in files.
    pub(in crate::store) async fn describe_all(&self, key: Key<'_>) -> Vec<Entry> {
        let hash = self.hash(key.text);
        let mut entries = Vec::new();
        let mut below = u64::MAX;
        while let Some(candidate) = self.inventory.candidate(hash, |slot| slot.sequence < below) {
            below = candidate.slot.sequence;
            entries
                .extend(until(Tick::after(READ_WAIT), self.read_entry(&candidate, key)).await.ok().flatten());
        }
        entries
    }

    async fn read_entry(&self, candidate: &Candidate, key: Key<'_>) -> Option<Entry> {
        let record = self.unless_failed(candidate, candidate.read().await)?;
        (record.key() == key.text && !record.is_from_the_future()).then(|| record.into_entry(key))
    }

    /// Drops an object that will never be readable. Other errors may pass.
    fn unless_failed<T>(&self, candidate: &Candidate, result: io::Result<T>) -> Option<T> {
        let failed = |error: &io::Error| {
            self.volume.troubles.read_failed(error);
            if matches!(error.kind(), io::ErrorKind::InvalidData | io::ErrorKind::NotFound) {
                self.inventory.remove(candidate.object());
            }
        };
        result.inspect_err(failed).ok()
    }
}
