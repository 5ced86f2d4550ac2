//! An established connection, driven by readiness events. No call here blocks.

use std::io::{self, BufRead, ErrorKind, Read, Write};
use std::net::Shutdown;
use std::os::fd::{AsRawFd, RawFd};

use super::socket::Socket;
use crate::tls_errors::explain;

/// Ciphertext that may wait for the socket.
const TLS_SEND_BUFFER: usize = 256 << 10;

/// What a read leaves behind.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Progress {
    /// There may be more to read at once.
    More,
    /// The read came up short, so new data will raise a new event. An end of stream may not.
    Short,
    /// There is nothing more to read.
    Empty,
    /// The peer has closed the connection.
    Ended,
}

pub(crate) struct Stream {
    socket: Socket,
    tls: Option<Box<rustls::Connection>>,
    failure: Option<io::Error>,
}

impl Stream {
    pub(super) fn new(socket: Socket, tls: Option<rustls::Connection>) -> Self {
        let mut tls = tls.map(Box::new);
        if let Some(tls) = &mut tls {
            tls.set_buffer_limit(Some(TLS_SEND_BUFFER));
        }
        Self { socket, tls, failure: None }
    }

    pub(super) fn into_socket(self) -> Socket {
        self.socket
    }

    pub fn descriptor(&self) -> RawFd {
        self.socket.as_raw_fd()
    }

    /// Reads at most `scratch` full, and gives the plain text to `deliver` in one or more pieces.
    #[inline]
    pub fn read(
        &mut self,
        scratch: &mut [u8],
        mut deliver: impl FnMut(&[u8]),
    ) -> io::Result<Progress> {
        let (length, progress) = self.fill(scratch)?;
        let mut input = &scratch[..length];
        let Some(session) = &mut self.tls else {
            deliver(input);
            return Ok(progress);
        };
        // Runs once even with no input: the handshake may have left plain text behind.
        loop {
            let state = session.process_new_packets();
            let state = state.map_err(|error| explain(io::Error::other(error)))?;
            let mut reader = session.reader();
            while let Ok(text @ [_, ..]) = reader.fill_buf() {
                deliver(text);
                let length = text.len();
                reader.consume(length);
            }
            if state.peer_has_closed() {
                return Ok(Progress::Ended);
            }
            if input.is_empty() {
                return Ok(progress);
            }
            session.read_tls(&mut input)?;
        }
    }

    /// SCTP gives one message for each call, so several calls make up one turn.
    #[inline]
    fn fill(&mut self, scratch: &mut [u8]) -> io::Result<(usize, Progress)> {
        self.failure.take().map_or(Ok(()), Err)?;
        let mut filled = 0;
        while filled < scratch.len() {
            match self.socket.read(&mut scratch[filled..]) {
                Ok(0) => return Ok((filled, Progress::Ended)),
                Ok(length) => filled += length,
                Err(error) if error.kind() == ErrorKind::WouldBlock => {
                    return Ok((filled, Progress::Empty));
                }
                Err(error) if error.kind() == ErrorKind::Interrupted => break,
                Err(error) if filled == 0 => return Err(error),
                // What came before the failure is delivered first.
                Err(error) => {
                    self.failure = Some(error);
                    break;
                }
            }
            if filled < scratch.len() && self.socket.short_read_drains() {
                return Ok((filled, Progress::Short));
            }
        }
        Ok((filled, Progress::More))
    }

    /// Returns how much of `bytes` was taken, which is 0 when the socket is full.
    #[inline]
    pub fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if !self.flush()? {
            return Ok(0);
        }
        match &mut self.tls {
            Some(session) => session.writer().write(bytes),
            None => unless_full(self.socket.write(bytes)),
        }
    }

    /// Returns whether all that `write` took has reached the socket.
    #[inline]
    pub fn flush(&mut self) -> io::Result<bool> {
        while let Some(session) = self.tls.as_mut().filter(|session| session.wants_write()) {
            if unless_full(session.write_tls(&mut self.socket))? == 0 {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Tells the peer that nothing more will come. If that fails it will learn so at the close.
    pub fn finish(&mut self) {
        if let Some(session) = &mut self.tls {
            session.send_close_notify();
        }
        let _ = self.flush();
        // What still arrives is discarded unread: rustls must not be made to send a second alert.
        self.tls = None;
        let _ = self.socket.inner.shutdown(Shutdown::Write);
    }
}

fn unless_full(written: io::Result<usize>) -> io::Result<usize> {
    match written {
        Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(0),
        other => other,
    }
}
