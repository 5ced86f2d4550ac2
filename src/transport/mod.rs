//! Sockets and TLS. A connection is set up on the async runtime, where slow handshakes harm
//! nobody, and then becomes a [`Stream`] that the node's I/O thread drives.

mod connection;
mod endpoint;
mod listener;
mod stream;
mod tls;

pub(crate) use connection::{Connection, ConnectionInfo};
pub(crate) use endpoint::Endpoint;
pub(crate) use listener::{HandshakeLimits, Listener, MAX_FIRST_MESSAGE, accept, bind_tcp};
pub(crate) use stream::{Progress, Stream};
pub(crate) use tls::{Credentials, TlsSettings};
