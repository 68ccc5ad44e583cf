//! Malformed and oversized messages, from clients and from the origin.

use crate::harness::*;

#[test]
fn an_ambiguous_request_gets_400_and_a_close_and_never_reaches_the_origin() {
    let post = |rest: &str| format!("POST / HTTP/1.1\r\nHost: a\r\n{rest}");
    let chunked = |body: &str| post(&format!("Transfer-Encoding: chunked\r\n\r\n{body}"));
    let cases = [
        post("Content-Length: 1\r\nContent-Length: 2\r\n\r\nab"),
        post("Content-Length: 1\r\nContent-Length: 1\r\n\r\na"),
        post("Content-Length: 1, 1\r\n\r\na"),
        post("Content-Length: +1\r\n\r\na"),
        post("Content-Length: 99999999999999999999\r\n\r\n"),
        post("Content-Length: 5\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n\r\n"),
        post("Transfer-Encoding: chunked, identity\r\n\r\n0\r\n\r\n"),
        post("Transfer-Encoding : chunked\r\n\r\n0\r\n\r\n"),
        post("Host: b\r\n\r\n"),
        post("X-Folded: a\r\n b\r\n\r\n"),
        post("X-Bare: a\rb\r\n\r\n"),
        post("X-Nul: a\0b\r\n\r\n"),
        chunked("zz\r\nab\r\n0\r\n\r\n"),
        chunked("-1\r\n\r\n"),
        chunked("2\nab\r\n0\r\n\r\n"),
        chunked("2\r\nabc\r\n0\r\n\r\n"),
        chunked("2\r\nab\r\nfffffffffffffffff\r\n"),
        "POST / HTTP/1.0\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n\r\n".into(),
        "GET / HTTP/1.1\r\n\r\n".into(),
        "GET / HTTP/1.1\r\nHost: a/b\r\n\r\n".into(),
        "GET /a b HTTP/1.1\r\nHost: a\r\n\r\n".into(),
        "\x16\x03\x01\x02\0\x01".into(),
    ];
    scenario("", |scene| {
        for case in &cases {
            let mut client = scene.cache.connect();
            let response = client.write(case.clone() + &Client::compose("GET /smuggled")).response();
            assert_eq!(response.status(), 400, "{case:?}");
            response.has("Connection", "close").has_status("detail=bad-request");
            client.sees_close();
        }
        let _client = scene.send("GET /proper");
        assert_eq!(scene.origin.next().connection, 0);
    });
}

#[test]
fn what_is_not_supported_is_refused_by_name() {
    scenario("", |scene| {
        for (request, status, cause) in [
            ("CONNECT site.test:443", 501, "CONNECT"),
            ("GET / HTTP/2.0", 505, "HTTP/1.1"),
            ("POST /\nExpect: magic", 417, "100-continue"),
            ("POST /\nTransfer-Encoding: gzip, chunked", 501, "chunked"),
        ] {
            let response = scene.send(request).response();
            assert!(response.status() == status && response.text().contains(cause), "{response:?}");
        }
    });
}

fn many_fields(count: usize) -> String {
    (0..count).map(|number| format!("\nX-{number}: {number}")).collect()
}

#[test]
fn large_heads_pass_in_both_directions() {
    scenario("", |scene| {
        let (cookie, tags) = ("c".repeat(60_000), "t".repeat(60_000));
        let request = format!("GET /a\nCookie: {cookie}{}", many_fields(254));
        let head = format!("{FRESH}\nSurrogate-Key: {tags}{}", many_fields(253));
        let (forwarded, response) = scene.exchange(&request, &head, "a");
        forwarded.has("Cookie", &cookie).has("X-253", "253");
        for response in [response, scene.hit(&request)] {
            response.is(200, "a").has("Surrogate-Key", &tags).has("X-252", "252");
        }
    });
}

#[test]
fn a_client_really_receives_the_refusal_of_an_oversized_head() {
    scenario("", |scene| {
        let long = "x".repeat(3_000_000);
        for (request, status) in [
            (format!("GET /{long}"), 414),
            (format!("GET /\nCookie: {long}"), 431),
            (format!("GET /{}", many_fields(256)), 431),
        ] {
            let mut client = scene.send(&request);
            assert_eq!(client.response().status(), status);
            client.sees_close();
        }
    });
}

#[test]
fn a_bad_response_gets_502_and_is_not_stored() {
    let ok = |rest: &str| format!("HTTP/1.1 200 OK\r\nCache-Control: max-age=60\r\n{rest}");
    let cases = [
        ok("Content-Length: 1\r\nContent-Length: 2\r\n\r\nab"),
        ok("Content-Length: -1\r\n\r\nab"),
        ok("Content-Length: 2\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n\r\n"),
        ok("Transfer-Encoding: gzip, chunked\r\n\r\n0\r\n\r\n"),
        ok("Transfer-Encoding: unknown, chunked\r\n\r\n0\r\n\r\n"),
        ok("Transfer-Encoding: chunked\r\n\r\nzz\r\n"),
        ok("Content-Length : 2\r\n\r\nab"),
        ok("X-Bare: a\rb\r\nContent-Length: 0\r\n\r\n"),
        ok(&format!("X-Long: {}\r\n\r\n", "x".repeat(66_000))),
        ok(&format!("Content-Length: 0{}\r\n\r\n", many_fields(255).replace('\n', "\r\n"))),
        "HTTP/1.1 101 Switching\r\nUpgrade: websocket\r\n\r\n".into(),
        "SSH-2.0-server".into(),
    ];
    scenario("", |scene| {
        for case in &cases {
            let mut client = scene.send("GET /a");
            let mut exchange = scene.origin.next();
            exchange.write(case);
            assert_eq!(client.response().has_status("detail=origin-invalid").status(), 502, "{case:.200}");
            exchange.sees_close();
            assert!(!scene.is_cached("GET /a"));
        }
        scene.cache.logs("conflicting Content-Length");
    });
}

#[test]
fn a_responses_length_is_read_as_rfc_9112_says() {
    scenario("", |scene| {
        for (number, rest) in
            ["Content-Length: 2, 2\r\nContent-Length: 2\r\n\r\nab", "\r\nab"].iter().enumerate()
        {
            let mut client = scene.send(&format!("GET /{number}"));
            scene.origin.next().write(format!("HTTP/1.0 200 OK\r\nCache-Control: max-age=60\r\n{rest}"));
            client.response().is(200, "ab");
            scene
                .hit(&format!("GET /{number}"))
                .is(200, "ab")
                .has("Content-Length", "2")
                .has("Via", "1.0 quickhit");
        }
    });
}

#[test]
fn a_body_that_is_cut_short_breaks_for_its_readers_and_is_not_stored() {
    scenario("", |scene| {
        let framings = [("Content-Length: 100", "start"), ("Transfer-Encoding: chunked", "5\r\nstart\r\n")];
        for (request, head) in
            [("GET /a", FRESH), ("GET /b HTTP/1.0", FRESH), ("GET /c", "200"), ("GET /d HTTP/1.0", "200")]
        {
            for (framing, start) in framings {
                let mut client = scene.send(request);
                let mut exchange = scene.origin.next();
                exchange.head(&format!("{head}\n{framing}")).write(start);
                let mut response = client.head();
                client.read_body_to(&mut response, 5);
                drop(exchange);
                client.sees_break(response);
                assert!(!scene.is_cached(request));
            }
        }
        scene.cache.logs("closed before the end of the body");
    });
}

#[test]
fn text_from_a_client_stays_text_in_the_log() {
    scenario("", |scene| {
        let mut client = scene.send("GET /\"\u{9b}31m\u{2028}");
        drop(scene.origin.next());
        assert!(!client.response().text().contains("31m"));
        scene.cache.logs(r#""GET /\"\xc2\x9b31m\xe2\x80\xa8""#);
    });
}
