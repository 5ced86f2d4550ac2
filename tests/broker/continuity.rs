//! No request is lost to a reload, or to the death of a server or a broker.

use super::*;
use crate::load::{Load, WINDOW};
use crate::support::process::Signal;

/// Freezes it first, so that it is sure to die with requests in hand.
fn kill_with_requests_pending(victim: &mut Node, identity: &str, upstream: &Node) {
    wait_until("it to serve", || upstream.peer(identity)["traffic"]["answers_in"] != 0);
    victim.process.signal(Signal::STOP);
    wait_until("the whole window to be stuck", || upstream.peer(identity)["pending"] == WINDOW);
    victim.process.signal(Signal::KILL);
    victim.process.wait();
    wait_until("the failover", || upstream.peer(identity)["traffic"]["failovers"] != 0);
}

#[test]
fn a_hundred_reloads_and_the_death_of_one_of_two_servers_lose_no_request() {
    let lab = Lab::default();
    let [mut server, spare] = [SERVER, SPARE].map(|name| node(&lab, name, "[home]"));
    let settings = format!("{TO_HOME}#more\n{}", consortium());
    let broker = in_front_of(&lab, BROKER, &[(SERVER, &server), (SPARE, &spare)], &settings);
    let load = Load::on(&broker);

    // Each reload renumbers the members and the peers, and turns the relay into a proxy or back.
    let more = format!(
        "action = 'proxy'\n[[route.rule]]\nset = {{ User-Name = 'alice' }}\n{}\
         [[peer]]\nidentity = 'nas.extra.example'\n",
        member("extra", "")
    );
    let mut versions = ["#more\n", &more];
    for round in 1..=100 {
        edit(&lab, BROKER, versions[0], versions[1]);
        versions.reverse();
        if round % 4 < 2 {
            broker.process.signal(Signal::HUP);
        } else {
            reload(&lab, &broker);
        }
        let reloads = || broker.process.output().matches(r#""message":"reloaded""#).count();
        wait_until("the reload", || reloads() == round);
        wait_until("its effect", || broker.peer("nas.extra.example").is_null() == (round % 2 == 0));
        if round == 50 {
            kill_with_requests_pending(&mut server, SERVER, &broker);
        }
        load.advance();
    }

    let requests = load.finish();
    assert_eq!(broker.metric("caliper_member_requests_total{member=\"visited\"}"), requests);
    assert_eq!(spare.process.output().matches("link open").count(), 1);
    broker.assert_nothing_pending();
}

#[test]
fn either_of_two_parallel_brokers_can_be_killed_under_load() {
    for (victim, name) in [BROKER, TWIN].into_iter().enumerate() {
        let lab = Lab::default();
        let server = node(&lab, SERVER, "[home]");
        let settings = format!("{TO_HOME}{}", consortium());
        let mut brokers =
            [BROKER, TWIN].map(|name| in_front_of(&lab, name, &[(SERVER, &server)], &settings));
        let edge = in_front_of(
            &lab,
            "aaa.visited.example",
            &[(BROKER, &brokers[0]), (TWIN, &brokers[1])],
            "[[route]]\nrealm = '*'\npeers = ['*.broker.example']",
        );
        let load = Load::on(&edge);
        kill_with_requests_pending(&mut brokers[victim], name, &edge);
        load.advance();

        // A request that both brokers passed on must still count once.
        let requests = load.finish();
        let records = lab.caliper(&format!("accounting export --json -c {SERVER}.toml")).json();
        assert_eq!(records.len() as u64, requests);
        edge.assert_nothing_pending();
    }
}
