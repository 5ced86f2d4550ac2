//! A range of addresses in a configuration.

use std::net::IpAddr;
use std::str::FromStr;

use ipnet::IpNet;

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

crate::text::deserialize_from_str!(Network);
