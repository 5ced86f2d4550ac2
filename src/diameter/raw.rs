//! AVPs as views over bytes, with no dictionary: RFC 6733 section 4.1.

use std::fmt;

use super::kind::{Key, Kind};
use super::{HEADER_LEN, Malformed, avp};

/// What names an AVP: its code within a vendor's space.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct AvpId {
    /// AVP Code.
    pub code: u32,
    /// Vendor-ID, or 0 for the IETF's.
    pub vendor: u32,
}

impl AvpId {
    pub(crate) const fn header_len(self) -> usize {
        if self.vendor == 0 { 8 } else { 12 }
    }
}

impl fmt::Display for AvpId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.vendor {
            0 => write!(f, "{}", self.code),
            vendor => write!(f, "{vendor}:{}", self.code),
        }
    }
}

pub(crate) struct AvpFlags;

impl AvpFlags {
    pub const VENDOR: u8 = 0x80;
    pub const MANDATORY: u8 = 0x40;
    pub const PROTECTED: u8 = 0x20;
}

/// One AVP inside a message.
#[derive(Clone, Copy)]
pub struct Avp<'a> {
    id: AvpId,
    flags: u8,
    data: &'a [u8],
    encoded: &'a [u8],
}

impl<'a> Avp<'a> {
    /// Its code and vendor.
    pub fn id(&self) -> AvpId {
        self.id
    }

    /// Whether the M bit is set.
    pub fn is_mandatory(&self) -> bool {
        self.flags & AvpFlags::MANDATORY != 0
    }

    /// The Data field, without padding.
    pub fn data(&self) -> &'a [u8] {
        self.data
    }

    /// Whether the P bit is set, which says that it is signed.
    pub(crate) fn is_protected(&self) -> bool {
        self.flags & AvpFlags::PROTECTED != 0
    }

    pub(crate) fn flags(&self) -> u8 {
        self.flags
    }

    /// Header and data, without padding.
    pub(crate) fn encoded(&self) -> &'a [u8] {
        self.encoded
    }

    /// Where it lies in `bytes`, which it must have been read from; without padding.
    #[inline]
    pub(crate) fn range_in(&self, bytes: &[u8]) -> std::ops::Range<usize> {
        let start = self.encoded.as_ptr().addr() - bytes.as_ptr().addr();
        start..start + self.encoded.len()
    }

    /// Splits the first AVP and its padding off `bytes`.
    #[inline(always)]
    fn split(bytes: &'a [u8]) -> Option<(Self, &'a [u8])> {
        let header = u64::from_be_bytes(*bytes.first_chunk()?);
        let (code, flags) = ((header >> 32) as u32, (header >> 24) as u8);
        let length = header as usize & 0xff_ffff;
        let encoded = bytes.get(..length)?;
        let (vendor, data) = match encoded.get(8..)? {
            data if flags & AvpFlags::VENDOR == 0 => (0, data),
            data => {
                let (vendor, data) = data.split_first_chunk()?;
                (u32::from_be_bytes(*vendor), data)
            }
        };
        // Some senders leave the last member's padding out of a group's length.
        let rest = bytes.get((length + 3) & !3..).unwrap_or_default();
        Some((Self { id: AvpId { code, vendor }, flags, data, encoded }, rest))
    }
}

/// Leaves out the data, which may be a password.
impl fmt::Debug for Avp<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Avp({}, {} bytes)", self.id, self.data.len())
    }
}

/// The AVPs of a message or of a group, in order.
#[derive(Clone, Copy)]
pub struct Avps<'a>(&'a [u8]);

impl<'a> Avps<'a> {
    /// Ends at the first AVP that is badly framed; [`CheckedAvps`] reports it instead.
    pub(crate) fn new(bytes: &'a [u8]) -> Self {
        Self(bytes)
    }

    #[inline]
    pub(crate) fn of_message(message: &'a [u8]) -> Self {
        Self(message.get(HEADER_LEN..).unwrap_or_default())
    }

    pub(crate) fn as_bytes(&self) -> &'a [u8] {
        self.0
    }

    /// The value of the first AVP with this key, if there is one and it fits its type.
    pub fn get<K: Kind>(self, key: Key<K>) -> Option<K::Value<'a>> {
        K::decode(self.first(key.id())?.data).ok()
    }

    /// The values of all AVPs with this key that fit its type.
    pub fn get_all<K: Kind>(self, key: Key<K>) -> impl Iterator<Item = K::Value<'a>> {
        self.with_id(key.id()).filter_map(|avp| K::decode(avp.data).ok())
    }

    /// The data of the first AVP with each of these ids, found in one pass.
    #[inline]
    pub(crate) fn firsts<const N: usize>(self, ids: [AvpId; N]) -> [Option<&'a [u8]>; N] {
        let mut found = [None; N];
        for avp in self.iter() {
            if let Some(at) = ids.iter().position(|id| *id == avp.id) {
                found[at] = found[at].or(Some(avp.data));
            }
        }
        found
    }

    pub(crate) fn result_code(self) -> Option<u32> {
        let experimental =
            || self.get(avp::EXPERIMENTAL_RESULT)?.get(avp::EXPERIMENTAL_RESULT_CODE);
        self.get(avp::RESULT_CODE).or_else(experimental)
    }

    #[inline]
    pub(crate) fn first(self, id: AvpId) -> Option<Avp<'a>> {
        self.with_id(id).next()
    }

    #[inline]
    pub(crate) fn with_id(self, id: AvpId) -> impl Iterator<Item = Avp<'a>> {
        self.iter().filter(move |avp| avp.id == id)
    }

    /// Each AVP in turn.
    #[inline]
    pub fn iter(self) -> impl Iterator<Item = Avp<'a>> {
        let mut rest = self.0;
        std::iter::from_fn(move || Avp::split(rest).map(|(avp, after)| (rest = after, avp).1))
    }

    pub(crate) fn checked(self) -> CheckedAvps<'a> {
        CheckedAvps(self.0)
    }
}

impl fmt::Debug for Avps<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.iter()).finish()
    }
}

/// Yields each AVP, then the framing error if there is one.
pub(crate) struct CheckedAvps<'a>(&'a [u8]);

impl<'a> CheckedAvps<'a> {
    /// Shows each AVP to `visit`, and fails on bad framing or on more than `limit` of them.
    #[inline(always)]
    pub(crate) fn walk(
        self,
        limit: usize,
        mut visit: impl FnMut(Avp<'a>),
    ) -> Result<(), Malformed> {
        let (mut rest, mut count) = (self.0, 0);
        while let Some((avp, after)) = Avp::split(rest) {
            visit(avp);
            rest = after;
            count += 1;
        }
        match rest {
            [] if count > limit => Err(Malformed::TooManyAvps(limit)),
            [] => Ok(()),
            rest => Err(bad_length(rest)),
        }
    }
}

impl<'a> Iterator for CheckedAvps<'a> {
    type Item = Result<Avp<'a>, Malformed>;

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        let bytes = std::mem::take(&mut self.0);
        if bytes.is_empty() {
            return None;
        }
        let Some((avp, rest)) = Avp::split(bytes) else { return Some(Err(bad_length(bytes))) };
        self.0 = rest;
        Some(Ok(avp))
    }
}

/// A header that is cut short is padded with zeros: RFC 6733 section 7.1.5, code 5014.
#[cold]
fn bad_length(bytes: &[u8]) -> Malformed {
    let word = |at: usize| {
        u32::from_be_bytes([0, 1, 2, 3].map(|index| bytes.get(at + index).copied().unwrap_or(0)))
    };
    let flags = (word(4) >> 24) as u8;
    let vendor = if flags & AvpFlags::VENDOR == 0 { 0 } else { word(8) };
    Malformed::AvpLength {
        id: AvpId { code: word(0), vendor },
        flags,
        length: word(4) as usize & 0xff_ffff,
        room: bytes.len(),
    }
}
