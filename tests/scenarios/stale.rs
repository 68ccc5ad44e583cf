//! When a response is served past its lifetime.

use crate::harness::*;

const STALE: &str = "110 quickhit \"Response is Stale\"";
const FAILED: &str = "111 quickhit \"Revalidation Failed\"";

/// Stores a response that is 90 seconds past its lifetime.
fn store_expired(scene: &Scene, request: &str, directives: &str) {
    let head = format!("200\nCache-Control: {directives}\nAge: 100\nETag: \"v1\"");
    scene.fetch(request, &head, "old").has_status("stored");
}

#[test]
fn stale_while_revalidate_answers_at_once_and_refreshes_once() {
    scenario("--lock-max-age 1m", |scene| {
        store_expired(scene, "GET /a", "max-age=10, stale-while-revalidate=600");
        scene.hit("HEAD /a");
        for _ in 0..10 {
            let response = scene.hit("GET /a");
            assert!(
                response
                    .is(200, "old")
                    .has("Warning", STALE)
                    .has_status("detail=stale-while-revalidate")
                    .ttl()
                    < 0
            );
        }
        let refresh = scene.origin.next();
        assert_eq!(refresh.request.has("If-None-Match", "\"v1\"").line, "GET /a HTTP/1.1");
        refresh.reply(FRESH, "new");
        eventually("the refresh was stored", || scene.is_cached("GET /a"));
        scene.hit("GET /a").is(200, "new").lacks("Warning");
        scene.origin.has_no_request();

        store_expired(scene, "GET /b", "max-age=10, stale-while-revalidate=60");
        scene.fetch("GET /b", FRESH, "past the window").is(200, "past the window");
    });
}

#[test]
fn later_requests_get_the_stale_response_while_one_refreshes_it() {
    scenario("--lock-max-age 1m", |scene| {
        scene.store_stale("GET /a", "200\nCache-Control: max-age=1", "old");
        let mut first = scene.send("GET /a");
        let refresh = scene.origin.next();
        scene.hit("GET /a").is(200, "old").has("Warning", STALE).has_status("detail=refreshing");
        let mut strict = scene.send_all(["GET /a\nCache-Control: max-age=30"]).remove(0);
        refresh.reply(FRESH, "new");
        first.response().is(200, "new");
        strict.response().is(200, "new");
    });
}

#[test]
fn must_revalidate_makes_later_requests_wait_for_the_refresh() {
    scenario("--lock-max-age 1m", |scene| {
        scene.store_stale("GET /a", "200\nCache-Control: max-age=1, must-revalidate\nETag: \"v1\"", "a");
        let clients = scene.send_all(["GET /a"; 5]);
        scene.origin.next().reply("304\nCache-Control: max-age=600\nX-Checked: yes", "");
        for mut client in clients {
            client.response().is(200, "a").has("X-Checked", "yes").lacks("Warning");
        }
    });
}

#[test]
fn a_stale_response_stands_in_for_a_failing_origin() {
    scenario("", |scene| {
        store_expired(scene, "GET /a", "max-age=10");
        let response = scene.fetch("GET /a", "503\nConnection: close\nCache-Control: max-age=60", "down");
        response
            .is(200, "old")
            .has("Warning", FAILED)
            .has_status("fwd=stale; fwd-status=503; detail=stale-on-error");
        scene
            .origin
            .answering(drop, || scene.send("GET /a").response())
            .is(200, "old")
            .has("Warning", FAILED);
        scene.fetch("GET /a\nCache-Control: no-cache", "500", "down").is(200, "old").has("Warning", FAILED);
        scene.fetch("GET /a", "304\nCache-Control: max-age=600", "").is(200, "old").lacks("Warning");
    });
}

#[test]
fn some_directives_forbid_stale_content_in_every_case() {
    scenario("", |scene| {
        for directive in ["must-revalidate", "proxy-revalidate", "no-cache", "s-maxage=10"] {
            let request = format!("GET /{directive}\nCache-Control: max-stale");
            store_expired(scene, &request, &format!("max-age=10, {directive}"));
            scene.fetch(&request, "503", "down").is(503, "down");
            assert_eq!(scene.origin.answering(drop, || scene.send(&request).response()).status(), 504);
        }
        store_expired(scene, "GET /allowed", "s-maxage=10, stale-if-error=600");
        scene.fetch("GET /allowed", "503", "down").is(200, "old");
    });
}

#[test]
fn without_stale_on_error_only_stale_if_error_allows_it() {
    scenario("--stale-on-error off", |scene| {
        for (number, (directives, wish, body)) in [
            ("max-age=10", "", "down"),
            ("max-age=10, stale-if-error=60", "", "down"),
            ("max-age=10, stale-if-error=600", "", "old"),
            ("max-age=10", "Cache-Control: stale-if-error=600", "old"),
        ]
        .into_iter()
        .enumerate()
        {
            store_expired(scene, &format!("GET /{number}"), directives);
            assert_eq!(scene.fetch(&format!("GET /{number}\n{wish}"), "500", "down").text(), body);
        }
    });
}

#[test]
fn max_stale_is_the_clients_choice_within_the_operators_limit() {
    scenario("", |scene| {
        store_expired(scene, "GET /a", "max-age=10");
        scene
            .hit("GET /a\nCache-Control: max-stale=600")
            .has("Warning", STALE)
            .has_status("detail=max-stale");
        scene.fetch("GET /a\nCache-Control: max-stale=60", FRESH, "new").is(200, "new");
    });
    scenario("--max-stale 1m", |scene| {
        store_expired(scene, "GET /a", "max-age=10, stale-while-revalidate=600, stale-if-error=600");
        scene.fetch("GET /a\nCache-Control: max-stale", "500", "down").is(500, "down");
    });
}

#[test]
fn an_expired_page_that_was_made_for_a_cookie_is_never_served_stale() {
    scenario("", |scene| {
        scene.fetch("GET /a\nCookie: user=1", "200\nExpires: 0\nETag: \"1\"", "for 1");
        scene.fetch("GET /a\nCache-Control: max-stale", "503", "down").is(503, "down");
    });
}
