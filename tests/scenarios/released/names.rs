//! The names that scripts, configurations and dashboards rely on. A version may add to them, and never drops one.

use std::collections::BTreeSet;
use std::net::TcpListener;

use serde_json::Value;

use super::read_fixture;
use crate::harness::*;

/// A server in which every list of `/metrics` and `/status` has a member.
fn with_busy_server(script: impl Fn(&Scene) + Sync) {
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    let shared =
        format!("--shared-cache memcache:{} --shared-cache-timeout 50ms", silent.local_addr().unwrap());
    scenario(&format!("--admin 127.0.0.1:0 {shared}"), |scene| {
        scene.fetch("GET /a", "200\nCache-Control: no-store", "a").is(200, "a");
        scene.fetch("GET /b", FRESH, "b").is(200, "b");
        eventually("a URL was ranked", || {
            scene.send("GET /b\nCache-Control: only-if-cached").response();
            scene.cache.admin("GET /status").text().contains("site.test/")
        });
        script(scene);
    });
}

/// `[VALUE]` means that a flag is taken both with and without one.
fn spellings(line: &str) -> Vec<String> {
    match line.split_once(' ') {
        None => vec![line.into()],
        Some((flag, "[VALUE]")) => vec![flag.into(), format!("{flag}=1")],
        Some((flag, _)) => vec![format!("{flag}=1")],
    }
}

#[test]
fn every_flag_is_still_taken() {
    for paragraph in read_fixture("names/flags.txt").split("\n\n") {
        let (commands, flags): (Vec<_>, Vec<_>) =
            paragraph.lines().partition(|line| line.starts_with("quickhit"));
        let flags: Vec<_> = flags.into_iter().flat_map(spellings).collect();
        for line in commands {
            // Flags are read in order, so `--help` is reached only if all are known, and then nothing runs.
            let subcommand = line.strip_prefix("quickhit").unwrap();
            let output = command(subcommand).args(&flags).arg("--help").output().unwrap();
            assert!(output.status.success(), "{line}: {}", String::from_utf8_lossy(&output.stderr));
        }
    }
    assert!(!command("check --never-released=1 --help").output().unwrap().status.success());
}

#[test]
fn every_directive_is_still_known() {
    let demand = |name: &str| {
        let test = if name.starts_with('<') { "IfSection" } else { "IfDirective" };
        let name = name.trim_matches(['<', '>']);
        format!("<{test} !{name}>\nError \"{name} is gone\"\n</{test}>\n")
    };
    let text: String = read_fixture("names/directives.txt").lines().map(demand).collect();
    let output = command("check --origin http://127.0.0.1:1 -c").arg(text).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    is_refused(&demand("NeverReleased"), "NeverReleased is gone");
    is_refused(&demand("<NeverReleased>"), "NeverReleased is gone");
}

#[test]
fn every_admin_route_still_answers() {
    scenario("--admin 127.0.0.1:0", |scene| {
        for request in read_fixture("names/admin-routes.txt").lines() {
            assert_eq!(scene.cache.admin(request).status(), 200, "{request}");
        }
    });
}

/// A sample's name, and those of its labels.
fn names_in(sample: &str) -> (&str, BTreeSet<&str>) {
    let (name, rest) = sample.split_once(['{', ' ']).unwrap();
    let labels = rest.split("\",").filter_map(|label| Some(label.split_once("=\"")?.0));
    (name, labels.collect())
}

#[test]
fn every_metric_still_has_its_labels() {
    with_busy_server(|scene| {
        let page = scene.cache.admin("GET /metrics").text();
        let samples: Vec<_> =
            page.lines().filter(|line| line.starts_with("quickhit_")).map(names_in).collect();
        for line in read_fixture("names/metrics.txt").lines() {
            let mut words = line.split(' ');
            let name = words.next().unwrap();
            let labels: BTreeSet<_> = words.collect();
            let is_there =
                samples.iter().any(|(own, own_labels)| *own == name && labels.is_subset(own_labels));
            assert!(is_there, "no {line} in {page}");
        }
    });
}

#[test]
fn every_status_key_still_has_its_type() {
    with_busy_server(|scene| {
        let status: Value = serde_json::from_slice(&scene.cache.admin("GET /status").body).unwrap();
        for line in read_fixture("names/status-keys.txt").lines() {
            let (pointer, released_type) = line.split_once(' ').unwrap();
            let found_type = match status.pointer(pointer) {
                Some(Value::Bool(_)) => "boolean",
                Some(Value::Number(_)) => "number",
                Some(Value::String(_)) => "string",
                _ => "none of these",
            };
            assert_eq!(found_type, released_type, "{pointer} in {status}");
        }
    });
}
