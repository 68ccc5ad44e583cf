//! The filters that run for each client, as the response streams by.

use std::rc::Rc;

use super::client::NoBody;
use super::expansion;
use super::tap::{Opening, Tap};
use super::{Broken, Handover, Outline, OwnedRequest, Service, Sink, Source};
use crate::filter::compress::{self, Encoder, Sequel};
use crate::filter::{self, include};
use crate::http::{Coding, Framing, Method, Name, etag};
use crate::route::filters::Chain;

pub(super) async fn answer(
    service: &Rc<Service>,
    request: &Rc<OwnedRequest>,
    source: &mut impl Source,
    sink: &mut impl Sink,
) -> Result<Handover, Broken> {
    let asked = with_plain_conditions(service, request);
    let mut tap = Tap::new(async |pipe| service.produce(&asked, source, pipe).await);
    let mut opening = tap.opening(|interim| sink.interim(&interim)).await;
    let needs_whole = |part: &Opening| {
        let chain = chain_of(part, request);
        let may_resume_coded =
            || request.with_facts(|facts| compress::may_resume_coded(chain.codings, facts));
        chain.syntaxes.any() || (compress::may_apply(&part.head, chain) && may_resume_coded())
    };
    if opening.as_ref().is_some_and(|part| part.head.status == 206 && needs_whole(part)) {
        if !can_be_repeated(request) {
            return Err(Broken);
        }
        // It is a part of something other than what this client gets.
        let whole =
            service.with_fields(request, |copy| copy.fields_mut().retain(|field| field.name != Name::Range));
        tap = Tap::new(async move |pipe| service.produce(&whole, &mut NoBody, pipe).await);
        opening = tap.opening(drop).await.filter(|whole| whole.head.status != 206);
        opening.as_ref().ok_or(Broken)?;
    }
    let Some(mut opening) = opening else { return tap.finish().await };

    let chain = chain_of(&opening, request);
    let coding = request.with_facts(|facts| compress::choose(chain.codings, facts));
    let coding = coding.filter(|_| {
        compress::may_apply(&opening.head, chain) && opening.head.has_body() && opening.head.status != 206
    });
    let mut encoder =
        coding.and_then(|coding| Encoder::new(coding, &request.profile().filters, service.shared.store));
    if chain.syntaxes.any() {
        let source_head = opening.head.clone();
        include::relabel(&mut opening.head, true);
        if opening.has_body {
            tap = Tap::new(async move |pipe| {
                expansion::run(service, request, &source_head, chain.syntaxes, &mut tap, pipe).await?;
                tap.finish().await
            });
        }
    }
    if let Some(coding) = coding.filter(|_| encoder.is_some()).or_else(|| coding_held(&opening, request)) {
        compress::relabel(&mut opening.head, coding);
        opening.head.content_length = None;
    }

    let mut unsent = Some(opening);
    loop {
        let (mut pieces, sequel) = tap.take().await?;
        if let Some(encoder) =
            encoder.as_mut().filter(|_| unsent.as_ref().is_none_or(|opening| opening.has_body))
        {
            pieces = vec![encoder.encode(pieces, sequel).await.map_err(|_| Broken)?];
        }
        let trailers = tap.trailers().filter(|_| encoder.is_none());
        if let Some(Opening { head, has_body, report, .. }) = unsent.take() {
            report.into_iter().for_each(|report| sink.note(report));
            head.write(sink.head());
            let whole = (sequel == Sequel::End && trailers.is_none())
                .then(|| pieces.iter().map(|piece| piece.len() as u64).sum());
            sink.end_head(if has_body {
                Outline::Body(head.content_length.or(whole))
            } else {
                Outline::Nothing(head.content_length)
            });
        }
        pieces.into_iter().filter(|piece| !piece.is_empty()).for_each(|piece| sink.share(piece));
        if sequel == Sequel::End {
            sink.end_body(trailers.as_ref());
            break;
        }
        sink.flush().await?;
        tap.wait().await;
    }
    if tap.is_running() {
        sink.flush().await?;
    }
    tap.finish().await
}

fn can_be_repeated(request: &OwnedRequest) -> bool {
    matches!(request.head().method, Method::Get | Method::Head) && request.head().framing == Framing::EMPTY
}

/// What is still to be done for this client.
fn chain_of(opening: &Opening, request: &OwnedRequest) -> Chain {
    let head = &opening.head;
    if opening.report.is_none() || head.fields.view().has(Name::ContentEncoding) {
        return Chain::default();
    }
    let mut chain = filter::chain_for(head, request.route());
    if opening.settled.includes || !head.has_body() {
        chain.syntaxes = Default::default();
    }
    chain.codings = chain.codings.map(|is_offered| is_offered && !opening.settled.coding);
    chain
}

/// The request as whatever makes the response needs it.
fn with_plain_conditions(service: &Service, request: &Rc<OwnedRequest>) -> Rc<OwnedRequest> {
    let fields = request.sent().fields();
    // A multipart answer hides its type, and so which filters it needs.
    let is_multipart = fields.members(Name::Range).nth(1).is_some();
    let needs_whole = || {
        request.profile().filters.may_include(request.route().name())
            || request.with_facts(|facts| compress::may_resume_coded([true; 3], facts))
    };
    let drops_range =
        (is_multipart || (fields.has(Name::Range) && !can_be_repeated(request))) && needs_whole();
    if !drops_range
        && [Name::IfNoneMatch, Name::IfMatch]
            .iter()
            .all(|name| compress::plain_tags(fields, *name).next().is_none())
    {
        return Rc::clone(request);
    }
    service.with_fields(request, |copy| {
        compress::add_plain_tags(&mut copy.fields_mut());
        copy.fields_mut().retain(|field| !drops_range || field.name != Name::Range);
    })
}

/// For a 304, the coding of the copy that the client has.
fn coding_held(opening: &Opening, request: &OwnedRequest) -> Option<Coding> {
    let own = opening.head.fields.view().first(Name::ETag).filter(|_| opening.head.status == 304)?;
    let mut tags = compress::plain_tags(request.sent().fields(), Name::IfNoneMatch);
    tags.find(|(tag, _)| etag::weak_match(own, tag)).map(|(_, coding)| coding)
}
