//! A proxy's rules, and sticky routes.

use super::rig::*;
use crate::diameter::{avp, command, result};
use crate::dictionary::Dictionary;
use crate::peer::LinkId;

fn proxy(rules: &str) -> (Rig, [LinkId; 3]) {
    Rig::with_route("['a.home.example']", &format!("action = 'proxy'\nrule = [{rules}]"))
}

#[test]
fn each_kind_of_condition_tells_requests_apart() {
    let proxy_info = &["Proxy-Info.Proxy-Host=X.example", "Proxy-Info.Proxy-State=0x01"][..];
    for (condition, matching, other) in [
        (
            "when = [{ avp = 'User-Name', prefix = '00101' }]",
            &["User-Name=001012"][..],
            &["User-Name=100101"][..],
        ),
        ("when = [{ avp = 'User-Name', equal = 'bob' }]", &["User-Name=bob"], &["User-Name=Bob"]),
        (
            "when = [{ avp = 'User-Name', regex = '^b.b$' }]",
            &["User-Name=bob"],
            &["User-Name=bobby"],
        ),
        (
            "when = [{ avp = 'NAS-Port-Type', equal = 'ETHERNET' }]",
            &["NAS-Port-Type=15"],
            &["NAS-Port-Type=1"],
        ),
        ("when = [{ avp = 'Class', present = false }]", &[], &["Class=x"]),
        ("when = [{ avp = 'Class', equal = 'y' }]", &["Class=x", "Class=y"], &["Class=x"]),
        ("when = [{ avp = 'Proxy-Info.Proxy-Host', equal = 'x.example' }]", proxy_info, &[]),
        ("when = [{ avp = '10415:1407', equal = '0x01' }]", &["10415:1407=0x01"], &["1407=0x01"]),
    ] {
        let (mut rig, [nas, a, b]) =
            proxy(&format!("{{ {condition}, peers = ['b.home.example'] }}"));
        for (avps, link) in [(matching, b), (other, a)] {
            rig.send(nas, &aar(avps));
            assert_eq!(rig.sent(link).len(), 1, "{condition}: {avps:?}");
        }
    }
    for (condition, applies) in [
        ("peer = '*.visited.example', application = 1, command = 'AAR'", true),
        ("peer = 'x.visited.example'", false),
        ("application = 3", false),
        ("command = 271", false),
    ] {
        let (mut rig, [nas, a, b]) =
            proxy(&format!("{{ {condition}, peers = ['b.home.example'] }}"));
        rig.send(nas, &aar(&[]));
        rig.one_sent(if applies { b } else { a });
    }
}

#[test]
fn edits_apply_once_even_across_a_failover() {
    let (mut rig, [nas, a, b]) = proxy(
        "{ remove = ['Class'], add = { Filter-Id = 'roamer' }, set = { 'CHAP-Auth.CHAP-Ident' = '0x07' } },
         { rewrite = [{ avp = 'User-Name', regex = '^(.*)@', with = 'x${1}@' }] },
         { when = [{ avp = 'User-Name', prefix = 'xbob' }], peers = ['a.home.example', { identity = 'b.home.example', priority = 2 }] },
         { reject = 5003 },
         { on = 'answer', peer = 'b.home.example', set = { Session-Timeout = 60 } }",
    );
    rig.send(nas, &aar(&["User-Name=bob@home.example", "Class=a", "Class=b"]));
    let first = rig.serve(a, A, result::TOO_BUSY, &[]);
    let second = rig.serve(b, B, result::SUCCESS, &["Session-Timeout=1", "Session-Timeout=2"]);
    assert_eq!(first.avps().as_bytes(), second.avps().as_bytes());
    assert_eq!(
        (second.get(avp::USER_NAME), second.get(avp::CLASS)),
        (Some("xbob@home.example"), None)
    );
    assert_eq!(second.avps().get_all(avp::FILTER_ID).collect::<Vec<_>>(), ["roamer"]);
    assert_eq!(second.get(avp::CHAP_AUTH).unwrap().get(avp::CHAP_IDENT), Some(&[7][..]));
    assert_eq!(rig.one_sent(nas).avps().get_all(avp::SESSION_TIMEOUT).collect::<Vec<_>>(), [60]);
}

#[test]
fn naming_a_server_is_no_way_around_its_realms_rules() {
    let (mut rig, [nas, ..]) =
        proxy("{ name = 'closed', reject = 'AUTHORIZATION_REJECTED', message = 'not today' }");
    for avps in
        [&[][..], &["Destination-Host=a.home.example", "Destination-Realm=elsewhere.example"]]
    {
        let answer = rig.ask(nas, &aar(avps));
        let (code, text) = outcome(&answer);
        assert!(
            code == result::AUTHORIZATION_REJECTED
                && text.contains("closed")
                && text.contains("not today")
        );
    }
}

#[test]
fn a_rejected_success_ends_its_session_and_an_error_passes() {
    let (mut rig, [nas, a, _]) =
        proxy("{ on = 'answer', reject = 5003 }, { on = 'answer', remove = ['Class'] }");
    rig.send(nas, &aar(&[]));
    rig.serve(a, A, result::AUTHENTICATION_REJECTED, &["Class=x"]);
    let error = rig.one_sent(nas);
    assert_eq!((outcome(&error).0, error.get(avp::CLASS)), (result::AUTHENTICATION_REJECTED, None));

    rig.send(nas, &aar(&[]));
    let granted = rig.serve(a, A, result::SUCCESS, &[]);
    assert_eq!(outcome(&rig.one_sent(nas)).0, result::AUTHORIZATION_REJECTED);
    let ended = rig.serve(a, A, result::SUCCESS, &[]);
    assert_eq!(
        (ended.header().command, ended.get(avp::SESSION_ID)),
        (command::SESSION_TERMINATION, granted.get(avp::SESSION_ID))
    );
    assert!(rig.sent(a).is_empty() && rig.sent(nas).is_empty());
}

#[test]
fn explain_gives_the_real_decision_and_sends_nothing() {
    let (mut rig, [_, a, b]) = proxy(
        "{ name = 'all', add = { Class = 'x' }, peers = ['c.home.example', 'b.home.example'] }",
    );
    let found = rig.router.explain(
        Some("absent.visited.example"),
        &aar(&["User-Password=hush"]),
        Dictionary::builtin(),
    );
    assert_eq!((found.rules, found.next_hop.as_deref()), (vec!["all".to_owned()], Some(B)));
    assert!(found.edited.is_some_and(|text| text.contains("Class") && !text.contains("hush")));
    let verdicts: Vec<_> = found.peers.iter().map(|peer| (&*peer.identity, peer.usable)).collect();
    assert_eq!(verdicts, [(C, false), (B, true)]);
    assert!(rig.sent(a).is_empty() && rig.sent(b).is_empty());
}

#[test]
fn sticky_sessions_follow_the_weights_and_only_a_lost_peers_move() {
    let peers = "['a.home.example', { identity = 'b.home.example', weight = 2 }, 'c.home.example']";
    let (mut rig, [nas, a, b]) = Rig::with_route(peers, "sticky = 'session'");
    let c = rig.reach(C, &[1]);
    let spread = |rig: &mut Rig| {
        (0..1000).for_each(|number| rig.send(nas, &aar(&[&format!("Session-Id=s;{number}")])));
        [(a, A), (b, B), (c, C)].map(|(link, name)| {
            let requests = rig.sent(link);
            requests.iter().for_each(|request| rig.answer(link, name, request, result::SUCCESS));
            requests
                .iter()
                .map(|request| request.get(avp::SESSION_ID).unwrap().to_owned())
                .collect::<Vec<_>>()
        })
    };
    let before = spread(&mut rig);
    assert!((200..300).contains(&before[0].len()) && (450..550).contains(&before[1].len()));
    assert_eq!(spread(&mut rig), before);
    rig.router.closed(c, "reset");
    let after = spread(&mut rig);
    assert!((0..2).all(|at| before[at].iter().all(|session| after[at].contains(session))));
    assert_eq!(after[0].len() + after[1].len(), 1000);
}

#[test]
fn a_realms_rules_apply_however_a_request_comes_to_its_servers() {
    let mut rig = Rig::relay(
        "route = [
            { realm = 'home.example', action = 'proxy', peers = ['a.home.example'], rule = [{ reject = 5003 }] },
            { realm = 'v.example', action = 'proxy', rule = [{ set = { Destination-Realm = 'home.example' } }] },
            { realm = 'w.example', action = 'proxy', peers = ['b.home.example'], rule = [{ remove = ['Class'] }] },
        ]",
    );
    let [nas, a, b] = [rig.let_in(NAS), rig.reach(A, &[1]), rig.reach(B, &[1])];
    for avps in [
        &["Destination-Realm=v.example"][..],
        &["Destination-Realm=w.example", "Destination-Host=a.home.example"],
    ] {
        assert_eq!(outcome(&rig.ask(nas, &aar(avps))).0, result::AUTHORIZATION_REJECTED);
    }
    rig.send(nas, &aar(&["Destination-Realm=w.example"]));
    rig.serve(b, B, 3006, &["Redirect-Host=aaa://a.home.example"]);
    assert!(outcome(&rig.one_sent(nas)).0 == 3006 && rig.sent(a).is_empty());
}

#[test]
fn the_answer_repeats_what_its_sender_wrote_whatever_the_rules_did() {
    let (mut rig, [nas, a, _]) = proxy(
        "{ remove = ['Proxy-Info'], rewrite = [{ avp = 'Session-Id', regex = '$', with = ';p' }] }",
    );
    rig.send(
        nas,
        &aar(&["Session-Id=s;1", "Proxy-Info.Proxy-Host=x", "Proxy-Info.Proxy-State=0x01"]),
    );
    assert_eq!(rig.serve(a, A, result::SUCCESS, &[]).get(avp::SESSION_ID), Some("s;1;p"));
    let answer = rig.one_sent(nas);
    assert_eq!(
        (answer.get(avp::SESSION_ID), answer.avps().get_all(avp::PROXY_INFO).count()),
        (Some("s;1"), 1)
    );
}

#[test]
fn a_request_in_hand_fails_over_to_the_peers_that_a_reload_gives_its_rule() {
    let route = |peer| {
        format!(
            "route = [{{ realm = '*', action = 'proxy', rule = [{{ name = 'x', peers = ['{peer}'] }}] }}]"
        )
    };
    let mut rig = Rig::relay(&route(A));
    let [nas, a, b] = [rig.let_in(NAS), rig.reach(A, &[1]), rig.reach(B, &[1])];
    rig.send(nas, &aar(&[]));
    rig.reload(&format!("{PEERS}{}", route(B)));
    rig.router.closed(a, "reset");
    assert!(is_retransmitted(&rig.one_sent(b)));
}

#[test]
fn a_later_rule_sees_what_earlier_ones_did_however_many_avps_they_watch() {
    for watched in [0, 20] {
        let others: String = (0..watched)
            .map(|code| {
                format!(
                    "{{ when = [{{ avp = '{}', present = true }}], reject = 5003 }},",
                    9000 + code
                )
            })
            .collect();
        let (mut rig, [nas, a, _]) = proxy(&format!(
            "{others} {{ when = [{{ avp = 'Class', present = false }}], add = {{ Class = 'one' }} }},
             {{ when = [{{ avp = 'Class', equal = 'one' }}], set = {{ Class = 'two' }} }},
             {{ when = [{{ avp = 'Class', equal = 'two' }}], remove = ['Filter-Id'], set = {{ Class = 'three' }} }},
             {{ when = [{{ avp = 'Class', equal = 'three' }}], add = {{ Class = 'four' }} }}"
        ));
        rig.send(nas, &aar(&["Filter-Id=x"]));
        assert_eq!(
            rig.one_sent(a).avps().get_all(avp::CLASS).collect::<Vec<_>>(),
            [&b"three"[..], b"four"]
        );
    }
}

#[test]
fn a_server_is_guarded_by_a_route_that_lists_it_unless_the_requests_own_does() {
    let mut rig = Rig::relay(
        "route = [
            { realm = 'epc.example', action = 'proxy', peers = ['a.home.example'], rule = [{ reject = 5003 }] },
            { realm = 'open.example', peers = ['a.home.example'] },
            { realm = 'w.example', action = 'proxy', rule = [{ remove = ['Class'] }, { peers = ['b.home.example'] }] },
        ]",
    );
    let [nas, a] = [rig.let_in(NAS), rig.reach(A, &[1])];
    let to =
        |realm| aar(&["Destination-Host=a.home.example", &format!("Destination-Realm={realm}")]);
    for realm in ["visited.example", "w.example"] {
        assert_eq!(outcome(&rig.ask(nas, &to(realm))).0, result::AUTHORIZATION_REJECTED);
        assert_eq!(
            rig.router.explain(Some(NAS), &to(realm), Dictionary::builtin()).action,
            "refuse"
        );
    }
    rig.send(nas, &to("open.example"));
    rig.one_sent(a);
}

#[test]
fn a_users_sessions_stick_together() {
    let (mut rig, [nas, a, b]) = Rig::with_route("['*.home.example']", "sticky = 'user'");
    let spreads = (0..20).map(|user| {
        (0..8).for_each(|_| rig.send(nas, &aar(&[&format!("User-Name=u{user}@home.example")])));
        [a, b].map(|link| rig.sent(link).len())
    });
    assert_eq!(spreads.collect::<std::collections::BTreeSet<_>>(), [[0, 8], [8, 0]].into());
}
