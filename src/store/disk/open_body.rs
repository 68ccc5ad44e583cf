//! Reading and writing the blocks of a body file from a worker.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::Duration;

use bytes::Bytes;

use super::body_file::{BodyFile, STRIDE_BYTES, TRAILER_BYTES, file_bytes};
use super::inventory::Inventory;
use crate::runtime::helpers::offload;
use crate::runtime::{Tick, until};
use crate::store::Blocks;
use crate::store::blocks::{self, BLOCK_BYTES};
use crate::store::budget::Charge;

const READ_BLOCKS: u64 = 4;
/// A disk that takes longer than this over one step is given up on.
pub(super) const READ_WAIT: Duration = Duration::from_secs(5);
const WRITE_WAIT: Duration = Duration::from_secs(2);

pub struct OpenBody {
    /// First, so that it is closed before the body can be deleted: the last close of a deleted file is slow.
    file: Arc<File>,
    pub(super) body: Arc<BodyFile>,
    inventory: &'static Inventory,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unreadable {
    /// This piece has not been fetched.
    Missing,
    Failed,
}

impl OpenBody {
    pub(super) async fn create(inventory: &'static Inventory, body: Arc<BodyFile>) -> io::Result<Arc<Self>> {
        let volume = body.volume;
        let create = async {
            let charge = volume.space.reserve(body.overhead_bytes()).await?;
            body.state.lock().charge.absorb(charge);
            offload(move || Ok(Arc::new(Self { file: Arc::new(body.create()?), body, inventory }))).await
        };
        let result = until(Tick::after(WRITE_WAIT), create).await.unwrap_or_else(|late| Err(late.into()));
        result.inspect_err(|error| volume.write_failed(error))
    }

    pub(super) async fn open(inventory: &'static Inventory, body: Arc<BodyFile>) -> io::Result<Arc<Self>> {
        offload(move || Ok(Arc::new(Self { file: Arc::new(body.open()?), body, inventory }))).await
    }

    pub fn length(&self) -> u64 {
        self.body.length()
    }

    pub fn is_sliced(&self) -> bool {
        self.body.name.is_sliced
    }

    /// Writes consecutive blocks. Only the body's last may be short.
    pub async fn write(&self, first_block: u64, blocks: &[impl AsRef<[u8]>]) -> io::Result<()> {
        let body = &self.body;
        let volume = body.volume;
        let mut stored = Vec::with_capacity(blocks.len() * STRIDE_BYTES);
        for (block, index) in blocks.iter().zip(first_block..) {
            stored.extend_from_slice(block.as_ref());
            stored.extend(body.trailer(index, block.as_ref()));
        }
        let write = async {
            let charge = volume.space.reserve(stored.len() as u64).await?;
            body.state.lock().charge.absorb(charge);
            volume.device.write(&self.file, first_block * STRIDE_BYTES as u64, stored.into()).await
        };
        let result = until(Tick::after(WRITE_WAIT), write).await.unwrap_or_else(|late| Err(late.into()));
        result.inspect_err(|error| {
            volume.write_failed(error);
            volume.troubles.count_skipped(1);
        })
    }

    /// Call it once all has been written.
    pub fn finish(&self, length: u64) {
        self.body.length.store(length, Relaxed);
        self.body.volume.device.sync_soon(&self.body);
    }

    /// Takes up to a few blocks' worth of checked bytes off the front of `range`.
    pub async fn read(&self, range: &mut Range<u64>) -> Result<Vec<Bytes>, Unreadable> {
        // An error on the way from the disk need not happen twice.
        let result = match self.try_read(range).await {
            Err(error) if error.kind() != io::ErrorKind::TimedOut => self.try_read(range).await,
            result => result,
        };
        match result {
            Ok(pieces) if pieces.is_empty() => Err(Unreadable::Missing),
            Ok(pieces) => Ok(pieces),
            Err(error) => {
                self.body.volume.troubles.read_failed(&error);
                Err(Unreadable::Failed)
            }
        }
    }

    async fn try_read(&self, range: &mut Range<u64>) -> io::Result<Vec<Bytes>> {
        let body = &self.body;
        let first = range.start / BLOCK_BYTES as u64;
        let indexes = first..range.end.div_ceil(BLOCK_BYTES as u64).min(first + READ_BLOCKS);
        let length = indexes.clone().map(|index| body.block_bytes(index) + TRAILER_BYTES).sum();
        let read = body.volume.device.read(&self.file, first * STRIDE_BYTES as u64, length);
        let stored = Bytes::from(until(Tick::after(READ_WAIT), read).await??);

        let mut pieces = Vec::new();
        for data in stored
            .chunks(STRIDE_BYTES)
            .zip(indexes)
            .map_while(|(block, index)| body.checked_block(index, block))
        {
            let piece = stored.slice_ref(&data[blocks::within(data, range)]);
            range.start += piece.len() as u64;
            pieces.push(piece);
        }
        if pieces.is_empty() && !body.is_hole(first, &stored) {
            return Err(body.damage("fails its checksum"));
        }
        Ok(pieces)
    }

    /// Whether a block looks as if it has been written. It is not checked.
    pub(super) async fn has_block(&self, index: u64) -> bool {
        let offset = index * STRIDE_BYTES as u64 + self.body.block_bytes(index) as u64;
        let trailer =
            until(Tick::after(READ_WAIT), self.body.volume.device.read(&self.file, offset, TRAILER_BYTES))
                .await;
        matches!(trailer, Ok(Ok(bytes)) if bytes.iter().any(|&byte| byte != 0))
    }

    /// The body in memory, paid for by `charge`. `None` if it has holes or damage, or another
    /// request is at it already.
    pub(in crate::store) async fn bring_into_memory(
        &self,
        charge: impl FnOnce() -> Option<Charge>,
    ) -> Option<Blocks> {
        let body = Arc::clone(&self.body);
        let is_whole = !self.is_sliced() || body.state.lock().charge.amount() >= file_bytes(self.length());
        if !is_whole || body.is_being_promoted.swap(true, SeqCst) {
            return None;
        }
        let blocks = match charge() {
            Some(charge) => offload(move || body.bring_into_memory(charge)).await.ok(),
            None => None,
        };
        self.body.is_being_promoted.store(false, Relaxed);
        blocks
    }

    /// Takes the object out of the cache. Requests that have it open can go on.
    pub fn discard(&self) {
        self.body.is_discarded.store(true, SeqCst);
        self.inventory.remove_file(&self.body);
    }

    pub fn is_discarded(&self) -> bool {
        self.body.is_discarded.load(SeqCst)
    }
}
