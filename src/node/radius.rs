//! The gateway's sockets. The I/O thread reads and writes the listening UDP ones itself; every
//! other channel is a task on the async runtime.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Context;
use jiff::Timestamp;
use mio::unix::SourceFd;
use mio::{Interest, Registry, Token};
use slotmap::SecondaryMap;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::sync::mpsc;
use tokio::task::AbortHandle;

use super::errands::Errands;
use super::mailbox::{Input, Mailbox};
use crate::gateway::{ChannelId, Destination, Gateway, Path, RadiusSettings, Services};
use crate::radius::{HEADER_LEN, MAX_PACKET_LEN, Packet};
use crate::routing::Router;
use crate::throttle::{Throttle, warn_throttled};
use crate::transport::{Connection, ConnectionInfo, DatagramSocket, connect_udp};

/// Below the mailbox's token, and above any link's.
const FIRST_TOKEN: usize = usize::MAX - (1 << 17);
/// For one channel: its 256 requests, and as many replies.
const QUEUE_LENGTH: usize = 1024;
/// What one socket is read before the links have their turn.
const BATCHES_PER_TURN: usize = 8;
/// The longest that a connection waits before it reads the clock again, which may have been set.
const EXPIRY_CHECK: Duration = Duration::from_secs(60);

pub(super) struct Radius {
    pub gateway: Gateway,
    sockets: Vec<Listening>,
    channels: SecondaryMap<ChannelId, Task>,
    complaints: Throttle,
}

pub(super) struct Listening {
    socket: DatagramSocket,
    services: Services,
    is_readable: bool,
}

struct Task {
    packets: mpsc::Sender<Vec<u8>>,
    handle: AbortHandle,
}

impl Drop for Task {
    fn drop(&mut self) {
        self.handle.abort();
    }
}

/// A key of `[radius]`, and one of its addresses with the port that was really bound.
pub(crate) type Bound = (&'static str, SocketAddr);

/// Opens the UDP listeners. An address that several keys name is one socket.
pub(super) fn bind(settings: &RadiusSettings) -> anyhow::Result<(Vec<Listening>, Vec<Bound>)> {
    let (mut sockets, mut bound) = (Vec::<Listening>::new(), Vec::new());
    for (key, addresses) in settings.listeners().into_iter().filter(|(key, _)| *key != "tls") {
        for address in addresses.iter().map(|address| address.0) {
            let at = sockets
                .iter()
                .position(|listening| listening.socket.address == address)
                .unwrap_or(sockets.len());
            if at == sockets.len() {
                let socket = DatagramSocket::bind(address, MAX_PACKET_LEN)
                    .with_context(|| format!("cannot listen on {address} for radius.{key}"))?;
                sockets.push(Listening {
                    socket,
                    services: Services::default(),
                    is_readable: true,
                });
            }
            let Listening { socket, services: Services { auth, acct, coa }, .. } = &mut sockets[at];
            (*auth, *acct, *coa) =
                (*auth || key == "auth", *acct || key == "acct", *coa || key == "coa");
            bound.push((key, socket.address));
        }
    }
    Ok((sockets, bound))
}

impl Radius {
    pub fn new(gateway: Gateway, sockets: Vec<Listening>, registry: &Registry) -> io::Result<Self> {
        for (listening, token) in sockets.iter().zip(FIRST_TOKEN..) {
            registry.register(
                &mut SourceFd(&listening.socket.descriptor()),
                Token(token),
                Interest::READABLE,
            )?;
        }
        Ok(Self {
            gateway,
            sockets,
            channels: SecondaryMap::new(),
            complaints: Throttle::default(),
        })
    }

    /// Returns whether the event is for one of our sockets.
    pub fn note(&mut self, Token(token): Token) -> bool {
        let listening = token.checked_sub(FIRST_TOKEN).and_then(|at| self.sockets.get_mut(at));
        listening.map(|listening| listening.is_readable = true).is_some()
    }

    pub fn has_input(&self) -> bool {
        self.sockets.iter().any(|listening| listening.is_readable)
    }

    pub fn read(&mut self, router: &mut Router, now: Instant) {
        for (Listening { socket, services, is_readable }, index) in self.sockets.iter_mut().zip(0..)
        {
            for _ in 0..BATCHES_PER_TURN {
                if !*is_readable {
                    break;
                }
                let more = socket.receive(|addresses, bytes| {
                    self.gateway.receive_datagram(router, (index, *services), addresses, bytes)
                });
                *is_readable = more.unwrap_or_else(|error| {
                    warn_throttled!(
                        self.complaints,
                        now,
                        "cannot read from {}: {error}",
                        socket.address
                    );
                    false
                });
            }
        }
    }

    pub fn adopt(&mut self, router: &mut Router, connection: Connection, errands: &Errands) {
        if let Some(channel) = self.gateway.accepted(router, connection.info.clone()) {
            let mailbox = errands.mailbox.clone();
            self.spawn(channel, errands, move |packets| async move {
                stream(connection, channel, packets, &mailbox).await
            });
        }
    }

    pub fn carry_out_orders(&mut self, errands: &Errands, now: Instant) {
        if self.gateway.orders().is_empty() {
            return;
        }
        for (channel, destination) in std::mem::take(&mut self.gateway.orders().open) {
            let own = errands.clone();
            self.spawn(channel, errands, move |packets| open(destination, channel, packets, own));
        }
        let orders = self.gateway.orders();
        for (listening, index) in self.sockets.iter_mut().zip(0..) {
            let datagrams = orders.packets().filter_map(|(path, bytes)| match path {
                Path::Datagram { socket, addresses } if socket == index => Some((addresses, bytes)),
                _ => None,
            });
            if let Err(error) = listening.socket.send(&datagrams.collect::<Vec<_>>()) {
                warn_throttled!(self.complaints, now, "a RADIUS reply was not sent: {error}");
            }
        }
        for (path, bytes) in orders.packets() {
            if let Path::Channel(channel) = path
                && let Some(task) = self.channels.get(channel)
                && let Err(mpsc::error::TrySendError::Full(_)) =
                    task.packets.try_send(bytes.to_vec())
            {
                warn_throttled!(
                    self.complaints,
                    now,
                    "a RADIUS packet was not sent: earlier ones have not been read"
                );
            }
        }
        orders.close.iter().for_each(|channel| drop(self.channels.remove(*channel)));
        orders.clear();
    }

    fn spawn<F>(
        &mut self,
        channel: ChannelId,
        errands: &Errands,
        work: impl FnOnce(mpsc::Receiver<Vec<u8>>) -> F,
    ) where
        F: Future<Output = io::Result<()>> + Send + 'static,
    {
        let (packets, queue) = mpsc::channel(QUEUE_LENGTH);
        let (work, mailbox) = (work(queue), errands.mailbox.clone());
        let task = errands.runtime.spawn(async move {
            let reason = match work.await {
                Err(error) if error.kind() != io::ErrorKind::UnexpectedEof => error.to_string(),
                _ => "the connection was closed".to_owned(),
            };
            mailbox
                .post(Input::gateway(move |gateway, router| {
                    gateway.closed(router, channel, &reason)
                }))
                .await;
        });
        self.channels.insert(channel, Task { packets, handle: task.abort_handle() });
    }
}

async fn open(
    destination: Destination,
    channel: ChannelId,
    packets: mpsc::Receiver<Vec<u8>>,
    errands: Errands,
) -> io::Result<()> {
    let mailbox = &errands.mailbox;
    match destination {
        Destination::Udp { to, from } => {
            datagrams(connect_udp(to, from)?, channel, packets, mailbox).await
        }
        Destination::Tls { to, identity, from } => {
            let (stack, patience) = errands.stack_and_patience();
            let connection =
                Connection::dial(&to, &identity, from.as_slice(), &stack, patience).await?;
            let info = connection.info.clone();
            mailbox.post(Input::gateway(move |gateway, _| gateway.connected(channel, info))).await;
            stream(connection, channel, packets, mailbox).await
        }
    }
}

async fn deliver(mailbox: &Arc<Mailbox>, channel: ChannelId, packet: Vec<u8>) {
    mailbox
        .post(Input::gateway(move |gateway, router| gateway.receive(router, channel, &packet)))
        .await;
}

/// An ICMP error ends it, and so fails its requests over at once.
async fn datagrams(
    socket: tokio::net::UdpSocket,
    channel: ChannelId,
    mut packets: mpsc::Receiver<Vec<u8>>,
    mailbox: &Arc<Mailbox>,
) -> io::Result<()> {
    let mut scratch = vec![0; MAX_PACKET_LEN];
    loop {
        tokio::select! {
            length = socket.recv(&mut scratch) => deliver(mailbox, channel, scratch[..length?].to_vec()).await,
            packet = packets.recv() => match packet {
                Some(packet) => _ = socket.send(&packet).await?,
                None => return Ok(()),
            },
        }
    }
}

async fn stream(
    connection: Connection,
    channel: ChannelId,
    mut packets: mpsc::Receiver<Vec<u8>>,
    mailbox: &Arc<Mailbox>,
) -> io::Result<()> {
    let expiry = until_expiry(connection.info.clone());
    let (reader, mut writer) = tokio::io::split(connection);
    let mut reader = BufReader::new(reader);
    let reading = async {
        loop {
            deliver(mailbox, channel, read_packet(&mut reader).await?).await;
        }
    };
    let writing = async {
        while let Some(packet) = packets.recv().await {
            // Some servers take one packet from each TLS record, and lose the rest.
            writer.write_all(&packet).await?;
            writer.flush().await?;
        }
        Ok(())
    };
    tokio::select! {
        ended = reading => ended,
        ended = writing => ended,
        error = expiry => Err(error),
    }
}

/// Waits until the peer's certificate has expired, and gives that as the connection's error.
async fn until_expiry(ConnectionInfo { certificate, remote, .. }: ConnectionInfo) -> io::Error {
    let Some(certificate) = certificate else { return std::future::pending().await };
    loop {
        let now = Timestamp::now();
        if let Err(reason) = certificate.check_expiry(now) {
            tracing::warn!(%remote, names = certificate.names(), "RADIUS connection closed: {reason}");
            return io::Error::other(reason);
        }
        let left = certificate.expires().duration_since(now).unsigned_abs();
        tokio::time::sleep(left.clamp(Duration::from_millis(100), EXPIRY_CHECK)).await;
    }
}

/// A header whose length cannot be believed is given alone, for the gateway to refuse.
async fn read_packet(reader: &mut (impl AsyncRead + Unpin)) -> io::Result<Vec<u8>> {
    let mut packet = vec![0; HEADER_LEN];
    reader.read_exact(&mut packet).await?;
    packet.resize(Packet::declared_length(&packet).unwrap_or(HEADER_LEN), 0);
    reader.read_exact(&mut packet[HEADER_LEN..]).await?;
    Ok(packet)
}
