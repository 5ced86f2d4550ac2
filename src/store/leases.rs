//! Addresses and prefixes from pools. A row is made when one is first given out, and stays after
//! the lease has ended, so that the subscriber can have it again.

use std::net::{IpAddr, Ipv4Addr};
use std::sync::LazyLock;

use anyhow::Context;
use ipnet::IpNet;

use super::Tables;
use super::tables::{Subject, upsert};
use super::value::{Row, ToValue, values};

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Lease {
    /// An IPv4 address, or an IPv6 prefix.
    pub prefix: IpNet,
    pub pool: String,
    /// Its holder, or its last one.
    pub subscriber: String,
    /// Empty while it is only set aside.
    pub session: String,
    /// Its session's sender. Empty in Mobile IP, and while it is only set aside.
    pub sender: String,
    /// In Unix seconds. It is free from then on.
    pub ends: i64,
    /// The client identifier and the server, if it is from DHCP.
    pub dhcp: Option<(String, Ipv4Addr)>,
}

macro_rules! columns {
    () => {
        "address, length, pool, subscriber, session, sender, ends, dhcp_client, dhcp_server"
    };
}

macro_rules! select {
    ($rest:literal) => {
        concat!("SELECT ", columns!(), " FROM lease ", $rest)
    };
}

impl Lease {
    fn read(row: &mut Row<'_>) -> anyhow::Result<Self> {
        Ok(Self {
            prefix: IpNet::new(row.next()?, row.next::<u32>()?.try_into()?).context("a lease")?,
            pool: row.next()?,
            subscriber: row.next()?,
            session: row.next()?,
            sender: row.next()?,
            ends: row.next()?,
            dhcp: row.next::<Option<String>>()?.zip(row.next()?),
        })
    }
}

impl Tables<'_> {
    /// To be called after [`expect`](Self::expect), and before any lease or mobile node is read
    /// for a decision. Other servers then wait with theirs.
    pub fn hold_leases(&self) -> anyhow::Result<()> {
        match self.holds_leases.replace(true) {
            true => Ok(()),
            false => self.link.hold(&mut [(Subject::Leases, "")].into_iter()),
        }
    }

    pub fn leases_at(&self, addresses: &[IpAddr]) -> anyhow::Result<Vec<Lease>> {
        let keys: Vec<_> = addresses.iter().map(ToValue::to_value).collect();
        self.find_each(select!("WHERE address = ?1"), &keys, Lease::read)
    }

    /// Those that it has, and those that it was the last to have.
    pub fn leases_of(&self, subscriber: &str) -> anyhow::Result<Vec<Lease>> {
        // With a join, PostgreSQL might keep a plan that suits only small tables. Without one,
        // SQLite would make a temporary table each time.
        let sql = match self.link.is_shared() {
            true => select!(
                "WHERE address = ANY (ARRAY(SELECT address FROM holder WHERE subscriber = ?1)) AND subscriber = ?1"
            ),
            false => concat!(
                "SELECT ",
                columns!(),
                " FROM holder CROSS JOIN lease USING (subscriber, address) WHERE subscriber = ?1"
            ),
        };
        self.find_all(sql, &values![subscriber], Lease::read)
    }

    /// The live ones, of one pool or of all, in the order of their addresses.
    pub fn for_each_lease(
        &self,
        pool: Option<&str>,
        now: i64,
        visit: impl FnMut(Lease) -> anyhow::Result<()>,
    ) -> anyhow::Result<()> {
        let sql = select!(
            "WHERE ends > ?1 AND subscriber <> '' AND (pool = ?2 OR ?2 = '') ORDER BY address"
        );
        self.for_each(sql, &values![now, pool.unwrap_or_default()], Lease::read, visit)
    }

    pub fn count_leases(&self, pool: &str, length: u8, now: i64) -> anyhow::Result<i64> {
        let sql = "SELECT COUNT(*) FROM lease WHERE pool = ?1 AND length = ?2 AND ends > ?3";
        Ok(self.find(sql, &values![pool, u32::from(length), now], |row| row.next())?.unwrap_or(0))
    }

    pub fn put_lease(&self, lease: &Lease) -> anyhow::Result<()> {
        static SQL: LazyLock<String> = LazyLock::new(|| upsert("lease", columns!(), 1, 1));
        let Lease { prefix, pool, subscriber, session, sender, ends, dhcp } = lease;
        let (address, (dhcp_client, dhcp_server)) = (prefix.addr(), dhcp.clone().unzip());
        if !subscriber.is_empty() {
            let holder = values![*subscriber, address];
            // One stale row goes for each that may come. SQLite needs no temporary table for one.
            self.link.queue(
                "DELETE FROM holder WHERE subscriber = ?1 AND address = (
                     SELECT address FROM holder AS had WHERE subscriber = ?1 AND address <> ?2
                     AND ?1 <> COALESCE((SELECT subscriber FROM lease WHERE address = had.address), '')
                     LIMIT 1)",
                &holder,
            )?;
            self.link
                .queue("INSERT INTO holder VALUES (?1, ?2) ON CONFLICT DO NOTHING", &holder)?;
        }
        self.link.queue(
            &SQL,
            &values![
                address,
                u32::from(prefix.prefix_len()),
                *pool,
                *subscriber,
                *session,
                *sender,
                *ends,
                dhcp_client,
                dhcp_server,
            ],
        )
    }

    /// Frees it, and leaves it the subscriber's last.
    pub fn end_lease(&self, lease: &Lease, now: i64) -> anyhow::Result<()> {
        let sql = "UPDATE lease SET ends = ?2 WHERE address = ?1";
        self.link.queue(sql, &values![lease.prefix.addr(), now])
    }

    pub fn longest_free(&self, pool: &str, length: u8, now: i64) -> anyhow::Result<Option<IpAddr>> {
        let sql = "SELECT address FROM lease WHERE pool = ?1 AND length = ?2 AND ends <= ?3 ORDER BY ends LIMIT 1";
        self.find(sql, &values![pool, u32::from(length), now], |row| row.next())
    }

    /// For one that is in no pool any more.
    pub fn forget_lease(&self, address: IpAddr) -> anyhow::Result<()> {
        self.link.queue("DELETE FROM lease WHERE address = ?1", &values![address])?;
        self.forget_spans(address, address)
    }
}
