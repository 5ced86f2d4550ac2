//! Where each Mobile IP subscriber is anchored, so that a handoff finds it: RFC 4004 section 4.1.

use std::net::Ipv4Addr;
use std::sync::LazyLock;

use super::Tables;
use super::tables::upsert;
use super::value::values;

/// It holds only while its session is live.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Anchor {
    /// The one with the home agent, which names that agent and the home address.
    pub session: String,
    pub agent_address: Ipv4Addr,
    /// The server in front of an agent in a visited network.
    pub foreign_server: Option<String>,
}

impl Tables<'_> {
    pub fn anchor_of(&self, subscriber: &str) -> anyhow::Result<Option<Anchor>> {
        let sql = "SELECT session, agent_address, foreign_server FROM anchor WHERE subscriber = ?1";
        self.find(sql, &values![subscriber], |row| {
            Ok(Anchor {
                session: row.next()?,
                agent_address: row.next()?,
                foreign_server: row.next()?,
            })
        })
    }

    pub fn put_anchor(&self, subscriber: &str, anchor: &Anchor) -> anyhow::Result<()> {
        static SQL: LazyLock<String> = LazyLock::new(|| {
            upsert("anchor", "subscriber, session, agent_address, foreign_server", 1, 1)
        });
        let Anchor { session, agent_address, foreign_server } = anchor;
        self.link.queue(&SQL, &values![subscriber, *session, *agent_address, *foreign_server])
    }
}
