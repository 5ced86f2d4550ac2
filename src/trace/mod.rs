//! Messages from a capture, a hex dump or the running node, chosen and made ready to be shown.

pub(crate) mod capture;
mod entry;
mod exchanges;
mod filter;
pub(crate) mod hex_dump;
pub(crate) mod live;
mod payload;
pub(crate) mod pcapng;

use std::borrow::Cow;
use std::hash::{BuildHasher, Hash};
use std::net::SocketAddr;
use std::sync::Arc;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::diameter::Header;
use crate::radius::{Code, Packet};

pub(crate) use entry::{Body, Entry};
pub(crate) use exchanges::{Exchanges, Unanswered};
pub(crate) use filter::{Criteria, Filter};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Deserialize, Serialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Protocol {
    Diameter,
    Radius,
}

#[derive(Clone)]
pub(crate) struct End {
    pub name: Arc<str>,
    pub address: Option<SocketAddr>,
}

/// A Diameter message with a sound header, or a sound RADIUS packet.
#[derive(Clone)]
pub(crate) struct Seen<'a> {
    pub time: Option<Timestamp>,
    /// In a capture, the one that has completed it.
    pub frame: Option<u64>,
    pub from: End,
    pub to: End,
    /// The same for a request and its answer.
    pub link: u64,
    pub protocol: Protocol,
    /// Whether it was inside a protected message.
    pub is_decrypted: bool,
    pub bytes: Cow<'a, [u8]>,
}

/// What takes a source's findings.
pub(crate) trait Sink {
    fn message(&mut self, seen: Seen<'_>) -> anyhow::Result<()>;

    /// What could not be decoded, and why.
    fn note(&mut self, frame: Option<u64>, text: String);
}

/// What a request and its answer have in common.
type ExchangeKey = (u64, bool, u64);

/// The same for both orders.
pub(crate) fn link_between<T: Hash + Ord>(one: T, other: T) -> u64 {
    foldhash::quality::FixedState::default().hash_one(if one < other {
        (one, other)
    } else {
        (other, one)
    })
}

impl Seen<'_> {
    fn packet(&self) -> Option<Packet<'_>> {
        (self.protocol == Protocol::Radius).then(|| Packet::from_checked(&self.bytes))
    }

    pub fn is_request(&self) -> bool {
        self.packet()
            .map(Packet::code)
            .map_or_else(|| Header::of(&self.bytes).is_request(), Code::is_request)
    }

    fn exchange(&self) -> ExchangeKey {
        let id = self.packet().map(|packet| packet.identifier().into()).unwrap_or_else(|| {
            let Header { hop_by_hop, end_to_end, .. } = Header::of(&self.bytes);
            u64::from(hop_by_hop) << 32 | u64::from(end_to_end)
        });
        (self.link, self.is_decrypted, id)
    }

    pub fn into_owned(self) -> Seen<'static> {
        Seen { bytes: self.bytes.into_owned().into(), ..self }
    }
}
