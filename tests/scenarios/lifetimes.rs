//! The operator's lifetimes for pages and assets, and the `Cache-Control` that browsers get.

use crate::harness::*;

const PAGE: &str = "200\nContent-Type: text/html";
const STYLE: &str = "200\nContent-Type: text/css";
const PROXY: &str = "ProxyPass / ${ORIGIN}/\nCacheEnable mem /";

#[track_caller]
fn lasts(response: Message, seconds: i64) {
    assert!((seconds - 30..=seconds).contains(&response.has_status("stored").ttl()), "{response:?}");
}

#[test]
fn a_response_that_states_no_lifetime_gets_the_operators() {
    scenario("--page-lifetime 600 --asset-lifetime 1h --page-params p", |scene| {
        lasts(scene.fetch("GET /", PAGE, ""), 600);
        lasts(scene.fetch("GET /?p=1", &format!("{PAGE}\nLast-Modified: {}", date(-9_000_000)), ""), 600);
        lasts(scene.fetch("GET /a.css?ver=6", STYLE, ""), 3600);
        lasts(scene.fetch("GET /own", &format!("{PAGE}\nCache-Control: max-age=100"), ""), 100);
        for (target, head) in [
            ("/?p=1&key=secret", PAGE),
            ("/a", "200\nCache-Control: no-cache"),
            ("/b", "200\nCache-Control: private"),
            ("/c", "200\nExpires: Wed, 11 Jan 1984 05:00:00 GMT"),
            ("/d", "200\nPragma: no-cache"),
            ("/e", "200\nSet-Cookie: a=1"),
            ("/f", "500"),
        ] {
            scene.fetch(&format!("GET {target}"), head, "");
            assert!(!scene.is_cached(&format!("GET {target}")), "{target}");
        }
    });
}

#[test]
fn of_a_personal_request_only_an_asset_gets_it() {
    scenario("--page-lifetime 600 --asset-lifetime 1h", |scene| {
        scene.fetch("GET /\nCookie: id=1", PAGE, "own").has_status("detail=personal");
        scene.fetch("GET /a.css\nCookie: id=1", STYLE, "").has_status("stored");
        scene.fetch("GET /b.css\nAuthorization: a", STYLE, "").has_status("detail=authorization");
        scene.fetch("GET /", PAGE, "public");
        scene.hit("GET /\nCookie: id=1").is(200, "public");
        scene.fetch("GET /\nAuthorization: a", PAGE, "own").is(200, "own");
    });
}

#[test]
fn pages_can_have_a_longest_lifetime_and_statuses_none() {
    scenario("--max-page-lifetime 100 --never-store-statuses 404,5xx", |scene| {
        lasts(scene.fetch("GET /", &format!("{PAGE}\nCache-Control: s-maxage=9000"), ""), 100);
        lasts(scene.fetch("GET /a.css", &format!("{STYLE}\nCache-Control: s-maxage=9000"), ""), 9000);
        for status in [404, 503] {
            scene
                .fetch("GET /a", &format!("{status}\nCache-Control: max-age=600"), "")
                .has_status("detail=status");
        }
    });
}

#[test]
fn browsers_get_another_cache_control_unless_the_origin_forbade_sharing() {
    let text = format!(
        "{PROXY}\nCacheBrowserControl \"max-age=0, must-revalidate\"\nCacheCompress On\nCacheBypassCookies id"
    );
    config_scenario(&text, &[], |scene, _| {
        let long = format!("Cache-Control: public, max-age=600\nETag: \"a\"\nExpires: {}", date(600));
        let body = "text ".repeat(200);
        let first = scene.fetch("GET /", &format!("{PAGE}\n{long}"), &body);
        let later = [
            "",
            "Accept-Encoding: gzip",
            "Accept-Encoding: gzip",
            "If-None-Match: \"a\"",
            "Range: bytes=0-1",
        ];
        for response in later.map(|more| scene.hit(&format!("GET /\n{more}"))).iter().chain([&first]) {
            response.has("Cache-Control", "max-age=0, must-revalidate").lacks("Expires");
        }
        // The cache still goes by the origin's, also after a 304 that does not repeat it.
        lasts(scene.fetch("GET /\nCache-Control: no-cache", "304\nETag: \"a\"", ""), 600);
        scene
            .fetch("GET /a.css", &format!("{STYLE}\n{long}"), "")
            .has("Cache-Control", "public, max-age=600");
        for own in ["private, max-age=9", "no-store"] {
            scene.fetch("GET /own", &format!("{PAGE}\nCache-Control: {own}"), "").has("Cache-Control", own);
        }
        scene.fetch("GET /\nCookie: id=1", PAGE, "").lacks("Cache-Control");
    });
}

#[test]
fn a_browsers_lifetime_counts_from_now() {
    scenario("--browser-asset-cache-control max-age=60", |scene| {
        let old = format!("{STYLE}\nCache-Control: max-age=9000\nAge: 500\nDate: {}", date(-500));
        let date = scene.fetch("GET /", &old, "").field("Date");
        scene.hit("GET /").has("Cache-Control", "max-age=60").lacks("Age");
        assert!(date.is_some_and(|date| !old.contains(&date)));
    });
    is_refused("CacheBrowserControl \"max-age: 60\"", "expected directives");
}

#[test]
fn a_page_with_one_clients_fragment_stays_private() {
    scenario("--esi --browser-cache-control max-age=60", |scene| {
        let respond = |exchange: Exchange| match exchange.request.line.contains("/me") {
            true => exchange.reply("200\nCache-Control: private", "alice"),
            false => {
                exchange.reply(&format!("{FRESH}\nContent-Type: text/html"), "<esi:include src=\"/me\"/>")
            }
        };
        let response = scene.origin.answering(respond, || scene.send("GET /").response());
        response.is(200, "alice").has("Cache-Control", "max-age=60, private");
    });
}
