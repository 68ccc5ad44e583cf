//! Which codings an origin is offered where filters may run. Includes need the plain body, and all else should keep
//! whatever compression the origin has. Only the response shows which it is, so a wrong guess costs a second request.

use std::borrow::Cow;

use super::surrogate;
use crate::filter;
use crate::http::{Coding, Fields, Name, ResponseHead};
use crate::origin;
use crate::policy::{steering, storability};
use crate::route::filters::{Chain, may_be_page};
use crate::serve::Exchange;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::serve) enum Offer<'a> {
    /// The client's own `Accept-Encoding`.
    AsAsked,
    Only(&'a [u8]),
}

pub(super) const PLAIN: Offer<'static> = Offer::Only(b"identity");

/// For a request about a body that is stored, which must come in the same coding again.
pub(in crate::serve) fn offer_for_stored<'a>(stored: Fields<'a>, exchange: &Exchange) -> Offer<'a> {
    match stored.only(Name::ContentEncoding).and_then(Coding::named) {
        Some(coding) if !exchange.presented().is_authorized() => Offer::Only(coding.token()),
        None if exchange.routed.is_filtered && !stored.has(Name::ContentEncoding) => PLAIN,
        _ => Offer::AsAsked,
    }
}

pub(super) fn first_offer(exchange: &Exchange) -> Offer<'static> {
    let (filters, name) = (&exchange.profile().filters, exchange.route().name());
    let may_ask_for_esi =
        || surrogate::has_asked_for_esi(exchange) || (!exchange.can_be_repeated() && may_be_page(name));
    let needs_plain =
        || filters.is_likely_to_include(name) || (surrogate::offers_esi(exchange) && may_ask_for_esi());
    let is_fragment = exchange.routed.inclusion.is_some();
    if is_fragment || (exchange.routed.is_filtered && needs_plain()) { PLAIN } else { Offer::AsAsked }
}

/// The offer to ask again with, if the first has turned out to be wrong for this response.
pub(super) fn second_offer(
    first: Offer<'_>,
    answer: &origin::Response,
    exchange: &Exchange,
) -> Option<Offer<'static>> {
    let mut head = Cow::Borrowed(&answer.head);
    if !exchange.is_filtered() || !exchange.can_be_repeated() || !head.has_body() {
        return None;
    }
    let rules = &exchange.profile().rules;
    if rules.steering.may_be_in(head.fields.view()) {
        steering::take(&mut head.to_mut().fields, &rules.steering);
    }
    let (head, fields) = (&*head, head.fields.view());
    if head.status == 200 && surrogate::offers_esi(exchange) {
        surrogate::note_esi(exchange, steering::asks_for_esi(steering::record_in(fields)));
    }
    let chain = filter::chain_for(head, exchange.route());
    if fields.has(Name::ContentEncoding) {
        return (first != PLAIN && chain.wants_plain()).then_some(PLAIN);
    }
    let may_be_smaller = head.status == 200
        && fields.lists(Name::Vary, Name::AcceptEncoding.text())
        && Coding::choose(exchange.request().fields(), |_| true).is_some();
    // Otherwise every request would cost two, and the link may work only once.
    let is_storable = || {
        storability::assess(head, &exchange.presented(), exchange.key().text, answer.timing, rules).is_ok()
    };
    (first == PLAIN && chain == Chain::default() && may_be_smaller && is_storable()).then_some(Offer::AsAsked)
}

/// Whether the filters make what each client gets from it. A page that is coded although it was asked for plain
/// counts too, as no other can be had.
pub(in crate::serve) fn is_source_for_filters(head: &ResponseHead, exchange: &Exchange) -> bool {
    let chain = filter::chain_for(head, exchange.route());
    chain.wants_plain() || filter::compress::may_apply(head, chain)
}
