//! The fields that an origin addresses to this cache alone, and ESI by announcement.

use std::io::Write;

use rustix::process::Signal;

use crate::harness::*;

const OURS: &str = "quickhit=\"Surrogate/1.0 ESI/1.0\"";
const ASKS: &str = "Surrogate-Control: content=\"ESI/1.0\"";
const MARKUP: &str = "[<esi:include src=\"/part\"/>]";

#[track_caller]
fn shows_none(response: &Message) {
    let shown = format!("{:?}", response.fields).to_lowercase();
    assert!(
        !["surrogate", "litespeed", "x-ttl", "steering"].iter().any(|word| shown.contains(word)),
        "{shown}"
    );
}

#[test]
fn each_field_gives_its_lifetime_or_its_ban() {
    scenario("--lifetime-header X-TTL", |scene| {
        let cases = [
            ("SC max-age=600\nCC max-age=0, no-cache\nExpires: 0", true),
            ("SC max-age=600+30\nCC no-store", true),
            ("SC max-age=600\nCC private", false),
            ("SC max-age=600\nCDN-Cache-Control: max-age=9", true),
            ("SC max-age=600\nCDN-Cache-Control: no-store", false),
            ("SC no-store\nCC max-age=600, must-understand", false),
            ("SC max-age=600; no-store", false),
            ("SC max-age=0\nCC max-age=600", false),
            ("SC no-store-remote, max-age=600", true),
            ("SC no-store;other, max-age=600", true),
            ("SC max-age=600;other", false),
            ("SC no-store, max-age=600;quickhit", true),
            ("SC max-age=600, no-store;quickhit", false),
            ("SC content=\"ESI/1.0\"\nCC max-age=600", true),
            ("LS public,max-age=600\nCC no-cache, no-store, private\nSC max-age=9", true),
            ("LS public,max-age=9,s-maxage=600,no-vary", true),
            ("LS max-age=600\nCC private", false),
            ("LS no-cache,esi=on\nCC max-age=600", false),
            ("LS private,max-age=600\nX-TTL: 600", false),
            ("LS shared,private,max-age=600", false),
            ("X-TTL: 600\nCC max-age=0\nLS public,max-age=9", true),
            ("X-TTL: 600\nCC no-cache, private", false),
            ("X-TTL: 600\nCC no-store", false),
            ("X-TTL: soon\nCC max-age=600", false),
        ];
        for (number, (fields, is_stored)) in cases.into_iter().enumerate() {
            let fields = (fields.replace("SC ", "Surrogate-Control: ").replace("CC ", "Cache-Control: "))
                .replace("LS ", "X-LiteSpeed-Cache-Control: ");
            let request = format!("GET /{number}?a");
            shows_none(&scene.fetch(&request, &format!("200\n{fields}"), "page"));
            assert_eq!(scene.is_cached(&request), is_stored, "{fields}");
            if is_stored {
                let response = scene.hit(&request);
                shows_none(response.is(200, "page"));
                assert!((570..=600).contains(&response.ttl()), "{fields}: {response:?}");
            }
        }
        shows_none(&scene.fetch(
            "POST /\nContent-Length: 0",
            "200\nSurrogate-Control: no-store\nX-TTL: 1",
            "",
        ));
        scene.store_stale("GET /extended", "200\nSurrogate-Control: max-age=1+600", "old");
        scene.send("GET /extended").response().is(200, "old").has_status("detail=stale-while-revalidate");
    });
    is_refused("CacheLifetimeHeader Cache-Control", "a meaning of its own");
    is_refused("CacheESITypes json", "html, text or announced");
}

#[test]
fn no_field_shares_a_personal_page() {
    const PUBLIC: &str = "200\nX-LiteSpeed-Cache-Control: public,max-age=600";
    const OVERRULED: &str = "200\nSurrogate-Control: max-age=600\nCache-Control: no-store";
    scenario("", |scene| {
        scene.fetch("GET /public\nCookie: id=1", PUBLIC, "").has_status("stored");
        for (request, head) in [
            ("GET /\nCookie: id=1", OVERRULED),
            ("GET /\nCookie: id=1", &format!("{PUBLIC}\nCache-Control: private")),
            ("GET /\nAuthorization: Basic YTpi", PUBLIC),
        ] {
            scene.fetch(request, head, "mine");
            assert!(!scene.is_cached("GET /"), "{request} {head}");
        }
    });
    let text =
        "ProxyPass / ${ORIGIN}/\nCacheEnable mem /\nCacheStorePrivate On\nHeader set Cache-Control public";
    config_scenario(text, &[], |scene, _| {
        for head in [OVERRULED, "200\nX-LiteSpeed-Cache-Control: private,max-age=600\nETag: \"a\""] {
            assert!(!scene.fetch("GET /\nCookie: id=1", head, "mine").cache_status().contains("; stored"));
        }
    });
}

#[test]
fn switched_off_and_in_the_forward_proxy_the_fields_only_pass() {
    let check = |scene: &Scene, request: &str| {
        let head = format!("{FRESH}\nSurrogate-Control: no-store\nX-LiteSpeed-Cache-Control: no-cache");
        let (sent, _) = scene.exchange(&format!("{request}\nSurrogate-Capability: a=b"), &head, "");
        sent.has("Surrogate-Capability", "a=b");
        scene.hit(request).has("Surrogate-Control", "no-store").has("X-LiteSpeed-Cache-Control", "no-cache");
    };
    scenario("--esi --surrogate-control off --litespeed-cache-control off", |scene| check(scene, "GET /"));
    let text = "ProxyRequests On\nCacheQuickHandler off\n<Proxy *>\nRequire local\n</Proxy>
        ProxyAllowPrivate localhost\nCacheEnable mem http://*host:\nCacheESI On";
    config_scenario(text, &[], |scene, _| {
        check(scene, &format!("GET http://localhost:{}/", scene.origin.address.port()))
    });
}

#[test]
fn they_outlast_a_304_and_a_restart() {
    on_both_drivers(|driver| {
        let (origin, folder) = (Origin::start("127.0.0.1:0"), Folder::new());
        let flags = format!(
            "--origin {} --cache-dir {folder}/cache --esi --esi-types announced --lifetime-header X-TTL \
             --ignore-headers xkey --purge-from 127.0.0.1 {driver}",
            origin.url()
        );
        let mut scene = Scene { cache: Cache::start(&flags), origin };
        scene.fetch("GET /part", FRESH, "part");
        let head = format!("200\nContent-Type: text/html\nETag: \"a\"\nxkey: tag\n{ASKS}, max-age=600");
        scene.fetch("GET /", &head, MARKUP).is(200, "[part]");
        for (update, lifetime) in
            [("304", 600), ("304\nSurrogate-Control: max-age=900", 900), ("304\nX-TTL: 300", 300)]
        {
            scene.cache.signal(Signal::TERM);
            scene.cache.wait();
            scene.cache = Cache::start(&flags);
            eventually("the disk was read", || scene.is_cached("GET /"));
            let mut client = scene.send("GET /\nCache-Control: max-age=0");
            scene.origin.next().reply(update, "");
            scene.origin.next().reply(FRESH, "part");
            shows_none(client.response().is(200, "[part]"));
            assert!((lifetime - 30..=lifetime).contains(&scene.hit("GET /").is(200, "[part]").ttl()));
        }
        scene.send("PURGE /\nxkey: tag").response();
        assert!(!scene.is_cached("GET /"));
    });
}

#[test]
fn esi_is_announced_only_where_it_is_expanded() {
    let text = "ProxyPass / ${ORIGIN}/\n<Location /esi>\nCacheESI On\n</Location>
        <LocationMatch append>\nRequestHeader append Surrogate-Capability a=b\n</LocationMatch>
        <LocationMatch add>\nRequestHeader add Surrogate-Capability a=b\n</LocationMatch>";
    config_scenario(text, &[], |scene, _| {
        let both = format!("a=b, {OURS}");
        for (request, expected) in [
            ("GET /", None),
            ("GET /append", Some("a=b")),
            ("GET /esi", Some(OURS)),
            ("POST /esi", Some(OURS)),
            ("POST /esi/a.json", None),
            ("GET /esi/append", Some(&both)),
            ("GET /esi/add", Some(&both)),
        ] {
            let request =
                format!("{request}\nSurrogate-Capability: c=ESI/1.0\nSurrogate_Capability: c=ESI/1.0");
            let (sent, _) = scene.exchange(&request, "200", "");
            assert_eq!(sent.lacks("Surrogate_Capability").field("Surrogate-Capability").as_deref(), expected);
        }
    });
}

#[test]
fn each_mode_expands_its_types() {
    let cases = [
        ("text/html", ""),
        ("text/plain", ""),
        ("application/json", ASKS),
        ("application/atom+xml", "X-LiteSpeed-Cache-Control: esi=on"),
        ("text/xml", "Surrogate-Control: content=\"ESI/1.0\";other"),
        ("image/png", ASKS),
    ];
    for (mode, expected) in [("html", "x-xx--"), ("text", "xxxxx-"), ("announced", "--xx--")] {
        scenario(&format!("--esi --esi-types {mode}"), |scene| {
            scene.fetch("GET /part", FRESH, "part");
            for (number, ((kind, field), mark)) in cases.iter().zip(expected.chars()).enumerate() {
                let (request, body) = (format!("GET /{number}"), if mark == 'x' { "[part]" } else { MARKUP });
                scene
                    .fetch(&request, &format!("{FRESH}\nContent-Type: {kind}\n{field}"), MARKUP)
                    .is(200, body);
                (0..3).for_each(|_| shows_none(scene.hit(&request).is(200, body)));
            }
            scene.fetch("GET /a.css", &format!("{FRESH}\nContent-Type: text/css\nETag: \"a\""), "a{}");
            (0..3).for_each(|_| _ = scene.hit("GET /a.css").is(200, "a{}").has("ETag", "\"a\""));
        });
    }
}

#[test]
fn only_a_response_that_asks_for_esi_loses_the_origins_compression() {
    const CODED: &str = "Content-Type: text/html\nContent-Encoding: gzip\nVary: Accept-Encoding";
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), Default::default());
    encoder.write_all(MARKUP.as_bytes()).unwrap();
    let coded = encoder.finish().unwrap();
    scenario("--esi --esi-types announced", |scene| {
        let (sent, _) =
            scene.exchange("GET /other\nAccept-Encoding: gzip", &format!("{FRESH}\n{CODED}"), &coded);
        sent.has("Accept-Encoding", "gzip");
        scene.hit("GET /other\nAccept-Encoding: gzip").is(200, &coded);
        scene.fetch("GET /part", FRESH, "part");
        for is_first in [true, false] {
            let mut client = scene.send("GET /\nAccept-Encoding: gzip");
            if is_first {
                scene.origin.next().reply(&format!("200\n{CODED}\n{ASKS}"), &coded);
            }
            let exchange = scene.origin.next();
            exchange.request.has("Accept-Encoding", "identity");
            exchange.reply(&format!("200\nContent-Type: text/html\n{ASKS}"), MARKUP);
            client.response().decoded().is(200, "[part]");
        }
    });
}

#[test]
fn an_https_page_takes_http_urls_of_its_own_host_and_keeps_their_queries() {
    const SIGNED: &str = "/_fragment?_path=a%3Db%26c%5B0%5D&_hash=x%2B%2F%3D";
    scenario("--esi --trusted-proxy 127.0.0.1", |scene| {
        let mut client = scene.send("GET /\nX-Forwarded-Proto: https");
        let source = [&format!("site.test{}", SIGNED.replace('&', "&amp;")), "other.test/", "site.test:81/"]
            .map(|url| format!("<esi:include src=\"http://{url}\" onerror=\"continue\"/>"));
        scene.origin.next().reply("200\nContent-Type: text/html", source.concat());
        let part = scene.origin.next();
        assert_eq!(part.request.has("X-Forwarded-Proto", "https").line, format!("GET {SIGNED} HTTP/1.1"));
        part.reply(FRESH, "part");
        client.response().is(200, "part");
        scene.origin.has_no_request();
    });
}

#[test]
fn a_streamed_page_is_not_held_back() {
    let text = "ProxyPass / ${ORIGIN}/\nCacheEnable mem /\nCacheESI On\nAddOutputFilterByType ESI;DEFLATE text/plain";
    config_scenario(text, &[], |scene, _| {
        for (path, fields) in [
            ("/a", "Content-Type: text/html\nSurrogate-Control: no-store, content=\"BigPipe/1.0\""),
            ("/b", "Content-Type: text/plain\nX-Accel-Buffering: no"),
        ] {
            let mut client = scene.send(&format!("GET {path}\nAccept-Encoding: gzip"));
            let mut page = scene.origin.next();
            page.chunked_head(&format!("{FRESH}\n{fields}"));
            let mut response = None;
            for whole in ["<p>", "<p><p>"] {
                page.chunk("<p>");
                let response = response.get_or_insert_with(|| client.head());
                let decoded = |coded: &[u8]| {
                    let mut decoder = flate2::write::GzDecoder::new(Vec::new());
                    decoder.write_all(coded).and_then(|()| decoder.flush()).unwrap();
                    decoder.get_ref().clone()
                };
                while decoded(&response.body) != whole.as_bytes() {
                    let length = response.body.len() + 1;
                    client.read_body_to(response, length);
                }
            }
        }
    });
}
