//! Other people's clients and tests.

use std::process::Command;

use crate::harness::*;

/// The document at `/`, after its scripts have run.
fn load_in_chromium(scene: &Scene, pki: &Pki) -> String {
    let mut chromium = Command::new("chromium");
    chromium.args([
        "--headless",
        "--no-sandbox",
        "--ignore-certificate-errors",
        "--no-proxy-server",
        "--disable-background-networking",
        "--dump-dom",
    ]);
    chromium.args([
        "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
        &format!("--user-data-dir={}/profile", pki.0),
    ]);
    String::from_utf8_lossy(&output_of(chromium.arg(format!("https://{}/", scene.cache.address)))).into()
}

#[test]
#[ignore = "needs the Debian packages openssl, curl, nghttp2-client and chromium"]
fn curl_gets_the_same_entries_as_over_http_1() {
    tls_scenario("--compress", |scene, pki| {
        let (large, text) = (pattern(1, 5_000_000), "text ".repeat(100));
        pki.0.write("upload", &large);
        let respond = |mut exchange: Exchange| match exchange.read_body().unwrap() {
            request if request.line.starts_with("POST") => exchange.reply("200", &request.body),
            request if request.line.contains("/large") => {
                exchange.reply(&format!("{FRESH}\nETag: \"1\""), &large)
            }
            request if request.line.contains("/broken") => _ = exchange.chunked_head(FRESH).chunk(&large),
            request => {
                request.has("Via", "2.0 quickhit").has("X-Forwarded-Host", "site.test");
                exchange.head("103\nLink: </a>").chunked_head(&format!("{FRESH}\nContent-Type: text/plain"));
                exchange.chunk(&text).write("0\r\n\r\n");
            }
        };
        scene.origin.answering(respond, || {
            for (options, path, said, body) in [
                ("--http1.1", "/large", "stored", Some(&large[..])),
                ("", "/large", "http/2 200", Some(&large)),
                ("-r 10-19", "/large", "; hit", Some(&large[10..20])),
                ("-H If-None-Match:\"1\"", "/large", "http/2 304", Some(&[])),
                ("-I -o /dev/null", "/large", "content-length: 5000000", Some(&[])),
                ("", "/text", "http/2 103", Some(text.as_bytes())),
                ("--compressed", "/text", "content-encoding: br", Some(text.as_bytes())),
                ("--data-binary @upload", "/echo", "http/2 200", Some(&large)),
                ("-X POST -T upload -H Content-Length:", "/echo", "http/2 200", Some(&large)),
                ("", "/broken", "", None),
            ] {
                let (head, received) = curl(pki, scene.cache.address, options, path);
                assert!(head.contains(said) && received.as_deref() == body, "{options} {path}: {head}");
            }
        });
    });
}

#[test]
#[ignore = "needs the Debian packages openssl, curl, nghttp2-client and chromium"]
fn nghttp_and_h2load_get_every_stream_whole() {
    tls_scenario("", |scene, pki| {
        let (url, large) = (format!("https://{}", scene.cache.address), pattern(2, 300_000));
        let respond = |mut exchange: Exchange| match &exchange.request.line {
            line if line.contains("/large") => exchange.reply(FRESH, &large),
            line if line.contains("/trailer") => {
                _ = exchange.chunked_head("200").chunk("a").write("0\r\nX-Sum: 7\r\n\r\n")
            }
            line if line.contains("/pass") => exchange.reply("200\nCache-Control: no-store", "pass"),
            _ => exchange.reply(FRESH, "small"),
        };
        let run = |words: String| {
            let mut words = words.split(' ');
            output_of(Command::new(words.next().unwrap()).args(words).current_dir(pki.0.path("")))
        };
        scene.origin.answering(respond, || {
            assert!(run(format!("nghttp -y -w 10 -W 12 {url}/large")) == large);
            assert!(String::from_utf8_lossy(&run(format!("nghttp -yv {url}/trailer"))).contains("x-sum: 7"));
            let report = String::from_utf8(run(format!(
                "h2load -n 3000 -c 4 -m 100 {url}/small {url}/large {url}/pass"
            )))
            .unwrap();
            assert!(
                report.contains("3000 succeeded")
                    && report.contains("3000 2xx")
                    && report.contains("(300009000) data"),
                "{report}"
            );
        });
    });
}

#[test]
#[ignore = "needs the Debian packages openssl, curl, nghttp2-client and chromium"]
fn chromium_loads_a_page_over_http_2() {
    tls_scenario("", |scene, pki| {
        let script = "document.write('by ' + performance.getEntriesByType('navigation')[0].nextHopProtocol)";
        let respond = |exchange: Exchange| match exchange.request.line.contains(".js") {
            true => exchange.reply(&format!("{FRESH}\nContent-Type: text/javascript"), script),
            false => exchange
                .reply(&format!("{FRESH}\nContent-Type: text/html"), "<body><script src=/a.js></script>"),
        };
        assert!(scene.origin.answering(respond, || load_in_chromium(scene, pki)).contains("by h2"));
    });
}

#[test]
#[ignore = "needs the Debian packages openssl, curl, nodejs and chromium"]
fn an_early_answer_to_an_upload_reaches_curl_node_and_chromium() {
    const NODE: &str = "
        const client = require('http2').connect(process.argv[1], { rejectUnauthorized: false });
        const stream = client.request({ ':method': 'POST', ':path': '/upload' });
        stream.on('response', head => process.stdout.write(head[':status'] + ' '));
        stream.on('data', data => process.stdout.write(data)).on('end', () => process.exit(0));
        stream.end(Buffer.alloc(8e6));";
    const PAGE: &str = "<body><script>
        const request = new XMLHttpRequest();
        request.open('POST', '/upload', false);
        request.send(new Uint8Array(8e6));
        document.write(request.status + ' ' + request.responseText);
        </script>";
    tls_scenario("", |scene, pki| {
        pki.0.write("upload", vec![0; 8_000_000]);
        let address = scene.cache.address;
        let respond = |mut exchange: Exchange| {
            if exchange.request.line.starts_with("GET") {
                return exchange.reply("200\nContent-Type: text/html", PAGE);
            }
            exchange.chunked_head("413").chunk("too large").chunk("");
            exchange.sees_close();
        };
        scene.origin.answering(respond, || {
            for options in ["--data-binary @upload", "-X POST -T upload -H Content-Length:"] {
                let (head, body) = curl(pki, address, options, "/upload");
                assert!(head.contains("http/2 413") && body.as_deref() == Some(b"too large"), "{head}");
            }
            let said = output_of(Command::new("node").args(["-e", NODE, &format!("https://{address}")]));
            assert_eq!(said, b"413 too large");
            assert!(load_in_chromium(scene, pki).contains("413 too large"));
        });
    });
}

#[test]
#[ignore = "needs httpwg-cli, which scripts/test installs"]
fn all_of_httpwgs_cases_for_rfc_9113_pass() {
    // It runs on io_uring alone.
    if drivers().len() == 1 {
        return;
    }
    super::cleartext_scenario("", |scene| {
        let respond = |mut exchange: Exchange| {
            if exchange.read_body().is_ok() {
                exchange.reply("200", "hello");
            }
        };
        let mut httpwg = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/target/tools/bin/httpwg"));
        httpwg.args(["--address", &scene.cache.address.to_string()]).env("BUFFET_NUM_BUFS", "8192");
        httpwg.args(["--connect-timeout", "10000", "--frame-timeout", "10000"]).env("RUST_LOG", "error");
        let output = scene.origin.answering(respond, || httpwg.output().unwrap());
        let report = String::from_utf8_lossy(&output.stderr) + String::from_utf8_lossy(&output.stdout);
        assert!(output.status.success() && report.contains("107/107"), "{report}");
    });
}
