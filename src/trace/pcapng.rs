//! Messages as Wireshark's exported PDUs, which need no transport around them.

use std::net::{IpAddr, SocketAddr};

use super::{Protocol, Seen};

pub(super) const LINK_TYPE: u16 = 252;

/// Those of an exported PDU. Each address and port has the tag after it for its destination.
pub(super) mod tag {
    pub const DISSECTOR: u16 = 12;
    pub const IPV4: u16 = 20;
    pub const IPV6: u16 = 22;
    pub const PORT_TYPE: u16 = 24;
    pub const PORT: u16 = 25;
}

/// A packet's comment has the names of its ends, with this between them.
pub(super) const ARROW: &str = " -> ";
pub(super) const DECRYPTED: &str = " (decrypted)";

fn padded(out: &mut Vec<u8>, bytes: &[u8]) {
    out.extend(bytes);
    out.resize(out.len().next_multiple_of(4), 0);
}

fn block(kind: u32, body: &[u8]) -> Vec<u8> {
    let length = (body.len() as u32 + 12).to_le_bytes();
    [&kind.to_le_bytes(), &length, body, &length].concat()
}

/// The section, and its one interface.
pub(crate) fn start() -> Vec<u8> {
    let section = [&0x1a2b_3c4d_u32.to_le_bytes()[..], &[1, 0, 0, 0], &[0xff; 8]].concat();
    [block(0x0a0d_0d0a, &section), block(1, &u64::from(LINK_TYPE).to_le_bytes())].concat()
}

/// With `bytes` for its own.
pub(crate) fn packet(seen: &Seen<'_>, bytes: &[u8]) -> Vec<u8> {
    let mut data = Vec::new();
    let mut put = |tag: u16, value: &[u8]| {
        data.extend(
            [tag, value.len().next_multiple_of(4) as u16].map(u16::to_be_bytes).as_flattened(),
        );
        padded(&mut data, value);
    };
    let is_radius = seen.protocol == Protocol::Radius;
    put(tag::DISSECTOR, if is_radius { b"radius" } else { b"diameter" });
    put(tag::PORT_TYPE, &[0, 0, 0, if is_radius { 3 } else { 2 }]);
    let ends: [Option<SocketAddr>; 2] = [seen.from.address, seen.to.address];
    for (side, end) in (0..).zip(ends).filter_map(|(side, end)| Some((side, end?))) {
        match end.ip() {
            IpAddr::V4(address) => put(tag::IPV4 + side, &address.octets()),
            IpAddr::V6(address) => put(tag::IPV6 + side, &address.octets()),
        }
        put(tag::PORT + side, &u32::from(end.port()).to_be_bytes());
    }
    put(0, &[]);
    data.extend(bytes);

    let (time, length) =
        (seen.time.map_or(0, |time| time.as_microsecond().max(0)), data.len() as u32);
    let mut body = [0, (time >> 32) as u32, time as u32, length, length]
        .map(u32::to_le_bytes)
        .as_flattened()
        .to_vec();
    padded(&mut body, &data);
    let comment = format!(
        "{}{ARROW}{}{}",
        seen.from.name,
        seen.to.name,
        if seen.is_decrypted { DECRYPTED } else { "" }
    );
    if let Ok(length) = u16::try_from(comment.len()) {
        body.extend([1, length].map(u16::to_le_bytes).as_flattened());
        padded(&mut body, comment.as_bytes());
        body.extend([0; 4]);
    }
    block(6, &body)
}
