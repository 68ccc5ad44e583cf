//! Eviction, and the limits on memory.

use crate::harness::*;

const MEBIBYTE: usize = 1024 * 1024;

fn count_cached(scene: &Scene, numbers: std::ops::Range<u32>) -> usize {
    numbers.filter(|number| scene.is_cached(&format!("GET /{number}"))).count()
}

#[test]
fn max_objects_is_exact_across_workers() {
    for limit in [1, 10] {
        scenario(&format!("--max-objects {limit} --workers 3"), |scene| {
            for number in 0..40 {
                scene.fetch(&format!("GET /{number}"), FRESH, "a").has_status("stored");
            }
            assert!(scene.is_cached("GET /39"));
            assert_eq!(count_cached(scene, 0..40), limit);
        });
    }
}

#[test]
fn the_cache_stays_within_its_memory_as_it_turns_over() {
    scenario("--memory 8M", |scene| {
        for number in 0..400 {
            let body = pattern(number, 500_000);
            scene.fetch(&format!("GET /{number}"), FRESH, &body).has_status("stored");
            // Three hits earn a hot handle, which must not keep an evicted body alive.
            let mut client = scene.cache.connect();
            for _ in 0..3 {
                client.send(&format!("HEAD /{number}")).response().has_status("hit");
            }
        }
        assert!((8..=16).contains(&count_cached(scene, 0..400)));
        scene.cache.stayed_within_memory();
    });
}

#[test]
fn a_scan_does_not_flush_what_is_used() {
    scenario("--max-objects 40", |scene| {
        for number in 0..10 {
            scene.fetch(&format!("GET /{number}"), FRESH, "popular");
            assert_eq!(count_cached(scene, number..number + 1) + count_cached(scene, number..number + 1), 2);
        }
        for number in 100..400 {
            scene.fetch(&format!("GET /{number}"), FRESH, "once");
        }
        assert_eq!(count_cached(scene, 0..10), 10);
    });
}

#[test]
fn an_expired_entry_goes_first() {
    scenario("--max-objects 5", |scene| {
        for number in 0..4 {
            scene.fetch(&format!("GET /{number}"), FRESH, "never used");
        }
        scene.store_stale("GET /brief", "200\nCache-Control: max-age=1", "used");
        scene.fetch("GET /4", FRESH, "new");
        assert_eq!(count_cached(scene, 0..5), 5);
    });
}

#[test]
fn a_body_larger_than_memory_is_passed_on_in_constant_memory() {
    scenario("--memory 4M --lock-max-age 1m", |scene| {
        let body = pattern(1, 80 * MEBIBYTE);
        scene.fetch("GET /small", FRESH, "small");
        scene.fetch("GET /announced", FRESH, &body).is(200, &body).has_status("detail=too-large");
        scene.hit("GET /small");

        let mut clients = scene.send_all(["GET /chunked"; 3]);
        let mut exchange = scene.origin.next();
        exchange.chunked_head(FRESH);
        let heads: Vec<_> = clients.iter_mut().map(Client::head).collect();
        std::thread::scope(|scope| {
            scope.spawn(|| exchange.chunk(&body).chunk("").connection);
            for (client, head) in clients.iter_mut().zip(heads) {
                scope.spawn(|| client.finish(head).is(200, &body).status());
            }
        });
        assert!(!scene.is_cached("GET /chunked"));
        scene.cache.stayed_within_memory();
    });
}

#[test]
fn a_reader_that_falls_behind_an_unstorable_body_holds_nobody_up_and_still_gets_all_of_it() {
    scenario("--memory 1M --lock-max-age 1m", |scene| {
        let body = pattern(1, 40 * MEBIBYTE);
        let mut clients = scene.send_all(["GET /a"; 2]);
        let mut exchange = scene.origin.next();
        exchange.chunked_head(FRESH);
        let stopped = clients[0].head();
        let reading = clients[1].head();
        std::thread::scope(|scope| {
            scope.spawn(|| exchange.chunk(&body).chunk("").connection);
            clients[1].finish(reading).is(200, &body);
        });
        clients[0].finish(stopped).is(200, &body);
        scene.cache.stayed_within_memory();
    });
}

#[test]
fn the_compressor_leaves_no_client_of_an_unstorable_body_behind() {
    scenario("--memory 8M --compress", |scene| {
        let body: Vec<_> = pattern(1, 12 * MEBIBYTE).iter().map(|byte| b'a' + byte % 16).collect();
        let mut client = scene.send("GET /a\nAccept-Encoding: gzip");
        let mut exchange = scene.origin.next();
        exchange.chunked_head(&format!("{FRESH}\nContent-Type: text/plain"));
        std::thread::scope(|scope| {
            scope.spawn(|| exchange.chunk(&body).chunk("").connection);
            client.response().decoded().is(200, &body);
        });
    });
}

#[test]
fn an_endless_body_is_abandoned_when_its_last_reader_leaves() {
    scenario("--memory 1M", |scene| {
        let mut client = scene.send("GET /endless");
        let mut exchange = scene.origin.next();
        exchange.head(FRESH);
        client.head();
        drop(client);
        eventually("the fetch was abandoned", || !exchange.try_write([0; 500_000]));
        scene.fetch("GET /next", FRESH, pattern(1, 400_000)).has_status("stored");
        scene.hit("GET /next");
    });
}

#[test]
fn fills_in_flight_count_against_memory() {
    scenario("--memory 2M", |scene| {
        let mut first = scene.send("GET /first");
        let mut unfinished = scene.origin.next();
        unfinished.head(&format!("{FRESH}\nContent-Length: 900000"));
        first.head().has_status("stored");
        let body = pattern(1, 900_000);
        scene.fetch("GET /second", FRESH, &body).is(200, &body).has_status("detail=memory-full");
        scene.fetch("GET /page", FRESH, "small").has_status("stored");
    });
}

#[test]
fn a_large_body_has_a_sendfile_copy_only_while_it_is_hot_and_every_answer_is_right() {
    scenario("--workers 1 --memory 128M", |scene| {
        let sendfile_copies = || scene.cache.descriptors("/memfd:body");
        let (old, new, mut client) = (pattern(1, 9_000_000), pattern(2, 9_000_000), scene.cache.connect());
        scene.fetch("GET /a", FRESH, &old);
        let mut read_parts = || {
            (0..10).for_each(|_| _ = client.send("GET /a\nRange: bytes=70001-170000"));
            (0..10).for_each(|_| _ = client.response().is(206, &old[70_001..=170_000]));
        };
        eventually("it had a sendfile copy", || {
            read_parts();
            sendfile_copies() == 1
        });
        (0..5).for_each(|_| read_parts());
        scene.hit("GET /a").is(200, &old);

        // More than a socket holds, so the body is replaced while it is being sent.
        let mut slow = scene.send("GET /a");
        slow.stream().peek(&mut [0]).unwrap();
        scene.fetch("GET /a\nCache-Control: no-cache", FRESH, &new);
        scene.hit("GET /a").is(200, &new);
        slow.response().is(200, &old);
        eventually("the sendfile copy had gone", || sendfile_copies() == 0);
    });
}
