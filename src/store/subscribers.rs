//! Who may log in, and with what.

use std::net::{IpAddr, Ipv4Addr};
use std::ops::RangeInclusive;
use std::sync::LazyLock;

use ipnet::IpNet;
use zeroize::Zeroizing;

use super::tables::upsert;
use super::value::{Row, ToValue, Value, values};
use super::{Failures, Tables, failures};

/// Has no `Debug`, so that it cannot be logged.
#[derive(Clone, Default, PartialEq, Eq)]
pub(crate) struct Subscriber {
    /// Without the realm.
    pub name: String,
    pub password: Option<Zeroizing<Vec<u8>>>,
    pub password_hash: Option<Zeroizing<String>>,
    pub address: Option<Ipv4Addr>,
    pub pool: Option<String>,
    pub profile: Option<String>,
    /// The AVPs for its Accept.
    pub reply: Option<Zeroizing<Vec<u8>>>,
    pub disabled: bool,
    /// In Unix seconds.
    pub expires: Option<i64>,
    pub max_sessions: Option<u32>,
    pub k: Option<Zeroizing<Vec<u8>>>,
    pub opc: Option<Zeroizing<Vec<u8>>>,
    /// A one-time password with its challenge.
    pub otp: Option<Zeroizing<String>>,
    pub mip_spi: Option<u32>,
    pub mip_key: Option<Zeroizing<Vec<u8>>>,
    pub mip_algorithm: Option<String>,
    pub failures: Vec<Failures>,
}

macro_rules! columns {
    () => {
        "name, password, password_hash, address, pool, profile, reply, disabled, expires, \
         max_sessions, k, opc, otp, mip_spi, mip_key, mip_algorithm, failures_by_sender"
    };
}

macro_rules! select {
    ($rest:literal) => {
        concat!("SELECT ", columns!(), " FROM subscriber ", $rest)
    };
}

const COLUMNS: usize = 17;
const ROWS_IN_ONE_STATEMENT: usize = 64;

impl Subscriber {
    pub fn named(name: &str) -> Self {
        Self { name: name.to_owned(), ..Self::default() }
    }

    fn read(row: &mut Row<'_>) -> anyhow::Result<Self> {
        Ok(Self {
            name: row.next()?,
            password: row.next()?,
            password_hash: row.next()?,
            address: row.next()?,
            pool: row.next()?,
            profile: row.next()?,
            reply: row.next()?,
            disabled: row.next()?,
            expires: row.next()?,
            max_sessions: row.next()?,
            k: row.next()?,
            opc: row.next()?,
            otp: row.next()?,
            mip_spi: row.next()?,
            mip_key: row.next()?,
            mip_algorithm: row.next()?,
            failures: failures::decode(row.next()?)?,
        })
    }

    /// `failures` is the stored form of its own.
    fn values<'a>(&'a self, failures: &'a Option<String>) -> [Value<'a>; COLUMNS] {
        values![
            self.name,
            self.password,
            self.password_hash,
            self.address,
            self.pool,
            self.profile,
            self.reply,
            self.disabled,
            self.expires,
            self.max_sessions,
            self.k,
            self.opc,
            self.otp,
            self.mip_spi,
            self.mip_key,
            self.mip_algorithm,
            *failures,
        ]
    }
}

impl Tables<'_> {
    pub fn subscriber(&self, name: &str) -> anyhow::Result<Option<Subscriber>> {
        let read = || self.find(select!("WHERE name = ?1"), &values![name], Subscriber::read);
        self.subscribers.take(name).map_or_else(read, |mut found| Ok(found.pop()))
    }

    /// Those that exist, in any order.
    pub fn subscribers_named(&self, names: &[&str]) -> anyhow::Result<Vec<Subscriber>> {
        let keys: Vec<_> = names.iter().map(ToValue::to_value).collect();
        self.find_each(select!("WHERE name = ?1"), &keys, Subscriber::read)
    }

    pub fn holders_of(&self, addresses: &[Ipv4Addr]) -> anyhow::Result<Vec<(Ipv4Addr, String)>> {
        let keys: Vec<_> = addresses.iter().map(ToValue::to_value).collect();
        self.find_each("SELECT address, name FROM subscriber WHERE address = ?1", &keys, |row| {
            Ok((row.next()?, row.next()?))
        })
    }

    /// Visits the name and the reply AVPs of each subscriber that has any.
    pub fn for_each_reply(&self, mut visit: impl FnMut(&str, &[u8])) -> anyhow::Result<()> {
        self.link.query(
            "SELECT name, reply FROM subscriber WHERE reply IS NOT NULL",
            &[],
            &mut |row| {
                let (name, reply): (String, Zeroizing<Vec<u8>>) = (row.next()?, row.next()?);
                visit(&name, &reply);
                Ok(())
            },
        )
    }

    /// Visits the prefix and the subscriber of each live lease that may reach into `range`: those
    /// that begin in it, and the last that begins before it.
    pub fn for_each_lessee(
        &self,
        range: RangeInclusive<IpAddr>,
        now: i64,
        mut visit: impl FnMut(IpNet, &str),
    ) -> anyhow::Result<()> {
        let sql = "SELECT address, length, subscriber FROM lease
            WHERE address >= COALESCE(
                (SELECT address FROM lease WHERE address < ?1 ORDER BY address DESC LIMIT 1), ?1)
            AND address <= ?2 AND ends > ?3 AND subscriber <> ''";
        self.link.query(sql, &values![*range.start(), *range.end(), now], &mut |row| {
            let prefix = IpNet::new(row.next()?, row.next::<u32>()?.try_into()?)?;
            visit(prefix, &row.next::<String>()?);
            Ok(())
        })
    }

    pub fn for_each_subscriber(
        &self,
        visit: impl FnMut(Subscriber) -> anyhow::Result<()>,
    ) -> anyhow::Result<()> {
        self.for_each(select!("ORDER BY name"), &[], Subscriber::read, visit)
    }

    /// Adds each subscriber, or replaces the one of that name. No name may be there twice.
    pub fn put_subscribers(&self, subscribers: &[Subscriber]) -> anyhow::Result<()> {
        static SQL: LazyLock<[String; 2]> = LazyLock::new(|| {
            [ROWS_IN_ONE_STATEMENT, 1].map(|rows| upsert("subscriber", columns!(), 1, rows))
        });
        self.subscribers.clear();
        for chunk in subscribers.chunks(ROWS_IN_ONE_STATEMENT) {
            let failures: Vec<_> =
                chunk.iter().map(|one| failures::encode(&one.failures)).collect();
            let mut rows = chunk.iter().zip(&failures).map(|(one, failures)| one.values(failures));
            if chunk.len() == ROWS_IN_ONE_STATEMENT {
                self.link.queue(&SQL[0], rows.collect::<Vec<_>>().as_flattened())?;
            } else {
                rows.try_for_each(|row| self.link.queue(&SQL[1], &row))?;
            }
        }
        Ok(())
    }

    pub fn clear_address(&self, name: &str) -> anyhow::Result<()> {
        self.subscribers.take(name);
        self.link.queue("UPDATE subscriber SET address = NULL WHERE name = ?1", &values![name])
    }

    /// Returns whether there was one. Its accounting stays.
    pub fn remove_subscriber(&self, name: &str) -> anyhow::Result<bool> {
        self.subscribers.take(name);
        self.link.queue("DELETE FROM anchor WHERE subscriber = ?1", &values![name])?;
        self.link.queue("DELETE FROM stock WHERE imsi = ?1", &values![name])?;
        self.link.queue("DELETE FROM exchange WHERE imsi = ?1", &values![name])?;
        Ok(self.link.execute("DELETE FROM subscriber WHERE name = ?1", &values![name])? > 0)
    }
}
