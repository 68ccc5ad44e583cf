//! `Options Indexes`.

use std::os::unix::ffi::OsStrExt;

use crate::harness::*;

const FILES: &[(&str, &str)] = &[
    ("www/d/a10.txt", "Ten"),
    ("www/d/a9.txt", "Nine"),
    ("www/d/sub/index.html", "Index"),
    ("www/d/closed/file", ""),
    ("www/d/secret.key", ""),
    ("www/d/.htpasswd", ""),
    ("www/d/old~", ""),
];
const RULES: &str = "DocumentRoot www\nIndexIgnore *~\n<Files *.key>\nRequire ip 127.0.0.2\n</Files>\n\
    <Directory www/d/closed>\nRequire all denied\n</Directory>\n";

fn links(response: &Message) -> Vec<String> {
    response.text().split("href=\"").skip(1).map(|rest| rest.split('"').next().unwrap().into()).collect()
}

#[test]
fn a_listing_shows_only_what_the_client_may_have() {
    config_scenario(&format!("{RULES}Options Indexes\nCacheEnable mem /"), FILES, |scene, folder| {
        folder.link("www/d/link", "httpd.conf");
        let mut admitted = Client::connect_from([127, 0, 0, 2].into(), scene.cache.addresses()[0]);
        let response = admitted.send("GET /d/").response();
        assert_eq!(
            links(response.has("Cache-Control", "private")),
            ["../", "a10.txt", "a9.txt", "secret.key", "sub/"]
        );
        assert_eq!(links(&scene.send("GET /d/").response()), ["../", "a10.txt", "a9.txt", "sub/"]);
        scene.send("GET /d/sub/").response().is(200, "Index");
        assert_eq!(scene.send("GET /d/closed/").response().status(), 403);
        assert_eq!(scene.send("GET /d/absent/").response().status(), 404);
    });
}

#[test]
fn names_stay_text_and_their_links_work() {
    config_scenario(
        "DocumentRoot www\nOptions +Indexes",
        &[("www/<i>/javascript:a", "Odd")],
        |scene, folder| {
            for name in [&b"<b>\"'&.txt"[..], b"a?b#c%41 d", b"\xff\n"] {
                std::fs::write(folder.path("www/<i>").join(std::ffi::OsStr::from_bytes(name)), "Odd")
                    .unwrap();
            }
            let response = scene.send("GET /%3Ci%3E/").response();
            assert!(["<b>", "<i>", "\"javascript:"].iter().all(|markup| !response.text().contains(markup)));
            assert_eq!(links(&response).len(), 5);
            for link in &links(&response)[1..] {
                scene.send(&format!("GET /%3Ci%3E/{link}")).response().is(200, "Odd");
            }
        },
    );
}

#[test]
fn options_order_the_table() {
    let text = format!("{RULES}Options All\nIndexOptions FancyIndexing VersionSort FoldersFirst NameWidth=*");
    config_scenario(&text, FILES, |scene, folder| {
        folder.link("www/d/link", "www/d/a9.txt");
        let response = scene.send("GET /d/").response();
        assert_eq!(links(&response), ["../", "sub/", "a9.txt", "a10.txt", "link"]);
        assert!(response.text().contains("2017-07-14 02:40"));
    });
}

#[test]
fn a_listing_has_a_bound() {
    let folder = Folder::new();
    (0..10_010).for_each(|number| _ = folder.write(&format!("www/{number}"), ""));
    let path = folder.write("httpd.conf", "DocumentRoot www\nOptions Indexes");
    let response = Cache::start(&format!("--config {}", path.display())).connect().send("GET /").response();
    assert!(links(&response).len() == 10_000 && response.text().contains("more entries"));
}

#[test]
fn nothing_is_listed_unasked() {
    for text in ["", "Options All\nOptions -Indexes", "LoadModule dir_module mod_dir.so\nOptions Indexes"] {
        config_scenario(&format!("DocumentRoot www\n{text}"), FILES, |scene, _| {
            assert_eq!(scene.send("GET /d/").response().status(), 403, "{text}");
        });
    }
}
