//! Two serving nodes, and an HSS that is stopped.

use caliper::diameter::{application, avp, command, result};

use super::*;
use crate::support::wire::{Port, Wire};

struct Networks {
    wifi: Node,
    cell: Node,
}

impl Networks {
    fn start(lab: &Lab, hss: &Node) -> Self {
        Self::with(lab, hss, Default::default())
    }

    /// With further settings for each.
    fn with(lab: &Lab, hss: &Node, [of_wifi, of_cell]: [String; 2]) -> Self {
        let wifi = serving(
            lab,
            WIFI,
            hss,
            &format!("handover = ['{CELL}']\n[[peer]]\nidentity = '{CELL}'\n{of_wifi}"),
        );
        let cell = serving(
            lab,
            CELL,
            hss,
            &format!("handover = ['{WIFI}']\n{}{of_cell}", dial(WIFI, &wifi)),
        );
        wifi.wait_for_peer(CELL, "open");
        cell.wait_for_peer(WIFI, "open");
        Self { wifi, cell }
    }
}

/// With a first login of each device at `wifi`, which then has two vectors for each.
fn stocked(lab: &Lab, devices: &[String]) -> (Networks, Node) {
    let mut hss = hss(lab);
    let networks = Networks::start(lab, &hss);
    networks.wifi.wait_for_peer(HSS, "open");
    devices.iter().for_each(|device| _ = login(lab, &networks.wifi, device));
    kill(&mut hss);
    (networks, hss)
}

#[test]
fn vectors_follow_the_subscriber_and_none_is_used_twice_across_a_crash() {
    for method in ["aka", "aka-prime"] {
        let lab = Lab::default();
        let devices = [tablet("a"), phone()].map(|device| format!("{device} --method {method}"));
        let (Networks { mut wifi, mut cell }, hss) = stocked(&lab, &devices);
        assert_eq!(
            devices.each_ref().map(|device| login(&lab, &cell, device)),
            [(false, 2), (false, 66)]
        );

        kill(&mut wifi);
        kill(&mut cell);
        let Networks { wifi, cell } = Networks::start(&lab, &hss);
        assert_eq!(
            devices.each_ref().map(|device| login(&lab, &wifi, device)),
            [(false, 3), (false, 99)]
        );
        for (node, device) in [&wifi, &cell]
            .into_iter()
            .flat_map(|node| devices.iter().map(move |device| (node, device)))
        {
            let outcome = try_login(&lab, &node.urls[0], device);
            assert!(outcome.stderr.contains("3004"), "{outcome:?}");
        }
    }
}

#[test]
fn a_crash_within_a_handover_may_lose_vectors_and_doubles_none() {
    let lab = Lab::default();
    let (Networks { mut wifi, mut cell }, dead) = stocked(&lab, &[phone()]);
    wifi.process.signal(Signal::STOP);
    let url = cell.urls[0].clone();
    std::thread::scope(|scope| {
        scope.spawn(|| assert_ne!(try_login(&lab, &url, &phone()).status, 0));
        support::wait_until("the request for vectors", || cell.peer(WIFI)["pending"] == 1);
        kill(&mut cell);
    });
    wifi.process.signal(Signal::CONT);
    support::wait_until("the link to end", || wifi.peer(CELL)["state"] != "open");
    kill(&mut wifi);

    // Devices with no memory, which would take a vector twice.
    let Networks { wifi, cell } = Networks::start(&lab, &dead);
    let forgetful = format!("{PHONE} --k {K} --opc {OPC}");
    let sequences: Vec<_> = [&cell, &wifi, &cell, &wifi]
        .iter()
        .map(|node| try_login(&lab, &node.urls[0], &forgetful))
        .filter(|outcome| outcome.status == 0)
        .map(|outcome| accepted(&outcome, &cell).1)
        .collect();
    assert!(matches!(sequences[..], [] | [66, 99]), "{sequences:?}");

    drop((wifi, cell));
    let hss = hss(&lab);
    let Networks { wifi: _wifi, cell } = Networks::start(&lab, &hss);
    cell.wait_for_peer(HSS, "open");
    assert!(login(&lab, &cell, &phone()).1 > 99);
}

#[test]
#[ignore = "needs PostgreSQL; run tests/interop/run"]
fn vectors_move_between_two_databases() {
    let (lab, databases) =
        (Lab::default(), [(); 2].map(|()| support::postgres::Postgres::start(&[])));
    let mut hss = hss(&lab);
    let stores =
        databases.each_ref().map(|database| format!("[home]\nstore = '{}'", database.url()));
    let Networks { wifi, cell } = Networks::with(&lab, &hss, stores);
    wifi.wait_for_peer(HSS, "open");
    login(&lab, &wifi, &tablet("a"));
    kill(&mut hss);
    let stocks = || {
        databases
            .each_ref()
            .map(|database| database.sql("SELECT COUNT(*) FROM stock").trim().to_owned())
    };
    assert_eq!(stocks(), ["1", "0"]);
    assert_eq!(login(&lab, &cell, &tablet("a")), (false, 2));
    assert_eq!(stocks(), ["0", "1"]);
    assert_eq!(login(&lab, &wifi, &tablet("a")), (false, 3));
}

#[test]
fn the_node_with_the_password_takes_no_vectors_back_and_a_new_exchange_ends_those_elsewhere() {
    let lab = Lab::default();
    let rest = format!(
        "{BOTH}simless = {{}}\nhandover = '{CELL}'\n[home.hss]\npeers = ['{CELL}']\n[[peer]]\nidentity = '{CELL}'"
    );
    let hss = node(&lab, HSS, &rest);
    enrol(&lab, HSS);
    let cell = serving(&lab, CELL, &hss, &format!("handover = '{HSS}'"));
    cell.wait_for_peer(HSS, "open");
    login(&lab, &hss, &tablet("lost"));
    assert_eq!(login(&lab, &cell, &tablet("lost")), (false, 2));

    let update = format!("subscriber add {TABLET} --update --password new -c {HSS}.toml");
    assert!(lab.try_caliper(&update).stderr.contains("give --simless"));
    lab.caliper(&format!("{update} --simless"));
    refused(&lab, &hss, &tablet("lost"), "wrong password");
    let answered = || hss.peer(CELL)["traffic"]["answers_in"].clone();
    let before = answered();
    login(&lab, &hss, &format!("{TABLET} --password new"));
    support::wait_until("the neighbour's answer", || answered() != before);
    refused(&lab, &cell, &tablet("lost"), "wrong password");
}

#[test]
fn a_wrong_m4_moves_nothing() {
    let lab = Lab::default();
    let (Networks { wifi, mut cell }, _) = stocked(&lab, &[tablet("a")]);
    let spoil = |packet: &mut Vec<u8>| meddling::edit(packet, meddling::M4, |value| value[20] ^= 1);
    assert_eq!(meddling::between(&lab, &cell, &tablet("a"), spoil).status, 1);
    cell.process.wait_for_line("M4 is wrong, says the node that has its key");
    kill(&mut cell);
    assert_eq!(login(&lab, &wifi, &tablet("a")), (false, 2));
}

#[test]
fn only_a_neighbour_itself_gets_vectors() {
    let lab = Lab::default();
    let (Networks { wifi, cell }, _) = stocked(&lab, &[phone()]);
    // As itself, in the neighbour's name, and by way of the neighbour.
    for (node, origin) in [(&wifi, "nas.visited.example"), (&wifi, CELL), (&cell, CELL)] {
        let mut link = Wire::connect(node.address(), "nas.visited.example");
        link.ask(&link.cer(&[application::RELAY]));
        let script = support::script::Script { identity: origin.to_owned() };
        let mut request = script.request(
            command::VECTOR_HANDOVER,
            application::VECTOR_HANDOVER,
            "theft",
            "home.example",
        );
        request
            .put(avp::AUTH_APPLICATION_ID, application::VECTOR_HANDOVER)
            .put(avp::AUTH_SESSION_STATE, 1)
            .put(avp::DESTINATION_HOST, WIFI)
            .put(avp::USER_NAME, PHONE)
            .put(avp::ANID, "WLAN");
        let code = link.ask(&request.build().unwrap()).result_code().unwrap();
        assert!(
            [result::AUTHORIZATION_REJECTED, result::UNABLE_TO_DELIVER].contains(&code),
            "{code}"
        );
    }
    assert_eq!(login(&lab, &cell, &phone()), (false, 66));
}

#[test]
fn no_relay_is_asked_in_place_of_a_neighbour_that_is_away() {
    let (lab, port, relay) = (Lab::default(), Port::default(), "relay.broker.example");
    let rest = format!(
        "{BOTH}hss = {{ host = '{HSS}' }}\nhandover = '{CELL}'\n[[peer]]\nidentity = '{CELL}'\n{}[[route]]\nrealm = '*'\npeers = ['{relay}']",
        port.as_peer(relay)
    );
    let (wifi, mut link) = (node(&lab, WIFI, &rest), port.open(relay));
    wifi.wait_for_peer(relay, "open");
    std::thread::scope(|scope| {
        scope.spawn(|| refused(&lab, &wifi, &phone(), "the request to the HSS got 5012"));
        assert_eq!(link.serve(result::UNABLE_TO_COMPLY).header().command, command::MULTIMEDIA_AUTH);
    });
}

#[test]
fn a_link_that_may_be_in_clear_text_is_refused() {
    let lab = Lab::default();
    let tls = lab.certify("ca", WIFI);
    for peer in [
        "'*.home.example'",
        "'cell.home.example'\nplain_from = ['::1']",
        "'cell.home.example'\nconnect = 'tcp://127.0.0.1:1'",
    ] {
        let rest = format!("{tls}{BOTH}handover = ['{CELL}']\n[[peer]]\nidentity = {peer}");
        let outcome = lab.try_caliper(&format!(
            "check -c {}",
            lab.configure(WIFI, &["tls://127.0.0.1:0"], &rest)
        ));
        assert!(outcome.stderr.contains("vectors move only over TLS"), "{outcome:?}");
    }
}
