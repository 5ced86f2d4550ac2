//! Kernel SCTP, on one-to-one sockets: RFC 6733 section 2.1.1, and RFC 3436 under TLS.

mod association;
mod calls;

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use serde::Deserialize;
use socket2::{Domain, Socket, Type};

use crate::text::duration;

pub(super) use association::Association;
pub(super) use calls::{bind, connect};

/// We never read more streams than this, which bounds what a peer can make the kernel allocate.
const MAX_INBOUND_STREAMS: u16 = 1024;

/// `[sctp]`
#[derive(Clone, Copy, Debug, Deserialize, PartialEq, Eq)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct SctpSettings {
    /// Outbound, in clear text. The peer may grant fewer.
    pub streams: u16,
    #[serde(deserialize_with = "duration")]
    pub heartbeat: Duration,
    #[serde(deserialize_with = "duration")]
    pub rto_initial: Duration,
    #[serde(deserialize_with = "duration")]
    pub rto_min: Duration,
    #[serde(deserialize_with = "duration")]
    pub rto_max: Duration,
    /// Before a path counts as unreachable.
    pub path_retransmissions: u16,
}

/// Quicker than the kernel's, so that a lost path costs less than `timers.failover`.
impl Default for SctpSettings {
    fn default() -> Self {
        Self {
            streams: 16,
            heartbeat: Duration::from_secs(10),
            rto_initial: Duration::from_secs(1),
            rto_min: Duration::from_millis(500),
            rto_max: Duration::from_secs(5),
            path_retransmissions: 4,
        }
    }
}

/// Fails, saying what to do, if the kernel has no SCTP.
pub(crate) fn check_sctp_support() -> io::Result<()> {
    create(Domain::IPV4).map(drop)
}

fn create(domain: Domain) -> io::Result<Socket> {
    Socket::new(domain, Type::STREAM, Some(libc::IPPROTO_SCTP.into())).map_err(|error| match error
        .raw_os_error()
    {
        Some(libc::EPROTONOSUPPORT | libc::ESOCKTNOSUPPORT) => io::Error::new(
            io::ErrorKind::Unsupported,
            "this kernel has no SCTP; load it with `modprobe sctp` as root (on Red Hat \
             systems, install kernel-modules-extra first; in a container, load it on the host)",
        ),
        _ => error,
    })
}

/// A socket that can use all of `addresses`. Associations that it accepts inherit its settings.
pub(super) fn socket(
    addresses: &[SocketAddr],
    stack: &super::Stack,
    tls: bool,
) -> io::Result<Socket> {
    let socket = create(if addresses.iter().any(SocketAddr::is_ipv6) {
        Domain::IPV6
    } else {
        Domain::IPV4
    })?;
    if addresses.iter().any(SocketAddr::is_ipv6) {
        socket.set_only_v6(addresses.iter().all(SocketAddr::is_ipv6))?;
    }
    // RFC 3436 wants a TLS connection on each stream pair, so we offer one pair.
    let (outbound, inbound) = if tls { (1, 1) } else { (stack.sctp.streams, MAX_INBOUND_STREAMS) };
    calls::set_streams(&socket, outbound, inbound)?;
    calls::set_timers(&socket, &stack.sctp)?;
    calls::set_nodelay(&socket)?;
    calls::subscribe_to_changes(&socket)?;
    calls::grow_buffers(&socket, stack.message_size)?;
    Ok(socket)
}
