//! Reaching origins through another proxy.

use std::net::Ipv4Addr;

use base64::Engine;
use ipnet::{IpNet, Ipv4Net};

use super::Context::Host;
use super::{Directive, Outcome, directive};
use crate::config::builder::Builder;
use crate::config::values;
use crate::http::uri::{self, OwnedSite, Scheme, Site};
use crate::route::forwarding::HostPattern;
use crate::route::pattern::Pattern;
use crate::route::remotes::Remote;

pub(super) const DIRECTIVES: &[Directive] = &[
    directive(
        "ProxyRemote",
        "*|SCHEME|URL PROXY [USER:PASSWORD]",
        Host,
        "Reach all origins, those of a scheme, or the URLs with this start through another proxy",
        |builder, words| add(builder, url_pattern(&words[0])?, &words[1..]),
    ),
    directive(
        "ProxyRemoteMatch",
        "REGEX PROXY [USER:PASSWORD]",
        Host,
        "The same for the URLs that match",
        |builder, words| add(builder, Pattern::new(&words[0], false)?, &words[1..]),
    ),
    directive(
        "NoProxy",
        "HOST...",
        Host,
        "Names, `.suffixes`, addresses and networks that are reached directly, whatever `ProxyRemote` says",
        |builder, words| {
            let remotes = &mut builder.host().forwarding.remotes;
            for word in words {
                match values::network(word).ok().or_else(|| partial_network(word)) {
                    Some(network) => remotes.direct_networks.push(network),
                    None => remotes.direct_hosts.push(HostPattern::parse(word.trim_end_matches('.'), None)?),
                }
            }
            Ok(())
        },
    ),
];

/// `192.168`, or `192.168.112/21`.
fn partial_network(text: &str) -> Option<IpNet> {
    let (address, bits) = text.split_once('/').map_or((text, None), |(address, bits)| (address, Some(bits)));
    let given = address
        .trim_end_matches('.')
        .split('.')
        .map(|octet| octet.parse().ok())
        .collect::<Option<Vec<u8>>>()?;
    let mut octets = [0; 4];
    octets.get_mut(..given.len())?.copy_from_slice(&given);
    let bits = bits.map_or(Some(8 * given.len() as u8), |bits| bits.parse().ok())?;
    Ipv4Net::new(Ipv4Addr::from(octets), bits).ok().map(IpNet::V4)
}

fn url_pattern(text: &str) -> Result<Pattern, String> {
    let start = match Site::split(text.as_bytes()) {
        Some((site, rest)) if !rest.is_empty() || site.authority.port.is_some() => {
            let path = String::from_utf8_lossy(if rest.is_empty() { b"/" } else { rest });
            format!("{}{path}", OwnedSite::from(site))
        }
        _ if text == "*" => String::new(),
        _ if text.contains(':') => text.into(),
        _ => format!("{text}:"),
    };
    Pattern::new(&format!("^{}", pcre2::escape(&start)), true)
}

fn add(builder: &mut Builder, pattern: Pattern, words: &[String]) -> Outcome {
    let (scheme, rest) =
        words[0].split_once("://").ok_or("expected a proxy such as http://proxy.test:3128")?;
    let (login, address) =
        rest.rsplit_once('@').map_or((None, rest), |(login, address)| (Some(login), address));
    let site = values::origin(&format!("{scheme}://{address}"))?;
    if site.scheme == Scheme::Https {
        builder.notice("the connection to this proxy is not encrypted, though its URL says https");
    }
    let stated = words.get(1).map(|login| login.as_bytes().to_vec());
    let login = stated.or(login.map(|login| uri::decoded(login.as_bytes()).collect()));
    let authorization =
        login.map(|login| format!("Basic {}", base64::prelude::BASE64_STANDARD.encode(login)));
    builder.host().forwarding.remotes.rules.push((pattern, Remote { site, authorization, tunnels: false }));
    Ok(())
}
