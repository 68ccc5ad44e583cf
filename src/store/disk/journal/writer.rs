//! The thread that keeps the journal's file.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::time::{Duration, Instant};

use parking_lot::MutexGuard;

use super::format::{self, HEADER_BYTES, REMOVAL_BYTES};
use super::ledger::Update;
use super::room::Room;
use super::{BATCH_PAUSE, Journal, Removal, State};
use crate::store::disk::trouble::Trouble;
use crate::store::disk::volume::Volume;
use crate::store::disk::{Access, device};

/// Removals that nobody waits for are synced this often. They are written at once.
const SYNC_INTERVAL: Duration = Duration::from_secs(1);
/// Less than an invalidation waits, so that by then it is either written or cannot matter.
const ROOM_WAIT: Duration = Duration::from_secs(1);
const FAILURE_PAUSE: Duration = Duration::from_millis(50);

pub(in crate::store::disk) struct Writer {
    volume: &'static Volume,
    journal: &'static Journal,
    /// `None` while the journal on disk is void.
    file: Option<File>,
    room: Room,
    synced_at: Instant,
}

impl Writer {
    pub fn new(volume: &'static Volume, journal: &'static Journal) -> Self {
        let path = volume.directory.journal_path();
        let _ = device::remove(&device::draft_path(&path));
        let file = device::open(&path, true).ok();
        if file.is_none() {
            journal.state.lock().ledger.lose_file();
        }
        let room = Room::new(&volume.space, journal.state.lock().ledger.peak_bytes());
        Self { volume, journal, file, room, synced_at: Instant::now() }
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
        let mut state = self.wait_for_room()?;
        let update = state.ledger.take_update();
        let added = state.added;
        let is_due = state.settled < added && self.synced_at.elapsed() >= SYNC_INTERVAL;
        let must_sync = std::mem::take(&mut state.is_awaited) || state.must_stop || is_due;
        drop(state);

        let is_synced = must_sync || matches!(update, Update::Rewrite(_));
        match update {
            Update::Append { after, removals } => self.append(after, &removals, must_sync)?,
            Update::Rewrite(removals) => {
                self.rewrite(&removals)?;
                // Gives back the space of the old file.
                self.has_room(&self.journal.state.lock());
            }
        }
        if is_synced {
            self.synced_at = Instant::now();
            self.settle(added);
        }
        Ok(())
    }

    /// Returns the state, locked, once its next update fits within `--disk-size`.
    fn wait_for_room(&mut self) -> io::Result<MutexGuard<'static, State>> {
        // While the journal is void, nobody needs to wait for it.
        let deadline = Instant::now() + if self.file.is_some() { ROOM_WAIT } else { Duration::ZERO };
        loop {
            let mut state = self.journal.state.lock();
            if self.has_room(&state) {
                return Ok(state);
            }
            // That takes no more room than appending, and less if the file has removals to spare.
            state.ledger.rewrite_soon();
            if self.has_room(&state) {
                return Ok(state);
            }
            drop(state);
            if Instant::now() >= deadline {
                return Err(io::Error::other("--disk-size leaves it no room"));
            }
            std::thread::sleep(BATCH_PAUSE);
        }
    }

    fn has_room(&mut self, state: &State) -> bool {
        let fits = self.room.provide(state.ledger.peak_bytes(), state.ledger.bans().len());
        // `quickhit clean` knows no `--disk-size`, and has no janitor to wait for.
        fits || self.volume.access != Access::Serve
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
        let path = self.volume.directory.journal_path();
        if let Some(file) = self.file.take() {
            let _ = file.set_len(0).and_then(|()| file.sync_data());
        }
        // Even without a file of ours: a rewrite can fail after its draft has taken the name.
        let _ = device::remove(&path);
        let _ = device::remove(&device::draft_path(&path));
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
