//! PURGE and its like, in the forms that plug-ins for other caches send.

use super::fields::{Instructions, NotUnderstood, Style};
use super::pattern::{self, Urls};
use super::{Order, Reach, Refusal, sender};
use crate::http::uri::{Authority, Scheme, Site, Target};
use crate::policy::key::KeyBuilder;
use crate::serve::{Exchange, Page};
use crate::store::{Purge, Selector};
use crate::telemetry::log::Quoted;

/// Where WordPress's Nginx Helper asks for everything.
const ALL_PATH: &[u8] = b"/purgeall";
/// Hosts multiply the tags and the paths that a head has room for.
const PURGE_LIMIT: usize = 32_768;
const TOO_MANY: NotUnderstood = NotUnderstood::Ambiguous("it names too many hosts, tags or paths");

pub(in crate::serve) async fn answer(exchange: &Exchange) -> Page {
    let service = &exchange.service;
    let visitor = exchange.with_facts(|facts| facts.unrecorded().visitor());
    if !sender::may_purge(service.config(), visitor) {
        return refuse(exchange, 403, "this address is not in --purge-from");
    }
    if let Some(cause) = sender::doubt_about_get(&exchange.sent()) {
        return refuse(exchange, 403, cause);
    }
    let order = match read(exchange) {
        Ok(order) => order,
        Err(cause) => return refuse(exchange, 400, cause),
    };
    match order.carry_out(&service.shared).await {
        Ok(text) => Page::new(200, "purge", "").saying(text),
        Err(error) => refuse(exchange, error.status(), error),
    }
}

fn refuse(exchange: &Exchange, status: u16, cause: impl std::fmt::Display) -> Page {
    let sent = exchange.sent();
    let mut url = Vec::new();
    sent.site.write(&mut url);
    sent.request.target().write(&mut url);
    let sender = match exchange.with_facts(|facts| facts.unrecorded().visitor()) {
        Some(visitor) => visitor.to_string(),
        None => format!("an unknown client of {}", exchange.peer.address),
    };
    let method = sent.request.method_text().escape_ascii();
    Refusal::of_status(status).record(format_args!("{method} {} from {sender}", Quoted(&url)), &cause);
    Page::new(status, "purge", "").saying(cause)
}

fn read(exchange: &Exchange) -> Result<Order, NotUnderstood> {
    let presented = exchange.presented();
    let (method, target) = (presented.request.method_text(), presented.request.target());
    if let Some(path) = sender::path_to_purge(presented.request, exchange.route()) {
        let target = Target { path, ..target };
        return Ok(by_url(&exchange.for_target(target), target, Reach::of(target)?, false));
    }
    let is_ban = method == b"BAN";
    let Instructions { style, is_soft, clears_cache, tags, patterns } =
        Instructions::read(presented.fields(), exchange.sent().fields(), is_ban)?;
    let mut order = Order::default();

    let is_by_tags =
        tags.is_some() || style == Some(Style::Tags) || matches!(method, b"PURGEKEYS" | b"PURGETAGS");
    if clears_cache && (is_by_tags || target.path != b"/") {
        return Err(NotUnderstood::Ambiguous("Clear-Cache means everything, so it takes no path or tags"));
    }
    let hosts = patterns.as_ref().and_then(|patterns| pattern::hosts(patterns.host.as_ref()?));
    let sites = hosts.as_ref().and_then(|hosts| sites_named(hosts));
    if is_by_tags {
        let is_scoped = exchange.profile().purging.scopes_tags && !names_the_cache(exchange.sent().site);
        let roots = sites.or_else(|| is_scoped.then(|| sites_meant(exchange))).map(|sites| {
            sites.into_iter().map(|site| key(exchange, site, Target::parse(b"/"))).collect::<Vec<_>>()
        });
        for tag in tags.into_iter().flatten().map(|tag| Purge { is_soft: is_soft || tag.is_soft, ..tag }) {
            match &roots {
                Some(roots) => order.add(roots.iter().map(|root| tag.within_host_of(root))),
                None => order.add([tag]),
            }
            if order.len() > PURGE_LIMIT {
                return Err(TOO_MANY);
            }
        }
        return if order.is_empty() { Err(NotUnderstood::NoTags) } else { Ok(order) };
    }
    if let Some(patterns) = &patterns {
        return by_pattern(exchange, sites.as_deref(), patterns.url.as_deref().unwrap_or(b".*"), is_soft);
    }
    if clears_cache || target.path == ALL_PATH {
        order.add([Purge { is_soft, ..Purge::ALL }]);
        return Ok(order);
    }
    if target.path.ends_with(ALL_PATH) {
        return Err(NotUnderstood::Ambiguous("/purgeall is understood only as the whole path"));
    }
    match if style == Some(Style::Expression) { Reach::of_expression(target) } else { Reach::of(target) }? {
        Reach::Url if is_ban => {
            Err(NotUnderstood::Ambiguous("a BAN needs tags, X-Url, or a path that ends in * or .*"))
        }
        reach => Ok(by_url(exchange, target, reach, is_soft)),
    }
}

/// Senders of tags often give the cache's address as `Host`.
fn names_the_cache(site: Site<'_>) -> bool {
    let host = site.authority.host;
    // That takes in IPv6 addresses, `localhost` and the names of containers.
    !host.contains(&b'.')
        || std::str::from_utf8(host).is_ok_and(|host| host.parse::<std::net::Ipv4Addr>().is_ok())
}

/// A sender may write out a usual port, or the one that it has connected to, which visitors do not.
fn sites_meant(exchange: &Exchange) -> Vec<Site<'_>> {
    let site = exchange.presented().site;
    let is_spelt_out = site
        .authority
        .port
        .is_some_and(|port| [80, 443, exchange.peer.endpoint.address.port()].contains(&port));
    let bare = Site { authority: Authority { port: None, ..site.authority }, ..site };
    [site].into_iter().chain(is_spelt_out.then_some(bare)).collect()
}

fn sites_named(hosts: &[Vec<u8>]) -> Option<Vec<Site<'_>>> {
    hosts.iter().map(|host| Some(Site { scheme: Scheme::Http, authority: Authority::parse(host)? })).collect()
}

fn key(exchange: &Exchange, site: Site<'_>, target: Target<'_>) -> Vec<u8> {
    KeyBuilder::default().build(site, target, &exchange.profile().rules).to_vec()
}

/// Plug-ins send purges in plain HTTP, whatever visitors use.
fn under_both_schemes(exchange: &Exchange, site: Site<'_>, target: Target<'_>) -> [Vec<u8>; 2] {
    [Scheme::Http, Scheme::Https].map(|scheme| key(exchange, Site { scheme, ..site }, target))
}

fn by_url(exchange: &Exchange, target: Target<'_>, reach: Reach<'_>, is_soft: bool) -> Order {
    let keys = |target| {
        sites_meant(exchange).into_iter().flat_map(move |site| under_both_schemes(exchange, site, target))
    };
    let prefix = |text| Purge { selector: Selector::KeyPrefix, text, is_soft };
    let mut order = Order::default();
    match reach {
        Reach::Url => {
            let urls = keys(target).map(|text| Purge { selector: Selector::Key, text, is_soft });
            if target.query.is_none() && exchange.profile().purging.takes_all_queries {
                order.add(urls.chain(keys(target).map(|key| prefix([&key[..], b"?"].concat()))));
            } else {
                order.add_url(urls);
            }
        }
        Reach::Prefix(path)
            if exchange.profile().has_application && names_the_cache(exchange.sent().site) =>
        {
            order.add([Purge { selector: Selector::TargetPrefix, text: path.into(), is_soft }])
        }
        Reach::Prefix(path) => order.add(keys(Target { path, query: None }).map(prefix)),
    }
    order
}

/// Without `sites`, on all.
fn by_pattern(
    exchange: &Exchange,
    sites: Option<&[Site<'_>]>,
    pattern: &[u8],
    is_soft: bool,
) -> Result<Order, NotUnderstood> {
    let mut order = Order::default();
    for urls in Urls::of(pattern).ok_or_else(|| NotUnderstood::PathPattern(pattern.into()))? {
        let (target, on_one_site, on_all) = match &urls {
            Urls::Exact(text) => (Target::parse(text), Selector::Key, Selector::Target),
            Urls::Prefix(text) => (Target::parse(text), Selector::KeyPrefix, Selector::TargetPrefix),
        };
        if let Some(sites) = sites {
            let keys = sites.iter().flat_map(|site| under_both_schemes(exchange, *site, target));
            order.add(keys.map(|text| Purge { selector: on_one_site, text, is_soft }));
        } else if let Some((_, keyed)) = Site::split(&key(exchange, exchange.presented().site, target)) {
            order.add([Purge { selector: on_all, text: keyed.into(), is_soft }]);
        }
        if order.len() > PURGE_LIMIT {
            return Err(TOO_MANY);
        }
    }
    Ok(order)
}
