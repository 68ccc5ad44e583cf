//! Conditional requests, ours and the client's.

use crate::harness::*;

const MODIFIED: &str = "Sun, 06 Nov 1994 08:49:37 GMT";

#[test]
fn a_stale_response_is_revalidated_with_both_validators_and_freshened() {
    scenario("", |scene| {
        let fields = format!(
            "ETag: \"v1\"\nLast-Modified: {MODIFIED}\nX-Changed: old\nX-Kept: kept\nContent-Encoding: br"
        );
        for (request, body) in [("GET /small", "body".to_owned()), ("GET /large", "large".repeat(50_000))] {
            scene.store_stale(request, &format!("200\nCache-Control: max-age=1\n{fields}"), &body);
            let update =
                "304\nCache-Control: max-age=600\nX-Changed: new\nContent-Length: 1\nContent-Encoding: gzip";
            let (forwarded, response) =
                scene.exchange(&format!("{request}\nIf-None-Match: \"other\""), update, "");
            forwarded.has("If-None-Match", "\"v1\"").has("If-Modified-Since", MODIFIED);
            response.has_status("fwd=stale; fwd-status=304; stored");
            for response in [response, scene.hit(request)] {
                response
                    .is(200, &body)
                    .has("X-Changed", "new")
                    .has("X-Kept", "kept")
                    .has("Content-Encoding", "br");
                response.has("Via", "1.1 quickhit");
            }
        }
    });
}

#[test]
fn responses_that_are_stale_on_arrival_are_kept_for_revalidation() {
    scenario("", |scene| {
        for (number, fields) in
            ["Cache-Control: no-cache, max-age=60", "Cache-Control: max-age=0", "Expires: 0"]
                .iter()
                .enumerate()
        {
            let request = format!("GET /{number}");
            scene.fetch(&request, &format!("200\n{fields}\nETag: \"v1\""), "a").has_status("stored");
            for _ in 0..2 {
                let (forwarded, response) = scene.exchange(&request, "304", "");
                forwarded.has("If-None-Match", "\"v1\"");
                response.is(200, "a");
            }
        }
    });
}

#[test]
fn a_new_version_replaces_the_old_on_every_worker() {
    scenario("--workers 3", |scene| {
        let mut clients: Vec<_> = (0..12).map(|_| scene.cache.connect()).collect();
        for version in ["one", "two", "three"] {
            scene.fetch("GET /a\nCache-Control: no-cache", FRESH, version);
            for client in &mut clients {
                for _ in 0..3 {
                    client.send("GET /a").response().is(200, version);
                }
            }
        }
        scene.fetch("GET /a\nCache-Control: no-cache", "404", "gone");
        assert!(!scene.is_cached("GET /a"));
    });
}

#[test]
fn a_304_for_another_version_is_not_believed() {
    scenario("", |scene| {
        scene.fetch("GET /a", "200\nCache-Control: no-cache\nETag: \"v1\"", "one");
        let mut client = scene.send("GET /a");
        scene.origin.next().reply("304\nETag: \"v2\"\nCache-Control: max-age=600", "");
        let again = scene.origin.next();
        again.request.lacks("If-None-Match");
        again.reply(&format!("{FRESH}\nETag: \"v2\""), "two");
        client.response().is(200, "two");
    });
}

#[test]
fn a_clients_conditions_are_answered_from_the_cache() {
    scenario("", |scene| {
        let fields =
            format!("ETag: \"v1\"\nLast-Modified: {MODIFIED}\nContent-Type: text/plain\nVary: Accept");
        scene.fetch("GET /a", &format!("{FRESH}\n{fields}"), "a");
        for (condition, is_unchanged) in [
            ("If-None-Match: \"v0\", W/\"v1\"".to_owned(), true),
            ("If-None-Match: *".to_owned(), true),
            (format!("If-Modified-Since: {MODIFIED}"), true),
            ("If-Modified-Since: Sunday, 06-Nov-94 08:49:38 GMT".to_owned(), true),
            ("If-Modified-Since: Sun Nov  6 08:49:36 1994".to_owned(), false),
            ("If-Modified-Since: yesterday".to_owned(), false),
            (format!("If-None-Match: \"v0\"\nIf-Modified-Since: {MODIFIED}"), false),
        ] {
            let response = scene.hit(&format!("GET /a\n{condition}"));
            if is_unchanged {
                response
                    .is(304, "")
                    .has("ETag", "\"v1\"")
                    .has("Cache-Control", "max-age=600")
                    .has("Vary", "Accept");
                response.lacks("Content-Type").lacks("Content-Length");
            } else {
                response.is(200, "a");
            }
        }
    });
}

#[test]
fn conditions_still_work_for_what_cannot_be_stored() {
    scenario("", |scene| {
        let request = "GET /a\nIf-None-Match: \"v1\"";
        scene
            .fetch(request, "200\nCache-Control: private\nETag: \"v1\"", "a")
            .is(304, "")
            .has("ETag", "\"v1\"");
        let (forwarded, response) = scene.exchange(request, "304\nETag: \"v1\"", "");
        forwarded.has("If-None-Match", "\"v1\"");
        response.is(304, "");
        scene.fetch(&format!("GET /b\nIf-Modified-Since: {}", date(60)), "200", "live").is(200, "live");
    });
}

#[test]
fn a_head_never_supplies_a_get_but_can_freshen_or_outdate_one() {
    scenario("", |scene| {
        let (forwarded, response) = scene.exchange("HEAD /a", &format!("{FRESH}\nETag: \"v1\""), "one");
        assert_eq!(forwarded.line, "HEAD /a HTTP/1.1");
        response.is(200, "").has("Content-Length", "3").has_status("detail=head");
        scene.fetch("GET /a", "200\nCache-Control: max-age=0\nETag: \"v1\"", "one").is(200, "one");

        scene.fetch("HEAD /a", &format!("{FRESH}\nETag: \"v1\"\nX-New: yes"), "one").is(200, "");
        scene.hit("GET /a").is(200, "one").has("X-New", "yes");

        scene
            .fetch("HEAD /a\nCache-Control: no-cache", &format!("{FRESH}\nETag: \"v2\""), "two")
            .has("ETag", "\"v2\"");
        assert!(!scene.is_cached("GET /a"));
    });
}
