//! Stalls, idleness and stops.

use std::time::Duration;

use rustix::process::Signal;

use super::cleartext_scenario;
use super::frames::*;
use crate::harness::*;

#[test]
fn a_stalled_stream_holds_up_no_other_and_a_stop_lets_streams_finish() {
    cleartext_scenario("--client-timeout 500ms", |scene| {
        let mut frames = Frames::open(scene, 65_535);
        let large = frames.ask("GET /large", &[]);
        scene.origin.next().reply(FRESH, pattern(1, 200_000));
        let small = frames.ask("GET /small", &[]);
        scene.origin.next().reply(FRESH, "small");
        let mut endings: Vec<_> = std::iter::repeat_with(|| frames.next(&[DATA, RESET]))
            .filter(|frame| frame.kind == RESET || frame.flags == 1)
            .map(|frame| (frame.stream, frame.kind))
            .take(2)
            .collect();
        endings.sort_unstable();
        assert_eq!(endings, [(large, RESET), (small, DATA)]);

        let late = frames.ask("GET /late", &[]);
        let exchange = scene.origin.next();
        scene.cache.signal(Signal::TERM);
        assert_eq!(frames.next(&[GO_AWAY]).payload[..4], [0x7f, 0xff, 0xff, 0xff]);
        assert_eq!(frames.next(&[GO_AWAY]).payload[..4], late.to_be_bytes());
        let refused = frames.ask("GET /small", &[]);
        assert_eq!(frames.body(refused), Err(REFUSED_STREAM));
        exchange.reply(FRESH, "late");
        assert_eq!(frames.body(late).unwrap(), b"late");
        assert!(frames.try_next(&[]).is_none());
        assert!(scene.cache.wait().success() && !scene.cache.log().contains("unfinished"));
    });
}

#[test]
fn a_connection_is_not_idle_while_the_end_of_a_body_waits_for_its_window() {
    cleartext_scenario("--client-timeout 2s --keep-alive-timeout 300ms", |scene| {
        scene.fetch("GET /slow", FRESH, pattern(1, 10_000));
        let mut frames = Frames::open(scene, 0);
        let stream = frames.ask("GET /slow", &[]);
        for expected in pattern(1, 10_000).chunks(1000) {
            std::thread::sleep(Duration::from_millis(300));
            frames.widen(stream, 1000);
            assert_eq!(frames.next(&[DATA, GO_AWAY]).payload, expected);
        }
        assert_eq!(frames.next(&[GO_AWAY]).code(), NO_ERROR);
        assert!(frames.try_next(&[]).is_none());
    });
}

#[test]
fn a_slow_but_steady_reader_gets_the_end_of_its_body_whatever_closes_the_connection() {
    for stops in [false, true] {
        cleartext_scenario("--client-timeout 2s --keep-alive-timeout 300ms --drain-timeout 1m", |scene| {
            let body = pattern(1, 1_200_000);
            scene.fetch("GET /a", FRESH, &body);
            let mut frames = Frames::open(scene, 1_000_000);
            rustix::net::sockopt::set_socket_recv_buffer_size(frames.socket(), 64 * 1024).unwrap();
            let stream = frames.ask("GET /a", &[]);
            let mut received = frames.next(&[DATA]).payload;
            stops.then(|| scene.cache.signal(Signal::TERM));
            while received.len() < body.len() {
                std::thread::sleep(Duration::from_millis(50));
                let frame = frames.next(&[DATA, RESET]);
                // To a socket that has been closed, this would bring a reset that destroys the rest.
                assert!(frames.send(WINDOW_UPDATE, 0, 0, &[0, 0, 0, 1]) && frame.kind == DATA);
                received.extend(frame.payload);
                (received.len() == 1_000_000).then(|| frames.widen(stream, 200_000));
            }
            assert!(received == body && frames.try_next(&[RESET]).is_none());
        });
    }
}

#[test]
fn a_greeting_or_a_head_that_is_never_finished_ends_the_connection() {
    cleartext_scenario("--header-timeout 300ms", |scene| {
        let mut silent = scene.cache.connect();
        std::io::copy(&mut silent.write("PRI * HTTP/2.0\r\n").stream(), &mut std::io::sink()).unwrap();
        let whole = framed(HEADERS, 5, 1, &request_block("GET /", &[]));
        for start in [&whole[..20], &framed(HEADERS, 1, 1, &[0x82])] {
            let mut frames = Frames::wide(scene);
            frames.write(start);
            frames.next(&[GO_AWAY]);
            assert!(frames.try_next(&[]).is_none());
        }
    });
}

#[test]
fn after_an_early_answer_the_upload_is_taken_and_a_silent_one_is_reset() {
    cleartext_scenario("", |scene| {
        let mut frames = Frames::wide(scene);
        let stream = frames.begin_upload("POST /", &[]);
        frames.send(DATA, 0, stream, b"start");
        scene.origin.next().reply("413", "no");
        assert_eq!(frames.body(stream).unwrap(), b"no");
        for _ in 0..40 {
            (0..4).for_each(|_| _ = frames.send(DATA, 0, stream, &[0; 16_384]));
            while frames.next(&[WINDOW_UPDATE]).stream != stream {}
        }
        assert_eq!(frames.body(stream), Err(NO_ERROR));
    });
}

#[test]
fn a_client_that_leaves_takes_its_streams_along() {
    cleartext_scenario("--disable /", |scene| {
        let mut frames = Frames::wide(scene);
        let [cancelled, _] = ["GET /1", "GET /2"].map(|line| frames.ask(line, &[]));
        let mut exchanges = [scene.origin.next(), scene.origin.next()];
        exchanges.sort_by_key(|exchange| exchange.request.line.clone());
        let [first, second] = exchanges;
        frames.cancel(cancelled);
        first.sees_close();
        drop(frames);
        second.sees_close();
    });
}

#[test]
fn pings_do_not_keep_an_idle_connection_open() {
    cleartext_scenario("--keep-alive-timeout 300ms", |scene| {
        let mut frames = Frames::wide(scene);
        eventually("the connection was closed", || {
            std::thread::sleep(Duration::from_millis(100));
            !frames.send(PING, 0, 0, &[0; 8])
        });
    });
}

#[test]
fn busy_connections_do_not_keep_idle_ones_from_being_shed() {
    on_both_drivers(|driver| {
        let origin = Origin::start("127.0.0.1:0");
        let flags = format!("--origin {} {driver} --workers 1 --http2-cleartext on", origin.url());
        let cache =
            Cache::start_with(&flags, |command| limit(command, rustix::process::Resource::Nofile, 160));
        let scene = Scene { cache, origin };
        scene.fetch("GET /a", FRESH, "a");
        let stall = |_| {
            let mut frames = Frames::open(&scene, 0);
            frames.ask("GET /a", &[]);
            frames.next(&[HEADERS]);
            frames
        };
        let _busy: Vec<_> = (0..90).map(stall).collect();
        let stay = |_| {
            let mut frames = Frames::wide(&scene);
            assert_eq!(frames.get("/a"), b"a");
            frames
        };
        let _idle: Vec<_> = (0..100).map(stay).collect();
    });
}
