//! `ErrorDocument`, `ProxyErrorOverride`, `FallbackResource` and the built-in pages.

use crate::harness::*;

const FILES: &[(&str, &str)] = &[
    ("www/error.html", "Sorry"),
    ("www/error.shtml", "No <!--#echo var=\"REDIRECT_URL\" -->"),
    ("www/page.shtml", "[<!--#include virtual=\"/absent\" -->]"),
    ("www/app/index.html", "App"),
    ("users", include_str!("../httpd/users")),
];
const PROXY: &str = "DocumentRoot www\nProxyPass /o ${ORIGIN}\nCacheEnable mem /\n";

#[test]
fn a_browser_gets_html_and_other_clients_text() {
    config_scenario("DocumentRoot www", FILES, |scene, _| {
        let page = scene.send("GET /%3Cb%3E\nAccept: text/html,*/*;q=0.8").response();
        page.has("Content-Type", "text/html; charset=utf-8").has("Cache-Control", "no-store");
        assert!(page.text().contains("<h1>404 Not Found</h1>") && !page.text().contains("<b>"));
        for accept in ["*/*", "text/html;q=0"] {
            let response = scene.send(&format!("GET /a\nAccept: {accept}")).response();
            response.is(404, "404 Not Found: there is nothing at this URL\n");
        }
    });
}

#[test]
fn a_document_lends_only_its_body() {
    let text = format!(
        "{PROXY}ErrorDocument 404 /error.html\nErrorDocument 401 /error.html\nErrorDocument 405 \"Only reads\"\n\
         ExpiresActive On\nExpiresDefault A600\n\
         <Location /staff>\nAuthType Basic\nAuthName staff\nAuthUserFile users\nRequire valid-user\n</Location>"
    );
    config_scenario(&text, FILES, |scene, folder| {
        for request in
            ["GET /a", "GET /a\nRange: bytes=0-1", "GET /a\nIf-None-Match: *", "DELETE /a\nIf-Match: \"b\""]
        {
            let response = scene.send(request).response();
            response.is(404, "Sorry").has("Cache-Control", "no-store").has_status("detail=not-found");
            response.has("Content-Type", "text/html").lacks("ETag").lacks("Last-Modified").lacks("Expires");
        }
        let mut client = scene.send("HEAD /a");
        client.response().is(404, "").has("Content-Length", "5");
        client
            .send("GET /staff")
            .response()
            .is(401, "Sorry")
            .has("WWW-Authenticate", "Basic realm=\"staff\"");
        scene
            .send("DELETE /error.html")
            .response()
            .is(405, "Only reads")
            .has("Allow", "GET, HEAD, POST, OPTIONS");
        folder.write("www/a", "There");
        scene.send("GET /a").response().is(200, "There");
    });
}

#[test]
fn an_unreachable_origin_gets_the_maintenance_page() {
    let text = format!("ProxyPass /down http://{}\n{PROXY}ErrorDocument 503 /error.html", free_address());
    config_scenario(&text, FILES, |scene, _| _ = scene.send("GET /down/a").response().is(502, "Sorry"));
}

#[test]
fn a_client_over_its_rate_gets_the_document() {
    let folder = Folder::new();
    folder.write_old("www/error.html", "Sorry");
    let path = folder.write("httpd.conf", "DocumentRoot www\nErrorDocument 429 /error.html");
    let cache = Cache::start(&format!("--config {} --rate-limit 1/m", path.display()));
    let mut responses = (0..200).map(|_| cache.connect().send("GET /a").response());
    let refusal = responses.find(|response| response.status() == 429).unwrap();
    assert!(refusal.is(429, "Sorry").field("Retry-After").is_some());
}

#[test]
fn a_proxied_document_is_stored_under_its_own_url_and_may_fail() {
    config_scenario(&format!("{PROXY}ErrorDocument 404 /o/sorry"), FILES, |scene, _| {
        scene.fetch("GET /a", "500", "Worse").is(404, "404 Not Found: there is nothing at this URL\n");
        let (asked, response) = scene.exchange("POST /a\nContent-Length: 0", FRESH, "Sorry");
        assert!(asked.line.starts_with("GET /sorry "), "{}", asked.line);
        response.is(404, "Sorry").has("Cache-Control", "no-store");
        scene.send("GET /b").response().is(404, "Sorry");
        scene.hit("GET /o/sorry").is(200, "Sorry");
    });
}

#[test]
fn what_an_origin_is_told_of_the_first_url_is_not_shared() {
    let text = format!("{PROXY}FallbackResource /o/app\nRequestHeader set X-First %{{REDIRECT_URL}}e");
    config_scenario(&text, FILES, |scene, _| {
        scene.fetch("GET /a", FRESH, "For a").is(200, "For a");
        scene.fetch("GET /b", FRESH, "For b").is(200, "For b");
    });
}

#[test]
fn overriding_covers_hits_and_comes_after_stale_content() {
    let text = format!("{PROXY}ProxyErrorOverride On 404 401 500\nErrorDocument 404 /error.html");
    config_scenario(&text, FILES, |scene, _| {
        scene.fetch("GET /o/a", "404\nCache-Control: max-age=600\nETag: \"1\"", "Theirs").is(404, "Sorry");
        for _ in 0..3 {
            scene.hit("GET /o/a").is(404, "Sorry").lacks("ETag");
        }
        let challenge = scene.fetch("GET /o/b", "401\nWWW-Authenticate: Bearer\nX-Trace: 1", "Theirs");
        assert!(challenge.has("WWW-Authenticate", "Bearer").lacks("X-Trace").text().starts_with("401 "));
        scene.fetch("GET /o/c", "403", "Theirs").is(403, "Theirs");
        scene.store_stale("GET /o/d", "200\nCache-Control: max-age=1, stale-if-error=600", "Old");
        scene.fetch("GET /o/d", "500", "Theirs").is(200, "Old");
    });
}

#[test]
fn a_document_is_filtered_and_a_fragment_gets_none() {
    let text = "DocumentRoot www\nAddOutputFilter INCLUDES;DEFLATE .shtml\nErrorDocument 404 /error.shtml";
    config_scenario(text, FILES, |scene, _| {
        assert_eq!(scene.send("GET /error.shtml").response().status(), 200);
        scene.send("GET /a").response().is(404, "No /a");
        scene.send("GET /%3Cb\nAccept-Encoding: gzip").response().decoded().is(404, "No /&lt;b");
        assert!(!scene.send("GET /page.shtml").response().text().contains("No /"));
    });
}

#[test]
fn documents_reach_http2_clients_from_an_access_file() {
    let folder = Folder::new();
    folder.write_old("www/error.html", "Sorry");
    folder.write_old("www/.htaccess", "ErrorDocument 404 /error.html");
    let path =
        folder.write("httpd.conf", "DocumentRoot www\n<Directory www>\nAllowOverride FileInfo\n</Directory>");
    let cache = Cache::start(&format!("--config {} --http2-cleartext on", path.display()));
    let mut curl = std::process::Command::new("curl");
    curl.args(["-s", "--noproxy", "*", "--http2-prior-knowledge", "-w", " %{http_code} %{http_version}"]);
    assert_eq!(output_of(curl.arg(format!("http://{}/a", cache.addresses()[0]))), b"Sorry 404 2");
}

#[test]
fn a_fallback_stands_in_for_missing_files_and_cannot_loop() {
    let text = "DocumentRoot www\nFallbackResource /app/index.html\n\
        <Location /lost>\nFallbackResource absent.html\n</Location>\n\
        <Location /x>\nFallbackResource /y\n</Location>\n<Location /y>\nFallbackResource /x\n</Location>";
    config_scenario(text, FILES, |scene, _| {
        scene.send("GET /users/1?a").response().is(200, "App");
        scene.send("GET /error.html").response().is(200, "Sorry");
        for (path, status) in [("/lost/a", 404), ("/x", 500), ("/.htpasswd", 403)] {
            assert_eq!(scene.send(&format!("GET {path}")).response().status(), status, "{path}");
        }
    });
}
