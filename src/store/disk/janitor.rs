//! The disk tier's own threads.

use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::{Duration, Instant};

use super::trouble::Trouble;
use super::{Disk, journal};

/// A small cache is recovered within this, and then its very first requests are hits.
const START_WAIT: Duration = Duration::from_millis(250);
const CHECK_INTERVAL: Duration = Duration::from_millis(250);
const SYNC_INTERVAL: Duration = Duration::from_secs(1);
/// After a round that could not make room, and between two for a full file system.
const FUTILE_PAUSE: Duration = Duration::from_millis(100);
const FULL_DEVICE_PAUSE: Duration = Duration::from_secs(10);

pub(super) fn start_thread(name: &str, work: impl FnOnce() + Send + 'static) -> io::Result<()> {
    std::thread::Builder::new().name(name.into()).spawn(work).map(drop)
}

impl Disk {
    pub(super) fn start_journal(&'static self) -> io::Result<()> {
        // A file size limit must fail the write, not end the process.
        signal_hook::flag::register(signal_hook::consts::SIGXFSZ, Arc::new(AtomicBool::new(false)))?;
        let writer = journal::Writer::new(self.volume, self.journal);
        start_thread("journal", move || writer.run())
    }

    pub fn start(&'static self) -> io::Result<()> {
        let deadline = Instant::now() + START_WAIT;
        self.recovery.hold_back_space();
        self.start_journal()?;
        start_thread("janitor", move || {
            self.recovery.run(&mut |_, _| {});
            self.reclaimer.retire_useless();
            crate::runtime::heap::release_free_memory();
            self.keep_house();
        })?;
        start_thread("syncer", move || {
            let mut saved_at = Instant::now();
            loop {
                std::thread::sleep(SYNC_INTERVAL);
                if saved_at.elapsed() >= super::clock::SAVE_INTERVAL && !self.volume.is_handed_over() {
                    self.volume.clock.save();
                    saved_at = Instant::now();
                }
                self.volume.device.sync().unwrap_or_else(|error| self.volume.write_failed(&error));
            }
        })?;
        self.journal.wait_blocking(deadline);
        while !self.recovery.is_done() && Instant::now() < deadline {
            std::thread::sleep(Duration::from_millis(1));
        }
        Ok(())
    }

    fn keep_house(&'static self) {
        let (mut checked_at, mut shrunk_at) = (Instant::now(), None);
        while !self.volume.is_handed_over() {
            self.volume.delete_unwanted_files();
            if let Some(target) = self.volume.space.take_target() {
                self.reclaimer.reclaim(target);
                if self.volume.space.budget.used() > target + self.volume.space.segment_bytes {
                    self.volume.space.wake_writers();
                    std::thread::sleep(FUTILE_PAUSE);
                }
            }
            self.volume.space.wake_writers();
            if let Some(target) = self.volume.space.take_target_for_full_device()
                && shrunk_at.is_none_or(|at: Instant| at.elapsed() >= FULL_DEVICE_PAUSE)
            {
                self.reclaimer.reclaim(target);
                shrunk_at = Some(Instant::now());
            }
            if checked_at.elapsed() >= CHECK_INTERVAL {
                checked_at = Instant::now();
                self.check_directory();
            }
            self.volume.space.wait_for_chores(CHECK_INTERVAL);
        }
    }

    fn check_directory(&'static self) {
        if self.volume.directory.has_vanished() {
            self.volume.troubles.report(Trouble::Vanished, "it was removed or replaced");
            let turn = self.reclaimer.take_turn();
            for segment in self.inventory.segments.close_all() {
                self.reclaimer.retire(&turn, &segment, &mut |_, _| false);
            }
            if self.volume.directory.reopen().is_ok() {
                self.journal.rewrite_soon();
            }
        } else if !self.volume.directory.journal_path().exists() {
            self.journal.rewrite_soon();
        }
        // Failed writes leave empty segments behind.
        if !self.volume.accepts_writes() {
            self.reclaimer.retire_useless();
        }
    }
}
