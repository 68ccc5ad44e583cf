//! Connections that have carried a few short messages. On io_uring they are read in another way.

use std::io::Write;

use rustix::process::Signal;

use crate::harness::*;

/// Enough for a standing receive, even after an earlier one has ended.
const SHORT_MESSAGES: usize = 40;

/// Makes the client's connection busy, and one to the origin.
fn chat(scene: &Scene, client: &mut Client) {
    for _ in 0..SHORT_MESSAGES {
        client.send("GET /chat");
        scene.origin.next().reply("200\nCache-Control: no-store", "chat");
        client.response().is(200, "chat");
    }
}

#[test]
fn long_messages_between_short_ones_keep_every_byte() {
    scenario("", |scene| {
        let mut client = scene.cache.connect();
        for length in [2000, 2112, 9000, 70_000, 12_000_000] {
            chat(scene, &mut client);
            let (upload, download, mut stream) = (pattern(1, length), pattern(2, length), client.stream());
            client.send(&format!("POST /a\nContent-Length: {length}"));
            std::thread::scope(|scope| {
                scope.spawn(|| stream.write_all(&upload).unwrap());
                let mut exchange = scene.origin.next();
                assert!(exchange.read_body().unwrap().body == upload);
                scope.spawn(|| exchange.reply("200", &download));
                client.response().is(200, &download);
            });
        }
    });
}

#[test]
fn a_reset_is_not_the_end_of_a_body() {
    scenario("", |scene| {
        let mut client = scene.cache.connect();
        chat(scene, &mut client);
        client.send("GET /a");
        let mut exchange = scene.origin.next();
        exchange.head(FRESH).write("a part");
        let mut response = client.head();
        client.read_body_to(&mut response, 6);
        exchange.reset();
        client.sees_break(response);
        assert!(!scene.is_cached("GET /a"));
    });
}

#[test]
fn stray_bytes_retire_the_origins_connection() {
    scenario("", |scene| {
        let mut client = scene.cache.connect();
        chat(scene, &mut client);
        client.send("GET /a");
        let mut exchange = scene.origin.next();
        exchange.head("200\nContent-Length: 0");
        client.response();
        exchange.head(&format!("{FRESH}\nContent-Length: 5")).write("wrong");
        client.send("GET /b");
        scene.origin.next().reply(FRESH, "right");
        client.response().is(200, "right");
        exchange.sees_close();
    });
}

#[test]
fn a_timeout_still_closes_the_connection() {
    scenario("--keep-alive-timeout 2", |scene| {
        let mut client = scene.cache.connect();
        chat(scene, &mut client);
        client.sees_close();
    });
}

/// While the server is stopped, more arrives than its shared buffers and its completion queue hold.
#[test]
fn thousands_that_send_at_once_each_get_their_own_answers() {
    scenario("--workers 1", |scene| {
        let path = |number: usize| format!("/{}", number % 7);
        (0..7).for_each(|number| _ = scene.fetch(&format!("GET {}", path(number)), FRESH, path(number)));
        let descriptors = || scene.cache.descriptors("socket:");
        let (before, mut clients) = (descriptors(), Vec::new());
        for number in 0..2500 {
            let mut client = scene.cache.connect();
            (0..5).for_each(|_| _ = client.send("GET /0").response());
            clients.push((number, client));
        }
        scene.cache.signal(Signal::STOP);
        for (number, client) in &mut clients {
            let padding = "x".repeat(*number * 2);
            client.send(&format!("GET {}\nX-Padding: {padding}", path(*number)));
            client.send(&format!("GET {}", path(*number + 1))).close_write();
        }
        scene.cache.signal(Signal::CONT);
        for (number, mut client) in clients {
            client.response().is(200, path(number));
            client.response().is(200, path(number + 1));
            client.sees_close();
        }
        eventually("every connection is closed", || descriptors() <= before);
    });
}
