//! `SetHandler server-status`: quickhit's own figures, under the names that httpd gives its own.

use std::rc::Rc;
use std::sync::LazyLock;

use super::html;
use crate::filter::Maker;
use crate::http::{Name, OwnedFields, ResponseHead, date};
use crate::route::Reads;
use crate::runtime::Moment;
use crate::serve::deliver::Report;
use crate::serve::response::{Body, Response};
use crate::serve::{Exchange, Forward};
use crate::telemetry::counters::{self, Event, Outcome};

struct Start {
    unix_seconds: i64,
    cores: usize,
}

static START: LazyLock<Start> = LazyLock::new(|| Start {
    unix_seconds: Moment::now().unix_seconds,
    cores: std::thread::available_parallelism().map_or(1, usize::from),
});

/// Call it on a thread that is not pinned to one core.
pub(in crate::serve) fn note_start() {
    LazyLock::force(&START);
}

pub(in crate::serve) fn respond(exchange: &Rc<Exchange>) -> Response {
    let now = Moment::now().unix_seconds;
    let query = exchange.request().target().query.unwrap_or_default();
    let figures = figures(exchange, now).into_iter();
    let (media_type, text) = if query.split(|byte| b"&;=".contains(byte)).any(|word| word == b"auto") {
        (&b"text/plain; charset=utf-8"[..], figures.map(|(key, value)| format!("{key}: {value}\n")).collect())
    } else {
        let rows: String = figures
            .map(|(key, value)| format!("<tr><th align=\"left\">{key}</th><td>{value}</td></tr>\n"))
            .collect();
        (
            html::MEDIA_TYPE,
            format!("{}<table>\n{rows}</table>\n{}", html::start(b"quickhit status"), html::END),
        )
    };
    let mut fields = OwnedFields::default();
    fields.push(b"Date", &date::format(now));
    fields.push(b"Content-Type", media_type);
    let mut head = ResponseHead::new(200, fields, Some(text.len() as u64));
    super::origin::edit(&mut head, Maker::File(now), exchange);
    head.fields.remove(Name::Expires);
    head.fields.set(Name::CacheControl, b"no-store");
    exchange.audience().narrow(Reads::UNRECORDED);
    Response::new(exchange, head, Body::Text(text.into()), Report::Own(Forward::Bypass, "status"))
}

fn figures(exchange: &Exchange, now: i64) -> Vec<(&'static str, String)> {
    let count = |is_wanted: fn(Outcome) -> bool| -> u64 {
        let outcomes = Outcome::ALL.iter().filter(|(outcome, ..)| is_wanted(*outcome));
        outcomes.map(|(outcome, ..)| counters::sum(|own| &own.outcomes[*outcome as usize])).sum()
    };
    let (hits, requests) = (count(Outcome::is_hit), count(|_| true));
    let bytes = counters::total(Event::SentBytes);
    let closed = counters::total(Event::ConnectionClosed);
    let connections = counters::total(Event::ConnectionOpened).saturating_sub(closed);
    let uptime = (now - START.unix_seconds).max(0) as u64;
    let workers = exchange.service.config().workers.unwrap_or(START.cores);
    // A worker serves any number of connections at once, so this is an upper bound.
    let busy = workers.min(connections as usize);
    let memory = exchange.service.shared.store.memory_fullness();
    let ratio = |amount: u64, per: u64| format!("{:.3}", amount as f64 / per.max(1) as f64);
    let time = |seconds| String::from_utf8_lossy(&date::format(seconds)).into_owned();
    vec![
        ("ServerVersion", concat!("quickhit/", env!("CARGO_PKG_VERSION")).into()),
        ("CurrentTime", time(now)),
        ("RestartTime", time(START.unix_seconds)),
        ("ServerUptimeSeconds", uptime.to_string()),
        ("Total Accesses", requests.to_string()),
        ("Total kBytes", (bytes / 1024).to_string()),
        ("Uptime", uptime.to_string()),
        ("ReqPerSec", ratio(requests, uptime)),
        ("BytesPerSec", ratio(bytes, uptime)),
        ("BytesPerReq", ratio(bytes, requests)),
        ("BusyWorkers", busy.to_string()),
        ("IdleWorkers", (workers - busy).to_string()),
        ("ConnsTotal", connections.to_string()),
        ("CacheHits", hits.to_string()),
        ("CacheObjects", memory.objects.to_string()),
        ("CacheBytes", memory.bytes.to_string()),
        ("CacheLimitBytes", memory.limit_bytes.to_string()),
        ("Scoreboard", "W".repeat(busy) + &"_".repeat(workers - busy)),
    ]
}
