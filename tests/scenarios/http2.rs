//! HTTP/2, with real clients, and with frames that no real client would send.

use std::io::{BufReader, Read, Write};
use std::net::TcpStream;
use std::process::Command;

use rustix::process::Signal;
use rustls::{ClientConnection, StreamOwned};

use crate::harness::*;

const DATA: u8 = 0;
const HEADERS: u8 = 1;
const RESET: u8 = 3;
const GO_AWAY: u8 = 7;

struct Frames(BufReader<StreamOwned<ClientConnection, TcpStream>>);

impl Frames {
    fn open(scene: &Scene, pki: &Pki) -> Self {
        let mut frames = Self(pki.connect(scene.cache.address, "h2"));
        frames.0.get_mut().write_all(b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n").unwrap();
        frames.send(4, 0, 0, &[]);
        frames
    }

    /// Returns false if the server has hung up.
    fn send(&mut self, kind: u8, flags: u8, stream: u32, payload: &[u8]) -> bool {
        let frame =
            [&(payload.len() as u32).to_be_bytes()[1..], &[kind, flags], &stream.to_be_bytes(), payload]
                .concat();
        self.0.get_mut().write_all(&frame).is_ok()
    }

    fn request(&mut self, stream: u32, line: &str, fields: &[(&str, &str)], is_all: bool) -> bool {
        let (method, path) = line.split_once(' ').unwrap();
        let usual = [(":method", method), (":scheme", "https"), (":authority", "site.test"), (":path", path)];
        let literal = |(name, value): &(&str, &str)| {
            [&[0, name.len() as u8], name.as_bytes(), &[value.len() as u8], value.as_bytes()].concat()
        };
        self.send(
            HEADERS,
            4 | u8::from(is_all),
            stream,
            &usual.iter().chain(fields).flat_map(literal).collect::<Vec<_>>(),
        )
    }

    /// The next frame of one of these kinds, or `None` at the end of the connection.
    fn next(&mut self, kinds: &[u8]) -> Option<(u8, Vec<u8>)> {
        loop {
            let mut head = [0; 9];
            self.0
                .read_exact(&mut head)
                .inspect_err(|error| assert_ne!(error.kind(), std::io::ErrorKind::WouldBlock))
                .ok()?;
            let mut payload = vec![0; u32::from_be_bytes([0, head[0], head[1], head[2]]) as usize];
            self.0.read_exact(&mut payload).ok()?;
            if kinds.contains(&head[3]) {
                return Some((head[3], payload));
            }
        }
    }

    /// Whether the answer is a reset, a 400, or the end.
    fn is_refusal(&mut self) -> bool {
        self.next(&[HEADERS, RESET, GO_AWAY])
            .is_none_or(|(kind, payload)| kind != HEADERS || payload[0] == 0x8c)
    }
}

#[test]
#[ignore = "needs the Debian packages openssl, curl, nghttp2-client and chromium"]
fn curl_gets_the_same_entries_as_over_http_1() {
    tls_scenario("--compress", |scene, pki| {
        let (large, text) = (pattern(1, 5_000_000), "text ".repeat(100));
        pki.0.write("upload", &large);
        let respond = |mut exchange: Exchange| match exchange.read_body().unwrap() {
            request if request.line.starts_with("POST") => exchange.reply("200", &request.body),
            request if request.line.contains("/large") => {
                exchange.reply(&format!("{FRESH}\nETag: \"1\""), &large)
            }
            request if request.line.contains("/broken") => _ = exchange.chunked_head(FRESH).chunk(&large),
            request => {
                request.has("Via", "2.0 quickhit").has("X-Forwarded-Host", "site.test");
                exchange.head("103\nLink: </a>").chunked_head(&format!("{FRESH}\nContent-Type: text/plain"));
                exchange.chunk(&text).write("0\r\n\r\n");
            }
        };
        scene.origin.answering(respond, || {
            for (options, path, said, body) in [
                ("--http1.1", "/large", "stored", Some(&large[..])),
                ("", "/large", "http/2 200", Some(&large)),
                ("-r 10-19", "/large", "; hit", Some(&large[10..20])),
                ("-H If-None-Match:\"1\"", "/large", "http/2 304", Some(&[])),
                ("-I -o /dev/null", "/large", "content-length: 5000000", Some(&[])),
                ("", "/text", "http/2 103", Some(text.as_bytes())),
                ("--compressed", "/text", "content-encoding: br", Some(text.as_bytes())),
                ("--data-binary @upload", "/echo", "http/2 200", Some(&large)),
                ("-X POST -T upload -H Content-Length:", "/echo", "http/2 200", Some(&large)),
                ("", "/broken", "", None),
            ] {
                let (head, received) = curl(pki, scene.cache.address, options, path);
                assert!(head.contains(said) && received.as_deref() == body, "{options} {path}: {head}");
            }
        });
    });
}

#[test]
#[ignore = "needs the Debian packages openssl, curl, nghttp2-client and chromium"]
fn nghttp_and_h2load_get_every_stream_whole() {
    tls_scenario("", |scene, pki| {
        let (url, large) = (format!("https://{}", scene.cache.address), pattern(2, 300_000));
        let respond = |mut exchange: Exchange| match &exchange.request.line {
            line if line.contains("/large") => exchange.reply(FRESH, &large),
            line if line.contains("/trailer") => {
                _ = exchange.chunked_head("200").chunk("a").write("0\r\nX-Sum: 7\r\n\r\n")
            }
            line if line.contains("/pass") => exchange.reply("200\nCache-Control: no-store", "pass"),
            _ => exchange.reply(FRESH, "small"),
        };
        let run = |words: String| {
            let mut words = words.split(' ');
            output_of(Command::new(words.next().unwrap()).args(words).current_dir(pki.0.path("")))
        };
        scene.origin.answering(respond, || {
            assert!(run(format!("nghttp -y -w 10 -W 12 {url}/large")) == large);
            assert!(String::from_utf8_lossy(&run(format!("nghttp -yv {url}/trailer"))).contains("x-sum: 7"));
            let report = String::from_utf8(run(format!(
                "h2load -n 3000 -c 4 -m 100 {url}/small {url}/large {url}/pass"
            )))
            .unwrap();
            assert!(
                report.contains("3000 succeeded")
                    && report.contains("3000 2xx")
                    && report.contains("(300009000) data"),
                "{report}"
            );
        });
    });
}

#[test]
#[ignore = "needs the Debian packages openssl, curl, nghttp2-client and chromium"]
fn chromium_loads_a_page_over_http_2() {
    tls_scenario("", |scene, pki| {
        let script = "document.write('by ' + performance.getEntriesByType('navigation')[0].nextHopProtocol)";
        let respond = |exchange: Exchange| match exchange.request.line.contains(".js") {
            true => exchange.reply(&format!("{FRESH}\nContent-Type: text/javascript"), script),
            false => exchange
                .reply(&format!("{FRESH}\nContent-Type: text/html"), "<body><script src=/a.js></script>"),
        };
        let mut chromium = Command::new("chromium");
        chromium.args([
            "--headless",
            "--no-sandbox",
            "--ignore-certificate-errors",
            "--no-proxy-server",
            "--disable-background-networking",
            "--dump-dom",
        ]);
        chromium.args([
            "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
            &format!("--user-data-dir={}/profile", pki.0),
        ]);
        let page = scene
            .origin
            .answering(respond, || output_of(chromium.arg(format!("https://{}/", scene.cache.address))));
        assert!(String::from_utf8_lossy(&page).contains("by h2"));
    });
}

#[test]
#[ignore = "needs the Debian packages openssl, curl, nghttp2-client and chromium"]
fn no_framing_can_be_smuggled_to_the_origin() {
    tls_scenario("", |scene, pki| {
        let smuggled = "GET /smuggled HTTP/1.1\r\nHost: site.test\r\n\r\n";
        for (line, field, body) in [
            ("POST /", ("transfer-encoding", "chunked"), Some("0\r\n\r\n")),
            ("POST /", ("content-length", "5"), None),
            ("POST /", ("content-length", "1, 1"), Some("a")),
            ("POST /", ("x", "a\r\ncontent-length: 0"), Some(smuggled)),
            ("POST /", ("x: a\r\ncontent-length", "0"), Some(smuggled)),
            ("POST /", ("x y", "0"), None),
            ("GET /", ("host", "other.test"), None),
            ("GET /", ("connection", "x"), None),
            ("GET / HTTP/1.1\r\nX: a", ("x", "a"), None),
            ("GET http://other.test/", ("x", "a"), None),
            ("GET\t/x /", ("x", "a"), None),
        ] {
            let mut frames = Frames::open(scene, pki);
            frames.request(1, line, &[field], body.is_none());
            body.iter().for_each(|body| _ = frames.send(DATA, 1, 1, body.as_bytes()));
            assert!(frames.is_refusal(), "{line:?} {field:?}");
        }
        scene.origin.has_no_request();

        let mut frames = Frames::open(scene, pki);
        frames.request(1, "POST /", &[("cookie", "a=1"), ("cookie", "b=2")], false);
        frames.send(DATA, 1, 1, smuggled.as_bytes());
        scene
            .origin
            .next()
            .read_body()
            .unwrap()
            .has("Cookie", "a=1; b=2")
            .has("Content-Length", &smuggled.len().to_string());
        for (length, rest) in [("2", smuggled), ("100", "b")] {
            let mut frames = Frames::open(scene, pki);
            frames.request(1, "POST /", &[("content-length", length)], false);
            frames.send(DATA, 0, 1, b"a");
            let mut exchange = scene.origin.next();
            frames.send(DATA, 1, 1, rest.as_bytes());
            assert!(frames.is_refusal() && exchange.read_body().is_err());
        }
        scene.origin.has_no_request();
    });
}

#[test]
#[ignore = "needs the Debian packages openssl, curl, nghttp2-client and chromium"]
fn streams_resets_and_heads_are_bounded() {
    tls_scenario("--lock off", |scene, pki| {
        let mut frames = Frames::open(scene, pki);
        let mut held = Vec::new();
        for stream in (1..).step_by(2).take(256) {
            frames.request(stream, "GET /slow", &[], true);
            held.push(scene.origin.next());
            frames.send(RESET, 0, stream, &8_u32.to_be_bytes());
        }
        // Their fetches go on, so the resets have made no room.
        for stream in (513..).step_by(2).take(255) {
            frames.request(stream, "GET /slow", &[], true);
            assert_eq!(frames.next(&[RESET]).unwrap().1, 7_u32.to_be_bytes());
        }
        frames.request(2001, "GET /slow", &[], true);
        assert!(frames.next(&[GO_AWAY]).is_none_or(|(_, payload)| payload[7] == 11));
        scene.origin.has_no_request();

        let mut frames = Frames::open(scene, pki);
        (1..).step_by(2).take(129).for_each(|stream| _ = frames.request(stream, "GET /slow", &[], true));
        assert_eq!(frames.next(&[RESET]).unwrap().1, 7_u32.to_be_bytes());
        held.extend((0..128).map(|_| scene.origin.next()));

        let (mut frames, field) =
            (Frames::open(scene, pki), [&[0, 1, b'x', 100][..], &[b'y'; 100]].concat().repeat(100));
        frames.send(HEADERS, 1, 1, &field);
        assert!((0..1000).any(|_| !frames.send(9, 0, 1, &field)) || frames.is_refusal());
        scene.origin.has_no_request();
    });
}

#[test]
#[ignore = "needs the Debian packages openssl, curl, nghttp2-client and chromium"]
fn a_stalled_stream_holds_up_no_other_and_a_stop_lets_streams_finish() {
    tls_scenario("--client-timeout 500ms", |scene, pki| {
        let mut frames = Frames::open(scene, pki);
        // The connection's window grows, and the stream's does not.
        frames.send(8, 0, 0, &(1_u32 << 30).to_be_bytes());
        frames.request(1, "GET /large", &[], true);
        scene.origin.next().reply(FRESH, pattern(1, 200_000));
        frames.request(3, "GET /small", &[], true);
        scene.origin.next().reply(FRESH, "small");
        while frames.next(&[DATA]).unwrap().1 != b"small" {}
        frames.next(&[RESET]).unwrap();

        frames.request(5, "GET /late", &[], true);
        let late = scene.origin.next();
        scene.cache.signal(Signal::TERM);
        frames.next(&[GO_AWAY]).unwrap();
        late.reply(FRESH, "late");
        assert_eq!(frames.next(&[DATA]).unwrap().1, b"late");
        assert!(scene.cache.wait().success() && !scene.cache.log().contains("unfinished"));
    });
}

#[test]
#[ignore = "needs the Debian packages openssl, curl, nghttp2-client and chromium"]
fn a_connection_is_not_idle_while_the_end_of_a_body_waits_for_its_window() {
    tls_scenario("--client-timeout 1s --keep-alive-timeout 100ms", |scene, pki| {
        let mut frames = Frames::open(scene, pki);
        // Each stream starts with a window of nothing.
        frames.send(4, 0, 0, &[0, 4, 0, 0, 0, 0]);
        frames.request(1, "GET /slow", &[], true);
        scene.origin.next().reply(FRESH, pattern(1, 10_000));
        frames.next(&[HEADERS]).unwrap();
        for expected in pattern(1, 10_000).chunks(1000) {
            std::thread::sleep(std::time::Duration::from_millis(200));
            frames.send(8, 0, 1, &1000_u32.to_be_bytes());
            assert_eq!(frames.next(&[DATA, GO_AWAY]), Some((DATA, expected.into())));
        }
    });
}

#[test]
#[ignore = "needs the Debian package openssl"]
fn streams_that_nobody_reads_fit_in_memory() {
    tls_scenario("--memory 16M", |scene, pki| {
        let body = pattern(1, 400_000);
        scene.origin.answering(
            |exchange| exchange.reply("200\nCache-Control: no-store", &body),
            || {
                let mut connections: Vec<_> = (0..12).map(|_| Frames::open(scene, pki)).collect();
                for frames in &mut connections {
                    (0..50).for_each(|number| assert!(frames.request(2 * number + 1, "GET /a", &[], true)));
                }
                connections[0].next(&[DATA]).unwrap();
                eventually("the server had come to rest", || scene.cache.is_resting());
                scene.cache.stayed_within_memory();
            },
        );
    });
}
