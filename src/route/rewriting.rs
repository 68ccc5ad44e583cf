//! Applying `RewriteRule` and `RewriteCond`. It allocates nothing once its buffers have grown.
//!
//! Patterns see the decoded path, as in httpd. The result is built in escaped form, so nothing that
//! a client sends can add a query, a fragment or a host to it.

use super::facts::{Fact, Facts};
use super::mapping::append_path;
use super::path::may_climb;
use super::pattern::{Groups, Pattern};
use super::template::{Captured, Part, Template};
use super::variables::Change;
use super::{Audience, Reads, Rejection, Route};
use crate::http::uri::{self, Target};
use crate::http::{split_once, write};

/// Where the numbers of `%0` to `%9` start among groups.
pub(crate) const CONDITION_GROUPS: usize = 10;

#[derive(Default)]
pub(crate) struct Rewrites {
    pub(crate) is_on: bool,
    pub(crate) rules: Vec<Rule>,
    /// Those that have been read since the last rule.
    pub(crate) pending: Vec<Condition>,
}

pub(crate) struct Rule {
    /// A hash of its text and its conditions'.
    pub(crate) identity: u64,
    pub(crate) pattern: Pattern,
    pub(crate) is_negated: bool,
    pub(crate) conditions: Vec<Condition>,
    /// `None` for `-`.
    pub(crate) substitution: Option<Substitution>,
    pub(crate) effect: Effect,
    pub(crate) is_last: bool,
    pub(crate) assignments: Vec<(String, Option<Template>)>,
}

pub(crate) struct Substitution {
    pub(crate) path: Template,
    pub(crate) is_url: bool,
    pub(crate) query: Option<Template>,
    pub(crate) appends_query: bool,
}

pub(crate) struct Condition {
    pub(crate) text: String,
    pub(crate) subject: Template,
    pub(crate) pattern: Pattern,
    /// `=TEXT` captures nothing.
    pub(crate) is_comparison: bool,
    pub(crate) is_negated: bool,
    pub(crate) is_alternative: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Effect {
    Nothing,
    /// Another file below the `DocumentRoot`.
    File,
    PassThrough,
    Proxy {
        upstream: usize,
        is_websocket: bool,
    },
    Redirect(u16),
    /// A status that needs no `Location`.
    Status(u16),
}

#[derive(Default)]
pub(super) struct Rewriter {
    /// The result: a path or a URL, and any query.
    pub(super) target: Vec<u8>,
    decoded: Vec<u8>,
    next: Vec<u8>,
    subject: Vec<u8>,
    /// The subject of the last condition that captured.
    captured: Vec<u8>,
    value: Vec<u8>,
}

/// What holes are filled from.
#[derive(Clone, Copy)]
struct Sources<'a> {
    facts: Facts<'a>,
    query: Option<&'a [u8]>,
    rule: Captured<'a>,
    condition: Captured<'a>,
    is_condition_decoded: bool,
}

impl Sources<'_> {
    /// Returns whether what it wrote is decoded text.
    fn write(self, part: &Part, out: &mut Vec<u8>) -> bool {
        match part {
            Part::Text(text) => out.extend_from_slice(text.as_bytes()),
            Part::Group(number @ CONDITION_GROUPS..) => {
                out.extend_from_slice(self.condition.group(number - CONDITION_GROUPS));
                return self.is_condition_decoded;
            }
            Part::Group(number) => out.extend_from_slice(self.rule.group(*number)),
            Part::LastGroup(numbers) => out.extend_from_slice(self.rule.last_group(numbers)),
            Part::Fact(Fact::Query) => {
                // Earlier rules may have changed it, but it comes from the client's.
                self.facts.target();
                out.extend_from_slice(self.query.unwrap_or_default());
            }
            Part::Fact(fact) => fact.write(self.facts, out),
        }
        matches!(part, Part::Group(_) | Part::Fact(Fact::Path))
    }

    fn expand(self, template: &Template, out: &mut Vec<u8>) -> bool {
        out.clear();
        template.0.iter().fold(false, |is_decoded, part| self.write(part, out) | is_decoded)
    }
}

impl Rewrites {
    pub(crate) fn is_active(&self) -> bool {
        self.is_on && !self.rules.is_empty()
    }
}

impl Rewriter {
    /// `subject` is the decoded path, or a forward proxy's URL. This adds to the route's variables, audience and `vary`.
    pub(super) fn apply(
        &mut self,
        rewrites: &Rewrites,
        arrival: super::Arrival<'_>,
        subject: Option<&[u8]>,
        route: &mut Route,
    ) -> Result<Effect, Rejection> {
        let mut effect = Effect::Nothing;
        let Route { path, variables, audience, vary, .. } = route;
        let Self { target, decoded, next, subject: tested, captured, value } = self;
        // Every request runs the rules, so only what comes of them goes in the partition.
        let facts = Facts::new(arrival, path, variables, &[], audience).for_decision();
        subject.unwrap_or(path).clone_into(decoded);
        target.clear();
        arrival.presented.request.target().write(target);

        for rule in &rewrites.rules {
            let found = rule.pattern.find(decoded)?;
            if found.is_some() == rule.is_negated {
                continue;
            }
            let groups = found.unwrap_or_default();
            let sources = Sources {
                facts,
                query: split_once(target, b'?').1,
                rule: Captured::of(decoded, &groups),
                condition: Captured::default(),
                is_condition_decoded: false,
            };
            let Some((groups, is_condition_decoded)) = rule.judge(sources, tested, captured)? else {
                continue;
            };
            let sources =
                Sources { condition: Captured::of(captured, &groups), is_condition_decoded, ..sources };

            rule.write_vary(facts, value, vary);
            for (name, template) in &rule.assignments {
                template.iter().for_each(|template| _ = sources.expand(template, value));
                let change = if template.is_some() { Change::Set(&value[..]) } else { Change::Unset };
                variables.assign(name, change, audience.reads());
            }
            if let Some(substitution) = &rule.substitution {
                audience.share(itoa::Buffer::new().format(rule.identity).as_bytes());
                substitution.write(sources, value, next, audience);
                std::mem::swap(target, next);
                decoded.clear();
                // As in httpd, later rules see a redirect as a whole URL.
                if matches!(rule.effect, Effect::Redirect(_)) && !substitution.is_url {
                    facts.site().write(decoded);
                }
                decoded.extend(uri::decoded(Target::parse(target).path));
            }
            if rule.effect != Effect::Nothing {
                effect = rule.effect;
            }
            if rule.is_last {
                break;
            }
        }
        // That a rule was not applied says as much about the client as if it had been.
        if audience.reads() != Reads::NOTHING {
            for (name, _) in rewrites.rules.iter().flat_map(|rule| &rule.assignments) {
                variables.assign(name, Change::Skipped, audience.reads());
            }
        }
        let is_routed = matches!(effect, Effect::File | Effect::PassThrough | Effect::Proxy { .. });
        if is_routed && may_climb(decoded) { Err(Rejection::BadPath) } else { Ok(effect) }
    }
}

impl Rule {
    /// If its conditions hold: the groups of the last that captured, and whether its subject was decoded.
    fn judge(
        &self,
        sources: Sources<'_>,
        tested: &mut Vec<u8>,
        captured: &mut Vec<u8>,
    ) -> Result<Option<(Groups, bool)>, Rejection> {
        let (mut groups, mut is_condition_decoded) = (Groups::default(), false);
        'all: for alternatives in self.conditions.split_inclusive(|condition| !condition.is_alternative) {
            for condition in alternatives {
                let sources =
                    Sources { condition: Captured::of(captured, &groups), is_condition_decoded, ..sources };
                let is_decoded = sources.expand(&condition.subject, tested);
                let found = condition.pattern.find(tested)?;
                if found.is_some() != condition.is_negated {
                    if let Some(found) = found.filter(|_| !condition.is_comparison) {
                        (groups, is_condition_decoded) = (found, is_decoded);
                        std::mem::swap(tested, captured);
                    }
                    continue 'all;
                }
            }
            return Ok(None);
        }
        Ok(Some((groups, is_condition_decoded)))
    }

    /// As httpd does, names the fields that the request has and that conditions looked at.
    fn write_vary(&self, facts: Facts<'_>, scratch: &mut Vec<u8>, vary: &mut Vec<u8>) {
        for fact in self.conditions.iter().flat_map(|condition| condition.subject.facts()) {
            scratch.clear();
            if let Fact::Field(name) = fact
                && !name.eq_ignore_ascii_case("host")
                && facts.write_field(name.as_bytes(), scratch)
            {
                write::field(vary, b"Vary", name.as_bytes());
            }
        }
    }
}

impl Substitution {
    /// What it takes from outside the path also goes in the partition, as the key may lack it.
    fn write(&self, sources: Sources<'_>, value: &mut Vec<u8>, out: &mut Vec<u8>, audience: &Audience) {
        let mut append = |part: &Part, is_in_query: bool, out: &mut Vec<u8>| {
            value.clear();
            let (is_decoded, start) = (sources.write(part, value), out.len());
            match (part, is_decoded, is_in_query) {
                (Part::Text(_), ..) => return uri::encode_within(value, is_in_query, out),
                (_, true, true) => uri::encode_parameter(value, out),
                (_, true, false) => append_path(out, value),
                (_, false, _) => uri::encode_within(value, is_in_query, out),
            }
            if !matches!(part, Part::Group(..CONDITION_GROUPS) | Part::Fact(Fact::Path)) {
                audience.share(&out[start..]);
            }
        };
        out.clear();
        self.path.0.iter().for_each(|part| append(part, false, out));
        if !self.is_url && !out.starts_with(b"/") {
            out.insert(0, b'/');
        }
        let path_length = out.len();
        out.push(b'?');
        self.query.iter().flat_map(|query| &query.0).for_each(|part| append(part, true, out));
        if let Some(old) =
            sources.query.filter(|old| !old.is_empty() && (self.query.is_none() || self.appends_query))
        {
            out.extend((out.len() > path_length + 1).then_some(b'&'));
            out.extend_from_slice(old);
        }
        if out.len() == path_length + 1 {
            out.pop();
        }
    }
}
