//! Accepts connections and sees them as far as their first message: RFC 6733 section 5.6.1.

use std::collections::{HashMap, VecDeque};
use std::io::{
    self,
    ErrorKind::{ConnectionReset, NotConnected, UnexpectedEof},
};
use std::net::{SocketAddr, ToSocketAddrs};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use anyhow::Context;
use socket2::{Domain, Socket, Type};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use tokio::net::TcpListener;
use tokio::task::{AbortHandle, JoinSet};
use tokio::time::timeout;

use super::{Connection, Endpoint, Protocol, Stack, TlsRole, sctp};
use crate::diameter::{Header, command};
use crate::throttle::{Throttle, warn_throttled};

const BACKLOG: i32 = 4096;
/// All that a peer which has not yet named itself can make us hold.
pub(crate) const MAX_FIRST_MESSAGE: usize = 64 << 10;
/// At the cap, newcomers wait for a handshake to finish, but not once that takes this long.
const GRACE: Duration = Duration::from_millis(500);
const ACCEPT_RETRY: Duration = Duration::from_millis(100);

#[derive(Clone, Copy)]
pub(crate) struct HandshakeLimits {
    pub count: usize,
    pub time: Duration,
}

/// What a connection must send before it counts as established.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Greeting {
    Cer,
    /// Its TLS handshake is enough.
    None,
}

pub(crate) struct Listener {
    socket: AsyncFd<Socket>,
    stack: Stack,
    greeting: Greeting,
    /// With the addresses and port really bound.
    pub endpoint: Endpoint,
}

impl Listener {
    pub fn bind(endpoint: &Endpoint, stack: &Stack, greeting: Greeting) -> anyhow::Result<Self> {
        let resolve = |host: &String| {
            (&**host, endpoint.port)
                .to_socket_addrs()?
                .next()
                .ok_or(io::Error::other("the name has no address"))
        };
        let bind = || {
            let addresses = endpoint.hosts.iter().map(resolve).collect::<io::Result<Vec<_>>>()?;
            let socket = match endpoint.protocol {
                Protocol::Tcp | Protocol::Radius => listen_tcp(addresses[0])?,
                Protocol::Sctp => {
                    listen(sctp::socket(&addresses, stack, endpoint.tls)?, |socket| {
                        sctp::bind(socket, &addresses)
                    })?
                }
            };
            let hosts = addresses.iter().map(|address| address.ip().to_string()).collect();
            let port = socket.local_addr()?.as_socket().map_or(endpoint.port, |bound| bound.port());
            let endpoint = Endpoint { hosts, port, ..endpoint.clone() };
            io::Result::Ok(Self {
                socket: super::socket::watch(socket)?,
                stack: stack.clone(),
                greeting,
                endpoint,
            })
        };
        bind().with_context(|| format!("cannot listen on {endpoint}"))
    }

    /// Gives `arrived` each connection with its first message. Runs until it is dropped.
    pub async fn run<F>(
        self,
        limits: impl Fn() -> HandshakeLimits,
        arrived: impl Fn(Connection, Vec<u8>) -> F + Clone + Send + 'static,
    ) where
        F: Future<Output = ()> + Send,
    {
        let throttle = Arc::new(Mutex::new(Throttle::default()));
        let mut handshakes = Handshakes::default();
        loop {
            let (socket, from) =
                accept_with(|| self.socket.async_io(Interest::READABLE, Socket::accept)).await;
            let Some(from) = from.as_socket() else { continue };
            let limits = limits();
            if let Some(evicted) = handshakes.make_room(limits.count).await {
                complain(&throttle, evicted, "too many connections are in their handshake");
            }
            let (endpoint, stack, arrived) =
                (self.endpoint.clone(), self.stack.clone(), arrived.clone());
            let (throttle, greeting) = (throttle.clone(), self.greeting);
            handshakes.start(from, async move {
                match timeout(limits.time, handshake(socket, &endpoint, &stack, greeting)).await {
                    Ok(Ok((connection, first))) => arrived(connection, first).await,
                    // Health checks connect and leave without a word.
                    Ok(Err(error))
                        if matches!(
                            error.kind(),
                            UnexpectedEof | NotConnected | ConnectionReset
                        ) =>
                    {
                        tracing::debug!(%from, "connection closed before its CER");
                    }
                    Ok(Err(error)) => complain(&throttle, from, &error.to_string()),
                    Err(_) => {
                        let awaited = if greeting == Greeting::Cer { "CER" } else { "handshake" };
                        complain(&throttle, from, &format!("no {awaited} within {:?}", limits.time))
                    }
                }
            });
        }
    }
}

async fn handshake(
    socket: Socket,
    endpoint: &Endpoint,
    stack: &Stack,
    greeting: Greeting,
) -> io::Result<(Connection, Vec<u8>)> {
    let socket = super::socket::Socket::new(socket, endpoint, false)?;
    let mut connection =
        Connection::start(socket, endpoint.tls.then_some(TlsRole::Server), stack).await?;
    if greeting == Greeting::None {
        return Ok((connection, Vec::new()));
    }
    let is_cer = |header: &[u8]| Header::of(header).command == command::CAPABILITIES_EXCHANGE;
    let first = connection.read_first(MAX_FIRST_MESSAGE, is_cer).await?;
    Ok((connection, first))
}

fn complain(throttle: &Mutex<Throttle>, from: SocketAddr, reason: &str) {
    if let Ok(mut throttle) = throttle.lock() {
        warn_throttled!(throttle, Instant::now(), %from, "connection dropped: {reason}");
    }
}

#[derive(Default)]
struct Handshakes {
    tasks: JoinSet<()>,
    oldest_first: VecDeque<(Instant, SocketAddr, AbortHandle)>,
    /// Since when we have been at the cap with none finishing.
    stuck_since: Option<Instant>,
}

impl Handshakes {
    fn start(&mut self, from: SocketAddr, task: impl Future<Output = ()> + Send + 'static) {
        self.oldest_first.push_back((Instant::now(), from, self.tasks.spawn(task)));
    }

    /// Returns whose connection had to go, if any: the oldest from the address with the most.
    async fn make_room(&mut self, cap: usize) -> Option<SocketAddr> {
        while self.tasks.try_join_next().is_some() {}
        self.oldest_first.retain(|(.., task)| !task.is_finished());
        let stuck_since = self.stuck_since.take().unwrap_or_else(Instant::now);
        let (oldest, ..) = self.oldest_first.front().filter(|_| self.oldest_first.len() >= cap)?;
        let deadline = stuck_since.min(*oldest) + GRACE;
        if deadline > Instant::now() {
            tokio::time::timeout_at(deadline.into(), self.tasks.join_next()).await.err()?;
        }
        self.stuck_since = Some(stuck_since);

        let mut counts = HashMap::<_, usize>::new();
        self.oldest_first
            .iter()
            .for_each(|(_, from, _)| *counts.entry(from.ip()).or_default() += 1);
        let most = counts.values().max();
        let victim =
            self.oldest_first.iter().position(|(_, from, _)| counts.get(&from.ip()) == most)?;
        let (_, from, task) = self.oldest_first.remove(victim)?;
        task.abort();
        self.tasks.join_next().await;
        Some(from)
    }
}

pub(crate) fn bind_tcp(address: SocketAddr) -> io::Result<TcpListener> {
    TcpListener::from_std(listen_tcp(address)?.into())
}

/// `[::]` takes IPv6 only, so that it can be listed beside `0.0.0.0`.
fn listen_tcp(address: SocketAddr) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    if address.is_ipv6() {
        socket.set_only_v6(true)?;
    }
    listen(socket, |socket| socket.bind(&address.into()))
}

fn listen(socket: Socket, bind: impl FnOnce(&Socket) -> io::Result<()>) -> io::Result<Socket> {
    socket.set_reuse_address(true)?;
    socket.set_nonblocking(true)?;
    bind(&socket)?;
    socket.listen(BACKLOG)?;
    Ok(socket)
}

/// Waits out failures, such as having no file descriptor to spare.
pub(crate) async fn accept_with<T, F: Future<Output = io::Result<T>>>(accept: impl Fn() -> F) -> T {
    let mut throttle = Throttle::default();
    loop {
        match accept().await {
            Ok(accepted) => return accepted,
            Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => continue,
            Err(error) => warn_throttled!(throttle, Instant::now(), "cannot accept: {error}"),
        }
        tokio::time::sleep(ACCEPT_RETRY).await;
    }
}
