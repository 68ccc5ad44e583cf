//! The forms of `ProxyPass` and its kin. Every origin and proxy here is the test's own, on loopback.

mod chosen;
mod limits;
mod remotes;
mod sessions;

use crate::harness::*;

/// What `quickhit check` says of a configuration that loads.
#[track_caller]
fn findings(text: &str) -> String {
    let output = command("check").args(["-c", text]).output().unwrap();
    let said = String::from_utf8_lossy(&output.stderr) + String::from_utf8_lossy(&output.stdout);
    assert!(output.status.success(), "{text}: {said}");
    said.into_owned()
}

#[track_caller]
pub fn has_notice(text: &str, notice: &str) {
    let said = findings(text);
    assert!(said.contains(notice), "{text}: {said}");
}

#[track_caller]
fn status(scene: &Scene, request: &str) -> u16 {
    scene.send(request).response().status()
}

#[test]
fn reversals_in_a_pattern_and_with_variables() {
    let text = "ProxyPassInterpolateEnv On\nSetEnvIf X-Tenant (.*) tenant=$1\nCacheEnable mem /
        <LocationMatch ^/app/(.*)>\nProxyPassMatch ${ORIGIN}/$1\nProxyPassReverse ${ORIGIN}/\n</LocationMatch>
        ProxyPass /t/ ${ORIGIN}/
        <Location /t/>\nProxyPassReverse ${ORIGIN}/ timeout=5\nProxyPassReverseCookiePath / /${tenant}/ interpolate\n</Location>";
    config_scenario(text, &[], |scene, _| {
        let moved = format!("302\nLocation: {0}/a\nURI: {0}/b", scene.origin.url());
        let response = scene.fetch("GET /app/x", &moved, "");
        response.has("Location", "http://site.test/app/a").has("URI", "http://site.test/app/b");
        scene.fetch("GET /t/x", &moved, "").has("Location", "http://site.test/t/a");
        let response = scene.fetch("GET /t/y\nX-Tenant: a;b", "200\nSet-Cookie: id=1; Path=/", "");
        response.has("Set-Cookie", "id=1; Path=/ab/");
    });
}

#[test]
fn other_protocols_get_501_and_never_the_source() {
    let text = "DocumentRoot .\nProxyPassMatch ^/(.*\\.php)$ unix:/run/php.sock|fcgi://localhost/srv/$1
        <Proxy fcgi://localhost/ enablereuse=on max=10>\n</Proxy>\nProxyPass /a ajp://127.0.0.1:8009/a secret=x
        ProxyPass /u uwsgi://127.0.0.1:3031/\nProxyPass /p balancer://p\nBalancerMember balancer://p scgi://127.0.0.1:4000";
    has_notice(text, "501");
    config_scenario(text, &[("index.php", "source")], |scene, _| {
        for path in ["/index.php", "/a", "/u/x", "/p"] {
            assert_eq!(status(scene, &format!("GET {path}")), 501, "{path}");
        }
    });
}

#[test]
fn a_host_can_do_without_the_main_servers_rules() {
    let text = "ProxyPass / ${ORIGIN}/\n<VirtualHost *>\nServerName site.test\n</VirtualHost>
        <VirtualHost *>\nServerName alone.test\nProxyPassInherit Off\n</VirtualHost>";
    config_scenario(text, &[], |scene, _| {
        scene.fetch("GET /", "200", "a").is(200, "a");
        assert_eq!(status(scene, "GET /\nHost: alone.test"), 404);
    });
    is_refused(
        "BalancerInherit Off\nBalancerMember balancer://a http://a.test\n<VirtualHost *>\nProxyPass / balancer://a/\n</VirtualHost>",
        "no BalancerMember",
    );
}

#[test]
fn proxy_set_tunes_a_single_origin() {
    config_scenario(
        "ProxyPass / ${ORIGIN}/\n<Proxy ${ORIGIN}>\nProxySet timeout=100ms\n</Proxy>",
        &[],
        |scene, _| {
            let (mut client, _held) = (scene.send("GET /"), scene.origin.next());
            assert_eq!(client.response().status(), 504);
        },
    );
}

#[test]
fn proxies_come_from_lists_and_are_named_to_the_origin() {
    let text = "ProxyPass / ${ORIGIN}/\nRemoteIPHeader Forwarded\nRemoteIPProxiesHeader X-By
        RemoteIPInternalProxyList inner\nRemoteIPTrustedProxyList outer\nHeader set X-Client expr=%{REMOTE_ADDR}
        RemoteIPProxyProtocol On\nRemoteIPProxyProtocolExceptions 127.0.0.1";
    let files = [("inner", "# ours\n127.0.0.1\n"), ("outer", "192.0.2.0/24 198.51.100.1 # a CDN")];
    config_scenario(text, &files, |scene, _| {
        let request = "GET /\nX-By: false\nForwarded: for=\"[2001:db8::1]\";proto=http, for=192.0.2.7, for=198.51.100.1";
        let (forwarded, response) = scene.exchange(request, "200", "");
        forwarded.has("X-By", "198.51.100.1, 192.0.2.7");
        response.has("X-Client", "2001:db8::1");
        scene.exchange("GET /\nX-By: false", "200", "").0.lacks("X-By");
    });
}
