//! Hosts, sections, and what maps a URL to an origin or elsewhere.

use crate::harness::*;

/// The request line that the origin sees.
#[track_caller]
fn forwarded(scene: &Scene, request: &str) -> String {
    scene.exchange(request, "200", "").0.line.replace(" HTTP/1.1", "")
}

#[test]
fn the_first_host_with_the_name_is_chosen_and_otherwise_the_first_of_all() {
    let host =
        |names: &str, number| format!("<VirtualHost *:80>\n{names}\nRedirect / /{number}/\n</VirtualHost>\n");
    let names = [
        "ServerName first",
        "ServerAlias *.a.test w?w.*",
        "ServerName https://X.a.test:443\nServerAlias b.test",
    ];
    let text: String = names.iter().zip(0..).map(|(names, number)| host(names, number)).collect();
    config_scenario(&text, &[], |scene, _| {
        for (name, number) in
            [("other", 0), ("a.test", 0), ("x.a.test", 1), ("y.z.A.test:81", 1), ("www.b", 1), ("B.test.", 2)]
        {
            let location = format!("http://{}/{number}/", name.to_lowercase());
            scene.send(&format!("GET /\nHost: {name}")).response().has("Location", &location);
        }
    });
}

#[test]
fn a_lie_in_host_brings_up_no_other_hosts_entries() {
    let (origin, folder, [inner, outer]) =
        (Origin::start("127.0.0.1:0"), Folder::new(), [free_address(), free_address()]);
    let host = |address, path| {
        format!("<VirtualHost {address}>\nProxyPass / {}/{path}/\n</VirtualHost>\n", origin.url())
    };
    let path = folder
        .write("httpd.conf", format!("CacheEnable mem /\n{}{}", host(inner, "inner"), host(outer, "outer")));
    let _cache = Cache::start(&format!("--config {} --listen {inner} --listen {outer}", path.display()));
    for (address, name) in [(inner, "inner"), (outer, "outer")] {
        let mut client = Client::connect(address);
        client.send("GET /page");
        let exchange = origin.next();
        assert!(exchange.request.line.contains(name));
        exchange.reply(FRESH, name);
        client.response().is(200, name);
    }
    Client::connect(inner).send("GET /page").response().is(200, "inner").has_status("hit");
}

#[test]
fn proxy_rules_map_paths() {
    let text = "ProxyPass /app/static !\nProxyPass /app ${ORIGIN}/base\nProxyPass /raw/ ${ORIGIN}/ nocanon
                ProxyPassMatch ^/user/(.+)$ ${ORIGIN}/show?name=$1\nProxyPassMatch ^/img(.*) ${ORIGIN}/images/$1
                ProxyPassMatch \\.jsp$ ${ORIGIN}/whole\n<Location /app/inner/>\nProxyPass ${ORIGIN}/section/\n</Location>";
    config_scenario(text, &[], |scene, _| {
        for (sent, expected) in [
            ("/app", "/base"),
            ("/app/a%20b%3f?z=1&a=%2F", "/base/a%20b%3f?z=1&a=%2F"),
            ("//x/../%61pp/./a//b", "/base/a/b"),
            ("/app/inner/x", "/section/x"),
            ("/raw/http://a/b", "/http://a/b"),
            ("/user/a%26admin=1%0d%0a?x", "/show?name=a%26admin%3D1%0D%0A&x"),
            ("/imga%3Fb%25", "/images/a%3Fb%25"),
            ("/a/b.jsp", "/whole/a/b.jsp"),
        ] {
            assert_eq!(forwarded(scene, &format!("GET {sent}")), format!("GET {expected}"));
        }
        for (sent, status) in [
            ("/application", 404),
            ("/app/static/a", 404),
            ("/app/../x", 404),
            ("/app/a%2fb", 404),
            ("/img../x", 400),
            ("/app/%zz", 400),
        ] {
            assert_eq!(scene.send(&format!("GET {sent}")).response().status(), status, "{sent}");
        }
        scene.origin.has_no_request();
    });
}

#[test]
fn no_spelling_of_a_url_slips_past_a_section() {
    let text = "AllowEncodedSlashes NoDecode\nProxyPass / ${ORIGIN}/\nCacheEnable mem /
                <Location /admin/users>\nRequire all denied\n</Location>\n<Proxy ${ORIGIN}/internal>\nDeny from all\n</Proxy>
                <ProxyMatch \\.bak$>\nRequire all denied\n</ProxyMatch>\n<LocationMatch ^/(x+)+$>\nRequire all denied\n</LocationMatch>";
    config_scenario(text, &[], |scene, _| {
        let spellings = "/admin/users /admin/users/1 /%61dmin/users //admin//users /admin/./users /x/../admin/users \
                         /x/%2e%2e/admin/users /admin%2Fusers http://site.test/admin/users /%69nternal/x /a.b%61k";
        for path in spellings.split(' ') {
            assert_eq!(scene.send(&format!("GET {path}")).response().status(), 403, "{path}");
        }
        for path in ["/x%2f..%2fadmin/users", "/x/..;/admin/users", "/x\\..\\admin/users", "/../admin/users"]
        {
            assert_eq!(scene.send(&format!("GET {path}")).response().status(), 400, "{path}");
        }
        assert_eq!(scene.send(&format!("GET /{}y", "x".repeat(60))).response().status(), 500);
        assert_eq!(forwarded(scene, "GET /admin/users/../../a%2Fb"), "GET /a%2Fb");
        assert_eq!(forwarded(scene, "GET /admin/usersx"), "GET /admin/usersx");
    });
}

#[test]
fn sections_merge_in_httpds_order() {
    let mark = |name: &str| format!("Header append Order {name}");
    let section =
        |tag: &str, name: &str| format!("<{tag}>\n{}\n</{}>\n", mark(name), tag.split(' ').next().unwrap());
    let text = [
        format!(
            "DocumentRoot www\n<VirtualHost *>\n{}{}{}\n</VirtualHost>\n",
            section("Location /", "9"),
            section("Directory www", "3"),
            mark("1")
        ),
        section("LocationMatch b", "7")
            + &section("Location /a/*.txt", "8")
            + &section("Location /a/b", "never"),
        section("FilesMatch txt$", "6")
            + &section("DirectoryMatch /a/", "5b")
            + &section("Directory www/?", "4"),
        format!(
            "<Directory www>\nAllowOverride All\n{}\n{}</Directory>\n{}",
            mark("2"),
            section("Files b.*", "6b"),
            mark("0")
        ),
    ];
    config_scenario(&text.concat(), &[("www/a/b.txt", ""), ("www/a/.htaccess", &mark("5"))], |scene, _| {
        scene.send("GET /a/b.txt").response().has("Order", "0, 1, 2, 3, 4, 5, 5b, 6, 6b, 7, 8, 9");
    });
}

#[test]
fn caching_is_switched_by_sections_and_by_variables() {
    let text = "ProxyPass / ${ORIGIN}/\nCacheDisable /forced\n<Location /on>\nCacheEnable mem\nCacheVaryByParams id\n</Location>
                <Location /on/off>\nCacheDisable on\n</Location>\n<Location /on/off/again>\nCacheEnable mem\n</Location>
                <Location /forced>\nSetEnv cache-enable mem\nCacheVaryByHeaders X-Device\n</Location>
                <Location /forced/not>\nUnsetEnv cache-enable\n</Location>\nSetEnvIf Cookie admin cache-enable=none";
    config_scenario(text, &[], |scene, _| {
        for path in ["/", "/online", "/on/off", "/on/off/again", "/forced/not", "/on/x\nCookie: admin"] {
            scene.fetch(&format!("GET {path}"), FRESH, "").has_status("detail=disabled");
        }
        scene.fetch("GET /on?id=1&a", FRESH, "one").has_status("stored");
        scene.hit("GET /on?b&id=1").is(200, "one");
        scene.fetch("GET /forced\nX-Device: a", FRESH, "").has_status("stored");
        scene.fetch("GET /forced\nX-Device: b", FRESH, "").has_status("fwd=vary-miss");
    });
}

#[test]
fn the_no_cache_variable_prevents_storing_but_not_hits() {
    let text = "ProxyPass / ${ORIGIN}/\nCacheEnable mem /\nSetEnvIfNoCase Cookie EDITOR no-cache";
    config_scenario(text, &[], |scene, _| {
        scene.fetch("GET /\nCookie: editor", FRESH, "draft").has_status("detail=no-cache-variable");
        scene.fetch("GET /", FRESH, "public").has_status("stored");
        scene.hit("GET /\nCookie: editor").is(200, "public");
        scene.fetch("GET /\nCookie: editor\nCache-Control: no-cache", FRESH, "draft").is(200, "draft");
        scene.hit("GET /").is(200, "public");
    });
}

#[test]
fn redirects_keep_the_rest_of_the_url_as_text() {
    let text = "Redirect permanent /old http://new.test/here\nRedirectMatch 307 ^/m/(.*)\\.htm$ /n/$1.html#top\nRedirect gone /gone
                Redirect /bare/ http://new.test\n<Location /moved>\nRedirect 303 http://new.test/all\n</Location>
                <Location /old>\nRequire all denied\n</Location>";
    config_scenario(text, &[], |scene, _| {
        for (path, status, location) in [
            ("/old/a%0d%0aSet-Cookie:%20x?q=1", 301, Some("http://new.test/here/a%0D%0ASet-Cookie:%20x?q=1")),
            ("/m/a.htm?q", 307, Some("http://site.test/n/a.html?q#top")),
            ("/bare/.evil.test", 302, Some("http://new.test/.evil.test")),
            ("/moved/x", 303, Some("http://new.test/all")),
            ("/gone/x", 410, None),
            ("/older", 404, None),
        ] {
            let response = scene.send(&format!("GET {path}")).response();
            assert_eq!(
                (response.status(), response.field("Location").as_deref()),
                (status, location),
                "{path}"
            );
        }
    });
}

#[test]
fn the_origins_names_are_reversed_and_the_canonical_name_is_used_on_request() {
    let text = "ServerName www.test\nCacheEnable mem /\nProxyPass /app/ ${ORIGIN}/base/\nProxyPassReverse /app/ ${ORIGIN}/base/
                ProxyPassReverseCookiePath /base /app\nProxyPassReverseCookieDomain inner.test www.test
                <Location /app/canonical>\nUseCanonicalName On\n</Location>\n<Location /app/preserved>\nProxyPreserveHost On\n</Location>";
    config_scenario(text, &[], |scene, _| {
        let moved = format!(
            "302\nLocation: {}/base/x?y\nSet-Cookie: a=1; Path=/base/; domain=INNER.test",
            scene.origin.url()
        );
        let (seen, response) = scene.exchange("GET /app/", &moved, "");
        seen.has("Host", &scene.origin.address.to_string());
        response
            .has("Location", "http://site.test/app/x?y")
            .has("Set-Cookie", "a=1; Path=/app; domain=www.test");
        scene.fetch("GET /app/canonical", &moved, "").has("Location", "http://www.test/app/x?y");
        scene.exchange("GET /app/preserved", "200", "").0.has("Host", "site.test");
        scene.exchange("GET /app/canonical/a\nHost: one", FRESH, "").0.has("X-Forwarded-Host", "www.test");
        scene.hit("GET /app/canonical/a\nHost: other");
    });
}

#[test]
fn directives_add_to_an_origin_that_a_flag_names() {
    let (origin, folder) = (Origin::start("127.0.0.1:0"), Folder::new());
    folder.write("a.txt", "local");
    let cache = Cache::start_with(&format!("--origin {}", origin.url()), |command| {
        command.args([
            "-c",
            &format!("Alias /static {folder}"),
            "-c",
            "Redirect /old /new",
            "--trace-enable",
            "off",
        ]);
    });
    let scene = Scene { cache, origin };
    scene.send("GET /static/a.txt").response().is(200, "local");
    scene.send("GET /old").response().has("Location", "http://site.test/new");
    assert_eq!(scene.send("TRACE /").response().status(), 405);
    scene.fetch("GET /a%2Fb", FRESH, "").has_status("stored");
}

#[test]
fn a_proxy_section_matches_the_scheme_as_it_was_written() {
    let text = "ProxyPass / ws://127.0.0.1:1/\n<Proxy ws://127.0.0.1:1/>\nRequire all denied\n</Proxy>";
    config_scenario(text, &[], |scene, _| assert_eq!(scene.send("GET /a").response().status(), 403));
}
