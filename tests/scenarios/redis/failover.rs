//! A primary and a replica behind one address.

use rustix::process::Signal;

use super::fleet::{Fleet, get};
use super::relay::Relay;
use crate::harness::*;

fn pair() -> [Service; 2] {
    let [primary, replica] = [Kind::Redis; 2].map(Service::start);
    replica.follow(&primary);
    [primary, replica]
}

/// It closes no client's connection.
fn hand_over(from: &Service, to: &Service, relay: &Relay) {
    to.tell("replicaof no one");
    relay.switch_to(to);
    from.follow(to);
}

#[test]
#[ignore = "needs the Debian package redis-server"]
fn a_node_that_only_reads_leaves_a_demoted_primary_too() {
    let [first, second] = pair();
    let relay = Relay::to(&first);
    Fleet::play(|fleet| {
        let [purger, reader] = [(); 2].map(|()| fleet.node(&relay.provider()));
        fleet.shares(&purger, &reader);
        hand_over(&first, &second, &relay);
        reader.logs("may have lost purges");
        let path = fleet.shares(&purger, &reader);
        assert!(fleet.publish(&purger, &path));
        eventually("the purge arrived", || fleet.is_current(&reader, &path));
    });
}

#[test]
#[ignore = "needs the Debian package redis-server"]
fn a_replica_is_bypassed_until_it_is_promoted() {
    let [_primary, replica] = pair();
    Fleet::play(|fleet| {
        let node = fleet.node(&Service::provider(&[&replica]));
        node.logs("is bypassed until it answers: it is a replica");
        assert!(!fleet.publish(&node, "/page"));
        replica.tell("replicaof no one");
        eventually("it took purges", || fleet.publish(&node, "/page"));
    });
}

#[test]
#[ignore = "needs the Debian package redis-server"]
fn a_failback_revives_nothing_even_if_no_node_saw_it() {
    let [first, second] = pair();
    let relay = Relay::to(&first);
    Fleet::play(|fleet| {
        let node = || fleet.node(&relay.provider());
        let path = fleet.shares(&node(), &node());
        eventually("the replica had it all", || second.ask("dbsize") == first.ask("dbsize"));
        hand_over(&first, &second, &relay);
        assert!(fleet.publish(&node(), &path));
        hand_over(&second, &first, &relay);
        assert!(fleet.is_current(&node(), &path));
        fleet.cooperates(&[node(), node()]);
    });
}

#[test]
#[ignore = "needs the Debian package redis-server"]
fn a_purge_that_dies_with_the_primary_still_reaches_a_node_that_had_not_read_it() {
    let [mut first, second] = pair();
    let relay = Relay::to(&first);
    Fleet::play(|fleet| {
        let [purger, reader] = [(); 2].map(|()| fleet.node(&relay.provider()));
        let path = fleet.shares(&purger, &reader);
        second.tell("replicaof no one");
        reader.signal(Signal::STOP);
        assert!(fleet.publish(&purger, &path));
        drop(purger);
        first.kill();
        relay.switch_to(&second);
        reader.signal(Signal::CONT);
        eventually("the page was gone", || fleet.is_current(&reader, &path));
    });
}

#[test]
#[ignore = "needs the Debian package redis-server"]
fn a_purge_on_a_primary_that_others_have_left_is_made_good() {
    let [first, second] = pair();
    let relay = Relay::to(&first);
    Fleet::play(|fleet| {
        second.tell("replicaof no one");
        let straggler = fleet.node(&relay.provider());
        let [writer, reader] = [(); 2].map(|()| fleet.node(&Service::provider(&[&second])));
        let path = fleet.shares(&writer, &reader);
        assert!(fleet.publish(&straggler, &path));
        hand_over(&first, &second, &relay);
        straggler.logs("may have lost purges");
        get(&straggler, &path).is(200, "1");
        eventually("the page was gone", || fleet.is_current(&reader, &path));
    });
}

#[test]
#[ignore = "needs the Debian package redis-server"]
fn load_and_purges_outlast_failovers() {
    let [mut first, second] = pair();
    let relay = Relay::to(&first);
    Fleet::play(|fleet| {
        let nodes = fleet.three_nodes(&relay.provider());
        fleet.under_load(&nodes, || {
            fleet.cooperates(&nodes);
            hand_over(&first, &second, &relay);
            fleet.cooperates(&nodes);
            hand_over(&second, &first, &relay);
            fleet.cooperates(&nodes);
            first.kill();
            second.tell("replicaof no one");
            relay.switch_to(&second);
            fleet.cooperates(&nodes);
        });
    });
}

#[test]
#[ignore = "needs the Debian package redis-server, and the released binary that scripts/test builds"]
fn a_released_node_shares_responses_and_purges_both_ways() {
    let binary = concat!(env!("CARGO_MANIFEST_DIR"), "/target/tools/released/bin/quickhit");
    let [first, second] = pair();
    let relay = Relay::to(&first);
    Fleet::play(|fleet| {
        let released = Cache::start_with(&fleet.flags(&relay.provider()), |command| {
            let mut other = std::process::Command::new(binary);
            other.args(command.get_args());
            *command = other;
        });
        // It begins the log.
        assert!(fleet.publish(&released, "/page"));
        let nodes = [released, fleet.node(&relay.provider())];
        fleet.cooperates(&nodes);
        assert!(!nodes[1].log().contains("may have lost purges"));
        for (from, to) in [(&first, &second), (&second, &first)] {
            hand_over(from, to, &relay);
            // It does not leave a demoted primary by itself.
            from.ask("client kill type normal");
            fleet.cooperates(&nodes);
        }
    });
}
