//! EAP from eapol_test, through gateway and broker, to the home server.

pub mod certificates;
pub mod device;
pub mod passwords;
pub mod python;
pub mod sims;
mod supplicant;

use serde_json::Value;

use crate::radius::{BROKER, HOME, dial, gateway, node, route};
use crate::support::node::{Lab, Node};
use supplicant::Supplicant;

const TLS: &str = "tls = { cert = 'ca/aaa.home.example.pem', key = 'ca/aaa.home.example.key', ca = 'users/ca.pem', crl = 'users/crl.pem' }";

/// How the supplicant checks our certificate.
const TRUST: &str = "ca_cert=\"ca/ca.pem\"\ndomain_match=\"aaa.home.example\"";
const TLS_1_2: &str = "tls_disable_tlsv1_3=1";
const TLS_1_3: &str = "tls_disable_tlsv1_3=0";

struct Consortium {
    gateway: Node,
    broker: Node,
    home: Node,
    lab: Lab,
}

/// With the server's certificate, and the subscribers' CA in `users`, which has certified alice.
fn lab() -> Lab {
    let lab = Lab::default();
    lab.certify("ca", "aaa.home.example");
    lab.certify("users", "alice@home.example");
    lab.caliper("pki crl --dir users");
    lab
}

impl Consortium {
    /// `eap` goes on from within `[home.eap]`.
    fn new(eap: &str, subscribers: &str) -> Self {
        Self::in_lab(lab(), eap, subscribers)
    }

    fn in_lab(lab: Lab, eap: &str, subscribers: &str) -> Self {
        let home = node(&lab, HOME, &format!("[home.eap]\n{TLS}\n{eap}"));
        import(&lab, HOME, subscribers);
        let broker = node(&lab, BROKER, &(dial(HOME, &home) + &route("home.example", HOME)));
        broker.wait_for_peer(HOME, "open");
        Self { gateway: gateway(&lab, &broker, 3799), broker, home, lab }
    }

    /// Kills the home server, and starts another with its store.
    fn crash_home(&mut self) {
        self.home.process.signal(crate::support::process::Signal::KILL);
        self.home.process.wait();
        self.home = self.lab.run(&format!("{HOME}.toml"));
        self.broker =
            node(&self.lab, BROKER, &(dial(HOME, &self.home) + &route("home.example", HOME)));
        self.broker.wait_for_peer(HOME, "open");
        self.gateway = gateway(&self.lab, &self.broker, 3799);
    }

    fn supplicant(&self, network: &str) -> Supplicant {
        Supplicant::new(&self.lab, self.gateway.radius("auth"), network)
    }

    fn at_home(&self, command: &str) -> Vec<Value> {
        self.lab.caliper(&format!("{command} --json -c {HOME}.toml")).json()
    }
}

fn import(lab: &Lab, node: &str, subscribers: &str) {
    lab.write("subscribers.csv", subscribers);
    lab.caliper(&format!("subscriber import subscribers.csv -c {node}.toml"));
}
