//! `MultiViews`.

use crate::harness::*;

const FILES: &[(&str, &str)] = &[
    ("www/index.html.en", "Hello"),
    ("www/index.html.de", "Hallo"),
    ("www/index.html.fr", "Salut"),
    ("www/secret.txt", "Secret"),
    ("www/app.js.js", "Plain"),
    ("www/app.js.gz", "Packed bytes"),
    ("www/page.shtml", "<!--#include virtual=\"/index\" -->"),
];
const SITE: &str = "DocumentRoot www\nOptions +MultiViews\nCacheEnable mem /\nExpiresActive On\nExpiresDefault A600\n\
    AddLanguage en .en\nAddLanguage de .de\nAddLanguage fr .fr\nAddEncoding gzip .gz\nRemoveType .gz\n\
    AddOutputFilter INCLUDES .shtml\n<FilesMatch \\.(fr|txt)$>\nRequire all denied\n</FilesMatch>";

#[test]
fn each_client_gets_its_own_variant_from_the_cache() {
    config_scenario(SITE, FILES, |scene, _| {
        for path in ["/", "/index", "/index.html", "/page.shtml"] {
            for (language, body) in [("en", "Hello"), ("de", "Hallo")].repeat(2) {
                let response = scene.send(&format!("GET {path}\nAccept-Language: {language}")).response();
                response.is(200, body);
                if path != "/page.shtml" {
                    response
                        .has("Vary", "Accept-Language")
                        .has("Content-Location", &format!("index.html.{language}"));
                }
            }
        }
        let tag = scene.hit("GET /index\nAccept-Language: en").field("ETag").unwrap();
        let again = |language| {
            scene.send(&format!("GET /\nAccept-Language: {language}\nIf-None-Match: {tag}")).response()
        };
        again("en").is(304, "").has("Vary", "Accept-Language");
        again("de").is(200, "Hallo");
    });
}

#[test]
fn a_coding_goes_only_to_those_who_name_it() {
    config_scenario(SITE, FILES, |scene, _| {
        let packed = scene.send("GET /app.js\nAccept-Encoding: gzip").response();
        packed.is(200, "Packed bytes").has("Content-Encoding", "gzip").has("Vary", "Accept-Encoding");
        for field in ["", "\nAccept-Encoding: br", "\nAccept-Encoding: gzip;q=0"] {
            scene.send(&format!("GET /app.js{field}")).response().is(200, "Plain");
        }
    });
}

#[test]
fn a_refused_variant_is_neither_sent_nor_named() {
    config_scenario(SITE, FILES, |scene, _| {
        assert_eq!(scene.send("GET /secret").response().status(), 403);
        let response = scene.send("GET /index\nAccept-Language: fr").response();
        assert!(response.status() == 406 && response.text().ends_with("index.html.de, index.html.en\n"));
    });
}
