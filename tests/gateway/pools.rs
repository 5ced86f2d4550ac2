//! Diameter to a pool of RADIUS servers.

use std::collections::HashSet;

use caliper::diameter::{Key, kind as format};

use super::*;

fn alive(isp: &Isp, server: &Station) -> u64 {
    isp.node.metric(&format!(
        r#"caliper_radius_server_alive{{pool="radius.home.example",server="{}"}}"#,
        server.address()
    ))
}

fn acr(isp: &Isp, kind: i32) -> MessageBuilder {
    let mut acr =
        isp.client.request(command::ACCOUNTING, application::BASE_ACCOUNTING, "s", "home.example");
    acr.put(avp::ACCOUNTING_RECORD_TYPE, kind)
        .put(avp::ACCOUNTING_RECORD_NUMBER, 1)
        .put(avp::USER_NAME, ALICE);
    acr
}

#[test]
fn an_aar_becomes_an_access_request_and_its_reply_the_answer() {
    let server = Station::default();
    let mut isp = Isp::of(&server);
    let mut aar = isp.login("s");
    aar.group(avp::PROXY_INFO, |info| {
        _ = info.put(avp::PROXY_HOST, "proxy").put(avp::PROXY_STATE, b"p")
    });
    let (request, answer) = isp.exchange(aar, &server, |request| {
        accept(request)
            .with(kind::CLASS, "c")
            .number(kind::SESSION_TIMEOUT, 60)
            .number(kind::TERMINATION_ACTION, 1)
    });
    assert_eq!(
        (request.code, request.attributes[0].0),
        (code::ACCESS_REQUEST, kind::MESSAGE_AUTHENTICATOR)
    );
    let texts = [kind::USER_NAME, kind::USER_PASSWORD, kind::NAS_IDENTIFIER, kind::ACCT_SESSION_ID]
        .map(|kind| request.text(kind).unwrap());
    assert_eq!(texts, [ALICE, "wonderland", "nas.visited.example", "s"]);
    assert_eq!(
        (answer.result_code(), answer.get(avp::ORIGIN_HOST)),
        (Some(result::SUCCESS), Some("radius.home.example"))
    );
    assert_eq!(
        (answer.get(avp::AUTHORIZATION_LIFETIME), answer.get(avp::CLASS)),
        (Some(60), Some(&b"c"[..]))
    );
    assert!(answer.get(avp::PROXY_INFO).is_some() && answer.get(avp::AUTH_REQUEST_TYPE).is_some());

    let (_, answer) = isp.exchange(isp.login("t"), &server, |request| {
        request.reply(code::REJECT).with(kind::REPLY_MESSAGE, "no")
    });
    assert_eq!(
        (answer.result_code(), answer.get(avp::REPLY_MESSAGE)),
        (Some(result::AUTHENTICATION_REJECTED), Some("no"))
    );
}

#[test]
fn an_acr_becomes_accounting_and_an_str_is_answered_by_the_gateway() {
    let server = Station::default();
    let mut isp = Isp::of(&server);
    let mut stop = acr(&isp, 4);
    stop.put(avp::ACCOUNTING_INPUT_OCTETS, 2 << 32 | 5).put(avp::TERMINATION_CAUSE, 14);
    let (request, answer) =
        isp.exchange(stop, &server, |request| request.reply(code::ACCOUNTING_RESPONSE));
    let numbers = [
        kind::ACCT_STATUS_TYPE,
        kind::ACCT_INPUT_OCTETS,
        kind::ACCT_INPUT_GIGAWORDS,
        kind::ACCT_TERMINATE_CAUSE,
    ];
    assert_eq!(numbers.map(|kind| request.integer(kind).unwrap()), [status::STOP, 5, 2, 4]);
    assert_eq!(
        (answer.result_code(), answer.get(avp::ACCOUNTING_RECORD_NUMBER)),
        (Some(result::SUCCESS), Some(1))
    );
    let termination =
        isp.client.request(command::SESSION_TERMINATION, application::NASREQ, "s", "home.example");
    assert_eq!(isp.client.ask(&termination.build().unwrap()).result_code(), Some(result::SUCCESS));
}

#[test]
fn a_request_that_radius_cannot_carry_is_refused_and_not_sent() {
    let server = Station::default();
    let mut isp = Isp::of(&server);
    type Fault = fn(&mut MessageBuilder);
    let faults: [(Fault, u32); 3] = [
        (
            |aar| _ = aar.put(Key::<format::Unsigned32>::new(1032, 10415, true), 1),
            result::AVP_UNSUPPORTED,
        ),
        (|aar| _ = aar.put(avp::CALLING_STATION_ID, &"1".repeat(254)), result::INVALID_AVP_LENGTH),
        (
            |aar| _ = aar.group(avp::CHAP_AUTH, |chap| _ = chap.put(avp::CHAP_IDENT, b"1")),
            result::INVALID_AVP_VALUE,
        ),
    ];
    for (fault, result) in faults {
        let mut aar = isp.login("s");
        fault(&mut aar);
        let answer = isp.client.ask(&aar.build().unwrap());
        assert_eq!(
            (answer.result_code(), answer.get(avp::FAILED_AVP).is_some()),
            (Some(result), true)
        );
    }
    assert_eq!(
        isp.exchange(isp.login("good"), &server, accept).0.text(kind::ACCT_SESSION_ID),
        Some("good")
    );
}

#[test]
fn more_than_256_requests_are_in_flight_and_each_gets_its_own_reply() {
    let server = Station::default();
    let mut isp = Isp::of(&server);
    let asked: Vec<_> = (0..1000)
        .map(|number| {
            (isp.client.send(&isp.login(&number.to_string()).build().unwrap()), server.receive()).1
        })
        .collect();
    assert_eq!(
        asked
            .iter()
            .map(|(request, from)| (request.identifier, from))
            .collect::<HashSet<_>>()
            .len(),
        1000
    );
    for (request, from) in asked.iter().rev() {
        server.send(
            *from,
            &accept(request).with(kind::CLASS, request.get(kind::ACCT_SESSION_ID).unwrap()),
        );
        let answer = isp.client.receive();
        assert_eq!(answer.get(avp::CLASS), Some(session_of(&answer).as_bytes()));
    }
    isp.node.assert_nothing_pending();
}

#[test]
fn a_silent_server_is_asked_again_then_left_for_the_next_and_probed_until_it_is_back() {
    let (first, second) = (Station::default(), Station::default());
    let mut isp = Isp::new(
        SLOW_TIMERS,
        &format!("timeout = '2s'\n{}{}", as_server(&first, ""), as_server(&second, "priority = 2")),
    );
    let (request, answer) =
        isp.exchange(acr(&isp, 2), &second, |request| request.reply(code::ACCOUNTING_RESPONSE));
    assert!(
        request.integer(kind::ACCT_DELAY_TIME) >= Some(2)
            && answer.result_code() == Some(result::SUCCESS)
    );
    assert_eq!(first.receive_bytes(), first.receive_bytes());
    assert_eq!((alive(&isp, &first), alive(&isp, &second)), (0, 1));
    isp.node.process.wait_for_line("RADIUS server is dead: no valid reply");
    isp.exchange(isp.login("s"), &second, accept);

    while alive(&isp, &first) == 0 {
        let (probe, from) = first.receive();
        if probe.code == code::STATUS_SERVER {
            first.send(from, &accept(&probe));
            isp.node.process.wait_for_line("RADIUS server is alive again");
        }
    }
    isp.client.send(&isp.login("t").build().unwrap());
    assert!(
        std::iter::repeat_with(|| first.receive().0)
            .any(|request| request.text(kind::ACCT_SESSION_ID) == Some("t"))
    );
}

#[test]
fn a_closed_port_fails_over_at_once_and_no_server_at_all_is_3002() {
    let (closed, open) = (as_server(&Station::on("127.0.0.9:0"), ""), Station::on("127.0.0.9:0"));
    let mut isp = Isp::new(
        SLOW_TIMERS,
        &format!("timeout = '5m'\n{closed}{}", as_server(&open, "priority = 2")),
    );
    assert_eq!(isp.exchange(isp.login("s"), &open, accept).1.result_code(), Some(result::SUCCESS));
    drop(open);
    let answer = isp.client.ask(&isp.login("t").build().unwrap());
    assert_eq!(answer.result_code(), Some(result::UNABLE_TO_DELIVER));
    assert!(
        answer
            .get(avp::ERROR_MESSAGE)
            .unwrap()
            .starts_with("no RADIUS server has answered: Connection refused")
    );
}

#[test]
fn equals_share_the_sessions_and_a_conversation_stays_with_its_server() {
    let servers = [Station::default(), Station::default()];
    let mut isp = Isp::new(
        SLOW_TIMERS,
        &format!("timeout = '5m'\n{}{}", as_server(&servers[0], ""), as_server(&servers[1], "")),
    );
    let mut shares = [0; 2];
    for session in (0..40).map(|number| format!("s;{number}")) {
        isp.client.send(&isp.login(&session).build().unwrap());
        servers.iter().for_each(|server| server.0.set_nonblocking(true).unwrap());
        let at = support::wait_for("a request", || {
            servers.iter().position(|server| server.0.peek(&mut [0]).is_ok())
        });
        servers[at].0.set_nonblocking(false).unwrap();
        servers[at].serve(|request| {
            request
                .reply(code::CHALLENGE)
                .with(kind::STATE, &session)
                .number(kind::SESSION_TIMEOUT, 9)
        });
        let challenge = isp.client.receive();
        assert_eq!(
            (challenge.result_code(), challenge.get(avp::MULTI_ROUND_TIME_OUT)),
            (Some(result::MULTI_ROUND_AUTH), Some(9))
        );
        let mut next = isp.login(&session);
        next.put(avp::STATE, challenge.get(avp::STATE).unwrap());
        assert_eq!(isp.exchange(next, &servers[at], accept).0.text(kind::STATE), Some(&*session));
        shares[at] += 1;
    }
    assert!(shares.iter().all(|share| *share >= 10), "{shares:?}");
}

#[test]
fn a_reply_that_is_forged_or_unsigned_is_no_answer_unless_the_server_is_marked_legacy() {
    let server = Station::default();
    let mut isp = Isp::of(&server);
    isp.client.send(&isp.login("s").build().unwrap());
    let (request, from) = server.receive();
    server.0.send_to(&accept(&request).encode("wrong"), from).unwrap();
    server.send(from, &accept(&request).without(kind::MESSAGE_AUTHENTICATOR));
    server.send(from, &request.reply(code::ACCOUNTING_RESPONSE));
    Station::default().send(from, &accept(&request));
    server.send(from, &request.reply(code::REJECT));
    assert_eq!(isp.client.receive().result_code(), Some(result::AUTHENTICATION_REJECTED));
    isp.node.process.wait_for_line("set legacy = true in its [[radius.pool.server]]");

    let mut isp = Isp::new(SLOW_TIMERS, &as_server(&server, "legacy = true"));
    let (_, answer) = isp.exchange(isp.login("s"), &server, |request| {
        accept(request).without(kind::MESSAGE_AUTHENTICATOR)
    });
    assert_eq!(answer.result_code(), Some(result::SUCCESS));
}

#[test]
fn a_pool_is_disabled_and_enabled_like_any_peer_and_does_not_hold_up_a_shutdown() {
    let server = Station::default();
    let mut isp = Isp::of(&server);
    let switch = |verb| {
        Lab::default()
            .caliper(&format!("peer {verb} radius.home.example --admin {}", isp.node.admin))
    };
    switch("disable");
    isp.node.wait_for_peer("radius.home.example", "closed");
    let request = isp.login("s").build().unwrap();
    assert_eq!(isp.client.ask(&request).result_code(), Some(result::UNABLE_TO_DELIVER));
    switch("enable");
    assert_eq!(isp.node.wait_for_peer("radius.home.example", "open")["transport"], "radius");

    isp.client.send(&request);
    let (asked, from) = server.receive();
    isp.node.process.signal(support::process::Signal::TERM);
    isp.node.process.wait_for_line("draining");
    server.send(from, &accept(&asked));
    assert_eq!(isp.client.receive().result_code(), Some(result::SUCCESS));
    drop(isp.client);
    assert!(isp.node.process.wait().success());
}

#[test]
fn an_accept_whose_limits_cannot_be_read_is_no_success() {
    let server = Station::default();
    let mut isp = Isp::of(&server);
    const PORT_LIMIT: u8 = 62;
    for (kind, value) in
        [(kind::FILTER_ID, &b"g\xe4ste"[..]), (kind::SESSION_TIMEOUT, &[0, 60]), (PORT_LIMIT, &[1])]
    {
        let (_, answer) =
            isp.exchange(isp.login("s"), &server, |request| accept(request).with(kind, value));
        assert_eq!(answer.result_code(), Some(result::UNABLE_TO_COMPLY));
    }
    // Only the first of two goes on.
    for (times, result) in [
        ([60, 600], result::SUCCESS),
        ([600, 60], result::UNABLE_TO_COMPLY),
        ([0, 60], result::UNABLE_TO_COMPLY),
    ] {
        let (_, answer) = isp.exchange(isp.login("s"), &server, |request| {
            accept(request)
                .number(kind::SESSION_TIMEOUT, times[0])
                .number(kind::SESSION_TIMEOUT, times[1])
        });
        assert_eq!(answer.result_code(), Some(result), "{times:?}");
    }
}

#[test]
fn the_duplicate_of_a_record_is_answered_and_not_passed_on() {
    let server = Station::default();
    let mut isp = Isp::of(&server);
    let mut record =
        isp.client.request(command::ACCOUNTING, application::BASE_ACCOUNTING, "s", "home.example");
    record
        .put(avp::ACCOUNTING_RECORD_TYPE, 4)
        .put(avp::ACCOUNTING_RECORD_NUMBER, 1)
        .group(avp::TUNNELING, |tunnel| _ = tunnel.put(avp::TUNNEL_PASSWORD, b"secret"));
    let record = record.build().unwrap();
    isp.client.send(&record);
    assert_eq!(server.serve(|request| request.reply(code::ACCOUNTING_RESPONSE)).get(69), None);
    assert_eq!(
        [isp.client.receive(), isp.client.ask(&record)].map(|answer| answer.result_code()),
        [Some(result::SUCCESS); 2]
    );
    assert_eq!(isp.exchange(isp.login("t"), &server, accept).0.code, code::ACCESS_REQUEST);
}

#[test]
fn an_eap_reply_loses_its_reply_message_and_a_challenge_cannot_carry_success() {
    let server = Station::default();
    let mut isp = Isp::of(&server);
    let mut exchange = |session: &str, packet: &[u8]| {
        let mut aar = isp.client.aar(session);
        aar.put(avp::USER_NAME, ALICE).put(avp::EAP_PAYLOAD, b"\x02\x07\x00\x0a\x01alice");
        let challenge = |request: &Packet| {
            request
                .reply(code::CHALLENGE)
                .with(kind::EAP_MESSAGE, packet)
                .with(kind::REPLY_MESSAGE, "Hello")
        };
        isp.exchange(aar, &server, challenge).1
    };
    let usual = exchange("usual", &[1, 8, 0, 6, 13, 0x20]);
    assert_eq!(
        (usual.result_code(), usual.get(avp::REPLY_MESSAGE)),
        (Some(result::MULTI_ROUND_AUTH), None)
    );
    support::cms::assert_refused(
        &exchange("early", &[3, 7, 0, 4]),
        result::UNABLE_TO_COMPLY,
        "has an EAP-Success",
    );
}
