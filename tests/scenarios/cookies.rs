//! Cookies and parameters that are ignored, that bypass the cache, or that select a variant.

use crate::harness::*;

const PAGE: &str = "200\nContent-Type: text/html";

#[test]
fn an_ignored_cookie_reaches_the_origin_only_where_nothing_is_stored() {
    scenario("--ignore-cookies stat_*,!stat_id --disable /admin", |scene| {
        let varied = &format!("{FRESH}\nVary: Cookie");
        let (sent, _) = scene.exchange("GET /\nCookie: stat_a=1; stat_id=2\nCookie: stat_b=3; c", varied, "");
        sent.has("Cookie", "stat_id=2; c");
        scene.hit("GET /\nCookie: stat_id=2; stat_z=9; c");
        scene.exchange("GET /\nCookie: stat_a=1", varied, "").0.lacks("Cookie");
        scene.hit("GET /");
        for request in ["POST /", "GET /admin", "GET /\nCache-Control: no-store"] {
            scene.exchange(&format!("{request}\nCookie: stat_a=1"), FRESH, "").0.has("Cookie", "stat_a=1");
        }
    });
}

#[test]
fn a_request_that_bypasses_is_neither_looked_up_nor_stored_and_loses_nothing() {
    let flags = "--ignore-cookies * --bypass-cookies user_* --bypass-params draft_id --bypass-headers X-Editor \
        --tracking-params utm_* --ignore-query-params draft*";
    scenario(flags, |scene| {
        scene.fetch("GET /", FRESH, "public");
        for (target, more, detail) in [
            ("/?utm_a=1", "Cookie: user_1=a", "bypass-cookie"),
            ("/?utm_a=1&draft_id=2", "", "bypass-parameter"),
            ("/?utm_a=1&draft.id[]=2", "", "bypass-parameter"),
            ("/?utm_a=1", "x-editor: a", "bypass-header"),
        ] {
            let (sent, response) =
                scene.exchange(&format!("GET {target}\nCookie: b=1\n{more}"), FRESH, "own");
            assert_eq!(sent.line, format!("GET {target} HTTP/1.1"));
            assert!(sent.field("Cookie").unwrap().starts_with("b=1"));
            response.is(200, "own").has_status(&format!("fwd=bypass; detail={detail}"));
            scene.hit("GET /\nCookie: b=1").is(200, "public");
        }
    });
}

#[test]
fn a_selecting_cookie_makes_a_variant_and_no_request_personal() {
    scenario("--vary-by-cookies the_lang --page-lifetime 60 --purge-from 127.0.0.1", |scene| {
        let cookies = ["", "the_lang=de", "the_lang=fr", "the.lang=it", "the_lang=de; the_lang=fr"];
        for cookie in cookies {
            scene.fetch(&format!("GET /\nCookie: {cookie}"), PAGE, cookie).has_status("stored");
        }
        for cookie in cookies {
            scene.hit(&format!("GET /\nCookie: _ga=1; {cookie}")).is(200, cookie);
        }
        scene.fetch("GET /b\nCookie: the_lang=de; id=1", PAGE, "").has_status("detail=personal");
        scene.fetch("GET /c\nCookie: a=1, the_lang=de", FRESH, "de");
        scene.fetch("GET /c", FRESH, "plain").is(200, "plain");
        assert_eq!(scene.send("PURGE /").response().status(), 200);
        assert!(!scene.is_cached("GET /\nCookie: the_lang=de"));
    });
}

#[test]
fn a_response_that_changes_its_selecting_cookie_is_not_stored() {
    scenario("--vary-by-cookies group --strip-set-cookie", |scene| {
        let setting = |cookie: &str| format!("{FRESH}\nSet-Cookie: id=1\nSet-Cookie: {cookie}; Path=/");
        for (sent, set) in [("a=1", "group=gold"), ("group=gold", "group=deleted")] {
            let response = scene.fetch(&format!("GET /\nCookie: {sent}"), &setting(set), "");
            response.has_status("detail=other-variant").has("Set-Cookie", &format!("id=1, {set}; Path=/"));
        }
        scene.fetch("GET /\nCookie: group=gold", &setting("group=gold"), "").lacks("Set-Cookie");
        scene.hit("GET /\nCookie: group=gold").lacks("Set-Cookie");
        for head in
            ["200\nCache-Control: private, max-age=60", "200\nCache-Control: max-age=0\nETag: \"a\"", "200"]
        {
            scene.fetch("GET /login", &format!("{head}\nSet-Cookie: id=1"), "").has("Set-Cookie", "id=1");
        }
    });
}

#[test]
fn a_cookie_that_the_response_names_reaches_the_origin_and_selects_a_variant() {
    scenario("--ignore-cookies *", |scene| {
        let respond = |exchange: Exchange| {
            let cookies = exchange.request.field("Cookie").unwrap_or_default();
            exchange.reply(&format!("{FRESH}\nX-LiteSpeed-Vary: value=a, cookie=money"), cookies);
        };
        let visits = [("id=1; money=eur", "money=eur"), ("id=2", ""), ("money=usd; id=3", "money=usd")];
        scene.origin.answering(respond, || {
            for (sent, seen) in visits {
                scene.send(&format!("GET /\nCookie: {sent}")).response().is(200, seen);
            }
        });
        visits.iter().for_each(|(sent, seen)| _ = scene.hit(&format!("GET /\nCookie: {sent}")).is(200, seen));
    });
}

#[test]
fn tracking_parameters_are_kept_from_the_origin_whatever_maps_the_path() {
    let text = "ProxyPass /a/ ${ORIGIN}/b/\nCacheEnable mem /\nCacheTrackingParams utm_* gclid";
    config_scenario(text, &[], |scene, _| {
        let (sent, _) = scene.exchange("GET /a/?gclid=1&z=1&utm_a&y=2", FRESH, "");
        assert_eq!(sent.line, "GET /b/?z=1&y=2 HTTP/1.1");
        scene.hit("GET /a/?y=2&z=1&utm_b=3");
        assert_eq!(scene.exchange("GET /a/?gclid=1;z=2", FRESH, "").0.line, "GET /b/?gclid=1;z=2 HTTP/1.1");
        let (sent, _) = scene.exchange("POST /a/?y=2&z=1&gclid=2", "204", "");
        assert_eq!(sent.line, "POST /b/?y=2&z=1&gclid=2 HTTP/1.1");
        assert!(!scene.is_cached("GET /a/?y=2&z=1"));
    });
}

#[test]
fn a_redirect_within_the_site_gives_each_visitor_their_own_parameters() {
    scenario("--tracking-params gclid", |scene| {
        let moved = |location| format!("301\nCache-Control: max-age=600\nLocation: {location}");
        let response = scene.fetch("GET /a?gclid=1", &moved("https://site.test/b?c#d"), "");
        response.has("Location", "https://site.test/b?c&gclid=1#d");
        scene.hit("GET /a?gclid=2").has("Location", "https://site.test/b?c&gclid=2#d");
        scene.hit("GET /a").has("Location", "https://site.test/b?c#d");
        scene.fetch("GET /e?gclid=1", &moved("http://other.test/"), "").has("Location", "http://other.test/");
    });
}

#[test]
fn an_origin_that_insists_on_what_is_withheld_gets_it() {
    scenario("--ignore-cookies * --tracking-params from", |scene| {
        let respond = |exchange: Exchange| match (&*exchange.request.line, exchange.request.field("Cookie")) {
            ("GET /a HTTP/1.1", _) => exchange.reply("301\nLocation: /a?from=direct", ""),
            ("GET /b HTTP/1.1", None) => exchange.reply("302\nLocation: /b\nSet-Cookie: seen=1", ""),
            _ => exchange.reply(FRESH, "the page"),
        };
        scene.origin.answering(respond, || {
            for _ in 0..2 {
                assert_eq!(scene.send("GET /a").response().status(), 301);
                scene.send("GET /a?from=direct").response().is(200, "the page");
                assert_eq!(scene.send("GET /b").response().status(), 302);
                scene.send("GET /b\nCookie: seen=1").response().is(200, "the page");
            }
        });
    });
}

#[test]
fn lists_that_cannot_be_meant_are_refused() {
    is_refused("CacheBypassCookies ^wordpress_(a|b)", "regular expression");
    is_refused("CacheBypassParams preview=true", "not a name alone");
    is_refused("CacheIgnoreCookies @tracking", "only @analytics");
}
