//! AKA vectors that a serving node has fetched and not yet used.

use anyhow::Context;
use zeroize::Zeroizing;

use super::Tables;
use super::value::{Row, values};
use crate::eap::aka::simless::Key;
use crate::eap::aka::{Stock, Vector};

impl Stock {
    fn read(row: &mut Row<'_>) -> anyhow::Result<Self> {
        const DAMAGED: &str = "a subscriber's unused vectors are damaged";
        let packed: Zeroizing<Vec<u8>> = row.next()?;
        let (network, key, origin): (_, Option<Zeroizing<Vec<u8>>>, Option<Vec<u8>>) =
            (row.next()?, row.next()?, row.next()?);
        Ok(Self {
            vectors: unpack(&packed).context(DAMAGED)?,
            network,
            key: key.map(|key| key[..].try_into().map(Key::new)).transpose().context(DAMAGED)?,
            origin: origin.map(|tag| tag[..].try_into()).transpose().context(DAMAGED)?,
            expires: row.next()?,
        })
    }
}

/// RAND, AUTN, CK, IK, a length and XRES for each.
fn pack(vectors: &[Vector]) -> Zeroizing<Vec<u8>> {
    let mut packed = Zeroizing::new(Vec::with_capacity(81 * vectors.len()));
    for Vector { rand, autn, xres, ck, ik } in vectors {
        packed.extend(
            [rand, autn, ck, ik].into_iter().flatten().chain(&[xres.len() as u8]).chain(xres),
        );
    }
    packed
}

fn unpack(mut packed: &[u8]) -> Option<Vec<Vector>> {
    let mut vectors = Vec::new();
    while !packed.is_empty() {
        let (fixed, rest) = packed.split_at_checked(65)?;
        let (&[rand, autn, ck, ik], &[length]) = fixed.as_chunks() else { return None };
        let (xres, rest) = rest.split_at_checked(length.into())?;
        vectors.push(Vector { rand, autn, xres: xres.to_vec(), ck, ik });
        packed = rest;
    }
    Some(vectors)
}

impl Tables<'_> {
    pub fn stock(&self, imsi: &str, is_simless: bool, now: i64) -> anyhow::Result<Option<Stock>> {
        let sql = "SELECT vectors, network, secret, origin, expires FROM stock
            WHERE imsi = ?1 AND is_simless = ?2 AND expires > ?3";
        self.find(sql, &values![imsi, is_simless, now], Stock::read)
    }

    /// Replaces the one of its kind. One without vectors only removes that.
    pub fn put_stock(&self, imsi: &str, stock: &Stock) -> anyhow::Result<()> {
        let Stock { vectors, network, key, origin, expires } = stock;
        let is_simless = key.is_some();
        if vectors.is_empty() {
            return self.remove_stock(imsi, is_simless);
        }
        let (key, origin) = (key.as_ref().map(|key| &key[..]), origin.as_ref().map(|tag| &tag[..]));
        self.link.queue(
            "INSERT INTO stock (imsi, is_simless, vectors, network, secret, origin, expires)
             VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7) ON CONFLICT (imsi, is_simless) DO UPDATE
             SET vectors = ?3, network = ?4, secret = ?5, origin = ?6, expires = ?7",
            &values![imsi, is_simless, pack(vectors), *network, key, origin, *expires],
        )
    }

    pub fn remove_stock(&self, imsi: &str, is_simless: bool) -> anyhow::Result<()> {
        self.link.queue(
            "DELETE FROM stock WHERE imsi = ?1 AND is_simless = ?2",
            &values![imsi, is_simless],
        )
    }

    /// Removes up to `most` that have expired. It waits for no row that another server holds.
    pub fn sweep_stocks(&self, most: u32, now: i64) -> anyhow::Result<()> {
        macro_rules! sweep {
            ($lock:literal) => {
                concat!(
                    "DELETE FROM stock WHERE (imsi, is_simless) IN
                    (SELECT imsi, is_simless FROM stock WHERE expires <= ?1 LIMIT ?2",
                    $lock,
                    ")"
                )
            };
        }
        let sql =
            if self.link.is_shared() { sweep!(" FOR UPDATE SKIP LOCKED") } else { sweep!("") };
        self.link.queue(sql, &values![now, most])
    }

    /// When a subscriber's exchanges so far will have been paid for, at the allowed rate.
    pub fn exchanges_paid_ms(&self, imsi: &str) -> anyhow::Result<Option<i64>> {
        self.find("SELECT paid_ms FROM exchange WHERE imsi = ?1", &values![imsi], |row| row.next())
    }

    pub fn set_exchanges_paid_ms(&self, imsi: &str, paid_ms: i64) -> anyhow::Result<()> {
        let sql = "INSERT INTO exchange (imsi, paid_ms) VALUES (?1, ?2)
            ON CONFLICT (imsi) DO UPDATE SET paid_ms = ?2";
        self.link.queue(sql, &values![imsi, paid_ms])
    }
}
