//! A body that is still arriving, and the readers that follow it, each at its own pace.
//!
//! While the body can be stored, all of it is kept and the writer never waits. Once it cannot, the
//! stream becomes a window: it keeps only what some reader still needs, and the readers set the pace.
//! A body on its way to disk keeps only its end in memory; readers that are behind use the file.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use slab::Slab;

use super::blocks::{self, BLOCK_BYTES};
use super::budget::Charge;
use super::disk::OpenBody;
use crate::http::OwnedFields;
use crate::runtime::{Parker, Tick, Waiters, until};

/// How far a window runs ahead of its readers.
const WINDOW_BYTES: u64 = 256 * 1024;
/// How long a reader that has stopped may keep the others of a window waiting.
const PATIENCE: Duration = Duration::from_secs(5);

pub struct Stream {
    pub announced_length: Option<u64>,
    state: Mutex<State>,
}

enum End {
    Complete(Option<OwnedFields>),
    Broken,
}

struct State {
    /// Full blocks, after `dropped_blocks` that no reader needs.
    blocks: VecDeque<Bytes>,
    dropped_blocks: u64,
    /// The block that is being written.
    tail: Vec<u8>,
    /// What readers may see.
    published_bytes: u64,
    end: Option<End>,
    is_window: bool,
    /// Has the dropped blocks, up to this byte.
    backing: Option<(Arc<OpenBody>, u64)>,
    /// This stream's share of the memory for fills.
    allowance: Charge,
    /// Where each reader is; `None` once it has been cut off.
    positions: Slab<Option<u64>>,
    readers: Waiters,
    writer: Waiters,
}

impl State {
    fn first_byte(&self) -> u64 {
        self.dropped_blocks * BLOCK_BYTES as u64
    }

    fn positions(&self) -> impl Iterator<Item = u64> {
        self.positions.iter().filter_map(|(_, position)| *position)
    }

    fn drop_passed_blocks(&mut self) {
        if !self.is_window {
            return;
        }
        self.drop_blocks_before(self.positions().min().unwrap_or(u64::MAX).max(self.backed_bytes()));
        self.writer.wake_all();
    }

    fn drop_blocks_before(&mut self, position: u64) {
        while self.first_byte() + BLOCK_BYTES as u64 <= position && self.blocks.pop_front().is_some() {
            self.dropped_blocks += 1;
        }
        self.allowance.shrink_to(self.published_bytes.saturating_sub(self.first_byte()));
    }

    fn backed_bytes(&self) -> u64 {
        self.backing.as_ref().map_or(0, |(_, bytes)| *bytes)
    }
}

impl Stream {
    pub(super) fn new(announced_length: Option<u64>, allowance: Charge) -> Arc<Self> {
        let state = State {
            blocks: VecDeque::new(),
            dropped_blocks: 0,
            tail: Vec::new(),
            published_bytes: 0,
            end: None,
            is_window: false,
            backing: None,
            allowance,
            positions: Slab::new(),
            readers: Waiters::default(),
            writer: Waiters::default(),
        };
        Arc::new(Self { announced_length, state: Mutex::new(state) })
    }

    pub fn length(&self) -> Option<u64> {
        self.announced_length.or_else(|| {
            let state = self.state.lock();
            matches!(state.end, Some(End::Complete(_))).then_some(state.published_bytes)
        })
    }

    pub(super) fn has_readers(&self) -> bool {
        !self.state.lock().positions.is_empty()
    }

    pub fn arrived_bytes(&self) -> u64 {
        self.state.lock().published_bytes
    }

    /// `None` if the start of the body is gone, or its end will never come.
    pub fn reader(self: &Arc<Self>) -> Option<Reader> {
        let mut state = self.state.lock();
        (state.first_byte() <= state.backed_bytes() && !matches!(state.end, Some(End::Broken)))
            .then(|| Reader { stream: Arc::clone(self), slot: state.positions.insert(Some(0)) })
    }

    /// Waits until the body has ended, or until `deadline`.
    pub async fn wait_for_end(&self, deadline: Tick) {
        let waiting = || {
            let mut state = self.state.lock();
            state.end.is_none().then(|| state.readers.join())
        };
        while let Some(parker) = waiting()
            && until(deadline, parker.park()).await.is_ok()
            && Tick::now() < deadline
        {}
    }

    /// Appends without showing it to readers. `charge` pays for each block that fills up.
    pub(super) fn write(&self, mut data: &[u8], mut charge: impl FnMut() -> Charge) {
        while !data.is_empty() {
            let mut state = self.state.lock();
            if state.tail.is_empty() && state.first_byte() + state.blocks.len() as u64 > 0 {
                state.tail.reserve_exact(BLOCK_BYTES);
            }
            let (part, rest) = data.split_at(data.len().min(BLOCK_BYTES - state.tail.len()));
            state.tail.extend_from_slice(part);
            data = rest;
            if state.tail.len() == BLOCK_BYTES {
                // Charging may evict, which takes shard locks.
                let charge = parking_lot::MutexGuard::unlocked(&mut state, &mut charge);
                let block = blocks::seal(std::mem::take(&mut state.tail), charge);
                state.blocks.push_back(block);
            }
        }
    }

    pub(super) fn publish(&self, total_bytes: u64) {
        let mut state = self.state.lock();
        state.published_bytes = total_bytes;
        state.readers.wake_all();
    }

    pub(super) fn grow_allowance_to(&self, bytes: u64) -> bool {
        self.state.lock().allowance.grow_to(bytes)
    }

    /// The full blocks, and a copy of the rest. Not for a window.
    pub(super) fn contents(&self) -> (Vec<Bytes>, Vec<u8>) {
        let state = self.state.lock();
        (state.blocks.iter().cloned().collect(), state.tail.clone())
    }

    /// Up to `limit` full blocks, or if there is none, a copy of the rest.
    pub(super) fn blocks_from(&self, first: u64, limit: usize) -> Vec<Bytes> {
        let state = self.state.lock();
        let full: Vec<_> =
            state.blocks.iter().skip((first - state.dropped_blocks) as usize).take(limit).cloned().collect();
        if full.is_empty() { vec![Bytes::copy_from_slice(&state.tail)] } else { full }
    }

    /// The first `bytes` are now in `file`.
    pub(super) fn back(&self, file: &Arc<OpenBody>, bytes: u64) {
        let mut state = self.state.lock();
        state.backing = Some((Arc::clone(file), bytes));
        state.drop_blocks_before(bytes.saturating_sub(WINDOW_BYTES));
    }

    pub(super) fn complete(&self, total_bytes: u64, trailers: Option<OwnedFields>) {
        let mut state = self.state.lock();
        (state.published_bytes, state.end) = (total_bytes, Some(End::Complete(trailers)));
        if !state.is_window {
            state.allowance.shrink_to(0);
        }
        state.readers.wake_all();
    }

    pub(super) fn break_unless_complete(&self) {
        let mut state = self.state.lock();
        state.end.get_or_insert(End::Broken);
        state.readers.wake_all();
    }

    pub(super) fn become_window(&self) {
        let mut state = self.state.lock();
        state.is_window = true;
        state.drop_passed_blocks();
    }

    /// Waits until a window has room for more. Returns false when no reader is left.
    pub(super) async fn wait_for_room(&self) -> bool {
        let mut holdup: Option<(u64, Tick)> = None;
        loop {
            let (parker, deadline) = {
                let mut state = self.state.lock();
                let (Some(slowest), Some(fastest)) = (state.positions().min(), state.positions().max())
                else {
                    return false;
                };
                let lag = |position: u64| state.published_bytes.saturating_sub(position);
                let is_wanted = lag(fastest) < WINDOW_BYTES;
                if is_wanted
                    && lag(slowest.max(state.backed_bytes())) < WINDOW_BYTES.max(state.allowance.amount())
                {
                    return true;
                }
                holdup = is_wanted.then(|| {
                    holdup.filter(|(at, _)| *at == slowest).unwrap_or((slowest, Tick::after(PATIENCE)))
                });
                let deadline = holdup.map_or(Tick::NEVER, |(_, deadline)| deadline);
                if deadline <= Tick::now() {
                    for (_, position) in &mut state.positions {
                        position.take_if(|position| *position == slowest);
                    }
                    state.drop_passed_blocks();
                    continue;
                }
                // Without a deadline, the readers' own timeouts bound this wait.
                (state.writer.join(), deadline)
            };
            let _ = until(deadline, parker.park()).await;
        }
    }
}

pub enum Step {
    Data(Bytes),
    /// The range's next bytes, up to this one, are to be read from the file.
    Backed(Arc<OpenBody>, u64),
    Wait(Parker),
    End(Option<OwnedFields>),
    Broken,
}

pub struct Reader {
    stream: Arc<Stream>,
    slot: usize,
}

impl Reader {
    /// Takes bytes off the front of `range`, which must not be empty.
    pub fn take(&mut self, range: &mut Range<u64>) -> Step {
        let mut state = self.stream.state.lock();
        if state.positions[self.slot].is_none() {
            return Step::Broken;
        }
        let step = if range.start < state.first_byte() {
            // In short steps, so that a window sees this reader move.
            let end = range
                .end
                .min(state.first_byte())
                .min(state.backed_bytes())
                .min(range.start + 4 * WINDOW_BYTES);
            let file = state.backing.as_ref().filter(|_| range.start < end);
            file.map_or(Step::Broken, |(file, _)| Step::Backed(Arc::clone(file), end))
        } else if range.start < state.published_bytes {
            let available = range.start..range.end.min(state.published_bytes);
            let piece =
                match state.blocks.get((range.start / BLOCK_BYTES as u64 - state.dropped_blocks) as usize) {
                    Some(block) => block.slice(blocks::within(block, &available)),
                    None => Bytes::copy_from_slice(&state.tail[blocks::within(&state.tail, &available)]),
                };
            range.start += piece.len() as u64;
            Step::Data(piece)
        } else {
            match &state.end {
                Some(End::Complete(trailers)) => Step::End(trailers.clone()),
                Some(End::Broken) => Step::Broken,
                None => Step::Wait(state.readers.join()),
            }
        };
        if state.positions[self.slot].replace(range.start) != Some(range.start) {
            state.drop_passed_blocks();
        }
        step
    }
}

impl Drop for Reader {
    fn drop(&mut self) {
        let mut state = self.stream.state.lock();
        state.positions.remove(self.slot);
        state.drop_passed_blocks();
    }
}
