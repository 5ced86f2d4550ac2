//! The router's state, and the events that its driver feeds it.

use std::collections::VecDeque;
use std::time::Instant;

use slotmap::SecondaryMap;

use super::dry_run::DryRun;
use super::envelope::session_of;
use super::local::Applications;
use super::overload::Overload;
use super::pending::{Attempt, Pending, Requester, Spares};
use super::protection::Protection;
use super::redirect_cache::RedirectCache;
use super::regime::Regime;
use super::repeats::Repeats;
use super::routes::Routes;
use super::totals::Totals;
use crate::diameter::framer::Frame;
use crate::diameter::{Header, Malformed};
use crate::dictionary::Dictionary;
use crate::fair_map::Usage;
use crate::peer::{Carried, Dial, LinkId, PeerId, Peers, Tap, is_link_command};
use crate::policy::mobility::{ForeignServer, KeyPaths};
use crate::policy::{Consortium, Hiding};
use crate::throttle::Throttle;
use crate::transport::{Certificate, ConnectionInfo, TlsRole};

/// Requests wait in the backlog while a link's send buffer holds this much.
pub(super) const SEND_BUFFER_TARGET: usize = 256 << 10;

/// Is shown each message that arrives on an open link, with the peer's identity.
pub(crate) type Observer = Box<dyn FnMut(&str, &[u8]) + Send>;

/// What the driver should do about reading a link.
#[derive(PartialEq, Eq)]
pub(crate) enum Intake {
    Read,
    /// Send what is queued, then make a TLS handshake and report it to [`Router::secured`].
    Secure(TlsRole),
    /// The peer leaves so much unread that only TCP's own push-back can bound it.
    Pause,
    /// It is to be closed, but answers that it is owed may still come.
    Owing,
    /// Send what is queued, then close.
    Finish,
}

pub(crate) struct Router {
    pub(super) peers: Peers,
    pub(super) routes: Routes,
    pub(super) consortium: Consortium,
    pub(super) hiding: Hiding,
    /// For the answers of peers that reloads have taken out of their members, each until the last is due.
    pub(super) former_hiding: VecDeque<(Hiding, Instant)>,
    pub(super) overload: Overload,
    pub(super) foreign_server: Option<ForeignServer>,
    pub(super) key_paths: Option<KeyPaths>,
    pub(super) redirects: RedirectCache,
    pub(super) follows_redirects: bool,
    /// These two keep a plain relay off the paths that it does not need.
    pub(super) screens_requests: bool,
    pub(super) shapes_messages: bool,
    pub(super) pending: SecondaryMap<LinkId, Pending>,
    /// For each attempt that has timed out, where its transaction is now.
    pub(super) overdue: foldhash::HashMap<Attempt, Attempt>,
    pub(super) applications: Applications,
    pub(super) protection: Protection,
    pub(super) spares: Spares,
    /// For messages that are being changed; as many as are at once.
    pub(super) buffers: Vec<Vec<u8>>,
    /// For the request that is being sent.
    pub(super) shaped: Vec<u8>,
    /// For a request that arrives now.
    pub(super) fail_over_at: Instant,
    pub(super) deadline: Instant,
    pub(super) draining: bool,
    pub(super) totals: Totals,
    pub(super) own_complaints: Throttle,
    /// By ticket. Their number is bounded by the requests in hand.
    pub(super) own_answers: VecDeque<(u64, Vec<u8>)>,
    /// For each RADIUS client of this node, the cost of its requests in hand.
    pub(super) owed_to_clients: Usage,
    pub(super) repeats: Repeats,
    /// For the request that is being routed, the peer to try before its route.
    pub(super) way_back: Option<PeerId>,
    pub(super) dry_run: Option<DryRun>,
    observer: Option<Observer>,
}

impl Router {
    pub fn new(
        regime: Regime,
        applications: Applications,
        observer: Option<Observer>,
        now: Instant,
        mut rng: fastrand::Rng,
    ) -> Self {
        let mut router = Self {
            overload: Overload::new(now, rng.fork()),
            repeats: Repeats::new(rng.clone()),
            peers: Peers::new(regime.roster.local.clone(), now, rng),
            routes: Routes::default(),
            consortium: Consortium::default(),
            hiding: Hiding::default(),
            former_hiding: VecDeque::new(),
            foreign_server: None,
            key_paths: None,
            redirects: RedirectCache::default(),
            follows_redirects: false,
            screens_requests: false,
            shapes_messages: false,
            pending: SecondaryMap::new(),
            overdue: Default::default(),
            protection: Protection::default(),
            applications,
            spares: Spares::default(),
            buffers: Vec::new(),
            shaped: Vec::new(),
            fail_over_at: now,
            deadline: now,
            draining: false,
            totals: Totals::default(),
            own_complaints: Throttle::default(),
            own_answers: VecDeque::new(),
            owed_to_clients: Usage::default(),
            way_back: None,
            dry_run: None,
            observer,
        };
        router.reconfigure(regime);
        router
    }

    /// The calendar, which agreements and overload reports go by. Once a tick is often enough.
    pub fn set_date(&mut self, date: jiff::Timestamp) {
        self.consortium.set_date(date);
    }

    /// Sets the time for all the events that follow.
    pub fn set_time(&mut self, now: Instant) {
        self.peers.now = now;
        self.deadline = now + self.peers.timers.request;
        self.fail_over_at = self.deadline.min(now + self.peers.timers.failover);
    }

    /// Runs the timers. They are as fine as the calls to this are frequent.
    pub fn tick(&mut self) {
        self.peers.tick();
        self.settle();
        self.expire_pending();
        self.expire_local();
        self.expire_passages();
        self.send_due_repeats();
        self.overload.tick(&self.peers, self.consortium.now());
        self.redirects.sweep(self.peers.now);
        self.former_hiding.retain(|(_, until)| self.peers.now <= *until);
        self.tend_discovered();
        self.peers.see_off(|link| self.pending.get(link).is_none_or(|pending| pending.len() == 0));
        self.settle();
        if self.draining
            && self.applications.in_hand() == 0
            && self.protection.in_hand() == 0
            && !self.routes.discovered.has_waiting()
            && self.pending.values().all(|pending| pending.len() == 0)
        {
            self.repeats.abandon();
            self.peers.stop();
        }
    }

    /// Refuses new requests, finishes the others, and then takes leave of the peers.
    pub fn drain(&mut self) {
        self.draining = true;
        self.tick();
    }

    pub fn has_stopped(&self) -> bool {
        self.peers.has_stopped()
    }

    pub fn next_dial(&mut self) -> Option<Dial> {
        self.peers.dials.pop()
    }

    pub fn dialled(
        &mut self,
        dial: &Dial,
        outcome: Result<ConnectionInfo, String>,
    ) -> Option<LinkId> {
        let link = self.peers.dialled(dial, outcome);
        self.settle();
        link
    }

    pub fn accepted(&mut self, info: ConnectionInfo, first: &[u8]) -> LinkId {
        let link = self.peers.accept(info, first);
        self.settle();
        link
    }

    /// Takes the outcome of [`Intake::Secure`]. Returns whether the connection is still wanted.
    pub fn secured(&mut self, link: LinkId, outcome: Result<ConnectionInfo, String>) -> bool {
        let open = self.peers.secured(link, outcome);
        if !open {
            self.closed(link, "closed");
        }
        open
    }

    pub fn end_expired_links(&mut self, date: jiff::Timestamp) {
        self.peers.end_expired_links(date);
        self.settle();
    }

    pub fn certificates(&self) -> Vec<(LinkId, Certificate)> {
        self.peers.certificates()
    }

    /// The peer will send no more, but may still read what it is owed.
    pub fn ended(&mut self, link: LinkId, reason: &str) {
        self.peers.disconnect(link, reason);
        self.settle();
    }

    /// The connection is gone.
    pub fn closed(&mut self, link: LinkId, reason: &str) {
        self.ended(link, reason);
        self.peers.links.all.remove(link);
    }

    /// Takes the next bytes of a link's stream.
    pub fn receive(&mut self, link: LinkId, bytes: &[u8]) {
        let Some(state) = self.peers.links.all.get_mut(link) else { return };
        let Some(peer) = state.peer else { return };
        let Some(mut framer) = state.framer.take() else { return };
        let mut heard = false;
        framer.feed(bytes, |frame| {
            if !std::mem::replace(&mut heard, true) {
                self.peers.heard(peer);
            }
            match frame {
                Frame::Message(message) => {
                    self.peers.tap(link, (Carried::Diameter, false), message);
                    self.dispatch(link, message)
                }
                Frame::Bad { start, error, framing_lost } => {
                    self.bad_header(link, start, error, framing_lost)
                }
            }
        });
        if let Some(state) = self.peers.links.all.get_mut(link) {
            state.framer = Some(framer);
        }
        self.settle();
    }

    #[inline(always)]
    fn dispatch(&mut self, link: LinkId, message: &[u8]) {
        let Some(state) = self.peers.links.all.get(link) else { return };
        let Some(peer) = state.peer else { return };
        if !state.open {
            return self.before_open(peer, link, message);
        }

        if let Some(observer) = &mut self.observer {
            observer(&self.peers.all[peer].identity, message);
        }
        let header = Header::of(message);
        match (is_link_command(header.command), header.is_request()) {
            (false, _) if self.hiding.is_used() => self.dispatch_revealed(peer, link, message),
            (false, true) => self.request_from_link(peer, link, message, false),
            (false, false) => {
                if let Some(unshaped) = self.answer_from_link(peer, link, &header, message) {
                    self.relay_shaped_copy(peer, link, unshaped, message);
                }
            }
            (true, true) => self.link_request(peer, link, message),
            (true, false) => self.peers.receive_link_answer(peer, message),
        }
    }

    #[inline(never)]
    fn dispatch_revealed(&mut self, peer: PeerId, link: LinkId, arrived: &[u8]) {
        let mut revealed = self.buffers.pop().unwrap_or_default();
        let has_alias = self.hiding.reveal(arrived, &mut revealed);
        let message = if has_alias { &revealed } else { arrived };
        match Header::of(message) {
            header if header.is_request() => self.request_from_link(
                peer,
                link,
                message,
                has_alias && session_of(message) != session_of(arrived),
            ),
            header => match self.answer_from_link(peer, link, &header, message) {
                Some(unshaped) if has_alias => {
                    self.relay_shaped(peer, link, unshaped, &mut revealed)
                }
                Some(unshaped) => self.relay_shaped_copy(peer, link, unshaped, arrived),
                None => {}
            },
        }
        self.buffers.push(revealed);
    }

    #[cold]
    #[inline(never)]
    fn before_open(&mut self, peer: PeerId, link: LinkId, message: &[u8]) {
        for early in self.peers.receive_before_open(peer, link, message) {
            self.dispatch(link, &early);
        }
    }

    #[cold]
    fn link_request(&mut self, peer: PeerId, link: LinkId, request: &[u8]) {
        if let Err(refusal) = self.peers.receive_link_request(peer, link, request) {
            self.refuse(&mut Requester::of(link, request), request, &refusal);
        }
    }

    #[cold]
    fn bad_header(&mut self, link: LinkId, start: &[u8], error: Malformed, framing_lost: bool) {
        let Some(state) = self.peers.links.all.get(link) else { return };
        let Some(peer) = state.peer else { return };
        let (open, header) = (state.open, Header::of(start));
        self.peers.all[peer].traffic.malformed += 1;
        if open && header.is_request() {
            self.refuse(
                &mut Requester::of(link, start),
                start,
                &Dictionary::builtin().malformed(error),
            );
        } else if open && matches!(error, Malformed::TooLong { .. }) {
            self.unreadable_answer(link, &header, error);
        }
        if framing_lost || !open {
            self.peers.disconnect(link, &format!("its stream cannot be read: {error}"));
        }
    }

    /// A link that has new output, or is newly to be closed.
    pub fn next_to_flush(&mut self) -> Option<LinkId> {
        self.peers.links.next_to_flush()
    }

    pub fn unsent(&self, link: LinkId) -> &[u8] {
        self.peers.links.all.get(link).map_or(&[], |link| link.unsent())
    }

    /// Notes that `count` bytes have gone, and tops the send buffer up from the backlog.
    pub fn written(&mut self, link: LinkId, count: usize) {
        let links = &mut self.peers.links;
        let Some(state) = links.all.get_mut(link) else { return };
        state.mark_written(count);
        let Some(pending) = self.pending.get_mut(link) else { return };
        while state.unsent().len() < SEND_BUFFER_TARGET
            && let Some(hop_by_hop) = pending.backlog.pop_front()
        {
            if let Some(transaction) = pending.get(hop_by_hop) {
                state.send(link, &mut links.post, transaction.on_the_wire(), hop_by_hop);
            }
        }
    }

    pub fn intake(&self, link: LinkId) -> Intake {
        match self.peers.links.all.get(link) {
            None => Intake::Finish,
            Some(link) if link.peer.is_none() && link.owed > 0 => Intake::Owing,
            Some(link) if link.peer.is_none() => Intake::Finish,
            Some(link) if link.unsent().len() > self.peers.limits.send_queue => Intake::Pause,
            Some(link) => link.securing.clone().map_or(Intake::Read, Intake::Secure),
        }
    }

    /// Gives the copies made since the last call, and says whether to make more.
    pub fn turn_tap(&mut self, goes_on: bool) -> Option<Tap> {
        self.peers.turn_tap(goes_on)
    }

    #[inline]
    pub fn tap(&mut self) -> Option<&mut Tap> {
        self.peers.links.post.tap.as_deref_mut()
    }

    pub fn set_enabled(&mut self, identity: &str, enabled: bool) -> Result<(), String> {
        self.peers.set_enabled(identity, enabled)
    }
}

impl Requester {
    /// For a request that is answered on the spot.
    fn of(link: LinkId, request: &[u8]) -> Self {
        Self::Link { link, hop_by_hop: Header::of(request).hop_by_hop, cost: 0, knows_alias: false }
    }
}
