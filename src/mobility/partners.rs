//! The keys between a foreign agent and a home agent, of which each registration brings one:
//! RFC 4004 section 8.5.

use std::collections::VecDeque;
use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

use crate::diameter::name::split_nai;
use crate::fair_map::{FairMap, Owner};
use crate::mip::{Association, Seal};

const MAX_PARTNERS: usize = 4096;
/// The other agent uses the latest that it has, which lags ours by the registrations in flight.
const MAX_KEYS: usize = 256;
const SWEEP_INTERVAL: Duration = Duration::from_secs(1);

/// Each with its end, in the order of those.
type Keys = VecDeque<(Instant, Association)>;

/// A realm's server can name any agent and make up its key. So a key is used only for the mobile
/// nodes of the realm that has made it, and each method takes the NAI of one of those.
#[derive(Default)]
pub(super) struct Partners {
    /// By the realm, and the other agent's address.
    keys: FairMap<Ipv4Addr, Keys>,
    swept: Option<Instant>,
}

/// For a canonical NAI.
fn realm_of(nai: &str) -> Owner {
    Owner::named(split_nai(nai).1)
}

impl Partners {
    pub fn add(&mut self, nai: &str, partner: Ipv4Addr, key: Association, expires: Instant) {
        let realm = realm_of(nai);
        let mut keys = self.keys.remove(realm, &partner).unwrap_or_default();
        keys.insert(keys.partition_point(|(other, _)| *other <= expires), (expires, key));
        keys.drain(..keys.len().saturating_sub(MAX_KEYS));
        self.keys.insert_within(MAX_PARTNERS, realm, partner, keys);
    }

    /// For one that the partner seems to have lost.
    pub fn forget(&mut self, nai: &str, partner: Ipv4Addr, spi_in: u32) {
        if let Some(keys) = self.keys.get_mut(realm_of(nai), &partner) {
            keys.retain(|(_, key)| key.spi_in != spi_in);
        }
    }

    /// The keys that have not expired, the one that lasts longest first.
    fn live(
        &self,
        nai: &str,
        partner: Ipv4Addr,
        now: Instant,
    ) -> impl Iterator<Item = &Association> + use<'_> {
        let keys = self.keys.get(realm_of(nai), &partner).into_iter().flatten().rev();
        keys.take_while(move |(expires, _)| now < *expires).map(|(_, key)| key)
    }

    pub fn latest(&self, nai: &str, partner: Ipv4Addr, now: Instant) -> Option<&Association> {
        self.live(nai, partner, now).next()
    }

    pub fn maker_of(
        &self,
        nai: &str,
        partner: Ipv4Addr,
        seal: &Seal<'_>,
        now: Instant,
    ) -> Option<&Association> {
        self.live(nai, partner, now).find(|key| key.has_made(seal))
    }

    pub fn expire(&mut self, now: Instant) {
        if self.swept.is_none_or(|swept| now - swept >= SWEEP_INTERVAL) {
            self.swept = Some(now);
            self.keys.retain(|_, keys| keys.back().is_some_and(|(expires, _)| now < *expires));
        }
    }
}
