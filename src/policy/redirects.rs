//! What sets redirects apart: each is about one exact URL, whatever the key makes of it.

use super::Presented;
use super::screening::parameters;
use crate::http::uri::{self, Site, Target};
use crate::http::{Method, Name, ResponseHead, split_once};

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

/// `location` with those of a visitor's tracking parameters that it lacks, if it stays within `site`.
pub fn with_parameters(location: &[u8], site: Site<'_>, own: &[u8]) -> Option<Vec<u8>> {
    let (url, fragment) = split_once(location, b'#');
    let name = |parameter| split_once(parameter, b'=').0;
    let target = Target::parse(url);
    let is_lacking = |own: &&[u8]| {
        !own.is_empty() && parameters(target).all(|other| split_once(own, b'=').0 != name(other))
    };
    let lacking = own.split(|&byte| byte == b'&').filter(is_lacking).collect::<Vec<_>>().join(&b'&');
    if lacking.is_empty() || !stays_within(url, site) {
        return None;
    }
    let separator: &[u8] = match target.query {
        None => b"?",
        Some([] | [.., b'&']) => b"",
        Some(_) => b"&",
    };
    let mut location = [url, separator, &lacking].concat();
    location.extend(fragment.into_iter().flat_map(|fragment| b"#".iter().chain(fragment)));
    Some(location)
}

/// Under either scheme, and with or without `www.`.
fn stays_within(url: &[u8], site: Site<'_>) -> bool {
    let bare = |host: &[u8]| {
        let host = host.to_ascii_lowercase();
        host.strip_prefix(b"www.").unwrap_or(&host).to_vec()
    };
    match Site::split(url).or_else(|| Site::split_network_path(site.scheme, url)) {
        Some((named, _)) => bare(named.authority.host) == bare(site.authority.host),
        // Browsers read a backslash as a slash, so it could lead to any host.
        None => !url.contains(&b'\\') && uri::resolve_within(site, Target::parse(b"/"), url).is_some(),
    }
}

#[test]
fn a_visitor_gets_parameters_back_only_within_the_site() {
    let site = Site::split(b"http://host").unwrap().0;
    for (location, expected) in [
        ("/a", Some("/a?b=1&c=2")),
        ("a?d#e", Some("a?d&b=1&c=2#e")),
        ("https://WWW.host/?b=0", Some("https://WWW.host/?b=0&c=2")),
        ("/?b&c", None),
        ("http://other/", None),
        ("//other/", None),
        ("/\\other/", None),
        ("mailto:a", None),
    ] {
        let result = with_parameters(location.as_bytes(), site, b"b=1&c=2");
        assert_eq!(result.as_deref(), expected.map(str::as_bytes), "{location}");
    }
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
