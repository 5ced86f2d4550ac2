//! Where the AVPs that conditions look at lie, so that one pass serves them all.

use crate::diameter::{AvpId, Avps};

/// Conditions on further AVPs search the whole message.
const SLOTS: usize = 16;

pub(super) struct Index<'a> {
    watched: &'a [AvpId],
    /// For each, from the start of its first occurrence to the end of its last.
    spans: Option<[(u32, u32); SLOTS]>,
}

impl<'a> Index<'a> {
    #[inline]
    pub fn new(watched: &'a [AvpId]) -> Self {
        Self { watched: &watched[..watched.len().min(SLOTS)], spans: None }
    }

    /// To be called when the message has changed.
    #[inline]
    pub fn forget(&mut self) {
        self.spans = None;
    }

    /// A part of `message` that has every occurrence of the watched AVP in this slot.
    #[inline]
    pub fn around<'m>(&mut self, slot: usize, message: &'m [u8]) -> Avps<'m> {
        let spans = self.spans.get_or_insert_with(|| {
            let mut spans = [(0, 0); SLOTS];
            for avp in Avps::of_message(message).iter() {
                if let Some(slot) = self.watched.iter().position(|id| *id == avp.id()) {
                    let (range, (start, _)) = (avp.range_in(message), spans[slot]);
                    spans[slot] =
                        (if start == 0 { range.start as u32 } else { start }, range.end as u32);
                }
            }
            spans
        });
        spans.get(slot).map_or(Avps::of_message(message), |&(start, end)| {
            Avps::new(&message[start as usize..end as usize])
        })
    }
}
