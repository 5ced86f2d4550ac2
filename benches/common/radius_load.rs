//! RADIUS clients that each keep a number of requests in flight, and check each reply's code.

use std::io::{IoSlice, IoSliceMut};
use std::net::{SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;
use std::time::{Duration, Instant};

use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Token};
use nix::sys::socket::{MsgFlags, MultiHeaders, SockaddrStorage, recvmmsg, sendmmsg};

use crate::support::radius::{Packet, SECRET, code};

const REPLY_ROOM: usize = 512;

#[derive(Clone, Copy)]
pub struct Shape {
    pub sockets: usize,
    /// Requests in flight on each.
    pub window: usize,
    /// Whether the script starts over when it runs out.
    pub repeats: bool,
    pub duration: Duration,
}

/// Each client's requests, made beforehand so that the load takes little of the machine.
pub struct Script(Vec<Vec<Vec<u8>>>);

impl Script {
    /// `request` is told each one's serial number. `count` is a multiple of 256 times `sockets`.
    pub fn new(sockets: usize, count: usize, mut request: impl FnMut(u64) -> Packet) -> Self {
        let mut one = |socket: usize, at: usize| {
            Packet { identifier: at as u8, ..request((at * sockets + socket) as u64) }
                .encode(SECRET)
        };
        Self(
            (0..sockets)
                .map(|socket| (0..count / sockets).map(|at| one(socket, at)).collect())
                .collect(),
        )
    }

    fn is_of_logins(&self) -> bool {
        self.0[0][0][0] == code::ACCESS_REQUEST
    }
}

struct Client<'a> {
    socket: UdpSocket,
    requests: &'a [Vec<u8>],
    sent: usize,
    /// By identifier.
    in_flight: [bool; 256],
}

/// Returns how many requests were answered, and in how many seconds. Every one must succeed.
pub fn run(shape: Shape, script: &Script) -> (f64, f64) {
    let (port, expected) = if script.is_of_logins() {
        (1812, code::ACCEPT)
    } else {
        (1813, code::ACCOUNTING_RESPONSE)
    };
    let to = ([127, 0, 0, 1], port).into();
    let (mut poll, mut events) = (Poll::new().unwrap(), Events::with_capacity(shape.sockets));
    let clients = script.0[..shape.sockets].iter().enumerate();
    let mut clients: Vec<_> =
        clients.map(|(number, requests)| Client::new(to, requests, &poll, Token(number))).collect();
    let most = if shape.repeats { usize::MAX } else { script.0[0].len() };
    let (started, mut answered) = (Instant::now(), 0);
    clients.iter_mut().for_each(|client| client.fill(shape.window, most));
    let mut scratch = vec![0; shape.window * REPLY_ROOM];
    while answered < clients.iter().map(|client| client.sent).sum() {
        poll.poll(&mut events, Some(Duration::from_secs(20))).unwrap();
        assert!(!events.is_empty(), "a request got no reply; is net.core.rmem_max under 1 MiB?");
        for event in &events {
            let client = &mut clients[event.token().0];
            answered += client.receive(&mut scratch, expected);
            if started.elapsed() < shape.duration {
                client.fill(shape.window, most);
            }
        }
    }
    (answered as f64, started.elapsed().as_secs_f64())
}

impl<'a> Client<'a> {
    fn new(to: SocketAddr, requests: &'a [Vec<u8>], poll: &Poll, token: Token) -> Self {
        let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
        socket.connect(to).unwrap();
        poll.registry()
            .register(&mut SourceFd(&socket.as_raw_fd()), token, Interest::READABLE)
            .unwrap();
        Self { socket, requests, sent: 0, in_flight: [false; 256] }
    }

    /// Sends until the window is full, or the next identifier is still in flight.
    fn fill(&mut self, window: usize, most: usize) {
        let (room, mut packets) =
            (window - self.in_flight.iter().filter(|is| **is).count(), Vec::new());
        while packets.len() < room
            && self.sent < most
            && !std::mem::replace(&mut self.in_flight[self.sent % 256], true)
        {
            packets.push(&self.requests[self.sent % self.requests.len()]);
            self.sent += 1;
        }
        let mut headers = MultiHeaders::<SockaddrStorage>::preallocate(packets.len(), None);
        let payloads: Vec<_> = packets.iter().map(|packet| [IoSlice::new(packet)]).collect();
        let sent = sendmmsg(
            self.socket.as_raw_fd(),
            &mut headers,
            &payloads,
            vec![None; packets.len()],
            [],
            MsgFlags::empty(),
        );
        assert_eq!(sent.unwrap().count(), packets.len());
    }

    /// `scratch` has room for a whole window, so one call takes all that there is.
    fn receive(&mut self, scratch: &mut [u8], expected: u8) -> usize {
        let mut slots: Vec<_> =
            scratch.chunks_mut(REPLY_ROOM).map(|slot| [IoSliceMut::new(slot)]).collect();
        let mut headers = MultiHeaders::<SockaddrStorage>::preallocate(slots.len(), None);
        let replies = match recvmmsg(
            self.socket.as_raw_fd(),
            &mut headers,
            &mut slots,
            MsgFlags::MSG_DONTWAIT,
            None,
        ) {
            Err(nix::errno::Errno::EAGAIN) => return 0,
            replies => replies.unwrap(),
        };
        let mut settle = |reply: &[u8]| {
            reply[0] == expected && std::mem::take(&mut self.in_flight[usize::from(reply[1])])
        };

        replies
            .inspect(|reply| assert!(settle(reply.iovs().next().unwrap()), "a wrong reply"))
            .count()
    }
}
