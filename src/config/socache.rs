//! Where a shared object cache is, as `CacheSocache` and its kin say it.

use std::fmt;
use std::path::PathBuf;

use super::values;
use crate::http::uri::{Authority, OwnedSite, Scheme, Site};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Protocol {
    Memcache,
    Redis,
}

/// What the servers in a list are.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Topology {
    /// Each holds a share of the keys, and knows nothing of the others.
    Separate,
    /// Sentinels, with their name for the primary.
    Sentinel(String),
    /// Some members of a Redis Cluster.
    Cluster,
}

#[derive(Clone, PartialEq, Eq)]
pub enum Provider {
    /// With its size in bytes.
    Memory(u64),
    File(PathBuf),
    Servers {
        protocol: Protocol,
        topology: Topology,
        uses_tls: bool,
        servers: Vec<OwnedSite>,
        /// Nothing, a password, or a user and a password.
        credentials: Vec<String>,
    },
}

impl Provider {
    pub const DEFAULT: Self = Self::Memory(512 * 1024);

    /// `default_file` is for `dbm` without a path.
    pub(super) fn parse(text: &str, default_file: &str) -> Result<Self, String> {
        let (kind, arguments) = text.split_once(':').unwrap_or((text, ""));
        let (protocol, usual_port) = match kind {
            "shmcb" | "shm" | "default" => {
                let size =
                    arguments.rsplit_once('(').map(|(_, size)| values::size(size.trim_end_matches(')')));
                return Ok(size.transpose()?.map_or(Self::DEFAULT, Self::Memory));
            }
            "dbm" => {
                return Ok(Self::File(if arguments.is_empty() { default_file } else { arguments }.into()));
            }
            "memcache" | "memcached" => (Protocol::Memcache, 11211),
            "redis" | "rediss" | "redis-cluster" | "rediss-cluster" => (Protocol::Redis, 6379),
            "redis-sentinel" | "rediss-sentinel" => (Protocol::Redis, 26379),
            "dc" => return Err("distcache is abandoned. Use memcache or redis".into()),
            _ => {
                let kind = values::without_password(kind);
                return Err(format!(
                    "{kind:?} is not a provider: expected shmcb, dbm, memcache, redis[s], redis[s]-sentinel or redis[s]-cluster"
                ));
            }
        };
        if arguments.to_ascii_lowercase().contains(",password=") {
            return Err("a password goes before the hosts, as in redis:PASSWORD@10.0.0.1".into());
        }
        let arguments = arguments.strip_prefix("//").unwrap_or(arguments);
        let (password, list) =
            arguments.rsplit_once('@').map_or((None, arguments), |(secret, list)| (Some(secret), list));
        if password.is_some() && protocol == Protocol::Memcache {
            return Err("memcache takes no password".into());
        }
        let (topology, list) = match kind.split_once('-') {
            None => (Topology::Separate, list),
            Some((_, "cluster")) => (Topology::Cluster, list),
            Some(_) => {
                let is_name = |name: &str| !name.is_empty() && !name.contains(char::is_whitespace);
                let (list, name) = (list.split_once('/').filter(|(_, name)| is_name(name))).ok_or(
                    "the sentinels must be followed by their name for the primary, as in 10.0.0.1/mymaster",
                )?;
                (Topology::Sentinel(name.into()), list)
            }
        };
        let server = |name: &str| {
            let authority =
                Authority::parse(name.trim().as_bytes()).filter(|authority| authority.port != Some(0));
            let authority =
                authority.ok_or_else(|| format!("{name:?} is not a server such as 10.0.0.1:{usual_port}"))?;
            let port = authority.port.or(Some(usual_port));
            Ok(Site { scheme: Scheme::Http, authority: Authority { port, ..authority } }.into())
        };
        let servers = list.split(',').map(server).collect::<Result<_, String>>()?;
        let credentials = match password.map(|secret| secret.split_once(':').unwrap_or(("", secret))) {
            None => Vec::new(),
            Some(("", password)) => vec![password.into()],
            Some((user, password)) => vec![user.into(), password.into()],
        };
        Ok(Self::Servers { protocol, topology, uses_tls: kind.starts_with("rediss"), servers, credentials })
    }

    pub fn is_remote(&self) -> bool {
        matches!(self, Self::Servers { .. })
    }
}

impl fmt::Display for Protocol {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(if *self == Self::Memcache { "memcache" } else { "redis" })
    }
}
