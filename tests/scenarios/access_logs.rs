//! Access logs.

use rustix::process::Signal;

use crate::harness::*;

/// Sorted, as each worker writes its own.
#[track_caller]
fn lines(folder: &Folder, name: &str, count: usize) -> Vec<String> {
    let read = || {
        std::fs::read_to_string(folder.path(name))
            .unwrap_or_default()
            .lines()
            .map(String::from)
            .collect::<Vec<_>>()
    };
    eventually(&format!("{name} had {count} lines"), || read().len() >= count);
    let mut lines = read();
    lines.sort();
    assert_eq!(lines.len(), count, "{lines:#?}");
    lines
}

fn logging(flags: &str, script: impl Fn(&Scene, &Folder) + Sync) {
    on_both_drivers(|driver| {
        let (origin, folder) = (Origin::start("127.0.0.1:0"), Folder::new());
        let flags = format!("--origin {} {driver} --access-log {folder}/log {flags}", origin.url());
        script(
            &Scene { cache: Cache::start_with(&flags, |command| _ = command.env("TZ", "XXX-2")), origin },
            &folder,
        );
    });
}

#[test]
fn the_combined_format_keeps_what_clients_send_as_text() {
    logging("", |scene, folder| {
        scene.fetch("GET /a\"b?é\nUser-Agent: x\" \\ \ty", FRESH, "body");
        scene.hit("HEAD /a\"b?é\nReferer: http://else.test/");
        scene.send("GET / HTTP/9.9").response();
        let mut ends: Vec<_> = lines(folder, "log", 3)
            .iter()
            .map(|line| {
                line.strip_prefix("127.0.0.1 - - [").unwrap().split_once(" +0200] ").unwrap().1.to_owned()
            })
            .collect();
        ends.sort();
        assert!(ends[0].starts_with("\"-\" 505 "), "{ends:?}");
        assert_eq!(
            ends[1..],
            [
                r#""GET /a\"b?\xc3\xa9 HTTP/1.1" 200 4 "-" "x\" \\ \x09y""#,
                r#""HEAD /a\"b?\xc3\xa9 HTTP/1.1" 200 - "http://else.test/" "-""#,
            ]
        );
    });
}

#[test]
fn json_lines_are_json() {
    logging("--access-log-format json", |scene, folder| {
        scene.fetch("GET /a", FRESH, pattern(0, 3_000_000));
        scene.hit("GET /a\nUser-Agent: \"},\t\\");
        let mut entries: Vec<serde_json::Value> =
            lines(folder, "log", 2).iter().map(|line| serde_json::from_str(line).unwrap()).collect();
        entries.sort_by_key(|entry| entry["cache"].to_string());
        assert_eq!(entries[1]["cache"], "miss");
        for (name, value) in [
            ("cache", "hit"),
            ("url", "/a"),
            ("host", "site.test"),
            ("user_agent", "\"},\t\\"),
            ("referer", ""),
        ] {
            assert_eq!(entries[0][name], value);
        }
        assert_eq!([&entries[0]["status"], &entries[0]["bytes"]], [200, 3_000_000]);
        assert!(entries[0]["cache_status"].as_str().unwrap().starts_with("quickhit; hit"));
    });
}

#[test]
fn httpds_formats_and_conditions_work() {
    let text = r#"ProxyPass / ${ORIGIN}/
        CacheEnable mem /
        SetEnvIf Request_URI ^/quiet unlogged
        CustomLog all short env=!unlogged
        CustomLog "|cat > hits" "%v %U%q %{id}C %{Content-Length}o" env=cache-hit
        LogFormat "%m %>s\t\"%{cache-status}e\" 100%%" short
        ServerName main.test
        <VirtualHost *>
        </VirtualHost>
        <VirtualHost *>
            ServerName own.test
            TransferLog own
        </VirtualHost>"#;
    config_scenario(text, &[], |scene, folder| {
        scene.fetch("GET /a%0a?b", FRESH, "body");
        scene.hit("GET /a%0a?b\nCookie: x=1; id=7");
        scene.fetch("DELETE /a", "204", "");
        scene.fetch("OPTIONS /a", "204", "");
        scene.fetch("GET /quiet", FRESH, "");
        scene.fetch("GET /\nHost: own.test", FRESH, "");
        assert_eq!(
            lines(folder, "all", 4),
            [
                "DELETE 204\t\"cache invalidated by DELETE\" 100%",
                "GET 200\t\"cache hit\" 100%",
                "GET 200\t\"cache miss: attempting entity save\" 100%",
                "OPTIONS 204\t\"-\" 100%",
            ]
        );
        assert_eq!(lines(folder, "hits", 1), ["main.test /a\\x0a?b 7 4"]);
        assert!(lines(folder, "own", 1)[0].ends_with("\"GET / HTTP/1.1\" 200 -"));
    });
}

#[test]
fn no_line_is_lost_to_rotation_or_to_stopping() {
    logging("--access-log-format %U", |scene, folder| {
        scene.fetch("GET /before", FRESH, "");
        lines(folder, "log", 1);
        std::fs::rename(folder.path("log"), folder.path("log.1")).unwrap();
        scene.cache.signal(Signal::USR1);
        eventually("it was reopened", || folder.path("log").exists());
        scene.fetch("GET /after", FRESH, "");
        scene.cache.signal(Signal::TERM);
        assert!(scene.cache.wait().success());
        assert_eq!([lines(folder, "log.1", 1), lines(folder, "log", 1)], [["/before"], ["/after"]]);
    });
}

#[test]
fn a_log_that_nobody_reads_holds_no_request_up() {
    scenario("--admin 127.0.0.1:0 --access-log - --access-log-format %{Big}i", |scene| {
        let (mut client, request) = (scene.cache.connect(), format!("GET /\nBig: {}", "x".repeat(50_000)));
        scene.fetch("GET /", FRESH, "");
        (0..500).for_each(|_| _ = client.send(&request).response().has_status("hit"));
        assert!(scene.cache.metric("log_dropped_bytes_total") > 0.0);
    });
}

#[test]
#[ignore = "needs the Debian packages openssl and curl"]
fn the_tls_version_and_cipher_can_be_logged() {
    tls_scenario(
        "--access-log FOLDER/log --access-log-format %{SSL_PROTOCOL}x,%{SSL_CIPHER}x",
        |scene, pki| {
            for options in [
                "--tls-max 1.2 --ciphers ECDHE-ECDSA-AES128-GCM-SHA256",
                "--tls13-ciphers TLS_AES_256_GCM_SHA384",
            ] {
                curl(pki, scene.cache.address, &format!("{options} -H Cache-Control:only-if-cached"), "/");
            }
            let expected =
                ["TLSv1.2,TLS_ECDHE_ECDSA_WITH_AES_128_GCM_SHA256", "TLSv1.3,TLS_AES_256_GCM_SHA384"];
            assert_eq!(lines(&pki.0, "log", 2), expected);
        },
    );
}
