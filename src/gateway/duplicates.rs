//! A retransmission gets the same reply and causes nothing twice: RFC 5080 section 2.2.2.

use std::sync::Arc;
use std::time::{Duration, Instant};

use subtle::ConstantTimeEq;

use super::Path;
use crate::fair_map::{FairMap, Owner};
use crate::radius::Packet;

const MAX_BYTES: usize = 64 << 20;
/// What an entry is counted as taking besides its packets.
const OVERHEAD: usize = 320;

/// A request that is owed a reply.
#[derive(Clone)]
pub(super) struct Asked {
    pub path: Path,
    sender: Owner,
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

/// The latest requests of each RADIUS client or server.
pub(super) struct Duplicates {
    entries: FairMap<(Path, u8), Entry>,
    lifetime: Duration,
}

impl Duplicates {
    pub fn new(lifetime: Duration) -> Self {
        Self { entries: FairMap::default(), lifetime }
    }

    /// All of the packet must agree, so that no other request can collect a stored Accept.
    pub fn look_up(
        &mut self,
        sender: Owner,
        path: Path,
        packet: Packet<'_>,
        now: Instant,
    ) -> Seen<'_> {
        let key = (path, packet.identifier());
        let is_same = |entry: &Entry| {
            Packet::from_checked(&entry.request).authenticator() == packet.authenticator()
                && bool::from(entry.request.ct_eq(packet.as_bytes()))
        };
        if !self.entries.get(sender, &key).is_some_and(is_same) {
            let bytes: Arc<[u8]> = packet.as_bytes().into();
            let entry = Entry {
                request: bytes.clone(),
                stage: Stage::InHand,
                expires: now + self.lifetime,
            };
            let cost = entry.cost();
            self.entries.insert(sender, key, entry, cost);
            self.make_room();
            return Seen::Never(Asked { path, sender, bytes });
        }
        let Some(Entry { request, stage, .. }) = self.entries.get_mut(sender, &key) else {
            return Seen::InHand;
        };
        match stage {
            Stage::InHand => Seen::InHand,
            Stage::Replied(reply) => Seen::Replied(reply),
            Stage::Failed(first_try) => {
                let first_try = first_try.take();
                *stage = Stage::InHand;
                Seen::Failed(Asked { path, sender, bytes: request.clone() }, first_try)
            }
        }
    }

    /// Whether its sender has given its identifier to another request.
    pub fn is_superseded(&self, asked: &Asked) -> bool {
        self.entries
            .get(asked.sender, &asked.key())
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
        let entry = self.entries.get_mut(asked.sender, &asked.key());
        if let Some(entry) = entry.filter(|entry| Arc::ptr_eq(&entry.request, &asked.bytes)) {
            entry.stage = stage;
            let cost = entry.cost();
            self.entries.set_cost(asked.sender, &asked.key(), cost);
            self.make_room();
        }
    }

    fn make_room(&mut self) {
        while self.entries.cost() > MAX_BYTES && self.entries.evict().is_some() {}
    }

    pub fn trim(&mut self, now: Instant) {
        self.entries.expire(|entry| entry.expires <= now, drop);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_clients_requests_push_out_only_its_own_replies() {
        let (mut seen, now) = (Duplicates::new(Duration::from_secs(30)), Instant::now());
        let bytes = [&[1, 0, 0, 20][..], &[0; 16]].concat();
        let (packet, [quiet, flooder]) = (Packet::from_checked(&bytes), [1, 2].map(Owner::named));
        let path = |number: u64| Path::Channel(slotmap::KeyData::from_ffi(number).into());
        for (sender, number) in [(quiet, 0)].into_iter().chain((1..20_000).map(|at| (flooder, at)))
        {
            let Seen::Never(asked) = seen.look_up(sender, path(number), packet, now) else {
                panic!()
            };
            seen.replied(&asked, vec![0; 4096]);
        }
        assert!(matches!(seen.look_up(quiet, path(0), packet, now), Seen::Replied(_)));
        assert!(matches!(seen.look_up(flooder, path(1), packet, now), Seen::Never(_)));
    }
}
