//! Resuming TLS sessions, on any worker and on other nodes.

use std::time::Duration;

use rustix::process::Signal;

use crate::harness::*;

/// Whether a session from `first` is resumed by `second`, after `between`.
fn resumes(pki: &Pki, [first, second]: [&Cache; 2], version: &str, between: impl Fn()) -> bool {
    let _ = std::fs::remove_file(pki.0.path("session"));
    assert!(pki.handshake(first.address, &format!("{version} -sess_out session")).contains("New, TLS"));
    between();
    pki.0.path("session").exists()
        && pki.handshake(second.address, &format!("{version} -sess_in session")).contains("Reused, TLS")
}

#[test]
#[ignore = "needs the Debian packages openssl, memcached and redis-server"]
fn tickets_and_the_cache_each_work_on_every_worker() {
    for (flags, expected) in [
        ("--tls-session-cache none", true),
        ("--tls-tickets off", true),
        ("--tls-tickets off --tls-session-cache none", false),
    ] {
        tls_scenario(&format!("--workers 4 {flags}"), |scene, pki| {
            for version in ["-tls1_2", "-tls1_3"].repeat(4) {
                assert_eq!(resumes(pki, [&scene.cache; 2], version, || {}), expected, "{flags} {version}");
            }
            let reload = || {
                scene.cache.signal(Signal::HUP);
                scene.cache.logs("is reloaded");
            };
            assert_eq!(resumes(pki, [&scene.cache; 2], "", reload), expected);
            assert_eq!(
                scene.cache.metric("tls_handshakes_total{kind=\"resumed\"}"),
                if expected { 9.0 } else { 0.0 }
            );
        });
    }
}

#[test]
#[ignore = "needs the Debian packages openssl, memcached and redis-server"]
fn a_session_lapses() {
    for flags in ["--tls-session-cache none", "--tls-tickets off"] {
        tls_scenario(&format!("--tls-session-timeout 1 {flags}"), |scene, pki| {
            assert!(!resumes(pki, [&scene.cache; 2], "-tls1_2", || std::thread::sleep(
                Duration::from_millis(2100)
            )));
        });
    }
}

#[test]
#[ignore = "needs the Debian packages openssl, memcached and redis-server"]
fn nodes_share_sessions_by_a_key_file_or_a_cache() {
    with_each_kind(|kind, driver| {
        let (pki, mut service) = (Pki::new(), Service::start(kind));
        pki.openssl("rand -out ticket.key 48");
        let cached = |provider: String| format!("--tls-tickets off --tls-session-cache {provider}");
        for (flags, expected) in [
            (String::new(), false),
            (format!("--tls-ticket-key {}/ticket.key", pki.0), true),
            (cached(format!("dbm:{}/sessions", pki.0)), true),
            (cached(Service::provider(&[&service])), true),
        ] {
            let nodes = [(); 2]
                .map(|()| Cache::start(&format!("--root {} {} {driver} {flags}", pki.0, pki.flags("site"))));
            for version in ["-tls1_2", "-tls1_3"] {
                eventually(&format!("{flags} {version}"), || {
                    resumes(&pki, nodes.each_ref(), version, || {}) == expected
                });
            }
            if flags.contains(&service.address.to_string()) {
                service.kill();
                assert!(pki.handshake(nodes[1].address, "-sess_in session").contains("HTTP/1.1"));
            }
        }
    });
}
