//! An AVP's data by its definition: decoded for checking and printing, or encoded from text.

use std::net::IpAddr;
use std::str::FromStr;

use ipnet::Ipv6Net;
use jiff::Timestamp;

use super::{AvpDefinition, DataType};
use crate::diameter::Avps;
use crate::diameter::kind::{self, InvalidData, Kind};
use crate::ip::{bare_address, octets_of};

#[derive(Clone, Copy)]
pub(crate) enum Value<'a> {
    Octets(&'a [u8]),
    Signed(i64),
    Unsigned(u64),
    Float(f64),
    Text(&'a str),
    Address(IpAddr),
    Prefix(Ipv6Net),
    Time(Timestamp),
    Group(Avps<'a>),
}

impl DataType {
    /// The length of the zeros that stand for a missing value: RFC 6733 section 7.5.
    pub(super) fn minimum_length(self) -> usize {
        match self {
            Self::Grouped => 0,
            Self::Integer32 | Self::Unsigned32 | Self::Float32 | Self::Enumerated | Self::Time => 4,
            Self::Address => 6,
            Self::Integer64 | Self::Unsigned64 | Self::Float64 => 8,
            _ => 1,
        }
    }
}

impl AvpDefinition {
    pub(super) fn decode<'a>(&self, data: &'a [u8]) -> Result<Value<'a>, InvalidData> {
        Ok(match self.data_type {
            DataType::OctetString if self.holds_address => {
                bare_address(data).map_or(Value::Octets(data), Value::Address)
            }
            DataType::OctetString if self.holds_prefix => {
                prefix(data).map_or(Value::Octets(data), Value::Prefix)
            }
            DataType::OctetString if self.holds_number == 0 => Value::Octets(data),
            DataType::OctetString if self.holds_number != data.len() => {
                return Err(InvalidData::Length);
            }
            DataType::OctetString => {
                Value::Unsigned(data.iter().fold(0, |sum, octet| sum << 8 | u64::from(*octet)))
            }
            DataType::Address
                if self.holds_address
                    && let Some(address) = bare_address(data) =>
            {
                Value::Address(address)
            }
            DataType::Integer32 | DataType::Enumerated => {
                Value::Signed(kind::Integer32::decode(data)?.into())
            }
            DataType::Integer64 => Value::Signed(kind::Integer64::decode(data)?),
            DataType::Unsigned32 => Value::Unsigned(kind::Unsigned32::decode(data)?.into()),
            DataType::Unsigned64 => Value::Unsigned(kind::Unsigned64::decode(data)?),
            DataType::Float32 => Value::Float(kind::Float32::decode(data)?.into()),
            DataType::Float64 => Value::Float(kind::Float64::decode(data)?),
            DataType::Grouped => Value::Group(kind::Grouped::decode(data)?),
            DataType::Address => match kind::Address::decode(data) {
                Err(kind::Address::OTHER_FAMILY) => Value::Octets(data),
                address => Value::Address(address?),
            },
            DataType::Time => {
                Value::Time(Timestamp::try_from(kind::Time::decode(data)?).unwrap_or_default())
            }
            DataType::Utf8String => Value::Text(kind::Utf8String::decode(data)?),
            DataType::DiameterIdentity => Value::Text(kind::DiameterIdentity::decode(data)?),
            DataType::DiameterUri => Value::Text(kind::DiameterUri::decode(data)?),
            DataType::FilterRule => Value::Text(kind::FilterRule::decode(data)?),
        })
    }

    /// Whether `data` fits the type and, for a closed list, is on it.
    pub(super) fn accepts(&self, data: &[u8]) -> Result<(), InvalidData> {
        let is_closed_list =
            self.data_type == DataType::Enumerated && !self.open && !self.values.is_empty();
        match self.decode(data)? {
            Value::Signed(value) if is_closed_list && self.value_name(value).is_none() => {
                Err(InvalidData::Value("its value is not one of those defined"))
            }
            _ => Ok(()),
        }
    }

    /// The data for a value as a person types it.
    pub(super) fn encode(&self, text: &str) -> Result<Vec<u8>, String> {
        let named = self.values.iter().find(|(name, _)| same_label(name, text));
        let number = named
            .filter(|_| self.data_type != DataType::Utf8String)
            .map(|(_, number)| number.to_string());
        self.encode_plainly(number.as_deref().unwrap_or(text))
    }

    /// The same, with no regard to the names of values.
    pub(super) fn encode_plainly(&self, text: &str) -> Result<Vec<u8>, String> {
        let is_hex = text.starts_with("0x");
        let data = match self.data_type {
            DataType::OctetString | DataType::Address if is_hex => hex::decode(&text[2..]).ok(),
            DataType::OctetString if self.holds_address => text.parse().ok().map(octets_of),
            DataType::OctetString if self.holds_prefix => text.parse().ok().map(prefix_octets),
            DataType::OctetString if self.holds_number > 0 => {
                let number = text
                    .parse::<u64>()
                    .ok()
                    .filter(|number| number >> (8 * self.holds_number) == 0);
                number.map(|number| number.to_be_bytes()[8 - self.holds_number..].to_vec())
            }
            DataType::OctetString => Some(text.into()),
            DataType::Integer32 | DataType::Enumerated => parsed::<kind::Integer32>(text),
            DataType::Integer64 => parsed::<kind::Integer64>(text),
            DataType::Unsigned32 => parsed::<kind::Unsigned32>(text),
            DataType::Unsigned64 => parsed::<kind::Unsigned64>(text),
            DataType::Float32 => parsed::<kind::Float32>(text),
            DataType::Float64 => parsed::<kind::Float64>(text),
            DataType::Address => parsed::<kind::Address>(text),
            DataType::Time => time(text),
            DataType::Grouped => None,
            _ => self.decode(text.as_bytes()).is_ok().then(|| text.into()),
        };
        data.ok_or_else(|| format!("{} takes {}", self.name, self.expected_input()))
    }

    fn expected_input(&self) -> String {
        let names: Vec<_> = self.values.iter().map(|(name, _)| name.as_str()).collect();
        match self.data_type {
            _ if !names.is_empty() => format!("a number or one of {}", names.join(", ")),
            _ if self.holds_address => "an IP address".to_owned(),
            _ if self.holds_prefix => "an IPv6 prefix such as 2001:db8::/64".to_owned(),
            DataType::Address => "an IP address".to_owned(),
            DataType::OctetString => "text, or 0x and pairs of hex digits".to_owned(),
            DataType::Time => {
                "\"now\" or a time like 2040-01-31T12:00:00Z, 1968 to 2104".to_owned()
            }
            DataType::Grouped => format!("members, as in {}.Member=value", self.name),
            other => format!("a value of type {other:?}"),
        }
    }
}

/// Ignores case, hyphens for underscores, and the prefix that the RFCs put on some names.
fn same_label(name: &str, typed: &str) -> bool {
    let typed = typed.to_uppercase().replace('-', "_");
    let name = name.to_uppercase().replace('-', "_");
    name == typed || typed.strip_prefix("DIAMETER_") == Some(&name)
}

fn parsed<K: Kind<Value<'static>: FromStr>>(text: &str) -> Option<Vec<u8>> {
    let mut data = Vec::new();
    K::encode(text.parse::<K::Value<'static>>().ok()?, &mut data);
    Some(data)
}

fn time(text: &str) -> Option<Vec<u8>> {
    let time = if text == "now" { Timestamp::now() } else { text.parse().ok()? };
    let mut data = Vec::new();
    kind::Time::encode(time.try_into().ok()?, &mut data);
    (kind::Time::FIRST..=kind::Time::LAST).contains(&time.as_second()).then_some(data)
}

/// RFC 3162 section 2.3: a reserved octet, the length in bits, and as many octets as those need.
fn prefix(data: &[u8]) -> Option<Ipv6Net> {
    let [0, bits, given @ ..] = data else { return None };
    let mut octets = [0; 16];
    octets.get_mut(..given.len())?.copy_from_slice(given);
    Ipv6Net::new(octets.into(), *bits).ok().filter(|_| given.len() * 8 >= usize::from(*bits))
}

fn prefix_octets(prefix: Ipv6Net) -> Vec<u8> {
    [&[0, prefix.prefix_len()][..], &prefix.network().octets()].concat()
}
