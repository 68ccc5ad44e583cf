//! `GET /status`: what the dashboard and `quickhit top` show. Counts are since the start.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;

use serde::{Deserialize, Serialize};

use super::View;
use crate::http::uri;
use crate::policy::REASONS;
use crate::serve::Forward;
use crate::store::Fullness;
use crate::telemetry::counters::{self, BOUNDS_MICROSECONDS, Event, Outcome};
use crate::telemetry::popular;

const TOP_URLS: usize = 20;

#[derive(Default, Serialize, Deserialize)]
pub struct Status {
    pub version: String,
    pub uptime_seconds: f64,
    pub requests: u64,
    /// Requests that were answered without a fetch of their own.
    pub hits: u64,
    pub sent_bytes: u64,
    pub connections: u64,
    pub latency_bounds_microseconds: Vec<u64>,
    /// One more than there are bounds.
    pub latency_counts: Vec<u64>,
    pub tiers: Vec<Tier>,
    pub top_urls: Vec<Url>,
    /// The most frequent first.
    pub miss_reasons: Vec<Reason>,
    pub origins: Vec<Origin>,
}

#[derive(Serialize, Deserialize)]
pub struct Tier {
    pub name: String,
    pub bytes: u64,
    pub limit_bytes: u64,
    pub objects: u64,
}

#[derive(Serialize, Deserialize)]
pub struct Url {
    /// Printable ASCII.
    pub url: String,
    pub requests: u64,
    pub hits: u64,
}

#[derive(Serialize, Deserialize)]
pub struct Reason {
    pub reason: String,
    pub cause: String,
    pub count: u64,
}

#[derive(Default, Serialize, Deserialize)]
pub struct Origin {
    pub name: String,
    pub is_up: bool,
    pub active: u64,
    pub connections: u64,
    pub requests: u64,
    pub failures: u64,
}

impl Status {
    pub(super) fn of(view: &View) -> Self {
        let count = |outcome: Outcome| counters::sum(|own| &own.outcomes[outcome as usize]);
        let in_bucket = |bucket| {
            (0..Outcome::ALL.len()).map(|at| counters::sum(|own| &own.latencies[at].buckets[bucket])).sum()
        };
        let url = |ranked: popular::Ranked| {
            let mut text = Vec::new();
            uri::encode_unsafe(&ranked.url, &mut text);
            Url { url: String::from_utf8_lossy(&text).into(), requests: ranked.requests, hits: ranked.hits }
        };
        // Before the total, so that it is never the larger.
        let hits = Outcome::ALL
            .iter()
            .filter(|(outcome, ..)| outcome.is_hit())
            .map(|(outcome, ..)| count(*outcome))
            .sum();
        Self {
            version: env!("CARGO_PKG_VERSION").into(),
            uptime_seconds: view.started.elapsed().as_secs_f64(),
            hits,
            requests: Outcome::ALL.iter().map(|(outcome, ..)| count(*outcome)).sum(),
            sent_bytes: counters::total(Event::SentBytes),
            connections: open_connections(),
            latency_bounds_microseconds: BOUNDS_MICROSECONDS.into(),
            latency_counts: (0..=BOUNDS_MICROSECONDS.len()).map(in_bucket).collect(),
            tiers: tiers(view),
            top_urls: popular::leaders(TOP_URLS).into_iter().map(url).collect(),
            miss_reasons: miss_reasons(),
            origins: origins(view),
        }
    }
}

pub(super) fn open_connections() -> u64 {
    let closed = counters::total(Event::ConnectionClosed);
    counters::total(Event::ConnectionOpened).saturating_sub(closed)
}

pub(super) fn tiers(view: &View) -> Vec<Tier> {
    let store = view.shared.store;
    let tier = |name: &str, Fullness { bytes, limit_bytes, objects }| Tier {
        name: name.into(),
        bytes,
        limit_bytes,
        objects,
    };
    std::iter::once(tier("memory", store.memory_fullness()))
        .chain(store.disk.map(|disk| tier("disk", disk.fullness())))
        .collect()
}

fn miss_reasons() -> Vec<Reason> {
    let reason =
        |reason: &str, cause: &str, count| Reason { reason: reason.into(), cause: cause.into(), count };
    let stored = Forward::ALL.iter().map(|&(forward, cause)| {
        reason(forward.token(), cause, counters::sum(|own| &own.forwards[forward as usize]))
    });
    let refused = REASONS
        .iter()
        .enumerate()
        .map(|(at, (_, token, cause, _))| reason(token, cause, counters::sum(|own| &own.refusals[at])));
    let mut all: Vec<_> = stored.chain(refused).filter(|reason| reason.count > 0).collect();
    all.sort_by_key(|reason| std::cmp::Reverse(reason.count));
    all
}

/// A server that several rules use with different parameters shows once.
pub(super) fn origins(view: &View) -> Vec<Origin> {
    let mut backends: Vec<_> = view.shared.backends.iter().flatten().collect();
    backends.sort_by_key(|backend| std::sync::Arc::as_ptr(backend));
    backends.dedup_by_key(|backend| std::sync::Arc::as_ptr(backend));
    let mut by_name = BTreeMap::new();
    for backend in backends {
        let name = backend.member.to_string();
        let origin = by_name.entry(name.clone()).or_insert(Origin { name, is_up: true, ..Origin::default() });
        origin.is_up &= backend.is_up();
        origin.active += u64::from(backend.active.load(Relaxed));
        origin.connections += u64::from(backend.connections.load(Relaxed));
        origin.requests += backend.requests.load(Relaxed);
        origin.failures += backend.failures.load(Relaxed);
    }
    by_name.into_values().collect()
}
