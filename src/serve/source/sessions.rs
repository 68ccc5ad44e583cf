//! Sticky sessions: the route that a request asks for, and keeping the one that it got out of the cache.

use crate::config::Upstream;
use crate::config::upstream::Stickiness;
use crate::filter::{self, Maker};
use crate::http::{Field, Name, ResponseHead, split_once};
use crate::policy::cookies;
use crate::route::{Destination, Reads, Route};
use crate::runtime::Moment;
use crate::serve::Exchange;

const VARIABLES: [&str; 6] = [
    "BALANCER_NAME",
    "BALANCER_WORKER_NAME",
    "BALANCER_WORKER_ROUTE",
    "BALANCER_SESSION_STICKY",
    "BALANCER_SESSION_ROUTE",
    "BALANCER_ROUTE_CHANGED",
];

/// The request's pool, if its members have routes.
#[inline]
pub(super) fn pool_of(exchange: &Exchange) -> Option<(&Upstream, &Stickiness)> {
    let Destination::Origin(upstream) = exchange.route().destination else { return None };
    let pool = &exchange.service.config().upstreams[upstream];
    Some((pool, pool.stickiness.as_ref()?))
}

/// The name that held it, and the route. As in httpd, the URL outranks a cookie.
pub(super) fn asked<'a>(exchange: &'a Exchange, stickiness: &'a Stickiness) -> Option<(&'a str, &'a [u8])> {
    let (cookie, parameter) = stickiness.names.as_ref()?;
    let request = exchange.sent().request;
    let target = request.target();
    let value_in = |pair: &'a [u8], name: &str| {
        let (own, value) = split_once(pair, b'=');
        value.filter(|value| own.trim_ascii() == name.as_bytes() && !value.is_empty())
    };
    let in_path = target.path.split(|byte| b";/".contains(byte));
    let separates = |byte: &u8| *byte == b'&' || (*byte == b';' && stickiness.ends_at_semicolon);
    let in_query = target.query.unwrap_or_default().split(separates);
    let in_url = in_path.chain(in_query).find_map(|pair| Some((parameter, value_in(pair, parameter)?)));
    let in_cookie =
        || cookies::all(request.fields()).find_map(|pair| Some((cookie, value_in(pair, cookie)?)));
    let (name, value) = in_url.or_else(in_cookie)?;
    let value = value.strip_prefix(b"\"").and_then(|rest| rest.strip_suffix(b"\"")).unwrap_or(value);
    let route = stickiness.separator.and_then(|separator| split_once(value, separator).1).unwrap_or(value);
    (!route.is_empty()).then_some((name, route))
}

/// Sets the variables, once the member at `position` has answered.
pub(super) fn note_member(exchange: &Exchange, pool: &Upstream, stickiness: &Stickiness, position: usize) {
    let member = &pool.members[position];
    let (url, route) = (member.url(), member.tuning.route.as_deref().map(str::as_bytes));
    // Each slice of a body is an answer.
    let mut known = Vec::new();
    exchange.with_facts(|facts| facts.unrecorded().write_variable("BALANCER_WORKER_NAME", "", &mut known));
    if known == url.as_bytes() {
        return;
    }
    let (name, asked) = asked(exchange, stickiness).unzip();
    let has_changed = stickiness.names.is_some() && (asked.is_none() || asked != route);
    let values = [
        Some(pool.name.as_bytes()),
        Some(url.as_bytes()),
        route,
        name.map(str::as_bytes),
        asked,
        has_changed.then_some(&b"1"[..]),
    ];
    VARIABLES.into_iter().zip(values).for_each(|(name, value)| exchange.route().assign(name, value));
}

/// Edits the head with the variables and without them. Cookies and `X-` lines that differ go to this client alone.
/// Any other difference keeps the response from being stored.
pub(super) fn edit(head: &mut ResponseHead, maker: Maker<'_>, exchange: &Exchange) {
    let (sent, now) = (exchange.sent(), Moment::now().unix_seconds);
    let apply = |head: &mut ResponseHead, route: &Route| {
        filter::edit_response(
            head,
            maker,
            route,
            route.facts(exchange.routed.arrival(&sent, &exchange.peer)),
            now,
        )
    };
    let (mut common, anonymous) = (head.clone(), exchange.route().clone());
    VARIABLES.iter().for_each(|name| anonymous.assign(name, None));
    apply(&mut common, &anonymous);
    apply(head, exchange.route());

    let is_in = |field: &Field<'_>, other: &ResponseHead| {
        other.fields.view().spelt(field.spelling).any(|value| value == field.value)
    };
    let is_separable = |field: &Field<'_>| {
        field.name == Name::SetCookie
            || field.spelling.get(..2).is_some_and(|start| start.eq_ignore_ascii_case(b"x-"))
    };
    let differs_otherwise = |one: &ResponseHead, other: &ResponseHead| {
        one.fields.view().iter().any(|field| !is_separable(&field) && !is_in(&field, other))
    };
    if differs_otherwise(head, &common) || differs_otherwise(&common, head) {
        return exchange.audience().narrow(Reads::UNRECORDED);
    }
    let mut own = Vec::new();
    head.fields.view().iter().filter(|field| !is_in(field, &common)).for_each(|field| field.write(&mut own));
    head.fields.retain(|field| is_in(&field, &common));
    exchange.visit.own_fields.set(own);
}
