//! The filters, which map a response to another: inflation, includes, substitution and compression. What they make of a stored body
//! is kept with it as a derived body, where that can be shared.

mod compression;
pub(super) mod derived;
mod expansion;
mod fragment;
mod inflation;
mod remaking;

use super::deliver::Report;
use super::exchange::RequestBody;
use super::response::{Body, Head, Kind, Response};
use super::{Exchange, Page, produce};
use crate::filter::compress::{self, Encoder};
use crate::filter::include;
use crate::http::{Coding, Field, Name, ResponseHead, etag, status_has_body};
use crate::route::filters::Chain;
use crate::store::{Content, Section};
use compression::Compression;
use remaking::Remaking;

/// Whether the request's range must go before it is known which filters the response needs.
pub(super) fn needs_whole_from_the_start(exchange: &Exchange) -> bool {
    let fields = exchange.request().fields();
    // A multipart answer hides its type.
    let is_doubtful = || fields.members(Name::Range).nth(1).is_some() || !exchange.can_be_repeated();
    let may_need_whole = || {
        exchange.profile().filters.may_include(exchange.route().name())
            || exchange.with_facts(|facts| compress::may_resume_coded([true; 3], facts))
    };
    exchange.is_filtered() && fields.has(Name::Range) && is_doubtful() && may_need_whole()
}

/// Whether [`apply`] may have anything to do.
#[inline]
pub(super) fn may_apply(exchange: &Exchange) -> bool {
    let may_need_whole = || compress::may_resume_other_coding(exchange.request(), false);
    exchange.is_filtered() || (exchange.request().fields().has(Name::Range) && may_need_whole())
}

pub(super) async fn apply(mut response: Response) -> Response {
    if let Head::Stored(entry) = &response.head
        && derived::is_from_before_includes(entry, response.exchange.route())
        && response.exchange.can_be_repeated()
    {
        let exchange = std::rc::Rc::clone(&response.exchange);
        exchange.service.shared.store.discard(entry);
        drop(response);
        response = *Box::pin(produce(&exchange, &mut RequestBody::default())).await;
    }
    let mut chain = chain_of(&response);
    if needs_whole(&response, chain) {
        response = for_whole(response).await;
        chain = chain_of(&response);
    }
    let mut is_shared = derived::may_be_derived_from(&response) && !is_streaming(&response);
    if is_shared && chain.spares_plain && derived::lacks_markup(&response).await {
        chain.syntaxes = Default::default();
    }
    if chain.remakes_body() {
        let page = if is_shared && !chain.includes_for_each {
            derived::expanded(&response, chain).await
        } else {
            None
        };
        is_shared = page.as_ref().is_some_and(|page| page.is_shared);
        response = match page {
            Some(page) => page.in_place_of(response),
            None => expand_for_one_client(response, chain),
        };
    }
    compressed(response, chain, is_shared).await
}

/// Whether the origin wants each part of a body that is still arriving passed on at once.
fn is_streaming(response: &Response) -> bool {
    let Head::Stored(entry) = &response.head else { return false };
    let forbids_buffering =
        |field: Field<'_>| field.is(b"X-Accel-Buffering") && field.value.eq_ignore_ascii_case(b"no");
    matches!(entry.content(), Content::Filling(_))
        && entry.fields(Section::General, Section::Coding).iter().any(forbids_buffering)
}

fn chain_of(response: &Response) -> Chain {
    let route = response.exchange.route();
    let mut chain = match &response.head {
        Head::Stored(entry) => derived::chain_of(entry, route),
        Head::Parsed(head) => crate::filter::chain_for(head, route),
    };
    let has_body = status_has_body(response.head.status());
    chain.inflates = chain.may_inflate && has_body && is_gzip(&response.head.parsed());
    let is_untouchable = || {
        matches!(response.report, Report::Own(..))
            || (!chain.inflates && response.head.parsed().fields.view().has(Name::ContentEncoding))
    };
    if chain == Chain::default() || is_untouchable() {
        return Chain::default();
    }
    if !has_body {
        (chain.syntaxes, chain.substitutes) = Default::default();
    }
    chain
}

fn is_gzip(head: &ResponseHead) -> bool {
    let coding = head.fields.view().only(Name::ContentEncoding).unwrap_or_default();
    coding.eq_ignore_ascii_case(b"gzip") || coding.eq_ignore_ascii_case(b"x-gzip")
}

/// Whether the request's range would count bytes other than those that this client gets.
fn needs_whole(response: &Response, chain: Chain) -> bool {
    let exchange = &response.exchange;
    let may_resume_coded = || {
        exchange.with_facts(|facts| compress::may_resume_coded(chain.codings, facts))
            && compress::may_apply(&response.head.parsed(), chain)
    };
    let may_resume_other_coded = || {
        let head = response.head.parsed();
        let fields = head.fields.view();
        fields.has(Name::ContentEncoding)
            && fields.lists(Name::Vary, Name::AcceptEncoding.text())
            && compress::may_resume_other_coding(exchange.request(), exchange.is_filtered())
    };
    let is_partial = response.head.status() == 206;
    let is_sliced = matches!(&response.head, Head::Stored(entry) if entry.is_sliced());
    // A range of an expanded page is either served from its derived body, or ignored.
    let is_part_of_source = chain.remakes_body() && (is_partial || is_sliced);
    (is_partial || exchange.request().fields().has(Name::Range))
        && (is_part_of_source || may_resume_coded() || may_resume_other_coded())
}

async fn for_whole(response: Response) -> Response {
    let exchange = response.exchange.without_range();
    let is_sliced = matches!(&response.head, Head::Stored(entry) if entry.is_sliced());
    if response.head.status() != 206 && !is_sliced {
        return Response { exchange, ..response };
    }
    drop(response);
    let whole = match exchange.can_be_repeated() {
        true => Some(*Box::pin(produce(&exchange, &mut RequestBody::default())).await),
        false => None,
    };
    whole.filter(|whole| whole.head.status() != 206).unwrap_or_else(|| {
        Page::new(502, "origin-invalid", "the origin sent a part of a page whose whole is needed")
            .respond(&exchange)
    })
}

fn expand_for_one_client(response: Response, chain: Chain) -> Response {
    let mut head = response.head.parsed().into_owned();
    let expansion = Remaking::new(&response.exchange, &mut head, chain, response.body);
    include::relabel(&mut head, chain.syntaxes.any());
    // The client's conditions say nothing about a page's source.
    Response {
        head: Head::Parsed(head),
        body: Body::Made(Box::new(expansion)),
        length: None,
        kind: Kind::Final,
        ..response
    }
}

async fn compressed(mut response: Response, chain: Chain, is_shared: bool) -> Response {
    let exchange = std::rc::Rc::clone(&response.exchange);
    if response.head.status() == 304 {
        response.coding = coding_held(&response);
        return response;
    }
    let Some(coding) = exchange.with_facts(|facts| compress::choose(chain.codings, facts)) else {
        return response;
    };
    if is_shared && !chain.compresses_for_each && derived::put_coded(&mut response, coding).await {
        return response;
    }
    let head = response.head.parsed();
    let applies = head.has_body() && head.status != 206 && compress::may_apply(&head, chain);
    let store = exchange.service.shared.store;
    match applies.then(|| Encoder::new(coding, &exchange.profile().filters, store)).flatten() {
        Some(encoder) => {
            let body = Body::Made(Box::new(Compression::new(encoder, response.body)));
            Response { body, length: None, coding: Some(coding), ..response }
        }
        None => response,
    }
}

/// For an origin's 304, the coding of the copy that the client has.
fn coding_held(response: &Response) -> Option<Coding> {
    let head = response.head.parsed();
    let own = head.fields.view().first(Name::ETag)?;
    let mut tags = compress::plain_tags(response.exchange.sent().fields(), Name::IfNoneMatch);
    tags.find(|(tag, _)| etag::weak_match(own, tag)).map(|(_, coding)| coding)
}
