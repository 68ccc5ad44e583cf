//! Server-side and edge-side includes.

use rustix::process::Signal;

use crate::harness::*;

const HTML: &str = "200\nCache-Control: public, s-maxage=600\nContent-Type: text/html\nETag: \"v1\"";
const ERROR: &str = "[an error occurred while processing this directive]";

fn site(chain: &str) -> String {
    format!(
        "ProxyPass / ${{ORIGIN}}/\nCacheEnable mem /\nCacheQuickHandler off\nAddOutputFilterByType {chain} text/html\n"
    )
}

/// Stores a source without expanding it.
fn store(scene: &Scene, path: &str, head: &str, source: &str) {
    let mut client = scene.send(&format!("GET {path}"));
    scene.origin.next().reply(head, source);
    client.response().has_status("stored");
}

fn include(path: &str) -> String {
    format!("<!--#include virtual=\"{path}\" -->")
}

#[test]
fn a_cached_page_is_personalised_for_each_client() {
    config_scenario(&site("CACHE;INCLUDES;DEFLATE"), &[], |scene, _| {
        let source = r#"<!--#set var="who" value="dear ${HTTP_X_NAME}" -->Hi <!--#echo var="who" -->, <!--#echo var="HTTP_AUTHORIZATION" -->"#;
        store(scene, "/", HTML, source);
        for more in [
            "",
            "If-None-Match: \"v1\"",
            "Range: bytes=0-9",
            "Range: bytes=0-1,5-9",
            "Accept-Encoding: gzip",
            "Authorization: x",
        ] {
            let response =
                scene.hit(&format!("GET /\nX-Name: <b a='\"&'><!--#echo var=x -->\n{more}")).decoded();
            response.is(200, "Hi dear &lt;b a=&#39;&quot;&amp;&#39;&gt;&lt;!--#echo var=x --&gt;, (none)");
            response.has("Cache-Control", "private").lacks("ETag");
        }
        scene.hit("GET /\nX-Name: Bo").is(200, "Hi dear Bo, (none)");
        scene.hit("HEAD /").lacks("Content-Length").lacks("ETag");
    });
}

#[test]
fn fragments_are_fetched_together_and_through_the_cache() {
    config_scenario(&site("CACHE;INCLUDES"), &[], |scene, _| {
        let mut client = scene.send("GET /dir/page?id=7\nCookie: a=b");
        let source =
            ["start ", &include("one"), &include("/two?$QUERY_STRING"), &include("../three"), " end"]
                .concat();
        scene.origin.next().reply(HTML, source);
        // All three are asked for before any is answered, and the start is not held back.
        let mut asked = [(); 3].map(|()| scene.origin.next());
        let mut response = client.head();
        client.read_body_to(&mut response, "start ".len());
        asked.sort_by_key(|exchange| exchange.request.line.clone());
        let [one, three, two] = asked;
        assert_eq!(two.request.has("Cookie", "a=b").line, "GET /two?id=7 HTTP/1.1");
        three.reply("200\nCache-Control: no-store", "3");
        two.reply(FRESH, "2<!--#echo var=unparsed -->");
        assert_eq!(one.request.line, "GET /dir/one HTTP/1.1");
        one.reply(HTML, "1");
        client.finish(response).is(200, "start 12<!--#echo var=unparsed -->3 end");
        scene
            .fetch("GET /dir/page?id=7", "404", "gone")
            .is(200, format!("start 12<!--#echo var=unparsed -->{ERROR} end"));
        scene.origin.has_no_request();
    });
}

#[test]
fn a_part_of_a_source_never_reaches_the_client() {
    config_scenario(&site("CACHE;INCLUDES").replace("CacheEnable mem /", ""), &[], |scene, _| {
        let mut client = scene.send("GET /\nRange: bytes=0-3");
        scene.origin.next().reply("206\nContent-Type: text/html\nContent-Range: bytes 0-3/30", "<!--");
        let again = scene.origin.next();
        again.request.lacks("Range");
        again.reply(HTML, "<!--#set var=secret value=x -->page");
        client.response().is(200, "page");
    });
}

#[test]
fn local_pages_nest_within_limits_and_run_nothing() {
    let text = "DocumentRoot www\nAddType text/html .shtml\nAddOutputFilter INCLUDES .shtml\nDirectoryIndex index.shtml
        <Location /plain>\nOptions FollowSymLinks\n</Location>\n<Location /guarded>\nRequire all denied\n</Location>";
    let bad = r#"<!--#config errmsg="!" --><!--#exec cmd="id" --><!--#include file="../secret" --><!--#include file="/etc/passwd" -->
        <!--#include virtual="/../secret" --><!--#include virtual="/guarded" --><!--#include file=".htpasswd" -->
        <!--#include virtual="http://other.test/" --><!--#include virtual="/x/$HTTP_X_PART" --><!--#printenv -->"#;
    let files = [
        (
            "www/index.shtml",
            r#"<!--#include file="parts/vars.shtml" --><!--#include virtual="parts/$part" --> <!--#config timefmt="%Y" --><!--#echo var="LAST_MODIFIED" -->"#,
        ),
        ("www/parts/vars.shtml", r#"<!--#set var="part" value="a b.txt" -->"#),
        ("www/parts/a b.txt", "part"),
        ("www/bad.shtml", &bad.split('\n').map(str::trim).collect::<String>()),
        ("www/deep.shtml", r#"x<!--#include file="deep.shtml" -->"#),
        ("www/wide.shtml", &format!("x{}", include("wide.shtml").repeat(10))),
        ("www/plain/page.shtml", "<!--#echo var=x -->"),
        ("www/guarded", "secret"),
        ("www/.htpasswd", "secret"),
        ("secret", "secret"),
    ];
    config_scenario(text, &files, |scene, _| {
        for _ in 0..2 {
            scene.send("GET /").response().is(200, "part 2017");
            scene.send("GET /bad.shtml\nX-Part: ../%67uarded").response().is(200, "!".repeat(9));
            scene.send("GET /deep.shtml").response().is(200, "x".repeat(9) + ERROR);
            assert_eq!(scene.send("GET /wide.shtml").response().text().replace(ERROR, "").len(), 257);
            scene.send("GET /plain/page.shtml").response().is(200, "<!--#echo var=x -->");
        }
        scene.cache.logs("cannot include");
    });
}

#[test]
fn includes_before_the_cache_run_once() {
    config_scenario(&site("INCLUDES;DEFLATE;CACHE"), &[], |scene, _| {
        let (mut client, text) = (scene.send("GET /"), "made once ".repeat(20));
        scene.origin.next().reply(HTML, include("/part"));
        let (part, mut other) = (scene.origin.next(), scene.send("GET /"));
        part.reply("200\nCache-Control: no-store", text.clone() + "<!--#echo var=x -->");
        let whole = text + "<!--#echo var=x -->";
        for response in [client.response(), other.response(), scene.hit("GET /\nIf-None-Match: \"v1\"")] {
            response.is(200, &whole).has("Cache-Control", "public, s-maxage=600").lacks("ETag");
        }
        for _ in 0..2 {
            scene
                .hit("GET /\nAccept-Encoding: gzip")
                .decoded()
                .is(200, &whole)
                .has("Content-Encoding", "gzip");
        }
        scene.origin.has_no_request();
    });
}

#[test]
fn what_is_for_one_user_is_never_stored_in_a_page() {
    let rule = "<Location /guarded>\nRequire env KEY\n</Location>\nSetEnvIf X-Key right KEY
        RewriteEngine On\nRewriteCond %{HTTP:X-Key} !=right\nRewriteRule ^/staff - [F]\n";
    config_scenario(&(site("INCLUDES;CACHE") + rule), &[], |scene, folder| {
        let expand = |request: &str, source: &str, head: &str, part: &str| {
            let mut client = scene.send(request);
            scene.origin.next().reply(HTML, source);
            scene.origin.next().reply(head, part);
            client.response()
        };
        expand("GET /a\nX-Key: right", &include("/guarded"), FRESH, "secret")
            .is(200, "secret")
            .has("Cache-Control", "private");
        scene.hit("GET /a").is(200, ERROR);
        expand("GET /b\nCookie: alice", &include("/user"), "200", "alice").is(200, "alice");
        scene.fetch("GET /b\nCookie: bob", "200", "bob").is(200, "bob");
        let checked = "200\nCache-Control: no-cache\nETag: \"a\"";
        expand("GET /e\nCookie: alice", &include("/checked"), checked, "alice").is(200, "alice");
        scene.fetch("GET /e\nCookie: bob", "200", "bob").is(200, "bob");
        expand("GET /f\nX-Key: a", &include("/varies"), &format!("{FRESH}\nVary: X-Key"), "a").is(200, "a");
        scene.fetch("GET /f\nX-Key: b", "200", "b").is(200, "b");
        expand("GET /g\nX-Key: right", &include("/staff"), FRESH, "secret").is(200, "secret");
        scene.hit("GET /g").is(200, ERROR);
        for (path, field) in
            [("/h", "CDN-Cache-Control: private, no-store"), ("/i", "Cache-Control: private; max-age=0")]
        {
            let (request, head) = (format!("GET {path}"), format!("200\n{field}"));
            expand(&request, &include(&format!("{path}/part")), &head, "mine").is(200, "mine");
            scene.fetch(&request, &head, "yours").is(200, "yours");
        }
        scene.fetch("GET /c\nCookie: alice", HTML, "<!--#echo var=HTTP_COOKIE -->").is(200, "alice");
        scene.hit("GET /c\nCookie: bob").is(200, "bob");

        expand("GET /d", &include("/later"), FRESH, "secret").is(200, "secret");
        folder.write("httpd.conf", site("INCLUDES;CACHE") + &rule.replace("guarded", "later"));
        scene.cache.signal(Signal::HUP);
        scene.cache.logs("reloaded");
        scene.hit("GET /d").is(200, ERROR);
    });
    config_scenario(&site("INCLUDES"), &[], |scene, _| {
        scene.fetch("GET /\nX-Name: a", HTML, "<!--#echo var=HTTP_X_NAME -->").is(200, "a");
        scene.hit("GET /\nX-Name: b").is(200, "b");
    });
}

#[test]
fn esi_is_expanded_only_when_enabled() {
    let source = r#"<esi:include src="/a?x=1&amp;y=$z"/><esi:remove>old</esi:remove><!--esi <esi:include src="/gone" alt="http://site.test/b"/>--><esi:include src="//other.test/" onerror="continue"/><!--#echo var=x -->"#;
    scenario("--esi", |scene| {
        let respond = |exchange: Exchange| match exchange.request.line.split(' ').nth(1).unwrap() {
            "/" => exchange.reply(HTML, source),
            "/a?x=1&y=$z" => exchange.reply(HTML, r#"a<esi:include src="b"/>"#),
            "/b" => exchange.reply(FRESH, "b"),
            _ => exchange.reply("404", ""),
        };
        scene.origin.answering(respond, || {
            scene.send("GET /").response().is(200, "ab b<!--#echo var=x -->");
            scene.hit("GET /").is(200, "ab b<!--#echo var=x -->");
        });
    });
    scenario("", |scene| _ = scene.fetch("GET /", HTML, source).is(200, source));
}

#[test]
fn a_large_page_streams_and_a_broken_one_shows_it() {
    config_scenario(&site("CACHE;INCLUDES"), &[], |scene, _| {
        let line = format!("{}<!--#echo var=REQUEST_METHOD -->", "-<".repeat(500));
        scene.fetch("GET /large", HTML, line.repeat(3000)).is(200, ("-<".repeat(500) + "GET").repeat(3000));

        let mut client = scene.send("GET /");
        let mut page = scene.origin.next();
        page.chunked_head(HTML).chunk(format!("a{}<!--#ec", include("/part")));
        scene.origin.next().head("200\nContent-Length: 100").write("half");
        let mut response = client.head();
        client.read_body_to(&mut response, 1 + ERROR.len());
        assert_eq!(response.text(), format!("a{ERROR}"));
        drop(page);
        client.sees_break(response);
    });
}

#[test]
fn stalled_clients_do_not_copy_cached_fragments() {
    scenario("--esi --memory 16M", |scene| {
        let large = pattern(1, 1_000_000);
        scene.fetch("GET /part", FRESH, &large);
        scene.fetch("GET /one", HTML, "<esi:include src=/part />").is(200, &large);
        let mut stalled = vec![scene.send("GET /many")];
        scene.origin.next().reply(HTML, "<esi:include src=/part />".repeat(64));
        stalled.extend(scene.send_all(["GET /many"; 8]));
        stalled.iter_mut().for_each(|client| _ = client.head());
        scene.hit("GET /one").is(200, &large);
    });
}

#[test]
fn a_write_is_not_sent_again_to_get_the_whole_page() {
    config_scenario(&site("CACHE;INCLUDES"), &[], |scene, _| {
        let mut client = scene.send("POST /\nRange: bytes=0-1\nContent-Length: 0");
        let exchange = scene.origin.next();
        exchange.request.lacks("Range");
        exchange.reply("206\nContent-Type: text/html\nContent-Range: bytes 0-1/9", "ab");
        assert_eq!(client.response().status(), 502);
        scene.origin.has_no_request();
    });
}

#[test]
fn a_download_that_is_arriving_leaves_room_for_a_fragment() {
    scenario("--memory 8M --esi", |scene| {
        let mut download = scene.send("GET /download");
        let mut unfinished = scene.origin.next();
        unfinished.head(&format!("{FRESH}\nContent-Length: 4150000"));
        download.head().has_status("stored");

        let fragment = "x".repeat(150_000);
        let mut client = scene.send("GET /page");
        scene.origin.next().reply(HTML, "<esi:include src=\"/part\"/>");
        scene.origin.next().reply("200\nCache-Control: private", &fragment);
        client.response().is(200, &fragment);
    });
}
