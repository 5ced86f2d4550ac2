//! A GGSN's signalling: PDP contexts from SGSNs become RADIUS logins and accounting. It carries no
//! user traffic. Each context is a task.

mod activation;
mod attributes;
mod context;
mod control;
mod disconnect;
mod early;
mod grant;
mod holders;
mod login;
mod servers;
mod settings;
mod table;
mod user_plane;

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::path::Path;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};

use anyhow::Context as _;
use tokio::net::UdpSocket;
use tokio::sync::watch;
use tokio::task::JoinSet;

use crate::dhcp::Relay;
use crate::lock::lock;
use crate::radius::codes::status::{ACCOUNTING_OFF, ACCOUNTING_ON};
use crate::throttle::{Throttle, warn_throttled};
use crate::transport::bind_udp;
use context::End;
use servers::Apn;
use table::Table;

pub(crate) use settings::GgsnSettings;
pub(crate) use table::ContextStatus;

/// For the last accounting records, when the node stops.
const FAREWELL: Duration = Duration::from_secs(10);
/// How long after the start a login waits for Accounting-On to be acknowledged. Any later copy of
/// that has an Acct-Delay-Time, which puts it before the login.
const ACCOUNTING_ON_PATIENCE: Duration = Duration::from_secs(1);
const RESTARTS_FILE: &str = "ggsn-restarts";

pub(crate) struct Ggsn {
    control: UdpSocket,
    user: UdpSocket,
    identity: String,
    /// The Recovery element.
    restarts: u8,
    dhcp: Option<Arc<Relay>>,
    regime: Mutex<Arc<Regime>>,
    table: Mutex<Table>,
    tasks: Mutex<JoinSet<()>>,
    /// Each context, and each record not yet acknowledged, has a receiver of its channel.
    places: watch::Sender<()>,
    unreported: watch::Sender<()>,
    /// The same for each Accounting-On or Off that is not yet acknowledged.
    unannounced: watch::Sender<()>,
    started: Instant,
    complaints: Mutex<[Throttle; 2]>,
}

/// What a reload swaps. A context keeps the APN that it began with.
struct Regime {
    settings: GgsnSettings,
    apns: Vec<Arc<Apn>>,
}

#[derive(Clone, Default)]
pub(crate) struct Counts {
    pub contexts: usize,
    pub unreported: usize,
    /// By cause.
    pub activations: BTreeMap<u8, u64>,
    pub dropped: u64,
}

/// By which an SGSN learns that its contexts are gone: TS 23.007 clause 18.
fn count_restart(state_dir: &Path) -> anyhow::Result<u8> {
    let path = state_dir.join(RESTARTS_FILE);
    let last = std::fs::read_to_string(&path).ok().and_then(|text| text.trim().parse::<u8>().ok());
    let count = last.map_or(0, |last| last.wrapping_add(1));
    let written = std::fs::create_dir_all(state_dir)
        .and_then(|()| std::fs::write(&path, format!("{count}\n")));
    written.with_context(|| format!("cannot write {}", path.display())).map(|()| count)
}

impl Regime {
    fn new(settings: &GgsnSettings) -> Arc<Self> {
        Arc::new(Self {
            apns: settings.apns.iter().map(Apn::new).map(Arc::new).collect(),
            settings: settings.clone(),
        })
    }

    fn apn(&self, name: &str) -> Option<&Arc<Apn>> {
        [name, "*"].iter().find_map(|name| {
            self.apns.iter().find(|apn| apn.settings.name.eq_ignore_ascii_case(name))
        })
    }
}

impl Ggsn {
    /// The secrets must be resolved. It runs until [`close`](Self::close).
    pub fn start(
        settings: &GgsnSettings,
        identity: &str,
        state_dir: &Path,
    ) -> anyhow::Result<Arc<Self>> {
        let bind = |address: SocketAddr| {
            bind_udp(address).with_context(|| format!("cannot listen on UDP {address} for [ggsn]"))
        };
        let regime = Regime::new(settings);
        let disconnects = match settings.disconnect {
            Some(address) => Some(bind(address)?),
            None => disconnect::usual_address(&regime)
                .and_then(bind)
                .map_err(|error| {
                    tracing::warn!("{error:#}; set ggsn.disconnect to take Disconnect-Requests")
                })
                .ok(),
        };
        let (tasks, places, unreported, unannounced, complaints) = Default::default();
        let ggsn = Arc::new(Self {
            control: bind((settings.listen, settings.control_port).into())?,
            user: bind((settings.listen, settings.user_port).into())?,
            identity: identity.to_owned(),
            dhcp: settings.dhcp_relay.map(Relay::start).transpose()?,
            restarts: count_restart(state_dir)?,
            table: Table::new(settings.solicit_first).into(),
            regime: regime.into(),
            tasks,
            places,
            unreported,
            unannounced,
            started: Instant::now(),
            complaints,
        });
        ggsn.announce(ACCOUNTING_ON);
        ggsn.spawn(ggsn.clone().serve_control());
        ggsn.spawn(ggsn.clone().serve_user_plane());
        disconnects
            .into_iter()
            .for_each(|socket| ggsn.spawn(ggsn.clone().serve_disconnects(socket)));
        Ok(ggsn)
    }

    pub fn reconfigure(&self, settings: &GgsnSettings) {
        *lock(&self.regime) = Regime::new(settings);
    }

    /// Deletes every context, and waits for the servers to take note.
    pub async fn leave(self: &Arc<Self>) {
        self.table().end_all(End::Shutdown);
        let farewell = async {
            self.wait_for_ends().await;
            self.announce(ACCOUNTING_OFF);
            self.wait_for_reports().await;
        };
        if tokio::time::timeout(FAREWELL, farewell).await.is_err()
            && let left @ 1.. = self.unreported.receiver_count()
        {
            tracing::error!("stopping although {left} accounting records are unacknowledged");
        }
    }

    /// Until no context is left, nor any Stop.
    pub async fn wait_for_ends(&self) {
        self.places.closed().await;
    }

    pub async fn wait_for_reports(&self) {
        self.unreported.closed().await;
    }

    pub fn close(&self) {
        lock(&self.tasks).abort_all();
    }

    pub fn contexts(&self) -> Vec<ContextStatus> {
        self.table().statuses()
    }

    pub fn counts(&self) -> Counts {
        Counts { unreported: self.unreported.receiver_count(), ..self.table().counts() }
    }

    pub fn address(&self) -> std::io::Result<SocketAddr> {
        self.control.local_addr()
    }

    fn own_address(&self) -> IpAddr {
        self.regime().settings.listen
    }

    fn regime(&self) -> Arc<Regime> {
        lock(&self.regime).clone()
    }

    fn table(&self) -> MutexGuard<'_, Table> {
        lock(&self.table)
    }

    fn spawn(&self, work: impl Future<Output = ()> + Send + 'static) {
        let mut tasks = lock(&self.tasks);
        while tasks.try_join_next().is_some() {}
        tasks.spawn(work);
    }

    fn complain(&self, problem: std::fmt::Arguments<'_>) {
        warn_throttled!(lock(&self.complaints)[0], Instant::now(), "{problem}");
    }

    fn drop_datagram(&self, from: SocketAddr, reason: impl std::fmt::Display) {
        self.table().dropped += 1;
        warn_throttled!(lock(&self.complaints)[1], Instant::now(), %from, "datagram dropped: {reason}");
    }

    /// Accounting-On or Accounting-Off, for each APN.
    fn announce(self: &Arc<Self>, status: u32) {
        for apn in self.regime().apns.clone() {
            let record = self.report(apn.clone(), attributes::of_restart(status, &apn));
            let owed = self.unannounced.subscribe();
            self.spawn(async move {
                record.await;
                drop(owed);
            });
        }
    }

    /// Holds a login back, so that it cannot overtake Accounting-On, which would end its session.
    async fn wait_for_accounting_on(&self) {
        let deadline = self.started + ACCOUNTING_ON_PATIENCE;
        // An accounting server that is silent must not stop logins.
        let _ = tokio::time::timeout_at(deadline.into(), self.unannounced.closed()).await;
    }
}
