//! Compression, once before the cache or for each client after it.

use std::io::Write;
use std::process::Command;

use crate::harness::*;

const HTML: &str = "200\nCache-Control: max-age=600\nContent-Type: text/html; charset=utf-8\nETag: \"v1\"";
const CODINGS: [&str; 3] = ["gzip", "br", "zstd"];

fn page(lines: usize) -> String {
    (0..lines).map(|number| format!("<p>Line {number} of the page</p>\n")).collect()
}

#[test]
fn one_fetch_serves_every_coding() {
    scenario("--compress", |scene| {
        for (path, body) in [("/small", page(50)), ("/large", page(40_000))] {
            let head = format!("{HTML}\nVary: Accept-Encoding, Origin\nContent-MD5: x");
            let (forwarded, first) =
                scene.exchange(&format!("GET {path}\nAccept-Encoding: gzip"), &head, &body);
            forwarded.has("Accept-Encoding", "gzip");
            first.decoded().is(200, &body).has("ETag", "\"v1-gzip\"");
            for coding in CODINGS.repeat(2) {
                let request = format!("{path}\nAccept-Encoding: {coding}");
                let response = scene.hit(&format!("GET {request}"));
                response
                    .has("Content-Encoding", coding)
                    .has("Vary", "Accept-Encoding, Origin")
                    .lacks("Content-MD5");
                response.has("ETag", &format!("\"v1-{coding}\""));
                scene.hit(&format!("HEAD {request}")).has("Content-Length", &response.body.len().to_string());
                assert!(response.body.len() < body.len() / 3);
                response.decoded().is(200, &body);
            }
            scene.hit(&format!("GET {path}")).is(200, &body).has("ETag", "\"v1\"").lacks("Content-Encoding");
        }
    });
}

#[test]
fn conditions_and_ranges_keep_the_codings_apart() {
    for flags in ["--compress", "--set-output-filter CACHE;DEFLATE"] {
        scenario(flags, |scene| {
            scene.fetch("GET /", HTML, page(50)).has("Vary", "Accept-Encoding");
            for _ in 0..2 {
                let gzip = |more: &str| scene.hit(&format!("GET /\nAccept-Encoding: gzip\n{more}"));
                gzip("If-None-Match: \"x\", W/\"v1-gzip\"")
                    .is(304, "")
                    .has("ETag", "\"v1-gzip\"")
                    .has("Vary", "Accept-Encoding");
                gzip("If-None-Match: \"v0-gzip\"").decoded().is(200, page(50));
                gzip("Range: bytes=3-6").is(206, "Line").lacks("Content-Encoding").has("ETag", "\"v1\"");
                gzip("Range: bytes=3-6\nIf-Range: \"v1-gzip\"").is(200, page(50));
                gzip("Cache-Control: no-transform").is(200, page(50));
                scene.hit("GET /\nIf-None-Match: \"v1-gzip\"").is(200, page(50));
                scene.hit("GET /\nAccept-Encoding: gzip;q=0").is(200, page(50));
            }
            let (forwarded, _) = scene.exchange("PUT /\nIf-Match: \"v1-gzip\"", "204", "");
            assert!(forwarded.field("If-Match").unwrap().starts_with("\"v1\""));
        });
    }
}

#[test]
fn a_range_never_continues_a_body_in_another_coding() {
    const DATE: &str = "Sun, 06 Nov 1994 08:49:37 GMT";
    let resumptions = [
        "Range: bytes=100-".to_owned(),
        format!("Range: bytes=100-199\nIf-Range: {DATE}"),
        format!("Range: bytes=100-199,300-399\nIf-Range: {DATE}"),
    ];
    for flags in ["--compress", "--set-output-filter CACHE;DEFLATE"] {
        scenario(flags, |scene| {
            let fields = format!("Last-Modified: {DATE}\nAccept-Ranges: bytes");
            scene.fetch("GET /", &format!("{HTML}\n{fields}"), page(50)).has("Accept-Ranges", "bytes");
            for _ in 0..2 {
                scene
                    .hit("GET /\nAccept-Encoding: gzip")
                    .has("Content-Encoding", "gzip")
                    .lacks("Accept-Ranges");
                for more in &resumptions {
                    scene.hit(&format!("GET /\nAccept-Encoding: gzip\n{more}")).decoded().is(200, page(50));
                }
            }
            // These hold plain bytes.
            scene.hit(&format!("GET /\nRange: bytes=100-\nIf-Range: {DATE}")).is(206, &page(50)[100..]);
            scene
                .hit("GET /\nAccept-Encoding: gzip\nRange: bytes=100-\nIf-Range: \"v1\"")
                .is(206, &page(50)[100..]);

            // The origin judges the range of a request that passes.
            let mut client =
                scene.send("GET /other\nAccept-Encoding: gzip\nCache-Control: no-store\nRange: bytes=100-");
            let range = format!("Content-Range: bytes 100-{}/{}", page(50).len() - 1, page(50).len());
            scene.origin.next().reply(&format!("206\nContent-Type: text/html\n{range}"), &page(50)[100..]);
            scene.origin.next().reply(HTML, page(50));
            client.response().decoded().is(200, page(50));
        });
    }
}

#[test]
fn what_must_not_or_need_not_be_compressed_is_left_alone() {
    scenario("--compress", |scene| {
        let mut noise = Vec::new();
        std::io::Read::read_to_end(
            &mut std::io::Read::take(std::fs::File::open("/dev/urandom").unwrap(), 2000),
            &mut noise,
        )
        .unwrap();
        for (path, head, body, varies) in [
            ("/picture", &*format!("{FRESH}\nContent-Type: image/png"), page(50).into_bytes(), false),
            ("/exact", &format!("{HTML}\nCache-Control: no-transform"), page(50).into(), false),
            ("/coded", &format!("{HTML}\nContent-Encoding: x-own"), page(50).into(), true),
            ("/tiny", HTML, "tiny".into(), false),
            ("/noise", HTML, noise, true),
        ] {
            let request = format!("GET {path}\nAccept-Encoding: gzip");
            for response in [scene.fetch(&request, head, &body), scene.hit(&request)] {
                response.is(200, &body);
                assert_eq!(response.field("Vary").is_some(), varies, "{path}");
            }
        }
    });
}

#[test]
fn a_slow_body_is_compressed_as_it_comes() {
    scenario("--compress", |scene| {
        for (path, head) in
            [("/stored", HTML), ("/passed", "200\nCache-Control: no-store\nContent-Type: text/html")]
        {
            let mut client = scene.send(&format!("GET {path}\nAccept-Encoding: gzip"));
            let mut exchange = scene.origin.next();
            exchange.chunked_head(head).chunk(page(50));
            let (mut response, mut decoder) = (client.head(), flate2::write::GzDecoder::new(Vec::new()));
            while decoder.get_ref().len() < page(50).len() {
                let known = response.body.len();
                client.read_body_to(&mut response, known + 1);
                decoder.write_all(&response.body[known..]).and_then(|()| decoder.flush()).unwrap();
            }
            exchange.chunk("end").write("0\r\n\r\n");
            client.finish(response).decoded().is(200, page(50) + "end");
        }
        scene.hit("GET /stored\nAccept-Encoding: gzip").decoded().is(200, page(50) + "end");
    });
}

#[test]
fn a_broken_body_does_not_look_whole() {
    scenario("--compress", |scene| {
        let mut client = scene.send("GET /\nAccept-Encoding: br");
        let mut exchange = scene.origin.next();
        exchange.chunked_head(HTML).chunk(page(50));
        let response = client.head();
        drop(exchange);
        client.sees_break(response);
        assert!(!scene.is_cached("GET /"));
    });
}

#[test]
fn the_coded_body_follows_its_source() {
    scenario("--compress --admin 127.0.0.1:0", |scene| {
        let request = "GET /\nAccept-Encoding: br";
        let doubt = format!("{request}\nCache-Control: no-cache");
        scene.fetch(request, HTML, page(50));
        let (forwarded, response) = scene.exchange(&doubt, "304\nETag: \"v1\"\nX-New: 1", "");
        forwarded.has("If-None-Match", "\"v1\"");
        response.decoded().is(200, page(50)).has("X-New", "1").has("Content-Encoding", "br");
        scene.fetch(&doubt, &HTML.replace("v1", "v2"), page(60)).decoded().is(200, page(60));
        scene.hit(request).decoded().is(200, page(60)).has("ETag", "\"v2-br\"");
        scene.fetch(&doubt, "304\nCache-Control: max-age=600, no-transform", "").is(200, page(60));
        scene.hit(request).is(200, page(60));
        scene.cache.purge("all=1");
        scene.fetch(request, HTML, page(70)).decoded().is(200, page(70));
    });
}

#[test]
fn uploads_pass_through_and_files_are_compressed() {
    let text = "DocumentRoot .\nProxyPass /app ${ORIGIN}\nAddOutputFilterByType DEFLATE text/html\nSetEnvIf X-Old . no-gzip";
    config_scenario(text, &[("index.html", &page(50))], |scene, folder| {
        let mut client =
            scene.send("POST /app\nAccept-Encoding: gzip, br\nContent-Length: 4\nExpect: 100-continue");
        let mut exchange = scene.origin.next();
        exchange.head("100");
        assert_eq!(client.head().status(), 100);
        client.write("body");
        assert_eq!(exchange.read_body().unwrap().text(), "body");
        exchange.reply(HTML, page(50));
        client.response().decoded().is(200, page(50)).has("Content-Encoding", "gzip");

        for _ in 0..2 {
            client
                .send("GET /\nAccept-Encoding: gzip")
                .response()
                .decoded()
                .is(200, page(50))
                .has("Content-Encoding", "gzip");
            client.send("GET /\nAccept-Encoding: gzip\nX-Old: 1").response().is(200, page(50));
        }
        folder.write("index.html", page(60));
        eventually("the change showed", || {
            client.send("GET /\nAccept-Encoding: gzip").response().decoded().text() == page(60)
        });
    });
    is_refused("SetOutputFilter DEFLATE;SED", "SED");
    is_refused("DeflateCompressionLevel 10", "from 1 to 9");
}

#[test]
#[ignore = "needs the Debian package curl"]
fn curl_decodes_each_coding() {
    for flags in [
        "--compress",
        "--set-output-filter CACHE;DEFLATE;BROTLI_COMPRESS;ZSTD_COMPRESS --brotli-compression-quality 1",
    ] {
        scenario(flags, |scene| {
            scene.fetch("GET /", HTML, page(30_000));
            for coding in CODINGS {
                let mut curl = Command::new("curl");
                curl.args([
                    "-sS",
                    "--noproxy",
                    "*",
                    "--compressed",
                    "-w",
                    "%header{content-encoding}",
                    "-H",
                    "Host: site.test",
                ]);
                curl.args([
                    "-H",
                    &format!("Accept-Encoding: {coding}"),
                    &format!("http://{}/", scene.cache.address),
                ]);
                assert!(output_of(&mut curl) == (page(30_000) + coding).as_bytes(), "{coding}");
            }
        });
    }
}

/// As an origin that compresses everything. Returns what it was offered.
fn reply_in_gzip_if_offered(exchange: Exchange, media_type: &str, body: &str) -> String {
    let offer = exchange.request.field("Accept-Encoding").unwrap_or_default();
    let head = format!("{FRESH}\nContent-Type: {media_type}\nVary: Accept-Encoding");
    if offer.contains("gzip") {
        let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::best());
        encoder.write_all(body.as_bytes()).unwrap();
        exchange.reply(&format!("{head}\nContent-Encoding: gzip"), encoder.finish().unwrap());
    } else {
        exchange.reply(&head, body);
    }
    offer
}

#[test]
fn filters_keep_the_origins_own_compression_and_includes_get_the_plain_body() {
    const TILE: &str = "application/vnd.mapbox-vector-tile";
    let source = page(100) + "<esi:remove>hidden</esi:remove>";
    for (flags, path, media_type, offers) in [
        ("", "/a.css", "text/css", &["br, gzip"][..]),
        ("--compress", "/a.pbf", TILE, &["br, gzip"]),
        ("--compress", "/a.css", "text/css", &["br, gzip"]),
        ("--esi", "/a.css", "text/css", &["br, gzip"]),
        ("--esi", "/tiles/1", TILE, &["identity", "br, gzip"]),
        ("--esi", "/page", "text/html", &["identity"]),
        ("--esi", "/api", "application/json", &["identity"]),
        ("--esi", "/user/j.doe", "text/html", &["identity"]),
        ("--esi", "/gone.css", "text/html", &["br, gzip", "identity"]),
    ] {
        scenario(flags, |scene| {
            let expected = if media_type == "text/html" { page(100) } else { source.clone() };
            let mut client = scene.send(&format!("GET {path}\nAccept-Encoding: br, gzip"));
            for offer in offers {
                assert_eq!(
                    reply_in_gzip_if_offered(scene.origin.next(), media_type, &source),
                    *offer,
                    "{flags} {path}"
                );
            }
            let other_spelling = || scene.hit(&format!("GET {path}\nAccept-Encoding: gzip;q=0.9, deflate"));
            for response in [client.response(), other_spelling()] {
                assert!(response.body.len() < source.len() / 3, "{flags} {path}");
                response.decoded().is(200, &expected);
            }
            let respond = |exchange| _ = reply_in_gzip_if_offered(exchange, media_type, &source);
            let plain = scene.origin.answering(respond, || scene.send(&format!("GET {path}")).response());
            plain.is(200, &expected).lacks("Content-Encoding");
            assert!(scene.hit(&format!("GET {path}\nAccept-Encoding: gzip")).body.len() < source.len() / 3);
        });
    }
}

#[test]
fn a_download_is_not_resumed_in_a_coding_that_may_not_be_its_own() {
    for (flags, accepted, validator, status) in [
        ("", "gzip, br", date(-100), 200),
        ("", "gzip", date(-100), 206),
        ("", "gzip, br", "\"v1-gzip\"".into(), 206),
        ("--compress", "gzip", "\"v1-gzip\"".into(), 200),
    ] {
        scenario(flags, |scene| {
            let modified = if validator.starts_with('"') { date(-100) } else { validator.clone() };
            let fields = format!("Content-Encoding: gzip\nVary: Accept-Encoding\nLast-Modified: {modified}");
            let head = format!("{FRESH}\nContent-Type: text/css\nETag: \"v1-gzip\"\n{fields}");
            scene.fetch("GET /a\nAccept-Encoding: gzip", &head, "coded bytes");
            let request =
                format!("GET /a\nAccept-Encoding: {accepted}\nRange: bytes=6-\nIf-Range: {validator}");
            scene.hit(&request).is(status, if status == 200 { "coded bytes" } else { "bytes" });
        });
    }
}

#[test]
fn a_response_that_cannot_be_stored_is_not_asked_for_twice_to_make_it_smaller() {
    scenario("--esi", |scene| {
        let head = "200\nCache-Control: no-store\nContent-Type: application/pdf\nVary: Accept-Encoding";
        scene.fetch("GET /download?token=1\nAccept-Encoding: gzip", head, "once").is(200, "once");
    });
}

#[test]
fn a_page_that_was_stored_compressed_before_includes_were_turned_on_is_fetched_again() {
    let plain = "ProxyPass / ${ORIGIN}/\nCacheEnable mem /\n";
    config_scenario(plain, &[], |scene, folder| {
        let source = page(10) + "<esi:remove>hidden</esi:remove>";
        let respond = |exchange| _ = reply_in_gzip_if_offered(exchange, "text/html", &source);
        scene.origin.answering(respond, || {
            let text = || scene.send("GET /\nAccept-Encoding: gzip").response().decoded().text();
            assert_eq!(text(), source);
            folder.write("httpd.conf", format!("{plain}AddOutputFilterByType ESI text/html"));
            scene.cache.signal(rustix::process::Signal::HUP);
            eventually("it was expanded", || text() == page(10));
        });
    });
}
