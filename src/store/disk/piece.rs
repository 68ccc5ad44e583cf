//! The aligned pieces in which a sliced body is fetched. One fetch of a piece serves all who want it.

use std::ops::Range;
use std::sync::Arc;

use super::OpenBody;
use crate::store::blocks::BLOCK_BYTES;
use crate::store::{Reader, Store, Stream};

pub const PIECE_BYTES: u64 = 1024 * 1024;

/// Dropping it before [`PieceWriter::finish`] breaks the piece for its readers.
pub struct PieceWriter {
    store: &'static Store,
    open: Arc<OpenBody>,
    index: u64,
    stream: Arc<Stream>,
    written_bytes: u64,
}

impl OpenBody {
    pub fn piece_range(&self, index: u64) -> Range<u64> {
        (index * PIECE_BYTES).min(self.length())..((index + 1) * PIECE_BYTES).min(self.length())
    }

    /// Whether the piece is in the file, or has only just arrived there.
    pub async fn has_piece(&self, index: u64) -> bool {
        self.has_block((self.piece_range(index).end - 1) / BLOCK_BYTES as u64).await
    }

    /// Whether a piece that is fetched now will be written.
    pub fn keeps_pieces(&self) -> bool {
        let volume = self.body.volume;
        let has_room =
            self.body.state.lock().charge.amount() + PIECE_BYTES <= volume.space.largest_body_bytes();
        self.is_sliced() && has_room && !self.is_discarded() && volume.accepts_writes()
    }

    /// Changes whenever a piece has been written. Read it before looking in the file.
    pub fn fetched_pieces(&self) -> u64 {
        self.body.state.lock().fetched_pieces
    }

    /// A reader of the piece, and the writer too if nobody is fetching it. `None` if the file has
    /// gained a piece since `fetched_pieces` was read, and so is worth another look.
    pub fn claim_piece(
        self: &Arc<Self>,
        store: &'static Store,
        index: u64,
        fetched_pieces: Option<u64>,
    ) -> Option<(Reader, Option<PieceWriter>)> {
        let mut state = self.body.state.lock();
        if let Some(reader) = state.pieces.get(&index).and_then(Stream::reader) {
            return Some((reader, None));
        }
        if fetched_pieces.is_some_and(|count| count != state.fetched_pieces) {
            return None;
        }
        let range = self.piece_range(index);
        let stream = Stream::new(Some(range.end - range.start), store.filling.charge_regardless(0));
        state.pieces.insert(index, Arc::clone(&stream));
        Some((
            stream.reader()?,
            Some(PieceWriter { store, open: Arc::clone(self), index, stream, written_bytes: 0 }),
        ))
    }
}

impl PieceWriter {
    /// Where the piece lies in the body.
    pub fn range(&self) -> Range<u64> {
        self.open.piece_range(self.index)
    }

    pub fn missing_bytes(&self) -> u64 {
        self.range().end - self.range().start - self.written_bytes
    }

    pub fn append(&mut self, data: &[u8]) {
        self.written_bytes += data.len() as u64;
        self.stream.write(data, || self.store.make_room_regardless(BLOCK_BYTES as u64, 0));
        self.stream.publish(self.written_bytes);
    }

    /// Readers have the piece whether or not it can be written.
    pub async fn finish(self) {
        self.stream.complete(self.written_bytes, None);
        if !self.open.keeps_pieces() {
            return;
        }
        // Readers run on to further pieces, so those that wait for the disk need a bound.
        let volume = self.open.body.volume;
        let waiting = volume.backlog.bodies.charge(self.written_bytes);
        if !volume.troubles.is_keeping_up(waiting.is_some()) {
            return volume.troubles.count_skipped(1);
        }
        let (mut blocks, rest) = self.stream.contents();
        blocks.extend((!rest.is_empty()).then(|| rest.into()));
        if self.open.write(self.range().start / BLOCK_BYTES as u64, &blocks).await.is_ok() {
            self.open.finish(self.open.length());
            self.open.body.state.lock().fetched_pieces += 1;
        }
    }
}

impl Drop for PieceWriter {
    fn drop(&mut self) {
        self.open.body.state.lock().pieces.remove(&self.index);
        self.stream.break_unless_complete();
    }
}
