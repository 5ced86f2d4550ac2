//! The limit for any relay: one thread that copies bytes between pairs of sockets, unread.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::os::fd::AsRawFd;

use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Token};

const LISTENER: Token = Token(usize::MAX);

/// Returns only on an error. It waits out a full socket, which the benchmark's windows never
/// cause, and takes a short read as the last, so it makes no call that it can spare.
pub fn run(port: u16, upstream: u16) -> io::Result<()> {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, port))?;
    listener.set_nonblocking(true)?;
    let mut poll = Poll::new()?;
    poll.registry().register(&mut SourceFd(&listener.as_raw_fd()), LISTENER, Interest::READABLE)?;
    // The partner of socket n is socket n ^ 1.
    let mut sockets: Vec<TcpStream> = Vec::new();
    let (mut events, mut buffer) = (Events::with_capacity(1024), vec![0; 128 << 10]);
    loop {
        poll.poll(&mut events, None)?;
        for Token(index) in events.iter().map(|event| event.token()) {
            if Token(index) != LISTENER {
                // A connection that fails is simply left alone.
                let _ = copy(&sockets[index], &sockets[index ^ 1], &mut buffer);
                continue;
            }
            while let Ok((client, _)) = listener.accept() {
                for socket in [client, TcpStream::connect((Ipv4Addr::LOCALHOST, upstream))?] {
                    socket.set_nodelay(true)?;
                    socket.set_nonblocking(true)?;
                    poll.registry().register(
                        &mut SourceFd(&socket.as_raw_fd()),
                        Token(sockets.len()),
                        Interest::READABLE,
                    )?;
                    sockets.push(socket);
                }
            }
        }
    }
}

fn copy(mut from: &TcpStream, mut to: &TcpStream, buffer: &mut [u8]) -> io::Result<()> {
    loop {
        let length = from.read(buffer)?;
        let mut unsent = &buffer[..length];
        while !unsent.is_empty() {
            match to.write(unsent) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => std::thread::yield_now(),
                written => unsent = &unsent[written?..],
            }
        }
        if length < buffer.len() {
            return Ok(());
        }
    }
}
