//! A cache directory of format 2.

use std::path::Path;
use std::process::Command;

use rustix::process::Signal;

use super::fixture;
use super::history::{
    FORWARDED_SITE, Fate, LASTING, Node, TAGS, are_all_found, partitioned_requests, requests_that_are,
};
use crate::harness::*;

const PIECE_BYTES: usize = 1 << 20;
const LAST_PIECE: &str = "the last piece";

fn large_body() -> String {
    "large".repeat(14_000)
}

fn copy_of_fixture() -> Folder {
    let folder = Folder::new();
    output_of(Command::new("cp").arg("-r").arg(fixture("format-2")).arg(folder.path("cache")));
    folder
}

/// A barrier: listing waits for recovery, and for what is queued to be written.
fn settle(directory: &Path) {
    output_of(command("clean -a -p").arg(directory));
}

fn open(directory: &Path, flags: &str) -> Node {
    let node = Node::start("disk", &format!("--cache-dir {} {flags}", directory.display()));
    settle(directory);
    node
}

fn stop(node: Node) {
    node.cache.signal(Signal::TERM);
    assert!(node.cache.wait().success());
}

fn with_fixture(script: impl Fn(&Node) + Sync) {
    on_both_drivers(|driver| {
        let folder = copy_of_fixture();
        script(&open(&folder.path("cache"), driver));
    });
}

#[test]
fn every_checksum_holds() {
    let folder = copy_of_fixture();
    let verified = command(&format!("clean --verify -p {folder}/cache")).output().unwrap();
    let report = String::from_utf8_lossy(&verified.stderr);
    assert!(verified.status.success() && report.contains(" 0 damaged"), "{verified:?}");
    assert!(!report.starts_with("0 entries"), "{report}");
}

#[test]
fn responses_and_variants_are_found() {
    with_fixture(|node| {
        are_all_found(requests_that_are(Fate::Fresh), "disk", |request| node.look_up(request));
        node.look_up("GET /small").has("Content-Type", "text/plain").has("X-Kept", "yes");
        node.look_up("GET /small\nIf-None-Match: \"1\"").is(304, "");
        node.look_up("GET /small\nIf-Modified-Since: Fri, 14 Jul 2017 02:40:00 GMT").is(304, "");
        node.look_up("GET /hidden/surrogate-key").lacks("Surrogate-Key");
        node.misses("GET /varies\nX-A: 4");
        node.misses("GET /authorized\nAuthorization: Bearer two");
    });
}

#[test]
fn bodies_of_every_kind_are_found() {
    with_fixture(|node| {
        node.look_up("GET /empty").is(404, "").has_status("hit");
        node.look_up("GET /large").is(200, large_body()).has_status("hit");
        node.look_up(&format!("GET /sliced\nRange: bytes={PIECE_BYTES}-")).is(206, LAST_PIECE);

        // The piece that was never fetched must not be read as zeros.
        let first_piece = pattern(1, PIECE_BYTES);
        let range = format!("0-{}", PIECE_BYTES - 1);
        let mut client = node.send("GET /sliced");
        let exchange = node.origin.next();
        exchange.request.has("Range", &format!("bytes={range}"));
        let head = format!("206\n{LASTING}\nContent-Range: bytes {range}/{}", PIECE_BYTES + LAST_PIECE.len());
        std::thread::scope(|scope| {
            scope.spawn(|| exchange.reply(&head, &first_piece));
            client.response().is(200, [&first_piece, LAST_PIECE.as_bytes()].concat());
        });
    });
}

#[test]
fn entries_are_found_under_their_rules() {
    with_fixture(|node| {
        are_all_found(partitioned_requests().iter().map(String::as_str), "disk", |request| {
            node.look_up(request)
        });
        node.look_up("GET /edit/variable\nX-Colour: red").has("X-Colour", "red");
        node.misses("GET /edit/variable\nX-Colour: blue");
        node.misses("GET /rewrite/field\nX-Colour: blue");
        assert_eq!(node.look_up("GET /rule/variable").status(), 403);
        assert_eq!(node.look_up("GET /login/all").status(), 401);
    });
}

#[test]
fn the_journal_keeps_purged_responses_away() {
    with_fixture(|node| requests_that_are(Fate::Gone).for_each(|request| node.misses(request)));
}

#[test]
fn softly_purged_responses_are_revalidated() {
    with_fixture(|node| {
        for request in requests_that_are(Fate::Stale) {
            assert_eq!(node.look_up(request).status(), 504, "{request}");
            let mut client = node.send(request);
            let exchange = node.origin.next();
            exchange.request.has("If-None-Match", "\"1\"");
            exchange.reply(&format!("304\n{LASTING}"), "");
            client.response().is(200, request).has_status("fwd=stale");
        }
    });
}

#[test]
fn tags_still_purge_also_when_hidden() {
    with_fixture(|node| {
        for (tag, request) in TAGS {
            node.look_up(request).is(200, request);
            node.cache.purge(&format!("tag={tag}"));
            node.misses(request);
        }
    });
}

/// A version that converts the directory must lose neither entries nor bans on the way.
#[test]
fn a_second_start_finds_the_same() {
    let folder = copy_of_fixture();
    let directory = folder.path("cache");
    stop(open(&directory, ""));
    let node = open(&directory, "");
    are_all_found(requests_that_are(Fate::Fresh), "disk", |request| node.look_up(request));
    requests_that_are(Fate::Gone).for_each(|request| node.misses(request));
}

#[test]
#[ignore = "writes a fixture into QUICKHIT_NEW_FIXTURES, if that is set"]
fn write_fixture() {
    let Some(parent) = std::env::var_os("QUICKHIT_NEW_FIXTURES") else { return };
    let directory = Path::new(&parent).join("disk");
    std::fs::create_dir(&directory).unwrap();
    // Segments of 32 KiB, so that a body of two blocks gets a file.
    let node = open(&directory, "--disk-size 4M");
    node.play(|_| settle(&directory));

    let forwarded_site = Origin::start(FORWARDED_SITE);
    for request in partitioned_requests() {
        let origin = if request.contains(FORWARDED_SITE) { &forwarded_site } else { &node.origin };
        node.store(&request, "", origin);
    }

    let total = PIECE_BYTES + LAST_PIECE.len();
    let part = format!("206\nContent-Range: bytes {PIECE_BYTES}-{}/{total}", total - 1);
    for (request, head, body) in [
        ("GET /empty", "404", ""),
        ("GET /large", "200", &large_body()),
        (&format!("GET /sliced\nRange: bytes={PIECE_BYTES}-"), &part, LAST_PIECE),
    ] {
        let mut client = node.send(request);
        node.origin.next().reply(&format!("{head}\n{LASTING}"), body);
        assert_eq!(client.response().text(), body);
    }
    settle(&directory);
    stop(node);
}
