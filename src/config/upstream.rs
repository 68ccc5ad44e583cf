//! Origin servers, alone or in pools, and how to use them.

use std::path::PathBuf;
use std::time::Duration;

use super::setting::within;
use super::table::TIMEOUT;
use super::values;
use crate::http::uri::{OwnedSite, Scheme};
use crate::http::{Method, is_token, split_once};
use crate::route::tls::Trust;

/// Parameters about what quickhit does by itself, or has no use for.
const NEEDLESS_PARAMETERS: &str = "acquire flushpackets flushwait iobuffersize keepalive min ping receivebuffersize \
    responsefieldsize smax addressttl lbmethod growth";

/// What a `ProxyPass` leads to.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Upstream {
    /// `balancer://NAME`, or the URL of its one member.
    pub name: String,
    pub members: Vec<Member>,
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

    /// Applies one of `ProxyPass`'s `KEY=VALUE`. Returns its name if it is skipped.
    pub(super) fn set(&mut self, parameter: &str) -> Result<Option<String>, String> {
        let (name, value) = parameter.split_once('=').unwrap_or((parameter, ""));
        let name = name.to_ascii_lowercase();
        if NEEDLESS_PARAMETERS.split_whitespace().any(|known| known == name) {
            return Ok(Some(name));
        }
        self.set_known(&name, value)
            .map(|()| None)
            .map_err(|cause| format!("the parameter {parameter:?}: {cause}"))
    }

    fn set_known(&mut self, name: &str, value: &str) -> Result<(), String> {
        let time = || within(TIMEOUT, values::time, value);
        let count = || within(["1", "1000000"], values::count, value).map(|count| count as u32);
        match name {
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
            "status" => {
                let states =
                    [("H", (true, false)), ("R", (true, false)), ("D", (false, true)), ("S", (false, true))];
                (self.is_standby, self.is_disabled) = values::one_of(value.trim_start_matches('+'), &states)?;
            }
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
        Self { name: member.site.to_string(), members: vec![member] }
    }

    pub fn is_pool(&self) -> bool {
        self.name.starts_with("balancer://")
    }
}
