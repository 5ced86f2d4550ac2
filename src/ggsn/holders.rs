//! The addresses and prefixes that contexts hold. No two contexts may share one, whatever their
//! RADIUS servers, DHCP servers or SGSNs say.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;

use foldhash::HashMap;
use ipnet::{IpNet, Ipv4Net};

use crate::ip::overlapping;

/// RFC 6598.
const SHARED_ADDRESSES: Ipv4Net = Ipv4Net::new_assert(Ipv4Addr::new(100, 64, 0, 0), 10);

#[derive(Default)]
pub(super) struct Holders {
    /// By [`network_of`]. No two entries of one network overlap.
    by_network: HashMap<String, BTreeMap<IpNet, ()>>,
}

/// Each APN is a network of its own for private IPv4 addresses. All else is in one network, whose
/// name is empty.
fn network_of(apn: &str, held: IpNet) -> String {
    match held {
        IpNet::V4(net) if net.addr().is_private() || SHARED_ADDRESSES.contains(&net) => {
            apn.to_ascii_lowercase()
        }
        _ => String::new(),
    }
}

impl Holders {
    pub fn is_held(&self, apn: &str, wanted: IpNet) -> bool {
        let network = self.by_network.get(&network_of(apn, wanted));
        network.is_some_and(|network| overlapping(network, wanted).next().is_some())
    }

    /// `held` must overlap nothing that is held already.
    pub fn add(&mut self, apn: &str, held: IpNet) {
        self.by_network.entry(network_of(apn, held)).or_default().insert(held, ());
    }

    pub fn remove(&mut self, apn: &str, held: IpNet) {
        if let Some(network) = self.by_network.get_mut(&network_of(apn, held)) {
            network.remove(&held);
        }
    }
}

#[test]
fn only_a_private_address_can_be_held_once_in_each_apn() {
    let mut holders = Holders::default();
    let nets = ["10.0.0.7/32", "100.64.0.7/32", "192.0.2.7/32", "2001:db8::/56"];
    let nets = nets.map(|net| net.parse().unwrap());
    for net in nets {
        holders.add("internet", net);
    }
    assert_eq!(nets.map(|net| holders.is_held("Internet", net)), [true; 4]);
    assert_eq!(nets.map(|net| holders.is_held("mms", net)), [false, false, true, true]);
}
