//! One test's nodes, ours and the peer's, in a scratch folder.

use serde_json::{Value, json};

use crate::network::{self, ADDRESS, Transport};
use crate::peers::{Launch, Peer, Role, Setup};
use crate::report::Report;
use crate::requests::Request;
use crate::support::node::{Lab, Node, Outcome, SLOW_TIMERS};

/// Long enough that no watchdog fires unless a test asks for it.
pub const IDLE_WATCHDOG: u32 = 120;
/// RFC 3539 section 3.4.1.
pub const SHORTEST_WATCHDOG: u32 = 6;

/// A node's name and port, known before it starts.
#[derive(Clone, Copy)]
pub struct Host {
    pub identity: &'static str,
    pub port: u16,
}

impl Host {
    fn new(identity: &'static str) -> Self {
        Self { identity, port: network::unused_port() }
    }

    pub fn realm(&self) -> &str {
        self.identity.split_once('.').unwrap().1
    }
}

/// Requests go from `nas` by way of `agent` and `relay` to `server`; a test may leave some out.
pub struct Site {
    pub nas: Host,
    pub agent: Host,
    pub relay: Host,
    pub server: Host,
    pub transport: Transport,
    pub lab: Lab,
    launch: Launch,
}

impl Site {
    pub fn new(launch: Launch, transport: Transport) -> Self {
        network::require_private_namespace();
        Self {
            nas: Host::new("nas.visited.example"),
            agent: Host::new("aaa.visited.example"),
            relay: Host::new("relay.broker.example"),
            server: Host::new("server.home.example"),
            transport,
            lab: Lab::default(),
            launch,
        }
    }

    /// Another like it, with its own ports and folder.
    pub fn twin(&self) -> Self {
        Self::new(self.launch, self.transport)
    }

    /// Certificates are made as `caliper pki` does by default, with RSA keys.
    pub fn with_default_profile(self) -> Self {
        self.lab.caliper("pki init --dir pki");
        self
    }

    /// The `[tls]` section, if the transport needs one.
    fn certify(&self, host: Host) -> String {
        if self.transport.is_tls() { self.lab.certify("pki", host.identity) } else { String::new() }
    }

    pub fn peer(&self, setup: Setup) -> Peer {
        self.certify(setup.host);
        Peer::start(self.launch, setup, self.transport, self.lab.dir())
    }

    /// A peer on clear TCP, whatever our nodes expect.
    pub fn peer_without_tls(&self, setup: Setup) -> Peer {
        Peer::start(self.launch, setup, Transport::Tcp, self.lab.dir())
    }

    fn entry(&self, host: Host) -> String {
        let inband = self.transport == Transport::InbandTls;
        format!("[[peer]]\nidentity = {:?}\ninband_tls = {inband}\n", host.identity)
    }

    /// The `[[peer]]` for a host that we dial.
    pub fn dialling(&self, host: Host) -> String {
        format!("{}connect = {:?}\n", self.entry(host), self.transport.url(host.port))
    }

    /// The `[[peer]]` for a host that dials us.
    pub fn awaiting(&self, host: Host) -> String {
        let plain: &[&str] = if self.transport.is_tls() { &[] } else { &[ADDRESS] };
        format!("{}plain_from = {plain:?}\n", self.entry(host))
    }

    fn caliper(&self, host: Host, more_urls: &[&str], watchdog: u32, rest: &str) -> Node {
        let url = self.transport.url(host.port);
        let timers = format!("[timers]\nreconnect = '1s'\nwatchdog = '{watchdog}s'\n{SLOW_TIMERS}");
        let rest = format!("state_dir = \"state\"\n{timers}{}{rest}", self.certify(host));
        self.lab.node(host.identity, &[more_urls, &[&url]].concat(), &rest)
    }

    /// One of our nodes, with these sections.
    pub fn our_node(&self, host: Host, sections: &str) -> Node {
        self.caliper(host, &[], IDLE_WATCHDOG, sections)
    }

    /// Our home server, which knows alice.
    pub fn our_server(&self, peer_section: &str, watchdog: u32) -> Node {
        let node = self.caliper(self.server, &[], watchdog, &format!("{peer_section}[home]\n"));
        self.lab.caliper(
            "subscriber add alice --password wonderland --address 10.64.0.7 \
             -c server.home.example.toml",
        );
        node
    }

    /// Our relay, which dials `next`. Its first listener is for [`send`](Self::send).
    pub fn our_agent(&self, next: Host) -> Node {
        self.our_agent_with(next, "")
    }

    /// The same, with `more` sections.
    pub fn our_agent_with(&self, next: Host, more: &str) -> Node {
        let rest = format!(
            "[[peer]]\nidentity = \"*.visited.example\"\nplain_from = [\"127.0.0.1\"]\n{}\
             [[route]]\nrealm = \"home.example\"\naction = \"relay\"\npeers = [{:?}]\n{more}",
            self.dialling(next),
            next.identity
        );
        self.caliper(self.agent, &["tcp://127.0.0.1:0"], IDLE_WATCHDOG, &rest)
    }

    /// Runs one of our nodes again, as it was configured.
    pub fn revive(&self, host: Host) -> Node {
        self.lab.run(&format!("{}.toml", host.identity))
    }

    /// Our agent, the peer as a relay, and our home server, with both links open.
    pub fn chain(&self, watchdog: u32) -> (Node, Peer, Node) {
        let server = self.our_server(&self.awaiting(self.relay), IDLE_WATCHDOG);
        let setup = Setup::new(Role::Relay, self.relay).dialling(self.server);
        let relay = self.peer(Setup { watchdog, ..setup });
        let agent = self.our_agent(self.relay);
        self.wait_for_chain(&agent, &relay, &server);
        (agent, relay, server)
    }

    pub fn wait_for_chain(&self, agent: &Node, relay: &Peer, server: &Node) {
        self.wait_for_link(agent, self.agent, relay);
        self.wait_for_link(server, self.server, relay);
    }

    /// Waits until both ends would use the link.
    pub fn wait_for_link(&self, node: &Node, host: Host, peer: &Peer) {
        peer.wait_for_link(host, "up");
        let link = node.wait_for_peer(peer.host().identity, "open");
        assert_eq!(link["transport"], self.transport.name());
    }

    /// Asks with `caliper send`, as the access server.
    pub fn send(&self, agent: &Node, request: &Request) -> Report {
        let Request { command, application, avps } = request;
        let outcome = self.lab.try_caliper(&format!(
            "send --json --timeout 1m --identity {} --connect {} \
             --application {application} {command} {avps}",
            self.nas.identity, agent.urls[0]
        ));
        Report::from_json(outcome.json().first().unwrap_or_else(|| panic!("{outcome:?}")))
    }

    /// Runs these checks of `caliper probe`, as the access server.
    pub fn probe(&self, host: Host, checks: &[&str]) -> Outcome {
        let (url, only) = (self.transport.url(host.port), checks.join(" --only "));
        let identity = self.nas.identity;
        self.lab.try_caliper(&format!(
            "probe {url} --json --timeout 1m --identity {identity} --only {only}"
        ))
    }

    /// Our home server must hold the two records of [`roaming`](crate::requests::roaming).
    pub fn assert_accounted(&self, via: Host) {
        let records = self.lab.caliper("accounting export --json -c server.home.example.toml");
        let fields =
            "user_name origin_host via record_type session_time input_octets output_octets";
        let row = |record: &Value| fields.split(' ').map(|field| record[field].clone()).collect();
        let (user, nas, via) = ("alice@home.example", self.nas.identity, via.identity);
        assert_eq!(
            records.json().iter().map(row).collect::<Vec<Value>>(),
            [
                json!([user, nas, via, "START_RECORD", null, null, null]),
                json!([user, nas, via, "STOP_RECORD", 90, 5_000_000_000_u64, 1234]),
            ]
        );
    }
}
