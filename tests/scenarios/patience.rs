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
        let log = || std::fs::read_to_string(folder.path("access.log")).unwrap();
        eventually("it was logged", || log().contains(r"GET /caf\xe9?\xff HTTP/1.1 a\x1b[\x7f\x01b"));

        for field in
            ["Content-Length: 0\x0c", "Transfer-Encoding: \x0bchunked", "X\x01: a", "X: \0", "Host: a\x01"]
        {
            assert_eq!(scene.send(&format!("POST /\n{field}")).response().status(), 400, "{field:?}");
        }
        assert_eq!(scene.send("GET /\x01").response().status(), 400);
    });
}

/// An HTTPS origin with the certificate for `127.0.0.1` and `site.test`. It answers with the name in SNI, and closes
/// without a word.
fn start_abrupt_origin(pki: &Pki) -> std::net::SocketAddr {
    use rustls::pki_types::pem::PemObject;
    use rustls::pki_types::{CertificateDer, PrivateKeyDer};
    use std::io::Write;

    let chain = CertificateDer::pem_file_iter(pki.0.path("site.pem")).unwrap().map(Result::unwrap).collect();
    let key = PrivateKeyDer::from_pem_file(pki.0.path("site.key")).unwrap();
    let builder =
        rustls::ServerConfig::builder_with_provider(rustls::crypto::aws_lc_rs::default_provider().into());
    let builder = builder.with_safe_default_protocol_versions().unwrap().with_no_client_auth();
    let config = std::sync::Arc::new(builder.with_single_cert(chain, key).unwrap());
    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    std::thread::spawn(move || {
        for socket in listener.incoming().map(Result::unwrap) {
            let tls = rustls::ServerConnection::new(config.clone()).unwrap();
            let mut input = std::io::BufReader::new(rustls::StreamOwned::new(tls, socket));
            if Message::read_head(&mut input).is_ok() {
                let name = input.get_ref().conn.server_name().unwrap_or("none").to_owned();
                let _ =
                    write!(input.get_mut(), "HTTP/1.0 200 OK\r\nCache-Control: max-age=600\r\n\r\n{name}");
            }
        }
    });
    address
}

#[test]
#[ignore = "needs the Debian package openssl"]
fn sni_follows_the_host_and_a_body_that_tls_does_not_end_is_sent_but_not_stored() {
    let pki = Pki::new();
    let flags = format!("--origin https://{} --origin-ca {}/ca.pem", start_abrupt_origin(&pki), pki.0);
    on_both_drivers(|driver| {
        for (more, host, name) in [
            ("", "site.test", "none"),
            ("--preserve-host", "Other.test:8080", "other.test"),
            ("--preserve-host", "127.0.0.9", "none"),
        ] {
            let cache = Cache::start(&format!("{flags} {more} {driver}"));
            for _ in 0..2 {
                let response = cache.connect().send(&format!("GET /\nHost: {host}")).response();
                response.is(200, name).has_status("fwd=uri-miss");
            }
        }
    });
}

#[test]
#[ignore = "needs the Debian package openssl"]
fn each_host_has_its_own_connections_to_an_https_origin() {
    tls_scenario("--disable /", |inner, pki| {
        let flags = format!("--origin https://{} --origin-ca {}/ca.pem", inner.cache.address, pki.0);
        let cache = Cache::start(&format!("{flags} --preserve-host --workers 1"));
        let ask = |host| _ = cache.connect().send(&format!("GET /\nHost: {host}")).response().is(200, "");
        inner.origin.answering(
            |exchange| exchange.reply("200", ""),
            || ["a.test", "b.test", "a.test", "b.test"].map(ask),
        );
        assert_eq!(inner.cache.metric("connections_accepted_total"), 2.0);
    });
}
