//! WordPress, on MariaDB.

use std::os::unix::net::UnixStream;
use std::process::{Command, Stdio};

use super::site::{PASSWORD, PROJECT, Website};
use super::visitor::Visitor;
use super::{Page, a_crowd_causes_one_render_of_each_page};
use crate::harness::{Running, eventually, output_of};

const ADMIN_BAR: &str = "id=\"wpadminbar\"";

fn start() -> Website {
    let mut site = Website::start("wordpress", "wp-content");
    site.folder.link("root/wp-content/themes", &format!("{}/wp-content/themes", site.code()));
    let folder = &site.folder;
    std::fs::create_dir(folder.path("database")).unwrap();
    // Without grant tables, an empty directory will do. Only root is held to `--user`.
    let options = format!(
        "--no-defaults --user=root --skip-networking --skip-grant-tables --datadir={folder}/database \
         --socket={folder}/database.socket --tmpdir={folder} --skip-innodb --default-storage-engine=MyISAM"
    );
    let mut database = Command::new("/usr/sbin/mariadbd");
    site.servers.push(Running(database.args(options.split(' ')).stderr(Stdio::null()).spawn().unwrap()));
    eventually("MariaDB listened", || UnixStream::connect(site.folder.path("database.socket")).is_ok());
    output_of(site.php().arg(site.script("install.php")));
    site
}

/// With the field that the REST interface wants beside the cookies.
fn log_in(site: &Website) -> (Visitor<'_>, String) {
    let admin = site.visitor();
    admin.get("/wp-login.php");
    let answer = admin.post("/wp-login.php", &["log=admin", &format!("pwd={PASSWORD}"), "testcookie=1"]);
    answer.has("Location", "https://site.test/wp-admin/");
    let nonce = admin.get("/wp-admin/admin-ajax.php?action=rest-nonce").text();
    (admin, format!("X-WP-Nonce: {nonce}"))
}

#[test]
#[ignore = "needs scripts/unpack-applications, and the Debian packages openssl and curl"]
fn pages_are_rendered_once_and_assets_are_hits_for_users_too() {
    let site = start();
    a_crowd_causes_one_render_of_each_page(&site, |page| format!("/post-{page}/"));

    // A redirect keeps each visitor's own click id.
    for id in ["first", "second"] {
        let location = format!("https://site.test/post-1/?gclid={id}");
        site.visitor().get(&format!("/post-1?gclid={id}")).has("Location", &location);
    }

    let (admin, _) = log_in(&site);
    for asset in ["/wp-content/themes/twentytwentyone/style.css?ver=6", "/wp-includes/js/wp-embed.js?ver=6"] {
        let first = admin.get(asset);
        for visitor in [&admin, &site.visitor()] {
            visitor.get(asset).has_status("hit").is(200, &first.body);
        }
    }
}

#[test]
#[ignore = "needs scripts/unpack-applications, and the Debian packages openssl and curl"]
fn nothing_personal_reaches_anyone_else() {
    let site = start();
    let (admin, nonce) = log_in(&site);
    for (secret, target) in [
        (ADMIN_BAR, "/"),
        (ADMIN_BAR, "/post-1/"),
        (ADMIN_BAR, "/post-2/?utm_source=letter"),
        (ADMIN_BAR, "/missing/"),
        ("admin@site.test", "/wp-admin/profile.php"),
        ("secret-draft", "/?p=201"),
        ("secret-draft", "/?p=201&preview=true"),
        ("secret-private", "/private/"),
        ("secret-private", "/?s=secret"),
        ("secret-private", "/feed/"),
    ] {
        admin.alone_sees(secret, target, &[]);
    }
    for (secret, target) in [
        ("secret-draft", "/wp-json/wp/v2/posts/201"),
        ("secret-draft", "/?rest_route=/wp/v2/posts&status=draft"),
        ("admin@site.test", "/wp-json/wp/v2/users/me?context=edit"),
    ] {
        admin.alone_sees(secret, target, &["-H", &nonce]);
    }

    let reader = site.visitor();
    let form = ["-d", "post_password=sesame", "-e", "https://site.test/protected/"];
    reader.ask("/wp-login.php?action=postpass", &form).has("Location", form[3]);
    for target in ["/protected/", "/feed/", "/feed/atom/", "/wp-json/wp/v2/posts/202"] {
        reader.alone_sees("secret-protected", target, &[]);
    }

    let commenter = site.visitor();
    let comment = ["comment_post_ID=103", "author=Ann", "email=ann@mail.test", "comment=Not yet approved"];
    commenter.post("/wp-comments-post.php", &[&comment[..], &["wp-comment-cookies-consent=yes"]].concat());
    commenter.alone_sees("Not yet approved", "/post-3/", &[]);
    commenter.alone_sees("ann@mail.test", "/post-4/", &[]);

    // One who declines the cookies is sent to a URL of their own.
    let shy = site.visitor();
    let comment = ["comment_post_ID=105", "author=Bo", "email=bo@mail.test", "comment=Left without cookies"];
    // WordPress refuses a second comment from one address within 15 seconds.
    let age = "require 'wp-load.php'; $wpdb->query('UPDATE wp_comments SET comment_date_gmt = 20200101');";
    output_of(site.php().args(["-r", age]));
    let location = shy.post("/wp-comments-post.php", &comment).field("Location").unwrap();
    shy.get(location.trim_start_matches("https://site.test")).shows("Left without cookies");
    site.visitor().get("/post-5/").hides("Left without cookies");

    // None of this came of a cache that stores nothing.
    for target in ["/", "/post-1/", "/post-3/", "/post-4/", "/feed/"] {
        site.visitor().get(target).has_status("hit");
    }
}

#[test]
#[ignore = "needs scripts/unpack-applications, and the Debian packages openssl and curl"]
fn an_overridden_method_does_not_change_what_others_get() {
    let site = start();
    for (page, method) in [(1, "HEAD"), (2, "OPTIONS")] {
        let target = format!("/wp-json/wp/v2/posts/10{page}");
        site.visitor().ask(&target, &["-H", &format!("X-HTTP-Method-Override: {method}")]);
        site.visitor().get(&target).shows(&format!("Text of page {page}."));
    }
}

#[test]
#[ignore = "needs scripts/unpack-applications, and the Debian packages openssl and curl"]
fn each_plug_ins_purge_shows_an_edit_at_once() {
    let site = start();
    let ((admin, nonce), stranger) = (log_in(&site), site.visitor());
    let edit = |page: usize| {
        let target = format!("/wp-json/wp/v2/posts/{}", 100 + page);
        admin
            .ask(&target, &["-H", &nonce, "-d", "content=Edited."])
            .shows("Edited.")
            .lacks("X-LiteSpeed-Purge");
    };
    stranger.get("/post-19/");
    edit(19);
    stranger.get("/post-19/").has_status("hit").hides("Edited.");

    for (page, purger) in (1..).zip(["url", "prefix", "site", "nginx", "nginx-all", "tags", "litespeed"]) {
        println!("purging by {purger}");
        site.folder.write("purger", purger);
        let (target, other) = (format!("/post-{page}/"), format!("/post-1{page}/"));
        for target in [&target, &other] {
            admin.alone_sees(ADMIN_BAR, target, &[]);
            stranger.get(target).has_status("hit").lacks("X-Cache-Tags").lacks("X-LiteSpeed-Tag");
        }
        edit(page);
        stranger.get(&target).shows("Edited.");
        let is_kept = stranger.get(&other).cache_status().contains("; hit");
        assert_eq!(is_kept, !["site", "nginx-all"].contains(&purger), "{purger}");
    }
}

#[test]
#[ignore = "needs scripts/unpack-applications, the Debian package chromium, and the npm package puppeteer-core"]
fn a_browser_logs_in_edits_comments_and_uploads_over_https() {
    let site = start();
    site.folder.write("purger", "url");
    let picture = site.picture(8);
    let mut node = Command::new("node");
    node.args([
        site.script("browser.mjs"),
        format!("{PROJECT}/target/npm"),
        site.secure_address().to_string(),
    ]);
    let seen: serde_json::Value = serde_json::from_slice(&output_of(node.arg(&picture))).unwrap();
    assert_eq!(seen, serde_json::json!({ "bars": [false, true], "failures": [] }));

    let stranger = site.visitor();
    stranger.get("/post-1/").shows("Edited in a browser").shows("Commented in a browser.").hides(ADMIN_BAR);
    let url = stranger.get("/wp-json/wp/v2/media?_fields=source_url").value_after("site.test");
    stranger.get(&url.replace('\\', "")).is(200, std::fs::read(picture).unwrap());
}
