//! Connections to the origin, and its failures.

use std::net::SocketAddr;

use socket2::{Domain, Socket, Type};

use crate::harness::*;

/// One client connection stays on one worker, and so uses one pool.
fn warm(scene: &Scene) -> Client {
    let mut client = scene.send("GET /warm");
    scene.origin.next().reply("200", "warm");
    client.response().is(200, "warm");
    client
}

#[test]
fn a_connection_is_reused_until_the_origin_says_close() {
    scenario("", |scene| {
        let mut client = warm(scene);
        for (head, connection) in [(FRESH, 0), ("304", 0), ("200\nConnection: close", 0), ("200", 1)] {
            client.send("GET /a\nCache-Control: no-cache");
            let exchange = scene.origin.next();
            assert_eq!(exchange.connection, connection);
            exchange.reply(head, "");
            client.response();
        }
    });
}

#[test]
fn an_idempotent_request_is_retried_once_on_a_dead_connection() {
    scenario("", |scene| {
        let mut client = warm(scene);
        for (request, body) in [("GET /a", ""), ("PUT /a\nContent-Length: 4", "data")] {
            client.send(request).write(body);
            drop(scene.origin.next());
            let mut retry = scene.origin.next();
            assert_eq!(retry.read_body().unwrap().text(), body);
            retry.reply("200", "second time");
            client.response().is(200, "second time");
        }
        client.send("GET /b");
        drop(scene.origin.next());
        drop(scene.origin.next());
        assert_eq!(client.response().has_status("detail=origin-closed").status(), 502);
        scene.origin.has_no_request();
    });
}

#[test]
fn a_post_is_never_retried() {
    scenario("", |scene| {
        let mut client = warm(scene);
        client.send("POST /a\nContent-Length: 4").write("data");
        drop(scene.origin.next());
        assert_eq!(client.response().status(), 502);
        scene.origin.has_no_request();
    });
}

#[test]
fn surplus_bytes_from_the_origin_never_become_another_response() {
    const SURPLUS: &str = "HTTP/1.1 200 OK\r\nCache-Control: max-age=60\r\nContent-Length: 5\r\n\r\nwrong";
    scenario("", |scene| {
        let mut client = scene.cache.connect();
        for (early, late) in [(SURPLUS, ""), ("", SURPLUS)] {
            client.send("GET /a");
            let mut exchange = scene.origin.next();
            exchange.write(format!("HTTP/1.1 200 OK\r\nContent-Length: 1\r\n\r\na{early}"));
            client.response().is(200, "a");
            exchange.write(late);
            client.send("GET /b");
            scene.origin.next().reply("200\nConnection: close", "right");
            client.response().is(200, "right");
        }
    });
}

#[test]
fn silence_gets_504_before_the_head_and_a_break_after_it() {
    scenario("--origin-timeout 1s", |scene| {
        let mut clients = scene.send_all(["GET /silent"; 3]);
        let _unanswered = scene.origin.next();
        for client in &mut clients {
            assert_eq!(client.response().has_status("detail=origin-timeout").status(), 504);
        }
        scene.cache.logs("\"GET /silent\": it was silent for longer than --origin-timeout");
    });
    scenario("--origin-timeout 1s", |scene| {
        let mut client = scene.send("GET /stalls");
        let mut exchange = scene.origin.next();
        exchange.chunked_head(FRESH).chunk("start");
        let head = client.head();
        client.sees_break(head);
    });
}

#[test]
fn the_server_starts_before_its_origin_and_finds_it_by_name() {
    on_both_drivers(|driver| {
        let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
        socket.bind(&SocketAddr::from(([127, 0, 0, 1], 0)).into()).unwrap();
        let port = socket.local_addr().unwrap().as_socket().unwrap().port();
        let cache = Cache::start(&format!("--origin http://localhost:{port} {driver}"));
        let refused = cache.connect().send("GET /a").response();
        assert_eq!(refused.has_status("fwd=uri-miss; detail=origin-unreachable").status(), 502);
        assert!(!refused.text().contains(&port.to_string()));
        cache.logs(&format!("127.0.0.1:{port}: Connection refused"));

        socket.listen(16).unwrap();
        let scene = Scene { cache, origin: Origin::serve(socket.into()) };
        scene.exchange("GET /a", "200", "up").0.has("Host", &format!("localhost:{port}"));
    });
}

#[test]
fn ipv6_works_on_both_sides() {
    if std::net::TcpListener::bind("[::1]:0").is_err() {
        return eprintln!("skipped: this machine has no ::1");
    }
    on_both_drivers(|driver| {
        let origin = Origin::start("[::1]:0");
        let cache = Cache::start(&format!(
            "--origin {} --listen [::1]:0 --listen 127.0.0.1:0 {driver}",
            origin.url()
        ));
        let scene = Scene { cache, origin };
        let (forwarded, _) = scene.exchange("GET /a\nHost: [::1]:81", FRESH, "a");
        forwarded.has("X-Forwarded-For", "::1").has("X-Forwarded-Host", "[::1]:81");
        Client::connect(scene.cache.addresses()[1])
            .send("GET /a\nHost: [::1]:81")
            .response()
            .has_status("hit");
    });
}

#[test]
fn a_connection_on_which_the_origin_may_have_ignored_a_body_is_not_reused() {
    scenario("", |scene| {
        let mut client = scene.cache.connect();
        for (method, status) in [("GET", "200"), ("DELETE", "204"), ("POST", "404"), ("POST", "301")] {
            client.send(&format!("{method} /a\nContent-Length: 4")).write("data");
            let mut exchange = scene.origin.next();
            exchange.head(&format!("{status}\nContent-Length: 0"));
            client.response();
            exchange.sees_close();
        }
    });
}
