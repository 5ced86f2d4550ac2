//! A packet as a view over bytes: RFC 2865 sections 3 and 5.

use super::Code;

pub(crate) const HEADER_LEN: usize = 20;
pub(crate) const MAX_PACKET_LEN: usize = 4096;
pub(crate) const MAX_VALUE_LEN: usize = 253;

pub(crate) type Authenticator = [u8; 16];
/// Type and value.
pub(crate) type Attribute<'a> = (u8, &'a [u8]);

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Malformed {
    #[error("its {0} bytes are too few for a header")]
    NoHeader(usize),
    #[error("its length field, {0}, is not from 20 to 4096")]
    Length(usize),
    #[error("it has {actual} of the {declared} bytes that it declares")]
    Cut { declared: usize, actual: usize },
    #[error("the length of attribute {0} does not fit")]
    AttributeLength(u8),
}

/// A packet whose length and attribute framing are sound.
#[derive(Clone, Copy)]
pub(crate) struct Packet<'a>(&'a [u8]);

impl<'a> Packet<'a> {
    /// Bytes beyond the declared length are padding.
    pub fn parse(bytes: &'a [u8]) -> Result<Self, Malformed> {
        let declared = Self::declared_length(bytes)?;
        let bytes =
            bytes.get(..declared).ok_or(Malformed::Cut { declared, actual: bytes.len() })?;
        match unframed(&bytes[HEADER_LEN..]) {
            [] => Ok(Self(bytes)),
            [kind, ..] => Err(Malformed::AttributeLength(*kind)),
        }
    }

    /// For bytes that [`parse`](Self::parse) has passed.
    pub fn from_checked(bytes: &'a [u8]) -> Self {
        Self(bytes)
    }

    pub fn declared_length(start: &[u8]) -> Result<usize, Malformed> {
        let header = start.first_chunk::<HEADER_LEN>().ok_or(Malformed::NoHeader(start.len()))?;
        match u16::from_be_bytes([header[2], header[3]]).into() {
            length @ HEADER_LEN..=MAX_PACKET_LEN => Ok(length),
            length => Err(Malformed::Length(length)),
        }
    }

    pub fn as_bytes(self) -> &'a [u8] {
        self.0
    }

    pub fn code(self) -> Code {
        Code(self.0[0])
    }

    pub fn identifier(self) -> u8 {
        self.0[1]
    }

    pub fn authenticator(self) -> Authenticator {
        self.0[4..].first_chunk().copied().unwrap_or_default()
    }

    /// Each one's type and value.
    #[inline]
    pub fn attributes(self) -> impl Iterator<Item = (u8, &'a [u8])> + Clone {
        type_length_values(&self.0[HEADER_LEN..])
    }

    #[inline]
    pub fn all(self, wanted: u8) -> impl Iterator<Item = &'a [u8]> {
        self.attributes().filter(move |(kind, _)| *kind == wanted).map(|(_, value)| value)
    }

    #[inline]
    pub fn first(self, wanted: u8) -> Option<&'a [u8]> {
        self.all(wanted).next()
    }

    pub fn has(self, wanted: u8) -> bool {
        self.first(wanted).is_some()
    }

    pub fn text(self, wanted: u8) -> Option<&'a str> {
        str::from_utf8(self.first(wanted)?).ok()
    }

    pub fn integer(self, wanted: u8) -> Option<u32> {
        self.first(wanted)?.try_into().ok().map(u32::from_be_bytes)
    }

    /// A value that is spread over several attributes.
    pub fn joined(self, wanted: u8) -> Vec<u8> {
        self.all(wanted).collect::<Vec<_>>().concat()
    }
}

#[inline]
fn split(bytes: &[u8]) -> Option<(Attribute<'_>, &[u8])> {
    let [kind, length] = *bytes.first_chunk()?;
    let (attribute, rest) = bytes.split_at_checked(length.into())?;
    Some(((kind, attribute.get(2..)?), rest))
}

/// Ends at the first that is badly framed.
#[inline]
pub(crate) fn type_length_values(mut bytes: &[u8]) -> impl Iterator<Item = (u8, &[u8])> + Clone {
    std::iter::from_fn(move || split(bytes).map(|(found, rest)| (bytes = rest, found).1))
}

/// What is left after the last that is well framed.
#[inline]
pub(super) fn unframed(mut bytes: &[u8]) -> &[u8] {
    while let Some((_, rest)) = split(bytes) {
        bytes = rest;
    }
    bytes
}
