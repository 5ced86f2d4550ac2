//! A retransmission gets the same reply and causes nothing twice: RFC 5080 section 2.2.2.

use std::sync::Arc;
use std::time::{Duration, Instant};

use hashlink::LinkedHashMap;
use subtle::ConstantTimeEq;

use super::Path;
use crate::radius::Packet;

const MAX_BYTES: usize = 64 << 20;
/// What an entry is counted as taking besides its packets.
const OVERHEAD: usize = 320;

/// A request that is owed a reply.
#[derive(Clone)]
pub(super) struct Asked {
    pub path: Path,
    bytes: Arc<[u8]>,
}

impl Asked {
    pub fn packet(&self) -> Packet<'_> {
        Packet::from_checked(&self.bytes)
    }

    fn key(&self) -> (Path, u8) {
        (self.path, self.packet().identifier())
    }
}

/// The Diameter request that was made of a login, to be sent again as the same one.
pub(super) struct FirstTry {
    pub session_id: Arc<str>,
    pub end_to_end: u32,
}

pub(super) enum Seen<'a> {
    Never(Asked),
    Failed(Asked, Option<FirstTry>),
    InHand,
    Replied(&'a [u8]),
}

enum Stage {
    InHand,
    Failed(Option<FirstTry>),
    Replied(Vec<u8>),
}

struct Entry {
    request: Arc<[u8]>,
    stage: Stage,
    expires: Instant,
}

impl Entry {
    fn cost(&self) -> usize {
        let reply = if let Stage::Replied(reply) = &self.stage { reply.len() } else { 0 };
        OVERHEAD + self.request.len() + reply
    }
}

pub(super) struct Duplicates {
    oldest_first: LinkedHashMap<(Path, u8), Entry>,
    lifetime: Duration,
    cost: usize,
}

impl Duplicates {
    pub fn new(lifetime: Duration) -> Self {
        Self { oldest_first: LinkedHashMap::new(), lifetime, cost: 0 }
    }

    /// All of the packet must agree, so that no other request can collect a stored Accept.
    pub fn look_up(&mut self, path: Path, packet: Packet<'_>, now: Instant) -> Seen<'_> {
        let key = (path, packet.identifier());
        let is_same = |entry: &Entry| {
            Packet::from_checked(&entry.request).authenticator() == packet.authenticator()
                && bool::from(entry.request.ct_eq(packet.as_bytes()))
        };
        if !self.oldest_first.get(&key).is_some_and(is_same) {
            let bytes: Arc<[u8]> = packet.as_bytes().into();
            let entry = Entry {
                request: bytes.clone(),
                stage: Stage::InHand,
                expires: now + self.lifetime,
            };
            self.cost += entry.cost();
            self.cost -= self.oldest_first.insert(key, entry).map_or(0, |earlier| earlier.cost());
            if self.cost > MAX_BYTES {
                self.trim(now);
            }
            return Seen::Never(Asked { path, bytes });
        }
        let Some(Entry { request, stage, .. }) = self.oldest_first.get_mut(&key) else {
            return Seen::InHand;
        };
        match stage {
            Stage::InHand => Seen::InHand,
            Stage::Replied(reply) => Seen::Replied(reply),
            Stage::Failed(first_try) => {
                let first_try = first_try.take();
                *stage = Stage::InHand;
                Seen::Failed(Asked { path, bytes: request.clone() }, first_try)
            }
        }
    }

    /// Whether its sender has given its identifier to another request.
    pub fn is_superseded(&self, asked: &Asked) -> bool {
        self.oldest_first
            .get(&asked.key())
            .is_some_and(|entry| !Arc::ptr_eq(&entry.request, &asked.bytes))
    }

    pub fn replied(&mut self, asked: &Asked, reply: Vec<u8>) {
        self.advance(asked, Stage::Replied(reply));
    }

    /// The next retransmission is served anew.
    pub fn failed(&mut self, asked: &Asked, first_try: Option<FirstTry>) {
        self.advance(asked, Stage::Failed(first_try));
    }

    fn advance(&mut self, asked: &Asked, stage: Stage) {
        let entry = self.oldest_first.get_mut(&asked.key());
        if let Some(entry) = entry.filter(|entry| Arc::ptr_eq(&entry.request, &asked.bytes)) {
            self.cost -= entry.cost();
            entry.stage = stage;
            self.cost += entry.cost();
        }
    }

    pub fn trim(&mut self, now: Instant) {
        while let Some((_, oldest)) = self.oldest_first.front()
            && (oldest.expires <= now || self.cost > MAX_BYTES)
        {
            self.cost -= oldest.cost();
            self.oldest_first.pop_front();
        }
    }
}
