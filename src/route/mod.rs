//! From a request to its host, its destination and its merged settings.
//!
//! Sections can combine in more ways than could be merged ahead of time. So each worker merges a
//! combination when it first meets it, and routing allocates nothing from then on.

mod audience;
pub(crate) mod branches;
mod citation;
mod destination;
pub mod expression;
pub mod facts;
pub mod filters;
pub mod forwarding;
pub mod guard;
pub(crate) mod handlers;
mod hosts;
pub mod limits;
pub mod lineage;
pub mod log_format;
mod mapping;
pub mod media;
mod merge;
pub mod pages;
pub(crate) mod partition;
mod path;
pub mod pattern;
pub mod probes;
pub mod profile;
pub mod remotes;
pub(crate) mod rewriting;
mod scope;
mod sections;
pub mod substitutions;
pub mod template;
pub mod tls;
pub mod tls_facts;
pub mod variables;
pub(crate) mod withheld;

use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;

use ahash::HashMap;

use crate::policy::Presented;
use facts::Facts;
use lineage::Lineage;
use merge::Situation;
use pattern::TooComplex;
use profile::Providers;
use rewriting::Rewriter;
use scope::Coverage;
use variables::Variables;

pub use audience::{Audience, Reads};
pub(crate) use citation::Citation;
pub use citation::Place;
pub use hosts::Hosts;
pub(crate) use hosts::{Address, Application, Host};
pub use mapping::Redirect;
pub(crate) use mapping::{Alias, ProxyRule, ProxyTarget};
pub use profile::Profile;
pub(crate) use scope::Prefix;
pub(crate) use sections::{Change, Matcher, Matchers, Owner, Rank, Section, Stage};

/// Helicon's way to turn caching on and off.
pub(crate) const ENABLING_VARIABLE: &str = "cache-enable";
/// It keeps a request from every `ProxyPass`.
pub(crate) const NO_PROXY_VARIABLE: &str = "no-proxy";
/// Each turns off a [`crate::http::Coding`].
pub const CODING_VARIABLES: [&str; 3] = ["no-gzip", "no-zstd", "no-brotli"];
/// The merged profiles that a worker keeps. Beyond this it starts afresh.
const PROFILE_LIMIT: usize = 8192;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rejection {
    BadPath,
    Forbidden,
    /// A dropped block would have guarded or handled it.
    Withheld,
    /// httpd would have run it.
    Program,
    NotFound,
    Trace,
    Connect,
    Port,
    /// `OPTIONS *`, which no rule can map.
    AboutServer,
    /// What a rule has filled in is not the URL of an origin.
    NoOrigin,
    LongLine,
    LargeFields,
    LargeBody,
    Method,
    TooComplex,
}

impl Rejection {
    /// A status, and the reason.
    pub fn answer(self) -> (u16, &'static str) {
        match self {
            Self::BadPath => (400, "the path has a bad escape, or leads above the root"),
            Self::Forbidden => (403, "this may not be read"),
            Self::Withheld => (403, "this needs a module that the server lacks. `quickhit check` says which"),
            Self::Program => (501, "this would run a program, and the server runs none"),
            Self::NotFound => (404, "there is nothing at this URL"),
            Self::Trace => (405, "TRACE is switched off"),
            Self::Connect => (501, "CONNECT is only for a forward proxy"),
            Self::Port => (403, "CONNECT may not reach this port"),
            Self::AboutServer => (200, "this server speaks HTTP/1.1"),
            Self::NoOrigin => (400, "this URL leads to no valid origin"),
            Self::LongLine => (414, "the request line is longer than this server allows"),
            Self::LargeFields => (400, "the request has more or longer header lines than this server allows"),
            Self::LargeBody => (413, "the request body is larger than this URL allows"),
            Self::Method => (405, "this method is not allowed here"),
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
    /// An index into the configuration's upstreams.
    Origin(usize),
    /// The site in the URL, as for a forward proxy.
    Forward {
        allows_private: bool,
    },
    /// With the length of the part of its path that the configuration gave.
    File(usize),
    /// A host's own redirects come before access rules, and those of sections after.
    Redirect {
        status: u16,
        is_guarded: bool,
    },
    /// Another URL of this server, which is asked for in its place once the access rules have passed it.
    Internal,
    /// The page of `SetHandler server-status`.
    Status,
    Rejected(Rejection),
}

#[derive(Clone)]
pub struct Route {
    pub profile: Rc<Profile>,
    pub destination: Destination,
    /// Decoded and normalised.
    pub path: Vec<u8>,
    /// The file's path, the `Location`, or the origin's target. Empty if that is the one that was sent. For a chosen
    /// origin, the whole URL.
    pub target: Vec<u8>,
    variables: Variables,
    pub audience: Audience,
    /// Lines that rewriting adds for this client: cookies, and `Vary` for other caches. Ours has the partition.
    pub own_fields: Vec<u8>,
    /// The type that a rewrite rule gives a file. Usually empty.
    pub media_type: Vec<u8>,
    /// A rule with `END` was applied.
    pub has_ended_rewriting: bool,
}

impl Route {
    #[inline]
    pub fn facts<'a>(&'a self, arrival: Arrival<'a>) -> Facts<'a> {
        Facts::new(arrival, &self.path, &self.variables, &self.profile, &self.audience).with_file(self.name())
    }

    /// A file that a rule has tested, and that a helper must look at before the route can be trusted.
    pub fn awaited_file(&self) -> Option<Vec<u8>> {
        self.variables.awaited_file()
    }

    /// Its variables, for the request that takes its place.
    pub fn bequeath(&self) -> Vec<lineage::Inherited> {
        self.variables.bequeath()
    }

    /// Sets or unsets a variable whose value only an origin's answer decides.
    pub fn assign(&self, name: &str, value: Option<&[u8]>) {
        let change = value.map_or(variables::Change::Unset, variables::Change::Set);
        self.variables.assign(name, change, variables::Assigner::SetEnv, Reads::NOTHING);
    }

    /// httpd's `no-cache` variable prevents storing, but not hits.
    pub fn forbids_storing(&self, arrival: Arrival<'_>) -> bool {
        self.facts(arrival).unrecorded().has_variable("no-cache", variables::Stage::Last)
    }

    /// The path whose extensions count.
    pub fn name(&self) -> &[u8] {
        if let Destination::File(_) = self.destination { &self.target } else { &self.path }
    }
}

impl Default for Route {
    fn default() -> Self {
        Self {
            profile: Rc::default(),
            destination: Destination::Rejected(Rejection::NotFound),
            path: Vec::new(),
            target: Vec::new(),
            variables: Variables::default(),
            audience: Audience::default(),
            own_fields: Vec::new(),
            media_type: Vec::new(),
            has_ended_rewriting: false,
        }
    }
}

/// Who is asking, and where.
#[derive(Clone, Copy)]
pub struct Arrival<'a> {
    pub presented: &'a Presented<'a>,
    pub local: SocketAddr,
    /// The client beyond any trusted proxies. `None` if they name it in a form that is no address.
    pub visitor: Option<IpAddr>,
    /// The file that an include names, whatever its URL would lead to.
    pub file: Option<&'a NamedFile>,
    /// For one that is made on behalf of another.
    pub lineage: Option<&'a Lineage>,
    /// Of this server's own connection.
    pub tls: Option<&'a crate::runtime::TlsNames>,
}

#[derive(Clone, PartialEq, Eq)]
pub struct NamedFile {
    pub path: Vec<u8>,
    pub root_length: usize,
}

/// One worker's memory for routing by one set of hosts.
#[derive(Default)]
pub struct Router {
    /// By a situation's number, followed by the ranks of the sections.
    profiles: HashMap<Box<[u64]>, Rc<Profile>>,
    /// The one used last, which spares a simple site the hashing.
    recent: (Vec<u64>, Rc<Profile>),
    /// Of the last request.
    pub(crate) host: usize,
    pub(crate) ranks: Vec<Rank>,
    scratch: [Vec<u8>; 2],
    rewriter: Rewriter,
    /// The path before `PT` replaced it. Empty otherwise.
    first_path: Vec<u8>,
}

impl Router {
    /// Overwrites `route`, reusing its memory.
    pub fn route(&mut self, hosts: &Hosts, arrival: Arrival<'_>, route: &mut Route) {
        let presented = arrival.presented;
        self.host = hosts.select(arrival.local, presented.site.authority.host, &mut self.scratch[0]);
        self.ranks.clear();
        [&mut route.target, &mut route.own_fields, &mut route.media_type, &mut self.first_path]
            .into_iter()
            .for_each(Vec::clear);
        route.has_ended_rewriting = false;
        route.variables.clear();
        arrival.lineage.iter().for_each(|lineage| route.variables.inherit(&lineage.variables));
        route.audience.reset();
        let forwarded = destination::forwarded_site(&hosts.all[self.host], arrival);
        let destination = match forwarded {
            Some(site) => self.map_forwarded(hosts, site, arrival, route),
            None => self.map(hosts, arrival, route).and_then(|destination| {
                if let Some(application) = &hosts.all[self.host].application {
                    application.locations.find(&route.path, &mut self.ranks)?;
                }
                Ok(destination)
            }),
        };
        route.destination = destination.unwrap_or_else(Destination::Rejected);
        if self.ranks.len() > 1 {
            self.ranks.sort_unstable();
            self.ranks.dedup();
        }

        let scope = &hosts.all[self.host].scope;
        let sent = presented.request.target().path;
        let coverage = match &self.first_path[..] {
            [] => scope.cover(forwarded, sent, &route.path),
            first => scope.cover(None, sent, first).or(scope.cover(None, &route.path, &route.path)),
        };
        let mut situation = Situation {
            host: self.host,
            coverage,
            is_file: matches!(route.destination, Destination::File(_)),
            is_forwarded: forwarded.is_some(),
        };
        route.profile = self.profile(hosts, situation);
        if route.profile.outcome.has_conditions {
            self.follow_conditions(hosts, situation, arrival, route);
        }
        route.destination = destination::check(presented, route).unwrap_or_else(Destination::Rejected);
        // Before any rewriting, as the block may have guarded the path that was asked for.
        let is_withheld =
            |route: &Route| route.profile.withheld.covers(route, presented.request.method_text());
        let mut is_rewritten = false;
        if route.profile.rewrites.is_active() && !is_withheld(route) {
            let rewritten = self
                .rewrite_in_section(hosts, arrival, route)
                .unwrap_or_else(|cause| Some(Destination::Rejected(cause)));
            is_rewritten = rewritten.is_some();
            route.destination = rewritten.unwrap_or(route.destination);
            if situation.is_file && matches!(route.destination, Destination::Origin(_)) {
                situation.is_file = false;
                route.profile = self.profile(hosts, situation);
            }
        }
        let facts = route.facts(arrival).unrecorded();
        if facts.has_assigned(ENABLING_VARIABLE) {
            let value = &mut self.scratch[0];
            value.clear();
            facts.write_variable(ENABLING_VARIABLE, "", value);
            situation.coverage = Coverage::Forced(Providers::named(value).unwrap_or_default());
            route.profile = self.profile(hosts, situation);
        }
        if route.profile.outcome.has_last_rules {
            if !is_rewritten {
                route.destination =
                    destination::redirect(arrival, route).unwrap_or_else(Destination::Rejected);
            }
            if let Err(rejection) = route.profile.request_limits.check(arrival) {
                route.destination = Destination::Rejected(rejection);
            }
        }
        if route.profile.outcome.may_divert {
            route.destination = match is_withheld(route) {
                true => Destination::Rejected(Rejection::Withheld),
                false => handlers::destination(route, hosts.default_upstream),
            };
        }
    }

    fn profile(&mut self, hosts: &Hosts, situation: Situation) -> Rc<Profile> {
        let wanted = || std::iter::once(situation.number()).chain(self.ranks.iter().map(|rank| rank.0));
        let (key, recent) = &mut self.recent;
        if !wanted().eq(key.iter().copied()) {
            key.clear();
            key.extend(wanted());
            *recent = self.profiles.get(&key[..]).cloned().unwrap_or_else(|| {
                if self.profiles.len() == PROFILE_LIMIT {
                    self.profiles.clear();
                }
                let merged = Rc::new(hosts.merge(situation, &self.ranks));
                self.profiles.insert(key[..].into(), Rc::clone(&merged));
                merged
            });
        }
        Rc::clone(recent)
    }
}
