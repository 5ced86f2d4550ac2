//! Takes a registration to one home agent after another: RFC 4004 sections 5.3 and 5.4.

use std::net::Ipv4Addr;
use std::sync::mpsc::Sender;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};

use foldhash::HashMap;

use super::{Candidate, Flight, Keys};
use crate::diameter::values::auth_session_state::STATE_MAINTAINED;
use crate::diameter::{
    Avps, Message, MessageBuilder, application, avp, command, identifiers, result,
};
use crate::dictionary::{Dictionary, Origin, Refusal};
use crate::home::sessions::Demand;
use crate::home::worker::{Job, Task};
use crate::lock::lock;
use crate::mip::avps::{Host, address_in};
use crate::mip::{Reply, code, is_assigned};
use crate::routing::{Errand, Originate, RepeatCount, Request};
use crate::store::Session;
use crate::text::Printable;

/// How long an agent that has not answered is tried last.
const DISGRACE: Duration = Duration::from_secs(30);

pub(super) type Report = Result<Binding, Setback>;

/// A home agent's acceptance.
pub(super) struct Binding {
    pub candidate: Candidate,
    pub session_id: String,
    pub agent_address: Ipv4Addr,
    /// Unknown only where a co-located node's agent chooses it, or nothing is left to deregister.
    pub address: Option<Ipv4Addr>,
    pub keys: Keys,
    /// The HAA, or the AMR of a co-located node's agent.
    pub word: Message,
}

pub(super) struct Setback {
    pub refusal: Refusal,
    /// The home agent's own denial, for the mobile node.
    pub reply: Option<Vec<u8>>,
    /// Whether no other agent would do better.
    is_final: bool,
}

impl From<Refusal> for Setback {
    fn from(refusal: Refusal) -> Self {
        Self { refusal, reply: None, is_final: false }
    }
}

pub(in crate::home) struct Courier {
    origin: Origin,
    originate: Originate,
    worker: Sender<Job>,
    /// Our own agents, with the time when each last failed to answer.
    silent: Mutex<HashMap<String, Instant>>,
}

impl Courier {
    pub fn new(origin: Origin, originate: Originate, worker: Sender<Job>) -> Arc<Self> {
        Arc::new(Self { origin, originate, worker, silent: Mutex::default() })
    }

    fn silent(&self) -> MutexGuard<'_, HashMap<String, Instant>> {
        lock(&self.silent)
    }

    /// The request comes back to the worker, with the flight's report.
    pub fn dispatch(self: &Arc<Self>, request: Request, mut flight: Box<Flight>) {
        let mut silent = self.silent();
        silent.retain(|_, since| since.elapsed() < DISGRACE);
        let candidates = flight.candidates.as_mut_slice();
        candidates.sort_by_key(|candidate| silent.contains_key(&candidate.agent.identity));
        drop(silent);
        self.clone().try_next(request, flight);
    }

    fn try_next(self: Arc<Self>, request: Request, mut flight: Box<Flight>) {
        let is_open = flight.report.as_ref().is_err_and(|setback| !setback.is_final)
            && !request.is_overdue(Instant::now());
        let Some(candidate) = flight.candidates.next().filter(|_| is_open) else {
            let task = Task { flight: Some(flight), ..Task::new(request) };
            return drop(self.worker.send(Job::Serve(vec![task])));
        };
        let continued = flight.earlier.as_ref().map(|(_, session)| session);
        let session_id = continued
            .filter(|session| {
                Host::new(&session.origin_host, &session.origin_realm) == candidate.agent
            })
            .map_or_else(
                || identifiers::session_id(&self.origin.host),
                |session| session.id.clone(),
            );
        let keys = Keys::new(&flight, request.message().avps());
        let errand = Errand {
            request: self.write(&flight, request.message(), &candidate, &session_id, &keys),
            via: candidate.via.clone(),
            patience: Some(flight.patience),
            repeat: None,
        };
        let originate = self.originate.clone();
        let on_answer = move |answer: Option<Message>| {
            let is_silent =
                answer.as_ref().and_then(Message::result_code).is_none_or(|code| code / 1000 == 3);
            let identity = &candidate.agent.identity;
            match (candidate.is_ours, is_silent) {
                (true, true) => self.silent().insert(identity.clone(), Instant::now()),
                (true, false) => self.silent().remove(identity),
                (false, _) => None,
            };
            let may_be_bound =
                answer.as_ref().is_none_or(|answer| answer.result_code() == Some(result::SUCCESS));
            let report = flight.judge(answer, candidate.clone(), session_id.clone(), keys);
            let is_new = flight.earlier.as_ref().is_none_or(|(_, kept)| kept.id != session_id);
            if may_be_bound && report.is_err() && is_new {
                self.withdraw(&flight, &candidate, &session_id);
            }
            let says_less = |report: &Report| {
                report
                    .as_ref()
                    .is_err_and(|setback| setback.refusal.code == result::HA_NOT_AVAILABLE)
            };
            if !says_less(&report) || says_less(&flight.report) {
                flight.report = report;
            }
            self.try_next(request, flight);
        };
        originate(errand, Box::new(on_answer));
    }

    fn write(
        &self,
        flight: &Flight,
        request: &Message,
        Candidate { agent, is_ours, foreign_server, .. }: &Candidate,
        session_id: &str,
        keys: &Keys,
    ) -> MessageBuilder {
        let mut out = MessageBuilder::request(command::HOME_AGENT_MIP, application::MOBILE_IPV4);
        out.put(avp::SESSION_ID, session_id)
            .put(avp::AUTH_APPLICATION_ID, application::MOBILE_IPV4)
            .put(avp::AUTHORIZATION_LIFETIME, flight.lifetime)
            .put(avp::AUTH_SESSION_STATE, STATE_MAINTAINED);
        self.origin.write(&mut out);
        out.put(avp::DESTINATION_REALM, &agent.realm)
            .put(avp::DESTINATION_HOST, foreign_server.as_ref().unwrap_or(&agent.identity))
            .put(avp::MIP_FEATURE_VECTOR, flight.proof.features);
        let copied = [
            avp::USER_NAME.id(),
            avp::MIP_REG_REQUEST.id(),
            avp::MIP_ORIGINATING_FOREIGN_AAA.id(),
            avp::MIP_HOME_AGENT_HOST.id(),
        ];
        copied
            .into_iter()
            .filter_map(|id| request.avps().first(id))
            .for_each(|avp| _ = out.copy(avp));
        if !is_ours && !agent.identity.is_empty() && request.get(avp::MIP_HOME_AGENT_HOST).is_none()
        {
            match request.get(avp::MIP_CANDIDATE_HOME_AGENT_HOST) {
                Some(offered) if offered.eq_ignore_ascii_case(&agent.identity) => {
                    _ = out.put(avp::MIP_CANDIDATE_HOME_AGENT_HOST, offered)
                }
                _ => agent.write_as_agent(&mut out),
            }
        }
        if is_assigned(&flight.proof.home_agent) {
            out.put(avp::MIP_HOME_AGENT_ADDRESS, flight.proof.home_agent.into());
        }
        if let Some(address) = flight.address.filter(|_| *is_ours) {
            out.put(avp::MIP_MOBILE_NODE_ADDRESS, address.into());
        }
        keys.write_for_home_agent(&mut out);
        Avps::new(&flight.filter_rules).iter().for_each(|rule| _ = out.copy(rule));
        out
    }

    /// Sends an ASR to the home agent that a stored registration has replaced. Its binding would
    /// otherwise outlive the mobile node's move, and keep an address that may go to another.
    pub fn abort_replaced(&self, flight: &Flight) {
        flight.replaced.take().iter().for_each(|former| self.abort(former));
    }

    /// For a registration that fails after its home agent has accepted a HAR. Even a session that
    /// it only continues must end, because the agent now holds it for longer than the store does.
    pub fn take_back(&self, flight: &Flight) {
        if let Ok(Binding { candidate, session_id, word, .. }) = &flight.report
            && !word.header().is_request()
        {
            self.withdraw(flight, candidate, session_id);
        }
    }

    /// An agent that accepts too late, or in vain, would keep a binding that no session stands for.
    fn withdraw(&self, flight: &Flight, Candidate { agent, via, .. }: &Candidate, id: &str) {
        if !agent.identity.is_empty() {
            let session = Session {
                id: id.to_owned(),
                subscriber: flight.subscriber.clone(),
                application: application::MOBILE_IPV4,
                origin_host: agent.identity.clone(),
                origin_realm: agent.realm.clone(),
                via: via.clone(),
                ..Session::default()
            };
            self.abort(&session);
        }
    }

    fn abort(&self, session: &Session) {
        let request = session.request(Demand::Disconnect, &self.origin);
        let repeat = Some(RepeatCount::default());
        let errand = Errand { request, via: session.via.clone(), patience: None, repeat };
        (self.originate)(errand, Box::new(drop));
    }
}

impl Flight {
    fn judge(
        &self,
        answer: Option<Message>,
        mut candidate: Candidate,
        session_id: String,
        keys: Keys,
    ) -> Report {
        let name = candidate.foreign_server.clone().unwrap_or(candidate.agent.identity.clone());
        let setback =
            |code, what: &str| Setback::from(Refusal::new(code, format!("{name} {what}")));
        let answer = answer.ok_or_else(|| {
            setback(result::HA_NOT_AVAILABLE, &format!("did not answer within {:?}", self.patience))
        })?;
        let bytes = answer.get(avp::MIP_REG_REPLY);
        let reply = bytes.and_then(|bytes| Reply::parse(bytes).ok());
        let denial = reply.map(|reply| reply.code).filter(|code| !code::is_accepted(*code));
        match (answer.result_code().unwrap_or(0), denial) {
            (result::SUCCESS, None) if bytes.is_some() => {}
            (_, Some(code::UNKNOWN_HOME_AGENT)) if is_assigned(&self.proof.home_agent) => {
                let what = format!("is not at {}", self.proof.home_agent);
                return Err(setback(result::HA_NOT_AVAILABLE, &what));
            }
            (_, Some(denial)) => {
                let what = format!("denies it with code {denial}: {}", code::meaning(denial));
                return Err(Setback {
                    reply: bytes.map(<[u8]>::to_vec),
                    is_final: denial != code::HA_NO_RESOURCES,
                    ..setback(result::MIP_REPLY_FAILURE, &what)
                });
            }
            (result::SUCCESS, None) => {
                return Err(setback(result::MIP_REPLY_FAILURE, "sent no reply"));
            }
            (code, None) => {
                let text = Printable::of(answer.get(avp::ERROR_MESSAGE).unwrap_or("no reason"));
                let what = format!("gave {}: {text}", Dictionary::builtin().result_name(code));
                let is_of_application = matches!(code, 4005..=4008 | 5024 | 5025);
                return Err(setback(
                    if is_of_application { code } else { result::HA_NOT_AVAILABLE },
                    &what,
                ));
            }
        }
        let pick = |key, in_reply: Option<Ipv4Addr>, asked: Option<Ipv4Addr>| {
            address_in(answer.avps(), key)
                .or(in_reply.filter(is_assigned))
                .or(asked.filter(is_assigned))
        };
        let given = self.address.filter(|_| candidate.is_ours);
        let asked = given.or(Some(self.proof.home_address));
        let address =
            pick(avp::MIP_MOBILE_NODE_ADDRESS, reply.map(|reply| reply.home_address), asked);
        let in_reply = reply.map(|reply| reply.home_agent);
        let agent_address =
            pick(avp::MIP_HOME_AGENT_ADDRESS, in_reply, Some(self.proof.home_agent));
        let is_right =
            self.proof.deregisters || address.is_some() && (given.is_none() || given == address);
        let agent_address = agent_address.filter(|_| is_right).ok_or_else(|| {
            setback(result::MIP_REPLY_FAILURE, "left out an address, or changed the home address")
        })?;
        if let Some(sender) = Host::origin_of(answer.avps())
            .filter(|sender| !candidate.is_ours && sender.realm == candidate.agent.realm)
        {
            candidate.agent.identity = sender.identity;
        }
        Ok(Binding { candidate, session_id, agent_address, address, keys, word: answer })
    }

    /// A co-located node's agent has sent the AMR itself: section 3.3.
    pub(super) fn bind_at_sender(&mut self, request: &Message) -> Report {
        let unknown = |what| Refusal::new(result::HA_NOT_AVAILABLE, format!("{what} is unknown"));
        let candidate = self.candidates.next().ok_or_else(|| unknown("the home agent"))?;
        let in_request =
            |key, signed| address_in(request.avps(), key).or(Some(signed).filter(is_assigned));
        Ok(Binding {
            session_id: request.get(avp::SESSION_ID).unwrap_or_default().to_owned(),
            agent_address: in_request(avp::MIP_HOME_AGENT_ADDRESS, self.proof.home_agent)
                .or(candidate.address)
                .ok_or_else(|| unknown("the home agent's address"))?,
            // Repeating the mobile node's wish would make it our word.
            address: self.address,
            keys: Keys::new(self, request.avps()),
            word: request.clone(),
            candidate,
        })
    }
}
