//! An agent's accounting records and STRs: RFC 4004 sections 4.1.3 and 11.2. A record is kept here
//! until it is acknowledged. An STR only waits for its turn, and is then the router's to repeat.

use std::collections::{HashMap, HashSet};
use std::net::Ipv4Addr;
use std::time::{Duration, Instant, UNIX_EPOCH};

use super::backlog::Backlog;
use super::{Binding, Clock, Role};
use crate::diameter::values::accounting_record_type::{START_RECORD, STOP_RECORD};
use crate::diameter::values::auth_session_state::NO_STATE_MAINTAINED;
use crate::diameter::{Avps, Flags, Message, MessageBuilder, application, avp, command, result};
use crate::dictionary::{Dictionary, Origin};
use crate::mip::avps::{Host, key_lifetime};
use crate::random;
use crate::routing::{Errand, RepeatCount};
use crate::text::Printable;
use crate::throttle::{Throttle, warn_throttled};

const REST: Duration = Duration::from_secs(2);
const MAX_REST: Duration = Duration::from_secs(30);
/// A day's worth.
const MAX_ATTEMPTS: u32 = 2880;

/// What the home server has authorised at one agent.
pub(super) struct Service {
    pub session_id: String,
    pub multi_session_id: Option<String>,
    pub nai: String,
    pub server: Host,
    pub home_address: Ipv4Addr,
    pub home_agent: Ipv4Addr,
    pub authorized_until: Instant,
    features: u32,
    is_stateful: bool,
    filter_rules: Vec<String>,
    /// Tells apart two runs of records under one Session-Id.
    run: String,
    began: Instant,
}

impl Service {
    /// `grant` is an AMA or a HAR.
    pub fn new(
        grant: Avps<'_>,
        nai: &str,
        [home_address, home_agent]: [Ipv4Addr; 2],
        clock: Clock,
    ) -> Self {
        let limits = grant.get(avp::AUTHORIZATION_LIFETIME).into_iter().chain(key_lifetime(grant));
        Self {
            session_id: grant.get(avp::SESSION_ID).unwrap_or_default().to_owned(),
            multi_session_id: grant.get(avp::ACCT_MULTI_SESSION_ID).map(str::to_owned),
            nai: nai.to_owned(),
            server: Host::origin_of(grant).unwrap_or_default(),
            home_address,
            home_agent,
            authorized_until: clock.after(limits.min().unwrap_or(u32::MAX)),
            features: grant.get(avp::MIP_FEATURE_VECTOR).unwrap_or(0),
            is_stateful: grant.get(avp::AUTH_SESSION_STATE) != Some(NO_STATE_MAINTAINED),
            filter_rules: grant.get_all(avp::MIP_FILTER_RULE).map(str::to_owned).collect(),
            run: hex::encode(random::bytes::<8>()),
            began: clock.now,
        }
    }

    fn session(&self) -> (String, String) {
        (self.server.realm.clone(), self.session_id.clone())
    }

    pub fn binding(
        &self,
        role: Role,
        (care_of_address, until): (Ipv4Addr, Instant),
        clock: Clock,
    ) -> Binding {
        Binding {
            role,
            nai: self.nai.clone(),
            home_address: self.home_address,
            home_agent: self.home_agent,
            care_of_address,
            expires: clock.date_of(until),
            authorized_until: clock.date_of(self.authorized_until),
            session_id: self.session_id.clone(),
            multi_session_id: self.multi_session_id.clone(),
            filter_rules: self.filter_rules.clone(),
        }
    }
}

struct Report {
    request: MessageBuilder,
    server: Host,
    attempts: u32,
}

pub(super) struct Reports {
    origin: Origin,
    backlog: Backlog<Report>,
    in_flight: HashMap<u64, Report>,
    last_number: u64,
    /// The sessions whose STR is still wanted, and has not been sent. Each is a realm and a
    /// Session-Id, since a server picks the Session-Id of its HAR.
    ending: HashSet<(String, String)>,
    /// The STRs that have been sent and not answered.
    terminations: RepeatCount,
    complaints: Throttle,
}

impl Reports {
    pub fn new(origin: Origin) -> Self {
        let (backlog, in_flight, last_number, ending, complaints) = Default::default();
        Self {
            origin,
            backlog,
            in_flight,
            last_number,
            ending,
            terminations: RepeatCount::default(),
            complaints,
        }
    }

    pub fn unacknowledged(&self) -> usize {
        let records = self.in_flight.values().filter(|report| report.terminates().is_none());
        self.backlog.waiting() + records.count() + self.terminations.get()
    }

    /// Reports `new`, unless it only extends `old`.
    pub fn begin(&mut self, new: &mut Service, old: Option<Service>, cause: i32, clock: Clock) {
        let place = |service: &Service| (service.multi_session_id.clone(), service.home_address);
        self.ending.remove(&new.session());
        match old {
            Some(old) if old.session_id != new.session_id => self.end(&old, cause, clock),
            Some(old) if place(&old) != place(new) => self.record(&old, Some(cause), clock),
            Some(old) => return (new.run, new.began) = (old.run, old.began),
            None => {}
        }
        self.record(new, None, clock);
    }

    pub fn end(&mut self, service: &Service, cause: i32, clock: Clock) {
        self.record(service, Some(cause), clock);
        self.terminate(service, cause, clock);
    }

    /// Alone, for a session that was granted and never used.
    pub fn terminate(&mut self, service: &Service, cause: i32, clock: Clock) {
        if service.is_stateful {
            let mut request = self.start(command::SESSION_TERMINATION, service);
            request
                .put(avp::AUTH_APPLICATION_ID, application::MOBILE_IPV4)
                .put(avp::TERMINATION_CAUSE, cause);
            self.ending.insert(service.session());
            self.add(request, service, clock);
        }
    }

    /// A stop if it has a cause. We carry no traffic, so there is none to count.
    fn record(&mut self, service: &Service, cause: Option<i32>, clock: Clock) {
        let mut request = self.start(command::ACCOUNTING, service);
        request
            .put(avp::ACCOUNTING_RECORD_TYPE, cause.map_or(START_RECORD, |_| STOP_RECORD))
            .put(avp::ACCOUNTING_RECORD_NUMBER, cause.is_some().into())
            .put(avp::ACCT_APPLICATION_ID, application::MOBILE_IPV4)
            .put(avp::ACCT_SESSION_ID, service.run.as_bytes())
            .put(
                avp::ACCT_MULTI_SESSION_ID,
                service.multi_session_id.as_ref().unwrap_or(&service.session_id),
            )
            .put(avp::ACCT_SESSION_TIME, (clock.now - service.began).as_secs() as u32)
            .put(avp::EVENT_TIMESTAMP, UNIX_EPOCH + clock.date.as_duration().unsigned_abs())
            .put(avp::MIP_FEATURE_VECTOR, service.features)
            .put(avp::MIP_HOME_AGENT_ADDRESS, service.home_agent.into())
            .put(avp::MIP_MOBILE_NODE_ADDRESS, service.home_address.into())
            .put(avp::ACCOUNTING_INPUT_OCTETS, 0)
            .put(avp::ACCOUNTING_INPUT_PACKETS, 0)
            .put(avp::ACCOUNTING_OUTPUT_OCTETS, 0)
            .put(avp::ACCOUNTING_OUTPUT_PACKETS, 0);
        cause.into_iter().for_each(|cause| _ = request.put(avp::TERMINATION_CAUSE, cause));
        self.add(request, service, clock);
    }

    fn start(&self, command: u32, service: &Service) -> MessageBuilder {
        let mut request = MessageBuilder::request(command, application::MOBILE_IPV4);
        self.origin.write(request.put(avp::SESSION_ID, &service.session_id));
        request
            .put(avp::DESTINATION_REALM, &service.server.realm)
            .put(avp::USER_NAME, &service.nai);
        request
    }

    fn add(&mut self, request: MessageBuilder, service: &Service, clock: Clock) {
        let report = Report { request, server: service.server.clone(), attempts: 0 };
        if let Some(oldest) = self.backlog.add(&service.server.realm, report) {
            self.give_up(&oldest, "too many are waiting", clock.now);
        }
    }

    /// The next to send, with its number.
    pub fn next(&mut self, now: Instant) -> Option<(u64, Errand)> {
        while let Some(report) = self.backlog.next(now) {
            if report.terminates().is_some_and(|session| !self.ending.remove(&session)) {
                self.backlog.settle(&report.server.realm, None);
                continue;
            }
            let mut request = report.request.clone();
            if report.attempts > 0 {
                request.add_flags(Flags::RETRANSMITTED);
            }
            // Every other time, any server of the realm may have it.
            if report.attempts % 2 == 0 {
                request.put(avp::DESTINATION_HOST, &report.server.identity);
            }
            let repeat = report.terminates().map(|_| self.terminations.clone());
            self.last_number += 1;
            self.in_flight.insert(self.last_number, report);
            return Some((self.last_number, Errand { repeat, ..request.into() }));
        }
        None
    }

    pub fn answered(&mut self, number: u64, answer: &Message, now: Instant) {
        let Some(mut report) = self.in_flight.remove(&number) else { return };
        let (realm, mut again) = (report.server.realm.clone(), None);
        report.attempts += 1;
        match answer.result_code().unwrap_or(0) {
            _ if report.terminates().is_some() => {}
            2000..3000 | result::UNKNOWN_SESSION_ID => {}
            3000..5000
            | result::UNABLE_TO_COMPLY
            | result::INVALID_CMS_DATA..=result::NO_DSA_RECIPIENT
                if report.attempts < MAX_ATTEMPTS =>
            {
                again = Some((now + MAX_REST.min(REST * report.attempts), report));
            }
            code => self.give_up(&report, &Dictionary::builtin().result_name(code), now),
        }
        self.backlog.settle(&realm, again);
    }

    fn give_up(&mut self, report: &Report, reason: &str, now: Instant) {
        if let Some(session) = report.terminates() {
            self.ending.remove(&session);
        }
        let (avps, header) = (report.request.avps(), report.request.header());
        warn_throttled!(
            self.complaints,
            now,
            user = %Printable::of(avps.get(avp::USER_NAME).unwrap_or_default()),
            session = %Printable::of(avps.get(avp::SESSION_ID).unwrap_or_default()),
            seconds = avps.get(avp::ACCT_SESSION_TIME),
            "an {} is given up: {reason}",
            Dictionary::builtin().short_name(&header)
        );
    }
}

impl Report {
    /// The session that it ends, if it is an STR.
    fn terminates(&self) -> Option<(String, String)> {
        let is_termination = self.request.header().command == command::SESSION_TERMINATION;
        let id = self.request.avps().get(avp::SESSION_ID).filter(|_| is_termination)?;
        Some((self.server.realm.clone(), id.to_owned()))
    }
}
