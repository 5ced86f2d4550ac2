//! Logins at one serving node.

use std::os::unix::fs::PermissionsExt;

use super::*;
use crate::support::wait_until;

/// For a server that gets three vectors from an exchange.
fn four_cases(lab: &Lab, node: &Node) {
    let at = |device: &str| login(lab, node, &tablet(device));
    // R is set, and there are no vectors. Then R is clear, and there are.
    assert_eq!([at("a"), at("a"), at("a")], [(true, 1), (false, 2), (false, 3)]);
    // R is clear, and there are none.
    assert_eq!(at("a"), (true, 1));
    // R is set, and there are some. The first device's keys are then out of date.
    assert_eq!([at("b"), at("b"), at("a")], [(true, 1), (false, 2), (true, 1)]);
}

#[test]
fn each_case_of_r_and_vectors_works_at_one_node() {
    let lab = Lab::default();
    four_cases(&lab, &whole(&lab, "simless = { vectors = 3, group = 3072 }"));
}

#[test]
fn each_case_of_r_and_vectors_works_with_a_separate_hss() {
    let lab = Lab::default();
    let hss = hss(&lab);
    let wifi = serving(&lab, WIFI, &hss, "");
    wifi.wait_for_peer(HSS, "open");
    four_cases(&lab, &wifi);
    refused(&lab, &wifi, &format!("{TABLET} --password wrong"), "wrong password");
    assert_eq!(login(&lab, &wifi, &tablet("a")), (false, 2));
}

#[test]
fn both_methods_work_over_radius_with_a_password_and_with_a_sim() {
    let lab = Lab::default();
    let home = whole(&lab, "simless = {}");
    for method in ["aka", "aka-prime"] {
        for device in [tablet(method), tablet(method), phone()] {
            let way = format!("--radius {} --secret-file secret", home.radius("auth"));
            let command =
                format!("eap login --json {device} --method {method} {way} --show-secrets");
            let report = lab.caliper(&command).json().remove(0);
            assert_eq!(report["method"], method);
            let msk = report["msk"].as_str().unwrap();
            assert!(msk.len() == 128 && !home.process.output().contains(msk));
        }
    }
    assert_eq!(lab.dir().join("aka").metadata().unwrap().permissions().mode() & 0o777, 0o600);
}

#[test]
fn it_is_off_unless_the_server_and_the_subscriber_are_set_up_for_it() {
    let lab = Lab::default();
    let mut home = whole(&lab, "");
    let outcome = try_login(&lab, &home.urls[0], &tablet("a"));
    assert!(
        outcome.status == 1 && outcome.stderr.contains("offers no login without a SIM"),
        "{outcome:?}"
    );
    kill(&mut home);

    let home = whole(&lab, "simless = {}");
    refused(
        &lab,
        &home,
        &format!("{PHONE} --password wonderland"),
        "no password for logins without a SIM",
    );
    let pap =
        format!("send --connect {} AAR User-Name={TABLET} User-Password=wonderland", home.urls[0]);
    assert!(lab.try_caliper(&pap).stderr.contains("4001"));
    let listed = lab.caliper(&format!("subscriber list --json -c {WIFI}.toml")).json();
    assert_eq!(listed[1]["credentials"], serde_json::json!(["simless"]));
    let added =
        lab.try_caliper(&format!("subscriber add alice --password x --simless -c {WIFI}.toml"));
    assert!(added.stderr.contains("alice is no IMSI"), "{added:?}");
}

#[test]
fn guesses_are_throttled_and_leave_a_known_device_alone() {
    let lab = Lab::default();
    let home = whole(&lab, "simless = {}\n[home.throttle]\nfailures = 2\npause = '1h'");
    assert_eq!(login(&lab, &home, &tablet("a")), (true, 1));
    for _ in 0..2 {
        refused(&lab, &home, &format!("{TABLET} --password wrong"), "wrong password");
    }
    refused(&lab, &home, &tablet("b"), "too many exchanges in a row have failed");
    assert_eq!(login(&lab, &home, &tablet("a")), (false, 2));
}

#[test]
fn exchanges_are_throttled_even_with_the_right_password() {
    let lab = Lab::default();
    let home = whole(&lab, "simless = {}\n[home.throttle]\nexchanges = 1");
    login(&lab, &home, &tablet("a"));
    refused(&lab, &home, &tablet("b"), "too many exchanges in a minute");
}

#[test]
fn kept_keys_end_with_the_password_and_with_their_time() {
    let lab = Lab::default();
    let home = whole(&lab, "simless = { vectors = 32 }");
    login(&lab, &home, &tablet("a"));
    lab.caliper(&format!(
        "subscriber add {TABLET} --update --password new --simless -c {WIFI}.toml"
    ));
    refused(&lab, &home, &tablet("a"), "wrong password");

    let renews = |node: &Node, device: &str| {
        login(&lab, node, device);
        let mut last = 1;
        wait_until("a new exchange", || {
            std::thread::sleep(std::time::Duration::from_millis(100));
            let (exchanged, sequence) = login(&lab, node, device);
            last = last.max(sequence);
            exchanged
        });
        assert!(last < 32);
    };
    renews(&home, &format!("{TABLET} --password new --state b --keep 1s"));
    let brief =
        node(&lab, CELL, &format!("{BOTH}simless = {{ vectors = 32 }}\nvector_lifetime = '1s'"));
    enrol(&lab, CELL);
    renews(&brief, &tablet("c"));
}

#[test]
fn a_sim_that_is_ahead_resynchronises_and_one_with_another_key_distrusts_the_network() {
    let lab = Lab::default();
    let hss = hss(&lab);
    let wifi = serving(&lab, WIFI, &hss, "");
    wifi.wait_for_peer(HSS, "open");
    assert_eq!(login(&lab, &wifi, &phone()).1, 33);
    lab.write("phone", r#"{"imsi": "001010000000007", "sequence": 5000}"#);
    assert_eq!([login(&lab, &wifi, &phone()).1, login(&lab, &wifi, &phone()).1], [5033, 5066]);
    let outcome = try_login(&lab, &wifi.urls[0], &format!("{PHONE} --k {OPC} --opc {OPC}"));
    assert!(outcome.status == 1 && outcome.stderr.contains("AUTN is wrong"), "{outcome:?}");
}

#[test]
#[ignore = "needs PostgreSQL; run tests/interop/run"]
fn two_servers_on_postgresql_share_one_stock() {
    let (lab, database) = (Lab::default(), support::postgres::Postgres::start(&[]));
    let settings =
        format!("[home]\nstore = '{}'\n{BOTH}simless = {{ vectors = 3 }}", database.url());
    let nodes = [WIFI, CELL].map(|identity| node(&lab, identity, &settings));
    enrol(&lab, WIFI);
    let logins = [0, 1, 0, 1].map(|at| login(&lab, &nodes[at], &tablet("a")));
    assert_eq!(logins, [(true, 1), (false, 2), (false, 3), (true, 1)]);
}
