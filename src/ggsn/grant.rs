//! What an Access-Accept gives a context.

use std::net::{IpAddr, Ipv4Addr};
use std::time::Duration;

use ipnet::Ipv6Net;
use tokio::time::Instant;

use super::attributes::{Attributes, all_in, standard};
use crate::diameter::{AvpId, avp};
use crate::ip;
use crate::radius::attribute::*;
use crate::radius::codes::{LEAST_INTERIM, RADIUS_REQUEST};
use crate::radius::{Packet, prefix_in};

const MAX_PREFIXES: usize = 8;

/// A time that runs out, and when to ask for more.
#[derive(Clone, Copy)]
pub(super) struct Term {
    pub renew_at: Option<Instant>,
    pub ends: Instant,
}

impl Term {
    /// `None` for one with no end.
    pub fn new(asked: Instant, seconds: u32, is_renewable: bool) -> Option<Self> {
        let time = Duration::from_secs(seconds.into());
        (1..u32::MAX)
            .contains(&seconds)
            .then(|| Self { renew_at: is_renewable.then(|| asked + time / 2), ends: asked + time })
    }

    pub fn due(&self) -> Instant {
        self.renew_at.unwrap_or(self.ends)
    }

    /// After a renewal that has had no answer: RFC 2131 section 4.4.5.
    pub fn postpone(&mut self) {
        let half = self.ends.saturating_duration_since(Instant::now()) / 2;
        self.renew_at = (half >= Duration::from_millis(500))
            .then(|| Instant::now() + half.min(Duration::from_secs(60)));
    }
}

#[derive(Clone, Default)]
pub(super) struct Grant {
    /// Unspecified if the session is to end: see docs/addresses.md.
    pub address: Option<Ipv4Addr>,
    pub prefixes: Vec<Ipv6Net>,
    pub delegated: Vec<Ipv6Net>,
    pub interface_id: Option<u64>,
    pub name_servers: Vec<IpAddr>,
    pub term: Option<Term>,
    pub interim: Option<Duration>,
    pub state: Option<Vec<u8>>,
    /// For its records.
    pub user: Option<Vec<u8>>,
    pub classes: Attributes,
}

impl Grant {
    pub fn read(accept: Packet<'_>, asked: Instant) -> Self {
        let all = |id: AvpId| {
            all_in(accept).filter(move |(found, _)| *found == id).map(|(_, value)| value)
        };
        let lists = [
            avp::MS_PRIMARY_DNS_SERVER,
            avp::MS_SECONDARY_DNS_SERVER,
            avp::DNS_SERVER_IPV6_ADDRESS,
            avp::TGPP_IPV6_DNS_SERVERS,
        ];
        let mut classes = Attributes::default();
        for kind in [CLASS, CHARGEABLE_USER_IDENTITY] {
            accept.all(kind).take(8).for_each(|value| _ = classes.put(standard(kind), value));
        }
        let is_renewable = accept.integer(TERMINATION_ACTION) == Some(RADIUS_REQUEST);
        Self {
            // The last two leave the choice to us.
            address: accept
                .integer(FRAMED_IP_ADDRESS)
                .filter(|address| *address < u32::MAX - 1)
                .map(Ipv4Addr::from),
            prefixes: accept
                .all(FRAMED_IPV6_PREFIX)
                .filter_map(prefix_in)
                .filter(|prefix| prefix.prefix_len() == 64)
                .take(MAX_PREFIXES)
                .collect(),
            delegated: all(avp::DELEGATED_IPV6_PREFIX.id())
                .filter_map(prefix_in)
                .take(MAX_PREFIXES)
                .collect(),
            interface_id: accept
                .first(FRAMED_INTERFACE_ID)
                .and_then(|id| id.try_into().ok())
                .map(u64::from_be_bytes),
            name_servers: lists
                .iter()
                .flat_map(|key| all(key.id()))
                .flat_map(|list| list.chunks(16))
                .filter_map(ip::bare_address)
                .take(4)
                .collect(),
            term: Term::new(asked, accept.integer(SESSION_TIMEOUT).unwrap_or(0), is_renewable),
            interim: accept
                .integer(ACCT_INTERIM_INTERVAL)
                .filter(|seconds| *seconds > 0)
                .map(|seconds| Duration::from_secs(seconds.max(LEAST_INTERIM).into())),
            state: accept.first(STATE).map(Vec::from),
            user: accept.first(USER_NAME).map(Vec::from),
            classes,
        }
    }

    /// An IPv6 session is known by its prefixes alone.
    pub fn addresses(&self) -> Attributes {
        let mut all = Attributes::default();
        self.address
            .iter()
            .for_each(|address| _ = all.put(standard(FRAMED_IP_ADDRESS), address.octets()));
        self.prefixes
            .iter()
            .for_each(|prefix| _ = all.put_prefix(standard(FRAMED_IPV6_PREFIX), *prefix));
        self.delegated
            .iter()
            .for_each(|prefix| _ = all.put_prefix(avp::DELEGATED_IPV6_PREFIX.id(), *prefix));
        all
    }
}
