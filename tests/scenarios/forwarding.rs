//! What the cache adds to, and takes from, the messages that pass through it.

use crate::harness::*;

#[test]
fn hop_by_hop_fields_stop_in_both_directions() {
    scenario("", |scene| {
        let hops = "Connection: x-one, X-Two\nX-One: 1\nx-two: 2\nKeep-Alive: timeout=5\nProxy-Connection: a\nUpgrade: h2c";
        let request = format!("GET /a\n{hops}\nTE: trailers\nProxy-Authorization: Basic eA==\nX-Kept: yes");
        let (forwarded, response) = scene.exchange(&request, &format!("{FRESH}\n{hops}\nX-Kept: yes"), "a");
        for message in [forwarded, response, scene.hit("GET /a")] {
            for name in ["Connection", "X-One", "X-Two", "Keep-Alive", "Proxy-Connection", "Upgrade", "TE"] {
                message.lacks(name);
            }
            message.lacks("Proxy-Authorization").has("X-Kept", "yes").has("Via", "1.1 quickhit");
        }
    });
}

const CLAIMS: &str = "GET /a\nVia: 1.1 edge\nX-Forwarded-For: 192.0.2.1\nX-Forwarded-Host: public.test\n\
    X-Forwarded-Proto: https\nForwarded: for=192.0.2.1\nX-Real-IP: 192.0.2.1\nX_Forwarded_Host: evil.test";

#[test]
fn a_strangers_forwarding_fields_are_replaced() {
    scenario("--trusted-proxy 10.0.0.0/8", |scene| {
        let (forwarded, _) = scene.exchange(CLAIMS, FRESH, "a");
        forwarded.has("X-Forwarded-For", "127.0.0.1").has("X-Forwarded-Host", "site.test");
        forwarded.has("X-Forwarded-Proto", "http").has("Via", "1.1 edge, 1.1 quickhit");
        forwarded.lacks("Forwarded").lacks("X-Real-IP").lacks("X_Forwarded_Host");
        forwarded.has("Host", &scene.origin.address.to_string());
        scene.hit("GET /a");
    });
}

#[test]
fn a_trusted_proxys_forwarding_fields_count_and_enter_the_key() {
    scenario("--trusted-proxy 127.0.0.0/8 --preserve-host", |scene| {
        let (forwarded, _) = scene.exchange(CLAIMS, FRESH, "a");
        forwarded.has("X-Forwarded-For", "192.0.2.1, 127.0.0.1").has("X-Forwarded-Host", "public.test");
        forwarded
            .has("X-Forwarded-Proto", "https")
            .has("Forwarded", "for=192.0.2.1")
            .has("Host", "public.test");
        scene.hit(CLAIMS);
        assert!(!scene.is_cached("GET /a") && !scene.is_cached("GET /a\nHost: public.test"));
    });
}

#[test]
fn the_origins_own_address_is_rewritten_in_location() {
    scenario("", |scene| {
        let own = scene.origin.url();
        for (sent, expected) in [
            (format!("{own}/next?a=b"), "http://site.test/next?a=b".to_owned()),
            (format!("{own}.evil.test/"), format!("{own}.evil.test/")),
            ("http://elsewhere.test/".to_owned(), "http://elsewhere.test/".to_owned()),
            ("/relative".to_owned(), "/relative".to_owned()),
        ] {
            let head = format!("302\nLocation: {sent}\nContent-Location: {sent}");
            scene.fetch("GET /a", &head, "").has("Location", &expected).has("Content-Location", &expected);
        }
    });
}

#[test]
fn the_status_line_and_an_upstream_cache_status_are_kept_and_date_is_added() {
    scenario("", |scene| {
        scene.fetch("GET /a", &format!("{FRESH}\nCache-Status: inner; fwd=miss\nX-Cache: inner"), "a");
        let hit = scene.hit("GET /a");
        assert_eq!(hit.has("X-Cache", "inner").line, "HTTP/1.1 200 Scripted");
        assert!(hit.cache_status().starts_with("inner; fwd=miss, quickhit; hit; ttl="));
        assert!(hit.field("Date").unwrap().ends_with(" GMT"));
    });
}

const FOR_THIS_MACHINE: &str = "DocumentRoot .\n<Location /admin>\nRequire ip 127.0.0.1\n</Location>
    Header always set X-Client expr=%{REMOTE_ADDR}\nCustomLog log \"%a %{c}a %U\"";
const PAGES: &[(&str, &str)] = &[("admin", "admin"), ("page", "page")];

#[test]
fn a_local_balancer_is_believed_when_no_proxy_is_named() {
    for field in ["X-Forwarded-For", "X-Real-IP", "CF-Connecting-IP"] {
        config_scenario(&format!("RemoteIPHeader {field}\n{FOR_THIS_MACHINE}"), PAGES, |scene, folder| {
            scene
                .cache
                .logs(&format!("httpd.conf:1: no proxy is named, so {field} is believed from loopback"));
            let ask = |request: &str, value: &str| {
                scene.send(&format!("{request}\n{}: {value}", field.to_lowercase())).response()
            };
            scene.send("GET /admin").response().is(200, "admin");
            for value in ["192.0.2.1", "127.0.0.1, 192.0.2.1", "192.0.2.1, 127.0.0.1", "unknown", ""] {
                assert_eq!(ask("GET /admin", value).status(), 403, "{field}: {value}");
            }
            ask("GET /page", "192.0.2.1, 10.0.0.1").has("X-Client", "192.0.2.1");
            ask("GET /page", "192.0.2.2").has("X-Client", "192.0.2.2");
            eventually("the visitor was logged", || {
                std::fs::read_to_string(folder.path("log")).unwrap().contains("192.0.2.2 127.0.0.1 /page")
            });
        });
    }
}

#[test]
fn a_local_balancer_does_not_lend_its_right_to_purge() {
    scenario("--remote-ip-header CF-Connecting-IP --purge-from 127.0.0.1", |scene| {
        let status = |fields: &str| scene.send(&format!("PURGE /a\n{fields}")).response().status();
        assert_eq!(
            ["", "CF-Connecting-IP: 192.0.2.1", "X-Forwarded-For: 127.0.0.1"].map(status),
            [200, 403, 403]
        );
    });
}

#[test]
fn believing_the_address_believes_nothing_else() {
    scenario("--remote-ip-header X-Forwarded-For --preserve-host", |scene| {
        let (forwarded, _) = scene.exchange(CLAIMS, FRESH, "a");
        forwarded.has("X-Forwarded-For", "192.0.2.1, 127.0.0.1").has("X-Forwarded-Host", "site.test");
        forwarded.has("X-Forwarded-Proto", "http").has("Host", "site.test");
        forwarded.lacks("Forwarded").lacks("X-Real-IP").lacks("X_Forwarded_Host");
        scene.hit("GET /a");
    });
}

#[test]
fn each_host_has_its_own_field_for_the_address() {
    let text = format!(
        "{FOR_THIS_MACHINE}\n<VirtualHost *>\nServerName direct\n</VirtualHost>
         <VirtualHost *>\nServerName local\nRemoteIPHeader X-Real-IP\n</VirtualHost>
         <VirtualHost *>\nServerName named\nRemoteIPHeader X-Client-IP\nRemoteIPInternalProxy 127.0.0.2\n</VirtualHost>"
    );
    let client = |scene: &Scene, host: &str| {
        let fields = "X-Forwarded-For: 192.0.2.1\nX-Real-IP: 192.0.2.2\nX-Client-IP: 192.0.2.3";
        scene.send(&format!("GET /page\nHost: {host}\n{fields}")).response().field("X-Client").unwrap()
    };
    let clients = |scene: &Scene| ["direct", "local", "named"].map(|host| client(scene, host));
    config_scenario(&text, PAGES, |scene, _| {
        assert_eq!(clients(scene), ["127.0.0.1", "192.0.2.2", "127.0.0.1"])
    });
    config_scenario(&format!("RemoteIPTrustedProxy 127.0.0.1\n{text}"), PAGES, |scene, _| {
        assert_eq!(clients(scene), ["192.0.2.1", "192.0.2.2", "192.0.2.3"]);
    });
    is_refused("RemoteIPHeader X-Real-IP:", "not the name of a header");
}

#[test]
fn without_via_a_loop_is_found_by_cdn_loop() {
    for (line, onward, back) in [
        ("ProxyVia Off", Some("1.1 other"), None),
        ("ProxyVia Block", None, None),
        ("RequestHeader unset Via", None, Some("1.1 quickhit")),
    ] {
        config_scenario(&format!("ProxyPass / ${{ORIGIN}}/\n{line}"), &[], |scene, _| {
            let (forwarded, response) =
                scene.exchange("GET /\nVia: 1.1 other\nCDN-Loop: other.test", "200", "");
            assert_eq!([forwarded.field("Via").as_deref(), response.field("Via").as_deref()], [onward, back]);
            let marks = forwarded.field("CDN-Loop").unwrap();
            assert!(marks.starts_with("other.test, quickhit-"), "{marks}");
            assert_eq!(scene.send(&format!("GET /\nCDN-Loop: {marks}")).response().status(), 508);
        });
    }
}
