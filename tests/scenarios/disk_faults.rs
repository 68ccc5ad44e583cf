//! Crashes, damage and failing disks. Requests are answered all the same, and never wrongly.

use std::collections::HashMap;
use std::io::Write;
use std::net::TcpStream;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use rustix::process::{Resource, Signal};

use crate::harness::*;

fn paths(name: &str) -> Vec<String> {
    (0..24).map(|number| format!("/{name}{number}/{}", [900, 20_000, 700_000][number % 3])).collect()
}

/// Returns how many were hits.
fn get_all(scene: &DiskScene<'_>, paths: &[String]) -> usize {
    paths.iter().filter(|path| scene.get(path).cache_status().contains("; hit")).count()
}

#[test]
fn after_kill_9_under_load_every_body_is_right_and_no_invalidation_is_lost() {
    disk_scenario("--memory 1M --disk-size 12M", |scene| {
        let (paths, requests, acknowledged) = (paths("a"), AtomicU64::new(0), Mutex::new(HashMap::new()));
        let check = |path: &str, least: u32, response: &Message| {
            let version = response.field("X-Version").unwrap().parse().unwrap();
            assert!(version >= least, "{path} came back in version {version} after {least} was acknowledged");
            response.is(200, Site::body_of(path, version));
        };
        let least_version = |path: &str| acknowledged.lock().unwrap().get(path).copied().unwrap_or(0);
        let mut hits = 0;
        for round in 0..15 {
            // Each client has paths of its own, and stops when its connection dies.
            let client = |paths: &[String]| -> Option<()> {
                let mut stream = std::io::BufReader::new(TcpStream::connect(scene.cache.address).ok()?);
                loop {
                    let number = requests.fetch_add(1, SeqCst).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 40;
                    let (path, is_write) = (&paths[number as usize % paths.len()], number.is_multiple_of(11));
                    let method = if is_write { "PUT" } else { "GET" };
                    stream
                        .get_mut()
                        .write_all(Client::compose(&format!("{method} {path}")).as_bytes())
                        .ok()?;
                    let mut response = Message::read_head(&mut stream).ok()?;
                    if is_write {
                        acknowledged.lock().unwrap().insert(path.clone(), scene.site.version(path));
                    } else {
                        response.read_body(&mut stream).ok()?;
                        check(path, least_version(path), &response);
                    }
                }
            };
            let kill_at = requests.load(SeqCst) + 20 + round * 37 % 150;
            std::thread::scope(|scope| {
                paths.chunks(8).for_each(|own| _ = scope.spawn(|| client(own)));
                eventually("the load had run", || requests.load(SeqCst) >= kill_at);
                scene.stop(Signal::KILL);
            });
            scene.start_with(&format!("--workers {}", 1 + round % 3), |_| {});
            for path in &paths {
                let response = scene.cache.connect().send(&format!("GET {path}")).response();
                check(path, least_version(path), &response);
                hits += usize::from(response.cache_status().contains("; hit"));
            }
        }
        assert!(hits > 24, "{hits}");
    });
}

#[test]
fn damage_to_any_file_costs_only_the_objects_in_it() {
    for damage in [flip_byte, truncate] {
        disk_scenario("--max-objects 1", |scene| {
            for (round, (ending, is_running)) in
                [(".records", true), (".records", false), (".summary", false), ("", true), ("", false)]
                    .into_iter()
                    .enumerate()
            {
                assert!(scene.clean("-l 1").status.success());
                scene.restart(Signal::TERM, "--workers 1");
                let paths = paths(&format!("plain{round}-"));
                get_all(scene, &paths);
                scene.get("/last/1");
                scene.settle();
                if !is_running {
                    scene.stop(Signal::TERM);
                }
                damage(&if ending.is_empty() { scene.body_files() } else { scene.files(ending) }[0], 0.51);
                if !is_running {
                    scene.start_with("", |_| {});
                }
                assert!((8..24).contains(&get_all(scene, &paths)), "{ending} {is_running}");
                scene.logs_once("has damaged data");
                assert_eq!(get_all(scene, &paths), 24);
            }
        });
    }
}

#[test]
fn a_damaged_journal_empties_the_cache_rather_than_revive_anything() {
    for damage in [flip_byte, truncate] {
        disk_scenario("", |scene| {
            let paths = paths("a");
            get_all(scene, &paths);
            scene.cache.connect().send(&format!("PUT {}", paths[0])).response();
            scene.stop(Signal::TERM);
            damage(&scene.files(".journal")[0], 0.8);
            scene.start_with("", |_| {});
            scene.logs_once("is damaged or missing");
            eventually("the old files were deleted", || scene.used_bytes() < 100_000);
            assert_eq!(get_all(scene, &paths), 0);
        });
    }
}

#[test]
fn a_hot_file_can_be_changed_or_truncated_under_its_readers() {
    for damage in [flip_byte, truncate] {
        disk_scenario("--memory 64M", |scene| {
            // The first is mapped. The second is too large for that, and is mended from the origin.
            let paths = ["/plain/7000000", "/huge/40000000"];
            paths.iter().for_each(|path| _ = scene.get(path));
            scene.restart(Signal::TERM, "");
            eventually("it moved to memory", || !scene.get(paths[0]).cache_status().contains("disk"));
            let mut clients = paths.map(|_| scene.cache.connect());
            let heads: Vec<_> = clients
                .iter_mut()
                .zip(paths)
                .map(|(client, path)| client.send(&format!("GET {path}")).head())
                .collect();
            scene.body_files().iter().for_each(|file| damage(file, 0.9));
            for ((client, head), path) in clients.iter_mut().zip(heads).zip(paths) {
                client.finish(head).is(200, scene.site.body(path));
                scene.get(path);
            }
        });
    }
}

fn serves_from_memory_and_says_once(scene: &DiskScene<'_>, trouble: &str) {
    let paths = paths("later");
    get_all(scene, &paths);
    assert_eq!(get_all(scene, &paths), 24);
    scene.get("/huge/80000000");
    scene.get_range("/sliced/5000000", 2_000_000..4_000_000);
    scene.logs_once(trouble);
}

#[test]
fn a_disk_that_refuses_to_grow_costs_no_request() {
    disk_scenario("", |scene| {
        scene.stop(Signal::TERM);
        scene.start_with("", |command| limit(command, Resource::Fsize, 50_000));
        serves_from_memory_and_says_once(scene, "cannot be written: File too large");
    });
}

#[test]
#[cfg_attr(not(debug_assertions), ignore = "only debug builds can inject faults")]
fn a_full_or_hung_disk_costs_no_request() {
    for (fault, trouble) in [("full", "cannot be written: No space left"), ("hung", "cannot keep up")] {
        disk_scenario("", |scene| {
            scene.stop(Signal::TERM);
            scene.start_with("", |command| _ = command.env("QUICKHIT_DISK_FAULTS", fault));
            serves_from_memory_and_says_once(scene, trouble);
            scene.stop(Signal::TERM);
            scene.cache.logs("objects were not written to disk");
        });
    }
}

#[test]
#[cfg_attr(not(debug_assertions), ignore = "only debug builds can inject faults")]
fn a_device_that_fails_at_random_never_yields_a_wrong_byte() {
    disk_scenario("--memory 1M --disk-size 8M", |scene| {
        let (paths, mut hits) = (paths("a"), 0);
        for seed in 1..=4 {
            scene.stop(Signal::TERM);
            scene.start_with("", |command| _ = command.env("QUICKHIT_DISK_FAULTS", seed.to_string()));
            for round in 0..6 {
                scene.cache.connect().send(&format!("PUT {}", paths[(seed * 5 + round) % 24])).response();
                hits += get_all(scene, &paths);
                scene.get_range("/sliced/4000000", round * 500_000..round * 500_000 + 1_200_000);
            }
            assert!(scene.cache.log().contains("the disk cache"), "seed {seed} injected nothing");
        }
        assert!(hits > 50, "{hits}");
    });
}

#[test]
#[cfg_attr(not(debug_assertions), ignore = "only debug builds can inject faults")]
fn a_journal_that_finds_no_room_is_given_up_rather_than_outgrow_the_disk_or_lose_a_purge() {
    disk_scenario("--disk-size 1M --admin 127.0.0.1:0", |scene| {
        scene.get("/old/1000");
        scene.stop(Signal::TERM);
        scene.start_with("", |command| _ = command.env("QUICKHIT_DISK_FAULTS", "hung"));
        // No sweep can finish while this waits to be written, so the bans stay.
        scene.get("/stuck/1000");
        for batch in 0..12 {
            let tags: String = (0..4000).map(|number| format!("{batch}-{number},")).collect();
            scene.cache.admin(&format!("POST /purge?tag={tags}"));
            assert!(scene.used_bytes() <= 1 << 20);
        }
        scene.logs_once("--disk-size leaves it no room");
        scene.cache.purge("prefix=/old");
        scene.restart(Signal::KILL, "");
        assert!(!scene.has("/old/1000"));
    });
}

#[test]
fn a_directory_that_turns_read_only_costs_no_request_and_loses_no_invalidation() {
    disk_scenario("", |scene| {
        scene.get("/old/1000");
        scene.stop(Signal::TERM);
        // Root would write regardless. Any other user fails to drop this, and does not need to.
        let obey_permissions = || {
            let _ = rustix::thread::remove_capability_from_bounding_set(
                rustix::thread::CapabilitySet::DAC_OVERRIDE,
            );
            Ok(())
        };
        // SAFETY: the closure makes one system call and allocates nothing.
        scene.start_with("", |command| _ = unsafe { command.pre_exec(obey_permissions) });
        let set_mode = |scene: &DiskScene<'_>, mode| {
            for directory in [scene.directory.clone(), scene.directory.join("quickhit.segments")] {
                std::fs::set_permissions(directory, PermissionsExt::from_mode(mode)).unwrap();
            }
        };
        set_mode(scene, 0o500);
        serves_from_memory_and_says_once(scene, "cannot be written: Permission denied");
        scene.get("/old/1000").has_status("hit");
        scene.cache.connect().send("PUT /old/1000").response();
        scene.stop(Signal::KILL);
        set_mode(scene, 0o700);
        scene.start_with("", |_| {});
        assert!(!scene.has("/old/1000"));
    });
}

#[test]
fn a_directory_that_vanishes_is_made_again() {
    disk_scenario("--max-objects 1", |scene| {
        let paths = paths("a");
        get_all(scene, &paths);
        scene.settle();
        eventually("it could be removed", || std::fs::remove_dir_all(&scene.directory).is_ok());
        get_all(scene, &paths);
        scene.logs_once("has vanished");
        eventually("the journal was back", || !scene.files(".journal").is_empty());
        eventually("the disk was in use again", || get_all(scene, &paths) == 24);
        scene.restart(Signal::TERM, "");
        assert!(get_all(scene, &paths) > 0);
    });
}
