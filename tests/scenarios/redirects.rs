//! An origin's redirects, where several URLs share a key.

use crate::harness::*;

#[test]
fn a_redirect_answers_only_the_url_that_it_was_made_for() {
    for (flags, first, other) in [
        ("--ignore-query-params gclid", "/a?gclid=1", "/a"),
        ("--ignore-query-params gclid", "/a", "/a?gclid=1"),
        ("--ignore-query-string", "/a?b", "/a?c"),
        ("--ignore-url-session-identifiers sid", "/a;sid=1", "/a;sid=2"),
        ("", "/a?c&b", "/a?b&c"),
        ("--key-base-url http://site.test", "/a\nHost: www.site.test", "/a"),
        ("--key-base-url http://site.test --trusted-proxy 127.0.0.1", "/a", "/a\nX-Forwarded-Proto: https"),
    ] {
        scenario(flags, |scene| {
            scene.fetch(&format!("GET {first}"), "301\nCache-Control: max-age=600\nLocation: /first", "");
            scene.hit(&format!("GET {first}")).has("Location", "/first");
            scene.fetch(&format!("GET {other}"), FRESH, "the page").is(200, "the page");
        });
    }
}

#[test]
fn a_redirect_to_its_own_url_is_not_stored_and_is_logged_once() {
    for (more, location) in [("", "http://site.test/a"), ("X-Forwarded-Proto: https", "https://site.test/a")]
    {
        scenario("", |scene| {
            for _ in 0..2 {
                let response =
                    scene.fetch(&format!("GET /a\n{more}"), &format!("301\nLocation: {location}"), "");
                response.has("Location", location).has_status("detail=redirect-loop");
            }
            scene.cache.logs("--preserve-host");
            assert_eq!(scene.cache.log().matches("--trusted-proxy").count(), 1);
        });
    }
}
