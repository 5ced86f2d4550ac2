//! Registration Request and Reply: RFC 5944 sections 3.3 and 3.4.

use std::net::Ipv4Addr;

use bytes::Buf;
use jiff::Timestamp;

use super::security::SPI_LEN;
use super::{Association, Extensions, Kind, Malformed};

pub(crate) const PORT: u16 = 434;
/// The S flag: the earlier bindings are to stay.
pub(crate) const SIMULTANEOUS: u8 = 0x80;
/// The D flag: the care-of address is the mobile node's own.
pub(crate) const DECAPSULATES: u8 = 0x20;

const REQUEST: (u8, usize) = (1, 24);
const REPLY: (u8, usize) = (3, 20);

#[derive(Clone, Copy, Debug)]
pub(crate) struct Request<'a> {
    pub flags: u8,
    /// In seconds. 0 deregisters.
    pub lifetime: u16,
    pub home_address: Ipv4Addr,
    pub home_agent: Ipv4Addr,
    pub care_of: Ipv4Addr,
    pub identification: u64,
    pub extensions: Extensions<'a>,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Reply<'a> {
    pub code: u8,
    pub lifetime: u16,
    pub home_address: Ipv4Addr,
    pub home_agent: Ipv4Addr,
    pub identification: u64,
    pub extensions: Extensions<'a>,
}

/// The fixed part after its type, and the extensions.
fn split(bytes: &[u8], (code, length): (u8, usize)) -> Result<(&[u8], Extensions<'_>), Malformed> {
    match bytes.first() {
        Some(&other) if other != code => Err(Malformed::Type(other)),
        _ => Ok((bytes.get(1..length).ok_or(Malformed::Short)?, Extensions::parse(bytes, length)?)),
    }
}

impl<'a> Request<'a> {
    pub fn parse(bytes: &'a [u8]) -> Result<Self, Malformed> {
        let (mut fixed, extensions) = split(bytes, REQUEST)?;
        Ok(Self {
            flags: fixed.get_u8(),
            lifetime: fixed.get_u16(),
            home_address: fixed.get_u32().into(),
            home_agent: fixed.get_u32().into(),
            care_of: fixed.get_u32().into(),
            identification: fixed.get_u64(),
            extensions,
        })
    }

    /// Of a request whose extensions may be malformed.
    pub fn fixed_part(bytes: &'a [u8]) -> Option<Self> {
        Self::parse(bytes.get(..REQUEST.1)?).ok()
    }

    /// Writes the fixed part.
    pub fn start(&self) -> Writer {
        let addresses = [self.home_address, self.home_agent, self.care_of];
        Writer::start([REQUEST.0, self.flags], self.lifetime, &addresses, self.identification)
    }

    /// A reply that repeats its fields.
    pub fn reply(&self, code: u8) -> Reply<'static> {
        let Self { lifetime, home_address, home_agent, identification, .. } = *self;
        let extensions = Extensions::default();
        Reply { code, lifetime, home_address, home_agent, identification, extensions }
    }
}

impl<'a> Reply<'a> {
    pub fn parse(bytes: &'a [u8]) -> Result<Self, Malformed> {
        let (mut fixed, extensions) = split(bytes, REPLY)?;
        Ok(Self {
            code: fixed.get_u8(),
            lifetime: fixed.get_u16(),
            home_address: fixed.get_u32().into(),
            home_agent: fixed.get_u32().into(),
            identification: fixed.get_u64(),
            extensions,
        })
    }

    /// Writes the fixed part.
    pub fn start(&self) -> Writer {
        let addresses = [self.home_address, self.home_agent];
        Writer::start([REPLY.0, self.code], self.lifetime, &addresses, self.identification)
    }

    /// Only the low half of the identification is always copied: section 5.7.
    pub fn answers(&self, identification: u64) -> bool {
        self.identification as u32 == identification as u32
    }
}

/// A message that extensions are being added to.
pub(crate) struct Writer(pub Vec<u8>);

impl Writer {
    fn start(first: [u8; 2], lifetime: u16, addresses: &[Ipv4Addr], identification: u64) -> Self {
        let mut bytes = Vec::with_capacity(256);
        bytes.extend(first.into_iter().chain(lifetime.to_be_bytes()));
        bytes.extend(addresses.iter().flat_map(Ipv4Addr::octets));
        bytes.extend(identification.to_be_bytes());
        Self(bytes)
    }

    /// Data that its length field cannot count is left out.
    pub fn put(&mut self, kind: Kind, data: &[u8]) -> &mut Self {
        if self.put_header(kind, data.len()).is_some() {
            self.0.extend_from_slice(data);
        }
        self
    }

    fn put_header(&mut self, kind @ Kind(code, subtype): Kind, length: usize) -> Option<()> {
        if kind.is_long() {
            let length = u16::try_from(length).ok()?.to_be_bytes();
            self.0.extend([code].into_iter().chain(subtype).chain(length));
        } else {
            let length = u8::try_from(length + subtype.iter().len()).ok()?;
            self.0.extend([code, length].into_iter().chain(subtype));
        }
        Some(())
    }

    /// Adds an authentication extension over all that is there.
    pub fn seal(&mut self, kind: Kind, association: &Association) -> &mut Self {
        let Association { spi_out, algorithm, key, .. } = association;
        self.seal_with(kind, *spi_out, algorithm.length(), |covered| {
            algorithm.authenticator(key, covered)
        })
    }

    pub(super) fn seal_with(
        &mut self,
        kind: Kind,
        spi: u32,
        length: usize,
        authenticator: impl FnOnce(&[u8]) -> Vec<u8>,
    ) -> &mut Self {
        self.put_header(kind, SPI_LEN + length);
        self.0.extend(spi.to_be_bytes());
        let authenticator = authenticator(&self.0);
        self.0.extend(authenticator);
        self
    }
}

/// All zeros and all ones each ask for an address.
pub(crate) fn is_assigned(address: &Ipv4Addr) -> bool {
    !address.is_unspecified() && !address.is_broadcast()
}

/// In NTP's format, which wraps in 2036: section 5.7.1.
pub(crate) fn timestamp(time: Timestamp) -> u64 {
    const NTP_TO_UNIX: i128 = 2_208_988_800;
    (((time.as_nanosecond() + NTP_TO_UNIX * 1_000_000_000) << 32) / 1_000_000_000) as u64
}
