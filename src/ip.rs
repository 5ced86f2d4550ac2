//! IP addresses as bare octets, whose length tells the version, and the overlap of prefixes.

use std::collections::BTreeMap;
use std::net::IpAddr;

use ipnet::IpNet;

pub(crate) fn bare_address(data: &[u8]) -> Option<IpAddr> {
    let v4 = <[u8; 4]>::try_from(data).map(IpAddr::from);
    v4.or(<[u8; 16]>::try_from(data).map(IpAddr::from)).ok()
}

pub(crate) fn octets_of(address: IpAddr) -> Vec<u8> {
    match address {
        IpAddr::V4(address) => address.octets().into(),
        IpAddr::V6(address) => address.octets().into(),
    }
}

/// The entries whose prefixes overlap `prefix`, in a map where no two overlap each other.
pub(crate) fn overlapping<V>(
    disjoint: &BTreeMap<IpNet, V>,
    prefix: IpNet,
) -> impl Iterator<Item = (&IpNet, &V)> {
    (disjoint.range(..=IpNet::from(prefix.broadcast())).rev())
        .take_while(move |(other, _)| other.contains(&prefix) || prefix.contains(*other))
}
