//! Following each remedy of `quickhit explain` as it is written, in front of a site with a login.

use std::collections::BTreeSet;

use quickhit::policy::REASONS;

use crate::harness::*;

/// Flags that a remedy may name without a value. None changes who gets what.
const LIMITS: &str =
    "--enable --disable --trusted-proxy --min-file-size --max-file-size --memory --cache-dir";
/// The heads that applications give a page which is made for one user.
const PERSONAL_HEADS: [&str; 8] = [
    "200",
    "200\nETag: \"a\"",
    "200\nLast-Modified: Sun, 06 Nov 1994 08:49:37 GMT",
    "200\nCache-Control: private, max-age=600",
    "200\nCache-Control: no-store, max-age=600",
    "200\nCache-Control: max-age=0",
    "200\nCache-Control: max-age=600\nVary: *",
    "301\nLocation: /home",
];

fn respond(exchange: Exchange) {
    let request = &exchange.request;
    let target = request.line.split(' ').nth(1).unwrap().to_owned();
    let user =
        ["Cookie", "Authorization", "X-API-Key"].map(|name| request.field(name).unwrap_or_default()).concat();
    match target.strip_prefix("/personal/") {
        Some(number) => exchange.reply(PERSONAL_HEADS[number.parse::<usize>().unwrap()], user),
        None if target == "/login" => exchange.reply(&format!("{FRESH}\nSet-Cookie: form=1"), ""),
        None if target.starts_with("/style.css") => exchange.reply("200\nContent-Type: text/css", target),
        None => exchange.reply("200", target),
    }
}

fn still_works(scene: &Scene, remedy: &str) {
    let get = |request: &str| scene.send(&format!("GET {request}")).response();
    let visitors =
        ["Cookie: sid=alice", "", "Cookie: sid=bob", "X-API-Key: carol", "Authorization: dave", ""];
    for number in 0..PERSONAL_HEADS.len() {
        for visitor in visitors {
            let own = visitor.split_once(": ").unwrap_or_default().1;
            assert_eq!(get(&format!("/personal/{number}\n{visitor}")).text(), own, "{remedy}: page {number}");
        }
    }
    for target in ["/?s=search", "/", "/style.css?ver=1", "/style.css?ver=2"] {
        assert_eq!(get(target).text(), target, "{remedy}");
    }
    (0..2).for_each(|_| _ = get("/login").has("Set-Cookie", "form=1"));
}

#[test]
fn no_remedy_leaks_a_page_or_breaks_a_login() {
    let mut followed = BTreeSet::new();
    for (_, token, _, remedy) in REASONS {
        let parts: Vec<_> = remedy.split('`').collect();
        let mut named = parts
            .iter()
            .step_by(2)
            .flat_map(|prose| prose.split([' ', ',']))
            .filter(|word| word.starts_with("--"));
        assert!(named.all(|flag| LIMITS.split(' ').any(|limit| limit == flag)), "{remedy}");
        for flags in parts.iter().skip(1).step_by(2) {
            let origin = Origin::start("127.0.0.1:0");
            let quoted = flags.split('"').enumerate();
            let words =
                quoted.flat_map(
                    |(at, part)| if at % 2 == 1 { vec![part] } else { part.split_whitespace().collect() },
                );
            let cache =
                Cache::start_with(&format!("--origin {}", origin.url()), |command| _ = command.args(words));
            let scene = Scene { cache, origin };
            scene.origin.answering(respond, || still_works(&scene, remedy));
            let cured = [("query-without-lifetime", "/style.css?ver=1"), ("no-lifetime-or-validator", "/")];
            for (_, target) in cured.iter().filter(|(reason, _)| *reason == token) {
                scene.hit(&format!("GET {target}"));
            }
            followed.insert(token);
        }
    }
    assert!(followed.len() >= 5, "{followed:?}");
}
