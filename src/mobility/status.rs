//! What the operator sees of the agents. docs/api.md is its contract.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;

use jiff::Timestamp;
use serde::Serialize;

use super::Role;

#[derive(Serialize)]
pub(crate) struct Binding {
    pub role: Role,
    pub nai: String,
    pub home_address: Ipv4Addr,
    pub home_agent: Ipv4Addr,
    pub care_of_address: Ipv4Addr,
    pub expires: Timestamp,
    pub authorized_until: Timestamp,
    pub session_id: String,
    pub multi_session_id: Option<String>,
    /// For whatever carries the traffic to apply.
    pub filter_rules: Vec<String>,
}

#[derive(Clone, Default)]
pub(crate) struct MobilityCounts {
    pub mobile_nodes: Vec<(Role, usize)>,
    /// By their code.
    pub replies: BTreeMap<(Role, u8), u64>,
    pub dropped: BTreeMap<Role, u64>,
    pub unreported: usize,
}
