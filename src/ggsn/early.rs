//! The prefixes of the solicit-first order, which are advertised before there is a context.

use std::collections::VecDeque;
use std::net::Ipv6Addr;
use std::time::Instant;

use foldhash::{HashMap, HashSet};
use ipnet::Ipv6Net;

use super::settings::SolicitFirst;
use crate::random;

const MAX_RESERVATIONS: usize = 16_384;

pub(super) struct EarlyPrefixes {
    pub settings: SolicitFirst,
    next: u64,
    /// Reserved, or a context's.
    taken: HashSet<Ipv6Net>,
    by_imsi: HashMap<String, (Instant, Vec<Ipv6Net>)>,
    oldest_first: VecDeque<(Instant, String)>,
}

impl EarlyPrefixes {
    pub fn new(settings: SolicitFirst) -> Self {
        let (taken, by_imsi, oldest_first) = Default::default();
        Self { settings, next: u64::from_be_bytes(random::bytes()), taken, by_imsi, oldest_first }
    }

    fn expire(&mut self) {
        while let Some((until, imsi)) =
            self.oldest_first.pop_front_if(|(until, _)| *until <= Instant::now())
        {
            if self.by_imsi.get(&imsi).is_some_and(|(current, _)| *current == until) {
                self.by_imsi
                    .remove(&imsi)
                    .into_iter()
                    .flat_map(|(_, prefixes)| prefixes)
                    .for_each(|prefix| self.free(prefix));
            }
        }
    }

    /// The same again while they are reserved, and none if there is no room.
    pub fn reserve(&mut self, imsi: &str) -> Vec<Ipv6Net> {
        self.expire();
        if let Some((_, prefixes)) = self.by_imsi.get(imsi) {
            return prefixes.clone();
        }
        let (range, mut prefixes) = (self.settings.prefixes.0, Vec::new());
        let size = 1u64 << (64 - range.prefix_len());
        while prefixes.len() < self.settings.count
            && (self.taken.len() as u64) < size
            && self.oldest_first.len() < MAX_RESERVATIONS
        {
            self.next = self.next.wrapping_add(1);
            let prefix = Ipv6Net::new_assert(
                Ipv6Addr::from_bits(range.addr().to_bits() | u128::from(self.next % size) << 64),
                64,
            );
            prefixes.extend(self.taken.insert(prefix).then_some(prefix));
        }
        if !prefixes.is_empty() {
            let until = Instant::now() + self.settings.hold;
            self.by_imsi.insert(imsi.to_owned(), (until, prefixes.clone()));
            self.oldest_first.push_back((until, imsi.to_owned()));
        }
        prefixes
    }

    /// Returns whether it was reserved for them. It then stays taken, and their others are free.
    pub fn claim(&mut self, imsi: &str, chosen: Ipv6Net) -> bool {
        self.expire();
        let is_theirs =
            self.by_imsi.get(imsi).is_some_and(|(_, prefixes)| prefixes.contains(&chosen));
        let reserved = is_theirs.then(|| self.by_imsi.remove(imsi)).flatten();
        reserved
            .into_iter()
            .flat_map(|(_, prefixes)| prefixes)
            .filter(|prefix| *prefix != chosen)
            .for_each(|prefix| self.free(prefix));
        is_theirs
    }

    pub fn free(&mut self, prefix: Ipv6Net) {
        self.taken.remove(&prefix);
    }
}
