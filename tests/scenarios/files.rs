//! Local files.

use std::os::unix::fs::FileExt;
use std::time::Duration;

use crate::harness::*;

fn root_scenario(flags: &str, script: impl Fn(&Cache, &Folder) + Sync) {
    on_both_drivers(|driver| {
        let folder = Folder::new();
        folder.write_old("www/page.html", "0123456789");
        script(&Cache::start(&format!("--root {folder}/www {driver} {flags}")), &folder);
    });
}

fn ask(cache: &Cache, request: &str) -> Message {
    cache.connect().send(request).response()
}

/// What was true of a file before this call shows in every response after it.
fn wait_a_second() {
    std::thread::sleep(Duration::from_secs(1));
}

fn is_mapped(cache: &Cache, name: &str) -> bool {
    std::fs::read_to_string(format!("/proc/{}/maps", cache.id())).unwrap().contains(name)
}

#[test]
fn a_file_has_its_type_validators_conditions_and_ranges() {
    root_scenario("", |cache, folder| {
        let (tag, date) = ("\"a-5543df729c000\"", "Fri, 14 Jul 2017 02:40:00 GMT");
        let first = ask(cache, "GET /page.html");
        first
            .is(200, "0123456789")
            .has_status("fwd=uri-miss; stored")
            .has("ETag", tag)
            .has("Last-Modified", date);
        first.has("Content-Type", "text/html").has("Accept-Ranges", "bytes");
        ask(cache, "HEAD /page.html").has("Content-Length", "10").has_status("hit");
        for (field, status) in [
            (format!("If-None-Match: {tag}"), 304),
            (format!("If-Modified-Since: {date}"), 304),
            (format!("If-Match: {tag}"), 200),
            ("If-Match: \"other\"".into(), 412),
            ("If-Unmodified-Since: Sun, 06 Nov 1994 08:49:37 GMT".into(), 412),
            ("Range: bytes=10-".into(), 416),
            ("Range: bytes=0-0,5-5".into(), 206),
            ("Range: bytes=0-0\nIf-Range: \"other\"".into(), 200),
        ] {
            assert_eq!(ask(cache, &format!("GET /page.html\n{field}")).status(), status, "{field}");
        }
        ask(cache, "GET /page.html\nRange: bytes=-3").is(206, "789");
        assert_eq!(ask(cache, "PUT /page.html").has("Allow", "GET, HEAD, POST, OPTIONS").status(), 405);
        folder.write("www/empty and é", "");
        ask(cache, "GET /empty%20and%20%C3%A9?v=1").is(200, "").lacks("Content-Type");
    });
}

#[test]
fn a_directory_has_its_index_and_its_final_slash() {
    root_scenario("", |cache, folder| {
        folder.write("www/a b/index.html", "index");
        folder.write("www/bare/file", "");
        ask(cache, "GET /a%20b/").is(200, "index").has("Content-Type", "text/html");
        ask(cache, "GET /a%20b/").has_status("hit");
        ask(cache, "GET //a%20b?q=1").has("Location", "http://site.test/a%20b/?q=1");
        for (path, status) in
            [("/bare/", 403), ("/absent/", 404), ("/page.html/", 404), ("/page.html/x", 404)]
        {
            assert_eq!(ask(cache, &format!("GET {path}")).status(), status, "{path}");
        }
    });
}

#[test]
fn an_index_is_subject_to_its_own_sections() {
    let text = "DocumentRoot www\nDirectoryIndex none.html\nDirectoryIndex index.html\nProxyPassMatch \\.php$ ${ORIGIN}
                <Files index.html>\nHeader set A index\n</Files>\n<Location /shut/index.html>\nRequire env KEY\n</Location>
                SetEnvIf X-Key right KEY\n<Directory www/app>\nDirectoryIndex index.php\n</Directory>";
    let files =
        [("www/index.html", "open"), ("www/shut/index.html", "shut"), ("www/app/index.php", "source")];
    config_scenario(text, &files, |scene, _| {
        scene.send("GET /").response().is(200, "open").has("A", "index");
        scene.send("GET /shut/\nX-Key: right").response().is(200, "shut");
        assert_eq!(scene.send("GET /shut/").response().status(), 403);
        assert_eq!(scene.exchange("GET /app/?q", "200", "").0.line, "GET /app/index.php?q HTTP/1.1");
    });
}

#[test]
fn a_change_is_noticed_within_a_second() {
    root_scenario("", |cache, folder| {
        let names = ["same-size", "replaced", "deleted", "large"];
        let body = |name: &str, seed| pattern(seed, if name == "large" { 300_000 } else { 100 });
        names.iter().for_each(|name| folder.write_old(&format!("www/{name}"), body(name, 1)));
        // Long enough for the server to trust what the files' times say.
        (0..2).for_each(|_| wait_a_second());
        names.iter().for_each(|name| _ = ask(cache, &format!("GET /{name}")).is(200, body(name, 1)));

        folder.write_old("www/same-size", body("", 2));
        folder.write_old("www/large", body("large", 2));
        std::fs::rename(folder.write("new", body("", 2)), folder.path("www/replaced")).unwrap();
        std::fs::remove_file(folder.path("www/deleted")).unwrap();
        wait_a_second();
        for name in ["same-size", "replaced", "large"] {
            ask(cache, &format!("GET /{name}")).is(200, body(name, 2));
        }
        assert_eq!(ask(cache, "GET /deleted").status(), 404);
    });
}

#[test]
fn an_explicit_lifetime_outlasts_a_change_only_where_caching_is_enabled() {
    let text = "DocumentRoot www\nCacheEnable mem /cached\nExpiresActive On\nExpiresDefault A600\nExpiresByType text/css M60";
    config_scenario(
        text,
        &[("www/cached", "old"), ("www/other", "old"), ("www/a.css", "")],
        |scene, folder| {
            scene.send("GET /a.css").response().has("Cache-Control", "max-age=0");
            for name in ["cached", "other"] {
                scene.send(&format!("GET /{name}")).response().has("Cache-Control", "max-age=600");
                folder.write(&format!("www/{name}"), "new");
            }
            wait_a_second();
            scene.hit("GET /cached").is(200, "old");
            scene
                .send("GET /other")
                .response()
                .is(200, "new")
                .has_status("fwd=bypass; detail=disabled")
                .lacks("Age");
            scene.send("GET /cached\nCache-Control: no-cache").response().is(200, "new");
            scene.hit("GET /cached").is(200, "new");
        },
    );
}

#[test]
fn no_request_leaves_the_root() {
    root_scenario("", |cache, folder| {
        ["secret", "www-private/secret", "www/.htpasswd", "www/.HTaccess", "www/.htdir/a"]
            .iter()
            .for_each(|name| _ = folder.write(name, "secret"));
        [("www/out", "secret"), ("www/up", ""), ("www/dangling", "absent"), ("www/in", "www/page.html")]
            .iter()
            .for_each(|(name, target)| folder.link(name, target));
        rustix::fs::mkfifoat(rustix::fs::CWD, folder.path("www/pipe"), rustix::fs::Mode::RWXU).unwrap();
        for (paths, status) in [
            ("/../secret /%2e%2e/secret /a/../../secret /.%2e/www-private/secret /..%5csecret", 400),
            ("/..%2fsecret /page.html%00.txt /%252e%252e/secret", 404),
            ("/out /up/secret /dangling /.htpasswd /%2ehtpasswd /.HTaccess /.htdir/a /pipe", 403),
            ("/in /x/../page.html", 200),
        ] {
            paths
                .split(' ')
                .for_each(|path| assert_eq!(ask(cache, &format!("GET {path}")).status(), status, "{path}"));
        }
    });
}

#[test]
fn links_follow_the_options_of_the_directory_that_holds_them() {
    let text = "DocumentRoot www\n<Directory www/strict>\nOptions -FollowSymLinks\n</Directory>
                <Directory www/strict/loose>\nOptions +FollowSymLinks\n</Directory>\n<Directory www/owned>\nOptions SymLinksIfOwnerMatch\n</Directory>
                AliasMatch ^/pictures(.*) www/strict/$1";
    config_scenario(
        text,
        &[("out/file", "outside"), ("www/strict/loose/a", ""), ("www/owned/a", "")],
        |scene, folder| {
            let status = |path: &str| scene.send(&format!("GET /{path}")).response().status();
            for (directory, expected) in
                [("", 200), ("strict/", 403), ("strict/loose/", 200), ("owned/", 200)]
            {
                folder.link(&format!("www/{directory}link"), "out");
                assert_eq!(status(&format!("{directory}link/file")), expected, "{directory}");
            }
            assert_eq!([status("pictures/link/file"), status("pictures../link/file")], [403, 400]);
            let stranger = folder.write("stranger", "");
            let foreign = if std::os::unix::fs::chown(&stranger, Some(12345), None).is_ok() {
                "stranger"
            } else {
                "/etc/passwd"
            };
            folder.link("www/owned/foreign", foreign);
            assert_eq!(status("owned/foreign"), 403);
        },
    );
}

#[test]
fn access_files_are_read_at_load_and_only_where_allowed() {
    let text = "DocumentRoot www\n<Directory www>\nAllowOverride All\n</Directory>\n<Directory www/fixed>\nAllowOverride None\n</Directory>";
    let rules = "AddType text/x-notes .txt\nRedirect /old /new\n<Files *.key>\nRequire all denied\n</Files>";
    let files = [
        ("www/.htaccess", rules),
        ("www/a.txt", ""),
        ("www/a.key", ""),
        ("www/fixed/.htaccess", "Nonsense"),
        ("www/fixed/b", ""),
    ];
    config_scenario(text, &files, |scene, folder| {
        folder.write("www/.htaccess", "Require all denied");
        scene.send("GET /a.txt").response().has("Content-Type", "text/x-notes");
        for (path, status) in [("/a.key", 403), ("/old", 302), ("/fixed/b", 200), ("/.htaccess", 403)] {
            assert_eq!(scene.send(&format!("GET {path}")).response().status(), status, "{path}");
        }
        // A link back up would give every file a path on which its rules were never found.
        folder.write("www/.htaccess", "");
        folder.write("www/shut/.htaccess", "Require all denied");
        folder.write("www/shut/a", "");
        [("www/loop", "www"), ("www/other-name", "www/shut")]
            .iter()
            .for_each(|(name, target)| folder.link(name, target));
        let cache = Cache::start(&format!("--config {folder}/httpd.conf"));
        ["/shut/a", "/loop/shut/a", "/other-name/a"]
            .iter()
            .for_each(|path| assert_eq!(ask(&cache, &format!("GET {path}")).status(), 403));
    });
}

#[test]
fn listed_files_are_served_after_they_are_deleted_or_replaced() {
    let large = "0123456789".repeat(10_000);
    let files = [
        ("www/index.html", "mapped"),
        ("www/large.map", &large),
        ("www/open.txt", "open"),
        ("www/empty.map", ""),
    ];
    config_scenario(
        "DocumentRoot www\nMMapFile www/index.html www/*.map\nCacheFile www/open.txt",
        &files,
        |scene, folder| {
            assert!(is_mapped(&scene.cache, "large.map"));
            // Even writing in place does not tear a mapping.
            folder.write("www/large.map", "short");
            std::fs::rename(folder.write("new", "replaced"), folder.path("www/open.txt")).unwrap();
            std::fs::remove_file(folder.path("www/index.html")).unwrap();
            for _ in 0..2 {
                for (path, body) in
                    [("/", "mapped"), ("/large.map", &large), ("/open.txt", "open"), ("/empty.map", "")]
                {
                    scene.hit(&format!("GET {path}")).is(200, body).has_status("detail=kept-file");
                }
                wait_a_second();
            }
        },
    );
}

#[test]
fn hot_files_are_mapped_within_the_memory() {
    root_scenario("--memory 4M", |cache, folder| {
        (0..12).for_each(|number| folder.write_old(&format!("www/hot-{number}"), pattern(number, 1_000_000)));
        let get = |number: u32| {
            drop(ask(cache, &format!("GET /hot-{number}")).is(200, pattern(number, 1_000_000)).clone())
        };
        eventually("the file was mapped", || {
            get(0);
            is_mapped(cache, "hot-0")
        });
        for number in (0..12).flat_map(|number| [number; 3]) {
            ask(cache, &format!("GET /hot-{number}\nRange: bytes=0-0"));
        }
        eventually("few were left", || {
            (0..12).filter(|number| is_mapped(cache, &format!("hot-{number}\n"))).count() <= 4
        });
        folder.write("www/hot-11", "rewritten");
        wait_a_second();
        ask(cache, "GET /hot-11").is(200, "rewritten");
    });
}

#[test]
fn a_file_larger_than_the_memory_is_streamed_and_never_in_two_versions() {
    root_scenario("--memory 1M", |cache, folder| {
        let body = pattern(1, 60_000_000);
        let path = folder.write("www/large", &body);
        ask(cache, "GET /large").is(200, &body).has_status("detail=too-large");
        ask(cache, "GET /large\nRange: bytes=50000000-50300000").is(206, &body[50_000_000..=50_300_000]);
        cache.stayed_within_memory();

        let mut client = cache.connect();
        let head = client.send("GET /large").head();
        std::fs::File::options().write(true).open(&path).unwrap().write_all_at(b"new", 59_000_000).unwrap();
        client.sees_break(head);

        let mut client = cache.connect();
        let head = client.send("GET /large").head();
        std::fs::remove_file(&path).unwrap();
        assert_eq!(client.finish(head).body.len(), body.len());
    });
}

#[test]
fn media_types_come_from_the_table_and_from_directives() {
    let text = "DocumentRoot www\nTypesConfig types\nAddType text/x-new NEW\nAddEncoding gzip .gz\nAddCharset UTF-8 .css
                AddDefaultCharset utf-8\nFileETag Size\n<Files forced.*>\nForceType image/png\n</Files>";
    let names = ["a.old", "a.New", "a.css.gz", "a.txt", "forced.txt", "a.html"];
    let paths = names.map(|name| format!("www/{name}"));
    let table = ("types", "# comment\ntext/x-old old\ntext/css\tcss\r\ntext/plain txt");
    let files: Vec<_> = paths.iter().map(|path| (path.as_str(), "x")).chain([table]).collect();
    config_scenario(text, &files, |scene, _| {
        let types = names.map(|name| {
            scene.send(&format!("GET /{name}")).response().field("Content-Type").unwrap_or_default()
        });
        assert_eq!(
            types,
            [
                "text/x-old",
                "text/x-new",
                "text/css; charset=utf-8",
                "text/plain; charset=utf-8",
                "image/png",
                ""
            ]
        );
        scene.send("GET /a.css.gz").response().has("Content-Encoding", "gzip").has("ETag", "\"1\"");
    });
}

#[test]
fn the_search_for_access_files_copes_with_odd_trees() {
    use std::os::unix::ffi::OsStrExt;
    let folder = Folder::new();
    for level in 0..30 {
        folder.write(&format!("www/{level}/a"), "");
        ["x", "y"]
            .iter()
            .for_each(|name| folder.link(&format!("www/{level}/{name}"), &format!("www/{}", level + 1)));
    }
    folder.write("shut/.htaccess", "Require all denied");
    folder.write("shut/a", "");
    std::fs::rename(folder.path("shut"), folder.path("www").join(std::ffi::OsStr::from_bytes(b"caf\xe9")))
        .unwrap();
    let path =
        folder.write("httpd.conf", "DocumentRoot www\n<Directory www>\nAllowOverride All\n</Directory>");
    let cache = Cache::start(&format!("--config {}", path.display()));
    assert_eq!(["/0/a", "/caf%E9/a"].map(|path| ask(&cache, &format!("GET {path}")).status()), [200, 403]);
}
