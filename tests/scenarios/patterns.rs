//! Regular expressions that httpd runs.

use crate::harness::*;

#[test]
fn a_repeated_group_spans_the_longest_field() {
    let text = r#"ProxyPass / ${ORIGIN}/
        SetEnvIf Cookie "^((?!session).)*$" visitor=anonymous
        RequestHeader set X-Visitor %{visitor}e"#;
    config_scenario(text, &[], |scene, _| {
        for length in [1500, quickhit::http::HEAD_LIMIT_BYTES - 200] {
            let (forwarded, _) =
                scene.exchange(&format!("GET /\nCookie: a={}", "b".repeat(length)), "200", "");
            forwarded.has("X-Visitor", "anonymous");
        }
    });
}

#[test]
fn groups_may_share_a_name() {
    let text = r#"ProxyPass / ${ORIGIN}/
        <LocationMatch "(*UTF)^/(?:shop/(?<id>\w+)|blog/(?<id>\w+)(?:/(?<id>\w+))?)">
            RequestHeader set X-Id %{MATCH_ID}e
        </LocationMatch>"#;
    config_scenario(text, &[], |scene, _| {
        for (path, expected) in [("/shop/a", "a"), ("/blog/b", "b"), ("/blog/b/c", "c")] {
            scene.exchange(&format!("GET {path}"), "200", "").0.has("X-Id", expected);
        }
    });
    is_refused("<LocationMatch *a>\n</LocationMatch>", "is not a regular expression");
}
