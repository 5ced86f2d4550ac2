//! The sockets and connections on which we have requests out, and their retransmission: RFC 5080
//! section 2.2. A channel has 256 identifiers, so a busy destination gets several.

use std::collections::VecDeque;
use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use jiff::Timestamp;
use slotmap::SlotMap;

use super::nas::Client;
use super::{Errand, Orders, Path};
use crate::dictionary::Refusal;
use crate::fair_map::{FairMap, Owner};
use crate::radius::{Cipher, Code, Packet, PacketBuilder, SharedSecret};
use crate::transport::{ConnectionInfo, Endpoint};

const MAX_SOCKETS_TO_ONE: usize = 64;
const MAX_CONNECTIONS_TO_ONE: usize = 16;
const MAX_OPENED: usize = 4096;
const MAX_ACCEPTED: usize = 4096;
const IDLE_TIME: Duration = Duration::from_secs(60);

slotmap::new_key_type! {
    pub(crate) struct ChannelId;
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Destination {
    Udp { to: SocketAddr, from: Option<IpAddr> },
    Tls { to: Arc<Endpoint>, identity: Arc<str>, from: Option<IpAddr> },
}

impl Destination {
    pub fn is_tls(&self) -> bool {
        matches!(self, Self::Tls { .. })
    }

    /// How many requests can await its replies, at 256 for each channel.
    pub(super) fn max_in_flight(&self) -> usize {
        256 * if self.is_tls() { MAX_CONNECTIONS_TO_ONE } else { MAX_SOCKETS_TO_ONE }
    }
}

impl fmt::Display for Destination {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Udp { to, .. } => to.fmt(f),
            Self::Tls { to, .. } => to.fmt(f),
        }
    }
}

/// The far end of a RADIUS/TLS connection.
pub(crate) enum TlsPeer {
    /// The name of its `[[radius.client]]`.
    Client(String),
    /// Its address in the configuration.
    Server(String),
}

/// How a request of ours has ended.
pub(super) enum Outcome<'a> {
    Reply(Packet<'a>, Cipher<'a>),
    Silence,
    /// With its channel, for this reason.
    Lost(&'a str),
}

/// How a request is to be sent.
pub(super) struct Terms {
    pub code: Code,
    pub secret: Arc<SharedSecret>,
    /// Whether its reply may lack Message-Authenticator.
    pub legacy: bool,
    pub first_wait: Duration,
    pub deadline: Instant,
}

pub(super) struct Attempt {
    pub packet: Vec<u8>,
    pub terms: Terms,
    pub errand: Errand,
    /// `None` on a connection: RFC 6613 section 2.6.1.
    resend: Option<(Instant, Duration)>,
}

pub(super) struct Channel {
    /// `None` for a connection that a client has made.
    pub destination: Option<Destination>,
    pub client: Option<Arc<Client>>,
    /// The client whose share of the connections it counts against.
    owner: Owner,
    /// For a connection that is up.
    pub info: Option<ConnectionInfo>,
    pub attempts: HashMap<u8, Attempt>,
    /// Those longest unused come first.
    free: VecDeque<u8>,
    pub last_used: Instant,
}

impl Channel {
    fn new(destination: Option<Destination>, now: Instant) -> Self {
        let (attempts, free) = (HashMap::default(), (0..=u8::MAX).collect());
        Self {
            destination,
            client: None,
            owner: Owner::default(),
            info: None,
            attempts,
            free,
            last_used: now,
        }
    }

    pub fn is_tls(&self) -> bool {
        self.destination.as_ref().is_none_or(Destination::is_tls)
    }

    pub fn take(&mut self, identifier: u8) -> Option<Attempt> {
        self.attempts.remove(&identifier).inspect(|_| self.free.push_back(identifier))
    }
}

#[derive(Default)]
pub(super) struct Channels {
    all: SlotMap<ChannelId, Channel>,
    by_destination: HashMap<Destination, Vec<ChannelId>>,
    /// The connections that clients have made.
    accepted: FairMap<ChannelId, ()>,
}

/// A request with its identifier, which nothing else may be sent before.
pub(super) struct Prepared {
    channel: ChannelId,
    packet: Vec<u8>,
    terms: Terms,
}

impl Channels {
    pub fn get(&self, id: ChannelId) -> Option<&Channel> {
        self.all.get(id)
    }

    pub fn get_mut(&mut self, id: ChannelId) -> Option<&mut Channel> {
        self.all.get_mut(id)
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = (ChannelId, &mut Channel)> {
        self.all.iter_mut()
    }

    pub fn in_flight(&self) -> usize {
        self.all.values().map(|channel| channel.attempts.len()).sum()
    }

    pub fn in_flight_to(&self, destination: &Destination) -> usize {
        let ids = self.by_destination.get(destination).into_iter().flatten();
        ids.map(|id| self.all[*id].attempts.len()).sum()
    }

    /// The connection that must go before another is accepted: the oldest of the client that has
    /// most.
    pub fn victim(&mut self) -> Option<ChannelId> {
        if self.accepted.len() < MAX_ACCEPTED {
            return None;
        }
        self.accepted.evict().map(|(id, ())| id)
    }

    pub fn accept(&mut self, info: ConnectionInfo, client: Arc<Client>, now: Instant) -> ChannelId {
        let owner = Owner::named(&client.name);
        let channel =
            Channel { info: Some(info), client: Some(client), owner, ..Channel::new(None, now) };
        let id = self.all.insert(channel);
        self.accepted.insert(owner, id, (), 1);
        id
    }

    /// When the certificate at the far end of each TLS connection expires.
    pub fn expiries(&self) -> Vec<(TlsPeer, Timestamp)> {
        let expiry = |channel: &Channel| {
            let expires = channel.info.as_ref()?.certificate.as_ref()?.expires();
            let peer = match &channel.destination {
                Some(destination) => TlsPeer::Server(destination.to_string()),
                None => TlsPeer::Client(channel.client.as_ref()?.name.to_string()),
            };
            Some((peer, expires))
        };
        self.all.values().filter_map(expiry).collect()
    }

    /// The connection of this client that has been used last, among those from `address`.
    pub fn of_client(&self, name: &str, address: IpAddr) -> Option<ChannelId> {
        let is_theirs = |channel: &Channel| {
            channel.client.as_ref().is_some_and(|client| &*client.name == name)
                && channel.info.as_ref().is_some_and(|info| info.remote.ip() == address)
                && !channel.free.is_empty()
        };
        let theirs = self.all.iter().filter(|(_, channel)| is_theirs(channel));
        theirs.max_by_key(|(_, channel)| channel.last_used).map(|(id, _)| id)
    }

    /// One with an identifier to spare, unless the limits are reached.
    pub fn to(
        &mut self,
        destination: &Destination,
        now: Instant,
        orders: &mut Orders,
    ) -> Option<ChannelId> {
        let open = self.by_destination.get(destination).map_or(&[][..], Vec::as_slice);
        if let Some(id) = open.iter().find(|id| !self.all[**id].free.is_empty()) {
            return Some(*id);
        }
        let most = if destination.is_tls() { MAX_CONNECTIONS_TO_ONE } else { MAX_SOCKETS_TO_ONE };
        if open.len() >= most || self.all.len() - self.accepted.len() >= MAX_OPENED {
            return None;
        }
        let id = self.all.insert(Channel::new(Some(destination.clone()), now));
        self.by_destination.entry(destination.clone()).or_default().push(id);
        orders.open.push((id, destination.clone()));
        Some(id)
    }

    /// `channel` must have an identifier to spare.
    pub fn prepare(
        &self,
        channel: ChannelId,
        terms: Terms,
        fill: impl FnOnce(&mut PacketBuilder<'_>) -> Result<(), Refusal>,
    ) -> Result<Prepared, Refusal> {
        let mut packet =
            PacketBuilder::request(terms.code, self.all[channel].free[0], &terms.secret);
        fill(&mut packet)?;
        Ok(Prepared { channel, packet: packet.finish()?, terms })
    }

    pub fn send(&mut self, prepared: Prepared, errand: Errand, now: Instant, orders: &mut Orders) {
        let Prepared { channel: id, packet, terms } = prepared;
        let channel = &mut self.all[id];
        let Some(identifier) = channel.free.pop_front() else { return };
        orders.send(Path::Channel(id), &packet);
        let resend = (!channel.is_tls()).then(|| next_try(terms.first_wait, now));
        channel.attempts.insert(identifier, Attempt { packet, terms, errand, resend });
        channel.last_used = now;
    }

    /// Retransmits, closes what is idle, and gives the errands whose time is up.
    pub fn tick(
        &mut self,
        now: Instant,
        orders: &mut Orders,
    ) -> Vec<(Errand, Option<Destination>)> {
        let (mut expired, mut idle) = (Vec::new(), Vec::new());
        for (id, channel) in &mut self.all {
            for (identifier, attempt) in
                channel.attempts.extract_if(|_, attempt| attempt.terms.deadline <= now)
            {
                channel.free.push_back(identifier);
                expired.push((attempt.errand, channel.destination.clone()));
            }
            for attempt in channel.attempts.values_mut() {
                if let Some((_, waited)) = attempt.resend.filter(|(at, _)| *at <= now) {
                    orders.send(Path::Channel(id), &attempt.packet);
                    attempt.resend = Some(next_try(waited * 2, now));
                }
            }
            let is_ours = channel.destination.is_some();
            if is_ours && channel.attempts.is_empty() && now - channel.last_used >= IDLE_TIME {
                idle.push(id);
            }
        }
        idle.into_iter().for_each(|id| _ = self.remove(id, orders));
        expired
    }

    pub fn remove(&mut self, id: ChannelId, orders: &mut Orders) -> Option<Channel> {
        let channel = self.all.remove(id)?;
        orders.close.push(id);
        let Some(destination) = &channel.destination else {
            self.accepted.remove(channel.owner, &id);
            return Some(channel);
        };
        if let Some(open) = self.by_destination.get_mut(destination) {
            open.retain(|other| *other != id);
            if open.is_empty() {
                self.by_destination.remove(destination);
            }
        }
        Some(channel)
    }

    /// A silent server's connections may be dead, so those that nothing waits on are made anew.
    pub fn reset_connections(&mut self, to: &Destination, orders: &mut Orders) {
        let mut ids =
            self.by_destination.get(to).filter(|_| to.is_tls()).cloned().unwrap_or_default();
        ids.retain(|id| {
            self.all[*id].attempts.values().all(|attempt| matches!(attempt.errand, Errand::Probe))
        });
        ids.into_iter().for_each(|id| drop(self.remove(id, orders)));
    }
}

/// With a tenth of jitter either way: RFC 5080 section 2.2.1.
fn next_try(wait: Duration, now: Instant) -> (Instant, Duration) {
    (now + wait.mul_f32(0.9 + fastrand::f32() / 5.0), wait)
}
