//! A peer that we expect in-band TLS of gets no link without it.

use crate::network::{ADDRESS, Transport};
use crate::peers::{Peer, Role, Setup, freediameter};
use crate::site::{IDLE_WATCHDOG, Site};
use crate::support::node::Node;
use crate::support::wait_until;

pub fn it_dials() {
    let site = Site::new(freediameter::launch, Transport::InbandTls);
    let server = site.our_server(&site.awaiting(site.nas), IDLE_WATCHDOG);
    let client = site.peer_without_tls(Setup::new(Role::Client, site.nas).dialling(site.server));
    client.wait_for("received", "Command=257 Request=0 Result-Code=5017");
    server.process.wait_for_line(&format!("\"from\":\"{ADDRESS}:"));
    assert_never_opens(&server, &client);
}

pub fn we_dial() {
    let site = Site::new(freediameter::launch, Transport::InbandTls);
    let server = site.peer_without_tls(Setup::new(Role::Server, site.server));
    let agent = site.our_agent(site.server);
    server.wait_for("received", "Command=257 Request=1 Inband-Security-Id=1");
    agent.process.wait_for_line("link down");
    assert_never_opens(&agent, &server);
    assert!(server.events("received", "Command=257 Inband-Security-Id=0").is_empty());
}

/// Later attempts must fail as the first did.
fn assert_never_opens(node: &Node, peer: &Peer) {
    wait_until("three attempts", || peer.events("received", "Command=257").len() >= 3);
    assert!(!node.process.output().contains("link open"));
    assert_eq!(node.peer(peer.host().identity)["traffic"]["requests_in"], 0);
}
