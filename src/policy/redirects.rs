//! What sets redirects apart: each is about one exact URL, whatever the key makes of it.

use super::Presented;
use crate::http::uri::{self, Site};
use crate::http::{Method, Name, ResponseHead};

pub fn is_redirect(status: u16) -> bool {
    matches!(status, 300..=399) && status != 304
}

/// Whether following the response would bring the client to the URL that it has just asked for.
pub fn leads_to_itself(response: &ResponseHead, presented: &Presented<'_>) -> bool {
    leads_back(response, presented, presented.site)
}

/// The same for a client that knows this server as `site`.
pub fn leads_back(response: &ResponseHead, presented: &Presented<'_>, site: Site<'_>) -> bool {
    let request = presented.request;
    let is_read = matches!(request.head.method, Method::Get | Method::Head);
    let location =
        response.fields.view().first(Name::Location).filter(|_| is_read && is_redirect(response.status));
    let resolved = location.and_then(|location| uri::resolve_within(site, request.target(), location));
    resolved.is_some_and(|resolved| uri::Target::parse(&resolved) == request.target())
}

#[test]
fn a_loop_is_a_redirect_to_the_very_same_url() {
    use super::samples::{Sample, response};
    for (request, location, expected) in [
        ("GET /a?b", "http://HOST:80/a?b", true),
        ("GET /a?b", "a?b#top", true),
        ("GET /", "//host", true),
        ("GET /a?b", "/a", false),
        ("GET /a", "/a/", false),
        ("GET /a", "https://host/a", false),
        ("POST /a", "/a", false),
    ] {
        let redirect = response(301, &format!("Location: {location}"));
        assert_eq!(
            leads_to_itself(&redirect, &Sample::new(request).presented()),
            expected,
            "{request} {location}"
        );
    }
}
