//! The table of body files: which object has which.

use std::collections::{HashMap, HashSet};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;

use super::body_file::{BodyFile, UNKNOWN_LENGTH};
use super::directory::Layout;
use super::summary::FileName;
use super::volume::Volume;

/// One stored response: its key's hash, and the sequence of its slot.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct ObjectId {
    pub(super) hash: u64,
    pub(super) sequence: u64,
}

pub(super) struct BodyFiles {
    volume: &'static Volume,
    /// For new files.
    layout: Layout,
    table: Mutex<HashMap<ObjectId, Arc<BodyFile>>>,
    /// The files that this run has named, for as long as recovery could take them for orphans.
    new_paths: Mutex<Option<HashSet<PathBuf>>>,
}

impl BodyFiles {
    pub(super) fn new(volume: &'static Volume, layout: Layout) -> Self {
        Self { volume, layout, table: Mutex::default(), new_paths: Mutex::new(Some(HashSet::new())) }
    }

    /// A file that is neither in the table nor on the disk yet.
    pub(super) fn name(&self, hash: u64, length: Option<u64>, is_sliced: bool) -> Arc<BodyFile> {
        let name = FileName { id: self.volume.new_id(), layout: self.layout, is_sliced };
        let file = BodyFile::new(self.volume, hash, name, length.unwrap_or(UNKNOWN_LENGTH));
        if let Some(paths) = &mut *self.new_paths.lock() {
            paths.insert(file.path());
        }
        file
    }

    pub(super) fn is_new(&self, path: &Path) -> bool {
        self.new_paths.lock().as_ref().is_some_and(|paths| paths.contains(path))
    }

    pub(super) fn stop_listing_new(&self) {
        *self.new_paths.lock() = None;
    }

    pub(super) fn insert(&self, object: ObjectId, file: Arc<BodyFile>) {
        self.table.lock().insert(object, file);
    }

    pub(super) fn get(&self, object: ObjectId) -> Option<Arc<BodyFile>> {
        self.table.lock().get(&object).cloned()
    }

    pub(super) fn remove(&self, object: ObjectId) {
        self.table.lock().remove(&object);
    }

    pub(super) fn objects(&self) -> Vec<ObjectId> {
        self.table.lock().keys().copied().collect()
    }

    pub(super) fn all(&self) -> Vec<Arc<BodyFile>> {
        self.table.lock().values().cloned().collect()
    }

    /// Calls `visit`, under the table's lock, with each file that nothing else holds.
    pub(super) fn each_closed(&self, mut visit: impl FnMut(ObjectId, &BodyFile)) {
        for (&object, file) in self.table.lock().iter().filter(|(_, file)| Arc::strong_count(file) == 1) {
            visit(object, file);
        }
    }
}
