//! The real binary on kernel SCTP. `tests/sctp/run` runs these.

#[path = "../support/mod.rs"]
pub mod support;

mod churn;
mod endings;
mod kernel;
mod messages;
mod multi_homing;
mod namespace;
mod peer;
mod rig;
mod settings;
mod streams;

const NAS: &str = "nas.visited.example";
const RELAY: &str = "relay.broker.example";
const SERVER: &str = "server.home.example";
