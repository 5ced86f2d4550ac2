//! What is remembered about senders beyond their sessions.

use super::Tables;
use super::value::values;

impl Tables<'_> {
    /// Whether [`note_accounting_from`](Self::note_accounting_from) has been called for it.
    pub fn sends_accounting(&self, sender: &str) -> anyhow::Result<bool> {
        let sql = "SELECT sender FROM accounting_sender WHERE sender = ?1";
        Ok(self.find(sql, &values![sender], |_| Ok(()))?.is_some())
    }

    pub fn note_accounting_from(&self, sender: &str) -> anyhow::Result<()> {
        let sql = "INSERT INTO accounting_sender VALUES (?1) ON CONFLICT DO NOTHING";
        self.link.queue(sql, &values![sender])
    }

    /// Stores a peer's Origin-State-Id, and returns whether it had another until now.
    pub fn replace_state_id(&self, host: &str, state_id: u32) -> anyhow::Result<bool> {
        let both = values![host, state_id];
        self.link.queue("INSERT INTO peer_state VALUES (?1, ?2) ON CONFLICT DO NOTHING", &both)?;
        let sql = "UPDATE peer_state SET state_id = ?2 WHERE host = ?1 AND state_id <> ?2";
        Ok(self.link.execute(sql, &both)? > 0)
    }
}
