//! `SetHandler` and its kin: the status page, and the programs that are not run.

use rustix::process::Signal;

use crate::harness::*;

const FILES: &[(&str, &str)] = &[
    ("www/index.html", "Home"),
    ("www/app/index.php", "source"),
    ("www/app/index.html", "Behind"),
    ("www/app/config.PHP.bak", "source"),
    ("www/cgi/run", "source"),
    ("www/cgi-notes", "Notes"),
    ("www/page.shtml", "<!--#include file=\"app/index.php\" --><!--#include virtual=\"/app/\" -->"),
];

#[track_caller]
fn assert_not_run(scene: &Scene, paths: &[&str]) {
    for path in paths {
        let response = scene.send(&format!("GET {path}")).response();
        assert!(response.status() == 501 && !response.text().contains("source"), "{path}: {response:?}");
    }
}

#[test]
fn no_way_leads_to_a_source() {
    let around = "DocumentRoot www\nDirectoryIndex index.php index.html\nOptions All MultiViews\nAlias /other www/app\n\
        RewriteEngine On\nRewriteRule ^/pretty /app/index.php\nErrorDocument 404 /app/index.php\n\
        AddOutputFilter INCLUDES .shtml\n<Location /spa>\nFallbackResource /app/index.php\n</Location>\n";
    for (handler, covers_copies) in [
        ("AddHandler php-script .php", true),
        ("AddType application/x-httpd-php php", true),
        ("AddType text/x-script .php\nAction text/x-script /bin/php", true),
        ("<FilesMatch \\.php$>\nSetHandler proxy:unix:/run/php.sock|fcgi://localhost\n</FilesMatch>", false),
        ("<Files *.php>\nForceType application/x-httpd-php\n</Files>", false),
        ("ScriptAliasMatch ^(/.*\\.php)$ www$1", false),
    ] {
        config_scenario(&format!("{handler}\n{around}"), FILES, |scene, _| {
            assert_not_run(scene, &["/app/index.php", "/app//index.ph%70?a", "/app/", "/other/index.php"]);
            assert_not_run(scene, &["/pretty", "/spa/a", "/app/index.php/a/b", "/app/index.php/"]);
            if covers_copies {
                assert_not_run(scene, &["/app/config.PHP.bak", "/app/config"]);
            }
            for request in ["GET /absent", "GET /page.shtml", "GET /app/index"] {
                assert!(!scene.send(request).response().text().contains("source"), "{handler}: {request}");
            }
            scene.send("GET /").response().is(200, "Home");
        });
    }
}

#[test]
fn a_script_alias_covers_its_files_under_any_url() {
    for alias in ["ScriptAlias /bin/ www/cgi/", "ScriptAliasMatch ^/bin/(.*) www/cgi/$1"] {
        config_scenario(&format!("DocumentRoot www\nOptions +Indexes\n{alias}"), FILES, |scene, _| {
            assert_not_run(scene, &["/bin/run", "/bin/run/a", "/cgi/run", "/cgi/"]);
            scene.send("GET /cgi-notes").response().is(200, "Notes");
            scene.send("GET /").response().is(200, "Home");
        });
    }
}

#[test]
fn a_location_covers_its_files_under_any_url() {
    let around = "DocumentRoot www\nAlias /other www/cgi\nRewriteEngine On\nRewriteRule ^/pretty /cgi/run\n";
    for handler in [
        "<Location /cgi>\nSetHandler cgi-script\n</Location>",
        "<Location /bin>\nSetHandler cgi-script\n</Location>\nAlias /bin www/cgi",
        "<Location /bin>\nScriptAlias www/cgi\n</Location>",
    ] {
        config_scenario(&format!("{around}{handler}"), FILES, |scene, _| {
            assert_not_run(scene, &["/cgi/run", "/other/run", "/pretty"]);
            scene.send("GET /").response().is(200, "Home");
        });
    }
}

#[test]
fn a_handler_can_be_taken_back() {
    for line in ["RemoveHandler .php", "SetHandler default-handler"] {
        let text =
            format!("DocumentRoot www\nAddHandler cgi-script .php\n<Location /app>\n{line}\n</Location>");
        config_scenario(&text, FILES, |scene, _| {
            _ = scene.send("GET /app/index.php").response().is(200, "source")
        });
    }
    let text = "DocumentRoot www\nSetHandler server-info\n<Files *.html>\nSetHandler None\n</Files>";
    config_scenario(text, FILES, |scene, _| {
        assert_not_run(scene, &["/cgi/run"]);
        scene.send("GET /index.html").response().is(200, "Home");
    });
}

#[test]
fn a_stored_file_is_hidden_once_it_has_a_handler() {
    let text = "DocumentRoot www\nCacheEnable mem /\nExpiresActive On\nExpiresDefault A600\n";
    config_scenario(text, FILES, |scene, folder| {
        scene.send("GET /app/index.php").response().is(200, "source");
        folder.write("httpd.conf", format!("{text}AddHandler php-script .php"));
        scene.cache.signal(Signal::HUP);
        eventually("it was hidden", || scene.send("GET /app/index.php").response().status() == 501);
    });
}

#[test]
fn a_proxy_handler_sends_the_whole_path() {
    config_scenario("<Location /api>\nSetHandler proxy:${ORIGIN}\n</Location>", &[], |scene, _| {
        let (asked, response) = scene.exchange("GET /api/a?b", FRESH, "Ran");
        assert!(asked.line.starts_with("GET /api/a?b "), "{}", asked.line);
        response.is(200, "Ran");
    });
}

#[test]
fn the_status_page_counts_and_is_guarded() {
    let text = "CacheEnable mem /\nExpiresActive On\nExpiresDefault A600\n\
        <Location /status>\nSetHandler server-status\nRequire ip 127.0.0.1\n</Location>";
    config_scenario(text, &[], |scene, _| {
        let accesses = || {
            let response = scene.send("GET /status?auto").response();
            let text = response.has("Cache-Control", "no-store").text();
            assert!(text.contains("\nBusyWorkers: ") && text.contains("\nScoreboard: W"), "{text}");
            text.lines().find_map(|line| line.strip_prefix("Total Accesses: ")?.parse::<u64>().ok()).unwrap()
        };
        let first = accesses();
        eventually("it counted", || accesses() > first);
        scene.send("GET /status").response().has("Content-Type", "text/html; charset=utf-8");
        let mut stranger = Client::connect_from([127, 0, 0, 2].into(), scene.cache.addresses()[0]);
        assert_eq!(stranger.send("GET /status").response().status(), 403);
    });
}
