//! The store within one transaction.

use std::cell::{Cell, RefCell};

use foldhash::HashMap;

use super::sessions::NewSessions;
use super::spans::Cursor;
use super::value::{Row, Value, Visit};
use super::{Session, Subscriber};

/// A database within one transaction. Statements number their parameters `?1`, `?2` and so on.
pub(super) trait Link {
    /// Returns how many rows changed.
    fn execute(&self, sql: &'static str, parameters: &[Value<'_>]) -> anyhow::Result<u64>;

    /// The same, but it may wait for the next statement whose outcome is needed, and fail that.
    fn queue(&self, sql: &'static str, parameters: &[Value<'_>]) -> anyhow::Result<()> {
        self.execute(sql, parameters).map(drop)
    }

    fn query(
        &self,
        sql: &'static str,
        parameters: &[Value<'_>],
        visit: Visit<'_>,
    ) -> anyhow::Result<()>;

    /// Runs a query that ends in `= ?1` for each of `keys`.
    fn query_each(
        &self,
        sql: &'static str,
        keys: &[Value<'_>],
        visit: Visit<'_>,
    ) -> anyhow::Result<()> {
        keys.iter().try_for_each(|key| self.query(sql, &[*key], visit))
    }

    /// Keeps other writers away from what these keys stand for, until the transaction ends.
    fn hold(&self, _keys: &mut dyn Iterator<Item = (Subject, &str)>) -> anyhow::Result<()> {
        Ok(())
    }

    /// Takes the lock for all sessions, alone or beside others that do not want it alone.
    fn hold_all_sessions(&self, _alone: bool) -> anyhow::Result<()> {
        Ok(())
    }

    /// Whether others may write during the transaction.
    fn is_shared(&self) -> bool {
        false
    }
}

#[derive(Clone, Copy)]
pub(super) enum Subject {
    Schema,
    AllSubscribers,
    Subscriber,
    Session,
    Leases,
    AllSessions,
}

/// What a transaction will decide about.
#[derive(Default)]
pub(crate) struct Expected<'a> {
    /// The names of subscribers.
    pub names: Vec<&'a str>,
    /// The Session-Ids of requests that name their subscriber.
    pub opened: Vec<&'a str>,
    /// The Session-Ids of requests that may concern a session without naming its subscriber.
    pub continued: Vec<&'a str>,
    pub touches_leases: bool,
    /// Whether a restart will end sessions that cannot be named beforehand.
    pub has_restart: bool,
}

pub(crate) struct Tables<'a> {
    pub(super) link: &'a dyn Link,
    pub(super) subscribers: ReadAhead<Subscriber>,
    /// By Session-Id, whoever their sender is.
    pub(super) sessions: ReadAhead<Session>,
    pub(super) sessions_by_subscriber: ReadAhead<Session>,
    pub(super) new_sessions: RefCell<NewSessions>,
    pub(super) holds_leases: Cell<bool>,
    pub(super) cursors: RefCell<Vec<Cursor>>,
}

/// The rows that have a key, which may be none. They are given once, and forgotten when one of
/// them is written.
pub(super) struct ReadAhead<T>(RefCell<HashMap<String, Vec<T>>>);

impl<T> ReadAhead<T> {
    #[inline]
    pub fn take(&self, key: &str) -> Option<Vec<T>> {
        let mut rows = self.0.borrow_mut();
        if rows.is_empty() { None } else { rows.remove(key) }
    }

    pub fn clear(&self) {
        self.0.borrow_mut().clear();
    }

    fn fill(&self, keys: &[&str], found: Vec<T>, key_of: fn(&T) -> &String) {
        let mut rows = self.0.borrow_mut();
        rows.extend(keys.iter().map(|key| ((*key).to_owned(), Vec::new())));
        for row in found {
            rows.entry(key_of(&row).clone()).or_default().push(row);
        }
    }
}

impl<'a> Tables<'a> {
    pub(super) fn run<T>(
        link: &'a dyn Link,
        work: impl FnOnce(&Self) -> anyhow::Result<T>,
    ) -> anyhow::Result<T> {
        let tables = Self {
            link,
            subscribers: ReadAhead(RefCell::default()),
            sessions: ReadAhead(RefCell::default()),
            sessions_by_subscriber: ReadAhead(RefCell::default()),
            new_sessions: RefCell::default(),
            holds_leases: false.into(),
            cursors: RefCell::default(),
        };
        let outcome = work(&tables)?;
        tables.write_cursors()?;
        tables.write_new_sessions().map(|()| outcome)
    }

    /// Names all that a transaction will decide about, before it starts. On a shared store, that
    /// keeps other servers from deciding about it at the same time, and reads it in a few round
    /// trips.
    pub fn expect(&self, expected: &Expected<'_>) -> anyhow::Result<()> {
        if !self.link.is_shared() {
            return Ok(());
        }
        self.link.hold_all_sessions(expected.has_restart)?;
        // A session is changed under its subscriber's lock, since that guards the cap.
        let continued = self.read_sessions_with_ids(&expected.continued)?;
        let mut names = expected.names.clone();
        names.extend(continued.iter().map(|session| &*session.subscriber));
        let ids = [&expected.opened[..], &expected.continued].concat();
        let of_sessions = ids.iter().map(|id| (Subject::Session, *id));
        self.link
            .hold(&mut names.iter().map(|name| (Subject::Subscriber, *name)).chain(of_sessions))?;
        if expected.touches_leases {
            self.hold_leases()?;
        }
        self.subscribers.fill(&names, self.subscribers_named(&names)?, |one| &one.name);
        self.sessions.fill(&ids, self.read_sessions_with_ids(&ids)?, |session| &session.id);
        let indexed = self.read_sessions_of(&names)?;
        self.sessions_by_subscriber.fill(&names, indexed, |session| &session.subscriber);
        Ok(())
    }

    /// For a command that reads subscribers and then writes them back.
    pub fn expect_subscriber_changes(&self) -> anyhow::Result<()> {
        self.link.hold(&mut [(Subject::AllSubscribers, "")].into_iter())
    }

    pub(super) fn find<T>(
        &self,
        sql: &'static str,
        parameters: &[Value<'_>],
        read: ReadRow<T>,
    ) -> anyhow::Result<Option<T>> {
        let mut found = None;
        self.link.query(sql, parameters, &mut |row| read(row).map(|row| found = Some(row)))?;
        Ok(found)
    }

    pub(super) fn find_all<T>(
        &self,
        sql: &'static str,
        parameters: &[Value<'_>],
        read: ReadRow<T>,
    ) -> anyhow::Result<Vec<T>> {
        let mut found = Vec::new();
        self.link.query(sql, parameters, &mut |row| read(row).map(|row| found.push(row)))?;
        Ok(found)
    }

    /// `sql` ends in `= ?1`.
    pub(super) fn find_each<T>(
        &self,
        sql: &'static str,
        keys: &[Value<'_>],
        read: ReadRow<T>,
    ) -> anyhow::Result<Vec<T>> {
        let mut found = Vec::new();
        self.link.query_each(sql, keys, &mut |row| read(row).map(|row| found.push(row)))?;
        Ok(found)
    }

    /// `visit` must not use the store.
    pub(super) fn for_each<T>(
        &self,
        sql: &'static str,
        parameters: &[Value<'_>],
        read: ReadRow<T>,
        mut visit: impl FnMut(T) -> anyhow::Result<()>,
    ) -> anyhow::Result<()> {
        self.link.query(sql, parameters, &mut |row| visit(read(row)?))
    }
}

type ReadRow<T> = fn(&mut Row<'_>) -> anyhow::Result<T>;

/// A statement that adds so many rows to a table, or replaces those with the same key. The first
/// `key_length` columns are the key.
pub(super) fn upsert(table: &str, columns: &str, key_length: usize, rows: usize) -> String {
    let names: Vec<_> = columns.split(", ").collect();
    let row = |row: usize| {
        let numbers: Vec<_> =
            (1..=names.len()).map(|column| format!("?{}", row * names.len() + column)).collect();
        format!("({})", numbers.join(", "))
    };
    let updates: Vec<_> =
        names[key_length..].iter().map(|name| format!("{name} = excluded.{name}")).collect();
    let (values, key) =
        ((0..rows).map(row).collect::<Vec<_>>().join(", "), names[..key_length].join(", "));
    format!(
        "INSERT INTO {table} ({columns}) VALUES {values} ON CONFLICT ({key}) DO UPDATE SET {}",
        updates.join(", ")
    )
}
