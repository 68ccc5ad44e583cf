//! A primary that sentinels name.

use super::fleet::Fleet;
use super::tls::pki_for;
use crate::harness::*;

fn wait_for_replica(sentinel: &Service, replica: &Service) {
    replica.wait_until_in_step();
    eventually("the sentinel knew the replica", || {
        let listed = sentinel.ask("sentinel replicas main");
        let own = format!("{}\n", replica.address);
        listed.contains(&own) && listed.contains("flags\nslave\n") && listed.contains("link-status\nok")
    });
}

fn wait_for_primary(sentinel: &Service, primary: &Service) {
    eventually("the sentinel named the primary", || {
        sentinel.ask("sentinel master main").contains(&format!("ip\n{}\n", primary.address.ip()))
    });
}

#[test]
#[ignore = "needs the Debian package redis-server"]
fn load_and_purges_outlast_a_killed_primary_and_a_failback() {
    let [mut first, second] = [Kind::Redis; 2].map(Service::start);
    second.follow(&first);
    let sentinel = Service::sentinel(&first, None, "");
    let mut dead = Service::sentinel(&first, None, "");
    dead.kill();
    let provider = format!("redis-sentinel:sesame@{},{}/main", dead.address, sentinel.address);
    Fleet::play(|fleet| {
        let nodes = fleet.three_nodes(&provider);
        fleet.under_load(&nodes, || {
            fleet.cooperates(&nodes);
            wait_for_replica(&sentinel, &second);
            first.kill();
            wait_for_primary(&sentinel, &second);
            fleet.cooperates(&nodes);

            first.restart();
            first.follow(&second);
            wait_for_replica(&sentinel, &first);
            let losses = |node: &Cache| node.log().matches("may have lost purges").count();
            let before = nodes.each_ref().map(losses);
            // For a while after this, both act as the primary.
            eventually("it failed back", || sentinel.ask("sentinel failover main") == "OK");
            wait_for_primary(&sentinel, &first);
            eventually("the nodes had left", || {
                nodes.iter().zip(before).all(|(node, count)| losses(node) > count)
            });
            fleet.cooperates(&nodes);
        });
    });
}

#[test]
#[ignore = "needs the Debian packages openssl and redis-server"]
fn sentinels_may_need_tls_and_the_password_and_the_primary_outlasts_them() {
    let pki = pki_for("IP:127.0.0.1");
    let primary = Service::redis("", Some(&pki));
    let mut sentinel = Service::sentinel(&primary, Some(&pki), "requirepass sesame");
    let port = sentinel.address.port();
    let provider =
        |name| format!("rediss-sentinel:sesame@127.0.0.1:{port}/{name} --redis-ca {}/ca.pem", pki.0);
    Fleet::play(|fleet| {
        let misled = fleet.node(&provider("other"));
        misled.logs("redis-sentinel:other names a primary");
        assert!(fleet.is_current(&misled, "/page"));
        assert_eq!(misled.metric("shared_server_up{server=\"redis-sentinel:other\"}"), 0.0);

        let nodes = fleet.three_nodes(&provider("main"));
        fleet.cooperates(&nodes);
        sentinel.kill();
        nodes[0].logs("names a primary");
        fleet.cooperates(&nodes);
    });
}
