//! Changing the configuration, and the binary, under load.

use std::io::BufRead;
use std::net::TcpStream;
use std::os::unix::net::UnixDatagram;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use rustix::process::{Pid, Signal, kill_process};

use crate::harness::*;

#[track_caller]
fn reload(cache: &Cache, folder: &Folder, text: &str, outcome: &str) {
    let before = cache.log().matches(outcome).count();
    folder.write("httpd.conf", text);
    cache.signal(Signal::HUP);
    eventually(outcome, || cache.log().matches(outcome).count() > before);
}

/// Runs `script` while `ask` is called over and over on other threads.
fn under_load(ask: impl Fn(&mut Option<Client>) + Sync, script: impl FnOnce()) {
    struct Finish<'a>(&'a AtomicBool);
    impl Drop for Finish<'_> {
        fn drop(&mut self) {
            self.0.store(true, SeqCst);
        }
    }
    let is_done = AtomicBool::new(false);
    std::thread::scope(|scope| {
        for _ in 0..3 {
            scope.spawn(|| {
                let mut connection = None;
                while !is_done.load(SeqCst) {
                    ask(&mut connection);
                    std::thread::sleep(std::time::Duration::from_micros(500));
                }
            });
        }
        let _finish = Finish(&is_done);
        script();
    });
}

const PROXY: &str = "ProxyPass / ${ORIGIN}/\nCacheEnable mem /\n";

#[test]
fn a_reload_drops_no_request_and_keeps_the_cache() {
    config_scenario(PROXY, &[], |scene, folder| {
        scene.fetch("GET /kept", FRESH, "kept");
        let (mut slow, exchange) = (scene.send("GET /slow"), scene.origin.next());
        let hit = |kept: &mut Option<Client>| {
            kept.get_or_insert_with(|| scene.cache.connect())
                .send("GET /kept")
                .response()
                .is(200, "kept")
                .lacks("Connection");
            scene.hit("GET /kept");
        };
        under_load(hit, || {
            for number in 0..10 {
                reload(
                    &scene.cache,
                    folder,
                    &format!("ProxyPass /moved !\nRedirect /moved /{number}\n{PROXY}"),
                    "is reloaded",
                );
                scene.send("GET /moved").response().has("Location", &format!("http://site.test/{number}"));
            }
        });
        exchange.reply(FRESH, "slow");
        slow.response().is(200, "slow");
        assert_eq!(scene.cache.metric("reloads_total"), 10.0);
    });
}

#[test]
fn a_bad_file_leaves_the_old_one_running_and_says_why() {
    config_scenario("Redirect gone /", &[], |scene, folder| {
        for (text, cause) in [
            ("Redirekt / /a", "httpd.conf:1: unknown directive Redirekt"),
            ("CustomLog absent/log common", "cannot write"),
        ] {
            reload(&scene.cache, folder, text, "the old configuration stays");
            scene.cache.logs(cause);
            assert_eq!(scene.send("GET /").response().status(), 410);
        }
        reload(&scene.cache, folder, "MCacheSize 1024", "--memory needs a restart");
        assert_eq!(scene.cache.metric("reload_failures_total"), 2.0);
    });
}

#[test]
fn a_reload_reads_access_files_and_new_rules_cover_old_entries() {
    let text = format!(
        "ProxyPass /local !\n{PROXY}DocumentRoot www\n<Directory www>\nAllowOverride All\n</Directory>\n"
    );
    config_scenario(&text, &[("www/local/a", "a")], |scene, folder| {
        scene.fetch("GET /secret", FRESH, "secret");
        let mut client = scene.cache.connect();
        let mut statuses =
            || ["/secret", "/local/a"].map(|path| client.send(&format!("GET {path}")).response().status());
        (0..3).for_each(|_| assert_eq!(statuses(), [200, 200]));
        folder.write("www/local/.htaccess", "Require all denied");
        reload(
            &scene.cache,
            folder,
            &format!("{text}<Location /secret>\nRequire ip 10.0.0.1\n</Location>"),
            "is reloaded",
        );
        assert_eq!(statuses(), [403, 403]);
    });
}

#[test]
fn a_reload_opens_and_closes_ports() {
    let (folder, [kept, dropped, added]) = (Folder::new(), [(); 3].map(|()| free_address()));
    let path = folder.write("httpd.conf", format!("Listen {kept}\nListen {dropped}"));
    let cache = Cache::start_with("--listen", |command| {
        *command = crate::harness::command(&format!("--config {}", path.display()))
    });
    reload(&cache, &folder, &format!("Listen {added}\nListen {kept}"), "is reloaded");
    [kept, added]
        .iter()
        .for_each(|address| assert_eq!(Client::connect(*address).send("GET /").response().status(), 404));
    eventually("the port was closed", || TcpStream::connect(dropped).is_err());
}

/// The process that took over. It is killed when this is dropped.
struct Successor(Pid);

impl Successor {
    fn of(cache: &mut Cache, folder: &Folder) -> Self {
        cache.output.read_line(&mut String::new()).unwrap();
        Self(
            Pid::from_raw(std::fs::read_to_string(folder.path("pid")).unwrap().trim().parse().unwrap())
                .unwrap(),
        )
    }
}

impl Drop for Successor {
    fn drop(&mut self) {
        let _ = kill_process(self.0, Signal::KILL);
    }
}

#[test]
fn a_new_process_takes_over_with_no_refusal_and_keeps_the_disk_cache() {
    on_both_drivers(|driver| {
        let (origin, folder) = (Origin::start("127.0.0.1:0"), Folder::new());
        let user = if rustix::process::geteuid().is_root() { "User nobody" } else { "" };
        let text = format!(
            "ProxyPass /ping !\nRedirect gone /ping\nProxyPass / {}/\nCacheEnable disk /\nCacheRoot {folder}/cache\nPidFile pid\nCustomLog log %U\n{user}",
            origin.url()
        );
        let path = folder.write("httpd.conf", text);
        // The new process is started by its name, and by a user who may not see the build directory.
        let binary = folder.path("quickhit");
        output_of(std::process::Command::new("cp").arg(env!("CARGO_BIN_EXE_quickhit")).arg(&binary));
        let cache = Cache::start_with(
            &format!("--config {} --admin 127.0.0.1:0 {driver}", path.display()),
            |command| {
                std::os::unix::process::CommandExt::arg0(command, &binary);
            },
        );
        let mut scene = Scene { cache, origin };
        let large = pattern(1, 700_000);
        [("/small", &b"small"[..]), ("/large", &large), ("/written", b"old")]
            .iter()
            .for_each(|(path, body)| drop(scene.fetch(&format!("GET {path}"), FRESH, body)));
        let (mut writer, write) = (scene.send("DELETE /written"), scene.origin.next());

        let (address, mut successor) = (scene.cache.address, None);
        let ping =
            |_: &mut _| assert_eq!(Client::connect(address).send("GET /ping").response().status(), 410);
        under_load(ping, || {
            scene.cache.signal(Signal::USR2);
            successor = Some(Successor::of(&mut scene.cache, &folder));
        });
        assert_ne!(successor.as_ref().unwrap().0.as_raw_pid() as u32, scene.cache.id());
        eventually("the cache was recovered", || scene.is_cached("GET /written"));
        scene.hit("GET /small").is(200, "small");
        scene.hit("GET /large").is(200, &large);

        // The old process is still at work, and what it invalidates counts in the new one.
        write.reply("204", "");
        assert_eq!(writer.response().status(), 204);
        assert!(!scene.is_cached("GET /written"));
        assert!(scene.cache.wait().success());
        scene.cache.purge("url=/small");
        scene.fetch("GET /small", FRESH, "new").has_status("stored");
        eventually("the new process logged", || {
            std::fs::read_to_string(folder.path("log")).unwrap().matches("/small").count() == 3
        });
        assert!(
            String::from_utf8_lossy(&output_of(&mut command(&format!("clean -a -p {folder}/cache"))))
                .contains("/large")
        );
    });
}

#[test]
fn a_new_process_that_cannot_start_leaves_the_old_one_whole() {
    let text = "ProxyPass / ${ORIGIN}/\nCacheEnable mem /";
    config_scenario(text, &[], |scene, folder| {
        scene.fetch("GET /", FRESH, "kept");
        folder.write("httpd.conf", "Nonsense");
        scene.cache.signal(Signal::USR2);
        scene.cache.logs("the upgrade has failed");
        scene.cache.logs("unknown directive Nonsense");
        scene.cache.logs("(exit status: 1)");
        scene.hit("GET /").is(200, "kept");
    });
}

fn ancestors(process: u32) -> Vec<u32> {
    let parent = |process: &u32| {
        let status = std::fs::read_to_string(format!("/proc/{process}/status")).ok()?;
        status.lines().find_map(|line| line.strip_prefix("PPid:")?.trim().parse().ok())
    };
    std::iter::successors(parent(&process), parent).collect()
}

#[test]
fn the_new_process_is_left_to_the_supervisor_while_the_old_one_drains() {
    let folder = Folder::new();
    let manager = UnixDatagram::bind(folder.path("notify")).unwrap();
    manager.set_read_timeout(Some(PATIENCE)).unwrap();
    let origin = Origin::start("127.0.0.1:0");
    let cache = Cache::start_with(&format!("--origin {} --pid-file {folder}/pid", origin.url()), |command| {
        command.env("NOTIFY_SOCKET", folder.path("notify"));
    });
    let mut scene = Scene { cache, origin };
    let mut client = scene.send("GET /slow");
    let exchange = scene.origin.next();
    scene.cache.signal(Signal::USR2);
    let successor = Successor::of(&mut scene.cache, &folder);
    let id = successor.0.as_raw_pid().cast_unsigned();
    for expected in ["READY=1\n".into(), format!("MAINPID={id}\n")] {
        let mut message = [0; 256];
        let length = manager.recv(&mut message).unwrap();
        assert_eq!(String::from_utf8_lossy(&message[..length]), expected);
    }
    // Only its parent hears of its end.
    assert!(!ancestors(id).contains(&scene.cache.id()));

    drop(successor);
    exchange.reply("200", "whole");
    client.response().is(200, "whole");
}

#[test]
fn a_new_process_that_is_out_of_step_is_not_left_behind() {
    let folder = Folder::new();
    let binary = folder.path("quickhit");
    let alone = format!("echo $$ >{folder}/pid; printf nonsense >&0; exec sleep 60");
    let launched =
        format!("sleep 60 & echo $! >{folder}/pid; printf \"process $!\" >&0; printf nonsense >&0; wait $!");
    for script in [alone, launched] {
        let cache = Cache::start_with("--origin http://127.0.0.1:1", |command| {
            std::os::unix::process::CommandExt::arg0(command, &binary);
        });
        // Copied by another process: a file that this one has had open for writing may be busy.
        let script = folder.write("script", format!("#!/bin/sh\n{script}\n"));
        output_of(std::process::Command::new("install").arg(script).arg(&binary));
        cache.signal(Signal::USR2);
        cache.logs("out of step");
        let id = std::fs::read_to_string(folder.path("pid")).unwrap();
        assert!(!std::fs::exists(format!("/proc/{}", id.trim())).unwrap());
    }
}

#[test]
fn an_invalidation_passes_through_two_upgrades() {
    let (origin, folder) = (Origin::start("127.0.0.1:0"), Folder::new());
    let cache = Cache::start(&format!("--origin {} --pid-file {folder}/pid", origin.url()));
    let mut scene = Scene { cache, origin };
    let (mut writer, write) = (scene.send("DELETE /"), scene.origin.next());
    scene.cache.signal(Signal::USR2);
    let second = Successor::of(&mut scene.cache, &folder);
    kill_process(second.0, Signal::USR2).unwrap();
    let _third = Successor::of(&mut scene.cache, &folder);
    eventually("both had handed over", || scene.cache.log().matches("has taken over").count() == 2);
    scene.fetch("GET /", FRESH, "old").has_status("stored");
    write.reply("204", "");
    assert_eq!(writer.response().status(), 204);
    assert!(!scene.is_cached("GET /"));
}

#[test]
fn a_bad_cache_directory_fails_an_upgrade_before_the_disk_is_given_up() {
    let (origin, folder) = (Origin::start("127.0.0.1:0"), Folder::new());
    let text = |root| format!("ProxyPass / {}/\nCacheEnable disk /\nCacheRoot {folder}/{root}", origin.url());
    let cache = Cache::start(&format!("--config {}", folder.write("httpd.conf", text("cache")).display()));
    folder.write("httpd.conf", text("httpd.conf/cache"));
    cache.signal(Signal::USR2);
    cache.logs("the upgrade has failed");
    assert!(!cache.log().contains("given up") && folder.path("cache/quickhit.journal").exists());
}

#[test]
fn systemd_is_told_of_each_state() {
    let folder = Folder::new();
    let manager = UnixDatagram::bind(folder.path("notify")).unwrap();
    manager.set_read_timeout(Some(PATIENCE)).unwrap();
    let cache = Cache::start_with("--origin http://127.0.0.1:1", |command| {
        _ = command.env("NOTIFY_SOCKET", folder.path("notify"))
    });
    for (signal, expected) in [
        (None, "READY=1"),
        (Some(Signal::HUP), "RELOADING=1"),
        (None, "READY=1"),
        (Some(Signal::TERM), "STOPPING=1"),
    ] {
        signal.into_iter().for_each(|signal| cache.signal(signal));
        let mut message = [0; 256];
        manager.recv(&mut message).unwrap();
        assert!(message.starts_with(expected.as_bytes()), "{expected}");
    }
}
