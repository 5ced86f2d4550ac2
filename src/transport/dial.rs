//! Reaches an endpoint's socket.

use std::io;
use std::net::{IpAddr, SocketAddr};

use socket2::{Domain, Type};
use tokio::io::Interest;

use tokio::time::{Instant, timeout};

use super::socket::{Socket, watch};
use super::{Endpoint, Protocol, Stack, sctp};

/// Tries each way to the endpoint, sharing the time so that a silent one cannot use it all.
/// `from` are the local addresses to use; with none, the kernel chooses.
pub(super) async fn connect(
    endpoint: &Endpoint,
    from: &[IpAddr],
    stack: &Stack,
    deadline: Instant,
) -> io::Result<Socket> {
    let ways = resolve(endpoint).await?;
    let mut failure = io::Error::other("the name has no address");
    for (tried, to) in ways.iter().enumerate() {
        let share = (deadline - Instant::now()) / (ways.len() - tried) as u32;
        match timeout(share, attempt(endpoint, from, to, stack)).await {
            Ok(Ok(socket)) => return Ok(socket),
            Ok(Err(error)) => failure = error,
            Err(_) => failure = io::ErrorKind::TimedOut.into(),
        }
    }
    Err(failure)
}

/// The addresses of one name may be different hosts, so they are separate ways. Several hosts in
/// an SCTP URL are one way with several paths.
async fn resolve(endpoint: &Endpoint) -> io::Result<Vec<Vec<SocketAddr>>> {
    let multi_homed = endpoint.protocol == Protocol::Sctp && endpoint.hosts.len() > 1;
    let mut addresses = Vec::new();
    for host in &endpoint.hosts {
        let found = tokio::net::lookup_host((&**host, endpoint.port)).await?;
        addresses.extend(found.take(if multi_homed { 1 } else { usize::MAX }));
    }
    Ok(if multi_homed {
        vec![addresses]
    } else {
        addresses.into_iter().map(|one| vec![one]).collect()
    })
}

async fn attempt(
    endpoint: &Endpoint,
    from: &[IpAddr],
    to: &[SocketAddr],
    stack: &Stack,
) -> io::Result<Socket> {
    let from: Vec<_> = from.iter().map(|address| SocketAddr::new(*address, 0)).collect();
    let socket = match endpoint.protocol {
        Protocol::Tcp | Protocol::Radius => {
            socket2::Socket::new(Domain::for_address(to[0]), Type::STREAM, None)?
        }
        Protocol::Sctp => sctp::socket(&[&from, to].concat(), stack, endpoint.tls)?,
    };
    socket.set_nonblocking(true)?;
    let cannot_bind =
        |error: io::Error| io::Error::new(error.kind(), format!("cannot use our address: {error}"));
    let started = match endpoint.protocol {
        Protocol::Tcp | Protocol::Radius => {
            from.first()
                .map_or(Ok(()), |from| socket.bind(&(*from).into()))
                .map_err(cannot_bind)?;
            socket.connect(&to[0].into())
        }
        Protocol::Sctp => {
            sctp::bind(&socket, &from).map_err(cannot_bind)?;
            sctp::connect(&socket, to)
        }
    };
    started.or_else(|error| {
        if error.raw_os_error() == Some(libc::EINPROGRESS) { Ok(()) } else { Err(error) }
    })?;

    let socket = watch(socket)?;
    let _settled = socket.ready(Interest::WRITABLE | Interest::ERROR).await?;
    match socket.get_ref().take_error()? {
        Some(error) => Err(error),
        None => Socket::new(socket.into_inner(), endpoint, true),
    }
}
