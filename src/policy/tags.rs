//! The tags by which an origin lets its responses be purged together.

use crate::http::{Fields, ResponseHead, split_once};

const FIELDS: [&[u8]; 3] = [b"Surrogate-Key", b"Cache-Tag", b"xkey"];

fn holds_tags(name: &[u8]) -> bool {
    FIELDS.iter().any(|known| known.eq_ignore_ascii_case(name))
}

/// The three fields differ in their separators, and no tag can hold either.
pub fn split(list: &[u8]) -> impl Iterator<Item = &[u8]> {
    list.split(|byte| byte.is_ascii_whitespace() || *byte == b',').filter(|tag| !tag.is_empty())
}

fn in_fields(fields: Fields<'_>) -> impl Iterator<Item = &[u8]> {
    fields.iter().filter(|field| holds_tags(field.spelling)).flat_map(|field| split(field.value))
}

/// The same for lines that have been serialised.
pub fn in_lines(lines: &[u8]) -> impl Iterator<Item = &[u8]> {
    let fields = lines.split(|&byte| byte == b'\n').map(|line| split_once(line, b':'));
    fields.filter(|(name, _)| holds_tags(name)).flat_map(|(_, value)| split(value.unwrap_or_default()))
}

/// Operators hide tags from clients, and still expect to purge by them.
pub fn keeping(head: &mut ResponseHead, edit: impl FnOnce(&mut ResponseHead)) {
    let before: Vec<_> = in_fields(head.fields.view()).map(<[u8]>::to_vec).collect();
    edit(head);
    if before.is_empty() || in_fields(head.fields.view()).eq(before.iter().map(Vec::as_slice)) {
        return;
    }
    let mut all: Vec<_> = before.iter().map(Vec::as_slice).chain(split(&head.hidden_tags)).collect();
    all.sort_unstable();
    all.dedup();
    head.hidden_tags = all.join(&b' ');
}
