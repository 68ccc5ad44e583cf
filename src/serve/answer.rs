//! The head of a response that is made from an entry: whole, in part, or not modified.

use std::ops::Range;

use super::multipart::Multipart;
use super::report::Report;
use super::{Outline, Sink};
use crate::http::range::write_content_range;
use crate::http::{Coding, Method, Request, date, status_has_body, write};
use crate::policy::conditions::{self, Parts, Selection, Validators};
use crate::route::Profile;
use crate::runtime::Moment;
use crate::store::{Entry, Section};

/// What a request's conditions and ranges select.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum Shape {
    NotModified,
    Whole,
    Unsatisfiable,
    One(Range<u64>),
    Several(Vec<Range<u64>>),
}

impl Shape {
    /// Ranges are ignored for a body of unknown length, and for an empty one.
    pub(super) fn of(
        request: Request<'_>,
        validators: &Validators<'_>,
        total: Option<u64>,
        now: Moment,
    ) -> Self {
        match (conditions::select(request, validators, now), total) {
            (Selection::NotModified, _) => Self::NotModified,
            (Selection::Ranges(ranges), Some(total @ 1..)) => match conditions::parts(ranges, total) {
                Parts::Unsatisfiable => Self::Unsatisfiable,
                Parts::One(part) => Self::One(part),
                Parts::Several(parts) => Self::Several(parts),
            },
            _ => Self::Whole,
        }
    }
}

/// What must follow the head.
pub(super) enum Plan {
    Nothing,
    /// These bytes of the body. Up to [`Plan::END`] if its length is unknown.
    Bytes(Range<u64>),
    Multipart(Multipart),
}

impl Plan {
    pub(super) const END: u64 = u64::MAX;
}

pub(super) struct Answer<'a> {
    pub(super) profile: &'a Profile,
    pub(super) request: Request<'a>,
    pub(super) entry: &'a Entry,
    pub(super) report: Report,
    /// Field lines for this client alone.
    pub(super) own_fields: &'a [u8],
    /// That of the body which is sent in place of the entry's.
    pub(super) coding: Option<Coding>,
}

impl Answer<'_> {
    pub(super) fn validators(&self) -> Validators<'_> {
        Validators { etag_suffix: self.coding.map_or(&[], Coding::etag_suffix), ..self.entry.validators() }
    }

    /// Writes the head. `total` is the length of the whole body.
    pub(super) fn begin(&self, shape: Shape, total: Option<u64>, now: Moment, sink: &mut impl Sink) -> Plan {
        let (entry, out) = (self.entry, sink.head());
        let suffix = self.coding.map_or(&[][..], Coding::etag_suffix);
        let mut start = |status, end| {
            write::own_status_line(out, status);
            if end != Section::General {
                entry.write_with_etag_suffix(Section::General, end, suffix, out);
            }
        };
        let (outline, plan) = match shape {
            Shape::Whole => {
                if let Some(coding) = self.coding {
                    let start = out.len();
                    entry.write_with_etag_suffix(Section::StatusLine, Section::WholeOnly, suffix, out);
                    // Ranges count the plain bytes, so this body has none to offer.
                    write::remove_field(out, start, b"Accept-Ranges");
                    write::field(out, b"Content-Encoding", coding.token());
                } else {
                    out.extend_from_slice(entry.between(Section::StatusLine, Section::Body));
                }
                if !status_has_body(entry.validators().status) {
                    (Outline::Nothing(None), Plan::Nothing)
                } else if self.request.head.method == Method::Head {
                    (Outline::Nothing(total), Plan::Nothing)
                } else {
                    (Outline::Body(total), Plan::Bytes(0..total.unwrap_or(Plan::END)))
                }
            }
            Shape::NotModified => {
                start(304, Section::Coding);
                (Outline::Nothing(None), Plan::Nothing)
            }
            Shape::Unsatisfiable => {
                // Without the entry's fields, whose lifetime would let other caches store the 416.
                start(416, Section::General);
                out.extend_from_slice(b"Date: ");
                date::write(out, now.unix_seconds);
                out.extend_from_slice(b"\r\n");
                write_content_range(out, None, total);
                (Outline::Nothing(Some(0)), Plan::Nothing)
            }
            Shape::One(part) => {
                start(206, Section::WholeOnly);
                write_content_range(out, Some(&part), total);
                (Outline::Body(Some(part.end - part.start)), Plan::Bytes(part))
            }
            Shape::Several(parts) => {
                start(206, Section::ContentType);
                let multipart =
                    Multipart::new(parts, total, entry.between(Section::ContentType, Section::WholeOnly));
                multipart.write_content_type(out);
                (Outline::Body(Some(multipart.length())), Plan::Multipart(multipart))
            }
        };
        out.extend_from_slice(self.own_fields);
        self.report.write(sink, self.request.method_text(), Some((&entry.freshness, now.tick)), self.profile);
        sink.end_head(outline);
        plan
    }
}
