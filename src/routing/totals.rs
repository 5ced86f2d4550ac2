//! Counts for the operator. Peers choose applications and codes, so each table has a bound.

use std::collections::BTreeMap;

use super::latency::Latency;
use super::pending::Pending;
use super::router::Router;
use crate::peer::{PeerStatus, Traffic};
use crate::policy::MemberCounts;

const MAX_SERIES: usize = 512;

#[derive(Clone, Default)]
pub(crate) struct Totals {
    /// By application and Result-Code, with 0 for an answer that has none.
    relayed: Vec<((u32, u32), u64)>,
    /// Those beyond the bound.
    pub relayed_otherwise: u64,
    /// Answers that this node made, by Result-Code; 0 for those beyond the bound.
    pub own_answers: BTreeMap<u32, u64>,
    /// By the name of the rule.
    pub refusals: BTreeMap<Box<str>, u64>,
    pub latency: Latency,
    pub duplicates: u64,
    pub redirects_followed: u64,
}

impl Totals {
    /// Few pairs make up nearly all the traffic, and each hit moves its pair towards the front.
    #[inline]
    pub(super) fn count_relayed(&mut self, application: u32, code: u32) {
        match self.relayed.iter().position(|(pair, _)| *pair == (application, code)) {
            Some(at) => {
                self.relayed[at].1 += 1;
                self.relayed.swap(at, at.saturating_sub(1));
            }
            None if self.relayed.len() < MAX_SERIES => self.relayed.push(((application, code), 1)),
            None => self.relayed_otherwise += 1,
        }
    }

    pub fn relayed(&self) -> &[((u32, u32), u64)] {
        &self.relayed
    }

    pub(super) fn count_own(&mut self, code: u32) {
        let is_counted =
            self.own_answers.len() < MAX_SERIES || self.own_answers.contains_key(&code);
        *self.own_answers.entry(if is_counted { code } else { 0 }).or_default() += 1;
    }

    pub(super) fn count_refusal(&mut self, rule: &str) {
        if let Some(count) = self.refusals.get_mut(rule) {
            *count += 1;
        } else {
            let name = if self.refusals.len() < MAX_SERIES { rule } else { "other" };
            *self.refusals.entry(name.into()).or_default() += 1;
        }
    }
}

/// The node as an operator sees it.
pub(crate) struct Snapshot {
    pub identity: String,
    pub realm: String,
    pub routes: usize,
    pub peers: Vec<PeerStatus>,
    pub members: Vec<MemberCounts>,
    pub traffic_by_entry: Vec<(String, Traffic)>,
    pub totals: Totals,
    pub refused_connections: u64,
    pub pending_local: usize,
    /// What we ask others to cut their traffic by.
    pub overload_reduction_percent: u32,
    /// Why it should not be sent traffic, if so.
    pub not_ready: Option<&'static str>,
}

impl Router {
    pub fn snapshot(&self) -> Snapshot {
        let mut peers = self.peers.status(|link| self.pending.get(link).map_or(0, Pending::len));
        for peer in &mut peers {
            peer.member = self
                .peers
                .member_of(&peer.identity)
                .map(|member| self.consortium.name(member).to_owned());
        }
        let upstream = || peers.iter().filter(|peer| peer.dialled && !peer.discovered);
        let dials_in_vain = self.applications.is_empty()
            && upstream().next().is_some()
            && !upstream().any(PeerStatus::is_open);
        Snapshot {
            identity: self.peers.local.origin.host.to_string(),
            realm: self.peers.local.origin.realm.to_string(),
            routes: self.routes.listed.len(),
            members: self.consortium.counts(),
            traffic_by_entry: self.peers.traffic_by_entry(),
            totals: self.totals.clone(),
            refused_connections: self.peers.refused_connections,
            pending_local: self.applications.in_hand(),
            overload_reduction_percent: self.overload.own.percentage(),
            not_ready: (self.draining.then_some("shutting down"))
                .or(dials_in_vain.then_some("none of the peers that we dial is open")),
            peers,
        }
    }
}
