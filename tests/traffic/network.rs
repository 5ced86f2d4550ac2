//! Nodes and clients that all use one transport.

use serde_json::{Value, json};

use crate::support::node::{Lab, Node, SLOW_TIMERS};
use crate::support::process::Process;

pub const NAS: &str = "nas.visited.example";
pub const RELAY: &str = "relay.broker.example";
pub const SERVER: &str = "server.home.example";
const TLS: &str =
    "[tls]\ncert = 'pki/any.example.pem'\nkey = 'pki/any.example.key'\nca = 'pki/ca.pem'\n";

/// Every node lets anyone in from loopback, and has the same certificate if it needs one.
pub struct Network {
    pub lab: Lab,
    scheme: &'static str,
}

impl Network {
    pub fn new(scheme: &'static str) -> Self {
        let network = Self { lab: Lab::default(), scheme };
        if network.is_tls() {
            network.lab.certify("pki", "unused.example");
            network.lab.caliper(
                "pki issue any.example --dir pki --alias *.visited.example \
                 --alias *.broker.example --alias *.home.example",
            );
        }
        network
    }

    fn is_tls(&self) -> bool {
        self.scheme.ends_with("tls")
    }

    fn any_port(&self) -> String {
        format!("{}://127.0.0.1:0", self.scheme)
    }

    fn own_end(&self, identity: &str) -> String {
        let tls = "--cert pki/any.example.pem --key pki/any.example.key --ca pki/ca.pem";
        format!("--identity {identity} {}", if self.is_tls() { tls } else { "" })
    }

    /// A node with its links to `dials` open. These are identities and URLs.
    pub fn node(&self, identity: &str, dials: &[(&str, &str)], sections: &str) -> Node {
        let mut rest = format!(
            "state_dir = '{identity}'\n[timers]\nwatchdog = '5m'\n{SLOW_TIMERS}{sections}\n\
             [[peer]]\nidentity = '*'\n"
        );
        rest += match self.is_tls() {
            true => TLS,
            false => "plain_from = ['127.0.0.1']\n",
        };
        for (peer, url) in dials {
            rest += &format!("[[peer]]\nidentity = '{peer}'\nconnect = '{url}'\n");
        }
        let node = self.lab.node(identity, &[&self.any_port()], &rest);
        for (peer, _) in dials {
            assert_eq!(node.wait_for_peer(peer, "open")["transport"], self.scheme);
        }
        node
    }

    /// The relay, which shares the requests for home.example among `servers`.
    pub fn relay(&self, servers: &[(&str, &str)]) -> Node {
        self.node(RELAY, servers, "[[route]]\nrealm = 'home.example'\npeers = ['*.home.example']")
    }

    /// The relay, and a home server behind it that has these further sections.
    pub fn relay_and_home(&self, sections: &str) -> (Node, Node) {
        let home = self.node(SERVER, &[], &format!("[home]\n{sections}"));
        (self.relay(&[(SERVER, &home.urls[0])]), home)
    }

    /// `bench serve`, and its URL.
    pub fn quick_server(&self, identity: &str) -> (Process, String) {
        let serve = format!("bench serve --listen {} {}", self.any_port(), self.own_end(identity));
        let server = Process::spawn(&mut self.lab.command(&serve));
        let url = server.wait_for_line("answering on").rsplit(' ').next().unwrap().to_owned();
        (server, url)
    }

    fn dialling(&self, from: &str, peer: &str, node: &Node) -> String {
        format!(
            "--json --timeout 1m --peer {peer} --connect {} {}",
            node.urls[0],
            self.own_end(from)
        )
    }

    /// Sends a request that must succeed, and gives the answer.
    pub fn send(&self, from: &str, (peer, node): (&str, &Node), request: &str) -> Value {
        let send = format!("send {} {request}", self.dialling(from, peer, node));
        self.lab.caliper(&send).json().remove(0)
    }

    /// Starts `bench load` against the relay.
    pub fn load(&self, relay: &Node, requests: u64, options: &str) -> Load {
        let dialling = self.dialling(NAS, RELAY, relay);
        let load = format!("bench load {dialling} --requests {requests} {options}");
        Load { process: Process::spawn(&mut self.lab.command(&load)), requests }
    }
}

pub struct Load {
    process: Process,
    requests: u64,
}

impl Load {
    /// Waits for its end. Each request must have had one answer, and that a success.
    #[track_caller]
    pub fn assert_all_succeed(mut self) {
        assert!(self.process.wait().success());
        let report: Value = serde_json::from_str(&self.process.wait_for_line("results")).unwrap();
        assert_eq!(report["results"], json!({ "2001": self.requests }));
    }
}
