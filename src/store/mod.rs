//! The home server's durable state, in SQLite.

mod accounting;
mod sessions;
mod subscribers;
#[cfg(test)]
mod tests;

use std::fs::{DirBuilder, OpenOptions};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, ensure};
use rusqlite::{Connection, TransactionBehavior};

pub(crate) use accounting::{NewRecord, StoredRecord};
pub(crate) use sessions::Session;
pub(crate) use subscribers::Subscriber;

const FILE_NAME: &str = "home.sqlite";
/// Applied in order. The database's `user_version` counts those that it has had.
const MIGRATIONS: &[&str] = &[include_str!("migrations/001-first.sql")];
/// How long a write waits for another process, such as an import.
const LOCK_WAIT: Duration = Duration::from_secs(5);

pub(crate) struct Store(Connection);

/// The store within one transaction.
pub(crate) struct Tables<'a>(&'a Connection);

impl Store {
    /// Creates the folder and the database, for their owner alone, if they are missing.
    pub fn open(state_dir: &Path) -> anyhow::Result<Self> {
        let path = state_dir.join(FILE_NAME);
        let open = || {
            DirBuilder::new().recursive(true).mode(0o700).create(state_dir)?;
            // Closing a descriptor of an open database would drop this process's locks on it.
            if !path.exists() {
                OpenOptions::new().append(true).create(true).mode(0o600).open(&path)?;
            }
            let mut store = Self(Connection::open(&path)?);
            store.0.busy_timeout(LOCK_WAIT)?;
            store.0.pragma_update(None, "journal_mode", "WAL")?;
            store.0.pragma_update(None, "synchronous", "FULL")?;
            store.migrate()?;
            anyhow::Ok(store)
        };
        open().with_context(|| format!("cannot open the store {}", path.display()))
    }

    fn migrate(&mut self) -> anyhow::Result<()> {
        let known = MIGRATIONS.len() as u32;
        if self.read(|tables| tables.schema_version())? == known {
            return Ok(());
        }
        self.write(|tables| {
            let version = tables.schema_version()?;
            ensure!(
                version <= known,
                "its schema is version {version}, and this release knows up to {known}"
            );
            for migration in &MIGRATIONS[version as usize..] {
                tables.0.execute_batch(migration)?;
            }
            Ok(tables.0.pragma_update(None, "user_version", known)?)
        })
    }

    /// Runs `work` on one consistent view, which holds up no writer.
    pub fn read<T>(
        &mut self,
        work: impl FnOnce(&Tables<'_>) -> anyhow::Result<T>,
    ) -> anyhow::Result<T> {
        self.transact(TransactionBehavior::Deferred, work)
    }

    /// All that `work` changes is on disk when this returns `Ok`, and none of it otherwise.
    pub fn write<T>(
        &mut self,
        work: impl FnOnce(&Tables<'_>) -> anyhow::Result<T>,
    ) -> anyhow::Result<T> {
        self.transact(TransactionBehavior::Immediate, work)
    }

    fn transact<T>(
        &mut self,
        behavior: TransactionBehavior,
        work: impl FnOnce(&Tables<'_>) -> anyhow::Result<T>,
    ) -> anyhow::Result<T> {
        let transaction = self.0.transaction_with_behavior(behavior)?;
        let outcome = work(&Tables(&transaction))?;
        transaction.commit()?;
        Ok(outcome)
    }
}

impl Tables<'_> {
    fn schema_version(&self) -> anyhow::Result<u32> {
        Ok(self.0.pragma_query_value(None, "user_version", |row| row.get(0))?)
    }

    /// Returns how many rows changed.
    fn execute(&self, sql: &str, parameters: impl rusqlite::Params) -> anyhow::Result<usize> {
        Ok(self.0.prepare_cached(sql)?.execute(parameters)?)
    }

    fn find<T>(
        &self,
        sql: &str,
        parameters: impl rusqlite::Params,
        read: ReadRow<T>,
    ) -> anyhow::Result<Option<T>> {
        Ok(self.0.prepare_cached(sql)?.query_map(parameters, read)?.next().transpose()?)
    }

    fn for_each<T>(
        &self,
        sql: &str,
        read: ReadRow<T>,
        mut visit: impl FnMut(T) -> anyhow::Result<()>,
    ) -> anyhow::Result<()> {
        self.0.prepare(sql)?.query_map([], read)?.try_for_each(|row| visit(row?))
    }
}

type ReadRow<T> = fn(&rusqlite::Row<'_>) -> rusqlite::Result<T>;
