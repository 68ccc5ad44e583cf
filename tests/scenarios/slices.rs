//! Large bodies that are fetched and stored in pieces.

use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use rustix::process::Signal;

use crate::harness::*;

const MEBIBYTE: usize = 1 << 20;
const VIDEO: &str = "/video/6000000";

/// The ranges that the origin was asked for, as numbers of pieces.
fn fetched_runs(scene: &DiskScene<'_>) -> Vec<Range<usize>> {
    let run = |request: &String| {
        let (first, last) = request.split_once('=')?.1.split_once('-')?;
        let first = first.parse::<usize>().ok().filter(|first| first % MEBIBYTE == 0)?;
        Some(first / MEBIBYTE..last.parse::<usize>().ok()? / MEBIBYTE + 1)
    };
    scene.site.take_requests().iter().map(|request| run(request).expect(request)).collect()
}

/// Answers with the range of `body` that is asked for, or else with all of it.
fn reply_with_range(exchange: Exchange, fields: &str, body: &[u8]) {
    let Some(range) = exchange.request.field("Range") else {
        return exchange.reply(&format!("200\n{fields}"), body);
    };
    let (first, last) = range["bytes=".len()..].split_once('-').unwrap();
    let first: usize = first.parse().unwrap();
    let last = last.parse().unwrap_or(usize::MAX).min(body.len() - 1);
    exchange.reply(
        &format!("206\n{fields}\nContent-Range: bytes {first}-{last}/{}", body.len()),
        &body[first..=last],
    );
}

const TAGGED: &str = "Cache-Control: max-age=600\nAccept-Ranges: bytes\nETag: \"a\"";

#[test]
fn a_range_fetches_only_its_pieces_and_later_requests_reuse_and_complete_them() {
    disk_scenario("", |scene| {
        scene.get_range(VIDEO, 3 * MEBIBYTE + 5..3 * MEBIBYTE + 50).has_status("stored");
        scene.get_range(VIDEO, 3 * MEBIBYTE + 500..4 * MEBIBYTE);
        assert_eq!(fetched_runs(scene), [Range { start: 3, end: 4 }]);
        scene.get_range(VIDEO, 10..MEBIBYTE + 1).has_status("fwd=partial");
        assert_eq!(fetched_runs(scene), [Range { start: 0, end: 2 }]);
        eventually("three pieces were written", || (3 << 20..4 << 20).contains(&scene.used_bytes()));

        scene.restart(Signal::TERM, "");
        scene.get_range(VIDEO, 3 * MEBIBYTE..4 * MEBIBYTE).has_status("hit");
        scene.get(VIDEO);
        assert_eq!(fetched_runs(scene), [2..3, 4..6]);
        eventually("the body was complete", || scene.get(VIDEO).cache_status().contains("hit"));
        assert_eq!(fetched_runs(scene), []);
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
            [format!("{VIDEO} bytes=-100"), format!("{VIDEO} bytes=5242880-5999999")]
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
        scene.get_range(long, 40 * MEBIBYTE..40 * MEBIBYTE + 100);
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
        let respond = |exchange| reply_with_range(exchange, TAGGED, &body);
        scene.origin.answering(respond, || scene.send("GET /a\nRange: bytes=0-").response()).is(206, &body);
        scene.cache.stayed_within_memory();
    });
}

#[test]
fn a_piece_that_is_refused_unstorable_or_cut_short_does_not_break_the_download() {
    let body = pattern(1, 5 * MEBIBYTE);
    let troubles: [&(dyn Fn(Exchange) + Sync); 5] = [
        &|exchange| exchange.reply("429", ""),
        &|exchange| exchange.reply("416", ""),
        &|exchange| exchange.reply(&format!("200\n{TAGGED}"), &body),
        &|exchange| reply_with_range(exchange, "Cache-Control: no-store\nETag: \"a\"", &body),
        &|exchange| reply_with_range(exchange, &format!("{TAGGED}\nSet-Cookie: a=1"), &body),
    ];
    let cut_short = AtomicUsize::new(0);
    let cut_short_once = |mut exchange: Exchange| {
        if cut_short.fetch_add(1, SeqCst) % 2 == 1 {
            return reply_with_range(exchange, TAGGED, &body);
        }
        let first =
            exchange.request.field("Range").unwrap().split(['=', '-']).nth(1).unwrap().parse().unwrap();
        let range = format!("Content-Range: bytes {first}-{}/{}", body.len() - 1, body.len());
        exchange.head(&format!("206\n{TAGGED}\n{range}\nContent-Length: {}", body.len() - first));
        exchange.write(&body[first..first + 1000]);
    };
    let directory = tempfile::tempdir().unwrap();
    for flags in [String::new(), format!("--cache-dir {}", directory.path().display())] {
        let origin = Origin::start("127.0.0.1:0");
        let scene = Scene { cache: Cache::start(&format!("--origin {} {flags}", origin.url())), origin };
        for (number, trouble) in troubles.into_iter().chain([&cut_short_once as _]).enumerate() {
            let requests = AtomicUsize::new(0);
            // The second piece is stored, and the first is fetched before the head. The trouble comes after both.
            let respond = |exchange: Exchange| match requests.fetch_add(1, SeqCst) {
                2.. if exchange.request.field("Range").is_some() => trouble(exchange),
                _ => reply_with_range(exchange, TAGGED, &body),
            };
            scene.origin.answering(respond, || {
                let part = format!("GET /{number}\nRange: bytes=2000000-2000009");
                scene.send(&part).response().is(206, &body[2_000_000..2_000_010]).has_status("stored");
                eventually("the piece was kept", || scene.is_cached(&part));
                scene.send(&format!("GET /{number}")).response().is(200, &body);
            });
            assert!(requests.into_inner() > 2, "trouble {number} never came");
        }
    }
}

#[test]
fn servers_of_a_pool_whose_tags_differ_do_not_break_a_download() {
    let origins = [(); 2].map(|()| Origin::start("127.0.0.1:0"));
    let cache =
        Cache::start(&format!("--origin {} --origin {} --workers 1", origins[0].url(), origins[1].url()));
    let body = pattern(1, 8 * MEBIBYTE);
    let respond = |tag: &str| {
        let fields = format!("Cache-Control: max-age=600\nETag: \"{tag}\"");
        let body = &body;
        move |exchange| reply_with_range(exchange, &fields, body)
    };
    let download = || {
        for first in [2, 4, 6].map(|piece| piece * MEBIBYTE) {
            let request = format!("GET /a\nRange: bytes={first}-{}", first + 9);
            cache.connect().send(&request).response().is(206, &body[first..first + 10]);
        }
        cache.connect().send("GET /a").response().is(200, &body);
    };
    origins[0].answering(respond("one"), || origins[1].answering(respond("other"), download));
}

#[test]
fn without_a_disk_a_part_is_reused_from_memory() {
    scenario("", |scene| {
        let body = pattern(1, 8 * MEBIBYTE);
        let mut client = scene.send("GET /a\nRange: bytes=5300000-5300009");
        reply_with_range(scene.origin.next(), TAGGED, &body);
        client.response().is(206, &body[5_300_000..5_300_010]);
        let near = "GET /a\nRange: bytes=5400000-5499999";
        eventually("the piece was kept", || scene.is_cached(near));
        scene.hit(near).is(206, &body[5_400_000..5_500_000]);
    });
}

#[test]
fn with_slices_off_a_far_range_goes_to_the_origin_as_it_is() {
    disk_scenario("--slices off", |scene| {
        (0..2).for_each(|_| _ = scene.get_range(VIDEO, 5_000_000..5_000_010));
        assert_eq!(scene.site.take_requests(), vec![format!("{VIDEO} bytes=5000000-5000009"); 2]);
        scene.get_range(VIDEO, 0..10);
        eventually("it was stored whole", || scene.get(VIDEO).cache_status().contains("hit"));
        assert_eq!(scene.site.take_requests(), [format!("{VIDEO} whole")]);
    });
}

#[test]
fn an_origin_that_gives_less_than_a_piece_at_a_time_still_gives_the_whole_download() {
    scenario("", |scene| {
        let body = pattern(1, 5 * MEBIBYTE);
        let is_capping = AtomicUsize::new(0);
        let respond = |exchange: Exchange| {
            let range = exchange.request.field("Range").unwrap();
            let first: usize = range.split(['=', '-']).nth(1).unwrap().parse().unwrap();
            let limit = if is_capping.swap(1, SeqCst) == 1 { 300_000 } else { MEBIBYTE };
            let end = body.len().min(first + limit);
            let head = format!("206\n{TAGGED}\nContent-Range: bytes {first}-{}/{}", end - 1, body.len());
            exchange.reply(&head, &body[first..end]);
        };
        scene.origin.answering(respond, || {
            scene.send("GET /a\nRange: bytes=1500000-").response().is(206, &body[1_500_000..]);
            scene.send("GET /a\nRange: bytes=900000-900009").response().is(206, &body[900_000..900_010]);
        });
    });
}

#[test]
fn a_run_gives_up_its_connection_to_a_request_that_waits_for_one() {
    disk_scenario("--origin-max-connections 1", |scene| {
        let film = "/film/40000000";
        let mut paused = scene.cache.connect();
        let head = paused.send(&format!("GET {film}\nRange: bytes=0-")).head();
        scene.get("/page/100");
        paused.finish(head).is(206, scene.site.body(film));

        // Here the request that waits is the one that began the run.
        let resuming = format!("GET {VIDEO}\nRange: bytes=2000000-\nIf-Range: \"old\"");
        scene.cache.connect().send(&resuming).response().is(200, scene.site.body(VIDEO));
    });
}

#[test]
fn a_personal_request_does_not_wait_for_a_piece_that_another_has_asked_for() {
    scenario("", |scene| {
        let body = pattern(1, 3 * MEBIBYTE);
        let fields = TAGGED.replace("max-age", "public, max-age");
        let mut first = scene.send("GET /a\nRange: bytes=1100000-1100009");
        reply_with_range(scene.origin.next(), &fields, &body);
        first.response().has_status("stored");
        let _slow = (scene.send("GET /a\nRange: bytes=0-9\nCookie: user=1"), scene.origin.next());
        let mut other = scene.send("GET /a\nRange: bytes=0-9\nCookie: user=2");
        reply_with_range(scene.origin.next(), &fields, &body);
        other.response().is(206, &body[..10]);
    });
}

#[test]
fn paused_players_leave_room_for_hits_and_keep_the_version_that_they_began_with() {
    scenario("--memory 16M", |scene| {
        let body = pattern(1, 12 * MEBIBYTE);
        let requests = AtomicUsize::new(0);
        let respond = |exchange: Exchange| match exchange.request.line.contains("/page") {
            true => exchange.reply(FRESH, &body[..100_000]),
            false if requests.fetch_add(1, SeqCst) < 40 => reply_with_range(exchange, TAGGED, &body),
            false => exchange.reply("404", ""),
        };
        scene.origin.answering(respond, || {
            let play = |number| scene.send(&format!("GET /{number}\nRange: bytes=2000000-"));
            let mut players: Vec<_> = (0..40).map(play).collect();
            players.iter().for_each(|player| _ = player.stream().peek(&mut [0]).unwrap());
            eventually("the server had come to rest", || scene.cache.is_resting());
            scene.send("GET /page").response();
            scene.hit("GET /page");
            scene.cache.stayed_within_memory();
            players.truncate(4);
            players.iter_mut().for_each(|player| _ = player.response().is(206, &body[2_000_000..]));
        });
    });
}

#[test]
fn a_piece_is_not_kept_from_a_request_that_may_store_nothing() {
    let text =
        "ProxyPass / ${ORIGIN}/\nCacheEnable mem /\nCacheQuickHandler off\nSetEnvIf X-Preview . no-cache";
    config_scenario(text, &[], |scene, _| {
        let fields = format!("Cache-Control: max-age=600\nLast-Modified: {}", date(-100));
        let [public, preview] = [1, 2].map(|seed| pattern(seed, 3 * MEBIBYTE));
        let respond = |exchange: Exchange| {
            let body = if exchange.request.field("X-Preview").is_some() { &preview } else { &public };
            reply_with_range(exchange, &fields, body);
        };
        scene.origin.answering(respond, || {
            scene.send("GET /a\nRange: bytes=2500000-2500009").response().has_status("stored");
            scene.send("GET /a\nRange: bytes=0-9\nX-Preview: 1").response().is(206, &preview[..10]);
            scene.send("GET /a").response().is(200, &public);
        });
    });
}
