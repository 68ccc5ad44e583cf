//! Responses that declare other queries equivalent.

use crate::harness::*;

const TRACKED: &str = "200\nCache-Control: max-age=600\nNo-Vary-Search: params=(\"t\")";

#[test]
fn a_response_answers_the_queries_that_it_declares_equivalent() {
    scenario("--sort-query off", |scene| {
        let cases = [
            ("key-order", "?a=1&b=2", "?b=2&%61=1", true),
            ("key-order", "?a=1&a=2", "?a=2&a=1", false),
            ("params", "?a=1", "", true),
            ("params=(\"t\")", "", "?t=1", true),
            ("params=(\"t\")", "?a=1&t=1", "?t=2&a=1", true),
            ("params=(\"t\")", "?a=1&t=1", "?a=2&t=1", false),
            ("params=(\"t\")", "?a=1&b=2", "?b=2&a=1", false),
            ("params=(\"t\")", "?t=1;a=2", "", false),
            ("params=(\"a+b\")", "?a%20b=1", "?a+b=2", true),
            ("params=(\"t\")", "?a=%2B", "?a=+", false),
            ("except=(\"a\")", "?a=1&b=1", "?c=1&a=1", true),
            ("params, except=(\"a\")", "?a=1&b=1", "?a=1", true),
            ("params, except=(\"a\")", "?a=1", "?a=2", false),
            ("except=()", "?a=1", "?b=1", true),
            ("params=(\"t\"), except=(\"a\")", "?t=1", "?t=2", false),
            ("params=(t)", "?t=1", "?t=2", false),
            ("params=?0", "?a=1", "?%61=1", false),
        ];
        for (number, (field, stored, asked, expected)) in cases.into_iter().enumerate() {
            scene.fetch(
                &format!("GET /{number}{stored}"),
                &format!("{FRESH}\nNo-Vary-Search: {field}"),
                "page",
            );
            let request = format!("GET /{number}{asked}");
            assert_eq!(scene.is_cached(&request), expected, "{field}: {stored} {asked}");
            if expected {
                scene.hit(&request).is(200, "page").has("No-Vary-Search", field);
                assert!(!scene.is_cached(&format!("{request}\nHost: other.test")));
            }
        }
    });
    scenario("--no-vary-search off", |scene| {
        scene.fetch("GET /", TRACKED, "");
        assert!(!scene.is_cached("GET /?t=1"));
    });
}

#[test]
fn only_the_field_of_the_stored_response_counts() {
    scenario("", |scene| {
        scene.fetch("GET /?t=1", TRACKED, "old");
        scene.fetch("GET /?t=1\nCache-Control: no-cache", FRESH, "one");
        scene.fetch("GET /?t=2", FRESH, "two").is(200, "two");
        assert!(!scene.is_cached("GET /?t=3") && !scene.is_cached("GET /"));

        scene.fetch("GET /moved?t=1", &(TRACKED.replace("200", "301") + "\nLocation: /?t=1"), "");
        assert!(scene.is_cached("GET /moved?t=1") && !scene.is_cached("GET /moved?t=2"));

        scene.fetch("GET /varies?t=1\nX-A: 1", &format!("{TRACKED}\nVary: X-A"), "one");
        scene.fetch("GET /varies?t=2\nX-A: 2", &format!("{TRACKED}\nVary: X-A"), "two");
        scene.hit("GET /varies\nX-A: 1").is(200, "one");
        scene.hit("GET /varies\nX-A: 2").is(200, "two");
    });
    let text = "ProxyPass / ${ORIGIN}/\nCacheEnable mem /\nRewriteEngine On
        RewriteCond %{QUERY_STRING} t=1\nRewriteRule ^/$ /other [PT]";
    config_scenario(text, &[], |scene, _| {
        scene.fetch("GET /?t=1", TRACKED, "other");
        assert!(!scene.is_cached("GET /?t=2"));
    });
}

#[test]
fn a_purge_or_a_write_reaches_every_equivalent() {
    scenario("--purge-from 127.0.0.1 --admin 127.0.0.1:0", |scene| {
        let ways: [&dyn Fn(); 5] = [
            &|| _ = scene.send("PURGE /p?a=1").response().is(200, "200 OK: purged\n"),
            &|| _ = scene.fetch("POST /p?a=1&t=9\nContent-Length: 0", "200", ""),
            &|| scene.cache.purge("url=/p%3Fa=1"),
            &|| scene.cache.purge("url=http://site.test/p%3Fa=1&soft=1"),
            &|| scene.cache.purge("prefix=http://site.test/p%3F"),
        ];
        scene.fetch("GET /p", TRACKED, "");
        for (number, purge) in ways.iter().enumerate() {
            scene.fetch("GET /p?a=1&t=1", TRACKED, "").has_status("stored");
            scene.fetch("GET /p?a=1&t=2\nCache-Control: no-cache", TRACKED, "").has_status("stored");
            purge();
            assert!(!(1..4).any(|t| scene.is_cached(&format!("GET /p?a=1&t={t}"))), "{number}");
            assert_eq!(scene.is_cached("GET /p?t=1"), number < 4);
        }
        // The first time, the field is not known yet.
        for _ in 0..2 {
            let mut client = scene.send("GET /slow?t=1");
            let fetch = scene.origin.next();
            scene.send("PURGE /slow").response();
            fetch.reply(TRACKED, "old");
            client.response().is(200, "old");
            assert!(!scene.is_cached("GET /slow") && !scene.is_cached("GET /slow?t=1"));
        }
        for t in 0..20 {
            scene.fetch(&format!("GET /many?t={t}\nCache-Control: no-cache"), TRACKED, "");
        }
        scene.send("PURGE /many").response();
        assert!(!(0..20).any(|t| scene.is_cached(&format!("GET /many?t={t}"))));
    });
}

#[test]
fn what_the_table_has_forgotten_answers_only_its_own_query() {
    scenario("--memory 32M", |scene| {
        scene.fetch("GET /first", TRACKED, "");
        for number in 0..150 {
            scene.fetch(&format!("GET /{number}/{}", "a".repeat(4000)), TRACKED, "");
        }
        assert!(scene.is_cached("GET /first") && !scene.is_cached("GET /first?t=1"));
    });
}
