//! The real binary as a RADIUS gateway, with scripted clients and servers on both sides.

#[path = "../support/mod.rs"]
pub mod support;

mod both_ways;
mod commands;
mod home;
mod logins;
mod pool_commands;
mod pool_senders;
mod pools;
mod records;
mod security;
mod senders;
mod sessions;
mod settlement;
mod tls;

use caliper::diameter::{Message, MessageBuilder, application, avp, command, result};

use support::node::{Lab, Node, SLOW_TIMERS};
use support::radius::{Packet, SECRET, Station, code, kind, status};
use support::wire::{Port, Wire};

const GATEWAY: &str = "aaa.visited.example";
const SERVER: &str = "server.home.example";
const ALICE: &str = "alice@home.example";

/// `[radius]` with these keys, and then a client on 127.0.0.1 that `client` goes on with.
fn radius_section(keys: &str, client: &str) -> String {
    format!(
        "[radius]\nauth = '127.0.0.1:0'\nacct = '127.0.0.1:0'\n{keys}\n\
         [[radius.client]]\nname = 'ggsn'\naddress = '127.0.0.1'\nsecret = '{SECRET}'\n{client}\n"
    )
}

/// A gateway between a scripted NAS and a scripted Diameter server.
struct Rig {
    nas: Station,
    gateway: Node,
    server: Wire,
    port: Port,
    lab: Lab,
}

impl Rig {
    fn new(client: &str) -> Self {
        Self::with(&radius_section("", client))
    }

    /// Both home.example and other.example lead to the server.
    fn with(radius: &str) -> Self {
        let (lab, port) = (Lab::default(), Port::default());
        let gateway = lab.run(&Self::configure(&lab, &port, radius));
        let server = port.open(SERVER);
        gateway.wait_for_peer(SERVER, "open");
        Self { nas: Station::default(), gateway, server, port, lab }
    }

    fn configure(lab: &Lab, port: &Port, radius: &str) -> String {
        let routes = ["home", "other"]
            .map(|realm| format!("[[route]]\nrealm = '{realm}.example'\npeers = ['{SERVER}']\n"));
        lab.configure(
            GATEWAY,
            &[],
            &format!("[timers]\n{SLOW_TIMERS}{}{}{radius}", port.as_peer(SERVER), routes.concat()),
        )
    }

    fn reload(&self, radius: &str) -> support::node::Outcome {
        Self::configure(&self.lab, &self.port, radius);
        self.lab.try_caliper(&format!("reload --admin {}", self.gateway.admin))
    }

    fn send(&self, request: &Packet) {
        let key = if request.code == code::ACCOUNTING_REQUEST { "acct" } else { "auth" };
        self.nas.send(self.gateway.radius(key), request);
    }

    /// Has the server answer with `result` and what `fill` adds. Gives what it was asked.
    fn pass(
        &mut self,
        request: &Packet,
        result: u32,
        fill: impl FnOnce(&mut MessageBuilder),
    ) -> Message {
        self.send(request);
        let asked = self.server.receive();
        let mut answer = self.server.answer(&asked, result);
        fill(&mut answer);
        self.server.send(&answer.build().unwrap());
        asked
    }

    /// The same, with the NAS's reply too.
    fn exchange(
        &mut self,
        request: &Packet,
        result: u32,
        fill: impl FnOnce(&mut MessageBuilder),
    ) -> (Message, Packet) {
        (self.pass(request, result, fill), self.nas.reply_to(request))
    }

    fn succeed(&mut self, request: &Packet) -> (Message, Packet) {
        self.exchange(request, result::SUCCESS, |_| {})
    }

    /// Shows that neither side has anything more coming.
    #[track_caller]
    fn assert_quiet(&mut self) {
        self.nas.assert_quiet(self.gateway.radius("acct"));
        self.server.assert_quiet();
        self.nas.assert_quiet(self.gateway.radius("auth"));
        self.server.assert_quiet();
    }
}

fn session_of(message: &Message) -> &str {
    message.get(avp::SESSION_ID).unwrap()
}

/// The Diameter client of a pool of RADIUS servers.
struct Isp {
    client: Wire,
    node: Node,
    _lab: Lab,
}

impl Isp {
    /// `pool` goes on from within `[[radius.pool]]`.
    fn new(timers: &str, pool: &str) -> Self {
        let lab = Lab::default();
        let rest = format!(
            "[timers]\n{timers}\n[[peer]]\nidentity = '*.example'\nplain_from = ['127.0.0.1']\n\
             [[route]]\nrealm = 'home.example'\npeers = ['radius.home.example']\n\
             [radius]\ncoa = '127.0.0.1:0'\n\
             [[radius.pool]]\nidentity = 'radius.home.example'\nrealm = 'home.example'\n{pool}"
        );
        let node = lab.node("relay.broker.example", &["tcp://127.0.0.1:0"], &rest);
        node.wait_for_peer("radius.home.example", "open");
        Self { client: Wire::open(node.address(), "nas.visited.example"), node, _lab: lab }
    }

    /// With one server, which is never given up on.
    fn of(server: &Station) -> Self {
        Self::new(SLOW_TIMERS, &format!("timeout = '5m'\n{}", as_server(server, "")))
    }

    fn login(&self, session: &str) -> MessageBuilder {
        let mut aar = self.client.aar(session);
        aar.put(avp::USER_NAME, ALICE).put(avp::USER_PASSWORD, b"wonderland");
        aar
    }

    /// Gives what the server was asked, and the client's answer.
    fn exchange(
        &mut self,
        request: MessageBuilder,
        server: &Station,
        reply: impl FnOnce(&Packet) -> Packet,
    ) -> (Packet, Message) {
        self.client.send(&request.build().unwrap());
        (server.serve(reply), self.client.receive())
    }
}

fn as_server(station: &Station, keys: &str) -> String {
    let address = station.address();
    format!(
        "[[radius.pool.server]]\nauth = '{address}'\nacct = '{address}'\nsecret = '{SECRET}'\n{keys}\n"
    )
}

fn accept(request: &Packet) -> Packet {
    request.reply(code::ACCEPT)
}

fn command_for(server: &Wire, code: u32, session: &str) -> MessageBuilder {
    let mut request = server.request(code, application::NASREQ, session, "visited.example");
    request.put(avp::DESTINATION_HOST, GATEWAY).put(avp::AUTH_APPLICATION_ID, application::NASREQ);
    if code == command::RE_AUTH {
        request.put(avp::RE_AUTH_REQUEST_TYPE, 0);
    }
    request
}
