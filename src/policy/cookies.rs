//! The cookies of a request, and those by which a response is selected.

use super::names::with_plain_spelling;
use super::{Presented, Rules};
use crate::http::{Fields, Name, is_token, list, split_once};

/// LiteSpeed's plug-ins name in it the cookies that a page depends on.
const VARY_FIELD: &[u8] = b"X-LiteSpeed-Vary";

/// Each as `name=value`.
pub fn all(request: Fields<'_>) -> impl Iterator<Item = &[u8]> + Clone {
    request.all(Name::Cookie).flat_map(in_line)
}

pub fn in_line(line: &[u8]) -> impl Iterator<Item = &[u8]> + Clone {
    let mut rest = line;
    std::iter::from_fn(move || {
        let (cookie, after) = split_once(Some(rest).filter(|rest| !rest.is_empty())?, b';');
        rest = after.unwrap_or_default();
        Some(list::trim(cookie))
    })
    .filter(|cookie| !cookie.is_empty())
}

pub fn name_of(cookie: &[u8]) -> &[u8] {
    list::trim(split_once(cookie, b'=').0)
}

/// The names that a server which also ends a cookie at a comma or a space would find in its value.
pub(super) fn hidden_names(cookie: &[u8]) -> impl Iterator<Item = &[u8]> {
    let value = split_once(cookie, b'=').1.unwrap_or_default();
    let rest = memchr::memchr3(b',', b' ', b'\t', value).map_or(&[][..], |at| &value[at..]);
    rest.split(|byte| b", \t".contains(byte)).filter(|part| part.contains(&b'=')).map(name_of)
}

/// Whether the origin may read it under this name, in any letter case.
pub fn is_called(cookie: &[u8], name: &[u8]) -> bool {
    let is_it = |own: &[u8]| own.eq_ignore_ascii_case(name);
    let mut names = std::iter::once(name_of(cookie)).chain(hidden_names(cookie));
    names.any(|own| is_it(own) || with_plain_spelling(own, is_it))
}

/// The cookies that a response says it depends on.
pub fn named_by(response: Fields<'_>) -> impl Iterator<Item = &[u8]> {
    let members = response.spelt(VARY_FIELD).flat_map(list::members).map(|member| split_once(member, b'='));
    members.filter_map(|(kind, name)| {
        name.map(list::trim).filter(|name| list::trim(kind).eq_ignore_ascii_case(b"cookie") && is_token(name))
    })
}

/// Whether the response gives a selecting cookie another value than the request had. It was then made for the new one.
pub(super) fn changes_selection(response: Fields<'_>, presented: &Presented<'_>, rules: &Rules) -> bool {
    response.all(Name::SetCookie).map(|line| list::trim(split_once(line, b';').0)).any(|set| {
        let name = name_of(set);
        let selects = rules.screen.selecting_cookies.has(name)
            || named_by(response).any(|named| named.eq_ignore_ascii_case(name));
        selects && !presented.sent_cookies().any(|sent| sent == set)
    })
}
