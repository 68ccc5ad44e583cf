//! Starting and stopping.

use std::net::TcpStream;
use std::os::unix::process::CommandExt;

use rustix::process::Signal;
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

use crate::harness::*;

const NOWHERE: &str = "--origin http://127.0.0.1:1";

#[test]
fn a_second_instance_on_the_same_port_fails_clearly() {
    scenario("", |scene| {
        let second = command(&format!("{NOWHERE} --listen {}", scene.cache.address)).output().unwrap();
        let message = String::from_utf8_lossy(&second.stderr);
        assert_eq!(second.status.code(), Some(1));
        assert!(
            message.contains(&format!("{}: the address is already in use", scene.cache.address)),
            "{message}"
        );
        scene.fetch("GET /a", FRESH, "a").is(200, "a");
    });
}

#[test]
fn every_worker_gets_connections() {
    scenario("--workers 3", |scene| {
        // Each worker has its own pool, so the origin's connections count the workers.
        let mut newest = 0;
        for _ in 0..100 {
            let mut client = scene.send("GET /a");
            let exchange = scene.origin.next();
            newest = newest.max(exchange.connection);
            exchange.reply("200", "a");
            client.response();
        }
        assert_eq!(newest, 2);
    });
}

#[test]
fn workers_follow_the_affinity_mask() {
    let mask = sched_getaffinity(None).unwrap();
    let core = (0..CpuSet::MAX_CPU).rfind(|&core| mask.is_set(core)).unwrap();
    let mut only = CpuSet::new();
    only.set(core);
    sched_setaffinity(None, &only).unwrap();

    let mut by_default = command(&format!("{NOWHERE} --listen 127.0.0.1:0"));
    let cache = Cache::start_with("", |command| std::mem::swap(command, &mut by_default));
    assert!(cache.start_line.contains("with 1 worker on"), "{}", cache.start_line);
    let crowded = Cache::start(&format!("{NOWHERE} --workers 3"));
    sched_setaffinity(None, &mask).unwrap();
    for task in std::fs::read_dir(format!("/proc/{}/task", crowded.id())).unwrap() {
        let status = std::fs::read_to_string(task.unwrap().path().join("status")).unwrap();
        assert!(status.contains(&format!("Cpus_allowed_list:\t{core}\n")), "{status}");
    }
}

/// Makes `io_uring_setup` fail in the child, as Docker's default profile does.
fn forbid_uring(command: &mut std::process::Command) {
    let step = |code: u32, k: u32, jf: u8| libc::sock_filter { code: code as u16, jt: 0, jf, k };
    let mut filter = [
        step(libc::BPF_LD | libc::BPF_W | libc::BPF_ABS, 0, 0),
        step(libc::BPF_JMP | libc::BPF_JEQ, libc::SYS_io_uring_setup as u32, 1),
        step(libc::BPF_RET, libc::SECCOMP_RET_ERRNO | libc::EPERM as u32, 0),
        step(libc::BPF_RET, libc::SECCOMP_RET_ALLOW, 0),
    ];
    let install = move || {
        let program = libc::sock_fprog { len: filter.len() as u16, filter: filter.as_mut_ptr() };
        rustix::thread::set_no_new_privs(true)?;
        // SAFETY: the program and its filter outlive the call, which copies them.
        match unsafe { libc::prctl(libc::PR_SET_SECCOMP, libc::SECCOMP_MODE_FILTER, &raw const program) } {
            0 => Ok(()),
            _ => Err(std::io::Error::last_os_error()),
        }
    };
    // SAFETY: the closure makes two system calls and allocates nothing.
    unsafe { command.pre_exec(install) };
}

#[test]
fn the_driver_is_io_uring_where_that_is_allowed_and_says_why_not_elsewhere() {
    let usual = if io_uring::IoUring::new(8).is_ok() { "on io_uring\n" } else { "on epoll (" };
    assert!(Cache::start(NOWHERE).start_line.contains(usual));
    assert!(Cache::start(&format!("{NOWHERE} --io epoll")).start_line.ends_with("on epoll\n"));

    let origin = Origin::start("127.0.0.1:0");
    let scene =
        Scene { cache: Cache::start_with(&format!("--origin {}", origin.url()), forbid_uring), origin };
    assert!(scene.cache.start_line.contains("on epoll (io_uring is not available: Operation not permitted"));
    scene.fetch("GET /a", FRESH, "a").is(200, "a");

    let mut insisting = command(&format!("{NOWHERE} --listen 127.0.0.1:0 --io uring"));
    forbid_uring(&mut insisting);
    assert!(
        String::from_utf8_lossy(&insisting.output().unwrap().stderr).contains("io_uring is not available")
    );
}

#[test]
fn a_signal_closes_idle_connections_and_lets_requests_finish() {
    for signal in [Signal::TERM, Signal::INT] {
        scenario("--drain-timeout 1m --lock-max-age 1m", |scene| {
            let mut idle = scene.send("GET /idle");
            scene.origin.next().reply("200", "idle");
            idle.response();
            let busy = scene.send_all(["GET /busy"; 6]);
            let exchange = scene.origin.next();

            scene.cache.signal(signal);
            idle.sees_close();
            eventually("the port closed", || TcpStream::connect(scene.cache.address).is_err());
            exchange.reply(FRESH, "finished");
            for mut client in busy {
                client.response().is(200, "finished").has("Connection", "close");
            }
            assert!(scene.cache.wait().success());
        });
    }
}

#[test]
fn draining_ends_at_its_deadline_or_at_a_second_signal() {
    for (timeout, signals) in [("200ms", &[Signal::TERM][..]), ("1h", &[Signal::TERM, Signal::INT])] {
        scenario(&format!("--drain-timeout {timeout}"), |scene| {
            let mut client = scene.send("GET /endless HTTP/1.0");
            let mut exchange = scene.origin.next();
            exchange.chunked_head("200").chunk("start");
            let head = client.head();
            signals.iter().for_each(|&signal| scene.cache.signal(signal));
            assert!(scene.cache.wait().success());
            client.sees_break(head);
        });
    }
}

#[test]
fn idle_connections_make_way_when_descriptors_run_out() {
    on_both_drivers(|driver| {
        let scene = Scene::short_of_descriptors(driver);
        scene.fetch("GET /a", FRESH, "a");
        let mut kept = Vec::new();
        for _ in 0..150 {
            kept.push(scene.send("GET /a"));
            kept.last_mut().unwrap().response().is(200, "a");
        }
        scene.cache.logs("closing idle connections");
    });
}
