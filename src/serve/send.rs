//! Sending a whole response from an entry, whose body may still be arriving.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use super::answer::{Answer, Plan, Shape};
use super::report::Report;
use super::{Broken, Cursor, Shared, Sink};
use crate::http::range::RangeSpec;
use crate::http::{OwnedFields, Request};
use crate::policy::conditions::{self, Selection};
use crate::runtime::{Moment, Tick};
use crate::store::{Content, Entry, Reader, Step, Stream};

/// How long a range request waits for a body of unknown length to end, and so show its length.
const LENGTH_WAIT: Duration = Duration::from_millis(250);
const BATCH_BYTES: usize = 256 * 1024;

/// An entry whose body this request can read from its start.
pub(super) struct Held {
    pub(super) entry: Arc<Entry>,
    pub(super) reader: Option<Reader>,
    /// Field lines for this client alone.
    pub(super) own_fields: Vec<u8>,
}

impl Held {
    pub(super) fn complete(entry: Arc<Entry>) -> Self {
        Self { entry, reader: None, own_fields: Vec::new() }
    }

    /// `None` if the body is arriving and can no longer be had whole.
    pub(super) fn of(entry: &Arc<Entry>) -> Option<Self> {
        let reader =
            if let Content::Filling(stream) = entry.content() { Some(stream.reader()?) } else { None };
        Some(Self { reader, ..Self::complete(Arc::clone(entry)) })
    }

    pub(super) async fn send(
        mut self,
        shared: &Shared,
        request: Request<'_>,
        report: Report<'_>,
        sink: &mut impl Sink,
    ) -> Result<(), Broken> {
        let entry = Arc::clone(&self.entry);
        let (shape, total) = match entry.content() {
            Content::Filling(stream) if stream.announced_length.is_none() => {
                shape_without_length(request, &entry, &stream).await
            }
            _ => (Shape::of(request, &entry.validators(), entry.length(), Moment::now()), entry.length()),
        };
        let answer = Answer { shared, request, entry: &entry, report, own_fields: &self.own_fields };
        let mut trailers = None;
        match answer.begin(shape, total, Moment::now(), sink) {
            Plan::Nothing => return Ok(()),
            Plan::Bytes(range) => trailers = self.send_bytes(range, sink).await?,
            Plan::Multipart(multipart) => {
                for (introduction, range) in multipart.parts {
                    sink.copy(&introduction);
                    self.send_bytes(range, sink).await?;
                }
                sink.copy(&multipart.ending);
            }
        }
        sink.end_body(trailers.as_ref());
        Ok(())
    }

    /// Returns the trailers, if it read to the end of a body that has them.
    async fn send_bytes(
        &mut self,
        mut range: Range<u64>,
        sink: &mut impl Sink,
    ) -> Result<Option<OwnedFields>, Broken> {
        match self.entry.content() {
            Content::Inline(body) => sink.copy(&body[range.start as usize..range.end as usize]),
            Content::Blocks(blocks) => {
                let mut cursor = Cursor::new(blocks, range);
                while let Some(rest) = cursor.advance(sink) {
                    sink.flush().await?;
                    cursor = rest;
                }
            }
            Content::Filling(_) => {
                let reader = self.reader.as_mut().ok_or(Broken)?;
                while !range.is_empty() {
                    if sink.queued_bytes() >= BATCH_BYTES {
                        sink.flush().await?;
                    }
                    match reader.take(&mut range) {
                        Step::Data(data) => sink.share(data),
                        Step::Wait(parker) => {
                            sink.flush().await?;
                            // The fill's own timeout bounds this.
                            parker.park().await;
                        }
                        Step::End(trailers) if range.end == Plan::END => return Ok(trailers),
                        Step::End(_) | Step::Broken => return Err(Broken),
                    }
                }
            }
        }
        Ok(None)
    }
}

async fn shape_without_length(request: Request<'_>, entry: &Entry, stream: &Stream) -> (Shape, Option<u64>) {
    let validators = entry.validators();
    let Selection::Ranges(ranges) = conditions::select(request, &validators, Moment::now()) else {
        // Chunked even if it has just ended, so that trailers get through.
        return (Shape::of(request, &validators, None, Moment::now()), None);
    };
    stream.wait_for_end(Tick::after(LENGTH_WAIT)).await;
    let mut specs = ranges.specs();
    match (stream.length(), specs.next(), specs.next()) {
        (None, Some(RangeSpec::From { first, last: Some(last) }), None) if last < stream.arrived_bytes() => {
            (Shape::One(first..last + 1), None)
        }
        (total, ..) => (Shape::of(request, &validators, total, Moment::now()), total),
    }
}
