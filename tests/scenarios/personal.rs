//! Who may see a response whose lifetime is not the origin's.

use rustix::process::Signal;

use crate::harness::*;

const OLD: &str = "200\nLast-Modified: Sun, 06 Nov 1994 08:49:37 GMT";
const CREDENTIALS: [(&str, &str); 4] = [
    ("Cookie: _ga=1; wp-postpass_1=x", "cookie-without-lifetime"),
    ("X-API-Key: first", "personal"),
    ("X_Session: first", "personal"),
    ("Authorization: Bearer first", "authorization"),
];

#[test]
fn a_guess_neither_stores_nor_serves_a_personal_page() {
    scenario("", |scene| {
        for (number, (credential, reason)) in CREDENTIALS.into_iter().enumerate() {
            let anonymous = format!("GET /{number}");
            let personal = format!("{anonymous}\n{credential}");
            scene.fetch(&personal, OLD, "secret").has_status(&format!("detail={reason}"));
            scene.fetch(&format!("{anonymous}\nCookie: _ga=1; _fbp=2"), OLD, "open").has_status("stored");
            // The origin would confirm the anonymous page by its date.
            let (forwarded, response) = scene.exchange(&personal, OLD, "secret");
            forwarded.lacks("If-Modified-Since");
            response.is(200, "secret");
            scene.hit(&anonymous).is(200, "open");
        }
    });
}

#[test]
fn a_guessed_asset_serves_everyone_and_is_filled_by_strangers() {
    scenario("", |scene| {
        let head = format!("{OLD}\nContent-Type: image/png");
        scene.fetch("GET /\nCookie: sid=1", &head, "own").has_status("detail=cookie-without-lifetime");
        scene.fetch("GET /", &head, "common");
        scene.hit("GET /\nCookie: sid=1\nX-API-Key: 2").is(200, "common");
    });
}

#[test]
fn a_personal_request_does_not_take_what_another_fetch_brings() {
    scenario("", |scene| {
        let mut stranger = scene.send("GET /");
        let first = scene.origin.next();
        let mut member = scene.send_all(["GET /\nCookie: sid=1"]).remove(0);
        first.reply(OLD, "open");
        stranger.response().is(200, "open");
        scene.origin.next().reply(OLD, "secret");
        member.response().is(200, "secret");
    });
}

#[test]
fn a_guessed_page_stays_for_strangers_after_a_restart() {
    on_both_drivers(|driver| {
        let origin = Origin::start("127.0.0.1:0");
        let folder = Folder::new();
        let flags = format!("--origin {} --cache-dir {folder}/cache {driver}", origin.url());
        let mut scene = Scene { cache: Cache::start(&flags), origin };
        scene.fetch("GET /", OLD, "open");
        scene.cache.signal(Signal::TERM);
        scene.cache.wait();
        scene.cache = Cache::start(&flags);
        eventually("the page was recovered", || scene.is_cached("GET /"));
        for (credential, _) in CREDENTIALS {
            assert!(!scene.is_cached(&format!("GET /\n{credential}")), "{credential}");
        }
    });
}

#[test]
fn the_operators_lifetime_shares_only_unmarked_assets_from_a_personal_request() {
    for lifetime in
        ["Header set Cache-Control \"public, max-age=600\"", "ExpiresActive On\nExpiresDefault A600"]
    {
        config_scenario(
            &format!("ProxyPass / ${{ORIGIN}}/\nCacheEnable mem /\n{lifetime}"),
            &[],
            |scene, _| {
                for (path, head, is_stored) in [
                    ("/page", "200\nContent-Type: text/html", false),
                    ("/marked-page", "200\nCache-Control: no-store", false),
                    ("/marked-picture", "200\nContent-Type: image/png\nCache-Control: private", false),
                    ("/picture", "200\nContent-Type: image/png", true),
                    ("/common", FRESH, true),
                ] {
                    scene.fetch(&format!("GET {path}\nCookie: sid=1"), head, "body");
                    assert_eq!(scene.is_cached(&format!("GET {path}")), is_stored, "{lifetime}: {path}");
                }
                scene.fetch("GET /open", "200", "open");
                scene.hit("GET /open\nCookie: sid=1").is(200, "open");
            },
        );
    }
}

#[test]
fn a_personal_revalidation_adds_nothing_to_a_page_with_the_operators_lifetime() {
    let text = "ProxyPass / ${ORIGIN}/\nCacheEnable mem /\nHeader set Cache-Control max-age=600";
    config_scenario(text, &[], |scene, _| {
        scene.fetch("GET /", "200\nETag: \"a\"", "open");
        let reload = "GET /\nCookie: sid=1\nCache-Control: max-age=0";
        scene.fetch(reload, "304\nX-User: alice", "").is(200, "open").has("X-User", "alice");
        scene.hit("GET /").lacks("X-User");
    });
}

#[test]
fn a_page_with_only_an_etag_is_revalidated_unless_a_default_lifetime_was_asked_for() {
    let head = "200\nETag: \"a\"\nContent-Type: application/json";
    scenario("", |scene| {
        scene.fetch("GET /", head, "[]").has_status("stored");
        let (forwarded, response) = scene.exchange("GET /", "304", "");
        forwarded.has("If-None-Match", "\"a\"");
        response.is(200, "[]");
        scene.fetch("GET /a.css", "200\nETag: \"a\"\nContent-Type: text/css", "");
        scene.hit("GET /a.css");
    });
    let is_guessed = |scene: &Scene| {
        scene.fetch("GET /", head, "[]");
        scene.hit("GET /");
        scene.fetch("GET /pragma", &format!("{head}\nPragma: no-cache"), "[]");
        assert!(!scene.is_cached("GET /pragma"));
    };
    scenario("--default-expire 60", is_guessed);
    scenario("--ignore-no-last-mod", is_guessed);
    config_scenario("ProxyPass / ${ORIGIN}/\nCacheEnable mem /", &[], |scene, _| is_guessed(scene));
}

#[test]
fn a_connection_with_a_login_makes_its_later_requests_personal() {
    scenario("", |scene| {
        scene.fetch("GET /open", FRESH, "open");
        let mut member = scene.send("GET /login\nAuthorization: Negotiate ticket");
        scene.origin.next().reply("200", "welcome");
        member.response();
        for path in ["/open", "/own"] {
            member.send(&format!("GET {path}"));
            scene.origin.next().reply(FRESH, "secret");
            member.response().is(200, "secret").has_status("detail=authorization");
        }
        scene.hit("GET /open").is(200, "open");
        assert!(!scene.is_cached("GET /own"));
    });
}
