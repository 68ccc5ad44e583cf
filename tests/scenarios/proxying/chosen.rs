//! Origins whose host or port comes from the request.

use super::{findings, status};
use crate::harness::*;

#[test]
fn a_pattern_confines_an_origin_or_gets_a_notice() {
    for (pattern, url, is_confined) in [
        ("^/(app1|app2)/(.*)", "http://$1/$2", true),
        ("^/(?<name>app\\d+)(/.*)", "http://$1$2", true),
        ("^/(?:x|y)/(80\\d\\d)/(.*)", "http://localhost:$1/$2", true),
        ("^/([a-z0-9-]+)/(.*)", "ws://$1.internal/$2", true),
        ("^(.*)$", "http://backend$1", true),
        ("^/(.*)", "http://$1", false),
        ("^/(\\w+)/", "http://$1:8080/", false),
        ("^/(app|\\d+)/", "http://$1/", false),
        ("^/([^/]+)/", "http://$1.internal/", false),
        ("^/(.*)/", "http://app$1.internal/", false),
        ("^/([+-z]+)/", "http://$1.internal/", false),
        ("^/(\\d+\\.\\d+\\.\\d+\\.\\d+)/", "http://$1/", false),
        ("^/(?|(a)|(.*))/", "http://$1/", false),
    ] {
        for line in [format!("ProxyPassMatch {pattern} {url}"), format!("RewriteRule {pattern} {url} [P]")] {
            assert_eq!(!findings(&line).contains("public address"), is_confined, "{line}");
        }
    }
}

#[test]
fn each_port_has_its_own_entries() {
    let text = "CacheEnable mem /\nProxyPassInterpolateEnv On\nSetEnvIf X-Port ^(\\d+)$ port=$1
        ProxyPass /v/ http://127.0.0.1:${port}/ interpolate\nProxyPassMatch ^/m/(\\d+)/(.*) http://127.0.0.1:$1/$2
        RewriteEngine On\nRewriteCond %{HTTP:X-Port} ^(\\d+)$\nRewriteRule ^/r/(.*) http://127.0.0.1:%1/$1 [P]";
    config_scenario(text, &[], |scene, _| {
        let other = Origin::start("127.0.0.1:0");
        for (origin, body) in [(&scene.origin, "one"), (&other, "two")] {
            let port = origin.address.port();
            for path in ["/v/a?b", "/r/a?b", &format!("/m/{port}/a?b")] {
                let request = format!("GET {path}\nX-Port: {port}");
                let (mut client, exchange) = (scene.send(&request), origin.next());
                assert_eq!(exchange.request.line, "GET /a?b HTTP/1.1");
                exchange.request.has("Host", &origin.address.to_string());
                exchange.reply(FRESH, body);
                client.response().is(200, body);
                scene.hit(&request).is(200, body);
            }
        }
        assert_eq!(status(scene, "GET /m/99999/a"), 400);
    });
}

#[test]
fn an_open_choice_reaches_only_the_private_names_that_are_allowed() {
    let text = "ProxyAllowPrivate localhost\nProxyPassMatch ^/m/(.*) http://$1\nRewriteEngine On
        RewriteRule ^/r/(.*) http://%{HTTP_HOST}/$1 [P]
        ProxyPassInterpolateEnv On\nSetEnvIf Host (.*) to=$1\nProxyPass /v/ http://${to}/ interpolate";
    config_scenario(text, &[], |scene, _| {
        let requests = |host: &str| {
            let site = format!("{host}:{}", scene.origin.address.port());
            [format!("GET /m/{site}/a"), format!("GET /r/a\nHost: {site}"), format!("GET /v/a\nHost: {site}")]
        };
        for request in requests("127.0.0.1") {
            assert_eq!(status(scene, &request), 403, "{request}");
        }
        assert_eq!(status(scene, &format!("GET /m/localhost@{}/", scene.origin.address)), 400);
        scene.origin.has_no_request();
        for request in requests("localhost") {
            assert_eq!(scene.exchange(&request, "200", "").0.line, "GET /a HTTP/1.1");
        }
    });
}

#[test]
fn a_map_names_the_origin_and_a_path_stays_here() {
    let text = "DocumentRoot .\nProxyPass /app/ ${ORIGIN}/base/\nRewriteEngine On\nRewriteMap hosts rnd:hosts
        RewriteRule ^/own/(.*) /app/$1 [P]\nRewriteRule ^/(\\w+)/(\\d+)/(.*) http://${hosts:$1}:$2/$3 [P]
        <Directory .>\nAllowOverride All\n</Directory>";
    let rules = "RewriteEngine On\nRewriteRule ^(\\d+)-(.*) http://127.0.0.1:$1/$2 [P]";
    config_scenario(text, &[("hosts", "shop 127.0.0.1|127.0.0.1"), ("d/.htaccess", rules)], |scene, _| {
        let port = scene.origin.address.port();
        for (path, target) in
            [(format!("/shop/{port}/a"), "/a"), (format!("/d/{port}-b"), "/b"), ("/own/c".into(), "/base/c")]
        {
            assert_eq!(
                scene.exchange(&format!("GET {path}"), "200", "").0.line,
                format!("GET {target} HTTP/1.1")
            );
        }
        assert_eq!(status(scene, &format!("GET /unknown/{port}/a")), 400);
    });
}
