//! The real memcached and Redis.

use std::net::{SocketAddr, TcpStream};
use std::process::{Command, Stdio};

use rustix::process::{Pid, Signal, kill_process};

use super::{Folder, Pki, Running, eventually, free_address};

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
    /// The folder of the certificates, if it speaks TLS.
    certificates: Option<String>,
    is_sentinel: bool,
}

impl Service {
    pub fn start(kind: Kind) -> Self {
        Self::start_with(kind, "")
    }

    /// `options` are split at white space.
    pub fn start_with(kind: Kind, options: &str) -> Self {
        Self::new(kind, options, None).started()
    }

    /// With `pki`, it speaks only TLS, and has the certificate `redis.pem`.
    pub fn redis(options: &str, pki: Option<&Pki>) -> Self {
        Self::new(Kind::Redis, options, pki).started()
    }

    /// It knows `primary` as `main`, and needs no other sentinel to agree.
    pub fn sentinel(primary: &Self, pki: Option<&Pki>, settings: &str) -> Self {
        let sentinel = Self { is_sentinel: true, ..Self::new(Kind::Redis, "", pki) };
        let text = format!(
            "sentinel monitor main {} 1\nsentinel auth-pass main sesame\nsentinel failover-timeout main 3000\n\
             sentinel down-after-milliseconds main 1000\n{settings}\n",
            primary.host_and_port()
        );
        sentinel.snapshots.write("sentinel.conf", text);
        sentinel.started()
    }

    fn new(kind: Kind, options: &str, pki: Option<&Pki>) -> Self {
        let mut address = free_address();
        // A cluster's members speak to each other 10,000 ports higher.
        address.set_port(10_000 + address.port() % 10_000);
        Self {
            kind,
            address,
            running: None,
            snapshots: Folder::new(),
            options: options.into(),
            certificates: pki.map(|pki| pki.0.to_string()),
            is_sentinel: false,
        }
    }

    fn started(mut self) -> Self {
        self.restart();
        self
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
            Kind::Redis => format!("redis-server {}", self.redis_arguments()),
        };
        let mut words = words.split(' ').chain(self.options.split_whitespace());
        let mut command = Command::new(words.next().unwrap());
        self.running = Some(Running(command.args(words).stdout(Stdio::null()).spawn().unwrap()));
        eventually("the service listened", || TcpStream::connect(self.address).is_ok());
    }

    fn redis_arguments(&self) -> String {
        let folder = &self.snapshots;
        let role = if self.is_sentinel {
            format!("{folder}/sentinel.conf --sentinel")
        } else {
            "--save  --requirepass sesame --masterauth sesame --repl-diskless-sync-delay 0".into()
        };
        let port = self.address.port();
        let ports = match &self.certificates {
            None => format!("--port {port}"),
            Some(pki) => format!(
                "--port 0 --tls-port {port} --tls-cert-file {pki}/redis.pem --tls-key-file {pki}/redis.key \
                 --tls-ca-cert-file {pki}/ca.pem --tls-auth-clients no --tls-replication yes --tls-cluster yes"
            ),
        };
        // A certificate cannot name an address that is not chosen yet.
        let alias = if self.certificates.is_some() { " 127.0.0.1" } else { "" };
        format!("{role} --bind {0}{alias} --bind-source-addr {0} {ports} --dir {folder}", self.address.ip())
    }

    /// Runs one of Redis's commands.
    #[track_caller]
    pub fn tell(&self, command: &str) {
        assert_eq!(self.ask(command), "OK", "{command}");
    }

    /// Empty if Redis hangs up, as it does when a sentinel changes its role.
    pub fn ask(&self, command: &str) -> String {
        let tls =
            self.certificates.as_ref().map(|pki| format!("--tls --cacert {pki}/ca.pem ")).unwrap_or_default();
        let words = format!("{tls}-h {} -p {} -a sesame {command}", self.address.ip(), self.address.port());
        let output = Command::new("redis-cli").args(words.split(' ')).output().unwrap();
        String::from_utf8_lossy(&output.stdout).trim().into()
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
