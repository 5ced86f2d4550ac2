//! Requests that this node serves itself: validation, and the wait for the application.
//! RFC 6733 section 6.1.4.

use std::collections::hash_map::Entry;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Instant;

use foldhash::HashMap;
use smallvec::SmallVec;

use super::application::{Application, Reply, ReplySink, Request};
use super::decision::Draft;
use super::duplicates::{AnswerCache, Kept, fingerprint, is_ticket, may_be_shared};
use super::pending::{Requester, Waiter, cost, has_room};
use super::router::Router;
use super::sender::VerifiedSender;
use crate::diameter::kind::DiameterIdentity;
use crate::diameter::{AvpWriter, Avps, Header, Message, application, avp, command, patch, result};
use crate::dictionary::{Origin, Refusal, return_proxy_info};
use crate::fair_map::Owner;
use crate::peer::StateListener;
use crate::text::Printable;

pub(crate) struct Applications {
    handlers: Vec<Box<dyn Application>>,
    by_id: Vec<(u32, usize)>,
    /// These take what servers ask of a session's client, for any realm.
    access_device: Option<usize>,
    mobility_agents: Option<usize>,
    sink: Arc<ReplySink>,
    pub(super) check_m_bit: bool,
    /// By fingerprint. Several wait where a duplicate has come before the answer.
    working: HashMap<u128, Work>,
    working_cost: usize,
    answered: AnswerCache,
}

struct Work {
    /// The first is the one that the application has.
    waiting: SmallVec<[Arrival; 1]>,
    owner: Owner,
    began: Instant,
    deadline: Instant,
}

/// One copy of a request that is being served.
struct Arrival {
    requester: Requester,
    request: Message,
    is_proved: bool,
}

impl Applications {
    pub fn new(handlers: Vec<Box<dyn Application>>, sink: ReplySink) -> Self {
        let by_id = (handlers.iter().enumerate())
            .flat_map(|(index, handler)| {
                handler.ids().into_iter().map(move |served| (served.id, index))
            })
            .collect();
        Self {
            handlers,
            by_id,
            access_device: None,
            mobility_agents: None,
            sink: Arc::new(sink),
            check_m_bit: true,
            working: HashMap::default(),
            working_cost: 0,
            answered: AnswerCache::default(),
        }
    }

    pub fn add_access_device(&mut self, handler: Box<dyn Application>) {
        self.access_device = Some(self.handlers.len());
        self.handlers.push(handler);
    }

    pub fn add_mobility_agents(&mut self, handler: Box<dyn Application>) {
        self.mobility_agents = Some(self.handlers.len());
        self.handlers.push(handler);
    }

    pub(super) fn client_for(&self, header: &Header, avps: Avps<'_>) -> Option<usize> {
        let is_mobile = || avps.get(avp::AUTH_APPLICATION_ID) == Some(application::MOBILE_IPV4);
        match (header.command, header.application) {
            (command::HOME_AGENT_MIP | command::ABORT_SESSION, application::MOBILE_IPV4) => {
                self.mobility_agents
            }
            (command::ABORT_SESSION, application::COMMON) if is_mobile() => self.mobility_agents,
            (
                command::ABORT_SESSION | command::RE_AUTH,
                application::COMMON | application::NASREQ | application::EAP,
            ) => self.access_device,
            _ => None,
        }
    }

    #[inline]
    pub(super) fn serves_in_realm(&self, header: &Header) -> bool {
        self.serves(application_of(header))
    }

    #[inline]
    pub(super) fn serves(&self, id: u32) -> bool {
        self.handler_of(id).is_some()
    }

    #[inline]
    fn handler_of(&self, id: u32) -> Option<usize> {
        self.by_id.iter().find(|(served, _)| *served == id).map(|(_, index)| *index)
    }

    pub(super) fn is_empty(&self) -> bool {
        self.by_id.is_empty()
    }

    pub(super) fn in_hand(&self) -> usize {
        self.working.len()
    }
}

impl Router {
    pub(super) fn serve(&mut self, mut requester: Requester, draft: &Draft, request: &[u8]) {
        let sender = draft.sender;
        self.overload.arrivals += 1;
        let ticket = match requester {
            Requester::Program(Waiter::Ticket(ticket, ..)) => Some(u128::from(ticket)),
            _ => None,
        };
        let is_by_role = ticket.is_some()
            || matches!(&requester, Requester::Program(Waiter::Repeat(sent)) if !sent.has_caller());
        let handler = match self.admit(request, sender.owed, !is_by_role) {
            Ok(handler) => handler,
            Err(refusal) => return self.refuse_as_server(&mut requester, request, &refusal),
        };
        let credentials = self.credentials_of(draft, request);
        let verified = VerifiedSender::new(&credentials, Avps::of_message(request));
        let local = &mut self.applications;
        let trusted = self.key_paths.as_ref().map_or(&[][..], |paths| &paths.trusted);
        let (fingerprint, owner, is_proved) = match ticket {
            Some(ticket) => (ticket, Owner::default(), true),
            None => {
                (fingerprint(request, verified, trusted), verified.owner(), verified.is_proved())
            }
        };
        if !is_ticket(fingerprint)
            && let Some(Kept { answer, was_proved, .. }) = local.answered.get(owner, fingerprint)
            && (*was_proved == is_proved || may_be_shared(answer, &local.sink.dictionary))
        {
            let answer = with_proxy_info(answer.to_vec(), request);
            self.totals.duplicates += 1;
            return self.send_served(&mut requester, request, answer);
        }
        self.repeats.note_served(request, verified, self.deadline);
        let message = Message::from_checked(request.to_vec());
        local.working_cost += cost(request.len());
        match local.working.entry(fingerprint) {
            Entry::Occupied(work) => {
                self.totals.duplicates += 1;
                work.into_mut().waiting.push(Arrival { requester, request: message, is_proved });
            }
            Entry::Vacant(slot) => {
                slot.insert(Work {
                    waiting: [Arrival { requester, request: message.clone(), is_proved }].into(),
                    owner,
                    began: self.peers.now,
                    deadline: self.deadline,
                });
                let (fingerprint, sink) = (Some(fingerprint), local.sink.clone());
                local.sink.held.fetch_add(cost(request.len()), Ordering::Relaxed);
                local.handlers[handler].handle(Request {
                    message,
                    credentials,
                    provenance: draft.course.provenance.clone(),
                    fingerprint,
                    sink,
                    deadline: self.deadline,
                });
            }
        }
    }

    /// A role on the I/O thread has made its request by the dictionary, so that is not `validated`.
    fn admit(&self, request: &[u8], sender_owed: usize, validated: bool) -> Result<usize, Refusal> {
        let (local, header) = (&self.applications, Header::of(request));
        let client = local.client_for(&header, Avps::of_message(request));
        let handler = client.or(local.handler_of(application_of(&header)));
        let handler = handler.ok_or_else(|| self.unsupported_application(&header))?;
        if validated {
            local.sink.dictionary.validate(request, self.peers.strictness(local.check_m_bit))?;
        }
        if client.is_none() {
            self.check_destination(Avps::of_message(request))?;
        }
        let held = local.working_cost.max(local.sink.held.load(Ordering::Relaxed));
        if !has_room(self.peers.limits.pending, held, request.len(), sender_owed) {
            return Err(Refusal::new(result::TOO_BUSY, "too many requests are being served"));
        }
        Ok(handler)
    }

    /// A request may be ours to process, by its P flag or its Destination-Host, and yet be meant
    /// for another.
    fn check_destination(&self, request: Avps<'_>) -> Result<(), Refusal> {
        let Origin { host, realm } = &self.peers.local.origin;
        let other = |key, ours: &str| {
            request.get::<DiameterIdentity>(key).filter(|name| !name.eq_ignore_ascii_case(ours))
        };
        if let Some(other) = other(avp::DESTINATION_REALM, realm) {
            return Err(self.realm_not_served(other.as_bytes()));
        }
        let Some(other) = other(avp::DESTINATION_HOST, host) else { return Ok(()) };
        Err(Refusal::new(
            result::UNABLE_TO_DELIVER,
            format!("the request is for {other}, and is not proxiable"),
        ))
    }

    pub(super) fn realm_not_served(&self, asked: &[u8]) -> Refusal {
        let Origin { host, realm } = &self.peers.local.origin;
        Refusal::new(
            result::REALM_NOT_SERVED,
            format!("{host} serves realm {realm}, not {}", Printable::of(asked)),
        )
    }

    pub(super) fn unsupported_application(&self, header: &Header) -> Refusal {
        // Every node supports the common application; what it lacks then is the command.
        if header.application == application::COMMON {
            return Refusal::unsupported_command(header);
        }
        let (host, id) = (&self.peers.local.origin.host, header.application);
        let name = if id == application::EAP { ", EAP" } else { "" };
        Refusal::new(
            result::APPLICATION_UNSUPPORTED,
            format!("{host} does not serve application {id}{name}"),
        )
    }

    /// Takes an application's answer. One that comes after the deadline is dropped.
    pub fn reply(&mut self, Reply { fingerprint, mut answer, .. }: Reply) {
        let Some(work) = self.applications.working.remove(&fingerprint) else { return };
        // A failure of the moment must not be replayed to a sender who tries again.
        let is_lasting = |code: u32| {
            code / 1000 != 3 && !matches!(code, result::OUT_OF_SPACE | result::UNABLE_TO_COMPLY)
        };
        let Some(first) = work.waiting.first() else { return };
        let (was_proved, now) = (first.is_proved, self.peers.now);
        if !is_ticket(fingerprint)
            && is_lasting(Avps::of_message(&answer).get(avp::RESULT_CODE).unwrap_or(0))
        {
            self.applications.answered.insert((work.owner, was_proved), fingerprint, &answer, now);
        }
        self.repeats.note_answer(&answer, first.request.as_bytes());
        let mut left = work.waiting.len();
        self.finish(work, |router, Arrival { requester, request, is_proved }| {
            left -= 1;
            let request = request.as_bytes();
            if *is_proved != was_proved
                && !may_be_shared(&answer, &router.applications.sink.dictionary)
            {
                let reason = "a copy of the request from another sender was being served";
                let refusal = Refusal::new(result::TOO_BUSY, reason);
                return router.refuse_as_server(requester, request, &refusal);
            }
            let own = if left == 0 { std::mem::take(&mut answer) } else { answer.clone() };
            router.send_served(requester, request, with_proxy_info(own, request));
        });
    }

    pub fn report_peer_states_to(&mut self, listener: StateListener) {
        self.peers.states.listener = Some(listener);
    }

    /// Tells the applications that no more requests are at hand.
    pub fn flush_applications(&mut self) {
        self.applications.handlers.iter_mut().for_each(|handler| handler.flush());
    }

    fn send_served(&mut self, requester: &mut Requester, request: &[u8], mut answer: Vec<u8>) {
        self.overload.report_own(request, &mut answer);
        self.send_own_answer(requester, request, answer);
    }

    /// With our overload report: RFC 7683 section 5.1.2.
    #[cold]
    fn refuse_as_server(&mut self, requester: &mut Requester, request: &[u8], refusal: &Refusal) {
        if let Some(answer) = self.word_refusal(requester, request, refusal) {
            self.send_served(requester, request, answer);
        }
    }

    pub(super) fn expire_local(&mut self) {
        let now = self.peers.now;
        self.applications.answered.expire(now);
        let overdue = self.applications.working.extract_if(|_, work| work.deadline <= now);
        for (_, work) in overdue.collect::<Vec<_>>() {
            let reason =
                format!("the request was not served within {:?}", self.peers.timers.request);
            let refusal = Refusal::new(result::TOO_BUSY, reason);
            self.finish(work, |router, Arrival { requester, request, .. }| {
                router.refuse_as_server(requester, request.as_bytes(), &refusal)
            });
        }
        self.settle();
    }

    fn finish(&mut self, work: Work, mut answer: impl FnMut(&mut Self, &mut Arrival)) {
        let (count, time) = self.overload.served;
        self.overload.served = (count.saturating_add(1), time + (self.peers.now - work.began));
        self.totals.latency.count(self.peers.now - work.began);
        for mut arrival in work.waiting {
            self.applications.working_cost -= cost(arrival.request.as_bytes().len());
            answer(self, &mut arrival);
        }
    }
}

/// RFC 4004 section 4 ends its sessions under the common application.
#[inline]
fn application_of(header: &Header) -> u32 {
    match (header.application, header.command) {
        (application::COMMON, command::SESSION_TERMINATION) => application::MOBILE_IPV4,
        (id, _) => id,
    }
}

/// A duplicate may have come by another path, so each copy gets its own Proxy-Info back.
fn with_proxy_info(answer: Vec<u8>, request: &[u8]) -> Vec<u8> {
    let mut answer = AvpWriter::from_bytes(answer);
    return_proxy_info(request, &mut answer);
    let mut answer = answer.into_bytes();
    patch::length(&mut answer);
    answer
}
