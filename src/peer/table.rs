//! The peer table (RFC 6733 section 2.6), and the connection events that reach it.

use std::num::NonZeroU32;
use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use slotmap::SlotMap;

use super::discovered::Sightings;
use super::inband::BeforeClaim;
use super::leaving::Leaving;
use super::machine::{Event, State};
use super::restarts::PeerStates;
use super::watchdog::{Health, Watchdog};
use super::{Limits, LinkId, Links, Local, MemberId, PeerSettings, Remote, Timers, Traffic};
use crate::diameter::name::{Pattern, PatternMap, with_lower_case};
use crate::dictionary::Strictness;
use crate::throttle::{Rate, Throttle};
use crate::transport::{Certificate, ConnectionInfo, Endpoint};

/// Until a peer has been reached once, the wait starts here and doubles up to Tc, so that
/// nodes can be started in any order.
pub(super) const FIRST_RETRY: Duration = Duration::from_millis(100);
/// How far from our certificate's expiry a peer may close its link for that reason, in seconds.
/// This allows for its clock.
const EXPIRY_MARGIN: u64 = 60;

slotmap::new_key_type! {
    pub(crate) struct PeerId;
}

/// One `[[peer]]` of the configuration.
pub(super) struct Entry {
    pub settings: PeerSettings,
    /// What metrics and status call it.
    pub label: String,
    /// Of the peers that its wildcard let in and that have left.
    pub past_traffic: Traffic,
}

impl Entry {
    pub fn new(settings: PeerSettings) -> Self {
        Self { label: settings.label(), settings, past_traffic: Traffic::default() }
    }
}

pub(crate) struct Peer {
    /// In lower case.
    pub identity: Arc<str>,
    /// From its latest CER or CEA.
    pub remote: Remote,
    /// The AVP to append to the requests that we pass on for it.
    pub route_record: Vec<u8>,
    pub message_size: usize,
    pub traffic: Traffic,
    pub rate: Option<Rate>,
    pub doic: bool,
    pub capacity: Option<NonZeroU32>,
    /// Whether it is forgotten when it leaves, as one is that only a wildcard stands for.
    pub transient: bool,
    /// Whether it was discovered, and no `[[peer]]` matches it.
    pub is_stranger: bool,

    pub(super) entry: usize,
    /// What it is called between links, if only its CEA tells its identity.
    pub(super) placeholder: Option<Arc<str>>,
    pub(super) connect: Option<Endpoint>,
    /// Set if the DNS brought it.
    pub(super) discovered_for: Option<Sightings>,
    pub(super) state: State,
    /// The state's Timeout or, when closed, the next dial.
    pub(super) deadline: Option<Instant>,
    /// Tells the current dial from those abandoned.
    pub(super) dial_serial: u64,
    pub(super) early_retry: Option<Duration>,
    pub(super) initiator: Option<LinkId>,
    pub(super) responder: Option<LinkId>,
    /// The responder's CER, while the election keeps its answer back.
    pub(super) candidate: Option<(Vec<u8>, Remote)>,
    /// The Hop-by-Hop id of our unanswered CER, DWR or DPR.
    pub(super) awaited: Option<u32>,
    pub(super) watchdog: Option<Watchdog>,
    /// Whether its last open link ended without a DPR: RFC 3539's DOWN.
    pub(super) failed: bool,
    /// Whether the certificate that we presented on its open link is expiring, so that it may close
    /// the link without having failed.
    pub(super) may_close: bool,
    pub(super) held_off: bool,
    /// Set while it finishes its requests before our DPR.
    pub leaving: Option<Leaving>,
    /// How it was before a CER that in-band TLS has yet to bear out.
    pub(super) before_claim: Option<BeforeClaim>,
    pub(super) last_error: Option<String>,
}

impl Peer {
    /// The link on which it may be sent new requests.
    #[inline]
    pub fn usable_link(&self) -> Option<LinkId> {
        self.watchdog.as_ref().filter(|watchdog| watchdog.health == Health::Okay)?;
        self.link().filter(|_| self.leaving.is_none())
    }

    /// For a closed peer: forgets any wait.
    pub(super) fn dial_at(&mut self, now: Instant) {
        (self.deadline, self.early_retry, self.held_off) = (Some(now), Some(FIRST_RETRY), false);
    }

    pub(super) fn standing_name(&self) -> &str {
        self.placeholder.as_deref().unwrap_or(&self.identity)
    }

    /// Its one connection, outside an election.
    #[inline]
    pub fn link(&self) -> Option<LinkId> {
        self.initiator.or(self.responder)
    }
}

/// A connection that the caller is to make, and then report to [`Peers::dialled`].
pub(crate) struct Dial {
    pub identity: Arc<str>,
    pub endpoint: Endpoint,
    /// Our addresses.
    pub from: Vec<std::net::IpAddr>,
    pub(super) peer: PeerId,
    pub(super) serial: u64,
}

pub(crate) struct Peers {
    pub local: Local,
    pub timers: Timers,
    pub limits: Limits,
    pub now: Instant,
    pub all: SlotMap<PeerId, Peer>,
    pub links: Links,
    pub dials: Vec<Dial>,
    /// Links that are lost or suspect, whose requests the caller is to fail over.
    pub failing: Vec<LinkId>,
    /// Changes whenever a peer is added or removed.
    pub version: u64,
    pub refused_connections: u64,
    pub states: PeerStates,

    pub(super) entries: Vec<Entry>,
    pub(super) entry_by_pattern: PatternMap<Option<usize>>,
    pub(super) by_identity: HashMap<Box<[u8]>, PeerId>,
    pub(super) membership: PatternMap<Option<MemberId>>,
    /// By standing name.
    pub(super) disabled: foldhash::HashSet<String>,
    pub(super) named_count: usize,
    pub(super) refusals: Throttle,
    pub(super) restart_notices: Throttle,
    pub(super) stopping: bool,
    pub(super) rng: fastrand::Rng,
}

impl Peers {
    /// With no peer yet: [`reconfigure`](Self::reconfigure) brings them.
    pub fn new(local: Local, now: Instant, rng: fastrand::Rng) -> Self {
        Self {
            local,
            timers: Timers::default(),
            limits: Limits::default(),
            now,
            all: SlotMap::default(),
            links: Links::default(),
            dials: Vec::new(),
            failing: Vec::new(),
            version: 0,
            refused_connections: 0,
            entries: Vec::new(),
            membership: PatternMap::default(),
            disabled: Default::default(),
            entry_by_pattern: PatternMap::default(),
            by_identity: HashMap::default(),
            named_count: 0,
            refusals: Throttle::default(),
            restart_notices: Throttle::default(),
            states: PeerStates::default(),
            stopping: false,
            rng,
        }
    }

    pub(super) fn add(&mut self, identity: &str, entry: usize) -> PeerId {
        let settings = &self.entries[entry].settings;
        let identity = identity.to_ascii_lowercase();
        let id = self.all.insert(Peer {
            identity: identity.as_str().into(),
            remote: Remote::default(),
            route_record: Vec::new(),
            message_size: 0,
            rate: None,
            doic: false,
            capacity: None,
            placeholder: settings.realm.as_ref().map(|_| identity.as_str().into()),
            traffic: Traffic::default(),
            transient: settings.standing_name().is_none(),
            is_stranger: false,
            entry,
            connect: settings.connect.clone(),
            discovered_for: None,
            state: State::Closed,
            deadline: settings.connect.as_ref().map(|_| self.now),
            dial_serial: 0,
            early_retry: Some(FIRST_RETRY),
            initiator: None,
            responder: None,
            candidate: None,
            awaited: None,
            watchdog: None,
            failed: false,
            may_close: false,
            held_off: false,
            leaving: None,
            before_claim: None,
            last_error: None,
        });
        self.by_identity.insert(identity.into_bytes().into(), id);
        self.version += 1;
        self.apply_settings(id);
        id
    }

    pub(super) fn remove(&mut self, id: PeerId) {
        if let Some(peer) = self.all.remove(id) {
            self.release_name(&peer.identity);
            self.entries[peer.entry].past_traffic.add(&peer.traffic);
            self.version += 1;
        }
    }

    #[inline]
    pub fn find(&self, identity: &[u8]) -> Option<PeerId> {
        let exact = self.by_identity.get(identity).copied();
        exact.or_else(|| with_lower_case(identity, |lower| self.by_identity.get(lower).copied()))
    }

    /// The most specific `[[peer]]` that matches.
    pub(super) fn entry_for(&self, identity: &str) -> Option<usize> {
        self.entry_by_pattern.find(identity.as_bytes(), |entry| *entry)
    }

    /// No wildcard takes in a peer that only the DNS has brought.
    pub fn matching(&self, pattern: &Pattern) -> impl Iterator<Item = PeerId> {
        let named = pattern.exact().and_then(|identity| self.find(identity.as_bytes()));
        let searched = self.all.iter().take_while(|_| pattern.exact().is_none());
        searched
            .filter(|(_, peer)| !peer.is_stranger && pattern.matches(&peer.identity))
            .map(|(id, _)| id)
            .chain(named)
    }

    pub fn strictness(&self, check_m_bit: bool) -> Strictness {
        Strictness { max_avps: self.limits.avps, max_nesting: self.limits.nesting, check_m_bit }
    }

    /// Gives no link where the dial failed or is no longer wanted.
    pub fn dialled(
        &mut self,
        dial: &Dial,
        outcome: Result<ConnectionInfo, String>,
    ) -> Option<LinkId> {
        let peer = self.all.get_mut(dial.peer).filter(|peer| peer.dial_serial == dial.serial)?;
        match outcome.and_then(|info| peer.check_entitlement(&info).map(|()| info)) {
            Ok(info) => {
                let link = self.links.add(info, self.limits.message_size, self.rng.u32(..));
                self.links.all[link].peer = Some(dial.peer);
                peer.initiator = Some(link);
                peer.early_retry = None;
                self.raise(dial.peer, Event::IRcvConnAck);
                Some(link)
            }
            Err(error) => {
                let reason = format!("cannot connect to {}: {error}", dial.endpoint);
                self.fail(dial.peer, Event::IRcvConnNack, reason);
                None
            }
        }
    }

    /// Ends a link that can no longer be used.
    pub fn disconnect(&mut self, link: LinkId, reason: &str) {
        let Some(id) = self.links.all.get(link).and_then(|link| link.peer) else { return };
        let peer = &self.all[id];
        let event = if peer.initiator == Some(link) { Event::IPeerDisc } else { Event::RPeerDisc };
        match peer.state {
            // One of the connections is meant to go.
            State::Closing | State::WaitReturns | State::WaitConnAckElect => self.raise(id, event),
            _ => self.fail(id, event, reason.to_owned()),
        }
    }

    /// Ends the links whose peer's certificate has expired. Such a peer has not failed, and may
    /// have a new certificate by now, so it is dialled at once and need not prove itself again.
    /// The same goes for a peer that closes its link because our own certificate has expired.
    pub fn end_expired_links(&mut self, date: jiff::Timestamp) {
        for link in self.links.all.values().filter(|link| link.open) {
            if let Some(expiry) = link.info.own_expiry
                && let Some(peer) = link.peer.and_then(|id| self.all.get_mut(id))
            {
                peer.may_close = expiry.as_second().abs_diff(date.as_second()) <= EXPIRY_MARGIN;
            }
        }
        for (link, certificate) in self.certificates() {
            let Err(reason) = certificate.check_expiry(date) else { continue };
            let Some(id) = self.links.all.get(link).and_then(|link| link.peer) else { continue };
            self.disconnect(link, &reason);
            if let Some(peer) = self.all.get_mut(id).filter(|peer| peer.state == State::Closed) {
                peer.failed = false;
                if peer.connect.is_some() {
                    peer.dial_at(self.now);
                }
            }
        }
    }

    /// The links that have one, with the peer's certificate.
    pub fn certificates(&self) -> Vec<(LinkId, Certificate)> {
        self.links
            .all
            .iter()
            .filter_map(|(id, link)| Some((id, link.info.certificate.clone()?)))
            .collect()
    }

    /// Notes that whole messages have come from a peer.
    #[inline]
    pub fn heard(&mut self, id: PeerId) {
        if let Some(peer) = self.all.get_mut(id)
            && let Some(watchdog) = &mut peer.watchdog
        {
            if watchdog.health == Health::Suspect {
                tracing::info!(peer = %peer.identity, "no longer suspect");
            }
            watchdog.heard(self.now);
        }
    }

    /// Runs the timers.
    pub fn tick(&mut self) {
        self.links.shrink_idle();
        let (now, mut verdicts, mut due) = (self.now, Vec::new(), Vec::new());
        for (id, peer) in &mut self.all {
            let verdict =
                peer.watchdog.as_mut().and_then(|watchdog| watchdog.tick(now, &mut self.rng));
            verdicts.extend(verdict.map(|verdict| (id, verdict)));
            due.extend(
                peer.deadline.take_if(|deadline| *deadline <= now).map(|_| (id, peer.state)),
            );
        }
        for (id, verdict) in verdicts {
            self.obey_watchdog(id, verdict);
        }
        for (id, state) in due {
            match state {
                State::Closed
                    if self.stopping
                        || self.all[id].connect.is_none()
                        || self.disabled.contains(self.all[id].standing_name()) => {}
                State::Closed => self.raise(id, Event::Start),
                State::Closing => self.closing_timed_out(id),
                _ => self.fail(
                    id,
                    Event::Timeout,
                    format!("no CEA within {:?}", self.timers.handshake),
                ),
            }
        }
    }

    /// Takes leave of every peer, and makes and accepts no more connections.
    pub fn stop(&mut self) {
        if !std::mem::replace(&mut self.stopping, true) {
            for id in self.all.keys().collect::<Vec<_>>() {
                self.raise(id, Event::Stop);
            }
        }
    }

    pub fn has_stopped(&self) -> bool {
        self.stopping && self.links.all.is_empty()
    }
}
