//! An IPv6 prefix as an attribute has it: RFC 3162 section 2.3.

use ipnet::Ipv6Net;

/// `None` too for one of zeros, which only asks for a length.
pub(crate) fn prefix_in(value: &[u8]) -> Option<Ipv6Net> {
    let (([_, length], given), mut octets) = (value.split_first_chunk()?, [0; 16]);
    octets.get_mut(..given.len())?.copy_from_slice(given);
    Some(Ipv6Net::new(octets.into(), *length).ok()?.trunc())
        .filter(|prefix| !prefix.addr().is_unspecified())
}

pub(crate) fn prefix_value(prefix: Ipv6Net) -> Vec<u8> {
    [&[0, prefix.prefix_len()], &prefix.network().octets()[..]].concat()
}
