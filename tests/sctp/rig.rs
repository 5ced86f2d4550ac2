//! A relay in a namespace of its own, where the ports can be the same for every test.

use caliper::diameter::{Message, avp};

use crate::namespace::Namespace;
use crate::peer::{Listener, Peer};
use crate::support::node::{Lab, Node, SLOW_TIMERS};
use crate::support::script::Script;
use crate::support::wire::Wire;
use crate::{NAS, RELAY, SERVER};

/// The relay's, for both SCTP and TCP.
pub const RELAY_PORT: u16 = 3868;
pub const SERVER_PORT: u16 = 3869;
pub const LISTEN: &[&str] = &["tcp://127.0.0.1:3868", "sctp://127.0.0.1:3868"];
pub const DIAL_SERVER: &str =
    "[[peer]]\nidentity = 'server.home.example'\nconnect = 'sctp://127.0.0.1:3869'\n";

pub struct Rig {
    pub lab: Lab,
}

impl Rig {
    pub fn new() -> Self {
        Namespace::enter_new();
        Self { lab: Lab::default() }
    }

    /// No watchdog fires within a test, so none can be what notices a failure.
    pub fn configure(&self, listen: &[&str], sections: &str) -> String {
        let rest = format!(
            "[timers]\nwatchdog = '1h'\nreconnect = '100ms'\n{SLOW_TIMERS}\
             [[peer]]\nidentity = '*'\nplain_from = ['127.0.0.0/8']\n\
             [[route]]\nrealm = 'home.example'\npeers = ['*.home.example']\n{sections}"
        );
        self.lab.configure(RELAY, listen, &rest)
    }

    pub fn relay_on(&self, listen: &[&str], sections: &str) -> Node {
        self.lab.run(&self.configure(listen, sections))
    }

    pub fn relay(&self, sections: &str) -> Node {
        self.relay_on(LISTEN, sections)
    }

    /// The relay, and a server that it has dialled over SCTP.
    pub fn relay_and_server(&self, sections: &str) -> (Node, Peer) {
        let listener = Listener::on(SERVER_PORT);
        let relay = self.relay(&format!("{DIAL_SERVER}{sections}"));
        let server = listener.open(SERVER);
        relay.wait_for_peer(SERVER, "open");
        (relay, server)
    }
}

pub fn over_tcp(identity: &str) -> Wire {
    Wire::open(&format!("127.0.0.1:{RELAY_PORT}"), identity)
}

pub fn nas_over_sctp() -> Peer {
    Peer::connect(RELAY_PORT, NAS).opened()
}

/// An AA-Request with a Class of this length, in which a misplaced piece would show.
pub fn padded(script: &Script, session: &str, length: usize) -> Message {
    let mut request = script.aar(session);
    request.put(avp::CLASS, &(0..length).map(|at| (at % 251) as u8).collect::<Vec<_>>());
    request.build().unwrap()
}
