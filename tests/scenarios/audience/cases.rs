//! Audiences that are narrow where they must be, and no narrower.

use crate::harness::*;

const HTML: &str = "200\nCache-Control: public, max-age=600\nContent-Type: text/html";
const PROXY: &str = "ProxyPass / ${ORIGIN}/\nCacheEnable mem /\nRewriteEngine On";

#[test]
fn a_fragment_that_a_rewrite_picks_stays_out_of_the_stored_page() {
    let text = format!(
        "{PROXY}\nAddOutputFilterByType INCLUDES;CACHE text/html\nRewriteRule ^/me$ /of/%{{HTTP:X-User}} [PT]"
    );
    config_scenario(&text, &[], |scene, _| {
        let respond = |exchange: Exchange| match exchange.request.line.split(' ').nth(1).unwrap().to_owned() {
            path if path == "/" => exchange.reply(HTML, "<!--#include virtual=\"/me\" -->"),
            path => exchange.reply(FRESH, path),
        };
        scene.origin.answering(respond, || {
            for user in ["alice", "bob", "alice"] {
                let response = scene.send(&format!("GET /\nX-User: {user}")).response();
                response.is(200, format!("/of/{user}")).has("Cache-Control", "private, max-age=600");
            }
        });
    });
}

#[test]
fn a_guarded_index_is_cached_and_its_guard_holds_for_the_directory() {
    let text = "DocumentRoot www\nCacheEnable mem /\nRewriteEngine On
        RewriteCond %{HTTP:X-Team} !=red\nRewriteRule ^/staff/.+ - [F]";
    config_scenario(text, &[("www/staff/index.html", "inside")], |scene, _| {
        eventually("the index was a hit", || {
            let response = scene.send("GET /staff/\nX-Team: red").response();
            assert_eq!(scene.send("GET /staff/").response().status(), 403);
            response.is(200, "inside").cache_status().contains("; hit")
        });
    });
}

#[test]
fn a_request_field_made_from_the_client_keeps_entries_apart_unless_it_only_forwards_the_address() {
    let text = format!(
        "{PROXY}\nRequestHeader set X-Real-IP expr=%{{REMOTE_ADDR}}
        SetEnvIf User-Agent Phone MOBILE\nRequestHeader set X-Layout narrow env=MOBILE
        RewriteCond %{{HTTP_USER_AGENT}} Scraper\nRewriteRule ^ - [F]"
    );
    config_scenario(&text, &[], |scene, _| {
        scene.fetch("GET /\nUser-Agent: Phone 1", FRESH, "narrow");
        scene.fetch("GET /\nUser-Agent: Desk 1", FRESH, "wide");
        for (agent, body) in [("Phone 2", "narrow"), ("Desk 2", "wide")] {
            let mut client = Client::connect_from([127, 0, 0, 2].into(), scene.cache.address);
            client.send(&format!("GET /\nUser-Agent: {agent}")).response().is(200, body).has_status("hit");
        }
    });
}

#[test]
fn the_variable_https_is_set_for_secure_requests() {
    let text = format!(
        "{PROXY}\nRemoteIPHeader X-Forwarded-For\nRemoteIPInternalProxy 127.0.0.1\nCacheKeyBaseURL http://site.test
        Header always set Strict-Transport-Security max-age=600 env=HTTPS\nHeader set X-Plain %{{HTTPS}}e env=!HTTPS"
    );
    config_scenario(&text, &[], |scene, _| {
        let secure = "GET /\nX-Forwarded-Proto: https";
        scene.fetch("GET /", FRESH, "").lacks("Strict-Transport-Security").has("X-Plain", "(null)");
        scene.fetch(secure, FRESH, "");
        scene.hit(secure).has("Strict-Transport-Security", "max-age=600").lacks("X-Plain");
    });
}
