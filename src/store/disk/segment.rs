//! An append-only file of records, and the file that summarises it.
//!
//! A record has its place from the moment it is appended, and is read from memory until it is written.

use std::fs::File;
use std::io;
use std::path::PathBuf;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use bytes::Bytes;
use parking_lot::Mutex;

use super::device::{self, Syncable};
use super::summary::{SUMMARY_BYTES, Summary};
use super::volume::Volume;
use crate::store::budget::Charge;

pub(super) struct Segment {
    pub(super) volume: &'static Volume,
    pub(super) id: u64,
    /// What slots call it.
    pub(super) number: u32,
    /// For the checksums of the summary.
    pub(super) seed: u64,
    pub(super) state: Mutex<State>,
}

/// A segment's files and the space that they take. The file system frees that only at the last close,
/// so whoever reads or syncs them holds this, and the charge outlasts their deletion.
pub(super) struct Storage {
    /// First, so that it is closed before the charge is given back.
    pub(super) records: OnceLock<Arc<File>>,
    summary_path: PathBuf,
    pub(super) charge: Mutex<Charge>,
}

impl Storage {
    fn new(volume: &'static Volume, id: u64) -> Arc<Self> {
        let [_, summary_path] = volume.directory.segment_paths(id);
        let charge = Mutex::new(volume.space.budget.charge_regardless(0));
        Arc::new(Self { records: OnceLock::new(), summary_path, charge })
    }
}

impl Syncable for Storage {
    fn sync(&self) -> io::Result<()> {
        self.records.get().map_or(Ok(()), |records| records.sync_data())?;
        device::sync(&self.summary_path)
    }
}

/// Records that are written together, and their summaries.
#[derive(Default)]
pub(super) struct Batch {
    pub(super) records: Vec<u8>,
    pub(super) summaries: Vec<u8>,
}

pub(super) struct State {
    /// Whether records may still be appended.
    pub(super) is_open: bool,
    /// Recovery could not account for all of it.
    pub(super) is_suspect: bool,
    /// The file has this many bytes of records. `writing` follows them, and `waiting` follows that.
    pub(super) written_bytes: u64,
    pub(super) writing: Bytes,
    pub(super) waiting: Batch,
    pub(super) summary: Option<Arc<File>>,
    pub(super) summary_bytes: u64,
    /// Of the records that are in the catalog, with their summaries.
    pub(super) live_bytes: u64,
    /// For each magnitude of lifetime: the bytes, and when the last of them expires.
    expiries: [(u32, u32); 33],
    storage: Arc<Storage>,
}

impl State {
    pub(super) fn end(&self) -> u64 {
        self.written_bytes + (self.writing.len() + self.waiting.records.len()) as u64
    }

    pub(super) fn is_finished(&self) -> bool {
        !self.is_open && self.end() == self.written_bytes
    }

    pub(super) fn count(&mut self, summary: &Summary, now: u32) {
        let bytes = summary.length + SUMMARY_BYTES as u32;
        self.live_bytes += u64::from(bytes);
        // The record of a large body goes when its file does.
        if summary.file.is_none() {
            let (sum, last) =
                &mut self.expiries[summary.expires.saturating_sub(now).leading_zeros() as usize];
            *sum = sum.saturating_add(bytes);
            *last = summary.expires.max(*last);
        }
    }

    /// A record of this length has left the catalog.
    pub(super) fn discount(&mut self, length: u32) {
        self.live_bytes = self.live_bytes.saturating_sub(u64::from(length) + SUMMARY_BYTES as u64);
    }

    /// The share, from 0 to 1, that is dead or known to be stale.
    pub(super) fn waste(&self, now: u32) -> f64 {
        let stale: u64 =
            self.expiries.iter().filter(|(_, last)| *last <= now).map(|(sum, _)| u64::from(*sum)).sum();
        1.0 - self.live_bytes.saturating_sub(stale) as f64
            / (self.written_bytes + self.summary_bytes).max(1) as f64
    }
}

impl Segment {
    pub(super) fn new(volume: &'static Volume, id: u64, number: u32, is_open: bool) -> Self {
        let state = Mutex::new(State {
            is_open,
            is_suspect: false,
            written_bytes: 0,
            writing: Bytes::new(),
            waiting: Batch::default(),
            summary: None,
            summary_bytes: 0,
            live_bytes: 0,
            expiries: [(0, 0); 33],
            storage: Storage::new(volume, id),
        });
        Self { volume, id, number, seed: volume.secret.hash_numbers(&[id]), state }
    }

    /// The records, and the summary.
    pub(super) fn paths(&self) -> [PathBuf; 2] {
        self.volume.directory.segment_paths(self.id)
    }

    pub(super) fn is_finished(&self) -> bool {
        self.state.lock().is_finished()
    }

    /// Blocks until the records before `end` are written or given up, or until `deadline`.
    pub(super) fn wait_until_written(&self, end: u64, deadline: Instant) {
        let is_writing = |state: &State| state.written_bytes < end.min(state.end());
        while is_writing(&self.state.lock()) && Instant::now() < deadline {
            std::thread::sleep(Duration::from_millis(5));
        }
    }

    /// Stops all appending to it.
    pub(super) fn close(&self) {
        self.state.lock().is_open = false;
    }

    pub(super) fn storage(&self) -> Arc<Storage> {
        Arc::clone(&self.state.lock().storage)
    }

    /// Lets go of the files, once they are deleted. Holding the segment then keeps none of them open.
    pub(super) fn take_storage(&self) -> Arc<Storage> {
        let empty = Storage::new(self.volume, self.id);
        let mut state = self.state.lock();
        state.summary = None;
        std::mem::replace(&mut state.storage, empty)
    }

    /// `storage` is the segment's own, from a time when the record was in the catalog.
    pub(super) async fn read_record(
        &self,
        storage: &Storage,
        offset: u32,
        length: u32,
    ) -> io::Result<Vec<u8>> {
        let unwritten = {
            let state = self.state.lock();
            u64::from(offset).checked_sub(state.written_bytes).map(|start| {
                let (source, start) = match (start as usize).checked_sub(state.writing.len()) {
                    Some(start) => (&state.waiting.records[..], start),
                    None => (&state.writing[..], start as usize),
                };
                source.get(start..start + length as usize).unwrap_or_default().to_vec()
            })
        };
        match (unwritten, storage.records.get()) {
            (Some(record), _) => Ok(record),
            (None, Some(file)) => self.volume.device.read(file, offset.into(), length as usize).await,
            (None, None) => Err(io::ErrorKind::NotFound.into()),
        }
    }

    /// The entries of the summary file, as far as it can be read. `None` for each that is
    /// damaged. Blocks.
    pub(super) fn summaries(&self) -> impl Iterator<Item = Option<Summary>> {
        const READ_BYTES: usize = 1024 * SUMMARY_BYTES;
        let file = device::open(&self.paths()[1], false).map(Arc::new);
        let report = |error: &io::Error| {
            if error.kind() != io::ErrorKind::NotFound {
                self.volume.troubles.read_failed(error);
            }
        };
        let file = file.inspect_err(report).ok();
        let parts = (0..).step_by(READ_BYTES).map_while(move |offset| {
            let file = file.as_ref()?;
            let read = || futures_lite::future::block_on(self.volume.device.read(file, offset, READ_BYTES));
            read().or_else(|_| read()).inspect_err(report).ok().filter(|part| !part.is_empty())
        });
        parts.flat_map(|part| Summary::decode_all(self.seed, &part).collect::<Vec<_>>())
    }
}
