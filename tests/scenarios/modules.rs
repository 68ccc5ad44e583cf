//! Blocks for modules that quickhit lacks: what they guarded or handled is not served.

use rustix::process::Signal;

use crate::harness::*;

const FILES: &[(&str, &str)] = &[
    ("www/index.html", "home"),
    ("www/index.php", "source"),
    ("www/config.PHP.bak", "source"),
    ("www/app/index.php", "source"),
    ("www/app/style.css", "style"),
    ("www/cgi/run", "source"),
    ("www/private/index.html", "secret"),
    ("www/private/open/index.html", "open"),
    ("users", include_str!("../httpd/users")),
];
const LOGIN: &str = "AuthType Digest\nAuthName staff\nAuthDigestProvider file\nRequire valid-user";
const PHP: &str = "<FilesMatch \\.php$>\nSetHandler application/x-httpd-php\n</FilesMatch>";

fn within(tag: &str, lines: &str) -> String {
    format!("<{tag}>\n{lines}\n</{}>\n", tag.split(' ').next().unwrap())
}

fn dropped(lines: &str) -> String {
    within("IfModule mod_lacking.c", lines)
}

/// A path alone is asked for with GET.
#[track_caller]
fn assert_serves(text: &str, files: &[(&str, &str)], refused: &[&str], served: &[&str]) {
    let folder = Folder::new();
    FILES.iter().chain(files).for_each(|(name, content)| folder.write_old(name, content));
    let path = folder.write("httpd.conf", format!("DocumentRoot www\n{text}"));
    let cache = Cache::start(&format!("--config {} --workers 1", path.display()));
    for (requests, status) in [(refused, 403), (served, 200)] {
        for request in requests {
            let method = if request.starts_with('/') { "GET " } else { "" };
            let response = cache.connect().send(&format!("{method}{request}")).response();
            assert_eq!(response.status(), status, "{request} with\n{text}");
        }
    }
    if !refused.is_empty() {
        cache.logs("warning: ");
    }
}

/// What `check` says of a file that it accepts, with the folder's name left out.
#[track_caller]
fn findings(text: &str) -> String {
    let folder = Folder::new();
    let path = folder.write("httpd.conf", text);
    let output = command(&format!("check --config {}", path.display())).output().unwrap();
    let said = String::from_utf8(output.stderr).unwrap().replace(&format!("{folder}/"), "");
    assert!(output.status.success(), "{text}\n{said}");
    said
}

#[test]
fn what_a_dropped_block_guarded_is_refused() {
    let private = |lines: &str| within("Location /private", lines);
    let guards = [
        LOGIN,
        "AuthType openid-connect",
        "Require ldap-group cn=staff",
        "<RequireAll>\nRequire all granted\nRequire not ip 192.0.2.1\n</RequireAll>",
        "<Limit GET>\nRequire valid-user\n</Limit>",
        "<If \"%{HTTP_HOST} == 'a'\">\nRequire all denied\n</If>",
        "Deny from all",
        "Order allow,deny\nAllow from 192.0.2.1",
        "SSLVerifyClient require",
        "MellonEnable auth",
        "RewriteRule . - [L,F]",
        "Include absent.conf",
    ];
    let others = [
        dropped(&private(LOGIN)),
        dropped(&within("Directory www/private", LOGIN)),
        dropped(&within("DirectoryMatch /private", LOGIN)),
        dropped(&within("IfModule mod_headers.c", &private(&within("IfModule other_module", LOGIN)))),
        dropped("Include parts/*.conf"),
        dropped("Define AREA /private\n<Location ${AREA}>\nDeny from all\n</Location>"),
        dropped("Define LOGINS") + &within("IfDefine LOGINS", &private(LOGIN)),
        dropped("RedirectMatch 404 ^/private"),
        dropped("RewriteRule ^/private - [F]"),
        private(&within("IfModule auth_digest_module", LOGIN)),
        private(&within("IfModule mod_shib", LOGIN)),
        private(&within("IfDirective AuthDigestProvider", LOGIN)),
        private(&within("RequireAll", &dropped("Require ldap-user a"))),
        private(&within("RequireAny", &dropped("Require ldap-user a"))),
        private(&(dropped("AuthType Digest") + "Require valid-user")),
        private(&(dropped(LOGIN) + "Require all granted\nSatisfy any")),
        dropped(&private(LOGIN)) + &within("IfModule !mod_lacking.c", &private("Require all granted")),
    ];
    let files = [("parts/a.conf", &*private(LOGIN))];
    for text in guards.map(|guard| private(&dropped(guard))).iter().chain(&others) {
        assert_serves(text, &files, &["/private/", "HEAD /x/../%70rivate/index.html"], &["/"]);
    }
}

#[test]
fn a_guard_whose_paths_cannot_be_told_closes_all_around_it() {
    for lines in [
        "GnuTLSClientVerify require",
        "Require valid-user",
        "<LocationMatch (>\nRequire valid-user\n</LocationMatch>",
        "<Location /${UNKNOWN}>\nRequire valid-user\n</Location>",
        "<Macro Area $path>\n<Directory $path>\nRequire valid-user\n</Directory>\n</Macro>",
    ] {
        let closed = dropped(lines) + &within("Directory www", "Require all granted");
        let text = within("VirtualHost *", "") + &within("VirtualHost *", &format!("ServerName a\n{closed}"));
        assert_serves(&text, &[], &["/\nHost: a"], &["/"]);
    }
}

#[test]
fn a_dropped_host_is_refused_and_does_not_become_the_first() {
    let host = within("VirtualHost *", &format!("ServerName a\nServerAlias *.a\n{PHP}"));
    assert_serves(
        &(dropped(&host) + &within("VirtualHost *", "")),
        &[],
        &["/\nHost: a", "/\nHost: b.a"],
        &["/"],
    );
}

#[test]
fn a_later_section_replaces_a_dropped_rule_as_it_would_have_in_httpd() {
    let text = |outer: &str, inner: &str| {
        within("Location /private", &dropped(outer)) + &within("Location /private/open", inner)
    };
    let basic = "AuthType Basic\nAuthName a\nAuthUserFile users\nRequire valid-user";
    for (outer, inner) in [(LOGIN, "Require all granted"), ("Deny from all", "Allow from all")] {
        assert_serves(&text(outer, inner), &[], &["/private/"], &["/private/open/"]);
    }
    for (outer, inner) in [
        (LOGIN, "Require user alice"),
        ("Deny from all", "Require all granted"),
        ("SSLVerifyClient require", "Require all granted\nAllow from all\nSatisfy any"),
    ] {
        assert_serves(&text(outer, inner), &[], &["/private/open/"], &[]);
    }
    config_scenario(&format!("DocumentRoot www\n{}", text(LOGIN, basic)), FILES, |scene, _| {
        assert_eq!(scene.send("GET /private/open/").response().status(), 401);
    });
}

#[test]
fn a_limit_leaves_other_methods_open() {
    let rule = "Require valid-user";
    for text in [
        dropped(&format!("AuthType Digest\n{}", within("LimitExcept GET", rule))),
        within("Limit POST", &dropped(rule)),
        dropped("AllowMethods GET"),
    ] {
        assert_serves(&within("Location /", &text), &[], &["POST /"], &["/", "HEAD /"]);
    }
}

#[test]
fn what_a_dropped_block_ran_is_not_shown() {
    let opened = within("Location /", "Require all granted\nAllow from all\nSatisfy any");
    let handlers = [
        PHP,
        "AddHandler php-script .php",
        "AddType application/x-httpd-php php",
        "FcgidWrapper /usr/bin/php-cgi .php",
        "Action application/x-httpd-php /cgi/php",
        "ProxyPassMatch ^/(.*\\.php)$ fcgi://127.0.0.1:9000/srv/$1",
        "RewriteRule \\.php$ - [H=php-script]",
        "JkMount /*.php worker",
        "<Files *.php>\n<If \"-f %{REQUEST_FILENAME}\">\nSetHandler proxy:fcgi://a\n</If>\n</Files>",
    ];
    let others = [within("IfModule !mpm_event_module", PHP), within("Directory www", &dropped(PHP))];
    let around = "DirectoryIndex index.php index.html\nRewriteEngine on\nRewriteRule ^/pretty /index.php\n";
    for text in handlers.map(dropped).iter().chain(&others) {
        let refused = ["/index.php", "/index.ph%70?a", "/app/", "/pretty"];
        assert_serves(&format!("{around}{text}{opened}"), &[], &refused, &["/index.html", "/app/style.css"]);
    }
    assert_serves(&dropped("AddHandler php-script .php"), &[], &["/config.PHP.bak"], &[]);
    assert_serves(&dropped("ScriptAlias /bin/ www/cgi/"), &[], &["/bin/run", "/cgi/run"], &["/"]);
    let application = dropped("WSGIScriptAlias / www/cgi/run") + "Alias /static www/app";
    assert_serves(&application, &[], &["/", "/cgi/run"], &["/static/style.css"]);
}

#[test]
fn an_include_shows_no_source_either() {
    let text = format!("DocumentRoot www\nAddOutputFilter INCLUDES .shtml\n{}", dropped(PHP));
    let page = "<!--#include file=\"index.php\" --><!--#include virtual=\"/index.php\" -->";
    config_scenario(&text, &[("www/page.shtml", page), ("www/index.php", "source")], |scene, _| {
        let response = scene.send("GET /page.shtml").response();
        assert!(response.status() == 200 && !response.text().contains("source"), "{response:?}");
    });
}

#[test]
fn access_files_are_held_to_the_same() {
    let files = [("www/private/.htaccess", &*dropped(LOGIN)), ("www/app/.htaccess", &*dropped(PHP))];
    let text = within("Directory www", "AllowOverride All");
    assert_serves(&text, &files, &["/private/open/", "/app/index.php"], &["/", "/app/style.css"]);
}

#[test]
fn access_files_that_a_dropped_block_allowed_still_close_their_paths() {
    let files =
        [("www/.htaccess", "php_flag a on"), ("www/private/.htaccess", LOGIN), ("www/app/.htaccess", PHP)];
    let allowance = "AllowOverride All";
    for text in [dropped(&within("Directory www", allowance)), within("Directory www", &dropped(allowance))] {
        assert_serves(&text, &files, &["/private/open/", "/app/index.php"], &["/", "/app/style.css"]);
    }
}

#[test]
fn an_origin_still_runs_its_scripts_but_is_guarded() {
    let handlers = dropped(&format!("{PHP}\nAddHandler cgi-script .php\nScriptAlias /cgi /srv/cgi"));
    let guard = dropped(&within("Proxy ${ORIGIN}/private", LOGIN));
    config_scenario(&format!("ProxyPass / ${{ORIGIN}}/\n{handlers}{guard}"), &[], |scene, _| {
        scene.fetch("GET /cgi/index.php", FRESH, "ran").is(200, "ran");
        assert_eq!(scene.send("GET /private/a").response().status(), 403);
        scene.origin.has_no_request();
    });
    findings(&format!("ProxyRequests On\n{}", within("Proxy *", &dropped(LOGIN))));
}

#[test]
fn what_was_stored_before_is_refused_too() {
    let (origin, folder) = (Origin::start("127.0.0.1:0"), Folder::new());
    let open = format!("ProxyPass / {}/\nCacheRoot {folder}/cache\nCacheEnable disk /\n", origin.url());
    let flags = format!("--config {}", folder.write("httpd.conf", &open).display());
    let mut scene = Scene { cache: Cache::start(&flags), origin };
    ["GET /private", "GET /public"].iter().for_each(|request| _ = scene.fetch(request, FRESH, "a"));

    folder.write("httpd.conf", open + &dropped(&within("Location /private", LOGIN)));
    scene.cache.signal(Signal::HUP);
    scene.cache.logs("What it guards gets 403");
    eventually("it was refused", || scene.send("GET /private").response().status() == 403);
    scene.cache.signal(Signal::TERM);
    scene.cache.wait();
    scene.cache = Cache::start(&flags);
    scene.hit("GET /public");
    assert_eq!(scene.send("GET /private").response().status(), 403);
}

#[test]
fn the_warning_names_the_place_the_module_and_the_paths() {
    let lines = within("Location /private", LOGIN) + "AddHandler cgi-script .cgi .pl";
    let said = findings(&format!("\n{}", within("IfModule mod_auth_digest.c", &lines)));
    assert_eq!(said.lines().count(), 1, "{said}");
    for part in [
        "warning: httpd.conf:2: <IfModule mod_auth_digest.c> is skipped",
        "403: <Location /private> (AuthType at line 4). To serve that",
        "*.cgi *.pl (AddHandler at line 9)",
        "remove it",
    ] {
        assert!(said.contains(part), "{part} in {said}");
    }
}

#[test]
fn common_boilerplate_refuses_nothing() {
    let text = [
        within("IfModule mod_php.c", "php_value memory_limit 64M\nphp_flag engine off"),
        within("IfModule mpm_prefork_module", "StartServers 5"),
        within("IfModule mod_negotiation.c", "Options -MultiViews\nAddHandler type-map var"),
        within("IfModule LiteSpeed", "RewriteRule .* - [F]"),
        dropped("AddType font/woff2 .woff2\nIncludeOptional absent/*\nError no\nSetEnv A ${UNKNOWN}"),
        dropped(&within("VirtualHost *", "DocumentRoot elsewhere")),
        dropped(&within(
            "Location /",
            "Order allow,deny\nAllow from all\nRequire all granted\nAuthType None",
        )),
        dropped(&within("Files *", "SetHandler None\nSSLVerifyClient none")),
        within("Location /", &within("IfModule !mod_authz_core.c", "Order deny,allow\nDeny from all")),
        within("Location /", &within("IfModule !mod_rewrite.c", "Require all denied")),
        dropped(&within("IfVersion < 2.4", &within("Location /", "Deny from all"))),
    ]
    .concat();
    assert!(!findings(&text).contains("warning"), "{}", findings(&text));
    assert_serves(&text, &[], &[], &["/", "/app/style.css"]);
}

#[test]
fn load_module_settles_the_doubt() {
    let block = |module: &str| within(&format!("IfModule {module}"), &within("Location /", LOGIN));
    let other = "LoadModule dir_module mod_dir.so\n";
    for text in [format!("{other}{}", block("mod_auth_digest.c")), block("mod_auth_digest.c") + other] {
        assert_serves(&text, &[], &[], &["/"]);
    }
    let digest = "LoadModule auth_digest_module mod_auth_digest.so\n";
    assert_serves(&(block("mod_auth_digest.c") + digest), &[], &["/"], &[]);
    for (loading, module) in [
        (digest, "mod_auth_digest.c"),
        ("LoadModule mod_shib mod_shib_24.so\n", "mod_shib.cpp"),
        ("LoadModule ldap_module mod_ldap.so\n", "util_ldap.c"),
    ] {
        is_refused(&format!("{loading}{}", block(module)), "AuthType");
    }
    let php = format!("LoadModule php_module libphp8.so\n{}", within("IfModule mod_php.c", PHP));
    assert!(!findings(&php).contains("warning"), "{}", findings(&php));
}
