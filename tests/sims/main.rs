//! `caliper eap login` against real serving nodes and a real HSS: AKA without a SIM, and handover.

#[path = "../support/mod.rs"]
pub mod support;

mod handover;
mod logins;
mod meddling;

use serde_json::Value;

use support::node::{Lab, Node, Outcome, SLOW_TIMERS};
use support::process::Signal;
use support::radius::SECRET;

const HSS: &str = "hss.home.example";
const WIFI: &str = "wifi.home.example";
const CELL: &str = "cell.home.example";

/// Has a password, and no SIM.
const TABLET: &str = "001010000000008@home.example";
const PHONE: &str = "001010000000007@home.example";
const K: &str = "465b5ce8b199b49faa5f0a2ee238a6bc";
const OPC: &str = "cd63cb71954a9f4e48a5994e37a02baf";
const BOTH: &str = "[home.eap]\nmethods = ['aka-prime', 'aka']\n";

/// It listens for TLS, for visitors in clear text, and for RADIUS.
fn node(lab: &Lab, identity: &str, rest: &str) -> Node {
    let tls = match lab.dir().join(format!("ca/{identity}.pem")).exists() {
        true => format!(
            "[tls]\ncert = 'ca/{identity}.pem'\nkey = 'ca/{identity}.key'\nca = 'ca/ca.pem'\n"
        ),
        false => lab.certify("ca", identity),
    };
    lab.write("secret", SECRET);
    let common = format!(
        "state_dir = '{identity}'\n{tls}[timers]\n{SLOW_TIMERS}
        [radius]
        auth = '127.0.0.1:0'
        client = [{{ name = 'ap', address = '127.0.0.1', secret = '{SECRET}' }}]
        [[peer]]
        identity = '*.visited.example'
        plain_from = ['127.0.0.0/8']\n"
    );
    lab.node(identity, &["tcp://127.0.0.1:0", "tls://127.0.0.1:0"], &(common + rest))
}

fn enrol(lab: &Lab, identity: &str) {
    lab.write(
        "all.csv",
        format!("name,password,k,opc\n{TABLET},wonderland,,\n{PHONE},,{K},{OPC}\n"),
    );
    lab.caliper(&format!("subscriber import all.csv --simless -c {identity}.toml"));
}

/// AAA server and HSS in one. `eap` goes on from within `[home.eap]`.
fn whole(lab: &Lab, eap: &str) -> Node {
    let node = node(lab, WIFI, &format!("{BOTH}{eap}"));
    enrol(lab, WIFI);
    node
}

fn hss(lab: &Lab) -> Node {
    let hss = node(
        lab,
        HSS,
        "[[peer]]\nidentity = '*.home.example'\n[home.hss]\npeers = ['*.home.example']",
    );
    enrol(lab, HSS);
    hss
}

fn dial(identity: &str, node: &Node) -> String {
    format!("[[peer]]\nidentity = '{identity}'\nconnect = '{}'\n", node.urls[1])
}

/// An AAA server with no subscriber of its own, which asks for three vectors at a time.
fn serving(lab: &Lab, identity: &str, hss: &Node, rest: &str) -> Node {
    let eap = format!("hss = {{ host = '{HSS}', vectors = 3 }}\nsimless = {{ vectors = 3 }}\n");
    node(lab, identity, &format!("{}{BOTH}{eap}{rest}", dial(HSS, hss)))
}

fn kill(node: &mut Node) {
    node.process.signal(Signal::KILL);
    node.process.wait();
}

fn tablet(state: &str) -> String {
    format!("{TABLET} --password wonderland --state {state}")
}

fn phone() -> String {
    format!("{PHONE} --k {K} --opc {OPC} --state phone")
}

fn try_login(lab: &Lab, url: &str, device: &str) -> Outcome {
    lab.try_caliper(&format!("eap login --json {device} --connect {url}"))
}

/// Whether there was an exchange, and the sequence number.
#[track_caller]
fn login(lab: &Lab, node: &Node, device: &str) -> (bool, u64) {
    accepted(&try_login(lab, &node.urls[0], device), node)
}

#[track_caller]
fn accepted(outcome: &Outcome, node: &Node) -> (bool, u64) {
    assert_eq!(outcome.status, 0, "{}{}", outcome.stderr, node.process.output());
    let report: &Value = &outcome.json()[0];
    (report["exchanged"] == true, report["sequence"].as_u64().unwrap())
}

/// The node must log this reason.
#[track_caller]
fn refused(lab: &Lab, node: &Node, device: &str, reason: &str) {
    assert_eq!(try_login(lab, &node.urls[0], device).status, 1);
    node.process.wait_for_line(reason);
}
