//! Authorised sessions.

use std::net::{IpAddr, Ipv4Addr};
use std::sync::LazyLock;

use super::Tables;
use super::tables::upsert;
use super::value::{Row, ToValue, Value, values};

/// A session that has ended is kept for as long as its STR, or a duplicate, may still come:
/// RFC 6733 section 3.
const KEPT_SECONDS: i64 = 240;

/// Times are Unix seconds.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Session {
    pub id: String,
    pub subscriber: String,
    pub application: u32,
    pub origin_host: String,
    pub origin_realm: String,
    pub via: Option<String>,
    pub nas: Nas,
    /// Calling-Station-Id, or empty.
    pub station: String,
    pub port: Option<u32>,
    pub address: Option<Ipv4Addr>,
    pub started_ms: i64,
    /// Then it needs a new proof of identity.
    pub authorized_until: i64,
    pub timeout_at: i64,
    /// Then it is over.
    pub ends: i64,
    /// Whether [`Tables::counted_sessions`] finds it.
    pub counted: bool,
    /// Then its client may know the subscriber only by an outer identity.
    pub is_of_eap: bool,
    /// The End-to-End ids of its last login, and of the request that has closed it.
    pub opened_by: u32,
    pub closed_by: Option<u32>,
}

/// Each part is empty where the request lacks it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Nas {
    /// The RADIUS client that a gateway has had the request from.
    pub client: String,
    pub address: Option<IpAddr>,
    pub name: String,
}

macro_rules! columns {
    () => {
        "id, subscriber, application, origin_host, origin_realm, via, client, nas_address, nas_name, \
         station, port, address, started_ms, authorized_until, timeout_at, ends, counted, is_of_eap, opened_by, closed_by"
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

    fn values(&self) -> [Value<'_>; 20] {
        values![
            self.id,
            self.subscriber,
            self.application,
            self.origin_host,
            self.origin_realm,
            self.via,
            self.nas.client,
            self.nas.address,
            self.nas.name,
            self.station,
            self.port,
            self.address,
            self.started_ms,
            self.authorized_until,
            self.timeout_at,
            self.ends,
            self.counted,
            self.is_of_eap,
            self.opened_by,
            self.closed_by,
        ]
    }

    fn read(row: &mut Row<'_>) -> anyhow::Result<Self> {
        Ok(Self {
            id: row.next()?,
            subscriber: row.next()?,
            application: row.next()?,
            origin_host: row.next()?,
            origin_realm: row.next()?,
            via: row.next()?,
            nas: Nas { client: row.next()?, address: row.next()?, name: row.next()? },
            station: row.next()?,
            port: row.next()?,
            address: row.next()?,
            started_ms: row.next()?,
            authorized_until: row.next()?,
            timeout_at: row.next()?,
            ends: row.next()?,
            counted: row.next()?,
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
    unwritten: Vec<Session>,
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
    /// It may have ended, but not long before `now`.
    pub fn session(&self, id: &str, now: i64) -> anyhow::Result<Option<Session>> {
        let found = self.sessions.take(id).map_or_else(|| self.seek_session(id), Ok)?;
        Ok(found.filter(|session| session.is_live(now - KEPT_SECONDS)))
    }

    fn seek_session(&self, id: &str) -> anyhow::Result<Option<Session>> {
        if self.new_sessions.borrow_mut().step_into_gap(id) {
            return Ok(None);
        }
        self.write_new_sessions()?;
        let next =
            self.find(select!("WHERE id >= ?1 ORDER BY id LIMIT 1"), &values![id], Session::read)?;
        if next.as_ref().is_some_and(|next| next.id == id) {
            return Ok(next);
        }
        self.new_sessions.borrow_mut().gap =
            (!self.link.is_shared()).then(|| (id.to_owned(), next.map(|next| next.id)));
        Ok(None)
    }

    /// To be called before any other statement on the table.
    pub(super) fn write_new_sessions(&self) -> anyhow::Result<()> {
        static SQL: LazyLock<[String; 2]> = LazyLock::new(|| {
            [ROWS_IN_ONE_STATEMENT, 1].map(|rows| upsert("session", columns!(), rows))
        });
        let unwritten = &mut self.new_sessions.borrow_mut().unwritten;
        match unwritten.len() {
            ROWS_IN_ONE_STATEMENT => self
                .link
                .queue(&SQL[0], &unwritten.iter().flat_map(Session::values).collect::<Vec<_>>())?,
            _ => unwritten
                .iter()
                .try_for_each(|session| self.link.queue(&SQL[1], &session.values()))?,
        }
        unwritten.clear();
        Ok(())
    }

    pub(super) fn sessions_with_ids(&self, ids: &[&str]) -> anyhow::Result<Vec<Session>> {
        self.write_new_sessions()?;
        let keys: Vec<_> = ids.iter().map(ToValue::to_value).collect();
        self.find_each(select!("WHERE id = ?1"), &keys, Session::read)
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
        let (sql, mut found) = (
            select!(
                "WHERE ends > ?1 AND (subscriber = ?2 OR ?2 = '') ORDER BY started_ms DESC, id LIMIT ?3"
            ),
            Vec::new(),
        );
        self.for_each(
            sql,
            &values![now, subscriber.unwrap_or_default(), count],
            Session::read,
            |session| (found.push(session), Ok(())).1,
        )?;
        Ok(found)
    }

    /// The live ones of a subscriber who has a cap.
    pub fn counted_sessions(&self, subscriber: &str, now: i64) -> anyhow::Result<Vec<Session>> {
        self.write_new_sessions()?;
        let (sql, mut found) =
            (select!("WHERE counted = 1 AND subscriber = ?1 AND ends > ?2"), Vec::new());
        self.for_each(sql, &values![subscriber, now], Session::read, |session| {
            (found.push(session), Ok(())).1
        })?;
        Ok(found)
    }

    /// Brings under their cap the sessions that began before there was one. An empty name stands
    /// for the subscribers with no profile.
    pub fn count_sessions_under_caps(
        &self,
        capped_profiles: &[&str],
        now: i64,
    ) -> anyhow::Result<()> {
        self.write_new_sessions()?;
        self.sessions.clear();
        let sql = "UPDATE session SET counted = 1 WHERE counted = 0 AND ends > ?1 AND EXISTS (
            SELECT 1 FROM subscriber WHERE name = session.subscriber
                AND (max_sessions IS NOT NULL OR COALESCE(profile, '') = ?2))";
        let mut profiles = capped_profiles
            .iter()
            .copied()
            .map(Some)
            .chain(capped_profiles.is_empty().then_some(None));
        profiles.try_for_each(|profile| self.link.queue(sql, &values![now, profile]))
    }

    /// Adds the session, or replaces the one with that id.
    pub fn put_session(&self, session: Session) -> anyhow::Result<()> {
        self.sessions.take(&session.id);
        let mut new = self.new_sessions.borrow_mut();
        new.step_into_gap(&session.id);
        new.unwritten.retain(|earlier| earlier.id != session.id);
        new.unwritten.push(session);
        let is_full = new.unwritten.len() == ROWS_IN_ONE_STATEMENT;
        drop(new);
        if is_full { self.write_new_sessions() } else { Ok(()) }
    }

    /// Without `closed_by`, its client's STR is still to come.
    pub fn end_session(&self, id: &str, now: i64, closed_by: Option<u32>) -> anyhow::Result<()> {
        self.write_new_sessions()?;
        self.sessions.take(id);
        let sql = "UPDATE session SET ends = ?2, closed_by = COALESCE(closed_by, ?3), counted = 0 WHERE id = ?1";
        self.link.queue(sql, &values![id, now, closed_by])
    }

    /// Ends those that a NAS had when it restarted, and returns how many. It reads the whole table.
    pub fn end_sessions_of(
        &self,
        nas: &Nas,
        realm: &str,
        restarted_ms: i64,
        now: i64,
    ) -> anyhow::Result<u64> {
        self.write_new_sessions()?;
        self.sessions.clear();
        self.link.execute(
            "UPDATE session SET ends = ?1, counted = 0
             WHERE ends > ?1 AND started_ms <= ?2 AND client = ?3 AND origin_realm = ?4
               AND COALESCE(nas_address = ?5, TRUE) AND (nas_name IN (?6, '') OR ?6 = '')
               AND (nas_address = ?5 OR nas_name = ?6 AND ?6 <> '')",
            &values![now, restarted_ms, nas.client, realm, nas.address, nas.name],
        )
    }

    /// Looks at `count` sessions with ids above `after`, and removes those long over. Returns
    /// where to go on from, unless that was the end of the table.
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
        let forgotten = now - KEPT_SECONDS;
        match &last {
            Some(last) => self.link.queue(
                "DELETE FROM session WHERE id > ?1 AND ends <= ?2 AND id <= ?3",
                &values![after, forgotten, *last],
            ),
            None => self.link.queue(
                "DELETE FROM session WHERE id > ?1 AND ends <= ?2",
                &values![after, forgotten],
            ),
        }?;
        Ok(last)
    }
}
