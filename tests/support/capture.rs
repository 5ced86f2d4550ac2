//! Captures, made layer by layer.

use std::net::{IpAddr, SocketAddr};

use caliper::diameter::{Message, MessageBuilder, application, avp, command};

/// Of the IP header.
pub const TCP: u8 = 6;
/// The same.
pub const UDP: u8 = 17;
/// The same.
pub const SCTP: u8 = 132;

/// A source and a destination.
#[derive(Clone, Copy)]
pub struct Ends(pub SocketAddr, pub SocketAddr);

impl Ends {
    /// From two socket addresses.
    pub fn new(from: &str, to: &str) -> Self {
        Self(from.parse().unwrap(), to.parse().unwrap())
    }

    /// The other direction.
    pub fn back(self) -> Self {
        Self(self.1, self.0)
    }

    fn ports(self) -> Vec<u8> {
        [self.0.port(), self.1.port()].map(u16::to_be_bytes).concat()
    }

    /// An IP packet; with `fragment`, the part at that offset, and whether more follow.
    pub fn ip(self, protocol: u8, payload: &[u8], fragment: Option<(usize, bool)>) -> Vec<u8> {
        let ((offset, more), length) = (fragment.unwrap_or_default(), payload.len() as u16);
        match (self.0.ip(), self.1.ip()) {
            (IpAddr::V4(from), IpAddr::V4(to)) => {
                let words = [
                    0x4500,
                    20 + length,
                    7,
                    u16::from(more) << 13 | (offset / 8) as u16,
                    0x4000 | u16::from(protocol),
                    0,
                ];
                [&words.map(u16::to_be_bytes).concat()[..], &from.octets(), &to.octets(), payload]
                    .concat()
            }
            (IpAddr::V6(from), IpAddr::V6(to)) => {
                let extension = fragment.map_or(Vec::new(), |_| {
                    [u16::from(protocol) << 8, offset as u16 | u16::from(more), 0, 7]
                        .map(u16::to_be_bytes)
                        .concat()
                });
                let next = if fragment.is_some() { 44 } else { u16::from(protocol) };
                let words = [0x6000, 0, length + extension.len() as u16, next << 8 | 64];
                [
                    &words.map(u16::to_be_bytes).concat()[..],
                    &from.octets(),
                    &to.octets(),
                    &extension,
                    payload,
                ]
                .concat()
            }
            _ => panic!("the ends are of two families"),
        }
    }

    /// An IP packet with a TCP segment.
    pub fn tcp(self, sequence: u32, data: &[u8]) -> Vec<u8> {
        self.ip(
            TCP,
            &[
                &self.ports()[..],
                &sequence.to_be_bytes(),
                &[0, 0, 0, 0, 0x50, 0x08, 0xff, 0xff, 0, 0, 0, 0],
                data,
            ]
            .concat(),
            None,
        )
    }

    /// A UDP datagram, without IP.
    pub fn datagram(self, data: &[u8]) -> Vec<u8> {
        [&self.ports()[..], &(data.len() as u16 + 8).to_be_bytes(), &[0, 0], data].concat()
    }

    /// An IP packet with DATA chunks, each given by its TSN, its B and E flags and its data.
    pub fn sctp(self, chunks: &[(u32, u8, &[u8])]) -> Vec<u8> {
        let mut packet = [&self.ports()[..], &[0, 0, 0, 9, 0, 0, 0, 0]].concat();
        for (tsn, flags, data) in chunks {
            packet.extend(
                [
                    &[0, *flags][..],
                    &(data.len() as u16 + 16).to_be_bytes(),
                    &tsn.to_be_bytes(),
                    &[0, 0, 0, 0, 0, 0, 0, 46],
                    data,
                ]
                .concat(),
            );
            packet.resize(packet.len().next_multiple_of(4), 0);
        }
        self.ip(SCTP, &packet, None)
    }
}

/// The numbers of Ethernet, which here has a VLAN tag, BSD loopback, raw IP, SLL and SLL2.
pub const LINK_TYPES: [u32; 5] = [1, 0, 101, 113, 276];

/// A pcap file's header.
pub fn pcap_header(link_type: u32) -> Vec<u8> {
    [0xa1b2_c3d4, 0x0004_0002, 0, 0, 262_144, link_type].map(u32::to_le_bytes).concat()
}

/// An IP packet as a record of such a file.
pub fn pcap_record(link_type: u32, micros: u64, packet: &[u8]) -> Vec<u8> {
    let is_old = packet[0] >> 4 == 4;
    let kind = if is_old { [8, 0] } else { [0x86, 0xdd] };
    let header = match link_type {
        0 => vec![if is_old { 2 } else { 28 }, 0, 0, 0],
        1 => [&[2; 12][..], &[0x81, 0, 0, 5], &kind].concat(),
        113 => [&[0, 0, 0, 1, 0, 6, 2, 2, 2, 2, 2, 2, 0, 0][..], &kind].concat(),
        276 => [&kind[..], &[0, 0, 0, 0, 0, 1, 0, 1, 0, 6, 2, 2, 2, 2, 2, 2, 0, 0]].concat(),
        _ => Vec::new(),
    };
    let length = (header.len() + packet.len()) as u32;
    let numbers =
        [1_700_000_000 + (micros / 1_000_000) as u32, (micros % 1_000_000) as u32, length, length];
    [&numbers.map(u32::to_le_bytes).concat()[..], &header, packet].concat()
}

/// A whole file, with a packet each millisecond.
pub fn pcap(link_type: u32, packets: &[Vec<u8>]) -> Vec<u8> {
    let records =
        packets.iter().zip(0..).flat_map(|(packet, at)| pcap_record(link_type, at * 1000, packet));
    pcap_header(link_type).into_iter().chain(records).collect()
}

/// An AAR with the password "wonderland", and its answer. Both ids are `number`.
pub fn exchange(number: u32, user: &str, code: u32) -> [Vec<u8>; 2] {
    let session = format!("nas.visited.example;1700000000;{number}");
    let mut request = MessageBuilder::request(command::AA, application::NASREQ);
    request
        .put(avp::SESSION_ID, &session)
        .put(avp::ORIGIN_HOST, "nas.visited.example")
        .put(avp::ORIGIN_REALM, "visited.example")
        .put(avp::DESTINATION_REALM, "home.example")
        .put(avp::AUTH_APPLICATION_ID, application::NASREQ)
        .put(avp::AUTH_REQUEST_TYPE, 3)
        .put(avp::USER_NAME, user)
        .put(avp::USER_PASSWORD, b"wonderland")
        .put(avp::NAS_PORT, number)
        .group(avp::PROXY_INFO, |info| {
            _ = info.put(avp::PROXY_HOST, "edge.visited.example").put(avp::PROXY_STATE, &[0, 1, 2])
        });
    let mut request = request.build().unwrap().as_bytes().to_vec();
    request[12..20].copy_from_slice(&number.to_be_bytes().repeat(2));
    let mut answer = MessageBuilder::answer(Message::parse(request.clone()).unwrap().header());
    answer
        .put(avp::SESSION_ID, &session)
        .put(avp::RESULT_CODE, code)
        .put(avp::ORIGIN_HOST, "server.home.example")
        .put(avp::ORIGIN_REALM, "home.example")
        .put(avp::AUTH_APPLICATION_ID, application::NASREQ)
        .put(avp::AUTH_REQUEST_TYPE, 3)
        .put(avp::SESSION_TIMEOUT, 3600);
    [request, answer.build().unwrap().as_bytes().to_vec()]
}

/// Seven requests, numbered in order, and a RADIUS packet, each carried in an awkward way.
pub fn obstacle_course(hosts: [&str; 2]) -> Vec<Vec<u8>> {
    let ends =
        |port: u16| Ends::new(&format!("{}:40000", hosts[0]), &format!("{}:{port}", hosts[1]));
    let [a, b, c, d, e, f, g] =
        [1, 2, 3, 4, 5, 6, 7].map(|number| exchange(number, "alice@home.example", 2001)[0].clone());
    let (stream, first) = ([&a[..], &b, &c].concat(), u32::MAX - 200);
    let segment = |start: usize, end: usize| {
        ends(3868).tcp(first.wrapping_add(start as u32), &stream[start..end])
    };
    let login = super::radius::Packet::login("alice@home.example", "wonderland").encode("secret");
    let datagram = ends(1812).datagram(&login);
    vec![
        segment(0, 100),
        segment(300, 400),
        segment(100, 300),
        segment(100, 300),
        segment(400, stream.len()),
        ends(3868).sctp(&[(10, 3, &d), (11, 3, &e), (12, 2, &f[..100])]),
        ends(3868).sctp(&[(14, 1, &f[200..])]),
        ends(3868).sctp(&[(13, 0, &f[100..200])]),
        ends(3868).sctp(&[(15, 3, &g)]),
        ends(1812).ip(UDP, &datagram[40..], Some((40, false))),
        ends(1812).ip(UDP, &datagram[..40], Some((0, true))),
    ]
}

/// Two hosts of each IP version.
pub const HOSTS: [[&str; 2]; 2] = [["192.0.2.1", "192.0.2.2"], ["[2001:db8::1]", "[2001:db8::2]"]];
