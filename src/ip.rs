//! IP addresses as bare octets, whose length tells the version.

use std::net::IpAddr;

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
