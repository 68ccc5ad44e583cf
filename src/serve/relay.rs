//! Passing a response that is not stored from the origin to one client, at that client's pace.

use std::ops::Range;

use super::answer::{Answer, Plan, Shape};
use super::report::Report;
use super::send::Held;
use super::{Broken, Outline, OwnedRequest, Service, Sink};
use crate::filter;
use crate::http::{Method, Name};
use crate::origin::Response;
use crate::policy::Presented;
use crate::policy::conditions::{Modified, Validators};
use crate::store::{Content, Key};

pub(super) struct Relay {
    pub(super) response: Box<Response>,
    /// The origin did not see the client's conditions and ranges, so they are applied here.
    pub(super) applies_conditions: bool,
}

impl Relay {
    pub(super) async fn send(
        self,
        service: &Service,
        request: &OwnedRequest,
        report: Report,
        sink: &mut impl Sink,
    ) -> Result<(), Broken> {
        let Some(mut wanted) = self.begin(request, report, sink) else { return Ok(()) };
        let mut body = self.response.body;
        loop {
            let data = body.data();
            let clamp = |offset: u64| offset.min(data.len() as u64) as usize;
            sink.copy(&data[clamp(wanted.start)..clamp(wanted.end)]);
            wanted =
                wanted.start.saturating_sub(data.len() as u64)..wanted.end.saturating_sub(data.len() as u64);
            if body.is_last() || wanted.is_empty() {
                sink.end_body(body.trailers());
                return Ok(());
            }
            body.consume();
            sink.flush().await?;
            body.fill().await.map_err(|error| {
                service.log_failure(request, &error);
                Broken
            })?;
        }
    }

    /// Writes the head, and returns the bytes of the body that must follow.
    fn begin(&self, request: &OwnedRequest, report: Report, sink: &mut impl Sink) -> Option<Range<u64>> {
        let (Response { head, timing, .. }, profile, presented) =
            (&*self.response, request.profile(), request.presented());
        let own_fields = &request.route().vary;
        // The client's conditions say nothing about a page's source.
        let is_source = request.is_filtered() && filter::chain_for(head, request.route()).syntaxes.any();
        let (shape, request) =
            (if is_source { Shape::Whole } else { self.shape(&presented) }, presented.request);
        if shape != Shape::Whole {
            let held = Held::for_one_client(Key::NONE, head, Content::Inline(&[]), *timing);
            let answer = Answer { profile, request, entry: &held.entry, report, own_fields, coding: None };
            let Plan::Bytes(part) = answer.begin(shape, head.content_length, timing.received, sink) else {
                return None;
            };
            return Some(part);
        }
        head.write(sink.head());
        sink.head().extend_from_slice(own_fields);
        report.write(sink, request.method_text(), None, profile);
        if head.has_body() && request.head.method != Method::Head {
            sink.end_head(Outline::Body(head.content_length));
            return Some(0..Plan::END);
        }
        sink.end_head(Outline::Nothing(head.content_length.filter(|_| head.has_body())));
        None
    }

    fn shape(&self, presented: &Presented<'_>) -> Shape {
        let (head, now) = (&self.response.head, self.response.timing.received);
        let (asked, fields) = (presented.fields(), head.fields.view());
        // Without Last-Modified the origin would have ignored If-Modified-Since, and so must we.
        let has_condition = asked.has(Name::IfNoneMatch) || asked.has(Name::IfModifiedSince);
        let has_date = fields.has(Name::LastModified);
        if !self.applies_conditions || !(has_condition || asked.has(Name::Range)) {
            return Shape::Whole;
        }
        let modified = if has_date { Modified::of(fields, now) } else { Modified::UNKNOWN };
        let validators =
            Validators { status: head.status, etag: fields.first(Name::ETag), etag_suffix: b"", modified };
        match Shape::of(presented.request, &validators, head.content_length, now) {
            // The parts may be in any order, and the body goes by only once.
            Shape::Several(_) => Shape::Whole,
            shape => shape,
        }
    }
}
