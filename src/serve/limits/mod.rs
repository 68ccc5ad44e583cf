//! `--rate-limit` and `--miss-rate-limit`: which requests count, and what a client over a limit is told.

mod ledger;

use std::net::IpAddr;
use std::sync::LazyLock;

use super::exchange::Routed;
use super::{Exchange, Page, Peer, purge};
use crate::config::Config;
use crate::config::limits::{Limit, Limits};
use crate::http::Request;
use crate::telemetry::counters::{self, Event};
use crate::telemetry::log::Throttle;
use ledger::{Ledger, Terms};

pub(super) use ledger::Wait;

/// One limit's state. It is the process's, so that it outlasts a reload.
struct Meter {
    ledger: LazyLock<Ledger>,
    flag: &'static str,
    event: Event,
    throttle: Throttle,
}

static REQUESTS: Meter = Meter::new("rate-limit", Event::RateLimited);
static MISSES: Meter = Meter::new("miss-rate-limit", Event::MissRateLimited);

impl Meter {
    const fn new(flag: &'static str, event: Event) -> Self {
        Self { ledger: LazyLock::new(Ledger::new), flag, event, throttle: Throttle::per_minute(3) }
    }

    fn refuse(&self, exchange: &Exchange, Wait { seconds }: Wait) -> Page {
        counters::count(self.event, 1);
        if let Some(omitted) = self.throttle.admit() {
            let client = client(&exchange.routed, &exchange.peer);
            tracing::warn!("{client} is over --{}, and gets 429{omitted}", self.flag);
        }
        Page::new(429, self.flag, "this address has sent too many requests. Try again later")
            .with("Retry-After", seconds.to_string())
    }
}

/// Makes the tables that `limits` need, so that no request has to.
pub(super) fn prepare(limits: &Limits) {
    for (limit, meter) in [(limits.requests, &REQUESTS), (limits.misses, &MISSES)] {
        if limit.rate.is_some() {
            LazyLock::force(&meter.ledger);
        }
    }
}

/// Visitors whom a proxy does not name legibly share the proxy's allowance.
fn client(routed: &Routed, peer: &Peer) -> IpAddr {
    routed.visitor.unwrap_or(peer.address).to_canonical()
}

/// `None` if the limit is off, or not for this client.
fn account(limit: Limit, limits: &Limits, routed: &Routed, peer: &Peer) -> Option<(IpAddr, Terms)> {
    let rate = limit.rate?;
    let client = client(routed, peer);
    let is_exempt = routed.visitor.is_some() && limits.exempt.iter().any(|network| network.contains(&client));
    let cost = rate.interval_microseconds;
    (!is_exempt)
        .then_some((client, Terms { cost, most_debt: cost * limit.burst.unwrap_or(rate.usual_burst) }))
}

/// Call it once for each request of a client.
#[inline(never)]
pub(super) fn charge_request(
    config: &Config,
    request: Request<'_>,
    routed: &Routed,
    peer: &Peer,
) -> Result<(), Wait> {
    account(config.limits.requests, &config.limits, routed, peer)
        .filter(|_| !purge::is_accepted(config, routed.visitor, request, &routed.route))
        .map_or(Ok(()), |(client, terms)| REQUESTS.ledger.charge(client, terms))
}

pub(super) fn refuse_request(exchange: &Exchange, wait: Wait) -> Page {
    REQUESTS.refuse(exchange, wait)
}

/// A request pays once. A fragment is free, as refusing it would break a page that has begun.
#[inline]
fn miss_account(exchange: &Exchange) -> Option<(IpAddr, Terms)> {
    let limits = &exchange.service.config().limits;
    account(limits.misses, limits, &exchange.routed, &exchange.peer)
        .filter(|_| exchange.routed.inclusion.is_none() && !exchange.visit.has_paid_for_miss.get())
}

/// Whether [`charge_miss`] would succeed now.
pub(super) fn may_miss(exchange: &Exchange) -> bool {
    miss_account(exchange).is_none_or(|(client, terms)| MISSES.ledger.has_room(client, terms))
}

/// Call it before a client's request goes to an origin.
pub(super) fn charge_miss(exchange: &Exchange) -> Result<(), Wait> {
    let Some((client, terms)) = miss_account(exchange) else { return Ok(()) };
    MISSES.ledger.charge(client, terms).inspect(|()| exchange.visit.has_paid_for_miss.set(true))
}

pub(super) fn refuse_miss(exchange: &Exchange, wait: Wait) -> Page {
    MISSES.refuse(exchange, wait)
}
