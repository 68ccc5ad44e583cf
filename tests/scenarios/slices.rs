//! Large bodies that are fetched and stored in pieces.

use rustix::process::Signal;

use crate::harness::*;

const MEBIBYTE: usize = 1 << 20;
const VIDEO: &str = "/video/6000000";

/// The pieces that the origin was asked for, in order of number.
fn fetched_pieces(scene: &DiskScene<'_>) -> Vec<usize> {
    let first_byte = |request: &String| request.split(['=', '-']).nth(1)?.parse::<usize>().ok();
    let requests = scene.site.take_requests();
    let mut starts: Vec<_> = requests.iter().map(|request| first_byte(request).expect(request)).collect();
    starts.sort_unstable();
    assert!(starts.iter().all(|start| start % MEBIBYTE == 0), "{requests:?}");
    starts.iter().map(|start| start / MEBIBYTE).collect()
}

#[test]
fn a_range_fetches_only_its_pieces_and_later_requests_reuse_and_complete_them() {
    disk_scenario("", |scene| {
        scene.get_range(VIDEO, 3 * MEBIBYTE + 5..3 * MEBIBYTE + 50).has_status("stored");
        scene.get_range(VIDEO, 3 * MEBIBYTE + 500..4 * MEBIBYTE);
        assert_eq!(fetched_pieces(scene), [3]);
        scene.get_range(VIDEO, 10..MEBIBYTE + 1).has_status("fwd=partial");
        assert_eq!(fetched_pieces(scene), [0, 1]);
        eventually("three pieces were written", || (3 << 20..4 << 20).contains(&scene.used_bytes()));

        scene.restart(Signal::TERM, "");
        scene.get_range(VIDEO, 3 * MEBIBYTE..4 * MEBIBYTE).has_status("hit");
        scene.get(VIDEO);
        assert_eq!(fetched_pieces(scene), [2, 4, 5]);
        eventually("the body was complete", || scene.get(VIDEO).cache_status().contains("hit"));
        assert_eq!(fetched_pieces(scene), [0_usize; 0]);
    });
}

#[test]
fn a_suffix_finds_the_end_and_many_clients_share_each_piece() {
    disk_scenario("--lock-max-age 1m", |scene| {
        let clients: Vec<_> = (0..8).map(|_| scene.cache.connect()).collect();
        let send = |mut client: Client| client.send(&format!("GET {VIDEO}\nRange: bytes=-100")).response();
        std::thread::scope(|scope| {
            for client in clients {
                scope.spawn(|| _ = send(client).is(206, &scene.site.body(VIDEO)[5_999_900..]));
            }
        });
        assert_eq!(
            scene.site.take_requests(),
            [format!("{VIDEO} bytes=-1"), format!("{VIDEO} bytes=5242880-5999999")]
        );
    });
}

#[test]
fn pieces_of_different_versions_are_never_joined() {
    disk_scenario("", |scene| {
        scene.get_range(VIDEO, 0..100);
        scene.site.change(VIDEO);
        scene.get_range(VIDEO, 50..2 * MEBIBYTE).has("ETag", "\"1\"");
        scene.site.change(VIDEO);
        scene.get(VIDEO).has("ETag", "\"2\"");

        // Once the head is sent, all that is left is to break the response.
        let long = "/long/60000000";
        scene.get_range(long, 0..100);
        let mut client = scene.cache.connect();
        let head = client.send(&format!("GET {long}")).head();
        scene.site.change(long);
        client.sees_break(head);
        scene.get_range(long, 0..100);
    });
}

#[test]
fn small_bodies_and_those_without_a_strong_validator_are_stored_whole() {
    disk_scenario("", |scene| {
        for path in ["/small/5000", "/plain/3000000"] {
            scene.get_range(path, 10..20);
            eventually("it was stored whole", || scene.get(path).cache_status().contains("hit"));
        }
        scene.get_range("/plain2/3000000", 2_500_000..2_500_010);
        assert!(!scene.has("/plain2/3000000"));
    });
}

#[test]
fn a_stale_sliced_body_keeps_its_pieces_when_it_is_confirmed() {
    disk_scenario("", |scene| {
        let path = "/brief/3000000";
        scene.get_range(path, 0..100);
        eventually("it was revalidated", || {
            scene.get_range(path, 0..100).cache_status().contains("fwd-status=304")
        });
        assert_eq!(scene.body_files().len(), 1);
        scene.site.change(path);
        let version = || {
            scene.cache.connect().send(&format!("GET {path}\nRange: bytes=0-9")).response().field("X-Version")
        };
        eventually("the new version came", || version().as_deref() == Some("1"));
        scene.get(path);
    });
}

#[test]
fn a_piece_that_was_made_for_one_user_is_not_joined_to_the_others() {
    let directory = tempfile::tempdir().unwrap();
    let origin = Origin::start("127.0.0.1:0");
    let cache =
        Cache::start(&format!("--origin {} --cache-dir {}", origin.url(), directory.path().display()));
    let (scene, modified) = (Scene { cache, origin }, date(-100));
    let respond = |exchange: Exchange| {
        let (control, byte) = if exchange.request.field("Cookie").is_some() {
            ("private", b'u')
        } else {
            ("max-age=600", b'a')
        };
        let (first, length) = if exchange.request.field("Range").unwrap().starts_with("bytes=0") {
            (0, MEBIBYTE)
        } else {
            (MEBIBYTE, 2)
        };
        let range = format!("Content-Range: bytes {first}-{}/{}", first + length - 1, MEBIBYTE + 2);
        exchange.reply(
            &format!("206\nCache-Control: {control}\nLast-Modified: {modified}\n{range}"),
            vec![byte; length],
        );
    };
    scene.origin.answering(respond, || {
        scene.send("GET /a\nRange: bytes=0-1").response().is(206, "aa");
        scene.send("GET /a\nRange: bytes=1048576-\nCookie: user").response().is(206, "uu");
        scene.send("GET /a\nRange: bytes=1048576-").response().is(206, "aa");
    });
}

#[test]
fn pieces_that_the_disk_cannot_take_do_not_pile_up_in_memory() {
    on_both_drivers(|driver| {
        let (directory, origin) = (tempfile::tempdir().unwrap(), Origin::start("127.0.0.1:0"));
        let flags = format!("--cache-dir {} --memory 4M --disk-size 8M {driver}", directory.path().display());
        let scene = Scene { cache: Cache::start(&format!("--origin {} {flags}", origin.url())), origin };
        let body = pattern(1, 150 * MEBIBYTE);
        let respond = |exchange: Exchange| {
            let first: usize =
                exchange.request.field("Range").unwrap().split(['=', '-']).nth(1).unwrap().parse().unwrap();
            let range = format!("Content-Range: bytes {first}-{}/{}", first + MEBIBYTE - 1, body.len());
            exchange.reply(
                &format!("206\nCache-Control: max-age=600\nETag: \"a\"\n{range}"),
                &body[first..][..MEBIBYTE],
            );
        };
        scene.origin.answering(respond, || scene.send("GET /a\nRange: bytes=0-").response()).is(206, &body);
        assert!(scene.cache.memory_bytes("VmHWM") < 90 * MEBIBYTE);
    });
}
