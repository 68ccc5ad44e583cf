//! `quickhit warm`.

use std::io::Write;

use crate::harness::*;

const INDEX: &str = "<sitemapindex><sitemap><loc>http://site.test/index.xml</loc></sitemap>\
    <sitemap><loc>http://site.test/pages.xml.gz</loc></sitemap></sitemapindex>";
const PAGES: &str = "\u{feff}<?xml version='1.0'?>\r\n<urlset xmlns:image='i'>\
    <url><loc> http://site.test/a?b=1&amp;c=2 </loc><image:image><image:loc>http://site.test/i</image:loc></image:image></url>\
    <url><loc><![CDATA[http://site.test/private]]></loc></url></urlset>";

/// Whether it succeeded, and all that it printed.
fn warm(scene: &Scene, source: &str) -> (bool, String) {
    let respond = |exchange: Exchange| match exchange.request.line.clone() {
        request if request.contains("/index.xml") => exchange.reply(FRESH, INDEX),
        request if request.contains("/pages.xml.gz") => {
            let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
            encoder.write_all(PAGES.as_bytes()).unwrap();
            exchange.reply(FRESH, encoder.finish().unwrap());
        }
        request if request.contains("/list") => exchange.reply(FRESH, "# pages\r\nhttps://site.test/s\r\n"),
        request if request.contains("/private") => exchange.reply("200\nCache-Control: private", "mine"),
        _ => exchange.reply(FRESH, "page"),
    };
    let flags = format!("warm {source} --cache {}", scene.cache.addresses()[0]);
    let output = scene.origin.answering(respond, || command(&flags).output().unwrap());
    (output.status.success(), String::from_utf8([output.stdout, output.stderr].concat()).unwrap())
}

#[test]
fn warm_follows_an_index_and_waits_out_a_limit() {
    scenario("--miss-rate-limit 2/s --miss-rate-limit-burst 2", |scene| {
        for summary in ["1 stored, 0 already cached, 1 not storable", "0 stored, 1 already cached"] {
            let (succeeded, text) = warm(scene, "http://site.test/index.xml");
            assert!(succeeded && text.contains(&format!("2 URLs: {summary}")), "{text}");
        }
        scene.hit("GET /a?b=1&c=2").is(200, "page");
    });
}

#[test]
fn warm_fills_the_https_entry_or_says_why_not() {
    scenario("--trusted-proxy 127.0.0.1", |scene| {
        let (succeeded, text) = warm(scene, "http://site.test/list");
        assert!(succeeded, "{text}");
        scene.hit("GET /s\nX-Forwarded-Proto: https");
    });
    scenario("", |scene| {
        let (succeeded, text) = warm(scene, "http://site.test/list");
        assert!(!succeeded && text.contains("--trusted-proxy"), "{text}");
    });
}
