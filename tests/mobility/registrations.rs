//! A registration's life.

use super::*;
use support::process::Signal;

const STATE: &str = "--state mn.json";

#[test]
fn a_node_registers_renews_without_diameter_and_leaves() {
    for replay in ["timestamps", "nonces"] {
        let (network, foreign, home) = five_processes(&format!("{USUAL}replay = '{replay}'"));
        let first = network.register("mn", FA, STATE);
        assert_eq!(
            fields(
                &first,
                &["code", "home_address", "home_agent", "lifetime", "key_lifetime", "verified"]
            ),
            json!([
                0,
                "10.64.0.1",
                network.address(HA),
                1800,
                3600,
                ["home agent", "foreign agent"]
            ])
        );
        for (agent, role) in [(&foreign, "foreign_agent"), (&home, "home_agent")] {
            assert_eq!(
                fields(&bindings(agent)[0], &["role", "nai", "home_address", "care_of_address"]),
                json!([role, "mn@home.example", "10.64.0.1", network.address(FA)])
            );
        }

        let traffic = || {
            [&network.visited, &network.home, &home].map(|node| requests(node, [&foreign, &home]))
        };
        let before = traffic();
        for _ in 0..2 {
            let renewed = network.register("mn", FA, &format!("{STATE} --lifetime 600"));
            assert_eq!(
                fields(&renewed, &["code", "lifetime", "asked_home_server", "verified"]),
                json!([0, 600, false, ["home agent", "foreign agent"]])
            );
        }
        assert_eq!(traffic(), before);
        assert_eq!(home.metric(r#"caliper_mip_replies_total{role="home_agent",code="0"}"#), 3);
        network.sessions(2);

        assert_eq!(network.register("mn", FA, &format!("{STATE} --lifetime 0"))["code"], 0);
        assert_eq!((bindings(&foreign), bindings(&home)), (vec![], vec![]));
        network.sessions(0);
        let records = network.records(4);
        assert!(records.iter().all(|record| record["address"] == "10.64.0.1"));
        assert_eq!(
            records.iter().filter(|record| record["termination_cause"] == "LOGOUT").count(),
            2
        );
    }
}

#[test]
fn a_handoff_keeps_the_home_agent_the_address_and_the_account() {
    let (network, _foreign, home) = five_processes(USUAL);
    let other_home = network.home_agent("ha2.home.example", HA2, "");
    let _second = network.foreign_agent("fa2", FA2, "");
    let place = |report: Value| {
        fields(&report, &["code", "home_address", "home_agent", "asked_home_server"])
    };
    let first = place(network.register("mn", FA, STATE));
    let binding = || [bindings(&home), bindings(&other_home)].concat();
    let before = fields(&binding()[0], &["session_id", "multi_session_id"]);

    assert_eq!(place(network.register("mn", FA2, STATE)), first);
    let [after] = &binding()[..] else { panic!("{:?}", binding()) };
    assert_eq!(after["care_of_address"], network.address(FA2));
    assert_eq!(fields(after, &["session_id", "multi_session_id"]), before);
    assert!(network.records(3).iter().all(|record| record["multi_session_id"] == before[1]));

    // One that remembers nothing is found by its name.
    assert_eq!(place(network.register("mn", FA, "--simultaneous")), first);
    assert_eq!(binding().len(), 2);
}

#[test]
fn a_binding_and_an_authorisation_run_out() {
    let (network, foreign, home) = five_processes(&format!("{USUAL}lifetime = '2s'"));
    let causes = |records: &[Value]| {
        let mut causes: Vec<_> =
            records.iter().filter_map(|record| record["termination_cause"].as_str()).collect();
        causes.sort_unstable();
        causes.join(" ")
    };
    assert_eq!(network.register("mn", FA, STATE)["lifetime"], 2);
    assert_eq!(causes(&network.records(4)), "AUTH_EXPIRED AUTH_EXPIRED");
    assert_eq!((bindings(&foreign), bindings(&home)), (vec![], vec![]));
    network.sessions(0);

    let again = network.register("mn", FA, &format!("{STATE} --lifetime 1"));
    assert_eq!(
        fields(&again, &["code", "home_address", "asked_home_server"]),
        json!([0, "10.64.0.1", true])
    );
    assert_eq!(
        network.records(8).iter().filter(|record| record["record_type"] == "STOP_RECORD").count(),
        4
    );
}

#[test]
fn the_foreign_agent_shortens_a_lifetime_and_limits_its_visitors() {
    let network = Network::new(USUAL, "max_lifetime = '5m'");
    let _home = network.home_agent("ha.home.example", HA, "");
    let _foreign = network.foreign_agent("fa", FA, "max_lifetime = '2m'\nmobile_nodes = 1");
    assert_eq!(
        fields(&network.register("mn", FA, ""), &["lifetime", "key_lifetime"]),
        json!([120, 300])
    );
    assert_eq!(network.register("second", FA, "--lifetime 60")["code"], 66);
    assert_eq!(network.register("mn", FA, "--care-of 192.0.2.9")["code"], 77);
}

#[test]
fn a_node_without_its_keys_deregisters_through_the_home_server() {
    let (network, foreign, home) = five_processes(USUAL);
    network.register("mn", FA, "");
    for _ in 0..2 {
        assert_eq!(
            fields(&network.register("mn", FA, "--lifetime 0"), &["code", "lifetime"]),
            json!([0, 0])
        );
        assert_eq!((bindings(&foreign), bindings(&home)), (vec![], vec![]));
        network.sessions(0);
        network.records(4);
    }
}

#[test]
fn the_operator_ends_a_registration_at_both_agents() {
    let (network, foreign, home) = five_processes(USUAL);
    network.register("mn", FA, "");
    let admin = format!("mn --admin {}", network.home.admin);
    assert!(
        network
            .lab
            .try_caliper(&format!("reauthorize {admin}"))
            .stderr
            .contains("only its mobile node")
    );
    let listed = network.lab.caliper(&format!("bindings --admin {}", home.admin)).stdout;
    assert!(listed.contains("mn@home.example"), "{listed}");
    assert_eq!(network.lab.caliper(&format!("disconnect --json {admin}")).json().len(), 2);
    assert_eq!((bindings(&foreign), bindings(&home)), (vec![], vec![]));
    assert_eq!(network.records(4)[3]["termination_cause"], "ADMINISTRATIVE");
}

#[test]
fn a_session_can_be_ended_under_the_common_application() {
    let (network, foreign, _home) = five_processes(USUAL);
    network.register("mn", FA, "");
    let session = bindings(&foreign)[0]["session_id"].as_str().unwrap().to_owned();
    let send = format!(
        "send --identity ops.visited.example --connect {} --application 0",
        network.visited.urls[0]
    );
    for (command, to) in
        [("STR", "Destination-Realm=home.example"), ("ASR", "Destination-Host=fa.visited.example")]
    {
        network
            .lab
            .caliper(&format!("{send} {command} Session-Id={session} Auth-Application-Id=2 {to}"));
        network.sessions(1);
    }
    assert!(bindings(&foreign).is_empty());
}

#[test]
fn an_agent_that_stops_reports_first_and_its_nodes_recover() {
    let (network, _foreign, mut home) = five_processes(USUAL);
    network.register("mn", FA, STATE);
    home.process.signal(Signal::TERM);
    assert!(home.process.wait().success());
    assert!(network.records(3).iter().any(|record| record["termination_cause"] == "ADMIN_REBOOT"));

    let _home = network.home_agent("ha.home.example", HA, "");
    let again = network.register("mn", FA, STATE);
    assert_eq!(
        fields(&again, &["code", "home_address", "asked_home_server"]),
        json!([0, "10.64.0.1", true])
    );
    assert_eq!(network.register("mn", FA, STATE)["asked_home_server"], false);
}

#[test]
fn records_outlast_a_home_server_that_is_away() {
    let (mut network, foreign, home) = five_processes(USUAL);
    network.register("mn", FA, STATE);
    network.records(2);
    network.home.process.signal(Signal::KILL);
    network.home.process.wait();
    assert_eq!(network.register("mn", FA, &format!("{STATE} --lifetime 0"))["code"], 0);
    assert_eq!([&foreign, &home].map(|agent| agent.metric("caliper_mip_unreported")), [2, 2]);

    network.home = support::mobility::home_server(&network.lab, &network.home.urls[0], USUAL);
    network.records(4);
    network.sessions(0);
}
