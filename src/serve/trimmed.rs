//! Redirects in answer to a request that the origin got without some of its cookies or parameters.

use std::rc::Rc;

use super::exchange::RequestBody;
use super::response::{Head, Response};
use super::{Exchange, produce};
use crate::http::Name;
use crate::http::uri::{self, Target};
use crate::policy::redirects;

pub(super) async fn follow_up(exchange: &Rc<Exchange>, mut response: Box<Response>) -> Box<Response> {
    let mut head = response.head.parsed().into_owned();
    let Some(location) = head.fields.view().only(Name::Location) else { return response };
    // The origin wants what was kept from it, and the client would go round for ever.
    if leads_back(location, exchange) {
        drop(response);
        return Box::pin(produce(&exchange.untrimmed(), &mut RequestBody::default())).await;
    }
    let own = exchange.routed.screening().map_or(&[][..], |screening| &screening.withheld_parameters);
    if let Some(location) = redirects::with_parameters(location, exchange.sent().site, own) {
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
