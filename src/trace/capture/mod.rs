//! From a capture's frames to messages. Every table has a bound, so that memory does not grow with
//! the file.

mod cutter;
mod file;
mod fragments;
mod layers;
mod sctp;
mod tcp;

use std::net::SocketAddr;
use std::sync::Arc;

use hashlink::LruCache;
use jiff::Timestamp;

use super::{End, Protocol, Seen, Sink, link_between};
use crate::diameter::{Avps, Header, avp};
use crate::peer::is_link_command;
use crate::radius::Packet;
use cutter::Cutter;

pub(crate) use file::{is_capture, read};

const MAX_NAMES: usize = 65_536;
const RADIUS_PORTS: [u16; 6] = [1812, 1813, 1645, 1646, 3799, 1700];
/// RFC 6951.
const SCTP_OVER_UDP: u16 = 9899;

/// A packet's source and destination.
type Ends = [SocketAddr; 2];

pub(super) struct Decoder<'a> {
    outlet: Outlet<'a>,
    fragments: fragments::Fragments,
    tcp: tcp::Streams,
    sctp: sctp::Associations,
    /// For Diameter with no transport around it.
    bare: Cutter,
    has_met_cut_frame: bool,
}

/// Gives messages their place and their ends' names.
struct Outlet<'a> {
    sink: &'a mut dyn Sink,
    frame: Option<u64>,
    time: Option<Timestamp>,
    /// By address, and whether the other end has the same IP address.
    names: LruCache<(SocketAddr, bool), Arc<str>>,
}

impl Outlet<'_> {
    fn note(&mut self, text: String) {
        self.sink.note(self.frame, text);
    }

    fn message(
        &mut self,
        protocol: Protocol,
        ends: Option<Ends>,
        link: u64,
        bytes: &[u8],
    ) -> anyhow::Result<()> {
        let seen = self.seen(protocol, ends, link, bytes);
        self.sink.message(seen)
    }

    fn seen<'b>(
        &mut self,
        protocol: Protocol,
        ends: Option<Ends>,
        link: u64,
        bytes: &'b [u8],
    ) -> Seen<'b> {
        let unknown = |name: &str| End { name: name.into(), address: None };

        let [from, to] = match ends {
            Some(ends) => self.name(ends, bytes, protocol),
            None => ["client", "server"].map(unknown),
        };
        let (time, frame) = (self.time, self.frame);
        let mut seen = Seen {
            time,
            frame,
            from,
            to,
            link,
            protocol,
            is_decrypted: false,
            bytes: bytes.into(),
        };
        if ends.is_none() && !seen.is_request() {
            std::mem::swap(&mut seen.from, &mut seen.to);
        }
        seen
    }

    /// Only a link's own messages are sure to name their sender.
    fn name(&mut self, ends: Ends, bytes: &[u8], protocol: Protocol) -> [End; 2] {
        let is_local = ends[0].ip() == ends[1].ip();
        if protocol == Protocol::Diameter
            && is_link_command(Header::of(bytes).command)
            && let Some(name) =
                Avps::of_message(bytes).get(avp::ORIGIN_HOST).filter(|name| name.len() <= 255)
        {
            self.names.insert((ends[0], is_local), name.into());
        }
        ends.map(|address| {
            let name = self.names.get(&(address, is_local)).cloned().unwrap_or_else(|| {
                let name: Arc<str> =
                    if is_local { address.to_string() } else { address.ip().to_string() }.into();
                self.names.insert((address, is_local), name.clone());
                name
            });
            End { name, address: Some(address) }
        })
    }
}

impl<'a> Decoder<'a> {
    pub fn new(sink: &'a mut dyn Sink) -> Self {
        let outlet = Outlet { sink, frame: None, time: None, names: LruCache::new(MAX_NAMES) };
        let (fragments, tcp, sctp, bare) = Default::default();
        Self { outlet, fragments, tcp, sctp, bare, has_met_cut_frame: false }
    }

    pub fn note(&mut self, text: String) {
        self.outlet.note(text);
    }

    /// Takes a frame, an IP packet, RADIUS packets, or a piece of a Diameter stream.
    pub fn unframed(&mut self, mut bytes: &[u8]) -> anyhow::Result<()> {
        if self.bare.is_idle() {
            while let Some(packet) = radius_packet(bytes) {
                self.outlet.message(Protocol::Radius, None, 1, packet.as_bytes())?;
                bytes = &bytes[packet.as_bytes().len()..];
            }
            if let Some(link_type) =
                layers::guess_link_type(bytes).filter(|_| !cutter::starts_message(bytes))
            {
                return self.link_layer(link_type, bytes, None);
            }
        }
        self.bare.feed(bytes, (None, 0), &mut self.outlet)
    }

    fn datagram(&mut self, ends: Ends, payload: &[u8]) -> anyhow::Result<()> {
        let has_port = |ports: &[u16]| ends.iter().any(|end| ports.contains(&end.port()));
        match radius_packet(payload) {
            Some(packet) if packet.as_bytes().len() == payload.len() || has_port(&RADIUS_PORTS) => {
                self.outlet.message(
                    Protocol::Radius,
                    Some(ends),
                    link_between(ends[0], ends[1]),
                    packet.as_bytes(),
                )?
            }
            _ if has_port(&[SCTP_OVER_UDP]) => {
                self.sctp.take(ends.map(|end| end.ip()), payload, &mut self.outlet)?
            }
            _ if has_port(&[2083]) => self.note(format!(
                "{} and {} speak DTLS, which cannot be read",
                ends[0].ip().min(ends[1].ip()),
                ends[0].ip().max(ends[1].ip())
            )),
            _ if has_port(&RADIUS_PORTS) => {
                let reason = Packet::parse(payload).map_or_else(
                    |error| error.to_string(),
                    |packet| format!("its code is {}", packet.code().0),
                );
                self.note(format!("a datagram from {} is not RADIUS: {reason}", ends[0]));
            }
            _ => {}
        }
        Ok(())
    }

    pub fn finish(mut self) -> anyhow::Result<()> {
        self.tcp.finish(&mut self.outlet)?;
        self.sctp.finish(&mut self.outlet)?;
        self.outlet.frame = None;
        self.fragments.finish(&mut self.outlet);
        self.bare.finish((None, 0), &mut self.outlet)
    }
}

fn radius_packet(bytes: &[u8]) -> Option<Packet<'_>> {
    Packet::parse(bytes)
        .ok()
        .filter(|packet| packet.code().is_known() && !cutter::starts_message(bytes))
}
