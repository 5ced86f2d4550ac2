//! The Mobile IP agents, on a task of their own with their sockets.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use tokio::net::UdpSocket;
use tokio::sync::{mpsc, oneshot};

use crate::diameter::application;
use crate::dictionary::Origin;
use crate::mobility::{Agents, Clock, MobilitySettings, Order, Role};
use crate::peer::ApplicationId;
use crate::routing::{Application, Originate, Request};
use crate::transport::bind_udp;

const TICK: Duration = Duration::from_millis(100);
const REPORT_POLL: Duration = Duration::from_millis(10);
const MAX_DATAGRAM: usize = 4096;
/// For the last accounting records, when the node stops.
const FAREWELL: Duration = Duration::from_secs(10);

type Work = Box<dyn FnOnce(&mut Agents) + Send>;

/// The task ends when the last of these has gone.
#[derive(Clone)]
pub(crate) struct Mobility {
    /// Bounded by the requests in hand, of the router and of the agents.
    work: mpsc::UnboundedSender<Work>,
    pub addresses: Vec<(Role, SocketAddr)>,
}

fn clock() -> Clock {
    Clock { now: Instant::now(), date: jiff::Timestamp::now() }
}

impl Mobility {
    /// `None` for a node that is neither agent.
    pub(super) fn start(
        settings: &MobilitySettings,
        origin: Origin,
        originate: Originate,
    ) -> anyhow::Result<Option<Self>> {
        let (mut sockets, mut addresses) = ([None, None], Vec::new());
        for (role, address) in settings.listeners() {
            let socket = bind_udp(address.into())
                .with_context(|| format!("cannot listen on UDP {address}"))?;
            addresses.push((role, socket.local_addr()?));
            sockets[role as usize] = Some(socket);
        }
        let (work, inbox) = mpsc::unbounded_channel();
        Ok((!addresses.is_empty()).then(|| {
            let agents = Agents::new(settings, origin, clock());
            tokio::spawn(
                Driver { agents, sockets, originate, answers: work.downgrade() }.run(inbox),
            );
            Self { work, addresses }
        }))
    }

    pub(super) fn post(&self, work: impl FnOnce(&mut Agents) + Send + 'static) {
        let _ = self.work.send(Box::new(work));
    }

    pub(super) async fn call<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Agents) -> T + Send + 'static,
    ) -> anyhow::Result<T> {
        let (reply, outcome) = oneshot::channel();
        self.post(move |agents| drop(reply.send(work(agents))));
        outcome.await.context("the mobility agents have stopped")
    }

    /// Ends every registration, and waits for the home servers to take note.
    pub(super) async fn leave(&self) {
        self.post(Agents::leave);
        if let Err(error) = self.wait_for_reports(FAREWELL).await {
            tracing::error!("stopping although {error}");
        }
    }

    pub(super) async fn wait_for_reports(&self, patience: Duration) -> anyhow::Result<()> {
        let started = Instant::now();
        while let left @ 1.. = self.call(|agents| agents.unreported()).await? {
            ensure!(
                started.elapsed() < patience,
                "{left} accounting records or STRs are unacknowledged"
            );
            tokio::time::sleep(REPORT_POLL).await;
        }
        Ok(())
    }
}

impl Application for Mobility {
    fn ids(&self) -> Vec<ApplicationId> {
        [ApplicationId::auth, ApplicationId::accounting]
            .map(|id| id(application::MOBILE_IPV4))
            .into()
    }

    fn handle(&mut self, request: Request) {
        self.post(move |agents| agents.serve(request));
    }
}

struct Driver {
    agents: Agents,
    /// By role.
    sockets: [Option<UdpSocket>; 2],
    originate: Originate,
    answers: mpsc::WeakUnboundedSender<Work>,
}

impl Driver {
    async fn run(mut self, mut inbox: mpsc::UnboundedReceiver<Work>) {
        let mut ticks = tokio::time::interval(TICK);
        ticks.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        let [mut foreign, mut home] = [(); 2].map(|()| vec![0; MAX_DATAGRAM]);
        loop {
            let (work, datagram) = tokio::select! {
                work = inbox.recv() => match work {
                    None => return,
                    work => (work, None),
                },
                datagram = self.receive(Role::Foreign, &mut foreign) => (None, datagram),
                datagram = self.receive(Role::Home, &mut home) => (None, datagram),
                _ = ticks.tick() => (None, None),
            };
            self.agents.advance(clock());
            work.into_iter().for_each(|work| work(&mut self.agents));
            if let Some((role, from, bytes)) = datagram {
                self.agents.receive(role, from, bytes);
            }
            while let Some(order) = self.agents.next_order() {
                self.carry_out(order).await;
            }
        }
    }

    async fn receive<'a>(
        &self,
        role: Role,
        room: &'a mut [u8],
    ) -> Option<(Role, SocketAddr, &'a [u8])> {
        let Some(socket) = &self.sockets[role as usize] else {
            return std::future::pending().await;
        };
        let (length, from) = socket.recv_from(room).await.ok()?;
        Some((role, from, &room[..length]))
    }

    async fn carry_out(&self, order: Order) {
        match order {
            Order::Send(role, to, datagram) => {
                if let Some(socket) = &self.sockets[role as usize]
                    && let Err(error) = socket.send_to(&datagram, to).await
                {
                    tracing::debug!(%to, "a Mobile IP datagram could not be sent: {error}");
                }
            }
            Order::Ask(ticket, request) => {
                let answers = self.answers.clone();
                let on_answer = move |answer: Option<_>| {
                    if let Some((answers, answer)) = answers.upgrade().zip(answer) {
                        let _ =
                            answers.send(Box::new(move |agents| agents.answered(ticket, &answer)));
                    }
                };
                (self.originate)(request, Box::new(on_answer));
            }
        }
    }
}
