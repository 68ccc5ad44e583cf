//! Who a request is from, when a proxy has passed it on.

use std::net::{IpAddr, SocketAddr};

use super::Config;
use super::builder::Builder;
use super::findings::Place;
use crate::http::{Field, Fields, Name, split_once};
use crate::policy::Presented;

const USUAL_FIELD: &str = "X-Forwarded-For";

/// What mod_remoteip's directives say in one host.
#[derive(Clone, Default)]
pub(super) struct Statement {
    pub(super) field: Option<(String, Place)>,
    pub(super) names_proxies: bool,
}

/// A host's `RemoteIPHeader`.
pub(super) struct VisitorField {
    name: String,
    /// No proxy is named for the host. Only this field is believed then: `X-Forwarded-Host` and its
    /// like, which a balancer may pass on from anyone, would let a client choose what is stored.
    is_believed_from_private_peers: bool,
}

impl Config {
    /// The client beyond the proxies that are believed. `None` if they name it in a form that is not
    /// read. `scratch` saves an allocation.
    pub fn visitor(&self, sent: &Presented<'_>, local: SocketAddr, scratch: &mut Vec<u8>) -> Option<IpAddr> {
        let field = self.visitor_field(sent, local, scratch);
        let believes_private = field.is_some_and(|field| field.is_believed_from_private_peers);
        let is_believed = |proxy| self.trusts(proxy) || (believes_private && is_private(proxy));
        if !is_believed(sent.client) {
            return Some(sent.client);
        }
        let name = field.map_or(USUAL_FIELD, |field| &field.name);
        let mut visitor = (!is_forwarded(sent.fields())).then_some(sent.client);
        // Each proxy appends the address that it saw. Only those that we trust can be believed.
        for (position, hop) in hops(sent.fields(), name).enumerate() {
            if position == 0 || !hop.is_some_and(is_believed) {
                visitor = hop;
            }
        }
        visitor
    }

    /// The trusted proxies between the client and us, the nearest first, without the internal ones.
    pub fn outer_proxies(&self, sent: &Presented<'_>, local: SocketAddr) -> Vec<IpAddr> {
        let name = self.visitor_field(sent, local, &mut Vec::new()).map_or(USUAL_FIELD, |field| &field.name);
        let chain: Vec<_> = hops(sent.fields(), name).chain([Some(sent.client)]).skip(1).collect();
        let trusted = chain.into_iter().rev().map_while(|hop| hop.filter(|proxy| self.trusts(*proxy)));
        trusted.filter(|proxy| !self.internal_proxies.iter().any(|network| network.contains(proxy))).collect()
    }

    #[inline(always)]
    fn visitor_field(
        &self,
        sent: &Presented<'_>,
        local: SocketAddr,
        scratch: &mut Vec<u8>,
    ) -> Option<&VisitorField> {
        match &self.visitor_fields[..] {
            [] => None,
            by_host => by_host.get(self.hosts.select(local, sent.site.authority.host, scratch))?.as_ref(),
        }
    }
}

#[inline(always)]
fn hops<'a>(fields: Fields<'a>, name: &'a str) -> impl Iterator<Item = Option<IpAddr>> {
    let members = fields.spelt(name.as_bytes()).flat_map(|line| line.split(|&byte| byte == b','));
    members.map(
        move |hop| if name.eq_ignore_ascii_case("Forwarded") { parse_element(hop) } else { parse_hop(hop) },
    )
}

/// RFC 7239's `for=`.
fn parse_element(element: &[u8]) -> Option<IpAddr> {
    let mut pairs = element.split(|&byte| byte == b';').map(|pair| split_once(pair.trim_ascii(), b'='));
    let node = pairs.rfind(|(name, _)| name.eq_ignore_ascii_case(b"for"))?.1?;
    let node = std::str::from_utf8(node).ok()?.trim_matches('"');
    parse_hop(node.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')).unwrap_or(node).as_bytes())
}

/// Then the request is not the proxy's own, and must not have its rights.
fn is_forwarded(fields: Fields<'_>) -> bool {
    let names_client = |field: Field<'_>| {
        matches!(field.name, Name::Forwarded | Name::XForwardedFor) || field.is(b"X-Real-IP")
    };
    fields.iter().any(names_client)
}

fn is_private(address: IpAddr) -> bool {
    match address.to_canonical() {
        IpAddr::V4(address) => address.is_loopback() || address.is_private() || address.is_link_local(),
        IpAddr::V6(address) => {
            address.is_loopback() || address.is_unique_local() || address.is_unicast_link_local()
        }
    }
}

/// Some proxies add the port.
fn parse_hop(hop: &[u8]) -> Option<IpAddr> {
    let hop = std::str::from_utf8(hop.trim_ascii()).ok()?;
    hop.parse()
        .or_else(|_| hop.parse::<SocketAddr>().map(|address| address.ip()))
        .ok()
        .map(|ip: IpAddr| ip.to_canonical())
}

/// Once all hosts are read. As in httpd, a virtual host inherits what the main server says.
pub(super) fn settle(Builder { config, findings, pending, .. }: &mut Builder, has_proxy_flag: bool) {
    if pending.visitors.values().all(|statement| statement.field.is_none()) {
        return;
    }
    let statement_of = |host| pending.visitors.get(&host).cloned().unwrap_or_default();
    let main = statement_of(0);
    for own in (0..config.hosts.all.len()).map(statement_of) {
        let names_proxies = has_proxy_flag || main.names_proxies || own.names_proxies;
        let field = own.field.or(main.field.clone());
        if let Some((name, place)) = field.as_ref().filter(|_| !names_proxies) {
            let text = format!(
                "no proxy is named, so {name} is believed from loopback and private addresses. httpd believes it \
                 from anyone. Name your proxies with RemoteIPInternalProxy if one has a public address, or if \
                 others can connect from a private one"
            );
            findings.notice(place, text);
        }
        let field =
            field.map(|(name, _)| VisitorField { name, is_believed_from_private_peers: !names_proxies });
        config.visitor_fields.push(field);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::Flags;
    use crate::http::RequestHead;
    use crate::http::uri::OwnedSite;

    /// Scenarios can connect only from loopback.
    #[test]
    fn only_private_peers_are_believed_without_a_named_proxy() {
        let config = Config::load(&Flags::of([("directive", "RemoteIPHeader X-Real-IP")])).unwrap();
        let bytes = b"GET / HTTP/1.1\r\nHost: a\r\nX-Real-IP: 192.0.2.1\r\n\r\n";
        let mut head = RequestHead::default();
        head.parse(bytes).unwrap();
        let local: SocketAddr = "127.0.0.1:80".parse().unwrap();
        let site = OwnedSite::from(local);
        let visitor = |peer: &str| {
            let sent = Presented::new(head.over(bytes), site.view(), peer.parse().unwrap(), false);
            config.visitor(&sent, local, &mut Vec::new()).unwrap().to_string()
        };
        for peer in ["127.0.0.9", "10.1.2.3", "172.31.0.1", "192.168.0.1", "::1", "fd00::1", "fe80::1"] {
            assert_eq!(visitor(peer), "192.0.2.1", "{peer}");
        }
        for peer in ["198.51.100.1", "172.32.0.1", "100.64.0.1", "2001:db8::1"] {
            assert_eq!(visitor(peer), peer);
        }
    }
}
