//! What is done to a message for the one peer that it goes to or has come from: topology hiding,
//! DOIC on another's behalf, and a proxy's rules on answers.

use super::choice::Hop;
use super::decision::Draft;
use super::envelope::{is_in_realm, same_name, session_of};
use super::pending::{Requester, Transaction};
use super::protection::Side;
use super::requests::Sender;
use super::router::Router;
use crate::diameter::values::auth_session_state::NO_STATE_MAINTAINED;
use crate::diameter::values::termination_cause::SERVICE_NOT_PROVIDED;
use crate::diameter::{Avps, Header, MessageBuilder, avp, command, edit, result};
use crate::dictionary::Refusal;
use crate::peer::{LinkId, PeerId};
use crate::policy::overload::{self, Scope};

fn supports_doic(message: &[u8]) -> bool {
    overload::is_announced(Avps::of_message(message))
}

/// A transaction whose answer is to be passed back, and may need more than its Hop-by-Hop id changed.
pub(super) struct Unshaped {
    pub transaction: Box<Transaction>,
    pub names_inner_agents: bool,
}

impl Router {
    /// Leaves in `self.shaped` the request as `hop` is to see it, or nothing if that is no different.
    #[inline(never)]
    pub(super) fn shape_request(&mut self, hop: Hop, request: &[u8]) -> Result<(), Refusal> {
        let shaped = &mut self.shaped;
        let (peer, reader) = (&self.peers.all[hop.peer], self.peers.links.all[hop.link].member);
        if !(self.hiding.is_used() && self.hiding.hide(request, reader, shaped)) {
            shaped.clear();
        }
        if peer.doic && !supports_doic(request) {
            if shaped.is_empty() {
                shaped.extend_from_slice(request);
            }
            overload::announce(shaped);
        }
        if shaped.len() > peer.message_size {
            let reason = format!(
                "the request has grown beyond the {} bytes that its peer takes",
                peer.message_size
            );
            return Err(Refusal::new(result::UNABLE_TO_DELIVER, reason));
        }
        Ok(())
    }

    #[inline(never)]
    pub(super) fn relay_shaped_copy(
        &mut self,
        peer: PeerId,
        link: LinkId,
        unshaped: Unshaped,
        answer: &[u8],
    ) {
        let mut copy = self.buffers.pop().unwrap_or_default();
        answer.clone_into(&mut copy);
        self.relay_shaped(peer, link, unshaped, &mut copy);
        self.buffers.push(copy);
    }

    /// Before `hiding` goes, notes what the requests in hand were sent as, for [`restore_echo`].
    pub(super) fn remember_aliases(&mut self) {
        for (link, pending) in
            self.pending.iter_mut().filter(|_| self.hiding.is_used()).collect::<Vec<_>>()
        {
            let reader = self.peers.links.all.get(link).and_then(|link| link.member);
            pending.revise(|Transaction { request, shaped, .. }| {
                if shaped.is_empty() && !self.hiding.hide(request, reader, shaped) {
                    shaped.clear();
                }
            });
        }
    }
    #[inline(never)]
    pub(super) fn relay_shaped(
        &mut self,
        peer: PeerId,
        link: LinkId,
        Unshaped { mut transaction, names_inner_agents }: Unshaped,
        answer: &mut Vec<u8>,
    ) {
        self.apply_doic(peer, link, &transaction.request, answer);
        restore_echo(&transaction, answer);
        if names_inner_agents {
            edit::remove(answer, &[avp::ROUTE_RECORD.into()]);
            restore_proxy_info(transaction.owed().1, answer);
        }
        let from = &self.peers.all[peer].identity;
        let verdict = transaction.course.apply_to_answer(answer, from);
        if self.peers.links.all[link].member.is_none() {
            self.hide_as_before(peer, &transaction.requester, answer);
        }
        match verdict {
            Err(refusal) => {
                self.end_session(Some(Hop { peer, link }), &transaction, answer);
                self.fail(transaction, &refusal);
            }
            _ => {
                let (requester, request) = transaction.owed();
                self.send_answer(requester, request, answer);
                self.retire(transaction);
            }
        }
    }

    /// For an answer from a peer that a reload has taken out of a member that hides.
    fn hide_as_before(&mut self, peer: PeerId, requester: &Requester, answer: &mut Vec<u8>) {
        let (from, reader) = (
            &self.peers.all[peer].identity,
            self.peer_of(requester).map(|peer| &self.peers.all[peer].identity),
        );
        let former =
            self.former_hiding.iter_mut().rev().find(|(former, _)| former.covers(from.as_bytes()));
        let (Some((former, _)), Some(reader), mut hidden) = (former, reader, Vec::new()) else {
            return;
        };
        if former.hide_beyond(&self.hiding, answer, reader, &mut hidden) {
            *answer = hidden;
        }
    }

    /// Takes the overload reports in an answer, if its peer is set to give them.
    pub(super) fn learn_overload(
        &mut self,
        id: PeerId,
        link: LinkId,
        request: &[u8],
        answer: &[u8],
    ) {
        let (peer, member) = (&self.peers.all[id], self.peers.links.all[link].member);
        if !peer.doic {
            return;
        }
        let (avps, consortium) = (Avps::of_message(answer), &self.consortium);
        // Any sender can have a request for any realm sent to a peer, by naming it as the host.
        let leads_there = |realm: &&str| {
            let named = Avps::of_message(request).get(avp::DESTINATION_HOST);
            named.is_none_or(|host| !host.eq_ignore_ascii_case(&peer.identity))
                || is_in_realm(peer.identity.as_bytes(), realm)
                || self.routes.lead_through(realm, &peer.identity, true)
        };
        let asked = Avps::of_message(request).get(avp::DESTINATION_REALM).filter(leads_there);
        let is_from_there = || {
            asked
                .zip(avps.get(avp::ORIGIN_REALM))
                .is_some_and(|(asked, origin)| asked.eq_ignore_ascii_case(origin))
        };

        // RFC 7683 section 10: a false report is a denial of service.
        let trusted = |scope, name: &[u8]| match scope {
            Scope::Realm if !consortium.exists() => is_from_there(),
            Scope::Host if !consortium.exists() => {
                same_name(name, &peer.identity)
                    || asked.is_some_and(|asked| is_in_realm(name, asked))
            }
            Scope::Host => consortium.owner_of_host(name) == member,
            Scope::Realm => consortium.owner_of_realm(name) == member,
        };
        self.overload.reports.learn(
            member.ok_or(id),
            avps,
            Header::of(answer).application,
            self.peers.now,
            trusted,
        );
    }

    fn apply_doic(&mut self, id: PeerId, link: LinkId, request: &[u8], answer: &mut Vec<u8>) {
        self.learn_overload(id, link, request, answer);
        let peer = &self.peers.all[id];
        if peer.doic && !supports_doic(request) {
            return overload::withdraw(answer);
        }
        let is_its_own = || {
            Avps::of_message(answer)
                .get(avp::ORIGIN_HOST)
                .is_some_and(|host| host.eq_ignore_ascii_case(&peer.identity))
        };
        if peer.capacity.is_some()
            && supports_doic(request)
            && !supports_doic(answer)
            && is_its_own()
        {
            self.overload.report_for_peer(id, answer);
        }
    }

    /// The client will not use the session that the server has just granted: section 6.2.2.
    /// The STR leaves as the request did: by `hop`, or without one, by way of the protector.
    pub(super) fn end_session(&mut self, hop: Option<Hop>, refused: &Transaction, answer: &[u8]) {
        let request = &refused.request;
        let (header, asked, granted) =
            (Header::of(request), Avps::of_message(request), Avps::of_message(answer));
        let has_session = asked.get(avp::AUTH_APPLICATION_ID).is_some()
            && granted.get(avp::AUTH_SESSION_STATE) != Some(NO_STATE_MAINTAINED)
            && ![command::SESSION_TERMINATION, command::RE_AUTH, command::ABORT_SESSION]
                .contains(&header.command);
        if !has_session {
            return;
        }
        let mut termination =
            MessageBuilder::request(command::SESSION_TERMINATION, header.application);
        let copied = [
            avp::SESSION_ID.id(),
            avp::ORIGIN_HOST.id(),
            avp::ORIGIN_REALM.id(),
            avp::DESTINATION_REALM.id(),
            avp::AUTH_APPLICATION_ID.id(),
        ];
        copied
            .into_iter()
            .filter_map(|id| asked.first(id))
            .for_each(|avp| _ = termination.copy(avp));
        granted
            .get(avp::ORIGIN_HOST)
            .into_iter()
            .for_each(|server| _ = termination.put(avp::DESTINATION_HOST, server));
        termination.put(avp::TERMINATION_CAUSE, SERVICE_NOT_PROVIDED);
        // It is made of what the rules have already changed, so it does not pass them again.
        let mut draft = Draft::new(Sender::default(), self.deadline);
        draft.course = refused.course.clone();
        let termination = termination.into_bytes();
        let waiter = self.repeat_for_client(&termination, &refused.course, hop.is_none());
        let requester = Requester::Program(waiter);
        let Some(hop) = hop else {
            return self.take_aside(Side::Departure, None, requester, &mut draft, &termination);
        };
        let transaction = self.begin(requester, &mut draft, &termination);
        self.forward(hop, transaction);
    }
}

/// Puts back the Session-Id and Proxy-Info that the requester sent, where the peer was given
/// others: RFC 6733 section 6.2. Aliases are among those only if a reload has taken their key.
pub(super) fn restore_echo(transaction: &Transaction, answer: &mut Vec<u8>) {
    let Transaction { request, shaped, original, .. } = transaction;
    if original.is_none() && (shaped.is_empty() || session_of(answer) == session_of(request)) {
        return;
    }
    let sent = original.as_deref().unwrap_or(request);
    let is_echo =
        [request, transaction.on_the_wire()].map(session_of).contains(&session_of(answer));
    if let Some(id) = session_of(sent).filter(|_| is_echo) {
        edit::set(answer, &[avp::SESSION_ID.into()], id);
    }
    restore_proxy_info(sent, answer);
}

pub(super) fn restore_proxy_info(sent: &[u8], answer: &mut Vec<u8>) {
    let path = [avp::PROXY_INFO.into()];
    edit::remove(answer, &path);
    Avps::of_message(sent)
        .with_id(path[0].id)
        .for_each(|info| edit::add(answer, &path, info.data()));
}
