//! TLS towards clients, and towards origins.

use std::io::{Read, Write};

use rustix::process::Signal;

use crate::harness::*;

const EC: &str = "ec -pkeyopt ec_paramgen_curve:P-256";

#[test]
#[ignore = "needs the Debian packages openssl and curl"]
fn both_versions_serve_hits_and_the_scheme_is_in_the_key() {
    tls_scenario("--listen 127.0.0.1:0", |scene, pki| {
        let (secure, large) = (scene.cache.addresses()[1], pattern(1, 3_000_000));
        assert!(scene.cache.start_line.contains(&format!("https://{secure}")));
        scene.fetch("GET /", FRESH, "plain");
        let respond = |exchange: Exchange| {
            exchange.request.has("X-Forwarded-Proto", "https");
            exchange.reply(FRESH, &large);
        };
        for (options, status) in [("--tls-max 1.2", "stored"), ("--tlsv1.3", "; hit"), ("--http1.0", "; hit")]
        {
            let (head, body) =
                scene.origin.answering(respond, || curl(pki, secure, &format!("--http1.1 {options}"), "/"));
            assert!(head.contains(status) && body.as_ref() == Some(&large), "{options}: {head}");
        }
        scene.hit("GET /").is(200, "plain");
        assert!(Client::connect(secure).send("GET /").response().text().contains("speaks HTTPS"));
    });
}

#[test]
#[ignore = "needs the Debian packages openssl and curl"]
fn uploads_and_pipelines_work_and_only_a_whole_body_ends_cleanly() {
    tls_scenario("", |scene, pki| {
        let (mut client, upload) = (pki.connect(scene.cache.address, "http/1.1"), pattern(2, 300_000));
        client
            .get_mut()
            .write_all(Client::compose("PUT /\nContent-Length: 300000\nExpect: 100-continue").as_bytes())
            .unwrap();
        let mut exchange = scene.origin.next();
        exchange.head("100");
        assert_eq!(Message::read_head(&mut client).unwrap().status(), 100);
        std::thread::scope(|scope| {
            scope.spawn(|| {
                client
                    .get_mut()
                    .write_all(&[&upload, Client::compose("GET /").repeat(500).as_bytes()].concat())
                    .unwrap()
            });
            assert!(exchange.read_body().unwrap().body == upload);
        });
        exchange.reply("200", "page");
        scene.origin.next().reply(FRESH, "page");
        for _ in 0..501 {
            let mut response = Message::read_head(&mut client).unwrap();
            response.read_body(&mut client).unwrap();
            response.is(200, "page");
        }

        for ending in ["0\r\n\r\n", ""] {
            let mut client = pki.connect(scene.cache.address, "http/1.1");
            client.get_mut().write_all(b"GET /old HTTP/1.0\r\n\r\n").unwrap();
            let mut exchange = scene.origin.next();
            exchange.chunked_head("200").chunk("part");
            Message::read_head(&mut client).unwrap();
            exchange.write(ending);
            drop(exchange);
            assert_eq!(client.read_to_end(&mut Vec::new()).is_ok(), !ending.is_empty());
        }
    });
}

#[test]
#[ignore = "needs the Debian packages openssl and curl"]
fn hosts_have_their_own_certificates_and_a_reload_replaces_them() {
    let (pki, address) = (Pki::new(), free_address());
    pki.issue("shop", "rsa:2048", "subjectAltName=DNS:shop.test");
    let host = |name: &str, more: &str| {
        format!(
            "<VirtualHost {address}>\nServerName {name}.test\nSSLEngine on\nSSLCertificateFile {name}.pem\nSSLCertificateKeyFile {name}.key\n{more}\n</VirtualHost>\n"
        )
    };
    let shop = "SSLProtocol all -SSLv3 -TLSv1.2\nProtocols http/1.1\nSSLCertificateChainFile ca.pem\nSSLCipherSuite HIGH";
    let path = pki.0.write("httpd.conf", host("site", "") + &host("shop", shop));
    let cache = Cache::start(&format!("--config {} --listen {address}", path.display()));
    let says = |options: &str, text: &str| {
        pki.handshake(address, &format!("-alpn h2,http/1.1 -no_ign_eof {options}")).contains(text)
    };
    assert!(
        says("-noservername", "subject=CN = site")
            && says("-servername other.test -tls1_2", "ALPN protocol: h2")
    );
    for text in ["subject=CN = shop", "ALPN protocol: http/1.1", "1 s:CN = Authority", "Verification: OK"] {
        assert!(says("-servername shop.test", text), "{text}");
    }
    assert!(says("-servername shop.test -tls1_2", "alert"));

    pki.issue("next", EC, "subjectAltName=DNS:site.test");
    std::fs::copy(pki.0.path("next.pem"), pki.0.path("site.pem")).unwrap();
    cache.signal(Signal::HUP);
    cache.logs("does not match");
    assert!(says("", "subject=CN = site"));
    std::fs::copy(pki.0.path("next.key"), pki.0.path("site.key")).unwrap();
    cache.signal(Signal::HUP);
    cache.logs("is reloaded");
    assert!(says("", "subject=CN = next"));
}

#[test]
#[ignore = "needs the Debian packages openssl and curl"]
fn several_certificates_are_chosen_by_name_and_algorithm() {
    let pki = Pki::new();
    pki.issue("older", "rsa:2048", "subjectAltName=DNS:site.test");
    pki.issue("wild", EC, "subjectAltName=DNS:*.wild.test");
    let both = [pki.openssl("x509 -text -in wild.pem"), pki.openssl("ec -in wild.key")].concat();
    pki.0.write("both.pem", format!("\u{feff}{}", both.replace('\n', "\r\n")));
    let more = format!("--tls-cert {0}/older.pem --tls-key {0}/older.key --tls-cert {0}/both.pem", pki.0);
    let cache = Cache::start(&format!("--root {} {} {more}", pki.0, pki.flags("site")));
    for (options, name) in [
        ("", "site"),
        ("-servername a.wild.test", "wild"),
        ("-servername site.test -sigalgs rsa_pss_rsae_sha256", "older"),
    ] {
        assert!(pki.handshake(cache.address, options).contains(&format!("subject=CN = {name}")), "{options}");
    }
}

#[test]
#[ignore = "needs the Debian packages openssl and curl"]
fn what_cannot_work_is_an_error_at_start_up() {
    let pki = Pki::new();
    pki.openssl("pkey -in site.key -aes128 -passout pass:secret -out locked.key");
    for (certificate, key, cause) in [
        ("site.pem", "ca.key", "does not match the certificate"),
        ("site.pem", "locked.key", "is encrypted"),
        ("site.pem", "site.pem", "holds no private key"),
        ("site.key", "site.key", "holds no certificate"),
        ("missing.pem", "site.key", "cannot read"),
    ] {
        is_refused(
            &format!("SSLCertificateFile {0}/{certificate}\nSSLCertificateKeyFile {0}/{key}", pki.0),
            cause,
        );
    }
    is_refused("SSLEngine on", "SSLCertificateFile");
    is_refused("Listen 127.0.0.1:443 https", "--tls-cert");
    is_refused("SSLProtocol TLSv1.1", "neither");
    is_refused("SSLVerifyClient require", "none");
}

#[test]
#[ignore = "needs the Debian packages openssl and curl"]
fn a_handshake_has_a_deadline_and_can_follow_a_proxy_header() {
    tls_scenario("--header-timeout 300ms --proxy-protocol --trusted-proxy 127.0.0.1", |scene, pki| {
        scene.cache.connect().write("PROXY UNKNOWN\r\n\x16\x03\x01").sees_close();
        let mut client = pki.connect(scene.cache.address, "http/1.1");
        client.get_mut().sock.write_all(b"PROXY TCP4 192.0.2.7 127.0.0.1 1 2\r\n").unwrap();
        client.get_mut().write_all(Client::compose("GET /").as_bytes()).unwrap();
        scene.origin.next().request.has("X-Forwarded-For", "192.0.2.7");
        assert_eq!(scene.cache.metric("tls_handshakes_total{kind=\"failed\"}"), 1.0);
    });
}

#[test]
#[ignore = "needs the Debian packages openssl and curl"]
fn an_https_origin_is_verified_and_its_connection_is_kept() {
    tls_scenario("--disable /", |inner, pki| {
        let (port, authority) = (inner.cache.address.port(), format!("--origin-ca {}/ca.pem", pki.0));
        let front = |host: &str, flags: &str| {
            Cache::start(&format!("--workers 1 --origin https://{host}:{port} {flags}"))
        };
        let large = pattern(3, 500_000);
        let ask = |cache: &Cache| {
            inner.origin.answering(
                |exchange| exchange.reply("200", &large),
                || cache.connect().send("GET /").response(),
            )
        };

        let cache = front("127.0.0.1", &authority);
        (0..3).for_each(|_| _ = ask(&cache).is(200, &large));
        assert_eq!(inner.cache.metric("connections_accepted_total"), 1.0);
        for (host, flags, cause) in
            [("127.0.0.1", "", "UnknownIssuer"), ("localhost", &authority, "not valid for name")]
        {
            let cache = front(host, flags);
            ask(&cache).has_status("detail=origin-tls");
            cache.logs(cause);
        }
        ask(&front("localhost", &format!("{authority} --origin-verify-name off"))).is(200, &large);
        ask(&front("localhost", "--origin-verify off")).is(200, &large);
        let system = Cache::start_with(&format!("--origin https://127.0.0.1:{port}"), |command| {
            _ = command.env("SSL_CERT_FILE", pki.0.path("ca.pem"))
        });
        ask(&system).is(200, &large);

        let host = |name: &str, more: &str| {
            format!(
                "<VirtualHost *>\nServerName {name}\nProxyPass / https://127.0.0.1:{port}/\n{more}\n</VirtualHost>\n"
            )
        };
        let path =
            pki.0.write("httpd.conf", host("site.test", "SSLProxyVerify none") + &host("strict.test", ""));
        let cache = Cache::start(&format!("--workers 1 --config {}", path.display()));
        ask(&cache).is(200, &large);
        cache.connect().send("GET /\nHost: strict.test").response().has_status("detail=origin-tls");
    });
}

#[test]
#[ignore = "needs the Debian packages openssl and curl"]
fn a_self_signed_origin_can_be_pinned() {
    let (pki, address) = (Pki::new(), free_address());
    pki.openssl(&format!("req -x509 -newkey {EC} -nodes -subj /CN=own -addext subjectAltName=IP:{} -keyout own.key -out own.pem", address.ip()));
    pki.0.write("page.txt", "served");
    let _server = Running(
        pki.command(&format!("s_server -quiet -WWW -cert own.pem -key own.key -accept {address}"))
            .spawn()
            .unwrap(),
    );
    let cache = Cache::start(&format!("--origin https://{address} --origin-ca {}/own.pem", pki.0));
    eventually("the origin was reached", || {
        cache.connect().send("GET /page.txt").response().text() == "served"
    });
}
