//! `ProxyRemote` and `NoProxy`: which origins are reached through another proxy.

use std::net::IpAddr;

use ipnet::IpNet;

use super::forwarding::HostPattern;
use super::pattern::Pattern;
use crate::http::uri::{OwnedSite, Scheme, Site};
use crate::http::write;

/// Another proxy.
#[derive(Clone, PartialEq, Eq)]
pub struct Remote {
    pub site: OwnedSite,
    /// The value of `Proxy-Authorization`.
    pub authorization: Option<String>,
    /// Whether it is asked for a tunnel, and not for URLs.
    pub tunnels: bool,
}

impl std::fmt::Debug for Remote {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(formatter, "{}", self.site)
    }
}

#[derive(Clone, Default)]
pub struct Remotes {
    /// The first that matches a URL counts.
    pub(crate) rules: Vec<(Pattern, Remote)>,
    pub(crate) direct_hosts: Vec<HostPattern>,
    pub(crate) direct_networks: Vec<IpNet>,
}

impl Remotes {
    pub(crate) fn inherit(&mut self, main: &Self) {
        self.rules.splice(..0, main.rules.iter().cloned());
        self.direct_hosts.extend_from_slice(&main.direct_hosts);
        self.direct_networks.extend_from_slice(&main.direct_networks);
    }

    pub fn is_empty(&self) -> bool {
        self.rules.is_empty()
    }

    /// Without a target it is for a `CONNECT`, which is known both as `host:port` and as an `https` URL.
    pub fn choose(&self, site: Site<'_>, target: Option<&[u8]>) -> Option<Remote> {
        if self.is_empty() || self.is_direct(site) {
            return None;
        }
        let scheme = if target.is_some() { site.scheme } else { Scheme::Https };
        let mut url = Vec::new();
        Site { scheme, ..site }.write(&mut url);
        url.extend_from_slice(target.unwrap_or(b"/"));
        let mut names = vec![url];
        if target.is_none() {
            let mut name = [site.authority.host, b":"].concat();
            write::decimal(&mut name, site.port());
            names.push(name);
        }
        let matches = |pattern: &Pattern| names.iter().any(|name| pattern.matches(name) == Ok(true));
        let (_, remote) = self.rules.iter().find(|(pattern, _)| matches(pattern))?;
        Some(Remote { tunnels: scheme == Scheme::Https, ..remote.clone() })
    }

    fn is_direct(&self, site: Site<'_>) -> bool {
        let host = std::str::from_utf8(site.authority.host).unwrap_or_default();
        let address = host.trim_matches(['[', ']']).parse::<IpAddr>();
        address.is_ok_and(|address| self.direct_networks.iter().any(|network| network.contains(&address)))
            || self.direct_hosts.iter().any(|pattern| pattern.matches(site))
    }
}
