//! How Diameter messages become SCTP messages.

use std::process::Command;

use caliper::diameter::{application, avp, result};

use crate::namespace::Loss;
use crate::peer::{Listener, Peer};
use crate::rig::{
    DIAL_SERVER, LISTEN, RELAY_PORT, Rig, SERVER_PORT, nas_over_sctp, over_tcp, padded,
};
use crate::support::node::Node;
use crate::{NAS, SERVER, kernel};

#[test]
#[ignore = "needs SCTP; run tests/sctp/run"]
fn we_send_payload_id_46_in_network_byte_order_and_accept_0_and_46() {
    let (rig, listener) = (Rig::new(), Listener::on(SERVER_PORT));
    let relay = rig.relay(DIAL_SERVER);
    let mut server = listener.accept(SERVER);
    let cer = server.receive();
    server.send(0, &server.cea(&cer, &[application::NASREQ]));
    relay.wait_for_peer(SERVER, "open");
    let mut sent_by_us = vec![cer];
    for id in [0, 46] {
        let mut nas = Peer::connect(RELAY_PORT, &format!("nas{id}.visited.example"));
        (nas.payload_id, server.payload_id) = (id, id);
        sent_by_us.extend(nas.exchange_capabilities());
        nas.send(1, &nas.aar("s").build().unwrap());
        let request = server.receive();
        server.grant(1, &request);
        let answer = nas.receive();
        assert_eq!(answer.result_code(), Some(result::SUCCESS));
        sent_by_us.extend([request, answer]);
    }
    sent_by_us.iter().for_each(|message| assert_eq!(message.payload_id, [0, 0, 0, 46]));
}

/// One TCP write makes the relay queue them together. `receive` checks the boundaries.
#[test]
#[ignore = "needs SCTP; run tests/sctp/run"]
fn each_diameter_message_of_a_burst_is_one_sctp_message() {
    let rig = Rig::new();
    let (_relay, server) = rig.relay_and_server("");
    let nas = over_tcp(NAS);
    let burst: Vec<_> = (0..200).map(|number| padded(&nas, "s", number * 3)).collect();
    nas.send_bytes(&burst.iter().flat_map(|one| one.as_bytes()).copied().collect::<Vec<_>>());
    for request in &burst {
        assert_eq!(server.receive().get(avp::CLASS), request.get(avp::CLASS));
    }
    server.assert_quiet();
}

#[test]
#[ignore = "needs SCTP; run tests/sctp/run"]
fn messages_larger_than_one_read_on_several_streams_arrive_whole() {
    let rig = Rig::new();
    let (_relay, server) = rig.relay_and_server("");
    let nas = nas_over_sctp();
    let requests = [1, 2, 3, 4].map(|n: usize| padded(&nas, &n.to_string(), 190_000 + n));
    (1..).zip(&requests).for_each(|(stream, request)| nas.send(stream, request));
    let mut arrived = [(); 4].map(|()| server.receive());
    arrived.sort_by_key(|request| request.get(avp::CLASS).unwrap().len());
    for (arrived, sent) in arrived.iter().zip(&requests) {
        assert!(arrived.get(avp::CLASS) == sent.get(avp::CLASS));
    }
    nas.assert_quiet();
}

/// Without CAP_NET_ADMIN, the buffer stops at what net.core.wmem_max allows.
#[test]
#[ignore = "needs SCTP; run tests/sctp/run"]
fn a_message_over_the_send_buffer_gets_an_error_answer_and_the_link_stays_up() {
    let (rig, listener) = (Rig::new(), Listener::on(SERVER_PORT));
    let file = rig.configure(
        LISTEN,
        &format!("{DIAL_SERVER}[limits]\nmessage_size = '15MiB'\nsend_queue = '64MiB'"),
    );
    let mut unprivileged = Command::new("setpriv");
    unprivileged.args(["--bounding-set=-net_admin", env!("CARGO_BIN_EXE_caliper")]);
    let relay =
        Node::start(unprivileged.args(["run", "--json", "-c", &file]).current_dir(rig.lab.dir()));
    let server = listener.open(SERVER);
    relay.wait_for_peer(SERVER, "open");
    let buffer = kernel::association("RPORT", SERVER_PORT).unwrap()["sndbuf"] as usize;

    let mut nas = over_tcp(NAS);
    nas.send(&padded(&nas, "s", 0));
    let bare = server.receive();
    let room = buffer - bare.as_bytes().len();
    let refusal = nas.ask(&padded(&nas, "s", room + 1));
    assert_eq!(refusal.result_code(), Some(result::UNABLE_TO_DELIVER));
    let reason = refusal.get(avp::ERROR_MESSAGE).unwrap();
    assert!(reason.ends_with(&format!("{SERVER} takes at most {buffer} bytes")), "{reason}");

    nas.send(&padded(&nas, "s", room));
    let longest = server.receive();
    assert_eq!(longest.as_bytes().len(), buffer);
    server.grant(1, &longest);
    assert_eq!(nas.receive().result_code(), Some(result::SUCCESS));
    assert!(!relay.process.output().contains("link down"));
}

/// With Nagle's rule the second would wait for an acknowledgement, or else for the RTO.
#[test]
#[ignore = "needs SCTP; run tests/sctp/run"]
fn a_small_message_does_not_wait_for_the_one_before_to_be_acknowledged() {
    let rig = Rig::new();
    let (_relay, dialled) =
        rig.relay_and_server("[sctp]\nrto_min = '1h'\nrto_initial = '1h'\nrto_max = '1h'");
    let accepted = Peer::connect(RELAY_PORT, "other.home.example").opened();
    accepted.assert_quiet();
    let nas = over_tcp(NAS);
    // Heartbeats go too, since a waiting message would leave with the reply to one.
    let _acknowledgements = Loss::of("meta l4proto sctp sctp chunk data missing");
    for server in [&dialled, &accepted] {
        for _ in 0..3 {
            let mut request = nas.aar("s");
            request.put(avp::DESTINATION_HOST, &server.identity);
            nas.send(&request.build().unwrap());
            server.receive();
        }
    }
}
