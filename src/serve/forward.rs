//! What a proxy changes in the messages that it forwards (RFC 9110 section 7.6).

use std::sync::Once;

use super::{OwnedRequest, Service};
use crate::filter::{self, Maker, reversal};
use crate::http::{Field, Fields, Method, Name, ResponseHead, date, parse_decimal, write};
use crate::origin::{Outgoing, Response};
use crate::policy::{Presented, redirects, validation};
use crate::route::Destination;
use crate::runtime::Moment;
use crate::telemetry::log::Quoted;

#[derive(Clone, Copy)]
pub(super) enum Asking<'a> {
    /// With the client's conditions and ranges.
    AsAsked,
    /// For all of the response, unless the stored one with these fields is still current.
    Whole(Option<Fields<'a>>),
}

/// How many more hops the request may take, for the two methods that count them.
pub(super) fn hops_left(presented: &Presented<'_>) -> Option<u64> {
    let counts = matches!(presented.request.head.method, Method::Options | Method::Trace);
    parse_decimal(presented.fields().only(Name::MaxForwards).filter(|_| counts)?)
}

/// The head for the origin, without its framing and its empty line.
pub(super) fn request_head(service: &Service, owned: &OwnedRequest, asking: Asking<'_>) -> Vec<u8> {
    let (presented, profile) = (&owned.presented(), owned.profile());
    let (request, site) = (presented.request, presented.site);
    let from_operator = |name| presented.fields().first(name).filter(|_| presented.is_edited);
    let mut out = Vec::with_capacity(request.bytes.len() + 256);
    // A HEAD that sets off a refresh in the background must still fetch a body.
    out.extend_from_slice(if let Asking::AsAsked = asking { request.method_text() } else { b"GET" });
    out.push(b' ');
    match &owned.route().target[..] {
        [] => request.target().write(&mut out),
        mapped => out.extend_from_slice(mapped),
    }
    out.extend_from_slice(b" HTTP/1.1\r\nHost: ");
    // Otherwise it is left for the name of the server that is chosen.
    if profile.preserve_host {
        match from_operator(Name::Host) {
            Some(name) => out.extend_from_slice(name),
            None => site.authority.write(&mut out, site.scheme),
        }
    }
    out.extend_from_slice(b"\r\n");

    let hops = hops_left(presented);
    let passes = |field: &Field<'_>| match field.name {
        Name::Host | Name::ContentLength | Name::Expect => false,
        Name::XForwardedFor => profile.omits_forwarding_fields,
        Name::XForwardedHost | Name::XForwardedProto => presented.is_edited,
        Name::IfNoneMatch | Name::IfModifiedSince | Name::IfRange | Name::Range => {
            matches!(asking, Asking::AsAsked)
        }
        Name::MaxForwards => hops.is_none(),
        _ => true,
    };
    presented.believed_fields().filter(passes).for_each(|field| field.write(&mut out));
    if let Some(hops) = hops {
        write::number_field(&mut out, b"Max-Forwards", hops.saturating_sub(1));
    }
    if let Asking::Whole(Some(stored)) = asking {
        validation::write_conditions(&mut out, stored);
    }

    if presented.hides_codings {
        write::field(&mut out, b"Accept-Encoding", b"identity");
    }
    let own_via = service
        .shared
        .via
        .as_deref()
        .filter(|_| matches!(owned.route().destination, Destination::Forward { .. }));
    write::field(&mut out, b"Via", own_via.unwrap_or(request.head.version.via()));
    if profile.omits_forwarding_fields {
        return out;
    }
    out.extend_from_slice(b"X-Forwarded-For: ");
    for earlier in
        presented.fields().members(Name::XForwardedFor).filter(|_| presented.trusted || presented.is_edited)
    {
        out.extend_from_slice(earlier);
        out.extend_from_slice(b", ");
    }
    // The list of a proxy that only `RemoteIPHeader` believes is dropped, but not whom it spoke for.
    let visitor = owned.with_facts(|facts| facts.unrecorded().visitor());
    if let Some(visitor) = visitor.filter(|visitor| !presented.trusted && *visitor != presented.client) {
        write::address(&mut out, visitor);
        out.extend_from_slice(b", ");
    }
    write::address(&mut out, presented.client);
    out.extend_from_slice(b"\r\n");
    if from_operator(Name::XForwardedHost).is_none() {
        out.extend_from_slice(b"X-Forwarded-Host: ");
        site.authority.write(&mut out, site.scheme);
        out.extend_from_slice(b"\r\n");
    }
    if from_operator(Name::XForwardedProto).is_none() {
        write::field(&mut out, b"X-Forwarded-Proto", site.scheme.text());
    }
    out
}

/// A request without a body.
pub(super) fn outgoing<'a>(request: &OwnedRequest, method: Method, message: &'a [u8]) -> Outgoing<'a> {
    Outgoing {
        message,
        method,
        offers_upgrade: false,
        has_body: false,
        timeout: request.profile().origin_timeout,
    }
}

/// Asks for these bytes, or else for the last one.
pub(super) fn write_range(out: &mut Vec<u8>, range: Option<&std::ops::Range<u64>>) {
    match range {
        Some(range) => {
            write::display(out, format_args!("Range: bytes={}-{}\r\n", range.start, range.end - 1))
        }
        None => out.extend_from_slice(b"Range: bytes=-1\r\n"),
    }
}

/// Makes a response from the origin fit to store and to send on, all but [`edit`].
pub(super) fn adopt(response: &mut Response, service: &Service, request: &OwnedRequest) {
    let (fields, profile) = (&mut response.head.fields, request.profile());
    if !fields.view().has(Name::Date) {
        fields.push(b"Date", &date::format(response.timing.received.unix_seconds));
    }
    fields.push(b"Via", response.head.version.via());
    for (name, is_ours) in [(Name::XCache, profile.x_cache), (Name::XCacheDetail, profile.x_cache_detail)] {
        if is_ours {
            fields.remove(name);
        }
    }
    if let Destination::Origin(upstream) = request.route().destination {
        reversal::apply(fields, profile, &service.config().upstreams[upstream], request.own_site());
    }
}

/// Applies the configuration's edits.
pub(super) fn edit(head: &mut ResponseHead, maker: Maker<'_>, request: &OwnedRequest) {
    request.with_facts(|facts| {
        filter::edit_response(head, maker, request.route(), facts, Moment::now().unix_seconds)
    });
    // With a cookie it is a test of whether the client keeps cookies.
    if matches!(maker, Maker::Origin)
        && is_redirect_loop(head, request)
        && !head.fields.view().has(Name::SetCookie)
    {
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
pub(super) fn is_redirect_loop(head: &ResponseHead, request: &OwnedRequest) -> bool {
    redirects::is_redirect(head.status) && {
        let sent = request.sent();
        let claimed = Presented::new(sent.request, sent.site, sent.client, true).site;
        [sent.site, claimed].into_iter().any(|site| redirects::leads_back(head, &sent, site))
    }
}
