//! What a proxy changes in the messages that it forwards (RFC 9110 section 7.6).

use super::Shared;
use crate::http::uri::Site;
use crate::http::{Field, Fields, Method, Name, date, parse_decimal, write};
use crate::origin::Response;
use crate::policy::{Presented, validation};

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
pub(super) fn request_head(presented: &Presented<'_>, asking: Asking<'_>, shared: &Shared) -> Vec<u8> {
    let (request, site) = (presented.request, presented.site);
    let mut out = Vec::with_capacity(request.bytes.len() + 256);
    // A HEAD that sets off a refresh in the background must still fetch a body.
    out.extend_from_slice(if let Asking::AsAsked = asking { request.method_text() } else { b"GET" });
    out.push(b' ');
    request.target().write(&mut out);
    out.extend_from_slice(b" HTTP/1.1\r\nHost: ");
    let host = if shared.config.preserve_host { site } else { shared.origin.view() };
    host.authority.write(&mut out, host.scheme);
    out.extend_from_slice(b"\r\n");

    let hops = hops_left(presented);
    let passes = |field: &Field<'_>| match field.name {
        Name::Host | Name::ContentLength | Name::Expect => false,
        Name::XForwardedFor | Name::XForwardedHost | Name::XForwardedProto => false,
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

    write::field(&mut out, b"Via", request.head.version.via());
    out.extend_from_slice(b"X-Forwarded-For: ");
    for earlier in presented.fields().members(Name::XForwardedFor).filter(|_| presented.trusted) {
        out.extend_from_slice(earlier);
        out.extend_from_slice(b", ");
    }
    write::display(&mut out, presented.client);
    out.extend_from_slice(b"\r\nX-Forwarded-Host: ");
    site.authority.write(&mut out, site.scheme);
    out.extend_from_slice(b"\r\n");
    write::field(&mut out, b"X-Forwarded-Proto", site.scheme.text());
    out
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

/// Makes a response from the origin fit to store and to send on.
pub(super) fn adopt(response: &mut Response, presented: &Presented<'_>, shared: &Shared) {
    let (fields, config) = (&mut response.head.fields, &shared.config);
    if !fields.view().has(Name::Date) {
        fields.push(b"Date", &date::format(response.timing.received.unix_seconds));
    }
    fields.push(b"Via", response.head.version.via());
    for (name, is_ours) in [(Name::XCache, config.x_cache), (Name::XCacheDetail, config.x_cache_detail)] {
        if is_ours {
            fields.remove(name);
        }
    }
    for name in [Name::Location, Name::ContentLocation] {
        if let Some(rewritten) = fields.view().only(name).and_then(|url| public_url(url, presented, shared)) {
            fields.set(name, &rewritten);
        }
    }
}

/// `url` as the client must see it, if it names the origin's own address.
fn public_url(url: &[u8], presented: &Presented<'_>, shared: &Shared) -> Option<Vec<u8>> {
    let origin = shared.origin.view();
    let (named, rest) = Site::split(url).or_else(|| Site::split_network_path(origin.scheme, url))?;
    if !named.is(origin) {
        return None;
    }
    let mut public = Vec::new();
    if shared.config.rules.key_base.is_none() {
        presented.site.write(&mut public);
    } else if matches!(rest, [b'/', b'/' | b'\\' | b'\t', ..]) {
        // Every host name gets this response, so it names none. `/.` keeps the path from reading as one.
        public.extend_from_slice(b"/.");
    } else if !rest.starts_with(b"/") {
        public.push(b'/');
    }
    public.extend_from_slice(rest);
    Some(public)
}
