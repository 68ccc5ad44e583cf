//! `--rate-limit` and `--miss-rate-limit`.

use crate::harness::*;

#[test]
fn a_client_over_the_rate_limit_gets_429_and_others_do_not() {
    let flags = "--rate-limit 2/m --trusted-proxy 127.0.0.1 --rate-limit-exempt 10.9.0.0/16";
    scenario(flags, |scene| {
        let from = |address: &str| format!("GET /a\nX-Forwarded-For: {address}");
        scene.fetch(&from("2001:db8::1"), FRESH, "a");
        scene.hit(&from("2001:db8::2"));
        let refused = scene.send(&from("2001:db8::3")).response();
        assert_eq!(refused.status(), 429);
        refused.has_status("detail=rate-limit");
        assert!((1..=30).contains(&refused.field("Retry-After").unwrap().parse::<u32>().unwrap()));
        for address in ["2001:db8:0:1::1", "10.0.0.1", "::ffff:10.0.0.1", "10.9.0.1", "10.9.0.1", "10.9.0.1"]
        {
            scene.hit(&from(address));
        }
        assert_eq!(scene.send(&from("10.0.0.1")).response().status(), 429);
        scene.cache.logs("is over --rate-limit");
    });
}

#[test]
fn accepted_purges_are_not_limited() {
    scenario("--rate-limit 1/m --purge-from 127.0.0.1", |scene| {
        (0..3).for_each(|_| assert_eq!(scene.send("PURGE /a").response().status(), 200));
        scene.fetch("GET /a", FRESH, "a");
        assert_eq!(scene.send("GET /a").response().status(), 429);
    });
}

#[test]
fn the_miss_limit_leaves_hits_and_other_clients_alone() {
    scenario("--miss-rate-limit 1/m --miss-rate-limit-burst 2 --trusted-proxy 127.0.0.1", |scene| {
        scene.fetch("GET /a", FRESH, "a");
        scene.store_stale("GET /old", "200\nCache-Control: max-age=1, stale-if-error=600", "old");
        for request in ["GET /b", "POST /b\nContent-Length: 0"] {
            let refused = scene.send(request).response();
            assert_eq!(refused.status(), 429);
            refused.has_status("detail=miss-rate-limit");
        }
        scene.hit("GET /a").is(200, "a");
        scene.hit("GET /old").is(200, "old");
        scene.origin.has_no_request();

        let mut other = scene.send("GET /b\nX-Forwarded-For: 10.0.0.1");
        let fetch = scene.origin.next();
        let mut sharers = scene.send_all(["GET /b"]);
        fetch.reply(FRESH, "b");
        other.response().is(200, "b");
        sharers[0].response().is(200, "b");
    });
}
