//! Topology hiding.

use super::consortium::{broker, members};
use super::rig::*;
use crate::diameter::{Message, avp, result};

const INNER: &str = "inner7.visited.example";
/// Running sessions depend on the format, so this must never change.
const ALIAS: &str = "mvht8ma1qmssm920o9omr7ntg6e8njuluqu9olpklmis3mvibl70.visited.example";

const FROM_HOME: &[&str] = &[
    "Origin-Host=a.home.example",
    "Origin-Realm=home.example",
    "Destination-Realm=visited.example",
    "Re-Auth-Request-Type=0",
];

fn hidden(key: &str) -> String {
    members("'*'", &format!(", hide_with_key = '{key}'"))
}

fn from_inside() -> Message {
    aar(&[
        "Session-Id=inner7.visited.example;1;2;inner7.visited.example",
        "Origin-Host=inner7.visited.example",
        "Route-Record=inner8.visited.example",
        "Proxy-Info.Proxy-Host=inner9.visited.example",
        "Proxy-Info.Proxy-State=0x01",
    ])
}

fn gives_away(message: &Message) -> bool {
    let text = String::from_utf8_lossy(message.as_bytes());
    text.contains("inner") || text.contains(NAS)
}

#[test]
fn names_are_hidden_on_the_way_out_and_restored_on_the_way_back() {
    let (mut rig, [nas, a, _]) = broker(&hidden("0123456789abcdef"));
    rig.send(nas, &from_inside());
    let seen = rig.one_sent(a);
    assert!(!gives_away(&seen) && gives_away(&from_inside()));
    assert_eq!(seen.get(avp::ORIGIN_HOST), Some(ALIAS));
    assert_eq!(seen.get(avp::SESSION_ID), Some(&*format!("{ALIAS};1;2;{ALIAS}")));
    assert_eq!(seen.get(avp::ORIGIN_REALM), Some("visited.example"));

    let proxy = seen.get(avp::PROXY_INFO).unwrap().get(avp::PROXY_HOST).unwrap();
    rig.answer_with(a, A, &seen, result::SUCCESS, &[&format!("Proxy-Info.Proxy-Host={proxy}")]);
    let answer = rig.one_sent(nas);
    assert_eq!(answer.get(avp::SESSION_ID), from_inside().get(avp::SESSION_ID));
    assert_eq!(
        answer.get(avp::PROXY_INFO).unwrap().get(avp::PROXY_HOST),
        Some("inner9.visited.example")
    );
}

#[test]
fn only_a_broker_with_the_key_finds_the_client_and_no_answer_names_it() {
    let (host, session) = (format!("Destination-Host={ALIAS}"), format!("Session-Id={ALIAS};1;2"));
    let rar = request("RAR", 1, &[FROM_HOME, &[&host, &session]].concat());
    let (mut rig, [nas, a, _]) = broker(&hidden("another key, as long"));
    rig.send(a, &rar);
    assert_eq!(rig.serve(nas, NAS, result::SUCCESS, &[]).get(avp::DESTINATION_HOST), Some(ALIAS));
    assert_eq!(rig.one_sent(a).get(avp::SESSION_ID), rar.get(avp::SESSION_ID));

    let (mut rig, [nas, a, _]) = broker(&hidden("0123456789abcdef"));
    rig.send(a, &rar);
    let details = [
        "Error-Reporting-Host=inner8.visited.example",
        "Error-Message=ask inner8.visited.example.",
    ];
    assert_eq!(
        rig.serve(nas, INNER, result::UNABLE_TO_COMPLY, &details).get(avp::DESTINATION_HOST),
        Some(INNER)
    );
    let answer = rig.one_sent(a);
    assert!(!gives_away(&answer) && answer.get(avp::SESSION_ID) == rar.get(avp::SESSION_ID));

    rig.send(a, &rar);
    rig.router.closed(nas, "reset");
    let own = rig.one_sent(a);
    assert!(
        outcome(&own).0 == result::UNABLE_TO_DELIVER && !gives_away(&own),
        "{:?}",
        outcome(&own)
    );
}

#[test]
fn a_name_that_could_not_be_hidden_does_not_pass() {
    let (mut rig, [nas, a, _]) = broker(&hidden("0123456789abcdef"));
    for avp in ["Origin-Host", "Route-Record", "Proxy-Info.Proxy-Host"] {
        assert!(
            outcome(&rig.ask(nas, &aar(&[&format!("{avp}=inner.internal")])))
                .1
                .contains("origin-host")
        );
    }
    rig.send(a, &aar(&[FROM_HOME, &["Session-Id=s;1"]].concat()));
    rig.serve(nas, NAS, result::UNABLE_TO_COMPLY, &["Error-Reporting-Host=inner.internal"]);
    assert!(!gives_away(&rig.one_sent(a)));
}

#[test]
fn requests_in_hand_stay_hidden_and_whole_when_their_member_is_removed() {
    let (mut rig, [nas, a, _]) = broker(&hidden("0123456789abcdef"));
    rig.send(a, &aar(&[FROM_HOME, &["Session-Id=s;1"]].concat()));
    let to_nas = rig.one_sent(nas);
    rig.send(nas, &from_inside());
    rig.reload(
        &members("'*'", "")
            .replace("\"visited\", realms = [\"visited", "\"new\", realms = [\"new")
            .replace("peers = [\"*.visited.example\"], roams", "roams"),
    );
    rig.serve(a, A, result::SUCCESS, &[]);
    assert_eq!(rig.one_sent(nas).get(avp::SESSION_ID), from_inside().get(avp::SESSION_ID));
    rig.answer(nas, INNER, &to_nas, result::SUCCESS);
    let answer = rig.one_sent(a);
    assert!(outcome(&answer).0 == result::SUCCESS && !gives_away(&answer));
}

#[test]
fn a_name_is_found_behind_a_port_and_deep_in_an_error() {
    let (mut rig, [nas, a, _]) = broker(&hidden("0123456789abcdef"));
    for tail in [":3868;1", ".;1", "/1/2"] {
        let session = format!("{INNER}{tail}");
        rig.send(nas, &aar(&[&format!("Session-Id={session}")]));
        assert!(!gives_away(&rig.serve(a, A, result::SUCCESS, &[])));
        assert_eq!(rig.one_sent(nas).get(avp::SESSION_ID), Some(&*session));
    }
    for detail in [
        "Failed-AVP.Proxy-Info.Proxy-Info.Proxy-Host=inner7.visited.example",
        "Route-Record=inner.internal",
        "Proxy-Info.Proxy-Host=inner.internal",
        "Redirect-Host=aaa://inner.internal",
    ] {
        rig.send(a, &aar(&[FROM_HOME, &["Session-Id=s;1"]].concat()));
        rig.serve(nas, NAS, result::UNABLE_TO_COMPLY, &[detail]);
        assert!(!gives_away(&rig.one_sent(a)), "{detail}");
    }
}

#[test]
fn an_error_that_hiding_makes_too_long_goes_without_its_session_id() {
    let (mut rig, [_, a, _]) =
        broker(&format!("{}limits.message_size = 4096", hidden("0123456789abcdef")));
    let session = format!("Session-Id={ALIAS}{}", ";a.visited.example".repeat(100));
    let answer = rig.ask(a, &aar(&[&session]));
    assert_eq!((outcome(&answer).0, answer.get(avp::SESSION_ID)), (result::UNABLE_TO_COMPLY, None));
}

#[test]
fn a_hub_does_not_own_the_unlisted_hosts_of_others() {
    let (mut rig, [nas, a, _]) = broker(
        &hidden("0123456789abcdef").replace("realms = [\"other.example\"]", "realms = ['*']"),
    );
    assert!(
        outcome(&rig.ask(nas, &aar(&["Route-Record=inner.internal"]))).1.contains("origin-host")
    );
    rig.send(nas, &aar(&[]));
    rig.serve(a, A, result::SUCCESS, &["Error-Reporting-Host=hss01"]);
    assert_eq!(outcome(&rig.one_sent(nas)).0, result::SUCCESS);
}

#[test]
fn a_peer_that_leaves_its_member_stays_hidden_in_the_answers_that_it_owes() {
    let without = hidden("0123456789abcdef");
    let with = without.replace(
        "peers = [\"*.visited.example\"], roams",
        "peers = ['*.visited.example', 'inner.corp.example'], roams",
    );
    let (mut rig, [_, a, _]) = broker(&with);
    let edge = rig.let_in("inner.corp.example");
    rig.send(
        a,
        &aar(&[FROM_HOME, &["Session-Id=s;1", "Destination-Host=inner.corp.example"]].concat()),
    );
    (0..2).for_each(|_| rig.reload(&without));
    rig.serve(edge, "inner.corp.example", result::SUCCESS, &[]);
    let answer = rig.one_sent(a);
    assert!(outcome(&answer).0 == result::SUCCESS && !gives_away(&answer));
}

#[test]
fn requests_that_wait_for_a_slow_reader_are_hidden_too() {
    let (mut rig, [nas, a, _]) = broker(&hidden("0123456789abcdef"));
    (0..2000).for_each(|_| rig.send(nas, &from_inside()));
    assert!(rig.router.unsent(a).len() < 2000 * from_inside().as_bytes().len());
    let seen = rig.sent(a);
    assert!(seen.len() == 2000 && !seen.iter().any(gives_away));
}
