//! A connection while it is on the async runtime.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use jiff::Timestamp;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, ReadBuf};
use tokio::time::{Instant, timeout_at};
use tokio_rustls::TlsStream;

use super::socket::{AsyncSocket, Socket, watch};
use super::{Certificate, Endpoint, Protocol, Stack, Stream, dial};
use crate::diameter::{HEADER_LEN, framer};
use crate::tls_errors::explain;

/// What the transport knows about a connection.
#[derive(Clone, Debug)]
pub(crate) struct ConnectionInfo {
    pub protocol: Protocol,
    /// On SCTP, every address that the association may use.
    pub local: Vec<IpAddr>,
    pub remote: SocketAddr,
    /// The peer's, already verified against our authorities. `None` in clear text.
    pub certificate: Option<Certificate>,
    /// The last second in which the chain that we presented is valid. `None` in clear text.
    pub own_expiry: Option<Timestamp>,
    /// Which loading of our credentials verified it.
    pub verified_with: u64,
    /// Whether one message may overtake another, on another SCTP stream.
    pub reorders: bool,
    /// The longest message that it can carry.
    pub message_size: usize,
}

impl ConnectionInfo {
    /// Whether the peer's certificate entitles it to the realm.
    pub fn speaks_for(&self, realm: &[u8]) -> bool {
        self.certificate.as_ref().is_some_and(|certificate| certificate.speaks_for(realm))
    }

    pub fn scheme(&self) -> &'static str {
        Endpoint::scheme(self.protocol, self.certificate.is_some())
    }
}

/// Our end of a TLS handshake.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum TlsRole {
    /// The server's certificate must be for this name.
    Client(String),
    Server,
}

pub(crate) struct Connection {
    layers: Layers,
    pub info: ConnectionInfo,
}

enum Layers {
    Clear(AsyncSocket),
    Tls(Box<TlsStream<AsyncSocket>>),
}

impl Connection {
    /// Under TLS the server's certificate must be for `identity`. `from` are our addresses.
    pub async fn dial(
        endpoint: &Endpoint,
        identity: &str,
        from: &[IpAddr],
        stack: &Stack,
        patience: Duration,
    ) -> io::Result<Self> {
        let deadline = Instant::now() + patience;
        let attempt = async {
            let socket = dial::connect(endpoint, from, stack, deadline).await?;
            Self::start(socket, endpoint.tls.then(|| TlsRole::Client(identity.to_owned())), stack)
                .await
        };
        let late =
            || io::Error::new(io::ErrorKind::TimedOut, format!("timed out after {patience:?}"));
        timeout_at(deadline, attempt).await.map_err(|_| late())?
    }

    /// Starts TLS on a connection that has exchanged capabilities in clear text: RFC 3588
    /// section 5.6.
    pub async fn secure(stream: Stream, role: TlsRole, stack: &Stack) -> io::Result<Self> {
        Self::start(stream.into_socket(), Some(role), stack).await
    }

    pub(super) async fn start(
        socket: Socket,
        tls: Option<TlsRole>,
        stack: &Stack,
    ) -> io::Result<Self> {
        let mut info = describe(&socket, tls.is_some())?;
        let socket = AsyncSocket(watch(socket)?);
        let Some(role) = tls else { return Ok(Self { layers: Layers::Clear(socket), info }) };
        let loaded = stack.credentials()?.current();
        let (stream, certificate) = loaded.handshake(socket, &role, info.remote.ip()).await?;
        info.verified_with = loaded.serial;
        info.own_expiry = loaded.own_expiry();
        info.certificate = Some(certificate);
        Ok(Self { layers: Layers::Tls(Box::new(stream)), info })
    }

    /// Reads one message and nothing beyond it. A header that cannot be accepted, or that
    /// `wanted` turns down, is returned alone.
    pub async fn read_first(
        &mut self,
        limit: usize,
        wanted: fn(&[u8]) -> bool,
    ) -> io::Result<Vec<u8>> {
        let mut header = [0; HEADER_LEN];
        self.read_exact(&mut header).await?;
        let mut message = header.to_vec();
        if let Ok(length) = framer::declared_length(&header, limit)
            && wanted(&header)
        {
            message.resize(length, 0);
            self.read_exact(&mut message[HEADER_LEN..]).await?;
        }
        Ok(message)
    }

    /// Takes the connection off the async runtime.
    pub fn into_stream(self) -> (Stream, ConnectionInfo) {
        let (socket, session) = match self.layers {
            Layers::Clear(socket) => (socket, None),
            Layers::Tls(stream) => match *stream {
                TlsStream::Client(stream) => {
                    let (socket, session) = stream.into_inner();
                    (socket, Some(session.into()))
                }
                TlsStream::Server(stream) => {
                    let (socket, session) = stream.into_inner();
                    (socket, Some(session.into()))
                }
            },
        };
        (Stream::new(socket.0.into_inner(), session), self.info)
    }

    fn io(self: Pin<&mut Self>) -> Pin<&mut dyn Io> {
        match &mut self.get_mut().layers {
            Layers::Clear(socket) => Pin::new(socket),
            Layers::Tls(stream) => Pin::new(&mut **stream),
        }
    }
}

fn describe(socket: &Socket, tls: bool) -> io::Result<ConnectionInfo> {
    // An IPv6 socket shows IPv4 peers as mapped addresses.
    let plain = |address: socket2::SockAddr| {
        let address = address.as_socket().ok_or(io::ErrorKind::NotConnected)?;
        io::Result::Ok(SocketAddr::new(address.ip().to_canonical(), address.port()))
    };
    let (protocol, local) = match &socket.sctp {
        Some(association) => (Protocol::Sctp, association.local_addresses.clone()),
        None => (Protocol::Tcp, vec![plain(socket.inner.local_addr()?)?.ip()]),
    };
    let mut remote = plain(socket.inner.peer_addr()?)?;
    if let Some(primary) = socket.sctp.as_ref().and_then(|association| association.primary_path) {
        remote.set_ip(primary);
    }
    let keeps_messages_whole = protocol == Protocol::Sctp && !tls;
    Ok(ConnectionInfo {
        protocol,
        local,
        remote,
        certificate: None,
        own_expiry: None,
        verified_with: 0,
        reorders: keeps_messages_whole,
        message_size: if keeps_messages_whole {
            socket.inner.send_buffer_size()?
        } else {
            usize::MAX
        },
    })
}

trait Io: AsyncRead + AsyncWrite + Unpin {}

impl<T: AsyncRead + AsyncWrite + Unpin> Io for T {}

impl AsyncRead for Connection {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        into: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.io().poll_read(cx, into).map_err(explain)
    }
}

impl AsyncWrite for Connection {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        // The library's client has no timer, so this is what ends its link.
        if let Some(certificate) = &self.info.certificate {
            certificate.check_expiry(Timestamp::now()).map_err(io::Error::other)?;
        }
        self.io().poll_write(cx, bytes)
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.io().poll_flush(cx)
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.io().poll_shutdown(cx)
    }
}
