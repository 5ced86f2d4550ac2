//! The SCTP socket calls of Linux, with the layouts of <linux/sctp.h>.

use std::io::{self, IoSlice, IoSliceMut};
use std::net::{IpAddr, SocketAddr};
use std::os::fd::AsRawFd;
use std::time::Duration;

use libc::{IPPROTO_SCTP, SOL_SOCKET, c_int};
use rustix::net::{RecvAncillaryBuffer, RecvFlags, recvmsg};
use socket2::{MsgHdr, Socket};

use super::SctpSettings;

const SCTP_SOCKOPT_BINDX_ADD: c_int = 100;
const SCTP_GET_LOCAL_ADDRS: c_int = 109;
const SCTP_SOCKOPT_CONNECTX: c_int = 110;
const SPP_HB_ENABLE: u32 = 1;
const SOCKADDR_IN_LEN: usize = 16;
const SOCKADDR_IN6_LEN: usize = 28;

#[expect(unsafe_code, reason = "no crate that we can use wraps SCTP's socket options")]
fn set(socket: &Socket, level: c_int, name: c_int, value: &[u8]) -> io::Result<()> {
    let (pointer, length) = (value.as_ptr().cast(), value.len() as libc::socklen_t);
    // SAFETY: the kernel reads at most `length` bytes at `pointer`, and no option that this
    // file names holds a further pointer.
    match unsafe { libc::setsockopt(socket.as_raw_fd(), level, name, pointer, length) } {
        -1 => Err(io::Error::last_os_error()),
        _ => Ok(()),
    }
}

#[expect(unsafe_code, reason = "no crate that we can use wraps SCTP's socket options")]
fn get(socket: &Socket, level: c_int, name: c_int, value: &mut [u8]) -> io::Result<()> {
    let (pointer, mut length) = (value.as_mut_ptr().cast(), value.len() as libc::socklen_t);
    // SAFETY: the kernel writes at most `length` bytes at `pointer`, and any bytes are valid there.
    match unsafe { libc::getsockopt(socket.as_raw_fd(), level, name, pointer, &raw mut length) } {
        -1 => Err(io::Error::last_os_error()),
        _ => Ok(()),
    }
}

/// The bytes of a field, or zeros where the structure is too short.
fn field<const N: usize>(structure: &[u8], at: usize) -> [u8; N] {
    structure.get(at..).and_then(<[u8]>::first_chunk).copied().unwrap_or([0; N])
}

/// `struct sctp_initmsg`
pub(super) fn set_streams(socket: &Socket, outbound: u16, inbound: u16) -> io::Result<()> {
    set(
        socket,
        IPPROTO_SCTP,
        libc::SCTP_INITMSG,
        [outbound, inbound, 0, 0].map(u16::to_ne_bytes).as_flattened(),
    )
}

/// `struct sctp_rtoinfo`, and the packed `struct sctp_paddrparams`.
pub(super) fn set_timers(socket: &Socket, settings: &SctpSettings) -> io::Result<()> {
    let millis = |time: Duration| u32::try_from(time.as_millis()).unwrap_or(u32::MAX).to_ne_bytes();
    let rto = [Duration::ZERO, settings.rto_initial, settings.rto_max, settings.rto_min];
    set(socket, IPPROTO_SCTP, libc::SCTP_RTOINFO, rto.map(millis).as_flattened())?;
    let mut path = [0; 156];
    path[132..136].copy_from_slice(&millis(settings.heartbeat));
    path[136..138].copy_from_slice(&settings.path_retransmissions.to_ne_bytes());
    path[146..150].copy_from_slice(&SPP_HB_ENABLE.to_ne_bytes());
    set(socket, IPPROTO_SCTP, libc::SCTP_PEER_ADDR_PARAMS, &path)
}

pub(super) fn set_nodelay(socket: &Socket) -> io::Result<()> {
    set(socket, IPPROTO_SCTP, libc::SCTP_NODELAY, &c_int::to_ne_bytes(1))
}

/// `struct sctp_event_subscribe`: the association's changes and its paths'. The notice of an
/// ABORT also wakes a reader that waits only for input.
pub(super) fn subscribe_to_changes(socket: &Socket) -> io::Result<()> {
    set(socket, IPPROTO_SCTP, libc::SCTP_EVENTS, &[0, 1, 1])
}

/// SCTP's buffers do not grow by themselves, as TCP's do. Only a privileged process may go past
/// net.core.wmem_max and rmem_max.
pub(super) fn grow_buffers(socket: &Socket, size: usize) -> io::Result<()> {
    // The kernel doubles what it is asked for.
    let half = (size.div_ceil(2) as c_int).to_ne_bytes();
    for (now, forced, plain) in [
        (socket.send_buffer_size()?, libc::SO_SNDBUFFORCE, libc::SO_SNDBUF),
        (socket.recv_buffer_size()?, libc::SO_RCVBUFFORCE, libc::SO_RCVBUF),
    ] {
        if now < size {
            set(socket, SOL_SOCKET, forced, &half)
                .or_else(|_| set(socket, SOL_SOCKET, plain, &half))?;
        }
    }
    Ok(())
}

/// Whether anything sent is not yet acknowledged.
pub(super) fn has_unacknowledged(socket: &Socket) -> io::Result<bool> {
    let mut memory = [0; 32];
    get(socket, SOL_SOCKET, libc::SO_MEMINFO, &mut memory)?;
    Ok(field::<4>(&memory, 4 * libc::SK_MEMINFO_WMEM_QUEUED as usize) != [0; 4])
}

/// `sctp_bindx`. With port 0, the addresses share the port that the first is given.
pub(in crate::transport) fn bind(socket: &Socket, addresses: &[SocketAddr]) -> io::Result<()> {
    let Some((first, others)) = addresses.split_first() else { return Ok(()) };
    set(socket, IPPROTO_SCTP, SCTP_SOCKOPT_BINDX_ADD, &pack(&[*first]))?;
    let port = socket.local_addr()?.as_socket().map_or(0, |bound| bound.port());
    (others.iter().map(|other| pack(&[SocketAddr::new(other.ip(), port)])))
        .try_for_each(|other| set(socket, IPPROTO_SCTP, SCTP_SOCKOPT_BINDX_ADD, &other))
}

/// `sctp_connectx`
pub(in crate::transport) fn connect(socket: &Socket, addresses: &[SocketAddr]) -> io::Result<()> {
    set(socket, IPPROTO_SCTP, SCTP_SOCKOPT_CONNECTX, &pack(addresses))
}

fn pack(addresses: &[SocketAddr]) -> Vec<u8> {
    let one = |address: &SocketAddr| {
        let (family, rest) = match address {
            SocketAddr::V4(v4) => (libc::AF_INET, [&v4.ip().octets()[..], &[0; 8]].concat()),
            SocketAddr::V6(v6) => (
                libc::AF_INET6,
                [&[0; 4], &v6.ip().octets()[..], &v6.scope_id().to_ne_bytes()].concat(),
            ),
        };
        [&(family as u16).to_ne_bytes()[..], &address.port().to_be_bytes(), &rest].concat()
    };
    addresses.iter().flat_map(one).collect()
}

/// The address of the `sockaddr` at the start of `bytes`, and that structure's length.
fn unpack(bytes: &[u8]) -> Option<(IpAddr, usize)> {
    match c_int::from(u16::from_ne_bytes(field(bytes, 0))) {
        libc::AF_INET => Some((field::<4>(bytes, 4).into(), SOCKADDR_IN_LEN)),
        libc::AF_INET6 => {
            Some((IpAddr::from(field::<16>(bytes, 8)).to_canonical(), SOCKADDR_IN6_LEN))
        }
        _ => None,
    }
}

pub(super) struct Status {
    pub outbound_streams: u16,
    pub local_addresses: Vec<IpAddr>,
    pub primary_path: Option<IpAddr>,
}

/// `struct sctp_status`, then `struct sctp_getaddrs` for the same association.
pub(super) fn status(socket: &Socket) -> io::Result<Status> {
    let mut status = [0; 176];
    // The association may have ended already.
    get(socket, IPPROTO_SCTP, libc::SCTP_STATUS, &mut status)
        .map_err(|_| io::ErrorKind::NotConnected)?;
    let mut list = vec![0; 16 << 10];
    list[..4].copy_from_slice(&status[..4]);
    get(socket, IPPROTO_SCTP, SCTP_GET_LOCAL_ADDRS, &mut list)?;
    let mut at = 8;
    let next = || unpack(list.get(at..)?).map(|(address, length)| (at += length, address).1);
    let local_addresses =
        std::iter::from_fn(next).take(u32::from_ne_bytes(field(&list, 4)) as usize).collect();
    Ok(Status {
        outbound_streams: u16::from_ne_bytes(field(&status, 18)),
        local_addresses,
        primary_path: unpack(&status[28..]).map(|(address, _)| address),
    })
}

/// Sends one ordered message, with `struct sctp_sndinfo` behind a `struct cmsghdr`.
pub(super) fn send(
    socket: &Socket,
    message: &[u8],
    stream: u16,
    payload_id: u32,
) -> io::Result<usize> {
    let mut control = [0; 32];
    control[..8].copy_from_slice(&32u64.to_ne_bytes());
    control[8..12].copy_from_slice(&IPPROTO_SCTP.to_ne_bytes());
    control[12..16].copy_from_slice(&libc::SCTP_SNDINFO.to_ne_bytes());
    control[16..18].copy_from_slice(&stream.to_ne_bytes());
    // The kernel puts this field on the wire as it is.
    control[20..24].copy_from_slice(&payload_id.to_be_bytes());
    socket.sendmsg(
        &MsgHdr::new().with_buffers(&[IoSlice::new(message)]).with_control(&control),
        libc::MSG_NOSIGNAL,
    )
}

pub(super) struct Piece {
    pub length: usize,
    pub is_notice: bool,
    pub is_last: bool,
}

/// Reads a message or a notice, or as much of one as fits.
pub(super) fn receive(socket: &Socket, into: &mut [u8]) -> io::Result<Piece> {
    let read = recvmsg(
        socket,
        &mut [IoSliceMut::new(into)],
        &mut RecvAncillaryBuffer::default(),
        RecvFlags::empty(),
    )?;
    let has = |flag: c_int| read.flags.bits() & flag as u32 != 0;
    Ok(Piece {
        length: read.bytes,
        is_notice: has(libc::MSG_NOTIFICATION),
        is_last: has(libc::MSG_EOR),
    })
}

pub(super) enum Notice {
    Lost,
    Restarted,
    ShutDown,
    Path { address: IpAddr, reachable: bool },
}

/// `struct sctp_assoc_change` and `struct sctp_paddr_change`. `None` for what does not matter.
pub(super) fn parse_notice(notice: &[u8]) -> Option<Notice> {
    const ASSOCIATION_CHANGE: u16 = 0x8001;
    const PATH_CHANGE: u16 = 0x8002;
    match u16::from_ne_bytes(field(notice, 0)) {
        ASSOCIATION_CHANGE => match u16::from_ne_bytes(field(notice, 8)) {
            1 | 4 => Some(Notice::Lost),
            2 => Some(Notice::Restarted),
            3 => Some(Notice::ShutDown),
            _ => None,
        },
        PATH_CHANGE => match u32::from_ne_bytes(field(notice, 136)) {
            state @ (0 | 1) => {
                Some(Notice::Path { address: unpack(notice.get(8..)?)?.0, reachable: state == 0 })
            }
            _ => None,
        },
        _ => None,
    }
}
