//! A connected TCP or SCTP socket, with and without the async runtime.

use std::io::{self, IoSlice, Read, Write};
use std::os::fd::{AsRawFd, RawFd};
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::io::unix::AsyncFd;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::sctp::Association;
use super::{Endpoint, Protocol};

/// How long RADIUS data may go unacknowledged. Status-Server is optional, so it is no watchdog.
const RADIUS_SILENCE: Duration = Duration::from_secs(10);

/// Never blocks.
pub(super) struct Socket {
    pub inner: socket2::Socket,
    pub sctp: Option<Box<Association>>,
}

impl Socket {
    pub fn new(inner: socket2::Socket, endpoint: &Endpoint, dialled: bool) -> io::Result<Self> {
        inner.set_nonblocking(true)?;
        let sctp = match endpoint.protocol {
            Protocol::Tcp | Protocol::Radius => inner.set_tcp_nodelay(true).map(|()| None)?,
            Protocol::Sctp => Some(Box::new(Association::new(&inner, endpoint.tls, dialled)?)),
        };
        if endpoint.protocol == Protocol::Radius {
            inner.set_tcp_user_timeout(Some(RADIUS_SILENCE))?;
        }
        Ok(Self { inner, sctp })
    }

    /// Whether a read that does not fill its buffer has taken all that there was.
    pub fn short_read_drains(&self) -> bool {
        self.sctp.is_none()
    }
}

impl AsRawFd for Socket {
    fn as_raw_fd(&self) -> RawFd {
        self.inner.as_raw_fd()
    }
}

impl Read for Socket {
    #[inline]
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        match &mut self.sctp {
            Some(association) => association.read(&self.inner, into),
            None => self.inner.read(into),
        }
    }
}

impl Write for Socket {
    #[inline]
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        match &mut self.sctp {
            Some(association) => association.write(&self.inner, bytes),
            None => self.inner.send_with_flags(bytes, libc::MSG_NOSIGNAL),
        }
    }

    fn write_vectored(&mut self, pieces: &[IoSlice<'_>]) -> io::Result<usize> {
        match pieces.iter().find(|piece| !piece.is_empty()) {
            Some(first) if self.sctp.is_some() => self.write(first),
            Some(_) => self.inner.send_vectored_with_flags(pieces, libc::MSG_NOSIGNAL),
            None => Ok(0),
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// The two types that [`watch`] takes. Each owns one descriptor from its making to its drop.
pub(super) trait OwnsDescriptor: AsRawFd {}

impl OwnsDescriptor for socket2::Socket {}

impl OwnsDescriptor for Socket {}

/// Registers a socket with the async runtime.
#[expect(unsafe_code, reason = "Tokio has no safe way to watch an SCTP socket")]
pub(super) fn watch<T: OwnsDescriptor>(socket: T) -> io::Result<AsyncFd<T>> {
    // SAFETY: `socket` owns its descriptor, and nothing in this module replaces or closes it
    // before the `AsyncFd` is dropped or taken apart.
    Ok(unsafe { AsyncFd::register(socket) }?)
}

pub(super) struct AsyncSocket(pub AsyncFd<Socket>);

impl AsyncRead for AsyncSocket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        into: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        loop {
            let mut ready = ready!(self.0.poll_read_ready_mut(cx))?;
            if let Ok(read) =
                ready.try_io(|socket| socket.get_mut().read(into.initialize_unfilled()))
            {
                let length = read?;
                if (1..into.remaining()).contains(&length) && ready.get_inner().short_read_drains()
                {
                    ready.clear_ready();
                }
                into.advance(length);
                return Poll::Ready(Ok(()));
            }
        }
    }
}

impl AsyncWrite for AsyncSocket {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        pieces: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        loop {
            let mut ready = ready!(self.0.poll_write_ready_mut(cx))?;
            if let Ok(written) = ready.try_io(|socket| socket.get_mut().write_vectored(pieces)) {
                return Poll::Ready(written);
            }
        }
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(self.0.get_ref().inner.shutdown(std::net::Shutdown::Write))
    }
}
