//! The quickhit process. It is killed when its handle is dropped.

use std::io::{BufRead, BufReader};
use std::net::SocketAddr;
use std::os::unix::process::CommandExt;
use std::process::{Child, ChildStdout, Command, ExitStatus, Stdio};
use std::sync::{Arc, Mutex};

use rustix::process::{Pid, Resource, Rlimit, Signal, kill_process, setrlimit};

use super::{Client, Message, eventually, output_of};

/// More than a release build ever has resident of its own file.
const RELEASE_CODE_BYTES: usize = 8 << 20;

pub fn command(flags: &str) -> Command {
    // A long run has a copy of its own, which no build replaces.
    let mut command =
        Command::new(std::env::var("QUICKHIT_BINARY").unwrap_or(env!("CARGO_BIN_EXE_quickhit").into()));
    command.args(flags.split_whitespace());
    command
}

pub fn limit(command: &mut Command, resource: Resource, most: u64) {
    let apply = move || Ok(setrlimit(resource, Rlimit { current: Some(most), maximum: Some(most) })?);
    // SAFETY: the closure makes one system call and allocates nothing.
    unsafe { command.pre_exec(apply) };
}

pub struct Cache {
    pub address: SocketAddr,
    pub start_line: String,
    pub output: BufReader<ChildStdout>,
    memory_limit_bytes: usize,
    child: Mutex<Child>,
    log: Arc<Mutex<String>>,
}

impl Cache {
    /// On a free port and with two workers, unless `flags` say otherwise.
    pub fn start(flags: &str) -> Self {
        Self::start_with(flags, |_| {})
    }

    pub fn start_with(flags: &str, adjust: impl FnOnce(&mut Command)) -> Self {
        let mut command = command(flags);
        for (flag, value) in [("--listen", "127.0.0.1:0"), ("--workers", "2")] {
            if !flags.contains(&flag[1..]) {
                command.args([flag, value]);
            }
        }
        adjust(&mut command);
        let mut child = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        let (log, errors) =
            (Arc::new(Mutex::new(String::new())), BufReader::new(child.stderr.take().unwrap()));
        let written = Arc::clone(&log);
        let logger = std::thread::spawn(move || {
            errors.lines().map_while(Result::ok).for_each(|line| *written.lock().unwrap() += &(line + "\n"));
        });
        let (mut output, mut start_line) = (BufReader::new(child.stdout.take().unwrap()), String::new());
        output.read_line(&mut start_line).unwrap();
        let Some(&address) = addresses(&start_line).first() else {
            let status = child.wait().unwrap();
            logger.join().unwrap();
            panic!("quickhit did not start ({status}): {}", log.lock().unwrap());
        };
        Self {
            address,
            start_line,
            output,
            memory_limit_bytes: memory_limit_bytes(flags),
            child: Mutex::new(child),
            log,
        }
    }

    pub fn addresses(&self) -> Vec<SocketAddr> {
        addresses(&self.start_line)
    }

    pub fn connect(&self) -> Client {
        Client::connect(self.address)
    }

    pub fn admin_address(&self) -> SocketAddr {
        self.start_line.trim_end().rsplit_once("admin on ").expect("an admin port").1.parse().unwrap()
    }

    #[track_caller]
    pub fn admin(&self, request: &str) -> Message {
        let host = if request.contains("\nHost:") { "" } else { "\nHost: localhost" };
        Client::connect(self.admin_address()).send(&format!("{request}{host}")).response()
    }

    #[track_caller]
    pub fn purge(&self, query: &str) {
        let response = self.admin(&format!("POST /purge?{query}"));
        assert_eq!(response.status(), 200, "{response:?}");
    }

    /// The value of one line of `/metrics`, without its prefix.
    #[track_caller]
    pub fn metric(&self, name: &str) -> f64 {
        let (page, start) = (self.admin("GET /metrics").text(), format!("quickhit_{name} "));
        page.lines()
            .find_map(|line| line.strip_prefix(&start)?.parse().ok())
            .unwrap_or_else(|| panic!("no {name} in {page}"))
    }

    /// Runs a client of the admin port, and returns what it printed.
    #[track_caller]
    pub fn run(&self, words: &str) -> String {
        String::from_utf8(output_of(&mut command(&format!("{words} --admin {}", self.admin_address()))))
            .unwrap()
    }

    pub fn id(&self) -> u32 {
        self.child.lock().unwrap().id()
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child.lock().unwrap()), signal).unwrap();
    }

    pub fn wait(&self) -> ExitStatus {
        let mut child = self.child.lock().unwrap();
        eventually("the server exited", || child.try_wait().unwrap().is_some());
        child.wait().unwrap()
    }

    pub fn log(&self) -> String {
        self.log.lock().unwrap().clone()
    }

    #[track_caller]
    pub fn logs(&self, text: &str) {
        eventually(&format!("the log said {text:?}"), || self.log().contains(text));
    }

    /// A size from `/proc/PID/status`, such as `VmHWM`.
    pub fn memory_bytes(&self, name: &str) -> usize {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.id())).unwrap();
        let line = status.lines().find(|line| line.starts_with(name)).unwrap();
        line.split_whitespace().nth(1).unwrap().parse::<usize>().unwrap() * 1024
    }

    /// Asserts the documented bound on the resident size, for the whole life of the process so far.
    #[track_caller]
    pub fn stayed_within_memory(&self) {
        // A build for tests has more code than a release, whose own is all that the bound allows for.
        let debug_bytes = self.resident_code_bytes().saturating_sub(RELEASE_CODE_BYTES);
        let peak_bytes = self.memory_bytes("VmHWM") - debug_bytes;
        let bound_bytes = self.memory_limit_bytes + self.memory_limit_bytes / 10 + (32 << 20);
        println!("peak {} of {} MiB", peak_bytes >> 20, bound_bytes >> 20);
        assert!(peak_bytes <= bound_bytes, "{peak_bytes} bytes are over {bound_bytes}");
    }

    fn resident_code_bytes(&self) -> usize {
        let program = std::fs::read_link(format!("/proc/{}/exe", self.id())).unwrap();
        let maps = std::fs::read_to_string(format!("/proc/{}/smaps", self.id())).unwrap();
        let resident =
            |map: &str| map.split_once("\nRss:")?.1.split_whitespace().next()?.parse::<usize>().ok();
        maps.split(program.to_str().unwrap()).skip(1).filter_map(resident).sum::<usize>() * 1024
    }

    /// How many it has open whose target begins with `kind`.
    pub fn descriptors(&self, kind: &str) -> usize {
        let entries = std::fs::read_dir(format!("/proc/{}/fd", self.id())).unwrap();
        let links = entries.filter_map(|entry| std::fs::read_link(entry.ok()?.path()).ok());
        links.filter(|link| link.to_string_lossy().starts_with(kind)).count()
    }

    #[track_caller]
    pub fn rests(&self) {
        assert!(self.is_resting());
    }

    /// Whether it uses less than a fifth of a core for a second.
    pub fn is_resting(&self) -> bool {
        let ticks = || {
            let stat = std::fs::read_to_string(format!("/proc/{}/stat", self.id())).unwrap();
            let times = stat.rsplit(") ").next().unwrap().split(' ').skip(11).take(2);
            times.map(|word| word.parse::<u64>().unwrap()).sum::<u64>()
        };
        let before = ticks();
        std::thread::sleep(std::time::Duration::from_secs(1));
        ticks() - before < 20
    }
}

/// From a last `--memory` in mebibytes, or else the default.
fn memory_limit_bytes(flags: &str) -> usize {
    let value = flags.rsplit_once("--memory ").and_then(|(_, rest)| rest.split_once('M')?.0.parse().ok());
    value.unwrap_or(256) << 20
}

fn addresses(start_line: &str) -> Vec<SocketAddr> {
    start_line.split_whitespace().filter_map(|word| word.split_once("://")?.1.parse().ok()).collect()
}

impl Drop for Cache {
    fn drop(&mut self) {
        let child = self.child.get_mut().unwrap_or_else(|poisoned| poisoned.into_inner());
        let _ = child.kill();
        let _ = child.wait();
        let log = self.log();
        if std::thread::panicking() {
            eprintln!("--- quickhit's log ---\n{log}");
        } else {
            assert!(!log.contains("panic") && !log.contains("Sanitizer"), "{log}");
        }
    }
}
