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
            let (mut late, new) = (scene.send("GET /news/a"), scene.origin.next());
            if !has_head {
                old.chunked_head(TAGGED).chunk("o");
            }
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
