//! Streams that are cut, malformed or never finish their handshake.

use std::io::Read;

use caliper::diameter::{avp, result};

use super::*;
use crate::support::wait_until;

#[test]
fn a_request_cut_at_every_offset_and_four_in_one_write_are_each_handled_once() {
    let lab = Lab::default();
    let (relay, mut server) = relay_and_server(&lab, "");
    let (mut nas, mut other) =
        (Wire::open(relay.address(), NAS), Wire::open(relay.address(), "other.visited.example"));
    let length = nas.aar("cut;000").build().unwrap().as_bytes().len();
    for cut in 1..length {
        let session = format!("cut;{cut:03}");
        let request = nas.aar(&session).build().unwrap();
        nas.send_bytes(&request.as_bytes()[..cut]);
        // A round trip on another link shows that the relay has had its turn at the first part.
        other.assert_quiet();
        nas.send_bytes(&request.as_bytes()[cut..]);
        assert_eq!(server.serve(result::SUCCESS).get(avp::SESSION_ID), Some(&*session));
        assert_eq!(nas.receive().header().hop_by_hop, request.header().hop_by_hop);
    }
    let sessions = ["1", "2", "3", "4"];
    nas.send_bytes(
        &sessions.map(|session| nas.aar(session).build().unwrap().as_bytes().to_vec()).concat(),
    );
    for session in sessions {
        server.serve(result::SUCCESS);
        assert_eq!(nas.receive().get(avp::SESSION_ID), Some(session));
    }
    nas.assert_quiet();
    server.assert_quiet();
}

#[test]
fn a_length_that_cannot_be_right_gets_5015_at_the_header_and_closes_only_that_link() {
    let lab = Lab::default();
    let (relay, mut server) = relay_and_server(&lab, "");
    for length in [0u32, 16, 22, (2 << 20) + 4, 0xff_fffc] {
        let mut nas = Wire::open(relay.address(), NAS);
        let mut header = nas.aar("s").build().unwrap().as_bytes()[..20].to_vec();
        header[1..4].copy_from_slice(&length.to_be_bytes()[1..]);
        nas.send_bytes(&header);
        assert_eq!(nas.receive().result_code(), Some(result::INVALID_MESSAGE_LENGTH), "{length}");
        nas.assert_closed();
    }
    server.assert_quiet();
    assert_eq!(relay.metric("caliper_malformed_messages_total{peer=\"*.visited.example\"}"), 5);
}

#[test]
fn a_message_just_over_the_limit_gets_5015_at_the_header_and_is_stepped_over() {
    let lab = Lab::default();
    let relay = lab.node(RELAY, ANY_PORT, VISITORS);
    let mut nas = Wire::open(relay.address(), NAS);
    let mut request = nas.aar("s");
    request.put(avp::CLASS, &vec![0; 1 << 20]);
    let request = request.build().unwrap();
    nas.send_bytes(&request.as_bytes()[..20]);
    assert_eq!(nas.receive().result_code(), Some(result::INVALID_MESSAGE_LENGTH));
    nas.send_bytes(&request.as_bytes()[20..]);
    nas.assert_quiet();
}

#[test]
fn a_client_that_closes_only_its_own_direction_still_gets_its_answer() {
    let lab = Lab::default();
    let (relay, mut server) = relay_and_server(&lab, "");
    let mut nas = Wire::open(relay.address(), NAS);
    nas.send(&nas.aar("s").build().unwrap());
    nas.stream.shutdown(std::net::Shutdown::Write).unwrap();
    wait_until("the end to be seen", || relay.peer(NAS).is_null());
    server.serve(result::SUCCESS);
    assert_eq!(nas.receive().result_code(), Some(result::SUCCESS));
    nas.assert_closed();
}

#[test]
fn a_message_just_within_the_limit_is_relayed() {
    let lab = Lab::default();
    let (relay, mut server) = relay_and_server(&lab, "");
    let mut nas = Wire::open(relay.address(), NAS);
    let (mut request, class) = (nas.aar("s"), vec![7; (1 << 20) - 200]);
    request.put(avp::CLASS, &class);
    nas.send(&request.build().unwrap());
    assert!(server.serve(result::SUCCESS).get(avp::CLASS) == Some(&class));
    assert_eq!(nas.receive().result_code(), Some(result::SUCCESS));
}

#[test]
fn a_connection_that_does_not_begin_with_a_cer_is_closed_and_the_log_says_why() {
    let lab = Lab::default();
    let relay = lab.node(RELAY, ANY_PORT, VISITORS);
    let request = Wire::connect(relay.address(), NAS).aar("s").build().unwrap();
    for (first, reason) in [
        (request.as_bytes(), "its first message is not a CER"),
        (b"GET / HTTP/1.1\r\nHost: relay\r\n\r\n", "its first message is not a CER"),
        (
            &[22, 3, 1, 0, 200, 1, 0, 0, 196, 3, 3, 0, 0, 0, 0, 0, 0, 0, 0, 0],
            "this is a clear-text port",
        ),
    ] {
        let mut stranger = Wire::connect(relay.address(), NAS);
        stranger.send_bytes(first);
        stranger.assert_closed();
        relay.process.wait_for_line(reason);
    }
    assert_eq!(relay.metric("caliper_refused_connections_total"), 3);
}

#[test]
fn a_handshake_that_stalls_is_closed() {
    let lab = Lab::default();
    let tls = lab.certify("certs", RELAY);
    let relay = lab.node(
        RELAY,
        &["tcp://127.0.0.1:0", "tls://127.0.0.1:0"],
        &format!("{tls}[timers]\nhandshake = '200ms'\n{VISITORS}"),
    );
    for url in &relay.urls {
        let mut stalled = Wire::connect(&url[6..], NAS);
        stalled.send_bytes(&[22, 3]);
        stalled.assert_closed();
    }
    relay.process.wait_for_line("no CER within 200ms");
}

#[test]
fn silent_connections_are_capped_and_do_not_keep_a_real_peer_out() {
    let lab = Lab::default();
    let relay = lab.node(
        RELAY,
        ANY_PORT,
        &format!("[timers]\nhandshake = '1h'\n[limits]\nhandshakes = 20\n{VISITORS}"),
    );
    let before = relay.process.descriptors();
    let mut silent: Vec<_> = (0..50).map(|_| Wire::connect(relay.address(), NAS)).collect();
    Wire::open(relay.address(), NAS).assert_quiet();
    assert!(relay.process.descriptors() <= before + 21);
    assert_eq!(silent[0].stream.read(&mut [0]).unwrap(), 0);
    drop(silent);
    wait_until("the descriptors to be closed", || relay.process.descriptors() == before);
}

#[test]
fn damaged_requests_never_stop_a_home_server() {
    let lab = Lab::default();
    let home = lab.node(SERVER, ANY_PORT, &format!("[home]\n{VISITORS}"));
    let mut nas = Wire::open(home.address(), NAS);
    let mut rng = fastrand::Rng::with_seed(3868);
    for _ in 0..2000 {
        let mut request = nas.aar("s");
        request.put(avp::USER_NAME, "alice").put(avp::CHAP_CHALLENGE, &[1; 16]).group(
            avp::CHAP_AUTH,
            |chap| {
                chap.put(avp::CHAP_ALGORITHM, 5)
                    .put(avp::CHAP_IDENT, &[1])
                    .put(avp::CHAP_RESPONSE, &[2; 16]);
            },
        );
        let mut bytes = request.build().unwrap().as_bytes().to_vec();
        for _ in 0..rng.usize(1..4) {
            let at = rng.usize(8..bytes.len());
            bytes[at] = rng.u8(..);
        }
        nas.send_bytes(&bytes);
        let answer = nas.receive();
        assert_eq!(answer.as_bytes()[12..20], bytes[12..20]);
        assert!(answer.result_code().unwrap() >= 3000);
    }
    nas.assert_quiet();
}
