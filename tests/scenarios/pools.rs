//! Several origins, origins on Unix sockets, and the PROXY protocol.

use std::io::{BufReader, Write};
use std::os::unix::net::UnixListener;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

use crate::harness::*;

fn pool_scenario(flags: &str, script: impl Fn(&Cache, [&Origin; 2]) + Sync) {
    on_both_drivers(|driver| {
        let [one, other] = [(); 2].map(|()| Origin::start("127.0.0.1:0"));
        let flags = format!(
            "--origin {} --origin {} --admin 127.0.0.1:0 --workers 1 {driver} {flags}",
            one.url(),
            other.url()
        );
        script(&Cache::start(&flags), [&one, &other]);
    });
}

fn ask(cache: &Cache, request: &str) -> Client {
    let mut client = cache.connect();
    client.send(request);
    client
}

#[track_caller]
fn is_served_by(cache: &Cache, origin: &Origin) {
    let (mut client, exchange) = (ask(cache, "GET /"), origin.next());
    exchange.request.has("Host", &origin.address.to_string());
    exchange.reply(&format!("302\nLocation: {}/there", origin.url()), "");
    client.response().has("Location", "http://site.test/there");
}

fn is_up(cache: &Cache, origin: &Origin) -> bool {
    cache.metric(&format!("origin_up{{origin=\"{}\"}}", origin.url())) == 1.0
}

#[test]
fn idle_origins_take_turns_and_a_busy_one_is_spared() {
    pool_scenario("", |cache, [one, other]| {
        [one, other, one, other].iter().for_each(|origin| is_served_by(cache, origin));
        let _held = (ask(cache, "GET /slow"), one.next());
        (0..3).for_each(|_| is_served_by(cache, other));
    });
}

#[test]
fn any_request_moves_on_from_an_origin_that_refuses() {
    on_both_drivers(|driver| {
        let (dead, origin) = (free_address(), Origin::start("127.0.0.1:0"));
        let flags = format!(
            "--origin http://{dead} --origin {} --origin-retry 300ms --admin 127.0.0.1:0 --workers 1 {driver}",
            origin.url()
        );
        let scene = Scene { cache: Cache::start(&flags), origin };
        assert_eq!(scene.fetch("POST /", "201", "").status(), 201);
        assert_eq!(scene.cache.metric(&format!("origin_up{{origin=\"http://{dead}\"}}")), 0.0);
        let revived = Origin::start(&dead.to_string());
        let name = |name: &'static str| move |exchange: Exchange| exchange.reply("200", name);
        let is_back =
            || eventually("it was used again", || scene.send("GET /").response().text() == "revived");
        scene.origin.answering(name("other"), || revived.answering(name("revived"), is_back));
        assert!(is_up(&scene.cache, &revived));
    });
}

#[test]
fn only_a_request_that_can_be_repeated_moves_on_from_an_origin_that_hangs_up() {
    pool_scenario("--origin-retry 1h", |cache, [one, other]| {
        let mut client = ask(cache, "GET /");
        drop(one.next());
        other.next().reply("200", "other");
        client.response().is(200, "other");
        (0..3).for_each(|_| is_served_by(cache, other));

        let mut client = ask(cache, "POST /");
        drop(other.next());
        assert_eq!(client.response().status(), 502);
        one.has_no_request();
    });
}

#[test]
fn an_origin_that_fails_its_check_gets_no_requests_until_it_passes() {
    pool_scenario("--health-check /health --health-interval 50ms", |cache, [one, other]| {
        let is_well = AtomicBool::new(false);
        let first = |exchange: Exchange| {
            let is_sick = exchange.request.line.starts_with("GET /health ") && !is_well.load(SeqCst);
            exchange.reply(if is_sick { "500" } else { "200" }, "one");
        };
        let served =
            || (0..4).map(|_| ask(cache, "GET /").response().text()).filter(|body| body == "one").count();
        let script = || {
            eventually("it was down", || !is_up(cache, one));
            assert_eq!(served(), 0);
            is_well.store(true, SeqCst);
            eventually("it was used again", || served() > 0);
        };
        one.answering(first, || other.answering(|exchange| exchange.reply("200", "other"), script));
        cache.logs("fails its health check: it answered with status 500");
    });
}

#[test]
fn the_cap_on_connections_holds_over_all_workers() {
    scenario("--origin-max-connections 2 --workers 4 --admin 127.0.0.1:0", |scene| {
        let requests: Vec<_> = (0..30).map(|number| format!("GET /{number}")).collect();
        let mut clients = scene.send_all(requests.iter().map(String::as_str));
        let connections = format!("origin_connections{{origin=\"{}\"}}", scene.origin.url());
        let (busy, most) = (AtomicUsize::new(0), AtomicUsize::new(0));
        let respond = |exchange: Exchange| {
            most.fetch_max(busy.fetch_add(1, SeqCst) + 1, SeqCst);
            assert!(scene.cache.metric(&connections) <= 2.0);
            busy.fetch_sub(1, SeqCst);
            exchange.reply("200", "done");
        };
        scene.origin.answering(respond, || {
            clients.iter_mut().for_each(|client| _ = client.response().is(200, "done"));
            // Idle connections on some workers must not starve the others.
            (0..8).for_each(|_| _ = scene.send("GET /").response().is(200, "done"));
        });
        assert!(most.load(SeqCst) <= 2);
    });
}

#[test]
fn a_wait_for_a_connection_has_a_bound() {
    scenario("--origin-max-connections 1 --origin-timeout 300ms", |scene| {
        let (_first, mut endless) = (scene.send("GET /a"), scene.origin.next());
        endless.chunked_head("200");
        let mut second = scene.send("GET /b");
        let waiting = std::thread::spawn(move || second.response());
        eventually("the wait ended", || endless.chunk("x").try_write("") && waiting.is_finished());
        assert_eq!(waiting.join().unwrap().has_status("detail=origin-busy").status(), 503);
    });
}

#[test]
fn a_balancer_has_weights_paths_and_a_standby() {
    let ([light, heavy, standby], folder) = ([(); 3].map(|()| Origin::start("127.0.0.1:0")), Folder::new());
    let text = format!(
        "ProxyPass /app/ balancer://Pool/ failonstatus=503\nProxyPassReverse /app/ balancer://pool/
         <Proxy balancer://pool>\nBalancerMember {}/v1\nBalancerMember {} loadfactor=2\nBalancerMember {} status=+H
         ProxySet lbmethod=byrequests retry=1h\n</Proxy>",
        light.url(), heavy.url(), standby.url()
    );
    let cache = Cache::start(&format!("--config {} --workers 1", folder.write("httpd.conf", text).display()));
    for (origin, base, status) in [
        (&heavy, "", 302),
        (&light, "/v1", 302),
        (&heavy, "", 302),
        (&heavy, "", 503),
        (&light, "/v1", 503),
        (&standby, "", 302),
    ] {
        let (mut client, exchange) = (ask(&cache, "GET /app/a"), origin.next());
        assert_eq!(exchange.request.line, format!("GET {base}/a HTTP/1.1"));
        exchange.reply(&format!("{status}\nLocation: {}{base}/b", origin.url()), "");
        client.response().has("Location", "http://site.test/app/b");
    }
}

#[test]
fn an_origin_can_be_on_a_unix_socket() {
    on_both_drivers(|driver| {
        let folder = Folder::new();
        let listener = UnixListener::bind(folder.path("socket")).unwrap();
        let path =
            folder.write("httpd.conf", format!("ProxyPass / unix:{folder}/socket|http://app.test/base/"));
        for (flags, line, host) in [
            (format!("--origin unix:{folder}/socket"), "GET /a", "localhost"),
            (format!("--config {}", path.display()), "GET /base/a", "app.test"),
        ] {
            let cache = Cache::start(&format!("{flags} {driver}"));
            let (mut client, body) = (ask(&cache, "GET /a"), pattern(0, 100_000));
            let mut stream = BufReader::new(listener.accept().unwrap().0);
            for is_reused in [false, true] {
                if is_reused {
                    client.send("GET /a");
                }
                assert!(Message::read_head(&mut stream).unwrap().has("Host", host).line.starts_with(line));
                stream
                    .get_mut()
                    .write_all(&[b"HTTP/1.1 200 OK\r\nContent-Length: 100000\r\n\r\n", &body[..]].concat())
                    .unwrap();
                client.response().is(200, &body);
            }
        }
    });
}

#[test]
fn a_proxy_header_counts_only_from_a_trusted_balancer() {
    let binary = b"\r\n\r\n\0\r\nQUIT\n\x21\x11\0\x0c\xc0\0\x02\x02\x0a\0\0\x01\x30\x39\0\x50";
    let text = b"PROXY TCP6 2001:db8::1 ::1 12345 80\r\n";
    scenario("--proxy-protocol --trusted-proxy 127.0.0.1", |scene| {
        for (header, expected) in [(&text[..], "2001:db8::1"), (binary, "192.0.2.2")] {
            let mut client = scene.cache.connect();
            client.write(&header[..9]).wait_until_read();
            client.write(&header[9..]).send("GET /\nX-Forwarded-For: 10.0.0.1");
            scene.origin.next().request.has("X-Forwarded-For", expected);
        }
        scene.send("GET /").sees_close();
    });
    scenario("--proxy-protocol --trusted-proxy 10.0.0.0/8", |scene| {
        assert_eq!(scene.cache.connect().write(text).send("GET /").response().status(), 400);
        scene.exchange("GET /", "200", "").0.has("X-Forwarded-For", "127.0.0.1");
    });
}

#[test]
fn the_queue_for_connections_is_served_in_order_across_workers() {
    scenario("--origin-max-connections 1 --workers 3", |scene| {
        let _first = scene.send("GET /first");
        let mut exchange = scene.origin.next();
        let mut join = |number| {
            let client = scene.send_all([format!("GET /{number}").as_str()]).remove(0);
            // It has been read, but may not have joined the queue yet.
            std::thread::sleep(std::time::Duration::from_millis(40));
            client
        };
        let _clients: Vec<_> = (0..12).map(&mut join).collect();
        for number in 0..12 {
            exchange.reply("200", "");
            exchange = scene.origin.next();
            assert_eq!(exchange.request.line, format!("GET /{number} HTTP/1.1"));
        }
    });
}

#[test]
fn a_page_does_not_wait_for_the_connection_that_it_holds_itself() {
    scenario("--origin-max-connections 1 --esi", |scene| {
        let padding = "x".repeat(2_000_000);
        let page = format!("<esi:include src=\"/one\"/>{padding}<esi:include src=\"/two\"/>");
        let respond = |exchange: Exchange| match exchange.request.line.split(' ').nth(1).unwrap().to_owned() {
            path if path == "/page" => {
                exchange.reply("200\nCache-Control: no-store\nContent-Type: text/html", &page)
            }
            path => exchange.reply("200\nCache-Control: no-store", path),
        };
        scene.origin.answering(respond, || {
            let clients = [(); 3].map(|()| scene.send("GET /page"));
            std::thread::scope(|scope| {
                for mut client in clients {
                    let expected = format!("/one{padding}/two");
                    scope.spawn(move || _ = client.response().is(200, expected));
                }
            });
        });
    });
}
