//! A host's terms for proxying: what it may connect to and how, and which of a forward proxy's URLs are cached.

use std::ops::RangeInclusive;

use super::remotes::Remotes;
use crate::http::uri::{Scheme, Site};

#[derive(Clone, Default)]
pub struct Forwarding {
    /// Where `ProxyRequests On` stands. As in httpd, a virtual host inherits it.
    pub(crate) enabled: Option<Option<super::Place>>,
    pub(crate) has_access_rule: bool,
    pub(crate) connect_ports: Vec<RangeInclusive<u16>>,
    /// The names that may lead to addresses that are not public.
    pub(crate) private_hosts: Vec<HostPattern>,
    pub remotes: Remotes,
    /// `RemoteIPProxiesHeader`.
    pub proxies_field: Option<String>,
    /// `ProxyPassInherit`, `BalancerInherit` and `ProxyPassInterpolateEnv`.
    pub(crate) inherits_rules: Option<bool>,
    pub(crate) inherits_pools: Option<bool>,
    pub interpolates: Option<bool>,
    /// Whether variables may bear on `ProxyPass`.
    pub(crate) reads_variables: bool,
}

impl Forwarding {
    pub(crate) fn is_on(&self) -> bool {
        matches!(self.enabled, Some(Some(_)))
    }

    pub(crate) fn inherit(&mut self, main: &Self) {
        self.enabled = self.enabled.take().or(main.enabled.clone());
        self.has_access_rule |= main.has_access_rule;
        self.connect_ports.extend_from_slice(&main.connect_ports);
        self.private_hosts.extend_from_slice(&main.private_hosts);
        self.remotes.inherit(&main.remotes);
        self.proxies_field = self.proxies_field.take().or(main.proxies_field.clone());
        self.interpolates = self.interpolates.or(main.interpolates);
        self.reads_variables |= main.reads_variables;
    }

    pub(crate) fn allows_tunnel_to(&self, port: u16) -> bool {
        match &self.connect_ports[..] {
            [] => matches!(port, 443 | 563),
            ranges => ranges.iter().any(|range| range.contains(&port)),
        }
    }

    pub(crate) fn allows_private(&self, site: Site<'_>) -> bool {
        self.private_hosts.iter().any(|pattern| pattern.matches(site))
    }
}

/// A name, `.suffix` or `*suffix`, and perhaps a port.
#[derive(Clone)]
pub(crate) struct HostPattern {
    name: String,
    is_suffix: bool,
    /// `None` for any.
    port: Option<u16>,
}

impl HostPattern {
    /// `unstated` is the port if there is no colon. A colon alone means any.
    pub(crate) fn parse(text: &str, unstated: Option<u16>) -> Result<Self, String> {
        let invalid =
            || format!("{text:?} is not a host such as example.com, .example.com or *example.com:8080");
        let (name, port) = match text.rsplit_once(':').filter(|_| !text.ends_with(']')) {
            None => (text, unstated),
            Some((name, "")) => (name, None),
            Some((name, port)) => (name, Some(port.parse().map_err(|_| invalid())?)),
        };
        let fixed = name.strip_prefix('*').unwrap_or(name);
        if !fixed.is_empty()
            && crate::http::uri::Authority::parse(fixed.as_bytes()).is_none_or(|own| own.port.is_some())
        {
            return Err(invalid());
        }
        Ok(Self { name: fixed.into(), is_suffix: name.is_empty() || name.starts_with(['*', '.']), port })
    }

    pub(super) fn matches(&self, site: Site<'_>) -> bool {
        let host = site.authority.host.strip_suffix(b".").unwrap_or(site.authority.host);
        let start = if self.is_suffix { host.len().saturating_sub(self.name.len()) } else { 0 };
        host[start..].eq_ignore_ascii_case(self.name.as_bytes())
            && self.port.is_none_or(|port| port == site.port())
    }
}

/// The sites of a `CacheEnable` or a `CacheDisable` with a URL.
#[derive(Clone)]
pub(crate) struct SitePattern(Scheme, HostPattern);

impl SitePattern {
    /// Returns the path too.
    pub(crate) fn parse(scheme: Scheme, rest: &str) -> Result<(Self, &str), String> {
        let (host, path) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
        Ok((Self(scheme, HostPattern::parse(host, Some(scheme.default_port()))?), path))
    }

    pub(crate) fn matches(&self, site: Site<'_>) -> bool {
        self.0 == site.scheme && self.1.matches(site)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sites_match_as_in_httpd() {
        for (pattern, url, expected) in [
            ("", "http://a.test", true),
            ("", "http://a.test:81", false),
            ("", "https://a.test", false),
            ("*:", "http://a.test:81", true),
            ("a.test", "http://A.Test.:80", true),
            ("a.test", "http://ba.test", false),
            (".a.test", "http://www.a.test", true),
            (".a.test", "http://a.test", false),
            (".a.test", "http://wwwa.test", false),
            ("*a.test", "http://a.test", true),
            ("*a.test", "http://wwwa.test", true),
            ("[::1]:81/x", "http://[::1]:81", true),
        ] {
            let site = Site::split(url.as_bytes()).unwrap().0;
            assert_eq!(
                SitePattern::parse(Scheme::Http, pattern).unwrap().0.matches(site),
                expected,
                "{pattern} {url}"
            );
        }
    }
}
