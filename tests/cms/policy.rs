//! Require, prefer and off; the suites; and what is encrypted.

use super::*;

fn only_visited_has_it(keys: &str) -> Rig {
    let lab = Lab::default();
    let visited = section(&lab, "ca", VISITED) + keys;
    Rig::with(lab, &visited, "")
}

#[test]
fn what_is_required_is_never_sent_in_the_clear() {
    let (_, answer) = only_visited_has_it(REQUIRED).fail_to_set_up();
    assert_refused(&answer, 5021, "no DSA with home.example");
}

#[test]
fn no_name_gets_a_request_to_a_required_realm_out_in_the_clear() {
    let mut rig = Rig::new("require = '*'", REQUIRED);
    let mut foreign = Parts::of(&good_login(&rig.nas));
    foreign.set(avp::ORIGIN_REALM.id(), b"other.example");
    assert_refused(&rig.nas.ask(&foreign.join()), 5021, "its Origin-Realm is not ours");
    for realm in ["home.example", "sub.visited.example"] {
        let mut request = rig.nas.request(command::AA, application::NASREQ, "s;1", realm);
        request.put(avp::DESTINATION_HOST, "server.sub.visited.example");
        rig.nas.send(&request.build().unwrap());
        assert!(is_setup(&rig.near.receive()), "{realm}");
    }
}

#[test]
fn a_broker_cannot_enter_under_a_like_name_or_under_ours() {
    let mut rig = Rig::new(REQUIRED, "require = 'visited.example'");
    for realm in ["visited.example.", "home.example"] {
        let mut forged = Parts::of(&good_login(&rig.nas));
        forged.set(avp::ORIGIN_REALM.id(), realm.as_bytes());
        assert_refused(&rig.deliver(&forged.join()), 5021, "must be protected");
    }
}

#[test]
fn a_realm_vouches_only_for_its_own_hosts() {
    let mut rig = Rig::established(REQUIRED, REQUIRED);
    let mut request = Parts::of(&good_login(&rig.nas));
    request.set(avp::ORIGIN_HOST.id(), b"nas.third.example");
    assert_refused(&rig.exchange(&request.join())[2], 5019, "does not lie in visited.example");
}

#[test]
fn an_outage_is_no_refusal_and_a_replayed_dsar_makes_no_second_association() {
    let mut rig = Rig::new(REQUIRED, REQUIRED);
    rig.nas.send(&good_login(&rig.nas));
    let dsar = rig.near.receive();
    rig.near.send(&rig.near.answer(&dsar, result::UNABLE_TO_DELIVER).build().unwrap());
    assert_refused(&rig.nas.receive(), 3002, "no DSA with home.example");
    (0..3).for_each(|_| assert_eq!(rig.deliver(&dsar).result_code(), SUCCESS));
    assert_eq!(associations(&rig.home).len(), 1);
}

#[test]
fn what_is_preferred_goes_plain_to_a_realm_without_it_and_is_logged() {
    let mut rig = only_visited_has_it("");
    let [request, _, answer] = rig.exchange(&good_login(&rig.nas));
    assert!(shows(&request, PASSWORD) && answer.result_code() == SUCCESS);
    rig.visited.process.wait_for_line("its requests go unprotected");
    rig.nas.send(&good_login(&rig.nas));
    assert!(!is_setup(&rig.relay().0));
}

#[test]
fn a_preferred_realm_cannot_be_talked_out_of_it() {
    let mut rig = Rig::established("", "");
    assert_refused(&rig.deliver(&good_login(&rig.nas)), 5021, "must be protected");
    rig.nas.send(&good_login(&rig.nas));
    for _ in ["the request", "a new set-up"] {
        let seen = rig.near.receive();
        assert!(is_signed(&seen));
        rig.near.send(&rig.near.answer(&seen, result::NO_DSA_ESTABLISHED).build().unwrap());
    }
    assert_eq!(rig.nas.receive().result_code(), Some(5021));
    assert!(is_signed(&rig.intercept(&good_login(&rig.nas))));
}

#[test]
fn off_sends_no_dsar_and_takes_none() {
    let mut rig = Rig::new("off = 'home.example'", "");
    rig.nas.send(&good_login(&rig.nas));
    assert!(shows(&rig.relay().0, PASSWORD) && rig.nas.receive().result_code() == SUCCESS);
    let (dsaa, _) = Rig::new(REQUIRED, "off = '*.example'").fail_to_set_up();
    assert_refused(&dsaa, 5021, "CMS is off for visited.example");
}

#[test]
fn legacy_needs_the_consent_of_both() {
    let legacy = |realm| format!("{REQUIRED}[[cms.realm]]\nname = '{realm}'\nsuite = 'legacy'\n");
    let (dsaa, _) = Rig::new(&legacy("home.example"), &legacy("other.example")).fail_to_set_up();
    assert_refused(&dsaa, 5021, "the legacy suite is not allowed for visited.example");
    for (visited, suite) in [(&*legacy("home.example"), "legacy"), (REQUIRED, "modern")] {
        let rig = Rig::established(visited, &legacy("visited.example"));
        assert_eq!(associations(&rig.visited)[0]["suite"], suite);
    }
}

#[test]
fn encryption_can_be_narrowed_but_not_to_less_than_the_secrets() {
    for (encrypt, shows_name, shows_port) in
        [("'secrets'", true, true), ("['User-Name']", false, true), ("'all'", false, false)]
    {
        let mut rig = Rig::new(&format!("{REQUIRED}encrypt = {encrypt}"), REQUIRED);
        let mut request = login(&rig.nas, PASSWORD);
        request.put(avp::NAS_PORT_ID, "port-7");
        let [seen, _, answer] = rig.exchange(&request.build().unwrap());
        assert_eq!(
            ["alice", "port-7", PASSWORD].map(|text| shows(&seen, text)),
            [shows_name, shows_port, false]
        );
        assert_eq!(answer.result_code(), SUCCESS);
    }
}

#[test]
fn the_drafts_application_id_can_be_had() {
    let keys = format!("{REQUIRED}application = 2");
    let mut rig = Rig::new(&keys, &keys);
    rig.nas.send(&good_login(&rig.nas));
    assert_eq!(rig.relay().0.header().application, 2);
    rig.relay();
    assert_eq!(rig.nas.receive().result_code(), SUCCESS);
}

#[test]
fn command_304_of_another_application_is_only_a_request() {
    let mut rig = Rig::established(REQUIRED, REQUIRED);
    let request = rig.nas.request(304, application::SWX, "s;1", "home.example").build().unwrap();
    rig.nas.send(&request);
    let (seen, answer) = rig.relay();
    assert!(seen.get(avp::DSA_TTL).is_none() && is_signed(&seen) && is_signed(&answer));
    assert_eq!(rig.nas.receive().result_code(), Some(result::APPLICATION_UNSUPPORTED));
}

#[test]
fn check_names_what_is_wrong() {
    let lab = Lab::default();
    let (ours, anothers) = (section(&lab, "ca", HOME), section(&lab, "ca", VISITED));
    for (cms, cause) in [
        ("[cms]\n".to_owned(), "needs cert, key and ca"),
        (anothers, "does not have server.home.example among its DNS names"),
        (ours.replace(&format!("{HOME}.key"), &format!("{VISITED}.key")), "another certificate's"),
        (format!("{ours}require = 'a.example'\noff = 'a.example'"), "a.example is in both"),
        (format!("{ours}encrypt = 'Session-Id'"), "Session-Id must stay readable"),
        (format!("{ours}encrypt = 'User-Nmae'"), "User-Nmae"),
        (format!("{ours}application = 1"), "another application's"),
        (
            format!("{ours}application = 2\n[home.mip]\nhome_agents = ['ha.home.example']"),
            "Mobile IPv4's",
        ),
        (format!("{ours}strict_names = true"), "Diameter-NAME.home.example"),
        (format!("{ours}ocsp_responder = 'https://ocsp.example'"), "not an http:// URL"),
        (format!("{ours}suite = 'old'"), "legacy"),
    ] {
        let file = lab.configure(HOME, LISTEN, &format!("{OPEN_DOOR}[home]\n{cms}"));
        let outcome = lab.try_caliper(&format!("check -c {file}"));
        assert!(outcome.status == 1 && outcome.stderr.contains(cause), "{cause}: {outcome:?}");
    }
}

#[test]
fn check_warns_of_ocsp_that_only_one_side_gets() {
    let lab = Lab::default();
    let cms = format!("{OPEN_DOOR}[home]\n{}ocsp = 'fresh'\n", section(&lab, "ca", HOME));
    let warnings = ["", "ocsp_responder = 'http://127.0.0.1:1'"].map(|responder| {
        let file = lab.configure(HOME, LISTEN, &format!("{cms}{responder}"));
        format!("{:?}", lab.caliper(&format!("check -c {file}"))).contains("has no ocsp_responder")
    });
    assert_eq!(warnings, [true, false]);
}

#[test]
fn check_warns_of_a_proxy_that_is_no_peer() {
    let (lab, name) = (Lab::default(), "proxy.home.example");
    let cms = format!("[home]\n{}proxy = '{name}'\n", section(&lab, "ca", HOME));
    let warnings = ["other.home.example", name].map(|peer| {
        let peer = format!("[[peer]]\nidentity = '{peer}'\nplain_from = ['127.0.0.1']\n");
        let file = lab.configure(HOME, LISTEN, &format!("{peer}{cms}"));
        format!("{:?}", lab.caliper(&format!("check -c {file}"))).contains("cms.proxy is no")
    });
    assert_eq!(warnings, [true, false]);
}
