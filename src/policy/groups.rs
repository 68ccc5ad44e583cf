//! Cache groups (RFC 9875). Each is kept as a hidden tag.

use percent_encoding::{AsciiSet, CONTROLS, percent_encode};

use crate::http::list;

/// A tag cannot hold a separator.
const ESCAPED: &AsciiSet = &CONTROLS.add(b' ').add(b',').add(b'%');

/// For the strings in one line of `Cache-Groups` or `Cache-Group-Invalidation`. Other members mean nothing.
pub fn as_tags(value: &[u8]) -> impl Iterator<Item = Vec<u8>> {
    let as_tag = |group: Vec<u8>| format!("Cache-Groups={}", percent_encode(&group, ESCAPED)).into_bytes();
    list::members(value).filter_map(string).map(as_tag)
}

/// RFC 9651 section 4.2.5. Parameters are ignored.
fn string(member: &[u8]) -> Option<Vec<u8>> {
    let mut rest = member.strip_prefix(b"\"")?.iter().copied();
    let mut text = Vec::new();
    loop {
        match rest.next()? {
            b'"' => return matches!(rest.next(), None | Some(b';')).then_some(text),
            b'\\' => text.push(rest.next().filter(|byte| b"\"\\".contains(byte))?),
            byte @ b' '..=b'~' => text.push(byte),
            _ => return None,
        }
    }
}
