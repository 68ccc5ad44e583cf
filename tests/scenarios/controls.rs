//! mod_cache's controls over what is stored and for how long, each against the default.

use crate::harness::*;

/// The lifetime that a response gets under `flags`, or `None` if it is not stored.
fn expect_lifetime(flags: &str, head: &str, expected: Option<i64>) {
    scenario(flags, |scene| {
        let response = scene.fetch("GET /a", head, "body");
        let age: i64 = response.field("Age").map_or(0, |age| age.parse().unwrap());
        let lifetime = response.cache_status().contains("; stored").then(|| response.ttl() + age);
        assert_eq!(lifetime, expected, "{flags}: {head}");
        assert_eq!(scene.is_cached("GET /a"), expected > Some(0));
    });
}

fn changes(flags: &str, head: &str, by_default: Option<i64>, with_flags: Option<i64>) {
    expect_lifetime("", head, by_default);
    expect_lifetime(flags, head, with_flags);
}

fn modified_ago(seconds: i64) -> String {
    let now = quickhit::runtime::Moment::now().unix_seconds;
    let [date, modified] =
        [now, now - seconds].map(|time| String::from_utf8(quickhit::http::date::format(time)).unwrap());
    format!("200\nDate: {date}\nLast-Modified: {modified}")
}

#[test]
fn default_expire() {
    changes("--default-expire 5m", "200\nETag: \"a\"", Some(0), Some(300));
    changes("--default-expire 5m", "200\nETag: \"a\"\nContent-Type: text/css", Some(3600), Some(300));
    expect_lifetime("--cache-default-expire 0", "200\nETag: \"a\"", Some(0));
}

#[test]
fn max_expire_bounds_only_heuristic_lifetimes() {
    changes("--max-expire 100", &modified_ago(10_000_000), Some(86_400), Some(100));
    expect_lifetime("--max-expire 100", FRESH, Some(600));
}

#[test]
fn min_expire_lengthens_only_heuristic_lifetimes() {
    changes("--min-expire 1h", &modified_ago(5000), Some(500), Some(3600));
    expect_lifetime("--min-expire 1h", FRESH, Some(600));
}

#[test]
fn last_modified_factor() {
    changes("--last-modified-factor 0.5", &modified_ago(5000), Some(500), Some(2500));
}

#[test]
fn ignore_no_last_mod() {
    changes("--ignore-no-last-mod", "200", None, Some(3600));
}

#[test]
fn heuristic_statuses() {
    changes("--heuristic-statuses 200,404", "404", None, Some(3600));
    changes("--heuristic-statuses 200,404", "301\nLocation: /b", Some(3600), None);
}

#[test]
fn store_private() {
    changes("--store-private", &format!("{FRESH}, private"), None, Some(600));
}

#[test]
fn store_no_store() {
    changes("--store-no-store", &format!("{FRESH}, no-store"), None, Some(600));
}

#[test]
fn store_expired() {
    let expired = format!("200\nExpires: {}", date(-100));
    changes("--store-expired", &expired, None, Some(0));
    scenario("--store-expired", |scene| {
        scene.fetch("GET /a", &expired, "kept");
        scene.fetch("GET /a", "500", "down").is(200, "kept");
    });
}

#[test]
fn store_set_cookie() {
    scenario("--store-set-cookie", |scene| {
        scene.fetch("GET /a", &format!("{FRESH}\nSet-Cookie: a=1\nSet-Cookie: b=2"), "a");
        assert_eq!(scene.hit("GET /a").fields.iter().filter(|(name, _)| name == "Set-Cookie").count(), 2);
    });
}

#[test]
fn ignore_headers() {
    scenario("--ignore-headers set-cookie,X-Trace", |scene| {
        let head = format!("{FRESH}\nSet-Cookie: a=1\nX-Trace: 1");
        scene.fetch("GET /a", &head, "a").has("Set-Cookie", "a=1").has("X-Trace", "1");
        scene.hit("GET /a").lacks("Set-Cookie").lacks("X-Trace");
    });
}

#[test]
fn ignore_cache_control() {
    scenario("--ignore-cache-control", |scene| {
        scene.fetch("GET /a\nCache-Control: no-store", FRESH, "a").has_status("stored");
        for wish in
            ["Cache-Control: no-cache", "Pragma: no-cache", "Cache-Control: max-age=0, min-fresh=9999"]
        {
            scene.hit(&format!("GET /a\n{wish}"));
        }
    });
}

#[test]
fn enable_and_disable() {
    scenario("--enable /site --enable /assets/ --disable /site/admin", |scene| {
        for (path, outcome) in [
            ("/site/a", "stored"),
            ("/sitemap", "stored"),
            ("/assets/a", "stored"),
            ("/other", "fwd=bypass; detail=disabled"),
            ("/site/admin/a", "detail=disabled"),
            ("/site/%61dmin/a", "detail=disabled"),
            ("/site//admin", "detail=disabled"),
            ("/assets/../other", "detail=disabled"),
            ("/other/..%2Fassets/a", "detail=disabled"),
        ] {
            scene.fetch(&format!("GET {path}"), FRESH, "a").has_status(outcome);
            assert_eq!(scene.is_cached(&format!("GET {path}")), outcome == "stored");
        }
    });
}

#[test]
fn file_size_limits_hold_whether_or_not_the_length_is_announced() {
    scenario("--min-file-size 10 --max-file-size 100k", |scene| {
        for (length, outcome) in
            [(9, "detail=too-small"), (10, "stored"), (102_400, "stored"), (102_401, "detail=too-large")]
        {
            let (request, body) = (format!("GET /{length}"), pattern(1, length));
            scene.fetch(&request, FRESH, &body).is(200, &body).has_status(outcome);

            let mut client = scene.send(&format!("{request}?chunked"));
            let mut exchange = scene.origin.next();
            exchange.chunked_head(FRESH).chunk(&body[..5]);
            let head = client.head();
            exchange.chunk(&body[5..]).chunk("");
            client.finish(head).is(200, &body);
            for request in [format!("{request}?chunked"), request] {
                assert_eq!(scene.is_cached(&request), outcome == "stored", "{request}");
            }
        }
    });
}

#[test]
fn header_and_detail_header_use_httpds_words() {
    scenario("--cache-header --detail-header --server-name edge.test --disable /off", |scene| {
        let says = |response: Message, status: &str, reason: &str| {
            response.has("X-Cache", &format!("{status} from edge.test"));
            response.has("X-Cache-Detail", &format!("\"{reason}\" from edge.test"));
        };
        let head = format!("{FRESH}\nETag: \"a\"\nX-Cache: upstream");
        says(scene.fetch("GET /a", &head, "a"), "MISS", "cache miss: attempting entity save");
        says(scene.hit("GET /a"), "HIT", "cache hit");
        let doubting = "GET /a\nCache-Control: max-age=0";
        says(scene.fetch(doubting, "304", ""), "REVALIDATE", "conditional cache hit: entity refreshed");
        says(scene.fetch(doubting, "503", ""), "HIT", "cache hit: 503 status; stale content returned");
        says(scene.fetch("PUT /a", "204", ""), "INVALIDATE", "cache invalidated by PUT");
        says(scene.fetch("GET /b", "404", ""), "MISS", "Response status 404");
        says(
            scene.fetch("GET /c", "200\nCache-Control: private", ""),
            "MISS",
            "Cache-Control: private present",
        );
        scene.fetch("GET /off", FRESH, "").lacks("X-Cache").lacks("X-Cache-Detail");
    });
    scenario("--header", |scene| {
        assert!(scene.fetch("GET /a", FRESH, "a").lacks("X-Cache-Detail").field("X-Cache").is_some());
    });
}
