//! Runs the real binary between scripted clients and a scripted origin.
//!
//! The test's own thread plays both sides, so the order of its lines is the order of events.
//! Requests and heads are written with `\n`, and without the version, `Host` or `Content-Length`.

mod client;
mod configured;
mod dice;
mod disk;
mod drivers;
mod message;
mod origin;
mod pki;
mod process;
mod queues;
mod services;

use std::time::{Duration, Instant};

use rustix::process::Resource;

pub use client::Client;
pub use configured::{Folder, Running, config_scenario, free_address, output_of};
pub use dice::{Dice, setting};
pub use disk::{DiskScene, Site, disk_scenario, files_in, flip_byte, truncate};
pub use drivers::drivers;
pub use message::{Message, pattern};
pub use origin::{Exchange, Origin};
pub use pki::{Pki, curl, tls_scenario};
pub use process::{Cache, command, limit};
pub use services::{Kind, Service, with_each_kind};

/// No step of a passing test comes near this.
pub const PATIENCE: Duration = Duration::from_secs(30);
pub const FRESH: &str = "200\nCache-Control: max-age=600";

pub struct Scene {
    pub cache: Cache,
    pub origin: Origin,
}

/// Plays `script` once on each I/O driver. `flags` are split at white space.
pub fn scenario(flags: &str, script: impl Fn(&Scene) + Sync) {
    on_both_drivers(|driver| {
        let origin = Origin::start("127.0.0.1:0");
        script(&Scene {
            cache: Cache::start(&format!("--origin {} {driver} {flags}", origin.url())),
            origin,
        });
    });
}

/// Gives `script` the flag that selects each driver.
pub fn on_both_drivers(script: impl Fn(&str) + Sync) {
    std::thread::scope(|scope| {
        for driver in drivers() {
            let script = &script;
            let flag = format!("--io {driver}");
            std::thread::Builder::new()
                .name(flag.clone())
                .spawn_scoped(scope, move || script(&flag))
                .unwrap();
        }
    });
}

#[track_caller]
pub fn eventually(what: &str, mut condition: impl FnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !condition() {
        assert!(Instant::now() < deadline, "it never happened that {what}");
        std::thread::sleep(Duration::from_millis(5));
    }
}

/// An HTTP date this many seconds from now.
pub fn date(offset_seconds: i64) -> String {
    let now = quickhit::runtime::Moment::now().unix_seconds;
    String::from_utf8(quickhit::http::date::format(now + offset_seconds)).unwrap()
}

impl Scene {
    /// One worker, in a process that may open 64.
    pub fn short_of_descriptors(driver: &str) -> Self {
        let origin = Origin::start("127.0.0.1:0");
        let flags = format!("--origin {} {driver} --workers 1", origin.url());
        let cache = Cache::start_with(&flags, |command| limit(command, Resource::Nofile, 64));
        Self { cache, origin }
    }

    /// Sends `request` on a new connection.
    pub fn send(&self, request: &str) -> Client {
        let mut client = self.cache.connect();
        client.send(request);
        client
    }

    /// Sends each request on its own connection, and returns once the server has read them all.
    pub fn send_all<'a>(&self, requests: impl IntoIterator<Item = &'a str>) -> Vec<Client> {
        let clients: Vec<_> = requests.into_iter().map(|request| self.send(request)).collect();
        clients.iter().for_each(Client::wait_until_read);
        clients
    }

    /// A request that must reach the origin. Returns what the origin and then the client received.
    #[track_caller]
    pub fn exchange(&self, request: &str, head: &str, body: impl AsRef<[u8]> + Sync) -> (Message, Message) {
        let mut client = self.send(request);
        let exchange = self.origin.next();
        let (forwarded, body) = (exchange.request.clone(), body.as_ref());
        std::thread::scope(|scope| {
            scope.spawn(move || exchange.reply(head, body));
            (forwarded, client.response())
        })
    }

    #[track_caller]
    pub fn fetch(&self, request: &str, head: &str, body: impl AsRef<[u8]> + Sync) -> Message {
        self.exchange(request, head, body).1
    }

    /// A request that must be answered from the cache.
    #[track_caller]
    pub fn hit(&self, request: &str) -> Message {
        let response = self.send(request).response();
        response.has_status("hit");
        response
    }

    /// Whether a fresh response for `request` is stored. Asking changes nothing but its use count.
    pub fn is_cached(&self, request: &str) -> bool {
        let response =
            self.send(&format!("{request}\nCache-Control: only-if-cached, min-fresh=0")).response();
        !response.cache_status().contains("only-if-cached")
    }

    /// Stores a response with a lifetime of one second, and waits until that is over.
    #[track_caller]
    pub fn store_stale(&self, request: &str, head: &str, body: &str) {
        self.fetch(request, head, body).has_status("stored");
        eventually("the response turned stale", || !self.is_cached(request));
    }
}

/// The value of `Authorization` for `user:password`.
pub fn basic(credentials: &str) -> String {
    use base64::Engine;
    format!("Basic {}", base64::engine::general_purpose::STANDARD.encode(credentials))
}

/// Asserts that `quickhit check` refuses a configuration, and says why.
#[track_caller]
pub fn is_refused(text: &str, cause: &str) {
    let output = command("check").args(["-c", text]).output().unwrap();
    let said = String::from_utf8_lossy(&output.stderr) + String::from_utf8_lossy(&output.stdout);
    assert!(!output.status.success() && said.contains(cause), "{text}: {said}");
}
