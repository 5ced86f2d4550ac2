//! Cuts a byte stream into messages.

use super::header::VERSION;
use super::{HEADER_LEN, Malformed};

/// Memory that a connection keeps for a message cut by a read.
const RETAINED_CAPACITY: usize = 4096;

/// The length of the message that `header` begins, if the header can be believed.
#[inline]
pub(crate) fn declared_length(header: &[u8; HEADER_LEN], limit: usize) -> Result<usize, Malformed> {
    match length_field(header) {
        _ if header[0] != VERSION => Err(Malformed::Version(header[0])),
        length if length < HEADER_LEN || length % 4 != 0 => Err(Malformed::Length(length)),
        length if length > limit => Err(Malformed::TooLong { length, limit }),
        length => Ok(length),
    }
}

#[inline]
fn length_field(header: &[u8; HEADER_LEN]) -> usize {
    u32::from_be_bytes([0, header[1], header[2], header[3]]) as usize
}

/// What the stream held next.
pub(crate) enum Frame<'a> {
    Message(&'a [u8]),
    /// A header that cannot be accepted, with whatever has arrived behind it.
    Bad {
        start: &'a [u8],
        error: Malformed,
        /// Whether the next message can no longer be found. If so, no more frames follow.
        framing_lost: bool,
    },
}

/// Messages that lie whole in one read are handed out in place; only one that is cut is copied.
pub(crate) struct Framer {
    limit: usize,
    partial: Vec<u8>,
    /// What remains of a refused message, or `usize::MAX` once framing is lost.
    skip: usize,
}

impl Framer {
    pub fn new(limit: usize) -> Self {
        Self { limit, partial: Vec::new(), skip: 0 }
    }

    /// A message that has begun to arrive is judged by the new limit.
    pub fn set_limit(&mut self, limit: usize) {
        self.limit = limit;
    }

    #[inline]
    pub fn feed(&mut self, mut input: &[u8], mut deliver: impl FnMut(Frame<'_>)) {
        while !input.is_empty() {
            if self.skip > 0 {
                let skipped = self.skip.min(input.len());
                self.skip -= skipped;
                input = &input[skipped..];
            } else if self.partial.is_empty() {
                while let Some(header) = input.first_chunk()
                    && let Ok(length) = declared_length(header, self.limit)
                    && let Some((message, rest)) = input.split_at_checked(length)
                {
                    deliver(Frame::Message(message));
                    input = rest;
                }
                self.gather(&mut input, &mut deliver);
            } else {
                self.gather(&mut input, &mut deliver);
            }
        }
    }

    /// Collects the message that the fast loop stopped at.
    #[inline(never)]
    fn gather(&mut self, input: &mut &[u8], deliver: &mut impl FnMut(Frame<'_>)) {
        self.fill(HEADER_LEN, input);
        let Some(&header) = self.partial.first_chunk() else { return };
        let length = length_field(&header);
        self.fill(length.min(self.limit), input);
        match declared_length(&header, self.limit) {
            Ok(_) if self.partial.len() < length => return,
            Ok(_) => deliver(Frame::Message(&self.partial)),
            Err(error) => {
                // It can be stepped over if its length is credible. Agents and answers add to a
                // message, so one somewhat over the limit is no sign of a broken stream.
                let mut as_version_1 = header;
                as_version_1[0] = VERSION;
                let framing_lost = match error {
                    Malformed::TooLong { .. } => length > self.limit * 2,
                    _ => {
                        declared_length(&as_version_1, self.limit).is_err()
                            || !super::Header::of(&header).is_request()
                    }
                };
                self.skip = if framing_lost { usize::MAX } else { length - self.partial.len() };
                deliver(Frame::Bad { start: &self.partial, error, framing_lost });
            }
        }
        self.partial.clear();
        self.partial.shrink_to(RETAINED_CAPACITY);
    }

    fn fill(&mut self, length: usize, input: &mut &[u8]) {
        let wanted = length.saturating_sub(self.partial.len()).min(input.len());
        self.partial.extend_from_slice(&input[..wanted]);
        *input = &input[wanted..];
    }
}
