//! The list of what must not come back after a restart. One thread writes it.
//!
//! ```text
//! header:  0 checksum u32   4 format u32   8 secret, 16 bytes   24 notes known to be synced u64
//! note:    0 checksum u32   4 kind u32     8 u64                16 u64
//! ```
//!
//! A lost note could revive an invalidated object, so a journal that fails its checks, or is shorter
//! than its header says, is discarded together with its secret, and so with the whole cache.

use std::collections::HashSet;
use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use super::directory::FORMAT;
use super::trouble::Trouble;
use super::{Decoder, Disk, checksum, device};
use crate::runtime::{Tick, Waiters, until};
use crate::store::budget::Charge;
use crate::store::purge::{Ban, Selector};

const HEADER_BYTES: usize = 32;
const NOTE_BYTES: usize = 24;
/// How long an invalidation waits for the disk before it is acknowledged regardless.
pub(super) const SYNC_WAIT: Duration = Duration::from_secs(2);
/// Notes that nobody waits for are synced this often. They are written at once.
const SYNC_INTERVAL: Duration = Duration::from_secs(1);
const BATCH_PAUSE: Duration = Duration::from_millis(2);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Note {
    Record {
        segment: u64,
        offset: u32,
    },
    Segment(u64),
    /// Every record of a key below a sequence. Used while recovery has yet to find them.
    Key {
        hash: u64,
        sequence: u64,
    },
    Ban(Ban),
}

impl Note {
    /// The id or the sequence that it names.
    pub(super) fn number(&self) -> u64 {
        match *self {
            Self::Record { segment: number, .. }
            | Self::Segment(number)
            | Self::Key { sequence: number, .. }
            | Self::Ban(Ban { sequence: number, .. }) => number,
        }
    }

    fn encode(&self, out: &mut Vec<u8>) {
        let (kind, detail): (u32, u64) = match *self {
            Self::Record { offset, .. } => (1, offset.into()),
            Self::Segment(_) => (2, 0),
            Self::Key { hash, .. } => (3, hash),
            Self::Ban(ban) => {
                let ([low, high], kind) = (ban.length.to_le_bytes(), if ban.is_soft { 5 } else { 4 });
                (u32::from_le_bytes([kind, ban.selector as u8, low, high]), ban.hash)
            }
        };
        seal(&[&kind.to_le_bytes()[..], &self.number().to_le_bytes(), &detail.to_le_bytes()].concat(), out);
    }

    pub(super) fn decode(bytes: &[u8]) -> Option<Self> {
        let mut input = unseal(bytes)?;
        match (input.u32()?, input.u64()?, input.u64()?) {
            (1, segment, offset) => Some(Self::Record { segment, offset: offset.try_into().ok()? }),
            (2, segment, _) => Some(Self::Segment(segment)),
            (3, sequence, hash) => Some(Self::Key { hash, sequence }),
            (kind, sequence, hash) => {
                let [kind @ (4 | 5), selector, low, high] = kind.to_le_bytes() else { return None };
                let (selector, length) = (Selector::numbered(selector)?, u16::from_le_bytes([low, high]));
                Some(Self::Ban(Ban { selector, hash, length, is_soft: kind == 5, sequence }))
            }
        }
    }
}

fn seal(payload: &[u8], out: &mut Vec<u8>) {
    out.extend(checksum(1, payload).to_le_bytes());
    out.extend_from_slice(payload);
}

fn unseal(bytes: &[u8]) -> Option<Decoder<'_>> {
    let mut input = Decoder(bytes);
    (input.u32()? == checksum(1, input.0)).then_some(input)
}

pub(super) struct Contents {
    pub(super) secret: [u8; 16],
    pub(super) notes: Vec<Note>,
}

/// `None` if the journal is missing or cannot be trusted.
pub(super) fn read(path: &Path) -> io::Result<Option<Contents>> {
    let mut bytes = Vec::new();
    match device::open(path, false).and_then(|mut file| file.read_to_end(&mut bytes)) {
        Err(error) if error.kind() == io::ErrorKind::PermissionDenied => return Err(error),
        Err(_) => return Ok(None),
        Ok(_) => {}
    }
    let decode = || {
        let (header, rest) = bytes.split_at_checked(HEADER_BYTES)?;
        let mut header = unseal(header)?;
        let (format, secret, synced) = (header.u32()?, header.array()?, header.u64()?);
        // Past the synced notes, a crash may have left one half written.
        let notes: Vec<_> = rest.chunks(NOTE_BYTES).map_while(Note::decode).collect();
        ((1..=FORMAT).contains(&format) && notes.len() as u64 >= synced).then_some(Contents { secret, notes })
    };
    Ok(decode())
}

pub(super) struct Journal {
    state: Mutex<State>,
    has_work: Condvar,
}

#[derive(Default)]
struct State {
    /// All that the file must hold. Those from `written` on are not in it yet.
    notes: Vec<Note>,
    written: usize,
    /// Both count notes since the start.
    added: u64,
    settled: u64,
    is_awaited: bool,
    /// Segments whose files are deleted, so that their notes can go.
    forgotten: HashSet<u64>,
    forgets_keys: bool,
    /// Bans up to this sequence can go.
    forgotten_bans: u64,
    must_rewrite: bool,
    must_stop: bool,
    has_stopped: bool,
    waiters: Waiters,
}

impl Journal {
    /// `notes` are those of the file, if it is good.
    pub(super) fn new(notes: Option<&[Note]>) -> Self {
        let (must_rewrite, notes) = (notes.is_none(), notes.unwrap_or_default().to_vec());
        let state = State { written: notes.len(), notes, must_rewrite, ..State::default() };
        Self { state: Mutex::new(state), has_work: Condvar::new() }
    }

    fn change(&self, change: impl FnOnce(&mut State)) {
        change(&mut self.state.lock());
        self.has_work.notify_one();
    }

    pub(super) fn add(&self, note: Note) {
        self.change(|state| {
            if !state.has_stopped {
                state.notes.push(note);
                state.added += 1;
            }
        });
    }

    pub(super) fn forget_segment(&self, id: u64) {
        self.change(|state| _ = state.forgotten.insert(id));
    }

    /// Recovery has turned the notes about keys into notes about records.
    pub(super) fn forget_keys(&self) {
        self.change(|state| {
            state.forgets_keys = state.notes.iter().any(|note| matches!(note, Note::Key { .. }));
            state.must_rewrite |= state.forgets_keys;
        });
    }

    pub(super) fn bans(&self) -> Vec<Ban> {
        self.state
            .lock()
            .notes
            .iter()
            .filter_map(|note| if let Note::Ban(ban) = note { Some(*ban) } else { None })
            .collect()
    }

    /// What they covered has notes of its own now.
    pub(super) fn forget_bans(&self, sequence: u64) {
        self.change(|state| (state.forgotten_bans, state.must_rewrite) = (sequence, true));
    }

    /// Syncs once more, and then leaves the file alone. Returns whether that was done in time. Blocks.
    pub(super) fn stop(&self, deadline: Instant) -> bool {
        self.change(|state| (state.must_stop, state.is_awaited) = (true, true));
        while !self.state.lock().has_stopped && Instant::now() < deadline {
            std::thread::sleep(BATCH_PAUSE);
        }
        self.state.lock().has_stopped
    }

    pub(super) fn rewrite_soon(&self) {
        self.change(|state| state.must_rewrite = true);
    }

    /// Waits until every note so far would survive a power cut. Notes about other keys count too:
    /// one of them may be what took this key's record out of the catalog. Returns false if it gave up.
    pub(super) async fn settle(&self) -> bool {
        let (deadline, target) = (Tick::after(SYNC_WAIT), self.state.lock().added);
        let waiting = || {
            let mut state = self.state.lock();
            (state.settled < target).then(|| {
                state.is_awaited = true;
                self.has_work.notify_one();
                state.waiters.join()
            })
        };
        while let Some(parker) = waiting()
            && until(deadline, parker.park()).await.is_ok()
        {}
        self.state.lock().settled >= target
    }

    /// The same for threads that may block. It also waits for a rewrite that is due.
    pub(super) fn wait_blocking(&self, deadline: Instant) {
        let mut target = 0;
        self.change(|state| {
            (state.added, state.is_awaited, target) = (state.added + 1, true, state.added + 1)
        });
        while self.state.lock().settled < target && Instant::now() < deadline {
            std::thread::sleep(BATCH_PAUSE);
        }
    }
}

/// The journal thread's own state.
pub(super) struct Writer {
    disk: &'static Disk,
    /// `None` while the journal on disk is void.
    file: Option<File>,
    charge: Charge,
    /// The notes that the last rewrite kept.
    kept: usize,
    synced_at: Instant,
}

impl Writer {
    pub(super) fn new(disk: &'static Disk) -> Self {
        let file = device::open(&disk.directory.journal_path(), true).ok();
        Self {
            disk,
            file,
            charge: disk.space.budget.charge_regardless(0),
            kept: 0,
            synced_at: Instant::now(),
        }
    }

    pub(super) fn run(mut self) {
        let journal = &self.disk.journal;
        loop {
            let is_last = journal.state.lock().must_stop;
            if let Err(error) = self.step() {
                self.void(&error);
                std::thread::sleep(25 * BATCH_PAUSE);
            }
            let mut state = journal.state.lock();
            if is_last {
                (state.has_stopped, state.settled) = (true, u64::MAX);
                return state.waiters.wake_all();
            }
            if !state.must_stop && !state.is_awaited && state.written == state.notes.len() {
                journal.has_work.wait_for(&mut state, SYNC_INTERVAL);
            } else if !state.is_awaited {
                drop(state);
                std::thread::sleep(BATCH_PAUSE);
            }
        }
    }

    fn step(&mut self) -> io::Result<()> {
        let mut state = self.disk.journal.state.lock();
        let is_bloated =
            state.notes.len() > 2 * self.kept + 256 || state.forgotten.len() > 256 + self.kept / 64;
        let rewrites = std::mem::take(&mut state.must_rewrite) || self.file.is_none() || is_bloated;
        if rewrites {
            let (forgotten, forgets_keys) =
                (std::mem::take(&mut state.forgotten), std::mem::take(&mut state.forgets_keys));
            let forgotten_bans = state.forgotten_bans;
            state.notes.retain(|note| match note {
                Note::Key { .. } => !forgets_keys,
                Note::Ban(ban) => ban.sequence > forgotten_bans,
                _ => !forgotten.contains(&note.number()),
            });
            (state.written, self.kept) = (0, state.notes.len());
        }
        let (fresh, start, total) = (state.notes[state.written..].to_vec(), state.written, state.notes.len());
        let is_due = state.settled < state.added && self.synced_at.elapsed() >= SYNC_INTERVAL;
        let (syncs, added) =
            (std::mem::take(&mut state.is_awaited) || state.must_stop || is_due || rewrites, state.added);
        state.written = total;
        drop(state);

        let (mut header, mut bytes) = (Vec::new(), Vec::new());
        seal(
            &[&FORMAT.to_le_bytes()[..], &self.disk.secret, &(total as u64).to_le_bytes()].concat(),
            &mut header,
        );
        fresh.iter().for_each(|note| note.encode(&mut bytes));
        self.charge = self.disk.space.budget.charge_regardless((total * NOTE_BYTES) as u64);
        match &self.file {
            Some(file) if !rewrites => {
                file.write_all_at(&bytes, (HEADER_BYTES + start * NOTE_BYTES) as u64)?;
                if syncs {
                    file.sync_data()?;
                    // Afterwards, so that it never claims more than a power cut would leave.
                    file.write_all_at(&header, 0)?;
                }
            }
            _ => {
                // A segment must be gone for good before the notes about it are.
                File::open(self.disk.directory.segments_path())?.sync_all()?;
                let new = device::replace(&self.disk.directory.journal_path(), &[header, bytes].concat())?;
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

    /// A journal that lacks notes is worse than none. Both ways to be rid of it work on a full disk.
    fn void(&mut self, error: &io::Error) {
        if error.kind() != io::ErrorKind::NotFound {
            self.disk.report(Trouble::Journal, error);
        }
        if let Some(file) = self.file.take() {
            let _ = file.set_len(0).and_then(|()| file.sync_data());
            let _ = device::remove(&self.disk.directory.journal_path());
        }
        let added = self.disk.journal.state.lock().added;
        self.settle(added);
    }

    fn settle(&self, added: u64) {
        let mut state = self.disk.journal.state.lock();
        state.settled = added;
        state.waiters.wake_all();
    }
}
