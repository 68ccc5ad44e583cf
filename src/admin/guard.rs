//! Who may use the admin port. A web page in the operator's browser may not.

use std::net::IpAddr;

use subtle::ConstantTimeEq;

use super::Reply;
use crate::http::uri::{Authority, Site};
use crate::http::{Name, Request, credentials, split_once};

pub(super) fn check(request: Request<'_>, token: Option<&str>) -> Result<(), Reply> {
    let (fields, host) = (request.fields(), request.authority());
    // Another site's name can be made to resolve to loopback. Such a page would not have the token.
    if token.is_none() && !host.is_none_or(is_loopback) {
        return Err(Reply::text(403, "without a token, the Host must be localhost or a loopback address"));
    }
    let is_own = |origin: &[u8]| {
        Site::split(origin)
            .zip(host)
            .is_some_and(|((site, _), authority)| site.is(Site { authority, ..site }))
    };
    let is_link_to_dashboard = request.target().path == b"/" && request.head.method.is_safe();
    let is_from_elsewhere = |site: &[u8]| !matches!(site, b"same-origin" | b"none") && !is_link_to_dashboard;
    if !fields.spelt(b"Origin").all(is_own) || fields.spelt(b"Sec-Fetch-Site").any(is_from_elsewhere) {
        return Err(Reply::text(403, "requests from other sites are refused"));
    }

    let Some(token) = token.filter(|_| request.target().path != b"/health") else { return Ok(()) };
    let (authorization, mut decoded) = (fields.only(Name::Authorization).unwrap_or_default(), Vec::new());
    let given = match split_once(authorization, b' ') {
        (scheme, Some(rest)) if scheme.eq_ignore_ascii_case(b"Bearer") => rest.trim_ascii(),
        _ => credentials::basic(authorization, &mut decoded).map_or(&[][..], |(_, password)| password),
    };
    if given.ct_eq(token.as_bytes()).into() {
        return Ok(());
    }
    let refusal =
        Reply::text(401, "send the token as `Authorization: Bearer`, or as the password of any user");
    Err(refusal.with("WWW-Authenticate", "Basic realm=\"quickhit\""))
}

fn is_loopback(authority: Authority<'_>) -> bool {
    let host = String::from_utf8_lossy(authority.host);
    host.eq_ignore_ascii_case("localhost")
        || host.trim_matches(['[', ']']).parse().is_ok_and(|address: IpAddr| address.is_loopback())
}
