//! What `RewriteRule` must get right beyond agreeing with httpd.

use crate::harness::*;

#[test]
fn clients_that_are_sent_to_different_places_share_no_entry() {
    let text = r#"CacheEnable mem /
        RewriteEngine On
        RewriteCond %{HTTP_COOKIE} plan=(\w+)
        RewriteRule ^/(.*) ${ORIGIN}/%1/$1 [P]
        RewriteCond %{REMOTE_ADDR} =127.0.0.1
        RewriteRule ^/(.*) ${ORIGIN}/local/$1 [P]"#;
    config_scenario(text, &[], |scene, _| {
        let requests = [("", "/local/a"), ("Cookie: plan=gold", "/gold/a"), ("Cookie: plan=free", "/free/a")];
        for (field, target) in requests {
            let (forwarded, _) = scene.exchange(&format!("GET /a\n{field}"), FRESH, target);
            assert_eq!(forwarded.line, format!("GET {target} HTTP/1.1"));
        }
        requests
            .iter()
            .for_each(|(field, target)| _ = scene.hit(&format!("GET /a\n{field}")).is(200, target));
        scene.hit("GET /a\nCookie: plan=gold; id=1").is(200, "/gold/a").has("Vary", "Cookie");
        scene.cache.purge("url=http://site.test/a");
        assert!(!scene.is_cached("GET /a\nCookie: plan=gold"));
    });
}

#[test]
fn what_a_client_sends_stays_in_its_place() {
    let text = r#"DocumentRoot www
        RewriteEngine On
        RewriteRule ^/go(.*) http://new.test$1 [R,L]
        RewriteRule ^/same/(.*) $1 [R,L]
        RewriteRule ^/find/(.*) ${ORIGIN}/search?q=$1 [P]
        RewriteRule ^/api/(.*) ${ORIGIN}/v1/$1 [P]
        RewriteCond %{QUERY_STRING} ^name=(.*)
        RewriteRule ^/file$ /open/%1 [L]
        RewriteRule ^/through/(.*) /$1 [PT]
        <Location /guarded>
            Require all denied
        </Location>"#;
    config_scenario(text, &[("www/open/a", "open"), ("www/guarded", "secret")], |scene, _| {
        for (path, location) in [
            ("/go.evil.test/", "http://new.test/.evil.test/"),
            ("/go@evil.test/", "http://new.test/@evil.test/"),
            ("/go/a%0d%0aX:%20y", "http://new.test/a%0D%0AX:%20y"),
            ("/same/http://evil.test/", "http://site.test/http:/evil.test/"),
        ] {
            scene.send(&format!("GET {path}")).response().has("Location", location);
        }
        for (path, target) in [
            ("/find/a%26admin=1%20b", "/search?q=a%26admin%3D1%20b"),
            ("/api/a%3Fb%23c%25?d", "/v1/a%3Fb%23c%25?d"),
        ] {
            assert_eq!(
                scene.exchange(&format!("GET {path}"), "200", "").0.line,
                format!("GET {target} HTTP/1.1")
            );
        }
        scene.send("GET /file?name=a").response().is(200, "open");
        for (path, status) in
            [("/file?name=../guarded", 400), ("/file?name=%2e%2e%2fguarded", 400), ("/through/guarded", 403)]
        {
            assert_eq!(scene.send(&format!("GET {path}")).response().status(), status, "{path}");
        }
    });
}

const APPLICATION: &str =
    "RewriteEngine On\nRewriteCond %{REQUEST_FILENAME} !-f\nRewriteRule ^ index.html [L]";

#[test]
fn a_file_that_appears_or_goes_changes_the_route_within_a_second() {
    let text = "DocumentRoot www\nCacheEnable mem /\n<Directory www>\nAllowOverride All\n</Directory>";
    config_scenario(text, &[("www/.htaccess", APPLICATION), ("www/index.html", "start")], |scene, folder| {
        let get = |path: &str| scene.send(&format!("GET {path}")).response();
        (0..50).for_each(|number| _ = get(&format!("/route/{number}")).is(200, "start"));
        scene.hit("GET /new.txt").is(200, "start");
        folder.write_old("www/new.txt", "new");
        eventually("the file was served", || get("/new.txt").text() == "new");
        std::fs::remove_file(folder.path("www/new.txt")).unwrap();
        eventually("the route was back", || get("/new.txt").text() == "start");
        assert_eq!(get("/.htaccess").status(), 403);
    });
}

#[test]
fn both_ends_of_an_internal_redirect_pass_their_access_rules() {
    let text = "DocumentRoot www\nCacheEnable mem /\nCacheQuickHandler off
        <Directory www>\nRewriteEngine On\nRewriteCond %{REMOTE_USER} (.+)\nRewriteRule ^me$ /of/%1 [L]
        RewriteRule ^staff$ /open [L]\nRewriteRule ^alias$ /of/cleo [L]\n</Directory>
        <LocationMatch ^/(me|of)>\nAuthType Basic\nAuthName Site\nAuthUserFile users\nRequire valid-user\n</LocationMatch>
        <Location /staff>\nRequire ip 10.0.0.1\n</Location>";
    let users = "carol:{SHA}5en6G6MezRroT3XKqkdPOmY/BfQ=\ncleo:{SHA}5en6G6MezRroT3XKqkdPOmY/BfQ=";
    let files = [("users", users), ("www/of/carol", "carol"), ("www/of/cleo", "cleo"), ("www/open", "open")];
    config_scenario(text, &files, |scene, _| {
        for user in ["carol", "cleo", "carol"] {
            let login = basic(&format!("{user}:secret"));
            scene.send(&format!("GET /me\nAuthorization: {login}")).response().is(200, user);
        }
        for (path, status) in [("/open", 200), ("/me", 401), ("/alias", 401), ("/staff", 403)] {
            assert_eq!(scene.send(&format!("GET {path}")).response().status(), status, "{path}");
        }
    });
}

#[test]
fn a_rules_cookie_is_for_one_client_and_holds_only_its_value() {
    let text = "ProxyPass / ${ORIGIN}/\nCacheEnable mem /\nRewriteEngine On
        RewriteCond %{HTTP:X-Team} (.+) [NV]\nRewriteRule ^ - [CO=team:%1:site.test:60]";
    config_scenario(text, &[], |scene, _| {
        scene.fetch("GET /\nX-Team: red", FRESH, "").has_status("stored").lacks("Vary");
        scene.hit("GET /").lacks("Set-Cookie");
        let cookie = scene.hit("GET /\nX-Team: a; domain=other").field("Set-Cookie").unwrap();
        assert!(
            cookie.starts_with("team=a%3B%20domain=other; path=/; domain=site.test; expires="),
            "{cookie}"
        );
    });
}

#[test]
fn rules_that_never_end_give_500() {
    let text =
        "DocumentRoot www\nRewriteEngine On\nRewriteRule ^/same - [N]\nRewriteRule ^/(longer.*) /$1$1 [N]
        <Directory www>\nRewriteRule ^a$ b [L]\nRewriteRule ^b$ a [L]\n</Directory>";
    config_scenario(text, &[("www/file", "")], |scene, _| {
        for path in ["/same", "/longer", "/a"] {
            assert_eq!(scene.send(&format!("GET {path}")).response().status(), 500, "{path}");
        }
        scene.cache.logs("10 internal redirects");
    });
}

#[test]
fn any_other_form_is_an_error() {
    for (text, cause) in [
        ("RewriteRule a b [X]", "X is not a flag"),
        ("RewriteRule a b L", "not a list of flags"),
        ("RewriteRule a b [L, R]", "without spaces"),
        ("RewriteRule ( b", "not a regular expression"),
        ("RewriteRule a b [CO=name]", "NAME:VALUE:DOMAIN"),
        ("RewriteCond %{NONSENSE} a", "NONSENSE"),
        ("RewriteMap a txt:missing", "cannot read"),
        ("RewriteMap a prg:/bin/cat", "runs no programs"),
        ("RewriteBase /a", "belongs inside"),
    ] {
        is_refused(text, cause);
    }
}
