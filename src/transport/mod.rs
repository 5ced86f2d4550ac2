//! TCP, SCTP and TLS. A connection is set up on the async runtime, where slow handshakes harm
//! nobody, and then becomes a [`Stream`] that the node's I/O thread drives.

mod certificate;
mod connection;
mod datagrams;
mod dial;
mod endpoint;
mod http;
mod listener;
mod network;
mod radius;
mod sctp;
mod socket;
mod stream;
mod tls;

pub(crate) use certificate::Certificate;
pub(crate) use connection::{Connection, ConnectionInfo, TlsRole};
pub(crate) use datagrams::{Addresses, DatagramSocket, bind_udp, connect_udp};
pub(crate) use endpoint::{Endpoint, Protocol};
pub(crate) use http::{http_body, http_exchange, http_start};
pub(crate) use listener::{
    Greeting, HandshakeLimits, Listener, MAX_FIRST_MESSAGE, accept_with, bind_tcp,
};
pub(crate) use network::{AddressRange, Network, PrefixRange};
pub(crate) use radius::ask_radius;
pub(crate) use sctp::{SctpSettings, check_sctp_support};
pub(crate) use stream::{Progress, Stream};
pub(crate) use tls::{Credentials, TlsSettings};

/// What all the connections of a node are made with.
#[derive(Clone)]
pub(crate) struct Stack {
    pub credentials: Option<Credentials>,
    pub sctp: SctpSettings,
    /// SCTP's send buffer must hold a whole message.
    pub message_size: usize,
}

impl Stack {
    pub const DEFAULT_MESSAGE_SIZE: usize = 1 << 20;

    /// With the default settings.
    pub fn new(credentials: Option<Credentials>) -> Self {
        Self {
            credentials,
            sctp: SctpSettings::default(),
            message_size: Self::DEFAULT_MESSAGE_SIZE,
        }
    }

    fn credentials(&self) -> std::io::Result<&Credentials> {
        self.credentials.as_ref().ok_or(std::io::Error::other("TLS needs a certificate"))
    }
}
