//! Expressions where they meet the cache, TLS, logs and pages. `differential` compares the language itself with httpd's.

use crate::harness::*;

const PROXY: &str = "ProxyPass / ${ORIGIN}/\nCacheEnable mem /";
const USERS: (&str, &str) = ("users", "carol:{SHA}5en6G6MezRroT3XKqkdPOmY/BfQ=\n");
const LOGIN: &str = "AuthType Basic\nAuthName Site\nAuthUserFile users";

fn proxying(lines: &str, script: impl Fn(&Scene, &Folder) + Sync) {
    config_scenario(&format!("{PROXY}\n{lines}"), &[USERS], script);
}

#[test]
fn a_lifetime_can_go_by_the_status() {
    proxying(r#"Header set Cache-Control max-age=60 "expr=%{REQUEST_STATUS} == 404""#, |scene, _| {
        scene.fetch("GET /gone", "404", "none").has("Cache-Control", "max-age=60");
        assert!((55..=60).contains(&scene.hit("GET /gone\nUser-Agent: other").is(404, "none").ttl()));
        for _ in 0..2 {
            scene.fetch("GET /here", "200", "some").lacks("Cache-Control");
        }
    });
}

#[test]
fn any_condition_can_bypass_the_cache() {
    let lines = "<If \"req('X-Preview') == 'yes' || %{QUERY_STRING} =~ /draft/\">\nCacheDisable on\n</If>";
    proxying(lines, |scene, _| {
        scene.fetch("GET /", FRESH, "public");
        for request in ["GET /\nX-Preview: yes", "GET /?draft"] {
            scene.fetch(request, FRESH, "first").is(200, "first");
            scene.fetch(request, FRESH, "second").is(200, "second");
        }
        scene.hit("GET /\nX-Preview: no").is(200, "public").has("Vary", "X-Preview");
    });
}

#[test]
fn clients_share_an_entry_if_they_take_the_same_branches() {
    let lines = r#"<If "req_novary('User-Agent') =~ /Phone/">
            RequestHeader set X-Layout narrow
        </If>
        <ElseIf "req_novary('User-Agent') =~ /Tablet/">
            RequestHeader set X-Layout middle
        </ElseIf>"#;
    proxying(lines, |scene, _| {
        let kinds = [("Phone", "narrow"), ("Tablet", "middle"), ("Desk", "")];
        for (agent, layout) in kinds {
            let (request, _) = scene.exchange(&format!("GET /\nUser-Agent: {agent} 1"), FRESH, layout);
            assert_eq!(request.field("X-Layout").unwrap_or_default(), layout);
        }
        for (agent, layout) in kinds {
            scene.hit(&format!("GET /\nUser-Agent: {agent} 2")).is(200, layout).lacks("Vary");
        }
    });
}

#[test]
fn a_condition_on_both_the_response_and_the_client_parts_only_those_it_must() {
    let lines = r#"Header set X-Debug on "expr=%{CONTENT_TYPE} == 'text/html' && req('X-Team') =~ /^dev/""#;
    proxying(lines, |scene, _| {
        let html = format!("{FRESH}\nContent-Type: text/html");
        scene.fetch("GET /\nX-Team: dev1", &html, "").has("X-Debug", "on");
        scene.fetch("GET /\nX-Team: sales", &html, "").lacks("X-Debug");
        scene.hit("GET /\nX-Team: dev2").has("X-Debug", "on");
        scene.hit("GET /").lacks("X-Debug");
    });
}

#[test]
fn an_echo_is_each_clients_own_and_is_never_stored() {
    proxying("Header echo ^(X-Trace|Cache-Control|Content-Length)", |scene, _| {
        scene.fetch("GET /\nX-Trace: 1", FRESH, "body").has("X-Trace", "1");
        scene.hit("GET /\nX-Trace: 2").is(200, "body").has("X-Trace", "2");
        scene.hit("GET /").lacks("X-Trace");
    });
}

#[test]
fn branches_work_in_access_files_and_can_test_files() {
    let rules = "<If \"-f '%{DOCUMENT_ROOT}/closed'\">\nRedirect /page.txt /later\n</If>
        <ElseIf \"req('X-Key') != 'open'\">\nRequire all denied\n</ElseIf>";
    let text = "DocumentRoot www\n<Directory www>\nAllowOverride All\n</Directory>";
    config_scenario(text, &[("www/.htaccess", rules), ("www/page.txt", "page")], |scene, folder| {
        for _ in 0..2 {
            scene.send("GET /page.txt\nX-Key: open").response().is(200, "page");
            assert_eq!(scene.send("GET /page.txt").response().status(), 403);
        }
        folder.write("www/closed", "");
        eventually("the file was seen", || scene.send("GET /page.txt").response().status() == 302);
    });
}

#[test]
fn a_login_does_not_change_the_branch_that_asked_for_it() {
    let lines =
        format!("<If \"-z %{{REMOTE_USER}}\">\n{LOGIN}\nRequire expr %{{REMOTE_USER}} == 'dave'\n</If>");
    proxying(&lines, |scene, _| {
        for request in ["GET /".into(), format!("GET /\nAuthorization: {}", basic("carol:secret"))] {
            assert_eq!(scene.send(&request).response().status(), 401);
        }
    });
}

#[test]
fn a_condition_that_gives_up_lets_nobody_in() {
    let test = "req('X-A') =~ /^(a+)+$/";
    let lines = format!(
        "<Location /if>\n<If \"{test}\">\nRequire all denied\n</If>\n</Location>
        <Location /require>\n<RequireAll>\nRequire all granted\nRequire not expr {test}\n</RequireAll>\n</Location>"
    );
    proxying(&lines, |scene, _| {
        for (path, status) in [("/if", 500), ("/require", 403)] {
            assert_eq!(
                scene.send(&format!("GET {path}\nX-A: {}b", "a".repeat(60))).response().status(),
                status
            );
            scene.fetch(&format!("GET {path}\nX-A: b"), FRESH, "in").is(200, "in");
        }
    });
}

#[test]
fn what_a_redirect_takes_from_the_request_stays_in_its_place() {
    proxying(
        "<Location /old>\nRedirect https://new.test%{REQUEST_URI}?from=%{REQUEST_URI}\n</Location>",
        |scene, _| {
            let location = "https://new.test/old/a%3F%0D%0A&b?from=/old/a?%0D%0A%26b";
            scene.send("GET /old/a%3F%0d%0a&b").response().has("Location", location);
        },
    );
}

#[test]
fn a_log_can_go_by_the_response() {
    let lines = r#"CustomLog log "%U %s" "expr=%{REQUEST_STATUS} -ge 400 || (resp('X-Log') == 'on' && -n reqenv('cache-hit'))""#;
    proxying(lines, |scene, folder| {
        scene.fetch("GET /quiet", FRESH, "");
        scene.fetch("GET /marked", &format!("{FRESH}\nX-Log: on"), "");
        scene.hit("GET /marked");
        scene.fetch("GET /gone", "404", "");
        eventually("both lines were written, and no other", || {
            let log = std::fs::read_to_string(folder.path("log")).unwrap_or_default();
            ["/marked 200\n/gone 404\n", "/gone 404\n/marked 200\n"].contains(&&*log)
        });
    });
}

#[test]
fn a_page_fetches_only_the_branch_that_it_shows_and_learns_no_secret() {
    let page = r#"<!--#if expr="req('X-Team') == 'red'" --><!--#include virtual="/red" --><!--#else -->other<!--#endif -->
        <!--#if expr="-e '/'" -->file<!--#else -->none<!--#endif -->
        <!--#if expr="-n env('PATH') || -n req('Authorization')" -->secret<!--#endif -->"#.replace("\n        ", "|");
    let rest = "|[an error occurred while processing this directive]|";
    proxying("AddOutputFilterByType INCLUDES;CACHE text/html", |scene, _| {
        let html = "200\nCache-Control: public, max-age=600\nContent-Type: text/html";
        scene.fetch("GET /\nAuthorization: a", html, &page).is(200, format!("other{rest}"));
        scene.origin.has_no_request();
        scene.fetch("GET /\nX-Team: red", FRESH, "red").is(200, format!("red{rest}"));
    });
}

#[test]
fn tls_can_be_required_and_a_trusted_proxy_may_have_ended_it() {
    let lines = format!(
        "RemoteIPHeader X-Forwarded-For\nRemoteIPInternalProxy 127.0.0.1\nCacheKeyBaseURL http://site.test
        <Location />\nSSLRequireSSL\n</Location>
        <Location /either>\n{LOGIN}\nRequire valid-user\nSatisfy Any\n</Location>
        <Location /either/strict>\nSSLOptions +StrictRequire\n</Location>"
    );
    proxying(&lines, |scene, _| {
        let secure = "GET /\nX-Forwarded-Proto: https";
        scene.fetch(secure, FRESH, "inside");
        scene.hit(secure).is(200, "inside");
        let mut stranger = Client::connect_from([127, 0, 0, 2].into(), scene.cache.address);
        assert_eq!(stranger.send(secure).response().status(), 403);
        let login = format!("Authorization: {}", basic("carol:secret"));
        for (request, status) in
            [("GET /", 403), ("GET /either", 401), (&format!("GET /either/strict\n{login}"), 403)]
        {
            assert_eq!(scene.send(request).response().status(), status, "{request}");
        }
        scene.fetch(&format!("GET /either\n{login}"), FRESH, "by login").is(200, "by login");
    });
}

#[test]
fn the_tls_variables_describe_each_connection() {
    let rules = r#"<Location />
            SSLRequireSSL
        </Location>
        Header set X-Tls "%{SSL_PROTOCOL}s %{SSL_TLS_SNI}e %{SSL_CLIENT_VERIFY}s %{SSL_CLIENT_S_DN}s"
        <If "%{SSL:SSL_PROTOCOL} == 'TLSv1.2' && %{SSL_CIPHER} =~ /ECDHE/ && %{HTTP2} == 'on'">
            Header set X-Old yes
        </If>
        CustomLog log "%{SSL_TLS_SNI}x %{SSL_SESSION_RESUMED}x %{SSL_CLIENT_S_DN}x""#;
    let folder = Folder::new();
    tls_scenario(&format!("--config {}", folder.write("httpd.conf", rules).display()), |scene, pki| {
        let ask = |options| curl(pki, scene.cache.address, options, "/").0;
        let respond = |exchange: Exchange| exchange.reply(FRESH, "");
        scene.origin.answering(respond, || {
            for is_hit in [false, true] {
                let (new, old) = (ask("--tlsv1.3"), ask("--tls-max 1.2 --http2"));
                assert!(
                    new.contains("x-tls: tlsv1.3 site.test none (null)") && !new.contains("x-old"),
                    "{new}"
                );
                assert!(old.contains("x-tls: tlsv1.2") && old.contains("x-old: yes"), "{old}");
                assert_eq!([new, old].map(|head| head.contains("; hit")), [is_hit; 2]);
            }
        });
        eventually("the line was written", || {
            std::fs::read_to_string(folder.path("log"))
                .is_ok_and(|log| log.starts_with("site.test Initial -\n"))
        });
    });
}

#[test]
fn faults_are_named() {
    let deep = format!("{}true{}", "(".repeat(5000), ")".repeat(5000));
    for (condition, cause) in [
        ("%{HTTP_HOST} == a", "expected text in quotes"),
        ("%{HTTP_HOST}", "expected an operator"),
        ("'a' == 'a", "a closing ' is missing"),
        ("true false", "expected &&, || or the end"),
        ("%{NO_SUCH} == ''", "%{NO_SUCH} is not supported"),
        ("nothing('a') == ''", "there is no function"),
        ("file('/a') == ''", "file is not supported"),
        ("-R 'a.test'", "expected a network"),
        ("'a' =~ /(/", "is not a regular expression"),
        (&deep, "nested more than 32 deep"),
    ] {
        is_refused(&format!("<If \"{condition}\">\n</If>"), cause);
    }
    is_refused("<Else>\n</Else>", "must follow an <If>");
    is_refused("<If true>\n</If>\n<Else>\n</Else>\n<ElseIf true>\n</ElseIf>", "must follow an <If>");
    is_refused("<Location />\n<Limit GET>\n<If true>\n</If>\n</Limit>\n</Location>", "inside <Limit>");
}
