//! Requests with bodies, and methods other than GET.

use std::io::Write;

use crate::harness::*;

#[test]
fn every_method_is_forwarded_with_its_body() {
    scenario("", |scene| {
        let mut client = scene.cache.connect();
        for method in ["POST", "PUT", "PATCH", "DELETE", "OPTIONS", "PROPFIND", "M-SEARCH", "GET", "get"] {
            client.send(&format!("{method} /a?b\nContent-Length: 4")).write("data");
            let mut exchange = scene.origin.next();
            let request = exchange.read_body().unwrap();
            assert_eq!((request.text(), request.line), ("data".into(), format!("{method} /a?b HTTP/1.1")));
            exchange.reply(FRESH, method);
            client.response().is(200, method);
        }
        assert!(!scene.is_cached("GET /a?b"));
        assert_eq!(scene.exchange("OPTIONS *", "204", "").0.line, "OPTIONS * HTTP/1.1");
    });
}

#[test]
fn an_upload_streams_and_keeps_its_trailers() {
    scenario("", |scene| {
        let mut client = scene.send("POST /a\nTransfer-Encoding: chunked");
        client.write("5\r\nfirst\r\n");
        let mut exchange = scene.origin.next();
        assert_eq!(exchange.read(10), b"5\r\nfirst\r\n");
        client.write("4;x=y\r\nlast\r\n0\r\nChecksum: 7\r\n\r\n").send("GET /next");
        let request = exchange.read_body().unwrap();
        assert_eq!(
            (request.text(), request.trailers),
            ("last".into(), vec![("Checksum".into(), "7".into())])
        );
        exchange.reply("201", "made");
        client.response().is(201, "made");
        scene.origin.next().reply("200", "next");
        client.response().is(200, "next");
    });
}

#[test]
fn an_origin_may_answer_as_it_reads() {
    scenario("", |scene| {
        let body = pattern(3, 40_000_000);
        let mut client = scene.send(&format!("PUT /echo\nContent-Length: {}", body.len()));
        let mut upload = client.stream();
        std::thread::scope(|scope| {
            scope.spawn(|| upload.write_all(&body).unwrap());
            scope.spawn(|| {
                let mut exchange = scene.origin.next();
                exchange.chunked_head("200");
                for _ in 0..400 {
                    let piece = exchange.read(100_000);
                    exchange.chunk(piece);
                }
                exchange.chunk("");
            });
            client.response().is(200, &body);
        });
        assert!(scene.cache.memory_bytes("VmHWM") < body.len());
    });
}

const EXPECTING: &str = "POST /a\nExpect: 100-continue\nContent-Length: 4";

#[test]
fn the_client_is_told_to_continue_once_whether_or_not_the_origin_says_so() {
    scenario("", |scene| {
        for origin_agrees in [true, false] {
            let mut client = scene.send(EXPECTING);
            let mut exchange = scene.origin.next();
            exchange.request.has("Expect", "100-continue");
            if origin_agrees {
                exchange.head("100");
            }
            client.response().is(100, "");
            client.write("data");
            assert_eq!(exchange.head("100").read_body().unwrap().text(), "data");
            exchange.reply("200", "thanks");
            client.response().is(200, "thanks").lacks("Connection");
        }
    });
}

#[test]
fn an_early_refusal_reaches_the_client_and_the_unsent_body_is_never_read_as_a_request() {
    scenario("", |scene| {
        let mut client = scene.send("POST /a\nContent-Length: 1000");
        client.write("start");
        let mut exchange = scene.origin.next();
        exchange.head("413\nContent-Length: 2").write("no");
        client.response().is(413, "no").has("Connection", "close");
        client.send("GET /smuggled").sees_close();
        exchange.sees_close();
        scene.origin.has_no_request();
    });
}

#[test]
fn an_upload_that_breaks_never_looks_complete_to_the_origin() {
    scenario("--client-timeout 2s", |scene| {
        for (ending, status) in [(Some("zz\r\n"), 400), (None, 400), (Some(""), 408)] {
            let mut client = scene.send("POST /a\nTransfer-Encoding: chunked");
            client.write("2\r\nok\r\n");
            let mut exchange = scene.origin.next();
            match ending {
                Some(bytes) => client.write(bytes),
                None => client.close_write(),
            };
            assert_eq!(client.response().has("Connection", "close").status(), status);
            assert!(exchange.read_body().is_err());
        }
    });
}

#[test]
fn max_forwards_counts_down() {
    scenario("", |scene| {
        scene.exchange("OPTIONS /a\nMax-Forwards: 3", "204", "").0.has("Max-Forwards", "2");
        scene.exchange("GET /a\nMax-Forwards: 0", "204", "").0.has("Max-Forwards", "0");
        let response = scene.send("TRACE /a\nMax-Forwards: 0\nCookie: secret").response();
        assert!(!response.has_status("detail=max-forwards").text().contains("secret"));
    });
}

#[test]
fn a_short_upload_without_a_length_gets_one() {
    scenario("", |scene| {
        for (fields, length) in [("", 0), ("", 300_000), ("Expect: 100-continue", 5)] {
            let body = pattern(1, length);
            let mut client = scene.send(&format!("POST /a\nTransfer-Encoding: chunked\n{fields}"));
            if !fields.is_empty() {
                client.response().is(100, "");
            }
            for chunk in body.chunks(100_000) {
                client.write(format!("{:x}\r\n", chunk.len())).write(chunk).write("\r\n");
            }
            client.write("0\r\n\r\n");
            let mut exchange = scene.origin.next();
            exchange
                .request
                .has("Content-Length", &length.to_string())
                .lacks("Transfer-Encoding")
                .lacks("Expect");
            assert!(exchange.read_body().unwrap().body == body);
            exchange.reply("200", "");
            client.response().is(200, "").lacks("Connection");
        }
    });
}

#[test]
fn a_long_upload_gets_a_length_only_with_proxy_sendcl() {
    config_scenario("ProxyPass / ${ORIGIN}/\nSetEnvIf Request_URI ^/cgi proxy-sendcl", &[], |scene, _| {
        let body = pattern(1, 5_000_001);
        for (path, length) in [("/cgi", Some("5000001".into())), ("/other", None)] {
            let mut client = scene.send(&format!("PUT {path}\nTransfer-Encoding: chunked"));
            std::thread::scope(|scope| {
                scope.spawn(|| {
                    _ = client.write(format!("{:x}\r\n", body.len())).write(&body).write("\r\n0\r\n\r\n")
                });
                let mut exchange = scene.origin.next();
                assert!(
                    exchange.request.field("Content-Length") == length
                        && exchange.read_body().unwrap().body == body
                );
                exchange.reply("200", "");
            });
            client.response().is(200, "");
        }
    });
}

#[test]
fn a_client_that_reads_only_after_a_slow_upload_still_gets_an_early_answer() {
    scenario("", |scene| {
        let mut client = scene.send("POST /a\nContent-Length: 3500");
        client.write([0; 100]);
        scene.origin.next().reply("413", "no");
        for _ in 0..34 {
            std::thread::sleep(std::time::Duration::from_millis(100));
            client.write([0; 100]);
        }
        client.response().is(413, "no");
    });
}
