//! `LimitRequestBody` and its kin.

use std::process::Command;

use super::{has_notice, status};
use crate::harness::*;

const BODY: &str = "ProxyPass / ${ORIGIN}/\nLimitRequestBody 5\nProtocols h2c http/1.1
    <Location /open>\nLimitRequestBody 0\n</Location>";

#[test]
fn a_large_body_is_refused_before_it_is_invited() {
    config_scenario(BODY, &[], |scene, _| {
        assert_eq!(scene.send("POST /\nContent-Length: 6\nExpect: 100-continue").head().status(), 413);
        let chunks = "3\r\nabc\r\n3\r\ndef\r\n0\r\n\r\n";
        assert_eq!(scene.send("POST /\nTransfer-Encoding: chunked").write(chunks).response().status(), 413);
        scene.origin.has_no_request();
        for (request, body) in
            [("POST /\nContent-Length: 5", "abcde"), ("POST /open\nTransfer-Encoding: chunked", chunks)]
        {
            let mut client = scene.send(request);
            client.write(body);
            scene.origin.next().reply("200", "");
            client.response().is(200, "");
        }
    });
}

#[test]
fn a_body_is_counted_after_the_origin_has_its_start() {
    config_scenario(BODY, &[], |scene, _| {
        let mut client = scene.send("POST /\nTransfer-Encoding: chunked");
        client.write("3\r\nabc\r\n");
        let mut exchange = scene.origin.next();
        assert_eq!(client.write("3\r\ndef\r\n0\r\n\r\n").response().status(), 413);
        assert!(exchange.read_body().is_err());
    });
}

#[test]
#[ignore = "needs the Debian package curl"]
fn an_http2_body_is_limited_with_or_without_a_length() {
    config_scenario(BODY, &[("upload", "abcdef")], |scene, folder| {
        for source in ["upload", "-"] {
            let mut curl = Command::new("curl");
            curl.args(["-si", "--noproxy", "*", "--http2-prior-knowledge", "-T", source]);
            curl.arg(format!("http://{}/a", scene.cache.address)).current_dir(folder.path(""));
            let output = curl.stdin(std::fs::File::open(folder.path("upload")).unwrap()).output().unwrap();
            assert!(output.stdout.starts_with(b"HTTP/2 413"), "{output:?}");
        }
    });
}

#[test]
fn limits_on_the_head_hold_for_hits() {
    let text = "ProxyPass / ${ORIGIN}/\nCacheEnable mem /\nLimitRequestFields 2\nLimitRequestFieldSize 20
        LimitRequestLine 20\n<Location />\nAllowMethods GET\n</Location>";
    config_scenario(text, &[], |scene, _| {
        scene.fetch("GET /", FRESH, "a");
        scene.hit("GET /\nA: 45678901234567890");
        assert_eq!(status(scene, "GET /\nA: 456789012345678901"), 400);
        assert_eq!(status(scene, "GET /\nA: 1\nB: 2"), 400);
        assert_eq!(status(scene, "GET /1234567"), 414);
        scene.send("DELETE /").response().has("Allow", "GET, HEAD");
    });
    has_notice("LimitRequestFields 1000", "cannot raise");
}
