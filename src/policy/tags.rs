//! The tags by which an origin lets its responses be purged together.

use super::groups;
use crate::http::{Fields, ResponseHead, split_once};

/// The fields that hold tags, in a response and in a PURGE alike.
pub const FIELDS: [&str; 11] = [
    "Surrogate-Key",
    "Cache-Tag",
    "Cache-Tags",
    "X-Cache-Tags",
    "Purge-Cache-Tags",
    "X-Drupal-Cache-Tags",
    "X-Magento-Tags",
    "X-LiteSpeed-Tag",
    "xkey",
    "xkey-purge",
    "xkey-softpurge",
];

fn holds_tags(name: &[u8]) -> bool {
    FIELDS.iter().any(|known| known.as_bytes().eq_ignore_ascii_case(name))
}

/// The fields differ in their separators, and no tag can hold either.
pub fn split(list: &[u8]) -> impl Iterator<Item = &[u8]> {
    list.split(|byte| byte.is_ascii_whitespace() || *byte == b',').filter(|tag| !tag.is_empty())
}

/// LiteSpeed's plug-ins write `public:a` for a tag that they purge as `a`.
fn in_value(value: &[u8]) -> impl Iterator<Item = &[u8]> {
    split(value).flat_map(|tag| tag.strip_prefix(b"public:").into_iter().chain([tag]))
}

fn in_fields(fields: Fields<'_>) -> impl Iterator<Item = &[u8]> {
    fields.iter().filter(|field| holds_tags(field.spelling)).flat_map(|field| in_value(field.value))
}

/// Both those that fields show and the hidden ones.
pub fn of(head: &ResponseHead) -> impl Iterator<Item = &[u8]> {
    in_fields(head.fields.view()).chain(split(&head.hidden_tags))
}

/// Those in field lines that have been serialised.
pub fn in_lines(lines: &[u8]) -> impl Iterator<Item = &[u8]> {
    let fields = lines.split(|&byte| byte == b'\n').map(|line| split_once(line, b':'));
    fields.filter(|(name, _)| holds_tags(name)).flat_map(|(_, value)| in_value(value.unwrap_or_default()))
}

/// Operators hide tags from clients, and still expect to purge by them.
pub fn keeping(head: &mut ResponseHead, edit: impl FnOnce(&mut ResponseHead)) {
    let before: Vec<_> = in_fields(head.fields.view()).map(<[u8]>::to_vec).collect();
    edit(head);
    if before.is_empty() || in_fields(head.fields.view()).eq(before.iter().map(Vec::as_slice)) {
        return;
    }
    add_hidden(head, &before.join(&b' '));
}

pub fn add_hidden(head: &mut ResponseHead, list: &[u8]) {
    let mut all: Vec<_> = split(list).chain(split(&head.hidden_tags)).collect();
    all.sort_unstable();
    all.dedup();
    head.hidden_tags = all.join(&b' ');
}

/// The hidden tag of the responses with this `X-Pool`. With no name, of those with any.
pub fn of_pool(name: &[u8]) -> Vec<u8> {
    [b"X-Pool=", name].concat()
}

/// Gives pools and cache groups hidden tags, in names of their own.
pub fn label(head: &mut ResponseHead) {
    let mut labels = Vec::new();
    for field in head.fields.view().iter() {
        if field.is(b"X-Pool") {
            labels.extend(split(field.value).chain([&b""[..]]).map(of_pool));
        } else if field.is(b"Cache-Groups") {
            labels.extend(groups::as_tags(field.value));
        }
    }
    if !labels.is_empty() {
        add_hidden(head, &labels.join(&b' '));
    }
}

/// Keeps tags from clients, unless the origin is being debugged.
pub fn hide(head: &mut ResponseHead) {
    if head.fields.view().spelt(b"X-Cache-Debug").next().is_none() {
        keeping(head, |head| head.fields.retain(|field| !holds_tags(field.spelling) && !field.is(b"X-Pool")));
    }
}
