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

#[test]
fn any_other_form_is_an_error() {
    for (text, cause) in [
        ("RewriteRule a b [N]", "the flag N is not supported"),
        ("RewriteRule a b L", "not a list of flags"),
        ("RewriteRule ( b", "not a regular expression"),
        ("RewriteRule a ${map:$1}", "map"),
        ("RewriteRule a http://%{HTTP_HOST}/ [P]", "fixed"),
        ("RewriteRule (.*) http://$1/ [P]", "fixed"),
        ("RewriteRule a /b [P]", "fixed"),
        ("RewriteRule a /b [R,PT]", "exclude each other"),
        ("RewriteRule a /etc/b", "AliasMatch"),
        ("RewriteCond %{REQUEST_FILENAME} a", "REQUEST_FILENAME"),
        ("RewriteCond %{REQUEST_URI} !-f", "only a regular expression"),
        ("RewriteCond %{ENV:A} b", "not known yet"),
        ("RewriteCond a b [OR]\nRewriteRule a - [F]", "OR"),
        ("RewriteMap a txt:b", "not supported"),
        ("<Location />\nRewriteRule a - [F]\n</Location>", "not allowed inside"),
    ] {
        is_refused(text, cause);
    }
}
