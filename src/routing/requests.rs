//! A request's way in: refused, served here, or passed on. RFC 6733 section 6.1.

use std::time::Instant;

use tokio::sync::oneshot;

use super::choice::{Hop, Search};
use super::envelope::{Envelope, same_name};
use super::pending::{Requester, Transaction, cost};
use super::router::{Router, SEND_BUFFER_TARGET};
use crate::diameter::{Flags, Header, Message, patch, result};
use crate::dictionary::{Dictionary, Refusal};
use crate::peer::{LinkId, Peer, PeerId, is_link_command};

/// Where a request has come from.
#[derive(Clone, Copy, Default)]
pub(super) struct Sender {
    /// `None` for this process.
    pub peer: Option<PeerId>,
    /// The cost of its other requests in hand.
    pub owed: usize,
}

enum Decision {
    Serve,
    /// For discovery.
    Wait,
    Forward {
        hop: Hop,
        pinned: bool,
    },
}

impl Router {
    #[inline]
    pub(super) fn request_from_link(&mut self, peer: PeerId, link: LinkId, request: &[u8]) {
        let Peer { traffic, is_stranger, leaving, .. } = &mut self.peers.all[peer];
        let (is_stranger, is_leaving) = (*is_stranger, leaving.is_some());
        traffic.requests_in += 1;
        let state = &mut self.peers.links.all[link];
        let (sender, cost) = (Sender { peer: Some(peer), owed: state.owed }, cost(request.len()));
        state.owed += cost;
        let mut requester =
            Requester::Link { link, hop_by_hop: Header::of(request).hop_by_hop, cost: cost as u32 };
        if state.unsent().len() > self.peers.limits.send_queue / 2 {
            let refusal = Refusal::new(result::TOO_BUSY, "earlier answers have not been read");
            return self.refuse(&mut requester, request, &refusal);
        }
        if is_leaving {
            return self.refuse(
                &mut requester,
                request,
                &Refusal::new(result::TOO_BUSY, "this link is being closed"),
            );
        }
        if is_stranger && let Err(refusal) = self.check_stranger(link, request) {
            return self.refuse(&mut requester, request, &refusal);
        }
        self.route(self.deadline, requester, sender, request);
    }

    /// Routes a request that this process originates. `answer` gets exactly one message.
    pub fn originate(&mut self, request: &Message, answer: oneshot::Sender<Message>) {
        let (header, request) = (request.header(), request.as_bytes());
        let mut requester = Requester::Program(Some(answer));
        if !header.is_request() || is_link_command(header.command) {
            let refusal = Refusal::new(
                result::COMMAND_UNSUPPORTED,
                "only an application's request can be routed",
            );
            return self.refuse(&mut requester, request, &refusal);
        }
        self.route_by(self.deadline, requester, Sender::default(), request);
    }

    /// [`route`](Self::route), for the callers that need no copy of it inlined.
    #[inline(never)]
    pub(super) fn route_by(
        &mut self,
        deadline: Instant,
        requester: Requester,
        sender: Sender,
        request: &[u8],
    ) {
        self.route(deadline, requester, sender, request);
    }

    #[inline(always)]
    fn route(
        &mut self,
        deadline: Instant,
        mut requester: Requester,
        sender: Sender,
        request: &[u8],
    ) {
        match self.decide(deadline, sender, request) {
            Ok(Decision::Forward { hop, pinned }) => {
                let route_record =
                    sender.peer.map_or(&[][..], |peer| &self.peers.all[peer].route_record);
                let mut transaction = self.spares.take(deadline);
                transaction.request.reserve_exact(request.len() + route_record.len());
                transaction.request.extend_from_slice(request);
                transaction.request.extend_from_slice(route_record);
                patch::length(&mut transaction.request);
                transaction.requester = requester;
                transaction.pinned = pinned;
                transaction.deadline = deadline;
                transaction.fail_over_at = self.fail_over_at.min(deadline);
                self.forward(hop, transaction);
            }
            Ok(Decision::Wait) => self.wait(requester, sender, request, deadline),
            Ok(Decision::Serve) => self.serve(requester, sender, request),
            Err(refusal) => self.refuse(&mut requester, request, &refusal),
        }
    }

    #[inline(always)]
    fn decide(
        &mut self,
        deadline: Instant,
        sender: Sender,
        request: &[u8],
    ) -> Result<Decision, Refusal> {
        Refusal::check_request_flags(&Header::of(request))?;
        let envelope = match Envelope::of(request, self.peers.limits.avps) {
            Ok(envelope) => envelope,
            Err(error) => {
                sender
                    .peer
                    .into_iter()
                    .for_each(|peer| self.peers.all[peer].traffic.malformed += 1);
                return Err(Dictionary::builtin().malformed(error));
            }
        };
        let origin = &self.peers.local.origin;
        if self.draining {
            return Err(Refusal::new(
                result::TOO_BUSY,
                format!("{} is shutting down", origin.host),
            ));
        }
        if self.is_for_us(&envelope) {
            return Ok(Decision::Serve);
        }
        if envelope.has_passed(&origin.host) {
            let reason = format!("the request has passed {} before", origin.host);
            return Err(Refusal::new(result::LOOP_DETECTED, reason));
        }
        let destination =
            envelope.host.and_then(|host| self.peers.destination(host, envelope.realm));
        let search = Search {
            peers: &self.peers,
            pending: &self.pending,
            envelope: &envelope,
            length: request.len()
                + sender.peer.map_or(0, |peer| self.peers.all[peer].route_record.len()),
            sender: sender.peer,
            sender_owed: sender.owed,
            tried: &[],
            destination,
            pinned: destination.is_some(),
            entitled_only: false,
        };
        if let Some(hop) = search.choose(&mut self.routes) {
            return Ok(Decision::Forward { hop, pinned: search.pinned });
        }
        let refusal = self.undeliverable(&search);
        if self.should_wait(&envelope, request.len(), sender, deadline)? {
            Ok(Decision::Wait)
        } else {
            Err(refusal)
        }
    }

    /// RFC 6733 sections 3 (the P flag) and 6.1.4.
    #[inline(always)]
    fn is_for_us(&self, envelope: &Envelope<'_>) -> bool {
        let origin = &self.peers.local.origin;
        match (envelope.host, envelope.realm) {
            _ if !envelope.header.flags.contains(Flags::PROXIABLE) => true,
            (Some(host), _) => same_name(host, &origin.host),
            (None, Some(realm)) => {
                self.applications.serves(envelope.header.application)
                    && same_name(realm, &origin.realm)
            }
            (None, None) => true,
        }
    }

    #[cold]
    fn undeliverable(&self, search: &Search<'_>) -> Refusal {
        let Envelope { header, host, realm, .. } = search.envelope;
        let origin = &self.peers.local.origin;
        match (host, realm) {
            (None, Some(realm)) if self.routes.find(realm, header.application).is_none() => {
                if same_name(realm, &origin.realm) {
                    return self.unsupported_application(header);
                }
                if self.routes.all.is_empty() && !self.applications.is_empty() {
                    return self.realm_not_served(realm);
                }
            }
            _ => {}
        }
        search.explain(&self.routes, None)
    }

    /// Returns the Hop-by-Hop id that the request was given.
    #[inline(always)]
    pub(super) fn forward(&mut self, hop: Hop, mut transaction: Box<Transaction>) -> u32 {
        let links = &mut self.peers.links;
        let link = &mut links.all[hop.link];
        if !self.pending.contains_key(hop.link) {
            self.pending.insert(hop.link, Default::default());
        }
        let pending = &mut self.pending[hop.link];
        let must_wait = !pending.backlog.is_empty() || link.unsent().len() >= SEND_BUFFER_TARGET;
        transaction.peer = hop.peer;
        let transaction = pending.insert(transaction, || link.next_hop_by_hop());
        let hop_by_hop = transaction.hop_by_hop;
        if must_wait {
            pending.backlog.push_back(hop_by_hop);
        } else {
            link.send(hop.link, &mut links.to_flush, &transaction.request, hop_by_hop);
        }
        self.peers.all[hop.peer].traffic.requests_out += 1;
        hop_by_hop
    }
}
