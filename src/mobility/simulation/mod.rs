//! Two foreign agents and a home agent on virtual time, with mobile nodes of two realms. The
//! network loses, repeats and reorders datagrams and Diameter messages, and someone on it replays
//! what they have overheard and poses as a mobile node.

mod agents;
mod servers;

use std::collections::{BTreeMap, HashMap, HashSet};
use std::net::{Ipv4Addr, SocketAddr};
use std::time::{Duration, Instant};

use super::{Binding, Clock, Order, Role, Ticket};
use crate::diameter::{Message, avp, command, result};
use crate::mip::mobile_node::{Credentials, Memory, MobileNode, Verdict, Wish};
use crate::mip::{Algorithm, PORT, Reply, code};
use agents::{Agent, HOME_AGENT};
use servers::{AAA_SPI, Servers, key_of};

const SEEDS: u64 = 12;
const STEP: Duration = Duration::from_millis(200);
/// The home agent's own realm gives addresses. The other's mobile nodes get them from its range.
const REALMS: [&str; 2] = ["home.example", "guest.example"];
const HONEST: usize = 6;
/// The mobile node after the honest ones has the first one's NAI, and another key.
const IMPOSTOR: usize = HONEST;

enum Event {
    Datagram { from: SocketAddr, to: SocketAddr, bytes: Vec<u8> },
    Request { agent: usize, ticket: Ticket, request: Message },
    Answer { agent: usize, ticket: Ticket, answer: Message },
}

struct Simulation {
    rng: fastrand::Rng,
    clock: Clock,
    is_lossy: bool,
    agents: [Agent; 3],
    servers: Servers,
    mobiles: Vec<MobileNode>,
    /// The last reply that each has taken.
    verdicts: Vec<Option<Verdict>>,
    /// By their time and a serial number.
    events: BTreeMap<(Instant, u64), Event>,
    serial: u64,
    overheard: Vec<(SocketAddr, SocketAddr, Vec<u8>)>,
    /// By NAI, the identification of the last registration that the home agent has accepted.
    last_accepted: HashMap<String, u64>,
    /// Each agent's sessions that have had a binding.
    bound: HashSet<(usize, String)>,
}

fn nai_of(mobile: usize) -> String {
    let number = mobile % HONEST;
    format!("mn{number}@{}", REALMS[number % 2])
}

/// It is also the care-of address of one that is co-located.
fn address_of(mobile: usize) -> Ipv4Addr {
    Ipv4Addr::new(198, 51, 100, 1 + mobile as u8)
}

fn no_memory() -> Memory {
    Memory::new(Ipv4Addr::UNSPECIFIED, Ipv4Addr::UNSPECIFIED)
}

fn start_mobile(mobile: usize) -> MobileNode {
    let nai = nai_of(mobile);
    let key = key_of(if mobile == IMPOSTOR { "a guess" } else { &nai });
    let credentials = Credentials { nai, spi: AAA_SPI, algorithm: Algorithm::HmacSha1, key };
    MobileNode::new(credentials, Simulation::wish(mobile, 0, 0), no_memory())
}

impl Simulation {
    fn new(seed: u64) -> Self {
        let clock = Clock { now: Instant::now(), date: "2030-01-01T00:00:00Z".parse().unwrap() };
        Self {
            rng: fastrand::Rng::with_seed(seed),
            clock,
            is_lossy: false,
            agents: [0, 1, HOME_AGENT].map(|index| Agent::new(index, clock)),
            servers: Servers::default(),
            mobiles: (0..=IMPOSTOR).map(start_mobile).collect(),
            verdicts: (0..=IMPOSTOR).map(|_| None).collect(),
            events: BTreeMap::new(),
            serial: 0,
            overheard: Vec::new(),
            last_accepted: HashMap::new(),
            bound: HashSet::new(),
        }
    }

    /// At the home agent, the mobile node is co-located.
    fn wish(mobile: usize, agent: usize, lifetime: u16) -> Wish {
        let (address, is_co_located) = (Agent::address(agent), agent == HOME_AGENT);
        let care_of = if is_co_located { address_of(mobile) } else { address };
        Wish { agent: (address, PORT).into(), is_co_located, care_of, lifetime, flags: 0 }
    }

    fn happens(&mut self, chance: f64) -> bool {
        self.is_lossy && self.rng.f64() < chance
    }

    fn schedule(&mut self, event: Event) {
        let steps = if self.happens(0.15) { self.rng.u32(1..25) } else { 0 };
        self.serial += 1;
        self.events.insert((self.clock.now + STEP * steps, self.serial), event);
    }

    fn transmit(&mut self, from: SocketAddr, to: SocketAddr, bytes: Vec<u8>) {
        let copies = if self.happens(0.2) { self.rng.usize(0..3) } else { 1 };
        for _ in 0..copies {
            self.schedule(Event::Datagram { from, to, bytes: bytes.clone() });
        }
        self.overheard.push((from, to, bytes));
    }

    fn send_request(&mut self, mobile: usize) {
        let node = &mut self.mobiles[mobile];
        let (to, request) = (node.wish.agent, node.request(self.clock.date));
        self.transmit((address_of(mobile), PORT).into(), to, request);
    }

    fn step(&mut self) {
        self.clock = Clock { now: self.clock.now + STEP, date: self.clock.date + STEP };
        for agent in &mut self.agents {
            agent.agents.advance(self.clock);
        }
        self.carry_out_orders();
        while let Some(due) =
            self.events.first_entry().filter(|first| first.key().0 <= self.clock.now)
        {
            let event = due.remove();
            self.deliver(event);
            self.carry_out_orders();
        }
        self.check_bindings();
    }

    fn carry_out_orders(&mut self) {
        for agent in 0..self.agents.len() {
            while let Some(order) = self.agents[agent].agents.next_order() {
                match order {
                    Order::Send(role, to, bytes) => {
                        if role == Role::Home {
                            self.check_reply(&bytes);
                        }
                        self.transmit((Agent::address(agent), PORT).into(), to, bytes);
                    }
                    Order::Ask(ticket, errand) => {
                        let request = errand.request.build().unwrap();
                        self.schedule(Event::Request { agent, ticket, request });
                    }
                }
            }
        }
    }

    fn deliver(&mut self, event: Event) {
        match event {
            Event::Datagram { from, to, bytes } => {
                if let Some(agent) = (0..3).find(|agent| to.ip() == Agent::address(*agent)) {
                    let role = if agent == HOME_AGENT { Role::Home } else { Role::Foreign };
                    self.agents[agent].agents.receive(role, from, &bytes);
                } else if let Some(mobile) = (0..=IMPOSTOR).find(|at| to.ip() == address_of(*at)) {
                    self.take_reply(mobile, &bytes);
                }
            }
            Event::Request { agent, ticket, request } => {
                let answer = self.serve(agent, &request);
                self.schedule(Event::Answer { agent, ticket, answer });
            }
            Event::Answer { agent, ticket, answer } => {
                self.agents[agent].agents.answered(ticket, &answer)
            }
        }
    }

    /// The router turns a lost request or a lost answer into 3002. It repeats an STR by itself.
    fn serve(&mut self, agent: usize, request: &Message) -> Message {
        let undelivered = servers::answer(request, result::UNABLE_TO_DELIVER).build().unwrap();
        if request.header().command != command::SESSION_TERMINATION && self.happens(0.1) {
            return undelivered;
        }
        let answer = self.servers.serve(agent, request, &mut self.agents[HOME_AGENT], self.clock);
        if let Some(reply) = answer.get(avp::MIP_REG_REPLY) {
            self.check_reply(reply);
        }
        if self.happens(0.1) { undelivered } else { answer }
    }

    fn take_reply(&mut self, mobile: usize, reply: &[u8]) {
        let node = &mut self.mobiles[mobile];
        let Ok(verdict) = node.receive(reply, self.clock.date) else { return };
        assert!(mobile != IMPOSTOR || !code::is_accepted(verdict.code), "the impostor is accepted");
        match verdict.code {
            // A long delay has misled it about the time, and no unsigned denial can correct that.
            code::IDENTIFICATION_MISMATCH if verdict.verified.is_empty() => {
                let former = std::mem::replace(node, start_mobile(mobile));
                (node.wish, node.memory) = (former.wish, former.memory);
            }
            code::ACCEPTED | code::IDENTIFICATION_MISMATCH => {}
            code::MISSING_CHALLENGE | code::STALE_CHALLENGE | code::UNKNOWN_CHALLENGE => {}
            code::HA_PROHIBITED => node.memory = no_memory(),
            _ => node.forget_keys(),
        }
        self.verdicts[mobile] = Some(verdict);
    }

    /// The home agent accepts a registration once, and none that a later one has overtaken.
    fn check_reply(&mut self, reply: &[u8]) {
        let reply = Reply::parse(reply).unwrap();
        if code::is_accepted(reply.code) && reply.lifetime > 0 {
            let nai = reply.extensions.text(crate::mip::Kind::NAI).unwrap().to_owned();
            let last = self.last_accepted.insert(nai, reply.identification);
            assert!(last < Some(reply.identification), "a replay is accepted");
        }
    }

    fn check_bindings(&mut self) {
        for (index, agent) in self.agents.iter().enumerate() {
            let mut holders = HashMap::new();
            for binding in agent.agents.bindings() {
                let Binding { nai, home_address, expires, session_id, .. } = &binding;
                let granted = self.servers.granted_until(index, nai).expect("nothing was granted");
                assert!(
                    *expires <= binding.authorized_until && binding.authorized_until <= granted
                );
                assert!(
                    self.clock.date.as_second() <= expires.as_second(),
                    "it has outlived its time"
                );
                assert_ne!(binding.care_of_address, address_of(IMPOSTOR));
                let holder = holders.entry(*home_address).or_insert(nai.clone());
                assert!(index != HOME_AGENT || holder == nai, "{home_address} has two holders");
                self.bound.insert((index, session_id.clone()));
            }
        }
    }

    fn binding_of(&self, agent: usize, mobile: usize) -> Option<Binding> {
        self.agents[agent].agents.bindings().into_iter().find(|found| found.nai == nai_of(mobile))
    }

    /// One step in which anything may happen.
    fn roam(&mut self) {
        for mobile in 0..=IMPOSTOR {
            if self.happens(0.03) {
                let lifetime = [0, 5, 20, 600][self.rng.usize(..4)];
                self.mobiles[mobile].wish = Self::wish(mobile, self.rng.usize(..3), lifetime);
            }
            if self.happens(0.02) {
                self.mobiles[mobile].forget_keys();
            }
            if self.happens(0.15) {
                self.send_request(mobile);
            }
        }
        if self.happens(0.5) && !self.overheard.is_empty() {
            let age = self.rng.usize(..self.overheard.len().min(200));
            let (from, to, bytes) = self.overheard[self.overheard.len() - 1 - age].clone();
            self.schedule(Event::Datagram { from, to, bytes });
        }
        if self.happens(0.05) {
            self.abort();
        }
        self.step();
    }

    /// One of the servers sends an ASR for some session, which ends it only if it is its own.
    fn abort(&mut self) {
        let (agent, mobile, realm) =
            (self.rng.usize(..3), self.rng.usize(..HONEST), self.rng.usize(..2));
        let Some(binding) = self.binding_of(agent, mobile) else { return };
        let code = self.agents[agent].abort(realm, &binding.session_id);
        // An agent also obeys its own realm.
        let may_end = realm == mobile % 2 || (agent, realm) == (HOME_AGENT, 0);
        let has_ended = self.binding_of(agent, mobile).is_none();
        assert_eq!((code == result::SUCCESS, has_ended), (may_end, may_end));
    }

    /// Tries as a mobile node would, and gives the last reply.
    fn register(&mut self, mobile: usize, agent: usize) -> Option<Verdict> {
        self.mobiles[mobile].wish = Self::wish(mobile, agent, 20);
        for _ in 0..6 {
            self.verdicts[mobile] = None;
            self.send_request(mobile);
            self.step();
            match &self.verdicts[mobile] {
                Some(verdict) if verdict.code == code::ACCEPTED => break,
                Some(_) => {}
                None => self.mobiles[mobile].forget_keys(),
            }
        }
        self.verdicts[mobile].take()
    }

    fn wait(&mut self, seconds: u32) {
        for _ in 0..seconds * 5 {
            self.step();
        }
    }
}

#[test]
fn bindings_and_records_stay_right_whatever_the_network_does() {
    for seed in 0..SEEDS {
        println!("seed {seed}");
        let mut simulation = Simulation::new(seed);
        simulation.is_lossy = true;
        for _ in 0..600 {
            simulation.roam();
        }
        simulation.is_lossy = false;
        simulation.wait(12);
        for mobile in 0..HONEST {
            let agent = simulation.rng.usize(..3);
            let verdict = simulation.register(mobile, agent).expect("there is no reply");
            assert_eq!(verdict.code, code::ACCEPTED, "mobile node {mobile} at agent {agent}");
            let care_of = simulation.mobiles[mobile].wish.care_of;
            for agent in [agent, HOME_AGENT] {
                let binding = simulation.binding_of(agent, mobile).expect("there is no binding");
                assert_eq!(
                    (binding.home_address, binding.care_of_address),
                    (verdict.home_address, care_of)
                );
            }
        }
        simulation.wait(servers::LIFETIME + 5);
        for Agent { agents, .. } in &simulation.agents {
            assert_eq!((agents.bindings().len(), agents.unreported()), (0, 0));
        }
        assert!(simulation.bound.len() > 2 * HONEST, "too little has happened");
        simulation.servers.check_reports(&simulation.bound);
    }
}

#[test]
fn a_guests_server_cannot_take_a_home_address_by_answering_in_our_realms_name() {
    let mut simulation = Simulation::new(0);
    let address = simulation.register(0, 0).unwrap().home_address;
    simulation.servers.guests_server_claims = Some(address);
    assert_eq!(simulation.register(1, HOME_AGENT).unwrap().code, code::HA_PROHIBITED);
    assert_eq!(simulation.binding_of(HOME_AGENT, 0).unwrap().home_address, address);
}

#[test]
fn a_key_between_the_agents_serves_only_the_realm_that_has_made_it() {
    let mut simulation = Simulation::new(0);
    simulation.register(0, 0);
    simulation.wait(1);
    simulation.servers.guests_server_mixes_up_keys = true;
    simulation.register(1, 0);
    simulation.send_request(0);
    simulation.step();
    let renewal = simulation.verdicts[0].take().unwrap();
    assert_eq!((renewal.code, renewal.asked_home_server), (code::ACCEPTED, false));
}

#[test]
fn requests_from_one_address_leave_room_for_anothers() {
    let mut simulation = Simulation::new(0);
    let (flooder, home_agent) =
        (&mut simulation.mobiles[IMPOSTOR], &mut simulation.agents[HOME_AGENT]);
    flooder.wish = Simulation::wish(IMPOSTOR, HOME_AGENT, 20);
    for _ in 0..super::desk::MAX_PENDING {
        let (from, request) =
            ((address_of(IMPOSTOR), PORT), flooder.request(simulation.clock.date));
        home_agent.agents.receive(Role::Home, from.into(), &request);
    }
    // None of them is ever answered.
    let orders = std::iter::from_fn(|| home_agent.agents.next_order());
    assert_eq!(orders.filter(|order| matches!(order, Order::Ask(..))).count(), 3584);
    assert_eq!(simulation.register(2, HOME_AGENT).unwrap().code, code::ACCEPTED);
}

#[test]
fn a_repeated_denial_corrects_a_mobile_nodes_clock_only_once() {
    let mut simulation = Simulation::new(0);
    simulation.register(0, HOME_AGENT);
    simulation.wait(1);
    let (node, home_agent) =
        (&mut simulation.mobiles[0], &mut simulation.agents[HOME_AGENT].agents);
    let own_time = simulation.clock.date - Duration::from_secs(100);
    for expected in [code::IDENTIFICATION_MISMATCH, code::ACCEPTED] {
        home_agent.receive(Role::Home, (address_of(0), PORT).into(), &node.request(own_time));
        let Some(Order::Send(_, _, reply)) = home_agent.next_order() else { panic!("no reply") };
        for _ in 0..2 {
            assert_eq!(node.receive(&reply, own_time).unwrap().code, expected);
        }
    }
}
