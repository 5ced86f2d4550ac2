//! Authorised sessions.

use rusqlite::params;

use super::Tables;

/// Times are Unix seconds.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Session {
    pub id: String,
    pub subscriber: String,
    pub origin_host: String,
    pub origin_realm: String,
    pub via: Option<String>,
    pub started: i64,
    /// Then it needs a new proof of identity.
    pub authorized_until: i64,
    /// Then it is forgotten.
    pub expires: i64,
}

impl Tables<'_> {
    /// Unless it has expired by `now`.
    pub fn session(&self, id: &str, now: i64) -> anyhow::Result<Option<Session>> {
        self.find(
            "SELECT id, subscriber, origin_host, origin_realm, via, started, authorized_until, expires
             FROM session WHERE id = ? AND expires > ?",
            params![id, now],
            |row| {
                Ok(Session {
                    id: row.get(0)?,
                    subscriber: row.get(1)?,
                    origin_host: row.get(2)?,
                    origin_realm: row.get(3)?,
                    via: row.get(4)?,
                    started: row.get(5)?,
                    authorized_until: row.get(6)?, expires: row.get(7)?,
                })
            },
        )
    }

    pub fn put_session(&self, session: &Session) -> anyhow::Result<()> {
        let Session {
            id,
            subscriber,
            origin_host,
            origin_realm,
            via,
            started,
            authorized_until,
            expires,
        } = session;
        self.execute(
            "INSERT OR REPLACE INTO session
                 (id, subscriber, origin_host, origin_realm, via, started, authorized_until, expires)
             VALUES (?, ?, ?, ?, ?, ?, ?, ?)",
            params![id, subscriber, origin_host, origin_realm, via, started, authorized_until, expires],
        )?;
        Ok(())
    }

    pub fn remove_session(&self, id: &str) -> anyhow::Result<()> {
        self.execute("DELETE FROM session WHERE id = ?", [id]).map(drop)
    }

    /// Removes at most `limit`, and returns how many.
    pub fn remove_expired_sessions(&self, now: i64, limit: u32) -> anyhow::Result<usize> {
        self.execute(
            "DELETE FROM session WHERE id IN (SELECT id FROM session WHERE expires <= ? LIMIT ?)",
            params![now, limit],
        )
    }
}
