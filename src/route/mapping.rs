//! The rules that map a path to an origin, a file or another URL.

use super::facts::{Fact, Facts};
use super::path::{after_prefix, escaped_after_prefix, escaped_part, may_climb};
use super::pattern::Groups;
use super::sections::Matcher;
use super::template::{Captured, Part, Template};
use super::{Audience, Profile, Rejection};
use crate::http::uri::{self, Authority, Site, Target};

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
    /// Only if the site has holes, or the path has variables. A fixed site is then empty.
    pub(crate) site: Option<Template>,
    /// `nocanon`: empty segments reach the origin.
    pub(crate) keeps_spelling: bool,
    /// It was written with `ws://`, and so are its `<Proxy>` sections.
    pub(crate) is_websocket: bool,
}

/// Gives the site at the start of `url` its one spelling, and puts it in the partition. Returns its length.
pub(super) fn settle_site(
    url: &mut Vec<u8>,
    audience: &Audience,
    scratch: &mut Vec<u8>,
) -> Result<usize, Rejection> {
    if url.starts_with(b"ws") {
        url.splice(..2, *b"http");
    }
    let (site, rest) = Site::split(url).ok_or(Rejection::NoOrigin)?;
    let host = site.authority.host.strip_suffix(b".").unwrap_or(site.authority.host);
    let is_label = |label: &[u8]| {
        !label.is_empty() && label.iter().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(byte))
    };
    if !(host.starts_with(b"[") || host.split(|&byte| byte == b'.').all(is_label)) || site.port() == 0 {
        return Err(Rejection::NoOrigin);
    }
    scratch.clear();
    Site { authority: Authority { host, ..site.authority }, ..site }.write(scratch);
    audience.share(scratch);
    let length = url.len() - rest.len();
    url.splice(..length, scratch.iter().copied());
    Ok(scratch.len())
}

/// What the rules of a host can know beside the path.
#[derive(Clone, Copy)]
pub(super) struct Surroundings<'a> {
    pub(super) audience: &'a Audience,
    /// `None` if no rule of the host reads a variable.
    pub(super) facts: Option<&'a Facts<'a>>,
    pub(super) profile: &'a Profile,
}

impl Surroundings<'_> {
    /// Without `ProxyPassInterpolateEnv`, the hole is only text.
    fn write_variable(self, name: &str, out: &mut Vec<u8>, scratch: &mut Vec<u8>) {
        scratch.clear();
        match self.facts.filter(|_| self.profile.forwarding.interpolates == Some(true)) {
            Some(facts) => _ = facts.write_variable(name, "", scratch),
            None => scratch.extend(["${", name, "}"].iter().flat_map(|text| text.bytes())),
        }
        if out.contains(&b'?') {
            uri::encode_parameter(scratch, out)
        } else {
            uri::encode_within(scratch, false, out)
        }
    }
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
        around: Surroundings<'_>,
        out: &mut Vec<u8>,
        scratch: &mut Vec<u8>,
    ) -> Result<Proxied, Rejection> {
        let Some(found) = self.matcher.look_in(asked.decoded)? else { return Ok(Proxied::NoMatch) };
        let Some(target) = &self.target else { return Ok(Proxied::Excluded) };
        let groups = if let Found::Groups(groups) = found { groups } else { Groups::default() };
        if let Some(site) = &target.site {
            self.fill_url(target, site, asked, &groups, around, [&mut *out, scratch])?;
        } else {
            target.path.0.iter().for_each(|part| fill(part, asked, &groups, out));
            self.end_path(target, false, 0, asked, out, scratch)?;
        }
        append_query(out, asked.target.query);
        Ok(Proxied::To { upstream: target.upstream, is_websocket: target.is_websocket })
    }

    #[inline(never)]
    fn fill_url(
        &self,
        target: &ProxyTarget,
        site: &Template,
        asked: Asked<'_>,
        groups: &Groups,
        around: Surroundings<'_>,
        [out, scratch]: [&mut Vec<u8>; 2],
    ) -> Result<(), Rejection> {
        let write = |template: &Template, out: &mut Vec<u8>, scratch: &mut Vec<u8>| {
            for part in &template.0 {
                match part {
                    Part::Fact(Fact::Variable(name, _)) => around.write_variable(name, out, scratch),
                    part => fill(part, asked, groups, out),
                }
            }
        };
        write(site, out, scratch);
        let start = if site.0.is_empty() { 0 } else { settle_site(out, around.audience, scratch)? };
        write(&target.path, out, scratch);
        self.end_path(target, site.has_groups(), start, asked, out, scratch)
    }

    /// Adds what the rule has not matched to the path that begins at `start`.
    #[inline(always)]
    fn end_path(
        &self,
        target: &ProxyTarget,
        has_used_groups: bool,
        start: usize,
        asked: Asked<'_>,
        out: &mut Vec<u8>,
        scratch: &mut Vec<u8>,
    ) -> Result<(), Rejection> {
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
            Matcher::Pattern(_) if !has_used_groups && !target.path.has_groups() => {
                out.extend_from_slice(spelling)
            }
            Matcher::Pattern(_) => {}
        }
        if !out[start..].starts_with(b"/") {
            out.insert(start, b'/');
        }
        // Cutting a segment in two can leave a dot segment, as `/img..` does after `/img`.
        scratch.clear();
        scratch.extend(uri::decoded(Target::parse(&out[start..]).path));
        if may_climb(scratch) { Err(Rejection::BadPath) } else { Ok(()) }
    }
}

#[inline(always)]
fn fill(part: &Part, asked: Asked<'_>, groups: &Groups, out: &mut Vec<u8>) {
    match part {
        // As it was spelt, so that an encoded slash stays one.
        Part::Group(number) if !out.contains(&b'?') => {
            out.extend_from_slice(escaped_part(asked.escaped, groups.range(*number)))
        }
        part => write_part(part, Captured::of(asked.decoded, groups), out),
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
    /// With the values of its expression in place, if it has one. Each is escaped for where it stands.
    pub(super) fn filled(&self, facts: Facts<'_>) -> Option<Self> {
        self.url.facts().next()?;
        let (mut url, mut value) = (Vec::new(), Vec::new());
        for part in &self.url.0 {
            let Part::Fact(fact) = part else {
                write_part(part, Captured::default(), &mut url);
                continue;
            };
            value.clear();
            fact.write(facts, &mut value);
            match (fact, url.contains(&b'?')) {
                (Fact::Path | Fact::File | Fact::Variable(..), true) => {
                    uri::encode_parameter(&value, &mut url)
                }
                (Fact::Path | Fact::File | Fact::Variable(..) | Fact::Computed(_), false) => {
                    uri::encode_path(&value, &mut url)
                }
                (_, is_in_query) => uri::encode_within(&value, is_in_query, &mut url),
            }
        }
        Some(Self {
            matcher: None,
            status: self.status,
            url: Template::literal(&String::from_utf8_lossy(&url)),
        })
    }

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
