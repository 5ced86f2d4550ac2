//! Makes an association read and write like a byte stream.

use std::hash::BuildHasher;
use std::io;
use std::net::IpAddr;
use std::time::Duration;

use foldhash::fast::FixedState;
use socket2::Socket;

use super::calls::{self, Notice};
use crate::diameter::{Avps, Header, avp, command, framer};

/// RFC 6733 section 2.1.1. Its other id, 47, means DTLS, so TLS goes as 0, "unspecified".
const DIAMETER_PAYLOAD_ID: u32 = 46;
/// RFC 3436 section 3.2.
const MAX_TLS_RECORD: usize = 18_437;
const MAX_NOTICE: usize = 1024;

pub(in crate::transport) struct Association {
    tls: bool,
    streams: u16,
    pub local_addresses: Vec<IpAddr>,
    /// The socket's own idea of its peer is the last address dialled, which is a spare.
    pub primary_path: Option<IpAddr>,
    /// Messages to receive before the peer is known to be open. Until then all goes on stream 0,
    /// where nothing can overtake the CEA: RFC 6733 section 2.1.1.
    until_peer_is_open: u8,
    has_spread: bool,
    notice: Vec<u8>,
    ended: bool,
}

impl Association {
    pub fn new(socket: &Socket, tls: bool, dialled: bool) -> io::Result<Self> {
        let status = calls::status(socket)?;
        Ok(Self {
            tls,
            streams: status.outbound_streams,
            local_addresses: status.local_addresses,
            primary_path: status.primary_path,
            // The CEA; or the CER and one more.
            until_peer_is_open: if dialled { 1 } else { 2 },
            has_spread: false,
            notice: Vec::new(),
            ended: false,
        })
    }

    /// Reads at most one message. The kernel hands over the pieces of a long one with nothing
    /// between them, and any payload id is accepted.
    pub fn read(&mut self, socket: &Socket, into: &mut [u8]) -> io::Result<usize> {
        while !self.ended {
            let piece = calls::receive(socket, into)?;
            if !piece.is_notice {
                self.until_peer_is_open =
                    self.until_peer_is_open.saturating_sub(piece.is_last.into());
                return Ok(piece.length);
            }
            self.notice.extend(into[..piece.length].iter().take(MAX_NOTICE - self.notice.len()));
            if piece.is_last {
                let notice = std::mem::take(&mut self.notice);
                calls::parse_notice(&notice).map_or(Ok(()), |notice| self.heed(socket, notice))?;
            }
        }
        Ok(0)
    }

    fn heed(&mut self, socket: &Socket, notice: Notice) -> io::Result<()> {
        let reset = |reason| Err(io::Error::new(io::ErrorKind::ConnectionReset, reason));
        match notice {
            Notice::Lost => return reset("the SCTP association was aborted or lost"),
            Notice::Restarted => {
                // The peer has forgotten the link; an ABORT at the close makes it start afresh.
                socket.set_linger(Some(Duration::ZERO))?;
                return reset("the peer restarted the SCTP association");
            }
            Notice::ShutDown => self.ended = true,
            Notice::Path { address, reachable: true } => {
                tracing::info!(%address, "SCTP path is reachable")
            }
            Notice::Path { address, reachable: false } => {
                tracing::warn!(%address, "SCTP path is unreachable")
            }
        }
        Ok(())
    }

    /// Sends the first Diameter message of `bytes` as one SCTP message, which peers rely on.
    pub fn write(&mut self, socket: &Socket, bytes: &[u8]) -> io::Result<usize> {
        if self.tls {
            return calls::send(socket, &bytes[..bytes.len().min(MAX_TLS_RECORD)], 0, 0);
        }
        let length = bytes
            .first_chunk()
            .and_then(|header| framer::declared_length(header, bytes.len()).ok());
        let message = &bytes[..length.unwrap_or(bytes.len())];
        // A DPR or DPA must not overtake what is on other streams. Each acknowledgement makes
        // the socket signal that it is writable, which brings the caller back.
        if self.has_spread
            && Header::of(message).command == command::DISCONNECT_PEER
            && calls::has_unacknowledged(socket)?
        {
            return Err(io::ErrorKind::WouldBlock.into());
        }
        let stream = self.stream_for(message);
        self.has_spread |= stream != 0;
        calls::send(socket, message, stream, DIAMETER_PAYLOAD_ID)
    }

    /// A session keeps to one stream, so that its messages stay in order. Stream 0 is left to
    /// the link's own messages.
    fn stream_for(&self, message: &[u8]) -> u16 {
        match Avps::of_message(message).first(avp::SESSION_ID.id()) {
            Some(session) if self.streams > 1 && self.until_peer_is_open == 0 => {
                1 + (FixedState::default().hash_one(session.data()) % u64::from(self.streams - 1))
                    as u16
            }
            _ => 0,
        }
    }
}
