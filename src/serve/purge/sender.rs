//! What a request means because it comes from a `--purge-from` address.

use std::net::IpAddr;

use crate::config::Config;
use crate::http::{Method, Name, Request};
use crate::policy::{Presented, is_forwarding_claim};
use crate::route::{Destination, Route};
use crate::serve::Exchange;

pub(super) fn may_purge(config: &Config, visitor: Option<IpAddr>) -> bool {
    visitor.is_some_and(|address| config.purgers.iter().any(|network| network.contains(&address)))
}

/// Whether the cache answers it as a purge, if only to refuse it.
#[inline]
pub(in crate::serve) fn is_request(exchange: &Exchange) -> bool {
    let request = exchange.request();
    request.method_text() == b"PURGE"
        || is_other_purge(exchange.service.config(), exchange.routed.visitor, request, exchange.route())
}

/// Whether it is a purge from an address that may send one.
pub(in crate::serve) fn is_accepted(
    config: &Config,
    visitor: Option<IpAddr>,
    request: Request<'_>,
    route: &Route,
) -> bool {
    may_purge(config, visitor)
        && (request.method_text() == b"PURGE" || is_other_purge(config, visitor, request, route))
}

#[inline]
fn is_other_purge(config: &Config, visitor: Option<IpAddr>, request: Request<'_>, route: &Route) -> bool {
    match request.method_text() {
        _ if config.purgers.is_empty() => false,
        b"BAN" | b"PURGEKEYS" | b"PURGETAGS" => true,
        _ => path_to_purge(request, route).is_some() && may_purge(config, visitor),
    }
}

/// What follows `--purge-path` in a GET.
pub(super) fn path_to_purge<'a>(request: Request<'a>, route: &Route) -> Option<&'a [u8]> {
    let path = request.target().path.strip_prefix(route.profile.purging.path.as_ref()?.as_bytes())?;
    let is_own = !matches!(route.destination, Destination::Forward { .. });
    (request.head.method == Method::Get && is_own && path.starts_with(b"/")).then_some(path)
}

/// Any proxy passes a GET on, and any page can make a browser send one.
pub(super) fn doubt_about_get(sent: &Presented<'_>) -> Option<&'static str> {
    let fields = sent.fields();
    if sent.request.head.method != Method::Get {
        None
    } else if !sent.trusted && fields.iter().any(|field| is_forwarding_claim(&field)) {
        Some("a proxy that is not in --trusted-proxy has passed it on")
    } else {
        fields
            .spelt(b"Sec-Fetch-Site")
            .any(|site| site != b"none")
            .then_some("a page has made a browser send it")
    }
}

/// Whether no stored response may answer it as it is: a purge by GET, or an application's refresh.
#[inline]
pub(in crate::serve) fn overrules_stored(
    config: &Config,
    visitor: Option<IpAddr>,
    request: Request<'_>,
    route: &Route,
) -> bool {
    !config.purgers.is_empty()
        && may_purge(config, visitor)
        && ((route.profile.purging.allows_refreshes && is_refresh(request))
            || path_to_purge(request, route).is_some())
}

/// A browser on the application's machine has the same address, and its reload is no refresh.
fn is_refresh(request: Request<'_>) -> bool {
    let fields = request.fields();
    let is_from_browser = || {
        fields.lists(Name::CacheControl, b"max-age=0")
            || fields.has(Name::Pragma)
            || fields.spelt(b"User-Agent").any(|agent| agent.starts_with(b"Mozilla"))
            || fields.iter().any(|field| {
                field.spelling.get(..10).is_some_and(|start| start.eq_ignore_ascii_case(b"Sec-Fetch-"))
            })
    };
    request.head.method == Method::Get
        && (fields.spelt(b"X-Refresh").next().is_some()
            || (fields.lists(Name::CacheControl, b"no-cache") && !is_from_browser()))
}
