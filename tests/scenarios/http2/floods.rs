//! Known floods. Each ends its own connection or is held back, within the memory, while others are served.

use std::time::Duration;

use super::cleartext_scenario;
use super::frames::*;
use crate::harness::*;

/// Far more rounds than any limit allows.
const ROUNDS: usize = 30_000;

/// Sends `opening`, and then what `round` makes for each new stream, until the server has had enough.
fn ends_the_connection(opening: &[u8], round: impl Fn(u32) -> Vec<u8> + Sync) {
    cleartext_scenario("--memory 16M", |scene| {
        scene.fetch("GET /hit", FRESH, pattern(1, 100_000));
        let mut frames = Frames::open(scene, 0);
        frames.write(opening);
        let mut writer = frames.socket().try_clone().unwrap();
        let mut flood = (3..).step_by(2).take(ROUNDS).map(&round);
        let farewell = scene.origin.answering(Exchange::sees_close, || {
            let farewell = std::thread::scope(|scope| {
                scope.spawn(|| flood.try_for_each(|bytes| std::io::Write::write_all(&mut writer, &bytes)));
                frames.next(&[GO_AWAY])
            });
            scene.hit("GET /hit");
            scene.cache.stayed_within_memory();
            scene.cache.signal(rustix::process::Signal::KILL);
            farewell
        });
        assert_eq!(farewell.code(), ENHANCE_YOUR_CALM);
    });
}

fn get(stream: u32, path: &str) -> Vec<u8> {
    framed(HEADERS, 5, stream, &request_block(&format!("GET {path}"), &[]))
}

#[test]
fn resets_by_the_client() {
    for path in ["/hit", "/miss"] {
        ends_the_connection(&[], |stream| {
            [get(stream, path), framed(RESET, 0, stream, &[0, 0, 0, CANCEL])].concat()
        });
    }
}

#[test]
fn resets_that_the_client_provokes() {
    let provocations: [(u8, &[u8]); 3] = [(WINDOW_UPDATE, &[0; 4]), (DATA, b"late"), (PRIORITY, &[0])];
    for (kind, payload) in provocations {
        ends_the_connection(&[], |stream| [get(stream, "/hit"), framed(kind, 0, stream, payload)].concat());
    }
}

#[test]
fn continuations() {
    for payload in [Vec::new(), block(&[("x", &"y".repeat(100))])] {
        ends_the_connection(&framed(HEADERS, 1, 1, &[0x82]), |_| framed(CONTINUATION, 0, 1, &payload));
    }
}

#[test]
fn empty_and_tiny_frames() {
    let upload = framed(HEADERS, 4, 1, &request_block("POST /", &[]));
    for frame in [
        framed(DATA, 0, 1, b""),
        framed(DATA, 0, 1, b"x"),
        framed(PRIORITY, 0, 1, &[0; 5]),
        framed(PRIORITY_UPDATE, 0, 0, &[0, 0, 0, 1]),
        framed(0xfe, 0, 0, b""),
    ] {
        ends_the_connection(&upload, |_| frame.clone());
    }
}

#[test]
fn pings_and_settings() {
    for frame in [
        framed(PING, 0, 0, &[0; 8]),
        framed(SETTINGS, 0, 0, &[]),
        framed(SETTINGS, 0, 0, &[0, 4, 0, 0, 0, 0]),
    ] {
        ends_the_connection(&[], |_| frame.clone());
    }
}

#[test]
fn tiny_windows() {
    ends_the_connection(&get(1, "/hit"), |_| framed(WINDOW_UPDATE, 0, 1, &[0, 0, 0, 1]));
}

#[test]
fn streams_beyond_the_limit() {
    ends_the_connection(&[], |stream| get(stream, "/hit"));
}

/// A request whose last field, of 4,000 bytes, goes into the table.
fn with_large_entry() -> Vec<u8> {
    [request_block("GET /miss", &[]), vec![0x40], string("x"), string(&"y".repeat(4000))].concat()
}

#[test]
fn hpack_expansion() {
    let bomb = [request_block("GET /", &[]), vec![0xbe; 16_000]].concat();
    ends_the_connection(&framed(HEADERS, 5, 1, &with_large_entry()), |stream| {
        framed(HEADERS, 5, stream, &bomb)
    });
}

#[test]
fn large_heads_that_hpack_makes_cheap_are_refused_before_they_fill_the_memory() {
    cleartext_scenario("--memory 16M --lock-max-age 1m", |scene| {
        let mut connections: Vec<_> = (0..30).map(|_| Frames::wide(scene)).collect();
        for frames in &mut connections {
            frames.begin(&with_large_entry(), true);
            (0..100).for_each(|_| {
                _ = frames.begin(&[request_block("GET /miss", &[]), vec![0xbe; 15]].concat(), true)
            });
        }
        assert_eq!(connections[29].next(&[RESET]).code(), REFUSED_STREAM);
        connections.iter_mut().for_each(Frames::synchronise);
        scene.cache.stayed_within_memory();
    });
}

#[test]
fn writes_that_go_on_after_their_resets_make_no_room_for_more() {
    cleartext_scenario("", |scene| {
        scene.fetch("GET /a", FRESH, "a");
        let mut frames = Frames::wide(scene);
        let mut begin_and_cancel = |_| {
            let stream = frames.ask("DELETE /slow", &[]);
            let exchange = scene.origin.next();
            frames.cancel(stream);
            exchange
        };
        let _held: Vec<_> = (0..256).map(&mut begin_and_cancel).collect();
        let refused = frames.ask("DELETE /slow", &[]);
        assert_eq!(frames.body(refused), Err(REFUSED_STREAM));
        assert_eq!(frames.get("/a"), b"a");
        scene.origin.has_no_request();
    });
}

#[test]
fn a_client_that_asks_and_never_reads_is_held_back() {
    cleartext_scenario("--memory 16M", |scene| {
        scene.fetch("GET /a", &format!("{FRESH}\nX-Long: {}", "x".repeat(10_000)), "");
        let mut frames = Frames::wide(scene);
        frames.socket().set_write_timeout(Some(Duration::from_millis(300))).unwrap();
        let head = request_block("HEAD /a", &[("x", &"x".repeat(1000))]);
        assert!(!(1..).step_by(2).take(ROUNDS).all(|stream| frames.send(HEADERS, 5, stream, &head)));
        scene.hit("GET /a");
        scene.cache.stayed_within_memory();
    });
}

#[test]
fn streams_that_nobody_reads_fit_in_memory() {
    cleartext_scenario("--memory 16M", |scene| {
        let body = pattern(1, 400_000);
        scene.fetch("GET /small", FRESH, &body[..16_000]);
        let stall = || {
            let mut connections: Vec<_> = (0..24).map(|_| Frames::open(scene, 1)).collect();
            for frames in &mut connections {
                (0..100).for_each(|_| _ = frames.ask("GET /small", &[]));
                (0..25).for_each(|_| _ = frames.ask("GET /passes", &[]));
            }
            eventually("the server had come to rest", || scene.cache.is_resting());
            assert!(Frames::wide(scene).get("/small") == body[..16_000]);
            scene.cache.stayed_within_memory();
            scene.cache.signal(rustix::process::Signal::KILL);
        };
        scene.origin.answering(|exchange| exchange.reply("200\nCache-Control: no-store", &body), stall);
    });
}
