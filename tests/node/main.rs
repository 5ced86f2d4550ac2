//! The real binary on loopback, with scripted peers.

#[path = "../support/mod.rs"]
pub mod support;

mod bad_input;
mod certificates;
mod commands;
mod eap;
mod home;
mod library;
mod limits;
mod operation;
mod pressure;
mod probe;
mod senders;
mod stores;
mod transports;
mod upgrades;

use support::node::{Lab, Node};
use support::wire::{Port, Wire};

const NAS: &str = "nas.visited.example";
const RELAY: &str = "relay.broker.example";
const SERVER: &str = "server.home.example";
const ANY_PORT: &[&str] = &["tcp://127.0.0.1:0"];
const VISITORS: &str =
    "[[peer]]\nidentity = '*.visited.example'\nplain_from = ['127.0.0.0/8', '::1']\n";
const TO_HOME: &str = "[[route]]\nrealm = 'home.example'\npeers = ['*.home.example']\n";

/// A relay with `settings`, and the scripted server behind it.
fn relay_and_server(lab: &Lab, settings: &str) -> (Node, Wire) {
    let port = Port::default();
    let relay = lab.node(
        RELAY,
        ANY_PORT,
        &format!("{settings}\n{VISITORS}{}{TO_HOME}", port.as_peer(SERVER)),
    );
    let server = port.open(SERVER);
    relay.wait_for_peer(SERVER, "open");
    (relay, server)
}
