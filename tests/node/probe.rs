//! `caliper probe`, against us and against a peer with known faults.

use caliper::diameter::{application, command, result};
use serde_json::Value;

use super::*;
use crate::support::process::Process;

/// The checks that did not pass, as "verdict name".
fn exceptions(lines: &[Value]) -> Vec<String> {
    let findings = lines
        .iter()
        .filter(|line| line["verdict"].as_str().is_some_and(|verdict| verdict != "pass"));
    findings.map(|line| format!("{} {}", line["verdict"], line["check"]).replace('"', "")).collect()
}

#[test]
fn our_relay_and_our_home_server_pass_every_check_that_applies() {
    let lab = Lab::default();
    let [tls, _] = [SERVER, NAS].map(|name| lab.certify("certs", name));
    let relay = lab.node(RELAY, ANY_PORT, &format!("[timers]\nwatchdog = '6s'\n{VISITORS}"));
    let home = lab.node(SERVER, &["tls://127.0.0.1:0"], &format!("{tls}[home]\n{VISITORS}"));
    let checks = lab.caliper("probe --list --json").json().len();

    let report =
        lab.caliper(&format!("probe {} --json --timeout 1m --watchdog 1m", relay.urls[0])).json();
    assert_eq!(exceptions(&report), ["skip no-common-application"]);
    assert_eq!(
        (&report[checks]["passed"], &report[checks]["product"]),
        (&(checks - 1).into(), &"Caliper".into())
    );

    let tls = format!(
        "--peer {SERVER} --identity {NAS} --cert certs/{NAS}.pem --key certs/{NAS}.key --ca certs/ca.pem"
    );
    let report = lab.caliper(&format!("probe {} --json --timeout 1m {tls}", home.urls[0])).json();
    assert_eq!(exceptions(&report), ["skip watchdog-request", "skip loop"]);
}

#[test]
fn a_peer_that_says_yes_to_everything_fails_and_the_junit_report_says_where() {
    let lab = Lab::default();
    let port = Port::default();
    let only = "--only watchdog-answer --only unknown-mandatory-avp --only missing-avp --only watchdog-request";
    let arguments =
        format!("probe tcp://127.0.0.1:{} --timeout 1m --junit report.xml {only}", port.number());
    let mut probe = Process::spawn(&mut lab.command(&arguments));
    let mut peer = port.accept("a<b&c.example");
    let cer = peer.receive();
    peer.send(&peer.cea(&cer, &[application::NASREQ]));
    while peer.serve(result::SUCCESS).header().command != command::DISCONNECT_PEER {}

    assert_eq!(probe.wait().code(), Some(1));
    for expected in [
        "FAIL  §4.1",
        "expected 5001, got 2001",
        "WARN  §7.1.5",
        "passed 2, failed 1, warnings 1, skipped 1",
    ] {
        assert!(probe.output().contains(expected), "{expected}");
    }
    let report = std::fs::read_to_string(lab.dir().join("report.xml")).unwrap();
    assert!(report.contains(r#"tests="5" failures="1" errors="0" skipped="1""#), "{report}");
    assert!(report.contains(r#"<failure message="expected 5001, got 2001 SUCCESS">"#), "{report}");
}

#[test]
fn a_node_that_refuses_us_fails_the_first_check_with_its_reason_and_the_rest_are_skipped() {
    let lab = Lab::default();
    let relay = lab.node(RELAY, ANY_PORT, "");
    let outcome = lab.try_caliper(&format!("probe {} --json --timeout 1m", relay.urls[0]));
    let report = outcome.json();
    assert!(
        outcome.status == 1 && report[0]["detail"].as_str().unwrap().contains("3010 UNKNOWN_PEER")
    );
    assert_eq!(report.last().unwrap()["skipped"], report.len() - 2);
}

#[test]
fn a_node_that_dies_during_the_run_fails_it() {
    let lab = Lab::default();
    let port = Port::default();
    let mut probe = Process::spawn(
        &mut lab.command(&format!("probe tcp://127.0.0.1:{} --only version", port.number())),
    );
    drop((port.open(SERVER), port));
    assert_eq!(probe.wait().code(), Some(1));
    assert!(probe.output().contains("the link could not be opened again"));
}
