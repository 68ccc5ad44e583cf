//! `Header`, `RequestHeader`, variables, and mod_expires on responses from an origin.

use crate::harness::*;

fn proxy_scenario(text: &str, script: impl Fn(&Scene) + Sync) {
    config_scenario(&format!("ProxyPass / ${{ORIGIN}}/\nCacheEnable mem /\n{text}"), &[], |scene, _| {
        script(scene)
    });
}

#[test]
fn responses_are_edited_before_they_are_stored() {
    let text = "Header set Cache-Control max-age=600\nHeader unset Set-Cookie\nHeader append A 2\nHeader merge A 1\nHeader merge A 3
                Header add B 2\nHeader setifempty B 3\nHeader setifempty C \"100%% new\"\nHeader edit D ^(.)a \"[$1]\"\nHeader edit* E a b
                Header set Content-Length 1";
    proxy_scenario(text, |scene| {
        let head = "200\nCache-Control: no-store\nSet-Cookie: a=1\nA: 1\nB: 1\nD: baa\nD: x\nE: banana";
        for response in [scene.fetch("GET /", head, "body"), scene.hit("GET /")] {
            response
                .is(200, "body")
                .lacks("Set-Cookie")
                .has("A", "1, 2, 3")
                .has("B", "1, 2")
                .has("C", "100% new");
            response.has("D", "[b]a, x").has("E", "bbnbnb");
        }
    });
}

#[test]
fn a_revalidation_appends_nothing_twice_and_loses_nothing() {
    let text = "Header append Vary B\nHeader append A 2\nExpiresActive On\nExpiresDefault A600";
    proxy_scenario(text, |scene| {
        scene.fetch("GET /", "200\nETag: \"1\"\nVary: A\nA: 1\nCache-Control: public", "body");
        let response = scene.fetch("GET /\nCache-Control: no-cache", "304\nA: 0", "");
        response
            .is(200, "body")
            .has("Vary", "A, B")
            .has("A", "0, 2")
            .has("Cache-Control", "public, max-age=600");
    });
}

#[test]
fn a_header_that_was_made_for_one_client_reaches_no_other() {
    let text = r#"SetEnvIf Origin ^https://\w+\.test$ FRIEND=$0
                  Header set Access-Control-Allow-Origin %{FRIEND}e env=FRIEND"#;
    proxy_scenario(text, |scene| {
        let origins = ["https://a.test", "https://b.test"];
        origins.iter().for_each(|origin| drop(scene.fetch(&format!("GET /\nOrigin: {origin}"), FRESH, "")));
        scene.fetch("GET /", FRESH, "");
        for origin in origins {
            scene.hit(&format!("GET /\nOrigin: {origin}")).has("Access-Control-Allow-Origin", origin);
        }
        scene.hit("GET /\nOrigin: https://evil.example").lacks("Access-Control-Allow-Origin");
    });
}

#[test]
fn the_cache_sees_the_request_that_the_origin_sees() {
    let text = "BrowserMatchNoCase mobile PHONE\nRequestHeader set X-Device desk\nRequestHeader set X-Device phone env=PHONE
                RequestHeader unset Cookie\nRequestHeader set X-Forwarded-Proto https\nRequestHeader set X-Real-IP expr=%{REMOTE_ADDR}";
    proxy_scenario(text, |scene| {
        let head = "200\nETag: \"1\"\nVary: X-Device";
        let (seen, response) =
            scene.exchange("GET /\nUser-Agent: Mobile\nCookie: a\nX-Forwarded-For: 10.0.0.1", head, "phone");
        seen.has("X-Device", "phone")
            .lacks("Cookie")
            .has("X-Forwarded-Proto", "https")
            .has("X-Real-IP", "127.0.0.1");
        seen.has("X-Forwarded-For", "127.0.0.1");
        response.has_status("stored");
        scene.exchange("GET /\nX-Device: phone", head, "desk").0.has("X-Device", "desk");
        scene.hit("GET /\nUser-Agent: another mobile").is(200, "phone");
        scene.hit("GET /").is(200, "desk");
    });
}

#[test]
fn text_from_a_url_stays_within_its_header() {
    let text = "<LocationMatch ^/(?<name>.*)>\nHeader set Name %{MATCH_NAME}e\nRequestHeader set Name %{MATCH_NAME}e\n</LocationMatch>";
    proxy_scenario(text, |scene| {
        let (seen, response) = scene.exchange("GET /a%0d%0aInjected:%201", FRESH, "");
        [seen, response]
            .iter()
            .for_each(|message| _ = message.has("Name", "a  Injected: 1").lacks("Injected"));
    });
}

#[test]
fn only_always_edits_the_servers_own_pages() {
    proxy_scenario(
        "Header set A 1\nHeader always set B 2\n<Location /shut>\nRequire all denied\n</Location>",
        |scene| {
            scene.send("GET /shut").response().lacks("A").has("B", "2");
            scene.fetch("GET /", "404", "").has("A", "1").has("B", "2");
        },
    );
}

#[test]
fn expiry_goes_by_type_and_spares_what_has_its_own() {
    let text = "ExpiresActive On\nExpiresDefault \"access plus 1 minute\"\nExpiresByType image/* A120\nExpiresByType IMAGE/png A180
                ExpiresByType text/css M600\n<Location /off>\nExpiresActive Off\n</Location>";
    proxy_scenario(text, |scene| {
        let own = format!("200\nExpires: {}", date(30));
        for (path, head, expected) in [
            ("/a", "200", Some("max-age=60")),
            ("/b", "200\nContent-Type: image/gif", Some("max-age=120")),
            ("/c", "200\nContent-Type: image/PNG; a=b\nCache-Control: public", Some("public, max-age=180")),
            ("/d", "200\nContent-Type: text/css", None),
            ("/e", &own, None),
            ("/f", "404", None),
            ("/off", "200", None),
        ] {
            assert_eq!(
                scene.fetch(&format!("GET {path}"), head, "").field("Cache-Control").as_deref(),
                expected,
                "{path}"
            );
        }
        assert!(scene.hit("GET /b").field("Expires").is_some());
    });
}

#[test]
fn always_never_takes_away_what_keeps_users_apart() {
    let text = "Header always set Vary Origin\nHeader always set Cache-Control max-age=600\n<Location /b>\nHeader always unset Vary\n</Location>";
    proxy_scenario(text, |scene| {
        for path in ["/a", "/b"] {
            scene
                .fetch(&format!("GET {path}\nCookie: alice"), "200\nVary: Cookie", "")
                .has("Vary", "Cookie, Origin")
                .has_status("stored");
            assert!(!scene.is_cached(&format!("GET {path}\nCookie: bob")));
        }
        scene.fetch("GET /c", "200\nCache-Control: private", "").has_status("detail=private");
    });
}
