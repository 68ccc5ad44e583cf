//! Invalidations of keys whose records recovery has yet to find.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use parking_lot::Mutex;

use super::body_files::ObjectId;
use super::journal::{Journal, Removal};

pub(super) struct DeadKeys {
    journal: &'static Journal,
    /// Until this is set, a key may have records that the catalog does not know.
    is_catalog_complete: AtomicBool,
    /// By the key's hash, the sequence below which its records are dead.
    below: Mutex<HashMap<u64, u64>>,
}

impl DeadKeys {
    /// `removals` are those that the journal had at the start.
    pub(super) fn new(journal: &'static Journal, removals: &[Removal]) -> Self {
        let keys = Self { journal, is_catalog_complete: false.into(), below: Mutex::default() };
        for removal in removals {
            if let &Removal::Key { hash, sequence } = removal {
                keys.raise(hash, sequence);
            }
        }
        keys
    }

    /// Call it with the key's slots locked.
    pub(super) fn add(&self, hash: u64, sequence: u64) {
        if !self.is_catalog_complete.load(SeqCst) {
            self.raise(hash, sequence);
            self.journal.add(Removal::Key { hash, sequence });
        }
    }

    fn raise(&self, hash: u64, sequence: u64) {
        let mut keys = self.below.lock();
        let below = keys.entry(hash).or_default();
        *below = sequence.max(*below);
    }

    pub(super) fn covers(&self, object: ObjectId) -> bool {
        self.below.lock().get(&object.hash).is_some_and(|&below| object.sequence < below)
    }

    /// Recovery has found every record, and those that were covered have removals of their own.
    pub(super) fn forget_all(&self) {
        self.is_catalog_complete.store(true, SeqCst);
        *self.below.lock() = HashMap::new();
        self.journal.forget_keys();
    }
}
