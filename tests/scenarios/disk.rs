//! The disk tier, while nothing fails.

use std::collections::HashMap;
use std::os::unix::fs::{MetadataExt, PermissionsExt};

use rustix::process::Signal;

use crate::harness::*;

const SIZES: [&str; 6] = ["/a/0", "/a/1000", "/a/100000", "/a/262144", "/a/262145", "/a/5000000"];

#[test]
fn objects_of_every_size_survive_restarts_with_other_workers_and_levels() {
    disk_scenario("", |scene| {
        SIZES.iter().for_each(|path| _ = scene.get(path).has_status("stored"));
        scene.settle();
        for (signal, flags) in
            [(Signal::KILL, "--workers 3"), (Signal::TERM, "--workers 1 --dir-levels 1 --dir-length 3")]
        {
            scene.restart(signal, flags);
            for path in SIZES {
                assert!((500..=600).contains(&scene.get(path).has_status("hit; detail=disk").ttl()));
            }
            scene.get_range("/a/5000000", 4_000_001..4_300_000).has_status("hit");
        }
        scene.get("/b/300000");
        scene.settle();
        let shape = |file: &std::path::PathBuf| {
            file.strip_prefix(&scene.directory).unwrap().iter().map(|part| part.len()).collect()
        };
        assert_eq!(
            scene.body_files().iter().map(shape).collect::<Vec<Vec<_>>>(),
            [vec![2, 2, 22], vec![3, 22], vec![2, 2, 22]]
        );
    });
}

#[test]
fn an_object_reaches_the_disk_unprompted() {
    disk_scenario("", |scene| {
        scene.get("/a/1000");
        eventually("it was written", || {
            scene.files(".summary").iter().any(|file| file.metadata().unwrap().len() > 0)
        });
        scene.restart(Signal::KILL, "");
        scene.get("/a/1000").has_status("hit");
    });
}

#[test]
fn what_memory_evicts_comes_from_disk_and_moves_back_when_it_turns_hot() {
    disk_scenario("--max-objects 1", |scene| {
        SIZES.iter().for_each(|path| _ = scene.get(path));
        scene.get("/last/1");
        for path in SIZES {
            scene.get(path).has_status("hit; detail=disk");
            eventually("it moved to memory", || {
                !scene.get(path).has_status("hit").cache_status().contains("disk")
            });
        }
    });
}

#[test]
fn variants_and_refreshed_lifetimes_survive_and_invalidated_objects_do_not() {
    on_both_drivers(|driver| {
        let (directory, origin) = (tempfile::tempdir().unwrap(), Origin::start("127.0.0.1:0"));
        let flags = format!("--origin {} --cache-dir {} {driver}", origin.url(), directory.path().display());
        let mut scene = Scene { cache: Cache::start(&flags), origin };
        let (large, variants) = (pattern(1, 1_000_000), ["GET /v", "GET /v\nX-A: 1", "GET /v\nX-A: 2"]);
        variants.iter().for_each(|request| _ = scene.fetch(request, &format!("{FRESH}\nVary: X-A"), request));
        for (request, body) in [("GET /small", &large[..10]), ("GET /large", &large)] {
            scene.fetch(request, "200\nCache-Control: max-age=0\nETag: \"a\"", body);
            scene.fetch(request, "304\nCache-Control: max-age=600\nX-New: yes", "");
        }
        for request in ["GET /deleted", "GET /replaced", "GET /private"] {
            scene.fetch(request, FRESH, "old");
        }
        assert!(
            command(&format!("clean -a -p {}", directory.path().display()))
                .output()
                .unwrap()
                .status
                .success()
        );
        scene.fetch("GET /replaced\nCache-Control: no-cache", FRESH, "new");
        scene.fetch("GET /private\nCache-Control: no-cache", "200\nCache-Control: private", "new");
        scene.fetch("DELETE /deleted", "204", "");
        scene.cache.signal(Signal::KILL);
        scene.cache.wait();

        scene.cache = Cache::start(&format!("{flags} --workers 3"));
        eventually("the index was recovered", || scene.is_cached("GET /v") && scene.is_cached("GET /large"));
        variants.iter().for_each(|request| _ = scene.hit(request).is(200, request));
        scene.hit("GET /small").is(200, &large[..10]).has("X-New", "yes");
        scene.hit("GET /large").is(200, &large).has("X-New", "yes");
        assert!(
            !scene.is_cached("GET /v\nX-A: 3")
                && !scene.is_cached("GET /deleted")
                && !scene.is_cached("GET /private")
        );
        assert!(!scene.is_cached("GET /replaced") || scene.hit("GET /replaced").text() == "new");
    });
}

#[test]
fn a_body_far_larger_than_memory_is_filled_followed_and_served_in_constant_memory() {
    on_both_drivers(|driver| {
        let (directory, origin) = (tempfile::tempdir().unwrap(), Origin::start("127.0.0.1:0"));
        let flags = format!(
            "--origin {} --cache-dir {} --memory 4M {driver}",
            origin.url(),
            directory.path().display()
        );
        let (scene, body) = (Scene { cache: Cache::start(&flags), origin }, pattern(1, 80_000_123));
        for (request, is_chunked) in [("GET /announced", false), ("GET /chunked", true)] {
            let mut first = scene.send(request);
            let mut exchange = scene.origin.next();
            let framing = if is_chunked {
                "Transfer-Encoding: chunked".into()
            } else {
                format!("Content-Length: {}", body.len())
            };
            exchange.head(&format!("{FRESH}\n{framing}"));
            let mut send =
                |data: &[u8]| _ = if is_chunked { exchange.chunk(data) } else { exchange.write(data) };
            // The first client reads nothing until the end, and the second comes when half is past.
            send(&body[..40_000_000]);
            let mut late = scene.send(request);
            let mut late_response = late.head();
            late.read_body_to(&mut late_response, 40_000_000);
            let (mut ranged, part) = (
                scene.send(&format!("{request}\nRange: bytes=1000000-1000009")),
                &body[1_000_000..1_000_010],
            );
            if is_chunked {
                // Only the origin knows the total yet.
                scene.origin.next().reply("206\nContent-Range: bytes 1000000-1000009/80000123", part);
            }
            ranged.response().is(206, part).has("Content-Range", "bytes 1000000-1000009/80000123");
            send(&body[40_000_000..]);
            send(&[]);
            late.finish(late_response).is(200, &body);
            first.response().is(200, &body);
            scene.hit(request).is(200, &body);
            scene.hit(&format!("{request}\nRange: bytes=-200")).is(206, &body[body.len() - 200..]);
        }
        scene.cache.stayed_within_memory();
    });
}

#[test]
fn the_directory_keeps_to_its_size_and_keeps_what_is_used() {
    disk_scenario("--disk-size 8M --memory 1M", |scene| {
        let hot = ["/hot/1000", "/hot/40000", "/hot/400000"];
        for number in 0..400 {
            scene.get(&format!("/{number}/{}", [3000, 30_000, 300_000][number % 3]));
            if number % 10 == 0 {
                hot.iter().for_each(|path| _ = scene.get(path));
                assert!(scene.used_bytes() <= 8 << 20);
            }
        }
        assert_eq!(
            scene.site.take_requests().iter().filter(|request| request.starts_with("/hot")).count(),
            3
        );
        scene.restart(Signal::TERM, "");
        assert!(hot.iter().all(|path| scene.has(path)) && scene.has("/399/3000") && !scene.has("/1/30000"));
        assert!(scene.used_bytes() > 5 << 20);

        scene.restart(Signal::TERM, "--disk-size 2M");
        eventually("it shrank", || scene.used_bytes() <= 2 << 20);
    });
}

/// What the file system holds for the cache, deleted files included. The server is paused meanwhile,
/// or a file and the one that takes its place could both be counted.
fn taken_bytes(scene: &DiskScene<'_>) -> u64 {
    let entries = |name: &str| {
        let listed = std::fs::read_dir(format!("/proc/{}/{name}", scene.cache.id())).unwrap();
        listed.flatten().map(|entry| entry.path())
    };
    let is_running = |task: std::path::PathBuf| {
        std::fs::read_to_string(task.join("stat")).is_ok_and(|stat| !stat.contains(") T "))
    };
    scene.cache.signal(Signal::STOP);
    eventually("the server paused", || !entries("task").any(is_running));
    let open =
        entries("fd").filter(|link| link.read_link().is_ok_and(|file| file.starts_with(&scene.directory)));
    let files = open.chain(files_in(&scene.directory)).filter_map(|path| path.metadata().ok());
    let sizes: HashMap<_, _> = files.map(|file| (file.ino(), file.blocks() * 512)).collect();
    scene.cache.signal(Signal::CONT);
    sizes.values().sum()
}

#[track_caller]
fn takes_at_most(scene: &DiskScene<'_>, limit_bytes: u64) {
    let taken = taken_bytes(scene);
    assert!(taken <= limit_bytes, "{taken} bytes of {limit_bytes}");
}

#[test]
fn segments_and_files_that_churn_deletes_are_not_kept_open() {
    disk_scenario("--disk-size 2M", |scene| {
        for (length, count) in [(30_000, 300), (300_000, 40)] {
            for number in 0..count {
                scene.get(&format!("/{number}/{length}"));
                if number % (count / 20) == 0 {
                    takes_at_most(scene, 2 << 20);
                }
            }
        }
    });
}

#[test]
fn files_that_slow_readers_hold_count_until_they_are_done() {
    disk_scenario("--disk-size 32M --memory 128M", |scene| {
        // The first is small enough to be mapped.
        let paths = ["/hot/1000000", "/hot/8000000", "/hot/8000001", "/cold/8000000"];
        paths.iter().for_each(|path| _ = scene.get(path));
        scene.restart(Signal::TERM, "");
        let readers = paths.map(|path| {
            if path.starts_with("/hot") {
                eventually("it moved to memory", || !scene.get(path).cache_status().contains("disk"));
            }
            let mut client = scene.cache.connect();
            let head = client.send(&format!("GET {path}")).head();
            scene.cache.connect().send(&format!("PUT {path}")).response();
            (client, head)
        });
        for number in 0..20 {
            scene.get(&format!("/{number}/2000000"));
            scene.settle();
            takes_at_most(scene, 32 << 20);
        }
        for ((mut client, head), path) in readers.into_iter().zip(paths) {
            client.finish(head).is(200, Site::body_of(path, 0));
        }
        assert!(scene.clean("-l 1").status.success());
        eventually("all the space was given back", || taken_bytes(scene) < 100_000);
    });
}

#[test]
fn repeating_a_purge_takes_no_more_of_the_disk() {
    disk_scenario("--disk-size 1M --admin 127.0.0.1:0", |scene| {
        scene.get("/kept/1000");
        for purge in ["tag=a&", "soft=1&tag=a&", "prefix=/gone&"] {
            for _ in 0..3 {
                scene.get("/gone/1000");
                scene.site.change("/gone/1000");
                scene.settle();
                scene.cache.purge(&format!("{}prefix=/gone", purge.repeat(3000)));
                assert!(scene.files(".journal")[0].metadata().unwrap().len() < 10_000);
            }
        }
        scene.restart(Signal::KILL, "");
        assert!(scene.has("/kept/1000") && !scene.has("/gone/1000"));
    });
}

#[test]
fn purges_of_many_tags_and_urls_keep_to_the_size_and_outlast_a_crash() {
    disk_scenario("--disk-size 1M --admin 127.0.0.1:0", |scene| {
        for (round, kind) in ["tag=", "url=/", "url=http://site.test/"].into_iter().enumerate() {
            let paths: Vec<_> = (0..300).map(|number| format!("/{round}-{number}/2500")).collect();
            paths.iter().for_each(|path| _ = scene.get(path));
            scene.settle();
            let purged = &paths[200..];
            scene.cache.purge(&purged.iter().map(|path| format!("url={path}&")).collect::<String>());
            for batch in 0..8 {
                scene
                    .cache
                    .purge(&(0..1800).map(|number| format!("{kind}{batch}-{number}&")).collect::<String>());
                takes_at_most(scene, 1 << 20);
            }
            eventually("the bans were swept", || scene.cache.metric("pending_purges") < 200.0);
            scene.get("/later/1000");
            scene.settle();
            scene.restart(Signal::KILL, "");
            assert!(scene.has("/later/1000") && !purged.iter().any(|path| scene.has(path)), "{kind}");
        }
    });
}

#[test]
fn stale_objects_go_before_older_fresh_ones() {
    disk_scenario("--disk-size 8M --max-objects 1", |scene| {
        let paths = |name: &str, count| -> Vec<_> {
            (0..count).map(|number| format!("/{name}{number}/{}", [20_000, 300_000][number % 2])).collect()
        };
        let (old, brief, new) = (paths("old", 12), paths("brief", 28), paths("new", 20));
        old.iter().chain(&brief).for_each(|path| _ = scene.get(path));
        let is_stale = |path| {
            scene
                .cache
                .connect()
                .send(&format!("HEAD {path}\nCache-Control: only-if-cached"))
                .response()
                .status()
                == 504
        };
        eventually("the brief ones expired", || is_stale(&brief[27]));
        new.iter().for_each(|path| _ = scene.get(path));
        scene.settle();
        assert!(
            old.iter().chain(&new).all(|path| scene.has(path)) && !brief.iter().all(|path| scene.has(path))
        );
    });
}

#[test]
fn the_directory_is_private_locked_versioned_and_shared_with_strangers_files() {
    disk_scenario("--disk-size 1M", |scene| {
        let fails_with = |scene: &DiskScene<'_>, expected: &str| {
            let output = command(&format!("{} --listen 127.0.0.1:0", scene.flags)).output().unwrap();
            assert!(
                !output.status.success() && String::from_utf8_lossy(&output.stderr).contains(expected),
                "{output:?}"
            );
        };
        fails_with(scene, "in use by another quickhit");
        scene.stop(Signal::TERM);
        let strangers =
            ["notes.txt", "ab/cd/abcdefghijklmnopqrstuv", "ab/cd/x.data", "quickhit.segments/1.records"];
        for stranger in strangers.map(|name| scene.directory.join(name)) {
            std::fs::create_dir_all(stranger.parent().unwrap()).unwrap();
            std::fs::write(stranger, "theirs").unwrap();
        }
        std::fs::set_permissions(&scene.directory, PermissionsExt::from_mode(0o755)).unwrap();
        scene.start_with("", |_| {});
        assert_eq!(scene.directory.metadata().unwrap().permissions().mode() & 0o777, 0o700);
        (0..30).for_each(|number| _ = scene.get(&format!("/{number}/100000")));
        scene.stop(Signal::TERM);
        assert!(scene.clean("-r -l 1").status.success());
        assert!(strangers.iter().all(|name| scene.directory.join(name).exists()));

        std::fs::write(scene.directory.join("quickhit.format"), "quickhit cache format 3\n").unwrap();
        fails_with(scene, "has format 3, which needs a newer quickhit");
    });
}

/// `tests/fixtures/README.md` says how the directory was made. It must open in every later version.
#[test]
fn a_directory_of_format_1_opens_whole() {
    let (directory, origin) = (tempfile::tempdir().unwrap(), Origin::start("127.0.0.1:0"));
    let fixture = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/format-1/.");
    assert!(
        std::process::Command::new("cp")
            .args(["-r", fixture])
            .arg(directory.path())
            .status()
            .unwrap()
            .success()
    );
    let path = directory.path().display();
    let verified = command(&format!("clean --verify -p {path}")).output().unwrap();
    assert!(
        String::from_utf8_lossy(&verified.stderr).starts_with("6 entries checked, 0 damaged"),
        "{verified:?}"
    );

    let scene =
        Scene { cache: Cache::start(&format!("--origin {} --cache-dir {path}", origin.url())), origin };
    assert!(command(&format!("clean -a -p {path}")).output().unwrap().status.success());
    scene.hit("GET /small").is(200, "small").has("Content-Type", "text/plain");
    scene.hit("GET /small\nIf-None-Match: \"v1\"").is(304, "");
    scene.hit("GET /varies\nX-A: 1").is(200, "1");
    scene.hit("GET /varies\nX-A: 2").is(200, "2");
    scene.hit("GET /replaced").is(200, "new");
    scene.hit("GET /large").is(200, "large".repeat(14_000));
    scene.hit("GET /sliced\nRange: bytes=1048576-").is(206, "the last piece");
    assert!(!scene.is_cached("GET /deleted"));
}

#[test]
fn an_object_from_disk_that_is_invalidated_meanwhile_does_not_stand_in_for_an_error() {
    let (directory, origin) = (tempfile::tempdir().unwrap(), Origin::start("127.0.0.1:0"));
    let flags =
        format!("--origin {} --cache-dir {} --max-objects 1", origin.url(), directory.path().display());
    let scene = Scene { cache: Cache::start(&flags), origin };
    scene.fetch("GET /a", "200\nCache-Control: max-age=10\nAge: 20", "old");
    scene.fetch("GET /b", FRESH, "takes its place in memory");
    let mut client = scene.send("GET /a");
    let failing = scene.origin.next();
    scene.fetch("DELETE /a", "204", "");
    failing.reply("503", "down");
    client.response().is(503, "down");
}
