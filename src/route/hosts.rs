//! The main server and the virtual hosts, and which of them a request is for.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use ahash::HashMap;

use super::Citation;
use super::Profile;
use super::forwarding::Forwarding;
use super::mapping::{Alias, ProxyRule, Redirect};
use super::pattern::{Pattern, has_wildcards};
use super::rewriting::{Maps, Rewrites};
use super::scope::CacheScope;
use super::sections::{Change, Matchers, Section, Sections};

/// An address of a `<VirtualHost>`. `None` is `*`.
pub(crate) type Address = (Option<IpAddr>, Option<u16>);

/// A preset. It goes before all else that its host says.
pub(crate) struct Application {
    pub(crate) changes: Vec<Change>,
    /// They only change how responses are cached, so a host with nothing else is still transparent.
    pub(crate) locations: Matchers,
}

#[derive(Default)]
pub(crate) struct Host {
    /// `None` for the main server.
    pub(crate) line: Option<Citation>,
    pub(crate) addresses: Vec<Address>,
    pub(crate) aliases: Vec<String>,
    pub(crate) application: Option<Arc<Application>>,
    pub(crate) changes: Vec<Change>,
    pub(crate) sections: Sections,
    pub(crate) access_files: Arc<Matchers>,
    pub(crate) rewrites: Rewrites,

    // Once loaded, a virtual host has the main server's too.
    pub(crate) maps: Maps,
    pub(crate) proxies: Vec<ProxyRule>,
    pub(crate) redirects: Vec<Arc<Redirect>>,
    pub(crate) file_aliases: Vec<Alias>,
    pub(crate) document_root: Option<String>,
    pub(crate) scope: CacheScope,
    pub(crate) forwarding: Forwarding,

    /// Its settings outside any section.
    pub(crate) profile: Profile,
    /// Tells its entries from other hosts', across restarts. Empty for the main server.
    pub(crate) identity: String,
    /// Nothing depends on how a path is spelt, so the origin gets it as it was sent.
    pub(crate) is_transparent: bool,
}

/// The hosts of one address, by name. The first in the file wins.
#[derive(Default)]
struct Names {
    first: usize,
    exact: HashMap<Box<[u8]>, usize>,
    /// `.example.com` for `*.example.com`.
    suffixes: HashMap<Box<[u8]>, usize>,
    patterns: Vec<(Pattern, usize)>,
}

#[derive(Default)]
pub struct Hosts {
    /// The main server comes first.
    pub(crate) all: Vec<Host>,
    pub(crate) sections: Vec<Section>,
    /// What flags say, which is applied after any section.
    pub(crate) flags: Vec<Change>,
    /// What `<Proxy>` sections know each upstream by.
    pub(crate) upstream_names: Vec<String>,
    /// `--origin`, for whatever no rule maps.
    pub(crate) default_upstream: Option<usize>,
    /// With `--shared-cache`, all that is cached is shared.
    pub(crate) shares_all: bool,
    /// With `--root`, links stay within it unless `Options` says otherwise.
    pub(crate) confines_links: bool,
    /// The file's own address, when `--listen` has replaced it.
    pub(crate) replaced_address: Option<Address>,
    by_address: HashMap<Address, Names>,
}

impl Hosts {
    /// The settings outside any virtual host or section.
    pub fn main(&self) -> &Profile {
        &self.all[0].profile
    }

    pub fn profiles(&self) -> impl Iterator<Item = &Profile> {
        self.all.iter().map(|host| &host.profile)
    }

    /// Whether `SSLEngine` makes this address speak TLS.
    pub fn is_secure(&self, local: SocketAddr) -> bool {
        self.all[self.names_at(local).map_or(0, |names| names.first)].profile.tls.is_on
    }

    /// The address's first host decides, as no other is known before a request.
    pub fn speaks_cleartext_http2(&self, local: SocketAddr) -> bool {
        self.all[self.names_at(local).map_or(0, |names| names.first)].profile.tls.speaks_cleartext_http2
    }

    pub fn has_forward_proxy(&self) -> bool {
        self.all.iter().any(|host| host.forwarding.is_on())
    }

    pub(crate) fn index_names(&mut self) {
        for (number, host) in self.all.iter().enumerate() {
            let own_name = host.profile.server_name.as_ref().map(|name| name.host.to_ascii_lowercase());
            for address in &host.addresses {
                let names =
                    self.by_address.entry(*address).or_insert(Names { first: number, ..Names::default() });
                if let Some(name) = &own_name {
                    names.exact.entry(name.as_bytes().into()).or_insert(number);
                }
                host.aliases.iter().for_each(|alias| names.add_alias(alias, number));
            }
        }
    }

    /// `scratch` saves an allocation.
    pub fn select(&self, local: SocketAddr, name: &[u8], scratch: &mut Vec<u8>) -> usize {
        let Some(names) = self.names_at(local) else { return 0 };
        scratch.clear();
        scratch.extend(name.strip_suffix(b".").unwrap_or(name).iter().map(u8::to_ascii_lowercase));
        names.find(scratch).unwrap_or(names.first)
    }

    fn names_at(&self, local: SocketAddr) -> Option<&Names> {
        if self.by_address.is_empty() {
            return None;
        }
        let at = |(ip, port): Address| {
            [(ip, port), (ip, None), (None, port), (None, None)]
                .iter()
                .find_map(|key| self.by_address.get(key))
        };
        at((Some(local.ip()), Some(local.port()))).or_else(|| at(self.replaced_address?))
    }
}

impl Names {
    fn add_alias(&mut self, alias: &str, host: usize) {
        match alias.strip_prefix('*').filter(|rest| rest.starts_with('.') && !has_wildcards(rest)) {
            Some(suffix) => _ = self.suffixes.entry(suffix.as_bytes().into()).or_insert(host),
            None if alias.contains(['*', '?']) => {
                self.patterns.extend(Pattern::wildcards(alias, ".", "$").map(|pattern| (pattern, host)));
            }
            None => _ = self.exact.entry(alias.as_bytes().into()).or_insert(host),
        }
    }

    fn find(&self, name: &[u8]) -> Option<usize> {
        // No name in the DNS is longer, and a longer one would make this quadratic.
        let tail = &name[name.len().saturating_sub(256)..];
        let by_suffix = memchr::memchr_iter(b'.', tail).filter_map(|at| self.suffixes.get(&tail[at..]));
        let best = self.exact.get(name).into_iter().chain(by_suffix).min().copied();
        let mut earlier = self.patterns.iter().take_while(|(_, host)| best.is_none_or(|best| *host < best));
        earlier.find(|(pattern, _)| pattern.matches(name) == Ok(true)).map(|(_, host)| *host).or(best)
    }
}
