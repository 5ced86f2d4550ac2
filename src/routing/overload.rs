//! Applies overload reports to the requests that we pass on, and makes our own: RFC 7683.

use std::time::{Duration, Instant};

use jiff::Timestamp;
use slotmap::SecondaryMap;

use super::choice::{Hop, Search};
use super::envelope::Envelope;
use super::pool::stable_hash;
use super::routes::Routes;
use crate::diameter::{Avps, result};
use crate::dictionary::Refusal;
use crate::peer::{PeerId, Peers};
use crate::policy::overload::{OverloadSettings, Reporter, Reports, Scope, is_announced};
use crate::text::Printable;

const ROUND: Duration = Duration::from_secs(1);

pub(super) struct Overload {
    pub settings: OverloadSettings,
    pub reports: Reports,
    /// Of our own applications.
    pub own: Reporter,
    /// Since the round began: requests for them, and the count and total time of their answers.
    pub arrivals: u64,
    pub served: (u32, Duration),
    /// For each peer that has a `capacity`, with its requests so far when the round began.
    for_peers: SecondaryMap<PeerId, (Reporter, u64)>,
    round_began: Instant,
    rng: fastrand::Rng,
}

impl Overload {
    pub fn new(now: Instant, rng: fastrand::Rng) -> Self {
        Self {
            settings: OverloadSettings::default(),
            reports: Reports::default(),
            own: Reporter::default(),
            arrivals: 0,
            served: (0, Duration::ZERO),
            for_peers: SecondaryMap::new(),
            round_began: now,
            rng,
        }
    }

    /// Diverts or throttles a request whose sender cannot do so itself: section 5.2.2.
    #[cold]
    pub fn abate(
        &mut self,
        search: &Search<'_>,
        routes: &mut Routes,
        hop: Hop,
    ) -> Result<Hop, Refusal> {
        let (envelope, now) = (search.envelope, search.peers.now);
        if let Some(host) = envelope.host {
            return self.throttle(Scope::Host, host, envelope, now).map(|()| hop);
        }
        envelope.realm.map_or(Ok(()), |realm| self.throttle(Scope::Realm, realm, envelope, now))?;
        let Err(refusal) = self.throttle(
            Scope::Host,
            search.peers.all[hop.peer].identity.as_bytes(),
            envelope,
            now,
        ) else {
            return Ok(hop);
        };
        let application = envelope.header.application;
        let mut avoided = vec![hop.peer];
        while let Some(other) = (Search { tried: &avoided, ..*search }).choose(routes) {
            if self.reports.reduction(
                Scope::Host,
                search.peers.all[other.peer].identity.as_bytes(),
                application,
                now,
            ) == 0.0
            {
                return Ok(other);
            }
            avoided.push(other.peer);
        }
        Err(refusal)
    }

    /// Refuses a request if it falls in the share that a report about `name` asks us to hold back.
    pub fn throttle(
        &mut self,
        scope: Scope,
        name: &[u8],
        envelope: &Envelope<'_>,
        now: Instant,
    ) -> Result<(), Refusal> {
        if self.reports.is_empty() || is_announced(envelope.avps) {
            return Ok(());
        }
        let priority = envelope.priority().unwrap_or(self.settings.default_priority);
        // All rounds of an EAP conversation share one fate.
        let chance = match envelope.session().filter(|_| envelope.has_eap()) {
            Some(session) => f64::from(stable_hash(session) as u32) / 2f64.powi(32),
            None => self.rng.f64(),
        };
        if !self.reports.sheds(scope, name, envelope.header.application, priority, chance, now) {
            return Ok(());
        }
        // Section 8: another path would lead to the same place, so this is no 3004.
        Err(Refusal::by_rule(
            result::UNABLE_TO_COMPLY,
            "overload",
            format_args!("{} is overloaded", Printable::of(name)),
        ))
    }

    /// Adds our report to the answer that an application of ours has made.
    pub fn report_own(&self, request: &[u8], answer: &mut Vec<u8>) {
        if let Some(scope) = self.settings.report
            && is_announced(Avps::of_message(request))
        {
            self.own.add_to(answer, scope);
        }
    }

    /// On behalf of a server that lacks DOIC: section 5.1.3. It says nothing of the realm's others.
    pub fn report_for_peer(&self, peer: PeerId, answer: &mut Vec<u8>) {
        self.for_peers
            .get(peer)
            .map_or(&Reporter::default(), |(reporter, _)| reporter)
            .add_to(answer, Scope::Host);
    }

    /// Once a round, judges the load of each server that we report for.
    pub fn tick(&mut self, peers: &Peers, date: Timestamp) {
        let elapsed = peers.now - self.round_began;
        if elapsed < ROUND {
            return;
        }
        self.round_began = peers.now;
        self.reports.forget_old(peers.now);
        let load = |count: u64, capacity: std::num::NonZeroU32| {
            count as f64 / elapsed.as_secs_f64() / f64::from(capacity.get())
        };

        let (arrivals, (answers, time)) =
            (std::mem::take(&mut self.arrivals), std::mem::take(&mut self.served));
        let by_delay =
            time.checked_div(answers).unwrap_or_default().div_duration_f64(self.settings.delay);
        // A queue that has built up overstates the excess, so delay alone at most halves the traffic.
        let own_load = self
            .settings
            .capacity
            .map_or(0.0, |capacity| load(arrivals, capacity))
            .max(by_delay.min(2.0));
        self.own.adjust(if self.settings.report.is_some() { own_load } else { 0.0 }, date);

        self.for_peers
            .retain(|id, _| peers.all.get(id).is_some_and(|peer| peer.capacity.is_some()));
        for (id, peer, capacity) in
            peers.all.iter().filter_map(|(id, peer)| Some((id, peer, peer.capacity?)))
        {
            let (mut reporter, before) = self
                .for_peers
                .remove(id)
                .unwrap_or((Reporter::default(), peer.traffic.requests_out));
            reporter.adjust(load(peer.traffic.requests_out - before, capacity), date);
            self.for_peers.insert(id, (reporter, peer.traffic.requests_out));
        }
    }
}
