//! `No-Vary-Search`: which queries a response declares to be the same.

use sfv::{BareItem, Dictionary, ListEntry};

use crate::http::{Fields, Name, split_once, uri};

/// A longer field is disregarded, as every comparison goes through its names.
const FIELD_LIMIT_BYTES: usize = 4096;

#[derive(Debug, PartialEq, Eq)]
pub struct Variance {
    /// Decoded and sorted.
    names: Vec<Vec<u8>>,
    /// Whether only those parameters count. Otherwise all the others do.
    is_exception: bool,
    ignores_order: bool,
}

impl Variance {
    /// `None` if the field is absent or invalid, or declares nothing. Earlier drafts wrote `except` only after a
    /// bare `params`, and browsers know that form, so both are read.
    pub fn of(response: Fields<'_>) -> Option<Self> {
        if !response.has(Name::NoVarySearch) {
            return None;
        }
        let value = response.all(Name::NoVarySearch).collect::<Vec<_>>().join(&b',');
        (value.len() <= FIELD_LIMIT_BYTES).then_some(())?;
        let dictionary: Dictionary = sfv::Parser::new(&value).parse().ok()?;
        let member = |name| dictionary.iter().find(|(key, _)| key.as_str() == name).map(|(_, entry)| entry);
        let ignores_order = member("key-order").map_or(Some(false), boolean)?;
        let (is_exception, names) = match (member("params"), member("except")) {
            (None, None) => (false, Vec::new()),
            (Some(params), None) if let Some(is_all) = boolean(params) => (is_all, Vec::new()),
            (Some(params), None) => (false, names(params)?),
            (params, Some(except)) => {
                (params.map_or(Some(true), boolean).filter(|is_all| *is_all)?, names(except)?)
            }
        };
        (is_exception || ignores_order || !names.is_empty()).then_some(Self {
            names,
            is_exception,
            ignores_order,
        })
    }

    /// What all equivalent queries have in common. `None` for one with a `;`, at which some servers also split, and
    /// would find a parameter that counts within one that does not.
    pub fn essence(&self, query: &[u8]) -> Option<Vec<(Vec<u8>, Vec<u8>)>> {
        (!query.contains(&b';')).then_some(())?;
        let parameters = query.split(|&byte| byte == b'&').filter(|parameter| !parameter.is_empty());
        let mut pairs: Vec<_> = parameters
            .map(|parameter| split_once(parameter, b'='))
            .map(|(name, value)| (decoded(name), value.unwrap_or_default()))
            .filter(|(name, _)| self.names.binary_search(name).is_ok() == self.is_exception)
            .map(|(name, value)| (name, decoded(value)))
            .collect();
        if self.ignores_order {
            pairs.sort_by(|(one, _), (other, _)| one.cmp(other));
        }
        Some(pairs)
    }

    pub fn equates(&self, one: &[u8], other: &[u8]) -> bool {
        self.essence(one).is_some_and(|essence| Some(essence) == self.essence(other))
    }

    pub fn heap_bytes(&self) -> usize {
        self.names.iter().map(|name| name.len() + 2 * size_of::<Vec<u8>>()).sum()
    }
}

fn boolean(entry: &ListEntry) -> Option<bool> {
    match entry {
        ListEntry::Item(item) if let BareItem::Boolean(value) = item.bare_item => Some(value),
        _ => None,
    }
}

fn names(entry: &ListEntry) -> Option<Vec<Vec<u8>>> {
    let ListEntry::InnerList(list) = entry else { return None };
    let names = list.items.iter().map(|item| match &item.bare_item {
        BareItem::String(name) => Some(decoded(name.as_str().as_bytes())),
        _ => None,
    });
    let mut names = names.collect::<Option<Vec<_>>>()?;
    names.sort_unstable();
    Some(names)
}

/// As a form's names and values are, but bytes that are not UTF-8 stay apart.
fn decoded(text: &[u8]) -> Vec<u8> {
    let spaced: Vec<_> = text.iter().map(|&byte| if byte == b'+' { b' ' } else { byte }).collect();
    uri::decoded(&spaced).collect()
}
