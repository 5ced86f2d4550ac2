//! A RADIUS client that keeps a number of requests in flight, and checks each reply's code.

use std::io::{IoSlice, IoSliceMut};
use std::net::{SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;
use std::time::{Duration, Instant};

use nix::sys::socket::{MsgFlags, MultiHeaders, SockaddrStorage, recvmmsg, sendmmsg};

use crate::support::radius::{Packet, SECRET};

/// Leaves each identifier a rest, since FreeRADIUS drops a request whose identifier it still has in hand.
pub const WINDOW: usize = 128;

/// Returns how many requests were answered, and in how many seconds. Every one must get a reply
/// with the code `expected`. `request` is told each one's serial number.
pub fn run(
    to: SocketAddr,
    (window, duration): (usize, Duration),
    expected: u8,
    mut request: impl FnMut(u64) -> Packet,
) -> (f64, f64) {
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    socket.connect(to).unwrap();
    socket.set_read_timeout(Some(Duration::from_secs(20))).unwrap();
    let mut free: std::collections::VecDeque<u8> = (0..=u8::MAX).collect();
    let (started, mut sent, mut answered) = (Instant::now(), 0, 0);
    let mut scratch = vec![0; window * 512];
    loop {
        let room = if started.elapsed() < duration { window - (sent - answered) } else { 0 };
        let next = |serial| {
            Packet { identifier: free.pop_front().unwrap(), ..request(serial as u64) }
                .encode(SECRET)
        };
        send(&socket, &(sent..sent + room).map(next).collect::<Vec<_>>());
        sent += room;
        if sent == answered {
            return (answered as f64, started.elapsed().as_secs_f64());
        }
        let mut headers = MultiHeaders::<SockaddrStorage>::preallocate(window, None);
        let mut slots: Vec<_> =
            scratch.chunks_mut(512).map(|slot| [IoSliceMut::new(slot)]).collect();
        let replies =
            recvmmsg(socket.as_raw_fd(), &mut headers, &mut slots, MsgFlags::MSG_WAITFORONE, None);
        for reply in replies.expect("a reply to every request") {
            let reply = reply.iovs().next().unwrap();
            assert_eq!(reply[0], expected);
            free.push_back(reply[1]);
            answered += 1;
        }
    }
}

fn send(socket: &UdpSocket, packets: &[Vec<u8>]) {
    if packets.is_empty() {
        return;
    }
    let mut headers = MultiHeaders::<SockaddrStorage>::preallocate(packets.len(), None);
    let payloads: Vec<_> = packets.iter().map(|packet| [IoSlice::new(packet)]).collect();
    let sent = sendmmsg(
        socket.as_raw_fd(),
        &mut headers,
        &payloads,
        vec![None; packets.len()],
        [],
        MsgFlags::empty(),
    );
    assert_eq!(sent.unwrap().count(), packets.len());
}
