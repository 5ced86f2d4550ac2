//! The store within one transaction.

use std::cell::RefCell;

use foldhash::HashMap;

use super::value::{Row, Value, Visit};
use super::{Session, Subscriber};

/// A database within one transaction. Statements number their parameters `?1`, `?2` and so on.
pub(super) trait Link {
    /// Returns how many rows changed.
    fn execute(&self, sql: &str, parameters: &[Value<'_>]) -> anyhow::Result<u64>;

    /// The same, but it may wait for the next statement whose outcome is needed, and fail that.
    fn queue(&self, sql: &str, parameters: &[Value<'_>]) -> anyhow::Result<()> {
        self.execute(sql, parameters).map(drop)
    }

    fn query(&self, sql: &str, parameters: &[Value<'_>], visit: Visit<'_>) -> anyhow::Result<()>;

    /// Runs a query that ends in `= ?1` for each of `keys`.
    fn query_each(&self, sql: &str, keys: &[Value<'_>], visit: Visit<'_>) -> anyhow::Result<()> {
        keys.iter().try_for_each(|key| self.query(sql, &[*key], visit))
    }

    /// Keeps other writers away from what these keys stand for, until the transaction ends.
    /// Returns false where there can be no other writer.
    fn hold(&self, _keys: &mut dyn Iterator<Item = (Subject, &str)>) -> anyhow::Result<bool> {
        Ok(false)
    }
}

#[derive(Clone, Copy)]
pub(super) enum Subject {
    Schema,
    AllSubscribers,
    Subscriber,
    Session,
}

pub(crate) struct Tables<'a> {
    pub(super) link: &'a dyn Link,
    pub(super) subscribers: ReadAhead<Subscriber>,
    pub(super) sessions: ReadAhead<Session>,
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
    pub(super) fn new(link: &'a dyn Link) -> Self {
        Self {
            link,
            subscribers: ReadAhead(RefCell::default()),
            sessions: ReadAhead(RefCell::default()),
        }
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
        if self
            .link
            .hold(&mut names.iter().map(|name| (Subject::Subscriber, *name)).chain(of_sessions))?
        {
            self.subscribers
                .fill(names, self.subscribers_named(names)?, |subscriber| &subscriber.name);
            self.sessions
                .fill(session_ids, self.sessions_with_ids(session_ids)?, |session| &session.id);
        }
        Ok(())
    }

    /// For a command that reads subscribers and then writes them back.
    pub fn expect_subscriber_changes(&self) -> anyhow::Result<()> {
        self.link.hold(&mut [(Subject::AllSubscribers, "")].into_iter()).map(drop)
    }

    pub(super) fn find<T>(
        &self,
        sql: &str,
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
        sql: &str,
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
        sql: &str,
        parameters: &[Value<'_>],
        read: ReadRow<T>,
        mut visit: impl FnMut(T) -> anyhow::Result<()>,
    ) -> anyhow::Result<()> {
        self.link.query(sql, parameters, &mut |row| visit(read(row)?))
    }
}

type ReadRow<T> = fn(&mut Row<'_>) -> anyhow::Result<T>;
