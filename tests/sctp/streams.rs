//! Which stream a message takes, and what may overtake what: RFC 6733 section 2.1.1.

use std::collections::{HashMap, HashSet};

use caliper::diameter::values::disconnect_cause::REBOOTING;
use caliper::diameter::{application, avp, command, result};

use crate::namespace::Loss;
use crate::peer::{Listener, Peer, Received};
use crate::rig::{DIAL_SERVER, RELAY_PORT, Rig, SERVER_PORT, nas_over_sctp, over_tcp};
use crate::support::process::Signal;
use crate::support::wait_until;
use crate::{NAS, RELAY, SERVER};

/// Each session must keep to one stream. Gives the streams that were used.
fn streams_of(messages: &[Received]) -> HashSet<u16> {
    let mut by_session = HashMap::new();
    for message in messages {
        let session = message.get(avp::SESSION_ID).unwrap();
        assert_eq!(*by_session.entry(session).or_insert(message.stream), message.stream);
    }
    by_session.into_values().collect()
}

#[test]
#[ignore = "needs SCTP; run tests/sctp/run"]
fn sessions_are_spread_over_the_streams_and_each_stays_on_one() {
    let rig = Rig::new();
    let (_relay, server) = rig.relay_and_server("[sctp]\nstreams = 5");
    let nas = nas_over_sctp();
    let (mut requests, mut answers) = (Vec::new(), Vec::new());
    // The peers move each session from stream to stream, which we must not copy.
    for stream in 0..3 {
        (0..40).for_each(|n| nas.send(stream, &nas.aar(&format!("nas;{n}")).build().unwrap()));
        let round: Vec<_> = (0..40).map(|_| server.receive()).collect();
        round.iter().for_each(|request| server.grant(stream, request));
        answers.extend((0..40).map(|_| nas.receive()));
        requests.extend(round);
    }
    assert_eq!(streams_of(&requests), HashSet::from([1, 2, 3, 4]));
    assert_eq!(streams_of(&answers), HashSet::from([1, 2, 3, 4]));
}

#[test]
#[ignore = "needs SCTP; run tests/sctp/run"]
fn we_keep_to_stream_0_until_the_dialler_shows_that_it_has_the_cea() {
    let rig = Rig::new();
    let _relay = rig.relay("");
    let server = Peer::connect(RELAY_PORT, SERVER);
    let [cea, dwr] = server.exchange_capabilities();
    assert_eq!((cea.stream, dwr.stream), (0, 0));
    let nas = over_tcp(NAS);
    let streams_of_requests = || {
        (0..20).for_each(|n| nas.send(&nas.aar(&format!("nas;{n}")).build().unwrap()));
        streams_of(&(0..20).map(|_| server.receive()).collect::<Vec<_>>())
    };
    assert_eq!(streams_of_requests(), HashSet::from([0]));
    server.grant(0, &dwr);
    server.assert_quiet();
    assert!(streams_of_requests().len() > 1);
}

#[test]
#[ignore = "needs SCTP; run tests/sctp/run"]
fn a_request_that_reaches_us_ahead_of_the_cea_is_served() {
    let (rig, listener) = (Rig::new(), Listener::on(SERVER_PORT));
    let _relay = rig.relay(DIAL_SERVER);
    let mut nas = over_tcp(NAS);
    let server = listener.accept(SERVER);
    let cer = server.receive();
    let mut early = server.request(command::RE_AUTH, application::NASREQ, "s", "visited.example");
    early.put(avp::DESTINATION_HOST, NAS);
    server.send(3, &early.build().unwrap());
    server.send(0, &server.cea(&cer, &[application::NASREQ]));
    nas.serve(result::SUCCESS);
    let answer = server.receive();
    assert_eq!((answer.header().command, answer.result_code()), (command::RE_AUTH, Some(2001)));
}

/// Well within the time that a closing link is given.
const QUICK_RETRANSMISSION: &str =
    "[sctp]\nrto_min = '400ms'\nrto_initial = '400ms'\nrto_max = '400ms'";

/// Loses the first long packet from the relay. What follows it on another stream would be
/// delivered before its retransmission. Gives a Session-Id that makes an answer that long.
fn lose_one_answer() -> (Loss, String) {
    let first = "numgen inc mod 1000000 == 0";
    (Loss::of(&format!("sctp sport {RELAY_PORT} meta length > 1000 {first}")), "s".repeat(1000))
}

#[track_caller]
fn assert_answer_then_disconnect(nas: &Peer, loss: &Loss) -> Received {
    let (first, second) = (nas.receive(), nas.receive());
    assert_eq!(
        [first.header().command, second.header().command],
        [command::AA, command::DISCONNECT_PEER]
    );
    assert_ne!(first.stream, second.stream);
    assert!(loss.has_happened());
    second
}

#[test]
#[ignore = "needs SCTP; run tests/sctp/run"]
fn our_dpr_does_not_overtake_a_lost_answer_on_another_stream() {
    let rig = Rig::new();
    let mut relay = rig.relay(QUICK_RETRANSMISSION);
    let (nas, mut server) = (nas_over_sctp(), over_tcp(SERVER));
    let (loss, session) = lose_one_answer();
    nas.send(1, &nas.aar(&session).build().unwrap());
    let request = server.receive();
    relay.process.signal(Signal::TERM);
    wait_until("the drain", || relay.get("/readyz").1 == "shutting down\n");
    server.send(&server.answer(&request, result::SUCCESS).build().unwrap());
    assert!(assert_answer_then_disconnect(&nas, &loss).header().is_request());
    assert!(relay.process.wait().success());
}

#[test]
#[ignore = "needs SCTP; run tests/sctp/run"]
fn our_dpa_does_not_overtake_a_lost_answer_on_another_stream() {
    let rig = Rig::new();
    let relay = rig.relay(QUICK_RETRANSMISSION);
    let (nas, mut server) = (nas_over_sctp(), over_tcp(SERVER));
    let (loss, session) = lose_one_answer();
    let mut dpr = nas.link_request(command::DISCONNECT_PEER);
    dpr.put(avp::DISCONNECT_CAUSE, REBOOTING);
    nas.send(1, &nas.aar(&session).build().unwrap());
    let request = server.receive();
    nas.send(0, &dpr.build().unwrap());
    relay.process.wait_for_line("it sent DPR");
    server.send(&server.answer(&request, result::SUCCESS).build().unwrap());
    assert_eq!(assert_answer_then_disconnect(&nas, &loss).result_code(), Some(result::SUCCESS));
}

#[test]
#[ignore = "needs SCTP; run tests/sctp/run"]
fn under_tls_we_offer_one_stream_pair_as_dialler_and_as_listener() {
    let (rig, listener) = (Rig::new(), Listener::on(SERVER_PORT));
    let sections = rig.lab.certify("pki", RELAY) + &DIAL_SERVER.replace("sctp:", "sctp+tls:");
    let _relay = rig.relay_on(&["sctp+tls://127.0.0.1:3868"], &sections);
    for peer in [listener.accept(SERVER), Peer::connect(RELAY_PORT, NAS)] {
        let status = peer.status();
        assert_eq!((status.instreams, status.outstreams), (1, 1));
    }
}
