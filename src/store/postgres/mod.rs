//! The store in PostgreSQL, which several servers may share. A transaction holds advisory locks
//! on the subscribers and sessions that it serves, and sends its writes in one pipeline.

mod connection;
mod tls;
mod url;

use tokio::runtime::Runtime;

use super::tables::Link;
use super::{Access, User};
use connection::{Connection, Transaction};

pub(crate) use url::PostgresUrl;

/// The database may yet come, unlike one that has refused us.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(crate) struct Unreachable(String);

pub(super) struct Postgres {
    url: PostgresUrl,
    user: User,
    tls: tokio_postgres_rustls::MakeRustlsConnect,
    /// Dropped at any error, which also rolls back.
    connection: Option<Connection>,
    runtime: Runtime,
}

impl Postgres {
    pub fn new(url: &PostgresUrl, user: User) -> anyhow::Result<Self> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        Ok(Self {
            url: url.clone(),
            user,
            tls: tls::connector(&url.trust)?,
            connection: None,
            runtime,
        })
    }

    pub fn transact<T>(
        &mut self,
        access: Access,
        work: impl FnOnce(&dyn Link) -> anyhow::Result<T>,
    ) -> anyhow::Result<T> {
        let outcome = self.begin(access).and_then(|connection| {
            let transaction = Transaction::new(&connection, &self.runtime);
            let outcome = work(&transaction)?;
            transaction.commit()?;
            self.connection = Some(connection);
            Ok(outcome)
        });
        if outcome.is_err() {
            // The connection's task closes its socket only when it next runs.
            self.runtime.block_on(tokio::task::yield_now());
        }
        outcome
    }

    /// A connection that has died while idle is made anew.
    fn begin(&mut self, access: Access) -> anyhow::Result<Connection> {
        self.runtime.block_on(async {
            if let Some(connection) = self.connection.take()
                && connection.begin(access).await.is_ok()
            {
                return Ok(connection);
            }
            let connection = Connection::open(&self.url, self.tls.clone(), self.user).await?;
            connection.begin(access).await?;
            Ok(connection)
        })
    }
}
