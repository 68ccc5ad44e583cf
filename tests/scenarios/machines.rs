//! Sharing a machine: its cores, and its limit on locked memory.

use std::io::{BufRead, Write};
use std::os::unix::process::CommandExt;
use std::process::Command;

use rustix::process::{Pid, Resource, Signal, kill_process};
use rustix::thread::{CpuSet, sched_getaffinity};

use crate::harness::*;

const NOWHERE: &str = "--origin http://127.0.0.1:1";
const LIMIT_NAMED: &str = "RLIMIT_MEMLOCK of 1024 KiB";

fn cores_of(thread: Option<Pid>) -> Vec<usize> {
    let mask = sched_getaffinity(thread).unwrap();
    (0..CpuSet::MAX_CPU).filter(|&core| mask.is_set(core)).collect()
}

fn cores_of_each_worker(count: usize) -> Vec<Vec<usize>> {
    let cache = Cache::start(&format!("{NOWHERE} --workers {count}"));
    let threads = std::fs::read_dir(format!("/proc/{}/task", cache.id())).unwrap().map(Result::unwrap);
    let mut cores: Vec<_> = threads
        .filter(|thread| {
            std::fs::read(thread.path().join("comm")).is_ok_and(|name| name.starts_with(b"worker-"))
        })
        .map(|thread| cores_of(Pid::from_raw(thread.file_name().to_str().unwrap().parse().unwrap())))
        .collect();
    cores.sort();
    cores
}

#[test]
fn workers_are_pinned_only_when_there_is_one_for_each_core() {
    let all = cores_of(None);
    assert_eq!(cores_of_each_worker(all.len()), all.iter().map(|&core| vec![core]).collect::<Vec<_>>());
    for count in [1, all.len() + 1] {
        assert_eq!(cores_of_each_worker(count), vec![all.clone(); count]);
    }
}

/// A user with room for the rings of four workers, but not of six.
struct Cramped {
    user: u32,
    folder: Folder,
}

impl Cramped {
    /// The limit is for all processes of a user, so each test has its own `number`.
    fn new(number: u32) -> Option<Self> {
        let cramped = Self { user: 3_000_000 + std::process::id() * 4 + number, folder: Folder::new() };
        let mut trial = Command::new("/bin/true");
        limit(trial.uid(cramped.user), Resource::Memlock, 1 << 20);
        // SAFETY: the closure makes system calls and allocates nothing, in a process that has no other thread.
        unsafe { trial.pre_exec(|| io_uring::IoUring::new(32_768).map(drop)) };
        if !trial.status().is_err_and(|error| error.kind() == std::io::ErrorKind::OutOfMemory) {
            // Past the capture of output, which would hide it when the test passes.
            let _ = writeln!(std::io::stderr(), "SKIPPED: it needs root, and a kernel that limits rings");
            return None;
        }
        // An upgrade starts the binary by its name, and the user may not see the build directory.
        output_of(
            Command::new("cp").arg(env!("CARGO_BIN_EXE_quickhit")).arg(cramped.folder.path("quickhit")),
        );
        Some(cramped)
    }

    fn start(&self, flags: &str) -> Scene {
        let origin = Origin::start("127.0.0.1:0");
        let flags =
            format!("--origin {} --user #{} --pid-file {}/pid {flags}", origin.url(), self.user, self.folder);
        let cache = Cache::start_with(&flags, |command| {
            limit(command.arg0(self.folder.path("quickhit")), Resource::Memlock, 1 << 20);
        });
        Scene { cache, origin }
    }
}

#[test]
fn rings_that_do_not_all_fit_give_way_to_epoll() {
    let Some(cramped) = Cramped::new(0) else { return };
    let scene = cramped.start("--workers 8");
    let line = &scene.cache.start_line;
    assert!(line.contains("8 workers on epoll") && line.contains(LIMIT_NAMED), "{line}");
    scene.fetch("GET /a", FRESH, "a").is(200, "a");
    eventually("the rings were closed", || scene.cache.descriptors("anon_inode:[io_uring]") == 0);
}

#[test]
fn a_second_ring_that_does_not_fit_is_done_without() {
    let Some(cramped) = Cramped::new(1) else { return };
    let scene = cramped.start("--workers 4 --admin 127.0.0.1:0");
    assert!(scene.cache.start_line.contains("on io_uring"), "{}", scene.cache.start_line);
    scene.cache.logs(LIMIT_NAMED);
    scene.fetch("GET /a", FRESH, "a");
    let mut client = scene.cache.connect();
    (0..10).for_each(|_| _ = client.send("GET /a").response().is(200, "a"));
}

#[test]
fn an_upgrade_falls_back_while_the_old_process_holds_its_rings() {
    let Some(cramped) = Cramped::new(2) else { return };
    let mut scene = cramped.start("--workers 3");
    assert!(scene.cache.start_line.contains("on io_uring"), "{}", scene.cache.start_line);
    scene.cache.signal(Signal::USR2);
    let mut line = String::new();
    scene.cache.output.read_line(&mut line).unwrap();
    let successor = std::fs::read_to_string(cramped.folder.path("pid")).unwrap();
    kill_process(Pid::from_raw(successor.trim().parse().unwrap()).unwrap(), Signal::KILL).unwrap();
    assert!(line.contains("on epoll") && line.contains(LIMIT_NAMED), "{line}");
}

#[test]
fn an_upgrade_that_insists_on_rings_fails_before_the_disk_is_given_up() {
    let Some(cramped) = Cramped::new(3) else { return };
    let scene = cramped.start(&format!("--workers 3 --io uring --cache-dir {}/cache", cramped.folder));
    scene.cache.signal(Signal::USR2);
    scene.cache.logs("the upgrade has failed");
    scene.cache.logs(LIMIT_NAMED);
    assert!(!scene.cache.log().contains("given up"));
    scene.fetch("GET /a", FRESH, "a").has_status("stored");
}
