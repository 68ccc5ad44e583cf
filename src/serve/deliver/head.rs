//! The head that a client gets: whole, in part, or not modified.

use std::ops::Range;
use std::sync::Arc;

use super::multipart::Multipart;
use super::{Outlet, Outline, Report};
use crate::http::range::write_content_range;
use crate::http::{
    Coding, Field, FieldLines, Method, Name, Request, ResponseHead, date, etag, list, status_has_body, write,
};
use crate::policy::Freshness;
use crate::policy::browser::{BrowserControl, Stated};
use crate::policy::conditions::{self, Modified, Parts, Selection, Validators};
use crate::route::Profile;
use crate::runtime::Moment;
use crate::serve::response::TO_THE_END;
use crate::store::{Entry, Section};

/// What a request's conditions and ranges select.
#[derive(Debug, PartialEq, Eq)]
pub(in crate::serve) enum Shape {
    NotModified,
    Whole,
    Unsatisfiable,
    One(Range<u64>),
    Several(Vec<Range<u64>>),
}

impl Shape {
    /// Ranges are ignored for a body of unknown length, and for an empty one.
    pub(in crate::serve) fn of(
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
pub(in crate::serve) enum Plan {
    Nothing,
    /// These bytes of the body. Up to [`TO_THE_END`] if its length is unknown.
    Bytes(Range<u64>),
    Multipart(Multipart),
}

#[derive(Clone, Copy)]
pub(in crate::serve) enum HeadView<'a> {
    Stored(&'a Entry),
    Parsed(&'a ResponseHead),
}

impl<'a> HeadView<'a> {
    fn status(self) -> u16 {
        match self {
            Self::Stored(entry) => entry.validators().status,
            Self::Parsed(head) => head.status,
        }
    }

    fn reason(self) -> &'a [u8] {
        match self {
            Self::Stored(entry) => entry.reason(),
            Self::Parsed(head) => head.reason.as_bytes(),
        }
    }

    fn validators(self) -> Validators<'a> {
        match self {
            Self::Stored(entry) => entry.validators(),
            Self::Parsed(head) => {
                let fields = head.fields.view();
                // Without Last-Modified the origin would have ignored If-Modified-Since, and so must we.
                let has_date = fields.has(Name::LastModified);
                let modified = if has_date { Modified::of(fields, Moment::now()) } else { Modified::UNKNOWN };
                Validators { status: head.status, etag: fields.first(Name::ETag), etag_suffix: b"", modified }
            }
        }
    }

    /// What clients get in place of its `Cache-Control`, if anything. This is the head before any filter.
    #[inline]
    pub(in crate::serve) fn browser_control(
        self,
        profile: &Profile,
        report: Report,
    ) -> Option<&Arc<BrowserControl>> {
        if profile.browser_controls.is_empty() {
            return None;
        }
        let is_stored = match self {
            Self::Stored(entry) if entry.file().is_some() => return None,
            Self::Stored(_) => report.trip().is_none_or(|trip| trip.stored.is_ok()),
            Self::Parsed(_) => {
                report.outcome().is_hit() || report.trip().is_some_and(|trip| trip.stored.is_ok())
            }
        };
        profile.browser_controls.choose(self.stated(), is_stored)
    }

    fn stated(self) -> Stated {
        let mut stated = Stated::default();
        self.for_each(Section::General..Section::WholeOnly, |field| stated.note(field));
        stated
    }

    fn for_each(self, sections: Range<Section>, act: impl FnMut(Field<'a>)) {
        match self {
            Self::Stored(entry) => entry.fields(sections.start, sections.end).iter().for_each(act),
            Self::Parsed(head) => head
                .fields
                .view()
                .iter()
                .filter(|field| sections.contains(&Section::of(field.name)))
                .for_each(act),
        }
    }
}

pub(in crate::serve) struct Answer<'a> {
    pub(in crate::serve) profile: &'a Profile,
    pub(in crate::serve) request: Request<'a>,
    pub(in crate::serve) head: HeadView<'a>,
    /// That of the body which is sent in place of the head's own.
    pub(in crate::serve) coding: Option<Coding>,
    pub(in crate::serve) browser_control: Option<&'a BrowserControl>,
    pub(in crate::serve) own_fields: FieldLines<'a>,
    pub(in crate::serve) freshness: Option<&'a Freshness>,
    pub(in crate::serve) report: Report,
}

impl Answer<'_> {
    pub(in crate::serve) fn validators(&self) -> Validators<'_> {
        Validators { etag_suffix: self.coding.map_or(&[], Coding::etag_suffix), ..self.head.validators() }
    }

    /// Writes the head. `total` is the length of the whole body. Allocates nothing but for several ranges.
    #[inline]
    pub(in crate::serve) fn begin(
        &self,
        shape: Shape,
        total: Option<u64>,
        now: Moment,
        outlet: &mut impl Outlet,
    ) -> Plan {
        let (outline, plan) = match shape {
            Shape::Whole => {
                self.write_whole(outlet);
                if !status_has_body(self.head.status()) {
                    (Outline::Nothing(None), Plan::Nothing)
                } else if self.request.head.method == Method::Head {
                    (Outline::Nothing(total), Plan::Nothing)
                } else {
                    (Outline::Body(total), Plan::Bytes(0..total.unwrap_or(TO_THE_END)))
                }
            }
            part => self.write_part(part, total, now, outlet),
        };
        self.end(outline, now, outlet);
        plan
    }

    /// The same for a response after which both sides speak something else.
    pub(super) fn begin_switch(&self, outline: Outline, outlet: &mut impl Outlet) {
        self.write_whole(outlet);
        self.end(outline, Moment::now(), outlet);
    }

    #[inline]
    fn end(&self, outline: Outline, now: Moment, outlet: &mut impl Outlet) {
        if !self.own_fields.0.is_empty() {
            outlet.fields(self.own_fields);
        }
        let age = self.freshness.map(|freshness| (freshness, now.tick));
        let shows_age = !self.browser_control.is_some_and(|control| control.grants_time);
        self.report.write(outlet, self.request.method_text(), age, shows_age, self.profile);
        outlet.end_head(outline);
    }

    #[inline]
    fn write_whole(&self, outlet: &mut impl Outlet) {
        match (self.head, self.coding) {
            (HeadView::Stored(entry), None) if self.browser_control.is_none() => outlet.stored_head(entry),
            (head, None) => self.start(head.status(), head.reason(), Section::Body, outlet),
            (head, Some(coding)) => {
                self.start(head.status(), head.reason(), Section::WholeOnly, outlet);
                if head.status() != 304 {
                    outlet.field(b"Content-Encoding", coding.token());
                }
            }
        }
    }

    fn write_part(
        &self,
        shape: Shape,
        total: Option<u64>,
        now: Moment,
        outlet: &mut impl Outlet,
    ) -> (Outline, Plan) {
        let mut start =
            |status, end| self.start(status, write::reason_phrase(status).as_bytes(), end, outlet);
        match shape {
            Shape::One(part) => {
                start(206, Section::WholeOnly);
                outlet.field_with(b"Content-Range", |out| write_content_range(out, Some(&part), total));
                (Outline::Body(Some(part.end - part.start)), Plan::Bytes(part))
            }
            Shape::Several(parts) => {
                start(206, Section::ContentType);
                let mut content_type = Vec::new();
                self.head.for_each(Section::ContentType..Section::WholeOnly, |field| {
                    field.write(&mut content_type)
                });
                let multipart = Multipart::new(parts, total, &content_type);
                outlet.field_with(b"Content-Type", |out| multipart.write_media_type(out));
                (Outline::Body(Some(multipart.length())), Plan::Multipart(multipart))
            }
            Shape::Unsatisfiable => {
                // Without the entry's fields, whose lifetime would let other caches store the 416.
                outlet.status(416, write::reason_phrase(416).as_bytes());
                outlet.field_with(b"Date", |out| date::write(out, now.unix_seconds));
                outlet.field_with(b"Content-Range", |out| write_content_range(out, None, total));
                (Outline::Nothing(Some(0)), Plan::Nothing)
            }
            Shape::NotModified | Shape::Whole => {
                start(304, Section::Coding);
                (Outline::Nothing(None), Plan::Nothing)
            }
        }
    }

    /// Writes the status, and the fields of the sections before `end`.
    fn start(&self, status: u16, reason: &[u8], end: Section, outlet: &mut impl Outlet) {
        outlet.status(status, reason);
        let sections = Section::General..end;
        match (self.head, self.coding, self.browser_control) {
            (HeadView::Stored(entry), None, None) => {
                outlet.fields(entry.fields(sections.start, sections.end))
            }
            (head, None, None) => head.for_each(sections, |field| outlet.field(field.spelling, field.value)),
            _ => self.write_retouched(sections, outlet),
        }
    }

    /// The fields as they are for the body in a coding, or under the browser's `Cache-Control`.
    fn write_retouched(&self, sections: Range<Section>, outlet: &mut impl Outlet) {
        let (mut varies, mut replaced) = (false, Stated::default());
        let is_renewed = self.browser_control.is_some_and(|control| control.grants_time);
        self.head.for_each(sections, |field| match (field.name, self.coding) {
            (Name::CacheControl | Name::Expires, _) if self.browser_control.is_some() => replaced.note(field),
            (Name::Date | Name::Age, _) if is_renewed => {}
            (Name::ETag, Some(coding)) => outlet.field_with(field.spelling, |out| {
                let (start, end) = etag::split_for_suffix(field.value);
                [start, coding.etag_suffix(), end].iter().for_each(|part| out.extend_from_slice(part));
            }),
            // Ranges count the plain bytes, so this body has none to offer.
            (Name::Other, Some(_)) if field.is(b"Accept-Ranges") => {}
            (name, _) => {
                let is_coding = |member: &[u8]| member.eq_ignore_ascii_case(Name::AcceptEncoding.text());
                varies |= name == Name::Vary && list::members(field.value).any(is_coding);
                outlet.field(field.spelling, field.value);
            }
        });
        // It was stored before the path was compressed.
        if self.coding.is_some() && !varies {
            outlet.field(b"Vary", Name::AcceptEncoding.text());
        }
        if is_renewed {
            outlet.field_with(b"Date", |out| date::write(out, Moment::now().unix_seconds));
        }
        if let Some(control) = self.browser_control {
            outlet.field_with(b"Cache-Control", |out| write_control(control, replaced, out));
        }
    }
}

/// Includes may have made the page one client's, and that must still be said.
fn write_control(control: &BrowserControl, replaced: Stated, out: &mut Vec<u8>) {
    if replaced.is_no_store {
        return out.extend_from_slice(b"no-store");
    }
    out.extend_from_slice(control.value.as_bytes());
    if replaced.is_private && !control.value.contains("no-store") {
        out.extend_from_slice(b", private");
    }
}
