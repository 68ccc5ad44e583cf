//! `ProxyRequests On`. Every destination here is a server of the test's own, on loopback.

use std::io::{Read, Write};
use std::net::TcpListener;

use crate::harness::*;

const PROXY: &str = "ProxyRequests On\nCacheQuickHandler off\n<Proxy *>\nRequire local\n</Proxy>\n";

#[test]
fn it_is_never_an_open_proxy() {
    for rules in ["", "<Proxy *>\nHeader set A b\n</Proxy>\n<Location />\nRequire local\n</Location>"] {
        let text = format!("ProxyRequests On\nProxyAllowPrivate 127.0.0.1\nAllowCONNECT 1-65535\n{rules}");
        crate::proxying::has_notice(&text, "proxies for nobody");
        config_scenario(&text, &[], |scene, _| {
            for request in
                [format!("GET {}/", scene.origin.url()), format!("CONNECT {}", scene.origin.address)]
            {
                assert_eq!(scene.send(&request).response().status(), 403);
            }
            scene.origin.has_no_request();
        });
    }
    is_refused("ProxyAllowPrivate *", "every name");
}

#[test]
fn private_addresses_are_refused_unless_their_name_is_allowed() {
    config_scenario(
        &format!("{PROXY}ProxyAllowPrivate localhost\nAllowCONNECT 1024-65535"),
        &[],
        |scene, _| {
            let port = scene.origin.address.port();
            for host in ["127.0.0.1", "127.1", "2130706433", "0x7f.0.0.1", "[::ffff:127.0.0.1]"] {
                for request in [format!("GET http://{host}:{port}/"), format!("CONNECT {host}:{port}")] {
                    let response = scene.send(&request).response();
                    assert!(
                        response.status() == 403 && response.text().contains("public"),
                        "{request}: {response:?}"
                    );
                }
            }
            scene.origin.has_no_request();
            let (forwarded, response) = scene.exchange(
                &format!("GET http://LocalHost:{port}/a/../b?c\nProxy-Connection: x"),
                FRESH,
                "b",
            );
            assert_eq!(forwarded.line, "GET /a/../b?c HTTP/1.1");
            forwarded
                .has("Host", &format!("localhost:{port}"))
                .lacks("Proxy-Connection")
                .lacks("X-Forwarded-For");
            response.is(200, "b").has_status("detail=disabled");
        },
    );
    config_scenario(PROXY, &[], |scene, _| {
        assert_eq!(
            scene.send(&format!("GET http://localhost:{}/", scene.origin.address.port())).response().status(),
            403
        );
    });
}

#[test]
fn urls_are_cached_by_scheme_and_host_and_apart_from_the_servers_own() {
    let text = format!(
        "{PROXY}ProxyAllowPrivate localhost 127.0.0.1\nProxyPass / ${{ORIGIN}}/own/\nCacheEnable mem /
        CacheEnable mem http://*host:\nCacheDisable http://localhost:/no"
    );
    config_scenario(&text, &[], |scene, _| {
        let port = scene.origin.address.port();
        let (forwarded, own) =
            (format!("GET http://localhost:{port}/a"), format!("GET /a\nHost: localhost:{port}"));
        scene.fetch(&forwarded, FRESH, "theirs").has_status("stored");
        scene.fetch(&own, FRESH, "ours").is(200, "ours");
        scene.hit(&forwarded).is(200, "theirs");
        scene.hit(&own).is(200, "ours");
        for url in [format!("http://127.0.0.1:{port}/a"), format!("http://localhost:{port}/no")] {
            scene.fetch(&format!("GET {url}"), FRESH, "").has_status("detail=disabled");
        }
    });
}

#[test]
fn only_proxy_sections_admit_and_they_can_ask_for_a_login() {
    let text = "ProxyRequests On\nProxyAllowPrivate localhost 127.0.0.1\n<Location />\nRequire all granted\n</Location>
        <Proxy http://localhost:*>\nAuthType Basic\nAuthName proxy\nAuthUserFile users\nRequire user bob\n</Proxy>
        <Proxy http://localhost:*/closed*>\nRequire all denied\n</Proxy>";
    config_scenario(text, &[("users", include_str!("../httpd/users"))], |scene, _| {
        let (port, login) = (scene.origin.address.port(), basic("bob:builder"));
        let status = |request: String| scene.send(&request).response().status();
        assert_eq!(status(format!("GET http://127.0.0.1:{port}/")), 403);
        scene
            .send(&format!("GET http://localhost:{port}/"))
            .response()
            .has("Proxy-Authenticate", "Basic realm=\"proxy\"");
        assert_eq!(status(format!("GET http://localhost:{port}/\nAuthorization: {login}")), 407);
        for url in ["localhost:PORT/closed", "LOCALHOST.:PORT//x/../%63losed"] {
            assert_eq!(
                status(format!(
                    "GET http://{}\nProxy-Authorization: {login}",
                    url.replace("PORT", &port.to_string())
                )),
                403
            );
        }
        let (forwarded, response) = scene.exchange(
            &format!("GET http://localhost:{port}/\nProxy-Authorization: {login}"),
            "200",
            "in",
        );
        forwarded.lacks("Proxy-Authorization");
        response.is(200, "in");
    });
}

#[test]
fn connect_tunnels_to_allowed_ports() {
    on_both_drivers(|driver| {
        let (server, folder) = (TcpListener::bind("127.0.0.1:0").unwrap(), Folder::new());
        let address = server.local_addr().unwrap();
        let path = folder.write(
            "httpd.conf",
            format!("{PROXY}ProxyAllowPrivate 127.0.0.1\nAllowCONNECT {}", address.port()),
        );
        let cache = Cache::start(&format!("--config {} {driver}", path.display()));
        let mut refused = cache.connect();
        assert_eq!(refused.send(&format!("CONNECT {}", cache.address)).response().status(), 403);
        refused.sees_close();

        let mut client = cache.connect();
        client.write(Client::compose(&format!("CONNECT {address}")) + "early ");
        let (mut far_end, _) = server.accept().unwrap();
        assert_eq!(client.head().lacks("Content-Length").lacks("Transfer-Encoding").status(), 200);
        far_end.write_all(b"greeting").unwrap();
        assert_eq!(client.read(8), b"greeting");
        client.write("late").close_write();
        let mut received = String::new();
        far_end.read_to_string(&mut received).unwrap();
        far_end.write_all(received.as_bytes()).unwrap();
        drop(far_end);
        assert_eq!(client.read(10), b"early late");
        client.sees_close();
    });
}

#[test]
fn a_request_that_comes_back_is_stopped() {
    config_scenario(&format!("{PROXY}ProxyAllowPrivate 127.0.0.1"), &[], |scene, _| {
        assert_eq!(scene.send(&format!("GET http://{}/", scene.cache.address)).response().status(), 508);
    });
}
