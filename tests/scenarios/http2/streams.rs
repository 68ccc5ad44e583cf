//! What one stream carries, and how streams share a connection.

use super::cleartext_scenario;
use super::frames::*;
use crate::harness::*;

#[test]
fn cleartext_is_spoken_only_where_it_is_named_and_beside_http_1() {
    for (protocols, is_spoken) in [("h2 h2c http/1.1", true), ("h2 http/1.1", false)] {
        let text = format!("Protocols {protocols}\nProxyPass / ${{ORIGIN}}/\nCacheEnable mem /");
        config_scenario(&text, &[], |scene, _| {
            scene.fetch("POST /\nContent-Length: 0", "200", "").is(200, "");
            scene.fetch("GET /a", FRESH, "a");
            if is_spoken {
                assert_eq!(Frames::wide(scene).get("/a"), b"a");
            } else {
                assert_eq!(
                    scene.cache.connect().write("PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n").response().status(),
                    505
                );
            }
        });
    }
}

#[test]
fn no_framing_can_be_smuggled_and_a_bad_request_costs_only_its_stream() {
    cleartext_scenario("", |scene| {
        scene.fetch("GET /a", FRESH, "a");
        let smuggled = "GET /smuggled HTTP/1.1\r\nHost: site.test\r\n\r\n";
        let long = "x".repeat(70_000);
        let mut frames = Frames::wide(scene);
        for (line, field, body, status) in [
            ("POST /", ("transfer-encoding", "chunked"), Some("0\r\n\r\n"), None),
            ("POST /", ("content-length", "5"), None, None),
            ("POST /", ("content-length", "1, 1"), Some("a"), Some(400)),
            ("POST /", ("x", "a\r\ncontent-length: 0"), Some(smuggled), None),
            ("POST /", ("x: a\r\ncontent-length", "0"), Some(smuggled), None),
            ("POST /", ("x y", "0"), None, None),
            ("GET /", ("host", "other.test"), None, None),
            ("GET /", ("connection", "x"), None, None),
            ("GET /", ("expect", "more"), None, Some(417)),
            ("GET /", ("x", &long), None, Some(431)),
            (&format!("GET /{long}"), ("x", "a"), None, Some(414)),
            ("GET / HTTP/1.1\r\nX: a", ("x", "a"), None, None),
            ("GET /a b", ("x", "a"), None, Some(400)),
            ("GET /a#b", ("x", "a"), None, Some(400)),
            ("GET http://other.test/", ("x", "a"), None, Some(400)),
            ("GET\t/x /", ("x", "a"), None, Some(400)),
        ] {
            let stream = frames.begin(&request_block(line, &[field]), body.is_none());
            body.iter().for_each(|body| _ = frames.send(DATA, 1, stream, body.as_bytes()));
            let answer = frames.next(&[HEADERS, RESET, GO_AWAY]);
            assert_eq!((answer.kind == HEADERS).then(|| answer.status()), status, "{line:.30} {:?}", field.0);
            assert!(answer.stream == stream && (status.is_some() || answer.code() == PROTOCOL_ERROR));
            assert_eq!(frames.get("/a"), b"a");
        }
        scene.origin.has_no_request();

        let stream = frames.begin_upload("POST /", &[("cookie", "a=1"), ("cookie", "b=2")]);
        frames.send(DATA, 1, stream, smuggled.as_bytes());
        let request = scene.origin.next().read_body().unwrap();
        request.has("Cookie", "a=1; b=2").has("Content-Length", &smuggled.len().to_string());
        for (length, rest) in [("2", smuggled), ("100", "b")] {
            let stream = frames.begin_upload("POST /", &[("content-length", length)]);
            frames.send(DATA, 0, stream, b"a");
            let mut exchange = scene.origin.next();
            frames.send(DATA, 1, stream, rest.as_bytes());
            assert!(frames.body(stream) == Err(PROTOCOL_ERROR) && exchange.read_body().is_err());
        }
    });
}

#[test]
fn a_target_that_http_1_takes_reaches_the_same_entry() {
    cleartext_scenario("", |scene| {
        let mut frames = Frames::wide(scene);
        for path in ["/a?q={\"b\":[1]}", "/a|b^c`<d>", "/caf\u{e9}?\\%zz"] {
            scene.fetch(&format!("GET {path}"), FRESH, path);
            assert_eq!(frames.get(path), path.as_bytes());
        }
        let mut block = request_block("GET /?", &[("x", "\x01")]);
        block.iter_mut().filter(|byte| **byte == b'?').for_each(|byte| *byte = 0xff);
        let stream = frames.begin(&block, true);
        let exchange = scene.origin.next();
        exchange.request.has("x", "\x01");
        exchange.reply(FRESH, "odd");
        assert_eq!(frames.body(stream).unwrap(), b"odd");
    });
}

#[test]
fn trailers_pass_both_ways_and_a_break_is_a_reset() {
    cleartext_scenario("", |scene| {
        let mut frames = Frames::wide(scene);
        for fields in [&[][..], &[("content-length", "4"), ("trailer", "x-sum")]] {
            let stream = frames.begin_upload("POST /", fields);
            frames.send(DATA, 0, stream, b"data");
            frames.send(HEADERS, 5, stream, &block(&[("x-sum", "7"), ("host", "other.test")]));
            let mut exchange = scene.origin.next();
            let expected = b"4\r\ndata\r\n0\r\nx-sum: 7\r\n\r\n";
            assert_eq!(exchange.read(expected.len()), expected);
            exchange.chunked_head("200").chunk("a").write("0\r\nX-Sum: 8\r\n\r\n");
            exchange.keep();
            assert_eq!(frames.next(&[DATA]).flags, 0);
            let trailers = frames.next(&[HEADERS]);
            assert!(trailers.flags == 5 && trailers.says("x-sum\x018"));
        }
        let stream = frames.ask("GET /broken", &[]);
        scene.origin.next().chunked_head(FRESH).chunk("start");
        assert_eq!(frames.body(stream), Err(INTERNAL_ERROR));
    });
}

#[test]
fn a_head_larger_than_a_frame_is_continued_and_a_smaller_table_is_answered() {
    cleartext_scenario("", |scene| {
        scene.fetch("GET /a", &format!("{FRESH}\nX-Long: {}", "x".repeat(20_000)), "a");
        let mut frames = Frames::wide(scene);
        frames.send(SETTINGS, 0, 0, &[0, 1, 0, 0, 0, 0]);
        for start in [&[0x20, 0x88][..], &[0x88]] {
            frames.ask("HEAD /a", &[]);
            let head = frames.next(&[HEADERS]);
            assert!(head.flags == 1 && head.payload.starts_with(start));
            assert_eq!(frames.next(&[CONTINUATION, DATA]).flags, 4);
        }
    });
}

#[test]
fn an_upload_is_held_to_its_window_until_the_origin_takes_it() {
    cleartext_scenario("--origin-max-connections 1", |scene| {
        let _holder = (scene.send("GET /holder"), scene.origin.next());
        let mut frames = Frames::wide(scene);
        let stream = frames.begin_upload("PUT /", &[("content-length", "9000000")]);
        (0..16).for_each(|_| _ = frames.send(DATA, 0, stream, &[0; 16_384]));
        frames.synchronise();
        frames.send(DATA, 0, stream, b"x");
        assert_eq!(frames.body(stream), Err(3));
    });
}

#[test]
fn the_more_urgent_stream_goes_first_and_an_update_changes_that() {
    cleartext_scenario("", |scene| {
        scene.fetch("GET /a", FRESH, pattern(1, 100_000));
        for (update, expected) in [(None, [5, 3, 1]), (Some(b"\0\0\0\x01u=0"), [1, 5, 3])] {
            let mut frames = Frames::open(scene, 0);
            ["u=5, i", "u=3", "u=1"]
                .iter()
                .for_each(|priority| _ = frames.ask("GET /a", &[("priority", priority)]));
            update.iter().for_each(|payload| _ = frames.send(PRIORITY_UPDATE, 0, 0, *payload));
            // All windows open at once.
            frames.send(SETTINGS, 0, 0, &[0, 4, 1, 0, 0, 0]);
            let mut order: Vec<_> = (0..21).map(|_| frames.next(&[DATA]).stream).collect();
            order.dedup();
            assert_eq!(order, expected);
        }
    });
}

#[test]
fn a_style_sheet_does_not_wait_behind_a_video_in_the_kernels_buffer() {
    cleartext_scenario("", |scene| {
        scene.fetch("GET /video", FRESH, pattern(1, 30_000_000));
        scene.fetch("GET /style", FRESH, pattern(2, 30_000));
        let mut frames = Frames::wide(scene);
        rustix::net::sockopt::set_socket_recv_buffer_size(frames.socket(), 64 * 1024).unwrap();
        frames.ask("GET /video", &[("priority", "u=4, i")]);
        (0..200).for_each(|_| _ = frames.next(&[DATA]));
        eventually("the server had come to rest", || scene.cache.is_resting());
        let style = frames.ask("GET /style", &[("priority", "u=0")]);
        let before =
            std::iter::repeat_with(|| frames.next(&[DATA])).take_while(|frame| frame.stream != style);
        assert!(before.map(|frame| frame.payload.len()).sum::<usize>() < 700_000);
    });
}

#[test]
fn cancelled_streams_do_not_use_up_the_connection() {
    cleartext_scenario("", |scene| {
        scene.fetch("GET /a", FRESH, "a");
        let mut frames = Frames::wide(scene);
        let mut unanswered = Vec::new();
        for pan in 0..12 {
            let streams: Vec<_> =
                (0..30).map(|tile| frames.ask(&format!("GET /{pan}/{tile}"), &[])).collect();
            unanswered.extend((0..30).map(|_| scene.origin.next()));
            streams.into_iter().for_each(|stream| frames.cancel(stream));
        }
        assert_eq!(frames.get("/a"), b"a");
        // A fill that has been sent goes on, up to a limit.
        unanswered.pop().unwrap().sees_close();
        let first = unanswered.swap_remove(0);
        let request = first.request.line.replace(" HTTP/1.1", "");
        first.reply(FRESH, "tile");
        eventually("the first tile was stored", || scene.is_cached(&request));
    });
}

#[test]
fn a_client_that_is_unusual_but_sound_meets_no_limit() {
    cleartext_scenario("", |scene| {
        let mut frames = Frames::wide(scene);
        // Node says this before it sends a request that it has just been given.
        frames.send(GO_AWAY, 0, 0, &[0; 8]);
        let stream = frames.begin_upload("POST /lines", &[]);
        frames.write(
            &[framed(DATA, 0, stream, &[b'x'; 20]).repeat(12_000), framed(DATA, 1, stream, b"")].concat(),
        );
        let mut exchange = scene.origin.next();
        assert_eq!(exchange.read_body().unwrap().body.len(), 240_000);
        exchange.reply("200", "taken");
        assert_eq!(frames.body(stream).unwrap(), b"taken");

        let cookie = "c".repeat(12_000);
        (0..128).for_each(|number| _ = frames.ask(&format!("GET /{number}"), &[("cookie", &cookie)]));
        let at_once: Vec<_> = (0..128).map(|_| scene.origin.next()).collect();
        at_once.into_iter().for_each(|exchange| exchange.reply("204", ""));
        (0..128).for_each(|_| assert_eq!(frames.next(&[HEADERS, RESET]).status(), 204));
    });
}
