//! What an operator sees and does: logs, the admin port and signals.

use caliper::diameter::{avp, command, result};

use super::*;
use crate::support::process::Signal;
use crate::support::wait_until;

#[test]
fn health_readiness_and_metrics_follow_the_links() {
    let lab = Lab::default();
    let (relay, mut server) = relay_and_server(&lab, "");
    let mut nas = Wire::open(relay.address(), NAS);
    nas.send(&nas.aar("s").build().unwrap());
    server.serve(result::AUTHENTICATION_REJECTED);
    nas.receive();
    assert_eq!((relay.get("/healthz").0, relay.get("/readyz").0), (200, 200));
    for series in [
        "caliper_peers_open{peer=\"server.home.example\"}",
        "caliper_requests_received_total{peer=\"*.visited.example\"}",
        "caliper_requests_sent_total{peer=\"server.home.example\"}",
        "caliper_relayed_answers_total{class=\"4xxx\"}",
    ] {
        assert_eq!(relay.metric(series), 1, "{series}");
    }
    drop((server, nas));
    wait_until("readiness to end", || relay.get("/readyz").0 == 503 && relay.peer(NAS).is_null());
    assert_eq!(relay.get("/healthz").0, 200);
    assert_eq!(relay.metric("caliper_answers_sent_total{peer=\"*.visited.example\"}"), 1);
}

#[test]
fn a_web_page_under_another_name_cannot_read_the_api() {
    let lab = Lab::default();
    let relay = lab.node(RELAY, &[], "");
    assert_eq!(relay.get_as("localhost:9868", "/api/peers").0, 200);
    assert_eq!(relay.get_as("rebound.example:9868", "/api/peers").0, 403);
}

#[test]
fn the_log_and_the_peer_status_give_the_text_of_a_refusing_cea() {
    let lab = Lab::default();
    let port = Port::default();
    let relay = lab.node(RELAY, &[], &port.as_peer(SERVER));
    let mut server = port.accept(SERVER);
    let cer = server.receive();
    let mut cea = server.answer(&cer, result::UNABLE_TO_COMPLY);
    cea.put(avp::ERROR_MESSAGE, "already connected\n\x1b[2J")
        .group(avp::FAILED_AVP, |failed| _ = failed.put(avp::ORIGIN_HOST, RELAY));
    server.send(&cea.build().unwrap());
    server.assert_closed();
    let expected = r"it refused us with 5012 UNABLE_TO_COMPLY: already connected\n\u{1b}[2J (Failed-AVP: Origin-Host = relay.broker.example)";
    assert_eq!(relay.wait_for_peer(SERVER, "closed")["last_error"], expected);
    let line: serde_json::Value =
        serde_json::from_str(&relay.process.wait_for_line("link down")).unwrap();
    assert_eq!(line["message"], format!("link down: {expected}"));
}

#[test]
fn undeliverable_requests_are_logged_with_the_reason_at_a_limited_rate() {
    let lab = Lab::default();
    let mut relay = lab.node(RELAY, ANY_PORT, VISITORS);
    let mut nas = Wire::open(relay.address(), NAS);
    (0..500).for_each(|_| drop(nas.ask(&nas.aar("s").build().unwrap())));
    drop(nas);
    relay.process.signal(Signal::TERM);
    relay.process.wait();
    let logged = relay
        .process
        .output()
        .matches("cannot deliver to realm home.example (application 1): no route")
        .count();
    assert!((1..100).contains(&logged), "{logged}");
}

#[test]
fn sigterm_lets_pending_requests_finish_and_then_sends_dpr() {
    let lab = Lab::default();
    let (mut relay, mut server) = relay_and_server(&lab, "[timers]\nrequest = '1h'");
    let mut nas = Wire::open(relay.address(), NAS);
    nas.send(&nas.aar("s").build().unwrap());
    let pending = server.receive();

    relay.process.signal(Signal::HUP);
    relay.process.signal(Signal::TERM);
    wait_until("the drain to begin", || relay.get("/readyz").1 == "shutting down\n");
    server.send(&server.answer(&pending, result::SUCCESS).build().unwrap());
    assert_eq!(nas.receive().result_code(), Some(result::SUCCESS));
    for mut wire in [nas, server] {
        assert_eq!(wire.serve(result::SUCCESS).header().command, command::DISCONNECT_PEER);
        wire.assert_closed();
    }
    assert!(relay.process.wait().success());
}
