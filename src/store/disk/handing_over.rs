//! Leaving the directory to a new process, while this one finishes its requests.

use std::time::{Duration, Instant};

use super::journal::Removal;
use super::{Disk, control, device};

const WRITE_WAIT: Duration = Duration::from_secs(5);

impl Disk {
    /// `barrier` must return only when no object is being added. Afterwards nothing in the directory
    /// is changed, but what is open can still be read. Blocks.
    pub(in crate::store) fn hand_over(&self, barrier: impl FnOnce()) {
        if self.volume.is_handed_over() {
            return;
        }
        self.reclaimer.stop();
        control::close(self);
        self.volume.mark_handed_over();
        barrier();
        self.volume.backlog.wait_until_written(WRITE_WAIT);
        for segment in self.inventory.segments.all() {
            // The new process could not invalidate a record that appeared after its recovery.
            let state = segment.state.lock();
            if state.end() > state.written_bytes {
                self.journal.add(Removal::Segment(segment.id));
            }
        }
        if !self.journal.stop(Instant::now() + WRITE_WAIT) {
            self.abandon_contents();
        }
        self.volume.clock.save();
        self.volume.directory.unlock();
    }

    /// For when invalidations can no longer be recorded. The next start finds an empty cache.
    pub(in crate::store) fn abandon_contents(&self) {
        let _ = device::remove(&self.volume.directory.journal_path());
    }
}
