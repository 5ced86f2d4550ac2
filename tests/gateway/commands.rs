//! ASR and RAR to Disconnect and CoA.

use super::*;

/// With a session that has begun accounting, and the port on which its NAS takes commands.
fn in_session() -> (Rig, Station, String) {
    let port = Station::default();
    let mut rig = Rig::new(&format!("coa_port = {}", port.address().port()));
    let (aar, accept) = rig.exchange(
        &Packet::login(ALICE, "x").with(kind::NAS_IDENTIFIER, "nas").number(kind::NAS_PORT, 7),
        result::SUCCESS,
        |answer| _ = answer.put(avp::CLASS, b"gold"),
    );
    rig.succeed(
        &Packet::record(status::START, ALICE, "1")
            .with(kind::FRAMED_IP_ADDRESS, [10, 0, 0, 7])
            .echoing(kind::CLASS, &accept),
    );
    (rig, port, session_of(&aar).to_owned())
}

fn kinds(packet: &Packet) -> Vec<u8> {
    packet.attributes.iter().map(|(kind, _)| *kind).collect()
}

#[test]
fn an_asr_becomes_a_disconnect_request_and_its_reply_the_result() {
    let (mut rig, port, session) = in_session();
    for (reply, cause, result) in [
        (code::DISCONNECT_ACK, None, result::SUCCESS),
        (code::DISCONNECT_NAK, Some(504), result::AUTHORIZATION_REJECTED),
        (code::DISCONNECT_NAK, None, result::UNABLE_TO_COMPLY),
        (code::DISCONNECT_NAK, Some(503), result::UNKNOWN_SESSION_ID),
    ] {
        rig.server
            .send(&command_for(&rig.server, command::ABORT_SESSION, &session).build().unwrap());
        let request = port.serve(|request| {
            cause
                .into_iter()
                .fold(request.reply(reply), |reply, cause| reply.number(kind::ERROR_CAUSE, cause))
        });
        assert_eq!((request.code, kinds(&request)), (code::DISCONNECT, vec![80, 1, 8, 32, 44, 55]));
        assert_eq!(
            (request.text(kind::USER_NAME), request.text(kind::ACCT_SESSION_ID)),
            (Some(ALICE), Some("1"))
        );
        assert_eq!(rig.server.receive().result_code(), Some(result));
    }
}

#[test]
fn a_disconnect_is_sent_again_and_then_without_what_the_nas_does_not_support() {
    let (mut rig, port, session) = in_session();
    rig.server.send(&command_for(&rig.server, command::ABORT_SESSION, &session).build().unwrap());
    let (lost, from) = port.receive();
    port.0.send_to(&lost.reply(code::DISCONNECT_ACK).encode("wrong"), from).unwrap();
    assert_eq!(
        port.serve(|request| request.reply(code::DISCONNECT_NAK).number(kind::ERROR_CAUSE, 401)),
        lost
    );
    let brief =
        std::iter::repeat_with(|| port.receive()).find(|(request, _)| *request != lost).unwrap();
    assert_eq!(kinds(&brief.0), [80, 1, 44, 55]);
    port.send(brief.1, &brief.0.reply(code::DISCONNECT_ACK));
    assert_eq!(rig.server.receive().result_code(), Some(result::SUCCESS));
}

#[test]
fn a_rar_has_the_nas_ask_again_within_the_session() {
    let (mut rig, port, session) = in_session();
    rig.server.send(&command_for(&rig.server, command::RE_AUTH, &session).build().unwrap());
    let coa = port.serve(|request| {
        request.reply(code::COA_NAK).number(kind::SERVICE_TYPE, 17).number(kind::ERROR_CAUSE, 507)
    });
    assert_eq!((coa.code, coa.integer(kind::SERVICE_TYPE)), (code::COA, Some(17)));
    assert_eq!(rig.server.receive().result_code(), Some(result::LIMITED_SUCCESS));
    let (aar, _) = rig.succeed(
        &Packet::request(code::ACCESS_REQUEST)
            .echoing(kind::STATE, &coa)
            .number(kind::SERVICE_TYPE, 17),
    );
    assert_eq!((session_of(&aar), aar.get(avp::AUTH_REQUEST_TYPE)), (&*session, Some(2)));
    assert_eq!(aar.get(avp::CLASS), Some(&b"gold"[..]));
}

#[test]
fn a_rar_that_holds_a_change_is_a_plain_coa() {
    let (mut rig, port, session) = in_session();
    let mut rar = command_for(&rig.server, command::RE_AUTH, &session);
    rar.put(avp::FILTER_ID, "slow").put(avp::USER_NAME, "another");
    rig.server.send(&rar.build().unwrap());
    let coa = port.serve(|request| request.reply(code::COA_ACK));
    assert_eq!(
        (coa.text(kind::FILTER_ID), coa.get(kind::SERVICE_TYPE), coa.all(kind::USER_NAME)),
        (Some("slow"), None, vec![ALICE.as_bytes()])
    );
    assert_eq!(rig.server.receive().result_code(), Some(result::SUCCESS));
}

#[test]
fn only_its_home_can_end_a_session_and_a_closed_port_is_reported() {
    let (mut rig, port, session) = in_session();
    drop(port);
    let stranger = support::script::Script { identity: "server.other.example".to_owned() };
    let mut foreign =
        stranger.request(command::ABORT_SESSION, application::NASREQ, &session, "visited.example");
    foreign.put(avp::DESTINATION_HOST, GATEWAY).put(avp::AUTH_APPLICATION_ID, application::NASREQ);
    for (request, result) in [
        (foreign, result::UNKNOWN_SESSION_ID),
        (command_for(&rig.server, command::ABORT_SESSION, "unknown"), result::UNKNOWN_SESSION_ID),
        (command_for(&rig.server, command::ABORT_SESSION, &session), result::COMMAND_UNSUPPORTED),
    ] {
        assert_eq!(rig.server.ask(&request.build().unwrap()).result_code(), Some(result));
    }
}

#[test]
fn the_table_of_sessions_forgets_the_oldest_at_its_bound() {
    let mut rig = Rig::with(&radius_section("sessions = 3", ""));
    let logins: Vec<_> = (0..5).map(|_| rig.succeed(&Packet::login(ALICE, "x")).0).collect();
    assert_eq!(rig.gateway.metric("caliper_radius_sessions"), 3);
    let abort = command_for(&rig.server, command::ABORT_SESSION, session_of(&logins[1]));
    assert_eq!(
        rig.server.ask(&abort.build().unwrap()).result_code(),
        Some(result::UNKNOWN_SESSION_ID)
    );
}
