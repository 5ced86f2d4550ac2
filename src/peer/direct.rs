//! One connection to one peer, on the async runtime, with no routing and no reconnection.
//! The client and the command-line tools stand on it.

use std::time::Duration;

use anyhow::{Context, bail, ensure};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::timeout;

use super::{Limits, Local, Remote, Security};
use crate::diameter::framer::declared_length;
use crate::diameter::values::disconnect_cause;
use crate::diameter::{Header, Message, MessageBuilder, command, patch, result};
use crate::dictionary::Refusal;
use crate::transport::{Connection, Endpoint, Stack, TlsRole};

/// Whom to dial, and as whom.
#[derive(Clone)]
pub(crate) struct Target {
    pub local: Local,
    pub endpoint: Endpoint,
    /// If not given, any is accepted that the certificate for the endpoint's host also names.
    pub identity: Option<String>,
    /// Our addresses.
    pub from: Vec<std::net::IpAddr>,
    pub inband_tls: bool,
    pub stack: Stack,
    /// For the handshake, and for each answer.
    pub patience: Duration,
}

impl Target {
    /// With no address of our own named, and no in-band TLS.
    pub fn new(
        local: Local,
        endpoint: Endpoint,
        identity: Option<String>,
        stack: Stack,
        patience: Duration,
    ) -> Self {
        Self { local, endpoint, identity, from: Vec::new(), inband_tls: false, stack, patience }
    }
}

/// A wait that ended with the connection still up.
#[derive(Debug, thiserror::Error)]
#[error("no answer within {0:?}")]
pub(crate) struct Silence(Duration);

pub(crate) struct DirectLink {
    pub connection: Connection,
    pub remote: Remote,
    local: Local,
    patience: Duration,
    last_hop_by_hop: u32,
    /// Kept here, so that giving up a wait never loses or cuts a message.
    unread: Vec<u8>,
    unsent: Vec<u8>,
}

impl DirectLink {
    /// Connects and exchanges capabilities.
    pub async fn open(target: &Target) -> anyhow::Result<Self> {
        let mut link = Self::connect(target).await?;
        let failed = || format!("the capabilities exchange with {} failed", target.endpoint);
        let cea = link.request(&link.cer(target).into_bytes()).await.with_context(failed)?;
        link.accept_cea(&cea, target).await.with_context(failed)
    }

    /// Connects, and says nothing yet.
    pub async fn connect(target: &Target) -> anyhow::Result<Self> {
        let Target { local, endpoint, identity, from, stack, patience, .. } = target;
        let name = identity.as_ref().unwrap_or(&endpoint.hosts[0]);
        let connection = Connection::dial(endpoint, name, from, stack, *patience).await;
        Ok(Self {
            connection: connection.with_context(|| format!("cannot connect to {endpoint}"))?,
            remote: Remote::default(),
            local: local.clone(),
            patience: *patience,
            last_hop_by_hop: fastrand::u32(..),
            unread: Vec::new(),
            unsent: Vec::new(),
        })
    }

    pub fn cer(&self, target: &Target) -> MessageBuilder {
        Security::of(&self.connection.info, target.inband_tls)
            .offer(self.local.cer(&self.connection.info))
    }

    /// Checks the CEA, and starts in-band TLS if that is called for.
    pub async fn accept_cea(mut self, cea: &Message, target: &Target) -> anyhow::Result<Self> {
        let info = &self.connection.info;
        let remote = self.local.process_cea(
            cea.as_bytes(),
            target.identity.as_deref(),
            info,
            target.inband_tls,
        );
        self.remote = remote.map_err(anyhow::Error::msg)?;
        if Security::of(info, target.inband_tls) == Security::Inband {
            ensure!(self.unread.is_empty(), "the peer sent clear text in place of a TLS handshake");
            let role = TlsRole::Client(
                target.identity.clone().unwrap_or(target.endpoint.hosts[0].clone()),
            );
            let handshake =
                Connection::secure(self.connection.into_stream().0, role, &target.stack);
            self.connection =
                timeout(self.patience, handshake).await.context("in-band TLS timed out")??;
            let certificate =
                self.connection.info.certificate.as_ref().context("no certificate")?;
            certificate.check_names(&self.remote.identity).map_err(anyhow::Error::msg)?;
        }
        Ok(self)
    }

    /// Sends a request and waits for its answer, serving the peer's watchdog meanwhile.
    pub async fn request(&mut self, request: &[u8]) -> anyhow::Result<Message> {
        let mut request = request.to_vec();
        let id = self.number(&mut request);
        self.unsent.extend(request);
        self.next_message(self.patience, |header| !header.is_request() && header.hop_by_hop == id)
            .await
    }

    /// Gives a request the next Hop-by-Hop id.
    pub fn number(&mut self, request: &mut [u8]) -> u32 {
        self.last_hop_by_hop = self.last_hop_by_hop.wrapping_add(1);
        patch::hop_by_hop(request, self.last_hop_by_hop);
        self.last_hop_by_hop
    }

    /// Sends any bytes.
    pub async fn send(&mut self, bytes: &[u8]) -> anyhow::Result<()> {
        self.unsent.extend_from_slice(bytes);
        timeout(self.patience, self.flush()).await.map_err(|_| Silence(self.patience))?
    }

    /// The next message that is `wanted`. Every request that comes is answered.
    pub async fn next_message(
        &mut self,
        patience: Duration,
        wanted: impl Fn(&Header) -> bool,
    ) -> anyhow::Result<Message> {
        let waiting = async {
            loop {
                self.flush().await?;
                let message = self.receive().await?;
                if message.header().is_request() {
                    self.unsent.extend(answer_unasked(&self.local, message.as_bytes()));
                }
                if wanted(&message.header()) {
                    return Ok(message);
                }
            }
        };
        timeout(patience, waiting).await.map_err(|_| Silence(patience))?
    }

    async fn flush(&mut self) -> anyhow::Result<()> {
        while !self.unsent.is_empty() {
            let written = self.connection.write(&self.unsent).await?;
            self.unsent.drain(..written);
        }
        Ok(self.connection.flush().await?)
    }

    async fn receive(&mut self) -> anyhow::Result<Message> {
        loop {
            if let Some(header) = self.unread.first_chunk() {
                let length = declared_length(header, Limits::default().message_size);
                let length = length.context("the peer sent a header that cannot be read")?;
                if length <= self.unread.len() {
                    let message = Message::parse(self.unread.drain(..length).collect());
                    return message.context("the peer sent a malformed message");
                }
            }
            self.unread.reserve(4096);
            if self.connection.read_buf(&mut self.unread).await? == 0 {
                bail!("the peer closed the connection");
            }
        }
    }

    /// The connection, and what has been read from it but not handled.
    pub fn into_parts(self) -> (Connection, Vec<u8>) {
        (self.connection, self.unread)
    }

    /// Sends a DPR and waits for the DPA.
    pub async fn close(mut self) -> anyhow::Result<()> {
        self.request(&self.local.dpr(disconnect_cause::REBOOTING).into_bytes()).await?;
        // The peer may have closed first, which is as good.
        let _ = self.connection.shutdown().await;
        Ok(())
    }
}

/// The answer of an end that serves no application.
pub(crate) fn answer_unasked(local: &Local, request: &[u8]) -> Vec<u8> {
    let refusal = match Header::of(request).command {
        command::DEVICE_WATCHDOG | command::DISCONNECT_PEER => None,
        _ => Some(Refusal::new(result::COMMAND_UNSUPPORTED, "this client serves no requests")),
    };
    local.answer(request, refusal.as_ref()).into_bytes()
}
