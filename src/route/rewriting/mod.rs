//! Applying `RewriteRule` and `RewriteCond`. It allocates nothing once its buffers have grown.
//!
//! As in httpd, a host's patterns see the decoded path. A section's see the file's path, less the section's own.

mod conditions;
mod holes;
mod rules;
mod substitution;

use super::facts::Facts;
use super::lineage::Descent;
use super::path::may_climb;
use super::template::{Captured, Part, Template};
use super::variables::{Assigner, Change};
use super::{Arrival, Profile, Reads, Rejection, Route};
use crate::http::uri::{self, Target};
use crate::http::{HEAD_LIMIT_BYTES, date, split_once, write};
use crate::runtime::Moment;
use holes::Sources;

pub(crate) use conditions::leading_number;
pub(crate) use holes::{Map, Maps};
pub(crate) use rules::*;

/// One run through a list of rules.
#[derive(Clone, Copy)]
pub(super) struct Run<'a> {
    pub(super) rewrites: &'a Rewrites,
    pub(super) maps: &'a Maps,
    pub(super) profile: &'a Profile,
    pub(super) arrival: Arrival<'a>,
    pub(super) is_in_section: bool,
}

#[derive(Default)]
pub(super) struct Rewriter {
    /// The result: a path or a URL, and any query.
    pub(super) target: Vec<u8>,
    /// What the next rule sees: a path, a file's path or a URL. The caller sets it for the first.
    pub(super) subject: Vec<u8>,
    /// The URL of a section's own path, with a last slash.
    base: Vec<u8>,
    next: Vec<u8>,
    tested: Vec<u8>,
    /// The subject of the last condition that captured.
    captured: Vec<u8>,
    value: Vec<u8>,
}

impl Rewriter {
    /// This adds to the route's variables, audience and own fields.
    pub(super) fn apply(&mut self, run: Run<'_>, route: &mut Route) -> Result<Effect, Rejection> {
        if run.arrival.lineage.is_some_and(|lineage| lineage.has_ended_rewriting) {
            return Ok(Effect::Nothing);
        }
        self.target.clear();
        run.arrival.presented.request.target().write(&mut self.target);
        if run.is_in_section {
            self.find_base(run, &route.path);
        }
        let rules = &run.rewrites.rules;
        let (mut effect, mut position, mut rounds) = (Effect::Nothing, 0, 0);
        while let Some(rule) = rules.get(position) {
            position += 1;
            let Some(own) = self.apply_one(rule, run, route)? else {
                position += rules[position - 1..].iter().take_while(|rule| rule.is_chained).count();
                continue;
            };
            effect = if own == Effect::Nothing { effect } else { own };
            route.has_ended_rewriting = rule.sequel == Sequel::End;
            match rule.sequel {
                _ if self.target.len() > HEAD_LIMIT_BYTES => return Err(Rejection::TooComplex),
                Sequel::Skip(count) => position = position.saturating_add(count),
                Sequel::Last | Sequel::End => break,
                Sequel::Again(limit) if rounds >= limit => return Err(Rejection::TooComplex),
                Sequel::Again(_) => (position, rounds) = (0, rounds + 1),
            }
        }
        // That a rule was not applied says as much about the client as if it had been.
        if route.audience.reads() != Reads::NOTHING {
            for (name, _) in rules.iter().flat_map(|rule| &rule.assignments) {
                route.variables.assign(name, Change::Skipped, Assigner::HostRule, route.audience.reads());
            }
        }
        let is_routed = !matches!(effect, Effect::Nothing | Effect::Redirect(_) | Effect::Status(_));
        if is_routed && may_climb(&self.subject) { Err(Rejection::BadPath) } else { Ok(effect) }
    }

    /// Without `RewriteBase`, it is what the request's path has before the part that patterns see.
    fn find_base(&mut self, run: Run<'_>, path: &[u8]) {
        let prefix = run.rewrites.prefix.as_deref().unwrap_or("/").as_bytes();
        let by_path = self.subject.strip_prefix(prefix).and_then(|rest| path.strip_suffix(rest));
        let by_root = || prefix.strip_prefix(run.profile.document_root.as_deref()?.as_bytes());
        let stated = run.rewrites.base.as_deref().map(str::as_bytes);
        self.base.clear();
        uri::encode_path(
            stated.or(by_path.filter(|base| base.ends_with(b"/"))).or_else(by_root).unwrap_or(prefix),
            &mut self.base,
        );
    }

    /// `None` if the rule does not apply.
    fn apply_one(
        &mut self,
        rule: &Rule,
        run: Run<'_>,
        route: &mut Route,
    ) -> Result<Option<Effect>, Rejection> {
        let Route { path, variables, audience, own_fields, media_type, .. } = route;
        let Self { target, subject, next, tested, captured, value, .. } = self;
        // Every request runs the rules, so only what comes of them goes in the partition.
        let facts = Facts::new(run.arrival, path, variables, run.profile, audience);
        let facts = facts.with_file(subject).before_set_env().for_decision();
        // A redirect from an index to its directory is common, and would lead in a circle.
        let is_for_index = || run.arrival.lineage.is_some_and(|lineage| lineage.descent == Descent::Index);
        if (rule.skips_subrequests && facts.is_subrequest())
            || (run.is_in_section && matches!(rule.effect, Effect::Redirect(_)) && is_for_index())
        {
            return Ok(None);
        }
        let prefix = run.rewrites.prefix.as_deref().unwrap_or_default().as_bytes();
        let seen = subject.strip_prefix(prefix).unwrap_or(subject);
        let found = rule.pattern.find(seen)?;
        if found.is_some() == rule.is_negated {
            return Ok(None);
        }
        let groups = found.unwrap_or_default();
        let sources = Sources {
            facts,
            maps: run.maps,
            query: split_once(split_once(target, b'#').0, b'?').1,
            rule: Captured::of(seen, &groups),
            condition: Captured::default(),
            condition_kind: Default::default(),
        };
        let Some((groups, condition_kind)) = rule.judge(sources, tested, captured)? else { return Ok(None) };
        let sources = Sources { condition: Captured::of(captured, &groups), condition_kind, ..sources };

        rule.write_vary(facts, value, own_fields);
        for (name, template) in &rule.assignments {
            template.iter().for_each(|template| _ = sources.expand(template, value));
            let change = if template.is_some() { Change::Set(&value[..]) } else { Change::Unset };
            let assigner = if run.is_in_section { Assigner::SectionRule } else { Assigner::HostRule };
            variables.assign(name, change, assigner, audience.reads());
        }
        for (cookie, lifetime) in &rule.cookies {
            write_cookie(cookie, *lifetime, sources, value, next);
            write::field(own_fields, b"Set-Cookie", next);
        }
        if let Some(template) = &rule.media_type {
            sources.expand(template, media_type);
            media_type.retain(|byte| !byte.is_ascii_control());
            media_type.make_ascii_lowercase();
            audience.share(media_type);
        }
        let Some(substitution) = &rule.substitution else { return Ok(Some(rule.effect)) };
        audience.share(itoa::Buffer::new().format(rule.identity).as_bytes());
        let is_url = substitution.write(sources, value, next);
        let effect = if is_url && rule.effect == Effect::File { Effect::Redirect(302) } else { rule.effect };
        // As in httpd, later rules see a redirect as a whole URL.
        value.clear();
        if matches!(effect, Effect::Redirect(_)) && !is_url {
            facts.site().write(value);
        }
        if substitution.site_parts > 0 {
            let start = super::mapping::settle_site(next, audience, tested)?;
            if !next[start..].starts_with(b"/") {
                next.insert(start, b'/');
            }
        }
        std::mem::swap(target, next);
        self.take_result(run, effect, is_url);
        Ok(Some(effect))
    }

    /// Makes `target` a path of the site unless it is a URL, and `subject` what the next rule sees. `value` has the
    /// site of a redirect.
    fn take_result(&mut self, run: Run<'_>, effect: Effect, is_url: bool) {
        let Self { target, subject, base, next, value, .. } = self;
        let is_relative = !is_url && !target.starts_with(b"/");
        let is_on_file = run.is_in_section && !is_url && !matches!(effect, Effect::Proxy { .. });
        let prefix = run.rewrites.prefix.as_deref().filter(|_| is_on_file);
        subject.clear();
        subject.extend(is_relative.then(|| prefix.unwrap_or("/").bytes()).into_iter().flatten());
        subject.extend(uri::decoded(Target::parse(target).path));

        // A result may be a file's own path, as after `%{REQUEST_FILENAME}`.
        let mut length_of = |start: Option<&str>| {
            next.clear();
            uri::encode_path(start.filter(|start| start.len() > 1)?.trim_end_matches('/').as_bytes(), next);
            next.push(b'/');
            target.starts_with(next).then_some(next.len())
        };
        let (cut, start): (_, &[u8]) = match () {
            _ if is_relative => (0, if is_on_file { base } else { b"/" }),
            _ if !is_on_file => (0, b""),
            _ if let Some(length) = length_of(prefix) => (length, base),
            _ if let Some(length) = length_of(run.profile.document_root.as_deref()) => (length, b"/"),
            _ => (0, b""),
        };
        next.clear();
        next.extend(start.iter().chain(&target[cut..]));
        std::mem::swap(target, next);
        if !value.is_empty() {
            value.extend(uri::decoded(Target::parse(target).path));
            std::mem::swap(subject, value);
        }
    }
}

/// What is filled in cannot end the cookie's value, or add an attribute.
fn write_cookie(
    cookie: &Template,
    lifetime: Option<i64>,
    sources: Sources<'_>,
    value: &mut Vec<u8>,
    out: &mut Vec<u8>,
) {
    out.clear();
    for part in &cookie.0 {
        value.clear();
        sources.write(part, value);
        for &byte in value.iter() {
            match (part, byte) {
                (Part::Text(_), _) if byte >= b' ' => out.push(byte),
                (_, ..=b' ' | b';' | b',' | 0x7f..) => write::display(out, format_args!("%{byte:02X}")),
                _ => out.push(byte),
            }
        }
    }
    if let Some(seconds) = lifetime {
        out.extend_from_slice(b"; expires=");
        date::write(out, (Moment::now().unix_seconds + seconds).max(0));
    }
}
