//! Follows the clients' sessions through their records, so that the gateway can name a session in
//! a Disconnect-Request and send an STR at its end. docs/sessions.md has the model.

use std::sync::Arc;

use ipnet::IpNet;

use super::records::{Class, Record, usage_in};
use super::{Arrival, Home, NasSide, Visit, tokens};
use crate::diameter::name::split_nai;
use crate::diameter::values::termination_cause::LOGOUT;
use crate::diameter::{Avps, Message, avp};
use crate::gateway::sessions::{Marks, Session};
use crate::gateway::wire::Wire;
use crate::radius::MAX_VALUE_LEN;
use crate::radius::attribute::{
    ACCT_SESSION_ID, ACCT_STATUS_TYPE, ACCT_TERMINATE_CAUSE, CALLING_STATION_ID, USER_NAME,
};
use crate::radius::codes::status;
use crate::radius::translate::termination_cause;
use crate::routing::Router;
use crate::session::{self, Accounts, Candidate, Event, Progress};

/// How many of the latest sessions with its user, device, address or id a record is held against.
const MAX_CANDIDATES: usize = 8;
const MAX_STOPS: usize = 20_000;

impl NasSide {
    /// The session that a record without our Class belongs to. `derived_id` is the record's own.
    pub(super) fn login_of(
        &self,
        arrival: &Arrival,
        derived_id: &str,
        date: i64,
    ) -> Option<Arc<str>> {
        let (packet, owner) = (arrival.packet(), arrival.client.owner);
        // Most records are Interims of a session that an earlier record has been matched to.
        if packet.integer(ACCT_STATUS_TYPE) == Some(status::INTERIM_UPDATE)
            && let Some(known) = self.logins_by_record.get(owner, derived_id)
            && let Some(login) = self.sessions.get(owner, &known.detail)
            && login.detail.accounts.runs(packet.first(ACCT_SESSION_ID).unwrap_or_default())
            && login.marks.get(CALLING_STATION_ID) == packet.first(CALLING_STATION_ID)
        {
            return Some(known.detail.clone());
        }
        let record = session::Record::of_packet(packet, 1000 * date)?;
        let marks = Marks::of(packet);
        let mut related = self.sessions.related(owner, &marks, MAX_CANDIDATES);
        // The name in a record may be one that the Accept has given, and not that of the login.
        let is_possible = |session: &Session<Visit>| {
            session.marks.agree_on(&marks, &[USER_NAME]) || session.detail.is_renamed
        };
        related.retain(|(_, session)| is_possible(session));
        let described: Vec<_> = related
            .iter()
            .map(|(_, session)| {
                (
                    session.marks.place(),
                    session.detail.address_given.map(|given| IpNet::V4(given.into())),
                )
            })
            .collect();
        let candidates =
            related.iter().zip(&described).map(|((id, session), (place, address))| Candidate {
                is_named: ***id == *derived_id,
                place,
                accounts: &session.detail.accounts,
                addresses: address.as_slice(),
                // The STR for a guess frees no address.
                has_leases: false,
                started_ms: 1000 * session.detail.since,
                ended_ms: None,
            });
        session::choose(&record, &candidates.collect::<Vec<_>>()).map(|at| related[at].0.clone())
    }

    /// Finds the session of an ASR or RAR whose login we have forgotten, and whose client returns no
    /// Class. We know that one by its records alone, under another Session-Id, which this gives.
    pub(super) fn described_session(&self, request: &Message, id: &str) -> Option<Arc<str>> {
        let client = self.clients.tagged(tokens::tag_in(id)?)?;
        if self.sessions.get(client.owner, id).is_some() {
            return None;
        }
        let [account, station] =
            request.avps().firsts([avp::ACCT_SESSION_ID.id(), avp::CALLING_STATION_ID.id()]);
        let user = request.get(avp::USER_NAME).map(|user| split_nai(user).0);
        let with_realm =
            user.zip(request.get(avp::ORIGIN_REALM)).map(|(user, realm)| format!("{user}@{realm}"));
        // With EAP the records may have another name, so the device counts for more.
        let names = match station {
            Some(station) => vec![(CALLING_STATION_ID, station)],
            None => [user, with_realm.as_deref()]
                .into_iter()
                .flatten()
                .map(|name| (USER_NAME, name.as_bytes()))
                .collect(),
        };
        let mut found = Vec::new();
        for name in names.into_iter().filter(|(_, value)| value.len() <= MAX_VALUE_LEN) {
            found.extend(self.sessions.related(
                client.owner,
                &Marks::from_attributes([name].into_iter()),
                MAX_CANDIDATES,
            ));
        }
        found.retain(|(id, session)| {
            tokens::tag_in(id).is_none()
                && account.is_none_or(|account| session.detail.accounts.runs(account))
        });
        found.pop().filter(|_| found.is_empty()).map(|(id, _)| id.clone())
    }

    /// Takes a record that its realm has stored. The STR goes out before a Stop is acknowledged, so
    /// that it is ahead of the user's next login.
    pub(super) fn follow_session(
        &mut self,
        wire: &Wire,
        router: &mut Router,
        sent: &Record,
        answer: Avps<'_>,
    ) {
        let Record { arrival, session_id, login_id: id, realm: (realm, _), class, .. } = sent;
        let (packet, owner) = (arrival.packet(), arrival.client.owner);
        let Some(record) = session::Record::of_packet(packet, 1000 * wire.date)
            .filter(|_| *class != Class::Foreign)
        else {
            return;
        };
        let known = self.sessions.get(owner, id).map(|session| &session.detail);
        let home = known.map_or_else(
            || Home {
                answered_as: Home::other_realm(realm, answer),
                ..Home::of_realm(realm.clone())
            },
            |visit| visit.home.clone(),
        );
        let mut accounts = known.map_or_else(Accounts::default, |visit| visit.accounts.clone());
        if let Some(since) = known.map(|visit| visit.since)
            && *class == Class::Own
            && !accounts.runs(&record.account)
        {
            self.end_earlier_login(router, arrival, &record, (id, since));
        }
        if record.event == Event::Start {
            self.stops.remove(owner, session_id);
        }
        let is_repeat = record.event == Event::Stop && *class == Class::Absent && {
            let earlier = self.stops.insert_within(
                MAX_STOPS,
                owner,
                session_id.clone(),
                (usage_in(packet), realm.clone()),
            );
            earlier.is_some_and(|(usage, _)| usage == usage_in(packet))
        };
        match accounts.apply(&record) {
            Progress::Stale => {}
            Progress::Running => {
                if id != session_id {
                    self.logins_by_record.note(owner, session_id, Marks::default(), |_| id.clone());
                }
                let since = arrival.event_time(wire.date);
                self.sessions.note(owner, id, Marks::of(packet), |earlier| Visit {
                    accounts,
                    ..arrival.visit(home, earlier, since)
                });
            }
            Progress::OneStopped => {
                self.logins_by_record.remove(owner, session_id);
                self.sessions
                    .detail_mut(owner, id)
                    .into_iter()
                    .for_each(|visit| visit.accounts.clone_from(&accounts));
            }
            Progress::AllStopped if is_repeat => {}
            Progress::AllStopped => {
                self.logins_by_record.remove(owner, session_id);
                self.sessions.remove(owner, id);
                let cause = packet.integer(ACCT_TERMINATE_CAUSE).and_then(termination_cause);
                home.terminate(router, &arrival.client, id, cause.unwrap_or(LOGOUT), |request| {
                    arrival.name_user(request);
                    // We have guessed the session, and its server may know better.
                    if *class == Class::Absent && !record.account.is_empty() {
                        request.put(avp::ACCT_SESSION_ID, &record.account);
                    }
                });
            }
        }
    }

    /// A NAS that logs its user in again without State gets a new session, and goes on counting
    /// under the old Acct-Session-Id. No Stop will come for the earlier one. `later` has the id
    /// of the new session, and when it began.
    fn end_earlier_login(
        &mut self,
        router: &mut Router,
        arrival: &Arrival,
        record: &session::Record,
        later: (&str, i64),
    ) {
        let (marks, owner) = (Marks::of(arrival.packet()), arrival.client.owner);
        let has_had_it = |(id, session): &(&Arc<str>, &Session<Visit>)| {
            let is_same_party = || {
                let place = session.marks.place();
                place.is_same_device(&record.place)
                    || place.nas_agrees(&record.place)
                        && place.device_agrees(&record.place)
                        && session.marks.agree_on(&marks, &[USER_NAME])
            };
            ***id != *later.0
                && session.detail.since <= later.1
                && !record.account.is_empty()
                && session.detail.accounts.runs(&record.account)
                && is_same_party()
        };
        let related = self.sessions.related(owner, &marks, MAX_CANDIDATES);
        let earlier: Vec<_> =
            related.into_iter().filter(has_had_it).map(|(id, _)| id.clone()).collect();
        for id in earlier {
            let Some(visit) = self.sessions.detail_mut(owner, &id) else { continue };
            visit.accounts.stop(&record.account, record.at);
            if !visit.accounts.is_online()
                && let Some(ended) = self.sessions.remove(owner, &id)
            {
                ended.detail.home.terminate(router, &arrival.client, &id, LOGOUT, |request| {
                    arrival.name_user(request);
                    request.put(avp::ACCT_SESSION_ID, &record.account);
                });
            }
        }
    }
}
