//! The store as one file, with one writer at a time.

use std::cell::{RefCell, RefMut};
use std::fs::{DirBuilder, OpenOptions};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::ensure;
use rusqlite::types::{Assign, ValueRef};
use rusqlite::{
    CachedStatement, Connection, ErrorCode, ToSql, TransactionBehavior, params_from_iter,
};

use super::tables::Link;
use super::value::{Row, Value, Visit};
use super::{Access, User, in_use_by_earlier_release, migrations_after};

pub(super) const FILE_NAME: &str = "home.sqlite";
/// Applied in order. The database's `user_version` counts those that it has had.
const MIGRATIONS: &[&str] = &[
    include_str!("migrations/sqlite/001-first.sql"),
    include_str!("migrations/sqlite/002-senders.sql"),
];
/// Holds a million subscribers. It is taken only as pages are read.
const CACHE_KIB: i64 = 128 << 10;
/// Between checkpoints. A page that changes several times within them is copied once.
const LOG_PAGES: i64 = 10_000;
/// What the log is cut back to after an import has swollen it.
const LOG_BYTES: i64 = 64 << 20;

/// How long an upgrade waits for other processes to close the database.
const UPGRADE_WAIT: Duration = Duration::from_secs(3);

pub(super) struct Sqlite {
    connection: Connection,
    flushes: bool,
}

impl Sqlite {
    /// Creates the folder and the database, for their owner alone, if they are missing.
    pub fn open(folder: &Path, user: User) -> anyhow::Result<Self> {
        let path = folder.join(FILE_NAME);
        create_private_folder(folder)?;
        // Closing a descriptor of an open database would drop this process's locks on it.
        if !path.exists() {
            OpenOptions::new().append(true).create(true).mode(0o600).open(&path)?;
        }
        upgrade_alone(&path, user)?;
        let mut connection = Connection::open(&path)?;
        connection.busy_timeout(user.patience())?;
        connection.set_prepared_statement_cache_capacity(64);
        connection.pragma_update(None, "journal_mode", "WAL")?;
        connection.pragma_update(None, "synchronous", "FULL")?;
        connection.pragma_update(None, "cache_size", -CACHE_KIB)?;
        connection.pragma_update(None, "journal_size_limit", LOG_BYTES)?;
        connection.pragma_update(None, "wal_autocheckpoint", LOG_PAGES)?;
        migrate(&mut connection)?;
        Ok(Self { connection, flushes: true })
    }

    pub fn transact<T>(
        &mut self,
        access: Access,
        work: impl FnOnce(&dyn Link) -> anyhow::Result<T>,
    ) -> anyhow::Result<T> {
        let flushes = access == Access::Write;
        if access != Access::Read && flushes != self.flushes {
            self.connection.pragma_update(
                None,
                "synchronous",
                if flushes { "FULL" } else { "NORMAL" },
            )?;
            self.flushes = flushes;
        }
        let behavior = if access == Access::Read {
            TransactionBehavior::Deferred
        } else {
            TransactionBehavior::Immediate
        };
        let transaction = self.connection.transaction_with_behavior(behavior)?;
        let outcome = work(&Statements { connection: &transaction, in_use: RefCell::default() })?;
        transaction.commit()?;
        Ok(outcome)
    }
}

/// Creates `state_dir` for its owner alone, unless it is there.
pub(crate) fn create_private_folder(folder: &Path) -> std::io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o700).create(folder)
}

/// Upgrades the database of an earlier release, but only while no other process has it open. A node
/// of that release could not go on with the new schema.
fn upgrade_alone(path: &Path, user: User) -> anyhow::Result<()> {
    let started = Instant::now();
    loop {
        let mut connection = Connection::open(path)?;
        connection.busy_timeout(user.patience())?;
        let version: i64 = connection.pragma_query_value(None, "user_version", |row| row.get(0))?;
        if version == 0 || migrations_after(version, MIGRATIONS)?.is_empty() {
            return Ok(());
        }
        connection.busy_timeout(Duration::ZERO)?;
        connection.pragma_update(None, "locking_mode", "EXCLUSIVE")?;
        let outcome = migrate(&mut connection);
        let code =
            |error: &anyhow::Error| error.downcast_ref::<rusqlite::Error>()?.sqlite_error_code();
        if outcome.as_ref().err().and_then(code) != Some(ErrorCode::DatabaseBusy) {
            return outcome;
        }
        ensure!(started.elapsed() < UPGRADE_WAIT, in_use_by_earlier_release(version));
        // The other may be a process of this release, which is trying the same.
        drop(connection);
        std::thread::sleep(Duration::from_millis(fastrand::u64(10..100)));
    }
}

fn migrate(connection: &mut Connection) -> anyhow::Result<()> {
    let due = |connection: &Connection| {
        migrations_after(
            connection.pragma_query_value(None, "user_version", |row| row.get(0))?,
            MIGRATIONS,
        )
    };
    if due(connection)?.is_empty() {
        return Ok(());
    }
    let transaction = connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
    due(&transaction)?.iter().try_for_each(|migration| transaction.execute_batch(migration))?;
    transaction.pragma_update(None, "user_version", MIGRATIONS.len() as i64)?;
    Ok(transaction.commit()?)
}

/// Keeps a transaction's statements by the address of their text, which spares hashing it.
struct Statements<'a> {
    connection: &'a Connection,
    in_use: RefCell<Vec<(&'static str, CachedStatement<'a>)>>,
}

impl<'a> Statements<'a> {
    fn prepared(&self, sql: &'static str) -> anyhow::Result<RefMut<'_, CachedStatement<'a>>> {
        let mut in_use = self.in_use.try_borrow_mut()?;
        let at =
            in_use.iter().position(|(known, _)| std::ptr::eq(*known, sql)).unwrap_or(in_use.len());
        if at == in_use.len() {
            in_use.push((sql, self.connection.prepare_cached(sql)?));
        }
        Ok(RefMut::map(in_use, |in_use| &mut in_use[at].1))
    }
}

impl Link for Statements<'_> {
    fn execute(&self, sql: &'static str, parameters: &[Value<'_>]) -> anyhow::Result<u64> {
        Ok(self.prepared(sql)?.execute(params_from_iter(parameters))? as u64)
    }

    fn query(
        &self,
        sql: &'static str,
        parameters: &[Value<'_>],
        visit: Visit<'_>,
    ) -> anyhow::Result<()> {
        let mut statement = self.prepared(sql)?;
        let mut rows = statement.query(params_from_iter(parameters))?;
        while let Some(row) = rows.next()? {
            visit(&mut Row::new(&|column| match row.get_ref(column).ok()? {
                ValueRef::Null => Some(Value::Null),
                ValueRef::Integer(number) => Some(Value::Integer(number)),
                ValueRef::Text(text) => str::from_utf8(text).ok().map(Value::Text),
                ValueRef::Blob(bytes) => Some(Value::Bytes(bytes)),
                ValueRef::Real(_) => None,
            }))?;
        }
        Ok(())
    }
}

impl ToSql for Value<'_> {
    #[inline]
    fn to_sql(&self, parameter: Assign) -> rusqlite::Result<()> {
        match self {
            Self::Null => ValueRef::Null.to_sql(parameter),
            Self::Integer(number) => number.to_sql(parameter),
            Self::Text(text) => text.to_sql(parameter),
            Self::Bytes(bytes) => bytes.to_sql(parameter),
            Self::Address(octets) => octets[..].to_sql(parameter),
        }
    }
}
