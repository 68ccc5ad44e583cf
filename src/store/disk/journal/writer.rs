//! The thread that keeps the journal's file.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::time::{Duration, Instant};

use super::format::{self, HEADER_BYTES, REMOVAL_BYTES};
use super::ledger::Update;
use super::{BATCH_PAUSE, Journal, Removal};
use crate::store::budget::Charge;
use crate::store::disk::device;
use crate::store::disk::trouble::Trouble;
use crate::store::disk::volume::Volume;

/// Removals that nobody waits for are synced this often. They are written at once.
const SYNC_INTERVAL: Duration = Duration::from_secs(1);
const FAILURE_PAUSE: Duration = Duration::from_millis(50);

pub(in crate::store::disk) struct Writer {
    volume: &'static Volume,
    journal: &'static Journal,
    /// `None` while the journal on disk is void.
    file: Option<File>,
    charge: Charge,
    synced_at: Instant,
}

impl Writer {
    pub fn new(volume: &'static Volume, journal: &'static Journal) -> Self {
        let file = device::open(&volume.directory.journal_path(), true).ok();
        if file.is_none() {
            journal.state.lock().ledger.lose_file();
        }
        let charge = volume.space.budget.charge_regardless(0);
        Self { volume, journal, file, charge, synced_at: Instant::now() }
    }

    pub fn run(mut self) {
        let journal = self.journal;
        loop {
            let is_last = journal.state.lock().must_stop;
            if let Err(error) = self.step() {
                self.void(&error);
                std::thread::sleep(FAILURE_PAUSE);
            }
            let mut state = journal.state.lock();
            if is_last {
                state.has_stopped = true;
                state.settled = u64::MAX;
                return state.waiters.wake_all();
            }
            if state.is_awaited {
                continue;
            }
            let has_work = state.must_stop || (self.file.is_some() && state.ledger.has_update());
            if has_work {
                drop(state);
                std::thread::sleep(BATCH_PAUSE);
            } else {
                journal.has_work.wait_for(&mut state, SYNC_INTERVAL);
            }
        }
    }

    fn step(&mut self) -> io::Result<()> {
        let mut state = self.journal.state.lock();
        self.charge = self.volume.space.budget.charge_regardless(state.ledger.peak_bytes());
        let update = state.ledger.take_update();
        let added = state.added;
        let is_due = state.settled < added && self.synced_at.elapsed() >= SYNC_INTERVAL;
        let must_sync = std::mem::take(&mut state.is_awaited) || state.must_stop || is_due;
        drop(state);

        let is_synced = must_sync || matches!(update, Update::Rewrite(_));
        match update {
            Update::Append { after, removals } => self.append(after, &removals, must_sync)?,
            Update::Rewrite(removals) => self.rewrite(&removals)?,
        }
        if is_synced {
            self.synced_at = Instant::now();
            self.settle(added);
        }
        Ok(())
    }

    fn append(&self, after: usize, removals: &[Removal], must_sync: bool) -> io::Result<()> {
        let file = self.file.as_ref().ok_or(io::ErrorKind::NotFound)?;
        let mut bytes = Vec::new();
        removals.iter().for_each(|removal| removal.encode(&mut bytes));
        file.write_all_at(&bytes, (HEADER_BYTES + after * REMOVAL_BYTES) as u64)?;
        if must_sync {
            file.sync_data()?;
            // Afterwards, so that it never claims more than a power cut would leave.
            file.write_all_at(&format::header(&self.volume.secret.0, after + removals.len()), 0)?;
        }
        Ok(())
    }

    fn rewrite(&mut self, removals: &[Removal]) -> io::Result<()> {
        let directory = &self.volume.directory;
        let mut bytes = format::header(&self.volume.secret.0, removals.len());
        removals.iter().for_each(|removal| removal.encode(&mut bytes));
        // A segment must be gone for good before the removals that name it are.
        File::open(directory.segments_path())?.sync_all()?;
        let new = device::replace(&directory.journal_path(), &bytes)?;
        // If the old one was moved away with its directory, it must not be believed again.
        let _ = self.file.replace(new).map(|old| old.set_len(0));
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
        let mut state = self.journal.state.lock();
        state.ledger.lose_file();
        state.is_awaited = false;
        state.settled = state.added;
        state.waiters.wake_all();
    }

    fn settle(&self, added: u64) {
        let mut state = self.journal.state.lock();
        state.settled = added;
        state.waiters.wake_all();
    }
}
