//! Accounting-On and Off, which go to every realm that has a session on the NAS: RFC 2866
//! section 5.1.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use super::clients::{Source, Target};
use super::records::{Class, Record, acknowledge};
use super::{Arrival, NasSide, Visit};
use crate::diameter::{MessageBuilder, avp};
use crate::fair_map::FairMap;
use crate::gateway::sessions::Session;
use crate::gateway::wire::Wire;
use crate::radius::Packet;
use crate::radius::attribute::{CALLED_STATION_ID, EVENT_TIMESTAMP};
use crate::routing::Router;
use crate::session::Place;

const MAX_UNFINISHED: usize = 1024;
/// One that comes after a longer silence is a new restart.
const REPEAT_SECONDS: i64 = 120;

/// Its Session-Id, Acct-Status-Type and Called-Station-Id.
type Key = (Arc<str>, u32, Vec<u8>);

/// Those that some realm has yet to store. The NAS's repeat goes to these realms alone, and with
/// the time of its first try.
#[derive(Default)]
pub(super) struct Restarts(FairMap<Key, Unfinished>);

struct Unfinished {
    at: i64,
    heard_at: i64,
    stated: Option<u32>,
    realms: Vec<Target>,
    nas: Option<Arc<Place>>,
}

pub(super) struct Restart {
    key: Key,
    /// In Unix seconds, by our clock.
    at: i64,
    /// Where the sessions from its source address were, if they were all on one NAS. It stands in
    /// for the names that the request itself lacks.
    pub nas: Option<Arc<Place>>,
}

impl Restart {
    /// Without its time, one restart of a NAS could not be told from the next.
    pub fn write_time(&self, packet: Packet<'_>, date: i64, request: &mut MessageBuilder) {
        if !packet.has(EVENT_TIMESTAMP) {
            request.put(
                avp::EVENT_TIMESTAMP,
                UNIX_EPOCH + Duration::from_secs(self.at.max(0).unsigned_abs()),
            );
        }
        request.put(avp::ACCT_DELAY_TIME, u32::try_from(date - self.at).unwrap_or(0));
    }
}

impl NasSide {
    /// `named` is the realm that the request itself leads to.
    pub(super) fn announce_restart(
        &mut self,
        wire: &mut Wire,
        router: &mut Router,
        arrival: &Arc<Arrival>,
        (status, session_id): (u32, Arc<str>),
        named: Option<Target>,
    ) {
        let (packet, owner) = (arrival.packet(), arrival.client.owner);
        let called = packet.first(CALLED_STATION_ID).unwrap_or_default().to_vec();
        let (key, stated) = ((session_id.clone(), status, called), packet.integer(EVENT_TIMESTAMP));
        let earlier = self.restarts.0.remove(owner, &key).filter(|earlier| {
            wire.date - earlier.heard_at <= REPEAT_SECONDS && earlier.stated == stated
        });
        let Unfinished { at, realms, nas, .. } =
            earlier.unwrap_or_else(|| self.begin_restart(arrival, named, wire.date));
        if realms.is_empty() {
            tracing::debug!(client = %arrival.client.name, "a NAS has restarted, and no realm has a session on it");
            return acknowledge(wire, arrival);
        }
        let unfinished = Unfinished {
            at,
            heard_at: wire.date,
            stated,
            realms: realms.clone(),
            nas: nas.clone(),
        };
        self.restarts.0.insert_within(MAX_UNFINISHED, owner, key.clone(), unfinished);
        for realm in realms {
            let (arrival, restart) =
                (arrival.clone(), Some(Restart { key: key.clone(), at, nas: nas.clone() }));
            let (session_id, login_id) = (session_id.clone(), session_id.clone());
            let record = Record {
                arrival,
                status,
                session_id,
                login_id,
                realm,
                class: Class::Absent,
                restart,
            };
            self.send_record(wire, router, record);
        }
    }

    /// Finds out which realms must hear of a restart.
    fn begin_restart(&self, arrival: &Arrival, named: Option<Target>, date: i64) -> Unfinished {
        let at = arrival.event_time(date);
        let (mut realms, mut places) = (Vec::from_iter(named), BTreeSet::new());
        let mut known: BTreeSet<_> =
            realms.iter().map(|(realm, _)| realm.to_ascii_lowercase()).collect();
        for (_, session) in self.sessions_before(arrival, at) {
            let (realm, place) = (&session.detail.home.realm, session.marks.place());
            if known.insert(realm.to_ascii_lowercase()) {
                realms.push((realm.clone(), Source::Login));
            }
            places.insert((place.nas_address, place.nas_name));
        }
        let only = places.pop_first().filter(|_| places.is_empty());
        let nas =
            only.map(|(nas_address, nas_name)| Place { nas_address, nas_name, ..Place::default() });
        Unfinished {
            at,
            heard_at: date,
            stated: None,
            realms,
            nas: nas.filter(Place::names_nas).map(Arc::new),
        }
    }

    /// Returns whether all realms have it now.
    pub(super) fn note_restart_stored(
        &mut self,
        arrival: &Arrival,
        restart: &Restart,
        realm: &str,
    ) -> bool {
        let owner = arrival.client.owner;
        let ended = self
            .sessions_before(arrival, restart.at)
            .filter(|(_, session)| session.detail.home.is(realm));
        for id in ended.map(|(id, _)| id.clone()).collect::<Vec<_>>() {
            self.sessions.remove(owner, &id);
        }
        let unfinished = self
            .restarts
            .0
            .get_mut(owner, &restart.key)
            .filter(|unfinished| unfinished.at == restart.at);
        let is_done = unfinished.is_some_and(|Unfinished { realms, .. }| {
            (realms.retain(|(other, _)| **other != *realm), realms.is_empty()).1
        });
        is_done && self.restarts.0.remove(owner, &restart.key).is_some()
    }

    fn sessions_before(
        &self,
        restart: &Arrival,
        at: i64,
    ) -> impl Iterator<Item = (&Arc<str>, &Session<Visit>)> {
        let nas = Place::of_attributes(|kind| restart.packet().first(kind));
        let is_ended = move |session: &Session<Visit>| {
            let place = session.marks.place();
            // Where one of the two names no NAS, the source address must do.
            let is_comparable =
                nas.names_nas() && place.names_nas() || session.detail.address == restart.from.ip();
            is_comparable && place.is_ended_by_restart_of(&nas)
        };
        self.sessions
            .iter()
            .filter(move |(owner, _, session)| {
                *owner == restart.client.owner && session.detail.since <= at && is_ended(session)
            })
            .map(|(_, id, session)| (id, session))
    }
}
