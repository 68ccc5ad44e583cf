//! `ErrorDocument` and `ProxyErrorOverride`: another body for an error, which keeps its status and its report.

use std::rc::Rc;

use super::deliver::Report;
use super::exchange::RequestBody;
use super::response::{Body, Head, Kind, Response};
use super::{Exchange, Page, filter, respond_to_subrequest};
use crate::http::uri::Target;
use crate::http::{Method, Name, ResponseHead};
use crate::route::Destination;
use crate::route::pages::ErrorDocument;
use crate::telemetry::log::{Quoted, Throttle};

/// What an origin's error says to programs, and not about its body.
const OF_THE_ERROR: [&str; 7] = [
    "WWW-Authenticate",
    "Proxy-Authenticate",
    "Retry-After",
    "Allow",
    "Content-Range",
    "Upgrade",
    "Set-Cookie",
];
/// What a document says about its bytes. Its lifetime, validators, tags and cookies are not the error's.
const OF_THE_DOCUMENT: [&str; 8] = [
    "Content-Type",
    "Content-Encoding",
    "Content-Language",
    "Content-Security-Policy",
    "Referrer-Policy",
    "X-Content-Type-Options",
    "X-Frame-Options",
    "X-Robots-Tag",
];

static LINES: Throttle = Throttle::per_minute(10);
/// Clients that are over their rate must not reach the origin by way of the document that tells them so.
static FETCHES_FOR_THE_LIMITED: Throttle = Throttle::per_minute(60);

/// Whether [`replace`] has anything to do.
#[inline]
pub(super) fn applies(response: &Response) -> bool {
    let (errors, status) = (&response.exchange.profile().errors, || response.head.status());
    !errors.is_empty()
        && match response.report {
            // `Redirect` and rewrite rules can answer with any status.
            Report::Own(_, detail) => status() >= 400 || detail == "redirect",
            _ => {
                matches!(response.exchange.route().destination, Destination::Origin(_))
                    && errors.overrides(status())
            }
        }
}

/// Only the client's own request comes here. So fragments get no documents, and nor does a document.
pub(super) async fn replace(response: Response) -> Response {
    let is_own = matches!(response.report, Report::Own(..));
    let page = if is_own { response } else { overridden(response) };
    let (exchange, status) = (Rc::clone(&page.exchange), page.head.status());
    let errors = &exchange.profile().errors;
    // httpd answers 503 for an origin that it cannot reach.
    let stand_in = || errors.document(503).filter(|_| is_own && status == 502);
    match errors.document(status).or_else(stand_in) {
        Some(ErrorDocument::Text(text)) => {
            let mut head = bare_head(&page);
            head.fields.push(b"Content-Type", b"text/html; charset=utf-8");
            let (body, length) = (Body::Text(text.clone().into()), Some(text.len() as u64));
            Response { head: Head::Parsed(head), body, length, ..page }
        }
        Some(ErrorDocument::Url(url)) if status >= 400 => {
            let redirect =
                Page::new(302, "error-document", "see the Location header").with("Location", &url[..]);
            Response { report: page.report, ..redirect.respond(&exchange) }
        }
        Some(ErrorDocument::Local(target)) => match fetch(&exchange, target, status).await {
            Some(document) => with_document(page, document),
            None => page,
        },
        _ => page,
    }
}

/// Our own page in place of an origin's.
fn overridden(response: Response) -> Response {
    let page =
        Page::new(response.head.status(), "error-override", "the origin server answered with this error");
    let mut page = page.respond(&response.exchange);
    if let Head::Parsed(head) = &mut page.head {
        copy_fields(&response.head.parsed(), &OF_THE_ERROR, head);
    }
    Response { report: response.report, own_fields: response.own_fields, ..page }
}

/// A name that `to` has already, by `Header always`, is left alone.
fn copy_fields(from: &ResponseHead, names: &[&str], to: &mut ResponseHead) {
    for name in names.iter().map(|name| name.as_bytes()) {
        if Name::of(name) == Name::SetCookie || to.fields.view().spelt(name).next().is_none() {
            from.fields.view().spelt(name).for_each(|value| to.fields.push(name, value));
        }
    }
}

/// The page's head, with nothing about its body.
fn bare_head(page: &Response) -> ResponseHead {
    let mut head = page.head.parsed().into_owned();
    head.fields.remove(Name::ContentType);
    head.content_length = None;
    head
}

async fn fetch(failed: &Exchange, target: &[u8], status: u16) -> Option<Response> {
    // A forward proxy would ask the other site for it.
    if failed.profile().guard.is_closed || failed.head().method == Method::Connect {
        return None;
    }
    let is_rationed = status == 429 && FETCHES_FOR_THE_LIMITED.admit().is_none();
    let asked = failed.for_error_document(Target::parse(target), status, is_rationed);
    let mut document = Box::pin(respond_to_subrequest(asked, &mut RequestBody::default())).await;
    if document.head.status() == 200 && filter::may_apply(&document.exchange) {
        let route = document.exchange.route();
        if route.profile.filters.may_include(route.name()) {
            // Its includes can show the URL that failed, so it must have no derived body.
            document.head = Head::Parsed(document.head.parsed().into_owned());
        }
        document = Box::pin(filter::apply(document)).await;
    }
    let own_status = document.head.status();
    if own_status != 200
        && !is_rationed
        && let Some(omitted) = LINES.admit()
    {
        tracing::warn!(
            "the ErrorDocument {} has the status {own_status}, and is not used{omitted}",
            Quoted(target)
        );
    }
    (own_status == 200).then_some(document)
}

fn with_document(page: Response, document: Response) -> Response {
    let mut head = bare_head(&page);
    copy_fields(&document.head.parsed(), &OF_THE_DOCUMENT, &mut head);
    if !head.fields.view().has(Name::CacheControl) {
        head.fields.push(b"Cache-Control", b"no-store");
    }
    let Response { body, length, coding, .. } = document;
    Response { head: Head::Parsed(head), body, length, coding, kind: Kind::Final, ..page }
}
