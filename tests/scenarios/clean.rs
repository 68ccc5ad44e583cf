//! `quickhit clean`, on a running cache and on a stopped one.

use std::process::{Command, Output};

use rustix::process::{Pid, Signal, kill_process};

use crate::harness::*;

/// Fills a cache, and plays `script` with the server running and then with it stopped.
fn cleaning(script: impl Fn(&mut DiskScene<'_>, &dyn Fn(&mut DiskScene<'_>)) + Sync) {
    for is_running in [true, false] {
        disk_scenario("--max-objects 1", |scene| {
            let store = |paths: [&str; 3]| {
                for path in paths {
                    scene.get(path);
                    // Objects that are stored within one tick of the clock are equally old.
                    let stored = quickhit::runtime::Tick::now();
                    eventually("the clock moved", || quickhit::runtime::Tick::now() > stored);
                }
            };
            store(["/old/200000", "/old/600000", "/brief/200000"]);
            let mut client = scene.cache.connect();
            eventually("one expired", || {
                client.send("HEAD /brief/200000\nCache-Control: only-if-cached").response().status() == 504
            });
            store(["/new/200000", "/new/600000", "/last/0"]);
            if !is_running {
                scene.stop(Signal::TERM);
            }
            // The effect of a cleaning must outlast even a crash.
            script(scene, &|scene| {
                if is_running { scene.restart(Signal::KILL, "") } else { scene.start_with("", |_| {}) }
            });
        });
    }
}

#[track_caller]
fn lines(bytes: &[u8]) -> Vec<String> {
    String::from_utf8_lossy(bytes).lines().map(str::to_owned).collect()
}

#[track_caller]
fn report(output: Output, code: i32) -> Vec<String> {
    assert_eq!(output.status.code(), Some(code), "{output:?}");
    lines(&output.stderr)
}

#[test]
fn trimming_takes_the_expired_and_then_the_oldest() {
    cleaning(|scene, restart| {
        assert_eq!(report(scene.clean("-l 100M"), 0), [""; 0]);
        let dry = report(scene.clean("-Dvt -l1000K"), 0);
        assert!(dry[4].contains("total estimated inodes now") && scene.used_bytes() > 1_800_000, "{dry:?}");
        let real = report(scene.clean("-vn -l1000K"), 0);
        assert_eq!(
            real[..3],
            [
                format!("Cleaned {}. Statistics:", scene.directory.display()),
                "size limit 1000.0K".into(),
                "inodes limit 0".into()
            ]
        );
        assert!(
            real[3].starts_with("total size was 1.7M, total size now ") && real[3].ends_with('K'),
            "{real:?}"
        );
        assert_eq!(
            real[5..],
            [
                "total entries was 6, total entries now 3",
                "3 entries deleted (0 from future, 1 expired, 2 fresh)"
            ]
        );
        assert_eq!(dry[5..], real[5..]);
        // Without -R, the limit is on lengths rather than blocks.
        let lengths =
            files_in(&scene.directory).into_iter().filter_map(|path| Some(path.metadata().ok()?.len()));
        assert!(lengths.sum::<u64>() <= 1000 * 1024);
        restart(scene);
        assert_eq!(["/old/200000", "/old/600000", "/brief/200000"].map(|path| scene.has(path)), [false; 3]);
        scene.get("/new/200000").has_status("hit");
        scene.get("/new/600000").has_status("hit");

        assert!(report(scene.clean("-Dv -l 1M -R 1M"), 0)[5].ends_with("now 0"));
        assert_eq!(scene.body_files().len(), 1);
        report(scene.clean("-L 5"), 0);
        eventually("the large file was deleted", || scene.body_files().is_empty());
    });
}

#[test]
fn urls_are_listed_and_deleted_in_httpds_form() {
    cleaning(|scene, restart| {
        let listed = lines(&scene.clean("-a").stdout);
        assert!(
            listed.len() == 6 && listed.contains(&"http://site.test:80/old/200000?".into()),
            "{listed:?}"
        );
        let detailed = lines(&scene.clean("-A").stdout);
        let columns: Vec<_> =
            detailed.iter().find(|line| line.contains("/new/600000")).unwrap().split(' ').collect();
        let lifetime = columns[6].parse::<i64>().unwrap() - columns[8].parse::<i64>().unwrap();
        assert_eq!(
            (columns.len(), &columns[2..4], &columns[9..]),
            (11, &["600000", "200"][..], &["1", "0"][..])
        );
        assert!((570_000_000..=600_000_000).contains(&lifetime), "{lifetime}");

        report(scene.clean("-D http://site.test/new/200000"), 0);
        let deleted = report(
            scene.clean("-v http://site.test:80/old/600000? http://site.test/last/0 http://site.test/no"),
            0,
        );
        assert_eq!(
            deleted,
            [
                "Removed: http://site.test:80/old/600000?",
                "Removed: http://site.test/last/0",
                "Not cached: http://site.test/no"
            ]
        );
        report(scene.clean("http://site.test/last/0"), 2);
        restart(scene);
        assert_eq!(
            ["/old/600000", "/last/0", "/new/200000"].map(|path| scene.has(path)),
            [false, false, true]
        );
    });
}

#[test]
fn verify_finds_and_removes_damage() {
    cleaning(|scene, _| {
        assert_eq!(report(scene.clean("--verify"), 0), ["6 entries checked, 0 damaged and removed"]);
        flip_byte(&scene.body_files()[0], 0.5);
        flip_byte(&scene.files(".records")[0], 0.4);
        assert_eq!(report(scene.clean("--verify -D"), 1).last().unwrap(), "6 entries checked, 2 damaged");
        assert!(report(scene.clean("--verify"), 1)[0].ends_with("fails its checksum"));
        assert_eq!(report(scene.clean("--verify"), 0), ["4 entries checked, 0 damaged and removed"]);
    });
}

#[test]
fn mistakes_in_the_arguments_exit_with_1() {
    let directory = tempfile::tempdir().unwrap();
    for flags in [
        "",
        "-l 1X",
        "-l0",
        "-vv -l1",
        "-i -l1",
        "-d1 -v -l1",
        "-d0 -l1",
        "-l1 http://a/",
        "-l1 -u no-such-user",
        "-z",
    ] {
        assert!(
            !report(
                command(&format!("clean -p {} {flags}", directory.path().display())).output().unwrap(),
                1
            )
            .is_empty()
        );
    }
    assert!(
        report(command("clean -l1 -p /no/such/directory").output().unwrap(), 1)[0]
            .contains("/no/such/directory")
    );
    report(command(&format!("clean -l1 -p {}", directory.path().display())).output().unwrap(), 0);
    assert_eq!(files_in(directory.path()).len(), 0);
}

#[test]
fn under_htcachecleans_name_it_can_run_as_a_daemon() {
    struct Daemon(Pid);
    impl Drop for Daemon {
        fn drop(&mut self) {
            kill_process(self.0, Signal::TERM).unwrap();
        }
    }

    disk_scenario("--max-objects 1", |scene| {
        let (link, pid_file) =
            (scene.directory.with_file_name("htcacheclean"), scene.directory.with_file_name("pid"));
        std::os::unix::fs::symlink(env!("CARGO_BIN_EXE_quickhit"), &link).unwrap();
        scene.get("/a/600000");
        scene.settle();
        assert_eq!(scene.body_files().len(), 1);
        let mut launcher = Command::new(link);
        launcher.args(["-nti", "-d120", "-l100K", "-p"]).arg(&scene.directory).arg("-P").arg(&pid_file);
        report(launcher.output().unwrap(), 0);
        let pid = || Pid::from_raw(std::fs::read_to_string(&pid_file).ok()?.trim().parse().ok()?);
        eventually("the daemon wrote its pid", || pid().is_some());
        let daemon = Daemon(pid().unwrap());
        eventually("the daemon cleaned", || scene.body_files().is_empty());
        drop(daemon);
        eventually("the daemon removed its pid file", || !pid_file.exists());
    });
}
