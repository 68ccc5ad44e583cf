//! The admin port: its guards, metrics, dashboard, `top` and `explain`.

use std::process::Command;

use crate::harness::*;

const ADMIN: &str = "--admin 127.0.0.1:0";

#[test]
fn a_web_page_cannot_drive_it() {
    scenario(ADMIN, |scene| {
        scene.fetch("GET /", FRESH, "");
        for fields in [
            "Host: rebound.example",
            "Origin: http://evil.example",
            "Origin: null",
            "Origin: http://localhost:1",
            "Sec-Fetch-Site: cross-site",
            "Sec-Fetch-Site: same-site",
        ] {
            for line in ["POST /purge?all=1", "GET /status"] {
                assert_eq!(scene.cache.admin(&format!("{line}\n{fields}")).status(), 403, "{line} {fields}");
            }
        }
        assert_eq!(scene.cache.admin("GET /purge?all=1").status(), 405);
        assert!(scene.is_cached("GET /"));
        assert_eq!(scene.cache.admin("GET /\nSec-Fetch-Site: cross-site").status(), 200);
        scene
            .cache
            .admin("POST /purge?all=1\nOrigin: http://localhost\nSec-Fetch-Site: same-origin")
            .is(200, "purged\n");
        assert!(!scene.is_cached("GET /"));
    });
}

#[test]
fn a_token_is_needed_beyond_loopback_and_checked_wherever_there_is_one() {
    let refused = command("check --origin http://127.0.0.1:1 --admin 0.0.0.0:9")
        .env_remove("QUICKHIT_ADMIN_TOKEN")
        .output()
        .unwrap();
    assert!(
        refused.status.code() == Some(2)
            && String::from_utf8_lossy(&refused.stderr).contains("needs --admin-token-file")
    );

    let folder = Folder::new();
    let flag = format!("--admin-token-file {}", folder.write("token", "s3cret\r\n").display());
    scenario(&format!("{ADMIN} {flag}"), |scene| {
        for (authorization, status) in [
            ("Other: 1", 401),
            ("Authorization: Bearer s3cre", 401),
            ("Authorization: bearer s3cret", 200),
            ("Authorization: Basic YTpzM2NyZXQ=", 200),
        ] {
            assert_eq!(
                scene.cache.admin(&format!("GET /metrics\nHost: cache.example\n{authorization}")).status(),
                status,
                "{authorization}"
            );
        }
        scene.cache.admin("GET /health").is(200, "ok\n");
        assert_eq!(scene.cache.run(&format!("purge --all {flag}")), "purged\n");
        assert!(
            !command(&format!("purge --all --admin {}", scene.cache.admin_address()))
                .output()
                .unwrap()
                .status
                .success()
        );
    });
}

#[test]
fn metrics_count_what_happened() {
    let folder = Folder::new();
    on_both_drivers(|driver| {
        let origin = Origin::start("127.0.0.1:0");
        let flags = format!(
            "--origin {} {ADMIN} {driver} --max-objects 1 --cache-dir {folder}/{}",
            origin.url(),
            origin.address.port()
        );
        let scene = Scene { cache: Cache::start(&flags), origin };
        scene.fetch("GET /a", FRESH, pattern(0, 1000));
        (0..3).for_each(|_| drop(scene.hit("GET /a")));
        scene.fetch("GET /b", FRESH, "");
        let on_disk = ["GET /a", "GET /b"]
            .iter()
            .filter(|request| scene.hit(request).cache_status().contains("disk"))
            .count() as f64;
        scene.fetch("GET /c", "404\nCache-Control: private", "");
        scene.fetch("DELETE /c", "204", "");
        scene.send("GET / HTTP/9.9").response();
        let _open = scene.send_all(["GET /a"]);
        let label = format!("{{origin=\"{}\"}}", scene.origin.url());
        assert!(on_disk > 0.0);
        for (name, expected) in [
            ("requests_total{result=\"miss\",tier=\"origin\"}", 3.0),
            ("requests_total{result=\"bypass\",tier=\"origin\"}", 1.0),
            ("requests_total{result=\"own\",tier=\"none\"}", 1.0),
            ("responses_total{class=\"4xx\"}", 1.0),
            ("not_stored_total{reason=\"private\"}", 1.0),
            ("stored_total{reason=\"uri-miss\"}", 2.0),
            ("response_seconds_bucket{result=\"miss\",tier=\"origin\",le=\"+Inf\"}", 3.0),
            ("origin_received_bytes_total", 1000.0),
            ("tier_objects{tier=\"memory\"}", 1.0),
            ("tier_objects{tier=\"disk\"}", 2.0),
            ("connections", 1.0),
            ("responses_total{class=\"2xx\"}", 9.0),
            (&format!("origin_requests_total{label}"), 4.0),
            (&format!("origin_up{label}"), 1.0),
        ] {
            eventually(&format!("{name} was {expected}"), || scene.cache.metric(name) == expected);
        }
        let hits = ["memory", "disk"]
            .map(|tier| scene.cache.metric(&format!("requests_total{{result=\"hit\",tier=\"{tier}\"}}")));
        assert!(hits[0] >= 3.0 && hits[1] >= on_disk && hits[0] + hits[1] == 6.0, "{hits:?}");
        assert!(
            scene.cache.metric("evictions_total{tier=\"memory\"}") >= 1.0
                && scene.cache.metric("sent_bytes_total") > 6000.0
        );

        let manual = include_str!("../../docs/operations.md");
        for name in scene
            .cache
            .admin("GET /metrics")
            .text()
            .lines()
            .filter_map(|line| line.strip_prefix("# TYPE quickhit_")?.split(' ').next())
        {
            assert!(manual.contains(&format!("`{name}`")), "{name} is not in the manual");
        }
    });
}

#[test]
#[ignore = "needs the Debian package prometheus"]
fn promtool_accepts_the_metrics() {
    let cache = Cache::start(&format!("--origin unix:/a\"b\\c --origin http://127.0.0.1:1 {ADMIN}"));
    let folder = Folder::new();
    let page = std::fs::File::open(folder.write("metrics", cache.admin("GET /metrics").body)).unwrap();
    output_of(Command::new("promtool").args(["check", "metrics"]).stdin(page));
}

#[test]
#[ignore = "needs the Debian package chromium, Node.js and the npm package puppeteer-core"]
fn the_dashboard_works_in_a_browser_and_shows_urls_as_text() {
    let (origin, folder) = (Origin::start("127.0.0.1:0"), Folder::new());
    let scene = Scene { cache: Cache::start(&format!("--origin {} {ADMIN}", origin.url())), origin };
    let markup = "/<img/src=x/onerror=alert(1)>\"'&amp;";
    scene.fetch(&format!("GET {markup}"), FRESH, "");
    scene.fetch("GET /page", FRESH, "");
    scene.fetch("GET /account", "200\nCache-Control: private", "");

    let project = env!("CARGO_MANIFEST_DIR");
    let mut node = Command::new("node");
    node.args([format!("{project}/tests/dashboard.mjs"), format!("{project}/target/npm")]);
    node.arg(format!("http://{}/", scene.cache.admin_address()))
        .arg("http://site.test/page")
        .arg(folder.path("shot.png"));
    let shown: serde_json::Value = serde_json::from_slice(&output_of(&mut node)).unwrap();
    for expected in [markup, "3 requests", "of 256 MiB", "Cache-Control: private", "purged"] {
        assert!(shown["text"].as_str().unwrap().contains(expected), "no {expected} in {shown}");
    }
    assert_eq!([&shown["markup"], &shown["plotted"], &shown["hosts"]], [0, 3, 1], "{shown}");
    assert_eq!(shown["errors"], serde_json::json!([]));
    assert!(!scene.is_cached("GET /page"));
}

#[test]
fn top_shows_the_leaders_and_the_reasons() {
    scenario(ADMIN, |scene| {
        scene.fetch("GET /popular", FRESH, "");
        (0..9).for_each(|_| drop(scene.hit("GET /popular")));
        scene.fetch("GET /\u{9b}2J", "200\nSet-Cookie: a", "");
        eventually("top showed it all", || {
            let screen =
                scene.cache.run("top --interval 50ms").split_whitespace().collect::<Vec<_>>().join(" ");
            let expected = [
                "11 requests",
                "10 90% http://site.test/popular 1 0% http://site.test/%C2%9B2J",
                "1 set-cookie:",
                "1 objects",
                "is up",
            ];
            expected.iter().all(|part| screen.contains(part))
        });
    });
}

#[test]
fn explain_says_what_is_stored_or_why_not_and_what_would_change_that() {
    let text = "ProxyPass / ${ORIGIN}/\nCacheEnable mem /\nCacheDisable /admin\n<Location /shut>\nRequire local\n</Location>";
    config_scenario(text, &[], |scene, _| {
        for language in ["de", "fr"] {
            scene.fetch(
                &format!("GET /page?b&a\nAccept-Language: {language}"),
                &format!("{FRESH}\nVary: Accept-Language\nxkey: news"),
                "body",
            );
        }
        scene.fetch("GET /cookie", &format!("{FRESH}\nSet-Cookie: a"), "");
        for (path, expected) in [
            (
                "/page?b&a",
                &[
                    "Key       http://site.test/page?a&b",
                    "CacheEnable for /",
                    "200 in memory, age",
                    "4 bytes, for accept-language \"de\", tag news",
                    "\"fr\"",
                ][..],
            ),
            ("/cookie", &["the response had Set-Cookie", "set its cookies only on pages that need them"]),
            ("/admin/x", &["CacheDisable for /admin", "outside the cache"]),
            ("/shut", &["<Location /shut> at", "--quick-handler off"]),
            ("/never", &["not been fetched lately"]),
        ] {
            let answer = scene.cache.run(&format!("explain http://site.test{path}"));
            assert!(expected.iter().all(|part| answer.contains(part)), "{answer}");
        }
    });
}

#[test]
fn bad_requests_are_explained_and_purge_nothing() {
    scenario(ADMIN, |scene| {
        scene.fetch("GET /a", FRESH, "");
        for (query, cause) in [
            ("", "expected url="),
            ("url=/a&b=1", "not escaped"),
            ("url=/a&prefix=x", "not a URL"),
            ("tag=", "empty"),
            ("all=0", "must be 1"),
            ("all=1&soft=x", "soft"),
        ] {
            let response = scene.cache.admin(&format!("POST /purge?{query}"));
            assert!(response.status() == 400 && response.text().contains(cause), "{query}: {response:?}");
        }
        assert!(scene.is_cached("GET /a"));
        let at_main_port = command(&format!("purge --all --admin {}", scene.cache.address))
            .stderr(std::process::Stdio::piped())
            .spawn()
            .unwrap();
        scene.origin.next().reply("200", "");
        assert!(
            String::from_utf8_lossy(&at_main_port.wait_with_output().unwrap().stderr)
                .contains("is the main port")
        );
    });
}

#[test]
fn the_manual_page_and_completions_know_the_flags() {
    for (what, expected) in [
        ("man", "SIGUSR2"),
        ("man", "cache\\-dir"),
        ("bash", "--cache-dir"),
        ("zsh", "--cache-dir"),
        ("fish", "cache-dir"),
    ] {
        assert!(
            String::from_utf8_lossy(&output_of(&mut command(&format!("generate {what}")))).contains(expected),
            "{what}"
        );
    }
}
