//! Origins whose site is filled in for each request, and whether the configuration confines what that can be.
//!
//! One that is not confined may reach only what a forward proxy may. Maps and variables can be defined after the
//! rules that use them, so that is decided last.

use std::sync::Arc;

use super::shapes::{self, Freedom, Shape};
use crate::config::builder::Builder;
use crate::config::findings::Place;
use crate::config::upstream::{Chosen, Upstream};
use crate::route::facts::Fact;
use crate::route::pattern::Pattern;
use crate::route::rewriting::{CONDITION_GROUPS, Map, Rule, Test};
use crate::route::template::{Part, Template};

#[derive(Default)]
pub(in crate::config) struct Choices {
    /// Each with the upstream that stands for it.
    sites: Vec<(usize, Template, Captures, Place)>,
    assignments: Vec<(String, Template, Captures)>,
}

/// The patterns that a text's groups come from.
#[derive(Clone, Default)]
pub(super) struct Captures {
    own: Option<Pattern>,
    of_conditions: Vec<Pattern>,
    /// What an expression captures is taken to be anything.
    has_expression: bool,
}

impl Captures {
    pub(super) fn of(pattern: Option<&Pattern>) -> Self {
        Self { own: pattern.cloned(), ..Self::default() }
    }

    pub(super) fn of_rule(rule: &Rule) -> Self {
        let mut captures = Self::of(Some(&rule.pattern));
        for condition in &rule.conditions {
            match &condition.test {
                Test::Pattern(pattern) => captures.of_conditions.push(pattern.clone()),
                Test::Expression(_) => captures.has_expression = true,
                Test::Text { .. } | Test::Number(..) | Test::File(_) => {}
            }
        }
        captures
    }

    fn shape(&self, number: usize) -> Shape {
        let (patterns, number) = match number.checked_sub(CONDITION_GROUPS) {
            Some(_) if self.has_expression => return Shape::ANY,
            Some(number) => (&self.of_conditions[..], number),
            None => (self.own.as_slice(), number),
        };
        let shapes = patterns.iter().filter_map(|pattern| shapes::of_groups(pattern).get(number).copied());
        shapes.reduce(Shape::or).unwrap_or(Shape::ANY)
    }
}

pub(super) fn note_assignment(builder: &mut Builder, name: &str, value: &Template, captures: Captures) {
    if name.eq_ignore_ascii_case(crate::route::NO_PROXY_VARIABLE) {
        builder.host().forwarding.reads_variables = true;
    }
    builder.pending.choices.assignments.push((name.into(), value.clone(), captures));
}

/// Into the site, and the path with all that follows it.
pub(super) fn split(url: &Template, captures: &Captures) -> (Template, Template) {
    let mut parts = url.0.clone();
    let mut end = 0;
    while let Some(part) = parts.get(end) {
        if let Part::Text(text) = part {
            let socket = text.find('|').filter(|_| text.starts_with("unix:")).unwrap_or(0);
            let scheme = text[socket..]
                .find("://")
                .map(|at| socket + at)
                .filter(|at| !text[socket..*at].contains(['/', '?']));
            let start = scheme.map_or(0, |at| at + 3);
            if let Some(length) =
                text[start..].find(['/', '?']).filter(|_| scheme.is_some() || !text.starts_with("unix:"))
            {
                let (site, path) = text.split_at(start + length);
                let halves = [site, path].map(|half| Part::Text(half.into()));
                let has_site = !site.is_empty();
                parts.splice(end..=end, halves.into_iter().skip(usize::from(!has_site)));
                end += usize::from(has_site);
                break;
            }
        } else if end > 0 && starts_path(&parts, end, captures) {
            break;
        }
        end += 1;
    }
    let path = parts.split_off(end);
    (Template(parts), Template(path))
}

/// As `$1` does in `http://backend$1`, which must not run on into the host's name.
fn starts_path(parts: &[Part], position: usize, captures: &Captures) -> bool {
    let ends_name = !matches!(&parts[position - 1], Part::Text(text) if text.ends_with(['/', '.', '-', ':']));
    let is_suffix = |part: &Part| matches!(part, Part::Text(text) if text.starts_with(['.', '-', ':']) && text.contains('/'));
    match &parts[position] {
        Part::Fact(Fact::Path) => true,
        Part::Group(number) => {
            let shape = captures.shape(*number);
            ends_name
                && (shape.starts_with_slash
                    || (shape.freedom == Freedom::Any && !parts.get(position + 1).is_some_and(is_suffix)))
        }
        _ => false,
    }
}

/// The upstream for a site, which may have holes.
pub(super) fn upstream(
    builder: &mut Builder,
    site: &Template,
    captures: Captures,
    parameters: &[String],
) -> Result<usize, String> {
    let start = site.start();
    if is_fixed(site) || super::proxy::is_for_program(start) {
        return super::proxy::upstream(builder, start, parameters);
    }
    if start.starts_with("unix:") || start.starts_with("balancer:") {
        return Err("the name of a pool or a socket must be fixed".into());
    }
    let mut tuning = builder.default_tuning.clone();
    super::balancers::tune(builder, &mut tuning, parameters)?;
    let upstreams = &mut builder.config.upstreams;
    builder.pending.choices.sites.push((upstreams.len(), site.clone(), captures, builder.line.place.clone()));
    upstreams.push(Upstream { chosen: Some(Chosen { tuning, is_confined: false }), ..Upstream::default() });
    Ok(upstreams.len() - 1)
}

pub(super) fn is_fixed(site: &Template) -> bool {
    matches!(site.0[..], [] | [Part::Text(_)])
}

pub(in crate::config) fn resolve(builder: &mut Builder) {
    let Choices { sites, assignments } = std::mem::take(&mut builder.pending.choices);
    for (upstream, site, captures, place) in sites {
        let maps = builder.config.hosts.all.iter().flat_map(|host| &host.maps).collect();
        let is_confined = Judge { maps, assignments: &assignments }.confines(&site, &captures);
        builder.config.upstreams[upstream]
            .chosen
            .iter_mut()
            .for_each(|chosen| chosen.is_confined = is_confined);
        if !is_confined {
            let text = "a client can choose this origin, so it must have a public address, or a name that \
                        ProxyAllowPrivate lists";
            builder.findings.notice(&place, text);
        }
    }
}

#[derive(Clone)]
struct Judge<'a> {
    maps: Vec<(&'a String, &'a Arc<Map>)>,
    assignments: &'a [(String, Template, Captures)],
}

impl Judge<'_> {
    /// A client may pick from a list, choose the port, or add letters and digits to a name that the operator began.
    fn confines(&self, site: &Template, captures: &Captures) -> bool {
        let (mut has_fixed_text, mut needs_fixed_text, mut is_in_port) = (false, false, false);
        for part in &site.0 {
            if let Part::Text(text) = part {
                let after_scheme = text.split_once("://").map(|(_, rest)| rest);
                let (host, port) = crate::http::split_once(after_scheme.unwrap_or(text).as_bytes(), b':');
                has_fixed_text &= after_scheme.is_none();
                has_fixed_text |= !is_in_port && Shape::of_text(host).has_fixed_text;
                is_in_port |= port.is_some();
                continue;
            }
            let shape = self.part(part, captures);
            match shape.freedom {
                Freedom::Listed => {}
                Freedom::Label => needs_fixed_text |= !is_in_port && !shape.has_fixed_text,
                Freedom::Any => return false,
            }
        }
        has_fixed_text || !needs_fixed_text
    }

    fn template(&self, template: &Template, captures: &Captures) -> Shape {
        // The operator's text could be a scheme or a port, which confines no name beside it.
        let shape = |part: &Part| match part {
            Part::Text(text) if text.contains([':', '/']) && template.0.len() > 1 => Shape::default(),
            part => self.part(part, captures),
        };
        template.0.iter().map(shape).reduce(Shape::then).unwrap_or_default()
    }

    fn part(&self, part: &Part, captures: &Captures) -> Shape {
        match part {
            Part::Text(text) => Shape::of_text(text.as_bytes()),
            Part::Group(number) => captures.shape(*number),
            Part::Fact(Fact::Scheme | Fact::LocalAddress) => Shape::default(),
            Part::Fact(Fact::Variable(name, _)) => {
                // One that is made from another variable can be anything.
                let inner = Self { assignments: &[], ..self.clone() };
                let own = self.assignments.iter().filter(|(own, ..)| own.eq_ignore_ascii_case(name));
                own.map(|(_, value, captures)| inner.template(value, captures))
                    .reduce(Shape::or)
                    .unwrap_or(Shape::ANY)
            }
            Part::Lookup(lookup) => {
                let named = self.maps.iter().filter(|(name, _)| **name == lookup.map);
                let values = named.map(|(_, map)| match ***map {
                    Map::Table(_) => Shape::default(),
                    Map::Lower | Map::Upper => self.template(&lookup.key, captures),
                    _ => Shape::ANY,
                });
                let default =
                    (!lookup.default.0.is_empty()).then(|| self.template(&lookup.default, captures));
                values.chain(default).reduce(Shape::or).unwrap_or_default()
            }
            _ => Shape::ANY,
        }
    }
}
