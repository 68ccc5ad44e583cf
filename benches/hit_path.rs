//! The steps of a hit, without the kernel: parse, key, lookup, and all of them together.

use std::hint::black_box;

use criterion::{Criterion, criterion_group, criterion_main};
use quickhit::config::{Config, Flags};
use quickhit::http::uri::Site;
use quickhit::http::{FieldLines, Method, OwnedFields, RequestHead, ResponseHead, write};
use quickhit::policy::conditions::Modified;
use quickhit::policy::key::KeyBuilder;
use quickhit::policy::{Presented, Timing, storability, vary};
use quickhit::route::profile::ConnectionTerms;
use quickhit::route::{Arrival, Route, Router};
use quickhit::runtime::Moment;
use quickhit::serve::{Broken, Endpoint, Outlet, Outline, Peer, Quick, Resources, Service, Shared};
use quickhit::store::{Content, Description, Entry, HotTable, Section, Store};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const BARE: &str = "GET /page HTTP/1.1\r\nHost: shop.test\r\n\r\n";
const BROWSER: &str =
    concat!("GET /page?size=m&colour=red HTTP/1.1\r\n", include_str!("../tests/browser-fields.txt"), "\r\n");
const REQUESTS: [(&str, &str); 2] = [("bare", BARE), ("browser", BROWSER)];
const LOOKUP_KEYS: usize = 100_000;

fn site() -> Site<'static> {
    Site::split(b"http://127.0.0.1:1").unwrap().0
}

fn parsed(request: &str) -> RequestHead {
    let mut head = RequestHead::default();
    head.parse(request.as_bytes()).unwrap().unwrap();
    head
}

fn present<'a>(head: &'a RequestHead, request: &'a str) -> Presented<'a> {
    Presented::new(head.over(request.as_bytes()), site(), [127, 0, 0, 1].into(), false)
}

/// Stores a 1 KiB response with these extra fields, as a fetch would.
fn put(store: &'static Store, key: &[u8], presented: &Presented<'_>, fields: &str, config: &Config) {
    let head =
        format!("HTTP/1.1 200 OK\r\nCache-Control: max-age=9999\r\nContent-Type: text/html\r\n{fields}\r\n");
    let (head, _) = ResponseHead::parse(head.as_bytes(), Method::Get).unwrap().unwrap();
    let (now, key) = (Moment::now(), store.key(key));
    let timing = Timing { requested: now.tick, received: now };
    let description = Description {
        key,
        variant: &vary::variant(&head, presented, &config.hosts.main().rules),
        head: &head,
        freshness: storability::assess(&head, presented, key.text, timing, &config.hosts.main().rules)
            .unwrap()
            .freshness,
        modified: Modified::of(head.fields.view(), now),
    };
    store.ticket(key).commit(Entry::new(description, Content::Inline(&[b'x'; 1024]))).1.unwrap();
}

fn parse(criterion: &mut Criterion) {
    for (name, request) in REQUESTS {
        let mut head = RequestHead::default();
        criterion.bench_function(&format!("parse/{name}"), |bencher| {
            bencher.iter(|| head.parse(black_box(request.as_bytes())).unwrap());
        });
    }
}

fn key(criterion: &mut Criterion) {
    let config = Config::with_defaults();
    let (store, mut keys) = (Store::new(&config, 1, None, None), KeyBuilder::default());
    for (name, request) in REQUESTS {
        let head = parsed(request);
        let presented = present(&head, request);
        criterion.bench_function(&format!("key/{name}"), |bencher| {
            bencher.iter(|| {
                black_box(store.key(keys.build(
                    presented.site,
                    black_box(presented.request.target()),
                    &config.hosts.main().rules,
                )));
            });
        });
    }
}

fn lookup(criterion: &mut Criterion) {
    let (config, head) = (Config::with_defaults(), parsed(BARE));
    let (store, presented) = (Store::new(&config, 2, None, None), present(&head, BARE));
    let texts: Vec<_> = (0..LOOKUP_KEYS).map(|number| format!("http://shop.test/page/{number}")).collect();
    texts.iter().for_each(|text| put(store, text.as_bytes(), &presented, "", &config));
    let keys: Vec<_> = texts.iter().map(|text| store.key(text.as_bytes())).collect();

    let mut hot = HotTable::new(store);
    criterion.bench_function("lookup/hot-handle", |bencher| {
        bencher.iter(|| hot.find(black_box(keys[0]), &presented).unwrap().count_use());
    });
    let mut scattered = (0..).map(|step: usize| keys[step * 7919 % LOOKUP_KEYS]);
    criterion.bench_function("lookup/shard", |bencher| {
        bencher.iter(|| store.find(scattered.next().unwrap(), &presented).entry.unwrap());
    });
}

struct Buffer(Vec<u8>);

impl Outlet for Buffer {
    fn follow(&mut self, terms: &ConnectionTerms) {
        black_box(terms);
    }
    fn interim(&mut self, head: &ResponseHead) {
        head.write(&mut self.0);
    }
    fn status(&mut self, status: u16, reason: &[u8]) {
        write::status_line(&mut self.0, status, reason);
    }
    fn stored_head(&mut self, entry: &Entry) {
        self.0.extend_from_slice(entry.between(Section::StatusLine, Section::Body));
    }
    fn fields(&mut self, lines: FieldLines<'_>) {
        self.0.extend_from_slice(lines.0);
    }
    fn field_with(&mut self, name: &[u8], write_value: impl FnOnce(&mut Vec<u8>)) {
        write::field_with(&mut self.0, name, write_value);
    }
    fn end_head(&mut self, outline: Outline) {
        black_box(outline);
    }
    fn copy(&mut self, data: &[u8]) {
        self.0.extend_from_slice(data);
    }
    fn share(&mut self, data: bytes::Bytes) {
        self.copy(&data);
    }
    fn end_body(&mut self, _: Option<&OwnedFields>) {}
    fn queued_bytes(&self) -> usize {
        self.0.len()
    }
    async fn flush(&mut self) -> Result<(), Broken> {
        self.0.clear();
        Ok(())
    }
}

fn quick_handler(criterion: &mut Criterion) {
    for (name, request, fields) in
        [("bare", BARE, ""), ("browser", BROWSER, ""), ("vary", BROWSER, "Vary: Accept-Encoding\r\n")]
    {
        let config = Config::load(&Flags::of([("origin", "http://127.0.0.1:1")])).unwrap();
        let store = Store::new(&config, 1, None, None);
        let shared = Shared::new(config.into(), Resources::default(), store).unwrap();
        let mut head = parsed(request);
        let (presented, mut keys) = (present(&head, request), KeyBuilder::default());
        let key = keys.build(presented.site, presented.request.target(), &shared.config.hosts.main().rules);
        put(shared.store, key, &presented, fields, &shared.config);

        let peer =
            Peer { endpoint: Endpoint::new(([127, 0, 0, 1], 80).into()), address: [127, 0, 0, 1].into() };
        let (service, mut outlet) = (Service::new(shared, None), Buffer(Vec::new()));
        criterion.bench_function(&format!("quick-handler/{name}"), |bencher| {
            bencher.iter(|| {
                outlet.0.clear();
                head.parse(black_box(request.as_bytes())).unwrap();
                assert!(matches!(
                    service.quick(head.over(request.as_bytes()), &peer, None, &mut outlet),
                    Quick::Answered
                ));
            });
        });
    }
}

/// The request is for the last host, by a wildcard alias.
fn routing(criterion: &mut Criterion) {
    for count in [1, 1000] {
        let host = |number| {
            format!(
                "<VirtualHost *:80>\nServerName site{number}.test\nServerAlias *.site{number}.test\nProxyPass / http://127.0.0.1:1/
                 CacheEnable mem /\n<Location /admin>\nCacheDisable on\n</Location>\n</VirtualHost>\n"
            )
        };
        let hosts: String = (0..count).rev().map(host).collect();
        let config = Config::load(&Flags::of([("directive", hosts.as_str())])).unwrap();
        let mut router = Router::default();
        let request = "GET /page HTTP/1.1\r\nHost: www.site0.test\r\n\r\n";
        let (head, mut route) = (parsed(request), Route::default());
        let arrival = Arrival {
            file: None,
            lineage: None,
            tls: None,
            presented: &present(&head, request),
            local: ([127, 0, 0, 1], 80).into(),
            visitor: None,
        };
        criterion.bench_function(&format!("route/{count}-hosts"), |bencher| {
            bencher.iter(|| router.route(&config.hosts, black_box(arrival), &mut route))
        });
        assert!(route.profile.outcome.refusal.is_none());
    }
}

criterion_group!(benches, parse, key, lookup, routing, quick_handler);
criterion_main!(benches);
