//! The presets, against scripted origins that send what their applications do.

use crate::harness::*;

const NAMES: [&str; 7] = ["site", "wordpress", "drupal", "magento", "mediawiki", "symfony", "nextjs"];
const HTML: &str = "200\nContent-Type: text/html; charset=UTF-8";
const STYLE: &str = "200\nContent-Type: text/css";

fn html(fields: &str) -> String {
    format!("{HTML}\n{fields}")
}

fn printed(name: &str) -> String {
    String::from_utf8(output_of(&mut command(&format!("generate app {name}")))).unwrap()
}

/// It must reach the origin with all its cookies, and leave what is stored alone.
#[track_caller]
fn passes(scene: &Scene, request: &str) {
    let head = html("Cache-Control: public, s-maxage=600");
    let (sent, response) = scene.exchange(&format!("{request}\nCookie: _ga=1"), &head, "own");
    assert!(sent.field("Cookie").is_some_and(|cookies| cookies.contains("_ga=1")), "{request}");
    response.is(200, "own").has_status("fwd=bypass");
}

#[test]
fn each_is_printed_as_a_file_that_loads_without_a_remark() {
    let folder = Folder::new();
    for name in NAMES {
        let file = folder.write("app.conf", printed(name));
        for source in [format!("--config {}", file.display()), format!("--app {name}")] {
            let output = command(&format!("check --origin http://127.0.0.1:1 {source}")).output().unwrap();
            assert_eq!(
                (output.status.code(), &*String::from_utf8_lossy(&output.stderr)),
                (Some(0), ""),
                "{name}"
            );
        }
    }
    is_refused("CacheApplication joomla", "site, wordpress, drupal");
    assert!(!command("generate app joomla").output().unwrap().status.success());
}

#[test]
fn each_passes_the_host_ignores_tracking_answers_reloads_and_compresses() {
    for name in NAMES {
        scenario(&format!("--app {name}"), |scene| {
            let body = "text ".repeat(200);
            let request = "GET /a//b%2F100%?utm_source=a&gclid=b\nCookie: _ga=1\nX-User-Context-Hash: a\nX-LSCACHE-VARY-VALUE: a";
            let (sent, _) = scene.exchange(request, &html("Cache-Control: public, max-age=600"), &body);
            assert_eq!(sent.line, "GET /a//b%2F100% HTTP/1.1");
            sent.has("Host", "site.test").lacks("X-User-Context-Hash").lacks("X-LSCACHE-VARY-VALUE");
            assert_eq!(sent.field("Cookie").is_some(), name == "magento");
            let reload = "GET /a//b%2F100%?fbclid=c\nCookie: OptanonConsent=a\nCache-Control: max-age=0\nAccept-Encoding: gzip";
            let response = scene.hit(reload);
            response.has("Content-Encoding", "gzip");
            response.decoded().is(200, &body);
        });
    }
}

#[test]
fn the_operators_own_lines_outrank_a_preset_and_add_to_its_lists() {
    let text = "CacheApplication wordpress\nCachePageLifetime 50\nCacheBypassCookies member !comment_author_*
        ProxyPass / ${ORIGIN}/
        <VirtualHost *>\nServerName site.test\n</VirtualHost>
        <VirtualHost *>\nServerName other.test\nCacheApplication site\n</VirtualHost>";
    config_scenario(text, &[], |scene, _| {
        assert!(scene.fetch("GET /", HTML, "").ttl() <= 50);
        passes(scene, "GET /\nCookie: member=1");
        passes(scene, "GET /\nCookie: wordpress_logged_in_a=1");
        scene.hit("GET /\nCookie: comment_author_a=1");
        let (sent, response) = scene.exchange("GET /cart\nHost: other.test\nCookie: a=1", FRESH, "");
        sent.has("Cookie", "a=1");
        response.has_status("stored");
    });
    scenario("--app site --preserve-host off", |scene| {
        scene.exchange("GET /", FRESH, "").0.has("Host", &scene.origin.address.to_string());
    });
}

#[test]
fn wordpress() {
    scenario("--app wordpress", |scene| {
        let (sent, _) = scene.exchange("GET /\nCookie: plug_in=1; wordpress_test_cookie=a", HTML, "public");
        sent.lacks("Cookie").has("X-LSCACHE", "on");
        assert!(sent.field("Surrogate-Capability").unwrap().contains("tags/1"));
        scene.hit("GET /\nCookie: wp-settings-1=a; woocommerce_recently_viewed=1; store_notice1=hidden");
        for cookie in [
            "wordpress_logged_in_a",
            "wordpress_0a",
            "wp-postpass_a",
            "comment_author_email_a",
            "woocommerce_cart_hash",
        ] {
            passes(scene, &format!("GET /\nCookie: {cookie}=1"));
        }
        for target in [
            "/blog/wp-admin/",
            "/wp-login.php",
            "/?p=1&preview=true",
            "/cart/",
            "/?wc-ajax=a",
            "/wp-json/wc/v3/a",
        ] {
            passes(scene, &format!("GET {target}"));
        }
        passes(scene, "GET /\nAuthorization: a");
        passes(scene, "GET /wp-content/a.php/b.css\nCookie: wordpress_logged_in_a=1");
        for target in ["/?p=1", "/cartoons/", "/?v=1", "/?v=2"] {
            scene.fetch(&format!("GET {target}"), HTML, "").has_status("stored");
        }
        for target in
            ["/wp-content/themes/a/style.css?ver=6", "/wp-admin/css/a.css", "/wp-admin/load-styles.php?c=0"]
        {
            let style = &format!("GET {target}\nCookie: wordpress_logged_in_a=1");
            scene.exchange(style, STYLE, "").0.lacks("Cookie");
            scene.hit(style);
        }
    });
}

#[test]
fn drupal() {
    scenario("--app drupal", |scene| {
        let page = html("Cache-Control: public, max-age=86400\nVary: Cookie");
        scene.fetch("GET /node/1\nCookie: Drupal.toolbar=1", &page, "");
        scene
            .hit("GET /node/1\nCookie: a=1; session_hint=1")
            .has("Cache-Control", "max-age=0, must-revalidate");
        passes(scene, "GET /node/1\nCookie: SSESS0123456789abcdef0123456789abcdef=a");
        for target in
            ["/de/admin/content", "/user/login", "/system/files/a.png", "/views/ajax/a", "/update.php"]
        {
            passes(scene, &format!("GET {target}"));
        }
        scene
            .exchange("GET /node/2\nCookie: big_pipe_nojs=1; a=1", &page, "")
            .0
            .has("Cookie", "big_pipe_nojs=1");
        scene
            .fetch("GET /node/3", &html("Cache-Control: no-cache, must-revalidate"), "")
            .has_status("detail=expired");
        scene.fetch("GET /core/modules/user/user.css?v=11", STYLE, "");
        scene.hit("GET /core/modules/user/user.css?v=11\nCookie: SESS0123=a");
    });
}

#[test]
fn magento() {
    scenario("--app magento", |scene| {
        let page = html("Cache-Control: max-age=86400, public, s-maxage=86400\nSet-Cookie: PHPSESSID=new");
        let guarded = scene.fetch("GET /", &format!("{page}\nSet-Cookie: X-Magento-Vary=a"), "wholesale");
        let (sent, response) = scene.exchange("GET /\nCookie: PHPSESSID=1", &page, "retail");
        sent.has("Cookie", "PHPSESSID=1");
        response.lacks("Set-Cookie");
        scene.fetch("GET /\nCookie: X-Magento-Vary=a", &page, "wholesale");
        scene.hit("GET /\nCookie: PHPSESSID=3; X-Magento-Vary=a").is(200, "wholesale");
        for response in [&guarded, scene.hit("GET /\nCookie: PHPSESSID=2").is(200, "retail")] {
            assert!(response.field("Cache-Control").unwrap().starts_with("no-store"), "{response:?}");
        }
        passes(scene, "GET /de/customer/section/load");
        scene.fetch("GET /gone", "404\nCache-Control: public, max-age=86400", "").has_status("detail=status");
        let script = "200\nContent-Type: text/javascript\nCache-Control: max-age=9000";
        scene
            .exchange("GET /static/customer-data.js\nCookie: X-Magento-Vary=a", script, "")
            .0
            .lacks("Cookie");
        scene.hit("GET /static/customer-data.js").has("Cache-Control", "max-age=9000");
    });
}

#[test]
fn magentos_graphql() {
    scenario("--app magento", |scene| {
        let answer = |id: &str| format!("200\nCache-Control: public, max-age=600\nX-Magento-Cache-Id: {id}");
        let query = |fields: &str| format!("GET /graphql?query=a\n{fields}");
        let variants = [
            "Store: de",
            "Store: fr",
            "Content-Currency: EUR",
            "X-Magento-Cache-Id: 1",
            "X-Magento-Cache-Id: 1\nAuthorization: Bearer a",
        ];
        for fields in variants {
            scene.fetch(&query(fields), &answer("1"), fields).has_status("stored");
        }
        variants.iter().for_each(|fields| _ = scene.hit(&query(fields)).is(200, fields));
        scene.hit(&query("X-Magento-Cache-Id: 1\nAuthorization: Bearer b")).is(200, variants[4]);
        passes(scene, &query("Store: de\nAuthorization: Bearer a"));
        scene.fetch(&query("X-Magento-Cache-Id: 2"), &answer("1"), "").has_status("detail=other-variant");
    });
}

#[test]
fn mediawiki() {
    scenario("--app mediawiki", |scene| {
        let page =
            html("Cache-Control: s-maxage=18000, must-revalidate, max-age=0\nVary: Accept-Encoding, Cookie");
        scene.fetch("GET /wiki/A", &page, "");
        let response = scene.hit("GET /wiki/A\nCookie: my_wikiUserName=Alice; sbjs_session=1");
        response.has("Cache-Control", "s-maxage=0, must-revalidate, max-age=0");
        for cookie in ["my_wiki_session", "my_wikiToken", "my_wikiLoggedOut", "forceHTTPS"] {
            passes(scene, &format!("GET /wiki/A\nCookie: {cookie}=1"));
        }
        passes(scene, "GET /img_auth.php/images/a.png\nCookie: my_wiki_session=1");
        scene.fetch("GET /w/load.php?modules=a", &format!("{STYLE}\nCache-Control: public, max-age=300"), "");
        scene
            .hit("GET /w/load.php?modules=a\nCookie: my_wiki_session=1")
            .has("Cache-Control", "public, max-age=300");
    });
}

#[test]
fn nextjs() {
    scenario("--app nextjs", |scene| {
        let page = html("Cache-Control: s-maxage=31536000\nVary: rsc, next-router-state-tree");
        let (sent, response) = scene.exchange("GET /\nx-middleware-subrequest: middleware", &page, "page");
        sent.lacks("x-middleware-subrequest");
        assert!(response.ttl() <= 300);
        scene.fetch("GET /?_rsc=a", &page, "data").is(200, "data");
        scene.fetch("GET /\nrsc: 1", &page, "data").is(200, "data");
        for credential in ["Cookie: __prerender_bypass=1", "Cookie: appSession=1", "Authorization: a"] {
            passes(scene, &format!("GET /\n{credential}"));
        }
        let lasting = "Cache-Control: public, max-age=31536000, immutable";
        scene.fetch("GET /_next/static/a.css", &format!("{STYLE}\n{lasting}"), "");
        assert!(scene.hit("GET /_next/static/a.css\nCookie: appSession=1").ttl() > 300);
        let image = |accept: &str| format!("GET /_next/image?url=a&w=1&q=1\nAccept: {accept}");
        for (first, alike) in [
            ("image/avif,image/webp,image/apng", "image/webp,image/avif"),
            ("image/webp", "a/b,image/webp"),
            ("image/png", "*/*"),
        ] {
            scene.fetch(
                &image(first),
                &format!("200\nContent-Type: image/png\nVary: Accept\n{lasting}"),
                first,
            );
            scene.hit(&image(alike)).is(200, first);
        }
    });
}

#[test]
fn without_a_preset_the_log_and_explain_name_the_one_that_fits() {
    for (name, fields, body) in [
        ("wordpress", "Link: <http://site.test/wp-json/>; rel=\"https://api.w.org/\"", ""),
        ("drupal", "X-Generator: Drupal 11 (https://www.drupal.org)", ""),
        ("magento", "X-Magento-Tags: cat_p_1", ""),
        ("mediawiki", "", "<meta name=\"generator\" content=\"MediaWiki 1.43.0\">"),
        ("symfony", "X-Debug-Token: a", ""),
        ("nextjs", "X-Powered-By: Next.js", ""),
    ] {
        scenario("--admin 127.0.0.1:0", |scene| {
            let flag = format!("--app {name}");
            scene.fetch("GET /plain", HTML, "");
            assert!(!scene.cache.run("explain http://site.test/").contains("--app"));
            (0..3).for_each(|_| _ = scene.fetch("GET /", &html(fields), body));
            scene.cache.logs(&flag);
            assert_eq!(scene.cache.log().matches(&flag).count(), 1);
            assert_eq!(scene.cache.run("explain http://site.test/").matches(&flag).count(), 1);
        });
    }
}

#[test]
fn each_applications_own_purge_shows_an_edit_and_its_tags_stay_hidden() {
    for (name, tags, purge) in [
        (
            "wordpress",
            "X-Cache-Tags: p-12,home",
            "PURGE /\nX-Purge-Method: tags\nX-Cache-Tags-Pattern: p-12|feed",
        ),
        ("wordpress", "X-LiteSpeed-Tag: a1b_Po.12", "GET /purge/page?p=1"),
        ("drupal", "Cache-Tags: node:1 node_list", "BAN /tags\nCache-Tags: node:1"),
        ("drupal", "Purge-Cache-Tags: node:1", "PURGE /page"),
        (
            "magento",
            "X-Magento-Tags: cat_p_1",
            "PURGE /\nHost: 127.0.0.1\nX-Magento-Tags-Pattern: ((^|,)cat_p_1(,|$))",
        ),
        ("mediawiki", "xkey: a", "PURGE http://site.test/page?p=1\nProxy-Connection: Keep-Alive"),
        ("symfony", "xkey: a", "PURGEKEYS /\nxkey-purge: a"),
        ("symfony", "X-Cache-Tags: a,b", "PURGETAGS /\nX-Cache-Tags: b"),
    ] {
        scenario(&format!("--app {name} --purge-from 127.0.0.1 --rate-limit 4/m"), |scene| {
            let page = html(&format!("Cache-Control: public, max-age=600\n{tags}"));
            scene.fetch("GET /page?p=1", &page, "old").lacks(tags.split(':').next().unwrap());
            scene.hit("GET /page?p=1\nCache-Control: no-cache\nPragma: no-cache");
            (0..5).for_each(|_| assert_eq!(scene.send(purge).response().status(), 200, "{purge}"));
            scene.fetch("GET /page?p=1&utm_source=a", &page, "new").is(200, "new");
        });
    }
}

#[test]
fn magento_and_symfony_get_their_includes_expanded() {
    for (name, fields) in
        [("magento", ""), ("symfony", "Surrogate-Control: content=\"ESI/1.0\"\nX-Reverse-Proxy-TTL: 900")]
    {
        scenario(&format!("--app {name} --trusted-proxy 127.0.0.1"), |scene| {
            let respond = |exchange: Exchange| match exchange.request.line.contains("/_fragment?b=1&a=2") {
                true => exchange.reply("200\nCache-Control: private", "own"),
                false => {
                    assert!(exchange.request.field("Surrogate-Capability").unwrap().contains("ESI/1.0"));
                    let page = "[<esi:include src=\"http://site.test/_fragment?b=1&a=2\" />]";
                    exchange.reply(&html(&format!("Cache-Control: public, max-age=60\n{fields}")), page)
                }
            };
            let view = || scene.send("GET /\nX-Forwarded-Proto: https").response();
            let [_, second] = scene.origin.answering(respond, || [view(), view()]);
            second.is(200, "[own]").has_status("hit").lacks("X-Reverse-Proxy-TTL").lacks("Surrogate-Control");
            assert_eq!(second.ttl() > 60, name == "symfony");
        });
    }
}

#[test]
fn a_purge_reaches_the_site_however_its_host_is_spelt_but_no_visitor_can_send_one() {
    scenario("--app wordpress --purge-from 127.0.0.1", |scene| {
        let port = scene.cache.address.port();
        for (purge, status) in [
            ("PURGE /\nHost: varnish\nX-Cache-Tags: a".into(), 200),
            (format!("PURGE /\nHost: site.test:{port}\nX-Cache-Tags: a"), 200),
            (format!("PURGE /.*\nHost: 127.0.0.1:{port}"), 200),
            ("PURGE /a\nHost: site.test:443".into(), 200),
            ("GET /purge/a\nX-Forwarded-For: 203.0.113.9".into(), 403),
            ("GET /purge/*\nSec-Fetch-Site: cross-site".into(), 403),
        ] {
            if !scene.is_cached("GET /a") {
                scene.fetch("GET /a", &html("X-Cache-Tags: a"), "");
            }
            assert_eq!(scene.send(&purge).response().status(), status, "{purge}");
            assert_eq!(scene.is_cached("GET /a"), status == 403, "{purge}");
        }
    });
}

#[test]
fn a_member_gets_a_protected_file_and_nobody_else_does() {
    scenario("--app wordpress", |scene| {
        let respond = |exchange: Exchange| match exchange.request.field("Cookie") {
            Some(_) => exchange.reply("200\nContent-Type: image/png", "secret"),
            None if exchange.request.line.contains("a.png") => exchange.reply("403", ""),
            None => exchange.reply("302\nLocation: /wp-login.php", ""),
        };
        scene.origin.answering(respond, || {
            for (name, status) in [("a.png", 403), ("b.png", 302)] {
                let request = format!("GET /wp-content/uploads/{name}");
                let own = scene.send(&format!("{request}\nCookie: wordpress_logged_in_a=1")).response();
                own.is(200, "secret").has_status("detail=asked-again");
                assert_eq!(scene.send(&format!("{request}\nCookie: _ga=1")).response().status(), status);
            }
        });
    });
}

#[test]
fn what_the_origin_saw_and_the_key_lacks_is_never_shared() {
    scenario("--app symfony", |scene| {
        let page = html("X-Reverse-Proxy-TTL: 60\nVary: X-User-Context-Hash");
        for user in ["a", "b"] {
            scene.fetch(&format!("GET /\nCookie: PHPSESSID={user}"), &page, user).is(200, user);
        }
        scene.fetch("POST /a?gclid=1", &format!("{FRESH}\nContent-Location: /a?gclid=1"), "");
        assert!(!scene.is_cached("GET /a"));
        let (sent, _) = scene.exchange("GET /_fragment?_hash=a&utm_source=b", FRESH, "");
        assert!(sent.line.contains("utm_source"));
    });
    let text = "CacheApplication wordpress\nProxyPass / ${ORIGIN}/\n<Location /blog/cart>\nCacheDisable off\n</Location>";
    config_scenario(text, &[], |scene, _| _ = scene.fetch("GET /blog/cart", HTML, "").has_status("stored"));
}
