//! `GET /metrics`, in Prometheus's text format.

use std::collections::BTreeMap;
use std::fmt::{Display, Write};

use super::View;
use super::status::{self, Origin, Tier};
use crate::policy::REASONS;
use crate::serve::Forward;
use crate::store::shared;
use crate::telemetry::counters::{BOUNDS_MICROSECONDS, Event, Outcome, sum, total};

const EVENTS: [(&str, &str, Event); 10] = [
    ("sent_bytes_total", "Bytes of responses to clients", Event::SentBytes),
    ("origin_received_bytes_total", "Bytes of bodies from origins", Event::OriginBytes),
    ("connections_accepted_total", "Client connections", Event::ConnectionOpened),
    ("disk_writes_skipped_total", "Objects that the disk tier did not take", Event::DiskWriteSkipped),
    ("purges_total", "Purge requests that were carried out", Event::Purge),
    ("rate_limited_total", "Requests that got 429 for --rate-limit", Event::RateLimited),
    ("miss_rate_limited_total", "Requests that got 429 for --miss-rate-limit", Event::MissRateLimited),
    ("reloads_total", "Configurations that were reloaded", Event::Reload),
    ("reload_failures_total", "Reloads that left the old configuration running", Event::ReloadFailure),
    ("log_dropped_bytes_total", "Bytes of log lines that could not be written", Event::LogBytesDropped),
];

type Column<T> = (&'static str, &'static str, fn(&T) -> u64);

const TIERS: [Column<Tier>; 3] = [
    ("tier_bytes", "Bytes in use", |tier| tier.bytes),
    ("tier_limit_bytes", "The most bytes that a tier may use", |tier| tier.limit_bytes),
    ("tier_objects", "Stored responses", |tier| tier.objects),
];

const ORIGINS: [Column<Origin>; 5] = [
    ("origin_up", "1 unless the origin's last exchange or its health check failed", |origin| {
        origin.is_up.into()
    }),
    ("origin_active_requests", "Requests in progress at the origin, or waiting for it", |origin| {
        origin.active
    }),
    ("origin_connections", "Open connections to the origin", |origin| origin.connections),
    ("origin_requests_total", "Requests for which the origin was chosen", |origin| origin.requests),
    ("origin_failures_total", "Connections and exchanges that failed", |origin| origin.failures),
];

struct Page(String);

impl Page {
    /// Each sample has its labels, which may be none.
    fn family<V: Display>(&mut self, name: &str, help: &str, samples: impl IntoIterator<Item = (String, V)>) {
        self.describe(name, help, if name.ends_with("_total") { "counter" } else { "gauge" });
        samples.into_iter().for_each(|(labels, value)| self.sample(name, &labels, value));
    }

    fn describe(&mut self, name: &str, help: &str, kind: &str) {
        let _ = writeln!(self.0, "# HELP quickhit_{name} {help}.\n# TYPE quickhit_{name} {kind}");
    }

    fn sample(&mut self, name: &str, labels: &str, value: impl Display) {
        let labels = if labels.is_empty() { String::new() } else { format!("{{{labels}}}") };
        let _ = writeln!(self.0, "quickhit_{name}{labels} {value}");
    }

    fn latencies(&mut self) {
        self.describe(
            "response_seconds",
            "Time from reading a request to having its response's head",
            "histogram",
        );
        for at in 0..Outcome::ALL.len() {
            let (labels, mut count) = (outcome_labels(at), 0);
            for bucket in 0..=BOUNDS_MICROSECONDS.len() {
                count += sum(|own| &own.latencies[at].buckets[bucket]);
                let bound = BOUNDS_MICROSECONDS
                    .get(bucket)
                    .map_or("+Inf".into(), |bound| (*bound as f64 / 1e6).to_string());
                self.sample("response_seconds_bucket", &format!("{labels},le=\"{bound}\""), count);
            }
            self.sample(
                "response_seconds_sum",
                &labels,
                sum(|own| &own.latencies[at].nanoseconds) as f64 / 1e9,
            );
            self.sample("response_seconds_count", &labels, count);
        }
    }
}

fn label(name: &str, value: &str) -> String {
    format!("{name}=\"{}\"", value.replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n"))
}

fn outcome_labels(at: usize) -> String {
    format!("{},{}", label("result", Outcome::ALL[at].1), label("tier", Outcome::ALL[at].2))
}

pub(super) fn page(view: &View) -> String {
    let (mut page, alone) = (Page(String::new()), |value: u64| [(String::new(), value)]);
    page.family("build_info", "The version", [(label("version", env!("CARGO_PKG_VERSION")), 1)]);
    page.family("uptime_seconds", "Time since the start", alone(view.started.elapsed().as_secs()));

    let outcomes = (0..Outcome::ALL.len()).map(|at| (outcome_labels(at), sum(|own| &own.outcomes[at])));
    page.family("requests_total", "Requests, by how they were answered", outcomes);
    let statuses = (1..=5).map(|at| (label("class", &format!("{at}xx")), sum(|own| &own.statuses[at])));
    page.family("responses_total", "Responses, by their status", statuses);
    let stored = Forward::ALL
        .map(|(forward, _)| (label("reason", forward.token()), sum(|own| &own.forwards[forward as usize])));
    page.family("stored_total", "Responses that were fetched and stored, by why they were fetched", stored);
    let refused = REASONS
        .iter()
        .enumerate()
        .map(|(at, (_, token, ..))| (label("reason", token), sum(|own| &own.refusals[at])));
    page.family("not_stored_total", "Responses that were fetched and not stored, by the reason", refused);
    page.latencies();

    EVENTS.iter().for_each(|(name, help, event)| page.family(name, help, alone(total(*event))));
    page.family("connections", "Open client connections", alone(status::open_connections()));
    page.family(
        "pending_purges",
        "Purges that lookups still have to heed",
        alone(view.shared.store.pending_bans() as u64),
    );
    let refusals = [
        ("forbidden", Event::PurgeForbidden),
        ("not-understood", Event::PurgeNotUnderstood),
        ("failed", Event::PurgeFailed),
    ];
    page.family(
        "purges_refused_total",
        "Purge requests that were answered with an error",
        refusals.map(|(reason, event)| (label("reason", reason), total(event))),
    );
    let evictions = [("memory", Event::MemoryEviction), ("disk", Event::DiskEviction)];
    page.family(
        "evictions_total",
        "Objects that made way for others",
        evictions.map(|(tier, event)| (label("tier", tier), total(event))),
    );

    let handshakes = [
        ("full", Event::FullHandshake),
        ("resumed", Event::ResumedHandshake),
        ("failed", Event::FailedHandshake),
    ];
    let handshakes = handshakes.map(|(kind, event)| (label("kind", kind), total(event)));
    page.family("tls_handshakes_total", "TLS handshakes with clients", handshakes);
    page.family(
        "shared_writes_total",
        "Responses that the shared tier has taken",
        alone(total(Event::SharedWrite)),
    );
    let servers = BTreeMap::from_iter(
        shared::all_servers().iter().map(|server| (label("server", &server.name), u8::from(server.is_up()))),
    );
    page.family("shared_server_up", "Whether a memcached or Redis server is in use", servers);

    let (tiers, origins) = (status::tiers(view), status::origins(view));
    for (name, help, read) in TIERS {
        page.family(name, help, tiers.iter().map(|tier| (label("tier", &tier.name), read(tier))));
    }
    for (name, help, read) in ORIGINS {
        page.family(name, help, origins.iter().map(|origin| (label("origin", &origin.name), read(origin))));
    }
    page.0
}
