//! Addresses from pools. A row is made when its address is first given out, and stays after the
//! lease has ended, so that the subscriber can have it again.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::ops::RangeInclusive;

use super::Tables;
use super::tables::Subject;
use super::value::{Row, Value, values};

/// How many addresses are looked at together.
const STRIDE: u32 = 256;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Lease {
    pub address: IpAddr,
    pub pool: String,
    /// Its holder, or its last one.
    pub subscriber: String,
    /// Empty while it is only set aside.
    pub session: String,
    /// In Unix seconds. It is free from then on.
    pub ends: i64,
}

/// Addresses as numbers, with IPv4 in its mapped form.
pub(crate) type Span = RangeInclusive<u128>;

pub(crate) fn number_of(address: IpAddr) -> u128 {
    match address {
        IpAddr::V4(address) => address.to_ipv6_mapped().to_bits(),
        IpAddr::V6(address) => address.to_bits(),
    }
}

fn address_of(number: u128) -> IpAddr {
    Ipv6Addr::from_bits(number).to_canonical()
}

macro_rules! select {
    ($rest:literal) => {
        concat!("SELECT address, pool, subscriber, session, ends FROM lease ", $rest)
    };
}

impl Lease {
    fn read(row: &mut Row<'_>) -> anyhow::Result<Self> {
        Ok(Self {
            address: row.next()?,
            pool: row.next()?,
            subscriber: row.next()?,
            session: row.next()?,
            ends: row.next()?,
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

    pub fn leases_at(&self, addresses: &[Ipv4Addr]) -> anyhow::Result<Vec<Lease>> {
        let keys: Vec<_> = addresses
            .iter()
            .map(|address| Value::Address(address.to_ipv6_mapped().octets()))
            .collect();
        self.find_each(select!("WHERE address = ?1"), &keys, Lease::read)
    }

    /// Those that it has, and those that it was the last to have.
    pub fn leases_of(&self, subscriber: &str) -> anyhow::Result<Vec<Lease>> {
        self.find_each(select!("WHERE subscriber = ?1"), &values![subscriber], Lease::read)
    }

    pub fn put_lease(&self, lease: &Lease) -> anyhow::Result<()> {
        let Lease { address, pool, subscriber, session, ends } = lease;
        self.link.queue(
            "INSERT INTO lease (address, pool, subscriber, session, ends) VALUES (?1, ?2, ?3, ?4, ?5)
             ON CONFLICT (address) DO UPDATE SET pool = ?2, subscriber = ?3, session = ?4, ends = ?5",
            &values![*address, *pool, *subscriber, *session, *ends],
        )
    }

    /// Returns whether the subscriber was still its holder, or its last one.
    pub fn renew_lease(
        &self,
        address: IpAddr,
        (subscriber, session): (&str, &str),
        ends: i64,
    ) -> anyhow::Result<bool> {
        let sql = "UPDATE lease SET session = ?3, ends = ?4 WHERE address = ?1 AND subscriber = ?2";
        Ok(self.link.execute(sql, &values![address, subscriber, session, ends])? > 0)
    }

    /// Does nothing if another holds it.
    pub fn release_lease(
        &self,
        address: IpAddr,
        (subscriber, session): (&str, &str),
        now: i64,
    ) -> anyhow::Result<()> {
        self.link.queue(
            "UPDATE lease SET ends = ?4 WHERE address = ?1 AND subscriber = ?2 AND session = ?3 AND ends > ?4",
            &values![address, subscriber, session, now],
        )
    }

    pub fn longest_free(&self, pool: &str, now: i64) -> anyhow::Result<Option<Lease>> {
        let sql = select!("WHERE pool = ?1 AND ends <= ?2 ORDER BY ends LIMIT 1");
        self.find(sql, &values![pool, now], Lease::read)
    }

    /// For an address that is in no pool any more.
    pub fn forget_lease(&self, address: IpAddr) -> anyhow::Result<()> {
        self.link.queue("DELETE FROM lease WHERE address = ?1", &values![address])?;
        self.link.queue("DELETE FROM span WHERE lowest <= ?1 AND highest >= ?1", &values![address])
    }

    /// The next address of `span` that has no row. The caller must give it one.
    pub fn next_unused(&self, pool: &str, span: &Span) -> anyhow::Result<Option<IpAddr>> {
        let (lowest, highest) = (address_of(*span.start()), address_of(*span.end()));
        let sql = "SELECT reached FROM span WHERE lowest = ?1 AND highest = ?2 AND pool = ?3";
        let known: Option<Option<IpAddr>> =
            self.find(sql, &values![lowest, highest, pool], |row| row.next())?;
        if known.is_none() {
            self.adopt(pool, lowest, highest)?;
        }
        let reached = known.flatten().map(number_of);
        let Some(mut next) = reached
            .map_or(Some(*span.start()), |reached| reached.checked_add(1))
            .filter(|next| span.contains(next))
        else {
            return Ok(None);
        };
        // Rows lie ahead only where the configuration has changed.
        let mut stride = 1;
        loop {
            let from = next;
            let sql = "SELECT address FROM lease WHERE address >= ?1 AND address <= ?2 ORDER BY address LIMIT ?3";
            self.for_each(
                sql,
                &values![address_of(from), highest, stride],
                |row| row.next(),
                |used| {
                    next += u128::from(number_of(used) == next);
                    Ok(())
                },
            )?;
            if next - from < stride.into() || !span.contains(&next) {
                break;
            }
            stride = STRIDE;
        }
        let sql = "UPDATE span SET reached = ?2 WHERE lowest = ?1";
        self.link.queue(sql, &values![lowest, address_of(next.min(*span.end()))])?;
        Ok(span.contains(&next).then(|| address_of(next)))
    }

    /// Makes a span that is new to the store take the place of all that it overlaps.
    fn adopt(&self, pool: &str, lowest: IpAddr, highest: IpAddr) -> anyhow::Result<()> {
        let all = values![lowest, highest, pool];
        self.link.queue("DELETE FROM span WHERE highest >= ?1 AND lowest <= ?2", &all[..2])?;
        self.link.queue("INSERT INTO span (lowest, highest, pool) VALUES (?1, ?2, ?3)", &all)?;
        let sql = "UPDATE lease SET pool = ?3 WHERE address >= ?1 AND address <= ?2 AND pool <> ?3";
        self.link.queue(sql, &all)
    }
}
