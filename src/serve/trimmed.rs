//! Redirects and refusals in answer to a request that the origin got without some of its cookies or parameters.

use std::rc::Rc;

use super::exchange::{RequestBody, Routed};
use super::response::{Head, Response};
use super::{Exchange, produce};
use crate::http::Name;
use crate::http::uri::{self, Target};
use crate::policy::redirects;

/// Whether a response with this status needs [`follow_up`].
#[inline]
pub(super) fn needs_follow_up(routed: &Routed, status: u16) -> bool {
    routed.is_trimmed() && (redirects::is_redirect(status) || matches!(status, 401 | 403))
}

pub(super) async fn follow_up(exchange: &Rc<Exchange>, mut response: Box<Response>) -> Box<Response> {
    let mut head = response.head.parsed().into_owned();
    let location = head.fields.view().only(Name::Location);
    let is_for_lack_of_cookie = exchange
        .routed
        .screening()
        .is_some_and(|screening| screening.may_explain(head.status, &exchange.profile().rules.screen));
    // The origin wants what was kept from it. Otherwise a member would be locked out, or go round for ever.
    if is_for_lack_of_cookie || location.is_some_and(|location| leads_back(location, exchange)) {
        drop(response);
        return Box::pin(produce(&exchange.untrimmed(), &mut RequestBody::default())).await;
    }
    let own = exchange.routed.screening().map_or(&[][..], |screening| &screening.withheld_parameters);
    if let Some(location) =
        location.and_then(|location| redirects::with_parameters(location, exchange.sent().site, own))
    {
        head.fields.set(Name::Location, &location);
        response.head = Head::Parsed(head);
    }
    response
}

/// Whether the next request would look the same to the origin.
fn leads_back(location: &[u8], exchange: &Exchange) -> bool {
    let asked = exchange.request().target();
    uri::resolve_within(exchange.sent().site, asked, location).is_some_and(|next| {
        let mut untracked = Vec::new();
        exchange.profile().rules.screen.write_untracked(Target::parse(&next), &mut untracked);
        Target::parse(&untracked) == asked
    })
}
