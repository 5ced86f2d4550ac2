//! A request's way in, and what is done with it once `decision` has placed it.

use super::choice::Hop;
use super::decision::{Decision, Draft};
use super::pending::{Requester, Transaction, cost};
use super::protection::Stage;
use super::router::{Router, SEND_BUFFER_TARGET};
use crate::diameter::{Header, patch, result};
use crate::dictionary::Refusal;
use crate::peer::{LinkId, MemberId, Peer, PeerId};

/// Where a request has come from.
#[derive(Clone, Copy, Default)]
pub(super) struct Sender {
    /// `None` for this process.
    pub peer: Option<PeerId>,
    pub member: Option<MemberId>,
    /// The cost of its other requests in hand.
    pub owed: usize,
    /// Whether the request has been held to the rate limits already.
    pub is_counted: bool,
    pub stage: Stage,
}

impl Router {
    #[inline]
    pub(super) fn request_from_link(
        &mut self,
        peer: PeerId,
        link: LinkId,
        request: &[u8],
        knows_alias: bool,
    ) {
        let Peer { traffic, is_stranger, leaving, .. } = &mut self.peers.all[peer];
        let (is_stranger, is_leaving) = (*is_stranger, leaving.is_some());
        traffic.requests_in += 1;
        let state = &mut self.peers.links.all[link];
        let sender = Sender {
            peer: Some(peer),
            member: state.member,
            owed: state.owed,
            ..Sender::default()
        };
        let cost = cost(request.len());
        state.owed += cost;
        let mut requester = Requester::Link {
            link,
            hop_by_hop: Header::of(request).hop_by_hop,
            cost: cost as u32,
            knows_alias,
        };
        let is_behind = state.unsent().len() > self.peers.limits.send_queue / 2;
        if is_behind || is_leaving {
            let reason = if is_behind {
                "earlier answers have not been read"
            } else {
                "this link is being closed"
            };
            return self.refuse(&mut requester, request, &Refusal::new(result::TOO_BUSY, reason));
        }
        if is_stranger && let Err(refusal) = self.check_stranger(link, request) {
            return self.refuse(&mut requester, request, &refusal);
        }
        self.route(Draft::new(sender, self.deadline), requester, request);
    }

    /// [`route`](Self::route), for the callers that need no copy of it inlined.
    #[inline(never)]
    pub(super) fn route_drafted(&mut self, draft: Draft, requester: Requester, request: &[u8]) {
        self.route(draft, requester, request);
    }

    #[inline(always)]
    fn route(&mut self, mut draft: Draft, mut requester: Requester, original: &[u8]) {
        match self.decide(&mut draft, original) {
            Ok(Decision::Forward(hop)) => {
                let transaction = self.begin(requester, &mut draft, original);
                match self.redirects.is_empty() {
                    true => drop(self.forward(hop, transaction)),
                    false => self.forward_by_cache(hop, transaction),
                }
            }
            Ok(Decision::Stranded { redirectors, refusal }) => {
                let transaction = self.begin(requester, &mut draft, original);
                self.rescue_by_cache(&redirectors, transaction, &refusal);
            }
            Ok(Decision::Aside(side, moved_to)) => {
                self.take_aside(side, moved_to, requester, &mut draft, original)
            }
            Ok(Decision::Wait { realm }) => self.wait(requester, &draft, &realm, original),
            Ok(Decision::Redirect { route }) => {
                self.redirect(requester, route, original, draft.edited.is_none())
            }
            Ok(Decision::Serve) => {
                self.serve(requester, &draft, draft.edited.as_deref().unwrap_or(original))
            }
            Err(refusal) => self.refuse(&mut requester, original, &refusal),
        }
        if let Some(buffer) = draft.edited {
            self.buffers.push(buffer);
        }
    }

    #[inline(always)]
    pub(super) fn begin(
        &mut self,
        requester: Requester,
        draft: &mut Draft,
        original: &[u8],
    ) -> Box<Transaction> {
        let request = draft.edited.as_deref().unwrap_or(original);
        let route_record =
            draft.sender.peer.map_or(&[][..], |peer| &self.peers.all[peer].route_record);
        let mut transaction = self.spares.take(draft.deadline);
        transaction.request.reserve_exact(request.len() + route_record.len());
        transaction.request.extend_from_slice(request);
        transaction.request.extend_from_slice(route_record);
        patch::length(&mut transaction.request);
        if draft.course.proxy.is_some()
            && draft.course.proxies().any(|proxy| proxy.rules.alter_what_is_echoed)
        {
            transaction.original = Some(original.into());
        }
        transaction.requester = requester;
        (transaction.sender, transaction.stage) = (draft.sender.peer, draft.sender.stage);
        transaction.course = std::mem::take(&mut draft.course);
        transaction.deadline = draft.deadline;
        transaction.fail_over_at = self.fail_over_at.min(draft.deadline);
        transaction
    }

    /// Returns the Hop-by-Hop id that the request was given, unless it had to be refused.
    #[inline(always)]
    pub(super) fn forward(&mut self, hop: Hop, mut transaction: Box<Transaction>) -> Option<u32> {
        transaction.peer = hop.peer;
        if self.shapes_messages
            && let Err(refusal) = self.shape_request(hop, &transaction.request)
        {
            self.fail(transaction, &refusal);
            return None;
        }
        let links = &mut self.peers.links;
        let link = &mut links.all[hop.link];
        if !self.pending.contains_key(hop.link) {
            self.pending.insert(hop.link, Default::default());
        }
        let pending = &mut self.pending[hop.link];
        let must_wait = !pending.backlog.is_empty() || link.unsent().len() >= SEND_BUFFER_TARGET;
        transaction.shaped.clear();
        if must_wait {
            transaction.shaped.extend_from_slice(&self.shaped);
        }
        let transaction = pending.insert(transaction, || link.next_hop_by_hop());
        let hop_by_hop = transaction.hop_by_hop;
        if must_wait {
            pending.backlog.push_back(hop_by_hop);
        } else {
            let request = if self.shaped.is_empty() { &transaction.request } else { &self.shaped };
            link.send(hop.link, &mut links.post, request, hop_by_hop);
        }
        self.peers.all[hop.peer].traffic.requests_out += 1;
        Some(hop_by_hop)
    }
}
