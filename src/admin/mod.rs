//! The admin port. It has a thread of its own, so it answers however busy the workers are.

mod connection;
mod explain;
mod guard;
mod metrics;
mod purge;
pub mod status;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

use crate::http::{Method, Request};
use crate::serve::Shared;
use crate::serve::purge::Refusal;
use crate::telemetry::log::Quoted;

pub use connection::serve;

const DASHBOARD: &str = include_str!("dashboard.html");

/// The server as it is when a request comes.
pub struct View {
    pub shared: Arc<Shared>,
    /// Of the main ports.
    pub addresses: Vec<SocketAddr>,
    pub started: Instant,
}

struct Reply {
    status: u16,
    content_type: &'static str,
    /// Further lines, each with its CRLF.
    fields: String,
    body: String,
}

impl Reply {
    fn text(status: u16, text: impl std::fmt::Display) -> Self {
        Self {
            status,
            content_type: "text/plain; charset=utf-8",
            fields: String::new(),
            body: format!("{text}\n"),
        }
    }

    fn with(mut self, name: &str, value: &str) -> Self {
        self.fields += &format!("{name}: {value}\r\n");
        self
    }
}

/// From the query, and then from a form in the body.
struct Parameters(Vec<(String, String)>);

impl Parameters {
    fn all(&self, name: &str) -> impl Iterator<Item = &str> {
        self.0.iter().filter(move |(own, _)| own == name).map(|(_, value)| value.as_str())
    }
}

async fn respond(view: &View, request: Request<'_>, body: &[u8]) -> Reply {
    let reply = dispatch(view, request, body).await;
    if request.target().path == b"/purge" && reply.status != 200 {
        let cause = Quoted(reply.body.trim_end().as_bytes());
        Refusal::of_status(reply.status).record("a purge on the admin port", cause);
    }
    reply
}

async fn dispatch(view: &View, request: Request<'_>, body: &[u8]) -> Reply {
    let (target, method) = (request.target(), request.head.method);
    if let Err(refusal) = guard::check(request, view.shared.config.admin_token.as_deref()) {
        return refusal;
    }
    let pairs = form_urlencoded::parse(target.query.unwrap_or_default()).chain(form_urlencoded::parse(body));
    let parameters = Parameters(pairs.map(|(name, value)| (name.into(), value.into())).collect());
    match (target.path, method) {
        (b"/purge", Method::Post) => purge::answer(view, &parameters).await,
        (b"/purge", _) => Reply::text(405, "a purge must be a POST").with("Allow", "POST"),
        (b"/" | b"/health" | b"/metrics" | b"/status" | b"/explain", _)
            if !matches!(method, Method::Get | Method::Head) =>
        {
            Reply::text(405, "this can only be read").with("Allow", "GET, HEAD")
        }
        (b"/", _) => dashboard(),
        (b"/health", _) => Reply::text(200, "ok"),
        (b"/metrics", _) => Reply {
            content_type: "text/plain; version=0.0.4; charset=utf-8",
            body: metrics::page(view),
            ..Reply::text(200, "")
        },
        (b"/status", _) => Reply {
            content_type: "application/json",
            ..Reply::text(200, serde_json::json!(status::Status::of(view)))
        },
        (b"/explain", _) => explain::answer(view, &parameters).await,
        _ => Reply::text(404, "the routes are /, /health, /metrics, /status, /explain and /purge"),
    }
}

/// Its policy lets only its own script run, in case a URL ever got in as markup.
fn dashboard() -> Reply {
    let nonce = format!("{:016x}{:016x}", getrandom::u64().unwrap_or(0), getrandom::u64().unwrap_or(0));
    let policy = format!(
        "default-src 'none'; script-src 'nonce-{nonce}'; style-src 'nonce-{nonce}'; connect-src 'self'; img-src data:; \
         form-action 'none'; frame-ancestors 'none'"
    );
    let page = Reply {
        content_type: "text/html; charset=utf-8",
        ..Reply::text(200, DASHBOARD.replace("NONCE", &nonce))
    };
    page.with("Content-Security-Policy", &policy)
}
