//! A connection while it is on the async runtime.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use rustls::pki_types::ServerName;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio::time::{Instant, timeout_at};
use tokio_rustls::{TlsAcceptor, TlsConnector, TlsStream};

use super::tls::{self, Certificate};
use super::{Credentials, Endpoint, Stream};
use crate::diameter::{HEADER_LEN, framer};

/// What the transport knows about a connection.
#[derive(Clone, Debug)]
pub(crate) struct ConnectionInfo {
    pub local: IpAddr,
    pub remote: SocketAddr,
    /// The peer's, already verified against our authorities. `None` in clear text.
    pub certificate: Option<Certificate>,
}

pub(crate) struct Connection {
    socket: Socket,
    pub info: ConnectionInfo,
}

enum Socket {
    Clear(TcpStream),
    Tls(Box<TlsStream<TcpStream>>),
}

impl Connection {
    /// Under TLS the server's certificate must be for `identity`.
    pub async fn dial(
        endpoint: &Endpoint,
        identity: &str,
        credentials: Option<&Credentials>,
        patience: Duration,
    ) -> io::Result<Self> {
        let deadline = Instant::now() + patience;
        let attempt = async {
            let tcp = connect(endpoint, deadline).await?;
            if !endpoint.tls {
                return Self::new(Socket::Clear(tcp));
            }
            let credentials = credentials.ok_or(io::Error::other("TLS needs a certificate"))?;
            let name = ServerName::try_from(identity.to_owned()).map_err(io::Error::other)?;
            let handshake = TlsConnector::from(credentials.client.clone()).connect(name, tcp);
            Self::new(Socket::Tls(Box::new(handshake.await.map_err(tls::explain)?.into())))
        };
        let late =
            || io::Error::new(io::ErrorKind::TimedOut, format!("timed out after {patience:?}"));
        timeout_at(deadline, attempt).await.map_err(|_| late())?
    }

    pub(super) async fn accept(
        tcp: TcpStream,
        credentials: Option<&Credentials>,
    ) -> io::Result<Self> {
        let Some(credentials) = credentials else { return Self::new(Socket::Clear(tcp)) };
        let handshake = TlsAcceptor::from(credentials.server.clone()).accept(tcp);
        Self::new(Socket::Tls(Box::new(handshake.await.map_err(tls::explain)?.into())))
    }

    fn new(socket: Socket) -> io::Result<Self> {
        let (tcp, certificate) = match &socket {
            Socket::Clear(tcp) => (tcp, None),
            Socket::Tls(stream) => {
                let (tcp, session) = stream.get_ref();
                let leaf = session.peer_certificates().and_then(<[_]>::first);
                let leaf = leaf.ok_or(io::Error::other("TLS: the peer sent no certificate"))?;
                (tcp, Some(Certificate(leaf.clone())))
            }
        };
        tcp.set_nodelay(true)?;
        // A socket bound to [::] shows IPv4 peers as mapped addresses.
        let (local, remote) = (tcp.local_addr()?.ip().to_canonical(), tcp.peer_addr()?);
        let remote = SocketAddr::new(remote.ip().to_canonical(), remote.port());
        Ok(Self { socket, info: ConnectionInfo { local, remote, certificate } })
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
    pub fn into_stream(self) -> io::Result<(Stream, ConnectionInfo)> {
        let (tcp, session) = match self.socket {
            Socket::Clear(tcp) => (tcp, None),
            Socket::Tls(stream) => match *stream {
                TlsStream::Client(stream) => {
                    let (tcp, session) = stream.into_inner();
                    (tcp, Some(session.into()))
                }
                TlsStream::Server(stream) => {
                    let (tcp, session) = stream.into_inner();
                    (tcp, Some(session.into()))
                }
            },
        };
        Ok((Stream::new(tcp.into_std()?.into(), session), self.info))
    }

    fn io(self: Pin<&mut Self>) -> Pin<&mut dyn Io> {
        match &mut self.get_mut().socket {
            Socket::Clear(tcp) => Pin::new(tcp),
            Socket::Tls(stream) => Pin::new(&mut **stream),
        }
    }
}

/// Tries each address of the host, sharing the time so that a silent one cannot use it all.
async fn connect(endpoint: &Endpoint, deadline: Instant) -> io::Result<TcpStream> {
    let addresses: Vec<_> =
        tokio::net::lookup_host((&*endpoint.host, endpoint.port)).await?.collect();
    let mut failure = io::Error::other("the name has no address");
    for (tried, address) in addresses.iter().enumerate() {
        let share = (deadline - Instant::now()) / (addresses.len() - tried) as u32;
        match tokio::time::timeout(share, TcpStream::connect(address)).await {
            Ok(Ok(tcp)) => return Ok(tcp),
            Ok(Err(error)) => failure = error,
            Err(_) => failure = io::ErrorKind::TimedOut.into(),
        }
    }
    Err(failure)
}

trait Io: AsyncRead + AsyncWrite + Unpin {}

impl<T: AsyncRead + AsyncWrite + Unpin> Io for T {}

impl AsyncRead for Connection {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        into: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.io().poll_read(cx, into).map_err(tls::explain)
    }
}

impl AsyncWrite for Connection {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.io().poll_write(cx, bytes)
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.io().poll_flush(cx)
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.io().poll_shutdown(cx)
    }
}
