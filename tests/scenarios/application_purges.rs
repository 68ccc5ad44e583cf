//! Purges as applications send them, in requests and in responses.

use std::net::Ipv4Addr;

use rustix::process::Signal;

use crate::harness::*;

const FROM: &str = "--purge-from 127.0.0.1";
const STORED: [(&str, &str); 5] = [
    ("GET /a", "X-Cache-Tags: p.1,b-1,/books/1\nX-Pool: web\nCache-Groups: \"x, y\";v=1, \"z\""),
    ("GET /a?q=1", "Cache-Tags: node:1 p.10\nCache-Groups: \"x\", \"Z\""),
    ("GET /b/1", "X-Magento-Tags: node:10,cat_2"),
    ("GET /b/2", ""),
    ("GET /a\nHost: other.test", "xkey: p.1\nCache-Groups: \"z\""),
];

/// Stores all of [`STORED`], and returns a digit for each: whether it is still fresh after `act`.
fn left_after(scene: &Scene, act: impl FnOnce()) -> String {
    for (request, fields) in STORED.iter().filter(|(request, _)| !scene.is_cached(request)) {
        scene.fetch(request, format!("{FRESH}\n{fields}").trim_end(), "").has_status("stored");
    }
    act();
    STORED.map(|(request, _)| u8::from(scene.is_cached(request)).to_string()).concat()
}

fn replay(scene: &Scene, status: u16, cases: &[(&str, &str)]) {
    for (request, expected) in cases {
        let send = || assert_eq!(scene.send(request).response().status(), status, "{request}");
        assert_eq!(left_after(scene, send), *expected, "{request}");
    }
}

#[test]
fn each_request_removes_what_its_sender_means() {
    let cases = [
        ("PURGE /a?q=1\nX-Purge-Method: default", "10111"),
        ("PURGE /b/.*\nX-Purge-Method: regex", "11001"),
        ("PURGE /\nX-Purge-Method: tags\nX-Cache-Tags-Pattern: p.1|feed", "01110"),
        ("GET /purge/a?q=1", "10111"),
        ("PURGE /purgeall", "00000"),
        ("BAN /tags\nCache-Tags: node:1 node_list", "10111"),
        ("PURGE /a", "01111"),
        ("BAN /b*", "11001"),
        ("BAN /.*", "00001"),
        ("BAN /\nPurge-Cache-Tags: node:1|cat_2", "10011"),
        ("PURGE /\nX-Magento-Tags-Pattern: ((^|,)p.10(,|$))|((^|,)cat_2(,|$))", "10011"),
        ("PURGE /\nX-Magento-Tags-Pattern: .*", "00010"),
        ("PURGE /\nX-Pool: web", "01111"),
        ("PURGE /\nX-Pool: .*", "01111"),
        ("PURGE http://other.test/a\nHost: other.test\nProxy-Connection: Keep-Alive", "11110"),
        ("BAN /\nX-Host: .*\nX-Url: .*\nX-Content-Type: .*", "00000"),
        ("BAN /\nX-Host: .*\nX-Url: ^/a$\nX-Content-Type: .*", "01110"),
        ("BAN /\nX-Host: ^(site.test|c)$\nX-Url: ^/a\nX-Content-Type: .*", "00111"),
        ("BAN /\nX-Url: ^/b/[0-9]+$", "11001"),
        ("BAN /\nX-Url: ^/ab?$", "00110"),
        ("BAN /\nX-Host: .*\nX-Url: .*\nX-Content-Type: .*\nX-Cache-Tags: (^|,)(a|b\\-1)(,|$)", "01111"),
        ("PURGEKEYS /\nxkey-softpurge: a p.1", "01110"),
        ("PURGEKEYS /\nxkey-purge: cat_2", "11011"),
        ("PURGETAGS /\nX-Cache-Tags: a,node:1", "10111"),
        ("PURGE /\nClear-Cache: true", "00000"),
        ("BAN /\nApiPlatform-Ban-Regex: (/books/1|/books)($|\\,)", "01111"),
    ];
    for flags in ["", "--hide-tags"] {
        scenario(&format!("{FROM} --purge-path /purge {flags}"), |scene| replay(scene, 200, &cases));
    }
}

#[test]
fn what_is_not_understood_or_allowed_is_refused() {
    scenario(&format!("{FROM} --purge-path /purge"), |scene| {
        let requests = [
            "BAN /",
            "PURGEKEYS /a",
            "BAN /\nX-Url: \\.png$",
            "BAN /\nX-Url: ^/a|b",
            "BAN /\nX-Cache-Tags: (^|,)p(a|b)(,|$)",
            "BAN /\nApiPlatform-Ban-Regex: (a)(b)",
        ];
        replay(scene, 400, &requests.map(|request| (request, "11111")));
        let mut stranger = Client::connect_from(Ipv4Addr::new(127, 0, 0, 2), scene.cache.addresses()[0]);
        stranger.send("GET /purge/a");
        scene.origin.next().reply(FRESH, "real page");
        stranger.response().is(200, "real page");
        assert_eq!(stranger.send("BAN /.*").response().status(), 403);
        replay(scene, 200, &[("GET /purge/a", "01111")]);
    });
    scenario("--purge-path /purge", |scene| {
        for request in ["BAN /.*", "PURGEKEYS /", "PURGETAGS /", "GET /purge/a"] {
            scene.fetch(request, "200", "origin").is(200, "origin");
        }
    });
}

#[test]
fn settings_change_how_far_a_purge_reaches() {
    scenario(&format!("{FROM} --purge-tags-by-host --purge-all-queries"), |scene| {
        let cases = [
            ("BAN /\nxkey: p.1", "01111"),
            ("BAN /\nxkey: p.1\nHost: 127.0.0.1:6081", "01110"),
            ("BAN /\nxkey: p.1\nHost: localhost", "01110"),
            ("PURGE /a", "00111"),
            ("PURGE /b", "11111"),
        ];
        replay(scene, 200, &cases);
    });
}

#[test]
fn tags_are_hidden_unless_the_origin_is_debugged() {
    scenario("--hide-tags", |scene| {
        let head = format!("{FRESH}\nxkey: a\nX-Pool: b");
        for response in
            [scene.fetch("GET /", &head, ""), scene.hit("GET /"), scene.fetch("POST /", &head, "")]
        {
            response.lacks("xkey").lacks("X-Pool");
        }
        scene.fetch("GET /debug", &format!("{head}\nX-Cache-Debug: 1"), "").has("xkey", "a");
    });
}

#[test]
fn an_application_can_refresh_where_a_browser_cannot() {
    scenario(&format!("{FROM} --ignore-cache-control"), |scene| {
        scene.fetch("GET /", FRESH, "old");
        for field in ["Sec-Fetch-Mode: navigate", "User-Agent: Mozilla/5.0", "Cache-Control: max-age=0"] {
            scene.hit(&format!("GET /\nCache-Control: no-cache\n{field}")).is(200, "old");
        }
        for field in ["Cache-Control: no-cache", "X-Refresh: 1"] {
            scene.fetch(&format!("GET /\n{field}"), FRESH, field);
            scene.hit("GET /").is(200, field);
        }
    });
}

#[test]
fn a_response_purges_only_on_its_own_host() {
    scenario("", |scene| {
        for (method, field, expected) in [
            ("GET", "X-LiteSpeed-Purge: public,p.1", "01111"),
            ("POST", "X-LiteSpeed-Purge: private,*", "11111"),
            ("GET", "X-LiteSpeed-Purge: public,stale,tag=cat_2;private,*,p.1", "11011"),
            ("GET", "X-LiteSpeed-Purge: /a?q=1\nX-LiteSpeed-Purge2: p.1~s", "00111"),
            ("GET", "X-LiteSpeed-Purge: /b/*", "11001"),
            ("GET", "X-LiteSpeed-Purge: node*", "00011"),
            ("GET", "X-LiteSpeed-Purge: //other.test/a, http://other.test/a", "11111"),
            ("POST", "X-LiteSpeed-Purge: *", "00001"),
            ("POST", "Cache-Group-Invalidation: \"z\"", "01111"),
            ("POST", "Cache-Group-Invalidation: \"x\"", "10111"),
            ("PUT", "Cache-Group-Invalidation: \"none\", \"x, y\"", "01111"),
            ("POST", "Cache-Group-Invalidation: z, \"p.1\"", "11111"),
            ("GET", "Cache-Group-Invalidation: \"z\"", "11111"),
        ] {
            let send = || {
                let response = scene.fetch(&format!("{method} /edit"), &format!("403\n{field}"), "");
                response.lacks("X-LiteSpeed-Purge").lacks("X-LiteSpeed-Purge2");
            };
            assert_eq!(left_after(scene, send), expected, "{method} {field}");
        }
    });
    scenario("--response-purges=off --group-invalidation=off", |scene| {
        let head = "200\nX-LiteSpeed-Purge: *\nCache-Group-Invalidation: \"z\"";
        assert_eq!(left_after(scene, || _ = scene.fetch("POST /edit", head, "")), "11111");
    });
}

#[test]
fn a_response_outlives_its_own_purge_but_no_other() {
    scenario(FROM, |scene| {
        for (number, purge) in ["*", "own", "/2"].into_iter().enumerate() {
            let request = format!("GET /{number}");
            scene.fetch(&request, &format!("{FRESH}\nxkey: own\nX-LiteSpeed-Purge: {purge}"), "");
            let replay = || _ = scene.hit(&request).lacks("X-LiteSpeed-Purge");
            assert_eq!(left_after(scene, replay), "11111");
        }
        for purge in ["PURGE /late", "BAN /\nxkey: own"] {
            let mut client = scene.send("GET /late");
            let fetch = scene.origin.next();
            assert_eq!(scene.send(purge).response().status(), 200);
            fetch.reply(&format!("{FRESH}\nxkey: own\nX-LiteSpeed-Purge: own,/late"), "");
            client.response();
            assert!(!scene.is_cached("GET /late"), "{purge}");
        }
    });
}

#[test]
fn a_purge_for_one_host_holds_after_a_restart() {
    on_both_drivers(|driver| {
        let (origin, folder) = (Origin::start("127.0.0.1:0"), Folder::new());
        let flags = format!("--origin {} --cache-dir {folder}/cache {driver}", origin.url());
        let mut scene = Scene { cache: Cache::start(&flags), origin };
        left_after(&scene, || _ = scene.fetch("POST /edit", "200\nX-LiteSpeed-Purge: p.1", ""));
        scene.cache.signal(Signal::TERM);
        scene.cache.wait();
        scene.cache = Cache::start(&flags);
        eventually("the rest was recovered", || {
            STORED[1..].iter().all(|(request, _)| scene.is_cached(request))
        });
        assert!(!scene.is_cached("GET /a"));
        scene.fetch("POST /edit", "200\nCache-Group-Invalidation: \"x\"", "");
        assert!(!scene.is_cached("GET /a?q=1"));
    });
}
