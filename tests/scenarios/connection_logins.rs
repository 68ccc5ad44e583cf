//! NTLM and Negotiate, which log in a connection and not a request.

use std::io::Write;
use std::time::Duration;

use rustix::process::Signal;

use crate::harness::*;

/// With one worker, every client would get the same pooled connection.
const FLAGS: &str = "--workers 1 --admin 127.0.0.1:0";
const PRIVATE: &str = "200\nCache-Control: private, no-store";
const CHALLENGE: &str = "401\nWWW-Authenticate: NTLM two";

/// Returns the number of the origin's connection that the request came over.
#[track_caller]
fn ask(client: &mut Client, origin: &Origin, request: &str, head: &str) -> usize {
    client.send(request);
    let exchange = origin.next();
    let connection = exchange.connection;
    exchange.reply(head, "some text");
    assert_eq!(client.response().text(), "some text");
    connection
}

#[track_caller]
fn log_in(client: &mut Client, origin: &Origin, request: &str) -> usize {
    let connection = ask(client, origin, &format!("{request}\nAuthorization: NTLM one"), CHALLENGE);
    assert_eq!(ask(client, origin, &format!("{request}\nAuthorization: NTLM three"), PRIVATE), connection);
    connection
}

#[track_caller]
fn has_connections(cache: &Cache, origin: &Origin, count: u8) {
    let metric = format!("origin_connections{{origin=\"{}\"}}", origin.url());
    eventually(&format!("the origin had {count} connections"), || cache.metric(&metric) == f64::from(count));
}

#[test]
fn the_connection_serves_its_client_alone_and_closes_with_it() {
    scenario(FLAGS, |Scene { cache, origin }| {
        for credentials in
            ["NTLM a", "ntlm a", "NEGOTIATE a", "Kerberos\ta", "Basic a\nAuthorization: Negotiate"]
        {
            let mut owner = cache.connect();
            let mut stranger = cache.connect();
            let request = format!("GET /\nAuthorization: {credentials}");
            let own = ask(&mut owner, origin, &request, CHALLENGE);
            for request in [&request, "GET /", "POST /"] {
                assert_ne!(ask(&mut stranger, origin, "GET /", PRIVATE), own, "{credentials}");
                assert_eq!(ask(&mut owner, origin, request, PRIVATE), own, "{credentials}");
            }
            has_connections(cache, origin, 2);
            drop(owner);
            has_connections(cache, origin, 1);
            assert_ne!(ask(&mut stranger, origin, "GET /", PRIVATE), own);
        }
        let pooled = ask(&mut cache.connect(), origin, "GET /\nAuthorization: Basic YTpi", PRIVATE);
        assert_eq!(ask(&mut cache.connect(), origin, "GET /", PRIVATE), pooled);
    });
}

#[test]
fn a_handshake_goes_on_after_an_upload_but_nothing_storable_follows_it() {
    scenario(FLAGS, |Scene { cache, origin }| {
        let mut client = cache.connect();
        client.send("POST /\nAuthorization: NTLM one\nContent-Length: 4").write("bo");
        let mut first = origin.next();
        let own = first.connection;
        first.head(&format!("{CHALLENGE}\nContent-Length: 2")).write("no");
        // Nothing shows when the cache has read the early answer.
        std::thread::sleep(Duration::from_millis(100));
        client.write("dy");
        assert_eq!(first.read(4), b"body");
        first.keep();
        client.response().is(401, "no");

        client.send("POST /\nAuthorization: NTLM three\nContent-Length: 4").write("body");
        let mut second = origin.next();
        assert_eq!(second.connection, own);
        second.read_body().unwrap();
        second.reply(PRIVATE, "");
        client.response().is(200, "");
        // Had the origin taken the first body for a request, its answer would be stored for this URL.
        assert_ne!(ask(&mut client, origin, "GET /page", FRESH), own);
    });
}

#[test]
fn it_stays_with_its_member_of_a_pool_through_a_reload() {
    on_both_drivers(|driver| {
        let [one, other] = [(); 2].map(|()| Origin::start("127.0.0.1:0"));
        let folder = Folder::new();
        let configure = |parameters: &str| {
            let members =
                [&one, &other].map(|origin| format!("BalancerMember {} {parameters}\n", origin.url()));
            let text =
                format!("<Proxy balancer://app>\n{}</Proxy>\nProxyPass / balancer://app/", members.concat());
            folder.write("httpd.conf", text)
        };
        let cache =
            Cache::start(&format!("--config {} {FLAGS} {driver}", configure("disablereuse=On").display()));
        let mut client = cache.connect();
        let own = log_in(&mut client, &one, "GET /");
        configure("timeout=20");
        cache.signal(Signal::HUP);
        eventually("it reloaded", || cache.metric("reloads_total") == 1.0);
        for _ in 0..3 {
            assert_eq!(ask(&mut client, &one, "GET /", PRIVATE), own);
        }
        other.has_no_request();
    });
}

#[test]
fn a_login_that_is_sent_again_makes_the_new_connection_private() {
    scenario(FLAGS, |Scene { cache, origin }| {
        let mut client = cache.connect();
        log_in(&mut client, origin, "GET /");
        client.send("GET /\nAuthorization: Negotiate ticket");
        drop(origin.next());
        let repeated = origin.next();
        let own = repeated.connection;
        repeated.reply(PRIVATE, "");
        client.response().is(200, "");
        assert_ne!(ask(&mut cache.connect(), origin, "GET /", PRIVATE), own);
        assert_eq!(ask(&mut client, origin, "GET /", PRIVATE), own);
    });
}

#[test]
fn an_idle_one_gives_way_under_a_limit_on_connections() {
    scenario(&format!("{FLAGS} --origin-max-connections 1"), |Scene { cache, origin }| {
        let mut client = cache.connect();
        let own = log_in(&mut client, origin, "GET /");
        assert_ne!(ask(&mut cache.connect(), origin, "GET /", PRIVATE), own);
        has_connections(cache, origin, 1);
    });
}

#[test]
fn behind_a_proxy_it_lasts_for_one_visitors_handshake() {
    for flags in ["--trusted-proxy 127.0.0.1", ""] {
        scenario(&format!("{FLAGS} {flags}"), |Scene { cache, origin }| {
            let mut proxy = cache.connect();
            let visitor = "GET /\nX-Forwarded-For: 192.0.2.1";
            let own = ask(&mut proxy, origin, &format!("{visitor}\nAuthorization: NTLM one"), CHALLENGE);
            assert_ne!(ask(&mut proxy, origin, visitor, PRIVATE), own);
            if !flags.is_empty() {
                let other = "GET /\nX-Forwarded-For: 192.0.2.2\nAuthorization: NTLM one";
                assert_ne!(ask(&mut proxy, origin, other, CHALLENGE), own);
            }
            let last_step = format!("{visitor}\nAuthorization: NTLM three");
            assert_eq!(ask(&mut proxy, origin, &last_step, PRIVATE), own);
            // Many people can share one address.
            assert_ne!(ask(&mut proxy, origin, visitor, PRIVATE), own);
            assert_ne!(ask(&mut proxy, origin, &last_step, PRIVATE), own);
        });
    }
}

#[test]
fn a_forward_proxy_keeps_one_for_each_site() {
    let text = "ProxyRequests On\n<Proxy *>\nRequire local\n</Proxy>\nProxyAllowPrivate localhost";
    config_scenario(text, &[], |Scene { cache, origin }, _| {
        let other = Origin::start("127.0.0.1:0");
        let request = |origin: &Origin| format!("GET http://localhost:{}/", origin.address.port());
        let mut client = cache.connect();
        let logins = [origin, &other].map(|origin| (origin, log_in(&mut client, origin, &request(origin))));
        for (origin, own) in logins {
            for _ in 0..8 {
                assert_ne!(ask(&mut cache.connect(), origin, &request(origin), PRIVATE), own);
            }
            assert_eq!(ask(&mut client, origin, &request(origin), PRIVATE), own);
        }
    });
}

#[test]
fn fragments_take_turns_on_their_pages_connection() {
    let text = "ProxyPass / ${ORIGIN}/\nAddOutputFilterByType INCLUDES text/html";
    config_scenario(text, &[], |Scene { cache, origin }, _| {
        let mut client = cache.connect();
        let own = ask(&mut client, origin, "GET /\nAuthorization: NTLM one", CHALLENGE);
        client.send("GET /\nAuthorization: NTLM three");
        let filling = ".".repeat(600_000);
        let page = format!("<!--#include virtual=\"/a\" --><!--#include virtual=\"/b\" -->{filling}");
        origin.next().reply(&format!("{PRIVATE}\nContent-Type: text/html"), page);
        for _ in 0..2 {
            let fragment = origin.next();
            assert_eq!(fragment.connection, own);
            fragment.request.lacks("Authorization");
            fragment.reply(PRIVATE, "mine");
        }
        client.response().is(200, format!("minemine{filling}"));
    });
}

#[test]
fn a_refresh_in_the_background_leaves_no_login_in_the_pool() {
    scenario(FLAGS, |scene| {
        let head = "200\nCache-Control: public, max-age=1, stale-while-revalidate=600";
        scene.store_stale("GET /", head, "old");
        let mut client = scene.send("GET /\nAuthorization: Negotiate ticket");
        client.response().is(200, "old");
        let mut refresh = scene.origin.next();
        let own = refresh.connection;
        drop(client);
        refresh.head(&format!("{PRIVATE}\nContent-Length: 0"));
        refresh.sees_close();
        assert_ne!(ask(&mut scene.cache.connect(), &scene.origin, "GET /other", PRIVATE), own);
    });
}

#[test]
#[ignore = "needs the Debian package openssl"]
fn parallel_streams_take_turns_unless_one_takes_long() {
    tls_scenario("--workers 1", |Scene { cache, origin }, pki| {
        let mut client = pki.connect(cache.address, "h2");
        client.get_mut().write_all(b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0").unwrap();
        let mut get = |stream: u8, field: (&str, &str)| {
            let path = format!("/{stream}");
            let fields = [
                (":method", "GET"),
                (":scheme", "https"),
                (":authority", "site.test"),
                (":path", &path),
                field,
            ];
            let literal = |(name, value): (&str, &str)| {
                [&[0, name.len() as u8], name.as_bytes(), &[value.len() as u8], value.as_bytes()].concat()
            };
            let block = fields.map(literal).concat();
            let head = [0, 0, block.len() as u8, 1, 5, 0, 0, 0, stream];
            client.get_mut().write_all(&[&head[..], &block].concat()).unwrap();
        };
        get(1, ("authorization", "Negotiate ticket"));
        let mut exchange = origin.next();
        let own = exchange.connection;
        [3, 5, 7].into_iter().for_each(|stream| get(stream, ("accept", "*/*")));
        for _ in 0..2 {
            exchange.reply(PRIVATE, "");
            exchange = origin.next();
            assert_eq!(exchange.connection, own);
        }
        exchange.chunked_head(PRIVATE).chunk("endless");
        assert_ne!(origin.next().connection, own);
        exchange.chunk("");
        exchange.sees_close();
    });
}
