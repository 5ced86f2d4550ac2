//! The AVP data formats of RFC 6733 sections 4.2 and 4.3, as types for a [`Key`].

use std::marker::PhantomData;
use std::net::IpAddr;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use super::{AvpId, Avps, uri};

/// An AVP's code, vendor, M bit and data format.
///
/// The [`avp`](super::avp) module has a key for every AVP in the built-in dictionaries.
/// Make your own for others:
///
/// ```
/// use caliper::diameter::{Key, kind};
///
/// const IMSI: Key<kind::Utf8String> = Key::new(1, 10415, true);
/// assert_eq!(IMSI.id().vendor, 10415);
/// ```
#[derive(Clone, Copy, Debug)]
pub struct Key<K> {
    id: AvpId,
    mandatory: bool,
    kind: PhantomData<K>,
}

impl<K> Key<K> {
    /// `vendor` is 0 for the IETF's AVPs. `mandatory` is the M bit to send.
    pub const fn new(code: u32, vendor: u32, mandatory: bool) -> Self {
        Self { id: AvpId { code, vendor }, mandatory, kind: PhantomData }
    }

    /// Its code and vendor.
    pub const fn id(&self) -> AvpId {
        self.id
    }

    pub(crate) const fn is_mandatory(&self) -> bool {
        self.mandatory
    }
}

/// Why an AVP's data does not fit its format.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum InvalidData {
    /// The format cannot have this length.
    #[error("its length does not fit its type")]
    Length,
    /// The format does not allow this content.
    #[error("{0}")]
    Value(&'static str),
}

mod sealed {
    pub trait Sealed {}
}

/// A data format. Only this module has any.
pub trait Kind: Copy + sealed::Sealed {
    /// What the data means in Rust.
    type Value<'a>;

    /// Reads an AVP's Data field.
    fn decode(data: &[u8]) -> Result<Self::Value<'_>, InvalidData>;

    /// Appends an AVP's Data field, without padding.
    fn encode(value: Self::Value<'_>, out: &mut Vec<u8>);
}

macro_rules! number {
    ($($name:ident $type:ty),*) => {$(
        #[doc = concat!(stringify!($name), ", as `", stringify!($type), "`.")]
        #[derive(Clone, Copy, Debug)]
        pub enum $name {}

        impl sealed::Sealed for $name {}

        impl Kind for $name {
            type Value<'a> = $type;

            fn decode(data: &[u8]) -> Result<$type, InvalidData> {
                data.try_into().map(<$type>::from_be_bytes).map_err(|_| InvalidData::Length)
            }

            fn encode(value: $type, out: &mut Vec<u8>) {
                out.extend(value.to_be_bytes());
            }
        }
    )*};
}

number!(Integer32 i32, Integer64 i64, Unsigned32 u32, Unsigned64 u64);
number!(Float32 f32, Float64 f64, Enumerated i32);

macro_rules! text {
    ($(#[$doc:meta] $name:ident, $valid:expr, $complaint:literal;)*) => {$(
        #[$doc]
        #[derive(Clone, Copy, Debug)]
        pub enum $name {}

        impl sealed::Sealed for $name {}

        impl Kind for $name {
            type Value<'a> = &'a str;

            fn decode(data: &[u8]) -> Result<&str, InvalidData> {
                let text = str::from_utf8(data).ok().filter(|text| $valid(*text));
                text.ok_or(InvalidData::Value($complaint))
            }

            fn encode(value: &str, out: &mut Vec<u8>) {
                out.extend_from_slice(value.as_bytes());
            }
        }
    )*};
}

text! {
    /// UTF8String, whose code points start at 1.
    Utf8String, |text: &str| !text.contains('\0'), "it is not UTF-8 text without NUL";
    /// DiameterIdentity: the name of a host or a realm.
    DiameterIdentity, super::name::is_identity, "it is not a host or realm name in ASCII";
    /// DiameterURI, as text whose syntax is checked.
    DiameterUri, uri::is_valid, "it is not an aaa:// or aaas:// URI";
    /// IPFilterRule and QoSFilterRule, as text.
    FilterRule, str::is_ascii, "it is not ASCII text";
}

/// OctetString, as bytes.
#[derive(Clone, Copy, Debug)]
pub enum OctetString {}

impl sealed::Sealed for OctetString {}

impl Kind for OctetString {
    type Value<'a> = &'a [u8];

    fn decode(data: &[u8]) -> Result<&[u8], InvalidData> {
        Ok(data)
    }

    fn encode(value: &[u8], out: &mut Vec<u8>) {
        out.extend_from_slice(value);
    }
}

/// Grouped, as its members.
#[derive(Clone, Copy, Debug)]
pub enum Grouped {}

impl sealed::Sealed for Grouped {}

impl Kind for Grouped {
    type Value<'a> = Avps<'a>;

    fn decode(data: &[u8]) -> Result<Avps<'_>, InvalidData> {
        let members = Avps::new(data);
        members.checked().walk(usize::MAX, |_| {}).map_err(|_| InvalidData::Length)?;
        Ok(members)
    }

    fn encode(value: Avps<'_>, out: &mut Vec<u8>) {
        out.extend_from_slice(value.as_bytes());
    }
}

/// Address, for the IPv4 and IPv6 families.
#[derive(Clone, Copy, Debug)]
pub enum Address {}

impl Address {
    pub(crate) const OTHER_FAMILY: InvalidData = InvalidData::Value("it is not an IP address");
}

impl sealed::Sealed for Address {}

impl Kind for Address {
    type Value<'a> = IpAddr;

    fn decode(data: &[u8]) -> Result<IpAddr, InvalidData> {
        let address = match data {
            [0, 1, octets @ ..] => <[u8; 4]>::try_from(octets).map(IpAddr::from).ok(),
            [0, 2, octets @ ..] => <[u8; 16]>::try_from(octets).map(IpAddr::from).ok(),
            [_, _, ..] => return Err(Self::OTHER_FAMILY),
            _ => None,
        };
        address.ok_or(InvalidData::Length)
    }

    fn encode(value: IpAddr, out: &mut Vec<u8>) {
        match value {
            IpAddr::V4(address) => out.extend([0, 1].into_iter().chain(address.octets())),
            IpAddr::V6(address) => out.extend([0, 2].into_iter().chain(address.octets())),
        }
    }
}

/// Time, in whole seconds from January 1968 to February 2104. A time outside is clamped.
#[derive(Clone, Copy, Debug)]
pub enum Time {}

impl Time {
    const NTP_TO_UNIX: i64 = 2_208_988_800;
    /// In Unix seconds. A value whose top bit is clear counts from the 2036 overflow.
    pub(crate) const FIRST: i64 = (1 << 31) - Self::NTP_TO_UNIX;
    pub(crate) const LAST: i64 = Self::FIRST + u32::MAX as i64;
}

impl sealed::Sealed for Time {}

impl Kind for Time {
    type Value<'a> = SystemTime;

    fn decode(data: &[u8]) -> Result<SystemTime, InvalidData> {
        let unix = Self::FIRST + i64::from(Unsigned32::decode(data)?.wrapping_sub(1 << 31));
        let distance = Duration::from_secs(unix.unsigned_abs());
        Ok(if unix < 0 { UNIX_EPOCH - distance } else { UNIX_EPOCH + distance })
    }

    fn encode(value: SystemTime, out: &mut Vec<u8>) {
        let seconds = |distance: Duration| i64::try_from(distance.as_secs()).unwrap_or(i64::MAX);
        let unix = match value.duration_since(UNIX_EPOCH) {
            Ok(after) => seconds(after),
            Err(before) => -seconds(before.duration()),
        };
        Unsigned32::encode((unix.clamp(Self::FIRST, Self::LAST) + Self::NTP_TO_UNIX) as u32, out);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn date(data: [u8; 4]) -> String {
        jiff::Timestamp::try_from(Time::decode(&data).unwrap()).unwrap().to_string()
    }

    #[test]
    fn time_runs_past_the_overflow_of_2036() {
        assert_eq!(date([0x80, 0, 0, 0]), "1968-01-20T03:14:08Z");
        assert_eq!(date([0x83, 0xaa, 0x7e, 0x80]), "1970-01-01T00:00:00Z");
        assert_eq!(date([0xff; 4]), "2036-02-07T06:28:15Z");
        assert_eq!(date([0; 4]), "2036-02-07T06:28:16Z");
        assert_eq!(date([0x7f, 0xff, 0xff, 0xff]), "2104-02-26T09:42:23Z");
    }

    #[test]
    fn an_address_has_the_length_of_its_family() {
        assert_eq!(Address::decode(&[0, 1, 10, 0, 0, 1]), Ok([10, 0, 0, 1].into()));
        assert_eq!(Address::decode(&[0, 2, 10, 0, 0, 1]), Err(InvalidData::Length));
        assert_eq!(Address::decode(&[0]), Err(InvalidData::Length));
        assert_eq!(Address::decode(b"\x00\x081555"), Err(Address::OTHER_FAMILY));
    }

    #[test]
    fn text_formats_refuse_what_they_cannot_hold() {
        assert_eq!(Utf8String::decode("zoë".as_bytes()), Ok("zoë"));
        assert!(Utf8String::decode(b"\xff").is_err());
        assert!(Utf8String::decode(b"a\0b").is_err());
        assert!(DiameterIdentity::decode(b"").is_err());
        assert!(DiameterIdentity::decode(b"two words").is_err());
        assert!(FilterRule::decode(b"permit in ip from any to 10.0.0.0/8").is_ok());
        assert!(FilterRule::decode("permït".as_bytes()).is_err());
    }
}
