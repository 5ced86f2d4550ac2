//! A running node: what a program can do with one.

mod assembly;
mod control;
mod demands;
mod errands;
mod loaded;
mod mailbox;
mod mobility;
mod radius;
mod reactor;
#[cfg(test)]
mod simulation;
mod state_id;

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use anyhow::{Context, anyhow};
use tokio::sync::{oneshot, watch};
use tokio::task::JoinSet;

use crate::admin::Control;
use crate::config::{Config, Settings};
use crate::diameter::{Message, MessageBuilder};
use crate::dictionary::Origin;
use crate::ggsn::Ggsn;
use crate::mobility::Role;
use crate::routing::{Application, Observer, Router};

use crate::Error;
use crate::transport::Endpoint;
use control::Controller;
pub(crate) use loaded::Loaded;
use mailbox::Input;

const PEER_POLL: Duration = Duration::from_millis(10);

/// A node that has not started yet.
pub struct NodeBuilder {
    settings: Settings,
    applications: Vec<Box<dyn Application>>,
    observer: Option<Observer>,
}

/// A running Diameter node. Dropping it starts a shutdown without waiting for the end.
pub struct Node {
    origin: Origin,
    pub(crate) controller: Controller,
    pub(crate) endpoints: Vec<Endpoint>,
    pub(crate) admin_address: Option<SocketAddr>,
    pub(crate) radius_addresses: Vec<radius::Bound>,
    listeners: JoinSet<()>,
    _admin: JoinSet<()>,
    /// Its sender goes when the I/O thread ends, and leaves `true` if the end was orderly.
    drained: watch::Receiver<bool>,
}

impl NodeBuilder {
    /// Serves an application of the program's own, beside the roles in the configuration.
    pub fn application(mut self, application: impl Application) -> Self {
        self.applications.push(Box::new(application));
        self
    }

    pub(crate) fn observer(self, observer: Observer) -> Self {
        Self { observer: Some(observer), ..self }
    }

    /// Opens the listeners and begins to dial. Handshakes run on the caller's Tokio runtime, and
    /// established connections on a thread of the node's own.
    pub async fn start(self) -> Result<Node, Error> {
        self.assemble().map_err(Error::new)
    }
}

impl Node {
    /// Prepares a node with the roles that `config` gives it.
    pub fn builder(config: Config) -> NodeBuilder {
        NodeBuilder { settings: config.0, applications: Vec::new(), observer: None }
    }

    /// The URLs that it listens on, with the ports that were really bound.
    pub fn listening_on(&self) -> Vec<String> {
        self.endpoints.iter().map(Endpoint::to_string).collect()
    }

    /// Starts a request for a new session: Session-Id, Origin-Host and Origin-Realm.
    pub fn new_request(&self, command: u32, application: u32) -> MessageBuilder {
        self.origin.new_request(command, application)
    }

    /// Routes a request like any other, with failover. If no peer answers in time, the answer
    /// is the node's own error, so this fails only when the node has stopped.
    pub async fn send(&self, request: &Message) -> Result<Message, Error> {
        let (request, (reply, answer)) = (request.clone(), oneshot::channel());
        self.controller
            .mailbox
            .post(Input::Call(Box::new(move |router| router.originate(&request, reply))))
            .await;
        answer.await.map_err(|_| Error::new(anyhow!("the node has stopped")))
    }

    /// Waits until requests can go to this peer. The error says what stands in the way.
    pub async fn wait_for_peer(&self, identity: &str, patience: Duration) -> Result<(), Error> {
        let started = Instant::now();
        loop {
            let snapshot = self.controller.snapshot().await.map_err(Error::new)?;
            match snapshot
                .peers
                .into_iter()
                .find(|peer| peer.identity.eq_ignore_ascii_case(identity))
            {
                Some(peer) if peer.is_open() => return Ok(()),
                _ if started.elapsed() < patience => tokio::time::sleep(PEER_POLL).await,
                peer => {
                    let why = peer
                        .and_then(|peer| peer.last_error)
                        .unwrap_or("it has not connected".into());
                    return Err(Error::new(anyhow!(
                        "{identity} is not open after {patience:?}: {why}"
                    )));
                }
            }
        }
    }

    /// Stops listening, finishes the requests in hand, and sends each peer a DPR.
    pub async fn shutdown(mut self) -> Result<(), Error> {
        if let Some(ggsn) = &self.controller.ggsn {
            ggsn.leave().await;
        }
        self.listeners.shutdown().await;
        if let Some(agents) = &self.controller.mobility {
            agents.leave().await;
        }
        self.controller.mailbox.post_now(Input::Call(Box::new(Router::drain)));
        self.stopped().await.map_err(Error::new)
    }

    pub(crate) fn ggsn(&self) -> Option<&Ggsn> {
        self.controller.ggsn.as_deref()
    }

    /// Where its Mobile IP agents listen.
    pub(crate) fn agent_addresses(&self) -> &[(Role, SocketAddr)] {
        self.controller.mobility.as_ref().map_or(&[], |agents| &agents.addresses)
    }

    pub(crate) async fn wait_for_reports(&self, patience: Duration) -> anyhow::Result<()> {
        let agents = self.controller.mobility.as_ref().context("it is no mobility agent")?;
        agents.wait_for_reports(patience).await
    }

    /// Waits for the I/O thread to end, which before a shutdown means that it has failed.
    pub(crate) async fn stopped(&mut self) -> anyhow::Result<()> {
        self.drained
            .wait_for(|drained| *drained)
            .await
            .map(drop)
            .map_err(|_| anyhow!("the I/O thread has failed"))
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        self.controller.ggsn.iter().for_each(|ggsn| ggsn.close());
        self.controller.mailbox.post_now(Input::Call(Box::new(Router::drain)));
    }
}
