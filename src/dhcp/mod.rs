//! Leases from DHCP servers, for clients that are elsewhere: we are their relay agent, and play
//! their part too. RFC 2131, with the link selection of RFC 3527 and RFC 3011.

mod message;

use std::net::{Ipv4Addr, SocketAddr, SocketAddrV4};
use std::str::FromStr;
use std::sync::{Arc, Mutex, MutexGuard, Weak};
use std::time::Duration;

use anyhow::Context;
use dhcproto::v4::MessageType;
use foldhash::HashMap;
use serde::Deserialize;
use tokio::net::UdpSocket;
use tokio::sync::mpsc;
use tokio::task::AbortHandle;
use tokio::time::{Instant, timeout_at};

use crate::lock::lock;
use crate::random;
use crate::text::one_or_many;
use crate::transport::bind_udp;
use message::{Question, Reply};

const PORT: u16 = 67;
const MAX_EXCHANGES: usize = 4096;
/// How many addresses that are in use a client declines before it gives up.
const MAX_DECLINES: usize = 5;
/// After each copy. A login waits for them, so they are shorter than those of RFC 2131 section 4.1.
const WAITS: [Duration; 2] = [Duration::from_millis(700), Duration::from_millis(1400)];

/// A server's or a relay agent's, on port 67 unless it has one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Address(pub SocketAddrV4);

impl FromStr for Address {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let address = text.parse().or(text.parse().map(|ip| SocketAddrV4::new(ip, PORT))).ok();
        let address = address
            .filter(|address| !address.ip().is_unspecified() && !address.ip().is_broadcast());
        address.map(Self).ok_or_else(|| {
            format!("{text:?} is not one host's IPv4 address, with or without a port")
        })
    }
}

crate::text::deserialize_from_str!(Address);

/// Where leases come from.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Source {
    #[serde(deserialize_with = "one_or_many")]
    pub servers: Vec<Address>,
    /// An address in the subnet to lease from, where that is not the relay agent's own.
    pub link: Option<Ipv4Addr>,
    #[serde(default)]
    pub link_option: LinkOption,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum LinkOption {
    /// RFC 3527.
    #[default]
    Relay,
    /// RFC 3011.
    Subnet,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Client {
    pub source: Arc<Source>,
    pub identifier: String,
}

/// An address, and the server that has given it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Binding {
    pub address: Ipv4Addr,
    pub server: Ipv4Addr,
}

#[derive(Clone, Debug)]
pub(crate) struct Granted {
    pub binding: Binding,
    pub seconds: u32,
    pub name_servers: Vec<Ipv4Addr>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Denied {
    #[error("no DHCP server has offered an address")]
    Silence,
    #[error("the DHCP server has refused the address")]
    Nak,
    #[error("no DHCP server has offered {0}")]
    NotOffered(Ipv4Addr),
    #[error("DHCP has given no address but {0} or others that are in use")]
    InUse(Ipv4Addr),
    #[error("too many DHCP exchanges are under way")]
    Busy,
}

/// By transaction id.
type Waiting = HashMap<u32, (Arc<Source>, mpsc::Sender<Reply>)>;

pub(crate) struct Relay {
    socket: Arc<UdpSocket>,
    own: Ipv4Addr,

    waiting: Mutex<Waiting>,
    listener: AbortHandle,
}

struct Exchange<'a> {
    relay: &'a Relay,
    client: &'a Client,
    id: u32,
    replies: mpsc::Receiver<Reply>,
}

impl Relay {
    pub fn start(Address(address): Address) -> anyhow::Result<Arc<Self>> {
        let socket = Arc::new(
            bind_udp(address.into())
                .with_context(|| format!("cannot listen on UDP {address} for DHCP"))?,
        );
        Ok(Arc::new_cyclic(|relay| Self {
            listener: tokio::spawn(listen(socket.clone(), relay.clone())).abort_handle(),
            socket,
            own: *address.ip(),
            waiting: Mutex::default(),
        }))
    }

    fn waiting(&self) -> MutexGuard<'_, Waiting> {
        lock(&self.waiting)
    }

    fn begin<'a>(&'a self, client: &'a Client) -> Result<Exchange<'a>, Denied> {
        let (mut waiting, (sender, replies)) = (self.waiting(), mpsc::channel(8));
        let mut ids = std::iter::repeat_with(|| u32::from_be_bytes(random::bytes()));
        let id = ids
            .find(|id| !waiting.contains_key(id))
            .filter(|_| waiting.len() < MAX_EXCHANGES)
            .ok_or(Denied::Busy)?;
        waiting.insert(id, (client.source.clone(), sender));
        Ok(Exchange { relay: self, client, id, replies })
    }

    /// Discover, Offer, Request and Ack. With `fixed`, no other address will do.
    ///
    /// `in_use` is what the earlier calls for this login have given, and the caller has found to
    /// be in use. The latest is declined first: RFC 2131 section 3.1. A login is waiting, so there
    /// is no pause after that.
    pub async fn allocate(
        &self,
        client: &Client,
        fixed: Option<Ipv4Addr>,
        in_use: &[Binding],
    ) -> Result<Granted, Denied> {
        let mut no_offer = fixed.map_or(Denied::Silence, Denied::NotOffered);
        if let Some(latest) = in_use.last() {
            no_offer = Denied::InUse(latest.address);
            // A declined address would be lost to the subscriber whose fixed one it is.
            if fixed.is_some() {
                return Err(no_offer);
            }
            self.notify(MessageType::Decline, client, *latest).await;
            if in_use.len() >= MAX_DECLINES {
                return Err(no_offer);
            }
        }
        let (mut exchange, all) = (self.begin(client)?, &client.source.servers[..]);
        let discover =
            Question { kind: MessageType::Discover, held: None, wanted: fixed, server: None };
        let is_offer = |reply: &Reply| {
            reply.kind == MessageType::Offer
                && fixed.is_none_or(|fixed| fixed == reply.binding.address)
                && in_use.iter().all(|declined| declined.address != reply.binding.address)
        };
        let offer = exchange.ask(&discover, [all; 2], is_offer).await;
        let offered = offer.ok_or(no_offer)?.binding;
        // All get the Request, from which the others learn that their offers are declined.
        let request = Question {
            kind: MessageType::Request,
            held: None,
            wanted: Some(offered.address),
            server: Some(offered.server),
        };
        let is_verdict = |reply: &Reply| {
            reply.binding.server == offered.server && reply.decides_on(offered.address)
        };
        exchange.ask(&request, [all; 2], is_verdict).await.ok_or(Denied::Silence)?.into_grant()
    }

    /// Asks its own server, and then all of them: RFC 2131 section 4.4.5.
    pub async fn renew(&self, client: &Client, binding: Binding) -> Result<Granted, Denied> {
        let request = Question {
            kind: MessageType::Request,
            held: Some(binding.address),
            wanted: None,
            server: None,
        };
        let rounds = [client.source.server_of(binding), &client.source.servers];
        let reply = self
            .begin(client)?
            .ask(&request, rounds, |reply| reply.decides_on(binding.address))
            .await;
        reply.ok_or(Denied::Silence)?.into_grant()
    }

    /// It has no reply. If it is lost, the lease runs out.
    pub async fn release(&self, client: &Client, binding: Binding) {
        self.notify(MessageType::Release, client, binding).await;
    }

    /// Sends a Release or a Decline, which name the address in different places: RFC 2131 table 5.
    async fn notify(&self, kind: MessageType, client: &Client, binding: Binding) {
        let notice = Question {
            kind,
            held: (kind == MessageType::Release).then_some(binding.address),
            wanted: (kind == MessageType::Decline).then_some(binding.address),
            server: Some(binding.server),
        };
        self.send(
            &notice.encode(client, u32::from_be_bytes(random::bytes()), self.own),
            client.source.server_of(binding),
        )
        .await;
    }

    async fn send(&self, message: &[u8], servers: &[Address]) {
        for Address(server) in servers {
            if let Err(error) = self.socket.send_to(message, server).await {
                tracing::debug!(%server, "a DHCP message could not be sent: {error}");
            }
        }
    }
}

impl Source {
    /// All of them, if its identifier is none of their addresses.
    fn server_of(&self, binding: Binding) -> &[Address] {
        self.servers
            .iter()
            .find(|known| *known.0.ip() == binding.server)
            .map_or(&self.servers, std::slice::from_ref)
    }
}

async fn listen(socket: Arc<UdpSocket>, relay: Weak<Relay>) {
    let mut room = vec![0; 4096];
    loop {
        if let Ok((length, SocketAddr::V4(from))) = socket.recv_from(&mut room).await
            && let Some((relay, reply)) = relay.upgrade().zip(Reply::decode(&room[..length]))
            && let Some((source, exchange)) = relay.waiting().get(&reply.id)
            && source.servers.iter().any(|server| server.0.ip() == from.ip())
        {
            let _ = exchange.try_send(reply);
        }
    }
}

impl Exchange<'_> {
    async fn ask(
        &mut self,
        question: &Question,
        rounds: [&[Address]; 2],
        is_wanted: impl Fn(&Reply) -> bool,
    ) -> Option<Reply> {
        let message = question.encode(self.client, self.id, self.relay.own);
        for (servers, wait) in rounds.into_iter().zip(WAITS) {
            self.relay.send(&message, servers).await;
            let deadline = Instant::now() + wait;
            while let Ok(Some(reply)) = timeout_at(deadline, self.replies.recv()).await {
                if reply.suits(self.client) && is_wanted(&reply) {
                    return Some(reply);
                }
            }
        }
        None
    }
}

impl Drop for Exchange<'_> {
    fn drop(&mut self) {
        self.relay.waiting().remove(&self.id);
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.listener.abort();
    }
}

#[cfg(any(test, fuzzing))]
pub(crate) fn fuzz(bytes: &[u8]) {
    drop(message::Reply::decode(bytes).map(message::Reply::into_grant));
}
