//! Asking a request's origin, and what a proxy changes in the messages that it forwards (RFC 9110 section 7.6).

use std::rc::Rc;
use std::sync::Once;
use std::time::Duration;

use super::codings::{self, Offer};
use super::restored::Restored;
use super::{sessions, surrogate};
use crate::filter::{self, Maker, compress, reversal};
use crate::http::range::RangeSpec;
use crate::http::uri::{OwnedSite, Site, Target};
use crate::http::{
    Field, Fields, Method, Name, Request, RequestCopy, ResponseHead, date, list, parse_decimal, write,
};
use crate::origin::{
    self, Awaited, FieldList, Host, OriginError, Owner, RequestBody, Session, Terms, Upload,
};
use crate::policy::{Presented, redirects, steering, tags, validation};
use crate::route::Destination;
use crate::route::profile::Via;
use crate::runtime::Moment;
use crate::serve::Exchange;
use crate::serve::purge::carried;
use crate::store::Ticket;
use crate::telemetry::log::Quoted;

#[derive(Clone, Copy)]
pub(in crate::serve) enum Question<'a> {
    /// With the client's method, conditions and ranges.
    AsAsked(RequestBody<'a>),
    /// A GET of the cache's own.
    Own {
        /// Those of a stored response, which need not be sent if it is still current.
        stored: Option<Fields<'a>>,
        range: Option<RangeSpec>,
        /// Where it is not open to choice.
        offer: Option<Offer<'a>>,
        /// Servers of the pool that have been asked in vain.
        avoided: &'a [usize],
    },
}

/// For a request whose body, if any, is whole. `ticket` is the right to store the response.
pub(in crate::serve) async fn ask(
    exchange: &Exchange,
    question: Question<'_>,
    mut ticket: Option<&mut Ticket>,
) -> Result<Box<origin::Response>, OriginError> {
    let client = client_of(exchange)?;
    let presented = &exchange.presented();
    let fixed = if let Question::Own { offer, .. } = question { offer } else { None };
    let mut offer = fixed.unwrap_or_else(|| codings::first_offer(exchange));
    let is_for_pieces = fixed.is_some() && matches!(question, Question::Own { stored: None, .. });
    let mut may_ask_again = presented.is_filtered && !is_for_pieces;
    let mut restored = None::<Box<Restored>>;
    loop {
        let presented = &restored.as_ref().map_or(*presented, |restored| restored.over(presented));
        let fields = move |list: &mut FieldList<'_>| add_fields(exchange, presented, question, offer, list);
        let request = compose(exchange, presented, question, &fields);
        let mut answer = client.request(&request, |interim| exchange.visit.add_interim(interim)).await?;
        if carried::is_in(&answer.head) {
            Box::pin(carried::apply(&mut answer.head, exchange, ticket.as_deref_mut())).await;
        }
        if presented.withheld_cookies().next().is_some()
            && let Some(more) = Restored::for_response(&mut answer.head, presented, restored.as_deref())
        {
            restored = Some(more);
            continue;
        }
        let better =
            std::mem::take(&mut may_ask_again).then(|| codings::second_offer(offer, &answer, exchange));
        match better.flatten() {
            Some(better) => offer = better,
            None => {
                adopt(&mut answer, exchange).await;
                return Ok(answer);
            }
        }
    }
}

/// For one whose body follows. Its response needs [`adopt`].
pub(super) async fn begin(
    exchange: &Exchange,
    body: RequestBody<'_>,
) -> Result<(Upload, Awaited), OriginError> {
    let presented = exchange.presented();
    let question = Question::AsAsked(body);
    let offer = codings::first_offer(exchange);
    let fields = |list: &mut FieldList<'_>| add_fields(exchange, &presented, question, offer, list);
    client_of(exchange)?.begin(&compose(exchange, &presented, question, &fields)).await
}

pub(in crate::serve) fn client_of(exchange: &Exchange) -> Result<Rc<origin::Client>, OriginError> {
    if let Destination::Origin(upstream) = exchange.route().destination
        && let client = &exchange.service.origins[upstream]
        && client.server_count() > 0
        && exchange.profile().forwarding.remotes.is_empty()
    {
        return Ok(Rc::clone(client));
    }
    client_by_request(exchange)
}

/// Where the request decides which origin it is, or by which way it is reached.
#[inline(never)]
fn client_by_request(exchange: &Exchange) -> Result<Rc<origin::Client>, OriginError> {
    let (service, profile) = (&exchange.service, exchange.profile());
    let remote_for = |site| {
        (!profile.forwarding.remotes.is_empty()).then_some(())?;
        let mut path = Vec::new();
        target(exchange, exchange.request()).write(&mut path);
        profile
            .forwarding
            .remotes
            .choose(site, (exchange.head().method != Method::Connect).then_some(&path[..]))
    };
    let trust = &profile.trust;
    let (site, terms) = match exchange.route().destination {
        Destination::Forward { allows_private } => {
            let site = exchange.sent().site;
            (site, Terms { allows_private, trust, remote: remote_for(site), upstream: None })
        }
        Destination::Origin(number) => {
            let upstream = &service.config().upstreams[number];
            match (&upstream.chosen, &upstream.members[..]) {
                (Some(chosen), _) => {
                    let (site, _) = Site::split(&exchange.route().target).ok_or(OriginError::NotHttp)?;
                    let allows_private = chosen.is_confined || profile.forwarding.allows_private(site);
                    let upstream = Some((number, &chosen.tuning));
                    (site, Terms { allows_private, trust, remote: remote_for(site), upstream })
                }
                (None, []) => return Err(OriginError::NotHttp),
                // The way to each member of a pool was settled at load.
                (None, [member, ..]) => {
                    let is_single = !upstream.is_pool() && member.socket.is_none();
                    let remote = is_single.then(|| remote_for(member.site.view())).flatten();
                    if remote.is_none() {
                        return Ok(Rc::clone(&service.origins[number]));
                    }
                    let upstream = Some((number, &member.tuning));
                    (
                        member.site.view(),
                        Terms { allows_private: true, trust: &member.trust, remote, upstream },
                    )
                }
            }
        }
        _ => unreachable!("only requests for an origin get this far"),
    };
    Ok(service.strangers.borrow_mut().client(site, terms)?)
}

#[inline]
fn target<'a>(exchange: &'a Exchange, request: Request<'a>) -> Target<'a> {
    match &exchange.route().target[..] {
        [] => request.target(),
        mapped @ [b'/', ..] => Target::parse(mapped),
        url => Target::parse(Site::split(url).map_or(url, |(_, rest)| rest)),
    }
}

/// The longest that the request's origin may be silent.
pub(in crate::serve) fn timeout(exchange: &Exchange) -> Duration {
    let usual = exchange.profile().origin_timeout;
    match exchange.route().destination {
        Destination::Origin(upstream) => exchange.service.origins[upstream].timeout(usual),
        _ => usual,
    }
}

/// Whether this process has sent the request on once already.
pub(in crate::serve) fn has_passed_before(exchange: &Exchange) -> bool {
    let shared = &exchange.service.shared;
    let fields = || exchange.sent().fields();
    let is_marked =
        || fields().spelt(b"CDN-Loop").flat_map(list::members).any(|mark| mark == shared.loop_mark);
    shared.via.as_deref().is_some_and(|own| fields().lists(Name::Via, own))
        || (exchange.profile().outcome.omits_via && is_marked())
}

/// How many more hops the request may take, for the two methods that count them.
pub(super) fn hops_left(presented: &Presented<'_>) -> Option<u64> {
    let counts = matches!(presented.request.head.method, Method::Options | Method::Trace);
    parse_decimal(presented.fields().only(Name::MaxForwards).filter(|_| counts)?)
}

/// A field that names the site is the operator's if it has survived the edits.
fn from_operator<'a>(presented: &Presented<'a>, name: Name) -> Option<&'a [u8]> {
    presented.fields().first(name).filter(|_| presented.is_edited)
}

fn compose<'a>(
    exchange: &'a Exchange,
    presented: &Presented<'a>,
    question: Question<'a>,
    fields: &'a dyn Fn(&mut FieldList<'_>),
) -> origin::Request<'a> {
    let request = presented.request;
    let profile = exchange.profile();
    let host = match from_operator(presented, Name::Host) {
        _ if !profile.preserve_host => Host::Server,
        Some(name) => Host::Text(name),
        None => Host::Site(presented.site),
    };
    let as_asked = origin::Request {
        method: request.head.method,
        method_text: request.method_text(),
        target: target(exchange, request),
        host,
        fields,
        body: RequestBody::None,
        upgrade: request.upgrade().filter(|_| exchange.routed.is_switching),
        timeout: profile.origin_timeout,
        caller: exchange.caller(),
        progress: &exchange.visit.progress,
        avoided: &[],
        session: sessions::pool_of(exchange).and_then(|(_, stickiness)| {
            let (_, route) = sessions::asked(exchange, stickiness)?;
            Some(Session { route, forbids_failover: stickiness.forbids_failover })
        }),
    };
    match question {
        Question::AsAsked(body) => origin::Request { body, ..as_asked },
        // A HEAD that sets off a refresh in the background must still fetch a body.
        Question::Own { avoided, .. } => {
            origin::Request { method: Method::Get, method_text: b"GET", avoided, ..as_asked }
        }
    }
}

fn add_fields(
    exchange: &Exchange,
    presented: &Presented<'_>,
    question: Question<'_>,
    offer: Offer<'_>,
    list: &mut FieldList<'_>,
) {
    let profile = exchange.profile();
    let is_as_asked = matches!(question, Question::AsAsked(_));
    let hops = hops_left(presented);
    // A fragment's request is a copy of its page's, whose login has been made by now.
    let has_logged_in = exchange.routed.inclusion.is_some() && exchange.caller().owner == Owner::Client;
    let passes = |field: &Field<'_>| match field.name {
        Name::Host | Name::ContentLength | Name::Expect => false,
        Name::XForwardedFor => profile.omits_forwarding_fields,
        Name::XForwardedHost | Name::XForwardedProto => presented.is_edited,
        Name::IfNoneMatch | Name::IfModifiedSince | Name::IfRange | Name::Range => is_as_asked,
        Name::MaxForwards => hops.is_none(),
        Name::AcceptEncoding => offer == Offer::AsAsked,
        Name::Via => profile.via != Via::Removed,
        Name::Authorization => !(has_logged_in && origin::is_ntlm_message(field.value)),
        Name::Other => !(profile.rules.steering.surrogate && steering::is_capability(field)),
        _ => true,
    };
    let names_tags = [Name::IfNoneMatch, Name::IfMatch].iter().any(|name| presented.fields().has(*name));
    let with_plain_tags = (is_as_asked && names_tags && presented.is_filtered).then(|| {
        let mut copy = RequestCopy::of(presented.request);
        compress::add_plain_tags(&mut copy.fields_mut());
        copy
    });
    let forwarded =
        with_plain_tags.as_ref().map_or(*presented, |copy| Presented { request: copy.view(), ..*presented });
    forwarded.believed_fields().filter(passes).for_each(|field| list.add(field.spelling, field.value));

    surrogate::add_capabilities(exchange, presented, offer, list);
    if let Some(hops) = hops {
        list.add_with(b"Max-Forwards", |out| write::decimal(out, hops.saturating_sub(1)));
    }
    if let Question::Own { stored, range, .. } = question {
        stored
            .into_iter()
            .flat_map(validation::conditions)
            .for_each(|(name, value)| list.add(name.text(), value));
        range.iter().for_each(|range| list.add_with(b"Range", |out| range.write(out)));
    }
    if let Offer::Only(coding) = offer {
        list.add(b"Accept-Encoding", coding);
    }
    let is_forwarded = matches!(exchange.route().destination, Destination::Forward { .. });
    let own_via = exchange.service.shared.via.as_deref().filter(|_| is_forwarded);
    if profile.outcome.omits_via {
        list.add(b"CDN-Loop", &exchange.service.shared.loop_mark);
    } else {
        list.add(b"Via", own_via.unwrap_or(presented.request.head.version.via()));
    }
    if presented.trusted
        && let Some(name) = &profile.forwarding.proxies_field
    {
        let proxies =
            exchange.service.config().outer_proxies(&exchange.sent(), exchange.peer.endpoint.address);
        if !proxies.is_empty() {
            let addresses: Vec<_> = proxies.iter().map(ToString::to_string).collect();
            list.add(name.as_bytes(), addresses.join(", ").as_bytes());
        }
    }
    if !profile.omits_forwarding_fields {
        add_forwarding_fields(exchange, presented, list);
    }
}

fn add_forwarding_fields(exchange: &Exchange, presented: &Presented<'_>, list: &mut FieldList<'_>) {
    list.add_with(b"X-Forwarded-For", |out| {
        let is_believed = presented.trusted || presented.is_edited;
        for earlier in presented.fields().members(Name::XForwardedFor).filter(|_| is_believed) {
            out.extend_from_slice(earlier);
            out.extend_from_slice(b", ");
        }
        // The list of a proxy that only `RemoteIPHeader` believes is dropped, but not whom it spoke for.
        if let Some(visitor) =
            exchange.routed.visitor.filter(|visitor| !presented.trusted && *visitor != presented.client)
        {
            write::address(out, visitor);
            out.extend_from_slice(b", ");
        }
        write::address(out, presented.client);
    });
    let site = presented.site;
    if from_operator(presented, Name::XForwardedHost).is_none() {
        list.add_with(b"X-Forwarded-Host", |out| site.authority.write(out, site.scheme));
    }
    if from_operator(presented, Name::XForwardedProto).is_none() {
        list.add(b"X-Forwarded-Proto", site.scheme.text());
    }
}

/// Makes a response from the origin fit to store and to send on, all but [`edit`].
pub(super) async fn adopt(answer: &mut origin::Response, exchange: &Exchange) {
    tags::label(&mut answer.head);
    let profile = exchange.profile();
    if let Destination::Origin(upstream) = exchange.route().destination
        && !profile.has_application
    {
        let service = &exchange.service;
        service.shared.recognitions[upstream].look_at(answer, &service.config().upstreams[upstream].name);
    }
    if let Some((pool, stickiness)) = sessions::pool_of(exchange) {
        sessions::note_member(exchange, pool, stickiness, answer.body.server_position());
    }
    let fields = &mut answer.head.fields;
    steering::take(fields, &profile.rules.steering);
    if !fields.view().has(Name::Date) {
        fields.push(b"Date", &date::format(answer.timing.received.unix_seconds));
    }
    if profile.via == Via::Added {
        fields.push(b"Via", answer.head.version.via());
    }
    for (name, is_ours) in [(Name::XCache, profile.x_cache), (Name::XCacheDetail, profile.x_cache_detail)] {
        if is_ours {
            fields.remove(name);
        }
    }
    if let Destination::Origin(upstream) = exchange.route().destination
        && reversal::may_apply(fields, answer.head.status, profile)
    {
        let all = &exchange.service.config().upstreams;
        let upstreams = std::iter::once(&all[upstream]).chain(all);
        exchange.with_facts(|facts| reversal::apply(fields, profile, upstreams, exchange.own_site(), facts));
    }
    // A page waits for its fragments, so it must not hold the one connection on which they are logged in.
    let may_have_fragments =
        || exchange.is_filtered() && filter::chain_for(&answer.head, exchange.route()).syntaxes.any();
    if answer.body.holds_login() && may_have_fragments() {
        Box::pin(answer.body.make_way(exchange.service.shared.store.workspace())).await;
    }
}

/// Applies the configuration's edits.
pub(in crate::serve) fn edit(head: &mut ResponseHead, maker: Maker<'_>, exchange: &Exchange) {
    if filter::may_edit_response(exchange.route()) {
        if sessions::pool_of(exchange).is_some() && !matches!(maker, Maker::Server) {
            sessions::edit(head, maker, exchange);
        } else {
            exchange.with_facts(|facts| {
                filter::edit_response(head, maker, exchange.route(), facts, Moment::now().unix_seconds)
            });
        }
        tags::label(head);
    }
    if exchange.profile().purging.hides_tags {
        tags::hide(head);
    }
    // With a cookie it is a test of whether the client keeps cookies.
    let is_fault = || is_redirect_loop(head, exchange) && !head.fields.view().has(Name::SetCookie);
    if matches!(maker, Maker::Origin) && is_fault() {
        static LOGGED: Once = Once::new();
        LOGGED.call_once(|| {
            let location = Quoted(head.fields.view().first(Name::Location).unwrap_or_default());
            tracing::warn!(
                "the origin redirects {location} to itself, so it probably expects another host or scheme. \
                 --preserve-host passes on the client's host. Behind a proxy that ends TLS, give that proxy's \
                 address to --trusted-proxy. This is logged once"
            );
        });
    }
}

/// By any name that the client may have for this site, even one that a proxy claims and we do not believe.
pub(in crate::serve) fn is_redirect_loop(head: &ResponseHead, exchange: &Exchange) -> bool {
    redirects::is_redirect(head.status) && {
        let sent = exchange.sent();
        let claimed = Presented::new(sent.request, sent.site, sent.client, true).site;
        [sent.site, claimed].into_iter().any(|site| redirects::leads_back(head, &sent, site))
    }
}

pub(in crate::serve) fn log_failure(exchange: &Exchange, error: &OriginError) {
    let mut subject = [exchange.request().method_text(), b" "].concat();
    exchange.request().target().write(&mut subject);
    match exchange.route().destination {
        _ if let Some((site, _)) = Site::split(&exchange.route().target) => {
            log_failure_of(&OwnedSite::from(site), &subject, error)
        }
        Destination::Origin(upstream) => {
            log_failure_of(&exchange.service.origins[upstream].name, &subject, error)
        }
        _ => log_failure_of(&OwnedSite::from(exchange.sent().site), &subject, error),
    }
}

pub(in crate::serve) fn log_failure_of(origin: &dyn std::fmt::Display, subject: &[u8], error: &OriginError) {
    tracing::warn!("origin {origin} failed {}: {error}", Quoted(subject));
}
