//! Mobile IPv4 with the real binary in every role.

#[path = "../support/mod.rs"]
pub mod support;

mod placement;
mod registrations;
mod security;

use serde_json::{Value, json};

use support::mobility::{KEY, Network, PORT, SERVER, TRUSTING, USUAL, bindings};
use support::node::Node;
use support::wait_until;

const FA: u8 = 10;
const FA2: u8 = 11;
const HA: u8 = 20;
const HA2: u8 = 21;

/// With a foreign agent and a home agent.
fn five_processes(mip: &str) -> (Network, Node, Node) {
    let network = Network::new(mip, "");
    let (foreign, home) =
        (network.foreign_agent("fa", FA, ""), network.home_agent("ha.home.example", HA, ""));
    (network, foreign, home)
}

/// How many Diameter requests a node has had, once it has had no more to report.
fn requests(node: &Node, agents: [&Node; 2]) -> Value {
    wait_until("the agents' reports", || {
        agents.iter().all(|agent| agent.metric("caliper_mip_unreported") == 0)
    });
    serde_json::from_str::<Value>(&node.get("/api/status").1).unwrap()["requests"].clone()
}

fn fields(object: &Value, names: &[&str]) -> Value {
    names.iter().map(|name| object[name].clone()).collect()
}
