//! Authorised sessions. docs/sessions.md describes their states.

use std::net::Ipv4Addr;
use std::sync::LazyLock;

use super::Tables;
use super::tables::upsert;
use super::value::{Row, ToValue, Value, values};
use crate::session::{Accounts, Place};

/// A session that has ended is kept for as long as its STR, or a duplicate, may still come:
/// RFC 6733 section 3.
const KEPT_SECONDS: i64 = 240;
/// One that may be resumed is kept for longer. Wi-Fi keys are cached for half a day by default.
const RESUMABLE_SECONDS: i64 = 86_400;
/// How many senders' sessions with one id are read together.
const MAX_WITH_ONE_ID: u32 = 1000;

/// Times are Unix seconds, unless their names say otherwise.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Session {
    /// Its Session-Id. With `sender`, it is the session's key.
    pub id: String,
    /// See [`sender_name`](crate::session::sender_name).
    pub sender: String,
    /// Whether its link has proved the sender.
    pub is_proved: bool,
    pub subscriber: String,
    pub application: u32,
    pub origin_host: String,
    pub origin_realm: String,
    /// The peer that it came through.
    pub via: Option<String>,
    /// The RADIUS client that a gateway had it from, or empty.
    pub client: String,
    pub place: Place,
    /// Since when it has been at that place.
    pub placed_ms: i64,
    pub accounts: Accounts,
    pub address: Option<Ipv4Addr>,
    pub started_ms: i64,
    /// Then it needs a new proof of identity.
    pub authorized_until: i64,
    pub timeout_at: i64,
    /// Until then its last Accept lets it be online. 0 once that has been withdrawn.
    pub granted_until: i64,
    /// From then on it is not online, unless it is resumed.
    pub ends: i64,
    /// How many leases its last Accept gave, and when the last of them was to end.
    pub lease_count: u32,
    pub leased_until: i64,
    /// Whether [`Tables::sessions_of`] finds it, as it must if it has a cap or a lease.
    pub is_indexed: bool,
    /// Whether it has logged in by EAP, so that its client may know only an outer identity.
    pub is_of_eap: bool,
    /// The End-to-End ids of its last login, and of the STR that has closed it.
    pub opened_by: u32,
    pub closed_by: Option<u32>,
}

const COLUMNS: usize = 31;

macro_rules! columns {
    () => {
        "id, sender, is_proved, subscriber, application, origin_host, origin_realm, via, client, \
         nas_address, nas_name, port, port_id, called, station, imsi, nsapi, placed_ms, accounts, \
         address, started_ms, authorized_until, timeout_at, granted_until, ends, lease_count, \
         leased_until, is_indexed, is_of_eap, opened_by, closed_by"
    };
}

macro_rules! select {
    ($rest:literal) => {
        concat!("SELECT ", columns!(), " FROM session ", $rest)
    };
}

impl Session {
    pub fn is_live(&self, now: i64) -> bool {
        now < self.ends
    }

    /// Whether it is still to be remembered. [`Tables::sweep_sessions`] removes the others.
    fn is_kept(&self, now: i64) -> bool {
        now < self.ends + KEPT_SECONDS
            || now < self.leased_until
            || now < self.granted_until.min(self.ends + RESUMABLE_SECONDS)
    }

    pub fn is_same_as(&self, other: &Self) -> bool {
        self.id == other.id && self.sender == other.sender
    }

    /// `accounts` is the stored form of its own.
    fn values<'a>(&'a self, accounts: &'a String) -> [Value<'a>; COLUMNS] {
        values![
            self.id,
            self.sender,
            self.is_proved,
            self.subscriber,
            self.application,
            self.origin_host,
            self.origin_realm,
            self.via,
            self.client,
            self.place.nas_address,
            self.place.nas_name,
            self.place.port,
            self.place.port_id,
            self.place.called,
            self.place.station,
            self.place.imsi,
            self.place.nsapi,
            self.placed_ms,
            *accounts,
            self.address,
            self.started_ms,
            self.authorized_until,
            self.timeout_at,
            self.granted_until,
            self.ends,
            self.lease_count,
            self.leased_until,
            self.is_indexed,
            self.is_of_eap,
            self.opened_by,
            self.closed_by,
        ]
    }

    fn read(row: &mut Row<'_>) -> anyhow::Result<Self> {
        Ok(Self {
            id: row.next()?,
            sender: row.next()?,
            is_proved: row.next()?,
            subscriber: row.next()?,
            application: row.next()?,
            origin_host: row.next()?,
            origin_realm: row.next()?,
            via: row.next()?,
            client: row.next()?,
            place: Place {
                nas_address: row.next()?,
                nas_name: row.next()?,
                port: row.next()?,
                port_id: row.next()?,
                called: row.next()?,
                station: row.next()?,
                imsi: row.next()?,
                nsapi: row.next()?,
            },
            placed_ms: row.next()?,
            accounts: row.next::<String>()?.parse()?,
            address: row.next()?,
            started_ms: row.next()?,
            authorized_until: row.next()?,
            timeout_at: row.next()?,
            granted_until: row.next()?,
            ends: row.next()?,
            lease_count: row.next()?,
            leased_until: row.next()?,
            is_indexed: row.next()?,
            is_of_eap: row.next()?,
            opened_by: row.next()?,
            closed_by: row.next()?,
        })
    }
}

/// A client's Session-Ids count up, so a batch of logins falls into one gap between the stored
/// ones. It takes one look at the table, and goes into it by a few statements.
#[derive(Default)]
pub(super) struct NewSessions {
    /// Each with the stored form of its accounting sessions.
    unwritten: Vec<(Session, String)>,
    /// No id lies between these two, or above the first if there is no second.
    gap: Option<(String, Option<String>)>,
}

const ROWS_IN_ONE_STATEMENT: usize = 16;

impl NewSessions {
    /// Returns whether `id` is in the gap, which then starts after it.
    fn step_into_gap(&mut self, id: &str) -> bool {
        let gap = self
            .gap
            .as_mut()
            .filter(|(from, to)| **from < *id && to.as_deref().is_none_or(|to| id < to));
        gap.map(|(from, _)| id.clone_into(from)).is_some()
    }
}

impl Tables<'_> {
    /// The sender's session with this id. It may have ended.
    pub fn session(&self, sender: &str, id: &str, now: i64) -> anyhow::Result<Option<Session>> {
        let found = match self.sessions.take(id) {
            Some(all) => all.into_iter().find(|session| session.sender == sender),
            None => self.seek_session(sender, id)?,
        };
        Ok(found.filter(|session| session.is_kept(now)))
    }

    fn seek_session(&self, sender: &str, id: &str) -> anyhow::Result<Option<Session>> {
        if self.new_sessions.borrow_mut().step_into_gap(id) {
            return Ok(None);
        }
        self.write_new_sessions()?;
        let sql = "SELECT id FROM session WHERE id >= ?1 ORDER BY id LIMIT 1";
        let next: Option<String> = self.find(sql, &values![id], |row| row.next())?;
        if next.as_deref() == Some(id) {
            let sql = select!("WHERE id = ?1 AND sender = ?2");
            return self.find(sql, &values![id, sender], Session::read);
        }
        self.new_sessions.borrow_mut().gap =
            (!self.link.is_shared()).then(|| (id.to_owned(), next));
        Ok(None)
    }

    /// The sessions of all senders that have one with this id. They may have ended.
    pub fn sessions_with_id(&self, id: &str, now: i64) -> anyhow::Result<Vec<Session>> {
        self.write_new_sessions()?;
        let sql = select!("WHERE id = ?1 LIMIT ?2");
        let mut found = self.find_all(sql, &values![id, MAX_WITH_ONE_ID], Session::read)?;
        found.retain(|session| session.is_kept(now));
        Ok(found)
    }

    /// To be called before any other statement on the table.
    pub(super) fn write_new_sessions(&self) -> anyhow::Result<()> {
        static SQL: LazyLock<[String; 2]> = LazyLock::new(|| {
            [ROWS_IN_ONE_STATEMENT, 1].map(|rows| upsert("session", columns!(), 2, rows))
        });
        let unwritten = &mut self.new_sessions.borrow_mut().unwritten;
        let mut rows = unwritten.iter().map(|(session, accounts)| session.values(accounts));
        if unwritten.len() == ROWS_IN_ONE_STATEMENT {
            self.link.queue(&SQL[0], rows.collect::<Vec<_>>().as_flattened())?;
        } else {
            rows.try_for_each(|row| self.link.queue(&SQL[1], &row))?;
        }
        unwritten.clear();
        Ok(())
    }

    pub(super) fn read_sessions_with_ids(&self, ids: &[&str]) -> anyhow::Result<Vec<Session>> {
        self.write_new_sessions()?;
        let keys: Vec<_> = ids.iter().map(ToValue::to_value).collect();
        self.find_each(select!("WHERE id = ?1"), &keys, Session::read)
    }

    pub(super) fn read_sessions_of(&self, subscribers: &[&str]) -> anyhow::Result<Vec<Session>> {
        self.write_new_sessions()?;
        let keys: Vec<_> = subscribers.iter().map(ToValue::to_value).collect();
        self.find_each(select!("WHERE is_indexed = 1 AND subscriber = ?1"), &keys, Session::read)
    }

    /// Those of a subscriber's sessions that have a cap or a lease, and are live or have ended in
    /// the last few minutes.
    pub fn sessions_of(&self, subscriber: &str, now: i64) -> anyhow::Result<Vec<Session>> {
        let read = || self.read_sessions_of(&[subscriber]);
        let mut found = self.sessions_by_subscriber.take(subscriber).map_or_else(read, Ok)?;
        found.retain(|session| now < session.ends + KEPT_SECONDS);
        Ok(found)
    }

    /// The live ones, of one subscriber or of all, oldest first. It reads the whole table.
    pub fn for_each_session(
        &self,
        subscriber: Option<&str>,
        now: i64,
        visit: impl FnMut(Session) -> anyhow::Result<()>,
    ) -> anyhow::Result<()> {
        self.write_new_sessions()?;
        let sql =
            select!("WHERE ends > ?1 AND (subscriber = ?2 OR ?2 = '') ORDER BY started_ms, id");
        self.for_each(sql, &values![now, subscriber.unwrap_or_default()], Session::read, visit)
    }

    /// The same, but only the newest `count`, and those first.
    pub fn newest_sessions(
        &self,
        subscriber: Option<&str>,
        now: i64,
        count: u32,
    ) -> anyhow::Result<Vec<Session>> {
        self.write_new_sessions()?;
        let sql = select!(
            "WHERE ends > ?1 AND (subscriber = ?2 OR ?2 = '') ORDER BY started_ms DESC, id LIMIT ?3"
        );
        self.find_all(sql, &values![now, subscriber.unwrap_or_default(), count], Session::read)
    }

    /// Visits the sessions of a sender, or of an Origin-Host in lower case, that are live or may
    /// still have a lease. It reads the whole table.
    pub fn for_each_session_from(
        &self,
        sender_or_host: &str,
        now: i64,
        visit: impl FnMut(Session) -> anyhow::Result<()>,
    ) -> anyhow::Result<()> {
        self.write_new_sessions()?;
        let sql = select!(
            "WHERE (ends > ?2 OR leased_until > ?2) AND (sender = ?1 OR lower(origin_host) = ?1)"
        );
        self.for_each(sql, &values![sender_or_host, now], Session::read, visit)
    }

    /// Brings under their cap the sessions that began before there was one. An empty name stands
    /// for the subscribers with no profile. Of a mobile node's sessions, only the one with its
    /// home agent counts.
    pub fn count_sessions_under_caps(
        &self,
        capped_profiles: &[&str],
        now: i64,
    ) -> anyhow::Result<()> {
        self.write_new_sessions()?;
        self.sessions.clear();
        self.sessions_by_subscriber.clear();
        let sql = "UPDATE session SET is_indexed = 1 WHERE is_indexed = 0 AND ends > ?1
            AND (application <> 2 OR nas_address IS NOT NULL) AND EXISTS (
            SELECT 1 FROM subscriber WHERE name = session.subscriber
                AND (max_sessions IS NOT NULL OR COALESCE(profile, '') = ?2))";
        let mut profiles = capped_profiles
            .iter()
            .copied()
            .map(Some)
            .chain(capped_profiles.is_empty().then_some(None));
        profiles.try_for_each(|profile| self.link.queue(sql, &values![now, profile]))
    }

    /// Adds the session, or replaces its sender's session with that id.
    pub fn put_session(&self, session: Session) -> anyhow::Result<()> {
        self.sessions.take(&session.id);
        self.sessions_by_subscriber.take(&session.subscriber);
        let mut new = self.new_sessions.borrow_mut();
        new.step_into_gap(&session.id);
        new.unwritten.retain(|(earlier, _)| !earlier.is_same_as(&session));
        let accounts = session.accounts.to_string();
        new.unwritten.push((session, accounts));
        let is_full = new.unwritten.len() == ROWS_IN_ONE_STATEMENT;
        drop(new);
        if is_full { self.write_new_sessions() } else { Ok(()) }
    }

    /// Ends a session, and withdraws its grant so that it cannot be resumed. Its leases stay,
    /// because its client may be using them until it says otherwise.
    pub fn withdraw_session(&self, session: &Session, now: i64) -> anyhow::Result<()> {
        self.write_new_sessions()?;
        self.sessions.take(&session.id);
        self.sessions_by_subscriber.take(&session.subscriber);
        let sql = "UPDATE session SET granted_until = 0,
            ends = CASE WHEN ends < ?3 THEN ends ELSE ?3 END WHERE id = ?1 AND sender = ?2";
        self.link.queue(sql, &values![session.id, session.sender, now])
    }

    /// Looks at `count` sessions with ids above `after`. It removes those that are no longer kept,
    /// and takes those long over out of the index. Returns where to go on from, unless that was
    /// the end of the table.
    pub fn sweep_sessions(
        &self,
        after: &str,
        count: u32,
        now: i64,
    ) -> anyhow::Result<Option<String>> {
        self.write_new_sessions()?;
        let sql = "SELECT id FROM session WHERE id > ?1 ORDER BY id LIMIT 1 OFFSET ?2";
        let last: Option<String> =
            self.find(sql, &values![after, count.saturating_sub(1)], |row| row.next())?;
        let highest = match &last {
            Some(last) => Some(last.clone()),
            None => self.find("SELECT MAX(id) FROM session", &[], |row| row.next())?.flatten(),
        };
        let (long_over, resumable_since) = (now - KEPT_SECONDS, now - RESUMABLE_SECONDS);
        let parameters = values![after, highest, long_over, now, resumable_since];
        self.link.queue(
            "DELETE FROM session WHERE id > ?1 AND id <= ?2 AND ends <= ?3
             AND leased_until <= ?4 AND (granted_until <= ?4 OR ends <= ?5)",
            &parameters,
        )?;
        self.link.queue(
            "UPDATE session SET is_indexed = 0
             WHERE id > ?1 AND id <= ?2 AND ends <= ?3 AND +is_indexed = 1",
            &parameters[..3],
        )?;
        Ok(last)
    }
}
