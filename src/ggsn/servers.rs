//! An APN's RADIUS servers, as their client sees them: RFC 2865, RFC 2866 and RFC 5080.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use anyhow::anyhow;
use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep_until, timeout};

use super::Ggsn;
use super::attributes::Attributes;
use super::settings::ApnSettings;
use crate::dhcp::Source;
use crate::ip::octets_of;
use crate::radius::attribute::{ACCT_DELAY_TIME, NAS_IDENTIFIER, NAS_IP_ADDRESS, NAS_IPV6_ADDRESS};
use crate::radius::{Code, PacketBuilder, SharedSecret};
use crate::random;
use crate::transport::{ask_radius, connect_udp};

/// For each APN and service. Each request has a socket of its own.
const MAX_IN_FLIGHT: usize = 256;
/// For a place among those.
const QUEUE_PATIENCE: Duration = Duration::from_secs(5);
/// After each copy of an Access-Request to one server.
pub(super) const WAITS: [Duration; 2] = [Duration::from_secs(1), Duration::from_secs(2)];
const LONGEST_WAIT: Duration = Duration::from_secs(10);
const LONGEST_PAUSE: Duration = Duration::from_secs(30);
/// Then a record is given up, and its context's place is free again.
const RECORD_PATIENCE: Duration = Duration::from_secs(86_400);

pub(super) struct Apn {
    pub settings: ApnSettings,
    pub secret: SharedSecret,
    pub dhcp: Option<Arc<Source>>,
    auth: Service,
    acct: Service,
}

struct Service {
    servers: Vec<SocketAddr>,
    /// The one that has answered last.
    preferred: AtomicUsize,
    room: Semaphore,
}

impl Apn {
    pub fn new(settings: &ApnSettings) -> Self {
        let [auth, acct] = [&settings.radius.auth, &settings.radius.acct].map(|servers| Service {
            servers: servers.clone(),
            preferred: 0.into(),
            room: Semaphore::new(MAX_IN_FLIGHT),
        });
        let secret = SharedSecret::new(settings.radius.secret.expose().as_bytes());
        Self {
            secret,
            auth,
            acct,
            dhcp: settings.dhcp.clone().map(Arc::new),
            settings: settings.clone(),
        }
    }

    pub fn has_server_at(&self, address: IpAddr) -> bool {
        self.auth.servers.iter().chain(&self.acct.servers).any(|server| server.ip() == address)
    }

    /// Tries each server once, and gives a verified reply.
    pub async fn ask(
        &self,
        (code, waits): (Code, &[Duration]),
        identity: &str,
        fill: impl Fn(&mut PacketBuilder<'_>),
    ) -> anyhow::Result<Vec<u8>> {
        let service = if code == Code::ACCESS_REQUEST { &self.auth } else { &self.acct };
        let room = timeout(QUEUE_PATIENCE, service.room.acquire()).await;
        let _place = room.map_err(|_| anyhow!("too many requests await the RADIUS servers"))??;
        let (first, count, mut problem) = (
            service.preferred.load(Ordering::Relaxed),
            service.servers.len(),
            anyhow!("there is no server"),
        );
        for index in (first..first + count).map(|index| index % count) {
            let server = service.servers[index];
            match self.ask_one(server, (code, waits), identity, &fill).await {
                Ok(reply) => {
                    return (service.preferred.store(index, Ordering::Relaxed), Ok(reply)).1;
                }
                Err(error) => problem = error.context(format!("the RADIUS server {server}")),
            }
        }
        Err(problem)
    }

    async fn ask_one(
        &self,
        server: SocketAddr,
        (code, waits): (Code, &[Duration]),
        identity: &str,
        fill: &impl Fn(&mut PacketBuilder<'_>),
    ) -> anyhow::Result<Vec<u8>> {
        let socket = connect_udp(server, self.settings.radius.bind)?;
        let (own, mut request) = (
            socket.local_addr()?.ip(),
            PacketBuilder::request(code, random::bytes::<1>()[0], &self.secret),
        );
        request
            .put(if own.is_ipv4() { NAS_IP_ADDRESS } else { NAS_IPV6_ADDRESS }, &octets_of(own))
            .put(NAS_IDENTIFIER, identity.as_bytes());
        fill(&mut request);
        ask_radius(&socket, &request.finish()?, waits, (&self.secret, self.settings.radius.legacy))
            .await
    }
}

impl Ggsn {
    /// Sends a record until it is acknowledged. It counts as unreported from this call on.
    pub(super) fn report(
        self: &Arc<Self>,
        apn: Arc<Apn>,
        record: Attributes,
    ) -> impl Future<Output = ()> + use<> {
        let (ggsn, owed, happened) = (self.clone(), self.unreported.subscribe(), Instant::now());
        async move {
            let mut pause = Duration::from_millis(500);
            while !apn.acct.servers.is_empty() {
                let next_try = Instant::now() + pause;
                let fill = |packet: &mut PacketBuilder<'_>| {
                    // Rounded up, so that a late Accounting-On cannot seem to be after a login.
                    record.write(packet.put_integer(
                        ACCT_DELAY_TIME,
                        (happened.elapsed() + Duration::from_millis(900)).as_secs() as u32,
                    ));
                };
                // Each try is made anew, since its Acct-Delay-Time grows. Later ones suit a slow server.
                let waits = [pause.clamp(WAITS[1], LONGEST_WAIT)];
                let Err(error) =
                    apn.ask((Code::ACCOUNTING_REQUEST, &waits), &ggsn.identity, fill).await
                else {
                    break;
                };
                if happened.elapsed() > RECORD_PATIENCE {
                    tracing::error!(
                        apn = apn.settings.name,
                        "an accounting record is given up after a day: {error:#}"
                    );
                    break;
                }
                ggsn.complain(format_args!("an accounting record will be sent again: {error:#}"));
                sleep_until(next_try).await;
                pause = LONGEST_PAUSE.min(2 * pause);
            }
            drop(owed);
        }
    }
}
