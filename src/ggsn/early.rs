//! The prefixes of the solicit-first order, which are advertised before there is a context.

use std::net::{IpAddr, Ipv6Addr};
use std::time::Instant;

use foldhash::HashSet;
use ipnet::Ipv6Net;

use super::settings::SolicitFirst;
use crate::fair_map::{Owner, SharedFairMap};
use crate::random;

const MAX_RESERVATIONS: usize = 16_384;

pub(super) struct EarlyPrefixes {
    pub settings: SolicitFirst,
    next: u64,
    /// Reserved, or a context's.
    taken: HashSet<Ipv6Net>,
    /// Each with its end. A reservation counts against the SGSN that has asked for it.
    by_imsi: SharedFairMap<String, (Instant, Vec<Ipv6Net>)>,
}

impl EarlyPrefixes {
    pub fn new(settings: SolicitFirst) -> Self {
        let (taken, by_imsi) = Default::default();
        Self { settings, next: u64::from_be_bytes(random::bytes()), taken, by_imsi }
    }

    fn expire(&mut self) {
        let now = Instant::now();
        for (_, prefixes) in self.by_imsi.take_expired(|(until, _)| *until <= now) {
            self.free_all(&prefixes);
        }
    }

    fn free_all(&mut self, prefixes: &[Ipv6Net]) {
        for prefix in prefixes {
            self.free(*prefix);
        }
    }

    /// The same again while they are reserved. If there is no room, the SGSN with most reservations
    /// loses its oldest, or there are none if that is this one.
    pub fn reserve(&mut self, sgsn: IpAddr, imsi: &str) -> Vec<Ipv6Net> {
        self.expire();
        if let Some((_, prefixes)) = self.by_imsi.get(imsi) {
            return prefixes.clone();
        }
        let (range, mut prefixes) = (self.settings.prefixes.0, Vec::new());
        let (size, owner) = (1u64 << (64 - range.prefix_len()), Owner::named(sgsn));
        if self.taken.len() as u64 >= size || self.by_imsi.len() >= MAX_RESERVATIONS {
            let Some((_, displaced)) = self.by_imsi.evict_for(owner) else { return prefixes };
            self.free_all(&displaced);
        }
        while prefixes.len() < self.settings.count && (self.taken.len() as u64) < size {
            self.next = self.next.wrapping_add(1);
            let prefix = Ipv6Net::new_assert(
                Ipv6Addr::from_bits(range.addr().to_bits() | u128::from(self.next % size) << 64),
                64,
            );
            prefixes.extend(self.taken.insert(prefix).then_some(prefix));
        }
        let until = Instant::now() + self.settings.hold;
        self.by_imsi.insert(owner, imsi.to_owned(), (until, prefixes.clone()), 1);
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

#[test]
fn one_sgsns_solicitations_leave_prefixes_for_anothers() {
    let settings = toml::from_str("prefixes = '2001:db8::/62'\nhold = '1h'").unwrap();
    let mut early = EarlyPrefixes::new(settings);
    let [flooder, quiet] = [1, 2].map(|host| IpAddr::from([192, 0, 2, host]));
    let flood = ["1", "2", "3", "4", "5"].map(|imsi| early.reserve(flooder, imsi));
    assert_eq!(flood.each_ref().map(Vec::len), [1, 1, 1, 1, 0]);
    assert_eq!(early.reserve(quiet, "6"), flood[0]);
    assert_eq!(["1", "6"].map(|imsi| early.claim(imsi, flood[0][0])), [false, true]);
}
