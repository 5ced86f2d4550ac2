//! One connection to PostgreSQL, and a transaction on it.

use std::cell::{Cell, RefCell};
use std::error::Error;
use std::pin::pin;
use std::time::Duration;

use anyhow::{Context, anyhow, ensure};
use aws_lc_rs::digest;
use bytes::BytesMut;
use foldhash::HashMap;
use futures_util::TryStreamExt;
use futures_util::future::try_join_all;
use tokio::runtime::Runtime;
use tokio::task::AbortHandle;
use tokio_postgres::error::SqlState;
use tokio_postgres::types::{IsNull, ToSql, Type, to_sql_checked};
use tokio_postgres::{Client, Statement};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::{PostgresUrl, Unreachable};
use crate::store::tables::{Link, Subject};
use crate::store::value::{Row, Value, Visit};
use crate::store::{Access, User, in_use_by_earlier_release, migrations_after};

/// Applied in order. The table `caliper_schema` counts those that the database has had.
const MIGRATIONS: &[&str] = &[
    include_str!("../migrations/postgres/001-first.sql"),
    include_str!("../migrations/postgres/002-senders.sql"),
];
/// The oldest schema whose servers can work beside ours, as they must while a realm is upgraded.
const OLDEST_BESIDE_US: i64 = 2;
const CONNECT_TIME: Duration = Duration::from_secs(5);
/// Bounds the memory of a pipeline.
const MAX_QUEUED_VALUES: usize = 1 << 16;

pub(super) struct Connection {
    client: Client,
    task: AbortHandle,
    statements: RefCell<HashMap<String, Statement>>,
    patience: Duration,
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.task.abort();
    }
}

impl Connection {
    pub async fn open(
        url: &PostgresUrl,
        tls: MakeRustlsConnect,
        user: User,
    ) -> anyhow::Result<Self> {
        let connected = tokio::time::timeout(CONNECT_TIME, url.config.connect(tls)).await;
        let connected =
            connected.map_err(|_| Unreachable(format!("no connection within {CONNECT_TIME:?}")))?;
        let (client, driver) = connected.map_err(|error| match may_pass(&error) {
            true => Unreachable(describe(error).to_string()).into(),
            false => describe(error),
        })?;
        let task = tokio::spawn(driver).abort_handle();
        // A migration may rewrite large tables, so it runs before a server's limits are set.
        let patience = User::Command.patience();
        let mut connection = Self { client, task, statements: RefCell::default(), patience };
        connection.prepare_database(user).await?;
        connection.patience = user.patience();
        // A server that freezes must not keep its locks, nor one that has given up its place in line.
        if user == User::Server {
            connection
                .run("SET idle_in_transaction_session_timeout = '3s'; SET statement_timeout = '5s'")
                .await?;
            // A plan that is made while a table is small is kept when it has grown.
            connection.run("SET enable_seqscan = off; SET jit = off").await?;
        }
        Ok(connection)
    }

    /// Checks the database, and brings its schema up to date.
    async fn prepare_database(&self, user: User) -> anyhow::Result<()> {
        let checks = async {
            self.check_settings().await?;
            if user == User::Server {
                self.check_standby().await?;
            }
            self.schema_version().await
        };
        let patience = user.patience();
        let version = tokio::time::timeout(patience, checks).await;
        let version = version
            .ok()
            .with_context(|| format!("the database did not reply within {patience:?}"))??;
        if migrations_after(version, MIGRATIONS)?.is_empty() {
            return Ok(());
        }
        // A server that starts takes over from the earlier ones. A command would only stop them.
        if version > 0 && user == User::Command {
            let sql = "SELECT EXISTS (SELECT FROM pg_stat_activity WHERE pid <> pg_backend_pid()
                AND datname = current_database() AND application_name = current_setting('application_name'))";
            let is_in_use: bool =
                self.within_time(self.client.query_one(sql, &[])).await?.try_get(0)?;
            ensure!(!is_in_use, in_use_by_earlier_release(version));
        }
        self.migrate().await
    }

    async fn check_settings(&self) -> anyhow::Result<()> {
        let sql =
            "SELECT current_setting('server_encoding'), current_setting('synchronous_commit')";
        let row = self.within_time(self.client.query_one(sql, &[])).await?;
        let (encoding, commit): (&str, &str) = (row.try_get(0)?, row.try_get(1)?);
        ensure!(
            matches!(encoding, "UTF8" | "SQL_ASCII"),
            "its encoding is {encoding}; create the database with ENCODING 'UTF8'"
        );
        if commit == "off" { self.run("SET synchronous_commit = on").await } else { Ok(()) }
    }

    /// A commit that waits for a standby outlives its connection, so more would use up the server's.
    async fn check_standby(&self) -> anyhow::Result<()> {
        let sql = "SELECT EXISTS (SELECT FROM pg_stat_activity WHERE wait_event = 'SyncRep'
            AND datname = current_database() AND query_start < now() - interval '4 seconds')";
        match self.within_time(self.client.query_one(sql, &[])).await?.try_get(0)? {
            true => {
                Err(Unreachable("a commit is waiting for the synchronous standby".to_owned())
                    .into())
            }
            false => Ok(()),
        }
    }

    async fn migrate(&self) -> anyhow::Result<()> {
        self.run(&format!(
            "BEGIN; SELECT pg_advisory_xact_lock({})",
            lock_key((Subject::Schema, ""))
        ))
        .await?;
        self.run("CREATE TABLE IF NOT EXISTS caliper_schema (version BIGINT NOT NULL, oldest BIGINT NOT NULL)").await?;
        let due = migrations_after(self.schema_version().await?, MIGRATIONS)?;
        for migration in due {
            self.run(migration).await?;
        }
        if !due.is_empty() {
            let version = MIGRATIONS.len();
            self.run(&format!("DELETE FROM caliper_schema; INSERT INTO caliper_schema VALUES ({version}, {OLDEST_BESIDE_US})")).await?;
        }
        self.run("COMMIT").await
    }

    /// A later schema that still serves us counts as ours.
    async fn schema_version(&self) -> anyhow::Result<i64> {
        let exists = self.client.query_one("SELECT to_regclass('caliper_schema') IS NOT NULL", &[]);
        if !self.within_time(exists).await?.try_get::<_, bool>(0)? {
            return Ok(0);
        }
        let sql = "SELECT COALESCE(MAX(version), 0), COALESCE(MAX(oldest), 0) FROM caliper_schema";
        let row = self.within_time(self.client.query_one(sql, &[])).await?;
        let (version, oldest, ours): (i64, i64, _) =
            (row.try_get(0)?, row.try_get(1)?, MIGRATIONS.len() as i64);
        Ok(if oldest <= ours { version.min(ours) } else { version })
    }

    pub async fn begin(&self, access: Access) -> anyhow::Result<()> {
        self.run(match access {
            Access::Read => "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY",
            Access::Write => "BEGIN ISOLATION LEVEL READ COMMITTED",
            Access::WriteUnflushed => {
                "BEGIN ISOLATION LEVEL READ COMMITTED; SET LOCAL synchronous_commit = off"
            }
        })
        .await
    }

    async fn run(&self, sql: &str) -> anyhow::Result<()> {
        self.within_time(self.client.batch_execute(sql)).await
    }

    async fn statement(&self, sql: &str) -> anyhow::Result<Statement> {
        if let Some(statement) = self.statements.borrow().get(sql) {
            return Ok(statement.clone());
        }
        let statement = self.within_time(self.client.prepare(&sql.replace('?', "$"))).await?;
        self.statements.borrow_mut().insert(sql.to_owned(), statement.clone());
        Ok(statement)
    }

    async fn within_time<T>(
        &self,
        work: impl Future<Output = Result<T, tokio_postgres::Error>>,
    ) -> anyhow::Result<T> {
        let outcome = tokio::time::timeout(self.patience, work).await;
        outcome
            .ok()
            .with_context(|| format!("the database did not reply within {:?}", self.patience))?
            .map_err(describe)
    }
}

/// Whether it is a failure of the network, or of a server that is starting, stopping or full.
fn may_pass(error: &tokio_postgres::Error) -> bool {
    let io_error = error.source().and_then(|source| source.downcast_ref::<std::io::Error>());
    match (error.code(), io_error) {
        (Some(code), _) => {
            code.code().starts_with("57P") || *code == SqlState::TOO_MANY_CONNECTIONS
        }
        // TLS reports a certificate that it refuses as invalid data.
        (None, Some(io_error)) => io_error.kind() != std::io::ErrorKind::InvalidData,
        (None, None) => error.is_closed(),
    }
}

/// Without the server's DETAIL, which may quote a row.
fn describe(error: tokio_postgres::Error) -> anyhow::Error {
    match error.as_db_error() {
        Some(error) => anyhow!("{}", error.message()),
        None => anyhow!("{:#}", anyhow::Error::new(error)),
    }
}

/// Servers of different releases must agree on it.
fn lock_key((subject, key): (Subject, &str)) -> i64 {
    let hash = digest::digest(&digest::SHA256, &[&[subject as u8], key.as_bytes()].concat());
    hash.as_ref().first_chunk().copied().map_or(0, i64::from_be_bytes)
}

pub(super) struct Transaction<'a> {
    connection: &'a Connection,
    runtime: &'a Runtime,
    queued: RefCell<Vec<(Statement, Vec<Encoded>)>>,
    queued_values: Cell<usize>,
}

impl<'a> Transaction<'a> {
    pub fn new(connection: &'a Connection, runtime: &'a Runtime) -> Self {
        Self { connection, runtime, queued: RefCell::default(), queued_values: 0.into() }
    }

    pub fn commit(self) -> anyhow::Result<()> {
        self.runtime.block_on(async {
            self.send_queued().await?;
            self.connection.run("COMMIT").await
        })
    }

    /// Each is sent when it is first polled, so they run in their order.
    async fn send_queued(&self) -> anyhow::Result<()> {
        let (queued, _) = (self.queued.take(), self.queued_values.take());
        let sent = queued
            .iter()
            .map(|(statement, values)| self.connection.client.execute_raw(statement, values));
        self.connection.within_time(try_join_all(sent)).await.map(drop)
    }

    async fn prepare(&self, sql: &str) -> anyhow::Result<Statement> {
        self.send_queued().await?;
        self.connection.statement(sql).await
    }

    fn stream(
        &self,
        sql: &str,
        parameters: &[&(dyn ToSql + Sync)],
        visit: Visit<'_>,
    ) -> anyhow::Result<()> {
        let connection = self.connection;
        self.runtime.block_on(async {
            let statement = self.prepare(sql).await?;
            let mut rows = pin!(
                connection
                    .within_time(
                        connection.client.query_raw(&statement, parameters.iter().copied())
                    )
                    .await?
            );
            while let Some(row) = connection.within_time(rows.try_next()).await? {
                visit(&mut Row::new(&|column| read_column(&row, column)))?;
            }
            Ok(())
        })
    }
}

impl Link for Transaction<'_> {
    fn execute(&self, sql: &'static str, parameters: &[Value<'_>]) -> anyhow::Result<u64> {
        self.runtime.block_on(async {
            let statement = self.prepare(sql).await?;
            self.connection
                .within_time(self.connection.client.execute_raw(&statement, encode(parameters)))
                .await
        })
    }

    fn queue(&self, sql: &'static str, parameters: &[Value<'_>]) -> anyhow::Result<()> {
        let statement = self.runtime.block_on(self.connection.statement(sql))?;
        self.queued.borrow_mut().push((statement, encode(parameters)));
        self.queued_values.update(|count| count + parameters.len());
        let is_full = self.queued_values.get() >= MAX_QUEUED_VALUES;
        if is_full { self.runtime.block_on(self.send_queued()) } else { Ok(()) }
    }

    fn query(
        &self,
        sql: &'static str,
        parameters: &[Value<'_>],
        visit: Visit<'_>,
    ) -> anyhow::Result<()> {
        let encoded = encode(parameters);
        self.stream(sql, &encoded.iter().map(|value| value as _).collect::<Vec<_>>(), visit)
    }

    fn query_each(
        &self,
        sql: &'static str,
        keys: &[Value<'_>],
        visit: Visit<'_>,
    ) -> anyhow::Result<()> {
        if keys.is_empty() {
            return Ok(());
        }
        self.stream(&sql.replace("= ?1", "= ANY(?1)"), &[&encode(keys)], visit)
    }

    /// All take their locks in one order, so that none waits for another in a ring.
    fn hold(&self, keys: &mut dyn Iterator<Item = (Subject, &str)>) -> anyhow::Result<()> {
        let keys: Vec<_> =
            keys.map(lock_key).collect::<std::collections::BTreeSet<_>>().into_iter().collect();
        let sql = "SELECT COUNT(pg_advisory_xact_lock(key)) FROM unnest(?1::BIGINT[]) AS key";
        self.stream(sql, &[&keys], &mut |_| Ok(()))
    }

    fn hold_all_sessions(&self, alone: bool) -> anyhow::Result<()> {
        let sql = if alone {
            "SELECT pg_advisory_xact_lock(?1)"
        } else {
            "SELECT pg_advisory_xact_lock_shared(?1)"
        };
        self.queue(sql, &[Value::Integer(lock_key((Subject::AllSessions, "")))])
    }

    fn is_shared(&self) -> bool {
        true
    }
}

fn read_column(row: &tokio_postgres::Row, column: usize) -> Option<Value<'_>> {
    let value = match *row.columns().get(column)?.type_() {
        Type::INT8 => row.try_get::<_, Option<i64>>(column).ok()?.map(Value::Integer),
        Type::BOOL => {
            row.try_get::<_, Option<bool>>(column).ok()?.map(|flag| Value::Integer(flag.into()))
        }
        Type::TEXT => row.try_get::<_, Option<&str>>(column).ok()?.map(Value::Text),
        _ => row.try_get::<_, Option<&[u8]>>(column).ok()?.map(Value::Bytes),
    };
    Some(value.unwrap_or(Value::Null))
}

/// A value in PostgreSQL's binary form, with the one type that it fits.
struct Encoded(Option<(Type, zeroize::Zeroizing<Vec<u8>>)>);

impl std::fmt::Debug for Encoded {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Encoded")
    }
}

fn encode(values: &[Value<'_>]) -> Vec<Encoded> {
    let encode = |value: &Value<'_>| match *value {
        Value::Null => None,
        Value::Integer(number) => Some((Type::INT8, number.to_be_bytes().to_vec().into())),
        Value::Text(text) => Some((Type::TEXT, text.as_bytes().to_vec().into())),
        Value::Bytes(bytes) => Some((Type::BYTEA, bytes.to_vec().into())),
        Value::Address(octets) => Some((Type::BYTEA, octets.to_vec().into())),
    };
    values.iter().map(encode).map(Encoded).collect()
}

impl ToSql for Encoded {
    fn to_sql(
        &self,
        wanted: &Type,
        out: &mut BytesMut,
    ) -> Result<IsNull, Box<dyn Error + Sync + Send>> {
        match &self.0 {
            None => return Ok(IsNull::Yes),
            Some((given, _)) if given != wanted => {
                return Err(format!("{given} was given for {wanted}").into());
            }
            Some((_, bytes)) => out.extend_from_slice(bytes),
        }
        Ok(IsNull::No)
    }

    fn accepts(_: &Type) -> bool {
        true
    }

    to_sql_checked!();
}
