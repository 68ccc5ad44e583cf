//! Clients that leave before they have their answer, and those that only finish sending.

use crate::harness::*;

/// Drops `client`, and waits until the server has closed that many sockets.
#[track_caller]
fn leave(scene: &Scene, client: impl Sized, sockets: usize) {
    let before = scene.cache.descriptors("socket:");
    drop(client);
    eventually("the sockets were freed", || scene.cache.descriptors("socket:") <= before - sockets);
}

#[test]
fn those_who_wait_for_a_fetch_are_let_go_and_the_fill_goes_on() {
    scenario("--lock-max-age 1m", |scene| {
        let clients = scene.send_all(["GET /a"; 10]);
        let exchange = scene.origin.next();
        leave(scene, clients, 10);
        exchange.reply(FRESH, "a");
        eventually("it was stored", || scene.is_cached("GET /a"));
        scene.origin.has_no_request();
    });
}

#[test]
fn nothing_is_fetched_for_those_who_leave_the_queue_for_a_connection() {
    scenario("--origin-max-connections 1", |scene| {
        let mut first = scene.send("GET /first");
        let exchange = scene.origin.next();
        let queued = scene.send_all(["GET /miss", "DELETE /write", "GET /pass\nCache-Control: no-store"]);
        leave(scene, queued, 3);
        exchange.reply(FRESH, "first");
        first.response().is(200, "first");
        assert_eq!(scene.exchange("GET /next", FRESH, "").0.line, "GET /next HTTP/1.1");
    });
}

#[test]
fn a_request_that_is_of_use_to_nobody_else_is_withdrawn_from_the_origin() {
    scenario("--disable /private", |scene| {
        let client = scene.send("GET /private");
        let exchange = scene.origin.next();
        drop(client);
        exchange.sees_close();
    });
}

#[test]
fn a_quiet_stream_ends_with_its_client() {
    scenario("", |scene| {
        let mut client = scene.send("GET /events");
        let mut exchange = scene.origin.next();
        exchange.chunked_head("200\nContent-Type: text/event-stream").chunk("data: 1\n\n");
        let mut response = client.head();
        client.read_body_to(&mut response, 9);
        leave(scene, client, 2);
        exchange.sees_close();
    });
}

#[test]
fn a_write_still_invalidates_when_its_client_has_left() {
    scenario("", |scene| {
        scene.fetch("GET /a", FRESH, "old");
        let client = scene.send("DELETE /a");
        let exchange = scene.origin.next();
        leave(scene, client, 1);
        exchange.reply("204", "");
        eventually("it was invalidated", || !scene.is_cached("GET /a"));
    });
}

#[test]
fn a_client_that_has_only_finished_sending_gets_a_prompt_answer_however_slow_its_body() {
    scenario("", |scene| {
        let mut client = scene.send("GET /a");
        client.close_write();
        let mut exchange = scene.origin.next();
        exchange.chunked_head("200\nCache-Control: no-store").chunk("first");
        let head = client.head();
        // Longer than the grace for a client that has had nothing yet.
        std::thread::sleep(std::time::Duration::from_millis(1200));
        exchange.chunk(" last").chunk("");
        exchange.keep();
        client.finish(head).is(200, "first last");

        scene.fetch("GET /b", FRESH, "b");
        scene.send("GET /b").close_write().response().is(200, "b");
    });
}

#[test]
fn the_access_log_tells_of_a_client_that_left() {
    let text = "ProxyPass / ${ORIGIN}/\nCustomLog access.log \"%U %>s\"";
    config_scenario(text, &[], |scene, folder| {
        let client = scene.send("GET /a");
        let _exchange = scene.origin.next();
        drop(client);
        let log = || std::fs::read_to_string(folder.path("access.log")).unwrap();
        eventually("it was logged", || log() == "/a 499\n");
    });
}
