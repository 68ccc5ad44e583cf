//! The thread that makes room, deletes files, and makes the directory again if it vanishes.

use std::time::{Duration, Instant};

use super::inventory::Inventory;
use super::reclaimer::Reclaimer;
use super::trouble::Trouble;
use super::volume::Volume;

const CHECK_INTERVAL: Duration = Duration::from_millis(250);
/// After a round that could not make room, and between two for a full file system.
const FUTILE_PAUSE: Duration = Duration::from_millis(100);
const FULL_DEVICE_PAUSE: Duration = Duration::from_secs(10);

pub(super) struct Janitor {
    volume: &'static Volume,
    inventory: &'static Inventory,
    reclaimer: &'static Reclaimer,
    checked_at: Instant,
    /// When it last gave way to a full file system.
    shrunk_at: Option<Instant>,
}

impl Janitor {
    pub(super) fn new(inventory: &'static Inventory, reclaimer: &'static Reclaimer) -> Self {
        Self { volume: inventory.volume, inventory, reclaimer, checked_at: Instant::now(), shrunk_at: None }
    }

    /// Call it after recovery. Returns when the directory is handed over.
    pub(super) fn run(mut self) {
        self.reclaimer.retire_useless();
        crate::runtime::heap::release_free_memory();
        while !self.volume.is_handed_over() {
            self.volume.delete_unwanted_files();
            self.make_room();
            self.shrink_if_device_is_full();
            if self.checked_at.elapsed() >= CHECK_INTERVAL {
                self.checked_at = Instant::now();
                self.check_directory();
            }
            self.volume.space.wait_for_chores(CHECK_INTERVAL);
        }
    }

    fn make_room(&self) {
        let space = &self.volume.space;
        if let Some(target) = space.take_target() {
            self.reclaimer.reclaim(target);
            let was_futile = space.budget.used() > target + space.segment_bytes;
            if was_futile {
                space.wake_writers();
                std::thread::sleep(FUTILE_PAUSE);
            }
        }
        space.wake_writers();
    }

    fn shrink_if_device_is_full(&mut self) {
        let Some(target) = self.volume.space.take_target_for_full_device() else { return };
        if self.shrunk_at.is_none_or(|at| at.elapsed() >= FULL_DEVICE_PAUSE) {
            self.reclaimer.reclaim(target);
            self.shrunk_at = Some(Instant::now());
        }
    }

    fn check_directory(&self) {
        let directory = &self.volume.directory;
        if directory.has_vanished() {
            self.volume.troubles.report(Trouble::Vanished, "it was removed or replaced");
            let turn = self.reclaimer.take_turn();
            for segment in self.inventory.segments.close_all() {
                self.reclaimer.retire(&turn, &segment, &mut |_, _| false);
            }
            if directory.reopen().is_ok() {
                self.inventory.journal.rewrite_soon();
            }
        } else if !directory.journal_path().exists() {
            self.inventory.journal.rewrite_soon();
        }
        // Failed writes leave empty segments behind.
        if !self.volume.accepts_writes() {
            self.reclaimer.retire_useless();
        }
    }
}
