//! Values of format 1 in memcached and Redis.
//!
//! ```text
//! 0 version u8   1 CRC-32 of the rest   5 expiry, s since 1970, u64   13 key length u32   17 key | value
//! ```

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::path::Path;

use base64::Engine;
use base64::engine::general_purpose::{STANDARD, URL_SAFE_NO_PAD};
use sha2::{Digest, Sha256};

use super::history::{Fate, Node, TAGS, are_all_found, requests_that_are};
use super::read_fixture;
use crate::harness::*;

const LOG_PREFIX: &[u8] = b"purges";
const RUN_ID_BYTES: usize = 40;

struct Item {
    name: String,
    sealed: Vec<u8>,
}

impl Item {
    fn parse(line: &str) -> Self {
        let (name, value) = line.split_once(' ').unwrap();
        Self { name: name.into(), sealed: STANDARD.decode(value).unwrap() }
    }

    fn key_and_value(&self) -> (&[u8], &[u8]) {
        let key_bytes = u32::from_le_bytes(self.sealed[13..17].try_into().unwrap());
        self.sealed[17..].split_at(key_bytes as usize)
    }

    fn lasting(key: &[u8], value: &[u8]) -> Self {
        let expiry = 1_u64 << 40;
        let checked = [&expiry.to_le_bytes()[..], &(key.len() as u32).to_le_bytes(), key, value].concat();
        let sealed = [&[1][..], &crc32fast::hash(&checked).to_le_bytes(), &checked].concat();
        Self { name: format!("quickhit:{}", URL_SAFE_NO_PAD.encode(Sha256::digest(key))), sealed }
    }

    /// The log's entries expire after a week, and its head is named for one run of Redis.
    /// Responses stay as they were written.
    fn renewed(self, run_id: &str) -> Self {
        let (key, value) = self.key_and_value();
        match key.strip_prefix(LOG_PREFIX).map(<[u8]>::len) {
            Some(RUN_ID_BYTES) => Self::lasting(&[LOG_PREFIX, run_id.as_bytes()].concat(), value),
            Some(1..) => Self::lasting(key, value),
            _ => self,
        }
    }
}

struct Connection {
    kind: Kind,
    stream: BufReader<TcpStream>,
}

impl Connection {
    fn open(kind: Kind, service: &Service) -> Self {
        let stream = TcpStream::connect(service.address).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        let mut connection = Self { kind, stream: BufReader::new(stream) };
        if kind == Kind::Redis {
            assert_eq!(connection.ask("AUTH sesame"), "+OK");
        }
        connection
    }

    /// Returns the first line of the reply.
    fn ask(&mut self, command: impl AsRef<[u8]>) -> String {
        self.stream.get_mut().write_all(&[command.as_ref(), b"\r\n"].concat()).unwrap();
        self.line()
    }

    fn line(&mut self) -> String {
        let mut line = String::new();
        assert_ne!(self.stream.read_line(&mut line).unwrap(), 0, "the server hung up");
        line.trim_end().into()
    }

    /// The bytes that follow a line which ends in their number.
    fn data(&mut self, announcement: &str) -> Vec<u8> {
        let length = announcement.rsplit([' ', '$']).next().unwrap().parse().expect(announcement);
        let mut data = vec![0; length];
        self.stream.read_exact(&mut data).unwrap();
        assert_eq!(self.line(), "");
        data
    }

    fn run_id(&mut self) -> String {
        if self.kind == Kind::Memcache {
            return String::new();
        }
        let announcement = self.ask("INFO server");
        let information = String::from_utf8(self.data(&announcement)).unwrap();
        information.lines().find_map(|line| line.strip_prefix("run_id:")).unwrap().into()
    }

    fn set(&mut self, Item { name, sealed }: &Item) {
        let length = sealed.len();
        let (start, success) = match self.kind {
            Kind::Memcache => (format!("set {name} 0 0 {length}\r\n"), "STORED"),
            Kind::Redis => (format!("*3\r\n$3\r\nSET\r\n${}\r\n{name}\r\n${length}\r\n", name.len()), "+OK"),
        };
        assert_eq!(self.ask([start.as_bytes(), sealed].concat()), success);
    }

    fn get(&mut self, name: &str) -> Vec<u8> {
        let announcement = self.ask(format!("get {name}"));
        let data = self.data(&announcement);
        if self.kind == Kind::Memcache {
            assert_eq!(self.line(), "END");
        }
        data
    }

    fn names(&mut self) -> Vec<String> {
        let mut names = Vec::new();
        if self.kind == Kind::Redis {
            let count: usize = self.ask("KEYS *")[1..].parse().unwrap();
            for _ in 0..count {
                let announcement = self.line();
                names.push(String::from_utf8(self.data(&announcement)).unwrap());
            }
        } else {
            let mut line = self.ask("lru_crawler metadump hash");
            while line != "END" {
                names.push(line.split(['=', ' ']).nth(1).unwrap().replace("%3A", ":"));
                line = self.line();
            }
        }
        names.sort();
        names
    }
}

fn file_name(kind: Kind) -> &'static str {
    match kind {
        Kind::Memcache => "memcached.txt",
        Kind::Redis => "redis.txt",
    }
}

fn loaded_service(kind: Kind) -> Service {
    let service = Service::start(kind);
    let mut connection = Connection::open(kind, &service);
    let run_id = connection.run_id();
    for line in read_fixture(&format!("shared-1/{}", file_name(kind))).lines() {
        connection.set(&Item::parse(line).renewed(&run_id));
    }
    service
}

fn join(service: &Service, driver: &str) -> Node {
    let provider = Service::provider(&[service]);
    Node::start("mem", &format!("--shared-cache {provider} --shared-cache-timeout 5s {driver}"))
}

#[test]
#[ignore = "needs the Debian packages memcached and redis-server"]
fn responses_are_found_and_logged_purges_hold() {
    with_each_kind(|kind, driver| {
        let service = loaded_service(kind);
        let node = join(&service, driver);
        are_all_found(requests_that_are(Fate::Fresh), "shared", |request| node.get(request));
        node.get("GET /small").has("Content-Type", "text/plain").has("X-Kept", "yes");
        node.get("GET /hidden/surrogate-key").lacks("Surrogate-Key");
        node.misses("GET /varies\nX-A: 4");
        requests_that_are(Fate::Gone).for_each(|request| node.misses(request));
        for request in requests_that_are(Fate::Stale) {
            assert!(["fetched", "revalidated"].contains(&node.get(request).text().as_str()), "{request}");
        }
    });
}

#[test]
#[ignore = "needs the Debian packages memcached and redis-server"]
fn new_purges_join_the_log_and_reach_hidden_tags() {
    with_each_kind(|kind, driver| {
        let service = loaded_service(kind);
        let purger = join(&service, driver);
        for (tag, request) in TAGS {
            purger.get(request).is(200, request);
            purger.cache.purge(&format!("tag={tag}"));
            purger.misses(request);
        }
        let newcomer = join(&service, driver);
        TAGS.iter().for_each(|(_, request)| newcomer.misses(request));
        newcomer.get("GET /small").is(200, "GET /small").has_status("detail=shared");
    });
}

#[test]
#[ignore = "writes a fixture into QUICKHIT_NEW_FIXTURES, if that is set"]
fn write_fixture() {
    let Some(parent) = std::env::var_os("QUICKHIT_NEW_FIXTURES") else { return };
    let directory = Path::new(&parent).join("shared");
    std::fs::create_dir(&directory).unwrap();
    with_each_kind(|kind, driver| {
        let service = Service::start(kind);
        let node = join(&service, driver);
        node.play(|count| {
            eventually("it was shared", || node.cache.metric("shared_writes_total") as usize == count);
        });
        let mut connection = Connection::open(kind, &service);
        let names = connection.names();
        let lines = names.iter().map(|name| format!("{name} {}\n", STANDARD.encode(connection.get(name))));
        std::fs::write(directory.join(file_name(kind)), lines.collect::<String>()).unwrap();
    });
}
