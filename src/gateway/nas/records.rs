//! Accounting-Request to ACR, which is acknowledged only once the home server has stored it.
//!
//! The Session-Id and the record's number are made from the request alone. So a record that the
//! client sends anew, even to another gateway, is known at home as the same one.

use std::sync::Arc;

use aws_lc_rs::digest;

use super::clients::{NO_REALM, Source, Target};
use super::restarts::Restart;
use super::{Arrival, NasSide, Waiting, describe_failure, result_of, tokens};
use crate::diameter::values::accounting_record_type::{
    EVENT_RECORD, INTERIM_RECORD, START_RECORD, STOP_RECORD,
};
use crate::diameter::{Avps, MessageBuilder, avp, command, result};
use crate::gateway::counts::Dropped;
use crate::gateway::wire::Wire;
use crate::radius::attribute::*;
use crate::radius::codes::status;
use crate::radius::translate::carry;
use crate::radius::{Code, Packet, PacketBuilder};
use crate::routing::Router;

/// Whose Class a record has.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Class {
    /// None of ours that its client may use.
    Absent,
    Own,
    /// That of another client of its realm. The record goes under that Session-Id, so that usage
    /// which two proxies report is billed once, but it does not change the session.
    Foreign,
}

pub(super) struct Record {
    pub arrival: Arc<Arrival>,
    pub status: u32,
    /// That of the ACR, and that of the login if it is known.
    pub session_id: Arc<str>,
    pub login_id: Arc<str>,
    pub realm: Target,
    pub class: Class,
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
        let (class, session_id) = self.session_of(&arrival);
        let application = self.clients.accounting_application;
        let named = || self.clients.realm_for(client, packet, (router, application));
        if matches!(status, status::ACCOUNTING_ON | status::ACCOUNTING_OFF) {
            let named = named();
            return self.announce_restart(wire, router, &arrival, (status, session_id), named);
        }
        let stopped_in = self
            .stops
            .get(client.owner, &session_id)
            .filter(|(usage, _)| status == status::STOP && *usage == usage_in(packet))
            .map(|(_, realm)| realm.clone());
        let is_bound = class != Class::Absent || stopped_in.is_some();
        let login_id = (!is_bound)
            .then(|| self.login_of(&arrival, &session_id, wire.date))
            .flatten()
            .unwrap_or(session_id.clone());
        let of_login = (self
            .sessions
            .get(client.owner, &login_id)
            .map(|session| session.detail.home.realm.clone()))
        .or(stopped_in)
        .or_else(|| tokens::realm_in_class(packet).map(|(_, realm)| realm.into()));
        let Some(realm) = of_login.map(|realm| (realm, Source::Login)).or_else(named) else {
            return arrival.leave_unanswered(wire, Dropped::NotServed, None, NO_REALM);
        };
        self.send_record(
            wire,
            router,
            Record { arrival, status, session_id, login_id, realm, class, restart: None },
        );
    }

    pub(super) fn send_record(&mut self, wire: &mut Wire, router: &mut Router, record: Record) {
        let client = record.arrival.client.clone();
        match translate(wire, &record, self.clients.accounting_application) {
            Ok(request) => self.send(router, &client, request, Waiting::Record(record)),
            Err(reason) => record.arrival.leave_unanswered(wire, Dropped::Malformed, None, &reason),
        }
    }

    /// The Session-Id under which a record goes.
    fn session_of(&self, arrival: &Arrival) -> (Class, Arc<str>) {
        let client = &arrival.client;
        let Some((_, id)) = tokens::session_in_class(arrival.packet()) else {
            return (Class::Absent, derived_session_id(arrival));
        };
        let Some(tag) = tokens::tag_in(id).filter(|tag| *tag != client.tag) else {
            return (Class::Own, id.into());
        };
        match self.clients.tagged(tag) {
            Some(other) if other.origin.realm != client.origin.realm => {
                (Class::Absent, derived_session_id(arrival))
            }
            _ => (Class::Foreign, id.into()),
        }
    }

    pub(super) fn answer_record(
        &mut self,
        wire: &mut Wire,
        router: &mut Router,
        record: Record,
        answer: &[u8],
    ) {
        let Record { arrival, session_id, realm: (realm, source), restart, .. } = &record;
        let (avps, code) = (Avps::of_message(answer), result_of(answer, session_id));
        if !matches!(code, result::SUCCESS | result::LIMITED_SUCCESS) {
            let reason = format!("{} (realm {realm}, {source})", describe_failure(avps, code));
            return arrival.leave_unanswered(wire, Dropped::NotServed, None, &reason);
        }
        if let Some(restart) = restart {
            if !self.note_restart_stored(arrival, restart, realm) {
                return;
            }
        } else {
            self.follow_session(wire, router, &record, avps);
        }
        acknowledge(wire, arrival);
    }
}

/// What tells a Stop from the next one with the same ids.
pub(super) fn usage_in(stop: Packet<'_>) -> u128 {
    digest_of(
        [ACCT_SESSION_TIME, ACCT_INPUT_OCTETS, ACCT_OUTPUT_OCTETS, NAS_PORT]
            .map(|kind| stop.first(kind)),
    )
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
    let nas = restart.as_ref().and_then(|restart| restart.nas.as_deref());
    arrival.write_avps(&wire.dictionary, wanted, nas, &mut request)?;
    // The 64-bit sum cannot show that the NAS counts its wraps, and has had none.
    for kind in [ACCT_INPUT_GIGAWORDS, ACCT_OUTPUT_GIGAWORDS] {
        if packet.integer(kind) == Some(0) {
            carry(kind, &[0; 4], &mut request);
        }
    }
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
