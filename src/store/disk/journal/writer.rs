//! The thread that keeps the journal's file.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::time::{Duration, Instant};

use super::format::{self, HEADER_BYTES, REMOVAL_BYTES};
use super::{BATCH_PAUSE, Journal, Removal};
use crate::store::budget::Charge;
use crate::store::disk::device;
use crate::store::disk::trouble::Trouble;
use crate::store::disk::volume::Volume;

/// Removals that nobody waits for are synced this often. They are written at once.
const SYNC_INTERVAL: Duration = Duration::from_secs(1);

pub(in crate::store::disk) struct Writer {
    volume: &'static Volume,
    journal: &'static Journal,
    /// `None` while the journal on disk is void.
    file: Option<File>,
    charge: Charge,
    /// The removals that the last rewrite kept.
    kept: usize,
    synced_at: Instant,
}

impl Writer {
    pub fn new(volume: &'static Volume, journal: &'static Journal) -> Self {
        let file = device::open(&volume.directory.journal_path(), true).ok();
        Self {
            volume,
            journal,
            file,
            charge: volume.space.budget.charge_regardless(0),
            kept: 0,
            synced_at: Instant::now(),
        }
    }

    pub fn run(mut self) {
        let journal = self.journal;
        loop {
            let is_last = journal.state.lock().must_stop;
            if let Err(error) = self.step() {
                self.void(&error);
                std::thread::sleep(25 * BATCH_PAUSE);
            }
            let mut state = journal.state.lock();
            if is_last {
                state.has_stopped = true;
                state.settled = u64::MAX;
                return state.waiters.wake_all();
            }
            if !state.must_stop && !state.is_awaited && state.written == state.removals.len() {
                journal.has_work.wait_for(&mut state, SYNC_INTERVAL);
            } else if !state.is_awaited {
                drop(state);
                std::thread::sleep(BATCH_PAUSE);
            }
        }
    }

    fn step(&mut self) -> io::Result<()> {
        let mut state = self.journal.state.lock();
        let is_bloated =
            state.removals.len() > 2 * self.kept + 256 || state.forgotten.len() > 256 + self.kept / 64;
        let rewrites = std::mem::take(&mut state.must_rewrite) || self.file.is_none() || is_bloated;
        if rewrites {
            let forgotten = std::mem::take(&mut state.forgotten);
            let forgets_keys = std::mem::take(&mut state.forgets_keys);
            let forgotten_bans = state.forgotten_bans;
            state.removals.retain(|removal| match removal {
                Removal::Key { .. } => !forgets_keys,
                Removal::Ban(ban) => ban.sequence > forgotten_bans,
                _ => !forgotten.contains(&removal.number()),
            });
            state.written = 0;
            self.kept = state.removals.len();
        }
        let start = state.written;
        let total = state.removals.len();
        let fresh = state.removals[start..].to_vec();
        let is_due = state.settled < state.added && self.synced_at.elapsed() >= SYNC_INTERVAL;
        let syncs = std::mem::take(&mut state.is_awaited) || state.must_stop || is_due || rewrites;
        let added = state.added;
        state.written = total;
        drop(state);

        let header = format::header(&self.volume.secret.0, total);
        let mut bytes = Vec::new();
        fresh.iter().for_each(|removal| removal.encode(&mut bytes));
        self.charge = self.volume.space.budget.charge_regardless((total * REMOVAL_BYTES) as u64);
        match &self.file {
            Some(file) if !rewrites => {
                file.write_all_at(&bytes, (HEADER_BYTES + start * REMOVAL_BYTES) as u64)?;
                if syncs {
                    file.sync_data()?;
                    // Afterwards, so that it never claims more than a power cut would leave.
                    file.write_all_at(&header, 0)?;
                }
            }
            _ => {
                // A segment must be gone for good before the removals about it are.
                File::open(self.volume.directory.segments_path())?.sync_all()?;
                let new = device::replace(&self.volume.directory.journal_path(), &[header, bytes].concat())?;
                // If the old one was moved away with its directory, it must not be believed again.
                let _ = self.file.replace(new).map(|old| old.set_len(0));
            }
        }
        if syncs {
            self.synced_at = Instant::now();
            self.settle(added);
        }
        Ok(())
    }

    /// A journal that lacks removals is worse than none. Both ways to be rid of it work on a full disk.
    fn void(&mut self, error: &io::Error) {
        if error.kind() != io::ErrorKind::NotFound {
            self.volume.troubles.report(Trouble::Journal, error);
        }
        if let Some(file) = self.file.take() {
            let _ = file.set_len(0).and_then(|()| file.sync_data());
            let _ = device::remove(&self.volume.directory.journal_path());
        }
        let added = self.journal.state.lock().added;
        self.settle(added);
    }

    fn settle(&self, added: u64) {
        let mut state = self.journal.state.lock();
        state.settled = added;
        state.waiters.wake_all();
    }
}
