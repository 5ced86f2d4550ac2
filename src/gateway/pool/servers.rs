//! A pool's servers: which are alive, and which gets a request.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::Pools;
use crate::dictionary::Origin;
use crate::gateway::channels::{Outcome, Terms};
use crate::gateway::counts::ServerStatus;
use crate::gateway::wire::Wire;
use crate::gateway::{Destination, Errand, PoolSettings, ServerSettings};
use crate::radius::attribute::NAS_IDENTIFIER;
use crate::radius::{Code, SharedSecret};
use crate::routing::stable_hash;

/// How often a dead server is sent Status-Server: RFC 5997.
const PROBE_INTERVAL: Duration = Duration::from_secs(3);
/// Keeps an idle connection open for the server's own requests: RFC 6613 section 2.6.
const KEEP_ALIVE_INTERVAL: Duration = Duration::from_secs(20);
/// How often a dead server is given a real request, since it may ignore Status-Server.
const TRIAL_INTERVAL: Duration = Duration::from_secs(30);

pub(in crate::gateway) struct Pool {
    pub(super) origin: Origin,
    pub(super) timeout: Duration,
    pub(super) servers: Vec<Server>,
}

/// One port of one server. Its other port may fail by itself.
pub(super) struct Server {
    pub destination: Destination,
    pub secret: Arc<SharedSecret>,
    legacy: bool,
    priority: u16,
    takes_logins: bool,
    takes_records: bool,
}

impl Pool {
    pub fn new(settings: &PoolSettings) -> Self {
        Self {
            origin: Origin { host: settings.identity.clone(), realm: settings.realm.clone() },
            timeout: settings.timeout,
            servers: settings
                .servers
                .iter()
                .flat_map(|server| Server::ports_of(server, settings.bind))
                .collect(),
        }
    }

    pub(super) fn terms(&self, server: &Server, code: Code, deadline: Instant) -> Terms {
        Terms {
            code,
            secret: server.secret.clone(),
            legacy: server.legacy,
            first_wait: self.timeout / 3,
            deadline,
        }
    }
}

impl Server {
    fn ports_of(settings: &ServerSettings, from: Option<IpAddr>) -> Vec<Self> {
        let secret =
            settings.secret.as_ref().map(|secret| SharedSecret::new(secret.expose().as_bytes()));
        let secret = Arc::new(secret.unwrap_or_else(SharedSecret::of_tls));
        let tls = settings.tls.as_ref().map(|address| Destination::Tls {
            identity: settings.identity.as_deref().unwrap_or(&address.0.hosts[0]).into(),
            to: Arc::new(address.0.clone()),
            from,
        });
        let [auth, acct] = [settings.auth, settings.acct]
            .map(|port| port.map(|port| Destination::Udp { to: port.0, from }).or(tls.clone()));
        let distinct = auth.iter().chain(acct.iter().filter(|_| acct != auth));
        let server = |destination: &Destination| Self {
            destination: destination.clone(),
            secret: secret.clone(),
            legacy: settings.legacy,
            priority: settings.priority.unwrap_or(1),
            takes_logins: auth.as_ref() == Some(destination),
            takes_records: acct.as_ref() == Some(destination),
        };
        distinct.map(server).collect()
    }

    fn takes(&self, code: Code) -> bool {
        if code == Code::ACCESS_REQUEST { self.takes_logins } else { self.takes_records }
    }
}

#[derive(Default)]
pub(super) struct Health {
    /// Set while it is dead.
    trial_at: Option<Instant>,
    probe_at: Option<Instant>,
    pub last_heard: Option<Instant>,
    last_error: Option<String>,
    pub requests: u64,
    pub replies: u64,
}

impl Pools {
    /// The servers for a request, best first: the living by priority, and then the dead. Equals
    /// come in an order that depends on the session alone, so that its requests stay together.
    pub(super) fn candidates<'a>(
        &self,
        pool: &'a Pool,
        code: Code,
        session_id: &[u8],
        now: Instant,
    ) -> Vec<&'a Server> {
        let session = stable_hash(session_id);
        let mut servers: Vec<_> =
            pool.servers.iter().zip(1u64..).filter(|(server, _)| server.takes(code)).collect();
        servers.sort_by_cached_key(|(server, position)| {
            let is_dead = self
                .health
                .get(&server.destination)
                .and_then(|health| health.trial_at)
                .is_some_and(|at| now < at);
            (is_dead, server.priority, stable_hash(&(session ^ position).to_be_bytes()))
        });
        servers.into_iter().map(|(server, _)| server).collect()
    }

    pub(super) fn note_request(&mut self, to: &Destination, now: Instant) {
        if let Some(health) = self.health.get_mut(to) {
            health.requests += 1;
            health.trial_at =
                health.trial_at.map(|at| if at <= now { now + TRIAL_INTERVAL } else { at });
        }
    }

    pub(super) fn note_alive(&mut self, server: &Destination, now: Instant) -> Option<&mut Health> {
        let health = self.health.get_mut(server)?;
        if health.trial_at.take().is_some() {
            tracing::info!(%server, "RADIUS server is alive again");
        }
        (health.last_heard, health.probe_at) = (Some(now), Some(now + KEEP_ALIVE_INTERVAL));
        Some(health)
    }

    pub(super) fn note_dead(&mut self, server: &Destination, reason: &str, now: Instant) {
        let Some(health) = self.health.get_mut(server) else { return };
        if health.trial_at.is_none() {
            tracing::warn!(%server, "RADIUS server is dead: {reason}");
            (health.trial_at, health.probe_at) =
                (Some(now + TRIAL_INTERVAL), Some(now + PROBE_INTERVAL));
        }
        health.last_error = Some(reason.to_owned());
    }

    pub fn probe(&mut self, wire: &mut Wire) {
        for (pool, server) in
            self.all.iter().flat_map(|pool| pool.servers.iter().map(move |server| (pool, server)))
        {
            let Some(health) = self.health.get_mut(&server.destination) else { continue };
            let interval = match health.trial_at {
                Some(_) => PROBE_INTERVAL,
                None if server.destination.is_tls() => KEEP_ALIVE_INTERVAL,
                None => continue,
            };
            if health.probe_at.is_some_and(|at| wire.now < at) {
                continue;
            }
            health.probe_at = Some(wire.now + interval);
            // It is never sent again: RFC 5997 section 4.1.
            let terms = Terms {
                first_wait: 2 * pool.timeout,
                ..pool.terms(server, Code::STATUS_SERVER, wire.now + pool.timeout)
            };
            let Some(channel) = wire.channel_to(&server.destination) else { continue };
            let probe = wire.channels.prepare(channel, terms, |packet| {
                Ok(_ = packet.put(NAS_IDENTIFIER, pool.origin.host.as_bytes()))
            });
            probe.into_iter().for_each(|probe| wire.ask(probe, Errand::Probe));
        }
    }

    /// Silence proves nothing, since Status-Server is optional.
    pub fn probed(&mut self, wire: &Wire, server: &Destination, outcome: &Outcome<'_>) {
        match outcome {
            Outcome::Reply(..) => drop(self.note_alive(server, wire.now)),
            Outcome::Lost(reason) => self.note_dead(server, reason, wire.now),
            Outcome::Silence => {}
        }
    }

    pub fn status(&self, wire: &Wire) -> Vec<ServerStatus> {
        let status = |pool: &Pool, Server { destination, .. }: &Server| {
            let health = self.health.get(destination)?;
            Some(ServerStatus {
                pool: pool.origin.host.to_string(),
                address: destination.to_string(),
                alive: health.trial_at.is_none(),
                last_error: health.last_error.clone(),
                requests: health.requests,
                replies: health.replies,
                pending: wire.channels.in_flight_to(destination),
            })
        };
        self.all
            .iter()
            .flat_map(|pool| pool.servers.iter().filter_map(move |server| status(pool, server)))
            .collect()
    }
}
