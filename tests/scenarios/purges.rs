//! Purges, and the promise that nothing brings back what they have removed.

use rustix::process::Signal;

use crate::harness::*;

const ADMIN: &str = "--admin 127.0.0.1:0";
const TAGGED: &str = "200\nCache-Control: max-age=600\nETag: \"1\"\nSurrogate-Key: other news";
/// Every way to purge `/news/a` of [`TAGGED`].
const WAYS: [&str; 6] = [
    "url=http://site.test/news/a",
    "url=/news/a",
    "prefix=HTTP://Site.test:80/news/",
    "prefix=/news",
    "tag=news",
    "all=1",
];

#[test]
fn each_kind_removes_what_it_names_and_nothing_else() {
    let stored = [
        ("GET /a?x=1&y=2\nX-A: 1", "Vary: X-A"),
        ("GET /a?x=1&y=2\nX-A: 2", "Vary: X-A"),
        ("GET /a?x=1&y=2\nHost: site.test.other", ""),
        ("GET /b/1", "Surrogate-Key: red green"),
        ("GET /b/2", "Cache-Tag: blue,green"),
        ("GET /bb", "xkey: greenish\nxkey: blue"),
    ];
    scenario(ADMIN, |scene| {
        for (words, expected) in [
            ("http://site.test/a?y=2&x=1", "001111"),
            ("/a?x=1&y=2", "000111"),
            ("--prefix http://site.test", "001000"),
            ("--prefix /b/", "111001"),
            ("--tag green", "111001"),
            ("--tag blue --tag none", "111100"),
            ("--all", "000000"),
        ] {
            for (request, fields) in stored.iter().filter(|(request, _)| !scene.is_cached(request)) {
                scene.fetch(request, &format!("{FRESH}\n{fields}"), "").has_status("stored");
            }
            assert_eq!(scene.cache.run(&format!("purge {words}")), "purged\n");
            assert_eq!(
                stored.map(|(request, _)| u8::from(scene.is_cached(request)).to_string()).concat(),
                expected,
                "{words}"
            );
        }
    });
}

#[test]
fn no_worker_keeps_a_hot_handle() {
    scenario(&format!("{ADMIN} --workers 4"), |scene| {
        let mut clients: Vec<_> = (0..24).map(|_| scene.cache.connect()).collect();
        for way in WAYS.into_iter().flat_map(|way| [format!("{way}&soft=1"), way.into()]) {
            scene.fetch("GET /news/a", TAGGED, &way);
            for _ in 0..3 {
                clients.iter_mut().for_each(|client| _ = client.send("GET /news/a").response().is(200, &way));
            }
            scene.cache.purge(&way);
            for client in &mut clients {
                assert_eq!(
                    client.send("GET /news/a\nCache-Control: only-if-cached").response().status(),
                    504,
                    "{way}"
                );
            }
        }
    });
}

#[test]
fn a_fetch_in_flight_is_neither_stored_nor_shared_with_later_requests() {
    scenario(&format!("{ADMIN} --lock-max-age 1h"), |scene| {
        for (way, has_head) in WAYS.into_iter().flat_map(|way| [(way, false), (way, true)]) {
            let (mut early, mut old) = (scene.send("GET /news/a"), scene.origin.next());
            let head = has_head.then(|| {
                old.chunked_head(TAGGED).chunk("o");
                early.head()
            });
            scene.cache.purge(way);
            let mut late = scene.send_all(["GET /news/a"]).remove(0);
            // Only its head can show that a fetch has the tag.
            let new = (has_head || !way.starts_with("tag")).then(|| scene.origin.next());
            if !has_head {
                old.chunked_head(TAGGED).chunk("o");
            }
            let new = new.unwrap_or_else(|| scene.origin.next());
            old.chunk("ld").chunk("");
            let head = head.unwrap_or_else(|| early.head());
            early.finish(head).is(200, "old");
            assert!(!scene.is_cached("GET /news/a"), "{way}");
            new.reply(TAGGED, "new");
            late.response().is(200, "new");
            scene.hit("GET /news/a").is(200, "new");
            scene.cache.purge(way);
        }
    });
}

#[test]
fn a_revalidation_in_flight_neither_renews_it_nor_falls_back_on_it() {
    scenario(ADMIN, |scene| {
        for (way, answer) in
            WAYS.into_iter().flat_map(|way| [(way, "304\nSurrogate-Key: renamed"), (way, "503")])
        {
            scene.fetch("GET /news/a", TAGGED, "old");
            let (mut client, exchange) =
                (scene.send("GET /news/a\nCache-Control: max-age=0"), scene.origin.next());
            scene.cache.purge(way);
            exchange.reply(answer, "");
            assert_eq!(client.response().status() == 503, answer == "503", "{way}");
            assert!(!scene.is_cached("GET /news/a"), "{way} {answer}");
        }
    });
}

#[test]
fn a_soft_purge_leaves_something_to_revalidate_and_to_stand_in() {
    scenario(ADMIN, |scene| {
        scene.fetch("GET /news/a", TAGGED, "body");
        for way in WAYS {
            scene.cache.purge(&format!("{way}&soft=1"));
            scene.fetch("GET /news/a", "503", "").is(200, "body").has_status("detail=stale-on-error");
            let (asked, response) = scene.exchange("GET /news/a", "304", "");
            asked.has("If-None-Match", "\"1\"");
            response.is(200, "body");
            assert!(scene.hit("GET /news/a").ttl() > 500);
        }
        // The window opens at the purge, however old the response is.
        scene.fetch(
            "GET /old",
            "200\nCache-Control: max-age=600, stale-while-revalidate=30\nAge: 300",
            "old",
        );
        scene.cache.purge("url=/old&soft=1");
        scene.hit("GET /old").has_status("detail=stale-while-revalidate");
        scene.origin.next().reply(FRESH, "new");
    });
}

#[test]
fn purges_reach_the_disk_and_outlast_a_crash() {
    on_both_drivers(|driver| {
        let (origin, folder) = (Origin::start("127.0.0.1:0"), Folder::new());
        let flags = format!(
            "--origin {} {ADMIN} {driver} --cache-dir {folder}/cache --ignore-headers Surrogate-Key",
            origin.url()
        );
        let mut scene = Scene { cache: Cache::start(&flags), origin };
        let settle =
            || String::from_utf8(output_of(&mut command(&format!("clean -a -p {folder}/cache")))).unwrap();
        for (number, way) in WAYS.into_iter().chain(["tag=news&soft=1"]).enumerate() {
            scene.fetch("GET /news/a", TAGGED, pattern(0, if number % 2 == 0 { 10 } else { 600_000 }));
            scene.fetch("GET /kept\nCache-Control: no-cache", FRESH, "kept");
            assert!(settle().contains("/news/a"));
            scene.cache.purge(way);
            scene.fetch("GET /news/later\nCache-Control: no-cache", TAGGED, "later");
            assert_eq!(settle().contains("/news/a"), way.contains("soft"), "{way}");
            scene.cache.signal(Signal::KILL);
            scene.cache.wait();
            scene.cache = Cache::start(&format!("{flags} --workers {}", 1 + number % 3));
            settle();
            assert_eq!(
                ["/news/a", "/news/later", "/kept"].map(|path| scene.is_cached(&format!("GET {path}"))),
                [false, true, way != "all=1"],
                "{way}"
            );
        }
        scene.fetch("GET /news/a", "304", "").is(200, pattern(0, 10));
    });
}

#[test]
fn slices_go_with_their_url() {
    disk_scenario(ADMIN, |scene| {
        for way in ["url=http://site.test/video/5000000", "prefix=/video"] {
            scene.get_range("/video/5000000", 3_000_000..3_000_100);
            scene.site.change("/video/5000000");
            scene.cache.purge(way);
            scene.get_range("/video/5000000", 3_000_000..3_000_100);
        }
    });
}

#[test]
fn a_flood_of_purges_is_applied_for_good_and_then_forgotten() {
    disk_scenario(&format!("{ADMIN} --max-objects 1"), |scene| {
        let paths = ["/gone/10", "/gone/600000", "/soft/10", "/kept/10"];
        paths.iter().for_each(|path| drop(scene.get(path)));
        scene.cache.purge("prefix=/gone");
        scene.cache.purge("prefix=/soft&soft=1");
        for batch in 0..9 {
            scene.cache.purge(&format!(
                "tag={}",
                (0..2000).map(|number| format!("{batch}-{number},")).collect::<String>()
            ));
        }
        eventually("the purges were forgotten", || scene.cache.metric("pending_purges") < 5000.0);
        for _ in 0..2 {
            assert_eq!(paths.map(|path| scene.has(path)), [false, false, false, true]);
            scene.restart(Signal::KILL, "");
        }
    });
}

#[test]
fn purging_everything_frees_both_tiers() {
    disk_scenario(ADMIN, |scene| {
        ["/a/100000", "/b/600000"].iter().for_each(|path| drop(scene.get(path)));
        scene.settle();
        scene.cache.purge("all=1");
        eventually("both were empty", || {
            scene.cache.metric("tier_bytes{tier=\"memory\"}") == 0.0
                && scene.cache.metric("tier_objects{tier=\"disk\"}") == 0.0
        });
        eventually("the file was deleted", || scene.body_files().is_empty());
    });
}

#[test]
fn tags_that_are_hidden_from_clients_still_count() {
    config_scenario(
        "ProxyPass / ${ORIGIN}/\nCacheEnable mem /\nHeader unset Surrogate-Key",
        &[],
        |scene, _| {
            scene.fetch("GET /", TAGGED, "").lacks("Surrogate-Key");
            scene.fetch("GET /\nCache-Control: no-cache", "304", "").has_status("stored");
            scene.hit("GET /").lacks("Surrogate-Key");
            scene.cache.purge("tag=news");
            assert!(!scene.is_cached("GET /"));
        },
    );
}

#[test]
fn the_purge_method_is_for_configured_addresses_only() {
    for flags in ["", "--purge-from 10.0.0.0/8", "--purge-from 127.0.0.1 --trusted-proxy 127.0.0.1"] {
        scenario(flags, |scene| {
            scene.fetch("GET /news/a", TAGGED, "");
            assert_eq!(
                scene.send("PURGE /news/a\nX-Forwarded-For: 10.0.0.1, 192.0.2.1").response().status(),
                403
            );
            scene.origin.has_no_request();
            assert!(scene.is_cached("GET /news/a"));
        });
    }
    scenario("--purge-from 127.0.0.0/8", |scene| {
        for request in [
            "PURGE /news/a",
            "PURGE /news/*",
            "PURGE /.*\nX-Purge-Method: regex",
            "PURGE /\nxkey: a news",
            "PURGE /\nSurrogate-Key: news\nFastly-Soft-Purge: 1",
        ] {
            scene.fetch("GET /news/a", TAGGED, "");
            assert_eq!(scene.send(request).response().status(), 200);
            assert!(!scene.is_cached("GET /news/a"), "{request}");
        }
        scene.fetch("GET /news/a", "304", "").has_status("stored");
        assert_eq!(scene.send("PURGE /(a|b)\nX-Purge-Method: regex").response().status(), 400);
    });
}

#[test]
fn a_purge_that_is_answered_with_200_has_removed_what_it_names() {
    let text = "ProxyPass / ${ORIGIN}/\nCacheEnable mem /\n<VirtualHost *>\n</VirtualHost>
        <VirtualHost *>\nServerName lax.test\nCacheIgnoreQueryString On\n</VirtualHost>";
    config_scenario(text, &[], |scene, _| {
        for (request, purge) in [
            ("GET /s?q=1&page=2", "prefix=http://site.test/s?q=1"),
            ("GET /p?x=1\nHost: lax.test", "url=/p?x=1"),
            ("GET /p?x=é", "url=http://site.test/p?x=%C3%A9"),
        ] {
            scene.fetch(request, FRESH, "").has_status("stored");
            scene.cache.purge(purge);
            assert!(!scene.is_cached(request), "{purge}");
        }
    });
    scenario("--purge-from 127.0.0.1 --trusted-proxy 127.0.0.1", |scene| {
        let status = |request| scene.send(request).response().status();
        scene.fetch("GET /l?page=2", FRESH, "");
        assert_eq!(
            ["PURGE /.*.html", "PURGE /l?page=2\nxkey:", "PURGE /l*\nX-Real-IP: 192.0.2.1"].map(status),
            [400, 400, 403]
        );
        assert_eq!(status("PURGE /l?page=*"), 200);
        assert!(!scene.is_cached("GET /l?page=2"));
    });
}

const PURGERS: &str = "--admin 127.0.0.1:0 --purge-from 127.0.0.1";

fn refusals(cache: &Cache, reason: &str) -> usize {
    cache.metric(&format!("purges_refused_total{{reason=\"{reason}\"}}")) as usize
}

#[test]
fn a_purge_that_is_not_understood_is_refused_logged_and_counted() {
    let requests = [
        ("PURGE /\nX-Magento-Tags-Pattern: ((^|,)cat_p_[12](,|$))", "is a pattern"),
        ("PURGE /\nX-Magento-Tags-Pattern: cat.*", "is a pattern"),
        ("PURGE /\nX-Pool: web+", "is a pattern"),
        ("PURGE /\nX-Host: .*", "X-Host"),
        ("PURGE /\nx-url: ^/news", "x-url"),
        ("PURGE /\nX-Content-Type: .*", "X-Content-Type"),
        ("PURGE /\nApiPlatform-Ban-Regex: (/books/.+)($|\\,)", "is a pattern"),
        ("PURGE /\nX-Purge-Regex: /news", "X-Purge-Regex"),
        ("PURGE /\nX-Ban-Url: /news", "X-Ban-Url"),
        ("PURGE /\nX-LiteSpeed-Purge: *", "X-LiteSpeed-Purge"),
        ("PURGE /\nX_Shop_Tags: news", "X_Shop_Tags"),
        ("PURGE /\nxkey: news\nEdge-Cache-Tag: other", "Edge-Cache-Tag"),
        ("PURGE /\nX-Cache-Tags: (^|,)(news|b\\d)(,|$)", "is a pattern"),
        ("PURGE /\nCache-Tags: (news|other)", "is a pattern"),
        ("PURGE /\nSurrogate-Key: new*", "is a pattern"),
        ("PURGE /\nX-Purge-Method: tags\nX-Cache-Tags-Pattern: p-[12]", "is a pattern"),
        ("PURGE /\nX-Purge-Method: tags", "names none"),
        ("PURGE /\nX-Purge-Method: ban", "not a known value"),
        ("PURGE /\nX-Purge-Method: default\nX-Purge-Method: regex", "several values"),
        ("PURGE /\nSoft-Purge: perhaps", "not a known value"),
        ("PURGE /\nClear-Cache: images", "not a known value"),
        ("PURGE /news\nClear-Cache: true", "takes no path"),
        ("PURGE /blog/purgeall", "whole path"),
        ("PURGE /(a|b)/.*", "only pattern"),
    ];
    scenario(PURGERS, |scene| {
        scene.fetch("GET /", TAGGED, "");
        for (number, (request, cause)) in requests.into_iter().enumerate() {
            let response = scene.send(request).response();
            assert!(response.status() == 400 && response.text().contains(cause), "{request}: {response:?}");
            assert!(scene.is_cached("GET /"), "{request}");
            assert_eq!(refusals(&scene.cache, "not-understood"), number + 1);
            eventually("it was logged", || {
                let log = scene.cache.log();
                let line = log.lines().filter(|line| line.contains("refused PURGE")).nth(number);
                line.is_some_and(|line| line.contains(cause))
            });
        }
        assert_eq!(scene.cache.metric("purges_total"), 0.0);
    });
}

#[test]
fn a_purge_that_is_understood_does_what_its_sender_means() {
    let stored =
        [("/", "home"), ("/a", "p-12"), ("/b", "feed App\\Post[1]"), ("/c", "p-12|feed"), ("/d", "p-1")];
    let tag_fields = "Surrogate-Key Cache-Tag Cache-Tags X-Cache-Tags Purge-Cache-Tags X-Drupal-Cache-Tags \
        X-Magento-Tags X-LiteSpeed-Tag xkey xkey-purge";
    let by_field = tag_fields.split_whitespace().map(|name| (format!("PURGE /\n{name}: p-12|feed"), "10001"));
    let others = [
        ("PURGE /\nX-Purge-Method: tags\nX-Cache-Tags-Pattern: p-12|feed", "10001"),
        ("PURGE /\nX-Cache-Tags: App\\Post[1],p-1", "11010"),
        ("PURGE /\nX-LiteSpeed-Tag: public:p-1", "11110"),
        ("PURGE /a\nX-Purge-Method: default", "10111"),
        ("PURGE http://site.test/a\nProxy-Connection: Keep-Alive", "10111"),
        (
            "PURGE /a\nX-Purge-Token: s\nX-Banner: 1\nETag: \"1\"\nx-datadog-tags: a=b\nSoft-Purge: false",
            "10111",
        ),
        ("PURGE /\nClear-Cache: true", "00000"),
        ("PURGE /purgeall", "00000"),
    ];
    let requests: Vec<_> = by_field.chain(others.map(|(request, left)| (request.into(), left))).collect();
    scenario(PURGERS, |scene| {
        let is_cached = |path: &str| scene.is_cached(&format!("GET {path}"));
        let fill = || {
            for (path, tags) in stored.iter().filter(|(path, _)| !is_cached(path)) {
                scene.fetch(
                    &format!("GET {path}"),
                    &format!("{FRESH}\nETag: \"1\"\nSurrogate-Key: {tags}"),
                    "",
                );
            }
        };
        for (request, expected) in &requests {
            fill();
            scene.send(request).response().is(200, "200 OK: purged\n");
            let left = stored.map(|(path, _)| u8::from(is_cached(path)).to_string()).concat();
            assert_eq!(left, *expected, "{request}");
        }
        fill();
        scene.send("PURGE /\nxkey-purge: p-12\nxkey-softpurge: p-1").response();
        scene.exchange("GET /a", FRESH, "").0.lacks("If-None-Match");
        scene.exchange("GET /d", FRESH, "").0.has("If-None-Match", "\"1\"");
    });
}

#[test]
fn strangers_are_counted_and_cannot_flood_the_log() {
    scenario(ADMIN, |scene| {
        for _ in 0..50 {
            assert_eq!(scene.send("PURGE /\"é").response().status(), 403);
        }
        assert_eq!(scene.cache.admin("POST /purge?all=1\nOrigin: null").status(), 403);
        assert_eq!(scene.cache.admin("GET /purge?all=1").status(), 405);
        assert_eq!(scene.cache.admin("POST /purge?url=a%0Aforged%1B").status(), 400);
        assert_eq!(["forbidden", "not-understood"].map(|reason| refusals(&scene.cache, reason)), [51, 2]);
        scene.cache.logs("is not a URL");
        let log = scene.cache.log();
        assert_eq!(log.matches(r#"refused PURGE "http://site.test/\"\xc3\xa9" from 127.0.0.1"#).count(), 10);
        assert!(!log.contains("\nforged") && !log.contains("forged\x1b"), "{log}");
    });
}

#[test]
fn wildcards_mean_the_same_on_both_ports() {
    let stored =
        ["GET /blog/a", "GET /blog/a\nX-Forwarded-Proto: https", "GET /blog/a\nHost: other.test", "GET /b"];
    scenario(&format!("{PURGERS} --trusted-proxy 127.0.0.1"), |scene| {
        let left_after = |purge: &dyn Fn()| {
            for request in stored.iter().filter(|request| !scene.is_cached(request)) {
                scene.fetch(request, FRESH, "");
            }
            purge();
            stored.map(|request| u8::from(scene.is_cached(request)).to_string()).concat()
        };
        for path in ["/blog/*", "/blog/.*", "/blog/a?page=*"] {
            assert_eq!(left_after(&|| drop(scene.send(&format!("PURGE {path}")).response())), "0011");
            assert_eq!(
                left_after(&|| drop(scene.cache.run(&format!("purge http://site.test{path}")))),
                "0011"
            );
            assert_eq!(left_after(&|| drop(scene.cache.run(&format!("purge {path}")))), "0001");
        }
        assert_eq!(left_after(&|| scene.cache.purge("prefix=/blog/*")), "0001");
        for path in ["/*/a", "/.*.html", "/*/*"] {
            let by_method = scene.send(&format!("PURGE {path}")).response();
            for response in [by_method, scene.cache.admin(&format!("POST /purge?url=/b&url={path}"))] {
                assert!(response.status() == 400 && response.text().contains("only pattern"), "{response:?}");
            }
        }
        assert!(scene.is_cached("GET /b"));
        for way in ["url=/web/*/a", "url=http://site.test/web/*/a", "prefix=/web/*/a"] {
            scene.fetch("GET /web/*/a", FRESH, "");
            scene.cache.purge(way);
            assert!(!scene.is_cached("GET /web/*/a"), "{way}");
        }
    });
}

#[test]
fn a_purge_by_url_says_whether_anything_was_stored() {
    const NOTHING: &str = "purged (nothing was stored for this URL)\n";
    scenario(PURGERS, |scene| {
        for url in ["http://site.test/a", "/a"] {
            scene.fetch("GET /a", FRESH, "");
            assert_eq!(scene.cache.run(&format!("purge {url}")), "purged\n");
            assert_eq!(scene.cache.run(&format!("purge {url}")), NOTHING);
        }
        scene.send("PURGE /a").response().is(200, format!("200 OK: {NOTHING}"));
        scene.fetch("GET /a", FRESH, "");
        assert_eq!(
            scene.cache.run("purge --soft /a /b"),
            "marked stale (nothing was stored for 1 of 2 URLs)\n"
        );
    });
    disk_scenario(ADMIN, |scene| {
        ["/a/10", "/b/10", "/c/10"].iter().for_each(|path| drop(scene.get(path)));
        scene.settle();
        scene.restart(Signal::TERM, "");
        scene.settle();
        assert_eq!(scene.cache.run("purge http://site.test/a/10"), "purged\n");
        assert_eq!(scene.cache.run("purge http://site.test/a/10"), NOTHING);
        assert!(scene.cache.run("purge /b/10").starts_with("purged (it is not known whether"));
        assert_eq!(scene.cache.run("purge http://site.test/b/10"), NOTHING);
    });
}

#[test]
#[ignore = "needs the Debian packages memcached and redis-server"]
fn a_purge_by_url_claims_nothing_about_the_shared_cache() {
    with_each_kind(|kind, driver| {
        let (service, origin) = (Service::start(kind), Origin::start("127.0.0.1:0"));
        let shared = format!("--shared-cache {} --shared-cache-timeout 1s", Service::provider(&[&service]));
        let cache = Cache::start(&format!("--origin {} {shared} {ADMIN} {driver}", origin.url()));
        let said = cache.run("purge http://site.test/a");
        assert!(said.contains("stored on this node") && said.contains("were not searched"), "{said}");
    });
}
