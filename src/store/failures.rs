//! A subscriber's wrong passwords, which are counted for each sender. They are stored in the
//! subscriber's row, so that a login reads nothing else.

use anyhow::Context;
use serde::{Deserialize, Serialize};

use super::Tables;
use super::value::values;

/// The wrong passwords in a row that one sender has given. They are stored as JSON.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Failures {
    pub sender: String,
    /// The peer that has brought them. Empty for this node's own RADIUS clients.
    pub via: String,
    /// Their Calling-Station-Id, if they all had the same one.
    pub station: String,
    pub count: u32,
    pub last_ms: i64,
    /// A digest of the last, by which its duplicate is known.
    pub last_request: i64,
}

pub(super) fn encode(failures: &[Failures]) -> Option<String> {
    serde_json::to_string(failures).ok().filter(|_| !failures.is_empty())
}

pub(super) fn decode(stored: Option<String>) -> anyhow::Result<Vec<Failures>> {
    let read = |text: String| serde_json::from_str(&text);
    stored.map_or(Ok(Vec::new()), read).context("a subscriber's count of wrong passwords")
}

impl Tables<'_> {
    pub fn set_failures(&self, name: &str, failures: &[Failures]) -> anyhow::Result<()> {
        self.subscribers.take(name);
        // An import holds its rows for long, and everybody would wait behind this one.
        let sql = if self.link.is_shared() {
            "UPDATE subscriber SET failures_by_sender = ?2
             WHERE name = (SELECT name FROM subscriber WHERE name = ?1 FOR UPDATE SKIP LOCKED)"
        } else {
            "UPDATE subscriber SET failures_by_sender = ?2 WHERE name = ?1"
        };
        self.link.queue(sql, &values![name, encode(failures)])
    }
}
