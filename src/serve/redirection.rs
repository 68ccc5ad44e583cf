//! Internal redirects: answering a request as one for another URL of this server.

use std::rc::Rc;

use super::exchange::RequestBody;
use super::response::Response;
use super::{Exchange, Page, respond_to_subrequest};
use crate::http::uri::Target;
use crate::telemetry::log::{Quoted, Throttle};

/// httpd's `LimitInternalRecursion`.
const USUAL_LIMIT: u8 = 10;

static LINES: Throttle = Throttle::per_minute(10);

/// The new request passes its own access rules. Its response is stored under its own URL.
pub(super) async fn follow(
    exchange: &Rc<Exchange>,
    target: Target<'_>,
    body: &mut RequestBody<'_>,
) -> Response {
    let limit = exchange.profile().redirect_limit.unwrap_or(USUAL_LIMIT);
    if exchange.redirects() >= limit {
        if let Some(omitted) = LINES.admit() {
            tracing::warn!(
                "{limit} internal redirects have led to {}, and it leads to another{omitted}",
                Quoted(&exchange.route().path)
            );
        }
        return Page::TOO_DEEP.respond(exchange);
    }
    let mut response = Box::pin(respond_to_subrequest(exchange.redirected(target, 200), body)).await;
    response.audience.include(exchange.audience());
    response.own_fields.extend_from_slice(&exchange.route().own_fields);
    response
}
