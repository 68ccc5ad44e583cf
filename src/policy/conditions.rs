//! Answering a client's own conditions and ranges (RFC 9110 sections 13 and 14, RFC 9111 section 4.3.2).

use std::ops::Range;

use super::freshness::{date_in, date_of};
use crate::http::range::{RangeSet, RangeSpec};
use crate::http::{Fields, Method, Name, Request, etag};
use crate::runtime::Moment;

/// A range that starts within this distance of the bytes at hand is waited for. One further away
/// is asked of the origin.
const NEAR_BYTES: u64 = 256 * 1024;

/// When a response last changed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Modified {
    /// `Last-Modified`, or else `Date`.
    pub unix_seconds: i64,
    /// The time identifies one version (RFC 9110 section 8.8.2.2).
    pub is_strong: bool,
}

impl Modified {
    /// For a response that no date can describe.
    pub const UNKNOWN: Self = Self { unix_seconds: i64::MAX, is_strong: false };

    pub fn of(response: Fields<'_>, received: Moment) -> Self {
        let (date, stated) = (date_of(response, received), date_in(response, Name::LastModified, received));
        Self { unix_seconds: stated.unwrap_or(date), is_strong: stated.is_some_and(|stated| stated < date) }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Validators<'a> {
    pub status: u16,
    pub etag: Option<&'a [u8]>,
    /// What a content coding adds to it.
    pub etag_suffix: &'static [u8],
    pub modified: Modified,
}

#[derive(Clone, Copy, Debug)]
pub enum Selection<'a> {
    NotModified,
    Whole,
    Ranges(RangeSet<'a>),
}

/// Whether [`select`] could choose anything but the whole.
pub fn has_any(request: Fields<'_>) -> bool {
    request.has(Name::IfNoneMatch) || request.has(Name::IfModifiedSince) || request.has(Name::Range)
}

pub fn select<'a>(request: Request<'a>, response: &Validators<'_>, now: Moment) -> Selection<'a> {
    let fields = request.fields();
    let is_read = matches!(request.head.method, Method::Get | Method::Head);
    if is_read && matches!(response.status, 200..=299) && is_unchanged(fields, response, now) {
        return Selection::NotModified;
    }
    match requested_ranges(request) {
        Some(ranges) if response.status == 200 && range_still_applies(fields, response, now) => {
            Selection::Ranges(ranges)
        }
        _ => Selection::Whole,
    }
}

/// The conditions that only an origin judges, which quickhit is for local files.
pub fn meets_preconditions(request: Fields<'_>, response: &Validators<'_>, now: Moment) -> bool {
    if request.has(Name::IfMatch) {
        let mut tags = request.all(Name::IfMatch).flat_map(etag::list);
        return tags.any(|tag| tag == b"*" || response.etag.is_some_and(|own| etag::strong_match(own, tag)));
    }
    date_in(request, Name::IfUnmodifiedSince, now).is_none_or(|since| response.modified.unix_seconds <= since)
}

#[inline]
pub fn requested_ranges(request: Request<'_>) -> Option<RangeSet<'_>> {
    RangeSet::parse(request.fields().only(Name::Range).filter(|_| request.head.method == Method::Get)?)
}

fn is_unchanged(request: Fields<'_>, response: &Validators<'_>, now: Moment) -> bool {
    if request.has(Name::IfNoneMatch) {
        let mut tags = request.all(Name::IfNoneMatch).flat_map(etag::list);
        let is_own =
            |tag| response.etag.is_some_and(|own| etag::weak_match_with(own, response.etag_suffix, tag));
        return tags.any(|tag| tag == b"*" || is_own(tag));
    }
    date_in(request, Name::IfModifiedSince, now).is_some_and(|since| response.modified.unix_seconds <= since)
}

fn range_still_applies(request: Fields<'_>, response: &Validators<'_>, now: Moment) -> bool {
    !request.has(Name::IfRange)
        || request
            .only(Name::IfRange)
            .zip(response.etag)
            .is_some_and(|(tag, own)| etag::strong_match(own, tag))
        || (response.modified.is_strong
            && date_in(request, Name::IfRange, now) == Some(response.modified.unix_seconds))
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Parts {
    Unsatisfiable,
    One(Range<u64>),
    Several(Vec<Range<u64>>),
}

/// The parts of a body of `total` bytes. A single range allocates nothing.
pub fn parts(ranges: RangeSet<'_>, total: u64) -> Parts {
    let mut resolved = ranges.specs().filter_map(|spec| spec.resolve(total));
    let Some(first) = resolved.next() else { return Parts::Unsatisfiable };
    let Some(second) = resolved.next() else { return Parts::One(first) };
    let as_asked: Vec<_> = [first, second].into_iter().chain(resolved).collect();

    // Overlaps are merged, so that no request gets more than the body's worth of bytes.
    let mut merged = as_asked.clone();
    merged.sort_unstable_by_key(|part| part.start);
    merged.dedup_by(|next, kept| {
        let overlaps = next.start < kept.end;
        if overlaps {
            kept.end = kept.end.max(next.end);
        }
        overlaps
    });
    match merged.len() {
        1 => Parts::One(merged.remove(0)),
        count if count == as_asked.len() => Parts::Several(as_asked),
        _ => Parts::Several(merged),
    }
}

/// Whether every range starts soon after the `arrived` bytes of a body that is being downloaded.
pub fn is_near(ranges: RangeSet<'_>, arrived: u64, total: Option<u64>) -> bool {
    ranges.specs().all(|spec| match (spec, total) {
        (_, Some(total)) => spec.resolve(total).is_none_or(|part| part.start <= arrived + NEAR_BYTES),
        (RangeSpec::From { first, .. }, None) => first <= arrived + NEAR_BYTES,
        (RangeSpec::Suffix { .. }, None) => false,
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::samples::{self, NOW, Sample, date};
    use proptest::prelude::*;

    fn status(request: &str, status: u16, response: &str) -> u16 {
        let (sample, response) = (Sample::new(request), samples::response(status, response));
        let fields = response.fields.view();
        let validators = Validators {
            etag_suffix: b"",
            status,
            etag: fields.only(Name::ETag),
            modified: Modified::of(fields, NOW),
        };
        match select(sample.presented().request, &validators, NOW) {
            Selection::NotModified => 304,
            Selection::Whole => status,
            Selection::Ranges(_) => 206,
        }
    }

    #[test]
    fn conditions_against_a_stored_response() {
        let stored = format!("ETag: \"a,b\"\nLast-Modified: {}", date(-100));
        for (lines, expected) in [
            ("If-None-Match: \"x\\\", W/\"a,b\"".to_owned(), 304),
            ("If-None-Match: *".to_owned(), 304),
            ("If-None-Match: \"a\"".to_owned(), 200),
            (format!("If-None-Match: \"x\"\nIf-Modified-Since: {}", date(0)), 200),
            (format!("If-Modified-Since: {}", date(-100)), 304),
            (format!("If-Modified-Since: {}", date(-101)), 200),
            ("If-Modified-Since: soon".to_owned(), 200),
            ("Range: bytes=0-1".to_owned(), 206),
            ("Range: bytes=0-1\nIf-None-Match: \"a,b\"".to_owned(), 304),
            ("Range: bytes=0-1\nIf-Range: \"a,b\"".to_owned(), 206),
            ("Range: bytes=0-1\nIf-Range: W/\"a,b\"".to_owned(), 200),
            (format!("Range: bytes=0-1\nIf-Range: {}", date(-100)), 206),
            (format!("Range: bytes=0-1\nIf-Range: {}", date(-99)), 200),
        ] {
            assert_eq!(status(&format!("GET /\n{lines}"), 200, &stored), expected, "{lines}");
        }
    }

    #[test]
    fn conditions_that_do_not_apply() {
        let now = date(0);
        assert_eq!(status("GET /\nIf-None-Match: *", 404, "A: 1"), 404);
        assert_eq!(status("GET /\nRange: bytes=0-1", 404, "A: 1"), 404);
        assert_eq!(status("HEAD /\nRange: bytes=0-1", 200, "A: 1"), 200);
        assert_eq!(status("GET /\nRange: bytes=0-1\nIf-Range: W/\"a\"", 200, "ETag: W/\"a\""), 200);
        assert_eq!(
            status(
                &format!("GET /\nRange: bytes=0-1\nIf-Range: {now}"),
                200,
                &format!("Last-Modified: {now}")
            ),
            200
        );
    }

    proptest! {
        #[test]
        fn parts_cover_each_requested_byte_once(specs in prop::collection::vec((0_u64..40, 0_u64..10), 1..6), total in 0_u64..40) {
            let value: Vec<_> = specs.iter().map(|(first, more)| format!("{first}-{}", first + more)).collect();
            let value = format!("bytes={}", value.join(","));
            let mut sent: Vec<u64> = match parts(RangeSet::parse(value.as_bytes()).unwrap(), total) {
                Parts::Unsatisfiable => Vec::new(),
                Parts::One(part) => part.collect(),
                Parts::Several(parts) => parts.into_iter().flatten().collect(),
            };
            sent.sort_unstable();
            let wanted = (0..total).filter(|at| specs.iter().any(|(first, more)| (*first..=first + more).contains(at)));
            prop_assert_eq!(sent, wanted.collect::<Vec<_>>());
        }
    }
}
