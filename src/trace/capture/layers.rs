//! Link layers, IP, and Wireshark's exported PDUs.

use std::net::{IpAddr, SocketAddr};

use super::fragments::Fragment;
use super::{Decoder, Protocol, link_between, radius_packet};
use crate::diameter::framer::declared_length;
use crate::trace::pcapng::{self, tag};

const NULL: u16 = 0;
const ETHERNET: u16 = 1;
const RAW: u16 = 101;
const LOOP: u16 = 108;
const SLL: u16 = 113;
const SLL2: u16 = 276;
/// As some systems number it, and the two for one version.
const OTHER_RAW: [u16; 4] = [12, 14, 228, 229];

const IP_TYPES: [u16; 2] = [0x0800, 0x86dd];
const VLAN_TYPES: [u16; 3] = [0x8100, 0x88a8, 0x9100];
const MAX_TUNNELS: usize = 4;

fn number_at(bytes: &[u8], at: usize) -> Option<u16> {
    bytes.get(at..)?.first_chunk().copied().map(u16::from_be_bytes)
}

/// The IP packet in a frame. The error is for a link type that is not known.
fn ip_in(link_type: u16, frame: &[u8]) -> Result<Option<&[u8]>, ()> {
    let after = |mut type_at: usize, mut start: usize| {
        while VLAN_TYPES.contains(&number_at(frame, type_at)?) {
            (type_at, start) = (start + 2, start + 4);
        }
        frame
            .get(start..)
            .filter(|_| number_at(frame, type_at).is_some_and(|kind| IP_TYPES.contains(&kind)))
    };
    Ok(match link_type {
        ETHERNET => after(12, 14),
        SLL => after(14, 16),
        SLL2 => after(0, 20),
        NULL | LOOP => frame.get(4..),
        raw if raw == RAW || OTHER_RAW.contains(&raw) => Some(frame),
        _ => return Err(()),
    })
}

/// That under which it holds TCP, UDP or SCTP.
pub(super) fn guess_link_type(bytes: &[u8]) -> Option<u16> {
    [RAW, ETHERNET, SLL, SLL2, NULL].into_iter().find(|link_type| {
        matches!(
            ip_in(*link_type, bytes),
            Ok(Some(
                [0x45..=0x4f, _, _, _, _, _, _, _, _, 6 | 17 | 132, ..]
                    | [0x60..=0x6f, _, _, _, _, _, 6 | 17 | 132, ..]
            ))
        )
    })
}

/// An IP packet's payload, or a fragment of it, and whether the capture has all of that.
fn ip_payload(packet: &[u8]) -> Option<(Fragment<'_>, bool)> {
    let (fragment, start, length);
    if packet.first()? >> 4 == 4 {
        let (header, place) = (packet.first_chunk::<20>()?, number_at(packet, 6)?);
        let ends =
            [12, 16].map(|at| header[at..].first_chunk::<4>().copied().unwrap_or_default().into());
        let packet = (ends, header[9], number_at(header, 4)?.into());
        fragment = Fragment {
            packet,
            offset: usize::from(place & 0x1fff) * 8,
            is_last: place & 0x2000 == 0,
            data: &[],
        };
        (start, length) = (usize::from(header[0] & 0x0f) * 4, usize::from(number_at(header, 2)?));
    } else {
        let header = packet.first_chunk::<40>().filter(|header| header[0] >> 4 == 6)?;
        let ends =
            [8, 24].map(|at| header[at..].first_chunk::<16>().copied().unwrap_or_default().into());
        fragment = Fragment { packet: (ends, header[6], 0), offset: 0, is_last: true, data: &[] };
        (start, length) = (
            40,
            number_at(header, 4)
                .filter(|length| *length > 0)
                .map_or(0, |length| usize::from(length) + 40),
        );
    }
    // Segmentation offload leaves the length at zero.
    let end = if length == 0 { packet.len() } else { length.min(packet.len()) };
    Some((Fragment { data: packet.get(start..end)?, ..fragment }, length <= packet.len()))
}

impl Decoder<'_> {
    pub(super) fn link_layer(
        &mut self,
        link_type: u16,
        frame: &[u8],
        comment: Option<&str>,
    ) -> anyhow::Result<()> {
        match ip_in(link_type, frame) {
            Ok(packet) => packet.map_or(Ok(()), |packet| self.ip(packet, 0)),
            Err(()) if link_type == pcapng::LINK_TYPE => self.exported(frame, comment),
            Err(()) => {
                self.note(format!("frames of link type {link_type} cannot be read"));
                Ok(())
            }
        }
    }

    fn ip(&mut self, packet: &[u8], depth: usize) -> anyhow::Result<()> {
        let Some((fragment, is_whole)) = ip_payload(packet) else { return Ok(()) };
        if !is_whole && !std::mem::replace(&mut self.has_met_cut_frame, true) {
            self.note("this frame and perhaps others are cut short; capture with a larger snapshot length".to_owned());
        }
        self.piece(fragment, depth)
    }

    fn piece(&mut self, fragment: Fragment<'_>, depth: usize) -> anyhow::Result<()> {
        let (ends, protocol, _) = fragment.packet;
        match fragment {
            _ if depth > MAX_TUNNELS => Ok(()),
            Fragment { offset: 0, is_last: true, data, .. } => {
                self.transport(ends, protocol, data, depth)
            }
            _ => self
                .fragments
                .take(fragment, self.outlet.time)
                .map_or(Ok(()), |whole| self.transport(ends, protocol, &whole, depth)),
        }
    }

    fn transport(
        &mut self,
        ends: [IpAddr; 2],
        mut protocol: u8,
        mut payload: &[u8],
        depth: usize,
    ) -> anyhow::Result<()> {
        // IPv6's extension headers, and IPsec's AH.
        while let (0 | 43 | 51 | 60, &[next, length, ..]) = (protocol, payload) {
            let length = if protocol == 51 {
                (usize::from(length) + 2) * 4
            } else {
                (usize::from(length) + 1) * 8
            };
            (protocol, payload) = (next, payload.get(length..).unwrap_or_default());
        }
        match (protocol, payload) {
            (6, _) => self.tcp.take(ends, payload, &mut self.outlet),
            (132, _) => self.sctp.take(ends, payload, &mut self.outlet),
            (17, &[a, b, c, d, _, _, _, _, ref data @ ..]) => self.datagram(
                [
                    (ends[0], u16::from_be_bytes([a, b])).into(),
                    (ends[1], u16::from_be_bytes([c, d])).into(),
                ],
                data,
            ),
            (44, &[next, _, high, low, a, b, c, d, ref data @ ..]) => {
                let (packet, offset) = (
                    (ends, next, u32::from_be_bytes([a, b, c, d])),
                    usize::from(u16::from_be_bytes([high, low]) & !7),
                );
                self.piece(Fragment { packet, offset, is_last: low & 1 == 0, data }, depth + 1)
            }
            (4 | 41, _) => self.ip(payload, depth + 1),
            (50, _) => {
                self.note(format!(
                    "{} and {} speak IPsec, which cannot be read",
                    ends[0].min(ends[1]),
                    ends[0].max(ends[1])
                ));
                Ok(())
            }
            _ => Ok(()),
        }
    }

    fn exported(&mut self, mut frame: &[u8], comment: Option<&str>) -> anyhow::Result<()> {
        let (mut ends, mut dissector) = ([SocketAddr::from(([0; 4], 0)); 2], &[][..]);
        while let Some((kind, length)) = number_at(frame, 0).zip(number_at(frame, 2)) {
            let Some(value) = frame.split_off(..4 + usize::from(length)).map(|whole| &whole[4..])
            else {
                return Ok(());
            };
            let is = |first: u16| kind.checked_sub(first).filter(|side| *side < 2).map(usize::from);
            match kind {
                0 => break,
                tag::DISSECTOR => dissector = value,
                _ if let Some((side, address)) = is(tag::IPV4).zip(value.first_chunk::<4>()) => {
                    ends[side].set_ip((*address).into())
                }
                _ if let Some((side, address)) = is(tag::IPV6).zip(value.first_chunk::<16>()) => {
                    ends[side].set_ip((*address).into())
                }
                _ if let Some((side, port)) = is(tag::PORT).zip(number_at(value, 2)) => {
                    ends[side].set_port(port)
                }
                _ => {}
            }
        }
        let length =
            frame.first_chunk().and_then(|header| declared_length(header, frame.len()).ok());
        let (protocol, bytes) = match (length, radius_packet(frame)) {
            (Some(length), _) if dissector.starts_with(b"diameter") => {
                (Protocol::Diameter, &frame[..length])
            }
            (_, Some(packet)) if dissector.starts_with(b"radius") => {
                (Protocol::Radius, packet.as_bytes())
            }
            _ => return Ok(()),
        };
        let ends = Some(ends)
            .filter(|ends| !ends[0].ip().is_unspecified() || !ends[1].ip().is_unspecified());
        let mut seen = self.outlet.seen(
            protocol,
            ends,
            ends.map_or(0, |[from, to]| link_between(from, to)),
            bytes,
        );
        if let Some((from, to)) = comment.and_then(|comment| comment.split_once(pcapng::ARROW)) {
            let plain = to.strip_suffix(pcapng::DECRYPTED);
            (seen.from.name, seen.to.name, seen.is_decrypted) =
                (from.into(), plain.unwrap_or(to).into(), plain.is_some());
            if protocol == Protocol::Diameter {
                seen.link = link_between(&seen.from.name, &seen.to.name);
            }
        }
        self.outlet.sink.message(seen)
    }
}
