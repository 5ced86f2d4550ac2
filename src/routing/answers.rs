//! An answer's way back, whether a peer made it or we did: RFC 6733 section 6.2.

use super::envelope::session_of;
use super::failover::Setback;
use super::pending::{Requester, Waiter};
use super::router::Router;
use super::screening::Findings;
use super::shaping::Unshaped;
use crate::diameter::{
    Avp, AvpId, Avps, Flags, HEADER_LEN, Header, Malformed, Message, MessageBuilder, avp, edit,
    patch, result,
};
use crate::dictionary::{Dictionary, Refusal};
use crate::peer::{Carried, LinkId, MemberId, PeerId};
use crate::policy::Breach;
use crate::throttle::warn_throttled;

const RESULT_CODE: AvpId = avp::RESULT_CODE.id();

pub(super) struct Reading {
    /// 0 if there is no Result-Code.
    pub code: u32,
    framing: Result<(), Malformed>,
}

#[inline(always)]
pub(super) fn read_answer(
    answer: &[u8],
    max_avps: usize,
    mut visit: impl FnMut(Avp<'_>),
) -> Reading {
    let mut code = 0;
    let framing = Avps::of_message(answer).checked().walk(max_avps, |avp| {
        visit(avp);
        if avp.id() == RESULT_CODE && code == 0 {
            code = avp.data().try_into().map_or(0, u32::from_be_bytes);
        }
    });
    Reading { code, framing }
}

impl Router {
    /// Deals with it, unless it has to be shaped.
    #[inline]
    pub(super) fn answer_from_link(
        &mut self,
        peer: PeerId,
        link: LinkId,
        header: &Header,
        answer: &[u8],
    ) -> Option<Unshaped> {
        let (Reading { code, framing }, Findings { is_foreign, names_inner_agents }) =
            match self.consortium.exists() {
                true => self.screen_answer(peer, link, answer),
                false => (read_answer(answer, self.peers.limits.avps, |_| {}), Findings::default()),
            };
        let refused = matches!(code, result::UNABLE_TO_DELIVER | result::TOO_BUSY);
        let redirects = self.follows_redirects
            && matches!(code, result::REDIRECT_INDICATION | result::REALM_REDIRECT_INDICATION);
        let current = self
            .pending
            .get_mut(link)
            .and_then(|pending| pending.take_answered(header.hop_by_hop, header));
        let transaction = current
            .or_else(|| self.take_overdue(link, header, refused || redirects || framing.is_err()));
        let traffic = &mut self.peers.all[peer].traffic;
        let Some(mut transaction) = transaction else {
            traffic.stray_answers += 1;
            return None;
        };
        traffic.answers_in += 1;
        if let Err(error) = framing {
            traffic.malformed += 1;
            self.fail_over_or_refuse(transaction, Setback::MalformedAnswer(error));
            return None;
        }
        if refused {
            if !is_foreign {
                self.learn_overload(peer, link, &transaction.request, answer);
            }
            transaction = self.retry_refused(transaction)?;
        }
        if is_foreign {
            let reason =
                "the answer names a realm or host that is not listed for its sender's member";
            self.fail(transaction, &Breach::AnswerOrigin.refusal(reason));
            return None;
        }
        if redirects {
            transaction =
                self.follow_redirect(peer, transaction, code, Avps::of_message(answer))?;
        }
        self.totals.count_relayed(header.application, code);
        self.totals.latency.count(self.deadline.saturating_duration_since(transaction.deadline));
        if self.shapes_messages || transaction.course.proxy.is_some() {
            return Some(Unshaped { transaction, names_inner_agents });
        }
        self.send_unchanged(&mut transaction.requester, &transaction.request, answer);
        self.retire(transaction);
        None
    }

    /// Takes the header of an answer that is being stepped over. Any other peer's answer would be
    /// as long, so there is no failover.
    pub(super) fn unreadable_answer(&mut self, link: LinkId, header: &Header, error: Malformed) {
        if let Some(transaction) = self
            .pending
            .get_mut(link)
            .and_then(|pending| pending.take_answered(header.hop_by_hop, header))
        {
            let refusal =
                Refusal::new(result::UNABLE_TO_COMPLY, format!("its answer was dropped: {error}"));
            self.fail(transaction, &refusal);
        }
    }

    /// Answers with an error of our own, and logs why.
    #[cold]
    pub(super) fn refuse(&mut self, requester: &mut Requester, request: &[u8], refusal: &Refusal) {
        if let Some(answer) = self.word_refusal(requester, request, refusal) {
            self.send_own_answer(requester, request, answer);
        }
    }

    /// Counts and logs it. `None` if the requester has gone.
    #[cold]
    pub(super) fn word_refusal(
        &mut self,
        requester: &Requester,
        request: &[u8],
        refusal: &Refusal,
    ) -> Option<Vec<u8>> {
        let (dictionary, now) = (Dictionary::builtin(), self.peers.now);
        if let Some(rule) = &refusal.rule {
            self.totals.count_refusal(rule);
            self.member_of(requester)
                .into_iter()
                .for_each(|member| self.consortium.count_refusal(member));
        }
        let log = match requester {
            Requester::Link { link, .. } => {
                let link = self.peers.links.all.get_mut(*link)?;
                Some((
                    link.peer.map_or("gone", |peer| &*self.peers.all[peer].identity),
                    &mut link.complaints,
                ))
            }
            Requester::Program(Waiter::Ticket(..)) => None,
            Requester::Program(Waiter::Repeat(sent)) if !sent.has_caller() => None,
            Requester::Program(_) => Some(("this node", &mut self.own_complaints)),
        };
        if let Some((from, throttle)) = log {
            warn_throttled!(
                throttle,
                now,
                peer = %from,
                command = %dictionary.short_name(&Header::of(request)),
                code = refusal.code,
                "request refused: {}",
                refusal.reason
            );
        }
        Some(dictionary.refuse(request, &self.peers.local.origin, refusal).into_bytes())
    }

    pub(super) fn send_own_answer(
        &mut self,
        requester: &mut Requester,
        request: &[u8],
        mut answer: Vec<u8>,
    ) {
        self.totals.count_own(Avps::of_message(&answer).get(avp::RESULT_CODE).unwrap_or(0));
        patch::hop_by_hop(&mut answer, Header::of(request).hop_by_hop);
        self.send_answer(requester, request, &answer);
    }

    /// Hides from the requester what it must not see.
    pub(super) fn send_answer(&mut self, requester: &mut Requester, request: &[u8], answer: &[u8]) {
        if !self.hiding.is_used() || matches!(requester, Requester::Program(_)) {
            return self.send_unchanged(requester, request, answer);
        }
        let mut hidden = self.buffers.pop().unwrap_or_default();
        let is_changed = self.hiding.hide(answer, self.member_of(requester), &mut hidden);
        // A Session-Id that came with no alias of ours goes back as it came.
        if is_changed
            && matches!(requester, Requester::Link { knows_alias: false, .. })
            && let Some(sent) = session_of(request).filter(|sent| {
                session_of(&hidden) != Some(sent) && session_of(answer) == Some(sent)
            })
        {
            edit::set(&mut hidden, &[avp::SESSION_ID.into()], sent);
        }
        self.send_unchanged(requester, request, if is_changed { &hidden } else { answer });
        self.buffers.push(hidden);
    }

    #[inline(always)]
    fn send_unchanged(&mut self, requester: &mut Requester, request: &[u8], answer: &[u8]) {
        match self.size_limit(requester) {
            limit if answer.len() > limit => self.send_too_long(requester, request, limit),
            _ => self.deliver(requester, answer),
        }
    }

    /// An answer over the peer's limit would cost it the link, so a short error goes instead.
    #[cold]
    fn send_too_long(&mut self, requester: &mut Requester, request: &[u8], limit: usize) {
        let mut short = MessageBuilder::answer(Header::of(request));
        let session = Avps::of_message(request).first(avp::SESSION_ID.id());
        if let Some(session) = session.filter(|session| session.data().len() < limit / 2) {
            short.copy(session);
        }
        short.add_flags(Flags::ERROR).put(avp::RESULT_CODE, result::UNABLE_TO_COMPLY);
        self.peers.local.origin.write(&mut short);
        short.put(avp::ERROR_MESSAGE, &format!("the answer is over the limit of {limit} bytes"));
        // If hiding makes even this too long, the next has no Session-Id to repeat.
        self.send_own_answer(requester, &request[..HEADER_LEN], short.into_bytes());
    }

    fn member_of(&self, requester: &Requester) -> Option<MemberId> {
        let Requester::Link { link, .. } = requester else { return None };
        self.peers.links.all.get(*link)?.member
    }

    #[inline(always)]
    fn size_limit(&self, requester: &Requester) -> usize {
        let peer = self.peer_of(requester).and_then(|peer| self.peers.all.get(peer));
        peer.map_or(self.peers.limits.message_size, |peer| peer.message_size)
    }

    #[inline(always)]
    pub(super) fn peer_of(&self, requester: &Requester) -> Option<PeerId> {
        let Requester::Link { link, .. } = requester else { return None };
        self.peers.links.all.get(*link)?.peer
    }

    /// If the requester's link has gone, so has the answer: that peer sends the request again.
    #[inline(always)]
    fn deliver(&mut self, requester: &mut Requester, answer: &[u8]) {
        match *requester {
            Requester::Link { link: id, hop_by_hop, cost, .. } => {
                let links = &mut self.peers.links;
                let Some(link) = links.all.get_mut(id) else { return };
                link.owed -= cost as usize;
                // All that was pending may be answered at once, so only more than that is a fault.
                if link.unsent().len() > self.peers.limits.send_queue + self.peers.limits.pending {
                    return self.peers.disconnect(id, "it does not read its answers");
                }
                link.send(id, &mut links.post, answer, hop_by_hop);
                if link.owed == 0 && link.last_word.is_some() {
                    link.say_last_word(id, &mut links.post);
                }
                if let Some(peer) = link.peer {
                    self.peers.all[peer].traffic.answers_out += 1;
                }
            }
            Requester::Program(ref mut waiter) => self.deliver_to_program(waiter, answer),
        }
    }

    #[inline(never)]
    fn deliver_to_program(&mut self, waiter: &mut Waiter, answer: &[u8]) {
        self.repeats.note_answer(answer, answer);
        match std::mem::take(waiter) {
            Waiter::Nobody => {}
            // The task may have stopped waiting.
            Waiter::Task(task) => drop(task.send(Message::from_checked(answer.to_vec()))),
            Waiter::Opener(task, link) => {
                self.peers.tap(link, (Carried::Decrypted, true), answer);
                drop(task.send(Message::from_checked(answer.to_vec())));
            }
            Waiter::Ticket(ticket, client, cost) => {
                self.owed_to_clients.subtract(client, cost as usize);
                self.own_answers.push_back((ticket, answer.to_vec()));
            }
            Waiter::Repeat(sent) => self.repeats.answered(*sent, answer, self.peers.now),
        }
    }
}
