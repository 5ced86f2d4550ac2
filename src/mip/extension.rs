//! The extensions after a message's fixed part: RFC 5944 sections 1.8 to 1.11.

use std::ops::Range;

use super::security::SPI_LEN;

/// A type, with its subtype where it has one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Kind(pub(super) u8, pub(super) Option<u8>);

impl Kind {
    pub const MOBILE_HOME: Self = Self(32, None);
    pub const MOBILE_FOREIGN: Self = Self(33, None);
    pub const FOREIGN_HOME: Self = Self(34, None);
    pub const MOBILE_AAA: Self = Self(36, Some(1));
    pub const FOREIGN_KEY_REQUEST: Self = Self(40, Some(1));
    pub const FOREIGN_KEY_REPLY: Self = Self(41, Some(1));
    pub const HOME_KEY_REQUEST: Self = Self(42, Some(1));
    pub const HOME_KEY_REPLY: Self = Self(43, Some(1));
    /// RFC 4636.
    pub const FOREIGN_AGENT_ERROR: Self = Self(45, Some(0));
    pub const NAI: Self = Self(131, None);
    pub const CHALLENGE: Self = Self(132, None);
    /// RFC 3846.
    pub const HOME_AGENT_NAI: Self = Self(136, Some(1));
    pub const HOME_SERVER_NAI: Self = Self(136, Some(2));

    /// Each with the least length of its data. None may occur twice.
    const KNOWN: [(Self, usize); 13] = [
        (Self::MOBILE_HOME, SPI_LEN),
        (Self::MOBILE_FOREIGN, SPI_LEN),
        (Self::FOREIGN_HOME, SPI_LEN),
        (Self::MOBILE_AAA, 20),
        (Self::FOREIGN_KEY_REQUEST, SPI_LEN),
        (Self::FOREIGN_KEY_REPLY, 0),
        (Self::HOME_KEY_REQUEST, SPI_LEN),
        (Self::HOME_KEY_REPLY, 0),
        (Self::FOREIGN_AGENT_ERROR, 1),
        (Self::NAI, 1),
        (Self::CHALLENGE, 1),
        (Self::HOME_AGENT_NAI, 0),
        (Self::HOME_SERVER_NAI, 0),
    ];

    /// Whether its length has two octets, and follows the subtype.
    pub(super) fn is_long(self) -> bool {
        matches!(self.0, 36 | 38 | 40..=43 | 47)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Malformed {
    #[error("it is shorter than its fixed part")]
    Short,
    #[error("its type is {0}")]
    Type(u8),
    #[error("the length of extension {0} is wrong")]
    Length(u8),
    #[error("extension {0} is there twice")]
    Repeated(u8),
    #[error("extension {0} is unknown, and may not be skipped")]
    Unknown(u8),
}

struct Extension<'a> {
    kind: Kind,
    data: &'a [u8],
    place: Range<usize>,
}

/// A message's extensions, or those up to some point.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Extensions<'a> {
    message: &'a [u8],
    start: usize,
}

/// An authentication extension.
#[derive(Clone, Copy)]
pub(crate) struct Seal<'a> {
    pub spi: u32,
    /// The message up to the authenticator.
    pub covered: &'a [u8],
    pub authenticator: &'a [u8],
    /// The extensions that it vouches for.
    pub earlier: Extensions<'a>,
}

impl Seal<'_> {
    pub fn end(&self) -> usize {
        self.covered.len() + self.authenticator.len()
    }
}

impl<'a> Extensions<'a> {
    pub(super) fn parse(message: &'a [u8], start: usize) -> Result<Self, Malformed> {
        let (mut at, mut seen) = (start, [false; Kind::KNOWN.len()]);
        while let Some(&code) = message.get(at) {
            let Extension { kind, data, place } =
                read(message, at).ok_or(Malformed::Length(code))?;
            if let Some(known) = Kind::KNOWN.iter().position(|(known, _)| *known == kind) {
                if data.len() < Kind::KNOWN[known].1 {
                    return Err(Malformed::Length(code));
                }
                if std::mem::replace(&mut seen[known], true) {
                    return Err(Malformed::Repeated(code));
                }
            }
            at = place.end;
        }
        Ok(Self { message, start })
    }

    /// An agent must drop a message that fails this: section 1.8.
    pub fn check_known(self) -> Result<(), Malformed> {
        let is_known = |kind: &Kind| Kind::KNOWN.iter().any(|(known, _)| known == kind);
        let mut kinds = self.iter().map(|extension| extension.kind);
        kinds
            .find(|kind| kind.0 < 128 && !is_known(kind))
            .map_or(Ok(()), |kind| Err(Malformed::Unknown(kind.0)))
    }

    fn iter(self) -> impl Iterator<Item = Extension<'a>> {
        std::iter::successors(read(self.message, self.start), move |last| {
            read(self.message, last.place.end)
        })
    }

    pub fn names(self) -> impl Iterator<Item = String> {
        self.iter().map(|Extension { kind, .. }| match kind {
            Kind::MOBILE_HOME => "MN-HA authentication".to_owned(),
            Kind::MOBILE_FOREIGN => "MN-FA authentication".to_owned(),
            Kind::FOREIGN_HOME => "FA-HA authentication".to_owned(),
            Kind::MOBILE_AAA => "MN-AAA authentication".to_owned(),
            Kind::FOREIGN_KEY_REQUEST => "MN-FA key request".to_owned(),
            Kind::FOREIGN_KEY_REPLY => "MN-FA key reply".to_owned(),
            Kind::HOME_KEY_REQUEST => "MN-HA key request".to_owned(),
            Kind::HOME_KEY_REPLY => "MN-HA key reply".to_owned(),
            Kind::NAI => "NAI".to_owned(),
            Kind::CHALLENGE => "challenge".to_owned(),
            Kind(other, _) => format!("type {other}"),
        })
    }

    pub fn get(self, kind: Kind) -> Option<&'a [u8]> {
        self.iter().find(|extension| extension.kind == kind).map(|extension| extension.data)
    }

    pub fn text(self, kind: Kind) -> Option<&'a str> {
        str::from_utf8(self.get(kind)?).ok().filter(|text| !text.contains('\0'))
    }

    /// Of a key request: the SPI that the mobile node wants to be addressed by.
    pub fn spi(self, kind: Kind) -> Option<u32> {
        self.get(kind)?.first_chunk().copied().map(u32::from_be_bytes)
    }

    pub fn seal(self, kind: Kind) -> Option<Seal<'a>> {
        let Extension { data, place, .. } = self.iter().find(|found| found.kind == kind)?;
        let (spi, authenticator) = data.split_first_chunk()?;
        Some(Seal {
            spi: u32::from_be_bytes(*spi),
            covered: &self.message[..place.end - authenticator.len()],
            authenticator,
            earlier: Self { message: &self.message[..place.start], ..self },
        })
    }

    /// The message up to the last extension that is the home network's to check. The rest is
    /// for one hop: section 3.7.2.2.
    pub fn end_to_end(self) -> &'a [u8] {
        let ends = [Kind::MOBILE_HOME, Kind::MOBILE_AAA].map(|kind| Some(self.seal(kind)?.end()));
        let for_one_hop = || {
            let kinds = [Kind::CHALLENGE, Kind::FOREIGN_HOME, Kind::MOBILE_FOREIGN];
            self.iter().find(|found| kinds.contains(&found.kind)).map(|found| found.place.start)
        };
        let end = ends.into_iter().flatten().max().or_else(for_one_hop);
        &self.message[..end.unwrap_or(self.message.len())]
    }
}

fn read(message: &[u8], at: usize) -> Option<Extension<'_>> {
    let (&[code, second], rest) = message.get(at..)?.split_first_chunk()?;
    let (kind, data, header_len) = if Kind(code, None).is_long() {
        let (length, rest) = rest.split_first_chunk()?;
        (Kind(code, Some(second)), rest.get(..u16::from_be_bytes(*length).into())?, 4)
    } else if matches!(code, 45 | 136) {
        let (subtype, data) = rest.get(..second.into())?.split_first()?;
        (Kind(code, Some(*subtype)), data, 3)
    } else {
        (Kind(code, None), rest.get(..second.into())?, 2)
    };
    Some(Extension { kind, data, place: at..at + header_len + data.len() })
}
