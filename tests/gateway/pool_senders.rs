//! Several senders share a pool. Its servers can tell them apart, and none reaches another's sessions.

use super::*;
use support::script::Script;

const OPERATOR_NAME: u8 = 126;
const NAS: &str = "nas.visited.example";
const OTHER: &str = "nas.other.example";

/// A record that has all the names of the access server's session "s", and its Operator-Name.
fn record(origin: &str, kind: i32) -> MessageBuilder {
    let script = Script { identity: origin.to_owned() };
    let mut acr =
        script.request(command::ACCOUNTING, application::BASE_ACCOUNTING, "s", "home.example");
    acr.put(avp::ACCOUNTING_RECORD_TYPE, kind)
        .put(avp::ACCOUNTING_RECORD_NUMBER, 1)
        .put(avp::USER_NAME, ALICE)
        .put(avp::NAS_IDENTIFIER, NAS)
        .put(avp::ACCT_SESSION_ID, b"s")
        .put(avp::OPERATOR_NAME, b"1visited.example");
    acr
}

/// Has the server acknowledge a record, and gives it as the server saw it.
fn account(link: &mut Wire, server: &Station, record: &Message) -> Packet {
    link.send(record);
    let seen = server.serve(|request| request.reply(code::ACCOUNTING_RESPONSE));
    assert_eq!(link.receive().result_code(), Some(result::SUCCESS));
    seen
}

fn disconnect() -> Packet {
    Packet::request(code::DISCONNECT).with(kind::USER_NAME, ALICE).with(kind::ACCT_SESSION_ID, "s")
}

#[test]
fn operator_name_tells_the_server_which_member_has_sent_a_request() {
    let server = Station::default();
    let member = |name: &str| {
        format!(
            "[[member]]\nname = '{name}'\nrealms = ['{name}.example']\n\
             peers = ['*.{name}.example']\nroams_with = ['*']\n"
        )
    };
    let members = ["visited", "other", "home"].map(member).concat();
    let mut isp =
        Isp::new(SLOW_TIMERS, &format!("timeout = '5m'\n{}{members}", as_server(&server, "")));
    let (login, _) = isp.exchange(isp.login("s"), &server, accept);
    assert_eq!(login.all(OPERATOR_NAME), [b"1visited.example"]);

    let mut other = Wire::open(isp.node.address(), OTHER);
    let mut restart = record(OTHER, 1);
    restart.put(avp::RADIUS_ATTRIBUTE, &[kind::ACCT_STATUS_TYPE, 0, 0, 0, 7]);
    for (request, status) in [(record(OTHER, 4), status::STOP), (restart, status::ON)] {
        let seen = account(&mut other, &server, &request.build().unwrap());
        assert_eq!(
            (seen.integer(kind::ACCT_STATUS_TYPE), seen.text(kind::NAS_IDENTIFIER)),
            (Some(status), Some(NAS))
        );
        assert_eq!(seen.all(OPERATOR_NAME), [b"1other.example"]);
    }
}

#[test]
fn a_realm_that_is_only_claimed_is_not_given_as_the_operator() {
    let server = Station::default();
    let isp = Isp::of(&server);
    let mut other = Wire::open(isp.node.address(), OTHER);
    let seen = account(&mut other, &server, &record(NAS, 2).build().unwrap());
    assert_eq!(seen.all(OPERATOR_NAME), [b"1nas.other.example"]);
}

#[test]
fn a_copy_from_another_sender_does_not_make_a_record_a_duplicate() {
    let server = Station::default();
    let mut isp = Isp::of(&server);
    let (mut other, start) = (Wire::open(isp.node.address(), OTHER), record(NAS, 2));
    let start = start.build().unwrap();
    account(&mut other, &server, &start);
    let seen = account(&mut isp.client, &server, &start);
    assert_eq!(seen.text(OPERATOR_NAME), Some("1visited.example"));
}

#[test]
fn another_sender_can_neither_use_nor_end_a_session_of_the_pool() {
    let server = Station::default();
    let mut isp = Isp::of(&server);
    isp.exchange(isp.login("s"), &server, accept);
    let (mut other, script) =
        (Wire::open(isp.node.address(), OTHER), Script { identity: NAS.to_owned() });
    let request = |command| {
        let mut request = script.request(command, application::NASREQ, "s", "home.example");
        request.put(avp::AUTH_APPLICATION_ID, application::NASREQ).put(avp::AUTH_REQUEST_TYPE, 2);
        request.build().unwrap()
    };
    assert_eq!(
        other.ask(&request(command::AA)).result_code(),
        Some(result::AUTHORIZATION_REJECTED)
    );
    other.ask(&request(command::SESSION_TERMINATION));
    account(&mut other, &server, &record(NAS, 4).build().unwrap());
    assert_eq!(isp.client.ask(&request(command::AA)).result_code(), Some(result::SUCCESS));
}

#[test]
fn a_disconnect_is_not_drawn_to_a_sender_that_has_copied_the_sessions_names() {
    let server = Station::default();
    let mut isp = Isp::of(&server);
    let (mut other, coa) = (Wire::open(isp.node.address(), OTHER), isp.node.radius("coa"));
    account(&mut isp.client, &server, &record(NAS, 2).build().unwrap());
    account(&mut other, &server, &record(OTHER, 2).build().unwrap());
    assert_eq!(server.ask(coa, &disconnect()).integer(kind::ERROR_CAUSE), Some(508));

    let request = disconnect().with(OPERATOR_NAME, "1visited.example");
    server.send(coa, &request);
    assert_eq!(isp.client.serve(result::SUCCESS).header().command, command::ABORT_SESSION);
    assert_eq!(server.reply_to(&request).code, code::DISCONNECT_ACK);
    other.assert_quiet();
}

#[test]
fn another_sender_cannot_go_on_with_a_conversation_by_its_state() {
    let server = Station::default();
    let mut isp = Isp::of(&server);
    let challenge = |request: &Packet| request.reply(code::CHALLENGE).with(kind::STATE, "7");
    isp.exchange(isp.login("s"), &server, challenge);
    let mut response = isp.login("s");
    response.put(avp::STATE, b"7");
    let mut other = Wire::open(isp.node.address(), OTHER);
    let stolen = other.ask(&response.clone().build().unwrap());
    assert_eq!(stolen.result_code(), Some(result::AUTHORIZATION_REJECTED));
    assert_eq!(isp.exchange(response, &server, accept).1.result_code(), Some(result::SUCCESS));
}
