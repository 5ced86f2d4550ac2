//! Router Solicitations and Advertisements: RFC 4861 sections 4 and 6, as RFC 3314 applies them.

use std::net::Ipv6Addr;

use ipnet::Ipv6Net;

const ICMP: u8 = 58;
const HOP_LIMIT: u8 = 255;
const SOLICITATION: u8 = 133;
const ADVERTISEMENT: u8 = 134;
const OWN_ADDRESS: Ipv6Addr = Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 0, 2);
const ALL_NODES: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 1);
/// TS 29.061 clause 11.2.1.3.4.
const ROUTER_LIFETIME: u16 = 64_800;

/// RFC 4443 section 2.3. It is zero over a message that has the right one.
fn checksum(addresses: &[u8], message: &[u8]) -> u16 {
    let words = addresses
        .chunks(2)
        .chain(message.chunks(2))
        .map(|pair| u64::from(pair[0]) << 8 | u64::from(pair.get(1).copied().unwrap_or(0)));
    let sum = words.sum::<u64>() + message.len() as u64 + u64::from(ICMP);
    !((sum - 1) % 0xffff + 1) as u16
}

/// The source of a valid solicitation.
pub(crate) fn solicitor(packet: &[u8]) -> Option<Ipv6Addr> {
    let (header, rest) = packet.split_first_chunk::<40>()?;
    let [0x60..=0x6f, _, _, _, high, low, ICMP, HOP_LIMIT, ..] = *header else { return None };
    let message = rest.get(..u16::from_be_bytes([high, low]).into())?;
    let is_valid = message.len() >= 8
        && message.starts_with(&[SOLICITATION, 0])
        && checksum(&header[8..], message) == 0;
    header[8..]
        .first_chunk::<16>()
        .map(|source| Ipv6Addr::from(*source))
        .filter(|source| is_valid && !source.is_multicast())
}

/// The prefixes are for the mobile alone, so they are autonomous and not on the link.
pub(crate) fn advertisement(to: Ipv6Addr, prefixes: &[Ipv6Net], seconds: u32) -> Vec<u8> {
    let mut message =
        [&[ADVERTISEMENT, 0, 0, 0, 64, 0][..], &ROUTER_LIFETIME.to_be_bytes(), &[0; 8]].concat();
    for prefix in prefixes {
        message.extend(
            [
                &[3, 4, prefix.prefix_len(), 0x40][..],
                &seconds.to_be_bytes().repeat(2),
                &[0; 4],
                &prefix.network().octets(),
            ]
            .concat(),
        );
    }
    let addresses = [OWN_ADDRESS, if to.is_unspecified() { ALL_NODES } else { to }]
        .map(|address| address.octets())
        .concat();
    let sum = checksum(&addresses, &message);
    message[2..4].copy_from_slice(&sum.to_be_bytes());
    [
        &[0x60, 0, 0, 0][..],
        &(message.len() as u16).to_be_bytes(),
        &[ICMP, HOP_LIMIT],
        &addresses,
        &message,
    ]
    .concat()
}
