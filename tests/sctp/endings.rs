//! Associations that end without a DPR. The watchdog is an hour away and we send nothing, so
//! only the kernel's notice can tell the node.

use caliper::diameter::{avp, result};

use crate::namespace::Loss;
use crate::peer::{Peer, loopback, raw_socket_on};
use crate::rig::{RELAY_PORT, Rig, SERVER_PORT, over_tcp};
use crate::support::node::Node;
use crate::support::wait_until;
use crate::support::wire::Wire;
use crate::{NAS, SERVER, kernel};

const NO_HEARTBEAT: &str = "[sctp]\nheartbeat = '1h'";

fn connect() -> Peer {
    Peer::connect_to_abort(SERVER_PORT, RELAY_PORT, SERVER)
}

/// Leaves a request with the server, and the association with nothing to retransmit.
fn leave_request_with(server: &Peer) -> Wire {
    let nas = over_tcp(NAS);
    nas.send(&nas.aar("s").build().unwrap());
    server.receive();
    wait_until("the association to be idle", || {
        ["LPORT", "RPORT"]
            .iter()
            .all(|end| kernel::association(end, RELAY_PORT).is_some_and(|row| row["TX_QUEUE"] == 0))
    });
    nas
}

#[track_caller]
fn assert_noticed(relay: &Node, mut nas: Wire, reason: &str) {
    let answer = nas.receive();
    assert_eq!(
        answer.result_code(),
        Some(result::UNABLE_TO_DELIVER),
        "{:?}",
        answer.get(avp::ERROR_MESSAGE)
    );
    let line = relay.process.wait_for_line("link down");
    assert!(line.contains(reason), "{line}");
    relay.assert_nothing_pending();
}

#[test]
#[ignore = "needs SCTP; run tests/sctp/run"]
fn an_abort_is_noticed_at_once() {
    let rig = Rig::new();
    let relay = rig.relay(NO_HEARTBEAT);
    let server = connect().opened();
    let nas = leave_request_with(&server);
    drop(server);
    assert_noticed(&relay, nas, "aborted");
}

#[test]
#[ignore = "needs SCTP; run tests/sctp/run"]
fn a_shutdown_is_noticed_at_once() {
    let rig = Rig::new();
    let relay = rig.relay(NO_HEARTBEAT);
    let server = Peer::connect(RELAY_PORT, SERVER).opened();
    let nas = leave_request_with(&server);
    drop(server);
    assert_noticed(&relay, nas, "the peer closed the connection");
}

/// A peer that crashes says nothing, and comes back from the same port: RFC 9260 section 5.2.4.
#[test]
#[ignore = "needs SCTP; run tests/sctp/run"]
fn a_restart_is_noticed_at_once_and_the_peer_gets_a_new_link() {
    let rig = Rig::new();
    let relay = rig.relay(NO_HEARTBEAT);
    let server = connect().opened();
    let nas = leave_request_with(&server);
    let loss = Loss::of(&format!("sctp dport {RELAY_PORT} sctp chunk abort exists"));
    drop(server);
    wait_until("its ABORT to be lost", || loss.has_happened());
    loss.end();
    assert_eq!(relay.peer(SERVER)["state"], "open");

    // We may abort before its `connect` returns, so that call's outcome is left open.
    let restarted = raw_socket_on(SERVER_PORT);
    let _ = restarted.connect(&loopback(RELAY_PORT).into());
    assert_noticed(&relay, nas, "restarted");
    wait_until("our ABORT", || kernel::count_associations() == 0);
    drop(restarted);
    connect().opened().assert_quiet();
}
