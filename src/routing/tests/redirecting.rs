//! Redirects, made and followed.

use super::rig::*;
use crate::diameter::{Flags, avp, result};
use crate::peer::LinkId;

const TO_B: &str = "Redirect-Host=aaa://B.home.example:3868;transport=tcp";

/// Every realm goes to A, but for new.example.
fn follower() -> (Rig, [LinkId; 3]) {
    let mut rig = Rig::relay(
        "route = [{ realm = '*', peers = ['a.home.example'] }, { realm = 'new.example', peers = ['b.home.example'] }]",
    );
    let links = [rig.let_in(NAS), rig.reach(A, &[1, 3]), rig.reach(B, &[1, 3])];
    (rig, links)
}

#[test]
fn an_agent_names_hosts_or_realms_with_usage_and_time() {
    let (mut rig, [nas, ..]) = Rig::with_route(
        "[{ identity = 'far.home.example', priority = 2 }, 'a.home.example']",
        "action = 'redirect'\nredirect_usage = 'ALL_USER'\nredirect_cache = '1m'
         [[route]]\nrealm = 'old.example'\naction = 'redirect'\nredirect_realms = ['new.example']",
    );
    let answer = rig.ask(nas, &aar(&[]));
    assert!(
        answer.header().flags.contains(Flags::ERROR)
            && outcome(&answer).0 == result::REDIRECT_INDICATION
    );
    let hosts: Vec<_> = answer.avps().get_all(avp::REDIRECT_HOST).collect();
    assert_eq!(hosts, ["aaa://a.home.example:1;transport=tcp", "aaa://far.home.example"]);
    assert_eq!(
        (answer.get(avp::REDIRECT_HOST_USAGE), answer.get(avp::REDIRECT_MAX_CACHE_TIME)),
        (Some(6), Some(60))
    );

    let answer = rig.ask(nas, &aar(&["Destination-Realm=old.example"]));
    assert_eq!((outcome(&answer).0, answer.get(avp::REDIRECT_REALM)), (3011, Some("new.example")));
    assert_eq!(answer.get(avp::REDIRECT_HOST_USAGE), None);
}

#[test]
fn each_usage_covers_exactly_its_requests_until_its_time() {
    let (session, user, realm) =
        ("Session-Id=s;1", "User-Name=bob", "Destination-Realm=home.example");
    let elsewhere = "Destination-Realm=far.example";
    let later = [
        aar(&[session, realm]),
        aar(&[user, realm]),
        aar(&[session, user, elsewhere]),
        request("ACR", 3, &[realm]),
        request("ACR", 3, &[elsewhere]),
    ];
    for (usage, covered) in [
        ("DONT_CACHE", [0, 0, 0, 0, 0]),
        ("ALL_SESSION", [1, 0, 0, 0, 0]),
        ("ALL_USER", [0, 1, 0, 0, 0]),
        ("REALM_AND_APPLICATION", [1, 1, 0, 0, 0]),
        ("ALL_REALM", [1, 1, 0, 1, 0]),
        ("ALL_APPLICATION", [1, 1, 1, 0, 0]),
        ("ALL_HOST", [1, 1, 1, 1, 1]),
    ] {
        let (mut rig, [nas, a, b]) = follower();
        rig.send(nas, &aar(&[session, user, realm]));
        let first = rig.serve(
            a,
            A,
            3006,
            &[TO_B, &format!("Redirect-Host-Usage={usage}"), "Redirect-Max-Cache-Time=2"],
        );
        let second = rig.serve(b, B, result::SUCCESS, &[]);
        assert_eq!(
            (first.header().end_to_end, is_retransmitted(&second)),
            (second.header().end_to_end, false)
        );
        assert_eq!(outcome(&rig.one_sent(nas)).0, result::SUCCESS);
        for covered in [covered, [0; 5]] {
            for (request, covered) in later.iter().zip(covered) {
                rig.send(nas, request);
                rig.serve(if covered == 1 { b } else { a }, A, result::SUCCESS, &[]);
            }
            rig.advance(2.0);
        }
    }
}

#[test]
fn a_server_behind_an_agent_draws_no_other_realm() {
    for (origin, code, target) in
        [("server.x.example", 3006, TO_B), (A, 3011, "Redirect-Realm=new.example")]
    {
        let (mut rig, [nas, a, b]) = follower();
        let [own, other] = ["x", "y"].map(|realm| format!("Destination-Realm={realm}.example"));
        rig.send(nas, &aar(&[&own]));
        rig.serve(
            a,
            origin,
            code,
            &[target, "Redirect-Host-Usage=ALL_HOST", "Redirect-Max-Cache-Time=60"],
        );
        rig.serve(b, B, result::SUCCESS, &[]);
        for (realm, link) in [(other, a), (own, b)] {
            rig.send(nas, &aar(&[&realm]));
            rig.one_sent(link);
        }
    }
}

#[test]
fn a_later_request_for_the_new_server_gets_the_new_realm() {
    let mut rig = Rig::relay(
        "route = [{ realm = '*', peers = ['a.home.example'] }, { realm = 'home.example', peers = ['b.home.example'] }]",
    );
    let [nas, a, b] = [rig.let_in(NAS), rig.reach(A, &[1]), rig.reach(B, &[1])];
    rig.send(nas, &aar(&["Session-Id=moved", "Destination-Realm=old.example"]));
    rig.serve(a, A, 3011, &["Redirect-Realm=between.example"]);
    rig.serve(a, A, 3011, &["Redirect-Realm=home.example"]);
    rig.serve(b, B, result::MULTI_ROUND_AUTH, &[]);
    for (session, asked, sent) in [
        ("Session-Id=moved", "old.example", "home.example"),
        ("Session-Id=moved", "other.example", "other.example"),
        ("Session-Id=other", "old.example", "old.example"),
    ] {
        let realm = format!("Destination-Realm={asked}");
        rig.send(nas, &aar(&[session, &realm, "Destination-Host=b.home.example"]));
        assert_eq!(rig.one_sent(b).get(avp::DESTINATION_REALM), Some(sent));
    }
}

#[test]
fn a_cached_redirect_outlives_its_agent_and_not_its_host() {
    for agent_goes in [true, false] {
        let (mut rig, [nas, a, b]) = follower();
        rig.send(nas, &aar(&[]));
        rig.serve(
            a,
            A,
            3006,
            &[TO_B, "Redirect-Host-Usage=ALL_REALM", "Redirect-Max-Cache-Time=60"],
        );
        rig.serve(b, B, result::SUCCESS, &[]);
        let (gone, left) = if agent_goes { (a, b) } else { (b, a) };
        rig.router.closed(gone, "reset");
        rig.send(nas, &aar(&[]));
        rig.one_sent(left);
    }
}

#[test]
fn a_realm_redirect_changes_the_realm_and_drops_the_host() {
    let (mut rig, [nas, a, b]) = follower();
    rig.send(nas, &aar(&["Destination-Host=a.home.example"]));
    rig.serve(a, A, 3011, &["Redirect-Realm=new.example"]);
    let moved = rig.one_sent(b);
    assert_eq!(
        (moved.get(avp::DESTINATION_REALM), moved.get(avp::DESTINATION_HOST)),
        (Some("new.example"), None)
    );
}

#[test]
fn circles_end_in_3005_and_an_unknown_host_is_left_to_the_sender() {
    let (mut rig, [nas, a, b]) = follower();
    rig.send(nas, &aar(&[]));
    rig.serve(a, A, 3006, &[TO_B]);
    rig.serve(b, B, 3006, &["Redirect-Host=aaa://a.home.example"]);
    assert_eq!(outcome(&rig.one_sent(nas)).0, result::LOOP_DETECTED);

    rig.send(nas, &aar(&[]));
    (0..5).for_each(|turn| {
        drop(rig.serve(a, A, 3011, &[&format!("Redirect-Realm=r{turn}.example")]))
    });
    assert_eq!(outcome(&rig.one_sent(nas)).0, result::LOOP_DETECTED);

    rig.send(nas, &aar(&[]));
    rig.serve(a, A, 3006, &["Redirect-Host=aaa://unknown.example"]);
    assert_eq!(rig.one_sent(nas).get(avp::REDIRECT_HOST), Some("aaa://unknown.example"));
}

#[test]
fn a_nodes_own_request_follows_a_redirect_unless_that_is_switched_off() {
    for follows in [true, false] {
        let mut rig = Rig::relay(&format!(
            "follow_redirects = {follows}\nroute = [{{ realm = '*', peers = ['{A}'] }}]"
        ));
        let [a, b] = [A, B].map(|name| rig.reach(name, &[1]));
        let (reply, mut answer) = tokio::sync::oneshot::channel();
        rig.router.originate(&aar(&[]), reply);
        rig.serve(a, A, 3006, &[TO_B]);
        rig.sent(b).iter().for_each(|request| rig.answer(b, B, request, result::SUCCESS));
        assert_eq!(outcome(&answer.try_recv().unwrap()).0, if follows { 2001 } else { 3006 });
    }
}

#[test]
fn a_redirect_of_one_senders_session_or_user_does_not_steer_anothers() {
    let (shared, other) = (["Session-Id=s;1", "User-Name=bob"], "nas.sub.visited.example");
    for usage in ["ALL_SESSION", "ALL_USER"] {
        let (mut rig, [nas, a, b]) = follower();
        // It claims the access server's names, which its link does not prove.
        let impostor = rig.let_in(other);
        rig.send(impostor, &aar(&shared));
        let usage = format!("Redirect-Host-Usage={usage}");
        rig.serve(a, A, 3006, &[TO_B, &usage, "Redirect-Max-Cache-Time=60"]);
        rig.serve(b, B, result::SUCCESS, &[]);
        for (sender, server) in [(nas, a), (impostor, b)] {
            rig.send(sender, &aar(&shared));
            rig.one_sent(server);
        }
    }
}
