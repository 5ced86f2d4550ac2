//! A proxy that has the association in its client's place.

use super::*;

const CLIENT: &str = "client.visited.example";

fn pdsr(sender: &Wire, realm: Option<&str>) -> Message {
    let mut request = sender.request(
        command::PROXY_DIAMETER_SECURITY_ASSOCIATION,
        application::CMS,
        "",
        "visited.example",
    );
    request.put(avp::AUTH_APPLICATION_ID, application::CMS);
    realm.into_iter().for_each(|realm| _ = request.put(avp::DSAR_TARGET_REALM, realm));
    let mut parts = Parts::of(&request.build().unwrap());
    parts.avps.remove(0);
    parts.join()
}

/// A node of ours behind the rig's visited agent, and an access server behind that.
fn client(rig: &Rig, cms: &str) -> (Node, Wire) {
    let node = behind(&rig.lab, CLIENT, (VISITED, &rig.visited), cms);
    let nas = Wire::open(node.address(), NAS);
    nas.send(&good_login(&nas));
    (node, nas)
}

#[test]
fn a_pdsr_is_answered_once_the_association_stands() {
    let mut rig = Rig::new("", "ttl = '10m'");
    rig.nas.send(&pdsr(&rig.nas, Some("home.example")));
    assert!(is_setup(&rig.relay().0));
    let pdsa = rig.nas.receive();
    assert!(
        pdsa.result_code() == SUCCESS && (500..=600).contains(&pdsa.get(avp::DSA_TTL).unwrap())
    );
    assert_refused(&rig.near.ask(&pdsr(&rig.near, Some("home.example"))), 5003, "only cms.clients");
}

#[test]
fn after_a_pdsr_for_every_realm_nothing_of_that_client_goes_plain() {
    let mut rig = Rig::new("", "off = '*'");
    assert_eq!(rig.nas.ask(&pdsr(&rig.nas, None)).result_code(), SUCCESS);
    assert_refused(&rig.fail_to_set_up().1, 5021, "CMS is off");
}

#[test]
fn a_client_without_keys_asks_its_proxy() {
    let mut rig = Rig::new("", REQUIRED);
    let (_node, mut nas) =
        client(&rig, &format!("[cms]\nproxy = '{VISITED}'\nrequire = 'home.example'"));
    let [dsar, request] = [rig.relay().0, rig.relay().0];
    assert!(is_setup(&dsar) && !shows(&request, PASSWORD));
    assert_eq!(nas.receive().result_code(), SUCCESS);
}

#[test]
fn what_such_a_client_relays_is_protected_too_and_leaves_by_no_other_agent() {
    let mut rig = Rig::new("off = '*'", "");
    let (port, other) = (Port::default(), "agent.other.example");
    let rest = format!(
        "[timers]\nreconnect = '100ms'\n{}{OPEN_DOOR}[[peer]]\nidentity = '{VISITED}'\nconnect = '{}'\n\
         [[route]]\nrealm = '*'\npeers = ['{VISITED}', {{ identity = '{other}', priority = 2 }}]\n\
         [cms]\nproxy = '{VISITED}'\nrequire = 'home.example'",
        port.as_peer(other),
        rig.visited.urls[0]
    );
    let (node, mut other_agent) = (rig.lab.node(CLIENT, LISTEN, &rest), port.open(other));
    [VISITED, other].iter().for_each(|peer| drop(node.wait_for_peer(peer, "open")));
    let mut nas = Wire::open(node.address(), NAS);
    nas.send(&good_login(&nas));
    let [dsar, request] = [rig.relay().0, rig.relay().0];
    assert!(is_setup(&dsar) && !shows(&request, PASSWORD));
    assert_eq!(nas.receive().result_code(), SUCCESS);

    drop(rig.visited);
    node.wait_for_peer(VISITED, "closed");
    assert_eq!(nas.ask(&good_login(&nas)).result_code(), Some(result::UNABLE_TO_DELIVER));
    other_agent.assert_quiet();
}

#[test]
fn a_clients_dsar_is_passed_or_met_with_an_offer() {
    for (setup, signer) in [("pass", CLIENT), ("offer", VISITED)] {
        let mut rig = Rig::new(&format!("client_setup = '{setup}'"), REQUIRED);
        let cms = section(&rig.lab, "ca", CLIENT)
            + &format!("proxy = '{VISITED}'\nrequire = 'home.example'");
        let (_node, mut nas) = client(&rig, &cms);
        for _ in ["the set-up", "the request"] {
            assert_eq!(rig.relay().0.get(avp::ORIGIN_HOST), Some(signer));
        }
        assert_eq!(nas.receive().result_code(), SUCCESS);
    }
}

#[test]
fn a_refusal_or_the_offer_of_a_proxy_that_is_not_named_ends_it() {
    for (setup, code) in [("refuse", "4009"), ("offer", "4010")] {
        let mut rig = Rig::new(&format!("client_setup = '{setup}'"), REQUIRED);
        let (_node, mut nas) =
            client(&rig, &(section(&rig.lab, "ca", CLIENT) + "require = 'home.example'"));
        assert_refused(&nas.receive(), 5021, &format!("{VISITED} answers {code}"));
        rig.near.assert_quiet();
    }
}

#[test]
fn a_realms_edge_agent_opens_requests_for_the_servers_behind_it() {
    const EDGE: &str = "edge.home.example";
    let lab = Lab::default();
    let visited = section(&lab, "ca", VISITED) + REQUIRED;
    let mut rig = Rig::with(lab, &visited, "");
    let edge = behind(
        &rig.lab,
        EDGE,
        (HOME, &rig.home),
        &(section(&rig.lab, "ca", EDGE) + "require = 'visited.example'"),
    );
    rig.far = as_broker(&edge);
    let [_, seen, answer] = rig.exchange(&good_login(&rig.nas));
    assert_eq!(
        [&seen, &answer].map(|answer| answer.get(avp::ORIGIN_HOST)),
        [Some(EDGE), Some(HOME)]
    );
    assert_eq!(answer.result_code(), SUCCESS);

    let mut named = login(&rig.nas, PASSWORD);
    named.put(avp::DESTINATION_HOST, HOME);
    assert_eq!(rig.exchange(&named.build().unwrap())[2].result_code(), SUCCESS);
    assert_refused(&rig.deliver(&good_login(&rig.nas)), 5021, "must be protected");
}
