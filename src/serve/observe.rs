//! Noting what each response was, for the counters and the access logs.

use std::time::{Duration, Instant};

use bytes::Bytes;

use super::report::Report;
use super::{Broken, Outline, Sink};
use crate::http::{OwnedFields, ResponseHead, parse_decimal, write};
use crate::route::profile::ConnectionTerms;
use crate::telemetry::counters::{self, Event, Outcome};

#[derive(Default)]
pub(super) struct Record {
    /// When the request had been read. `None` if nobody is looking.
    pub(super) began: Option<Instant>,
    /// From then until the head was ready.
    pub(super) latency: Duration,
    /// `None` for a page of our own.
    pub(super) report: Option<Report>,
    pub(super) status: u16,
    pub(super) head_bytes: u64,
    pub(super) body_bytes: u64,
    /// A copy of the head, if a log reads it.
    pub(super) head: Option<Vec<u8>>,
    head_start: Option<usize>,
}

impl Record {
    pub(super) fn new(began: Option<Instant>, head: Option<Vec<u8>>) -> Self {
        Self { began, head, ..Self::default() }
    }

    pub(super) fn outcome(&self) -> Outcome {
        self.report.map_or(Outcome::Own, Report::outcome)
    }

    pub(super) fn count(&self) {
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

/// A sink that keeps a record of what goes through it.
pub(super) struct Observed<'a, S> {
    pub(super) sink: &'a mut S,
    pub(super) record: Record,
}

impl<S: Sink> Sink for Observed<'_, S> {
    fn follow(&mut self, terms: &ConnectionTerms) {
        self.sink.follow(terms);
    }

    fn note(&mut self, report: Report) {
        self.record.report = Some(report);
    }

    fn interim(&mut self, head: &ResponseHead) {
        self.sink.interim(head);
    }

    fn head(&mut self) -> &mut Vec<u8> {
        let out = self.sink.head();
        self.record.head_start.get_or_insert(out.len());
        out
    }

    fn end_head(&mut self, outline: Outline) {
        let (record, out) = (&mut self.record, self.sink.head());
        let head = &out[record.head_start.unwrap_or(out.len())..];
        record.status =
            head.get("HTTP/1.1 ".len().."HTTP/1.1 200".len()).and_then(parse_decimal).unwrap_or(0) as u16;
        if let Some(copy) = &mut record.head {
            head.clone_into(copy);
            if let Outline::Body(Some(length)) | Outline::Nothing(Some(length)) = outline {
                write::number_field(copy, b"Content-Length", length);
            }
        }
        let (length, queued) = (head.len(), self.sink.queued_bytes());
        self.sink.end_head(outline);
        record.head_bytes = (length + self.sink.queued_bytes().saturating_sub(queued)) as u64;
        record.latency = record.began.map(|began| began.elapsed()).unwrap_or_default();
    }

    fn copy(&mut self, data: &[u8]) {
        self.record.body_bytes += data.len() as u64;
        self.sink.copy(data);
    }

    fn share(&mut self, data: Bytes) {
        self.record.body_bytes += data.len() as u64;
        self.sink.share(data);
    }

    fn end_body(&mut self, trailers: Option<&OwnedFields>) {
        self.sink.end_body(trailers);
    }

    fn queued_bytes(&self) -> usize {
        self.sink.queued_bytes()
    }

    async fn flush(&mut self) -> Result<(), Broken> {
        self.sink.flush().await
    }
}
