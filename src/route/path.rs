//! The one spelling of a path by which it is routed.

use super::Rejection;
use crate::http::uri;

/// Whether decoding and normalising would leave the path as it is.
pub(super) fn is_plain(path: &[u8]) -> bool {
    let mut previous = 0;
    path.iter().all(|&byte| {
        let follows_slash = std::mem::replace(&mut previous, byte) == b'/';
        byte != b'%' && !(follows_slash && matches!(byte, b'/' | b'.'))
    })
}

/// Writes `path` without dot segments and empty ones, however they are spelt: to `escaped` with its
/// escapes as they were sent, and to `decoded` without them.
pub(super) fn read(
    path: &[u8],
    allows_encoded_slashes: bool,
    escaped: &mut Vec<u8>,
    decoded: &mut Vec<u8>,
) -> Result<(), Rejection> {
    let is_escape =
        |at: usize| path.get(at + 1..at + 3).is_some_and(|hex| hex.iter().all(u8::is_ascii_hexdigit));
    if !memchr::memchr_iter(b'%', path).all(is_escape) {
        return Err(Rejection::BadPath);
    }
    escaped.clear();
    let mut ends_in_slash = false;
    for segment in path.split(|&byte| byte == b'/').skip(1) {
        let is = |text: &[u8]| uri::decoded(segment).eq(text.iter().copied());
        ends_in_slash = is(b"") || is(b".") || is(b"..");
        if is(b"..") {
            escaped.truncate(memchr::memrchr(b'/', escaped).ok_or(Rejection::BadPath)?);
        } else if uri::decoded(segment).any(|byte| byte == 0 || (byte == b'/' && !allows_encoded_slashes)) {
            return Err(Rejection::NotFound);
        } else if !ends_in_slash {
            escaped.push(b'/');
            escaped.extend_from_slice(segment);
        }
    }
    escaped.extend(ends_in_slash.then_some(b'/'));
    decoded.clear();
    decoded.extend(uri::decoded(escaped));
    decoded.dedup_by(|next, kept| (*next, *kept) == (b'/', b'/'));
    if may_climb(decoded) { Err(Rejection::BadPath) } else { Ok(()) }
}

/// Whether any server could find a dot segment in a decoded path. Some cut segments at `\` or `;`.
pub(super) fn may_climb(path: &[u8]) -> bool {
    path.split(|byte| b"/\\".contains(byte))
        .any(|segment| matches!(segment, [b'.'] | [b'.', b'.'] | [b'.', b';', ..] | [b'.', b'.', b';', ..]))
}

/// What follows `prefix`, if that ends where a segment does.
pub(super) fn after_prefix<'a>(path: &'a [u8], prefix: &str) -> Option<&'a [u8]> {
    path.strip_prefix(prefix.as_bytes())
        .filter(|rest| prefix.ends_with('/') || matches!(rest, [] | [b'/', ..]))
}

/// The spelling of a part of the decoded path.
pub(super) fn escaped_part(escaped: &[u8], part: std::ops::Range<usize>) -> &[u8] {
    let start_of = |offset: usize| {
        let (mut at, mut count, mut previous) = (0, 0, 0);
        while let Some(byte) = uri::decoded(&escaped[at..]).next() {
            if (previous, byte) != (b'/', b'/') {
                if count == offset {
                    break;
                }
                count += 1;
            }
            (at, previous) = (at + if escaped[at] == b'%' { 3 } else { 1 }, byte);
        }
        at
    };
    if escaped.contains(&b'%') { &escaped[start_of(part.start)..start_of(part.end)] } else { &escaped[part] }
}

/// The same as [`after_prefix`] in the escaped path. `None` if the prefix was spelt with an encoded slash.
pub(super) fn escaped_after_prefix<'a>(mut escaped: &'a [u8], prefix: &str) -> Option<&'a [u8]> {
    for byte in prefix.bytes() {
        let width = if escaped.starts_with(b"%") && byte != b'/' { 3 } else { 1 };
        let (spelling, rest) = escaped.split_at_checked(width)?;
        escaped = uri::decoded(spelling).eq([byte]).then_some(rest)?;
    }
    (prefix.ends_with('/') || matches!(escaped, [] | [b'/', ..])).then_some(escaped)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn both(path: &str, allows_encoded_slashes: bool) -> Result<[String; 2], Rejection> {
        let [mut escaped, mut decoded] = [Vec::new(), Vec::new()];
        read(path.as_bytes(), allows_encoded_slashes, &mut escaped, &mut decoded)?;
        Ok([escaped, decoded].map(|text| String::from_utf8_lossy(&text).into_owned()))
    }

    #[test]
    fn spellings() {
        for (path, expected) in [
            ("/", Ok(["/", "/"])),
            ("//a///%62/./", Ok(["/a/%62/", "/a/b/"])),
            ("/a/b/%2e%2E", Ok(["/a/", "/a/"])),
            ("/a/.../%252e", Ok(["/a/.../%252e", "/a/.../%2e"])),
            ("/a/../../b", Err(Rejection::BadPath)),
            ("/a/..;/b", Err(Rejection::BadPath)),
            ("/a/..%5cb", Err(Rejection::BadPath)),
            ("/a%", Err(Rejection::BadPath)),
            ("/a%00", Err(Rejection::NotFound)),
            ("/a%2fb", Err(Rejection::NotFound)),
        ] {
            assert_eq!(both(path, false), expected.map(|pair| pair.map(String::from)), "{path}");
        }
        assert_eq!(both("/a%2f%2Fb", true), Ok(["/a%2f%2Fb".into(), "/a/b".into()]));
        assert_eq!(both("/a/..%2fb", true), Err(Rejection::BadPath));
    }

    proptest! {
        #[test]
        fn a_path_that_is_accepted_needs_no_more_normalising(path in "(/|\\.|a|%2e|%2f|%25|%){0,12}", slashes: bool) {
            if let Ok([escaped, decoded]) = both(&format!("/{path}"), slashes) {
                let mut again = Vec::new();
                uri::normalise_path(escaped.as_bytes(), &mut again);
                prop_assert_eq!(String::from_utf8_lossy(&again), &*decoded);
                prop_assert_eq!(both(&escaped, slashes), Ok([escaped, decoded]));
            }
        }
    }
}
