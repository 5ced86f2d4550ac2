//! A range of addresses in a configuration.

use std::net::{IpAddr, Ipv4Addr};
use std::str::FromStr;

use ipnet::{IpNet, Ipv4Net, Ipv6Net};

/// A prefix, or one address.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Network(IpNet);

impl Network {
    pub fn prefix(&self) -> IpNet {
        self.0.trunc()
    }

    pub fn contains(&self, address: IpAddr) -> bool {
        self.0.contains(&address)
    }
}

impl FromStr for Network {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let network = text.parse().or(text.parse::<IpAddr>().map(IpNet::from));
        network.map(Self).map_err(|_| format!("{text:?} is not an address or a prefix"))
    }
}

crate::text::deserialize_from_str!(Network, AddressRange, PrefixRange);

/// IPv4 addresses to give out: a prefix, `first-last`, or one address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct AddressRange {
    first: Ipv4Addr,
    last: Ipv4Addr,
    is_subnet: bool,
}

impl AddressRange {
    /// The first and the last.
    pub fn whole(&self) -> (Ipv4Addr, Ipv4Addr) {
        (self.first, self.last)
    }

    /// The same, without a subnet's network and broadcast addresses.
    pub fn hosts(&self) -> (Ipv4Addr, Ipv4Addr) {
        let margin = u32::from(self.is_subnet);
        ((self.first.to_bits() + margin).into(), (self.last.to_bits() - margin).into())
    }
}

impl FromStr for AddressRange {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (first, last) = text.split_once('-').unwrap_or((text, text));
        let range = match (text.parse::<Ipv4Net>(), first.trim().parse(), last.trim().parse()) {
            (Ok(prefix), ..) if prefix != prefix.trunc() => {
                return Err(format!(
                    "{text:?} has host bits set; the prefix is {}",
                    prefix.trunc()
                ));
            }
            (Ok(prefix), ..) => {
                let is_subnet = prefix.prefix_len() < 31;
                Self { first: prefix.network(), last: prefix.broadcast(), is_subnet }
            }
            (_, Ok(first), Ok(last)) if first <= last => Self { first, last, is_subnet: false },
            _ => return Err(format!("{text:?} is not an IPv4 prefix, first-last, or one address")),
        };
        let is_of_hosts = range.first.octets()[0] > 0 && range.last.octets()[0] < 224;
        is_of_hosts
            .then_some(range)
            .ok_or_else(|| format!("{text:?} has addresses that no host can have"))
    }
}

/// An IPv6 prefix from which longer ones are given out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct PrefixRange(pub Ipv6Net);

impl FromStr for PrefixRange {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let prefix: Ipv6Net = text
            .parse()
            .map_err(|_| format!("{text:?} is not an IPv6 prefix such as 2001:db8::/48"))?;
        match (prefix.prefix_len(), prefix.addr().octets()[0]) {
            _ if prefix != prefix.trunc() => {
                Err(format!("{text:?} has host bits set; the prefix is {}", prefix.trunc()))
            }
            (8..=64, 0x20..=0xfd) => Ok(Self(prefix)),
            _ => Err(format!("{text:?} must be a unicast prefix of 8 to 64 bits")),
        }
    }
}
