//! What is stored, and for how long.

use crate::harness::*;

#[test]
fn a_stored_response_is_a_hit_on_every_worker() {
    scenario("--workers 4", |scene| {
        let miss =
            scene.fetch("GET /a", &format!("{FRESH}\nContent-Type: text/plain\nX-Own: 1\nX-Own: 2"), "hello");
        miss.is(200, "hello").has_status("quickhit; fwd=uri-miss; fwd-status=200; stored");
        for _ in 0..40 {
            let hit = scene.hit("GET /a");
            hit.is(200, "hello").has("Content-Type", "text/plain").has("X-Own", "1, 2");
            assert_eq!(hit.field("Age").unwrap().parse::<i64>().unwrap() + hit.ttl(), 600);
        }
        scene.hit("HEAD /a").is(200, "").has("Content-Length", "5");
    });
}

#[test]
fn bodies_of_every_size_class_come_back_whole() {
    scenario("", |scene| {
        for length in [0, 1, 16_384, 16_385, 65_535, 65_536, 65_537, 131_072, 2_097_153] {
            let (request, body) = (format!("GET /{length}"), pattern(length as u32, length));
            scene.fetch(&request, FRESH, &body).is(200, &body);
            scene.hit(&request).is(200, &body);

            let mut client = scene.send(&format!("{request}?chunked"));
            let mut exchange = scene.origin.next();
            exchange.chunked_head(FRESH);
            let head = client.head();
            body.chunks(50_000).chain([&[][..]]).for_each(|piece| _ = exchange.chunk(piece));
            client.finish(head).is(200, &body);
            scene
                .hit(&format!("{request}?chunked"))
                .is(200, &body)
                .has("Content-Length", &length.to_string());
        }
    });
}

#[test]
fn each_refusal_is_explained_and_stores_nothing() {
    scenario("", |scene| {
        for (number, (fields, head, reason)) in [
            ("", "200\nCache-Control: max-age=60, No-Store", "no-store"),
            ("", "200\nCache-Control: max-age=60\nCache-Control: private", "private"),
            ("", "200\nCache-Control: max-age=60\nCDN-Cache-Control: no-store", "no-store"),
            ("", "200\nCache-Control: max-age=60\nVary: Accept, *", "vary-star"),
            ("", "200\nCache-Control: max-age=0", "expired"),
            ("", "200\nExpires: 0", "expired"),
            ("", "200\nCache-Control: private; max-age=60\nETag: \"a\"", "private"),
            ("", "200", "no-lifetime-or-validator"),
            ("", "404\nETag: \"a\"", "status"),
            ("", "599\nCache-Control: max-age=60, no-store, must-understand", "status"),
            ("?query", "200\nETag: \"a\"", "query-without-lifetime"),
            ("\nCookie: user=1", "200\nETag: \"a\"", "cookie-without-lifetime"),
            ("\nCache-Control: no-store", FRESH, "request-no-store"),
            ("\nIf-Match: \"a\"", FRESH, "precondition"),
        ]
        .into_iter()
        .enumerate()
        {
            scene.fetch(&format!("GET /{number}{fields}"), head, "a").has_status(&format!("detail={reason}"));
            let plain = format!("GET /{number}{}", fields.lines().next().unwrap_or_default());
            assert!(!scene.is_cached(&plain), "{head}");
        }
    });
}

#[test]
fn lifetimes_come_from_the_most_specific_source() {
    scenario("", |scene| {
        let (now, later, earlier) = (date(0), date(5000), date(-20_000));
        for (number, (head, lifetime)) in [
            (format!("200\nExpires: {later}"), 5000),
            (format!("200\nExpires: {later}\nCache-Control: max-age=\"400\""), 400),
            ("200\nCache-Control: max-age=400, s-maxage=800".into(), 800),
            ("200\nCache-Control: no-store, s-maxage=800\nCDN-Cache-Control: max-age=200".into(), 200),
            ("503\nCache-Control: max-age=300".into(), 300),
            ("204\nCache-Control: max-age=300, no-store, must-understand".into(), 300),
            (format!("200\nLast-Modified: {earlier}"), 2000),
            ("200\nETag: \"a\"\nContent-Type: image/png".into(), 3600),
            ("301\nLocation: /b".into(), 3600),
        ]
        .into_iter()
        .enumerate()
        {
            scene.fetch(&format!("GET /{number}"), &format!("{head}\nDate: {now}"), "");
            let hit = scene.hit(&format!("GET /{number}"));
            let total = hit.ttl() + hit.field("Age").unwrap().parse::<i64>().unwrap();
            assert!((lifetime - 1..=lifetime).contains(&total), "{head}: {total}");
        }
    });
}

#[test]
fn the_upstream_age_counts() {
    scenario("", |scene| {
        scene.fetch("GET /old", "200\nCache-Control: max-age=600\nAge: 100, 5", "a");
        assert!((100..130).contains(&scene.hit("GET /old").field("Age").unwrap().parse().unwrap()));

        scene.fetch("GET /a", "200\nCache-Control: max-age=60\nAge: 59", "old");
        eventually("the last second ran out", || !scene.is_cached("GET /a"));
        scene.fetch("GET /a", FRESH, "new").is(200, "new").has_status("fwd=stale");
    });
}

#[test]
fn one_users_cookie_never_reaches_another() {
    scenario("--lock-max-age 1m", |scene| {
        let mut first = scene.send("GET /a");
        let exchange = scene.origin.next();
        let mut waiter = scene.send_all(["GET /a"]).remove(0);
        exchange.reply(&format!("{FRESH}\nSet-Cookie: user=1"), "for 1");
        first.response().has("Set-Cookie", "user=1").has_status("detail=set-cookie");
        scene.origin.next().reply(&format!("{FRESH}\nSet-Cookie: user=2"), "for 2");
        waiter.response().is(200, "for 2").has("Set-Cookie", "user=2");

        // Nor by way of a 304.
        scene.fetch("GET /b", "200\nCache-Control: no-cache\nETag: \"b\"", "b");
        let revalidated = scene.fetch("GET /b", "304\nCache-Control: max-age=60\nSet-Cookie: user=1", "");
        revalidated.is(200, "b").has("Set-Cookie", "user=1");
        scene.fetch("GET /b", FRESH, "b").lacks("Set-Cookie");
    });
}

#[test]
fn fields_named_by_private_or_no_cache_go_to_the_first_client_alone() {
    scenario("--lock-max-age 1m", |scene| {
        let mut first = scene.send("GET /a");
        let exchange = scene.origin.next();
        let mut waiter = scene.send_all(["GET /a"]).remove(0);
        let control = "Cache-Control: max-age=60, private=\"X-User\", no-cache=\"Set-Cookie, X-Token\"";
        exchange.reply(&format!("200\n{control}\nX-User: 1\nSet-Cookie: a=1\nX-Token: t\nX-Plain: p"), "a");
        first.response().has("X-User", "1").has("Set-Cookie", "a=1").has("X-Token", "t");
        for other in [waiter.response(), scene.hit("GET /a")] {
            other.is(200, "a").lacks("X-User").lacks("Set-Cookie").lacks("X-Token").has("X-Plain", "p");
        }
    });
}

#[test]
fn authorization_neither_fills_nor_reads_the_cache_without_consent() {
    const AUTHORIZED: &str = "\nAuthorization: Basic eA==";
    scenario("--lock-max-age 1m", |scene| {
        let mut user = scene.send(&format!("GET /a{AUTHORIZED}"));
        let exchange = scene.origin.next();
        let mut stranger = scene.send_all(["GET /a"]).remove(0);
        exchange.reply(FRESH, "secret");
        user.response().is(200, "secret").has_status("detail=authorization");
        scene.origin.next().reply(&format!("{FRESH}\nETag: \"open\""), "open");
        stranger.response().is(200, "open");

        let (forwarded, response) =
            scene.exchange(&format!("GET /a{AUTHORIZED}"), "200\nCache-Control: private", "secret");
        forwarded.lacks("If-None-Match");
        response.is(200, "secret");
        scene.hit("GET /a").is(200, "open");

        for consent in ["public", "s-maxage=60", "must-revalidate"] {
            let request = format!("GET /{consent}{AUTHORIZED}");
            scene.fetch(&request, &format!("{FRESH}, {consent}"), "shared");
            scene.hit(&request).is(200, "shared");
        }
    });
}

#[test]
fn request_directives_decide_whether_a_stored_response_will_do() {
    scenario("", |scene| {
        let head = "200\nCache-Control: max-age=600\nAge: 100";
        scene.fetch("GET /a", head, "a");
        for wish in [
            "Cache-Control: max-age=200",
            "Cache-Control: min-fresh=300",
            "Pragma: no-cache\nCache-Control: x",
        ] {
            scene.hit(&format!("GET /a\n{wish}"));
        }
        for wish in [
            "Cache-Control: no-cache",
            "Pragma: no-cache",
            "Cache-Control: max-age=50",
            "Cache-Control: min-fresh=550",
        ] {
            scene
                .fetch(&format!("GET /a\n{wish}"), head, wish)
                .is(200, wish)
                .has_status("fwd=request; stored");
            scene.hit("GET /a").is(200, wish);
        }
        assert_eq!(scene.send("GET /b\nCache-Control: only-if-cached").response().status(), 504);

        scene.fetch("GET /asset", &format!("{FRESH}, immutable"), "a");
        scene.hit("GET /asset\nCache-Control: max-age=0");
    });
}
