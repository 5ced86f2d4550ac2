//! Accounting-Request to ACR and STR.

use super::*;

fn stop(session: &str) -> Packet {
    Packet::record(status::STOP, ALICE, session).number(kind::ACCT_SESSION_TIME, 60)
}

#[test]
fn a_sessions_records_go_under_its_login_and_its_stop_brings_an_str() {
    let mut rig = Rig::new("");
    let (aar, accept) = rig.exchange(&Packet::login(ALICE, "x"), result::SUCCESS, |answer| {
        _ = answer.put(avp::CLASS, b"theirs")
    });
    let interim = Packet::record(status::INTERIM, "alice", "1").number(kind::ACCT_SESSION_TIME, 30);
    let last = stop("1")
        .number(kind::ACCT_INPUT_OCTETS, 5)
        .number(kind::ACCT_INPUT_GIGAWORDS, 2)
        .number(kind::ACCT_DELAY_TIME, 3);
    let records = [
        Packet::record(status::START, ALICE, "1"),
        interim,
        last.number(kind::ACCT_TERMINATE_CAUSE, 4),
    ];
    let acrs = records.map(|record| {
        rig.succeed(&record.echoing(kind::CLASS, &accept).with(kind::PROXY_STATE, "p"))
    });
    for ((acr, response), kind) in acrs.iter().zip([2, 3, 4]) {
        assert_eq!(
            (session_of(acr), acr.get(avp::ACCOUNTING_RECORD_TYPE)),
            (session_of(&aar), Some(kind))
        );
        assert_eq!(
            (acr.avps().get_all(avp::CLASS).collect::<Vec<_>>(), acr.get(avp::DESTINATION_REALM)),
            (vec![&b"theirs"[..]], Some("home.example"))
        );
        assert_eq!(
            (response.code, response.text(kind::PROXY_STATE)),
            (code::ACCOUNTING_RESPONSE, Some("p"))
        );
    }
    assert!(
        acrs.iter()
            .map(|(acr, _)| acr.get(avp::ACCOUNTING_RECORD_NUMBER))
            .is_sorted_by(|a, b| a < b)
    );
    let acr = &acrs[2].0;
    assert_eq!(
        (acr.get(avp::ACCOUNTING_INPUT_OCTETS), acr.get(avp::ACCT_DELAY_TIME)),
        (Some(2 << 32 | 5), Some(3))
    );
    let termination = rig.server.serve(result::SUCCESS);
    assert_eq!(
        (termination.header().command, session_of(&termination)),
        (command::SESSION_TERMINATION, session_of(&aar))
    );
    assert_eq!(
        [acr, &termination].map(|message| message.get(avp::TERMINATION_CAUSE)),
        [Some(14); 2]
    );
    assert_eq!(termination.get(avp::DESTINATION_HOST), Some(SERVER));
    assert_eq!(termination.get(avp::CLASS), Some(&b"theirs"[..]));
    rig.assert_quiet();
}

#[test]
fn a_record_is_acknowledged_only_once_it_is_stored() {
    let mut rig = Rig::new("");
    let record = stop("1");
    for (tries, refusal) in
        (1..).zip([result::OUT_OF_SPACE, result::UNABLE_TO_DELIVER, result::UNABLE_TO_COMPLY])
    {
        rig.pass(&record, refusal, |_| {});
        support::wait_until("the refusal", || {
            rig.gateway.metric(r#"caliper_radius_dropped_total{reason="not-served"}"#) == tries
        });
        rig.assert_quiet();
    }
    let (_, response) = rig.succeed(&record);
    rig.server.serve(result::SUCCESS);
    rig.send(&record);
    assert_eq!(rig.nas.reply_to(&record), response);
    rig.assert_quiet();
}

#[test]
fn a_record_sent_anew_has_the_same_session_and_number_at_any_gateway() {
    let identify = |record: Packet| {
        let (acr, _) = Rig::new("").succeed(&record);
        (session_of(&acr).to_owned(), acr.get(avp::ACCOUNTING_RECORD_NUMBER))
    };
    let first = identify(stop("1"));
    assert_eq!(identify(stop("1").number(kind::ACCT_DELAY_TIME, 5)), first);
    assert_ne!(identify(stop("2")).0, first.0);
    assert_ne!(identify(stop("1").with(kind::NAS_IDENTIFIER, "other")).0, first.0);
}

#[test]
fn a_stop_without_our_class_still_ends_the_right_login() {
    let mut rig = Rig::new("");
    let logins =
        [1, 2].map(|port| rig.succeed(&Packet::login(ALICE, "x").number(kind::NAS_PORT, port)).0);
    rig.succeed(&Packet::record(status::START, ALICE, "a").number(kind::NAS_PORT, 1));
    for (record, login) in [(stop("a"), &logins[0]), (stop("b"), &logins[1])] {
        rig.succeed(&record);
        assert_eq!(session_of(&rig.server.serve(result::SUCCESS)), session_of(login));
    }
}

#[test]
fn the_str_waits_for_the_last_of_a_sessions_contexts_and_heeds_the_accept() {
    let mut rig = Rig::new("");
    let (_, accept) = rig.exchange(&Packet::login(ALICE, "x"), result::SUCCESS, |answer| {
        _ = answer.put(avp::SESSION_BINDING, 7)
    });
    for record in [
        Packet::record(status::START, ALICE, "1"),
        Packet::record(status::START, ALICE, "2"),
        stop("1"),
    ] {
        rig.succeed(&record.echoing(kind::CLASS, &accept));
    }
    rig.assert_quiet();
    rig.succeed(&stop("2").echoing(kind::CLASS, &accept));
    assert_eq!(rig.server.serve(result::SUCCESS).get(avp::DESTINATION_HOST), None);

    let (_, accept) = rig.exchange(&Packet::login(ALICE, "x"), result::SUCCESS, |answer| {
        _ = answer.put(avp::AUTH_SESSION_STATE, 1)
    });
    rig.succeed(&stop("3").echoing(kind::CLASS, &accept));
    rig.assert_quiet();
}

#[test]
fn accounting_on_goes_to_every_realm_with_a_session_on_that_nas() {
    let mut rig = Rig::new("");
    let on = |nas| {
        Packet::request(code::ACCOUNTING_REQUEST)
            .number(kind::ACCT_STATUS_TYPE, status::ON)
            .with(kind::NAS_IDENTIFIER, nas)
    };
    for (user, nas) in [
        (ALICE, "one"),
        ("bob@home.example", "one"),
        ("carol@other.example", "one"),
        (ALICE, "two"),
    ] {
        rig.succeed(&Packet::login(user, "x").with(kind::NAS_IDENTIFIER, nas));
    }
    let restart = on("one");
    let first = rig.pass(&restart, result::SUCCESS, |_| {});
    let second = rig.server.receive();
    rig.assert_quiet();
    rig.server.send(&rig.server.answer(&second, result::SUCCESS).build().unwrap());
    rig.nas.reply_to(&restart);
    assert_eq!(
        [&first, &second].map(|acr| acr.get(avp::DESTINATION_REALM).unwrap()),
        ["home.example", "other.example"]
    );
    assert_eq!(
        (first.get(avp::ACCOUNTING_RECORD_TYPE), first.get(avp::RADIUS_ATTRIBUTE)),
        (Some(1), Some(&[40, 0, 0, 0, 7][..]))
    );
    assert_eq!(rig.gateway.metric("caliper_radius_sessions"), 1);

    rig.nas.ask(rig.gateway.radius("acct"), &on("one"));
    rig.assert_quiet();
}

#[test]
fn records_can_go_as_nasreq() {
    let (acr, _) =
        Rig::with(&radius_section("accounting_application = 'NASREQ'", "")).succeed(&stop("1"));
    assert_eq!((acr.header().application, acr.get(avp::ACCT_APPLICATION_ID)), (1, Some(1)));
}
