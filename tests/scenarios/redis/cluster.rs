//! Redis Cluster.

use super::fleet::{Fleet, get};
use super::tls::pki_for;
use crate::harness::*;

const OPTIONS: &str = "--cluster-enabled yes --cluster-node-timeout 1500 --cluster-replica-validity-factor 0 \
    --cluster-allow-replica-migration no";
const RANGES: [&str; 3] = ["0 5460", "5461 10922", "10923 16383"];

/// The first three are primaries. Returns them with the one that has the purge log first.
fn form<const COUNT: usize>(pki: Option<&Pki>) -> [Service; COUNT] {
    let mut members = [(); COUNT].map(|()| Service::redis(OPTIONS, pki));
    for (number, member) in members.iter().enumerate() {
        member.tell(&format!("cluster set-config-epoch {}", number + 1));
        RANGES.get(number).iter().for_each(|range| member.tell(&format!("cluster addslotsrange {range}")));
    }
    for (number, member) in members.iter().enumerate() {
        members[..number]
            .iter()
            .for_each(|other| member.tell(&format!("cluster meet {}", other.host_and_port())));
    }
    eventually("the cluster had formed", || {
        members.iter().all(|member| {
            member.ask("cluster info").contains("cluster_state:ok")
                && member.ask("cluster nodes").matches("master").count() == COUNT
        })
    });
    let keeper = (log_slot(&members[0]) / 5461).min(2);
    members.swap(0, keeper);
    members
}

fn log_slot(member: &Service) -> usize {
    member.ask("cluster keyslot {purges}").parse().unwrap()
}

fn id(member: &Service) -> String {
    member.ask("cluster myid")
}

fn is_primary(member: &Service) -> bool {
    member.ask("info replication").contains("role:master")
}

/// Runs `meanwhile` when the keys have moved and the slot has not.
fn move_slot(slot: usize, from: &Service, to: &Service, meanwhile: impl FnOnce()) {
    to.tell(&format!("cluster setslot {slot} importing {}", id(from)));
    from.tell(&format!("cluster setslot {slot} migrating {}", id(to)));
    eventually("the keys had moved", || {
        let keys = from.ask(&format!("cluster getkeysinslot {slot} 500")).replace('\n', " ");
        if !keys.is_empty() {
            from.ask(&format!("migrate {}  0 5000 replace auth sesame keys {keys}", to.host_and_port()));
        }
        keys.is_empty()
    });
    meanwhile();
    [to, from].iter().for_each(|member| member.tell(&format!("cluster setslot {slot} node {}", id(to))));
}

#[test]
#[ignore = "needs the Debian package redis-server"]
fn load_and_purges_outlast_failovers_and_a_move_of_the_log() {
    let [mut keeper, second, third, spare] = form(None);
    spare.tell(&format!("cluster replicate {}", id(&keeper)));
    spare.wait_until_in_step();
    // The only member that the nodes are told of is the one that dies.
    let provider = format!("redis-cluster:sesame@{}", keeper.address);
    Fleet::play(|fleet| {
        let nodes = fleet.three_nodes(&provider);
        fleet.under_load(&nodes, || {
            fleet.cooperates(&nodes);
            eventually("all knew the replica", || {
                [&keeper, &second, &third].iter().all(|member| member.ask("cluster nodes").contains("slave"))
            });
            for successor in [&spare, &keeper] {
                successor.wait_until_in_step();
                eventually("it took over", || {
                    !successor.ask("cluster failover").is_empty() && is_primary(successor)
                });
                fleet.cooperates(&nodes);
            }
            spare.wait_until_in_step();
            keeper.kill();
            eventually("the replica took over", || is_primary(&spare));
            fleet.cooperates(&nodes);

            for (from, to) in [(&spare, &second), (&second, &spare)] {
                move_slot(log_slot(from), from, to, || assert!(!fleet.publish(&nodes[0], "/waits")));
                fleet.cooperates(&nodes);
            }
        });
    });
}

#[test]
#[ignore = "needs the Debian package redis-server"]
fn a_response_is_found_while_its_slot_moves_and_a_dead_primary_costs_only_its_own() {
    let [keeper, mut second, third] = form(None);
    [&keeper, &third].iter().for_each(|member| member.tell("config set cluster-require-full-coverage no"));
    Fleet::play(|fleet| {
        let node = || fleet.node(&format!("redis-cluster:sesame@{}", third.address));
        let nodes = [node(), node()];
        let mut paths = Vec::new();
        while second.ask("dbsize") == "0" {
            paths.push(fleet.shares(&nodes[0], &nodes[1]));
        }
        let all_are_shared = || {
            let newcomer = node();
            paths.iter().for_each(|path| _ = get(&newcomer, path).has_status("detail=shared"));
            assert_eq!(newcomer.log().find("shared cache"), None);
        };
        for key in second.ask("keys *").lines() {
            let slot = second.ask(&format!("cluster keyslot {key}")).parse().unwrap();
            move_slot(slot, &second, &third, all_are_shared);
            all_are_shared();
        }
        second.kill();
        fleet.cooperates(&nodes);
        assert!(nodes.iter().all(|node| !node.log().contains("may have lost purges")));
    });
}

#[test]
#[ignore = "needs the Debian packages openssl and redis-server"]
fn members_may_have_a_certificate_for_the_name_of_the_service() {
    let pki = pki_for("IP:127.0.0.1");
    let members: [_; 3] = form(Some(&pki));
    let port = members[1].address.port();
    Fleet::play(|fleet| {
        let provider = format!("rediss-cluster:sesame@127.0.0.1:{port} --redis-ca {}/ca.pem", pki.0);
        let nodes = fleet.three_nodes(&provider);
        eventually("every primary held something", || {
            fleet.cooperates(&nodes);
            members.iter().all(|member| member.ask("dbsize") != "0")
        });
    });
}
