//! One response that brings a run of pieces. Each is read at the origin's pace, but only once a client wants it.

use std::cell::Cell;
use std::ops::Range;
use std::rc::Weak;
use std::sync::Arc;
use std::time::Duration;

use crate::origin::OriginError;
use crate::runtime::{Tick, spawn};
use crate::serve::response::{Frame, OriginBody};
use crate::serve::source::origin::log_failure_of;
use crate::store::{PieceWriter, Pieces, Store, Stream};

/// How often a run that waits for a reader looks whether one can still come.
const LOOK_INTERVAL: Duration = Duration::from_millis(100);

/// Where a run that has no memory for its next piece leaves its response, and which bytes that still holds.
pub(super) type Remainder = Cell<Option<(Range<u64>, Box<OriginBody>)>>;

pub(super) struct Run {
    pub(super) store: &'static Store,
    pub(super) pieces: Pieces,
    pub(super) body: OriginBody,
    /// Where the response ends within the whole body.
    pub(super) end: u64,
    /// That of the reader which it was begun for.
    pub(super) interest: Weak<Remainder>,
    /// For the log.
    pub(super) key: Vec<u8>,
}

impl Run {
    pub(super) async fn pump(mut self, mut writer: PieceWriter) {
        loop {
            // Before this piece ends, so that its readers find the next one on its way.
            let next = self.claim(writer.index + 1).await;
            if let Err(error) = self.fill(&mut writer).await {
                return log_failure_of(self.body.server(), &self.key, &error);
            }
            let finished = Arc::downgrade(&writer.stream);
            spawn(writer.finish());
            let Some(next) = next else { return };
            writer = next;
            if !self.is_wanted(&writer.stream, &finished).await {
                return;
            }
            if !writer.reserve() {
                // Asking again might find another version.
                let rest = self.pieces.range_of(writer.index).start..self.end;
                return self
                    .interest
                    .upgrade()
                    .map_or((), |reader| reader.set(Some((rest, self.body.into()))));
            }
        }
    }

    async fn claim(&self, index: u64) -> Option<PieceWriter> {
        let range = self.pieces.range_of(index);
        let is_in_run = !range.is_empty() && range.end <= self.end;
        let lead = is_in_run.then(|| self.pieces.arrivals().lead(index)).flatten()?;
        (!self.pieces.has(index).await)
            .then(|| PieceWriter::new(self.store, &self.pieces, index, lead, self.end))
    }

    async fn fill(&mut self, writer: &mut PieceWriter) -> Result<(), OriginError> {
        self.body.select(self.pieces.range_of(writer.index));
        while let Frame::Data(data) = self.body.next().await? {
            writer.append(data.bytes());
        }
        Ok(())
    }

    /// The clients' own timeouts bound this wait.
    async fn is_wanted(&self, next: &Stream, finished: &std::sync::Weak<Stream>) -> bool {
        while !next.wait_for_reader(Tick::after(LOOK_INTERVAL)).await {
            let may_come = self.interest.strong_count() > 0
                || finished.upgrade().is_some_and(|stream| stream.has_readers());
            // A player may pause for an hour, and can ask again.
            if !may_come || self.body.holds_up_others() {
                return false;
            }
        }
        true
    }
}
