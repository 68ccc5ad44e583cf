//! Building a rule's result. It is built in escaped form, so nothing that a client sends can add a query, a fragment or
//! a host to it.

use super::holes::{Kind, Sources};
use super::rules::{CONDITION_GROUPS, Substitution};
use crate::http::uri::{self, Site};
use crate::http::{split_once, write};
use crate::route::facts::Fact;
use crate::route::mapping::append_path;
use crate::route::template::Part;

impl Substitution {
    /// Returns whether it is a whole URL. What it takes from outside the path also goes in the partition, as the key
    /// may lack it.
    pub(super) fn write(&self, sources: Sources<'_>, value: &mut Vec<u8>, out: &mut Vec<u8>) -> bool {
        out.clear();
        let mut is_url = self.is_url;
        let (site, rest) = self.text.0.split_at(self.site_parts);
        for part in site {
            value.clear();
            match sources.write(part, value) {
                Kind::Decoded => uri::encode_path(value, out),
                kind => uri::encode_within(value, kind == Kind::Configured, out),
            }
        }
        if !site.is_empty() {
            sources.facts.share(out);
        }
        let site_length = out.len();
        for part in rest {
            value.clear();
            let (kind, start) = (sources.write(part, value), out.len());
            is_url |= start == 0 && kind == Kind::Configured && Site::split(value).is_some();
            self.append(part, kind, value, out);
            if !matches!(part, Part::Text(_) | Part::Group(..CONDITION_GROUPS) | Part::Fact(Fact::Path)) {
                sources.facts.share(&out[start..]);
            }
        }
        // The path must not run on into the name of the host.
        if !site.is_empty() && !matches!(out[site_length..], [] | [b'/' | b'?', ..]) {
            out.insert(site_length, b'/');
        }
        value.clear();
        value.extend(out.drain(memchr::memchr(b'#', out).unwrap_or(out.len())..));
        self.settle_query(sources.query, out);
        out.extend_from_slice(value);
        is_url
    }

    fn append(&self, part: &Part, kind: Kind, value: &[u8], out: &mut Vec<u8>) {
        let is_in_query = memchr::memchr2(b'?', b'#', out).is_some();
        match (kind, self.escaped_space) {
            (Kind::Configured, _) if self.may_have_fragment => uri::encode_unsafe(value, out),
            (Kind::Configured, _) => uri::encode_within(value, true, out),
            (_, Some(space)) if is_in_query && matches!(part, Part::Group(_)) => {
                for &byte in value {
                    match byte {
                        b' ' => out.extend_from_slice(space.as_bytes()),
                        _ if byte.is_ascii_alphanumeric() || byte == b'_' => out.push(byte),
                        _ => write::display(out, format_args!("%{byte:02x}")),
                    }
                }
            }
            (Kind::Decoded, _) if is_in_query => uri::encode_parameter(value, out),
            (Kind::Decoded, _) => append_path(out, value),
            (Kind::Sent, _) => uri::encode_within(value, is_in_query, out),
        }
    }

    /// The old query stays if there is no new one, or follows the new one under `QSA`.
    fn settle_query(&self, old: Option<&[u8]>, out: &mut Vec<u8>) {
        let (path, own) = split_once(out, b'?');
        let (path_length, keeps_old) =
            (path.len(), !self.discards_query && (own.is_none() || self.appends_query));
        out.extend((out.len() == path_length).then_some(b'?'));
        if let Some(old) = old.filter(|old| !old.is_empty() && keeps_old) {
            out.extend((out.len() > path_length + 1).then_some(b'&'));
            out.extend_from_slice(old);
        }
        if out.len() == path_length + 1 {
            out.pop();
        }
    }
}
