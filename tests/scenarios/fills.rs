//! One fetch for many clients.

use crate::harness::*;

#[test]
fn forty_clients_of_a_cold_url_share_one_fetch_as_it_arrives() {
    scenario("--workers 4 --lock-max-age 1m", |scene| {
        let mut clients = scene.send_all(["GET /cold"; 40]);
        let mut exchange = scene.origin.next();
        exchange.head(&format!("{FRESH}\nContent-Length: 10")).write("first");
        let mut responses: Vec<_> = clients.iter_mut().map(Client::head).collect();
        for (client, response) in clients.iter_mut().zip(&mut responses) {
            client.read_body_to(response, 5);
        }
        assert_eq!(
            responses.iter().filter(|response| response.cache_status().contains("collapsed")).count(),
            39
        );
        exchange.write(" last");
        for (client, response) in clients.iter_mut().zip(responses) {
            client.finish(response).is(200, "first last");
        }
        scene.hit("GET /cold").is(200, "first last");
        scene.origin.has_no_request();
    });
}

#[test]
fn twelve_clients_of_a_private_url_each_get_their_own_and_do_not_queue() {
    scenario("--lock-max-age 1m", |scene| {
        let requests: Vec<_> = (0..12).map(|user| format!("GET /account\nX-User: {user}")).collect();
        let answer = |exchange: Exchange| {
            let user = exchange.request.field("X-User").unwrap();
            exchange.reply("200\nCache-Control: private, max-age=60", user);
        };
        // The first round learns that the URL is private. The second must not queue at all.
        for is_known in [false, true] {
            let clients = scene.send_all(requests.iter().map(String::as_str));
            if !is_known {
                answer(scene.origin.next());
            }
            let at_once: Vec<_> = (0..if is_known { 12 } else { 11 }).map(|_| scene.origin.next()).collect();
            at_once.into_iter().for_each(answer);
            for (user, mut client) in clients.into_iter().enumerate() {
                client.response().is(200, user.to_string()).has_status("detail=private");
            }
        }
        scene.fetch("GET /account", FRESH, "now public").has_status("stored");
        scene.hit("GET /account");
    });
}

#[test]
fn a_late_client_gets_the_first_bytes_of_a_slow_fill_at_once() {
    scenario("", |scene| {
        let body = pattern(1, 200_000);
        let mut first = scene.send("GET /slow");
        let mut exchange = scene.origin.next();
        exchange.chunked_head(FRESH).chunk(&body[..150_000]);
        let first_response = first.head();

        let mut late = scene.send("GET /slow");
        let mut late_response = late.head();
        late.read_body_to(&mut late_response, 150_000);
        scene.send("HEAD /slow").response().has_status("collapsed");
        exchange.chunk(&body[150_000..]).chunk("");
        late.finish(late_response).is(200, &body).has_status("collapsed");
        first.finish(first_response).is(200, &body).has_status("stored");
    });
}

#[test]
fn a_first_client_that_never_reads_or_leaves_does_not_hold_up_the_fetch() {
    scenario("--lock-max-age 1m", |scene| {
        let body = pattern(2, 30_000_000);
        for (request, stays) in [("GET /stalls", true), ("GET /leaves", false)] {
            let first = scene.send(request);
            let exchange = scene.origin.next();
            let _first = stays.then_some(first);
            let mut second = scene.send_all([request]).remove(0);
            exchange.reply(FRESH, &body);
            second.response().is(200, &body);
            scene.hit(request).is(200, &body);
        }
        scene.origin.has_no_request();
    });
}

#[test]
fn a_broken_fill_breaks_for_every_reader() {
    scenario("--lock-max-age 1m", |scene| {
        let mut clients = scene.send_all(["GET /a"; 6]);
        let mut exchange = scene.origin.next();
        exchange.chunked_head(FRESH).chunk("start");
        let heads: Vec<_> = clients.iter_mut().map(Client::head).collect();
        drop(exchange);
        clients.iter_mut().zip(heads).for_each(|(client, head)| client.sees_break(head));
        scene.fetch("GET /a", FRESH, "whole").is(200, "whole");
    });
}

#[test]
fn when_a_fetch_fails_its_waiters_share_the_next() {
    scenario("--lock-max-age 1m", |scene| {
        let mut first = scene.send("GET /a");
        let failing = scene.origin.next();
        let waiters = scene.send_all(["GET /a"; 8]);
        drop(failing);
        assert_eq!(first.response().status(), 502);
        scene.origin.next().reply(FRESH, "a");
        for mut waiter in waiters {
            waiter.response().is(200, "a");
        }
    });
}

#[test]
fn the_shared_fetch_carries_none_of_its_first_clients_conditions() {
    scenario("", |scene| {
        let request =
            format!("GET /a\nIf-None-Match: \"v1\"\nIf-Modified-Since: {}\nRange: bytes=0-1", date(0));
        let (forwarded, response) = scene.exchange(&request, &format!("{FRESH}\nETag: \"v1\""), "whole");
        forwarded.lacks("If-None-Match").lacks("If-Modified-Since").lacks("Range");
        response.is(304, "");
        scene.hit("GET /a").is(200, "whole");
    });
}

#[test]
fn an_overdue_lock_lets_one_more_request_try_and_the_older_answer_does_not_win() {
    scenario("--lock-max-age 1s", |scene| {
        let mut first = scene.send("GET /a");
        let hanging = scene.origin.next();
        let attempts = std::sync::Mutex::new(0);
        let respond = |exchange: Exchange| {
            *attempts.lock().unwrap() += 1;
            exchange.reply(FRESH, "newer");
        };
        let wait = || [(); 8].map(|()| scene.send("GET /a")).map(|mut waiter| waiter.response());
        scene.origin.answering(respond, wait).iter().for_each(|response| _ = response.is(200, "newer"));
        // One for each second that this took.
        assert!((1..8).contains(&*attempts.lock().unwrap()));
        hanging.reply(FRESH, "older");
        first.response().is(200, "older").has_status("detail=superseded");
        scene.hit("GET /a").is(200, "newer");
    });
}

#[test]
fn no_cache_overrides_the_lock() {
    scenario("--lock-max-age 1m", |scene| {
        let _first = scene.send("GET /a");
        let _hanging = scene.origin.next();
        scene.fetch("GET /a\nCache-Control: no-cache", FRESH, "own").is(200, "own");
    });
}

#[test]
fn without_the_lock_every_request_fetches() {
    scenario("--lock off", |scene| {
        let clients = scene.send_all(["GET /a"; 5]);
        let exchanges: Vec<_> = (0..5).map(|_| scene.origin.next()).collect();
        exchanges.into_iter().for_each(|exchange| exchange.reply(FRESH, "a"));
        for mut client in clients {
            client.response().is(200, "a");
        }
        scene.hit("GET /a");
    });
}

#[test]
fn a_response_that_needs_validation_is_not_shared_with_waiters() {
    scenario("--lock-max-age 1m", |scene| {
        let clients = scene.send_all(["GET /a"; 4]);
        scene.origin.next().reply("200\nCache-Control: no-cache\nETag: \"v1\"", "a");
        let at_once: Vec<_> = (0..3).map(|_| scene.origin.next()).collect();
        for exchange in at_once {
            exchange.request.has("If-None-Match", "\"v1\"");
            exchange.reply("304", "");
        }
        for mut client in clients {
            client.response().is(200, "a");
        }
    });
}

#[test]
fn one_users_unstorable_response_does_not_stop_others_sharing_a_fetch() {
    scenario("--lock-max-age 1m", |scene| {
        scene.fetch("GET /a\nAuthorization: x", FRESH, "secret").has_status("detail=authorization");
        let clients = scene.send_all(["GET /a"; 10]);
        scene.origin.next().reply(FRESH, "open");
        for mut client in clients {
            client.response().is(200, "open");
        }
    });
}

#[test]
fn a_trickling_fill_that_nobody_reads_is_given_up() {
    scenario("--origin-timeout 1s", |scene| {
        let mut client = scene.send("GET /a\nRange: bytes=0-0");
        let mut exchange = scene.origin.next();
        exchange.head(&format!("{FRESH}\nContent-Length: 1000000")).write("a");
        client.response().is(206, "a");
        eventually("the fetch was given up", || !exchange.try_write("a"));
    });
}

#[test]
fn personal_requests_do_not_wait_for_each_others_long_polls() {
    scenario("--lock-max-age 1m", |scene| {
        let requests: Vec<_> = (0..8).map(|user| format!("GET /poll\nCookie: session={user}")).collect();
        let clients = scene.send_all(requests.iter().map(String::as_str));
        let at_once: Vec<_> = (0..8).map(|_| scene.origin.next()).collect();
        for exchange in at_once {
            let cookie = exchange.request.field("Cookie").unwrap();
            exchange.reply("200\nCache-Control: private", cookie);
        }
        for (user, mut client) in clients.into_iter().enumerate() {
            client.response().is(200, format!("session={user}"));
        }
    });
}

#[test]
fn a_purge_ends_the_sharing_of_only_the_fetches_that_it_covers() {
    scenario("--lock-max-age 1m --admin 127.0.0.1:0", |scene| {
        let tagged = format!("{FRESH}\nxkey: news");
        let mut clients = scene.send_all(["GET /a"]);
        let mut exchange = scene.origin.next();
        let mut join_after_other_purges = || {
            for purge in
                ["tag=sport", "tag=sport&soft=1", "prefix=http://site.test/b", "url=http://site.test/c"]
            {
                scene.cache.purge(purge);
                clients.extend(scene.send_all(["GET /a"]));
            }
        };
        join_after_other_purges();
        exchange.chunked_head(&tagged).chunk("o");
        join_after_other_purges();
        exchange.chunk("ld").chunk("");
        exchange.keep();
        clients.iter_mut().for_each(|client| _ = client.response().is(200, "old"));
        scene.origin.has_no_request();

        // Its tags are not known until the head comes, so one who asks after the purge waits, and then asks again.
        let mut early = scene.send("GET /d");
        let exchange = scene.origin.next();
        scene.cache.purge("tag=news");
        let mut late = scene.send_all(["GET /d"]).remove(0);
        exchange.reply(&tagged, "old");
        scene.origin.next().reply(&tagged, "new");
        assert_eq!(early.response().status(), 200);
        late.response().is(200, "new");
        scene.hit("GET /d").is(200, "new");
    });
}
