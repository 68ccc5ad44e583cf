//! HTTP/1.1 and 1.0 towards clients.

use crate::harness::*;

#[test]
fn pipelined_hits_and_misses_are_answered_in_order() {
    scenario("", |scene| {
        let large = pattern(1, 3_000_000);
        scene.fetch("GET /small", FRESH, "small");
        scene.fetch("GET /large", FRESH, &large);
        let mut client = scene.cache.connect();
        for request in ["GET /small", "GET /miss", "HEAD /large", "GET /large", "GET /small"] {
            client.send(request);
        }
        // What is ready does not wait for the miss behind it.
        client.response().is(200, "small");
        scene.origin.next().reply("200", "miss");
        client.response().is(200, "miss");
        client.response().is(200, "").has("Content-Length", "3000000");
        client.response().is(200, &large);
        client.response().is(200, "small");
    });
}

#[test]
fn a_long_pipeline_in_one_write_is_answered_completely() {
    scenario("", |scene| {
        scene.fetch("GET /a", FRESH, pattern(1, 1000));
        let mut client = scene.cache.connect();
        client.write(Client::compose("GET /a").repeat(1000)).close_write();
        for _ in 0..1000 {
            client.response().is(200, pattern(1, 1000));
        }
        client.sees_close();
    });
}

#[test]
fn a_request_may_arrive_a_byte_at_a_time_after_empty_lines() {
    scenario("", |scene| {
        scene.fetch("GET /a", FRESH, "a");
        let mut client = scene.cache.connect();
        for byte in format!("\r\n\r\n{}", Client::compose("GET /a")).bytes() {
            client.write([byte]).wait_until_read();
        }
        client.response().is(200, "a");
    });
}

#[test]
fn connections_persist_as_each_version_says() {
    scenario("", |scene| {
        scene.fetch("GET /a", FRESH, "a");
        for request in ["GET /a HTTP/1.0", "GET /a\nConnection: close"] {
            let mut client = scene.send(request);
            client.response().is(200, "a").has("Connection", "close");
            client.sees_close();
        }
        let mut client = scene.cache.connect();
        for _ in 0..2 {
            client.send("GET /a HTTP/1.0\nConnection: Keep-Alive").response().has("Connection", "keep-alive");
        }
    });
}

#[test]
fn an_old_client_gets_no_chunks_and_no_interim_responses() {
    scenario("", |scene| {
        let mut client = scene.cache.connect();
        client.write("GET /old HTTP/1.0\r\nConnection: keep-alive\r\n\r\n");
        let mut exchange = scene.origin.next();
        exchange.request.has("Via", "1.0 quickhit").has("X-Forwarded-Host", &scene.cache.address.to_string());
        exchange.head("103").chunked_head("200").chunk("one ");
        let head = client.head();
        exchange.chunk("two").chunk("");
        client.finish(head).is(200, "one two").lacks("Transfer-Encoding").has("Connection", "close");
    });
}

#[test]
fn trailers_reach_the_client_of_the_fetch() {
    scenario("", |scene| {
        for (path, head) in [("GET /relayed", "200"), ("GET /stored", FRESH)] {
            let mut client = scene.send(path);
            let mut exchange = scene.origin.next();
            exchange.chunked_head(&format!("{head}\nTrailer: Checksum"));
            exchange.write("4;note=1\r\ndata\r\n0\r\nChecksum: 7\r\nSet-Cookie: a=b\r\n\r\n");
            let response = client.response();
            response.is(200, "data").has("Trailer", "Checksum");
            assert_eq!(response.trailers, [("Checksum".into(), "7".into())]);
        }
        scene.hit("GET /stored").is(200, "data").lacks("Trailer").lacks("Checksum");
    });
}

#[test]
fn any_number_of_interim_responses_pass_at_once_and_are_not_stored() {
    scenario("", |scene| {
        let mut client = scene.send("GET /a");
        let mut exchange = scene.origin.next();
        for number in 0..200 {
            exchange.head(&format!("103\nLink: </{number}>"));
            client.response().is(103, "").has("Link", &format!("</{number}>"));
        }
        exchange.reply(FRESH, "a");
        client.response().is(200, "a");
        scene.hit("GET /a").is(200, "a").lacks("Link");
    });
}

#[test]
fn a_client_that_has_closed_its_side_is_still_answered() {
    scenario("", |scene| {
        let mut client = scene.send("GET /a");
        client.close_write();
        scene.origin.next().reply(FRESH, "a");
        client.response().is(200, "a");
        client.sees_close();
    });
}

#[test]
fn an_absolute_target_outranks_host_and_never_chooses_the_origin() {
    scenario("", |scene| {
        let (forwarded, _) = scene.exchange("GET http://Named.test:80?q\nHost: other.test", FRESH, "a");
        assert_eq!(forwarded.line, "GET /?q HTTP/1.1");
        forwarded.has("X-Forwarded-Host", "named.test");
        scene.hit("GET /?q\nHost: named.test").is(200, "a");
        assert!(!scene.is_cached("GET /?q\nHost: other.test"));
    });
}

#[test]
fn responses_without_a_body_keep_the_connection_in_step() {
    scenario("", |scene| {
        let mut client = scene.cache.connect();
        for (request, head, body) in
            [("HEAD /a", "200", "12345"), ("GET /b", "204", ""), ("GET /c", "200", "")]
        {
            client.send(request);
            scene.origin.next().reply(head, body);
            let length = (head == "200").then(|| body.len().to_string());
            assert_eq!(client.response().is(head.parse().unwrap(), "").field("Content-Length"), length);
        }
    });
}

#[test]
fn an_event_stream_flows_unbuffered_and_is_never_shared() {
    scenario("", |scene| {
        let mut client = scene.send("GET /events");
        let mut exchange = scene.origin.next();
        exchange.chunked_head(&format!("{FRESH}\nContent-Type: text/event-stream"));
        let mut response = client.head();
        response.has_status("detail=event-stream");
        for count in 1..=3 {
            exchange.chunk("data: x\n\n");
            client.read_body_to(&mut response, 9 * count);
        }
        scene.fetch("GET /events", "200", "another").is(200, "another");
    });
}

const HANDSHAKE: &str = "GET /socket\nConnection: Upgrade\nUpgrade: websocket\nSec-WebSocket-Key: abc";
const SWITCH: &str = "101\nConnection: Upgrade\nUpgrade: websocket\nSec-WebSocket-Accept: def";

#[test]
fn a_websocket_is_tunnelled_until_both_sides_are_done() {
    scenario("--origin-timeout 5s", |scene| {
        scene.fetch("GET /socket", FRESH, "a page");
        let mut client = scene.send(HANDSHAKE);
        client.write("early");
        let mut exchange = scene.origin.next();
        exchange
            .request
            .has("Upgrade", "websocket")
            .has("Connection", "Upgrade")
            .has("Sec-WebSocket-Key", "abc");
        exchange.head(SWITCH).write("hello");
        client.head().is(101, "").has("Upgrade", "websocket").has("Sec-WebSocket-Accept", "def");
        assert_eq!((client.read(5), exchange.read(5)), (b"hello".to_vec(), b"early".to_vec()));
        client.write("last").close_write();
        assert_eq!(exchange.read(4), b"last");
        exchange.write("bye").close_write();
        assert_eq!(client.read(3), b"bye");
        client.sees_close();
        exchange.sees_close();
    });
}

#[test]
fn a_silent_tunnel_is_closed() {
    scenario("--tunnel-timeout 200ms", |scene| {
        let mut client = scene.send(HANDSHAKE);
        let mut exchange = scene.origin.next();
        exchange.head(SWITCH);
        client.head().is(101, "");
        client.sees_close();
    });
}

#[test]
fn a_slow_reader_gets_exactly_the_right_bytes_and_a_stopped_one_holds_up_nobody() {
    scenario("--workers 1", |scene| {
        let body = pattern(7, 24_000_000);
        scene.fetch("GET /large", FRESH, &body);
        let _stopped = scene.send("GET /large");
        let mut slow = scene.send("GET /large");
        rustix::net::sockopt::set_socket_recv_buffer_size(slow.stream(), 70_000).unwrap();
        let mut response = slow.head();
        for length in (0..body.len()).step_by(999_983) {
            slow.read_body_to(&mut response, length);
            scene.hit("GET /large\nRange: bytes=0-3").is(206, &body[..4]);
        }
        slow.finish(response).is(200, &body);
    });
}

#[test]
fn idle_and_stalled_clients_are_cut_off() {
    scenario("--header-timeout 1s --keep-alive-timeout 300ms --client-timeout 1s", |scene| {
        let (mut silent, mut unfinished) = (scene.cache.connect(), scene.cache.connect());
        unfinished.write("GET /a HTTP/1.1\r\nHo");
        let mut idle = scene.send("GET /a");
        scene.origin.next().reply("200", "a");
        idle.response().is(200, "a");

        let mut stalled = scene.send("GET /endless");
        let mut exchange = scene.origin.next();
        exchange.head("200\nContent-Length: 1000000000");
        while exchange.try_write([0; 100_000]) {}
        let head = stalled.head();
        stalled.sees_break(head);

        assert_eq!(unfinished.response().has_status("detail=client-timeout").status(), 408);
        [&mut silent, &mut idle, &mut unfinished].into_iter().for_each(Client::sees_close);
    });
}

#[test]
fn another_protocol_is_tunnelled_only_where_it_is_named() {
    let text = "ProxyPass /named ${ORIGIN}/ upgrade=DERP\nProxyPass /any ${ORIGIN}/ upgrade=*\nProxyPass / ${ORIGIN}/";
    config_scenario(text, &[], |scene, _| {
        let asking = |line: &str, protocol: &str| format!("{line}\nConnection: Upgrade\nUpgrade: {protocol}");
        for (line, protocol) in [("GET /named", "derp"), ("POST /any", "SPDY/3.1")] {
            let mut client = scene.send(&asking(line, protocol));
            let mut exchange = scene.origin.next();
            exchange.request.has("Upgrade", protocol).has("Connection", "Upgrade");
            exchange.head(&format!("101\nConnection: Upgrade\nUpgrade: {protocol}")).write("down");
            client.head().has("Upgrade", protocol);
            assert!(client.write("up").read(4) == b"down" && exchange.read(2) == b"up");
        }
        for (line, protocol) in [
            ("GET /named", "other"),
            ("GET /any", "h2c"),
            ("GET /any", "TLS/1.2"),
            ("GET /any", "h2c\x0c"),
            ("GET /plain", "derp"),
        ] {
            scene.exchange(&asking(line, protocol), "200", "").0.lacks("Upgrade");
        }
        let mut client = scene.send(&asking("GET /named", "derp"));
        scene.origin.next().head("101\nConnection: Upgrade\nUpgrade: h2c");
        assert_eq!(client.response().status(), 502);
    });
}
