//! RADIUS servers as a Diameter peer: RFC 4005 section 9.2.
//!
//! The router has a link to each pool, whose far end is here. So routes, members, rules and
//! failover treat a pool as they treat any peer.

mod dynamic;
mod forward;
mod grants;
mod sender;
mod servers;
#[cfg(test)]
mod simulation;
mod states;
mod stays;

use std::net::Ipv4Addr;
use std::sync::Arc;

use foldhash::HashMap;
use slotmap::SecondaryMap;

use super::sessions::Sessions;
use super::wire::Wire;
use super::{Destination, Gateway};
use crate::diameter::framer::{Frame, Framer};
use crate::diameter::{Header, Message, MessageBuilder, application, avp, command, result};
use crate::dictionary::{Refusal, return_proxy_info};
use crate::fair_map::{FairMap, Usage};
use crate::peer::{ApplicationId, Dial, LinkId, Local};
use crate::routing::{Intake, Router};
use crate::throttle::Throttle;
use crate::transport::{ConnectionInfo, Protocol};
use sender::Sender;
use servers::Health;
use states::States;
use stays::Stay;

pub(super) use forward::Forward;
pub(super) use servers::Pool;

const MAX_RECORDED: usize = 100_000;

pub(super) struct Pools {
    all: Vec<Arc<Pool>>,
    links: SecondaryMap<LinkId, Link>,
    health: HashMap<Destination, Health>,
    /// How many requests of each sender await a server's reply.
    in_flight: Usage,
    max_sessions: usize,
    complaints: Throttle,
}

struct Link {
    /// It outlasts a reload that removes it, until the router has drained the link.
    pool: Arc<Pool>,
    sessions: Sessions<Stay>,
    states: States,
    /// Our ASRs and RARs, by Hop-by-Hop id. The router answers each.
    awaited: HashMap<u32, dynamic::Awaited>,
    last_hop_by_hop: u32,
    /// Each sender's latest records that a server has acknowledged, by which duplicates are known.
    recorded: FairMap<[u8; 16], ()>,
}

impl Pools {
    pub fn new(all: Vec<Arc<Pool>>, max_sessions: usize) -> Self {
        let mut pools = Self {
            all: Vec::new(),
            links: SecondaryMap::new(),
            health: HashMap::default(),
            in_flight: Usage::default(),
            max_sessions,
            complaints: Throttle::default(),
        };
        pools.reconfigure(all, max_sessions);
        pools
    }

    pub fn reconfigure(&mut self, all: Vec<Arc<Pool>>, max_sessions: usize) {
        (self.all, self.max_sessions) = (all, max_sessions);
        for link in self.links.values_mut() {
            link.sessions.set_capacity(max_sessions);
            if let Some(pool) = self
                .all
                .iter()
                .find(|pool| pool.origin.host.eq_ignore_ascii_case(&link.pool.origin.host))
            {
                link.pool = pool.clone();
            }
        }
        let mut old = std::mem::take(&mut self.health);
        for server in self.all.iter().flat_map(|pool| &pool.servers) {
            let destination = &server.destination;
            self.health
                .entry(destination.clone())
                .or_insert_with(|| old.remove(destination).unwrap_or_default());
        }
    }

    pub fn session_count(&self) -> usize {
        self.links.values().map(|link| link.sessions.len()).sum()
    }

    fn take(&mut self, wire: &mut Wire, router: &mut Router, id: LinkId, bytes: &[u8]) {
        let Some(link) = self.links.get_mut(id) else { return };
        let (header, message) = (Header::of(bytes), Message::from_checked(bytes.to_vec()));
        let local = || Local::new(link.pool.origin.clone(), advertised());
        let answer = match (header.command, header.application) {
            _ if !header.is_request() => return link.answer_dynamic(wire, &message),
            (command::CAPABILITIES_EXCHANGE, _) => local().cea(bytes, &internal_connection(), None),
            (command::DEVICE_WATCHDOG | command::DISCONNECT_PEER, _) => local().answer(bytes, None),
            (command::AA, application::NASREQ)
            | (command::DIAMETER_EAP, application::EAP)
            | (command::ACCOUNTING | command::SESSION_TERMINATION, _) => {
                return self.serve(wire, router, id, message);
            }
            _ => {
                return self.refuse(
                    wire,
                    router,
                    id,
                    &message,
                    &Refusal::unsupported_command(&header),
                );
            }
        };
        router.receive(id, &answer.into_bytes());
    }

    /// Takes a request that concerns a session.
    fn serve(&mut self, wire: &mut Wire, router: &mut Router, id: LinkId, request: Message) {
        let Header { command, hop_by_hop, .. } = request.header();
        let Some(sender) = router.with_sender_of_pending(id, hop_by_hop, Sender::of) else {
            let refusal = Refusal::new(result::UNABLE_TO_DELIVER, "the sender has left");
            return self.refuse(wire, router, id, &request, &refusal);
        };
        if command != command::SESSION_TERMINATION {
            return self.forward(wire, router, id, sender, request);
        }
        // RADIUS has no such request: the server learns of the end from accounting.
        let Some(link) = self.links.get_mut(id) else { return };
        let session_id = request.get(avp::SESSION_ID).unwrap_or_default();
        let session = link.sessions.get(sender.owner, session_id);
        if session.is_some_and(|session| session.detail.is_of(&request)) {
            link.sessions.remove(sender.owner, session_id);
        }
        link.answer(wire, router, id, &request, |_| Ok(()), result::SUCCESS);
    }

    fn refuse(
        &mut self,
        wire: &Wire,
        router: &mut Router,
        id: LinkId,
        request: &Message,
        refusal: &Refusal,
    ) {
        let Some(Link { pool, .. }) = self.links.get(id) else { return };
        let command = wire.dictionary.short_name(&request.header());
        crate::throttle::warn_throttled!(self.complaints, wire.now, pool = %pool.origin.host, code = refusal.code, "{command} failed: {}", refusal.reason);
        router.receive(
            id,
            &wire.dictionary.refuse(request.as_bytes(), &pool.origin, refusal).into_bytes(),
        );
    }
}

impl Link {
    /// If `fill` fails, the answer says why.
    fn answer(
        &self,
        wire: &Wire,
        router: &mut Router,
        id: LinkId,
        request: &Message,
        fill: impl FnOnce(&mut MessageBuilder) -> Result<(), String>,
        code: u32,
    ) {
        let (request, origin) = (request.as_bytes(), &self.pool.origin);
        let mut answer = wire.dictionary.answer(request, origin, code);
        match fill(&mut answer) {
            Ok(()) => return_proxy_info(request, &mut answer),
            Err(reason) => {
                let refusal = Refusal::new(
                    result::UNABLE_TO_COMPLY,
                    format!("the RADIUS server's reply cannot be passed on: {reason}"),
                );
                answer = wire.dictionary.refuse(request, origin, &refusal);
            }
        }
        router.receive(id, &answer.into_bytes());
    }
}

fn advertised() -> Vec<ApplicationId> {
    [application::NASREQ, application::BASE_ACCOUNTING, application::EAP]
        .map(ApplicationId::plain)
        .into()
}

fn internal_connection() -> ConnectionInfo {
    ConnectionInfo {
        protocol: Protocol::Radius,
        local: vec![Ipv4Addr::UNSPECIFIED.into()],
        remote: (Ipv4Addr::UNSPECIFIED, 0).into(),
        certificate: None,
        own_expiry: None,
        verified_with: 0,
        reorders: false,
        message_size: usize::MAX,
    }
}

impl Gateway {
    /// Completes the router's dial of a pool.
    pub fn link_pool(&mut self, router: &mut Router, dial: &Dial) {
        let pools = &mut self.pools;
        let pool =
            pools.all.iter().find(|pool| pool.origin.host.eq_ignore_ascii_case(&dial.identity));
        let outcome =
            pool.map(|_| internal_connection()).ok_or_else(|| "there is no such pool".to_owned());
        if let Some((id, pool)) = router.dialled(dial, outcome).zip(pool) {
            let sessions = Sessions::new(pools.max_sessions);
            pools.links.insert(
                id,
                Link {
                    pool: pool.clone(),
                    sessions,
                    states: States::default(),
                    awaited: HashMap::default(),
                    last_hop_by_hop: 0,
                    recorded: FairMap::default(),
                },
            );
        }
    }

    /// Takes what the router has for a link, if that is a pool's.
    pub fn flush_pool(&mut self, router: &mut Router, id: LinkId) {
        while self.pools.links.contains_key(id) && !router.unsent(id).is_empty() {
            let bytes = router.unsent(id).to_vec();
            router.written(id, bytes.len());
            Framer::new(usize::MAX).feed(&bytes, |frame| {
                if let Frame::Message(message) = frame {
                    self.pools.take(&mut self.wire, router, id, message);
                }
            });
        }
        if router.intake(id) != Intake::Read && self.pools.links.remove(id).is_some() {
            router.closed(id, "closed");
        }
    }
}
