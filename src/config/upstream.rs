//! Origin servers, alone or in pools, and how to use them.

use std::path::PathBuf;
use std::time::Duration;

use super::setting::within;
use super::table::TIMEOUT;
use super::values;
use crate::http::uri::{OwnedSite, Scheme};
use crate::http::{Method, is_token, split_once};
use crate::route::remotes::Remote;
use crate::route::tls::Trust;

/// A reason, and the parameters that are skipped for it.
const SKIPPED_PARAMETERS: &[(&str, &str)] = &[
    (
        "quickhit manages its connections itself",
        "acquire flushpackets flushwait flusher iobuffersize keepalive min ping receivebuffersize responsefieldsize \
         smax addressttl",
    ),
    ("the least busy origin is always chosen", "lbmethod"),
    ("a pool changes only with a reload", "growth nonce"),
    (
        "a timeout always counts as a failure, and every member may be tried once",
        "failontimeout forcerecovery maxattempts",
    ),
    ("paths are always matched decoded, and with their ;parameters", "mapping"),
    ("it is for protocols other than HTTP", "secret"),
    ("a health check goes by hcmethod and hcuri, and wants 2xx or 3xx", "hcexpr hctemplate"),
];

/// What a `ProxyPass` leads to. Without members and a choice, its origins speak something other than HTTP.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Upstream {
    /// `balancer://NAME`, or the URL of its one member. Empty if the origin is chosen.
    pub name: String,
    pub members: Vec<Member>,
    pub chosen: Option<Chosen>,
    /// For a pool that has routes, or looks for them.
    pub stickiness: Option<Stickiness>,
}

/// An origin that each request's route names.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Chosen {
    pub tuning: Tuning,
    /// Otherwise it may be only what a forward proxy may reach.
    pub is_confined: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Stickiness {
    /// Of the cookie, and of the parameter in the URL.
    pub names: Option<(String, String)>,
    /// The route follows the first of these in the value.
    pub separator: Option<u8>,
    /// Whether a semicolon ends a value in the query.
    pub ends_at_semicolon: bool,
    pub forbids_failover: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Member {
    /// What it is called in `Host`, and where it is unless it has a socket.
    pub site: OwnedSite,
    pub socket: Option<PathBuf>,
    /// Goes before every target.
    pub path: String,
    pub tuning: Tuning,
    /// For HTTPS: the number of the host that names it, and so that host's way to verify it.
    pub(super) host: usize,
    pub trust: Trust,
    pub remote: Option<Remote>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Tuning {
    /// These two outrank `ProxyTimeout`.
    pub timeout: Option<Duration>,
    pub connect_timeout: Option<Duration>,
    /// How long a connection is kept for another request.
    pub idle_limit: Duration,
    pub max_connections: Option<u32>,
    /// How long it is avoided after a failure.
    pub retry: Duration,
    /// Statuses that count as failures.
    pub failing_statuses: Vec<u16>,
    pub weight: u32,
    /// It is used only when no other is.
    pub is_standby: bool,
    pub is_disabled: bool,
    /// It gets only the sessions that it has.
    pub is_draining: bool,
    /// A higher one is used only when no lower one is.
    pub set: u8,
    pub route: Option<String>,
    /// The route that takes over its sessions when it fails.
    pub next_route: Option<String>,
    /// Its pool's.
    pub(super) stickiness: Stickiness,
    pub check: Check,
    /// A protocol besides WebSocket that a client may switch to, or `*`.
    pub upgrade: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Probe {
    Connection,
    Request(Method),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Check {
    pub probe: Option<Probe>,
    pub target: String,
    pub interval: Duration,
    /// How many results in a row change its state.
    pub passes: u32,
    pub failures: u32,
}

impl Default for Tuning {
    fn default() -> Self {
        Self {
            timeout: None,
            connect_timeout: None,
            idle_limit: Duration::from_secs(30),
            max_connections: None,
            retry: Duration::ZERO,
            failing_statuses: Vec::new(),
            weight: 100,
            is_standby: false,
            is_disabled: false,
            is_draining: false,
            set: 0,
            route: None,
            next_route: None,
            stickiness: Stickiness {
                names: None,
                separator: Some(b'.'),
                ends_at_semicolon: false,
                forbids_failover: false,
            },
            upgrade: None,
            check: Check {
                probe: None,
                target: "/".into(),
                interval: Duration::ZERO,
                passes: 1,
                failures: 1,
            },
        }
    }
}

fn is_protocol(text: &[u8]) -> bool {
    text.splitn(2, |byte| *byte == b'/').all(is_token)
}

impl Tuning {
    /// `*` leaves out those over which a client could make requests that no rule here sees.
    pub fn tunnels(&self, protocol: &[u8]) -> bool {
        let (name, _version) = split_once(protocol, b'/');
        let carries_http =
            ["h2c", "h2", "HTTP", "TLS"].iter().any(|known| name.eq_ignore_ascii_case(known.as_bytes()));
        let is_named =
            |own: &str| protocol.eq_ignore_ascii_case(own.as_bytes()) || (own == "*" && !carries_http);
        is_protocol(protocol) && self.upgrade.as_deref().is_some_and(is_named)
    }

    /// Applies one of `ProxyPass`'s `KEY=VALUE`. Returns a notice if it is skipped.
    pub(super) fn set(&mut self, parameter: &str) -> Result<Option<String>, String> {
        let (name, value) = parameter.split_once('=').unwrap_or((parameter, ""));
        let name = name.to_ascii_lowercase();
        let is_listed = |names: &str| names.split_whitespace().any(|known| known == name);
        if let Some((reason, _)) = SKIPPED_PARAMETERS.iter().find(|(_, names)| is_listed(names)) {
            return Ok(Some(format!("the parameter {name} is skipped: {reason}")));
        }
        if name == "hcmethod" && ["CPING", "PROVIDER"].iter().any(|other| value.eq_ignore_ascii_case(other)) {
            return Ok(Some(format!("{parameter} is skipped: it is for protocols other than HTTP")));
        }
        self.set_known(&name, value)
            .map(|()| None)
            .map_err(|cause| format!("the parameter {parameter:?}: {cause}"))
    }

    fn set_known(&mut self, name: &str, value: &str) -> Result<(), String> {
        let time = || within(TIMEOUT, values::time, value);
        let is_zero = value == "0";
        let count = || within(["1", "1000000"], values::count, value).map(|count| count as u32);
        match name {
            "timeout" if is_zero => self.timeout = None,
            "max" if is_zero => self.max_connections = None,
            "timeout" => self.timeout = Some(time()?),
            "connectiontimeout" => self.connect_timeout = Some(time()?),
            "ttl" => self.idle_limit = time()?,
            "disablereuse" | "enablereuse" if values::switch(value)? == (name == "disablereuse") => {
                self.idle_limit = Duration::ZERO
            }
            "disablereuse" | "enablereuse" => {}
            "upgrade" if value.eq_ignore_ascii_case("ANY") => self.upgrade = Some("*".into()),
            "upgrade" if is_protocol(value.as_bytes()) => self.upgrade = Some(value.into()),
            "upgrade" => return Err("it must name a protocol, or be *".into()),
            "max" => self.max_connections = Some(count()?),
            "retry" => self.retry = within(["0", "365d"], values::time, value)?,
            "failonstatus" => {
                self.failing_statuses = value.split(',').map(values::status).collect::<Result<_, _>>()?
            }
            "loadfactor" => {
                let factor = values::factor(value).ok().filter(|factor| (1.0..=100.0).contains(factor));
                self.weight = (factor.ok_or("it must be from 1 to 100")? * 100.0) as u32;
            }
            "status" => self.set_status(value)?,
            "lbset" => self.set = within(["0", "99"], values::count, value)? as u8,
            "route" => self.route = Some(values::word(value)?),
            "redirect" => self.next_route = Some(values::word(value)?),
            "stickysession" => {
                let (cookie, parameter) = value.split_once('|').unwrap_or((value, value));
                self.stickiness.names = Some((values::word(cookie)?, values::word(parameter)?));
            }
            "stickysessionsep" => {
                self.stickiness.separator = match value.as_bytes() {
                    [separator] => Some(*separator),
                    _ if value.eq_ignore_ascii_case("Off") => None,
                    _ => return Err("it must be one character, or Off".into()),
                }
            }
            "scolonpathdelim" => self.stickiness.ends_at_semicolon = values::switch(value)?,
            "nofailover" => self.stickiness.forbids_failover = values::switch(value)?,
            "hcmethod" => {
                let by = |method| Some(Probe::Request(method));
                let probes = [
                    ("None", None),
                    ("TCP", Some(Probe::Connection)),
                    ("GET", by(Method::Get)),
                    ("HEAD", by(Method::Head)),
                    ("OPTIONS", by(Method::Options)),
                ];
                self.check.probe = values::one_of(value.trim_end_matches("11"), &probes)?;
            }
            "hcuri" => self.check.target = values::target(value)?,
            "hcinterval" => self.check.interval = time()?,
            "hcpasses" => self.check.passes = count()?,
            "hcfails" => self.check.failures = count()?,
            _ => return Err("it is not supported".into()),
        }
        Ok(())
    }

    /// Letters, each set by the last `+` or cleared by the last `-`.
    fn set_status(&mut self, letters: &str) -> Result<(), String> {
        let mut is_on = true;
        for letter in letters.chars() {
            match letter.to_ascii_uppercase() {
                '+' | '-' => is_on = letter == '+',
                'H' | 'R' => self.is_standby = is_on,
                'D' | 'S' => self.is_disabled = is_on,
                'N' => self.is_draining = is_on,
                'I' if is_on => self.retry = Duration::ZERO,
                // An origin that is in error gets the next try anyway.
                'I' | 'E' | 'C' => {}
                _ => return Err("its letters are D, S, I, H, R, E and N".into()),
            }
        }
        Ok(())
    }
}

impl Member {
    /// `http[s]://HOST[:PORT]`, `unix:PATH`, or `unix:PATH|http://HOST`.
    pub(super) fn at(text: &str, tuning: Tuning, host: usize) -> Result<Self, String> {
        let (socket, url) = match text.strip_prefix("unix:") {
            Some(rest) => {
                rest.split_once('|').map_or((Some(rest), "http://localhost"), |(path, url)| (Some(path), url))
            }
            None => (None, text),
        };
        let socket = socket.map(|path| path.strip_prefix("//").unwrap_or(path));
        if socket.is_some_and(|path| !path.starts_with('/') || path.len() > 107) {
            return Err("a socket's path must be absolute, and at most 107 bytes long".into());
        }
        let site = values::origin(&url.strip_prefix("ws").map_or(url.into(), |rest| format!("http{rest}")))?;
        let host = if site.scheme == Scheme::Https { host } else { 0 };
        Ok(Self { socket: socket.map(PathBuf::from), tuning, host, ..Self::of(site) })
    }

    pub fn of(site: OwnedSite) -> Self {
        Self {
            site,
            socket: None,
            path: String::new(),
            tuning: Tuning::default(),
            host: 0,
            trust: Trust::default(),
            remote: None,
        }
    }

    /// What its own links start with.
    pub fn url(&self) -> String {
        format!("{}{}", self.site, self.path)
    }
}

impl std::fmt::Display for Member {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match &self.socket {
            Some(path) => write!(formatter, "unix:{}{}", path.display(), self.path),
            None => formatter.write_str(&self.url()),
        }
    }
}

impl Upstream {
    pub fn of(member: Member) -> Self {
        Self { name: member.site.to_string(), members: vec![member], ..Self::default() }
    }

    pub fn tunings(&self) -> impl Iterator<Item = &Tuning> {
        self.members
            .iter()
            .map(|member| &member.tuning)
            .chain(self.chosen.iter().map(|chosen| &chosen.tuning))
    }

    pub fn is_pool(&self) -> bool {
        self.name.starts_with("balancer://")
    }
}
