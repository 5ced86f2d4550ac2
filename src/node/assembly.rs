//! Makes the roles of a configuration, and wires them to each other and to sockets.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

use anyhow::{Context, ensure};
use tokio::sync::{oneshot, watch};
use tokio::task::JoinSet;

use crate::cms::Cms;
use crate::gateway::Gateway;
use crate::ggsn::Ggsn;
use crate::home::HomeServer;
use crate::peer::ApplicationId;
use crate::routing::{Application, Applications, Errand, Originate, ReplySink, Router};

use super::Loaded;
use super::control::Controller;
use super::errands::Errands;
use super::mailbox::{Input, Mailbox};
use super::mobility::Mobility;
use super::reactor::Reactor;
use crate::admin;
use crate::trace::live::Feeder;
use crate::transport::{Endpoint, Greeting, Listener, Protocol, bind_tcp};

use super::{Node, NodeBuilder, radius, reactor, state_id};

impl NodeBuilder {
    pub(super) fn assemble(self) -> anyhow::Result<Node> {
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
        let mut regime = settings.regime(&served, dictionary)?;
        regime.roster.local.state_id = state_id::next(settings);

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
        if let Some(home) = home.clone() {
            router.report_peer_states_to(Box::new(move |peer, id| home.note_peer_state(peer, id)));
        }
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
    Arc::new(move |Errand { request, via, patience, repeat }, then| {
        let (Ok(request), (reply, answer)) = (request.build(), oneshot::channel()) else { return };
        mailbox.post_now(Input::Call(Box::new(move |router| match repeat {
            None => router.originate_via(request.as_bytes(), via.as_deref(), reply),
            count => router.originate_until_answered_via(request.as_bytes(), via, count, reply),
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
