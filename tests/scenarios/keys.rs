//! Which requests share an entry.

use crate::harness::*;

/// Asserts, for each pair of requests, whether storing the first answers the second.
fn shares(flags: &str, pairs: &[(&str, &str, bool)]) {
    scenario(flags, |scene| {
        for (stored, asked, expected) in pairs {
            let (forwarded, _) = scene.exchange(&format!("GET {stored}"), FRESH, "a");
            assert_eq!(forwarded.line, format!("GET {} HTTP/1.1", stored.lines().next().unwrap()));
            assert_eq!(scene.is_cached(&format!("GET {asked}")), *expected, "{stored:?} and {asked:?}");
        }
    });
}

#[test]
fn different_urls_never_share_a_key() {
    let pairs = [
        ("/a%2Fb", "/a/b"),
        ("/b%3Fc", "/b?c"),
        ("/c", "/C"),
        ("/d", "/d?"),
        ("/e/../f", "/f"),
        ("//g", "/g"),
        ("/h?x=1&x=2", "/h?x=2&x=1"),
        ("/i?x=1&%78=2", "/i?%78=2&x=1"),
        ("/j?a=1%26b=2", "/j?a=1&b=2"),
        ("/k?a=1&&b=2", "/k?a=1&b=2"),
        ("/l\nHost: one.test", "/l\nHost: two.test"),
        ("/m\nHost: one.test:81", "/m\nHost: one.test"),
        ("/1/n\nHost: one.test:8", "/n\nHost: one.test:81"),
    ];
    shares("", &pairs.map(|(one, other)| (one, other, false)));
}

#[test]
fn spellings_of_one_url_share_a_key() {
    shares("", &[("/a?b=2&a=1", "/a?a=1&b=2", true), ("/b\nHost: One.Test:80", "/b\nHost: one.test", true)]);
}

#[test]
fn sort_query() {
    shares("--sort-query off", &[("/a?b=2&a=1", "/a?a=1&b=2", false)]);
}

#[test]
fn ignore_query_string() {
    shares("--ignore-query-string", &[("/a?b=2", "/a?c=3", true), ("/b?c", "/b", true)]);
    scenario("--ignore-query-string", |scene| {
        scene.fetch("GET /a?b", "200\nETag: \"a\"", "a").has_status("stored");
    });
}

#[test]
fn ignore_query_params() {
    let pairs = [
        ("/a?utm_source=x&id=1", "/a?id=1&gclid=y", true),
        ("/b?utm_a=1", "/b", true),
        ("/c?xutm_a=1", "/c", false),
    ];
    shares("--ignore-query-params utm_*,gclid", &pairs);
}

#[test]
fn ignore_url_session_identifiers() {
    let pairs =
        [("/a;sid=1?x=1", "/a?sid=2&x=1", true), ("/b?xsid=1", "/b", false), ("/c;sid=1/d", "/c", false)];
    shares("--ignore-url-session-identifiers sid", &pairs);
}

#[test]
fn vary_by_params() {
    shares(
        "--vary-by-params id,page",
        &[("/a?id=1&junk=2", "/a?other=3&id=1", true), ("/b?id=1", "/b?id=2", false)],
    );
    shares("--vary-by-params None", &[("/a?id=1", "/a?id=2", true)]);
}

#[test]
fn vary_by_headers() {
    shares(
        "--vary-by-headers X-Device",
        &[("/a\nX-Device: tv", "/a\nx-device: tv", true), ("/b\nX-Device: tv", "/b", false)],
    );
}

#[test]
fn key_base_url() {
    shares("--key-base-url http://www.test/", &[("/a\nHost: one.test", "/a\nHost: two.test:81", true)]);
    scenario("--key-base-url http://www.test/", |scene| {
        for (path, expected) in [("/b", "/b"), ("", "/"), ("//evil.test", "/.//evil.test")] {
            scene
                .fetch("GET /a", &format!("302\nLocation: {}{path}", scene.origin.url()), "")
                .has("Location", expected);
        }
    });
}
