//! When parts of a body, from separate responses, may be joined (RFC 9111 section 3.4).

use std::ops::Range;

use super::conditions::Validators;
use crate::http::range::ContentRange;
use crate::http::{Framing, Name, ResponseHead, etag, write};

/// Whether another response can prove that it has the very same bytes.
pub fn has_strong_validator(response: &Validators<'_>) -> bool {
    response.etag.map_or(response.modified.is_strong, |tag| !etag::is_weak(tag))
}

pub fn content_range(part: &ResponseHead) -> Option<ContentRange> {
    let stated =
        ContentRange::parse(part.fields.view().only(Name::ContentRange).filter(|_| part.status == 206)?)?;
    part.content_length.is_none_or(|length| length == stated.part.end - stated.part.start).then_some(stated)
}

/// The head that all of the body would have had.
pub fn whole_head(part: &ResponseHead, total: u64) -> ResponseHead {
    let reason = write::reason_phrase(200).into();
    let framing = Framing::Length(total);
    let mut whole =
        ResponseHead { status: 200, reason, framing, content_length: Some(total), ..part.clone() };
    whole
        .fields
        .retain(|field| !matches!(field.name, Name::ContentRange | Name::ContentMd5 | Name::ContentDigest));
    whole
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum PartVerdict {
    /// With the bytes of the body that it holds.
    Fits(Range<u64>),
    /// The server has another version, or none.
    Outdates,
    /// It says nothing about the stored version.
    Unusable,
}

pub fn offers_ranges(head: &ResponseHead) -> bool {
    head.fields.view().spelt(b"Accept-Ranges").any(|unit| unit.eq_ignore_ascii_case(b"bytes"))
}

/// What the answer to a request for the bytes from `position` on means for `stored`, which has a strong validator.
pub fn compare_part(stored: &ResponseHead, answer: &ResponseHead, position: u64) -> PartVerdict {
    let own = stored.fields.view();
    let named = answer.fields.view();
    let validator = if own.has(Name::ETag) { Name::ETag } else { Name::LastModified };
    let is_same =
        [validator, Name::ContentEncoding].into_iter().all(|name| own.all(name).eq(named.all(name)));
    let whole = stored
        .content_length
        .filter(|length| answer.status == 200 && answer.content_length.is_none_or(|own| own == *length));
    let stated = content_range(answer).or(whole.map(|total| ContentRange { part: 0..total, total }));
    match stated {
        Some(stated) if is_same && Some(stated.total) == stored.content_length => {
            if stated.part.contains(&position) {
                PartVerdict::Fits(stated.part)
            } else {
                PartVerdict::Unusable
            }
        }
        _ if matches!(answer.status, 200..=399 | 404 | 410 | 416) => PartVerdict::Outdates,
        _ => PartVerdict::Unusable,
    }
}

#[cfg(test)]
mod tests {
    use super::PartVerdict::{Fits, Outdates, Unusable};
    use super::*;
    use crate::policy::samples::response;

    #[test]
    fn only_the_asked_bytes_of_the_same_version_fit() {
        let stored = response(200, "ETag: \"a\"\nContent-Length: 100");
        for (status, fields, expected) in [
            (206, "ETag: \"a\"\nContent-Range: bytes 10-19/100", Fits(10..20)),
            (206, "ETag: \"b\"\nContent-Range: bytes 10-19/100", Outdates),
            (206, "ETag: W/\"a\"\nContent-Range: bytes 10-19/100", Outdates),
            (206, "Content-Range: bytes 10-19/100", Outdates),
            (206, "ETag: \"a\"\nContent-Range: bytes 10-19/101", Outdates),
            (206, "ETag: \"a\"\nContent-Range: bytes 11-20/100", Unusable),
            (206, "ETag: \"a\"\nContent-Range: bytes 10-19/100\nContent-Length: 9", Outdates),
            (206, "ETag: \"a\"\nContent-Range: bytes 10-19/100\nContent-Encoding: gzip", Outdates),
            (200, "ETag: \"a\"\nContent-Length: 100", Fits(0..100)),
            (200, "ETag: \"a\"\nContent-Length: 10\nContent-Range: bytes 10-19/100", Outdates),
            (403, "", Unusable),
            (503, "", Unusable),
        ] {
            assert_eq!(compare_part(&stored, &response(status, fields), 10), expected, "{fields}");
        }
    }
}
