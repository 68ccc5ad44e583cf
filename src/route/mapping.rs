//! The rules that map a path to an origin, a file or another URL.

use super::Rejection;
use super::path::{after_prefix, escaped_after_prefix, escaped_part, may_climb};
use super::pattern::Groups;
use super::sections::Matcher;
use super::template::{Captured, Part, Template};
use crate::http::uri::{self, Site, Target};

/// A path in the three forms that rules need.
#[derive(Clone, Copy)]
pub(super) struct Asked<'a> {
    pub(super) target: Target<'a>,
    pub(super) escaped: &'a [u8],
    pub(super) decoded: &'a [u8],
}

enum Found<'a> {
    /// What follows a prefix.
    Rest(&'a [u8]),
    Groups(Groups),
}

impl Matcher {
    fn look_in<'a>(&self, path: &'a [u8]) -> Result<Option<Found<'a>>, Rejection> {
        Ok(match self {
            Self::Prefix(prefix) => after_prefix(path, prefix).map(Found::Rest),
            Self::Pattern(pattern) => pattern.find(path)?.map(Found::Groups),
        })
    }
}

/// What was captured is decoded, so it is escaped again: no client can add a `?` or a parameter.
fn write_url(template: &Template, captured: Captured<'_>, out: &mut Vec<u8>) {
    template.0.iter().for_each(|part| write_part(part, captured, out));
}

fn write_part(part: &Part, captured: Captured<'_>, out: &mut Vec<u8>) {
    match part {
        Part::Text(text) => uri::encode_unsafe(text.as_bytes(), out),
        Part::Group(number) if out.contains(&b'?') => uri::encode_parameter(captured.group(*number), out),
        Part::Group(number) => append_path(out, captured.group(*number)),
        Part::LastGroup(_) | Part::Fact(_) | Part::Lookup(_) => {}
    }
}

/// Keeps the path from running into the name of a host.
pub(super) fn append_path(out: &mut Vec<u8>, path: &[u8]) {
    if !matches!(path, [] | [b'/', ..]) && matches!(Site::split(out), Some((_, []))) && !out.ends_with(b".") {
        out.push(b'/');
    }
    uri::encode_path(path, out);
}

fn append_query(out: &mut Vec<u8>, query: Option<&[u8]>) {
    if let Some(query) = query {
        out.push(if out.contains(&b'?') { b'&' } else { b'?' });
        out.extend_from_slice(query);
    }
}

#[derive(Clone)]
pub(crate) struct ProxyRule {
    pub(crate) matcher: Matcher,
    /// `None` for `!`.
    pub(crate) target: Option<ProxyTarget>,
}

#[derive(Clone)]
pub(crate) struct ProxyTarget {
    pub(crate) upstream: usize,
    pub(crate) path: Template,
    /// `nocanon`: empty segments reach the origin.
    pub(crate) keeps_spelling: bool,
    /// It was written with `ws://`, and so are its `<Proxy>` sections.
    pub(crate) is_websocket: bool,
}

pub(super) enum Proxied {
    NoMatch,
    Excluded,
    To { upstream: usize, is_websocket: bool },
}

impl ProxyRule {
    /// Writes the target for the origin. `scratch` saves an allocation.
    pub(super) fn map(
        &self,
        asked: Asked<'_>,
        out: &mut Vec<u8>,
        scratch: &mut Vec<u8>,
    ) -> Result<Proxied, Rejection> {
        let Some(found) = self.matcher.look_in(asked.decoded)? else { return Ok(Proxied::NoMatch) };
        let Some(target) = &self.target else { return Ok(Proxied::Excluded) };
        let groups = if let Found::Groups(groups) = found { groups } else { Groups::default() };
        for part in &target.path.0 {
            match part {
                // As it was spelt, so that an encoded slash stays one.
                Part::Group(number) if !out.contains(&b'?') => {
                    out.extend_from_slice(escaped_part(asked.escaped, groups.range(*number)))
                }
                part => write_part(part, Captured::of(asked.decoded, &groups), out),
            }
        }
        scratch.clear();
        scratch.extend(uri::decoded(asked.target.path));
        let spelling =
            if target.keeps_spelling && !may_climb(scratch) { asked.target.path } else { asked.escaped };
        match &self.matcher {
            Matcher::Prefix(prefix) => {
                let rest =
                    escaped_after_prefix(spelling, prefix).or(escaped_after_prefix(asked.escaped, prefix));
                out.extend_from_slice(rest.ok_or(Rejection::NotFound)?);
            }
            Matcher::Pattern(_) if !target.path.has_groups() => out.extend_from_slice(spelling),
            Matcher::Pattern(_) => {}
        }
        if !out.starts_with(b"/") {
            out.insert(0, b'/');
        }
        // Cutting a segment in two can leave a dot segment, as `/img..` does after `/img`.
        scratch.clear();
        scratch.extend(uri::decoded(Target::parse(out).path));
        if may_climb(scratch) {
            return Err(Rejection::BadPath);
        }
        append_query(out, asked.target.query);
        Ok(Proxied::To { upstream: target.upstream, is_websocket: target.is_websocket })
    }
}

pub struct Redirect {
    /// `None` for all that its section covers.
    pub(crate) matcher: Option<Matcher>,
    pub(crate) status: u16,
    /// Empty for a status that needs none.
    pub(crate) url: Template,
}

impl Redirect {
    /// Writes the `Location`, which may lack its site.
    pub(super) fn map(&self, asked: Asked<'_>, out: &mut Vec<u8>) -> Result<Option<u16>, Rejection> {
        let found = match &self.matcher {
            Some(matcher) => matcher.look_in(asked.decoded)?,
            None => Some(Found::Rest(&[])),
        };
        match found {
            None => return Ok(None),
            Some(_) if self.url.0.is_empty() => return Ok(Some(self.status)),
            Some(Found::Groups(groups)) => write_url(&self.url, Captured::of(asked.decoded, &groups), out),
            Some(Found::Rest(rest)) => {
                write_url(&self.url, Captured::default(), out);
                append_path(out, rest);
            }
        }
        if !out.contains(&b'?') {
            let fragment = out.split_off(memchr::memchr(b'#', out).unwrap_or(out.len()));
            append_query(out, asked.target.query);
            out.extend(fragment);
        }
        Ok(Some(self.status))
    }
}

#[derive(Clone)]
pub(crate) struct Alias {
    pub(crate) matcher: Matcher,
    pub(crate) path: Template,
}

impl Alias {
    /// The part of the path that no request can change.
    pub(crate) fn root(&self) -> &str {
        let start = self.path.start();
        if self.path.has_groups() { &start[..start.rfind('/').unwrap_or(0)] } else { start }
    }

    /// Writes the file's path. Returns whether the alias matches.
    pub(super) fn map(&self, path: &[u8], out: &mut Vec<u8>) -> Result<bool, Rejection> {
        match self.matcher.look_in(path)? {
            None => return Ok(false),
            Some(Found::Rest(rest)) => {
                out.extend_from_slice(self.path.start().as_bytes());
                out.extend((!rest.is_empty() || path.ends_with(b"/")).then_some(b'/'));
                out.extend_from_slice(rest);
            }
            Some(Found::Groups(groups)) => self.path.0.iter().for_each(|part| match part {
                Part::Text(text) => out.extend_from_slice(text.as_bytes()),
                Part::Group(number) => out.extend_from_slice(&path[groups.range(*number)]),
                Part::LastGroup(_) | Part::Fact(_) | Part::Lookup(_) => {}
            }),
        }
        out.dedup_by(|next, kept| (*next, *kept) == (b'/', b'/'));
        if may_climb(out) { Err(Rejection::BadPath) } else { Ok(true) }
    }
}
