//! The table of segments, by the number that slots hold.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::RwLock;
use slab::Slab;

use super::segment::Segment;
use super::volume::Volume;

/// How long closed segments get to write their last records.
const FINISH_WAIT: Duration = Duration::from_secs(3);

pub(super) struct Segments {
    volume: &'static Volume,
    table: RwLock<Slab<Arc<Segment>>>,
}

impl Segments {
    pub(super) fn new(volume: &'static Volume) -> Self {
        Self { volume, table: RwLock::default() }
    }

    /// A new one, to append to.
    pub(super) fn begin(&self) -> Arc<Segment> {
        self.add(self.volume.new_id(), true)
    }

    /// One that an earlier run wrote.
    pub(super) fn adopt(&self, id: u64) -> Arc<Segment> {
        self.add(id, false)
    }

    fn add(&self, id: u64, is_open: bool) -> Arc<Segment> {
        let mut table = self.table.write();
        let place = table.vacant_entry();
        let segment = Segment::new(self.volume, id, place.key() as u32, is_open);
        Arc::clone(place.insert(Arc::new(segment)))
    }

    /// A segment stays in the table while any slot names it, so call this with the slot locked.
    pub(super) fn get(&self, number: u32) -> Option<Arc<Segment>> {
        self.table.read().get(number as usize).cloned()
    }

    pub(super) fn remove(&self, segment: &Segment) {
        self.table.write().remove(segment.number as usize);
    }

    /// Oldest first.
    pub(super) fn all(&self) -> Vec<Arc<Segment>> {
        let mut segments: Vec<_> = self.table.read().iter().map(|(_, segment)| Arc::clone(segment)).collect();
        segments.sort_unstable_by_key(|segment| segment.id);
        segments
    }

    /// Stops all appending to the present segments, and returns those that then finish in time. Blocks.
    pub(super) fn close_all(&self) -> Vec<Arc<Segment>> {
        let deadline = Instant::now() + FINISH_WAIT;
        let mut segments = self.all();
        segments.iter().for_each(|segment| segment.close());
        while !segments.iter().all(|segment| segment.is_finished()) && Instant::now() < deadline {
            std::thread::sleep(Duration::from_millis(5));
        }
        segments.retain(|segment| segment.is_finished());
        segments
    }
}
