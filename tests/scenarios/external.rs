//! Checks with other people's software. `scripts/test` installs it and runs them.

use std::collections::BTreeMap;
use std::io::{BufRead, BufReader};
use std::net::TcpStream;
use std::process::{Command, Stdio};

use crate::harness::*;

#[test]
#[ignore = "needs the Debian packages nginx-light and curl"]
fn curl_gets_nginxs_files_through_the_cache() {
    let directory = tempfile::tempdir().unwrap();
    let root = directory.path().display();
    let (file, page) = (pattern(1, 5_000_000), "<p>A page that compresses.</p>\n".repeat(1000));
    std::fs::write(directory.path().join("file.bin"), &file).unwrap();
    std::fs::write(directory.path().join("page.html"), &page).unwrap();
    std::fs::create_dir(directory.path().join("folder")).unwrap();
    let address = free_address();
    let scratch = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
        .map(|kind| format!("{kind}_temp_path {root};"))
        .concat();
    let configuration = format!(
        "daemon off; master_process off; pid {root}/pid; events {{}}
         http {{ access_log off; {scratch} gzip on; gzip_proxied any; gzip_vary on;
                 server {{ listen {address}; root {root}; expires 1h; dav_methods PUT; client_max_body_size 0; }} }}"
    );
    std::fs::write(directory.path().join("nginx.conf"), configuration).unwrap();
    let mut nginx = Command::new("/usr/sbin/nginx");
    let _nginx = Running(nginx.args(["-e", "stderr", "-c", &format!("{root}/nginx.conf")]).spawn().unwrap());
    eventually("nginx listened", || TcpStream::connect(address).is_ok());

    on_both_drivers(|driver| {
        let cache = Cache::start(&format!("--origin http://{address} {driver}"));
        let curl = |path: &str, options: &[&str], status: &str| {
            let mut curl = Command::new("curl");
            curl.args([
                "-sS",
                "--noproxy",
                "*",
                "-w",
                "\n%{http_code} %header{cache-status} %{redirect_url}",
            ]);
            let output = output_of(curl.args(options).arg(format!("http://{}{path}", cache.address)));
            let (body, report) = output.split_at(output.iter().rposition(|&byte| byte == b'\n').unwrap());
            let report = String::from_utf8_lossy(report);
            assert!(status.split(' ').all(|word| report.contains(word)), "{path} {options:?}: {report}");
            body.to_vec()
        };
        assert!(curl("/file.bin", &[], "200 uri-miss stored") == file);
        assert!(curl("/file.bin", &["--http1.0"], "200 hit;") == file);
        assert!(curl("/file.bin", &["-r", "1000000-1999999"], "206 hit;") == file[1_000_000..2_000_000]);
        assert!(curl("/file.bin", &["-H", "Cache-Control: no-cache"], "200 fwd-status=304") == file);
        for (options, status) in [
            (&[][..], "uri-miss"),
            (&["--compressed"], "vary-miss"),
            (&["--compressed"], "hit;"),
            (&[], "hit;"),
        ] {
            assert!(curl("/page.html", options, status) == page.as_bytes());
        }
        curl("/folder", &[], &format!("301 http://{}/folder/", cache.address));

        let uploaded = format!("/upload-{}", cache.address.port());
        for (source, expected) in [("page.html", page.as_bytes()), ("file.bin", &file)] {
            curl(&uploaded, &["-T", &format!("{root}/{source}")], "fwd=method");
            assert!(curl(&uploaded, &[], "200 uri-miss") == expected);
        }
    });
}

const PROJECT: &str = env!("CARGO_MANIFEST_DIR");

/// Returns each failed case that is required or optimal, with its reason, and prints the score.
fn run_cache_tests(flags: &str) -> BTreeMap<String, String> {
    let node = |script: &str| {
        let mut node = Command::new("node");
        node.arg(format!("{PROJECT}/tests/cache-tests/{script}"));
        node.arg(format!("{PROJECT}/target/npm/node_modules/http-cache-tests"));
        node
    };
    let mut server =
        Running(node("server.mjs").stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap());
    let mut lines = BufReader::new(server.0.stdout.take().unwrap()).lines();
    let announcement = lines.next().expect("the suite's server starts").unwrap();
    std::thread::spawn(move || lines.count());
    let origin = announcement.strip_prefix("Listening on ").unwrap();
    assert!(origin.starts_with("http://127.0.0.1:"), "{origin}");

    let cache = Cache::start(&format!("--origin {origin} {flags}"));
    let report =
        String::from_utf8(output_of(node("client.mjs").arg(format!("http://{}", cache.address)))).unwrap();
    let cases: Vec<Vec<_>> = report.lines().map(|line| line.split('\t').collect()).collect();
    assert!(cases.len() > 300, "{report}");
    for kind in ["required", "optimal", "check"] {
        let of_kind = || cases.iter().filter(|case| case[1] == kind);
        println!(
            "{flags:?}: {} of {} {kind}",
            of_kind().filter(|case| case[2] == "pass").count(),
            of_kind().count()
        );
    }
    // The "check" cases describe a cache; they have no right answer.
    let failed = cases.iter().filter(|case| case[1] != "check" && case[2] != "pass");
    failed.map(|case| (case[0].to_owned(), case[2].to_owned())).collect()
}

fn assert_expected_failures(flags: &str, lists: &[&str]) {
    let mut failures = run_cache_tests(flags);
    for line in
        lists.iter().flat_map(|list| list.lines()).filter(|line| !line.is_empty() && !line.starts_with('#'))
    {
        assert!(failures.remove(line).is_some(), "{line} passes now: take it off the list");
    }
    assert!(failures.is_empty(), "unexpected failures: {failures:#?}");
}

const EXPECTED_FAILURES: &str = include_str!("../cache-tests/expected-failures.txt");

#[test]
#[ignore = "needs Node.js and the npm package http-cache-tests"]
fn the_public_cache_tests_pass_with_what_rfc_9111_allows() {
    let flags = "--default-expire 0 --store-set-cookie --heuristic-statuses 200,203,204,206,300,301,308,404,405,410,414,501";
    on_both_drivers(|driver| assert_expected_failures(&format!("{flags} {driver}"), &[EXPECTED_FAILURES]));
}

#[test]
#[ignore = "needs Node.js and the npm package http-cache-tests"]
fn the_defaults_fail_only_the_public_cache_tests_that_they_decline_on_purpose() {
    assert_expected_failures(
        "",
        &[EXPECTED_FAILURES, include_str!("../cache-tests/declined-by-default.txt")],
    );
}
