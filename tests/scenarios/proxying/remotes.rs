//! `ProxyRemote`. The scene's origin plays the other proxy, so no name under `.test` is ever looked up.

use super::status;
use crate::harness::*;

#[test]
fn urls_go_to_the_other_proxy_with_its_login() {
    let text = "ProxyRemote http://a.test/in ${ORIGIN} me:secret\nProxyRemoteMatch ^http://b ${ORIGIN}
        ProxyPass /a/ http://a.test/in/\nProxyPass /b/ balancer://b/\nBalancerMember balancer://b http://b.test:81/x";
    config_scenario(text, &[], |scene, _| {
        let (forwarded, _) = scene.exchange("GET /a/page?q", "200", "");
        assert_eq!(forwarded.line, "GET http://a.test/in/page?q HTTP/1.1");
        forwarded.has("Host", "a.test").has("Proxy-Authorization", &basic("me:secret"));
        let (forwarded, _) = scene.exchange("GET /b/page", "200", "");
        assert_eq!(forwarded.lacks("Proxy-Authorization").line, "GET http://b.test:81/x/page HTTP/1.1");
    });
    config_scenario(
        "ProxyRemote * ${ORIGIN}\nNoProxy .internal 127.0\nProxyPass / ${ORIGIN}/",
        &[],
        |scene, _| {
            assert_eq!(scene.exchange("GET /a", "200", "").0.line, "GET /a HTTP/1.1");
        },
    );
}

#[test]
fn a_forward_proxy_tunnels_through_it_and_still_refuses_private_addresses() {
    let text = "ProxyRequests On\n<Proxy *>\nRequire local\n</Proxy>\nProxyRemote * ${ORIGIN}\nProxyAllowPrivate a.test";
    config_scenario(text, &[], |scene, _| {
        assert_eq!(status(scene, &format!("GET {}/", scene.origin.url())), 403);
        assert_eq!(scene.exchange("GET http://a.test/", "200", "").0.line, "GET http://a.test/ HTTP/1.1");
        assert_eq!(scene.fetch("CONNECT a.test:443", "407", "").status(), 502);
        let (mut client, mut exchange) = (scene.send("CONNECT a.test:443"), scene.origin.next());
        assert_eq!(exchange.request.line, "CONNECT a.test:443 HTTP/1.1");
        exchange.write("HTTP/1.1 200 OK\r\n\r\nhello");
        assert_eq!(client.head().status(), 200);
        assert_eq!(client.read(5), b"hello");
        client.write("ping");
        assert_eq!(exchange.read(4), b"ping");
    });
}

#[test]
#[ignore = "needs the Debian package openssl"]
fn an_https_origin_is_reached_through_a_tunnel() {
    tls_scenario("", |inner, pki| {
        let origin = inner.cache.address;
        let start = |name: &str, text: String| {
            Cache::start(&format!("--config {}", pki.0.write(name, text).display()))
        };
        pki.0.write("users", "me:{SHA}5en6G6MezRroT3XKqkdPOmY/BfQ=");
        let login = "AuthType Basic\nAuthName proxy\nAuthUserFile users\nRequire valid-user";
        let proxy = start(
            "proxy.conf",
            format!(
                "ProxyRequests On\nAllowCONNECT {}\nProxyAllowPrivate {origin}\n<Proxy *>\n{login}\n</Proxy>",
                origin.port()
            ),
        );
        let front = |login: &str| {
            let remote = format!("ProxyRemote https http://{login}@{}", proxy.address);
            start(
                "front.conf",
                format!("{remote}\nProxyPass / https://{origin}/\nSSLProxyCACertificateFile ca.pem"),
            )
        };
        assert_eq!(front("me:wrong").connect().send("GET /").response().status(), 502);
        let cache = front("me:%73ecret");
        inner.origin.answering(
            |exchange| exchange.reply("200", "far"),
            || _ = cache.connect().send("GET /").response().is(200, "far"),
        );
    });
}
