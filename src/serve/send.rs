//! Sending a whole response from an entry, whose body may still be arriving.

use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use super::answer::{Answer, Plan, Shape};
use super::derived::{self, Prepared};
use super::from_disk::FileBody;
use super::report::Report;
use super::{Broken, Cursor, OwnedRequest, Service, Sink};
use crate::http::range::RangeSpec;
use crate::http::{OwnedFields, Request};
use crate::policy::conditions::{self, Selection};
use crate::runtime::{Moment, Tick};
use crate::store::disk::OpenBody;
use crate::store::{Blocks, Content, Entry, Reader, Step, Stream};
use crate::telemetry::log::Quoted;

/// How long a range request waits for a body of unknown length to end, and so show its length.
const LENGTH_WAIT: Duration = Duration::from_millis(250);
pub(super) const BATCH_BYTES: usize = 256 * 1024;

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
        service: &Rc<Service>,
        owned: &Rc<OwnedRequest>,
        report: Report,
        sink: &mut impl Sink,
    ) -> Result<(), Broken> {
        let mut prepared = Prepared::default();
        if owned.is_filtered() {
            // A file has a refusal wherever nothing is cached, and is in memory nevertheless.
            let is_stored =
                self.entry.file().is_some() || report.trip().is_none_or(|trip| trip.stored.is_ok());
            prepared = Box::pin(derived::prepare(service, owned, &mut self, is_stored)).await;
            sink.settle(prepared.settled);
        }
        let (entry, profile, request) = (Arc::clone(&self.entry), owned.profile(), owned.request());
        let mut own_fields = std::mem::take(&mut self.own_fields);
        own_fields.extend_from_slice(&owned.route().vary);
        let (coding, coded) = prepared.coded.unzip();
        let answer = Answer { profile, request, entry: &entry, report, own_fields: &own_fields, coding };
        let total = coded.as_ref().map(|body| body.length()).or(entry.length());
        let (mut shape, total) = match entry.content() {
            _ if prepared.ignores_conditions => (Shape::Whole, total),
            Content::Filling(stream) if stream.announced_length.is_none() && coded.is_none() => {
                shape_without_length(request, &entry, &stream).await
            }
            _ => (Shape::of(request, &answer.validators(), total, Moment::now()), total),
        };
        if let (Shape::Several(parts), Some(_)) = (&mut shape, &self.reader) {
            // A body that turns out to be unstorable goes by only once.
            parts.sort_unstable_by_key(|part| part.start);
        }

        let mut trailers = None;
        match answer.begin(shape, total, Moment::now(), sink) {
            Plan::Nothing => return Ok(()),
            Plan::Bytes(range) if let Some(body) = coded => send_blocks(body, range, sink).await?,
            Plan::Bytes(range) => trailers = self.send_bytes(service, owned, range, sink).await?,
            Plan::Multipart(multipart) => {
                for (introduction, range) in multipart.parts {
                    sink.copy(&introduction);
                    self.send_bytes(service, owned, range, sink).await?;
                }
                sink.copy(&multipart.ending);
            }
        }
        sink.end_body(trailers.as_ref());
        Ok(())
    }

    /// Without a head.
    pub(super) async fn send_whole_body(
        mut self,
        service: &Rc<Service>,
        request: &Rc<OwnedRequest>,
        sink: &mut impl Sink,
    ) -> Result<(), Broken> {
        self.send_bytes(service, request, 0..self.entry.length().unwrap_or(Plan::END), sink).await?;
        sink.end_body(None);
        Ok(())
    }

    /// Returns the trailers, if it read to the end of a body that has them.
    async fn send_bytes(
        &mut self,
        service: &Rc<Service>,
        request: &Rc<OwnedRequest>,
        mut range: Range<u64>,
        sink: &mut impl Sink,
    ) -> Result<Option<OwnedFields>, Broken> {
        let file_body = |open| FileBody { service, request, entry: &self.entry, open };
        match self.entry.content() {
            Content::Inline(body) => sink.copy(&body[range.start as usize..range.end as usize]),
            Content::Blocks(blocks) => send_blocks(blocks, range, sink).await?,
            Content::File(open) => Box::pin(file_body(open).send(&mut range, sink)).await?,
            Content::Local(file) => {
                for start in range.clone().step_by(BATCH_BYTES) {
                    let data = file
                        .read(start, (range.end - start).min(BATCH_BYTES as u64) as usize)
                        .await
                        .map_err(|error| {
                        tracing::warn!("cannot send {}: {error}", Quoted(&request.route().target));
                        Broken
                    })?;
                    sink.share(data.into());
                    sink.flush().await?;
                }
            }
            Content::Filling(_) => loop {
                match follow(self.reader.as_mut().ok_or(Broken)?, &mut range, sink).await? {
                    Stop::Done => break,
                    Stop::End(trailers) => return Ok(trailers),
                    Stop::Backed(open, end) => {
                        Box::pin(file_body(open).send(&mut (range.start..end), sink)).await?;
                        range.start = end;
                    }
                }
            },
        }
        Ok(None)
    }
}

async fn send_blocks(blocks: Arc<Blocks>, range: Range<u64>, sink: &mut impl Sink) -> Result<(), Broken> {
    let mut cursor = Cursor::new(blocks, range);
    while let Some(rest) = cursor.advance(sink) {
        sink.flush().await?;
        cursor = rest;
    }
    Ok(())
}

pub(super) enum Stop {
    Done,
    /// The end of a body of unknown length, with its trailers.
    End(Option<OwnedFields>),
    Backed(Arc<OpenBody>, u64),
}

/// Sends `range` from a stream as it arrives.
pub(super) async fn follow(
    reader: &mut Reader,
    range: &mut Range<u64>,
    sink: &mut impl Sink,
) -> Result<Stop, Broken> {
    while !range.is_empty() {
        if sink.queued_bytes() >= BATCH_BYTES {
            sink.flush().await?;
        }
        match reader.take(range) {
            Step::Data(data) => sink.share(data),
            Step::Backed(open, end) => return Ok(Stop::Backed(open, end)),
            Step::Wait(parker) => {
                sink.flush().await?;
                // The fill's own timeout bounds this.
                parker.park().await;
            }
            Step::End(trailers) if range.end == Plan::END => return Ok(Stop::End(trailers)),
            Step::End(_) | Step::Broken => return Err(Broken),
        }
    }
    Ok(Stop::Done)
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
