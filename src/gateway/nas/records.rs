//! Accounting-Request to ACR, which is acknowledged only once the home server has stored it.
//!
//! The Session-Id and the record's number are made from the request alone. So a record that the
//! client sends anew, even to another gateway, is known at home as the same one.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, UNIX_EPOCH};

use aws_lc_rs::digest;

use super::clients::{NO_REALM, Source, Target};
use super::{Arrival, Home, NasSide, Visit, Waiting, describe_failure, result_of, tokens};
use crate::diameter::values::accounting_record_type::{
    EVENT_RECORD, INTERIM_RECORD, START_RECORD, STOP_RECORD,
};
use crate::diameter::values::termination_cause::LOGOUT;
use crate::diameter::{Avps, MessageBuilder, avp, command, result};
use crate::gateway::counts::Dropped;
use crate::gateway::sessions::{Marks, Session};
use crate::gateway::wire::Wire;
use crate::radius::attribute::*;
use crate::radius::codes::status;
use crate::radius::translate::{carry, termination_cause};
use crate::radius::{Code, Packet, PacketBuilder};
use crate::routing::Router;

/// What ties a record without our Class to its login.
const OF_ONE_LOGIN: [u8; 7] = [
    USER_NAME,
    NAS_IP_ADDRESS,
    NAS_IPV6_ADDRESS,
    NAS_IDENTIFIER,
    NAS_PORT,
    CALLING_STATION_ID,
    ACCT_SESSION_ID,
];
/// How many of a user's latest logins such a record is held against.
const MAX_NAMESAKES: usize = 8;
/// The Acct-Session-Ids that one session is known to have at once.
const MAX_OPEN: usize = 16;

pub(super) struct Record {
    arrival: Arc<Arrival>,
    status: u32,
    /// That of the ACR, and that of the login if it is known.
    session_id: Arc<str>,
    login_id: Arc<str>,
    realm: Target,
    /// For Accounting-On and Off, which go to several realms: how many have yet to store it.
    unstored: Option<Arc<AtomicUsize>>,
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
        let login_id = class
            .is_none()
            .then(|| self.login_of(&arrival))
            .flatten()
            .unwrap_or(session_id.clone());
        let of_login = self
            .visit_of(&arrival, &login_id)
            .map(|visit| (visit.home.realm.clone(), Source::Login));
        let application = self.clients.accounting_application;
        let mut realms: Vec<_> = of_login
            .or_else(|| self.clients.realm_for(client, packet, (router, application)))
            .into_iter()
            .collect();

        let is_restart = matches!(status, status::ACCOUNTING_ON | status::ACCOUNTING_OFF);
        if is_restart {
            let mut known: BTreeSet<_> =
                realms.iter().map(|(realm, _)| realm.to_ascii_lowercase()).collect();
            let visited = self.sessions_of_nas(&arrival).map(|(_, visit)| &visit.home.realm);
            realms.extend(
                visited
                    .filter(|realm| known.insert(realm.to_ascii_lowercase()))
                    .map(|realm| (realm.clone(), Source::Login)),
            );
        }
        match (realms.is_empty(), is_restart) {
            (true, false) => {
                return arrival.leave_unanswered(wire, Dropped::NotServed, None, NO_REALM);
            }
            (true, true) => {
                tracing::debug!(client = %client.name, "a NAS has restarted, and no realm has a session on it");
                return acknowledge(wire, &arrival);
            }
            (false, _) => {}
        }
        let unstored = is_restart.then(|| Arc::new(AtomicUsize::new(realms.len())));
        for realm in realms {
            let (session_id, login_id, unstored) =
                (session_id.clone(), login_id.clone(), unstored.clone());
            let record =
                Record { arrival: arrival.clone(), status, session_id, login_id, realm, unstored };
            match translate(wire, &record, application) {
                Ok(request) => self.send(router, client, request, Waiting::Record(record)),
                Err(reason) => {
                    return arrival.leave_unanswered(wire, Dropped::Malformed, None, &reason);
                }
            }
        }
    }

    fn login_of(&self, arrival: &Arrival) -> Option<Arc<str>> {
        let marks = Marks::of(arrival.packet());
        let fits = |session: &Session<Visit>| {
            session.detail.client.name == arrival.client.name
                && session.marks.agree_on(&marks, &OF_ONE_LOGIN)
        };
        self.sessions.find(&marks, MAX_NAMESAKES, fits).into_iter().next()
    }

    /// A Class gives a client no hold on the sessions of another visited realm.
    fn visit_of(&self, arrival: &Arrival, id: &str) -> Option<&Visit> {
        let visit = &self.sessions.get(id)?.detail;
        (visit.client.origin.realm == arrival.client.origin.realm).then_some(visit)
    }

    fn sessions_of_nas(&self, arrival: &Arrival) -> impl Iterator<Item = (&Arc<str>, &Visit)> {
        let marks = Marks::of(arrival.packet());
        let is_named = OF_NAS.iter().any(|kind| marks.get(*kind).is_some());
        let on_it = move |Session { marks: theirs, detail }: &Session<Visit>| {
            detail.client.name == arrival.client.name
                && theirs.agree_on(&marks, &OF_NAS)
                && (is_named || detail.address == arrival.from.ip())
        };
        self.sessions
            .iter()
            .filter(move |(_, session)| on_it(session))
            .map(|(id, session)| (id, &session.detail))
    }

    pub(super) fn answer_record(
        &mut self,
        wire: &mut Wire,
        router: &mut Router,
        record: Record,
        answer: &[u8],
    ) {
        let Record { arrival, status, session_id, realm: (realm, source), unstored, .. } = &record;
        let (avps, code) = (Avps::of_message(answer), result_of(answer, session_id));
        if !matches!(code, result::SUCCESS | result::LIMITED_SUCCESS) {
            let reason = format!("{} (realm {realm}, {source})", describe_failure(avps, code));
            return arrival.leave_unanswered(wire, Dropped::NotServed, None, &reason);
        }
        if let Some(unstored) = unstored {
            let ended = self.sessions_of_nas(arrival).filter(|(_, visit)| visit.home.is(realm));
            let ended: Vec<_> = ended.map(|(id, _)| id.clone()).collect();
            ended.iter().for_each(|id| _ = self.sessions.remove(id));
            if unstored.fetch_sub(1, Ordering::Relaxed) > 1 {
                return;
            }
        } else if matches!(*status, status::START | status::INTERIM_UPDATE | status::STOP) {
            self.follow_session(router, &record, avps);
        }
        acknowledge(wire, arrival);
    }

    /// The STR goes out before the Stop is acknowledged, so that it is ahead of the user's next login.
    fn follow_session(&mut self, router: &mut Router, record: &Record, answer: Avps<'_>) {
        let Record { arrival, status, login_id: id, realm: (realm, _), .. } = record;
        let (packet, known) = (arrival.packet(), self.visit_of(arrival, id));
        if known.is_none() && self.sessions.get(id).is_some() {
            return;
        }
        let home = known.map_or_else(
            || Home {
                answered_as: Home::other_realm(realm, answer),
                ..Home::of_realm(realm.clone())
            },
            |visit| visit.home.clone(),
        );
        let this = digest_of([packet.first(ACCT_SESSION_ID)]) as u32;
        if *status != status::STOP {
            return self.sessions.note(id, Marks::of(packet), |earlier| {
                let mut visit = arrival.visit(home, earlier);
                if !visit.open.contains(&this) && visit.open.len() < MAX_OPEN {
                    visit.open.push(this);
                }
                visit
            });
        }
        // A PDP context can have secondary ones, and a Wi-Fi login several associations.
        let open = self.sessions.detail_mut(id).map(|visit| &mut visit.open);
        if open.is_none_or(|open| (open.retain(|other| *other != this), open.is_empty()).1) {
            self.sessions.remove(id);
            let cause =
                packet.integer(ACCT_TERMINATE_CAUSE).and_then(termination_cause).unwrap_or(LOGOUT);
            self.terminate(router, &arrival.client, id, &home, arrival.user(), cause);
        }
    }
}

fn translate(wire: &Wire, record: &Record, application: u32) -> Result<MessageBuilder, String> {
    let Record { arrival, status, session_id, realm: (realm, _), unstored, .. } = record;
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
    // Without its time, one restart of a NAS could not be told from the next.
    if unstored.is_some() && !packet.has(EVENT_TIMESTAMP) {
        let time = wire.date - i64::from(packet.integer(ACCT_DELAY_TIME).unwrap_or(0));
        request.put(
            avp::EVENT_TIMESTAMP,
            UNIX_EPOCH + Duration::from_secs(time.max(0).unsigned_abs()),
        );
    }
    let ours = tokens::session_in_class(packet).map(|(class, _)| class);
    let wanted =
        |kind, value: &[u8]| kind != ACCT_STATUS_TYPE && (kind, Some(value)) != (CLASS, ours);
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

fn acknowledge(wire: &mut Wire, arrival: &Arrival) {
    let reply =
        PacketBuilder::reply(Code::ACCOUNTING_RESPONSE, arrival.packet(), &arrival.client.secret);
    reply.finish().into_iter().for_each(|reply| arrival.reply(wire, reply));
}
