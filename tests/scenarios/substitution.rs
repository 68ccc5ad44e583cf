//! The filters `SUBSTITUTE` and `INFLATE`.

use std::io::Write;

use crate::harness::*;

const SITE: &str = "ProxyPass / ${ORIGIN}/\nCacheEnable mem /\nSubstitute s|inner|public|n\n";
const PAGE: &str = "200\nCache-Control: max-age=600\nContent-Type: text/html\nETag: \"1\"";

fn gzip(text: &str) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(text.as_bytes()).unwrap();
    encoder.finish().unwrap()
}

#[test]
fn a_page_is_fetched_once_for_every_coding_and_range() {
    let text = format!("{SITE}Protocols h2c http/1.1\nAddOutputFilterByType SUBSTITUTE;DEFLATE text/html");
    config_scenario(&text, &[], |scene, _| {
        let (source, page) = ("inner inner\n".repeat(9000), "public public\n".repeat(9000));
        let (asked, first) = scene.exchange("GET /\nAccept-Encoding: gzip", PAGE, source);
        asked.has("Accept-Encoding", "identity");
        first.decoded().is(200, &page).lacks("ETag").has("Cache-Control", "max-age=600");
        for _ in 0..2 {
            scene.hit("GET /").is(200, &page).lacks("ETag");
            let coded = scene.hit("GET /\nAccept-Encoding: gzip");
            coded.has("Content-Encoding", "gzip");
            coded.decoded().is(200, &page);
            scene.hit("GET /\nRange: bytes=7-12").is(206, "public");
        }
        let url = format!("http://{}/", scene.cache.addresses()[0]);
        let mut over_http2 = std::process::Command::new("curl");
        over_http2.args(["-s", "--noproxy", "*", "--http2-prior-knowledge", &url]);
        let fetched =
            scene.origin.answering(|exchange| exchange.reply(PAGE, "inner"), || output_of(&mut over_http2));
        assert!(fetched.starts_with(b"public"));
        scene.fetch("GET /a.png", "200\nContent-Type: image/png", "inner").is(200, "inner");
    });
}

#[test]
fn lines_are_sent_as_they_come_and_may_lie_across_chunks() {
    config_scenario(&format!("{SITE}SetOutputFilter SUBSTITUTE"), &[], |scene, _| {
        for head in ["200\nCache-Control: no-store", FRESH] {
            let mut client = scene.send(&format!("GET /{}", head.len()));
            let mut exchange = scene.origin.next();
            exchange.chunked_head(head).chunk("inner\nin");
            let head = client.head();
            exchange.chunk("ner").chunk("");
            client.finish(head).is(200, "public\npublic");
        }
    });
}

#[test]
fn long_lines_and_runaway_rules_leave_the_page_whole() {
    let rules = "SetOutputFilter SUBSTITUTE\nSubstituteMaxLineLength 100\nSubstitute s/^(a+)+$/x/";
    config_scenario(&format!("{SITE}{rules}"), &[], |scene, _| {
        scene.fetch("GET /long", "200", "inner ".repeat(500)).is(200, "public ".repeat(500));
        scene.cache.logs("longer than SubstituteMaxLineLength");
        let line = "a".repeat(60) + "b";
        scene.fetch("GET /hard", "200", &line).is(200, &line);
    });
}

#[test]
fn gzip_is_inflated_for_includes_and_rules() {
    config_scenario(&format!("{SITE}SetOutputFilter INFLATE;INCLUDES;SUBSTITUTE"), &[], |scene, _| {
        let head = format!("{PAGE}\nContent-Encoding: gzip\nVary: Accept-Encoding");
        scene.fetch("GET /part", &head, gzip("inner part")).is(200, "public part");
        let padding = "0123456789\n".repeat(100_000);
        let source = gzip(&format!("inner <!--#include virtual=\"/part\" -->{padding}"));
        let page = format!("public public part{padding}");
        scene.fetch("GET /", &head, source).is(200, &page).lacks("Content-Encoding");
        scene.hit("GET /").is(200, &page).lacks("Content-Encoding");
        scene.hit("GET /\nAccept-Encoding: gzip").is(200, &page).lacks("Content-Encoding");
    });
}

#[test]
fn gzip_that_stops_short_does_not_look_whole() {
    config_scenario(&format!("{SITE}SetOutputFilter INFLATE"), &[], |scene, _| {
        let (head, coded) = (format!("{PAGE}\nContent-Encoding: gzip"), gzip("inner"));
        scene.fetch("GET /whole", &head, &coded).is(200, "inner").lacks("ETag");
        scene.fetch("GET /plain", PAGE, "inner").is(200, "inner").has("ETag", "\"1\"");
        let url = format!("http://{}/short", scene.cache.addresses()[0]);
        let fetch =
            || std::process::Command::new("curl").args(["-s", "--noproxy", "*", &url]).output().unwrap();
        let output =
            scene.origin.answering(|exchange| exchange.reply(&head, &coded[..coded.len() - 4]), fetch);
        assert!(!output.status.success());
    });
}

#[test]
fn a_changed_file_is_substituted_anew() {
    let access_file = "SetOutputFilter SUBSTITUTE\nSubstitute s/a/b/";
    let text = "DocumentRoot www\n<Directory www>\nAllowOverride FileInfo\n</Directory>";
    config_scenario(text, &[("www/.htaccess", access_file), ("www/x.txt", "a1")], |scene, folder| {
        (0..3).for_each(|_| _ = scene.send("GET /x.txt").response().is(200, "b1"));
        folder.write("www/x.txt", "a22");
        eventually("it changed", || scene.send("GET /x.txt").response().text() == "b22");
    });
}
