//! A running node: the roles of a configuration, wired to sockets.

mod control;
mod demands;
mod errands;
mod mailbox;
mod mobility;
mod radius;
mod reactor;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, anyhow, ensure};
use tokio::sync::{oneshot, watch};
use tokio::task::JoinSet;

use crate::admin::Control;
use crate::cms::Cms;
use crate::config::{Config, Settings};
use crate::diameter::{Message, MessageBuilder, avp};
use crate::dictionary::Origin;
use crate::gateway::Gateway;
use crate::ggsn::Ggsn;
use crate::home::HomeServer;
use crate::mobility::Role;
use crate::peer::ApplicationId;
use crate::routing::{Application, Applications, Errand, Observer, Originate, ReplySink, Router};

use crate::trace::live::Feeder;
use crate::transport::{Endpoint, Greeting, Listener, Protocol, bind_tcp};
use crate::{Error, admin};
use control::Controller;
pub(crate) use control::Loaded;
use errands::Errands;
use mailbox::{Input, Mailbox};
use mobility::Mobility;
use reactor::Reactor;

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
        Ok(self.assemble()?)
    }

    fn assemble(self) -> anyhow::Result<Node> {
        let Self { settings, mut applications, observer } = self;
        let loaded = Arc::new(Loaded::new(settings)?);
        let Loaded { settings, stack, dictionary, .. } = &*loaded;
        let bind = |endpoint| Listener::bind(endpoint, stack, Greeting::Cer);
        let listeners =
            settings.node.listen.iter().map(bind).collect::<anyhow::Result<Vec<_>>>()?;
        let (radius_sockets, mut radius_addresses) = radius::bind(&settings.radius)?;
        let mut radius_listeners = Vec::new();
        for address in settings.radius.tls.iter().map(|address| address.0) {
            let hosts = vec![address.ip().to_string()];
            let endpoint =
                Endpoint { protocol: Protocol::Tcp, tls: true, hosts, port: address.port() };
            let listener = Listener::bind(&endpoint, stack, Greeting::None)?;
            radius_addresses.push(("tls", SocketAddr::new(address.ip(), listener.endpoint.port)));
            radius_listeners.push(listener);
        }
        let admin_socket = (settings.admin.as_ref())
            .map(|admin| {
                bind_tcp(admin.listen).with_context(|| format!("cannot listen on {}", admin.listen))
            })
            .transpose()?;
        let poll = mio::Poll::new()?;
        let (mailbox, inbox) = Mailbox::new(mio::Waker::new(poll.registry(), reactor::MAILBOX)?);
        let originate = originate_by(&mailbox);
        let started =
            loaded.home.as_ref().map(|home| HomeServer::start(home, settings.origin(), &originate));
        let (server, home) = started.transpose()?.unzip();
        applications.extend(server.map(|server| Box::new(server) as Box<dyn Application>));
        let mut served = served_by(&applications)?;
        let mobility = Mobility::start(&settings.mip, settings.origin(), originate)?;
        let of_agents =
            mobility.iter().flat_map(Application::ids).filter(|id| !served.contains(id));
        served.extend(of_agents.collect::<Vec<_>>());
        let regime = settings.regime(&served, dictionary)?;

        let replies = mailbox.clone();
        let send = Box::new(move |batch| replies.post_now(Input::Replies(batch)));
        let sink = ReplySink {
            origin: settings.origin(),
            dictionary: dictionary.clone(),
            send,
            held: 0.into(),
        };
        let mut applications = Applications::new(applications, sink);
        let (gateway, access_device) =
            Gateway::new(settings.gateway_regime(dictionary.clone()), Instant::now());
        if settings.radius.serves_clients() {
            applications.add_access_device(access_device);
        }
        mobility
            .iter()
            .for_each(|agents| applications.add_mobility_agents(Box::new(agents.clone())));
        let radius = radius::Radius::new(gateway, radius_sockets, poll.registry())?;
        let mut router =
            Router::new(regime, applications, observer, Instant::now(), fastrand::Rng::new());
        let calls = mailbox.clone();
        let to_router = Box::new(move |work| calls.post_now(Input::Call(work)));
        let (cms, protector) =
            loaded.cms.clone().map(|policy| Cms::start(policy, to_router)).transpose()?.unzip();
        protector.into_iter().for_each(|protector| router.protect_with(protector));
        router.set_date(jiff::Timestamp::now());
        let (in_force, watching) = watch::channel(loaded.clone());
        let errands = Errands {
            runtime: tokio::runtime::Handle::current(),
            mailbox: mailbox.clone(),
            in_force: watching,
        };
        let ggsn = settings
            .ggsn
            .as_ref()
            .map(|ggsn| Ggsn::start(ggsn, &settings.node.identity, &settings.node.state_dir))
            .transpose()?;
        let (feeder, tracers) = Feeder::new();
        let reactor = Reactor {
            poll,
            feeder,
            router,
            radius,
            inbox,
            errands: errands.clone(),
            sockets: Default::default(),
        };

        let mut node = Node {
            origin: settings.origin(),
            controller: Controller {
                mailbox,
                in_force,
                served: served.into(),
                one_reload: Arc::default(),
                home,
                mobility,
                cms,
                tracers,
                ggsn,
            },
            endpoints: listeners.iter().map(|listener| listener.endpoint.clone()).collect(),
            admin_address: admin_socket.as_ref().map(|socket| socket.local_addr()).transpose()?,
            radius_addresses,
            listeners: JoinSet::new(),
            _admin: JoinSet::new(),
            drained: spawn_io_thread(reactor, &settings.node.identity)?,
        };
        for listener in listeners {
            let as_input = |connection: crate::transport::Connection, first| {
                Input::Accepted(Box::new(connection.into_stream()), first)
            };
            node.listeners.spawn(errands.clone().listen(listener, as_input));
        }
        for listener in radius_listeners {
            let as_input = |connection, _| Input::RadiusAccepted(Box::new(connection));
            node.listeners.spawn(errands.clone().listen(listener, as_input));
        }
        if let Some(socket) = admin_socket {
            node._admin.spawn(admin::serve(socket, node.controller.clone()));
        }
        Ok(node)
    }
}

/// Each such request is on behalf of one in hand, which bounds their number.
fn originate_by(mailbox: &Arc<Mailbox>) -> Originate {
    let (mailbox, runtime) = (mailbox.clone(), tokio::runtime::Handle::current());
    Arc::new(move |Errand { request, via, patience }, then| {
        let (Ok(request), (reply, answer)) = (request.build(), oneshot::channel()) else { return };
        mailbox.post_now(Input::Call(Box::new(move |router| match via {
            None => router.originate(&request, reply),
            Some(via) => {
                let realm = request.get(avp::DESTINATION_REALM).unwrap_or_default();
                router.by_way_of(Some(&via), (realm, request.header().application), |router| {
                    router.originate(&request, reply)
                })
            }
        })));
        runtime.spawn(async move {
            match patience {
                None => answer.await.map(Some),
                Some(patience) => tokio::time::timeout(patience, answer).await.ok().transpose(),
            }
            .map(then)
        });
    })
}

fn served_by(applications: &[Box<dyn Application>]) -> anyhow::Result<Vec<ApplicationId>> {
    let mut served: Vec<ApplicationId> = Vec::new();
    for application in applications {
        let ids = application.ids();
        let taken = ids.iter().find(|new| served.iter().any(|earlier| earlier.id == new.id));
        ensure!(
            taken.is_none(),
            "application {} is served twice",
            taken.map_or(0, |taken| taken.id)
        );
        served.extend(ids);
    }
    Ok(served)
}

fn spawn_io_thread(reactor: Reactor, identity: &str) -> std::io::Result<watch::Receiver<bool>> {
    let (report, drained) = watch::channel(false);
    let identity = identity.to_owned();
    std::thread::Builder::new().name("caliper-io".into()).spawn(move || match reactor.run() {
        Ok(()) => drop(report.send(true)),
        Err(error) => tracing::error!(node = identity, "the I/O thread failed: {error}"),
    })?;
    Ok(drained)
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
    pub async fn send(&self, request: Message) -> Result<Message, Error> {
        let (reply, answer) = oneshot::channel();
        self.controller
            .mailbox
            .post(Input::Call(Box::new(move |router| router.originate(&request, reply))))
            .await;
        Ok(answer.await.map_err(|_| anyhow!("the node has stopped"))?)
    }

    /// Waits until requests can go to this peer. The error says what stands in the way.
    pub async fn wait_for_peer(&self, identity: &str, patience: Duration) -> Result<(), Error> {
        let started = Instant::now();
        loop {
            let snapshot = self.controller.snapshot().await?;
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
                    return Err(anyhow!("{identity} is not open after {patience:?}: {why}").into());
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
        Ok(self.stopped().await?)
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
