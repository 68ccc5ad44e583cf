//! The pieces of a sliced body in its file.

use bytes::Bytes;

use super::OpenBody;
use crate::store::Arrivals;
use crate::store::blocks::BLOCK_BYTES;

impl OpenBody {
    pub(in crate::store) fn arrivals(&self) -> &Arrivals {
        &self.body.arrivals
    }

    /// Whether the block that holds it is in the file.
    pub(in crate::store) async fn has_byte(&self, position: u64) -> bool {
        self.has_block(position / BLOCK_BYTES as u64).await
    }

    /// Writes it, if there is room. Returns whether it did.
    pub(in crate::store) async fn keep_piece(&self, position: u64, blocks: &[Bytes]) -> bool {
        let volume = self.body.volume;
        let bytes = blocks.iter().map(|block| block.len() as u64).sum();
        let has_room = self.body.state.lock().charge.amount() + bytes <= volume.space.largest_body_bytes();
        if !self.is_sliced() || !has_room || self.is_discarded() || !volume.accepts_writes() {
            return false;
        }
        // Readers run on to further pieces, so those that wait for the disk need a bound.
        let waiting = volume.backlog.bodies.charge(bytes);
        if !volume.troubles.is_keeping_up(waiting.is_some()) {
            volume.troubles.count_skipped(1);
            return false;
        }
        let is_written = self.write(position / BLOCK_BYTES as u64, blocks).await.is_ok();
        if is_written {
            self.finish(self.length());
        }
        is_written
    }
}
