//! What may be used only once, and keys that all servers of the realm share. None of it goes with
//! its subscriber, so that an import cannot wind it back.

use anyhow::Context;
use zeroize::Zeroizing;

use super::Tables;
use super::value::values;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct OtpState {
    /// The number of the last password used.
    pub lowest: u32,
    /// While a challenge is open.
    pub held_until_ms: i64,
}

impl Tables<'_> {
    /// Moves a card's sequence number to `step` above both itself and `at_least`, and returns it.
    pub fn advance_sequence(&self, card: &[u8], at_least: u64, step: u64) -> anyhow::Result<u64> {
        let sql = "INSERT INTO sim (card, sequence) VALUES (?1, ?2) ON CONFLICT (card) DO UPDATE
            SET sequence = CASE WHEN sim.sequence + ?3 > ?2 THEN sim.sequence + ?3 ELSE ?2 END
            RETURNING sequence";
        let (least, step) = (i64::try_from(at_least + step)?, i64::try_from(step)?);
        let reached: Option<i64> = self.find(sql, &values![card, least, step], |row| row.next())?;
        Ok(reached.context("the sequence number was not stored")?.try_into()?)
    }

    pub fn otp_state(&self, subscriber: &str, seed: &str) -> anyhow::Result<Option<OtpState>> {
        let sql = "SELECT lowest, held_until_ms FROM otp WHERE subscriber = ?1 AND seed = ?2";
        self.find(sql, &values![subscriber, seed], |row| {
            Ok(OtpState { lowest: row.next()?, held_until_ms: row.next()? })
        })
    }

    pub fn set_otp_state(
        &self,
        subscriber: &str,
        seed: &str,
        state: OtpState,
    ) -> anyhow::Result<()> {
        self.link.queue(
            "INSERT INTO otp (subscriber, seed, lowest, held_until_ms) VALUES (?1, ?2, ?3, ?4)
             ON CONFLICT (subscriber, seed) DO UPDATE SET lowest = ?3, held_until_ms = ?4",
            &values![subscriber, seed, state.lowest, state.held_until_ms],
        )
    }

    /// The first to ask decides it.
    pub fn realm_key(
        &self,
        purpose: &str,
        if_none: &[u8; 16],
    ) -> anyhow::Result<Zeroizing<[u8; 16]>> {
        // Reading it takes no lock that other servers would wait for.
        let read = "SELECT secret FROM realm_key WHERE purpose = ?1";
        let write = "INSERT INTO realm_key (purpose, secret) VALUES (?1, ?2)
            ON CONFLICT (purpose) DO UPDATE SET secret = realm_key.secret RETURNING secret";
        let key: Option<Zeroizing<Vec<u8>>> =
            match self.find(read, &values![purpose], |row| row.next())? {
                None => self.find(write, &values![purpose, &if_none[..]], |row| row.next())?,
                known => known,
            };
        key.and_then(|key| key[..].try_into().ok())
            .map(Zeroizing::new)
            .context("a key of the realm is damaged")
    }
}
