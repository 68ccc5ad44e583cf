//! Comparing entity tags (RFC 9110 section 8.8.3).

pub fn is_weak(tag: &[u8]) -> bool {
    tag.starts_with(b"W/")
}

fn opaque(tag: &[u8]) -> &[u8] {
    tag.strip_prefix(b"W/").unwrap_or(tag)
}

pub fn weak_match(one: &[u8], other: &[u8]) -> bool {
    opaque(one) == opaque(other)
}

/// Splits a tag where a suffix goes: before its closing quote.
pub fn split_for_suffix(tag: &[u8]) -> (&[u8], &[u8]) {
    tag.split_at(tag.len() - usize::from(tag.ends_with(b"\"")))
}

/// Whether `tag` is a weak match for `own` with a suffix.
pub fn weak_match_with(own: &[u8], suffix: &[u8], tag: &[u8]) -> bool {
    let (start, end) = split_for_suffix(opaque(own));
    opaque(tag).strip_prefix(start).and_then(|rest| rest.strip_prefix(suffix)) == Some(end)
}

pub fn without_suffix(tag: &[u8], suffix: &[u8]) -> Option<Vec<u8>> {
    let (start, end) = split_for_suffix(tag);
    Some([start.strip_suffix(suffix)?, end].concat())
}

pub fn strong_match(one: &[u8], other: &[u8]) -> bool {
    !is_weak(one) && one == other
}

/// The tags of an `If-None-Match` line. Unlike in other lists, a backslash escapes nothing here.
pub fn list(value: &[u8]) -> impl Iterator<Item = &[u8]> {
    let mut quoted = false;
    value
        .split(move |&byte| {
            quoted ^= byte == b'"';
            byte == b',' && !quoted
        })
        .map(<[u8]>::trim_ascii)
}
