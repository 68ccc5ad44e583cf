//! More than the server can hold: it stays within its bounds, and others are still served.

use std::io::{Read, Write};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use crate::harness::*;

/// Writes until the cache takes no more for a while, or has had `limit` bytes.
fn pour(exchange: &mut Exchange, limit: usize) {
    let chunk = [b"10000\r\n", &[b'x'; 0x10000][..], b"\r\n"].concat();
    exchange.chunked_head(FRESH).set_patience(Duration::from_millis(300));
    _ = (0..limit / 0x10000).all(|_| exchange.try_write(&chunk));
}

#[test]
fn sixty_downloads_that_nobody_reads_fit_in_memory() {
    scenario("--memory 64M", |scene| {
        let mut stalled: Vec<_> =
            (0..60).map(|number| (scene.send(&format!("GET /{number}")), scene.origin.next())).collect();
        std::thread::scope(|scope| {
            stalled.iter_mut().for_each(|(_, exchange)| _ = scope.spawn(|| pour(exchange, 40_000_000)))
        });
        scene.fetch("GET /page", FRESH, "page").has_status("stored");
        scene.hit("GET /page").is(200, "page");
        scene.fetch("GET /large", FRESH, pattern(1, 5_000_000)).is(200, pattern(1, 5_000_000));
        scene.cache.stayed_within_memory();
    });
}

#[test]
fn a_body_without_end_flows_in_bounded_memory() {
    scenario("--memory 64M", |scene| {
        let (client, mut exchange) = (scene.send("GET /endless"), scene.origin.next());
        std::thread::scope(|scope| {
            scope.spawn(|| {
                std::io::copy(&mut client.stream().take(400_000_000), &mut std::io::sink()).unwrap()
            });
            exchange.chunked_head(FRESH);
            (0..400).for_each(|_| _ = exchange.chunk([0; 1_000_000]));
        });
        scene.fetch("GET /page", FRESH, "page").has_status("stored");
        scene.cache.stayed_within_memory();
    });
}

#[test]
fn floods_of_urls_variants_tags_and_purges_fit_in_memory() {
    on_both_drivers(|driver| {
        let folder = Folder::new();
        folder.write_old("page", pattern(1, 6000));
        let text = "DocumentRoot .\nHeader set Cache-Control max-age=600\nHeader set Vary X-A\nHeader set xkey expr=%{HTTP:X-Tags}";
        let origin =
            Cache::start(&format!("--config {} --memory 16M", folder.write("origin.conf", text).display()));
        let cache = Cache::start(&format!(
            "--origin http://{} --memory 64M --purge-from 127.0.0.1 {driver}",
            origin.address
        ));
        let flood = |batches: usize, request: &(dyn Fn(usize) -> String + Sync)| {
            let mut client = cache.connect();
            for batch in 0..batches {
                (0..10).for_each(|number| _ = client.send(&request(10 * batch + number)));
                (0..10).for_each(|_| assert!(matches!(client.response().status(), 200 | 503)));
            }
        };
        let tags = |number: usize, count: usize| {
            (0..count).map(|tag| format!(" {number}-{tag}")).collect::<String>()
        };
        flood(2000, &|number| format!("GET /page?{number}"));
        flood(500, &|number| format!("GET /page\nX-A: {}", tags(number, 300)));
        flood(300, &|number| format!("GET /page?tagged{number}\nX-Tags: {}", tags(number, 2000)));
        flood(30, &|number| format!("PURGE /\nxkey: {}", tags(number, 500)));
        flood(1000, &|number| format!("PURGE /page?{number}"));
        eventually("a page was stored again", || {
            cache
                .connect()
                .send("GET /page?last")
                .response()
                .is(200, pattern(1, 6000))
                .cache_status()
                .rsplit(", ")
                .next()
                .unwrap()
                .contains("hit;")
        });
        cache.stayed_within_memory();
    });
}

#[test]
fn freed_memory_goes_back_to_the_system_even_if_the_allocators_timer_stops() {
    let origin = Origin::start("127.0.0.1:0");
    let flags = format!("--origin {} --admin 127.0.0.1:0 --workers 1", origin.url());
    let cache = Cache::start_with(&flags, |command| _ = command.env("MIMALLOC_ARENA_PURGE_MULT", "1000000"));
    let (scene, body) = (Scene { cache, origin }, pattern(1, 10_000_000));
    (0..10).for_each(|number| _ = scene.fetch(&format!("GET /{number}"), FRESH, &body));
    let full = scene.cache.memory_bytes("RssAnon");
    scene.cache.purge("all=1");
    eventually("most of it was returned", || scene.cache.memory_bytes("RssAnon") < full / 2);
}

#[test]
fn a_head_that_trickles_in_is_cut_off() {
    scenario("--header-timeout 300ms", |scene| {
        let mut client = scene.cache.connect();
        let (mut stream, is_over) = (client.write("GET / HTTP/1.1\r\nX: ").stream(), AtomicBool::new(false));
        std::thread::scope(|scope| {
            scope.spawn(|| {
                while !is_over.load(SeqCst) && stream.write_all(b"x").is_ok() {
                    std::thread::sleep(Duration::from_millis(20));
                }
            });
            let status = client.head().status();
            is_over.store(true, SeqCst);
            assert_eq!(status, 408);
        });
    });
}

#[test]
fn without_descriptors_it_waits_rather_than_spins_and_then_recovers() {
    on_both_drivers(|driver| {
        let scene = Scene::short_of_descriptors(driver);
        scene.fetch("GET /a", FRESH, "a");
        // None of these is idle, so none can be shed.
        let mut busy: Vec<_> = (0..100).map(|_| scene.cache.connect()).collect();
        busy.iter_mut().for_each(|client| _ = client.write("GET /a"));
        scene.cache.logs("cannot accept");
        scene.cache.rests();
        drop(busy);
        scene.hit("GET /a").is(200, "a");
    });
}

#[test]
fn a_pipeline_starves_no_other_connection() {
    scenario("--workers 1", |scene| {
        scene.fetch("GET /", FRESH, "a");
        let (mut writer, mut other) = (scene.cache.connect().stream(), scene.cache.connect());
        let (mut reader, received) = (writer.try_clone().unwrap(), AtomicUsize::new(0));
        let (batch, closer) = (Client::compose("GET /").repeat(10_000), writer.try_clone().unwrap());
        std::thread::scope(|scope| {
            // Bounded, but far beyond what the other connection needs.
            let pipelining =
                scope.spawn(move || (0..2000).all(|_| writer.write_all(batch.as_bytes()).is_ok()));
            scope.spawn(|| {
                while let Ok(count @ 1..) = reader.read(&mut [0; 1 << 16]) {
                    received.fetch_add(count, SeqCst);
                }
            });
            eventually("the pipeline flowed", || received.load(SeqCst) > 1_000_000);
            (0..100).for_each(|_| _ = other.send("GET /").response().is(200, "a"));
            assert!(!pipelining.is_finished());
            closer.shutdown(std::net::Shutdown::Both).unwrap();
        });
    });
}

#[test]
fn a_client_that_has_closed_its_side_and_does_not_read_costs_nothing_and_is_cut_off() {
    scenario("--workers 1 --client-timeout 4", |scene| {
        let body = pattern(1, 16_000_000);
        scene.fetch("GET /copied", FRESH, &body);
        scene.fetch("GET /hot", FRESH, &body);
        eventually("it had a sendfile copy", || {
            let mut client = scene.cache.connect();
            (0..20).for_each(|_| _ = client.send("GET /hot\nRange: bytes=0-99999").response());
            scene.cache.descriptors("/memfd:body") == 1
        });
        let half_closed = |request| {
            let mut client = scene.send(request);
            let head = client.close_write().head();
            (client, head)
        };
        let [late, stopped] = [(); 2].map(|()| ["GET /copied", "GET /hot"].map(half_closed));
        let sockets = scene.cache.descriptors("socket:");
        scene.cache.rests();
        late.into_iter().for_each(|(mut client, head)| _ = client.finish(head).is(200, &body));
        eventually("all four were closed", || scene.cache.descriptors("socket:") <= sockets - 4);
        stopped.into_iter().for_each(|(mut client, head)| client.sees_break(head));
    });
}

#[test]
fn range_clients_that_do_not_read_fit_in_memory() {
    disk_scenario("--memory 16M", |scene| {
        scene.get("/page/100");
        let stalled: Vec<_> = (0..60)
            .map(|number| {
                let mut client = scene.cache.connect();
                client.send(&format!(
                    "GET /video{}/12000000\nRange: bytes={}-",
                    number % 6,
                    number / 6 * 500_000
                ));
                client
            })
            .collect();
        stalled.iter().for_each(|client| _ = client.stream().peek(&mut [0]).unwrap());
        eventually("the server had come to rest", || scene.cache.is_resting());
        scene.get("/page/100").has_status("hit");
        scene.cache.stayed_within_memory();

        let mut last = stalled.into_iter().next_back().unwrap();
        last.response().is(206, &scene.site.body("/video5/12000000")[4_500_000..]);
    });
}

#[test]
fn readers_of_the_disk_that_do_not_read_fit_in_memory() {
    disk_scenario("--memory 4M", |scene| {
        let path = "/large/12000000";
        eventually("it was on the disk", || scene.get(path).cache_status().contains("hit"));
        let mut stalled: Vec<_> = (0..150).map(|_| scene.cache.connect()).collect();
        stalled.iter_mut().for_each(|client| client.send(&format!("GET {path}")).wait_until_read());
        eventually("the server had come to rest", || scene.cache.is_resting());
        scene.cache.stayed_within_memory();
        stalled.truncate(1);
        stalled[0].response().is(200, scene.site.body(path));
    });
}

#[test]
fn refreshes_in_the_background_have_a_limit() {
    const LIMIT: usize = 128;
    scenario("", |scene| {
        let mut client = scene.cache.connect();
        let requests: Vec<_> = (0..LIMIT + 20).map(|number| format!("GET /{number}")).collect();
        for request in &requests {
            client.send(request);
            scene.origin.next().reply("200\nCache-Control: max-age=0, stale-while-revalidate=600", "old");
            client.response();
        }
        requests.iter().for_each(|request| _ = client.send(request).response().is(200, "old"));
        let refreshes: Vec<_> = (0..LIMIT).map(|_| scene.origin.next()).collect();
        scene
            .exchange("GET /other", FRESH, "")
            .0
            .line
            .strip_prefix("GET /other")
            .expect("no further refresh");

        refreshes.into_iter().for_each(|exchange| exchange.reply(FRESH, "new"));
        let last = || client.send(&requests[LIMIT + 19]).response().text() == "new";
        scene.origin.answering(
            |exchange| exchange.reply(FRESH, "new"),
            || eventually("the last was refreshed", last),
        );
    });
}

#[test]
fn a_herd_starves_neither_its_own_fetch_nor_a_stale_hit() {
    scenario("--memory 16M --lock-max-age 1m", |scene| {
        scene.fetch("GET /stale", "200\nCache-Control: max-age=0, stale-while-revalidate=600", "stale");
        let body = pattern(1, 100_000);
        let herd = scene.send_all(["GET /cold"; 1600]);
        let exchange = scene.origin.next();
        scene.hit("GET /stale").is(200, "stale");
        exchange.reply(FRESH, &body);
        herd.into_iter().for_each(|mut client| _ = client.response().is(200, &body));
        scene.cache.stayed_within_memory();
    });
}
