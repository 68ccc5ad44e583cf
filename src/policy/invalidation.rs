//! What a request that changes something does to the cache (RFC 9111 section 4.4).

use super::Presented;
use crate::http::{Method, Name, ResponseHead, uri};

/// The paths and queries, on the request's own site, that `response` makes obsolete.
pub fn targets(presented: &Presented<'_>, response: &ResponseHead) -> Vec<Vec<u8>> {
    if presented.request.head.method.is_safe() || !matches!(response.status, 200..=399) {
        return Vec::new();
    }
    let named = [Name::Location, Name::ContentLocation]
        .into_iter()
        .filter_map(|name| resolve(presented, response, name));
    std::iter::once(own_target(presented)).chain(named).collect()
}

/// Whether this is a POST whose response is what a GET of the same URL would give (RFC 9110 section 9.3.3).
pub fn is_post_of_own_url(presented: &Presented<'_>, response: &ResponseHead) -> bool {
    presented.request.head.method == Method::Post
        && matches!(response.status, 200 | 203)
        && resolve(presented, response, Name::ContentLocation) == Some(own_target(presented))
}

fn own_target(presented: &Presented<'_>) -> Vec<u8> {
    let mut target = Vec::new();
    presented.request.target().write(&mut target);
    target
}

fn resolve(presented: &Presented<'_>, response: &ResponseHead, name: Name) -> Option<Vec<u8>> {
    uri::resolve_within(presented.site, presented.request.target(), response.fields.view().first(name)?)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::samples::{Sample, response};

    #[test]
    fn only_a_successful_unsafe_request_invalidates_and_only_its_own_site() {
        for (request, status, lines, expected) in [
            ("POST /a?q", 200, "A: 1", &["/a?q"][..]),
            ("M-SEARCH /a/b", 303, "Location: c\nContent-Location: http://host/d", &["/a/b", "/a/c", "/d"]),
            ("DELETE /a", 204, "Location: http://other/b", &["/a"]),
            ("POST /a", 405, "Location: /b", &[]),
            ("PUT /a", 500, "A: 1", &[]),
            ("OPTIONS /a", 200, "A: 1", &[]),
        ] {
            let found = targets(&Sample::new(request).presented(), &response(status, lines));
            assert_eq!(
                found,
                expected.iter().map(|target| target.as_bytes()).collect::<Vec<_>>(),
                "{request}"
            );
        }
    }
}
