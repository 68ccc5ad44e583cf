//! Filling the holes of a rule's text. Each value comes with what kind of text it is, so that it can be escaped for its place.

use std::collections::HashMap;
use std::sync::Arc;

use super::rules::CONDITION_GROUPS;
use crate::http::uri;
use crate::route::facts::{Fact, Facts};
use crate::route::template::{Captured, Lookup, Part, Template};

pub(crate) type Maps = HashMap<String, Arc<Map>>;

pub(crate) enum Map {
    /// Each key has one value, or several of which one is picked at random.
    Table(HashMap<Vec<u8>, Vec<String>>),
    Lower,
    Upper,
    Escape,
    Unescape,
}

/// A mixture counts as the later kind.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Kind {
    /// The operator wrote it, so it may name a host or begin a query.
    #[default]
    Configured,
    /// With its escapes in place.
    Sent,
    Decoded,
}

/// What holes are filled from.
#[derive(Clone, Copy)]
pub(super) struct Sources<'a> {
    pub(super) facts: Facts<'a>,
    pub(super) maps: &'a Maps,
    pub(super) query: Option<&'a [u8]>,
    pub(super) rule: Captured<'a>,
    pub(super) condition: Captured<'a>,
    pub(super) condition_kind: Kind,
}

impl Sources<'_> {
    pub(super) fn write(self, part: &Part, out: &mut Vec<u8>) -> Kind {
        match part {
            Part::Text(text) => out.extend_from_slice(text.as_bytes()),
            Part::Group(number @ CONDITION_GROUPS..) => {
                out.extend_from_slice(self.condition.group(number - CONDITION_GROUPS));
                return self.condition_kind;
            }
            Part::Group(number) => out.extend_from_slice(self.rule.group(*number)),
            Part::LastGroup(numbers) => out.extend_from_slice(self.rule.last_group(numbers)),
            Part::Fact(Fact::Query) => {
                // Earlier rules may have changed it, but it comes from the client's.
                self.facts.target();
                out.extend_from_slice(self.query.unwrap_or_default());
            }
            Part::Fact(fact) => fact.write(self.facts, out),
            Part::Lookup(lookup) => return self.look_up(lookup, out),
        }
        match part {
            Part::Text(_) => Kind::Configured,
            Part::Group(_) | Part::Fact(Fact::Path | Fact::File | Fact::DocumentRoot) => Kind::Decoded,
            _ => Kind::Sent,
        }
    }

    pub(super) fn append(self, template: &Template, out: &mut Vec<u8>) -> Kind {
        template.0.iter().map(|part| self.write(part, out)).max().unwrap_or_default()
    }

    pub(super) fn expand(self, template: &Template, out: &mut Vec<u8>) -> Kind {
        out.clear();
        self.append(template, out)
    }

    /// The key is written where its value will be.
    fn look_up(self, lookup: &Lookup, out: &mut Vec<u8>) -> Kind {
        let start = out.len();
        let mut kind = self.append(&lookup.key, out);
        let end = out.len();
        match self.maps.get(&lookup.map).map(Arc::as_ref) {
            Some(Map::Lower) => out[start..].make_ascii_lowercase(),
            Some(Map::Upper) => out[start..].make_ascii_uppercase(),
            Some(Map::Escape) => {
                (start..end).for_each(|at| uri::encode_path(&[out[at]], out));
                out.drain(start..end);
                kind = Kind::Sent;
            }
            Some(Map::Unescape) => {
                let mut at = start;
                while let Some(byte) = { uri::decoded(&out[at..end]).next() } {
                    let is_escape = out[at] == b'%' && (byte != b'%' || out[at..end].starts_with(b"%25"));
                    at += if is_escape { 3 } else { 1 };
                    out.push(byte);
                }
                out.drain(start..end);
                kind = Kind::Decoded;
            }
            Some(Map::Table(table)) => {
                let values = table.get(&out[start..]).map_or(&[][..], Vec::as_slice);
                let pick = if values.len() > 1 {
                    u32::from_le_bytes(crate::runtime::random()) as usize % values.len()
                } else {
                    0
                };
                out.truncate(start);
                out.extend_from_slice(values.get(pick).map_or(&[], String::as_bytes));
                kind = Kind::Configured;
            }
            None => out.truncate(start),
        }
        if out.len() == start { self.append(&lookup.default, out) } else { kind }
    }
}
