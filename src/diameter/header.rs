//! The message header: RFC 6733 section 3.

use std::ops::BitOr;

pub(crate) const HEADER_LEN: usize = 20;
pub(super) const VERSION: u8 = 1;
/// The most that a 24-bit length field can say.
pub(super) const MAX_LENGTH: usize = 0xff_ffff;

/// The Command Flags field.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Flags(u8);

impl Flags {
    /// No flag: a plain answer.
    pub const NONE: Self = Self(0);
    /// R: the message is a request.
    pub const REQUEST: Self = Self(0x80);
    /// P: agents may pass the message on.
    pub const PROXIABLE: Self = Self(0x40);
    /// E: the answer reports a protocol error.
    pub const ERROR: Self = Self(0x20);
    /// T: the request may have been sent before.
    pub const RETRANSMITTED: Self = Self(0x10);

    /// Whether every flag of `other` is set.
    pub const fn contains(self, other: Self) -> bool {
        self.0 & other.0 == other.0
    }

    /// The usual four letters, with a dash for each flag that is clear.
    pub(crate) fn letters(self) -> String {
        let letter = |(index, letter): (usize, char)| {
            if self.0 & (0x80u8 >> index) == 0 { '-' } else { letter }
        };
        "RPET".char_indices().map(letter).collect()
    }
}

impl BitOr for Flags {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

/// The header's fields, without version and length.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Header {
    /// Command Flags.
    pub flags: Flags,
    /// Command Code.
    pub command: u32,
    /// Application-ID.
    pub application: u32,
    /// Matches an answer to its request on one connection.
    pub hop_by_hop: u32,
    /// With Origin-Host, identifies a request across retransmissions.
    pub end_to_end: u32,
}

impl Header {
    /// Whether the R flag is set.
    pub const fn is_request(&self) -> bool {
        self.flags.contains(Flags::REQUEST)
    }

    /// Reads the header at the start of `message`. One that is cut short reads as all zeros.
    #[inline(always)]
    pub(crate) fn of(message: &[u8]) -> Self {
        let bytes = message.first_chunk::<HEADER_LEN>().unwrap_or(&[0; HEADER_LEN]);
        let (words, _) = bytes.as_chunks();
        let word = |index: usize| u32::from_be_bytes(words[index]);
        Self {
            flags: Flags(bytes[4]),
            command: word(1) & 0xff_ffff,
            application: word(2),
            hop_by_hop: word(3),
            end_to_end: word(4),
        }
    }

    /// RFC 6733 section 6.2: the same ids, and of the flags only P.
    pub(crate) fn for_answer(self) -> Self {
        Self { flags: Flags(self.flags.0 & Flags::PROXIABLE.0), ..self }
    }

    /// Leaves the length at zero, for [`patch::length`] to fill in.
    pub(crate) fn write(&self, out: &mut Vec<u8>) {
        let second = u32::from(self.flags.0) << 24 | self.command & 0xff_ffff;
        let words =
            [u32::from(VERSION) << 24, second, self.application, self.hop_by_hop, self.end_to_end];
        out.extend_from_slice(words.map(u32::to_be_bytes).as_flattened());
    }
}

/// Changes to the header of an encoded message.
pub(crate) mod patch {
    use super::{Flags, MAX_LENGTH};

    #[inline]
    pub(crate) fn length(message: &mut [u8]) {
        let length = message.len().min(MAX_LENGTH) as u32;
        message[1..4].copy_from_slice(&length.to_be_bytes()[1..]);
    }

    pub(crate) fn add_flags(message: &mut [u8], flags: Flags) {
        message[4] |= flags.0;
    }

    #[inline]
    pub(crate) fn hop_by_hop(message: &mut [u8], id: u32) {
        message[12..16].copy_from_slice(&id.to_be_bytes());
    }

    pub(crate) fn end_to_end(message: &mut [u8], id: u32) {
        message[16..20].copy_from_slice(&id.to_be_bytes());
    }
}
