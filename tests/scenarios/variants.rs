//! `Vary`.

use crate::harness::*;

#[test]
fn variants_lie_side_by_side() {
    scenario("", |scene| {
        let head = format!("{FRESH}\nVary: X-A\nVary: x-b");
        let selections = ["", "X-A:", "X-A: 1", "X-B: 1", "X-A: 1\nX-B: 2", "X-A: 2\nX-B: 1", "X-A: 1,2"];
        for (number, fields) in selections.iter().enumerate() {
            let reason = if number == 0 { "fwd=uri-miss" } else { "fwd=vary-miss" };
            scene.fetch(&format!("GET /a\n{fields}"), &head, fields).has_status(reason);
        }
        let mut client = scene.cache.connect();
        for fields in selections.repeat(4) {
            client
                .send(&format!("GET /a\nX-Other: any\n{fields}"))
                .response()
                .is(200, fields)
                .has_status("hit");
        }
        scene.hit("GET /a\nX-A: 1\nX-A:  2").is(200, "X-A: 1,2");
    });
}

#[test]
fn preference_lists_are_normalised() {
    scenario("", |scene| {
        let head = format!("{FRESH}\nVary: Accept-Encoding, Accept-Language");
        scene.fetch("GET /a\nAccept-Encoding: gzip, br\nAccept-Language: en, de;q=0.5", &head, "a");
        scene.hit("GET /a\nAccept-Encoding: BR,gzip;q=1.0\nAccept-Language: DE; q=0.50, en");
        assert!(!scene.is_cached("GET /a\nAccept-Encoding: gzip, br;q=0\nAccept-Language: en, de;q=0.5"));
        assert!(!scene.is_cached("GET /a\nAccept-Encoding: gzip, br\nAccept-Language: de, en;q=0.5"));
    });
}

#[test]
fn a_field_that_the_origin_never_saw_selects_nothing() {
    scenario("", |scene| {
        let head = format!("{FRESH}\nVary: X-Language");
        scene
            .exchange("GET /a\nX-Language: de\nConnection: X-Language", &head, "default")
            .0
            .lacks("X-Language");
        assert!(!scene.is_cached("GET /a\nX-Language: de"));
        scene.hit("GET /a").is(200, "default");
    });
}

#[test]
fn waiters_for_other_variants_get_their_own_with_one_fetch_each() {
    scenario("--lock-max-age 1m", |scene| {
        let colours = ["red", "green", "blue"].repeat(4);
        let requests: Vec<_> = colours.iter().map(|colour| format!("GET /a\nX-Colour: {colour}")).collect();
        let clients = scene.send_all(requests.iter().map(String::as_str));
        let answer = |exchange: Exchange| {
            let colour = exchange.request.field("X-Colour").unwrap();
            exchange.reply(&format!("{FRESH}\nVary: X-Colour"), colour);
        };
        answer(scene.origin.next());
        [scene.origin.next(), scene.origin.next()].into_iter().for_each(answer);
        for (mut client, colour) in clients.into_iter().zip(colours) {
            client.response().is(200, colour);
        }
        scene.origin.has_no_request();
    });
}

#[test]
fn one_url_cannot_crowd_out_the_cache() {
    scenario("--max-variants 4 --max-objects 10", |scene| {
        let (head, agent) =
            (format!("{FRESH}\nVary: User-Agent"), |number| format!("GET /a\nUser-Agent: {number}"));
        scene.fetch("GET /other", FRESH, "other");
        scene.fetch(&agent(0), &head, "popular");
        scene.hit(&agent(0));
        for number in 1..30 {
            scene.fetch(&agent(number), &head, "rare");
        }
        assert_eq!(
            (0..30).filter(|&number| scene.is_cached(&agent(number))).collect::<Vec<_>>(),
            [0, 27, 28, 29]
        );
        scene.hit("GET /other");
    });
}

#[test]
fn a_change_of_vary_retires_the_old_variants() {
    scenario("", |scene| {
        scene.fetch("GET /a", FRESH, "for all");
        scene.fetch("GET /a\nCache-Control: no-cache\nX-User: 1", &format!("{FRESH}\nVary: X-User"), "for 1");
        assert!(!scene.is_cached("GET /a\nX-User: 2"));
    });
}
