//! A pool on virtual time, between Diameter clients of two realms and two RADIUS servers. The
//! network loses, repeats, delays and damages packets, and the servers fail and come back.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::diameter::{Flags, Message, MessageBuilder, application, avp, command, patch, result};
use crate::dictionary::Dictionary;
use crate::gateway::{ChannelId, Destination, Gateway, GatewayRegime, Path};
use crate::peer::LinkId;
use crate::radius::attribute::*;
use crate::radius::{Code, Packet, PacketBuilder, SharedSecret};
use crate::routing::rig::{self, Rig};

const SEEDS: u64 = 8;
const STEP: Duration = Duration::from_millis(100);
const REQUEST_TIME: Duration = Duration::from_secs(10);
const POOL: &str = "radius.home.example";
const CLIENTS: [&str; 2] = ["nas.visited.example", "nas.other.example"];
const ROUTER: &str = "
timers = { request = '10s', failover = '10s', watchdog = '1h' }
route = [{ realm = 'home.example', peers = ['radius.home.example'] }]
peer = [
    { identity = '*.example', plain_from = ['127.0.0.1'] },
    { identity = 'radius.home.example', connect = 'tcp://127.0.0.1:1' },
]";
/// A server's port is its index and 1.
const RADIUS: &str = "
[[pool]]
identity = 'radius.home.example'
realm = 'home.example'
server = [
    { auth = '127.0.0.1:1', acct = '127.0.0.1:1', secret = 'secret' },
    { auth = '127.0.0.1:2', acct = '127.0.0.1:2', secret = 'secret', priority = 2 },
]";

/// What a request is. The servers tell by its User-Name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Kind {
    RightPassword,
    WrongPassword,
    /// It is challenged, and then accepted.
    Token,
    Record,
}

struct Outstanding {
    kind: Kind,
    request: Message,
    sent: Instant,
}

#[derive(Clone, Copy, PartialEq)]
enum Condition {
    Up,
    Silent,
    PortClosed,
}

struct Simulation {
    rng: fastrand::Rng,
    now: Instant,
    rig: Rig,
    gateway: Gateway,
    pool_link: LinkId,
    client_links: [LinkId; 2],
    /// The server that each open channel leads to.
    channels: HashMap<ChannelId, usize>,
    servers: [Condition; 2],
    is_lossy: bool,
    /// Replies on their way, by their arrival and a serial number.
    replies: BTreeMap<(Instant, u32), (ChannelId, Vec<u8>)>,
    serial: u32,
    /// Both clients use the same Session-Ids.
    sessions: [u32; 2],
    /// By client and Session-Id.
    outstanding: HashMap<(usize, String), Outstanding>,
    /// The records that a server has stored, each as its Operator-Name and Acct-Session-Id.
    stored: HashSet<Vec<u8>>,
    /// The packets that the gateway has sent, by which a retransmission is known.
    sent: HashSet<Vec<u8>>,
    /// Since they were last cleared: the answers by Result-Code, and each server's requests.
    results: BTreeMap<u32, usize>,
    served: [usize; 2],
}

/// What a server makes of the sender and the session.
fn tag_of(client: usize, session: &str) -> Vec<u8> {
    format!("1{} {session}", CLIENTS[client].strip_prefix("nas.").unwrap()).into_bytes()
}

impl Simulation {
    fn new(seed: u64) -> Self {
        let (mut rig, now) = (Rig::new(rig::US, ROUTER, Vec::new()), Instant::now());
        let (origin, dictionary) = (rig::peer(rig::US, &[]).origin, Dictionary::builtin().clone());
        let settings = toml::from_str(RADIUS).unwrap();
        let regime = GatewayRegime::new(&settings, &origin, None, Arc::new(dictionary));
        let (mut gateway, _) = Gateway::new(regime, now);
        let dial = rig.take_dial(POOL);
        gateway.link_pool(&mut rig.router, &dial);
        let pool_link = gateway.pools.links.keys().next().unwrap();
        gateway.flush_pool(&mut rig.router, pool_link);
        Self {
            rng: fastrand::Rng::with_seed(seed),
            now,
            client_links: CLIENTS.map(|client| rig.let_in(client)),
            rig,
            gateway,
            pool_link,
            channels: HashMap::new(),
            servers: [Condition::Up; 2],
            is_lossy: false,
            replies: BTreeMap::new(),
            serial: 0,
            sessions: [0; 2],
            outstanding: HashMap::new(),
            stored: HashSet::new(),
            sent: HashSet::new(),
            results: BTreeMap::new(),
            served: [0; 2],
        }
    }

    fn happens(&mut self, chance: f64) -> bool {
        self.is_lossy && self.rng.f64() < chance
    }

    fn begin_session(&mut self) {
        let client = self.rng.usize(..2);
        let kinds = [Kind::RightPassword, Kind::WrongPassword, Kind::Token, Kind::Record];
        let kind = kinds[self.rng.usize(..kinds.len())];
        self.sessions[client] += 1;
        self.send(client, self.sessions[client].to_string(), kind, None);
    }

    fn send(&mut self, client: usize, session: String, kind: Kind, state: Option<&[u8]>) {
        let mut request = match kind {
            Kind::Record => {
                MessageBuilder::request(command::ACCOUNTING, application::BASE_ACCOUNTING)
            }
            _ => MessageBuilder::request(command::AA, application::NASREQ),
        };
        rig::peer(CLIENTS[client], &[]).origin.write(request.put(avp::SESSION_ID, &session));
        request
            .put(avp::DESTINATION_REALM, "home.example")
            .put(avp::USER_NAME, &format!("{kind:?}"));
        match kind {
            Kind::Record => {
                request.put(avp::ACCOUNTING_RECORD_TYPE, 2).put(avp::ACCOUNTING_RECORD_NUMBER, 0)
            }
            _ => request.put(avp::AUTH_REQUEST_TYPE, 3).put(avp::USER_PASSWORD, b"password"),
        };
        if let Some(state) = state {
            request.put(avp::STATE, state);
        }
        let request = request.build().unwrap();
        self.rig.send(self.client_links[client], &request);
        self.outstanding.insert((client, session), Outstanding { kind, request, sent: self.now });
    }

    fn step(&mut self) {
        self.now += STEP;
        self.rig.advance(STEP.as_secs_f64());
        self.gateway.set_time(self.now);
        self.gateway.tick(&mut self.rig.router, 0);
        while let Some(due) = self.replies.first_entry().filter(|first| first.key().0 <= self.now) {
            let (channel, reply) = due.remove();
            self.gateway.receive(&mut self.rig.router, channel, &reply);
        }
        for client in 0..CLIENTS.len() {
            for answer in self.rig.sent(self.client_links[client]) {
                self.check_answer(client, &answer);
            }
        }
        self.gateway.flush_pool(&mut self.rig.router, self.pool_link);
        self.carry_out_orders();
        let is_in_time = |waiting: &Outstanding| self.now - waiting.sent <= REQUEST_TIME;
        assert!(self.outstanding.values().all(is_in_time), "a request has had no answer in time");
    }

    fn carry_out_orders(&mut self) {
        while !self.gateway.orders().is_empty() {
            let orders = std::mem::take(self.gateway.orders());
            for (channel, destination) in &orders.open {
                let Destination::Udp { to, .. } = destination else { panic!("{destination}") };
                self.channels.insert(*channel, usize::from(to.port() - 1));
            }
            for (path, packet) in orders.packets() {
                let Path::Channel(channel) = path else { panic!("{path:?}") };
                self.transmit(channel, Packet::parse(packet).unwrap());
            }
            for channel in &orders.close {
                self.channels.remove(channel);
            }
        }
    }

    fn transmit(&mut self, channel: ChannelId, request: Packet<'_>) {
        let server = self.channels[&channel];
        if request.code() != Code::STATUS_SERVER && self.sent.insert(request.as_bytes().to_vec()) {
            self.check_request(server, request);
        }
        let is_lost = self.happens(0.2);
        match self.servers[server] {
            Condition::PortClosed => self.gateway.closed(&mut self.rig.router, channel, "refused"),
            Condition::Up if !is_lost => {
                let reply = self.serve(server, request);
                let copies = if self.happens(0.2) { self.rng.usize(0..4) } else { 1 };
                for _ in 0..copies {
                    self.send_reply(channel, reply.clone());
                }
            }
            _ => {}
        }
    }

    /// A late reply comes when its identifier may have gone to another request.
    fn send_reply(&mut self, channel: ChannelId, mut reply: Vec<u8>) {
        if reply[0] == Code::ACCESS_REJECT.0 && self.happens(0.1) {
            reply[0] = Code::ACCESS_ACCEPT.0;
        }
        let steps = if self.happens(0.25) { self.rng.u32(1..150) } else { 1 };
        self.serial += 1;
        self.replies.insert((self.now + STEP * steps, self.serial), (channel, reply));
    }

    fn serve(&mut self, server: usize, request: Packet<'_>) -> Vec<u8> {
        let names =
            [OPERATOR_NAME, ACCT_SESSION_ID].map(|kind| request.first(kind).unwrap_or_default());
        let (tag, secret) = (names.join(&b' '), SharedSecret::new(b"secret"));
        self.served[server] += usize::from(request.code() != Code::STATUS_SERVER);
        let code = match request.text(USER_NAME) {
            Some("Record") => Code::ACCOUNTING_RESPONSE,
            Some("WrongPassword") => Code::ACCESS_REJECT,
            Some("Token") if !request.has(STATE) => Code::ACCESS_CHALLENGE,
            _ => Code::ACCESS_ACCEPT,
        };
        let mut reply = PacketBuilder::reply(code, request, &secret);
        if code == Code::ACCESS_CHALLENGE {
            reply.put(STATE, &[server as u8]);
        }
        if code == Code::ACCOUNTING_RESPONSE {
            self.stored.insert(tag);
        } else {
            reply.put(REPLY_MESSAGE, &tag);
        }
        reply.finish().unwrap()
    }

    /// For a packet that is no retransmission.
    fn check_request(&self, server: usize, request: Packet<'_>) {
        let client = CLIENTS.iter().position(|name| request.text(NAS_IDENTIFIER) == Some(name));
        let key = (client.unwrap(), request.text(ACCT_SESSION_ID).unwrap().to_owned());
        let waiting = self.outstanding.get(&key).expect("a server is asked what has been answered");
        if let Some(state) = request.first(STATE) {
            assert_eq!(state, [server as u8], "a conversation has changed servers");
        }
        if waiting.kind == Kind::Record {
            let delay = u64::from(request.integer(ACCT_DELAY_TIME).unwrap_or(0));
            // The gateway takes a request one step after it is sent, at the latest.
            let waited = self.now - waiting.sent;
            assert!((waited.saturating_sub(STEP).as_secs()..=waited.as_secs()).contains(&delay));
        }
    }

    fn check_answer(&mut self, client: usize, answer: &Message) {
        let (session, code) = (answer.get(avp::SESSION_ID).unwrap(), answer.result_code().unwrap());
        let waiting = self.outstanding.remove(&(client, session.to_owned()));
        let Outstanding { kind, request, .. } = waiting.expect("a request has had two answers");
        *self.results.entry(code).or_default() += 1;
        if code == result::UNABLE_TO_DELIVER {
            return;
        }
        let expected = match kind {
            Kind::WrongPassword => result::AUTHENTICATION_REJECTED,
            Kind::Token if request.get(avp::STATE).is_none() => result::MULTI_ROUND_AUTH,
            _ => result::SUCCESS,
        };
        assert_eq!(code, expected, "{kind:?}");
        let tag = tag_of(client, session);
        if kind == Kind::Record {
            assert!(self.stored.contains(&tag), "an acknowledged record is not stored");
            if !request.header().flags.contains(Flags::RETRANSMITTED) && self.rng.bool() {
                self.repeat(client, &request);
            }
            return;
        }
        let said = answer.get(avp::REPLY_MESSAGE).map(str::as_bytes);
        assert_eq!(said, Some(&tag[..]), "a reply has reached another request");
        if code == result::MULTI_ROUND_AUTH {
            self.send(client, session.to_owned(), kind, answer.get(avp::STATE));
        }
    }

    /// Sends an acknowledged record again, which must not reach a server.
    fn repeat(&mut self, client: usize, record: &Message) {
        let copy = rig::edited(record, |bytes| patch::add_flags(bytes, Flags::RETRANSMITTED));
        self.gateway.flush_pool(&mut self.rig.router, self.pool_link);
        let pending = self.gateway.status().pending;
        self.rig.send(self.client_links[client], &copy);
        self.gateway.flush_pool(&mut self.rig.router, self.pool_link);
        assert_eq!(self.gateway.status().pending, pending, "a duplicate has gone to a server");
        let key = (client, copy.get(avp::SESSION_ID).unwrap().to_owned());
        self.outstanding
            .insert(key, Outstanding { kind: Kind::Record, request: copy, sent: self.now });
    }

    /// Offers so many sessions in each step, and then waits until all are answered.
    fn run(&mut self, seconds: u32, most_per_step: usize) {
        (self.results, self.served) = Default::default();
        for _ in 0..seconds * 10 {
            for server in 0..self.servers.len() {
                if self.happens(0.01) {
                    let conditions =
                        [Condition::Up, Condition::Up, Condition::Silent, Condition::PortClosed];
                    self.servers[server] = conditions[self.rng.usize(..conditions.len())];
                }
            }
            for _ in 0..self.rng.usize(..=most_per_step) {
                self.begin_session();
            }
            self.step();
        }
        while !self.outstanding.is_empty() {
            self.step();
        }
    }

    fn failures(&self) -> usize {
        self.results.get(&result::UNABLE_TO_DELIVER).copied().unwrap_or(0)
    }
}

#[test]
fn each_request_gets_its_own_reply_once_whatever_the_network_and_the_servers_do() {
    let (mut failures, mut misplaced_replies) = (0, 0);
    for seed in 0..SEEDS {
        println!("seed {seed}");
        let mut simulation = Simulation::new(seed);
        simulation.is_lossy = true;
        simulation.run(30, 5);
        assert!(simulation.results[&result::SUCCESS] > 0);
        failures += simulation.failures();
        misplaced_replies += simulation.gateway.status().dropped.values().sum::<u64>();
        assert!(simulation.gateway.pools.in_flight.is_empty());
    }
    assert!(failures > 0 && misplaced_replies > 0, "the faults must be felt");
}

#[test]
fn no_request_is_lost_while_one_server_lives_and_the_first_gets_them_back_when_it_returns() {
    for (seed, fault) in [(0, Condition::Silent), (1, Condition::PortClosed)] {
        let mut simulation = Simulation::new(seed);
        simulation.servers[0] = fault;
        simulation.run(40, 1);
        assert_eq!(simulation.failures(), 0);
        simulation.servers[0] = Condition::Up;
        simulation.run(4, 0);
        simulation.run(5, 1);
        assert!(simulation.served[0] > 0);
        assert_eq!((simulation.served[1], simulation.failures()), (0, 0));
    }
}

#[test]
fn one_sender_cannot_take_all_of_a_servers_identifiers() {
    let mut simulation = Simulation::new(0);
    // Each server's share is then reached in turn.
    let limit = 2 * 16_384 / 8 * 7;
    for number in 0..=limit {
        simulation.send(0, number.to_string(), Kind::RightPassword, None);
        simulation.gateway.flush_pool(&mut simulation.rig.router, simulation.pool_link);
    }
    let refusal = simulation.rig.one_sent(simulation.client_links[0]);
    assert_eq!(refusal.result_code(), Some(result::TOO_BUSY));
    simulation.send(1, "quiet".to_owned(), Kind::RightPassword, None);
    simulation.gateway.flush_pool(&mut simulation.rig.router, simulation.pool_link);
    assert_eq!(simulation.gateway.status().pending, limit + 1);
}
