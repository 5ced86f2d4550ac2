//! Sends an STR or ASR of our own again until it is answered. The other side would otherwise keep
//! a session, and perhaps an address, that we have ended.
//!
//! A Session-Id can be authorised again while its STR or ASR is still waiting here. A repeat
//! would then end the later session. So it is held back while an authorisation request with that
//! Session-Id is under way in either direction, and forgotten when one succeeds.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use tokio::sync::oneshot;

use super::decision::Draft;
use super::pending::{Course, Requester, Waiter, cost};
use super::protection::{Side, Stage};
use super::requests::Sender;
use super::router::Router;
use super::sender::VerifiedSender;
use crate::diameter::kind::DiameterIdentity;
use crate::diameter::{Avps, Flags, Header, Key, Message, avp, command, edit, patch, result};
use crate::dictionary::Dictionary;
use crate::fair_map::{FairMap, Owner};
use crate::text::Printable;
use crate::throttle::{Throttle, warn_throttled};

const FIRST_DELAY: Duration = Duration::from_secs(1);
const MAX_DELAY: Duration = Duration::from_secs(30);
const MAX_AGE: Duration = Duration::from_secs(3600);
const MAX_REQUESTS: usize = 100_000;
const MAX_BYTES: usize = 48 << 20;
/// How many repeats may await an answer from one realm, so that it is not flooded as it recovers.
const MAX_IN_FLIGHT: usize = 256;

/// Counts a role's requests that are still being repeated. Each holds a clone until it is
/// answered or given up.
#[derive(Clone, Default)]
pub(crate) struct RepeatCount(Arc<()>);

impl RepeatCount {
    pub fn get(&self) -> usize {
        Arc::strong_count(&self.0) - 1
    }
}

/// What an STR or ASR is filed under. A later one for the same session replaces it.
#[derive(Clone, PartialEq, Eq, Hash)]
struct RequestKey {
    realm: Owner,
    command: u32,
    session_id: Arc<[u8]>,
}

impl RequestKey {
    /// `realm` is the AVP of `message` that names the other side.
    fn new(message: &[u8], realm: Key<DiameterIdentity>, command: u32) -> Self {
        let avps = Avps::of_message(message);
        Self {
            realm: Owner::named(avps.get(realm).unwrap_or_default().to_ascii_lowercase()),
            command,
            session_id: avps.get(avp::SESSION_ID).unwrap_or_default().as_bytes().into(),
        }
    }
}

/// A request that has had no final answer.
struct Unanswered {
    /// Tells it from an earlier request with the same key.
    number: u64,
    request: Vec<u8>,
    /// The agent to try before the route.
    via: Option<String>,
    /// For a proxy's STR, the course of the request that opened the session.
    course: Option<Course>,
    /// Whether that request went by way of the protector, so that each transmission must too.
    is_for_protector: bool,
    repeats: u32,
    /// Whether another server of the realm may share the sessions of the Destination-Host.
    tries_other_servers: bool,
    /// When it is sent next. `None` while it awaits an answer.
    due: Option<Instant>,
    /// The deadline of the last authorisation request for its session that has come after it.
    held_until: Option<Instant>,
    gives_up_at: Instant,
    _count: Option<RepeatCount>,
}

/// One sending of a request, which waits for its answer.
pub(super) struct Transmission {
    key: RequestKey,
    number: u64,
    is_repeat: bool,
    /// Whether the request's Destination-Host was left out.
    is_for_any_server: bool,
    /// Who wants to know the first outcome.
    caller: Option<oneshot::Sender<Message>>,
}

impl Transmission {
    pub fn has_caller(&self) -> bool {
        self.caller.is_some()
    }
}

pub(super) struct Repeats {
    /// Each destination realm has its share.
    all: FairMap<RequestKey, Unanswered>,
    /// By due time and number.
    schedule: BTreeMap<(Instant, u64), RequestKey>,
    /// The number of repeats that await an answer, by realm.
    in_flight: HashMap<Owner, usize>,
    last_number: u64,
    rng: fastrand::Rng,
    complaints: Throttle,
}

impl Repeats {
    pub fn new(rng: fastrand::Rng) -> Self {
        let (all, schedule, in_flight, last_number, complaints) = Default::default();
        Self { all, schedule, in_flight, last_number, rng, complaints }
    }

    /// Files a request, and gives the waiter for its first transmission.
    fn add(
        &mut self,
        mut unanswered: Unanswered,
        caller: Option<oneshot::Sender<Message>>,
        now: Instant,
    ) -> Waiter {
        let request = &unanswered.request;
        let key = RequestKey::new(request, avp::DESTINATION_REALM, Header::of(request).command);
        let size = cost(request.len() + key.session_id.len());
        self.remove(&key);
        self.last_number += 1;
        unanswered.number = self.last_number;
        self.all.insert(key.realm, key.clone(), unanswered, size);
        while (self.all.len() > MAX_REQUESTS || self.all.cost() > MAX_BYTES)
            && let Some((_, oldest)) = self.all.evict()
        {
            self.unschedule(&oldest);
            self.log_given_up(&oldest, "too many are waiting for its realm", now);
        }
        let number = self.last_number;
        let first =
            Transmission { key, number, is_repeat: false, is_for_any_server: false, caller };
        Waiter::Repeat(Box::new(first))
    }

    fn remove(&mut self, key: &RequestKey) -> Option<Unanswered> {
        let removed = self.all.remove(key.realm, key)?;
        self.unschedule(&removed);
        Some(removed)
    }

    fn unschedule(&mut self, removed: &Unanswered) {
        if let Some(due) = removed.due {
            self.schedule.remove(&(due, removed.number));
        }
    }

    /// The delay doubles each time. Up to a quarter is taken off at random, so that requests
    /// which failed together do not all come back together.
    fn schedule_next(&mut self, key: RequestKey, now: Instant) {
        let Some(unanswered) = self.all.get_mut(key.realm, &key) else { return };
        let delay = MAX_DELAY.min(FIRST_DELAY * (1 << unanswered.repeats.min(16)));
        let due = now + delay.mul_f64(1.0 - self.rng.f64() / 4.0);
        unanswered.due = Some(due);
        self.schedule.insert((due, unanswered.number), key);
    }

    /// The key of a request that is to be sent now.
    fn next_due(&mut self, now: Instant) -> Option<RequestKey> {
        loop {
            let key = self.schedule.first_entry().filter(|first| first.key().0 <= now)?.remove();
            let Some(unanswered) = self.all.get_mut(key.realm, &key) else { continue };
            unanswered.due = None;
            let is_realm_busy = self.in_flight.get(&key.realm).is_some_and(|n| *n >= MAX_IN_FLIGHT);
            if unanswered.gives_up_at <= now {
                self.give_up(&key, "it has had no answer for an hour", now);
            } else if unanswered.held_until.is_some_and(|until| now < until) || is_realm_busy {
                self.schedule_next(key, now);
            } else {
                return Some(key);
            }
        }
    }

    /// Takes the outcome of a transmission, which may be an error of this node's own.
    pub fn answered(&mut self, transmission: Transmission, answer: &[u8], now: Instant) {
        let Transmission { key, number, is_repeat, is_for_any_server, caller } = transmission;
        if let Some(caller) = caller {
            // The caller may have stopped waiting.
            drop(caller.send(Message::from_checked(answer.to_vec())));
        }
        if is_repeat && let Some(count) = self.in_flight.get_mut(&key.realm) {
            *count -= 1;
            if *count == 0 {
                self.in_flight.remove(&key.realm);
            }
        }
        let unanswered = self.all.get_mut(key.realm, &key);
        let Some(unanswered) = unanswered.filter(|found| found.number == number) else { return };
        let answer = Avps::of_message(answer);
        let server = Avps::of_message(&unanswered.request).get(avp::DESTINATION_HOST);
        let is_from_server = (server.zip(answer.get(avp::ORIGIN_HOST)))
            .is_some_and(|(server, origin)| server.eq_ignore_ascii_case(origin));
        match answer.get(avp::RESULT_CODE).unwrap_or(0) {
            2000..3000 => drop(self.remove(&key)),
            code if is_temporary(key.command, code) => self.schedule_next(key, now),
            // That server does not share the session, so only the one that has it can end it.
            _ if is_for_any_server && !is_from_server => {
                unanswered.tries_other_servers = false;
                self.schedule_next(key, now);
            }
            result::UNKNOWN_SESSION_ID => drop(self.remove(&key)),
            code => self.give_up(&key, &Dictionary::builtin().result_name(code), now),
        }
    }

    /// Takes a request that we send, which may take until `deadline`.
    pub fn note_sent(&mut self, request: &[u8], deadline: Instant) {
        self.hold(request, avp::DESTINATION_REALM, deadline, |_| true);
    }

    /// Takes a request that we serve. A peer that merely claims a realm holds back only what is
    /// addressed to itself, or it could cancel the ASR for another's session.
    pub fn note_served(&mut self, request: &[u8], sender: VerifiedSender<'_>, deadline: Instant) {
        self.hold(request, avp::ORIGIN_REALM, deadline, |ours| {
            let addressee = Avps::of_message(ours).get(avp::DESTINATION_HOST);
            !sender.is_direct()
                || sender.speaks_for_realm()
                || addressee.is_some_and(|host| host.eq_ignore_ascii_case(sender.host()))
        });
    }

    /// `realm` is the request's AVP that names the other side.
    fn hold(
        &mut self,
        request: &[u8],
        realm: Key<DiameterIdentity>,
        deadline: Instant,
        concerns: impl Fn(&[u8]) -> bool,
    ) {
        if self.all.is_empty() || !may_authorize(request) {
            return;
        }
        for key in keys_of_session(request, realm) {
            if let Some(unanswered) = self.all.get_mut(key.realm, &key)
                && concerns(&unanswered.request)
            {
                unanswered.held_until = Some(deadline);
            }
        }
    }

    /// Takes an answer that we get or give. `from_other_side` is the message of that exchange
    /// that the other side has made.
    pub fn note_answer(&mut self, answer: &[u8], from_other_side: &[u8]) {
        let is_success = || Avps::of_message(answer).get(avp::RESULT_CODE) == Some(result::SUCCESS);
        if !self.all.is_empty() && may_authorize(answer) && is_success() {
            for key in keys_of_session(from_other_side, avp::ORIGIN_REALM) {
                // A late answer to a request that came before the STR or ASR opens nothing new.
                if self.all.get(key.realm, &key).is_some_and(|found| found.held_until.is_some()) {
                    self.remove(&key);
                }
            }
        }
    }

    fn give_up(&mut self, key: &RequestKey, reason: &str, now: Instant) {
        if let Some(unanswered) = self.remove(key) {
            self.log_given_up(&unanswered, reason, now);
        }
    }

    fn log_given_up(&mut self, unanswered: &Unanswered, reason: &str, now: Instant) {
        let avps = Avps::of_message(&unanswered.request);
        warn_throttled!(
            self.complaints,
            now,
            realm = %Printable::of(avps.get(avp::DESTINATION_REALM).unwrap_or_default()),
            session = %Printable::of(avps.get(avp::SESSION_ID).unwrap_or_default()),
            repeats = unanswered.repeats,
            "an {} is given up: {reason}",
            Dictionary::builtin().short_name(&Header::of(&unanswered.request))
        );
    }

    /// Gives up all that are left, when the node stops.
    pub fn abandon(&mut self) {
        if !self.all.is_empty() {
            let count = std::mem::take(&mut self.all).len();
            tracing::warn!(count, "unanswered STRs or ASRs are given up: the node is stopping");
            self.schedule.clear();
        }
    }
}

/// Whether the request has not reached its destination, or may fare better later.
fn is_temporary(command: u32, code: u32) -> bool {
    match code {
        result::UNABLE_TO_DELIVER..=result::LOOP_DETECTED | 4002..5000 => true,
        result::INVALID_CMS_DATA..=result::NO_DSA_RECIPIENT => true,
        // A client that answers an ASR so has decided to keep the session: RFC 6733 section 8.5.2.
        result::UNABLE_TO_COMPLY => command == command::SESSION_TERMINATION,
        _ => false,
    }
}

/// Whether this is a request, or the answer to one, that can open or extend a session.
fn may_authorize(message: &[u8]) -> bool {
    use command::{ABORT_SESSION, ACCOUNTING, RE_AUTH, SESSION_TERMINATION};
    ![SESSION_TERMINATION, ABORT_SESSION, RE_AUTH, ACCOUNTING]
        .contains(&Header::of(message).command)
}

/// The keys of the STR and of the ASR for the session of `message`.
fn keys_of_session(message: &[u8], realm: Key<DiameterIdentity>) -> [RequestKey; 2] {
    let termination = RequestKey::new(message, realm, command::SESSION_TERMINATION);
    [RequestKey { command: command::ABORT_SESSION, ..termination.clone() }, termination]
}

impl Router {
    /// Sends an STR or ASR for a role on the I/O thread, and repeats it until it is answered.
    /// Nobody waits for the answer, and the router logs a failure.
    pub fn originate_until_answered(&mut self, request: &[u8]) {
        let waiter = self.repeats.add(self.unanswered(request), None, self.peers.now);
        self.route_own(waiter, request);
    }

    /// The same for a task, which gets the first outcome. Each transmission leaves by `via` if
    /// it can, as in [`by_way_of`](Self::by_way_of).
    pub fn originate_until_answered_via(
        &mut self,
        request: &[u8],
        via: Option<String>,
        count: Option<RepeatCount>,
        first_outcome: oneshot::Sender<Message>,
    ) {
        let unanswered = Unanswered { via: via.clone(), _count: count, ..self.unanswered(request) };
        let waiter = self.repeats.add(unanswered, Some(first_outcome), self.peers.now);
        self.route_own_via(via.as_deref(), waiter, request);
    }

    /// The waiter for an STR that a proxy sends in its client's name. It is made of what the
    /// proxy's rules have already changed, so its repeats do not pass them again.
    pub(super) fn repeat_for_client(
        &mut self,
        request: &[u8],
        course: &Course,
        is_for_protector: bool,
    ) -> Waiter {
        // A reload may number the members anew.
        let course = Some(Course { source: None, ..course.clone() });
        self.repeats.add(
            Unanswered { course, is_for_protector, ..self.unanswered(request) },
            None,
            self.peers.now,
        )
    }

    fn unanswered(&self, request: &[u8]) -> Unanswered {
        Unanswered {
            number: 0,
            request: request.to_vec(),
            via: None,
            course: None,
            is_for_protector: false,
            repeats: 0,
            tries_other_servers: Header::of(request).command == command::SESSION_TERMINATION
                && Avps::of_message(request).get(avp::DESTINATION_HOST).is_some(),
            due: None,
            held_until: None,
            gives_up_at: self.peers.now + MAX_AGE,
            _count: None,
        }
    }

    pub(super) fn send_due_repeats(&mut self) {
        while let Some(key) = self.repeats.next_due(self.peers.now) {
            let Some(unanswered) = self.repeats.all.get_mut(key.realm, &key) else { continue };
            unanswered.repeats += 1;
            let mut request = unanswered.request.clone();
            patch::add_flags(&mut request, Flags::RETRANSMITTED);
            // The server may be gone for good, and another of its realm may share its store.
            let is_for_any_server = unanswered.tries_other_servers && unanswered.repeats % 2 == 0;
            if is_for_any_server {
                edit::remove(&mut request, &[avp::DESTINATION_HOST.into()]);
            }
            let (via, course) = (unanswered.via.clone(), unanswered.course.clone());
            let (number, is_for_protector) = (unanswered.number, unanswered.is_for_protector);
            *self.repeats.in_flight.entry(key.realm).or_default() += 1;
            let repeat =
                Transmission { key, number, is_repeat: true, is_for_any_server, caller: None };
            let waiter = Waiter::Repeat(Box::new(repeat));
            match course {
                None => self.route_own_via(via.as_deref(), waiter, &request),
                Some(course) if is_for_protector => {
                    let mut draft =
                        Draft { course, ..Draft::new(Sender::default(), self.deadline) };
                    let requester = Requester::Program(waiter);
                    self.take_aside(Side::Departure, None, requester, &mut draft, &request);
                }
                Some(course) => {
                    let sender = Sender { stage: Stage::Sealed, ..Sender::default() };
                    let draft = Draft { course, ..Draft::new(sender, self.deadline) };
                    self.route_drafted(draft, Requester::Program(waiter), &request);
                }
            }
        }
    }
}
