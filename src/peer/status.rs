//! What an operator can see of the peers.

use std::net::SocketAddr;

use serde::Serialize;

use super::machine::State;
use super::watchdog::Health;
use super::{LinkId, Peer, Peers};

/// Counts of routed messages; those of the link itself are left out.
#[derive(Clone, Copy, Debug, Default, Serialize)]
pub(crate) struct Traffic {
    pub requests_in: u64,
    pub requests_out: u64,
    pub answers_in: u64,
    pub answers_out: u64,
    /// Requests that were taken from this peer and given to another.
    pub failovers: u64,
    /// Answers that matched no pending request.
    pub stray_answers: u64,
    pub malformed: u64,
}

impl Traffic {
    pub(super) fn add(&mut self, other: &Self) {
        self.requests_in += other.requests_in;
        self.requests_out += other.requests_out;
        self.answers_in += other.answers_in;
        self.answers_out += other.answers_out;
        self.failovers += other.failovers;
        self.stray_answers += other.stray_answers;
        self.malformed += other.malformed;
    }
}

#[derive(Clone, Debug, Default, Serialize)]
pub(crate) struct PeerStatus {
    pub identity: String,
    /// The `identity` of its `[[peer]]`, which may be a wildcard.
    pub configured_as: String,
    pub member: Option<String>,
    pub enabled: bool,
    pub state: &'static str,
    /// Whether we dial it.
    pub dialled: bool,
    pub discovered: bool,
    pub address: Option<SocketAddr>,
    /// The scheme of its connection's URL.
    pub transport: Option<&'static str>,

    pub certificate_expires: Option<jiff::Timestamp>,
    pub realm: String,
    pub product: String,
    pub applications: Vec<u32>,
    pub origin_state_id: Option<u32>,
    /// How often that has changed since this node started.
    pub restarts: u64,
    pub last_error: Option<String>,
    pub next_dial_in_seconds: Option<u64>,
    pub pending: usize,
    pub traffic: Traffic,
}

impl PeerStatus {
    pub fn is_open(&self) -> bool {
        self.state == OPEN
    }
}

const OPEN: &str = "open";

impl Peer {
    pub fn state_name(&self) -> &'static str {
        match (self.state, self.watchdog.as_ref().map(|watchdog| watchdog.health)) {
            (_, Some(_)) if self.leaving.is_some() => "draining",
            (_, Some(Health::Okay)) => OPEN,
            (_, Some(Health::Suspect)) => "suspect",
            (_, Some(Health::Reopen { .. })) => "reopening",
            (State::Closed, _) if self.held_off => "held off",
            (State::Closed, _) => "closed",
            (State::Closing, _) => "closing",
            _ => "connecting",
        }
    }
}

impl Peers {
    pub fn status(&self, pending_on: impl Fn(LinkId) -> usize) -> Vec<PeerStatus> {
        let status = |peer: &Peer| {
            let info = peer.link().and_then(|link| self.links.all.get(link)).map(|link| &link.info);
            let next_dial = peer.deadline.filter(|_| peer.state == State::Closed);
            let state = self.states.by_identity.peek(&peer.identity);
            PeerStatus {
                identity: peer.identity.to_string(),
                configured_as: self.entries[peer.entry].label.clone(),
                member: None,
                enabled: !self.disabled.contains(peer.standing_name()),
                state: peer.state_name(),
                dialled: peer.connect.is_some(),
                discovered: peer.discovered_for.is_some(),
                address: info.map(|info| info.remote),
                transport: info.map(|info| info.scheme()),
                certificate_expires: info
                    .and_then(|info| Some(info.certificate.as_ref()?.expires())),
                realm: peer.remote.realm.clone(),
                product: peer.remote.product.clone(),
                applications: peer.remote.applications.clone(),
                origin_state_id: state.map(|state| state.id),
                restarts: state.map_or(0, |state| state.restarts),
                last_error: peer.last_error.clone(),
                next_dial_in_seconds: next_dial
                    .map(|at| at.saturating_duration_since(self.now).as_secs()),
                pending: peer.link().map_or(0, &pending_on),
                traffic: peer.traffic,
            }
        };
        let mut all: Vec<_> = self.all.values().map(status).collect();
        let absent = self.disabled.iter().filter(|name| {
            self.find(name.as_bytes()).is_none()
                && self.all.values().all(|peer| peer.standing_name() != *name)
        });
        all.extend(absent.map(|name| PeerStatus {
            identity: name.clone(),
            state: "closed",
            ..PeerStatus::default()
        }));
        all.sort_by(|a, b| a.identity.cmp(&b.identity));
        all
    }

    /// Totals for each `[[peer]]`, which makes a bounded set of labels for metrics.
    pub fn traffic_by_entry(&self) -> Vec<(String, Traffic)> {
        let mut totals: Vec<_> =
            (self.entries.iter()).map(|entry| (entry.label.clone(), entry.past_traffic)).collect();
        for peer in self.all.values() {
            totals[peer.entry].1.add(&peer.traffic);
        }
        totals
    }
}
