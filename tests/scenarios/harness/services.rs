//! The real memcached and Redis.

use std::net::{SocketAddr, TcpStream};
use std::process::{Command, Stdio};

use rustix::process::{Pid, Signal, kill_process};

use super::{Folder, Running, eventually, free_address};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Memcache,
    Redis,
}

/// Redis has the password `sesame`.
pub struct Service {
    kind: Kind,
    pub address: SocketAddr,
    running: Option<Running>,
    snapshots: Folder,
    options: String,
}

impl Service {
    pub fn start(kind: Kind) -> Self {
        Self::start_with(kind, "")
    }

    /// `options` are split at white space.
    pub fn start_with(kind: Kind, options: &str) -> Self {
        let mut service = Self {
            kind,
            address: free_address(),
            running: None,
            snapshots: Folder::new(),
            options: options.into(),
        };
        service.restart();
        service
    }

    /// As `--shared-cache` takes it.
    pub fn provider(all: &[&Self]) -> String {
        let addresses: Vec<_> = all.iter().map(|service| service.address.to_string()).collect();
        format!(
            "{}{}",
            if all[0].kind == Kind::Redis { "redis:sesame@" } else { "memcache:" },
            addresses.join(",")
        )
    }

    pub fn kill(&mut self) {
        self.running = None;
    }

    pub fn restart(&mut self) {
        self.kill();
        let (ip, port) = (self.address.ip(), self.address.port());
        let words = match self.kind {
            Kind::Memcache => format!("memcached -u nobody -t 1 -U 0 -l {ip} -p {port}"),
            Kind::Redis => format!(
                "redis-server --bind {ip} --port {port} --save  --requirepass sesame --dir {} \
                 --masterauth sesame --repl-diskless-sync-delay 0 --bind-source-addr {ip}",
                self.snapshots
            ),
        };
        let mut words = words.split(' ').chain(self.options.split_whitespace());
        let mut command = Command::new(words.next().unwrap());
        self.running = Some(Running(command.args(words).stdout(Stdio::null()).spawn().unwrap()));
        eventually("the service listened", || TcpStream::connect(self.address).is_ok());
    }

    /// Runs one of Redis's commands.
    #[track_caller]
    pub fn tell(&self, command: &str) {
        assert_eq!(self.ask(command), "OK", "{command}");
    }

    #[track_caller]
    pub fn ask(&self, command: &str) -> String {
        let words = format!("-h {} -p {} -a sesame {command}", self.address.ip(), self.address.port());
        let output = super::output_of(Command::new("redis-cli").args(words.split(' ')));
        String::from_utf8_lossy(&output).trim().into()
    }

    /// As Redis's commands take it.
    pub fn host_and_port(&self) -> String {
        format!("{} {}", self.address.ip(), self.address.port())
    }

    /// Makes it a replica, and waits until it has the data.
    pub fn follow(&self, primary: &Self) {
        self.ask(&format!("replicaof {}", primary.host_and_port()));
        self.wait_until_in_step();
    }

    pub fn wait_until_in_step(&self) {
        eventually("the replica was in step", || self.ask("info replication").contains("link_status:up"));
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.running.as_ref().unwrap().0), signal).unwrap();
    }
}

/// Each kind on a driver of its own.
pub fn with_each_kind(script: impl Fn(Kind, &str) + Sync) {
    super::on_both_drivers(|driver| {
        script(if driver.ends_with("epoll") { Kind::Memcache } else { Kind::Redis }, driver)
    });
}
