//! Steps of the wall clock, made with libfaketime.

use std::process::Command;

use rustix::process::Signal;

use crate::harness::*;

const BRIEF: &str = "200\nCache-Control: max-age=1";

fn step(folder: &Folder, offset: &str) {
    std::fs::rename(folder.write("next", offset), folder.path("offset")).unwrap();
}

fn start(origin: &Origin, folder: &Folder, driver: &str) -> Cache {
    let library = output_of(Command::new("faketime").args(["-m", "-f", "+0", "printenv", "LD_PRELOAD"]));
    let flags =
        format!("--origin {} --cache-dir {folder}/cache --header-timeout 200ms {driver}", origin.url());
    Cache::start_with(&flags, |command| {
        command
            .env("LD_PRELOAD", String::from_utf8(library).unwrap().trim())
            .env("FAKETIME_TIMESTAMP_FILE", folder.path("offset"));
        command.env("FAKETIME_NO_CACHE", "1").env("FAKETIME_DONT_FAKE_MONOTONIC", "1");
    })
}

#[test]
#[ignore = "needs the Debian package faketime"]
fn a_step_neither_revives_nor_ages_a_response_and_timers_go_on() {
    on_both_drivers(|driver| {
        let (origin, folder) = (Origin::start("127.0.0.1:0"), Folder::new());
        step(&folder, "+0");
        let mut scene = Scene { cache: start(&origin, &folder, driver), origin };
        let year = |scene: &Scene| {
            scene.send("GET /none\nCache-Control: only-if-cached").response().field("Date").unwrap()[12..16]
                .to_owned()
        };
        let is_right = |scene: &Scene| {
            scene.is_cached("GET /fresh") && !scene.is_cached("GET /stale") && !scene.is_cached("GET /later")
        };
        scene.fetch("GET /fresh", FRESH, "fresh");
        scene.store_stale("GET /stale", BRIEF, "stale");
        for offset in ["+2y", "-2y"] {
            let before = year(&scene);
            step(&folder, offset);
            assert_ne!(year(&scene), before);
            scene.store_stale("GET /later", BRIEF, "later");
            assert!(is_right(&scene));
            assert_eq!(scene.cache.connect().write("GET /").head().status(), 408);
        }
        // The last is a step back while the server is stopped.
        for offset in ["-2y", "-3y"] {
            scene.cache.signal(Signal::TERM);
            scene.cache.wait();
            step(&folder, offset);
            scene.cache = start(&scene.origin, &folder, driver);
            eventually("the disk was read", || scene.is_cached("GET /fresh"));
            assert!(is_right(&scene));
        }
    });
}
