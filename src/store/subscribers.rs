//! Who may log in, and with what.

use std::net::Ipv4Addr;

use rusqlite::{Row, params};
use zeroize::Zeroizing;

use super::Tables;

/// Has no `Debug`, so that it cannot be logged.
#[derive(Clone, Default, PartialEq, Eq)]
pub(crate) struct Subscriber {
    /// Without the realm.
    pub name: String,
    pub password: Option<Zeroizing<Vec<u8>>>,
    pub address: Option<Ipv4Addr>,
    pub pool: Option<String>,
    pub k: Option<Zeroizing<Vec<u8>>>,
    pub opc: Option<Zeroizing<Vec<u8>>>,
    pub mip_spi: Option<u32>,
    pub mip_key: Option<Zeroizing<Vec<u8>>>,
}

impl Subscriber {
    fn read(row: &Row<'_>) -> rusqlite::Result<Self> {
        let secret =
            |column| row.get::<_, Option<Vec<u8>>>(column).map(|bytes| bytes.map(Zeroizing::new));
        Ok(Self {
            name: row.get(0)?,
            password: secret(1)?,
            address: row.get::<_, Option<u32>>(2)?.map(Ipv4Addr::from),
            pool: row.get(3)?,
            k: secret(4)?,
            opc: secret(5)?,
            mip_spi: row.get(6)?,
            mip_key: secret(7)?,
        })
    }
}

macro_rules! select {
    ($rest:literal) => {
        concat!(
            "SELECT name, password, address, pool, k, opc, mip_spi, mip_key FROM subscriber ",
            $rest
        )
    };
}

impl Tables<'_> {
    pub fn subscriber(&self, name: &str) -> anyhow::Result<Option<Subscriber>> {
        self.find(select!("WHERE name = ?"), [name], Subscriber::read)
    }

    pub fn holder_of(&self, address: Ipv4Addr) -> anyhow::Result<Option<String>> {
        self.find("SELECT name FROM subscriber WHERE address = ?", [u32::from(address)], |row| {
            row.get(0)
        })
    }

    pub fn for_each_subscriber(
        &self,
        visit: impl FnMut(Subscriber) -> anyhow::Result<()>,
    ) -> anyhow::Result<()> {
        self.for_each(select!("ORDER BY name"), Subscriber::read, visit)
    }

    /// Adds the subscriber, or replaces the one of that name.
    pub fn put_subscriber(&self, subscriber: &Subscriber) -> anyhow::Result<()> {
        let Subscriber { name, password, address, pool, k, opc, mip_spi, mip_key } = subscriber;
        let address = address.map(u32::from);
        self.execute(
            "INSERT INTO subscriber (name, password, address, pool, k, opc, mip_spi, mip_key)
             VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8)
             ON CONFLICT (name) DO UPDATE
             SET password = ?2, address = ?3, pool = ?4, k = ?5, opc = ?6, mip_spi = ?7, mip_key = ?8",
            params![name, password.as_deref(), address, pool, k.as_deref(), opc.as_deref(), mip_spi, mip_key.as_deref()],
        )?;
        Ok(())
    }

    pub fn clear_address(&self, name: &str) -> anyhow::Result<()> {
        self.execute("UPDATE subscriber SET address = NULL WHERE name = ?", [name]).map(drop)
    }

    /// Returns whether there was one. Its accounting stays.
    pub fn remove_subscriber(&self, name: &str) -> anyhow::Result<bool> {
        Ok(self.execute("DELETE FROM subscriber WHERE name = ?", [name])? > 0)
    }
}
