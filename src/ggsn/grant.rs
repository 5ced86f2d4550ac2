//! What an Access-Accept gives a context.

use std::net::{IpAddr, Ipv4Addr};
use std::time::Duration;

use ipnet::{IpNet, Ipv6Net};
use tokio::time::Instant;

use super::attributes::{Attributes, FRAMED, all_in, standard};
use crate::diameter::{AvpId, avp};
use crate::ip;
use crate::radius::attribute::*;
use crate::radius::codes::{LEAST_INTERIM, RADIUS_REQUEST};
use crate::radius::{Packet, prefix_in};

const MAX_PREFIXES: usize = 8;
/// Framed-Pool and Framed-IPv6-Pool, by which a server has the NAS choose from a pool of its own.
const FRAMED_POOL: u8 = 88;
const FRAMED_IPV6_POOL: u8 = 100;

/// What an Accept demands that a GGSN without user traffic cannot do. It must then be treated as
/// a Reject: RFC 2865 section 1.1 and RFC 5080 section 2.5. A filter or a tunnel is no such
/// thing, since no packet is forwarded that could get past it.
pub(super) fn unmet_restriction(accept: Packet<'_>) -> Option<String> {
    accept.attributes().find_map(|(kind, value)| match kind {
        SERVICE_TYPE if value != FRAMED.to_be_bytes() => {
            Some("the Accept is for another service than Framed".to_owned())
        }
        SESSION_TIMEOUT | IDLE_TIMEOUT if value.len() != 4 => {
            Some(format!("the Accept's time limit in attribute {kind} is not valid"))
        }
        _ => None,
    })
}

/// The shortest of an Accept's time limits of one kind. Zero is no limit.
fn shortest(accept: Packet<'_>, kind: u8) -> Option<u32> {
    let all = accept.all(kind).filter_map(|value| value.try_into().ok()).map(u32::from_be_bytes);
    all.filter(|seconds| *seconds > 0).min()
}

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
    /// Whether the server leaves the IPv4 address, and the IPv6 prefix, to the mobile.
    pub leaves_address: bool,
    pub leaves_prefix: bool,
    pub interface_id: Option<u64>,
    pub name_servers: Vec<IpAddr>,
    pub term: Option<Term>,
    pub idle_timeout: Option<Duration>,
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
            // RFC 2865 section 5.8.
            leaves_address: !accept.has(FRAMED_POOL)
                && accept.all(FRAMED_IP_ADDRESS).all(|address| address == [0xff; 4]),
            leaves_prefix: !accept.has(FRAMED_IPV6_POOL) && !accept.has(FRAMED_IPV6_PREFIX),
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
            term: Term::new(asked, shortest(accept, SESSION_TIMEOUT).unwrap_or(0), is_renewable),
            idle_timeout: shortest(accept, IDLE_TIMEOUT)
                .map(|seconds| Duration::from_secs(seconds.into())),
            interim: accept
                .integer(ACCT_INTERIM_INTERVAL)
                .filter(|seconds| *seconds > 0)
                .map(|seconds| Duration::from_secs(seconds.max(LEAST_INTERIM).into())),
            state: accept.first(STATE).map(Vec::from),
            user: accept.first(USER_NAME).map(Vec::from),
            classes,
        }
    }

    /// Its address and all its prefixes.
    pub fn networks(&self) -> Vec<IpNet> {
        let prefixes = self.prefixes.iter().chain(&self.delegated).copied().map(IpNet::V6);
        self.address.map(|address| IpNet::V4(address.into())).into_iter().chain(prefixes).collect()
    }

    /// Takes these out of it.
    pub fn give_up(&mut self, networks: &[IpNet]) {
        self.address = self.address.filter(|own| !networks.contains(&IpNet::V4((*own).into())));
        self.prefixes.retain(|own| !networks.contains(&IpNet::V6(*own)));
        self.delegated.retain(|own| !networks.contains(&IpNet::V6(*own)));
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
