//! A response's tags, however its entry is made or changed.

use rustix::process::Signal;

use crate::harness::*;

#[test]
fn every_field_that_a_purge_may_name_is_read_from_responses() {
    scenario("--purge-from 127.0.0.1", |scene| {
        for name in quickhit::policy::tags::FIELDS.into_iter().filter(|name| *name != "xkey-softpurge") {
            for list in ["a node:1", "a,node:1", "node:1, a", "public:node:1"] {
                scene.fetch("GET /page", &format!("{FRESH}\n{name}: {list}"), "");
                assert_eq!(scene.send(&format!("PURGE /\n{name}: node:10")).response().status(), 200);
                assert!(scene.is_cached("GET /page"), "{name}: {list}");
                assert_eq!(scene.send(&format!("PURGE /\n{name}: node:1")).response().status(), 200);
                assert!(!scene.is_cached("GET /page"), "{name}: {list}");
            }
        }
    });
}

#[test]
fn hidden_tags_survive_slices_revalidation_and_a_restart() {
    const LENGTH: usize = 3 << 20;
    const FIELDS: &str = "Cache-Control: max-age=600\nETag: \"a\"";
    on_both_drivers(|driver| {
        let origin = Origin::start("127.0.0.1:0");
        let folder = Folder::new();
        let path = folder.write("httpd.conf", "CacheEnable disk /\nHeader unset Cache-Tags");
        let flags = format!(
            "--config {} --origin {} --cache-dir {folder}/cache --admin 127.0.0.1:0 {driver}",
            path.display(),
            origin.url()
        );
        let mut scene = Scene { cache: Cache::start(&flags), origin };
        let piece =
            format!("206\n{FIELDS}\nCache-Tags: sliced\nContent-Range: bytes 0-{}/{LENGTH}", (1 << 20) - 1);
        scene.fetch("GET /sliced\nRange: bytes=0-9", &piece, pattern(1, 1 << 20)).lacks("Cache-Tags");
        let whole = format!("206\n{FIELDS}\nCache-Tags: small\nContent-Range: bytes 0-1/2");
        scene.fetch("GET /small\nRange: bytes=0-0", &whole, "ab").is(206, "a");
        for (path, method, status) in [("validated", "GET", 304), ("headed", "HEAD", 200)] {
            scene.fetch(&format!("GET /{path}"), &format!("200\n{FIELDS}"), "");
            let head = format!("{status}\n{FIELDS}\nCache-Tags: {path}");
            scene
                .fetch(&format!("{method} /{path}\nCache-Control: no-cache"), &head, "")
                .has_status("stored");
        }
        scene.cache.signal(Signal::TERM);
        scene.cache.wait();
        scene.cache = Cache::start(&flags);
        for name in ["sliced", "small", "validated", "headed"] {
            eventually("it was recovered", || scene.is_cached(&format!("HEAD /{name}")));
            scene.cache.purge(&format!("tag={name}"));
            assert!(!scene.is_cached(&format!("HEAD /{name}")), "{name}");
        }
    });
}

#[test]
fn the_tag_of_a_fragment_purges_the_page_that_was_made_with_it() {
    let text = "ProxyPass / ${ORIGIN}/\nCacheEnable mem /\nCacheQuickHandler off\nAddOutputFilterByType INCLUDES;CACHE text/html";
    config_scenario(text, &[], |scene, _| {
        let fragment = format!("{FRESH}\nxkey: menu");
        let mut client = scene.send("GET /page");
        scene
            .origin
            .next()
            .reply(&format!("{FRESH}\nContent-Type: text/html"), "<!--#include virtual=\"/menu\" -->");
        scene.origin.next().reply(&fragment, "old");
        client.response().is(200, "old");
        scene.hit("GET /page").is(200, "old");
        scene.cache.purge("tag=menu");
        scene.fetch("GET /page", &fragment, "new").is(200, "new");
    });
}
