//! Reads and writes at once, so that two ends that both have much to send cannot lock up.

use std::future::poll_fn;
use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use crate::diameter::framer::{Frame, Framer};
use crate::peer::Limits;
use crate::transport::Connection;

const READ_SIZE: usize = 256 << 10;
/// Above this much unsent, reading waits after all.
const MAX_UNSENT: usize = 64 << 20;

pub(super) struct Duplex {
    connection: Connection,
    framer: Framer,
    input: Vec<u8>,
    pub output: Vec<u8>,
    written: usize,
}

impl Duplex {
    pub fn new(connection: Connection) -> Self {
        let framer = Framer::new(Limits::default().message_size);
        Self { connection, framer, input: vec![0; READ_SIZE], output: Vec::new(), written: 0 }
    }

    /// Sends what it can of `output`, until some bytes have been read. Returns how many.
    pub async fn transfer(&mut self) -> io::Result<usize> {
        poll_fn(|cx| {
            let _ = self.poll_send(cx)?;
            if self.output.len() > MAX_UNSENT {
                return Poll::Pending;
            }
            let mut input = ReadBuf::new(&mut self.input);
            std::task::ready!(Pin::new(&mut self.connection).poll_read(cx, &mut input))?;
            Poll::Ready(match input.filled().len() {
                0 => Err(io::Error::new(
                    io::ErrorKind::UnexpectedEof,
                    "the peer closed the connection",
                )),
                length => Ok(length),
            })
        })
        .await
    }

    fn poll_send(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        while self.written < self.output.len() {
            let unsent = &self.output[self.written..];
            self.written +=
                std::task::ready!(Pin::new(&mut self.connection).poll_write(cx, unsent))?;
            if self.written * 2 >= self.output.len() {
                self.output.drain(..std::mem::take(&mut self.written));
            }
        }
        Pin::new(&mut self.connection).poll_flush(cx)
    }

    /// Takes bytes that were read before this took the connection over.
    pub fn preload(&mut self, bytes: &[u8]) -> usize {
        self.input.splice(..0, bytes.iter().copied());
        bytes.len()
    }

    /// Gives `handle` each message that the last `length` bytes complete, with `output`.
    pub fn messages(
        &mut self,
        length: usize,
        mut handle: impl FnMut(&[u8], &mut Vec<u8>),
    ) -> io::Result<()> {
        let mut outcome = Ok(());
        self.framer.feed(&self.input[..length], |frame| match frame {
            Frame::Message(message) => handle(message, &mut self.output),
            Frame::Bad { error, .. } => outcome = Err(io::Error::other(error)),
        });
        outcome
    }
}
