//! Batching records into segments. Each worker fills and writes its own.

use std::cell::Cell;
use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;

use super::device;
use super::inventory::Inventory;
use super::segment::{Batch, Segment};
use super::space::FILE_OVERHEAD_BYTES;
use super::summary::Summary;
use super::volume::Volume;
use crate::runtime::helpers::offload;
use crate::runtime::{Tick, Waiters, until};
use crate::store::budget::Charge;

/// A batch is written when it has this much, or is this old.
const BATCH_BYTES: usize = 256 * 1024;
const BATCH_DELAY: Duration = Duration::from_millis(100);

thread_local!(static WORKER: Cell<Option<usize>> = const { Cell::new(None) });

pub(super) struct Appenders {
    of_workers: Box<[Appender]>,
    of_other_threads: Appender,
}

pub(super) struct Appender {
    volume: &'static Volume,
    inventory: &'static Inventory,
    queue: Mutex<Queue>,
}

#[derive(Default)]
struct Queue {
    /// The last is being filled. The others are closed, and still have records to write.
    segments: VecDeque<Arc<Segment>>,
    waiting_bytes: usize,
    flusher: Waiters,
}

impl Appenders {
    pub(super) fn new(inventory: &'static Inventory, workers: usize) -> Self {
        let appender = || Appender { volume: inventory.volume, inventory, queue: Mutex::default() };
        Self {
            of_workers: std::iter::repeat_with(appender).take(workers).collect(),
            of_other_threads: appender(),
        }
    }

    pub(super) fn of_this_thread(&self) -> &Appender {
        WORKER.get().and_then(|worker| self.of_workers.get(worker)).unwrap_or(&self.of_other_threads)
    }

    /// The task that writes one worker's records. Call it on that worker.
    pub(super) fn flusher(&self, worker: usize) -> impl Future<Output = ()> {
        WORKER.set(Some(worker));
        self.of_this_thread().flush_forever()
    }
}

impl Appender {
    /// Gives the record a place, which it puts in `summary`. Returns the segment's number.
    /// The caller has counted the record as unwritten.
    pub(super) fn append(&self, record: &[u8], summary: &mut Summary) -> u32 {
        let mut queue = self.queue.lock();
        let before = queue.waiting_bytes;
        queue.waiting_bytes += record.len();
        let fills_batch = before < BATCH_BYTES && queue.waiting_bytes >= BATCH_BYTES;
        if before == 0 || fills_batch {
            queue.flusher.wake_all();
        }
        loop {
            if let Some(segment) = queue.segments.back() {
                let mut state = segment.state.lock();
                let fits = state.end() + record.len() as u64 <= self.volume.space.segment_bytes;
                state.is_open &= fits || state.end() == 0;
                if state.is_open {
                    summary.offset = state.end() as u32;
                    summary.length = record.len() as u32;
                    state.waiting.records.extend_from_slice(record);
                    summary.encode(segment.seed, &mut state.waiting.summaries);
                    state.count(summary, self.volume.clock.now());
                    return segment.number;
                }
            }
            queue.segments.push_back(self.inventory.segments.begin());
        }
    }

    pub(super) fn is_batch_full(&self) -> bool {
        self.queue.lock().waiting_bytes >= BATCH_BYTES
    }

    async fn flush_forever(&self) {
        let wait_for = |bytes: usize| {
            let mut queue = self.queue.lock();
            (queue.waiting_bytes < bytes).then(|| queue.flusher.join())
        };
        loop {
            while let Some(parker) = wait_for(1) {
                parker.park().await;
            }
            if let Some(parker) = wait_for(BATCH_BYTES) {
                let _ = until(Tick::after(BATCH_DELAY), parker.park()).await;
            }
            self.flush().await;
        }
    }

    /// Writes what has been appended.
    pub(super) async fn flush(&self) {
        let segments = {
            let mut queue = self.queue.lock();
            let all = queue.segments.clone();
            let closed = all.len().saturating_sub(1);
            queue.segments.drain(..closed);
            queue.waiting_bytes = 0;
            all
        };
        for segment in segments {
            let (records, summaries) = {
                let mut state = segment.state.lock();
                let Batch { records, summaries } = std::mem::take(&mut state.waiting);
                state.writing = records.into();
                (state.writing.clone(), Bytes::from(summaries))
            };
            let length = records.len() as u64;
            if length > 0
                && let Err(error) = self.write_batch(&segment, records, summaries.clone()).await
            {
                self.volume.write_failed(&error);
                self.abandon(&segment, &summaries);
            }
            self.volume.backlog.records.give_back(length);
            let mut state = segment.state.lock();
            if state.is_finished() {
                state.summary = None;
            }
        }
    }

    async fn write_batch(&self, segment: &Segment, records: Bytes, summaries: Bytes) -> io::Result<()> {
        let offset = segment.state.lock().written_bytes;
        let summary_offset = segment.state.lock().summary_bytes;
        let summary = segment.state.lock().summary.clone();
        let records_bytes = records.len() as u64;
        let summary_bytes = summaries.len() as u64;
        let overhead = if summary.is_none() { 2 * FILE_OVERHEAD_BYTES } else { 0 };
        let charge = self.charge_for_records(records_bytes + summary_bytes + overhead).await?;
        let storage = segment.storage();
        storage.charge.lock().absorb(charge);
        let (file, summary) = match storage.records.get().zip(summary) {
            Some(files) => files,
            None => {
                let paths = segment.paths();
                let (file, summary) =
                    offload(move || Ok((device::create(&paths[0])?, device::create(&paths[1])?))).await?;
                (storage.records.get_or_init(|| Arc::new(file)), Arc::new(summary))
            }
        };
        // The records first: a summary then never names one that a crash left unwritten.
        self.volume.device.write(file, offset, records).await?;
        self.volume.device.write(&summary, summary_offset, summaries).await?;
        self.volume.device.sync_soon(&storage);

        let mut state = segment.state.lock();
        state.written_bytes += records_bytes;
        state.summary_bytes += summary_bytes;
        state.writing = Bytes::new();
        state.summary = Some(summary);
        Ok(())
    }

    async fn charge_for_records(&self, bytes: u64) -> io::Result<Charge> {
        match WORKER.get() {
            Some(_) => self.volume.space.reserve(bytes).await,
            // The janitor writes in order to free more, and cannot wait for itself.
            None => Ok(self.volume.space.budget.charge_regardless(bytes)),
        }
    }

    /// Closes a segment after a failed write, and drops every record that is not in its file.
    fn abandon(&self, segment: &Segment, failed: &[u8]) {
        let later = {
            let mut state = segment.state.lock();
            state.is_open = false;
            state.waiting.summaries.clone()
        };
        for summary in Summary::decode_all(segment.seed, failed).flatten() {
            self.inventory.remove_record(segment, &summary, true);
            self.volume.troubles.count_skipped(1);
        }
        for summary in Summary::decode_all(segment.seed, &later).flatten() {
            self.inventory.remove_record(segment, &summary, false);
            self.volume.troubles.count_skipped(1);
        }
        let mut state = segment.state.lock();
        self.volume.backlog.records.give_back(state.waiting.records.len() as u64);
        state.writing = Bytes::new();
        state.waiting = Batch::default();
    }
}
