//! Noting what each response was, for the counters and the access logs.

use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;

use super::{Broken, Outlet, Outline, Report};
use crate::http::{FieldLines, OwnedFields, ResponseHead, write};
use crate::route::profile::ConnectionTerms;
use crate::store::{Entry, Section};
use crate::telemetry::counters::{self, Event, Outcome};

/// What logs and counters show for a client that left before its response began. The number is nginx's.
const CLIENT_LEFT: u16 = 499;

#[derive(Default)]
pub(in crate::serve) struct Record {
    /// When the request had been read. `None` if nobody is looking.
    pub(in crate::serve) began: Option<Instant>,
    /// From then until the head was ready.
    pub(in crate::serve) latency: Duration,
    /// `None` until the head is written.
    pub(in crate::serve) report: Option<Report>,
    pub(in crate::serve) status: u16,
    pub(in crate::serve) head_bytes: u64,
    pub(in crate::serve) body_bytes: u64,
    /// The fields of the head, if a log reads it.
    pub(in crate::serve) head: Option<Vec<u8>>,
    /// What the outlet had queued before the head.
    earlier_bytes: usize,
}

impl Record {
    pub(in crate::serve) fn new(began: Option<Instant>, mut head: Option<Vec<u8>>) -> Self {
        head.iter_mut().for_each(Vec::clear);
        Self { began, head, ..Self::default() }
    }

    pub(in crate::serve) fn note_end(&mut self) {
        if self.status == 0 {
            self.status = CLIENT_LEFT;
            self.latency = self.began.map(|began| began.elapsed()).unwrap_or_default();
        }
    }

    pub(in crate::serve) fn outcome(&self) -> Outcome {
        self.report.map_or(Outcome::Own, Report::outcome)
    }

    pub(in crate::serve) fn count(&self) {
        let (own, outcome) = (counters::own(), self.outcome() as usize);
        own.outcomes[outcome].add(1);
        own.statuses[usize::from(self.status / 100 % 10)].add(1);
        own.events[Event::SentBytes as usize].add(self.head_bytes + self.body_bytes);
        if self.began.is_some() {
            own.latencies[outcome].add(self.latency);
        }
        if let Some(trip) = self.report.and_then(Report::trip) {
            match trip.stored {
                Ok(()) => own.forwards[trip.forward as usize].add(1),
                Err(refusal) => own.refusals[refusal.number()].add(1),
            }
        }
    }
}

/// An outlet that keeps a record of what goes through it.
pub(in crate::serve) struct Observed<'a, O> {
    pub(in crate::serve) outlet: &'a mut O,
    pub(in crate::serve) record: Record,
}

impl<O: Outlet> Observed<'_, O> {
    #[inline]
    fn begin(&mut self, status: u16) {
        self.record.status = status;
        self.record.earlier_bytes = self.outlet.queued_bytes();
    }

    #[inline]
    fn keep(&mut self, lines: FieldLines<'_>) {
        self.record.head.iter_mut().for_each(|head| head.extend_from_slice(lines.0));
    }
}

impl<O: Outlet> Outlet for Observed<'_, O> {
    const PACES_BODIES: bool = O::PACES_BODIES;

    fn follow(&mut self, terms: &ConnectionTerms) {
        self.outlet.follow(terms);
    }

    fn note(&mut self, report: Report) {
        self.record.report = Some(report);
    }

    fn interim(&mut self, head: &ResponseHead) {
        self.outlet.interim(head);
    }

    fn status(&mut self, status: u16, reason: &[u8]) {
        self.begin(status);
        self.outlet.status(status, reason);
    }

    #[inline]
    fn stored_head(&mut self, entry: &Entry) {
        self.begin(entry.validators().status);
        if self.record.head.is_some() {
            self.keep(entry.fields(Section::General, Section::Body));
        }
        self.outlet.stored_head(entry);
    }

    fn fields(&mut self, lines: FieldLines<'_>) {
        self.keep(lines);
        self.outlet.fields(lines);
    }

    #[inline]
    fn field_with(&mut self, name: &[u8], write_value: impl FnOnce(&mut Vec<u8>)) {
        let kept = &mut self.record.head;
        self.outlet.field_with(name, |out| {
            let start = out.len();
            write_value(out);
            kept.iter_mut().for_each(|head| write::field(head, name, &out[start..]));
        });
    }

    fn field(&mut self, name: &[u8], value: &[u8]) {
        self.record.head.iter_mut().for_each(|head| write::field(head, name, value));
        self.outlet.field(name, value);
    }

    #[inline]
    fn end_head(&mut self, outline: Outline) {
        let record = &mut self.record;
        if let (Some(head), Outline::Body(Some(length)) | Outline::Nothing(Some(length))) =
            (&mut record.head, outline)
        {
            write::number_field(head, b"Content-Length", length);
        }
        self.outlet.end_head(outline);
        record.head_bytes = self.outlet.queued_bytes().saturating_sub(record.earlier_bytes) as u64;
        record.latency = record.began.map(|began| began.elapsed()).unwrap_or_default();
    }

    fn copy(&mut self, data: &[u8]) {
        self.record.body_bytes += data.len() as u64;
        self.outlet.copy(data);
    }

    #[inline]
    fn copy_stored(&mut self, entry: &Arc<Entry>, range: Range<usize>) {
        self.record.body_bytes += range.len() as u64;
        self.outlet.copy_stored(entry, range);
    }

    fn share(&mut self, data: Bytes) {
        self.record.body_bytes += data.len() as u64;
        self.outlet.share(data);
    }

    fn end_body(&mut self, trailers: Option<&OwnedFields>) {
        self.outlet.end_body(trailers);
    }

    fn queued_bytes(&self) -> usize {
        self.outlet.queued_bytes()
    }

    async fn flush(&mut self) -> Result<(), Broken> {
        self.outlet.flush().await
    }
}
