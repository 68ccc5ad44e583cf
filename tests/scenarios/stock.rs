//! The configurations that people have: stock lines, macros, and what `check` says about them.

use std::process::Command;

use crate::configuration::{assert_says, check};
use crate::harness::*;

#[test]
#[ignore = "needs the Debian package apache2"]
fn debians_own_configuration_loads() {
    let script = ". /etc/apache2/envvars && exec \"$0\" check --config /etc/apache2/apache2.conf";
    let output = Command::new("sh").args(["-c", script, env!("CARGO_BIN_EXE_quickhit")]).output().unwrap();
    let printed = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success(), "{printed}");
    assert!(printed.lines().count() <= 8 && printed.contains("harmless notices"), "{printed}");
}

#[test]
fn harmless_notices_are_summed_up_unless_all_are_asked_for() {
    let folder = Folder::new();
    let text =
        "MIMEMagicFile conf/magic\nRewriteLog x\nphp_value a b\nSSLFIPS off\nUserDir disabled\nUserDir www";
    let (code, printed) = check(&folder, text, "");
    assert_eq!(printed.lines().count(), 3, "{printed}");
    assert_says((code, printed), 0, &["httpd.conf:6: UserDir is skipped", "notice: 4 harmless notices"]);
    for flag in ["--all", "--verbose", "-v"] {
        assert_says(
            check(&folder, text, flag),
            0,
            &["httpd.conf:2: RewriteLog", "httpd.conf:4: SSLFIPS off"],
        );
    }
    config_scenario(text, &[], |scene, _| scene.cache.logs("4 harmless notices"));
}

#[test]
fn a_lacking_directive_is_told_from_a_typing_error() {
    for (line, expected) in [
        ("AuthLDAPURL x", "a directive of httpd's mod_authnz_ldap that quickhit lacks"),
        ("AuthLDAPULR x", "httpd has AuthLDAPURL, which quickhit lacks"),
        ("ProxyPas / x", "The nearest known name is ProxyPass"),
        ("Foo x", "unknown directive Foo: neither"),
        ("SecRuleEngine On", "mod_security, a third party's module"),
        ("SSLFIPS on", "SSLFIPS is not supported"),
        ("MergeSlashes off", "MergeSlashes is not supported"),
        (
            "<Location />\n<RequireNone>\nRequire host a\n</RequireNone>\n</Location>",
            "\"host a\" is not supported",
        ),
    ] {
        assert_says(check(&Folder::new(), line, ""), 1, &[expected]);
    }
}

#[test]
fn check_says_where_the_site_would_differ() {
    let folder = Folder::new();
    folder.write("file", "");
    let guarded = "CacheEnable mem /app\n<Location /app/a>\nRequire ip 10.0.0.0/8\n</Location>";
    let proto =
        "RewriteEngine on\nRewriteCond %{HTTP:X-Forwarded-Proto} !https\nRewriteRule ^ https://a/ [R]";
    let proxy = "RemoteIPInternalProxy 10.0.0.1";
    let cases = [
        (guarded, "2: the access rules of <Location /app/a> keep", "CacheQuickHandler off"),
        (guarded, "out of the cache", "CacheDisable /app/a"),
        (proto, "2: X-Forwarded-Proto is seen only", proxy),
        ("SetEnvIf X-Forwarded-Proto https HTTPS=on", "1: X-Forwarded-Proto is seen only", proxy),
        (
            "<Location /a>\nCacheEnable mem\n</Location>",
            "2: CacheEnable in a section",
            "CacheQuickHandler off",
        ),
        (
            "CacheEnable disk /\nCacheRoot /dev/null",
            "2: the CacheRoot /dev/null cannot",
            "CacheRoot ${DIR}/new",
        ),
        (
            "CacheEnable disk /\nCacheRoot /usr\nUser #65534",
            "does not belong to #65534",
            "CacheRoot ${DIR}/new",
        ),
        ("ErrorLog absent/log", "1: there is no directory absent", "ErrorLog log"),
    ];
    let flags = format!("-D DIR={folder}");
    for (text, expected, remedy) in cases {
        assert_says(check(&folder, text, &flags), 0, &[expected]);
        assert_eq!(check(&folder, format!("{text}\n{remedy}"), &flags).1, "The configuration is valid.\n");
    }
    let quiet = "CacheEnable mem /\nDocumentRoot .\n<Directory />\nRequire all denied\n</Directory>";
    assert_eq!(check(&folder, quiet, "").1, "The configuration is valid.\n");
}

#[test]
fn an_access_file_sets_only_the_options_that_are_listed() {
    let folder = Folder::new();
    let text =
        "DocumentRoot www\n<Directory www>\nAllowOverride Options=Indexes,ExecCGI Nonfatal=All\n</Directory>";
    folder.write("www/.htaccess", "Options -Indexes\n<IfModule mod_php.c>\nphp_flag a on\n</IfModule>");
    assert_says(check(&folder, text, ""), 0, &["Nonfatal is skipped"]);
    folder.write("www/.htaccess", "<Files a>\nOptions +FollowSymLinks\n</Files>");
    assert_says(check(&folder, text, ""), 1, &[".htaccess:2: Options:", "does not allow FollowSymLinks"]);
}

#[test]
fn a_host_name_admits_nobody() {
    let text = "DocumentRoot .\n<Location /a>\nRequire host .example.com\n</Location>
                <Location /b>\nRequire host .example.com\nRequire ip 127\n</Location>";
    config_scenario(text, &[("a", "A"), ("b", "B")], |scene, _| {
        assert_eq!(scene.send("GET /a").response().status(), 403);
        scene.send("GET /b").response().is(200, "B");
    });
}

#[test]
fn extensions_lose_their_meaning_and_the_environment_is_passed() {
    let text = "DocumentRoot .\nAddLanguage br .br\nAddEncoding br .br\nRemoveLanguage .br
                PassEnv CARGO_PKG_NAME\nHeader set X-Name %{CARGO_PKG_NAME}e";
    config_scenario(text, &[("a.br", "A")], |scene, _| {
        let response = scene.send("GET /a.br").response();
        response.has("Content-Encoding", "br").lacks("Content-Language").has("X-Name", "quickhit");
    });
}

#[test]
fn a_fault_in_a_macro_names_both_places() {
    let defined = "<Macro Age $time>\nCacheMaxExpire $time\n</Macro>\n";
    for (rest, expected) in [
        ("Use Age soon", "httpd.conf:4: in the macro Age at httpd.conf:2: CacheMaxExpire: invalid value"),
        ("Use Age", "httpd.conf:4: Use: the macro Age at httpd.conf:1 takes 1 values, not 0"),
        ("UndefMacro age\nUse Age 1", "httpd.conf:5: Use: no macro Age"),
        ("<Macro A>\nUse a\n</Macro>\nUse A", "uses itself"),
        ("<Macro A $a $a>\n</Macro>", "named twice"),
        ("<Macro A>", "<Macro> is never closed"),
    ] {
        assert_says(check(&Folder::new(), format!("{defined}{rest}"), ""), 1, &[expected]);
    }
}

#[test]
fn macros_are_bounded_and_those_of_an_access_file_are_its_own() {
    let doubling = |level: u32| format!("<Macro M{level}>\nUse M{0}\nUse M{0}\n</Macro>\n", level - 1);
    let bomb = format!("<Macro M0>\n</Macro>\n{}Use M30", (1..=30).map(doubling).collect::<String>());
    let folder = Folder::new();
    folder.write("www/a/.htaccess", bomb);
    folder.write("www/b/.htaccess", "Use M1\nUse Secret");
    let text = "<Macro Secret>\n</Macro>\nDocumentRoot www\n<Directory www>\nAllowOverride All\n</Directory>";
    assert_says(check(&folder, text, ""), 1, &["more than 1 MiB", "no macro M1", "no macro Secret"]);
}

#[test]
fn a_redirect_expires_as_html_does() {
    let text = "Redirect /a /b\nExpiresActive On\nExpiresDefault A31536000\nExpiresByType text/html A5";
    config_scenario(text, &[], |scene, _| {
        _ = scene.send("GET /a").response().has("Cache-Control", "max-age=5")
    });
}

#[test]
fn cache_status_can_be_unset() {
    let text =
        "ProxyPass / ${ORIGIN}/\nCacheEnable mem /\n<Location /a>\nHeader unset Cache-Status\n</Location>
                <Location /b>\nHeader always unset cache-status\nCacheHeader on\n</Location>";
    config_scenario(text, &[], |scene, _| {
        for request in ["GET /a", "GET /b"] {
            scene.fetch(request, FRESH, "page").lacks("Cache-Status");
            let hit = scene.send(request).response();
            hit.is(200, "page").lacks("Cache-Status");
            assert_eq!(hit.field("X-Cache").is_some(), request == "GET /b");
        }
        scene.fetch("GET /c", FRESH, "page").has_status("stored");
    });
}
