//! Freshening a stored response from a 304 or a HEAD (RFC 9111 sections 3.2, 4.3.4 and 4.3.5).

use super::{Rules, steering, tags};
use crate::http::{FIELD_LIMIT, Field, Fields, HEAD_LIMIT_BYTES, Name, ResponseHead, etag};

/// The fields that ask whether `stored` is still current.
pub fn conditions(stored: Fields<'_>) -> impl Iterator<Item = (Name, &[u8])> {
    [(Name::ETag, Name::IfNoneMatch), (Name::LastModified, Name::IfModifiedSince)]
        .into_iter()
        .filter_map(move |(validator, condition)| Some((condition, stored.first(validator)?)))
}

/// Whether a 304 is about `stored`. One that names another version must not freshen this one.
pub fn confirms(stored: Fields<'_>, not_modified: Fields<'_>) -> bool {
    let both = |name| stored.first(name).zip(not_modified.first(name));
    match (both(Name::ETag), both(Name::LastModified)) {
        // Servers that compress weaken the tag on a 200 and not on a 304.
        (Some((own, named)), _) => etag::weak_match(own, named),
        (None, Some((own, named))) => own.eq_ignore_ascii_case(named),
        (None, None) => true,
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum HeadVerdict {
    Same,
    Changed,
    /// Without a validator an equal length proves nothing, and a monitor's HEAD requests would keep
    /// an old page fresh for ever.
    Unknown,
}

/// What the answer to a HEAD says about `stored`.
pub fn compare_head(stored: &ResponseHead, head: &ResponseHead) -> HeadVerdict {
    let (own, named) = (stored.fields.view(), head.fields.view());
    let differs = |name| named.has(name) && named.first(name) != own.first(name);
    if head.status != 200 {
        if matches!(head.status, 301 | 308 | 404 | 410) && head.status != stored.status {
            HeadVerdict::Changed
        } else {
            HeadVerdict::Unknown
        }
    } else if stored.status != 200
        || differs(Name::ETag)
        || differs(Name::LastModified)
        || head.content_length.is_some_and(|length| Some(length) != stored.content_length)
    {
        HeadVerdict::Changed
    } else if named.has(Name::ETag) || named.has(Name::LastModified) {
        HeadVerdict::Same
    } else {
        HeadVerdict::Unknown
    }
}

/// Replaces the fields of `stored` with those of `update`. `None` if the result has outgrown what
/// any one response could be, as it would if each update brought new names.
pub fn freshened(stored: &ResponseHead, update: &ResponseHead, rules: &Rules) -> Option<ResponseHead> {
    // These describe the stored bytes, which stay as they are.
    let applies = |field: &Field<'_>| {
        !matches!(
            field.name,
            Name::ContentEncoding | Name::ContentRange | Name::ContentMd5 | Name::ContentDigest | Name::ETag
        )
    };
    let mut merged = ResponseHead { unedited: update.unedited.clone(), ..stored.clone() };
    tags::add_hidden(&mut merged, &update.hidden_tags);
    let records = [stored, update].map(|head| steering::record_in(head.fields.view()));
    let update = update.fields.view().iter().filter(applies);
    merged.fields.retain(|own| {
        let is_stale_warning = own.name == Name::Warning && own.value.starts_with(b"1");
        !is_stale_warning && !update.clone().any(|field| field.is(own.spelling))
    });
    update.for_each(|field| merged.fields.push(field.spelling, field.value));
    merged.fields.remove(Name::Steering);
    if let Some(record) = steering::freshened(records[0], records[1], &rules.steering) {
        merged.fields.set(Name::Steering, &record);
    }

    let lines = || merged.fields.view().iter();
    let bytes: usize = lines().map(|field| field.spelling.len() + field.value.len()).sum();
    (lines().count() <= 2 * FIELD_LIMIT && bytes + merged.hidden_tags.len() <= 2 * HEAD_LIMIT_BYTES)
        .then_some(merged)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::samples::response;

    #[test]
    fn an_update_replaces_whole_fields_but_not_those_of_the_body() {
        let stored =
            response(200, "A: 1\nA: 2\nB: 1\nContent-Encoding: gzip\nETag: W/\"a\"\nWarning: 110 - \"\"");
        let update = response(304, "a: 3\nC: 1\nContent-Encoding: br\nContent-Length: 9\nETag: \"a\"");
        let mut written = Vec::new();
        freshened(&stored, &update, &Rules::default()).unwrap().write(&mut written);
        assert_eq!(
            String::from_utf8(written).unwrap(),
            "HTTP/1.1 200 \r\nB: 1\r\nContent-Encoding: gzip\r\nETag: W/\"a\"\r\na: 3\r\nC: 1\r\n"
        );
    }

    #[test]
    fn a_304_must_not_name_another_version() {
        let stored = response(200, "ETag: W/\"a\"\nLast-Modified: one");
        for (lines, expected) in [
            ("A: 1", true),
            ("ETag: \"a\"\nLast-Modified: two", true),
            ("ETag: \"b\"\nLast-Modified: one", false),
            ("Last-Modified: two", false),
        ] {
            assert_eq!(
                confirms(stored.fields.view(), response(304, lines).fields.view()),
                expected,
                "{lines}"
            );
        }
    }

    #[test]
    fn what_a_head_proves() {
        let stored = response(200, "ETag: \"a\"\nContent-Length: 5");
        for (status, lines, expected) in [
            (200, "ETag: \"a\"\nContent-Length: 5", HeadVerdict::Same),
            (200, "ETag: \"a\"\nContent-Length: 6", HeadVerdict::Changed),
            (200, "ETag: \"b\"", HeadVerdict::Changed),
            (200, "Content-Length: 5", HeadVerdict::Unknown),
            (410, "A: 1", HeadVerdict::Changed),
            (405, "A: 1", HeadVerdict::Unknown),
        ] {
            assert_eq!(compare_head(&stored, &response(status, lines)), expected, "{status} {lines}");
        }
    }
}
