//! Accounting-On and Off, which go to every realm that has a session on the NAS: RFC 2866
//! section 5.1.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use hashlink::LruCache;

use super::clients::{Source, Target};
use super::records::{Record, acknowledge};
use super::{Arrival, NasSide, Visit};
use crate::diameter::{MessageBuilder, avp};
use crate::fair_map::Owner;
use crate::gateway::sessions::{Marks, Session};
use crate::gateway::wire::Wire;
use crate::radius::Packet;
use crate::radius::attribute::{EVENT_TIMESTAMP, OF_NAS};
use crate::routing::Router;

const MAX_UNFINISHED: usize = 1024;
/// One that comes after a longer silence is a new restart.
const REPEAT_SECONDS: i64 = 120;

/// Its Session-Id and Acct-Status-Type.
type Key = (Arc<str>, u32);

/// Those that some realm has yet to store. The NAS's repeat goes to these realms alone, and with
/// the time of its first try.
pub(super) struct Restarts(LruCache<Key, Unfinished>);

impl Default for Restarts {
    fn default() -> Self {
        Self(LruCache::new(MAX_UNFINISHED))
    }
}

struct Unfinished {
    at: i64,
    heard_at: i64,
    stated: Option<u32>,
    realms: Vec<Target>,
}

pub(super) struct Restart {
    key: Key,
    /// In Unix seconds, by our clock.
    at: i64,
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
        let (key, stated) =
            ((session_id.clone(), status), arrival.packet().integer(EVENT_TIMESTAMP));
        let earlier = self.restarts.0.remove(&key).filter(|earlier| {
            wire.date - earlier.heard_at <= REPEAT_SECONDS && earlier.stated == stated
        });
        let (at, realms) =
            earlier.map(|earlier| (earlier.at, earlier.realms)).unwrap_or_else(|| {
                let at = arrival.event_time(wire.date);
                let visited = self
                    .sessions_before(arrival, at)
                    .map(|(_, visit)| (visit.home.realm.clone(), Source::Login));
                let mut known = BTreeSet::new();
                (
                    at,
                    named
                        .into_iter()
                        .chain(visited)
                        .filter(|(realm, _)| known.insert(realm.to_ascii_lowercase()))
                        .collect(),
                )
            });
        if realms.is_empty() {
            tracing::debug!(client = %arrival.client.name, "a NAS has restarted, and no realm has a session on it");
            return acknowledge(wire, arrival);
        }
        self.restarts.0.insert(
            key.clone(),
            Unfinished { at, heard_at: wire.date, stated, realms: realms.clone() },
        );
        for realm in realms {
            let (arrival, restart) = (arrival.clone(), Some(Restart { key: key.clone(), at }));
            let (session_id, login_id) = (session_id.clone(), session_id.clone());
            self.send_record(
                wire,
                router,
                Record { arrival, status, session_id, login_id, realm, restart },
            );
        }
    }

    /// Returns whether all realms have it now.
    pub(super) fn note_restart_stored(
        &mut self,
        arrival: &Arrival,
        restart: &Restart,
        realm: &str,
    ) -> bool {
        let ended =
            self.sessions_before(arrival, restart.at).filter(|(_, visit)| visit.home.is(realm));
        let ended: Vec<_> = ended.map(|(id, _)| id.clone()).collect();
        ended
            .iter()
            .for_each(|id| _ = self.sessions.remove(Owner::named(&*arrival.client.name), id));
        let unfinished =
            self.restarts.0.peek_mut(&restart.key).filter(|unfinished| unfinished.at == restart.at);
        let is_done = unfinished.is_some_and(|Unfinished { realms, .. }| {
            (realms.retain(|(other, _)| **other != *realm), realms.is_empty()).1
        });
        is_done && self.restarts.0.remove(&restart.key).is_some()
    }

    fn sessions_before(
        &self,
        restart: &Arrival,
        at: i64,
    ) -> impl Iterator<Item = (&Arc<str>, &Visit)> {
        let marks = Marks::of(restart.packet());
        let is_named = |marks: &Marks| marks.share_any(marks, &OF_NAS);
        let on_it = move |Session { marks: theirs, detail }: &Session<Visit>| {
            let is_same_nas = match is_named(&marks) && is_named(theirs) {
                true => theirs.share_any(&marks, &OF_NAS) && theirs.agree_on(&marks, &OF_NAS),
                false => detail.address == restart.from.ip(),
            };
            detail.client.name == restart.client.name && detail.since <= at && is_same_nas
        };
        self.sessions
            .iter()
            .filter(move |(_, _, session)| on_it(session))
            .map(|(_, id, session)| (id, &session.detail))
    }
}
