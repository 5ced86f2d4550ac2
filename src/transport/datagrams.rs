//! UDP, many datagrams to a system call, with replies from the address that was asked.

use std::io::{self, IoSlice, IoSliceMut};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::ops::RangeInclusive;
use std::os::fd::{AsRawFd, RawFd};

use nix::errno::Errno;
use nix::sys::socket::sockopt::{Ipv4PacketInfo, Ipv6RecvPacketInfo, UdpGsoSegment};
use nix::sys::socket::{
    ControlMessage, ControlMessageOwned, MsgFlags, MultiHeaders, RecvMsg, SockaddrStorage,
    recvmmsg, sendmmsg, sendmsg, setsockopt,
};
use socket2::{Domain, Socket, Type};

const BATCH: usize = 64;
/// The kernel grants no more than `net.core.rmem_max` and `wmem_max`.
const BUFFER_SIZE: usize = 8 << 20;

/// How many datagrams of one length for one receiver go to the kernel as one, which it cuts up.
/// A capture on this machine shows them joined, so light traffic is left as it is.
const TRAIN: RangeInclusive<usize> = 8..=48;
/// It must fit any link's MTU.
const MAX_LENGTH_IN_TRAIN: usize = 1200;

/// The two ends of a datagram.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Addresses {
    pub remote: SocketAddr,
    pub local: IpAddr,
}

/// No call blocks.
pub(crate) struct DatagramSocket {
    socket: Socket,
    /// With the port really bound.
    pub address: SocketAddr,
    /// Room for a batch. A longer datagram is cut.
    scratch: Vec<u8>,
    /// Until the kernel or a device has refused one.
    sends_trains: bool,
}

impl DatagramSocket {
    pub fn bind(address: SocketAddr, max_length: usize) -> io::Result<Self> {
        let socket = open(address)?;
        match address {
            _ if !address.ip().is_unspecified() => {}
            SocketAddr::V4(_) => setsockopt(&socket, Ipv4PacketInfo, &true)?,
            SocketAddr::V6(_) => setsockopt(&socket, Ipv6RecvPacketInfo, &true)?,
        }
        socket.bind(&address.into())?;
        let address = socket.local_addr()?.as_socket().unwrap_or(address);
        let sends_trains = setsockopt(&socket, UdpGsoSegment, &0).is_ok();
        Ok(Self { socket, address, sends_trains, scratch: vec![0; BATCH * max_length] })
    }

    pub fn descriptor(&self) -> RawFd {
        self.socket.as_raw_fd()
    }

    /// Room for the control message that names our address, where the binding does not.
    fn control_space(&self) -> Option<Vec<u8>> {
        self.address.ip().is_unspecified().then(|| match self.address {
            SocketAddr::V4(_) => nix::cmsg_space!(libc::in_pktinfo),
            SocketAddr::V6(_) => nix::cmsg_space!(libc::in6_pktinfo),
        })
    }

    /// Delivers one batch, and returns whether more may be waiting.
    pub fn receive(&mut self, mut deliver: impl FnMut(Addresses, &[u8])) -> io::Result<bool> {
        let (descriptor, bound) = (self.descriptor(), self.address.ip());
        let mut headers = MultiHeaders::preallocate(BATCH, self.control_space());
        let room = self.scratch.len() / BATCH;
        let mut slots: Vec<_> =
            self.scratch.chunks_mut(room).map(|slot| [IoSliceMut::new(slot)]).collect();
        let received = match recvmmsg(descriptor, &mut headers, &mut slots, MsgFlags::empty(), None)
        {
            Err(Errno::EAGAIN) => return Ok(false),
            Err(Errno::EINTR) => return Ok(true),
            received => received?,
        };
        let mut count = 0;
        for datagram in received {
            count += 1;
            if let Some(addresses) = addresses_of(&datagram, bound) {
                deliver(addresses, datagram.iovs().next().unwrap_or_default());
            }
        }
        Ok(count == BATCH)
    }

    /// What cannot be sent is lost, as it could be on the way. Returns the last such error.
    pub fn send(&mut self, datagrams: &[Outgoing<'_>]) -> io::Result<()> {
        let mut singles = Vec::new();
        let runs = datagrams
            .chunk_by(|(a, a_bytes), (b, b_bytes)| a == b && a_bytes.len() == b_bytes.len());
        for run in runs.flat_map(|run| run.chunks(*TRAIN.end())) {
            let is_train = self.sends_trains
                && TRAIN.contains(&run.len())
                && run[0].1.len() <= MAX_LENGTH_IN_TRAIN;
            match is_train.then(|| self.send_train(run)) {
                Some(Ok(())) => continue,
                Some(Err(Errno::EIO | Errno::EINVAL)) => self.sends_trains = false,
                _ => {}
            }
            singles.extend_from_slice(run);
        }
        let mut outcome = Ok(());
        for mut run in singles.chunk_by(|(a, _), (b, _)| a.local == b.local) {
            while !run.is_empty() {
                let sent = self.send_from_one_address(&run[..run.len().min(BATCH)]);
                outcome = sent.map(drop).and(outcome);
                run = &run[sent.unwrap_or(1).max(1)..];
            }
        }
        Ok(outcome?)
    }

    fn send_train(&self, train: &[Outgoing<'_>]) -> nix::Result<()> {
        let (Addresses { remote, local }, length) = (train[0].0, train[0].1.len() as u16);
        let (payloads, source): (Vec<_>, _) =
            (train.iter().map(|(_, bytes)| IoSlice::new(bytes)).collect(), self.source(local));
        let controls: Vec<_> = source
            .iter()
            .map(Source::as_control)
            .chain([ControlMessage::UdpGsoSegments(&length)])
            .collect();
        sendmsg(
            self.descriptor(),
            &payloads,
            &controls,
            MsgFlags::empty(),
            Some(&SockaddrStorage::from(remote)),
        )
        .map(drop)
    }

    fn send_from_one_address(&self, batch: &[Outgoing<'_>]) -> nix::Result<usize> {
        let mut headers = MultiHeaders::preallocate(batch.len(), self.control_space());
        let payloads: Vec<_> = batch.iter().map(|(_, bytes)| [IoSlice::new(bytes)]).collect();
        let remotes: Vec<Option<SockaddrStorage>> =
            batch.iter().map(|(addresses, _)| Some(addresses.remote.into())).collect();
        let source = self.source(batch[0].0.local);
        let control = source.as_ref().map(Source::as_control);
        Ok(sendmmsg(
            self.descriptor(),
            &mut headers,
            &payloads,
            remotes,
            control.as_slice(),
            MsgFlags::empty(),
        )?
        .count())
    }

    /// `None` where the binding says it.
    fn source(&self, local: IpAddr) -> Option<Source> {
        self.address.ip().is_unspecified().then(|| match local {
            IpAddr::V4(local) => {
                let local = libc::in_addr { s_addr: u32::from(local).to_be() };
                Source::V4(libc::in_pktinfo {
                    ipi_ifindex: 0,
                    ipi_spec_dst: local,
                    ipi_addr: local,
                })
            }
            IpAddr::V6(local) => Source::V6(libc::in6_pktinfo {
                ipi6_addr: libc::in6_addr { s6_addr: local.octets() },
                ipi6_ifindex: 0,
            }),
        })
    }
}

type Outgoing<'a> = (Addresses, &'a [u8]);

/// The address that a datagram is to leave from.
enum Source {
    V4(libc::in_pktinfo),
    V6(libc::in6_pktinfo),
}

impl Source {
    fn as_control(&self) -> ControlMessage<'_> {
        match self {
            Self::V4(info) => ControlMessage::Ipv4PacketInfo(info),
            Self::V6(info) => ControlMessage::Ipv6PacketInfo(info),
        }
    }
}

fn addresses_of(datagram: &RecvMsg<'_, '_, SockaddrStorage>, bound: IpAddr) -> Option<Addresses> {
    let from = datagram.address?;
    let v4 = from.as_sockaddr_in().map(|from| SocketAddr::from(*from));
    let remote = v4.or(from.as_sockaddr_in6().map(|from| SocketAddr::from(*from)))?;
    if !bound.is_unspecified() {
        return Some(Addresses { remote, local: bound });
    }
    let local = datagram.cmsgs().ok()?.find_map(|control| match control {
        ControlMessageOwned::Ipv4PacketInfo(info) => {
            Some(Ipv4Addr::from(u32::from_be(info.ipi_spec_dst.s_addr)).into())
        }
        ControlMessageOwned::Ipv6PacketInfo(info) => Some(info.ipi6_addr.s6_addr.into()),
        _ => None,
    })?;
    Some(Addresses { remote, local })
}

/// `[::]` takes IPv6 only, so that it can be listed beside `0.0.0.0`.
fn open(address: SocketAddr) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), Type::DGRAM, None)?;
    if address.is_ipv6() {
        socket.set_only_v6(true)?;
    }
    socket.set_nonblocking(true)?;
    socket.set_recv_buffer_size(BUFFER_SIZE)?;
    socket.set_send_buffer_size(BUFFER_SIZE)?;
    Ok(socket)
}

pub(crate) fn bind_udp(address: SocketAddr) -> io::Result<tokio::net::UdpSocket> {
    let socket = open(address)?;
    socket.bind(&address.into())?;
    tokio::net::UdpSocket::from_std(socket.into())
}

/// A socket that hears from `to` alone. With no address to send `from`, the kernel chooses.
pub(crate) fn connect_udp(
    to: SocketAddr,
    from: Option<IpAddr>,
) -> io::Result<tokio::net::UdpSocket> {
    let any =
        if to.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    let socket = open(to)?;
    socket.bind(&SocketAddr::new(from.unwrap_or(any), 0).into())?;
    socket.connect(&to.into())?;
    tokio::net::UdpSocket::from_std(socket.into())
}

#[test]
fn datagrams_that_leave_together_arrive_one_by_one_from_the_address_given() {
    let receiver = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
    receiver.set_read_timeout(Some(std::time::Duration::from_secs(60))).unwrap();
    let addresses =
        Addresses { remote: receiver.local_addr().unwrap(), local: [127, 0, 0, 3].into() };
    let mut sent: Vec<Vec<u8>> =
        (0..70).map(|number| vec![number; if number % 60 == 3 { 30 } else { 20 }]).collect();
    let mut sender = DatagramSocket::bind("0.0.0.0:0".parse().unwrap(), 1).unwrap();
    sender.send(&sent.iter().map(|bytes| (addresses, &bytes[..])).collect::<Vec<_>>()).unwrap();
    while !sent.is_empty() {
        let mut bytes = [0; 4096];
        let (length, from) = receiver.recv_from(&mut bytes).unwrap();
        assert_eq!(from.ip(), addresses.local);
        sent.remove(sent.iter().position(|one| *one == bytes[..length]).unwrap());
    }
}
