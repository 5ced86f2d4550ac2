//! Where the AVPs that rules look for lie, so that one pass over a message serves them all.

use std::ops::Range;

use crate::diameter::{AvpId, Avps, HEADER_LEN};

const SLOTS: usize = 16;
const BUCKETS: usize = 128;

/// The top-level AVPs that rules look for, each with its slot, under the low bits of its code.
/// One that finds no room here is looked for in the whole message.
pub(super) struct Watched([Option<(AvpId, u8)>; BUCKETS]);

impl Default for Watched {
    fn default() -> Self {
        Self([None; BUCKETS])
    }
}

impl Watched {
    pub fn add(&mut self, id: AvpId) {
        let slot = self.0.iter().flatten().count();
        if slot < SLOTS {
            self.0[id.code as usize % BUCKETS].get_or_insert((id, slot as u8));
        }
    }

    #[inline]
    fn slot(&self, id: AvpId) -> Option<usize> {
        self.0[id.code as usize % BUCKETS]
            .filter(|(watched, _)| *watched == id)
            .map(|(_, slot)| usize::from(slot) % SLOTS)
    }
}

pub(super) struct Index<'a> {
    watched: &'a Watched,
    /// For each, from the start of its first occurrence to the end of its last.
    spans: [(u32, u32); SLOTS],
    /// How much of the message has been read. It may grow at its end.
    read: usize,
}

impl<'a> Index<'a> {
    #[inline]
    pub fn new(watched: &'a Watched) -> Self {
        Self { watched, spans: [(0, 0); SLOTS], read: HEADER_LEN }
    }

    /// To be called when AVPs have moved.
    pub fn forget(&mut self) {
        *self = Self::new(self.watched);
    }

    /// A part of `message` that has every top-level AVP with this id.
    #[inline]
    pub fn around(&mut self, id: AvpId, message: &[u8]) -> Range<usize> {
        if self.read < message.len() {
            self.catch_up(message);
        }
        let span = self.watched.slot(id).map(|slot| self.spans[slot]);
        span.map_or(HEADER_LEN..message.len(), |(start, end)| start as usize..end as usize)
    }

    fn catch_up(&mut self, message: &[u8]) {
        for avp in Avps::new(&message[self.read..]).iter() {
            if let Some(slot) = self.watched.slot(avp.id()) {
                let (range, (start, _)) = (avp.range_in(message), self.spans[slot]);
                self.spans[slot] =
                    (if start == 0 { range.start as u32 } else { start }, range.end as u32);
            }
        }
        self.read = message.len();
    }
}
