//! The keys between a foreign agent and a home agent, of which each registration brings one:
//! RFC 4004 section 8.5.

use std::collections::VecDeque;
use std::net::Ipv4Addr;
use std::time::Instant;

use super::expiring::Expiring;
use crate::mip::{Association, Seal};

const MAX_PARTNERS: usize = 4096;
/// The other agent uses the latest that it has, which lags ours by the registrations in flight.
const MAX_KEYS: usize = 256;

/// By the other agent's address, each in the order of expiry.
#[derive(Default)]
pub(super) struct Partners(Expiring<Ipv4Addr, VecDeque<(Instant, Association)>>);

impl Partners {
    pub fn add(&mut self, partner: Ipv4Addr, key: Association, expires: Instant) {
        self.change(partner, |keys| {
            keys.insert(keys.partition_point(|(other, _)| *other <= expires), (expires, key));
            keys.drain(..keys.len().saturating_sub(MAX_KEYS));
        });
    }

    /// For one that the partner seems to have lost.
    pub fn forget(&mut self, partner: Ipv4Addr, spi_in: u32) {
        self.change(partner, |keys| keys.retain(|(_, key)| key.spi_in != spi_in));
    }

    fn change(
        &mut self,
        partner: Ipv4Addr,
        edit: impl FnOnce(&mut VecDeque<(Instant, Association)>),
    ) {
        let mut keys = self.0.remove(&partner).unwrap_or_default();
        edit(&mut keys);
        if let Some(&(last, _)) = keys.back() {
            self.0.insert_within(MAX_PARTNERS, partner, keys, last);
        }
    }

    pub fn latest(&self, partner: Ipv4Addr) -> Option<&Association> {
        self.0.get(&partner)?.back().map(|(_, key)| key)
    }

    pub fn maker_of(
        &self,
        partner: Ipv4Addr,
        seal: &Seal<'_>,
        now: Instant,
    ) -> Option<&Association> {
        let live = self.0.get(&partner)?.iter().rev().take_while(|(expires, _)| now < *expires);
        live.map(|(_, key)| key).find(|key| key.has_made(seal))
    }

    pub fn expire(&mut self, now: Instant) {
        self.0.drop_expired(now);
    }
}
