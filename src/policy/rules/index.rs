//! Where the AVPs that rules look for lie, so that one pass over a message serves them all.

use std::ops::Range;

use crate::diameter::{AvpId, Avps, HEADER_LEN};

/// Further AVPs are looked for in the whole message.
const SLOTS: usize = 16;

pub(super) struct Index<'a> {
    watched: &'a [AvpId],
    /// For each, from the start of its first occurrence to the end of its last.
    spans: [(u32, u32); SLOTS],
    /// How much of the message has been read. It may grow at its end.
    read: usize,
}

impl<'a> Index<'a> {
    #[inline]
    pub fn new(watched: &'a [AvpId]) -> Self {
        Self {
            watched: &watched[..watched.len().min(SLOTS)],
            spans: [(0, 0); SLOTS],
            read: HEADER_LEN,
        }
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
        let span = self.slot(id).map(|slot| self.spans[slot]);
        span.map_or(HEADER_LEN..message.len(), |(start, end)| start as usize..end as usize)
    }

    #[inline]
    fn slot(&self, id: AvpId) -> Option<usize> {
        self.watched.iter().position(|watched| *watched == id)
    }

    fn catch_up(&mut self, message: &[u8]) {
        for avp in Avps::new(&message[self.read..]).iter() {
            if let Some(slot) = self.slot(avp.id()) {
                let (range, (start, _)) = (avp.range_in(message), self.spans[slot]);
                self.spans[slot] =
                    (if start == 0 { range.start as u32 } else { start }, range.end as u32);
            }
        }
        self.read = message.len();
    }
}
