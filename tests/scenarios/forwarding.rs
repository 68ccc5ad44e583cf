//! What the cache adds to, and takes from, the messages that pass through it.

use crate::harness::*;

#[test]
fn hop_by_hop_fields_stop_in_both_directions() {
    scenario("", |scene| {
        let hops = "Connection: x-one, X-Two\nX-One: 1\nx-two: 2\nKeep-Alive: timeout=5\nProxy-Connection: a\nUpgrade: h2c";
        let request = format!("GET /a\n{hops}\nTE: trailers\nProxy-Authorization: Basic eA==\nX-Kept: yes");
        let (forwarded, response) = scene.exchange(&request, &format!("{FRESH}\n{hops}\nX-Kept: yes"), "a");
        for message in [forwarded, response, scene.hit("GET /a")] {
            for name in ["Connection", "X-One", "X-Two", "Keep-Alive", "Proxy-Connection", "Upgrade", "TE"] {
                message.lacks(name);
            }
            message.lacks("Proxy-Authorization").has("X-Kept", "yes").has("Via", "1.1 quickhit");
        }
    });
}

const CLAIMS: &str = "GET /a\nVia: 1.1 edge\nX-Forwarded-For: 192.0.2.1\nX-Forwarded-Host: public.test\n\
    X-Forwarded-Proto: https\nForwarded: for=192.0.2.1\nX-Real-IP: 192.0.2.1\nX_Forwarded_Host: evil.test";

#[test]
fn a_strangers_forwarding_fields_are_replaced() {
    scenario("--trusted-proxy 10.0.0.0/8", |scene| {
        let (forwarded, _) = scene.exchange(CLAIMS, FRESH, "a");
        forwarded.has("X-Forwarded-For", "127.0.0.1").has("X-Forwarded-Host", "site.test");
        forwarded.has("X-Forwarded-Proto", "http").has("Via", "1.1 edge, 1.1 quickhit");
        forwarded.lacks("Forwarded").lacks("X-Real-IP").lacks("X_Forwarded_Host");
        forwarded.has("Host", &scene.origin.address.to_string());
        scene.hit("GET /a");
    });
}

#[test]
fn a_trusted_proxys_forwarding_fields_count_and_enter_the_key() {
    scenario("--trusted-proxy 127.0.0.0/8 --preserve-host", |scene| {
        let (forwarded, _) = scene.exchange(CLAIMS, FRESH, "a");
        forwarded.has("X-Forwarded-For", "192.0.2.1, 127.0.0.1").has("X-Forwarded-Host", "public.test");
        forwarded
            .has("X-Forwarded-Proto", "https")
            .has("Forwarded", "for=192.0.2.1")
            .has("Host", "public.test");
        scene.hit(CLAIMS);
        assert!(!scene.is_cached("GET /a") && !scene.is_cached("GET /a\nHost: public.test"));
    });
}

#[test]
fn the_origins_own_address_is_rewritten_in_location() {
    scenario("", |scene| {
        let own = scene.origin.url();
        for (sent, expected) in [
            (format!("{own}/next?a=b"), "http://site.test/next?a=b".to_owned()),
            (format!("{own}.evil.test/"), format!("{own}.evil.test/")),
            ("http://elsewhere.test/".to_owned(), "http://elsewhere.test/".to_owned()),
            ("/relative".to_owned(), "/relative".to_owned()),
        ] {
            let head = format!("302\nLocation: {sent}\nContent-Location: {sent}");
            scene.fetch("GET /a", &head, "").has("Location", &expected).has("Content-Location", &expected);
        }
    });
}

#[test]
fn the_status_line_and_an_upstream_cache_status_are_kept_and_date_is_added() {
    scenario("", |scene| {
        scene.fetch("GET /a", &format!("{FRESH}\nCache-Status: inner; fwd=miss\nX-Cache: inner"), "a");
        let hit = scene.hit("GET /a");
        assert_eq!(hit.has("X-Cache", "inner").line, "HTTP/1.1 200 Scripted");
        assert!(hit.cache_status().starts_with("inner; fwd=miss, quickhit; hit; ttl="));
        assert!(hit.field("Date").unwrap().ends_with(" GMT"));
    });
}
