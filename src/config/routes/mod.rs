//! From a request to its host, its destination and its merged settings.
//!
//! Sections can combine in more ways than could be merged ahead of time. So each worker merges a
//! combination when it first meets it, and routing allocates nothing from then on.

mod hosts;
mod mapping;
mod merge;
mod path;
mod scope;
mod sections;

use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;
use std::sync::Arc;

use ahash::HashMap;

use super::pattern::TooComplex;
use super::profile::Providers;
use super::template::Facts;
use super::variables::Variables;
use super::{Config, Profile};
use crate::http::{Method, uri};
use crate::policy::Presented;
use mapping::{Asked, Proxied};
use merge::Situation;
use scope::Coverage;

pub use hosts::Hosts;
pub(super) use hosts::{Address, Host};
pub use mapping::Redirect;
pub(super) use mapping::{Alias, ProxyRule, ProxyTarget};
pub(super) use sections::{Change, Matcher, Matchers, Owner, Rank, Section, Stage};

/// Helicon's way to turn caching on and off.
pub(super) const ENABLING_VARIABLE: &str = "cache-enable";
/// The merged profiles that a worker keeps. Beyond this it starts afresh.
const PROFILE_LIMIT: usize = 8192;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rejection {
    BadPath,
    Forbidden,
    NotFound,
    Trace,
    /// `OPTIONS *`, which no rule can map.
    AboutServer,
    TooComplex,
}

impl Rejection {
    /// A status, and the reason.
    pub fn answer(self) -> (u16, &'static str) {
        match self {
            Self::BadPath => (400, "the path has a bad escape, or leads above the root"),
            Self::Forbidden => (403, "this may not be read"),
            Self::NotFound => (404, "there is nothing at this URL"),
            Self::Trace => (405, "TRACE is switched off"),
            Self::AboutServer => (200, "this server speaks HTTP/1.1"),
            Self::TooComplex => (500, "a pattern in the configuration gave up on this request"),
        }
    }
}

impl From<TooComplex> for Rejection {
    fn from(_: TooComplex) -> Self {
        Self::TooComplex
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Destination {
    /// An index into [`Config::upstreams`].
    Origin(usize),
    /// With the length of the part of its path that the configuration gave.
    File(usize),
    /// A host's own redirects come before access rules, and those of sections after.
    Redirect {
        status: u16,
        is_guarded: bool,
    },
    Rejected(Rejection),
}

#[derive(Clone)]
pub struct Route {
    pub profile: Rc<Profile>,
    pub destination: Destination,
    /// Decoded and normalised.
    pub path: Vec<u8>,
    /// The file's path, the `Location`, or the origin's target. Empty if that is the one that was sent.
    pub target: Vec<u8>,
    /// Empty until [`Router::set_variables`], unless the profile reads them.
    pub variables: Variables,
    has_variables: bool,
}

impl Default for Route {
    fn default() -> Self {
        Self {
            profile: Rc::default(),
            destination: Destination::Rejected(Rejection::NotFound),
            path: Vec::new(),
            target: Vec::new(),
            variables: Variables::default(),
            has_variables: false,
        }
    }
}

/// Who is asking, and where.
#[derive(Clone, Copy)]
pub struct Arrival<'a> {
    pub presented: &'a Presented<'a>,
    pub local: SocketAddr,
    pub visitor: Option<IpAddr>,
}

impl<'a> Arrival<'a> {
    pub fn facts(self, path: &'a [u8], variables: &'a Variables) -> Facts<'a> {
        Facts { presented: self.presented, local: self.local, visitor: self.visitor, path, variables }
    }
}

pub struct Router {
    config: Arc<Config>,
    /// By a situation's number, followed by the ranks of the sections.
    profiles: HashMap<Box<[u64]>, Rc<Profile>>,
    /// The one used last, which spares a simple site the hashing.
    recent: (Vec<u64>, Rc<Profile>),
    /// Of the last request.
    pub(super) host: usize,
    pub(super) ranks: Vec<Rank>,
    scratch: [Vec<u8>; 2],
}

impl Router {
    pub fn new(config: Arc<Config>) -> Self {
        let (profiles, recent, scratch) = Default::default();
        Self { config, profiles, recent, host: 0, ranks: Vec::new(), scratch }
    }

    /// Overwrites `route`, reusing its memory.
    pub fn route(&mut self, arrival: Arrival<'_>, route: &mut Route) {
        let (presented, hosts) = (arrival.presented, &self.config.hosts);
        self.host = hosts.select(arrival.local, presented.site.authority.host, &mut self.scratch[0]);
        self.ranks.clear();
        route.target.clear();
        route.variables.clear();
        route.has_variables = false;
        route.destination = self.map(presented, route).unwrap_or_else(Destination::Rejected);
        self.ranks.sort_unstable();
        self.ranks.dedup();

        let coverage =
            self.config.hosts.all[self.host].scope.cover(presented.request.target().path, &route.path);
        let mut situation = Situation {
            host: self.host,
            coverage,
            is_file: matches!(route.destination, Destination::File(_)),
        };
        route.profile = self.profile(situation);
        if route.profile.outcome.reads_variables {
            self.set_variables(arrival, route);
            if let Some(value) = route.variables.last_assignment(ENABLING_VARIABLE) {
                situation.coverage = Coverage::Forced(value.and_then(Providers::named).unwrap_or_default());
                route.profile = self.profile(situation);
            }
        }
        route.destination = finish(presented, route).unwrap_or_else(Destination::Rejected);
    }

    /// Runs `SetEnv` and `SetEnvIf`, which most hits can do without.
    pub fn set_variables(&mut self, arrival: Arrival<'_>, route: &mut Route) {
        if std::mem::replace(&mut route.has_variables, true) {
            return;
        }
        let none = Variables::default();
        let facts = arrival.facts(&route.path, &none);
        // As in httpd, every SetEnvIf runs before any SetEnv.
        for is_conditional in [true, false] {
            let mut setters =
                route.profile.setters.iter().filter(|setter| setter.test.is_some() == is_conditional);
            if setters
                .try_for_each(|setter| setter.apply(facts, &mut route.variables, &mut self.scratch))
                .is_err()
            {
                route.destination = Destination::Rejected(Rejection::TooComplex);
            }
            if is_conditional {
                route.variables.end_conditional();
            }
        }
    }

    /// Finds the destination, and the sections on the way to it.
    fn map(&mut self, presented: &Presented<'_>, route: &mut Route) -> Result<Destination, Rejection> {
        let Self { config, ranks, scratch: [escaped, scratch], .. } = self;
        let (hosts, target) = (&config.hosts, presented.request.target());
        let host = &hosts.all[self.host];
        target.path.clone_into(&mut route.path);
        let is_plain = path::is_plain(target.path);
        match hosts.default_upstream {
            Some(upstream) if host.is_transparent || target.path == b"*" => {
                if !is_plain {
                    uri::normalise_path(target.path, &mut route.path);
                }
                return Ok(Destination::Origin(upstream));
            }
            _ if target.path == b"*" => return Err(Rejection::AboutServer),
            _ if is_plain && memchr::memchr(b'\\', target.path).is_none() => target.path.clone_into(escaped),
            _ => path::read(target.path, host.profile.allows_encoded_slashes, escaped, &mut route.path)?,
        }
        let (asked, out) = (Asked { target, escaped, decoded: &route.path }, &mut route.target);
        let owners = [&hosts.all[0].sections, &host.sections];
        let owners = &owners[..=usize::from(self.host > 0)];
        owners.iter().try_for_each(|sections| sections.locations.find(asked.decoded, ranks))?;

        let in_sections =
            ranks.iter().filter_map(|rank| Some((rank, hosts.sections[rank.index()].proxy.as_ref()?)));
        let innermost = in_sections.max_by_key(|(rank, _)| **rank).map(|(_, rule)| rule);
        let (mut upstream, mut is_by_websocket_rule) = (None, false);
        let mut default_upstream = hosts.default_upstream;
        for rule in innermost.into_iter().chain(&host.proxies) {
            match rule.map(asked, out, scratch)? {
                Proxied::NoMatch => continue,
                Proxied::Excluded => default_upstream = None,
                Proxied::To { upstream: chosen, is_websocket } => {
                    (upstream, is_by_websocket_rule) = (Some(chosen), is_websocket)
                }
            }
            break;
        }
        if upstream.is_none() {
            for redirect in &host.redirects {
                if let Some(status) = redirect.map(asked, out)? {
                    return Ok(Destination::Redirect { status, is_guarded: false });
                }
            }
            if let Some(root_length) = map_to_file(host, asked.decoded, default_upstream.is_none(), out)? {
                if escaped.windows(3).any(|escape| escape.eq_ignore_ascii_case(b"%2f")) {
                    return Err(Rejection::NotFound);
                }
                find_file_sections(hosts, host, owners, out, ranks)?;
                return Ok(Destination::File(root_length));
            }
            uri::Target { path: escaped, ..target }.write(out);
        }
        let upstream = upstream.or(default_upstream).ok_or(Rejection::NotFound)?;
        if owners.iter().any(|sections| !sections.proxies.is_empty()) {
            scratch.clear();
            let name = &config.upstreams[upstream].name;
            scratch.extend(
                name.strip_prefix("http")
                    .filter(|_| is_by_websocket_rule)
                    .map_or(["", name], |rest| ["ws", rest])
                    .iter()
                    .flat_map(|part| part.bytes()),
            );
            scratch.extend(uri::decoded(uri::Target::parse(out).path));
            owners.iter().try_for_each(|sections| sections.proxies.find(scratch, ranks))?;
        }
        Ok(Destination::Origin(upstream))
    }

    fn profile(&mut self, situation: Situation) -> Rc<Profile> {
        let wanted = || std::iter::once(situation.number()).chain(self.ranks.iter().map(|rank| rank.0));
        let (key, recent) = &mut self.recent;
        if !wanted().eq(key.iter().copied()) {
            key.clear();
            key.extend(wanted());
            *recent = self.profiles.get(&key[..]).cloned().unwrap_or_else(|| {
                if self.profiles.len() == PROFILE_LIMIT {
                    self.profiles.clear();
                }
                let merged = Rc::new(self.config.hosts.merge(situation, &self.ranks));
                self.profiles.insert(key[..].into(), Rc::clone(&merged));
                merged
            });
        }
        Rc::clone(recent)
    }
}

/// Returns the length of the root.
fn map_to_file(
    host: &Host,
    path: &[u8],
    uses_root: bool,
    out: &mut Vec<u8>,
) -> Result<Option<usize>, Rejection> {
    for alias in &host.file_aliases {
        if alias.map(path, out)? {
            return Ok(Some(alias.root().len()));
        }
    }
    Ok(host.document_root.as_ref().filter(|_| uses_root).map(|root| {
        out.extend_from_slice(root.as_bytes());
        out.extend_from_slice(path);
        root.len()
    }))
}

fn find_file_sections(
    hosts: &Hosts,
    host: &Host,
    owners: &[&sections::Sections],
    file: &[u8],
    ranks: &mut Vec<Rank>,
) -> Result<(), TooComplex> {
    let (name, first_directory) = (&file[memchr::memrchr(b'/', file).map_or(0, |at| at + 1)..], ranks.len());
    owners.iter().try_for_each(|sections| sections.directories.find(file, ranks))?;
    host.access_files.find(file, ranks)?;
    for position in first_directory..ranks.len() {
        sections::find_among(&hosts.sections[ranks[position].index()].files, name, ranks)?;
    }
    owners.iter().try_for_each(|sections| sections.files.find(name, ranks))
}

/// Applies what only the merged settings can say.
fn finish(presented: &Presented<'_>, route: &mut Route) -> Result<Destination, Rejection> {
    let Route { profile, path, target, destination, .. } = route;
    if presented.request.head.method == Method::Trace && profile.refuses_trace {
        return Err(Rejection::Trace);
    }
    if let Destination::File(root_length) = *destination {
        let is_hidden = |name: &[u8]| {
            name.get(..3).is_some_and(|start| start.eq_ignore_ascii_case(b".ht"))
                || profile.files.access_file_names.iter().any(|hidden| hidden.as_bytes() == name)
        };
        let last_name = target.rsplit(|&byte| byte == b'/').take(1);
        if target[root_length..].split(|&byte| byte == b'/').chain(last_name).any(is_hidden) {
            return Err(Rejection::Forbidden);
        }
    }
    if matches!(
        destination,
        Destination::Origin(_)
            | Destination::File(_)
            | Destination::Redirect { .. }
            | Destination::Rejected(Rejection::NotFound)
    ) {
        let (asked, mut location) =
            (Asked { target: presented.request.target(), escaped: &[], decoded: path }, Vec::new());
        // Only one that is for all of its section outranks the host's own.
        let has_redirect = matches!(destination, Destination::Redirect { .. });
        for redirect in
            profile.redirects.iter().filter(|redirect| !has_redirect || redirect.matcher.is_none())
        {
            if let Some(status) = redirect.map(asked, &mut location)? {
                *target = location;
                return Ok(Destination::Redirect { status, is_guarded: true });
            }
        }
    }
    Ok(*destination)
}
