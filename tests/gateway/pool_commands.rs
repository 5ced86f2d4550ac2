//! A RADIUS server's Disconnect and CoA, coming back as ASR and RAR.

use super::*;

/// With the session "s" of Alice, who has a filter and an idle time-out.
fn in_session() -> (Isp, Station) {
    let server = Station::default();
    let mut isp = Isp::of(&server);
    isp.exchange(isp.login("s"), &server, |request| {
        accept(request)
            .with(kind::FILTER_ID, "fast")
            .number(kind::IDLE_TIMEOUT, 300)
            .number(kind::SESSION_TIMEOUT, 600)
    });
    (isp, server)
}

fn reauthorization(client: &Wire) -> MessageBuilder {
    let mut aar = client.request(command::AA, application::NASREQ, "s", "home.example");
    aar.put(avp::AUTH_APPLICATION_ID, application::NASREQ).put(avp::AUTH_REQUEST_TYPE, 2);
    aar
}

fn cause_of(reply: &Packet) -> (u8, Option<u32>) {
    (reply.code, reply.integer(kind::ERROR_CAUSE))
}

#[test]
fn a_disconnect_request_becomes_one_asr_and_its_answer_the_reply() {
    let (mut isp, server) = in_session();
    for (result, reply) in [
        (result::AUTHORIZATION_REJECTED, (code::DISCONNECT_NAK, Some(501))),
        (result::SUCCESS, (code::DISCONNECT_ACK, None)),
    ] {
        let request = Packet::request(code::DISCONNECT)
            .with(kind::USER_NAME, ALICE)
            .with(kind::PROXY_STATE, "p");
        server.send(isp.node.radius("coa"), &request);
        let asr = isp.client.serve(result);
        assert_eq!((asr.header().command, session_of(&asr)), (command::ABORT_SESSION, "s"));
        assert_eq!(
            [avp::DESTINATION_HOST, avp::ORIGIN_REALM].map(|key| asr.get(key).unwrap()),
            ["nas.visited.example", "home.example"]
        );
        let first = server.reply_to(&request);
        assert_eq!((cause_of(&first), first.text(kind::PROXY_STATE)), (reply, Some("p")));
        assert_eq!(server.ask(isp.node.radius("coa"), &request), first);
        isp.client.assert_quiet();
    }
}

#[test]
fn an_asr_leaves_by_the_agent_that_brought_the_session() {
    let (mut isp, server) = in_session();
    let far = support::script::Script { identity: "nas.far.example".to_owned() };
    isp.exchange(far.aar("far"), &server, accept);
    server.send(
        isp.node.radius("coa"),
        &Packet::request(code::DISCONNECT).with(kind::ACCT_SESSION_ID, "far"),
    );
    assert_eq!(isp.client.receive().get(avp::DESTINATION_HOST), Some("nas.far.example"));
}

#[test]
fn a_request_that_names_no_one_session_is_refused_with_its_cause() {
    let (mut isp, server) = in_session();
    isp.exchange(isp.login("t"), &server, accept);
    let disconnect = || Packet::request(code::DISCONNECT);
    for (request, cause) in [
        (disconnect().with(kind::USER_NAME, ALICE), 508),
        (disconnect().with(kind::USER_NAME, "bob"), 503),
        (disconnect().with(kind::USER_NAME, ALICE).with(kind::ACCT_SESSION_ID, "u"), 503),
        (disconnect().with(kind::ACCT_SESSION_ID, "s").with(kind::NAS_IDENTIFIER, "other"), 503),
        (disconnect().with(kind::NAS_IDENTIFIER, "nas.visited.example"), 402),
        (
            disconnect()
                .with(kind::ACCT_SESSION_ID, "s")
                .with(kind::FRAMED_IP_ADDRESS, [10, 0, 0, 9]),
            503,
        ),
        (disconnect().with(kind::ACCT_SESSION_ID, "s").with(kind::FILTER_ID, "x"), 401),
    ] {
        assert_eq!(
            cause_of(&server.ask(isp.node.radius("coa"), &request)),
            (code::DISCONNECT_NAK, Some(cause)),
            "{request:?}"
        );
    }
    isp.client.assert_quiet();
}

#[test]
fn a_request_that_is_forged_stale_or_a_strangers_is_dropped() {
    let (mut isp, server) = in_session();
    let (request, to) =
        (Packet::request(code::DISCONNECT).with(kind::USER_NAME, ALICE), isp.node.radius("coa"));
    server.0.send_to(&request.encode("wrong"), to).unwrap();
    Station::on("127.0.0.2:0").send(to, &request);
    server.send(to, &request.number(kind::EVENT_TIMESTAMP, 1_000_000_000));
    for text in [
        "its authenticator is wrong",
        "no [[radius.pool.server]] has its address",
        "s from our time",
    ] {
        isp.node.process.wait_for_line(text);
    }
    isp.client.assert_quiet();
}

#[test]
fn a_coa_becomes_a_rar_and_the_client_is_then_given_its_grant_with_the_change() {
    let (mut isp, server) = in_session();
    let coa =
        Packet::request(code::COA).with(kind::ACCT_SESSION_ID, "s").with(kind::FILTER_ID, "slow");
    server.send(isp.node.radius("coa"), &coa);
    let rar = isp.client.serve(result::SUCCESS);
    assert_eq!(
        (rar.header().command, rar.get(avp::RE_AUTH_REQUEST_TYPE), rar.get(avp::FILTER_ID)),
        (command::RE_AUTH, Some(0), None)
    );
    assert_eq!(cause_of(&server.reply_to(&coa)), (code::COA_ACK, None));

    let answer = isp.client.ask(&reauthorization(&isp.client).build().unwrap());
    assert_eq!(
        (answer.avps().get_all(avp::FILTER_ID).collect::<Vec<_>>(), answer.get(avp::IDLE_TIMEOUT)),
        (vec!["slow"], Some(300))
    );
    assert!(answer.get(avp::SESSION_TIMEOUT).is_some_and(|left| left <= 600));

    let coa = Packet::request(code::COA)
        .with(kind::USER_NAME, ALICE)
        .number(kind::SERVICE_TYPE, 17)
        .with(kind::STATE, "again");
    server.send(isp.node.radius("coa"), &coa);
    assert_eq!(isp.client.serve(result::SUCCESS).get(avp::STATE).unwrap(), b"again");
    assert_eq!(cause_of(&server.reply_to(&coa)), (code::COA_NAK, Some(507)));
    let (request, _) = isp.exchange(reauthorization(&isp.client), &server, accept);
    assert_eq!(
        (request.integer(kind::SERVICE_TYPE), request.text(kind::STATE)),
        (Some(17), Some("again"))
    );
}

#[test]
fn changes_that_come_before_the_client_asks_all_count() {
    let (mut isp, server) = in_session();
    let coa = || Packet::request(code::COA).with(kind::ACCT_SESSION_ID, "s");
    for (change, result) in [
        (coa().with(kind::FILTER_ID, "quarantine"), result::SUCCESS),
        (coa().with(kind::CLASS, "new"), result::SUCCESS),
        (coa().number(kind::IDLE_TIMEOUT, 5), result::UNABLE_TO_COMPLY),
    ] {
        server.send(isp.node.radius("coa"), &change);
        isp.client.serve(result);
        assert_eq!(server.reply_to(&change).code == code::COA_ACK, result == result::SUCCESS);
    }
    let answer = isp.client.ask(&reauthorization(&isp.client).build().unwrap());
    assert_eq!(
        (answer.get(avp::FILTER_ID), answer.get(avp::CLASS), answer.get(avp::IDLE_TIMEOUT)),
        (Some("quarantine"), Some(&b"new"[..]), Some(300))
    );
}

#[test]
fn a_server_is_not_asked_to_authorise_without_state_or_password() {
    let server = Station::default();
    let mut isp = Isp::of(&server);
    assert_eq!(
        isp.client.ask(&reauthorization(&isp.client).build().unwrap()).result_code(),
        Some(result::AUTHORIZATION_REJECTED)
    );
}

#[test]
fn a_login_without_a_name_is_about_the_user_that_its_accept_names() {
    for (kind, accepted, expected) in [(1, ALICE, 2001), (3, ALICE, 2001), (3, "bob", 5003)] {
        let (mut isp, server) = in_session();
        let request = |isp: &Isp, kind| {
            let mut aar = isp.client.request(command::AA, application::NASREQ, "s", "home.example");
            aar.put(avp::AUTH_APPLICATION_ID, application::NASREQ)
                .put(avp::AUTH_REQUEST_TYPE, kind);
            aar
        };
        let (mut nameless, mut again) = (request(&isp, kind), request(&isp, 2));
        nameless.put(avp::USER_PASSWORD, b"wonderland");
        isp.exchange(nameless, &server, |request| request.reply(code::ACCEPT).with(1, accepted));
        again.put(avp::USER_NAME, ALICE);
        assert_eq!(isp.client.ask(&again.build().unwrap()).result_code(), Some(expected), "{kind}");
    }
}

#[test]
fn authenticate_only_neither_authorises_nor_lifts_a_limit() {
    let (mut isp, server) = in_session();
    let (kept, refused) = ((2001, Some("fast")), (5003, None));
    // By Auth-Request-Type, or by Service-Type alone.
    for (session, (kind, service), expected) in [
        ("s", (1, None), kept),
        ("s", (3, Some(8)), kept),
        ("new", (1, None), refused),
        ("newer", (3, Some(8)), refused),
        ("framed", (1, Some(2)), (2001, None)),
    ] {
        let request = |isp: &Isp, kind, user| {
            let mut aar =
                isp.client.request(command::AA, application::NASREQ, session, "home.example");
            aar.put(avp::AUTH_APPLICATION_ID, application::NASREQ)
                .put(avp::AUTH_REQUEST_TYPE, kind)
                .put(avp::USER_NAME, user);
            aar
        };
        for (reply, result) in [(code::CHALLENGE, 1001), (code::ACCEPT, 2001)] {
            let mut aar = request(&isp, kind, ALICE);
            aar.put(avp::USER_PASSWORD, b"wonderland");
            service.into_iter().for_each(|service| _ = aar.put(avp::SERVICE_TYPE, service));
            let (_, answer) = isp.exchange(aar, &server, |request| request.reply(reply));
            assert_eq!(answer.result_code(), Some(result));
        }
        let [other, own] = ["bob@home.example", ALICE]
            .map(|user| isp.client.ask(&request(&isp, 2, user).build().unwrap()));
        assert_eq!(other.result_code(), Some(result::AUTHORIZATION_REJECTED));
        assert_eq!((own.result_code().unwrap(), own.get(avp::FILTER_ID)), expected);
    }
}

#[test]
fn a_change_whose_filter_cannot_be_read_is_refused() {
    let (mut isp, server) = in_session();
    let change =
        Packet::request(code::COA).with(kind::USER_NAME, ALICE).with(kind::FILTER_ID, b"g\xe4ste");
    assert_eq!(cause_of(&server.ask(isp.node.radius("coa"), &change)), (code::COA_NAK, Some(407)));
    isp.client.assert_quiet();
}
