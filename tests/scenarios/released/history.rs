//! What the released server was asked when it wrote the fixtures, and what must have become of each response.
//! The fixtures are never written again, so no request or purge here may change.

use super::{fixture, read_fixture};
use crate::harness::*;

/// A lifetime of 68 years.
pub const LASTING: &str = "Cache-Control: public, max-age=2147483647\nETag: \"1\"\nContent-Type: text/plain";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    Fresh,
    Stale,
    Gone,
}

#[derive(Clone, Copy)]
pub enum Step {
    /// A request, and further fields of its response. The body is the text of the request.
    Store(&'static str, &'static str, Fate),
    /// The query of `POST /purge`.
    Purge(&'static str),
    /// An unsafe request.
    Invalidate(&'static str),
}

use Fate::{Fresh, Gone, Stale};
use Step::{Invalidate, Purge, Store};

/// For both tiers.
pub const STEPS: &[Step] = &[
    Store("GET /all/hard", "", Gone),
    Purge("all=1"),
    Store("GET /all/soft", "", Stale),
    Purge("all=1&soft=1"),
    Store("GET /small", "X-Kept: yes\nLast-Modified: Fri, 14 Jul 2017 02:40:00 GMT", Fresh),
    Store("GET /query?b=2&a=%7e1", "", Fresh),
    Store("GET /varies", "Vary: X-B, X-A", Fresh),
    Store("GET /varies\nX-A: 1", "Vary: X-B, X-A", Fresh),
    Store("GET /varies\nX-A: 2, 3\nX-B: b", "Vary: X-B, X-A", Fresh),
    Store("GET /coding\nAccept-Encoding: gzip, BR;q=0.5", "Vary: Accept-Encoding", Fresh),
    Store(
        "GET /language\nAccept-Language: de, en;q=0.5",
        "Vary: Accept-Language\nContent-Language: de",
        Fresh,
    ),
    Store("GET /authorized\nAuthorization: Bearer one", "Vary: Authorization", Fresh),
    Store("GET /edit/request\nX-Colour: red", "Vary: X-Paint", Fresh),
    Store("GET /edit/request\nX-Colour: green", "Vary: X-Paint", Fresh),
    Store("GET /guarded", "", Fresh),
    Store("GET /guarded/varies\nX-A: 1", "Vary: X-A", Fresh),
    Store("GET /small\nHost: named.test", "", Fresh),
    Store("GET /tagged", "Surrogate-Key: shown", Fresh),
    Store("GET /hidden/surrogate-key", "Surrogate-Key: first second", Fresh),
    Store("GET /hidden/cache-tag\nX-A: 1", "Cache-Tag: third,fourth\nVary: X-A", Fresh),
    Store("GET /hidden/xkey\nHost: named.test", "xkey: fifth", Fresh),
    Store("GET /invalidated", "", Gone),
    Invalidate("DELETE /invalidated"),
    Store("GET /hard/url", "", Gone),
    Store("GET /hard/path", "", Gone),
    Store("GET /hard/url-prefix/before", "", Gone),
    Store("GET /hard/path-prefix/before", "", Gone),
    Store("GET /hard/tag/before", "Surrogate-Key: other hard", Gone),
    Store("GET /hidden/hard", "Surrogate-Key: hard", Gone),
    Store("GET /hard/spared", "Surrogate-Key: other", Fresh),
    Purge("url=http://site.test/hard/url"),
    Purge("url=/hard/path"),
    Purge("prefix=http://site.test/hard/url-prefix/"),
    Purge("prefix=/hard/path-prefix/&tag=hard"),
    Store("GET /hard/url-prefix/after", "", Fresh),
    Store("GET /hard/path-prefix/after", "", Fresh),
    Store("GET /hard/tag/after", "Surrogate-Key: hard", Fresh),
    Store("GET /soft/url", "", Stale),
    Store("GET /soft/path", "", Stale),
    Store("GET /soft/url-prefix/before", "", Stale),
    Store("GET /soft/path-prefix/before", "", Stale),
    Store("GET /soft/tag/before", "Cache-Tag: soft", Stale),
    Store("GET /hidden/soft", "Cache-Tag: soft", Stale),
    Purge("soft=1&url=http://site.test/soft/url"),
    Purge("soft=1&url=/soft/path"),
    Purge("soft=1&prefix=http://site.test/soft/url-prefix/"),
    Purge("soft=1&prefix=/soft/path-prefix/&tag=soft"),
    Store("GET /soft/tag/after", "Cache-Tag: soft", Fresh),
];

/// A tag, and the one request whose response has it.
pub const TAGS: [(&str, &str); 4] = [
    ("shown", "GET /tagged"),
    ("second", "GET /hidden/surrogate-key"),
    ("third", "GET /hidden/cache-tag\nX-A: 1"),
    ("fifth", "GET /hidden/xkey\nHost: named.test"),
];

/// Where the forward proxy's origin listened. Only the writer of the fixture binds it.
pub const FORWARDED_SITE: &str = "127.76.0.1:18244";

/// Requests whose entries the configuration keeps apart from others. Only on disk.
pub fn partitioned_requests() -> Vec<String> {
    let configuration = read_fixture("released.conf");
    let rules =
        configuration.lines().filter_map(|line| line.strip_prefix("<Location /rule/")?.strip_suffix('>'));
    let mut requests: Vec<_> = rules.map(|name| format!("GET /rule/{name}\nX-Pass: yes")).collect();
    let fixed = [
        "GET /edit/variable",
        "GET /edit/variable\nX-Colour: red",
        "GET /edit/variable\nX-Colour: green",
        "GET /edit/condition",
        "GET /edit/condition\nX-Pass: yes\nX-Colour: red",
        "GET /edit/guarded\nX-Colour: red",
        "GET /rewrite/fixed",
        "GET /rewrite/group/a?b=c",
        "GET /rewrite/field\nX-Colour: red",
        "GET /rewrite/field\nX-Colour: green",
        "GET /rewrite/condition\nX-Colour: red",
        "GET /rewrite/condition\nX-Colour: blue",
        "GET /rewrite/guarded",
        "GET /small\nHost: alias.test",
        "GET /small\nHost: spelt.test",
        "GET /small\nHost: based.test",
        "GET /guarded\nHost: named.test",
        "GET /guarded\nHost: based.test",
    ];
    requests.extend(fixed.map(String::from));
    for (path, user) in [("all", "ann"), ("each", "ann"), ("each", "bob")] {
        requests.push(format!("GET /login/{path}\nAuthorization: {}", basic(&format!("{user}:sesame"))));
    }
    requests.extend(["guarded", "open"].map(|path| format!("GET http://{FORWARDED_SITE}/{path}")));
    requests
}

/// The requests in `STEPS` that have this fate.
pub fn requests_that_are(wanted: Fate) -> impl Iterator<Item = &'static str> {
    STEPS.iter().filter_map(move |step| match *step {
        Store(request, _, fate) if fate == wanted => Some(request),
        _ => None,
    })
}

/// Names every request that fails, as the pattern among them points to the cause.
#[track_caller]
pub fn are_all_found<'a>(requests: impl Iterator<Item = &'a str>, tier: &str, ask: impl Fn(&str) -> Message) {
    let is_found = |request: &str| {
        let response = ask(request);
        let is_from_tier = response.cache_status().contains(&format!("detail={tier}"));
        response.status() == 200 && response.text() == request && is_from_tier
    };
    let lost: Vec<_> = requests.filter(|request| !is_found(request)).collect();
    assert!(lost.is_empty(), "not found in the {tier} tier: {lost:#?}");
}

/// A server under `released.conf`.
pub struct Node {
    pub cache: Cache,
    pub origin: Origin,
}

impl Node {
    /// `tier` is what `CacheEnable` names.
    pub fn start(tier: &str, flags: &str) -> Self {
        let origin = Origin::start("127.0.0.1:0");
        let flags = format!(
            "--config released.conf -D TIER={tier} -D ORIGIN={} --listen 127.0.0.1:0 --listen 127.0.0.2:0 \
             --admin 127.0.0.1:0 {flags}",
            origin.url()
        );
        let cache = Cache::start_with(&flags, |command| _ = command.current_dir(fixture("")));
        Self { cache, origin }
    }

    /// A request that names its host goes to the address of the virtual hosts.
    pub fn send(&self, request: &str) -> Client {
        let listener = usize::from(request.contains("\nHost:"));
        let mut client = Client::connect(self.cache.addresses()[listener]);
        client.send(request);
        client
    }

    /// What is fresh in memory or on disk. Neither an origin nor the shared tier is asked.
    pub fn look_up(&self, request: &str) -> Message {
        self.send(&format!("{request}\nCache-Control: only-if-cached, min-fresh=0")).response()
    }

    /// If the origin is asked, the body says how: `fetched` or `revalidated`.
    pub fn get(&self, request: &str) -> Message {
        let respond = |exchange: Exchange| {
            let is_conditional = exchange.request.field("If-None-Match").is_some();
            exchange.reply(
                "200\nCache-Control: no-store",
                if is_conditional { "revalidated" } else { "fetched" },
            );
        };
        self.origin.answering(respond, || self.send(request).response())
    }

    /// Asserts that nothing is stored, not even to be revalidated.
    #[track_caller]
    pub fn misses(&self, request: &str) {
        assert_eq!(self.get(request).text(), "fetched", "{request}");
    }

    /// Stores the text of `request` as its body.
    #[track_caller]
    pub fn store(&self, request: &str, fields: &str, origin: &Origin) {
        let mut client = self.send(request);
        origin.next().reply(&format!("200\n{LASTING}\n{fields}"), request);
        client.response().is(200, request).has_status("stored");
    }

    /// Carries out `STEPS`. `settle` waits until the tier has that many responses.
    pub fn play(&self, settle: impl Fn(usize)) {
        let mut stored = 0;
        for step in STEPS {
            match *step {
                Store(request, fields, _) => {
                    self.store(request, fields, &self.origin);
                    stored += 1;
                    settle(stored);
                }
                Purge(query) => self.cache.purge(query),
                Invalidate(request) => {
                    let mut client = self.send(request);
                    self.origin.next().reply("204", "");
                    client.response().is(204, "");
                }
            }
        }
    }
}
