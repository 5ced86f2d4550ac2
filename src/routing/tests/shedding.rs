//! Rate limits, priority and DOIC.

use super::consortium::{broker, members};
use super::rig::*;
use crate::diameter::{Message, avp, result};
use crate::peer::LinkId;

const ANNOUNCED: &str = "OC-Supported-Features.OC-Feature-Vector=1";

/// Sends `count` requests, answers those that pass, and gives how many each server got.
fn offer<const N: usize>(
    rig: &mut Rig,
    nas: LinkId,
    count: usize,
    avps: &[&str],
    servers: [LinkId; N],
) -> [usize; N] {
    (0..count).for_each(|_| rig.send(nas, &aar(avps)));
    let passed = servers.map(|link| {
        let requests = rig.sent(link);
        requests.iter().for_each(|request| rig.answer(link, A, request, result::SUCCESS));
        requests.len()
    });
    assert_eq!(rig.sent(nas).len(), count);
    passed
}

#[test]
fn a_members_peers_share_one_limit_in_which_priority_goes_first() {
    let setup = members("'*'", ", rate_limit = 100");
    let (mut rig, [nas, a, other]) = broker(&setup);
    let second = rig.let_in("second.visited.example");
    assert_eq!(offer(&mut rig, nas, 60, &[], [a]), [60]);
    assert_eq!(offer(&mut rig, second, 60, &[], [a]), [40]);
    rig.reload(&setup);
    assert_eq!(outcome(&rig.ask(nas, &aar(&[]))).0, result::TOO_BUSY);
    assert_eq!(
        offer(
            &mut rig,
            other,
            300,
            &[
                "Origin-Host=aaa.other.example",
                "Origin-Realm=other.example",
                "Destination-Realm=other.example"
            ],
            []
        ),
        [0; 0]
    );
    assert_eq!(rig.router.snapshot().totals.refusals["rate-limit"], 21);

    let (mut urgent, mut usual) = (0, 0);
    for _ in 0..100 {
        rig.advance(0.1);
        usual += offer(&mut rig, nas, 50, &[], [a])[0];
        urgent += offer(&mut rig, nas, 5, &["DRMP=2"], [a])[0];
    }
    assert_eq!((urgent, usual), (500, 505));
}

fn reacting() -> (Rig, [LinkId; 3]) {
    let peers = PEERS.replace("connect", "doic = true, connect");
    let mut rig = Rig::new(
        US,
        &format!("{peers}route = [{{ realm = '*', peers = ['*.home.example'], sticky = 'user' }}]"),
        Vec::new(),
    );
    let links = [rig.let_in(NAS), rig.reach(A, &[1]), rig.reach(B, &[1])];
    (rig, links)
}

/// A answers one request with this report, and the client's answer is given.
fn report(
    rig: &mut Rig,
    [nas, a, _]: [LinkId; 3],
    client: &[&str],
    [kind, sequence, percentage, validity]: [u32; 4],
) -> Message {
    rig.send(nas, &aar(&[client, &["Destination-Host=a.home.example", "DRMP=0"]].concat()));
    let members = [
        ("Report-Type", kind),
        ("Sequence-Number", sequence),
        ("Reduction-Percentage", percentage),
        ("Validity-Duration", validity),
    ];
    let members = members.map(|(name, value)| format!("OC-OLR.OC-{name}={value}"));
    let avps: Vec<_> = [ANNOUNCED].into_iter().chain(members.iter().map(String::as_str)).collect();
    assert!(rig.serve(a, A, result::SUCCESS, &avps).get(avp::OC_SUPPORTED_FEATURES).is_some());
    rig.one_sent(nas)
}

#[test]
fn a_realm_report_is_applied_for_clients_that_cannot_and_only_for_them() {
    let (mut rig, links @ [nas, a, b]) = reacting();
    let passing =
        |rig: &mut Rig, avps: &[&str]| offer(rig, nas, 1000, avps, [a, b]).iter().sum::<usize>();
    let answer = report(&mut rig, links, &[], [1, 5, 40, 10]);
    assert!(answer.get(avp::OC_OLR).is_none() && answer.get(avp::OC_SUPPORTED_FEATURES).is_none());
    assert!((550..650).contains(&passing(&mut rig, &[])));
    assert_eq!(passing(&mut rig, &[ANNOUNCED]), 1000);
    assert_eq!(passing(&mut rig, &["Destination-Realm=far.example"]), 1000);
    assert_eq!(offer(&mut rig, nas, 100, &["DRMP=1"], [a, b]).iter().sum::<usize>(), 100);

    assert!(report(&mut rig, links, &[ANNOUNCED], [1, 4, 0, 10]).get(avp::OC_OLR).is_some());
    assert!(passing(&mut rig, &[]) < 700, "an older report changes nothing");
    report(&mut rig, links, &[], [1, 6, 40, 0]);
    assert_eq!(passing(&mut rig, &[]), 1000);

    report(&mut rig, links, &[], [1, 7, 100, 5]);
    assert_eq!(outcome(&rig.ask(nas, &aar(&[]))).0, result::UNABLE_TO_COMPLY);
    rig.advance(9.0);
    assert_eq!(passing(&mut rig, &[]), 1000);
}

#[test]
fn a_host_report_diverts_what_can_go_elsewhere() {
    let (mut rig, links @ [nas, a, b]) = reacting();
    report(&mut rig, links, &[], [0, 1, 100, 30]);
    assert_eq!(offer(&mut rig, nas, 100, &[], [a, b]), [0, 100]);
    assert_eq!(offer(&mut rig, nas, 100, &["Destination-Host=a.home.example"], [a, b]), [0, 0]);
    rig.send(nas, &aar(&[]));
    rig.serve(b, B, 3006, &["Redirect-Host=aaa://a.home.example"]);
    assert_eq!(outcome(&rig.one_sent(nas)).0, result::UNABLE_TO_COMPLY);
}

#[test]
fn the_report_in_a_refusal_counts_though_another_server_takes_the_request() {
    let (mut rig, [nas, a, b]) = reacting();
    let mut users = (0..).map(|number| format!("User-Name=user{number}"));
    let user = users.find(|user| offer(&mut rig, nas, 1, &[user], [a, b]) == [1, 0]).unwrap();
    rig.send(nas, &aar(&[&user]));
    let overload = ["Report-Type=0", "Sequence-Number=1", "Reduction-Percentage=100"]
        .map(|member| format!("OC-OLR.OC-{member}"));
    rig.serve(a, A, result::TOO_BUSY, &[ANNOUNCED, &overload[0], &overload[1], &overload[2]]);
    rig.serve(b, B, result::SUCCESS, &[]);
    rig.one_sent(nas);
    assert_eq!(offer(&mut rig, nas, 10, &["Destination-Host=a.home.example"], [a, b]), [0, 0]);
}

#[test]
fn the_rounds_of_an_eap_conversation_are_shed_together() {
    let (mut rig, links @ [nas, a, b]) = reacting();
    report(&mut rig, links, &[], [1, 1, 50, 30]);
    let passed: Vec<usize> = (0..100)
        .map(|number| {
            let round = [&*format!("Session-Id=nas;1;{number}"), "EAP-Payload=round"];
            offer(&mut rig, nas, 8, &round, [a, b]).iter().sum()
        })
        .collect();
    assert!(passed.iter().all(|rounds| [0, 8].contains(rounds)), "{passed:?}");
    assert!((30..70).contains(&(passed.iter().sum::<usize>() / 8)), "{passed:?}");
}

#[test]
fn a_client_that_obeys_our_reports_settles_at_the_capacity() {
    let peers = PEERS.replace("connect", "capacity = 100, connect");
    let mut rig = Rig::new(
        US,
        &format!("{peers}route = [{{ realm = '*', peers = ['{A}'] }}]\noverload.report = 'host'"),
        Vec::new(),
    );
    let (nas, a) = (rig.let_in(NAS), rig.reach(A, &[1]));
    let mut percentage = 0;
    for (wanted, expected) in [(400, Some(75)), (50, None)] {
        let mut last = None;
        for _ in 0..25 {
            offer(&mut rig, nas, wanted * (100 - percentage) / 100 - 1, &[ANNOUNCED], [a]);
            rig.send(nas, &aar(&[ANNOUNCED]));
            rig.advance(1.0);
            rig.serve(a, A, result::SUCCESS, &[]);
            last = rig
                .one_sent(nas)
                .get(avp::OC_OLR)
                .and_then(|report| report.get(avp::OC_REDUCTION_PERCENTAGE));
            percentage = last.unwrap_or(0) as usize;
        }
        assert_eq!(last, expected);
    }
}

#[test]
fn each_peer_of_a_wildcard_has_its_limit_to_itself() {
    let peers = PEERS.replace("plain_from", "rate_limit = 10, plain_from");
    let mut rig =
        Rig::new(US, &format!("{peers}route = [{{ realm = '*', peers = ['{A}'] }}]"), Vec::new());
    let a = rig.reach(A, &[1]);
    for name in [NAS, "second.visited.example"] {
        let nas = rig.let_in(name);
        assert_eq!(offer(&mut rig, nas, 30, &[], [a]), [10]);
        assert!(matches!(outcome(&rig.ask(nas, &aar(&[]))), (3004, text) if text.contains(name)));
    }
}

#[test]
fn a_peer_that_is_named_as_the_host_cannot_report_for_a_realm_that_is_not_its_own() {
    let peers = PEERS.replace("connect", "doic = true, connect");
    let routes = "route = [{ realm = 'far.example', peers = ['b.home.example'] }]";
    let mut rig = Rig::new(US, &format!("{peers}{routes}"), Vec::new());
    let [nas, a, b] = [rig.let_in(NAS), rig.reach(A, &[1]), rig.reach(B, &[1])];
    let realm = "Destination-Realm=far.example";
    let report = [
        ANNOUNCED,
        "OC-OLR.OC-Report-Type=1",
        "OC-OLR.OC-Sequence-Number=1",
        "OC-OLR.OC-Reduction-Percentage=100",
    ];
    for (host, link, passing) in [(A, a, 10), (B, b, 0)] {
        rig.send(nas, &aar(&[realm, &format!("Destination-Host={host}")]));
        rig.serve(link, "server.far.example", result::SUCCESS, &report);
        rig.one_sent(nas);
        assert_eq!(offer(&mut rig, nas, 10, &[realm], [b]), [passing]);
    }
}
