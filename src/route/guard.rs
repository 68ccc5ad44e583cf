//! Access rules as they were written. `access` applies them to requests.

use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;
use std::time::Duration;

use ipnet::IpNet;

use super::expression::Expression;
use super::variables::Condition;

#[derive(Clone, Debug, Default)]
pub struct Guard {
    /// The `Require` lines of the innermost section that has any.
    pub requirement: Option<Arc<Requirement>>,
    /// The same for `Order`, `Allow`, `Deny` and `Satisfy`.
    pub lists: Option<Arc<Lists>>,
    pub login: Login,
    /// Whoever no rule covers is refused, as by a forward proxy.
    pub is_closed: bool,
    /// `SSLRequireSSL`.
    pub requires_tls: bool,
    /// `SSLOptions StrictRequire`: no login can stand in for TLS.
    pub is_strict: bool,
}

/// How users prove who they are.
#[derive(Clone, Debug, Default)]
pub struct Login {
    pub is_basic: bool,
    pub realm: Option<String>,
    pub user_file: Option<Arc<std::path::Path>>,
    /// A user whom the rules refuse gets 403, and is not asked again.
    pub forbids_others: bool,
    /// As in httpd, logins are remembered only if both `AuthBasicProvider` and `AuthnCacheProvideFor` say so.
    pub(crate) consults_cache: bool,
    pub(crate) fills_cache: bool,
    pub(crate) cache_time: Option<Duration>,
    pub cache_context: LoginContext,
}

impl Login {
    /// How long a login holds without another look at the file.
    pub fn lifetime(&self) -> Option<Duration> {
        (self.consults_cache && self.fills_cache).then(|| self.cache_time.unwrap_or(Duration::from_secs(300)))
    }
}

/// Where a remembered login holds.
#[derive(Clone, Debug, Default)]
pub enum LoginContext {
    #[default]
    Directory,
    Server,
    Named(String),
}

/// The methods that a `<Limit>` or a `<LimitExcept>` covers. By default, all.
#[derive(Clone, Debug, Default)]
pub struct Methods {
    pub(crate) names: Vec<String>,
    pub(crate) is_only: bool,
}

impl Methods {
    /// HEAD and GET count as one.
    pub fn cover(&self, method: &[u8]) -> bool {
        let as_get = |method| if method == b"HEAD" { b"GET".as_slice() } else { method };
        self.names.iter().any(|name| as_get(name.as_bytes()) == as_get(method)) == self.is_only
    }
}

#[derive(Debug)]
pub enum Test {
    Everyone,
    Nobody,
    Networks(Vec<IpNet>),
    Local,
    Methods(Methods),
    /// Any of them.
    Variables(Vec<Condition>),
    AnyUser,
    Users(Vec<String>),
    Expression(Expression),
}

/// An address, a network, or httpd's `10.1` and `10.1.0.0/255.255.0.0`.
pub(crate) fn parse_network(text: &str) -> Option<IpNet> {
    let masked = || {
        let (address, mask) = text.split_once('/')?;
        IpNet::with_netmask(address.parse().ok()?, mask.parse().ok()?).ok()
    };
    let partial = || {
        let parts = text.strip_suffix('.').unwrap_or(text).split('.');
        let start: Vec<u8> = parts.map(|part| part.parse().ok()).collect::<Option<_>>()?;
        let mut octets = [0; 4];
        octets.get_mut(..start.len())?.copy_from_slice(&start);
        IpNet::new(Ipv4Addr::from(octets).into(), 8 * start.len() as u8).ok()
    };
    text.parse().or_else(|_| text.parse::<IpAddr>().map(IpNet::from)).ok().or_else(masked).or_else(partial)
}

#[derive(Debug)]
pub enum Requirement {
    One(Methods, Test),
    Not(Box<Requirement>),
    AllOf(Vec<Requirement>),
    AnyOf(Vec<Requirement>),
}

impl Requirement {
    pub fn covers(&self, method: &[u8]) -> bool {
        match self {
            Self::One(methods, _) => methods.cover(method),
            Self::Not(inner) => inner.covers(method),
            Self::AllOf(members) | Self::AnyOf(members) => members.iter().any(|member| member.covers(method)),
        }
    }

    fn admits_every_reader(&self) -> bool {
        let mut members = match self {
            Self::One(_, test) => return test.passes_every_reader(),
            Self::Not(_) => return false,
            Self::AllOf(members) | Self::AnyOf(members) => {
                members.iter().filter(|member| member.covers(b"GET"))
            }
        };
        match self {
            Self::AllOf(_) => members.all(Self::admits_every_reader),
            _ => members.any(Self::admits_every_reader),
        }
    }
}

impl Test {
    /// Whether a login could make a client pass who does not yet.
    pub fn reads_user(&self) -> bool {
        match self {
            Self::Expression(expression) => expression.reads_user(),
            other => matches!(other, Self::AnyUser | Self::Users(_)),
        }
    }

    fn passes_every_reader(&self) -> bool {
        matches!(self, Self::Everyone) || matches!(self, Self::Methods(methods) if methods.cover(b"GET"))
    }
}

/// httpd 2.2's rules.
#[derive(Debug, Default)]
pub struct Lists {
    /// Whether `Order` is `Allow,Deny`. The last that covers a method counts.
    pub(crate) orders: Vec<(Methods, bool)>,
    pub(crate) allowed: Vec<(Methods, Test)>,
    pub(crate) denied: Vec<(Methods, Test)>,
    /// Whether `Satisfy` is `Any`, likewise.
    pub(crate) satisfied: Vec<(Methods, bool)>,
}

impl Lists {
    /// `is_allowed` says whether the client passes a test of `Allow`, and `is_denied` one of `Deny`.
    pub fn admit(
        &self,
        method: &[u8],
        is_allowed: impl Fn(&Test) -> bool,
        is_denied: impl Fn(&Test) -> bool,
    ) -> bool {
        let allows = self.allowed.iter().any(|(methods, test)| methods.cover(method) && is_allowed(test));
        let denies = self.denied.iter().any(|(methods, test)| methods.cover(method) && is_denied(test));
        if last_for(&self.orders, method) { allows && !denies } else { allows || !denies }
    }

    /// Whether passing either these lists or the `Require` lines is enough.
    pub fn is_either_enough(&self, method: &[u8]) -> bool {
        last_for(&self.satisfied, method)
    }
}

fn last_for(choices: &[(Methods, bool)], method: &[u8]) -> bool {
    choices.iter().rfind(|(methods, _)| methods.cover(method)).is_some_and(|(_, choice)| *choice)
}

impl Guard {
    /// Whether a GET needs no check, whoever sends it over TLS.
    pub(crate) fn admits_every_reader(&self) -> bool {
        let required = self.requirement.as_ref().filter(|requirement| requirement.covers(b"GET"));
        let by_default = !self.is_closed || self.lists.is_some();
        let meets_requirement = required.map_or(by_default, |requirement| requirement.admits_every_reader());
        let Some(lists) = &self.lists else { return meets_requirement };
        let is_listed = lists.admit(b"GET", Test::passes_every_reader, |_| true);
        is_listed && (meets_requirement || lists.is_either_enough(b"GET"))
    }
}
