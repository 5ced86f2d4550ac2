//! RFC 4721's challenges. Each holds its time and a MAC, so that a stranger's request costs no
//! memory and cannot spoil the challenge that a mobile node is about to use.

use std::time::{Duration, Instant};

use aws_lc_rs::hmac;
use subtle::ConstantTimeEq;

use crate::mip::code;
use crate::mobility::expiring::Expiring;
use crate::random;

const VALIDITY: Duration = Duration::from_secs(60);
const MAX_REMEMBERED: usize = 1 << 20;

pub(super) struct Challenges {
    key: hmac::Key,
    epoch: Instant,
    last_serial: u64,
    /// By NAI, the serial up to which all are stale.
    used: Expiring<String, u64>,
}

impl Challenges {
    pub fn new(now: Instant) -> Self {
        let key = hmac::Key::new(hmac::HMAC_SHA256, &random::bytes::<32>());
        Self { key, epoch: now, last_serial: 0, used: Expiring::default() }
    }

    /// With its serial, which counts microseconds.
    pub fn issue(&mut self, nai: &str, now: Instant) -> (u64, Vec<u8>) {
        self.last_serial = (self.last_serial + 1).max((now - self.epoch).as_micros() as u64);
        (self.last_serial, self.challenge(nai, self.last_serial))
    }

    fn challenge(&self, nai: &str, serial: u64) -> Vec<u8> {
        let tag = hmac::sign(&self.key, &[&serial.to_be_bytes(), nai.as_bytes()].concat());
        [&tag.as_ref()[..12], &serial.to_be_bytes()].concat()
    }

    /// Gives its serial, or the code to deny it with. The one with the serial `offered` came with
    /// the mobile node's last acceptance, and does not age.
    pub fn check(
        &self,
        nai: &str,
        challenge: &[u8],
        offered: Option<u64>,
        now: Instant,
    ) -> Result<u64, u8> {
        let serial = challenge.last_chunk().copied().map(u64::from_be_bytes);
        let serial = serial.filter(|serial| self.challenge(nai, *serial).ct_eq(challenge).into());
        let serial = serial.ok_or(code::UNKNOWN_CHALLENGE)?;
        let is_recent = now - self.epoch < Duration::from_micros(serial) + VALIDITY;
        match self.used.get(nai) {
            Some(used) if serial <= *used => Err(code::STALE_CHALLENGE),
            _ if is_recent || offered == Some(serial) => Ok(serial),
            _ => Err(code::UNKNOWN_CHALLENGE),
        }
    }

    /// Only for a request that has proved to be the mobile node's.
    pub fn spend(&mut self, nai: &str, serial: u64, now: Instant) {
        let serial = self.used.get(nai).map_or(serial, |used| serial.max(*used));
        self.used.insert_within(MAX_REMEMBERED, nai.to_owned(), serial, now + VALIDITY);
    }

    pub fn expire(&mut self, now: Instant) {
        self.used.drop_expired(now);
    }
}
