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
