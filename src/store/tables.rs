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
}

pub(crate) struct Tables<'a> {
    pub(super) link: &'a dyn Link,
    pub(super) subscribers: ReadAhead<Subscriber>,
    pub(super) sessions: ReadAhead<Session>,
    pub(super) new_sessions: RefCell<NewSessions>,
    pub(super) holds_leases: Cell<bool>,
    pub(super) cursors: RefCell<Vec<Cursor>>,
}

/// Rows, or their absence, by key. Each is given once, and forgotten when it is written.
pub(super) struct ReadAhead<T>(RefCell<HashMap<String, Option<T>>>);

impl<T> ReadAhead<T> {
    #[inline]
    pub fn take(&self, key: &str) -> Option<Option<T>> {
        let mut rows = self.0.borrow_mut();
        if rows.is_empty() { None } else { rows.remove(key) }
    }

    pub fn clear(&self) {
        self.0.borrow_mut().clear();
    }

    fn fill(&self, keys: &[&str], found: Vec<T>, key_of: fn(&T) -> &String) {
        let mut rows = self.0.borrow_mut();
        rows.extend(keys.iter().map(|key| ((*key).to_owned(), None)));
        rows.extend(found.into_iter().map(|row| (key_of(&row).clone(), Some(row))));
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
            new_sessions: RefCell::default(),
            holds_leases: false.into(),
            cursors: RefCell::default(),
        };
        let outcome = work(&tables)?;
        tables.write_cursors()?;
        tables.write_new_sessions().map(|()| outcome)
    }

    /// Names all the subscribers and sessions that a transaction will decide about, before it
    /// starts. On a shared store, that keeps other servers from deciding about them at the same
    /// time, and reads them in one round trip. The sessions of `records` are held but not read.
    pub fn expect(
        &self,
        names: &[&str],
        session_ids: &[&str],
        records: &[&str],
    ) -> anyhow::Result<()> {
        let of_sessions = session_ids.iter().chain(records).map(|id| (Subject::Session, *id));
        self.link
            .hold(&mut names.iter().map(|name| (Subject::Subscriber, *name)).chain(of_sessions))?;
        if self.link.is_shared() {
            self.subscribers
                .fill(names, self.subscribers_named(names)?, |subscriber| &subscriber.name);
            self.sessions
                .fill(session_ids, self.sessions_with_ids(session_ids)?, |session| &session.id);
        }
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

/// A statement that adds so many rows to a table, or replaces those with the same first column.
pub(super) fn upsert(table: &str, columns: &str, rows: usize) -> String {
    let names: Vec<_> = columns.split(", ").collect();
    let row = |row: usize| {
        let numbers: Vec<_> =
            (1..=names.len()).map(|column| format!("?{}", row * names.len() + column)).collect();
        format!("({})", numbers.join(", "))
    };
    let updates: Vec<_> =
        names[1..].iter().map(|name| format!("{name} = excluded.{name}")).collect();
    let (values, key) = ((0..rows).map(row).collect::<Vec<_>>().join(", "), names[0]);
    format!(
        "INSERT INTO {table} ({columns}) VALUES {values} ON CONFLICT ({key}) DO UPDATE SET {}",
        updates.join(", ")
    )
}
