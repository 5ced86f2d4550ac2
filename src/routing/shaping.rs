//! What is done to a message for the one peer that it goes to or has come from: topology hiding,
//! DOIC on another's behalf, and a proxy's rules on answers.

use super::choice::Hop;
use super::envelope::same_name;
use super::pending::{Requester, Transaction};
use super::requests::Sender;
use super::router::Router;
use crate::diameter::values::auth_session_state::NO_STATE_MAINTAINED;
use crate::diameter::values::termination_cause::SERVICE_NOT_PROVIDED;
use crate::diameter::{Avps, Header, MessageBuilder, avp, command, result};
use crate::dictionary::Refusal;
use crate::peer::{LinkId, PeerId};
use crate::policy::overload::{self, Scope};

fn supports_doic(message: &[u8]) -> bool {
    Avps::of_message(message).first(avp::OC_SUPPORTED_FEATURES.id()).is_some()
}

impl Router {
    #[inline(never)]
    pub(super) fn shape_request(
        &mut self,
        hop: Hop,
        transaction: &mut Transaction,
    ) -> Result<(), Refusal> {
        let Transaction { request, shaped, .. } = transaction;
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

    /// Passes back an answer that may need more than its Hop-by-Hop id changed.
    #[inline(never)]
    pub(super) fn relay_shaped(
        &mut self,
        peer: PeerId,
        link: LinkId,
        mut transaction: Box<Transaction>,
        answer: &[u8],
    ) {
        let mut edited = self.buffers.pop().unwrap_or_default();
        edited.clear();
        edited.extend_from_slice(answer);
        self.apply_doic(peer, link, &transaction.request, &mut edited);
        let rules = transaction
            .course
            .proxy
            .as_ref()
            .map(|proxy| &proxy.rules)
            .filter(|rules| rules.concern_answers());
        let verdict = rules.map_or(Ok(None), |rules| {
            rules.apply(&mut edited, &self.peers.all[peer].identity, |_| {})
        });
        match verdict {
            // RFC 6733 section 6.2.2: a success may be turned into an error, but no error into another.
            Err(refusal)
                if Avps::of_message(answer).result_code().is_some_and(|code| code < 3000) =>
            {
                self.end_session(&transaction.request, answer);
                self.fail(transaction, &refusal);
            }
            _ => {
                let (requester, request) = transaction.owed();
                self.send_answer(requester, request, &edited);
                self.retire(transaction);
            }
        }
        self.buffers.push(edited);
    }

    fn apply_doic(&mut self, id: PeerId, link: LinkId, request: &[u8], answer: &mut Vec<u8>) {
        let (peer, member) = (&self.peers.all[id], self.peers.links.all[link].member);
        if peer.doic {
            let (avps, consortium) = (Avps::of_message(answer), &self.consortium);
            let asked = Avps::of_message(request).get(avp::DESTINATION_REALM);
            let is_from_there = asked
                .zip(avps.get(avp::ORIGIN_REALM))
                .is_some_and(|(asked, origin)| asked.eq_ignore_ascii_case(origin));
            // RFC 7683 section 10: a false report is a denial of service.
            let trusted = |scope, name: &[u8]| match scope {
                _ if !consortium.exists() => {
                    is_from_there || (scope == Scope::Host && same_name(name, &peer.identity))
                }
                Scope::Host => consortium.owner_of_host(name) == member,
                Scope::Realm => consortium.owner_of_realm(name) == member,
            };
            self.overload.reports.learn(
                avps,
                Header::of(answer).application,
                self.peers.now,
                trusted,
            );
            if !supports_doic(request) {
                return overload::withdraw(answer);
            }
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
    fn end_session(&mut self, request: &[u8], answer: &[u8]) {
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
        self.route_by(
            self.deadline,
            Requester::Program(None),
            Sender::default(),
            &termination.into_bytes(),
        );
    }
}
