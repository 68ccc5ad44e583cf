//! Sticky sessions.

use super::status;
use crate::harness::*;

const COOKIE: &str =
    "Header add Set-Cookie \"ROUTEID=.%{BALANCER_WORKER_ROUTE}e; path=/\" env=BALANCER_ROUTE_CHANGED";

fn pool(members: &str, parameters: &str) -> String {
    format!("ProxyPass / balancer://a/ {parameters}\n<Proxy balancer://a>\n{members}\n</Proxy>\n{COOKIE}\n")
}

#[test]
fn a_route_picks_its_member() {
    let members = "BalancerMember ${ORIGIN}/1 route=one\nBalancerMember ${ORIGIN}/2 route=two status=+N";
    config_scenario(&pool(members, "stickysession=ID|id scolonpathdelim=On"), &[], |scene, _| {
        for request in
            ["GET /\nCookie: a=b; ID=\"x.two\"", "GET /?id=x.two;a\nCookie: ID=.one", "GET /a;id=x.two;b"]
        {
            let (forwarded, response) = scene.exchange(request, "200", "");
            assert!(forwarded.line.starts_with("GET /2/"), "{request}");
            response.lacks("Set-Cookie");
        }
        for request in ["GET /", "GET /\nCookie: ID=.three", "GET /\nCookie: OTHERID=.two"] {
            scene.fetch(request, "200", "").has("Set-Cookie", "ROUTEID=.one; path=/");
        }
    });
}

#[test]
fn no_stored_response_has_a_route() {
    let text = pool("BalancerMember ${ORIGIN} route=one", "stickysession=ROUTEID")
        + "CacheEnable mem /\nHeader set X-Route %{BALANCER_WORKER_ROUTE}e
           <Location /named>\nHeader set Served-By %{BALANCER_WORKER_ROUTE}e\n</Location>";
    config_scenario(&text, &[], |scene, _| {
        let response = scene.fetch("GET /", FRESH, "a");
        response.has("Set-Cookie", "ROUTEID=.one; path=/").has("X-Route", "one").has_status("stored");
        scene.hit("GET /").is(200, "a").lacks("Set-Cookie").lacks("X-Route");
        scene.fetch("GET /named\nCookie: ROUTEID=.one", FRESH, "b").has("Served-By", "one");
        assert!(!scene.is_cached("GET /named"));
    });
}

#[test]
fn a_session_moves_on_unless_that_is_forbidden() {
    let dead = free_address();
    let members = format!(
        "BalancerMember http://{dead} route=one\nBalancerMember http://{dead}/x route=two redirect=spare
         BalancerMember ${{ORIGIN}} route=three\nBalancerMember ${{ORIGIN}}/s route=spare status=+H"
    );
    config_scenario(&pool(&members, "stickysession=ROUTEID"), &[], |scene, _| {
        scene.fetch("GET /\nCookie: ROUTEID=.one", "200", "").has("Set-Cookie", "ROUTEID=.three; path=/");
    });
    config_scenario(&pool(&members, "stickysession=ROUTEID nofailover=On"), &[], |scene, _| {
        assert_eq!(status(scene, "GET /\nCookie: ROUTEID=.one"), 503);
        scene.fetch("GET /\nCookie: ROUTEID=.two", "200", "").has("Set-Cookie", "ROUTEID=.spare; path=/");
    });
}
