//! Several nodes on one memcached or Redis.

use std::io::{BufRead, BufReader, Write};
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::SeqCst};

use rustix::process::Signal;

use crate::harness::*;

struct Cluster {
    origin: Origin,
    flags: String,
}

impl Cluster {
    fn new(services: &[&Service], driver: &str) -> Self {
        let origin = Origin::start("127.0.0.1:0");
        let shared = format!("--shared-cache {} --shared-cache-timeout 1s", Service::provider(services));
        Self { flags: format!("--origin {} {shared} --admin 127.0.0.1:0 {driver}", origin.url()), origin }
    }

    fn node(&self) -> Cache {
        Cache::start(&self.flags)
    }

    /// Returns once the shared tier has the response.
    #[track_caller]
    fn share(&self, node: &Cache, request: &str, head: &str, body: impl AsRef<[u8]>) {
        let (writes, mut client) = (node.metric("shared_writes_total"), node.connect());
        client.send(request);
        self.origin.next().reply(head, &body);
        client.response().is(200, &body).has_status("stored");
        eventually("it was shared", || node.metric("shared_writes_total") > writes);
    }

    #[track_caller]
    fn misses(&self, node: &Cache, request: &str) {
        let mut client = node.connect();
        client.send(request);
        self.origin.next().reply("200\nCache-Control: no-store", "anew");
        client.response().is(200, "anew");
    }
}

fn get(node: &Cache, request: &str) -> Message {
    node.connect().send(request).response()
}

fn holds(node: &Cache, request: &str) -> bool {
    get(node, &format!("{request}\nCache-Control: only-if-cached, min-fresh=0")).status() == 200
}

#[test]
#[ignore = "needs the Debian packages memcached and redis-server"]
fn three_nodes_make_one_fetch() {
    with_each_kind(|kind, driver| {
        let services = [kind; 2].map(Service::start);
        let cluster = Cluster::new(&services.each_ref(), driver);
        let (nodes, varies) = ([(); 3].map(|()| cluster.node()), format!("{FRESH}\nVary: X-A"));
        let (long, month) = (format!("GET /{}", "long/".repeat(1000)), "200\nCache-Control: max-age=9999999");
        let cases = [
            ("GET /empty", FRESH, Vec::new()),
            ("GET /large", FRESH, pattern(1, 900_000)),
            ("GET /varies\nX-A: 1", &varies, "one".into()),
            ("GET /varies\nX-A: 2", &varies, "two".into()),
            ("GET /varies", &varies, "none".into()),
            (&long, month, "long".into()),
        ];
        cases.iter().for_each(|(request, head, body)| cluster.share(&nodes[0], request, head, body));
        for (node, (request, _, body)) in
            nodes[1..].iter().flat_map(|node| cases.iter().map(move |case| (node, case)))
        {
            get(node, request).is(200, body).has_status("hit; detail=shared");
            assert!(!get(node, request).is(200, body).cache_status().contains("shared"));
        }
        cluster.origin.has_no_request();
        cluster.misses(&nodes[1], "GET /varies\nX-A: 3");
        cluster.misses(&cluster.node(), "GET /empty\nAuthorization: x");

        // Too large for memcached, which must not count as its failure.
        let mut client = nodes[0].connect();
        client.send("GET /huge");
        cluster.origin.next().reply(FRESH, pattern(2, 1_100_000));
        client.response().has_status("stored");
        cluster.share(&nodes[0], "GET /aged", "200\nCache-Control: max-age=1\nETag: \"1\"", "aged");
        eventually("it turned stale", || !holds(&nodes[0], "GET /aged"));
        let mut client = nodes[1].connect();
        client.send("GET /aged");
        let exchange = cluster.origin.next();
        exchange.request.has("If-None-Match", "\"1\"");
        exchange.reply("304", "");
        client.response().is(200, "aged");
        assert!(!nodes[0].log().contains("bypassed"));
    });
}

#[test]
#[ignore = "needs the Debian packages memcached and redis-server"]
fn a_purge_reaches_the_tier_at_once_and_every_node_soon() {
    with_each_kind(|kind, driver| {
        let services = [kind; 2].map(Service::start);
        let cluster = Cluster::new(&services.each_ref(), driver);
        let [first, second, third] = [(); 3].map(|()| cluster.node());
        for (number, purge) in [
            "url=http://site.test/PATH",
            "url=/PATH",
            "prefix=/PATH",
            "tag=PATH",
            "tag=PATH&soft=1",
            "all=1",
            "",
        ]
        .iter()
        .enumerate()
        {
            let (path, request) = (format!("page{number}"), format!("GET /page{number}"));
            cluster.share(&first, &request, &format!("{FRESH}\nSurrogate-Key: {path}"), "old");
            get(&second, &request).has_status("detail=shared");
            if purge.is_empty() {
                let mut client = first.connect();
                client.send(&format!("DELETE /{path}"));
                cluster.origin.next().reply("204", "");
                client.response();
            } else {
                assert!(
                    !first
                        .admin(&format!("POST /purge?{}", purge.replace("PATH", &path)))
                        .text()
                        .contains("local")
                );
            }
            cluster.misses(&third, &request);
            cluster.misses(&cluster.node(), &request);
            eventually("the other node had purged", || !holds(&second, &request));
            // Each server's log brings it once. A purge of its own makes a node read them all.
            [&first, &second].iter().for_each(|node| node.purge("tag=nothing"));
        }
    });
}

#[test]
#[ignore = "needs the Debian packages memcached and redis-server"]
fn neither_an_earlier_fetch_nor_a_restart_undoes_a_purge() {
    with_each_kind(|kind, driver| {
        let (mut service, folder) = (Service::start(kind), Folder::new());
        let cluster = Cluster::new(&[&service], driver);
        let with_disk = || Cache::start(&format!("{} --cache-dir {folder}/cache", cluster.flags));
        let (slow, other) = (with_disk(), cluster.node());
        other.purge("all=1");
        slow.purge("tag=nothing");
        ["GET /kept", "GET /gone"].iter().for_each(|request| cluster.share(&slow, request, FRESH, "old"));

        let mut client = slow.connect();
        client.send("GET /raced");
        let exchange = cluster.origin.next();
        other.purge("url=http://site.test/raced");
        exchange.reply(FRESH, "old");
        client.response();
        cluster.misses(&other, "GET /raced");

        let position = || std::fs::read_to_string(folder.path("cache/quickhit.shared")).unwrap_or_default();
        eventually("the position was saved", || position().ends_with(" 3\n"));
        slow.signal(Signal::TERM);
        slow.wait();
        other.purge("prefix=/gone");
        let restarted = with_disk();
        assert!(!holds(&restarted, "GET /gone"));
        eventually("it caught up", || position().ends_with(" 4\n") && holds(&restarted, "GET /kept"));

        restarted.signal(Signal::TERM);
        restarted.wait();
        other.purge("prefix=/kept");
        service.restart();
        assert!(!holds(&with_disk(), "GET /kept"));
    });
}

#[test]
#[ignore = "needs the Debian packages memcached and redis-server"]
fn neither_a_snapshot_nor_a_full_redis_undoes_a_purge() {
    let mut service = Service::start(Kind::Redis);
    let cluster = Cluster::new(&[&service], "");
    let first = cluster.node();
    first.purge("tag=nothing");
    cluster.share(&first, "GET /saved", FRESH, "old");
    service.tell("save");
    first.purge("prefix=/saved");
    drop(first);
    service.restart();
    let node = cluster.node();
    cluster.misses(&node, "GET /saved");

    eventually("it had loaded", || !node.admin("POST /purge?tag=nothing").text().contains("only locally"));
    cluster.share(&node, "GET /full", FRESH, "old");
    service.tell("config set maxmemory 1");
    assert!(node.admin("POST /purge?prefix=/full").text().contains("only locally"));
    cluster.misses(&cluster.node(), "GET /full");
    eventually("the cause was logged", || node.log().contains("OOM"));
}

#[test]
#[ignore = "needs the Debian package memcached"]
fn a_value_that_memcached_refuses_costs_no_connection() {
    let service = Service::start_with(Kind::Memcache, "-I 64k -m 32 -o slab_chunk_max=16384");
    let cluster = Cluster::new(&[&service], "");
    let node = cluster.node();
    node.purge("tag=nothing");
    let mut clients: Vec<_> = (0..12).map(|_| node.connect()).collect();
    for (number, client) in clients.iter_mut().enumerate() {
        client.send(&format!("GET /large{number}"));
    }
    let exchanges: Vec<_> = clients.iter().map(|_| cluster.origin.next()).collect();
    exchanges.into_iter().for_each(|exchange| exchange.reply(FRESH, pattern(1, 70_000)));
    clients.iter_mut().for_each(|client| _ = client.response().has_status("stored"));
    node.logs("refused a command: it answered \"SERVER_ERROR object too large");
    cluster.share(&node, "GET /small", FRESH, "small");
    get(&cluster.node(), "GET /small").has_status("detail=shared");
    assert!(!node.log().contains("bypassed"));
}

#[test]
#[ignore = "needs the Debian packages memcached and redis-server"]
fn requests_outlast_a_server_that_freezes_dies_and_returns() {
    with_each_kind(|kind, driver| {
        let mut service = Service::start(kind);
        let mut cluster = Cluster::new(&[&service], driver);
        cluster.flags = cluster.flags.replace("timeout 1s", "timeout 200ms");
        let (nodes, count, is_done) =
            ([(); 2].map(|()| cluster.node()), AtomicU32::new(0), AtomicBool::new(false));
        let metric = format!(
            "shared_server_up{{server=\"{}:{}\"}}",
            format!("{kind:?}").to_lowercase(),
            service.address
        );
        let becomes = |state: f64| {
            eventually("every node noticed", || nodes.iter().all(|node| node.metric(&metric) == state))
        };
        let load = || {
            while !is_done.load(SeqCst) && count.load(SeqCst) < 20_000 {
                let path = format!("/{}", count.fetch_add(1, SeqCst));
                nodes.iter().for_each(|node| _ = get(node, &format!("GET {path}")).is(200, &path));
            }
        };
        let respond = |exchange: Exchange| {
            let path = exchange.request.line.split(' ').nth(1).unwrap().to_owned();
            exchange.reply(FRESH, path);
        };
        let script = || {
            nodes.iter().for_each(|node| _ = get(node, "GET /page"));
            service.signal(Signal::STOP);
            becomes(0.0);
            assert!(nodes[0].admin("POST /purge?url=/page").text().contains("only locally"));
            service.signal(Signal::CONT);
            becomes(1.0);
            eventually("the purge arrived late", || !holds(&nodes[1], "GET /page"));
            service.kill();
            becomes(0.0);
            service.restart();
            becomes(1.0);
            let hits = || nodes[1].metric("requests_total{result=\"hit\",tier=\"shared\"}");
            let before = hits();
            eventually("hits were shared again", || {
                let request = format!("GET /late{}", count.fetch_add(1, SeqCst));
                nodes.iter().for_each(|node| _ = get(node, &request));
                hits() > before
            });
            is_done.store(true, SeqCst);
        };
        cluster.origin.answering(respond, || {
            std::thread::scope(|scope| drop((scope.spawn(load), scope.spawn(script))))
        });
    });
}

#[test]
#[ignore = "needs the Debian packages memcached and redis-server"]
fn the_directives_set_the_limits_and_a_damaged_value_is_a_miss() {
    let (service, folder, origin) =
        (Service::start(Kind::Memcache), Folder::new(), Origin::start("127.0.0.1:0"));
    let text = format!(
        "ProxyPass / {}/\nCacheSocache memcache:{}\nCacheEnable socache /shared\nCacheEnable mem /\nCacheSocacheMaxSize 2000\nCacheSocacheMaxTime 100",
        origin.url(),
        service.address
    );
    let cluster = Cluster {
        flags: format!("--config {} --admin 127.0.0.1:0", folder.write("httpd.conf", text).display()),
        origin,
    };
    let first = cluster.node();
    for (request, length) in [("GET /own", 10), ("GET /shared/large", 3000)] {
        cluster.origin.answering(
            |exchange| exchange.reply(FRESH, pattern(1, length)),
            || _ = get(&first, request).has_status("stored"),
        );
        cluster.misses(&cluster.node(), request);
    }
    cluster.share(&first, "GET /shared", FRESH, "sound");
    get(&cluster.node(), "GET /shared").has_status("detail=shared");

    let mut memcached = BufReader::new(std::net::TcpStream::connect(service.address).unwrap());
    memcached.get_mut().write_all(b"lru_crawler metadump all\r\n").unwrap();
    let items: Vec<_> =
        (&mut memcached).lines().map(Result::unwrap).take_while(|line| line != "END").collect();
    let number = |line: &str, name| {
        line.split(' ').find_map(|word| word.strip_prefix(name)?.parse::<i64>().ok()).unwrap()
    };
    let item = items.iter().find(|item| number(item, "exp=") > 0).unwrap();
    assert!(number(item, "exp=") - number(item, "la=") <= 100, "{item}");
    let key = item.split(' ').next().unwrap().replace("key=", "").replace("%3A", ":");
    write!(memcached.get_mut(), "append {key} 0 0 1\r\nx\r\n").unwrap();
    assert_eq!(memcached.lines().next().unwrap().unwrap(), "STORED");
    cluster.misses(&cluster.node(), "GET /shared");
}

#[test]
#[ignore = "needs the Debian packages memcached and redis-server"]
fn a_login_is_hashed_on_one_node_and_a_wrong_redis_password_is_named() {
    let (service, folder) = (Service::start(Kind::Redis), Folder::new());
    folder.write("users", include_str!("../httpd/users"));
    let text = format!(
        "DocumentRoot .\nAuthnCacheSOCache redis:{}\n<Location />\nAuthType Basic\nAuthName x\nAuthUserFile users
        AuthBasicProvider socache file\nAuthnCacheProvideFor file\nRequire valid-user\n</Location>",
        service.address
    );
    let path = folder.write("httpd.conf", text);
    let node = |password: &str| {
        Cache::start(&format!(
            "--config {} --redis-password-file {}",
            path.display(),
            folder.write("password", password).display()
        ))
    };
    let status = |node: &Cache, credentials| {
        get(node, &format!("GET /users\nAuthorization: {}", basic(credentials))).status()
    };
    let nodes = [node("sesame\r\n"), node("default sesame"), node("wrong")];
    nodes.iter().for_each(|node| {
        assert_eq!(["alice:secret", "alice:a", "alice:b"].map(|login| status(node, login)), [200, 401, 401])
    });
    nodes[2].logs("WRONGPASS");
    let mut redis = BufReader::new(std::net::TcpStream::connect(service.address).unwrap());
    redis.get_mut().write_all(b"AUTH sesame\r\nINFO stats\r\nQUIT\r\n").unwrap();
    assert!(redis.lines().any(|line| line.unwrap() == "keyspace_hits:1"));
}
