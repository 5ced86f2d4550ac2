//! GTPv1 messages and their information elements: TS 29.060 clauses 6 and 7.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use crate::ip::octets_of;

pub(crate) const CONTROL_PORT: u16 = 2123;
pub(crate) const USER_PORT: u16 = 2152;

/// A response is its request's type plus one.
pub(crate) mod kind {
    pub const ECHO: u8 = 1;
    pub const VERSION_NOT_SUPPORTED: u8 = 3;
    pub const CREATE: u8 = 16;
    pub const UPDATE: u8 = 18;
    pub const DELETE: u8 = 20;
    pub const DELETED: u8 = 21;
    pub const ERROR_INDICATION: u8 = 26;
    pub const USER_DATA: u8 = 255;
}

pub(crate) mod element {
    pub const CAUSE: u8 = 1;
    pub const IMSI: u8 = 2;
    pub const ROUTEING_AREA: u8 = 3;
    pub const REORDERING: u8 = 8;
    pub const RECOVERY: u8 = 14;
    pub const SELECTION_MODE: u8 = 15;
    pub const DATA_TEID: u8 = 16;
    pub const CONTROL_TEID: u8 = 17;
    pub const TEARDOWN: u8 = 19;
    pub const NSAPI: u8 = 20;
    pub const CHARGING_CHARACTERISTICS: u8 = 26;
    pub const CHARGING_ID: u8 = 127;
    pub const END_USER_ADDRESS: u8 = 128;
    pub const APN: u8 = 131;
    pub const PCO: u8 = 132;
    pub const GSN_ADDRESS: u8 = 133;
    pub const MSISDN: u8 = 134;
    pub const QOS: u8 = 135;
    pub const RAT_TYPE: u8 = 151;
    pub const USER_LOCATION: u8 = 152;
    pub const TIME_ZONE: u8 = 153;
    pub const IMEI: u8 = 154;
}

pub(crate) mod cause {
    pub const ACCEPTED: u8 = 128;
    pub const OTHER_PDP_TYPE: u8 = 129;
    pub const NON_EXISTENT: u8 = 192;
    pub const INVALID_FORMAT: u8 = 193;
    pub const NO_RESOURCES: u8 = 199;
    pub const NOT_SUPPORTED: u8 = 200;
    pub const INCORRECT_ELEMENT: u8 = 201;
    pub const MISSING_ELEMENT: u8 = 202;
    pub const AUTHENTICATION_FAILED: u8 = 209;
    pub const NO_ADDRESS: u8 = 211;
    pub const UNKNOWN_APN: u8 = 219;
    pub const UNKNOWN_ADDRESS_OR_TYPE: u8 = 220;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Malformed {
    #[error("it is of GTP version {0}")]
    Version(u8),
    #[error("its header is wrong, or its length is")]
    Header,
    #[error("element {0} is cut short, or of no known length")]
    Element(u8),
}

#[derive(Clone, Copy)]
pub(crate) struct Message<'a> {
    pub kind: u8,
    pub teid: u32,
    pub sequence: u16,
    pub body: &'a [u8],
}

impl<'a> Message<'a> {
    pub fn parse(bytes: &'a [u8]) -> Result<Self, Malformed> {
        match bytes {
            [flags, _, _, _, _, _, _, _, ..] if flags >> 5 != 1 => {
                Err(Malformed::Version(flags >> 5))
            }
            _ => Self::of_version_1(bytes).ok_or(Malformed::Header),
        }
    }

    fn of_version_1(bytes: &'a [u8]) -> Option<Self> {
        let (&[flags, kind, high, low, a, b, c, d], rest) = bytes.split_first_chunk()?;
        let (mut body, mut sequence) =
            (rest.get(..u16::from_be_bytes([high, low]).into()).filter(|_| flags & 0x10 != 0)?, 0);
        if flags & 0x07 != 0 {
            let &[high, low, _, mut next] = body.split_off(..4)? else { return None };
            sequence = u16::from_be_bytes([high, low]);
            while flags & 0x04 != 0 && next != 0 {
                next = *body.split_off(..4 * usize::from(*body.first()?))?.last()?;
            }
        }
        Some(Self { kind, teid: u32::from_be_bytes([a, b, c, d]), sequence, body })
    }

    /// The error comes with those before the fault.
    pub fn elements(&self) -> Result<Elements<'a>, (Malformed, Elements<'a>)> {
        let (mut rest, mut all) = (self.body, Vec::new());
        while let Some(&kind) = rest.split_off_first() {
            match value_of(kind, &mut rest) {
                Some(value) => all.push((kind, value)),
                None => return Err((Malformed::Element(kind), Elements(all))),
            }
        }
        Ok(Elements(all))
    }
}

fn value_of<'a>(kind: u8, rest: &mut &'a [u8]) -> Option<&'a [u8]> {
    let length = match kind {
        1 | 8 | 11 | 13..=15 | 19..=21 | 23 | 24 | 29 => 1,
        25..=28 => 2,
        12 => 3,
        4 | 5 | 16 | 17 | 127 => 4,
        18 => 5,
        3 => 6,
        2 => 8,
        22 => 9,
        9 => 28,
        141 => (*rest.split_off_first()?).into(),
        128.. => u16::from_be_bytes(rest.split_off(..2)?.try_into().ok()?).into(),
        _ => return None,
    };
    rest.split_off(..length)
}

pub(crate) struct Elements<'a>(Vec<(u8, &'a [u8])>);

impl<'a> Elements<'a> {
    pub fn all(&self, wanted: u8) -> impl Iterator<Item = &'a [u8]> {
        self.0.iter().filter(move |(kind, _)| *kind == wanted).map(|(_, value)| *value)
    }

    pub fn get(&self, wanted: u8) -> Option<&'a [u8]> {
        self.all(wanted).next()
    }

    pub fn octet(&self, wanted: u8) -> Option<u8> {
        self.get(wanted)?.first().copied()
    }

    pub fn number(&self, wanted: u8) -> Option<u32> {
        self.get(wanted)?.try_into().ok().map(u32::from_be_bytes)
    }
}

/// The elements must be put in the order of their types.
pub(crate) struct Builder(Vec<u8>);

impl Builder {
    pub fn new(kind: u8, teid: u32, sequence: u16) -> Self {
        Self(
            [&[0x32, kind, 0, 0][..], &teid.to_be_bytes(), &sequence.to_be_bytes(), &[0, 0]]
                .concat(),
        )
    }

    pub fn put(mut self, kind: u8, value: &[u8]) -> Self {
        self.0.push(kind);
        self.0.extend(
            (kind >= 128).then(|| (value.len() as u16).to_be_bytes()).into_iter().flatten(),
        );
        self.0.extend(value);
        self
    }

    pub fn put_some(self, kind: u8, value: Option<&[u8]>) -> Self {
        value.into_iter().fold(self, |message, value| message.put(kind, value))
    }

    pub fn finish(mut self) -> Vec<u8> {
        let length = (self.0.len() - 8) as u16;
        self.0[2..4].copy_from_slice(&length.to_be_bytes());
        self.0
    }
}

pub(crate) fn user_data(teid: u32, packet: &[u8]) -> Vec<u8> {
    [
        &[0x30, kind::USER_DATA][..],
        &(packet.len() as u16).to_be_bytes(),
        &teid.to_be_bytes(),
        packet,
    ]
    .concat()
}

/// The digits of a TBCD string.
pub(crate) fn digits(octets: &[u8]) -> Option<String> {
    let halves =
        octets.iter().flat_map(|octet| [octet & 0x0f, octet >> 4]).take_while(|half| *half != 0x0f);
    halves
        .map(|half| char::from_digit(half.into(), 10))
        .collect::<Option<String>>()
        .filter(|digits| !digits.is_empty())
}

/// Its network identifier, in lower case: TS 23.003 clause 9.1.
pub(crate) fn apn(mut value: &[u8]) -> Option<String> {
    let mut labels = Vec::new();
    while !value.is_empty() {
        labels.push(str::from_utf8(super::counted(&mut value)?).ok()?.to_ascii_lowercase());
    }
    if matches!(&labels[..], [_, .., network, country, last] if network.starts_with("mnc") && country.starts_with("mcc") && last == "gprs")
    {
        labels.truncate(labels.len() - 3);
    }
    Some(labels.join("."))
}

/// For each family of its PDP type an address, which is unspecified if one is to be chosen.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct EndUserAddress {
    pub v4: Option<Ipv4Addr>,
    pub v6: Option<Ipv6Addr>,
}

const IETF: u8 = 0xf1;
const PDP_TYPES: [(u8, [bool; 2]); 3] =
    [(0x21, [true, false]), (0x57, [false, true]), (0x8d, [true, true])];

impl EndUserAddress {
    pub fn parse(value: &[u8]) -> Option<Self> {
        let ([organisation, number], mut rest) = value.split_first_chunk()?;
        let (_, [has_v4, has_v6]) = PDP_TYPES
            .into_iter()
            .find(|(known, _)| known == number && organisation | 0xf0 == IETF)?;
        let v4 = if has_v4 && rest.len() % 16 == 4 {
            <[u8; 4]>::try_from(rest.split_off(..4)?).ok()?
        } else {
            [0; 4]
        };
        let v6 = if rest.is_empty() { [0; 16] } else { rest.try_into().ok().filter(|_| has_v6)? };
        Some(Self { v4: has_v4.then_some(v4.into()), v6: has_v6.then_some(v6.into()) })
    }

    pub fn encode(self) -> Vec<u8> {
        let number = PDP_TYPES
            .into_iter()
            .find(|(_, has)| *has == [self.v4.is_some(), self.v6.is_some()])
            .map_or(0, |(number, _)| number);
        let addresses = self.v4.map(IpAddr::from).into_iter().chain(self.v6.map(IpAddr::from));
        [IETF, number]
            .into_iter()
            .chain(addresses.filter(|address| !address.is_unspecified()).flat_map(octets_of))
            .collect()
    }
}
