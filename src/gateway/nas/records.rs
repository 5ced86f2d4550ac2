//! Accounting-Request to ACR, which is acknowledged only once the home server has stored it.
//!
//! The Session-Id and the record's number are made from the request alone. So a record that the
//! client sends anew, even to another gateway, is known at home as the same one.

use std::sync::Arc;

use aws_lc_rs::digest;

use super::clients::{NO_REALM, Source, Target};
use super::restarts::Restart;
use super::{Arrival, Home, NasSide, Visit, Waiting, describe_failure, result_of, tokens};
use crate::diameter::values::accounting_record_type::{
    EVENT_RECORD, INTERIM_RECORD, START_RECORD, STOP_RECORD,
};
use crate::diameter::values::termination_cause::LOGOUT;
use crate::diameter::{Avps, MessageBuilder, avp, command, result};
use crate::fair_map::Owner;
use crate::gateway::counts::Dropped;
use crate::gateway::sessions::{Marks, OF_ONE_LOGIN, Session};
use crate::gateway::wire::Wire;
use crate::radius::attribute::*;
use crate::radius::codes::status;
use crate::radius::translate::{carry, termination_cause};
use crate::radius::{Code, Packet, PacketBuilder};
use crate::routing::Router;

/// How many of a user's latest logins such a record is held against.
const MAX_NAMESAKES: usize = 8;
/// The Acct-Session-Ids that one session is known to have at once.
const MAX_OPEN: usize = 16;

pub(super) struct Record {
    pub arrival: Arc<Arrival>,
    pub status: u32,
    /// That of the ACR, and that of the login if it is known.
    pub session_id: Arc<str>,
    pub login_id: Arc<str>,
    pub realm: Target,
    pub restart: Option<Restart>,
}

impl NasSide {
    pub fn account(&mut self, wire: &mut Wire, router: &mut Router, arrival: Arrival) {
        let arrival = Arc::new(arrival);
        let (packet, client) = (arrival.packet(), &arrival.client);
        let Some(status) = packet.integer(ACCT_STATUS_TYPE) else {
            return arrival.leave_unanswered(
                wire,
                Dropped::Malformed,
                None,
                "it has no Acct-Status-Type",
            );
        };
        let class = tokens::session_in_class(packet);
        let session_id = class.map_or_else(|| derived_session_id(&arrival), |(_, id)| id.into());
        let application = self.clients.accounting_application;
        let named = || self.clients.realm_for(client, packet, (router, application));
        if matches!(status, status::ACCOUNTING_ON | status::ACCOUNTING_OFF) {
            let named = named();
            return self.announce_restart(wire, router, &arrival, (status, session_id), named);
        }
        let stopped_in = self
            .stops
            .peek(&session_id)
            .filter(|(usage, _)| status == status::STOP && *usage == usage_in(packet))
            .map(|(_, realm)| realm.clone());
        let is_bound = class.is_some() || stopped_in.is_some();
        let login_id = (!is_bound)
            .then(|| self.login_of(&arrival, wire.date))
            .flatten()
            .unwrap_or(session_id.clone());
        let of_login = (self.visit_of(&arrival, &login_id).map(|visit| visit.home.realm.clone()))
            .or(stopped_in)
            .or_else(|| tokens::realm_in_class(packet).map(|(_, realm)| realm.into()));
        let Some(realm) = of_login.map(|realm| (realm, Source::Login)).or_else(named) else {
            return arrival.leave_unanswered(wire, Dropped::NotServed, None, NO_REALM);
        };
        self.send_record(
            wire,
            router,
            Record { arrival, status, session_id, login_id, realm, restart: None },
        );
    }

    pub(super) fn send_record(&mut self, wire: &mut Wire, router: &mut Router, record: Record) {
        let client = record.arrival.client.clone();
        match translate(wire, &record, self.clients.accounting_application) {
            Ok(request) => self.send(router, &client, request, Waiting::Record(record)),
            Err(reason) => record.arrival.leave_unanswered(wire, Dropped::Malformed, None, &reason),
        }
    }

    /// One that came after the record's event is the user's next.
    fn login_of(&self, arrival: &Arrival, date: i64) -> Option<Arc<str>> {
        let marks = Marks::of(arrival.packet());
        let fits = |Session { marks: theirs, detail }: &Session<Visit>| {
            detail.client.name == arrival.client.name
                && detail.since <= arrival.event_time(date) + 1
                && theirs.agree_on(&marks, &OF_ONE_LOGIN)
        };
        self.sessions
            .find(Owner::named(&*arrival.client.name), &marks, MAX_NAMESAKES, fits)
            .into_iter()
            .next()
    }

    /// A Class gives a client no hold on the sessions of another visited realm.
    fn visit_of(&self, arrival: &Arrival, id: &str) -> Option<&Visit> {
        let visit = &self.sessions.get(Owner::named(&*arrival.client.name), id)?.detail;
        (visit.client.origin.realm == arrival.client.origin.realm).then_some(visit)
    }

    pub(super) fn answer_record(
        &mut self,
        wire: &mut Wire,
        router: &mut Router,
        record: Record,
        answer: &[u8],
    ) {
        let Record { arrival, status, session_id, realm: (realm, source), restart, .. } = &record;
        let (avps, code) = (Avps::of_message(answer), result_of(answer, session_id));
        if !matches!(code, result::SUCCESS | result::LIMITED_SUCCESS) {
            let reason = format!("{} (realm {realm}, {source})", describe_failure(avps, code));
            return arrival.leave_unanswered(wire, Dropped::NotServed, None, &reason);
        }
        if let Some(restart) = restart {
            if !self.note_restart_stored(arrival, restart, realm) {
                return;
            }
        } else if matches!(*status, status::START | status::INTERIM_UPDATE | status::STOP) {
            self.follow_session(wire, router, &record, avps);
        }
        acknowledge(wire, arrival);
    }

    /// The STR goes out before the Stop is acknowledged, so that it is ahead of the user's next login.
    fn follow_session(
        &mut self,
        wire: &Wire,
        router: &mut Router,
        record: &Record,
        answer: Avps<'_>,
    ) {
        let Record { arrival, status, session_id, login_id: id, realm: (realm, _), .. } = record;
        let (packet, known) = (arrival.packet(), self.visit_of(arrival, id));
        if known.is_none() && self.sessions.get(Owner::named(&*arrival.client.name), id).is_some() {
            return;
        }
        let home = known.map_or_else(
            || Home {
                answered_as: Home::other_realm(realm, answer),
                ..Home::of_realm(realm.clone())
            },
            |visit| visit.home.clone(),
        );
        let (this, has_class) =
            (open_id(packet.first(ACCT_SESSION_ID)), tokens::session_in_class(packet).is_some());
        let is_new = known.is_none_or(|visit| !visit.open.contains(&this));
        let is_lost = !has_class && id == session_id;
        if is_new && has_class {
            self.end_earlier_login(router, arrival, id);
        }
        if *status == status::START {
            self.stops.remove(session_id);
        }
        if *status != status::STOP {
            if id != session_id {
                self.logins_by_record.insert(session_id.clone(), id.clone());
            }
            return self.sessions.note(
                Owner::named(&*arrival.client.name),
                id,
                Marks::of(packet),
                |earlier| {
                    let mut visit = arrival.visit(home, earlier, arrival.event_time(wire.date));
                    if is_new && visit.open.len() < MAX_OPEN {
                        visit.open.push(this);
                    }
                    visit
                },
            );
        }
        self.logins_by_record.remove(session_id);
        let is_repeat = !has_class
            && self
                .stops
                .insert(session_id.clone(), (usage_in(packet), realm.clone()))
                .is_some_and(|(usage, _)| usage == usage_in(packet));
        if self.close(Owner::named(&*arrival.client.name), id, this) && !is_repeat {
            let cause =
                packet.integer(ACCT_TERMINATE_CAUSE).and_then(termination_cause).unwrap_or(LOGOUT);
            self.terminate(router, &arrival.client, id, &home, cause, |request| {
                match is_lost {
                    true => describe_place(wire, arrival, request),
                    false => arrival.name_user(request),
                }
                // We have guessed the session, and its server may know better.
                packet
                    .first(ACCT_SESSION_ID)
                    .filter(|_| !has_class)
                    .into_iter()
                    .for_each(|id| _ = request.put(avp::ACCT_SESSION_ID, id));
            });
        }
    }

    /// Returns whether that was the session's last. A PDP context can have secondary ones, and a
    /// Wi-Fi login several associations.
    fn close(&mut self, owner: Owner, id: &str, this: u32) -> bool {
        let open = self.sessions.detail_mut(owner, id).map(|visit| &mut visit.open);
        let is_last =
            open.is_none_or(|open| (open.retain(|other| *other != this), open.is_empty()).1);
        if is_last {
            self.sessions.remove(owner, id);
        }
        is_last
    }

    /// A NAS that logs its user in again without State gets a new session, and goes on counting
    /// under the old Acct-Session-Id. No Stop will come for the earlier one.
    fn end_earlier_login(&mut self, router: &mut Router, arrival: &Arrival, new_id: &str) {
        let (marks, this) =
            (Marks::of(arrival.packet()), open_id(arrival.packet().first(ACCT_SESSION_ID)));
        let had_it = |Session { marks: theirs, detail }: &Session<Visit>| {
            detail.client.name == arrival.client.name
                && detail.open.contains(&this)
                && theirs.agree_on(&marks, &OF_NAS)
                && theirs.agree_on(&marks, &[USER_NAME, CALLING_STATION_ID])
        };
        let earlier = self
            .sessions
            .find(Owner::named(&*arrival.client.name), &marks, MAX_NAMESAKES, had_it)
            .into_iter();
        for id in earlier.filter(|id| **id != *new_id && marks.get(ACCT_SESSION_ID).is_some()) {
            if let Some(home) = self
                .sessions
                .get(Owner::named(&*arrival.client.name), &id)
                .map(|session| session.detail.home.clone())
                && self.close(Owner::named(&*arrival.client.name), &id, this)
            {
                self.terminate(router, &arrival.client, &id, &home, LOGOUT, |request| {
                    arrival.name_user(request)
                });
            }
        }
    }
}

/// What stands for an Acct-Session-Id among those of a session.
pub(super) fn open_id(acct_session_id: Option<&[u8]>) -> u32 {
    digest_of([acct_session_id]) as u32
}

fn usage_in(stop: Packet<'_>) -> u128 {
    digest_of(
        [ACCT_SESSION_TIME, ACCT_INPUT_OCTETS, ACCT_OUTPUT_OCTETS, NAS_PORT]
            .map(|kind| stop.first(kind)),
    )
}

/// For the STR of a session whose login we have not seen, so that its server can tell which it is.
fn describe_place(wire: &Wire, stop: &Arrival, request: &mut MessageBuilder) {
    let is_telling = |kind, _: &[u8]| {
        OF_NAS.contains(&kind) || [USER_NAME, NAS_PORT, CALLING_STATION_ID].contains(&kind)
    };
    if stop.write_avps(&wire.dictionary, is_telling, request).is_ok() {
        request.put(avp::ACCT_DELAY_TIME, stop.packet().integer(ACCT_DELAY_TIME).unwrap_or(0));
    }
}

fn translate(wire: &Wire, record: &Record, application: u32) -> Result<MessageBuilder, String> {
    let Record { arrival, status, session_id, realm: (realm, _), restart, .. } = record;
    let packet = arrival.packet();
    let seconds = packet.integer(ACCT_SESSION_TIME).unwrap_or(0).min(u32::MAX / 2 - 1);
    let (kind, number) = match *status {
        status::START => (START_RECORD, 0),
        status::INTERIM_UPDATE => (INTERIM_RECORD, 2 * seconds + 1),
        status::STOP => (STOP_RECORD, 2 * seconds + 2),
        _ => (EVENT_RECORD, 0),
    };
    let mut request = arrival.client.start(command::ACCOUNTING, application, session_id, realm);
    request
        .put(avp::ACCOUNTING_RECORD_TYPE, kind)
        .put(avp::ACCOUNTING_RECORD_NUMBER, number)
        .put(avp::ACCT_APPLICATION_ID, application);
    if kind == EVENT_RECORD {
        carry(ACCT_STATUS_TYPE, &status.to_be_bytes(), &mut request);
    }
    restart.iter().for_each(|restart| restart.write_time(packet, wire.date, &mut request));
    let ours = [tokens::session_in_class(packet), tokens::realm_in_class(packet)]
        .map(|found| Some(found?.0));
    let wanted = |kind, value: &[u8]| match kind {
        ACCT_STATUS_TYPE => false,
        ACCT_DELAY_TIME => restart.is_none(),
        _ => kind != CLASS || !ours.contains(&Some(value)),
    };
    arrival.write_avps(&wire.dictionary, wanted, &mut request)?;
    Ok(request)
}

/// For a client that does not return our Class. It starts with the realm, since a host's name
/// would differ from one gateway to the next.
fn derived_session_id(arrival: &Arrival) -> Arc<str> {
    let packet = arrival.packet();
    let is_named = OF_NAS.iter().any(|kind| packet.has(*kind));
    let sender = (!is_named).then(|| arrival.from.ip().to_string());
    let attributes = OF_NAS
        .into_iter()
        .chain([USER_NAME, ACCT_SESSION_ID])
        .map(|kind| Packet::first(packet, kind));
    let hash = digest_of(attributes.chain([sender.as_deref().map(str::as_bytes)]));
    format!(
        "{};{};{};{:x}",
        arrival.client.origin.realm,
        (hash >> 96) as u32,
        (hash >> 64) as u32,
        hash as u64
    )
    .into()
}

/// Stored records depend on it.
fn digest_of<'a>(values: impl IntoIterator<Item = Option<&'a [u8]>>) -> u128 {
    let mut hash = digest::Context::new(&digest::SHA256);
    for value in values.into_iter().map(Option::unwrap_or_default) {
        hash.update(&[value.len() as u8]);
        hash.update(value);
    }
    hash.finish().as_ref().first_chunk().copied().map_or(0, u128::from_be_bytes)
}

pub(super) fn acknowledge(wire: &mut Wire, arrival: &Arrival) {
    let reply =
        PacketBuilder::reply(Code::ACCOUNTING_RESPONSE, arrival.packet(), &arrival.client.secret);
    reply.finish().into_iter().for_each(|reply| arrival.reply(wire, reply));
}
