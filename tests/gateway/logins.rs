//! Access-Request to AAR and DER.

use caliper::diameter::{Flags, Key, kind as format};

use super::*;

#[test]
fn a_login_becomes_an_aar_and_its_answer_an_accept() {
    let mut rig = Rig::new("");
    let request = Packet::login(ALICE, "a password of more than sixteen octets")
        .with(kind::PROXY_STATE, "one")
        .with(kind::PROXY_STATE, "two");
    let (aar, accept) = rig.exchange(&request, result::SUCCESS, |answer| {
        answer
            .put(avp::FRAMED_IP_ADDRESS, &[10, 0, 0, 7])
            .put(avp::CLASS, b"theirs")
            .put(avp::SESSION_TIMEOUT, 60);
    });
    assert_eq!(
        (aar.header().command, aar.header().application),
        (command::AA, application::NASREQ)
    );
    let origin = [avp::ORIGIN_HOST, avp::DESTINATION_REALM, avp::ROUTE_RECORD]
        .map(|key| aar.get(key).unwrap());
    assert_eq!(origin, [GATEWAY, "home.example", "ggsn.radius.visited.example"]);
    assert_eq!(aar.get(avp::USER_PASSWORD).unwrap(), b"a password of more than sixteen octets");
    assert_eq!((aar.get(avp::ORIGIN_AAA_PROTOCOL), aar.get(avp::PROXY_STATE)), (Some(1), None));
    assert_eq!(aar.get(avp::NAS_IP_ADDRESS).unwrap(), [127, 0, 0, 1]);

    assert_eq!((accept.code, accept.attributes[0].0), (code::ACCEPT, kind::MESSAGE_AUTHENTICATOR));
    assert_eq!(accept.all(kind::PROXY_STATE), [b"one", b"two"]);
    assert_eq!(
        accept.all(kind::CLASS),
        [b"theirs", format!("Diameter/{}", session_of(&aar)).as_bytes()]
    );
    assert_eq!((accept.integer(kind::SESSION_TIMEOUT), accept.get(kind::STATE)), (Some(60), None));
    assert_eq!(accept.get(kind::FRAMED_IP_ADDRESS).unwrap(), [10, 0, 0, 7]);
}

#[test]
fn the_addresses_of_gi_get_no_family_prefix() {
    let mut rig = Rig::new("");
    let gi = |code| [0, 0, 0x28, 0xaf, code, 6, 10, 0, 0, 1];
    let request = [4, 6, 7].into_iter().fold(Packet::login(ALICE, "x"), |packet, code| {
        packet.with(kind::VENDOR_SPECIFIC, gi(code))
    });
    let (aar, _) = rig.succeed(&request);
    for code in [4, 6, 7] {
        assert_eq!(
            aar.get(Key::<format::OctetString>::new(code, 10415, false)).unwrap(),
            [10, 0, 0, 1]
        );
    }
}

#[test]
fn a_conversation_keeps_its_session_its_server_and_the_servers_state() {
    let mut rig = Rig::new("");
    for state in [None, Some(vec![0, b'/', 255]), Some(vec![7; 253])] {
        let (first, challenge) =
            rig.exchange(&Packet::login(ALICE, "one"), result::MULTI_ROUND_AUTH, |answer| {
                answer.put(avp::REPLY_MESSAGE, "code?").put(avp::MULTI_ROUND_TIME_OUT, 30);
                state.iter().for_each(|state| _ = answer.put(avp::STATE, state));
            });
        assert_eq!((challenge.code, challenge.all(kind::STATE).len()), (code::CHALLENGE, 1));
        assert_eq!(
            (challenge.text(kind::REPLY_MESSAGE), challenge.integer(kind::SESSION_TIMEOUT)),
            (Some("code?"), Some(30))
        );
        let (second, accept) =
            rig.succeed(&Packet::login("alice", "two").echoing(kind::STATE, &challenge));
        assert_eq!((session_of(&second), accept.code), (session_of(&first), code::ACCEPT));
        assert_eq!(
            (second.get(avp::DESTINATION_HOST), second.get(avp::STATE)),
            (Some(SERVER), state.as_deref())
        );
    }
}

#[test]
fn eap_is_joined_and_cut_and_its_key_is_given_to_the_nas() {
    let mut rig = Rig::new("");
    let eap = |parts: &[&[u8]]| {
        parts.iter().fold(
            Packet::request(code::ACCESS_REQUEST).with(kind::USER_NAME, ALICE),
            |packet, part| packet.with(kind::EAP_MESSAGE, part),
        )
    };
    let (start, challenge) = rig.exchange(&eap(&[b""]), result::MULTI_ROUND_AUTH, |answer| {
        _ = answer.put(avp::EAP_PAYLOAD, &[1; 600])
    });
    assert_eq!(
        (start.header().command, start.header().application),
        (command::DIAMETER_EAP, application::EAP)
    );
    assert_eq!(start.get(avp::EAP_PAYLOAD).unwrap(), b"");
    assert_eq!(challenge.all(kind::EAP_MESSAGE).concat(), [1; 600]);

    let response = eap(&[&[2, 9, 0, 6], &[13, 0]]).echoing(kind::STATE, &challenge);
    let (der, accept) = rig.exchange(&response, result::SUCCESS, |answer| {
        _ = answer.put(avp::EAP_MASTER_SESSION_KEY, &[5; 64])
    });
    assert_eq!(der.get(avp::EAP_PAYLOAD).unwrap(), [2, 9, 0, 6, 13, 0]);
    assert_eq!(accept.get(kind::EAP_MESSAGE).unwrap(), [3, 9, 0, 4]);
    let keys: Vec<_> =
        accept.all(kind::VENDOR_SPECIFIC).iter().map(|key| (key[4], key.len())).collect();
    assert_eq!(keys, [(17, 56), (16, 56)]);

    let (_, reject) =
        rig.exchange(&eap(&[&[2, 8, 0, 4]]), result::AUTHENTICATION_REJECTED, |answer| {
            answer.put(avp::EAP_PAYLOAD, &[3, 8, 0, 4]).put(avp::EAP_MASTER_SESSION_KEY, &[5; 64]);
        });
    assert_eq!(
        (reject.code, &reject.attributes[1..]),
        (code::REJECT, &[(kind::EAP_MESSAGE, vec![4, 8, 0, 4])][..])
    );
}

#[test]
fn an_eap_start_without_a_realm_is_asked_for_its_identity_here() {
    let mut rig = Rig::new("default_realm = 'other.example'");
    let start = Packet::request(code::ACCESS_REQUEST).with(kind::EAP_MESSAGE, b"");
    let challenge = rig.nas.ask(rig.gateway.radius("auth"), &start);
    let request = challenge.get(kind::EAP_MESSAGE).unwrap();
    assert_eq!((challenge.code, request[0], &request[2..]), (code::CHALLENGE, 1, &[0, 5, 1][..]));
    let identity = [&[2, request[1], 0, 23, 1], ALICE.as_bytes()].concat();
    let response = Packet::request(code::ACCESS_REQUEST)
        .with(kind::USER_NAME, ALICE)
        .with(kind::EAP_MESSAGE, identity)
        .with(102, [0]);
    let (der, accept) = rig.exchange(&response, result::SUCCESS, |answer| {
        _ = answer.put(avp::ACCT_INTERIM_INTERVAL, 10)
    });
    assert_eq!(
        (der.get(avp::DESTINATION_REALM), der.get(avp::EAP_KEY_NAME)),
        (Some("home.example"), Some(&[][..]))
    );
    assert_eq!(accept.integer(85), Some(60));
}

#[test]
fn the_realm_comes_from_the_name_then_the_apn_then_the_clients_default() {
    let mut rig = Rig::with(&radius_section(
        "apn = { 'Internet.isp' = 'other.example' }",
        "default_realm = 'home.example'",
    ));
    for (user, apn, realm) in [
        ("u@other.example", "none", "other.example"),
        ("u@home.example", "internet.isp", "home.example"),
        ("u", "INTERNET.isp", "other.example"),
        ("u", "none", "home.example"),
        ("u@", "none", "home.example"),
    ] {
        let (aar, _) = rig.succeed(&Packet::login(user, "x").with(kind::CALLED_STATION_ID, apn));
        assert_eq!(
            (aar.get(avp::DESTINATION_REALM), aar.get(avp::USER_NAME)),
            (Some(realm), Some(user))
        );
    }
}

#[test]
fn with_nothing_configured_an_apn_that_has_a_route_is_the_realm() {
    let mut rig = Rig::new("");
    let (aar, _) =
        rig.succeed(&Packet::login("u", "x").with(kind::CALLED_STATION_ID, "other.example"));
    assert_eq!(aar.get(avp::DESTINATION_REALM), Some("other.example"));
    let reply = rig.nas.ask(
        rig.gateway.radius("auth"),
        &Packet::login("u", "x").with(kind::CALLED_STATION_ID, "internet"),
    );
    assert_eq!(reply.code, code::REJECT);
    rig.gateway.process.wait_for_line("User-Name has no realm");
}

#[test]
fn a_realm_with_no_route_is_named_in_the_log_and_a_default_realm_or_a_rewrite_fixes_it() {
    let mut rig = Rig::new("");
    let request = || {
        Packet::request(code::ACCESS_REQUEST)
            .with(kind::USER_NAME, "u@localhost")
            .with(kind::EAP_MESSAGE, [2, 1, 0, 6, 1, b'u'])
    };
    assert_eq!(rig.nas.ask(rig.gateway.radius("auth"), &request()).code, code::REJECT);
    let line = rig.gateway.process.wait_for_line("realm localhost, from User-Name");
    assert!(line.contains("no route matches") && line.contains(r#""client":"ggsn""#), "{line}");

    let rewrite = "[[route]]\nrealm = 'localhost'\naction = 'proxy'\n[[route.rule]]\nset = { Destination-Realm = 'home.example' }";
    for fix in ["default_realm = 'home.example'", rewrite] {
        assert_eq!(rig.reload(&radius_section("", fix)).stderr, "");
        assert_eq!(rig.succeed(&request()).0.get(avp::DESTINATION_REALM), Some("home.example"));
    }
}

#[test]
fn only_a_plain_success_for_this_session_is_an_accept() {
    let mut rig = Rig::new("");
    type Answer = fn(&Wire, &Message) -> MessageBuilder;
    let answers: [Answer; 6] = [
        |server, aar| server.answer(aar, result::AUTHORIZATION_REJECTED),
        |server, aar| server.answer(aar, 2999),
        |server, aar| server.answer(aar, result::SUCCESS).add_flags(Flags::ERROR).clone(),
        |server, aar| {
            let mut answer = server.answer(aar, result::SUCCESS);
            answer.put(avp::RESULT_CODE, result::AUTHENTICATION_REJECTED);
            answer
        },
        |_, aar| {
            let mut answer = MessageBuilder::answer(aar.header());
            answer.put(avp::SESSION_ID, "another").put(avp::RESULT_CODE, result::SUCCESS);
            answer
        },
        |_, aar| {
            let mut answer = MessageBuilder::answer(aar.header());
            answer.put(avp::SESSION_ID, session_of(aar)).group(avp::EXPERIMENTAL_RESULT, |group| {
                _ = group.put(avp::EXPERIMENTAL_RESULT_CODE, 2001)
            });
            answer
        },
    ];
    for (case, answer) in answers.into_iter().enumerate() {
        let request = Packet::login(ALICE, "x");
        rig.send(&request);
        let aar = rig.server.receive();
        rig.server.send(&answer(&rig.server, &aar).build().unwrap());
        assert_eq!(rig.nas.reply_to(&request).code, code::REJECT, "case {case}");
    }
}

#[test]
fn an_accept_that_radius_cannot_carry_is_a_reject_and_its_session_is_ended() {
    let mut rig = Rig::new("");
    let fills: [fn(&mut MessageBuilder); 4] = [
        |answer| {
            _ = answer
                .group(avp::FINAL_UNIT_INDICATION, |last| _ = last.put(avp::FINAL_UNIT_ACTION, 0))
        },
        |answer| {
            _ = answer.group(avp::GRANTED_SERVICE_UNIT, |units| _ = units.put(avp::CC_TIME, 60))
        },
        |answer| _ = answer.put(Key::<format::Unsigned32>::new(1032, 10415, true), 1),
        |answer| (0..20).for_each(|_| _ = answer.put(avp::FILTER_ID, &"x".repeat(250))),
    ];
    for fill in fills {
        let (aar, reply) = rig.exchange(&Packet::login(ALICE, "x"), result::SUCCESS, fill);
        let termination = rig.server.serve(result::SUCCESS);
        assert_eq!(
            (reply.code, termination.header().command),
            (code::REJECT, command::SESSION_TERMINATION)
        );
        assert_eq!(
            (session_of(&termination), termination.get(avp::TERMINATION_CAUSE)),
            (session_of(&aar), Some(2))
        );
    }
}

#[test]
fn wiresharks_dictionary_sets_no_m_bit_and_excuses_none() {
    let (lab, port) = (Lab::default(), Port::default());
    let avp = |name, code| {
        format!(
            "<avp name='{name}' code='{code}' mandatory='must'><type type-name='OctetString'/></avp>"
        )
    };
    let avps = avp("Egress-VLANID", 56) + &avp("QoS-Resources", 508);
    lab.write("theirs.xml", format!("<dictionary>{avps}</dictionary>"));
    let file = Rig::configure(&lab, &port, &radius_section("", ""));
    let text = std::fs::read_to_string(lab.dir().join(&file)).unwrap();
    assert!(text.contains("[node]\n"));
    lab.write(&file, text.replace("[node]\n", "[node]\ndictionaries = ['theirs.xml']\n"));
    let (gateway, server) = (lab.run(&file), port.open(SERVER));
    gateway.wait_for_peer(SERVER, "open");
    let mut rig = Rig { nas: Station::default(), gateway, server, port, lab };

    let (aar, reply) = rig.succeed(&Packet::login(ALICE, "x").with(56, [0x31, 0, 0, 7]));
    let vlan = aar.avps().iter().find(|avp| avp.id().code == 56).unwrap();
    assert_eq!((vlan.is_mandatory(), reply.code), (false, code::ACCEPT));
    let (_, reply) = rig.exchange(&Packet::login(ALICE, "x"), result::SUCCESS, |answer| {
        answer.put(Key::<format::OctetString>::new(508, 0, true), b"");
    });
    assert_eq!(reply.code, code::REJECT);
}

#[test]
fn a_retransmission_gets_the_same_reply_and_causes_nothing_twice() {
    let mut rig = Rig::new("");
    let request = Packet::login(ALICE, "x");
    rig.send(&request);
    let aar = rig.server.receive();
    rig.send(&request);
    rig.assert_quiet();
    rig.server.send(&rig.server.answer(&aar, result::SUCCESS).build().unwrap());
    let first = rig.nas.reply_to(&request);
    rig.send(&request);
    assert_eq!(rig.nas.reply_to(&request), first);
    rig.assert_quiet();
    assert_eq!(rig.gateway.metric(r#"caliper_radius_duplicates_total{client="ggsn"}"#), 2);

    let other =
        Packet { attributes: Packet::login("mallory@home.example", "x").attributes, ..request };
    assert_eq!(rig.exchange(&other, result::AUTHENTICATION_REJECTED, |_| {}).1.code, code::REJECT);
}

#[test]
fn a_failure_of_the_moment_gets_no_reply_and_the_retransmission_is_the_same_request() {
    let mut rig = Rig::new("");
    let request = Packet::login(ALICE, "x");
    let first = rig.pass(&request, result::TOO_BUSY, |_| {});
    rig.gateway.process.wait_for_line("answered 3004");
    rig.assert_quiet();
    let (second, reply) = rig.succeed(&request);
    assert_eq!(
        (session_of(&second), second.header().end_to_end),
        (session_of(&first), first.header().end_to_end)
    );
    assert!(second.header().flags.contains(Flags::RETRANSMITTED) && reply.code == code::ACCEPT);

    assert_eq!(
        rig.exchange(&Packet::login(ALICE, "x"), result::UNABLE_TO_DELIVER, |_| {}).1.code,
        code::REJECT
    );
    rig.server.stream.shutdown(std::net::Shutdown::Both).unwrap();
    rig.gateway.wait_for_peer(SERVER, "closed");
    rig.send(&Packet::login(ALICE, "x"));
    rig.gateway.process.wait_for_line("is not open");
    rig.nas.assert_quiet(rig.gateway.radius("auth"));
}

#[test]
fn an_accept_for_a_request_that_the_nas_has_given_up_is_not_sent() {
    let mut rig = Rig::new("");
    let old = Packet::login(ALICE, "x");
    rig.send(&old);
    let stale = rig.server.receive();
    let new = Packet { identifier: old.identifier, ..Packet::login("bob@home.example", "y") };
    assert_eq!(rig.exchange(&new, result::AUTHENTICATION_REJECTED, |_| {}).1.code, code::REJECT);
    rig.server.send(&rig.server.answer(&stale, result::SUCCESS).build().unwrap());
    assert_eq!(rig.server.serve(result::SUCCESS).header().command, command::SESSION_TERMINATION);
    rig.assert_quiet();
}

#[test]
fn a_reply_leaves_from_the_address_that_was_asked() {
    let section =
        radius_section("", "").replace("auth = '127.0.0.1:0'", "auth = ['0.0.0.0:0', '[::1]:0']");
    let mut rig =
        Rig::with(&section.replace("address = '127.0.0.1'", "address = ['127.0.0.0/8', '::1']"));
    let port = rig.gateway.radius("auth").port();
    for last in [1, 2, 3] {
        let asked = ([127, 0, 0, last], port).into();
        rig.nas.send(asked, &Packet::login(ALICE, "x"));
        rig.server.serve(result::SUCCESS);
        assert_eq!(rig.nas.receive_bytes().1, asked);
    }
    let (nas, asked) =
        (Station::on("[::1]:0"), rig.gateway.radius[1]["auth=".len()..].parse().unwrap());
    nas.send(asked, &Packet::login(ALICE, "x"));
    assert!(rig.server.serve(result::SUCCESS).get(avp::NAS_IPV6_ADDRESS).is_some());
    assert_eq!(nas.receive_bytes().1, asked);
}

#[test]
fn status_server_is_answered_on_both_ports() {
    let rig = Rig::new("");
    let replies = ["auth", "acct"].map(|key| {
        rig.nas.ask(rig.gateway.radius(key), &Packet::request(code::STATUS_SERVER)).code
    });
    assert_eq!(replies, [code::ACCEPT, code::ACCOUNTING_RESPONSE]);
}
