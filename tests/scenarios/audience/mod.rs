//! Under a random configuration, several clients ask in random order. Each must get what a server with an
//! empty cache gives it. `QUICKHIT_MODEL_SEED` and `QUICKHIT_MODEL_CONFIGURATIONS` choose other runs.

mod cases;
mod configuration;
mod site;

use std::net::Ipv4Addr;

use crate::harness::*;

const REQUESTS: usize = 160;

struct Visitor {
    /// The last byte of its address.
    host: u8,
    fields: String,
}

fn visitors() -> Vec<Visitor> {
    let login = |credentials| format!("Authorization: {}", basic(credentials));
    [
        (1, String::new()),
        (2, "X-Team: red".into()),
        (3, "X-Team: blue\nCookie: _ga=1\nAccept-Encoding: gzip".into()),
        (2, "X-Team: blue\nCookie: sid=alice".into()),
        (3, "X-Team: red\nCookie: _ga=2; sid=bob\nAccept-Encoding: gzip".into()),
        (1, "X-API-Key: first\nX-Seen: echoed".into()),
        (2, login("carol:secret")),
        (1, format!("X-Team: red\n{}", login("cleo:secret"))),
    ]
    .map(|(host, fields)| Visitor { host, fields })
    .into()
}

/// All that a client could tell two answers apart by, leaving out times and the cache's own report.
#[derive(Debug, PartialEq)]
struct Answer {
    status: u16,
    body: String,
    fields: [Option<String>; 2],
}

impl Visitor {
    /// With whether it was a hit.
    fn ask(&self, cache: &Cache, target: &str) -> (Answer, bool) {
        let mut client = Client::connect_from(Ipv4Addr::new(127, 0, 0, self.host), cache.address);
        let response = client.send(&format!("GET {target}\n{}", self.fields)).response().decoded();
        let fields = ["Location", "X-Seen"].map(|name| response.field(name));
        (
            Answer { status: response.status(), body: response.text(), fields },
            response.cache_status().contains("; hit"),
        )
    }
}

/// Returns how many of the answers were hits.
fn play(seed: u64, origin: &Origin, driver: &str) -> usize {
    let mut dice = Dice(seed);
    let folder = Folder::new();
    let pages = site::Pages::of(seed);
    pages.write_files(&folder);
    let (text, favourites) = configuration::generate(&mut dice, seed);
    let path = folder.write("httpd.conf", &text);
    let flags = format!(
        "--config {} -D ORIGIN={} --admin 127.0.0.1:0 --log-level error {driver}",
        path.display(),
        origin.url()
    );
    let cache = Cache::start(&flags);
    let emptied = Cache::start(&flags);
    let visitors = visitors();
    let mut hits = 0;
    for _ in 0..REQUESTS {
        let visitor = &visitors[dice.below(visitors.len())];
        let target = dice.pick(&favourites);
        let (answer, is_hit) = visitor.ask(&cache, target);
        emptied.purge("all=1");
        let (expected, _) = visitor.ask(&emptied, target);
        let Visitor { host, fields } = visitor;
        assert_eq!(
            answer, expected,
            "seed {seed}: {target} from 127.0.0.{host} with {fields:?}, under\n{text}"
        );
        hits += usize::from(is_hit);
    }
    hits
}

#[test]
fn every_client_gets_what_an_empty_cache_would_give_it() {
    let first = setting("SEED", 0);
    let count = setting("CONFIGURATIONS", 40);
    on_both_drivers(|driver| {
        let origin = Origin::start("127.0.0.1:0");
        let seeds: Vec<_> =
            (first..first + count).filter(|seed| (seed % 2 == 0) == driver.ends_with("epoll")).collect();
        let hits: usize =
            origin.answering(site::respond, || seeds.iter().map(|seed| play(*seed, &origin, driver)).sum());
        // A cache that stored nothing would pass too.
        assert!(hits * 5 >= seeds.len() * REQUESTS, "only {hits} hits");
    });
}
