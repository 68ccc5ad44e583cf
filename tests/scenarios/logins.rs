//! Basic authentication, and the credential cache.

use std::process::Command;

use rustix::process::Signal;

use crate::harness::*;

const USERS: &str = include_str!("../httpd/users");
const PUBLIC: &str = "200\nCache-Control: public, max-age=600";

fn guarded(more: &str) -> String {
    format!(
        "ProxyPass / ${{ORIGIN}}/\nCacheEnable mem /\nCacheQuickHandler off\nCustomLog access.log \"%u %>s\"
        <Location /in>
            AuthType Basic
            AuthName \"The \\\"inner\\\" part\"
            AuthUserFile users
            Require valid-user
            {more}
        </Location>"
    )
}

fn get(path: &str, credentials: &str) -> String {
    format!("GET {path}\nAuthorization: {}", basic(credentials))
}

fn status(scene: &Scene, path: &str, credentials: &str) -> u16 {
    scene.send(&get(path, credentials)).response().status()
}

#[test]
#[ignore = "needs the Debian package apache2"]
fn every_hash_of_the_real_htpasswd_is_checked() {
    config_scenario(&guarded(""), &[("users", USERS)], |scene, folder| {
        scene.fetch(&get("/in", "alice:secret"), PUBLIC, "inside");
        for kind in ["-B", "-m", "-s", "-2", "-5"] {
            for password in ["", "x", "pass: wörd", &"0123456789".repeat(7)] {
                output_of(
                    Command::new("htpasswd")
                        .args(["-b", kind])
                        .arg(folder.path("users"))
                        .args(["zoë", password]),
                );
                scene.hit(&get("/in", &format!("zoë:{password}"))).is(200, "inside");
                assert_eq!(status(scene, "/in", &format!("zoë:{password}x")), 401, "{kind}");
            }
        }
        for weak in ["-d", "-p"] {
            output_of(
                Command::new("htpasswd").args(["-b", weak]).arg(folder.path("users")).args(["old", "old"]),
            );
            assert_eq!(status(scene, "/in", "old:old"), 401);
        }
        scene.cache.logs("htpasswd -B");
    });
}

#[test]
#[ignore = "needs the Debian package openssl"]
fn any_salt_is_taken_and_a_damaged_hash_is_blamed() {
    config_scenario(&guarded(""), &[("users", USERS)], |scene, folder| {
        scene.fetch(&get("/in", "alice:secret"), PUBLIC, "inside");
        let mut damaged = vec!["{SHA}c2hvcnQ=".to_owned()];
        for kind in ["-5", "-6", "-1", "-apr1"] {
            let rounds = if matches!(kind, "-5" | "-6") { "rounds=1000$a_b" } else { "a_b" };
            for salt in ["x", "s@lt_+=~,", "longer_than_sixteen_letters", rounds] {
                let hash = output_of(Command::new("openssl").args(["passwd", kind, "-salt", salt, "right"]));
                let hash = String::from_utf8(hash).unwrap();
                folder.write("users", format!("dave:{hash}"));
                scene.hit(&get("/in", "dave:right")).is(200, "inside");
                assert_eq!(status(scene, "/in", "dave:wrong"), 401, "{hash}");
                damaged.push(hash[..hash.len() - 2].into());
            }
        }
        assert!(!scene.cache.log().contains("damaged"));
        for hash in damaged {
            folder.write("users", format!("dave:{hash}"));
            assert_eq!(status(scene, "/in", "dave:right"), 401, "{hash}");
        }
        scene.cache.logs("hash is damaged");
    });
}

#[test]
fn a_stored_page_is_only_for_those_who_log_in() {
    config_scenario(&guarded(""), &[("users", USERS)], |scene, folder| {
        scene.fetch(&get("/in/a", "alice:secret"), PUBLIC, "inside").has_status("stored");
        scene.hit(&get("/in/a", "carol:pass word")).is(200, "inside");
        for path in ["/in/a", "//in/a", "/x/../in/a", "/%69n/a", "http://site.test/in/a"] {
            let response = scene.send(&format!("GET {path}")).response();
            response.has("WWW-Authenticate", r#"Basic realm="The \"inner\" part""#);
            assert_eq!(response.status(), 401);
        }
        let long = format!("alice:{}", "x".repeat(9000));
        for wrong in [
            "alice:",
            "alice:Secret",
            "Alice:secret",
            "bob:secret",
            "alice:secret\0",
            ":",
            "alice",
            "#:x",
            &long,
        ] {
            assert_eq!(status(scene, "/in/a", wrong), 401, "{wrong:.20}");
        }
        for field in
            ["Basic", "Basic !!!", "Bearer x", &format!("{0}\nAuthorization: {0}", basic("alice:secret"))]
        {
            assert_eq!(scene.send(&format!("GET /in/a\nAuthorization: {field}")).response().status(), 401);
        }
        scene.origin.has_no_request();
        let log = || std::fs::read_to_string(folder.path("access.log")).unwrap();
        eventually("the log named the users", || log().contains("carol 200") && log().contains("- 401"));
        assert!(!log().contains("alice 401"));
    });
}

#[test]
fn password_files_are_read_however_they_were_saved() {
    config_scenario(&guarded(""), &[("users", USERS)], |scene, folder| {
        scene.fetch(&get("/in", "bob:builder"), PUBLIC, "inside");
        let utf16: Vec<u8> = format!("\u{feff}{USERS}").encode_utf16().flat_map(u16::to_le_bytes).collect();
        let remarks = [b"# caf\xe9\n\n", USERS.replace('\n', ":A remark \n  ").as_bytes()].concat();
        let windows = format!("\u{feff}{}", USERS.trim_end().replace('\n', "\r\n")).into_bytes();
        for content in [utf16, remarks, windows] {
            folder.write("users", content);
            for credentials in ["alice:secret", "dave:dave", "erin:erin"] {
                assert_eq!(status(scene, "/in", credentials), 200);
            }
        }
        // Without the credential cache, a change counts at once.
        folder.write("users", USERS.replace("alice", "#alice"));
        assert_eq!((status(scene, "/in", "alice:secret"), status(scene, "/in", "#alice:secret")), (401, 401));
        std::fs::remove_file(folder.path("users")).unwrap();
        assert_eq!(status(scene, "/in", "bob:builder"), 500);
        scene.cache.logs("No such file");
    });
}

#[test]
fn a_cached_login_needs_no_file_until_it_lapses() {
    let cached = "AuthBasicProvider socache file\nAuthnCacheProvideFor file\nAuthnCacheTimeout 2
        </Location>\n<Location /in/other>\nAuthUserFile others\nAuthnCacheContext server";
    config_scenario(&guarded(cached), &[("users", USERS), ("others", "")], |scene, folder| {
        let mut client = scene.send(&get("/in/a", "alice:secret"));
        scene.origin.next().reply(PUBLIC, "inside");
        client.response().is(200, "inside");
        folder.write("users", "");
        let mut status = |path, credentials| client.send(&get(path, credentials)).response().status();
        assert_eq!(status("/in/a", "alice:secret"), 200);
        assert_eq!(status("/in/a", "alice:wrong"), 401);
        assert_eq!(status("/in/deeper/a", "alice:secret"), 401);
        assert_eq!(status("/in/other", "alice:secret"), 401);
        eventually("the login lapsed", || status("/in/a", "alice:secret") == 401);
    });
}

#[test]
fn what_the_origin_makes_for_one_user_is_not_given_to_another() {
    let text = guarded("RequestHeader set X-User expr=%{REMOTE_USER}\nRequestHeader unset Authorization");
    config_scenario(&text, &[("users", USERS)], |scene, _| {
        for (user, password) in [("alice", "secret"), ("bob", "builder")] {
            let request = get("/in", &format!("{user}:{password}")) + "\nX-User: root";
            scene.exchange(&request, FRESH, user).0.has("X-User", user).lacks("Authorization");
            scene.hit(&request).is(200, user);
        }
    });
}

#[test]
fn a_rule_from_a_reload_covers_what_was_stored_before() {
    config_scenario("ProxyPass / ${ORIGIN}/\nCacheEnable mem /", &[("users", USERS)], |scene, folder| {
        scene.fetch("GET /in", PUBLIC, "inside").has_status("stored");
        folder.write("httpd.conf", guarded("").replace("Handler off", "Handler on"));
        scene.cache.signal(Signal::HUP);
        scene.cache.logs("reloaded");
        assert_eq!(scene.send("GET /in").response().status(), 401);
        scene.fetch(&get("/in", "bob:builder"), PUBLIC, "new").is(200, "new").has_status("detail=protected");
    });
}

#[test]
fn an_index_asks_for_its_own_login_and_half_a_setup_admits_nobody() {
    let text = "DocumentRoot .\n<Files index.html>\nAuthType Basic\nAuthName x\nAuthUserFile users\nRequire user bob\n</Files>
        <Location /half>\nRequire valid-user\n</Location>";
    config_scenario(text, &[("users", USERS), ("index.html", "inside"), ("half", "half")], |scene, _| {
        for _ in 0..2 {
            scene.send(&get("/", "bob:builder")).response().is(200, "inside");
            assert_eq!(
                (scene.send("GET /").response().status(), status(scene, "/", "alice:secret")),
                (401, 401)
            );
        }
        assert_eq!(status(scene, "/half", "bob:builder"), 500);
        scene.cache.logs("AuthUserFile");
    });
    is_refused("<Location />\nAuthType Digest\n</Location>", "Basic");
    is_refused("<Location />\nAuthBasicProvider ldap\n</Location>", "file");
}

#[test]
fn a_flood_of_wrong_passwords_is_shed_and_holds_up_nobody() {
    let users = format!("{USERS}slow:$2y$12$abcdefghijklmnopqrstuuAbcdefghijklmnopqrstuvwxyz0123u");
    config_scenario(&guarded(""), &[("users", &users)], |scene, _| {
        scene.fetch(&get("/in", "bob:builder"), PUBLIC, "inside");
        let flood: Vec<_> =
            (0..300).map(|number| scene.send(&get("/in", &format!("slow:{number}")))).collect();
        let is_shed = |client: &Client| {
            let (stream, mut start) = (client.stream(), [0; 12]);
            stream.set_nonblocking(true).unwrap();
            stream.peek(&mut start).is_ok() && start.ends_with(b"503")
        };
        eventually("the queue was full", || flood.iter().any(is_shed));
        scene.hit(&get("/in", "bob:builder")).is(200, "inside");
    });
}

#[test]
fn no_password_reaches_the_disk() {
    on_both_drivers(|driver| {
        let (origin, folder) = (Origin::start("127.0.0.1:0"), Folder::new());
        let cache = Cache::start(&format!("--origin {} --cache-dir {folder}/cache {driver}", origin.url()));
        let scene = Scene { cache, origin };
        for user in ["alice:secret", "bob:builder"] {
            scene.fetch(
                &get("/", user),
                &format!("{PUBLIC}\nVary: Authorization"),
                format!("marker {}", user.len()),
            );
            scene.hit(&get("/", user)).is(200, format!("marker {}", user.len()));
        }
        scene.cache.signal(Signal::TERM);
        scene.cache.wait();
        let has = |text: &str| {
            Command::new("grep").args(["-rqF", text]).arg(folder.path("cache")).status().unwrap().success()
        };
        assert!(has("marker") && !has(&basic("alice:secret")));
    });
}
