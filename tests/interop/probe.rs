//! `caliper probe` tells the other implementations apart.

use crate::network::Transport;
use crate::peers::{Launch, Role, Setup, erlang, freediameter};
use crate::site::Site;

const CHECKS: [&str; 5] =
    ["capabilities", "watchdog-answer", "unknown-realm", "error-grammar", "proxy-info"];

/// The product's name, and those of [`CHECKS`] that it does not pass as a relay.
fn probe(launch: Launch) -> (String, Vec<String>) {
    let site = Site::new(launch, Transport::Tcp);
    let _relay = site.peer(Setup::new(Role::Relay, site.relay));
    let outcome = site.probe(site.relay, &CHECKS);
    let mut findings = outcome.json();
    let summary = findings.pop().unwrap();
    assert_eq!((outcome.status, findings.len()), (1, CHECKS.len()), "{outcome:?}");
    findings.retain(|finding| finding["verdict"] != "pass");
    let name = |finding: &serde_json::Value| format!("{} {}", finding["verdict"], finding["check"]);
    let exceptions = findings.iter().map(|finding| name(finding).replace('"', "")).collect();
    (summary["product"].as_str().unwrap().to_owned(), exceptions)
}

pub fn tells_them_apart() {
    let [first, second] = [freediameter::launch, erlang::launch].map(probe);
    assert_eq!(first.0, "freeDiameter");
    assert_eq!(first.1, ["fail error-grammar"]);
    assert_ne!(second.0, first.0);
    assert_eq!(second.1, ["fail proxy-info"]);
}
