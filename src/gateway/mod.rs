//! The RADIUS gateway: RFC 4005 section 9. `nas` serves RADIUS clients with Diameter, and `pool`
//! makes RADIUS servers a Diameter peer.
//!
//! It has no socket and no clock. Packets, connection events and the time go in, and [`Orders`]
//! come out. It works on the I/O thread, beside the router.

mod chains;
mod channels;
mod counts;
mod duplicates;
mod intake;
mod nas;
mod pool;
mod sessions;
mod settings;
mod shares;
mod tapping;
mod wire;

use std::sync::Arc;
use std::time::Instant;

use crate::diameter::name::Name;
use crate::dictionary::{Dictionary, Origin};
use crate::routing::{Application, Router};
use crate::transport::{Certificate, ConnectionInfo};
use channels::Outcome;
use nas::{Clients, NasSide};
use pool::{Pool, Pools};
use wire::Wire;

pub(crate) use channels::{ChannelId, Destination, TlsPeer};
pub(crate) use counts::GatewayStatus;
pub(crate) use settings::{ClientSettings, PoolSettings, RadiusSettings, ServerSettings};
pub(crate) use wire::{Orders, Path, Services};

/// All that a reload swaps, made ready away from the I/O thread.
pub(crate) struct GatewayRegime {
    clients: Clients,
    pools: Vec<Arc<Pool>>,
    max_sessions: usize,
    dictionary: Arc<Dictionary>,
}

impl GatewayRegime {
    /// The secrets must be resolved. `home` is our realm, if this node serves it.
    pub fn new(
        settings: &RadiusSettings,
        origin: &Origin,
        home: Option<&Name>,
        dictionary: Arc<Dictionary>,
    ) -> Self {
        Self {
            clients: Clients::new(settings, origin, home),
            pools: settings.pools.iter().map(|pool| Arc::new(Pool::new(pool))).collect(),
            max_sessions: settings.sessions,
            dictionary,
        }
    }
}

pub(crate) struct Gateway {
    wire: Wire,
    nas: NasSide,
    pools: Pools,
}

/// What a RADIUS request of ours is for.
enum Errand {
    Command(nas::Command),
    Forward(pool::Forward),
    Probe,
}

impl Gateway {
    /// With the application that takes the servers' ASR and RAR.
    pub fn new(regime: GatewayRegime, now: Instant) -> (Self, Box<dyn Application>) {
        let (nas, access_device) = NasSide::new(regime.clients, regime.max_sessions);
        let pools = Pools::new(regime.pools, regime.max_sessions);
        (Self { wire: Wire::new(regime.dictionary, now), nas, pools }, access_device)
    }

    /// Requests in hand keep their client or their server. A TLS client that has lost its place,
    /// or whose certificate `is_revoked`, loses its connections.
    pub fn reconfigure(
        &mut self,
        router: &mut Router,
        regime: GatewayRegime,
        is_revoked: impl Fn(&Certificate) -> bool,
    ) {
        self.wire.dictionary = regime.dictionary;
        self.nas.reconfigure(regime.clients, regime.max_sessions);
        self.pools.reconfigure(regime.pools, regime.max_sessions);
        let mut unwanted = Vec::new();
        for (id, channel) in self.wire.channels.iter_mut() {
            let Some(info) = &channel.info else { continue };
            let is_client = channel.client.is_some();
            channel.client = is_client.then(|| self.nas.clients.of_connection(info)).flatten();
            if is_client != channel.client.is_some()
                || info.certificate.as_ref().is_some_and(&is_revoked)
            {
                unwanted.push(id);
            }
        }
        for id in unwanted {
            self.closed(router, id, "a reload has ended its permission");
        }
    }

    pub fn set_time(&mut self, now: Instant) {
        self.wire.now = now;
    }

    /// Runs the timers. `date` is in Unix seconds.
    pub fn tick(&mut self, router: &mut Router, date: i64) {
        self.wire.date = date;
        for (errand, destination) in self.wire.tick() {
            self.conclude(router, errand, destination.as_ref(), Outcome::Silence);
        }
        self.pools.probe(&mut self.wire);
    }

    /// Takes up what the router has for the RADIUS clients. Returns whether there was anything.
    pub fn collect(&mut self, router: &mut Router) -> bool {
        self.nas.collect(&mut self.wire, router)
    }

    /// Gives no channel for a connection that is no client's.
    pub fn accepted(&mut self, router: &mut Router, info: ConnectionInfo) -> Option<ChannelId> {
        let Some(client) = self.nas.clients.of_connection(&info) else {
            let names = info.certificate.as_ref().map(Certificate::names).unwrap_or_default();
            let reason = format!(
                "no [[radius.client]] at this address has an identity that its certificate names ({names})"
            );
            self.wire.drop_packet(info.remote, counts::Dropped::UnknownClient, None, reason);
            return None;
        };
        if let Some(oldest) = self.wire.channels.victim() {
            self.closed(router, oldest, "too many clients are connected");
        }
        tracing::debug!(client = %client.name, from = %info.remote, "RADIUS connection open");
        Some(self.wire.channels.accept(info, client, self.wire.now))
    }

    /// A connection that we were to make is up.
    pub fn connected(&mut self, channel: ChannelId, info: ConnectionInfo) {
        self.wire
            .channels
            .get_mut(channel)
            .into_iter()
            .for_each(|channel| channel.info = Some(info.clone()));
    }

    /// A channel has failed, or is to end.
    pub fn closed(&mut self, router: &mut Router, channel: ChannelId, reason: &str) {
        let Some((destination, errands)) = self.wire.close(channel) else { return };
        for errand in errands {
            self.conclude(router, errand, destination.as_ref(), Outcome::Lost(reason));
        }
    }

    fn conclude(
        &mut self,
        router: &mut Router,
        errand: Errand,
        destination: Option<&Destination>,
        outcome: Outcome<'_>,
    ) {
        let wire = &mut self.wire;
        match errand {
            Errand::Command(command) => self.nas.conclude(wire, command, outcome),
            Errand::Forward(forward) => self.pools.conclude(wire, router, forward, outcome),
            Errand::Probe => {
                destination.into_iter().for_each(|to| self.pools.probed(wire, to, &outcome))
            }
        }
    }

    pub fn orders(&mut self) -> &mut Orders {
        &mut self.wire.orders
    }

    pub fn status(&self) -> GatewayStatus {
        GatewayStatus {
            clients: self.nas.clients.status(),
            servers: self.pools.status(&self.wire),
            dropped: self.wire.dropped.clone(),
            sessions: self.nas.session_count() + self.pools.session_count(),
            pending: self.nas.pending() + self.wire.channels.in_flight(),
            expiries: self.wire.channels.expiries(),
        }
    }
}
