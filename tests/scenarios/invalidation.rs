//! Requests that change things.

use crate::harness::*;

#[test]
fn only_a_successful_unsafe_request_invalidates() {
    scenario("", |scene| {
        for (method, status, invalidates) in [
            ("POST", "405", false),
            ("DELETE", "500", false),
            ("OPTIONS", "200", false),
            ("PATCH", "200", true),
            ("POST", "303", true),
            ("PUT", "204", true),
            ("UNKNOWN", "200", true),
        ] {
            scene.fetch("GET /a?x=1&y=2\nCache-Control: no-cache", FRESH, "a");
            scene.fetch(&format!("{method} /a?y=2&x=1"), status, "").has_status("fwd=method");
            assert_eq!(scene.is_cached("GET /a?x=1&y=2"), !invalidates, "{method} {status}");
        }
    });
}

#[test]
fn every_variant_goes_from_every_workers_hot_table() {
    scenario("--workers 4", |scene| {
        let requests = ["GET /a\nX-A: 1", "GET /a\nX-A: 2"];
        let mut clients: Vec<_> = (0..16).map(|_| scene.cache.connect()).collect();
        for request in requests {
            scene.fetch(request, &format!("{FRESH}\nVary: X-A"), "a");
            for client in &mut clients {
                (0..3).for_each(|_| _ = client.send(request).response().has_status("hit"));
            }
        }
        scene.fetch("DELETE /a", "204", "");
        for (client, request) in clients.iter_mut().zip(requests.iter().cycle()) {
            assert_eq!(
                client.send(&format!("{request}\nCache-Control: only-if-cached")).response().status(),
                504
            );
        }
    });
}

#[test]
fn location_and_content_location_invalidate_on_the_same_site_only() {
    scenario("", |scene| {
        let requests = ["GET /dir/b", "GET /c", "GET /d", "GET /d\nHost: other.test"];
        requests.iter().for_each(|request| _ = scene.fetch(request, FRESH, "a"));
        scene.fetch(
            "POST /dir/a",
            &format!("201\nLocation: b#top\nContent-Location: {}/c", scene.origin.url()),
            "",
        );
        scene.fetch("POST /dir/a", "201\nLocation: http://other.test/d", "");
        assert_eq!(requests.map(|request| scene.is_cached(request)), [false, false, true, true]);
    });
}

#[test]
fn no_fetch_that_began_earlier_brings_the_object_back() {
    for flags in ["", "--lock off"] {
        scenario(flags, |scene| {
            let mut waiting = scene.send("GET /waiting");
            let unanswered = scene.origin.next();
            let mut filling = scene.send("GET /filling");
            let mut unfinished = scene.origin.next();
            unfinished.chunked_head(FRESH).chunk("old");
            let head = filling.head();
            scene.fetch("GET /validating", "200\nCache-Control: max-age=0\nETag: \"v1\"", "old");
            let mut validating = scene.send("GET /validating");
            let unconfirmed = scene.origin.next();

            let paths = ["/waiting", "/filling", "/validating"];
            paths.iter().for_each(|path| _ = scene.fetch(&format!("PUT {path}"), "204", ""));
            assert!(!scene.is_cached("GET /filling"));
            unanswered.reply(FRESH, "old");
            unfinished.chunk("");
            unconfirmed.reply("304\nCache-Control: max-age=600", "");
            for response in [waiting.response(), filling.finish(head), validating.response()] {
                response.is(200, "old");
            }
            assert_eq!(paths.map(|path| scene.is_cached(&format!("GET {path}"))), [false; 3]);
        });
    }
}

#[test]
fn a_post_that_names_its_own_url_answers_later_gets() {
    scenario("", |scene| {
        let own = format!("{FRESH}\nContent-Location: /a\nETag: \"v1\"");
        scene
            .fetch("POST /a\nIf-None-Match: \"v1\"", &own, "made")
            .is(200, "made")
            .has_status("fwd=method; stored");
        scene.hit("GET /a").is(200, "made");
        scene.fetch("POST /a", FRESH, "a receipt").is(200, "a receipt");
        assert!(!scene.is_cached("GET /a"));

        let mut overtaken = scene.send("POST /a");
        let slow = scene.origin.next();
        scene.fetch("DELETE /a", "204", "");
        slow.reply(&own, "made");
        overtaken.response().is(200, "made");
        assert!(!scene.is_cached("GET /a"));
    });
}

#[test]
fn a_write_invalidates_even_if_its_responses_body_breaks() {
    scenario("", |scene| {
        scene.fetch("GET /a", FRESH, "old");
        let mut client = scene.send("POST /a");
        scene.origin.next().head("200\nContent-Length: 10");
        let head = client.head();
        client.sees_break(head);
        assert!(!scene.is_cached("GET /a"));
    });
}

#[test]
fn a_late_304_does_not_revive_what_a_later_fetch_found_gone() {
    scenario("", |scene| {
        scene.fetch("GET /a", "200\nCache-Control: max-age=0\nETag: \"v1\"", "old");
        let mut slow = scene.send("GET /a");
        let unconfirmed = scene.origin.next();
        scene.fetch("GET /a\nCache-Control: no-cache", "404", "gone");
        unconfirmed.reply("304\nCache-Control: max-age=600", "");
        slow.response().has_status("detail=superseded");
        assert!(!scene.is_cached("GET /a"));
    });
}

#[test]
fn a_query_is_safe_and_is_not_stored() {
    scenario("", |scene| {
        scene.fetch("GET /a", FRESH, "page");
        let mut client = scene.send("QUERY /a\nContent-Length: 1");
        client.write("q");
        let mut exchange = scene.origin.next();
        assert_eq!(exchange.read_body().unwrap().text(), "q");
        exchange.reply(&format!("{FRESH}\nContent-Location: /a"), "result");
        client.response().is(200, "result");
        scene.hit("GET /a").is(200, "page");
    });
}
