//! mod_proxy as a forward proxy, and mod_proxy_connect.

use super::Context::Host;
use super::{Directive, directive};
use crate::config::builder::Builder;
use crate::config::setting::within;
use crate::config::values;
use crate::route::forwarding::HostPattern;

pub(super) const DIRECTIVES: &[Directive] = &[
    directive(
        "ProxyRequests",
        "On|Off",
        Host,
        "Fetch any site's URL for the clients that a `<Proxy>` section admits",
        |builder, words| {
            let place = values::switch(&words[0])?.then(|| builder.line.place.clone());
            builder.host().forwarding.enabled = Some(place);
            Ok(())
        },
    ),
    directive(
        "AllowCONNECT",
        "PORT[-PORT]...",
        Host,
        "The ports that `CONNECT` may reach. By default 443 and 563",
        |builder, words| {
            let port = |text| within(["0", "65535"], values::count, text).map(|port| port as u16);
            for word in words {
                let (first, last) = word.split_once('-').unwrap_or((word, word));
                builder.host().forwarding.connect_ports.push(port(first)?..=port(last)?);
            }
            Ok(())
        },
    ),
    directive(
        "ProxyAllowPrivate",
        "HOST[:PORT]...",
        Host,
        "Names, `.suffixes` and addresses that may lead to loopback, private and link-local networks. httpd has no such guard",
        |builder, words| {
            for word in words {
                if word.trim_start_matches(['*', '.']).split(':').next() == Some("") {
                    return Err(format!("{word:?} would allow every name"));
                }
                builder.host().forwarding.private_hosts.push(HostPattern::parse(word, None)?);
            }
            Ok(())
        },
    ),
];

/// Once hosts have inherited from the main server.
pub(in crate::config) fn check(Builder { config, findings, .. }: &mut Builder) {
    let mut reported = Vec::new();
    for host in &mut config.hosts.all {
        host.profile.forwarding = host.forwarding.clone().into();
        let Some(Some(place)) = &host.forwarding.enabled else { continue };
        if !host.forwarding.has_access_rule && !reported.contains(&place.to_string()) {
            reported.push(place.to_string());
            findings.notice(
                place,
                "ProxyRequests On proxies for nobody, as it would be an open proxy. Say who may use it in a <Proxy *> section, such as with Require ip",
            );
        } else if host.profile.quick_handler && host.scope.enabled.iter().any(|(rule, _)| rule.site.is_some())
        {
            findings.notice(place, "URLs with access rules are cached only with CacheQuickHandler off");
        }
    }
}
