//! Routes that the DNS has given, and the requests that wait for them: RFC 6733 section 5.2.

use std::cmp::Reverse;
use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::HashMap;

use super::decision::Draft;
use super::envelope::Envelope;
use super::pending::{Requester, cost, has_room};
use super::pool::Pool;
use super::protection::{Provenance, sender_has_left};
use super::requests::Sender;
use super::router::Router;

use crate::diameter::name::{is_host_name, with_lower_case};
use crate::diameter::{Avps, Header, avp, result};
use crate::dictionary::Refusal;
use crate::discovery::{Found, Query, Server};
use crate::fair_map::{self, Owner};
use crate::peer::{LinkId, MemberId, Peers, Target, Wanted};
use crate::text::Printable;
use crate::throttle::warn_throttled;

/// A shorter TTL would not outlast the connection's set-up.
const MIN_TTL: Duration = Duration::from_secs(5);
const MAX_TTL: Duration = Duration::from_secs(86_400);
const FAILURE_TTL: Duration = Duration::from_secs(10);
const MAX_LOOKUPS: usize = 64;

#[derive(Default)]
pub(super) struct Discovered {
    /// By realm in lower case: one for each application.
    realms: HashMap<Box<[u8]>, Vec<Realm>>,
    limit: usize,
    to_look_up: Vec<Query>,
    waiting_cost: usize,
    /// The peer table's version when it last agreed with `realms`.
    agreed_at: Option<u64>,
    is_in_use: bool,
}

pub(super) struct Realm {
    query: Query,
    /// The sender whose request has caused the first lookup.
    owner: Owner,
    servers: Vec<Server>,
    pub pool: Pool,
    pub failure: Option<String>,
    /// Since the last lookup. Only a realm in use is looked up again.
    pub was_used: bool,
    pub last_used: Instant,
    looking: bool,
    refresh_at: Option<Instant>,
    expires_at: Instant,
    waiting: Vec<Waiting>,
}

struct Waiting {
    requester: Requester,
    sender: Sender,
    provenance: Option<Arc<Provenance>>,
    request: Vec<u8>,
    deadline: Instant,
}

impl Realm {
    /// Whether there is nowhere to go yet, but soon may be.
    fn is_coming(&self, peers: &Peers) -> bool {
        let known = || {
            self.servers
                .iter()
                .filter_map(|server| peers.all.get(peers.find(server.identity.as_bytes())?))
        };
        let is_coming = (self.looking && self.servers.is_empty())
            || known().any(|peer| peer.is_being_reached());
        is_coming && known().all(|peer| peer.usable_link().is_none())
    }

    fn set_servers(&mut self, servers: Vec<Server>) {
        let target = |server: &Server| Target {
            identity: server.identity.clone().into(),
            priority: server.priority,
            weight: server.weight,
        };
        self.pool = Pool::new(servers.iter().map(target).collect(), None);
        self.servers = servers;
    }
}

impl Discovered {
    /// What has been found stays until its TTL ends.
    pub fn reconfigure(&mut self, limit: usize, renumbered: &[Option<MemberId>]) {
        self.limit = limit;
        for waiting in self.realms.values_mut().flatten().flat_map(|known| &mut known.waiting) {
            waiting.sender.member =
                waiting.sender.member.and_then(|old| renumbered[old.0 as usize]);
        }
    }

    pub fn has_waiting(&self) -> bool {
        self.waiting_cost > 0
    }

    pub fn get(&self, realm: &[u8], application: u32) -> Option<&Realm> {
        with_lower_case(realm, |realm| self.realms.get(realm))?
            .iter()
            .find(|found| found.query.application == application)
    }

    pub fn get_mut(&mut self, realm: &[u8], application: u32) -> Option<&mut Realm> {
        let realms = with_lower_case(realm, |realm| self.realms.get_mut(realm))?;
        realms.iter_mut().find(|found| found.query.application == application)
    }

    fn all(&self) -> impl Iterator<Item = &Realm> {
        self.realms.values().flatten()
    }

    fn retain(&mut self, keep: impl Fn(&Realm) -> bool) {
        self.realms.retain(|_, realms| (realms.retain(&keep), !realms.is_empty()).1);
    }

    pub(super) fn begin(
        &mut self,
        owner: Owner,
        realm: &[u8],
        application: u32,
        now: Instant,
    ) -> Result<(), Refusal> {
        let Some(realm) =
            str::from_utf8(realm).ok().filter(|name| is_host_name(name) && name.contains('.'))
        else {
            return Err(Refusal::new(
                result::UNABLE_TO_DELIVER,
                format!("{} is not a DNS name", Printable::of(realm)),
            ));
        };
        let lookups = || self.all().filter(|known| known.looking);
        let own_lookups = || lookups().filter(|known| known.owner == owner).count();
        if !fair_map::has_room(MAX_LOOKUPS, lookups().count() + 1, own_lookups)
            || !self.make_room(owner)
        {
            return Err(Refusal::new(
                result::TOO_BUSY,
                format!("too many realms are being discovered to look up {realm}"),
            ));
        }
        let query = Query { realm: realm.to_ascii_lowercase(), application };
        self.to_look_up.push(query.clone());
        self.is_in_use = true;
        self.realms.entry(query.realm.as_bytes().into()).or_default().push(Realm {
            query,
            owner,
            servers: Vec::new(),
            pool: Pool::new(Vec::new(), None),
            failure: None,
            was_used: false,
            last_used: now,
            looking: true,
            refresh_at: None,
            expires_at: now,
            waiting: Vec::new(),
        });
        Ok(())
    }

    /// Returns whether there is room for another realm. Failures give way first, so that made-up
    /// realms cannot push real ones out, and then the realms of the sender that has most.
    fn make_room(&mut self, claimant: Owner) -> bool {
        if self.all().count() < self.limit {
            return true;
        }
        let mut shares = HashMap::<Owner, usize>::default();
        for known in self.all() {
            *shares.entry(known.owner).or_default() += 1;
        }
        let idle = self.all().filter(|known| !known.looking && known.waiting.is_empty());
        let own_share = shares.get(&claimant).copied().unwrap_or(0);
        let may_go = |known: &&Realm| {
            known.servers.is_empty() || known.owner == claimant || shares[&known.owner] > own_share
        };
        let victim = idle.filter(may_go).min_by_key(|known| {
            (!known.servers.is_empty(), Reverse(shares[&known.owner]), known.last_used)
        });
        if let Some(victim) = victim.map(|known| known.query.clone()) {
            self.retain(|known| known.query != victim);
            self.agreed_at = None;
        }
        self.all().count() < self.limit
    }

    fn wanted(&self) -> Wanted {
        let mut wanted = Wanted::default();
        for realm in self.all() {
            for server in &realm.servers {
                wanted
                    .entry(server.identity.to_string())
                    .or_default()
                    .insert(realm.query.realm.clone(), server.endpoint.clone());
            }
        }
        wanted
    }
}

impl Router {
    /// For a request that has no peer: whether discovery may yet find it one. Starts the lookup.
    #[cold]
    pub(super) fn should_wait(
        &mut self,
        envelope: &Envelope<'_>,
        length: usize,
        draft: &Draft,
    ) -> Result<bool, Refusal> {
        let Draft { sender, deadline, .. } = *draft;
        let application = envelope.header.application;
        let Some(realm) = envelope.realm.filter(|realm| self.routes.discovers(realm, application))
        else {
            return Ok(false);
        };
        let owner = self.owner_by_link(draft, envelope.avps);
        let discovered = &mut self.routes.discovered;
        if deadline <= self.peers.now {
            return Ok(false);
        }
        if !has_room(self.peers.limits.pending, discovered.waiting_cost, length, sender.owed) {
            return Err(Refusal::new(
                result::TOO_BUSY,
                "too many requests are waiting for discovery",
            ));
        }
        match discovered.get(realm, application) {
            Some(known) => Ok(known.is_coming(&self.peers)),
            None => discovered.begin(owner, realm, application, self.peers.now).map(|()| true),
        }
    }

    /// Holds a request for which [`should_wait`](Self::should_wait) has said yes.
    #[cold]
    pub(super) fn wait(
        &mut self,
        requester: Requester,
        draft: &Draft,
        realm: &[u8],
        request: &[u8],
    ) {
        let Draft { sender, deadline, .. } = *draft;
        let discovered = &mut self.routes.discovered;
        if let Some(known) = discovered.get_mut(realm, Header::of(request).application) {
            known.waiting.push(Waiting {
                requester,
                sender,
                provenance: draft.course.provenance.clone(),
                request: request.to_vec(),
                deadline,
            });
            discovered.waiting_cost += cost(request.len());
        }
    }

    pub fn next_lookup(&mut self) -> Option<Query> {
        self.routes.discovered.to_look_up.pop()
    }

    /// Takes the outcome of a lookup. If a refresh fails, the servers stay until their TTL ends.
    pub fn looked_up(&mut self, query: &Query, outcome: Result<Found, String>) {
        let (discovered, now, realm) = (&mut self.routes.discovered, self.peers.now, &query.realm);
        let Some(known) = discovered.get_mut(realm.as_bytes(), query.application) else { return };
        (known.looking, known.was_used) = (false, false);
        match outcome {
            Ok(Found { servers, ttl }) => {
                let ttl = ttl.clamp(MIN_TTL, MAX_TTL);
                let names = |servers: &[Server]| {
                    servers.iter().map(|server| &*server.identity).collect::<Vec<_>>().join(" ")
                };
                if names(&servers) != names(&known.servers) {
                    tracing::info!(%realm, application = query.application, servers = names(&servers), ?ttl, "discovered");
                }
                (known.failure, known.refresh_at, known.expires_at) =
                    (None, Some(now + ttl * 3 / 4), now + ttl);
                known.set_servers(servers);
                discovered.agreed_at = None;
            }
            Err(reason) => {
                warn_throttled!(self.own_complaints, now, %realm, "discovery failed: {reason}");
                if known.servers.is_empty() {
                    known.expires_at = now + FAILURE_TTL;
                }
                known.failure = Some(reason);
            }
        }
        self.tend_discovered();
    }

    /// Refreshes and expires routes, keeps the peer table in step, and lets waiting requests go.
    pub(super) fn tend_discovered(&mut self) {
        let (discovered, now) = (&mut self.routes.discovered, self.peers.now);
        if !discovered.is_in_use {
            return;
        }
        for known in discovered.realms.values_mut().flatten() {
            if known.was_used && known.refresh_at.take_if(|at| *at <= now).is_some() {
                known.looking = true;
                discovered.to_look_up.push(known.query.clone());
            }
            if known.expires_at <= now && !known.servers.is_empty() {
                known.set_servers(Vec::new());
                discovered.agreed_at = None;
            }
        }
        if discovered.agreed_at != Some(self.peers.version) {
            self.peers.set_discovered(discovered.wanted());
            discovered.agreed_at = Some(self.peers.version);
        }
        let mut released = Vec::new();
        for known in
            discovered.realms.values_mut().flatten().filter(|known| !known.waiting.is_empty())
        {
            let all = self.draining || !known.is_coming(&self.peers);
            released.extend(known.waiting.extract_if(.., |waiting| all || waiting.deadline <= now));
        }
        discovered.retain(|known| known.looking || now < known.expires_at);
        for waiting in released {
            self.release(waiting);
        }
        self.settle();
    }

    fn release(
        &mut self,
        Waiting { mut requester, sender, provenance, request, deadline }: Waiting,
    ) {
        self.routes.discovered.waiting_cost -= cost(request.len());
        if sender.peer.is_some_and(|peer| !self.peers.all.contains_key(peer)) {
            return self.refuse(&mut requester, &request, &sender_has_left());
        }
        let mut draft = Draft::new(sender, deadline);
        draft.course.provenance = provenance;
        self.route_drafted(draft, requester, &request);
    }

    /// A peer that only the DNS has brought may speak for the realms in its certificate alone.
    #[cold]
    pub(super) fn check_stranger(&self, link: LinkId, request: &[u8]) -> Result<(), Refusal> {
        let info = &self.peers.links.all[link].info;
        let mut realms = Avps::of_message(request).with_id(avp::ORIGIN_REALM.id()).peekable();
        if realms.peek().is_some() && realms.all(|realm| info.speaks_for(realm.data())) {
            return Ok(());
        }
        Err(Refusal::new(
            result::AUTHORIZATION_REJECTED,
            "Origin-Realm is not in the certificate of this discovered peer",
        ))
    }
}
