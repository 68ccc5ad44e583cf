//! A body that is still arriving, and the readers that follow it, each at its own pace.
//!
//! While the body can be stored, all of it is kept and the writer never waits. Once it cannot, the
//! stream becomes a window: it keeps only what some reader still needs, and the fastest sets the pace.
//! What slower ones still need goes to a spool. Without one, all go at the pace of the slowest.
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
use crate::runtime::{Parker, Spool, Tick, Waiters, transit, until};

/// How far a window runs ahead of its readers.
const WINDOW_BYTES: u64 = 256 * 1024;
/// How long, in all, slow readers of a window may keep a fast one waiting before they get a spool.
const PATIENCE: Duration = Duration::from_millis(500);
/// A spool gives back its space in steps of this size.
const RELEASE_BYTES: u64 = 8 << 20;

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
    /// Has these bytes, at their own offsets.
    spool: Option<(Arc<Spool>, Range<u64>)>,
    /// What is left of [`PATIENCE`]. `None` once spooling has failed.
    patience: Option<Duration>,
    positions: Slab<Position>,
    readers: Waiters,
    writer: Waiters,
}

struct Position {
    next_byte: u64,
    /// It serves no client, and wants the body only if that is stored.
    is_optional: bool,
}

/// What the writer of a window is to do.
enum Turn {
    Write,
    Stop,
    Spool,
    /// With whether slow readers are what keeps a fast one waiting.
    Wait(Parker, bool),
}

impl State {
    fn first_byte(&self) -> u64 {
        self.dropped_blocks * BLOCK_BYTES as u64
    }

    fn positions(&self) -> impl Iterator<Item = u64> {
        let counts = |position: &&Position| !(position.is_optional && self.is_window);
        self.positions.iter().map(|(_, position)| position).filter(counts).map(|position| position.next_byte)
    }

    fn drop_passed_blocks(&mut self) {
        if !self.is_window {
            return;
        }
        let slowest = self.positions().min().unwrap_or(u64::MAX);
        self.spool.take_if(|(_, held)| !held.is_empty() && held.end <= slowest);
        self.drop_blocks_before(slowest.max(self.saved_bytes()));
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

    /// No reader needs memory for the bytes before this.
    fn saved_bytes(&self) -> u64 {
        self.backed_bytes().max(self.spool.as_ref().map_or(0, |(_, held)| held.end))
    }

    fn next_turn(&mut self) -> Turn {
        let (Some(slowest), Some(fastest)) = (self.positions().min(), self.positions().max()) else {
            return Turn::Stop;
        };
        let lag = |position: u64| self.published_bytes.saturating_sub(position);
        let is_wanted = lag(fastest) < WINDOW_BYTES;
        let has_room = lag(slowest.max(self.saved_bytes())) < WINDOW_BYTES.max(self.allowance.amount());
        match (is_wanted, has_room) {
            (true, true) => Turn::Write,
            (true, false) if self.patience == Some(Duration::ZERO) && !self.blocks.is_empty() => Turn::Spool,
            _ => Turn::Wait(self.writer.join(), is_wanted),
        }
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
            spool: None,
            patience: Some(PATIENCE),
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

    pub fn is_complete(&self) -> bool {
        let state = self.state.lock();
        Some(state.published_bytes) == self.announced_length
    }

    pub fn has_readers(&self) -> bool {
        !self.state.lock().positions.is_empty()
    }

    /// Returns whether it has one by `deadline`. It may return early.
    pub async fn wait_for_reader(&self, deadline: Tick) -> bool {
        let parker = {
            let mut state = self.state.lock();
            state.positions.is_empty().then(|| state.writer.join())
        };
        if let Some(parker) = parker {
            let _ = until(deadline, parker.park()).await;
        }
        self.has_readers()
    }

    pub fn arrived_bytes(&self) -> u64 {
        self.state.lock().published_bytes
    }

    /// `None` if the start of the body is gone, or its end will never come.
    pub fn reader(self: &Arc<Self>) -> Option<Reader> {
        let mut state = self.state.lock();
        if state.first_byte() > state.backed_bytes() || matches!(state.end, Some(End::Broken)) {
            return None;
        }
        state.writer.wake_all();
        let slot = state.positions.insert(Position { next_byte: 0, is_optional: false });
        Some(Reader { stream: Arc::clone(self), slot })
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

    /// For a complete body that they can now find elsewhere. To them it is broken.
    pub(super) fn send_readers_away(&self) {
        self.state.lock().drop_blocks_before(u64::MAX);
    }

    /// It then counts as arriving until its last reader has gone.
    pub(super) fn keep_allowance(&self, allowance: Charge) {
        self.state.lock().allowance.absorb(allowance);
    }

    /// Appends without showing it to readers. `pay` is asked for each block that fills up. Without a charge,
    /// the block counts as memory in transit.
    pub(super) fn write(&self, mut data: &[u8], mut pay: impl FnMut() -> Option<Charge>) {
        while !data.is_empty() {
            let mut state = self.state.lock();
            if state.tail.is_empty() && state.first_byte() + state.blocks.len() as u64 > 0 {
                state.tail.reserve_exact(BLOCK_BYTES);
            }
            let (part, rest) = data.split_at(data.len().min(BLOCK_BYTES - state.tail.len()));
            state.tail.extend_from_slice(part);
            data = rest;
            if state.tail.len() == BLOCK_BYTES {
                // Paying may evict, which takes shard locks.
                let charge = parking_lot::MutexGuard::unlocked(&mut state, &mut pay);
                let block = blocks::seal_or_count(std::mem::take(&mut state.tail), charge);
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
        state.readers.wake_all();
        state.drop_passed_blocks();
    }

    /// Waits until a window has room for more. Returns false when no reader is left.
    pub(super) async fn wait_for_room(&self) -> bool {
        loop {
            let turn = self.state.lock().next_turn();
            match turn {
                Turn::Write => return true,
                Turn::Stop => return false,
                Turn::Spool => {
                    if let Err(error) = self.spool_oldest_block().await {
                        tracing::warn!(
                            "a slow client holds up others, as what it lacks cannot be spooled: {error}"
                        );
                        self.state.lock().patience = None;
                    }
                }
                // Without a deadline, the readers' own timeouts bound this wait.
                Turn::Wait(parker, is_held_up) => {
                    let began = Tick::now();
                    let patience = self.state.lock().patience.filter(|left| is_held_up && !left.is_zero());
                    let _ = until(patience.map_or(Tick::NEVER, |left| began + left), parker.park()).await;
                    if let Some(left) = patience {
                        self.state.lock().patience = Some(left.saturating_sub(Tick::now().since(began)));
                    }
                }
            }
        }
    }

    async fn spool_oldest_block(&self) -> std::io::Result<()> {
        let (known, block, start, slowest) = {
            let state = self.state.lock();
            (state.spool.clone(), state.blocks.front().cloned(), state.first_byte(), state.positions().min())
        };
        let Some(block) = block else { return Ok(()) };
        let (spool, mut held) = match known {
            Some(known) => known,
            None => (Arc::new(Spool::create().await?), start..start),
        };
        let passed = slowest.unwrap_or(held.end).min(held.end);
        if passed >= held.start + RELEASE_BYTES && spool.release(held.start..passed).await.is_ok() {
            held.start = passed;
        }
        held.end = start + block.len() as u64;
        spool.write(start, block).await?;
        let mut state = self.state.lock();
        state.spool = Some((spool, held));
        state.drop_passed_blocks();
        Ok(())
    }
}

/// Where bytes lie that have left the memory.
pub enum Backing {
    File(Arc<OpenBody>),
    Spool(Arc<Spool>),
}

pub enum Step {
    Data(Bytes),
    /// The range's next bytes, up to this one, are to be read from there.
    Backed(Backing, u64),
    Wait(Parker),
    End(Option<OwnedFields>),
    Broken,
}

pub struct Reader {
    stream: Arc<Stream>,
    slot: usize,
}

impl Reader {
    /// For work that is worth doing only on a body that is stored. The body breaks for it once it cannot be.
    pub fn make_optional(&mut self) {
        let mut state = self.stream.state.lock();
        state.positions[self.slot].is_optional = true;
        state.drop_passed_blocks();
    }

    /// Takes bytes off the front of `range`, which must not be empty.
    pub fn take(&mut self, range: &mut Range<u64>) -> Step {
        let mut state = self.stream.state.lock();
        if state.positions[self.slot].is_optional && state.is_window {
            return Step::Broken;
        }
        let step = if range.start < state.first_byte() {
            // In short steps, so that a window sees this reader move.
            let end = range.end.min(state.first_byte()).min(range.start + 4 * WINDOW_BYTES);
            match (&state.backing, &state.spool) {
                (Some((file, bytes)), _) if range.start < *bytes => {
                    Step::Backed(Backing::File(Arc::clone(file)), end.min(*bytes))
                }
                (_, Some((spool, held))) if held.contains(&range.start) => {
                    Step::Backed(Backing::Spool(Arc::clone(spool)), end.min(held.end))
                }
                _ => Step::Broken,
            }
        } else if range.start < state.published_bytes {
            let available = range.start..range.end.min(state.published_bytes);
            let piece =
                match state.blocks.get((range.start / BLOCK_BYTES as u64 - state.dropped_blocks) as usize) {
                    Some(block) => block.slice(blocks::within(block, &available)),
                    None => transit::share(state.tail[blocks::within(&state.tail, &available)].to_vec()),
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
        if std::mem::replace(&mut state.positions[self.slot].next_byte, range.start) != range.start {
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
