//! Rules that route, reject and edit, and sessions that stay with one server.

use super::*;

const S6A: u32 = 16_777_251;
const AUTHENTICATION_INFORMATION: u32 = 318;

fn air(from: &Wire, realm: &str, imsi: &str) -> Message {
    let air = from.request(AUTHENTICATION_INFORMATION, S6A, "s", realm);
    with(air, |air| _ = air.put(avp::USER_NAME, imsi))
}

#[test]
fn rules_route_by_imsi_prefix_and_reject_with_a_code() {
    let rules = "
        [[route]]
        realm = 'home.example'
        action = 'proxy'
        peers = ['server.home.example']
        [[route.rule]]
        name = 'barred'
        when = [{ avp = 'User-Name', regex = '^00102.*13$' }]
        reject = 5004
        message = 'this range is closed'
        [[route.rule]]
        when = [{ avp = 'User-Name', prefix = '00102' }]
        peers = ['spare.home.example']";
    let lab = Lab::default();
    let (broker, mut servers) = with_servers(&lab, BROKER, [SERVER, SPARE], rules);
    let mut nas = Wire::open(broker.address(), NAS);

    for (imsi, server) in [("001010000000013", 0), ("001020000000001", 1), ("999000010200000", 0)] {
        let request = air(&nas, "home.example", imsi);
        pass(&mut nas, &request, &mut servers[server]);
    }
    let answer = nas.ask(&air(&nas, "home.example", "001020000000013"));
    assert_refused(&answer, 5004, "this range is closed (rule: barred)");
    assert_eq!(broker.metric("caliper_refusals_total{rule=\"barred\"}"), 1);
    let passed = format!("caliper_relayed_results_total{{application=\"{S6A}\",code=\"2001\"}}");
    assert_eq!(broker.metric(&passed), 3);
    servers.iter_mut().for_each(Wire::assert_quiet);
}

#[test]
fn rules_edit_the_requests_of_one_peer_and_the_answers() {
    let rules = "
        [[route]]
        realm = 'home.example'
        action = 'proxy'
        peers = ['server.home.example']
        [[route.rule]]
        peer = '*.visited.example'
        command = 'AAR'
        remove = ['Class']
        rewrite = [{ avp = 'User-Name', regex = '^(.*)@old$', with = '$1@home.example' }]
        add = { NAS-Identifier = 'roaming' }
        [[route.rule]]
        on = 'answer'
        when = [{ avp = 'Result-Code', equal = 2001 }]
        set = { Session-Timeout = 600 }";
    let lab = Lab::default();
    let (broker, [mut server]) = with_servers(&lab, BROKER, [SERVER], rules);

    for (client, expected) in [
        (NAS, (Some("alice@home.example"), false, Some("roaming"))),
        (OTHER_NAS, (Some("alice@old"), true, None)),
    ] {
        let mut nas = Wire::open(broker.address(), client);
        let request = with(nas.aar("s"), |aar| {
            aar.put(avp::USER_NAME, "alice@old").put(avp::CLASS, b"private");
        });
        let (got, answer) = pass(&mut nas, &request, &mut server);
        let has_class = got.get(avp::CLASS).is_some();
        assert_eq!((got.get(avp::USER_NAME), has_class, got.get(avp::NAS_IDENTIFIER)), expected);
        assert_eq!(answer.get(avp::SESSION_TIMEOUT), Some(600));
    }
}

#[test]
fn two_brokers_that_share_nothing_keep_each_session_on_the_same_server() {
    let lab = Lab::default();
    let [server, spare] = [SERVER, SPARE].map(|name| node(&lab, name, "[home]"));
    let choices = |identity, servers: &[(&str, &Node)], sessions: &[u32]| {
        let broker = in_front_of(&lab, identity, servers, &format!("{TO_HOME}sticky = 'session'"));
        let mut nas = Wire::open(broker.address(), NAS);
        let ask = |session: &u32| {
            let answer = nas.ask(&acr(&nas, &format!("{NAS};{session}")).build().unwrap());
            (*session, answer.get(avp::ORIGIN_HOST).unwrap().to_owned())
        };
        sessions.iter().map(ask).collect::<std::collections::BTreeSet<_>>()
    };

    // In another order and twice over, so that taking turns could not give the same result.
    let once: Vec<_> = (0..20).collect();
    let twice: Vec<_> = (0..20).rev().flat_map(|session| [session; 2]).collect();
    let first = choices(BROKER, &[(SERVER, &server), (SPARE, &spare)], &once);
    assert_eq!(first, choices(TWIN, &[(SPARE, &spare), (SERVER, &server)], &twice));
    assert!([SERVER, SPARE].iter().all(|name| first.iter().any(|(_, host)| host == name)));
}

#[test]
fn a_request_for_a_realm_that_the_hss_does_not_serve_is_explained_and_one_rule_mends_it() {
    let lab = Lab::default();
    let (broker, [mut hss]) = with_servers(&lab, BROKER, [SERVER], &format!("{TO_HOME}#more"));
    let mut mme = Wire::open(broker.address(), NAS);
    let request = air(&mme, "visited.example", "001010000000001");
    let answer = mme.ask(&request);
    for reason in [
        "cannot deliver to realm visited.example",
        "server.home.example (realm home.example) is on no route for it",
    ] {
        assert_refused(&answer, result::UNABLE_TO_DELIVER, reason);
    }

    let rule = "
        [[route]]
        realm = 'visited.example'
        action = 'proxy'
        [[route.rule]]
        set = { Destination-Realm = 'home.example' }";
    edit(&lab, BROKER, "#more", rule);
    reload(&lab, &broker);
    let (arrived, _) = pass(&mut mme, &request, &mut hss);
    assert_eq!(arrived.get(avp::DESTINATION_REALM), Some("home.example"));
}
