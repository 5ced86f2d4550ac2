//! Members, agreements and decorated names.

use super::rig::*;
use crate::diameter::{avp, result};
use crate::peer::LinkId;

/// Visited and home roam, on `terms`. Other roams with nobody.
pub fn members(terms: &str, of_visited: &str) -> String {
    format!(
        r#"
        peer = [
            {{ identity = "*.example", plain_from = ["127.0.0.1"] }},
            {{ identity = "a.home.example", connect = "tcp://127.0.0.1:1" }},
        ]
        route = [
            {{ realm = "home.example", peers = ["*.home.example"] }},
            {{ realm = "other.example", peers = ["*.other.example"] }},
            {{ realm = "visited.example", peers = ["*.visited.example"] }},
        ]
        member = [
            {{ name = "visited", realms = ["visited.example"], peers = ["*.visited.example"], roams_with = ["home"] {of_visited} }},
            {{ name = "home", realms = ["home.example"], peers = ["*.home.example"], roams_with = [{terms}] }},
            {{ name = "other", realms = ["other.example"], peers = ["*.other.example"], roams_with = ["visited"] }},
        ]
        "#
    )
}

/// With its links to the access server, A, and a node of member other.
pub fn broker(setup: &str) -> (Rig, [LinkId; 3]) {
    let mut rig = Rig::new(US, setup, Vec::new());
    let links = [rig.let_in(NAS), rig.reach(A, &[1, 3]), rig.let_in("aaa.other.example")];
    (rig, links)
}

#[test]
fn each_way_around_an_agreement_is_refused_by_name_and_counted() {
    let (mut rig, [nas, a, other]) = broker(&members("'visited'", ""));
    let one_sided = "other does not list visited";
    for (avps, rule, detail) in [
        (&["Origin-Realm=home.example"][..], "origin-realm", "not a realm of member visited"),
        (&["Origin-Host=b.home.example"], "origin-host", "not a host of member visited"),
        (&["Destination-Realm=other.example"], "agreement", "visited does not list other"),
        (&["Destination-Host=aaa.other.example"], "agreement", "visited does not list other"),
        (&["Destination-Realm=nobody.example"], "agreement", "belongs to no member"),
        (
            &["User-Name=other.example!bob@broker.example"],
            "agreement",
            "visited does not list other",
        ),
    ] {
        let answer = rig.ask(nas, &aar(avps));
        let (code, text) = outcome(&answer);
        assert_eq!(code, result::AUTHORIZATION_REJECTED, "{avps:?}");
        assert!(
            text.contains(rule) && text.contains(detail) && !text.contains(one_sided),
            "{text}"
        );
    }
    let stranger = rig.let_in("aaa.stranger.example");
    assert!(outcome(&rig.ask(stranger, &aar(&[]))).1.contains("membership"));
    let twice = aar(&["Origin-Realm=visited.example", "Origin-Realm=home.example"]);
    assert_eq!(outcome(&rig.ask(nas, &twice)).0, result::AVP_OCCURS_TOO_MANY_TIMES);
    assert!(rig.sent(a).is_empty() && rig.sent(other).is_empty());

    let snapshot = rig.router.snapshot();
    assert_eq!((snapshot.totals.refusals["agreement"], snapshot.members[0].refused), (4, 6));
    rig.send(nas, &aar(&[]));
    rig.one_sent(a);
}

#[test]
fn an_agreement_holds_for_its_applications_and_its_whole_days() {
    let terms = "{ member = '*', applications = [1], from = 2030-01-01, until = 2030-01-31 }";
    let (mut rig, [nas, a, _]) = broker(&members(terms, ""));
    for (time, application, fault) in [
        ("2029-12-31T23:59:59Z", 1, Some("starts at 2030-01-01T00:00:00Z")),
        ("2030-01-01T00:00:00Z", 1, None),
        ("2030-01-31T23:59:59Z", 1, None),
        ("2030-01-15T00:00:00Z", 3, Some("does not cover application 3")),
        ("2030-02-01T00:00:00Z", 1, Some("ended at 2030-02-01T00:00:00Z")),
    ] {
        rig.router.set_date(time.parse().unwrap());
        rig.send(nas, &request(if application == 1 { "AAR" } else { "ACR" }, application, &[]));
        match fault {
            None => drop(rig.one_sent(a)),
            Some(fault) => assert!(outcome(&rig.one_sent(nas)).1.contains(fault), "{time}"),
        }
    }
}

#[test]
fn a_redirect_to_a_member_without_an_agreement_is_not_followed() {
    let (mut rig, [nas, a, other]) = broker(&members("'*'", ""));
    for (code, avp) in
        [(3006, "Redirect-Host=aaa://aaa.other.example"), (3011, "Redirect-Realm=other.example")]
    {
        rig.send(nas, &aar(&[]));
        rig.serve(a, A, code, &[avp]);
        assert!(matches!(outcome(&rig.one_sent(nas)), (5003, text) if text.contains("redirected")));
        assert!(rig.sent(other).is_empty());
    }
}

#[test]
fn a_decorated_name_loses_one_realm_and_goes_there() {
    let (mut rig, [nas, a, _]) = broker(&members("'*'", ""));
    rig.send(nas, &aar(&["User-Name=home.example!far.example!bob@broker.example"]));
    let passed = rig.one_sent(a);
    assert_eq!(passed.get(avp::USER_NAME), Some("far.example!bob@home.example"));
    assert_eq!(passed.get(avp::DESTINATION_REALM), Some("home.example"));

    rig.send(
        nas,
        &aar(&["User-Name=home.example!bob@broker.example", "Destination-Host=a.home.example"]),
    );
    let later = rig.one_sent(a);
    assert_eq!(
        [avp::DESTINATION_REALM, avp::DESTINATION_HOST].map(|key| later.get(key)),
        [Some("home.example"), Some(A)]
    );
}

#[test]
fn an_agreement_that_a_reload_ends_is_not_used_for_a_failover() {
    let (mut rig, [nas, a, _]) = broker(&members("'*'", ""));
    rig.send(nas, &aar(&[]));
    let b = rig.let_in(B);
    rig.reload(&members("", ""));
    rig.router.closed(a, "reset");
    assert!(rig.sent(b).is_empty());
    assert!(outcome(&rig.one_sent(nas)).1.contains("home does not list visited"));
}

#[test]
fn an_answer_in_another_members_name_is_not_passed_on() {
    let (mut rig, [nas, a, _]) = broker(&members("'*'", ""));
    for (origin, more) in [
        ("aaa.other.example", &[][..]),
        ("x.nobody.example", &[]),
        (A, &["Origin-Host=aaa.other.example"]),
    ] {
        rig.send(nas, &aar(&[]));
        rig.serve(a, origin, result::SUCCESS, more);
        let answer = rig.one_sent(nas);
        assert!(
            matches!(outcome(&answer), (3002, text) if text.contains("answer-origin")),
            "{origin}"
        );
    }
}

#[test]
fn a_decorated_name_may_lead_to_a_realm_below_ours() {
    let mut rig =
        Rig::relay("route = [{ realm = 'far.broker.example', peers = ['a.home.example'] }]");
    let (nas, a) = (rig.let_in(NAS), rig.reach(A, &[1]));
    let user = "User-Name=far.broker.example!bob@broker.example";
    rig.send(nas, &aar(&[user, "Destination-Host=aaa.far.broker.example"]));
    assert_eq!(rig.one_sent(a).get(avp::USER_NAME), Some("bob@far.broker.example"));
    let within = rig.ask(nas, &aar(&[user, "Destination-Host=nas.broker.example"]));
    assert_eq!(within.result_code(), Some(result::UNABLE_TO_DELIVER));
}
