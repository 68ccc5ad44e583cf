//! A request's life. `docs/architecture.md` has the diagram.
//!
//! [`Service::quick`] answers a fresh hit on the spot. Every other request becomes an [`Exchange`]. The cache or a
//! source returns a response for it, filters map that to another, and `deliver` hands it to the front.

mod cache;
mod deliver;
mod errors;
mod exchange;
mod filter;
mod hit;
mod limits;
pub(crate) mod purge;
mod redirection;
mod response;
mod service;
mod shared;
mod source;
mod trimmed;

use std::rc::Rc;
use std::time::Instant;

use futures_lite::future;

use crate::http::Method;
use crate::http::uri::Target;
use crate::policy::{RequestDirectives, scope};
use crate::route::{Destination, Rejection};
use crate::runtime::boxed;
use deliver::{Observed, Record, Subject};
use exchange::RequestBody;
use response::Response;

pub use deliver::{Broken, Cursor, Forward, Outlet, Outline};
pub use exchange::{Endpoint, Exchange, Inlet, Peer, Pending};
pub use hit::Quick;
pub use service::Service;
pub use shared::{Resources, Shared};
pub use source::Page;

/// Answers any request, and leaves the end of the response in `outlet` for the caller to flush. Drop the future
/// when the client has left: what is of use to others goes on without it.
pub async fn handle(
    exchange: Rc<Exchange>,
    began: Option<Instant>,
    inlet: &mut dyn Inlet,
    outlet: &mut impl Outlet,
) -> Result<(), Broken> {
    let record = Record::new(began, exchange.service.shared.logs_response_fields.then(Vec::new));
    let visit = Rc::clone(&exchange.visit);
    let mut conclusion = Conclusion { exchange, observed: Observed { outlet, record } };
    let Conclusion { exchange, observed } = &mut conclusion;
    let mut body = RequestBody::of(inlet);
    let mut response = {
        let mut responding = std::pin::pin!(respond(exchange, &mut body));
        future::poll_fn(|context| {
            let poll = responding.as_mut().poll(context);
            visit.pass_interims_to(observed);
            poll
        })
        .await
    };
    match body.into_rest() {
        None => deliver::send(&mut response, observed).await,
        Some(rest) => Box::pin(rest.accompany(&mut response, observed)).await,
    }
}

/// Answers what could not be read as a request.
pub fn refuse(service: &Service, page: &Page, method: Method, peer: &Peer, outlet: &mut impl Outlet) {
    let mut observed = Observed { outlet, record: Record::new(service.clock(), Some(Vec::new())) };
    page.write(method, &mut observed);
    let profile = service.config().hosts.main();
    service.conclude(Subject { record: &observed.record, peer, profile, facts: None, file: &[] });
}

/// Counts and logs a request however it ends.
struct Conclusion<'a, O> {
    exchange: Rc<Exchange>,
    observed: Observed<'a, O>,
}

impl<O> Drop for Conclusion<'_, O> {
    fn drop(&mut self) {
        let Self { exchange, observed: Observed { record, .. } } = self;
        if std::thread::panicking() {
            return;
        }
        record.note_end();
        if let Some(popular) = &mut exchange.service.lasting.borrow_mut().popular {
            popular.count(exchange.key().hash(), exchange.key().text, record.outcome().is_hit());
        }
        if exchange.profile().logs.is_empty() {
            return record.count();
        }
        exchange.service.conclude(exchange.routed.subject(record, &exchange.sent(), &exchange.peer));
    }
}

/// After a login, `exchange` is one that knows its user.
async fn respond(exchange: &mut Rc<Exchange>, body: &mut RequestBody<'_>) -> Box<Response> {
    if let Some(wait) = exchange.visit.must_wait.get() {
        return Box::pin(refusal(limits::refuse_request(exchange, wait), exchange)).await;
    }
    if purge::is_request(exchange) {
        return Box::pin(purge::answer(exchange)).await.respond(exchange).into();
    }
    if let Err(page) = exchange::check_access(exchange).await {
        return Box::pin(refusal(page, exchange)).await;
    }
    let without_range = filter::needs_whole_from_the_start(exchange).then(|| exchange.without_range());
    let mut response = produce(without_range.as_ref().unwrap_or(exchange), body).await;
    if errors::applies(&response) {
        return Box::pin(async { Box::new(errors::replace(*response).await) }).await;
    }
    let browser_control =
        response.head.view().browser_control(response.exchange.profile(), response.report).cloned();
    if filter::may_apply(&response.exchange) {
        response = Box::pin(async { Box::new(filter::apply(*response).await) }).await;
    }
    response.browser_control = browser_control;
    response
}

async fn refusal(page: Page, exchange: &Rc<Exchange>) -> Box<Response> {
    let response = page.respond(exchange);
    Box::new(if errors::applies(&response) { errors::replace(response).await } else { response })
}

/// The response to a request that is made on behalf of another, before any filter. Its audience includes that
/// of the request.
async fn respond_to_subrequest(mut exchange: Rc<Exchange>, body: &mut RequestBody<'_>) -> Response {
    let response = match exchange::check_access(&mut exchange).await {
        Ok(()) => *produce(&exchange, body).await,
        Err(page) => page.respond(&exchange),
    };
    response.audience.include(exchange.audience());
    response
}

/// For a request that has passed the access rules. In a box, as every return would copy it.
async fn produce(exchange: &Rc<Exchange>, body: &mut RequestBody<'_>) -> Box<Response> {
    let route = exchange.route();
    let page = match route.destination {
        _ if source::origin::has_passed_before(exchange) => Page::LOOP,
        _ if exchange.is_too_deep() => Page::TOO_DEEP,
        Destination::Rejected(Rejection::Method) => Page::rejected(Rejection::Method)
            .with("Allow", route.profile.request_limits.methods.as_deref().unwrap_or_default().join(", ")),
        Destination::Rejected(rejection) => Page::rejected(rejection),
        Destination::Redirect { status, .. } => Page::redirect(status, &route.target, exchange),
        Destination::Internal => {
            return Box::pin(redirection::follow(exchange, Target::parse(&route.target), body)).await.into();
        }
        Destination::Status => return source::status::respond(exchange).into(),
        Destination::File(_) => return Box::pin(source::file::respond(exchange, body)).await.into(),
        _ if exchange.head().method == Method::Connect => match limits::charge_miss(exchange) {
            Ok(()) => return Box::pin(source::tunnel::connect(exchange, body)).await.into(),
            Err(wait) => limits::refuse_miss(exchange, wait),
        },
        Destination::Origin(_) | Destination::Forward { .. } => {
            let presented = exchange.presented();
            let mut directives = RequestDirectives::of(presented.fields(), &route.profile.rules);
            let (config, visitor) = (exchange.service.config(), exchange.routed.visitor);
            directives.no_cache |= purge::overrules_stored(config, visitor, presented.request, route);
            let is_read = matches!(exchange.head().method, Method::Get | Method::Head);
            match route.profile.outcome.refusal.or_else(|| scope::bypass(&presented, &directives)) {
                None => {
                    let response = cache::respond(exchange, directives).await;
                    if trimmed::needs_follow_up(&exchange.routed, response.head.status()) {
                        return Box::pin(trimmed::follow_up(exchange, response)).await;
                    }
                    return response;
                }
                Some(_) if directives.only_if_cached && is_read => Page::NOT_CACHED,
                Some(refusal) => match limits::charge_miss(exchange) {
                    Ok(()) => return boxed(|| source::pass::respond(exchange, refusal, body)).await.into(),
                    Err(wait) => limits::refuse_miss(exchange, wait),
                },
            }
        }
    };
    page.respond(exchange).into()
}
