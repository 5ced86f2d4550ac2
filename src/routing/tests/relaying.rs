//! Which peer gets a request, and what it gets.

use super::rig::*;
use crate::diameter::{AvpWriter, Flags, application, avp, patch, result};

const CX: u32 = 16_777_216;

#[test]
fn what_we_do_not_know_is_forwarded_unchanged_but_for_hop_by_hop_id_and_route_record() {
    let mut rig = Rig::relay("[[route]]\nrealm = 'home.example'\npeers = ['a.home.example']");
    let (nas, a) = (rig.let_in("NAS.visited.example"), rig.reach(A, &[application::RELAY]));
    let sent = request("8388620", 99, &["10415:9999!=odd", "264=no M bit, and twice"]);
    rig.send(nas, &sent);
    let forwarded = rig.one_sent(a);

    let mut route_record = AvpWriter::new();
    route_record.put(avp::ROUTE_RECORD, "NAS.visited.example");
    let mut expected = [sent.as_bytes(), &route_record.into_bytes()].concat();
    patch::length(&mut expected);
    patch::hop_by_hop(&mut expected, forwarded.header().hop_by_hop);
    assert_eq!(forwarded.as_bytes(), expected);

    let answer = peer(A, &[]).answer(forwarded.as_bytes(), None).build().unwrap();
    rig.send(a, &answer);
    assert_eq!(
        rig.one_sent(nas),
        edited(&answer, |bytes| patch::hop_by_hop(bytes, sent.header().hop_by_hop))
    );
}

#[test]
fn a_peer_that_advertises_only_relay_gets_any_application() {
    let mut rig = Rig::relay(
        "[[route]]\nrealm = 'home.example'\npeers = ['a.home.example', 'b.home.example']",
    );
    let (nas, a, b) = (rig.let_in(NAS), rig.reach(A, &[1]), rig.reach(B, &[application::RELAY]));
    (0..4).for_each(|_| rig.send(nas, &request("300", CX, &[])));
    assert_eq!((rig.sent(a).len(), rig.sent(b).len()), (0, 4));
}

#[test]
fn the_most_specific_route_is_taken() {
    let mut rig = Rig::relay(
        "route = [
            { realm = '*', peers = ['c.home.example'] },
            { realm = '*.home.example', peers = ['b.home.example'] },
            { realm = 'x.home.example', peers = ['a.home.example'] },
            { realm = 'x.home.example', applications = [4], peers = ['c.home.example'] },
            { realm = 'y.home.example', applications = ['NASREQ'], peers = ['a.home.example'] },
        ]",
    );
    let nas = rig.let_in(NAS);
    let [a, b, c] = [A, B, C].map(|identity| rig.reach(identity, &[1, 4]));
    for (realm, application, expected) in [
        ("X.Home.Example", 1, a),
        ("x.home.example", 4, c),
        ("y.home.example", 1, a),
        ("y.home.example", 4, b),
        ("deep.x.home.example", 1, b),
        ("home.example", 1, c),
    ] {
        rig.send(nas, &request("999", application, &[&format!("Destination-Realm={realm}")]));
        assert_eq!(rig.sent(expected).len(), 1, "{realm} {application}");
    }
}

#[test]
fn weights_share_the_load_and_a_lower_priority_waits() {
    let targets = "[{ identity = 'c.home.example', priority = 2 }, { identity = 'a.home.example', weight = 3 }, 'b.home.example']";
    let (mut rig, [nas, a, b]) = Rig::with_route(targets, "");
    let c = rig.reach(C, &[1]);
    (0..100).for_each(|_| rig.send(nas, &aar(&[])));
    assert_eq!([a, b, c].map(|link| rig.sent(link).len()), [75, 25, 0]);
    [a, b].into_iter().for_each(|link| rig.router.closed(link, "reset"));
    assert_eq!(rig.sent(c).len(), 100);
}

#[test]
fn destination_host_needs_no_route_and_works_in_both_directions() {
    let mut rig = Rig::relay("");
    let (nas, a) = (rig.let_in(NAS), rig.reach(A, &[1]));
    for (from, to, host) in [(nas, a, "A.home.example"), (a, nas, NAS)] {
        rig.send(from, &request("RAR", 1, &[&format!("Destination-Host={host}")]));
        let forwarded = rig.one_sent(to);
        rig.answer(to, host, &forwarded, result::SUCCESS);
        assert_eq!(rig.one_sent(from).get(avp::ORIGIN_HOST), Some(host));
    }
}

#[test]
fn our_rar_for_a_host_behind_an_agent_leaves_by_that_agent() {
    let mut rig = Rig::relay("[[route]]\nrealm = 'visited.example'\npeers = ['*.visited.example']");
    let agent = rig.let_in("d.visited.example");
    let (reply, mut answer) = tokio::sync::oneshot::channel();
    let rar = request(
        "RAR",
        1,
        &["Destination-Realm=visited.example", "Destination-Host=g.visited.example"],
    );
    rig.router.originate(&rar, reply);
    let sent = rig.one_sent(agent);
    assert_eq!(
        (sent.get(avp::DESTINATION_HOST), sent.get(avp::ROUTE_RECORD)),
        (Some("g.visited.example"), None)
    );
    rig.answer(agent, "g.visited.example", &sent, result::SUCCESS);
    assert_eq!(answer.try_recv().unwrap().get(avp::ORIGIN_HOST), Some("g.visited.example"));
}

#[test]
fn no_other_server_stands_in_for_a_destination_host_but_an_agent_may_reach_it() {
    let (mut rig, [nas, a, _]) = Rig::with_route("['*.home.example']", "");
    let pinned = aar(&["Destination-Host=a.home.example"]);
    rig.router.closed(a, "reset");
    let answer = rig.ask(nas, &pinned);
    assert!(
        outcome(&answer).1.contains("b.home.example is neither the Destination-Host nor a relay")
    );
    let agent = rig.reach(C, &[application::RELAY]);
    rig.send(nas, &pinned);
    assert_eq!(rig.sent(agent).len(), 1);
}

#[test]
fn loops_are_detected_and_avoided() {
    let (mut rig, [nas, a, b]) = Rig::with_route("['a.home.example', 'b.home.example']", "");
    let looped = rig.ask(
        nas,
        &aar(&["Route-Record=x.example", "Class=x", "Route-Record=Relay.Broker.example"]),
    );
    assert_eq!(looped.result_code(), Some(result::LOOP_DETECTED));
    (0..4).for_each(|_| rig.send(nas, &aar(&["Route-Record=a.home.example"])));
    (0..4).for_each(|_| rig.send(a, &aar(&[])));
    assert_eq!((rig.sent(a).len(), rig.sent(b).len()), (0, 8));
}

#[test]
fn when_nothing_fits_the_error_names_the_realm_and_each_peer() {
    let targets = "['a.home.example', 'b.home.example', 'c.home.example', 'nas.visited.example', 'x.visited.example']";
    let mut rig = Rig::relay(&format!("[[route]]\nrealm = 'home.example'\npeers = {targets}"));
    let (nas, ..) = (rig.let_in(NAS), rig.reach(A, &[4]), rig.reach(B, &[1]));
    let answer =
        rig.ask(nas, &aar(&["Route-Record=b.home.example", "Proxy-Info.Proxy-Host=p.example"]));
    let expected = "cannot deliver to realm home.example (application 1): \
        a.home.example does not advertise the application; b.home.example is already in Route-Record; \
        c.home.example is not open (connecting); nas.visited.example sent the request; \
        x.visited.example is not connected";
    assert_eq!(outcome(&answer), (result::UNABLE_TO_DELIVER, expected));
    assert_eq!(answer.header().flags, Flags::PROXIABLE | Flags::ERROR);
    assert_eq!(answer.avps().iter().next().unwrap().id(), avp::SESSION_ID.id());
    assert_eq!(answer.get(avp::PROXY_INFO).unwrap().get(avp::PROXY_HOST), Some("p.example"));
}

#[test]
fn a_realm_with_no_route_is_named_beside_the_realm_that_the_server_has() {
    let mut rig = Rig::relay("[[route]]\nrealm = 'home.example'\npeers = ['a.home.example']");
    let (nas, _) = (rig.let_in(NAS), rig.reach(A, &[16_777_251]));
    let answer = rig.ask(nas, &request("318", 16_777_251, &["Destination-Realm=epc.example"]));
    let expected = "cannot deliver to realm epc.example (application 16777251): no route matches; \
        a.home.example (realm home.example) is on no route for it";
    assert_eq!(outcome(&answer), (result::UNABLE_TO_DELIVER, expected));
}

#[test]
fn a_relay_refuses_a_bad_header_or_bad_framing_and_keeps_the_link() {
    let (mut rig, [nas, a, _]) = Rig::with_route("['a.home.example']", "[limits]\navps = 16");
    let sound = aar(&["Class=last"]);
    let last_length = sound.as_bytes().len() - 5;
    for (at, byte, code) in [
        (0, 2, 5011),
        (4, 0xe0, 3008),
        (4, 0x80, 3007),
        (last_length, 7, 5014),
        (last_length, 13, 5014),
    ] {
        let mut bytes = sound.as_bytes().to_vec();
        bytes[at] = byte;
        rig.router.receive(nas, &bytes);
        let answer = rig.one_sent(nas);
        assert_eq!(answer.result_code(), Some(code));
        assert_eq!(answer.avps().iter().next().unwrap().id(), avp::SESSION_ID.id());
        assert_eq!(answer.get(avp::FAILED_AVP).is_some(), code == 5014);
    }
    assert_eq!(
        outcome(&rig.ask(nas, &aar(&["Class=x"; 16]))),
        (5012, "there are more than 16 AVPs")
    );
    rig.send(nas, &sound);
    assert_eq!(rig.sent(a).len(), 1);
}

#[test]
fn nothing_goes_to_a_peer_that_is_over_its_message_size() {
    let setup = "peer = [
        { identity = 'nas.visited.example', plain_from = ['127.0.0.1'], message_size = 4096 },
        { identity = 'a.home.example', connect = 'tcp://a', message_size = '8KiB' },
    ]";
    let mut rig = Rig::new(US, setup, Vec::new());
    let (nas, a) = (rig.let_in(NAS), rig.reach(A, &[1]));
    let padded = |length| {
        aar(&["Destination-Host=a.home.example", &format!("Class={}", "x".repeat(length))])
    };
    assert!(
        outcome(&rig.ask(nas, &padded(8192))).1.contains("a.home.example takes at most 8192 bytes")
    );

    rig.send(nas, &padded(1));
    let mut answer = peer(A, &[]).answer(rig.one_sent(a).as_bytes(), None);
    answer.put(avp::CLASS, &[0; 4096]);
    rig.send_built(a, answer);
    assert_eq!(outcome(&rig.one_sent(nas)), (5012, "the answer is over the limit of 4096 bytes"));
}

#[test]
fn a_peer_cannot_make_series_without_end_by_its_result_codes() {
    let (mut rig, [nas, a, _]) = Rig::with_route("['a.home.example']", "");
    for code in 5100..5700 {
        rig.send(nas, &aar(&[]));
        rig.serve(a, A, code, &[]);
    }
    let totals = rig.router.snapshot().totals;
    assert_eq!((totals.relayed().len(), totals.relayed_otherwise), (512, 88));
}

#[test]
fn one_radius_clients_requests_leave_room_for_anothers() {
    let (mut rig, [_, a, _]) = Rig::with_route("['a.home.example']", "[limits]\npending = '1MiB'");
    let mut is_taken = |client: &str| {
        let request = aar(&[&format!("Route-Record={client}.radius.broker.example")]);
        rig.router.originate_with_ticket(request.as_bytes(), 0);
        rig.router.next_own_answer().is_none()
    };
    assert!((0..10_000).any(|_| !is_taken("flooder")));
    assert!(is_taken("quiet"));
    rig.router.closed(a, "reset");
    assert!(rig.router.owed_to_clients.is_empty());
}
