//! The RADIUS side that both directions share: what is to be sent, and what has been.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::net::SocketAddr;
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::HashMap;

use super::channels::{Channels, Prepared};
use super::counts::{Dropped, count};
use super::duplicates::{Asked, Duplicates, FirstTry, Seen};
use super::nas::Client;
use super::{ChannelId, Destination, Errand};
use crate::dictionary::Dictionary;
use crate::fair_map::Owner;
use crate::radius::Packet;
use crate::throttle::{Throttle, warn_throttled};
use crate::transport::Addresses;

/// RFC 5080 section 2.2.2.
const DUPLICATE_WINDOW: Duration = Duration::from_secs(30);
/// How far an Event-Timestamp may be from our time: RFC 5176 section 6.3.
pub(super) const REPLAY_WINDOW: Duration = Duration::from_secs(300);

/// The requests that a UDP socket takes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Services {
    pub auth: bool,
    pub acct: bool,
    pub coa: bool,
}

/// The way that a packet has come, and that its reply goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Path {
    Datagram { socket: u16, addresses: Addresses },
    Channel(ChannelId),
}

/// What the driver is to do, in the order of these fields.
#[derive(Default)]
pub(crate) struct Orders {
    pub open: Vec<(ChannelId, Destination)>,
    packets: Vec<(Path, Range<usize>)>,
    bytes: Vec<u8>,
    pub close: Vec<ChannelId>,
}

impl Orders {
    pub(super) fn send(&mut self, path: Path, packet: &[u8]) {
        self.packets.push((path, self.bytes.len()..self.bytes.len() + packet.len()));
        self.bytes.extend_from_slice(packet);
    }

    pub fn is_empty(&self) -> bool {
        self.packets.is_empty() && self.open.is_empty() && self.close.is_empty()
    }

    pub fn packets(&self) -> impl Iterator<Item = (Path, &[u8])> {
        self.packets.iter().map(|(path, range)| (*path, &self.bytes[range.clone()]))
    }

    pub fn clear(&mut self) {
        self.open.clear();
        self.packets.clear();
        self.bytes.clear();
        self.close.clear();
    }
}

pub(super) struct Wire {
    pub now: Instant,
    /// In Unix seconds.
    pub date: i64,
    pub dictionary: Arc<Dictionary>,
    pub orders: Orders,
    pub channels: Channels,
    pub dropped: BTreeMap<Dropped, u64>,
    requests: Duplicates,
    /// Disconnect and CoA, which are kept for as long as they could be replayed.
    dynamic_requests: Duplicates,
    /// One for each reason, so that strangers cannot drown a client's trouble.
    complaints: HashMap<u8, Throttle>,
}

impl Wire {
    pub fn new(dictionary: Arc<Dictionary>, now: Instant) -> Self {
        Self {
            now,
            date: 0,
            dictionary,
            orders: Orders::default(),
            channels: Channels::default(),
            dropped: BTreeMap::new(),
            requests: Duplicates::new(DUPLICATE_WINDOW),
            dynamic_requests: Duplicates::new(2 * REPLAY_WINDOW),
            complaints: HashMap::default(),
        }
    }

    pub fn tick(&mut self) -> Vec<(Errand, Option<Destination>)> {
        self.requests.trim(self.now);
        self.dynamic_requests.trim(self.now);
        self.channels.tick(self.now, &mut self.orders)
    }

    #[cold]
    pub fn drop_packet(
        &mut self,
        from: SocketAddr,
        kind: Dropped,
        client: Option<&Client>,
        reason: impl Display,
    ) {
        *self.dropped.entry(kind).or_default() += 1;
        client.into_iter().for_each(|client| count(&client.counts.dropped));
        let (throttle, client) =
            (self.complaints.entry(kind as u8).or_default(), client.map(|client| &*client.name));
        warn_throttled!(throttle, self.now, %from, client, "RADIUS packet dropped: {reason}");
    }

    /// Gives the request, unless it is a retransmission that needs no more work.
    pub fn admit(
        &mut self,
        sender: Owner,
        path: Path,
        packet: Packet<'_>,
    ) -> Option<(Asked, Option<FirstTry>)> {
        let seen = if packet.code().is_dynamic() {
            &mut self.dynamic_requests
        } else {
            &mut self.requests
        };
        match seen.look_up(sender, path, packet, self.now) {
            Seen::Never(asked) => return Some((asked, None)),
            Seen::Failed(asked, first_try) => return Some((asked, first_try)),
            Seen::Replied(reply) => self.orders.send(path, reply),
            Seen::InHand => {}
        }
        None
    }

    pub fn duplicates_of(&mut self, asked: &Asked) -> &mut Duplicates {
        if asked.packet().code().is_dynamic() {
            &mut self.dynamic_requests
        } else {
            &mut self.requests
        }
    }

    pub fn reply(&mut self, asked: &Asked, reply: Vec<u8>) {
        self.orders.send(asked.path, &reply);
        self.duplicates_of(asked).replied(asked, reply);
    }

    pub fn channel_to(&mut self, destination: &Destination) -> Option<ChannelId> {
        self.channels.to(destination, self.now, &mut self.orders)
    }

    pub fn ask(&mut self, request: Prepared, errand: Errand) {
        self.channels.send(request, errand, self.now, &mut self.orders);
    }

    /// Gives where it led, and the errands that were on it.
    pub fn close(&mut self, id: ChannelId) -> Option<(Option<Destination>, Vec<Errand>)> {
        let channel = self.channels.remove(id, &mut self.orders)?;
        Some((
            channel.destination,
            channel.attempts.into_values().map(|attempt| attempt.errand).collect(),
        ))
    }
}
