//! Ranges of stored, arriving and cold bodies.

use crate::harness::*;

#[test]
fn single_ranges_come_from_small_and_large_stored_bodies() {
    scenario("", |scene| {
        for total in [1000, 3_000_000] {
            let (request, body) = (format!("GET /{total}"), pattern(1, total));
            scene.fetch(&request, &format!("{FRESH}\nContent-Type: a/b\nContent-MD5: whole"), &body);
            let (middle, last) = (total / 2, total - 1);
            for (spec, part) in [
                ("0-0".to_owned(), 0..1),
                (format!("7-{middle}"), 7..middle + 1),
                (format!("{middle}-"), middle..total),
                (format!("{last}-99999999999999999999"), last..total),
                ("-10".to_owned(), total - 10..total),
                ("-99999999".to_owned(), 0..total),
                ("0-5, 3-9".to_owned(), 0..10),
            ] {
                let response = scene.hit(&format!("{request}\nRange: bytes={spec}"));
                response.has("Content-Range", &format!("bytes {}-{}/{total}", part.start, part.end - 1));
                response.is(206, &body[part]).has("Content-Type", "a/b").lacks("Content-MD5");
            }
            let beyond = scene.hit(&format!("{request}\nRange: bytes={total}-"));
            beyond.is(416, "").has("Content-Range", &format!("bytes */{total}")).lacks("Cache-Control");
            for ignored in ["bytes=5-1", "lines=1-2", "bytes=a-b"] {
                scene.hit(&format!("{request}\nRange: {ignored}")).is(200, &body);
            }
        }
    });
}

#[test]
fn several_ranges_make_a_multipart_body() {
    scenario("", |scene| {
        scene.fetch("GET /a", &format!("{FRESH}\nContent-Type: text/plain"), "0123456789");
        let response = scene.hit("GET /a\nRange: bytes=-2,0-1,50-");
        let media_type = response.field("Content-Type").unwrap();
        let boundary = media_type.strip_prefix("multipart/byteranges; boundary=").unwrap();
        let part = |range: &str, data: &str| {
            format!(
                "\r\n--{boundary}\r\nContent-Type: text/plain\r\nContent-Range: bytes {range}/10\r\n\r\n{data}"
            )
        };
        response.is(206, format!("{}{}\r\n--{boundary}--\r\n", part("8-9", "89"), part("0-1", "01")));
    });
}

#[test]
fn if_range_needs_a_strong_match() {
    scenario("", |scene| {
        let modified = date(-100);
        scene.fetch("GET /a", &format!("{FRESH}\nETag: \"v1\"\nLast-Modified: {modified}"), "0123");
        for (validator, status, body) in [
            ("\"v1\"", 206, "1"),
            (&modified, 206, "1"),
            ("\"v0\"", 200, "0123"),
            ("W/\"v1\"", 200, "0123"),
            (&date(0), 200, "0123"),
        ] {
            scene.hit(&format!("GET /a\nRange: bytes=1-1\nIf-Range: {validator}")).is(status, body);
        }
    });
}

#[test]
fn a_near_range_of_a_cold_body_is_answered_while_the_rest_fills() {
    scenario("", |scene| {
        let body = pattern(1, 2_000_000);
        let mut client = scene.send("GET /a\nRange: bytes=10-19");
        let mut exchange = scene.origin.next();
        exchange.request.lacks("Range");
        exchange.head(&format!("{FRESH}\nContent-Length: 2000000")).write(&body[..100_000]);
        client.response().is(206, &body[10..20]).has("Content-Range", "bytes 10-19/2000000");
        scene.send("GET /a\nRange: bytes=70000-70009").response().is(206, &body[70_000..70_010]);

        // Far beyond what has arrived, the origin is asked.
        let part = "206\nContent-Range: bytes 1999990-1999999/2000000";
        scene.fetch("GET /a\nRange: bytes=-10", part, &body[1_999_990..]).is(206, &body[1_999_990..]);
        let mut ahead = scene.send_all(["GET /a\nRange: bytes=150000-"]).remove(0);
        exchange.write(&body[100_000..]);
        ahead.response().is(206, &body[150_000..]);
        scene.hit("GET /a").is(200, &body);
    });
}

#[test]
fn a_range_of_an_arriving_body_is_answered_from_it_if_the_origin_ignores_ranges() {
    scenario("", |scene| {
        let mut client = scene.send("GET /a\nRange: bytes=2-4");
        let mut whole = scene.origin.next();
        whole.chunked_head(FRESH).chunk("0123456789");
        let mut exchange = scene.origin.next();
        exchange.chunked_head(FRESH).chunk("0123456789");
        client.response().is(206, "234").has("Content-Range", "bytes 2-4/*");
        whole.chunk("");
        exchange.chunk("");
        eventually("it was stored", || scene.is_cached("GET /a"));
        scene.hit("GET /a\nRange: bytes=5-").is(206, "56789");
    });
}

#[test]
fn a_far_range_of_a_large_cold_body_downloads_nothing_before_it() {
    scenario("", |scene| {
        // Without a validator its pieces cannot be kept, but the one that was asked for still serves.
        let piece = pattern(1, 1 << 20);
        let head = "206\nCache-Control: max-age=600\nContent-Range: bytes 89128960-90177535/100000000";
        let (forwarded, response) = scene.exchange("GET /a\nRange: bytes=90000000-90000003", head, &piece);
        forwarded.has("Range", "bytes=89128960-90177535");
        response.is(206, &piece[871_040..871_044]).has("Content-Range", "bytes 90000000-90000003/100000000");

        let head = "206\nCache-Control: max-age=600\nContent-Range: bytes 90000000-90000003/100000000";
        let (forwarded, response) = scene.exchange("GET /a\nRange: bytes=90000000-90000003", head, "part");
        forwarded.has("Range", "bytes=90000000-90000003");
        response.is(206, "part");
        scene.exchange("GET /a", FRESH, "whole").1.is(200, "whole");
        scene.origin.has_no_request();
    });
}

#[test]
fn a_range_that_shows_a_body_to_be_small_fetches_all_of_it() {
    scenario("", |scene| {
        scene.fetch(
            "GET /a\nRange: bytes=-2",
            "206\nCache-Control: max-age=600\nContent-Range: bytes 8-9/10",
            "89",
        );
        let whole = scene.origin.next();
        whole.request.lacks("Range");
        whole.reply(FRESH, "0123456789");
        eventually("the whole body was stored", || scene.is_cached("GET /a"));
    });
}

#[test]
fn a_range_of_an_unstorable_body_is_cut_from_it_and_then_forwarded() {
    scenario("", |scene| {
        let body = pattern(1, 500_000);
        let request = "GET /a\nRange: bytes=100000-199999";
        scene.fetch(request, "200\nCache-Control: no-store", &body).is(206, &body[100_000..200_000]);
        scene.exchange(request, "200\nCache-Control: no-store", "a").0.has("Range", "bytes=100000-199999");
    });
}

#[test]
fn a_far_range_of_a_stale_body_revalidates_and_never_mixes_versions() {
    scenario("", |scene| {
        let (old, new) = (pattern(1, 1_000_000), pattern(2, 1_000_000));
        scene.fetch("GET /a", "200\nCache-Control: no-cache\nETag: \"v1\"", &old);
        scene.fetch("GET /a\nRange: bytes=-5", "304", "").is(206, &old[999_995..]);

        let mut client = scene.send("GET /a\nRange: bytes=-5");
        let mut whole = scene.origin.next();
        whole.head(&format!("{FRESH}\nETag: \"v2\"\nContent-Length: 1000000"));
        let part = scene.origin.next();
        part.request.has("Range", "bytes=-5");
        part.reply("206\nETag: \"v2\"\nContent-Range: bytes 999995-999999/1000000", &new[999_995..]);
        client.response().is(206, &new[999_995..]);
        whole.write(&new);
        eventually("the new version was stored", || scene.is_cached("GET /a"));
    });
}

#[test]
fn ranges_out_of_order_are_complete_when_the_body_turns_out_unstorable() {
    scenario("--max-file-size 100k", |scene| {
        let mut client = scene.send("GET /a\nRange: bytes=150000-150009,0-9");
        scene.origin.next().chunked_head(FRESH).chunk(pattern(1, 200_000)).chunk("");
        let response = client.response();
        assert!(response.status() == 200 || response.text().contains("bytes 150000-150009/200000"));
    });
}

#[test]
fn a_request_with_authorization_keeps_its_own_range_and_conditions() {
    scenario("", |scene| {
        for (name, value, head) in [
            ("Range", "bytes=0-1", "206\nContent-Range: bytes 0-1/9000000"),
            ("If-None-Match", "\"v\"", "304"),
            ("If-Modified-Since", &date(0), "304"),
        ] {
            let body = if name == "Range" { "ab" } else { "" };
            let (forwarded, response) =
                scene.exchange(&format!("GET /{name}\nAuthorization: signed\n{name}: {value}"), head, body);
            forwarded.has(name, value);
            response.is(head[..3].parse().unwrap(), body);
        }
    });
}

#[test]
fn a_range_of_a_body_that_is_unstorable_or_of_unknown_length_gets_the_origins_own_206() {
    scenario("", |scene| {
        for (path, head) in [
            ("/arriving", format!("{FRESH}\nTransfer-Encoding: chunked")),
            ("/private", "200\nCache-Control: private\nTransfer-Encoding: chunked".into()),
            ("/long", "200\nCache-Control: private\nAccept-Ranges: bytes\nContent-Length: 9000000".into()),
        ] {
            let request = format!("GET {path}\nRange: bytes=0-1");
            let mut client = scene.send(&request);
            let mut whole = scene.origin.next();
            whole.head(&head).chunk("start");
            let part = scene.origin.next();
            part.request.has("Range", "bytes=0-1");
            part.reply("206\nContent-Range: bytes 0-1/9000000", "st");
            client.response().is(206, "st").has("Content-Range", "bytes 0-1/9000000");
            scene
                .exchange(&request, "206\nContent-Range: bytes 0-1/9000000", "st")
                .0
                .has("Range", "bytes=0-1");
        }
    });
}
