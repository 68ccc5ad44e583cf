//! Origins and clients that break the rules in ways that have only one meaning.

use crate::harness::*;

#[test]
fn a_response_with_a_harmless_flaw_is_passed_on_and_logged_once_and_its_connection_is_not_reused() {
    const CHUNKED: &str = "Transfer-Encoding: chunked";
    scenario("", |scene| {
        for (line, field, body, flaw) in [
            (
                "1.1 200 OK",
                "Transfer-Encoding: chunked, chunked",
                "2\r\nok\r\n0\r\n\r\n",
                "chunked named twice",
            ),
            (
                "1.0 200 OK",
                "Connection: keep-alive\r\nTransfer-Encoding: chunked",
                "2\r\nok\r\n0\r\n\r\n",
                "HTTP/1.0",
            ),
            ("1.1 200 OK", CHUNKED, "1;a\no\n1\r\nk\n0\nX: 1\n\n", "bare LF"),
            ("1.1   200   OK", "Content-Length: 2", "ok", "extra spaces"),
            ("1.1 200 OK", "X-Folded: a;\r\n\t b\r\nContent-Length: 2", "ok", "folded"),
        ] {
            for _ in 0..2 {
                let mut client = scene.send("GET /");
                let mut exchange = scene.origin.next();
                exchange.write(format!("HTTP/{line}\r\n{field}\r\n\r\n{body}"));
                let response = client.response();
                assert_eq!(
                    response.is(200, "ok").field("X-Folded"),
                    (flaw == "folded").then(|| "a; b".into())
                );
                exchange.sees_close();
            }
            scene.cache.logs(flaw);
            assert_eq!(scene.cache.log().matches(flaw).count(), 1);
        }
    });
}

#[test]
fn odd_bytes_in_a_target_or_a_value_pass_and_stay_text_in_the_log() {
    let text = "ProxyPass / ${ORIGIN}/\nCacheEnable mem /\nCustomLog access.log \"%r %{User-Agent}i\"";
    config_scenario(text, &[], |scene, folder| {
        let request = b"GET /caf\xe9?\xff HTTP/1.1\r\nHost: site.test\r\nUser-Agent: a\x1b[\x7f\x01b\r\n\r\n";
        let mut client = scene.cache.connect();
        client.write(request);
        let exchange = scene.origin.next();
        exchange.request.has("User-Agent", "a\x1b[\x7f\x01b");
        exchange.reply(FRESH, "a");
        client.response().is(200, "a");
        client.write(request).response().has_status("hit");
        assert!(!scene.is_cached("GET /caf\"?\""));
        let log = || std::fs::read(folder.path("access.log")).unwrap();
        eventually("it was logged", || log().starts_with(br"GET /caf\xe9?\xff HTTP/1.1 a\x1b[\x7f\x01b"));

        for field in
            ["Content-Length: 0\x0c", "Transfer-Encoding: \x0bchunked", "X\x01: a", "X: \0", "Host: a\x01"]
        {
            assert_eq!(scene.send(&format!("POST /\n{field}")).response().status(), 400, "{field:?}");
        }
        assert_eq!(scene.send("GET /\x01").response().status(), 400);
    });
}
