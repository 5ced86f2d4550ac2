//! A link's life: opening, watchdogs, closing and coming back.

use crate::peers::{Peer, Role, Setup};
use crate::requests::{ACCEPTED, PAP, Request, roam};
use crate::site::{IDLE_WATCHDOG, SHORTEST_WATCHDOG, Site};
use crate::support::node::Node;
use crate::support::process::Signal;
use crate::support::wait_until;

const CER: &str = "Command=257 Request=1";
const DWR: &str = "Command=280 Request=1";
const DWA: &str = "Command=280 Request=0 Result-Code=2001";
const DPR: &str = "Command=282 Request=1";
const DPA: &str = "Command=282 Request=0 Result-Code=2001";

/// A DWR resets its receiver's timer, so each direction gets a link on which only one end is
/// in a hurry. A second DWR goes out only if the first DWA was accepted.
pub fn watchdogs(site: &Site) {
    let start = |site: &Site, ours, theirs| {
        let server = site.our_server(&site.awaiting(site.nas), ours);
        let setup = Setup::new(Role::Client, site.nas).dialling(site.server);
        let client = site.peer(Setup { watchdog: theirs, ..setup });
        site.wait_for_link(&server, site.server, &client);
        (server, client)
    };
    let twin = site.twin();
    let links = [
        (start(site, SHORTEST_WATCHDOG, IDLE_WATCHDOG), "received", "sent"),
        (start(&twin, IDLE_WATCHDOG, SHORTEST_WATCHDOG), "sent", "received"),
    ];
    for ((server, client), asked, answered) in &links {
        wait_until("two watchdog exchanges", || {
            client.events(asked, DWR).len() >= 2 && client.events(answered, DWA).len() >= 2
        });
        assert_eq!(server.peer(site.nas.identity)["state"], "open");
        assert_eq!(client.events("link", "").len(), 1, "the link did not stay up");
        client.ask(&Request::login("later", PAP)).assert_has(ACCEPTED);
        client.assert_no_complaint();
    }
}

pub fn we_stop(site: &Site) {
    stop_our_nodes(site, site.chain(IDLE_WATCHDOG));
}

pub fn we_stop_after_traffic(site: &Site) {
    let (agent, relay, server) = site.chain(IDLE_WATCHDOG);
    assert_chain_works(site, &agent, &relay, &server);
    stop_our_nodes(site, (agent, relay, server));
}

fn stop_our_nodes(site: &Site, (agent, relay, server): (Node, Peer, Node)) {
    for (stopped, (mut node, host)) in (1..).zip([(agent, site.agent), (server, site.server)]) {
        node.process.signal(Signal::TERM);
        assert!(node.process.wait().success());
        let origin = host.identity;
        relay.wait_for("received", &format!("{DPR} Origin-Host={origin} Disconnect-Cause=0"));
        wait_until("its DPA", || relay.events("sent", DPA).len() == stopped);
        relay.wait_for_link(host, "down");
    }
    relay.assert_no_complaint();
}

pub fn it_stops(site: &Site) {
    let (agent, mut relay, server) = site.chain(IDLE_WATCHDOG);
    relay.stop();
    for (node, host) in [(agent, site.agent), (server, site.server)] {
        node.process.wait_for_line("it sent DPR");
        relay.wait_for("received", &format!("{DPA} Origin-Host={}", host.identity));
        wait_until("the link to close", || node.peer(site.relay.identity)["state"] != "open");
    }
    relay.assert_no_complaint();
}

/// Our server is frozen until the peer's CER is waiting, so that the two dials are likely to
/// cross. The link may then flap, but once a request has made the round trip it must hold.
pub fn both_dial(site: &Site) {
    let server = site.our_server(&site.dialling(site.relay), IDLE_WATCHDOG);
    server.process.signal(Signal::STOP);
    let setup = Setup::new(Role::Relay, site.relay).dialling(site.server);
    let relay = site.peer(Setup { watchdog: SHORTEST_WATCHDOG, ..setup });
    relay.wait_for("sent", CER);
    server.process.signal(Signal::CONT);

    let agent = site.our_agent(site.relay);
    wait_until("a round trip", || {
        site.wait_for_chain(&agent, &relay, &server);
        site.send(&agent, &Request::login("first", PAP)).has(ACCEPTED)
    });
    assert_chain_works(site, &agent, &relay, &server);
}

fn assert_chain_works(site: &Site, agent: &Node, relay: &Peer, server: &Node) {
    site.wait_for_chain(agent, relay, server);
    roam(|request| site.send(agent, request));
    site.assert_accounted(site.relay);
    relay.assert_no_complaint();
}

/// Erlang takes some multiples of Tw to trust a link again.
pub fn we_are_killed(site: &Site) {
    let (agent, relay, server) = site.chain(SHORTEST_WATCHDOG);
    for (mut node, host) in [(agent, site.agent), (server, site.server)] {
        node.process.signal(Signal::KILL);
        node.process.wait();
        relay.wait_for_link(host, "down");
    }
    assert_chain_works(site, &site.revive(site.agent), &relay, &site.revive(site.server));
}

pub fn it_is_killed(site: &Site) {
    let (agent, mut relay, server) = site.chain(IDLE_WATCHDOG);
    relay.kill();
    for node in [&agent, &server] {
        wait_until("the link to fail", || node.peer(site.relay.identity)["state"] != "open");
    }
    relay.revive();
    assert_chain_works(site, &agent, &relay, &server);
}
