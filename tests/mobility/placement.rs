//! Which home agent and which address.

use super::*;
use support::process::Signal;

const LENT: &str = "home_agents = ['ha.visited.example']";
const LENDING: &str = "range = '10.77.0.0/24'\ntrusted_agents = ['aaa.visited.example']";

#[test]
fn another_home_agent_is_tried_for_one_that_is_dead_or_frozen() {
    let (network, foreign, home) = five_processes(TRUSTING);
    let mut agents = vec![(HA, home), (HA2, network.home_agent("ha2.home.example", HA2, ""))];
    let first = network.register("mn", FA, "--state mn.json");
    agents.sort_by_key(|(host, _)| first["home_agent"] != network.address(*host));
    agents[0].1.process.signal(Signal::STOP);
    let moved = network.register("mn", FA, "");
    assert_eq!(
        fields(&moved, &["code", "home_address", "home_agent"]),
        json!([0, "10.64.0.1", network.address(agents[1].0)])
    );

    // The frozen one learns that its binding is over, and that must not free the address.
    agents[0].1.process.signal(Signal::CONT);
    wait_until("the former agent's STR", || {
        let former = &agents[0].1;
        bindings(former).is_empty() && former.metric("caliper_mip_unreported") == 0
    });
    assert_eq!(network.register("second", FA, "")["home_address"], "10.64.0.2");
    assert_eq!(network.register("third", FA, "")["code"], 66);

    agents.clear();
    assert_eq!(network.register("fixed", FA, "")["code"], 88);
    foreign.process.wait_for_line("4006 HA_NOT_AVAILABLE");
}

#[test]
fn a_full_pool_refuses_until_an_address_is_given_back() {
    let (network, foreign, _home) = five_processes(USUAL);
    assert_eq!(network.register("mn", FA, "--state mn.json")["home_address"], "10.64.0.1");
    assert_eq!(network.register("second", FA, "")["home_address"], "10.64.0.2");
    assert_eq!(network.register("third", FA, "")["code"], 66);
    foreign.process.wait_for_line("5006 RESOURCES_EXCEEDED: the pool main has no free address");
    let taken = network
        .lab
        .try_caliper(&format!("subscriber add other --address 10.64.0.2 -c {SERVER}.toml"));
    assert!(taken.stderr.contains("10.64.0.2 is leased to second"), "{taken:?}");

    network.register("mn", FA, "--state mn.json --lifetime 0");
    network.sessions(2);
    assert_eq!(network.register("third", FA, "")["home_address"], "10.64.0.1");
}

#[test]
fn a_node_gets_only_an_address_and_an_agent_that_it_may_have() {
    let network = Network::new(USUAL, "");
    let _foreign = network.foreign_agent("fa", FA, "");
    let _agents = [("ha", HA, 70), ("ha2", HA2, 71)].map(|(name, host, net)| {
        network.home_agent(
            &format!("{name}.home.example"),
            host,
            &format!("range = '10.{net}.0.0/24'"),
        )
    });
    for (user, agent, address, expected) in [
        ("fixed", HA, "0.0.0.0", json!([0, "10.9.0.9"])),
        ("fixed", HA2, "10.9.0.9", json!([0, "10.9.0.9"])),
        ("fixed", HA2, "10.9.0.8", json!([65, "10.9.0.8"])),
        ("mn", HA, "10.64.0.2", json!([65, "10.64.0.2"])),
        ("mn", 99, "0.0.0.0", json!([88, "0.0.0.0"])),
        ("bare", HA, "10.9.0.9", json!([65, "10.9.0.9"])),
        ("bare", HA, "10.64.0.1", json!([65, "10.64.0.1"])),
        ("bare", HA, "10.71.0.5", json!([129, "10.71.0.5"])),
        ("bare", HA, "0.0.0.0", json!([0, "10.70.0.1"])),
        ("bare", HA2, "10.71.0.5", json!([0, "10.71.0.5"])),
    ] {
        let agent = network.address(agent);
        let report =
            network.register(user, FA, &format!("--home-agent {agent} --home-address {address}"));
        assert_eq!(
            fields(&report, &["code", "home_address"]),
            expected,
            "{user} {agent} {address}"
        );
        assert_eq!(report["home_agent"], agent);
    }
}

#[test]
fn the_visited_network_lends_a_home_agent_where_both_allow_it() {
    lend(&Network::new(&format!("{USUAL}home_agents_in = ['visited.example']"), LENT));
}

#[test]
fn with_cms_no_agent_need_be_trusted_for_that() {
    lend(&Network::protected("timeout = '5m'\nhome_agents_in = ['visited.example']", LENT));
}

fn lend(network: &Network) {
    let _foreign =
        [("fa", FA), ("fa2", FA2)].map(|(name, host)| network.foreign_agent(name, host, ""));
    let _ours = network.home_agent("ha.home.example", HA, "");
    let lent = network.home_agent("ha.visited.example", HA2, LENDING);
    let place = |user, host, options| {
        fields(&network.register(user, host, options), &["home_address", "home_agent"])
    };
    for host in [FA, FA, FA2] {
        assert_eq!(
            place("mn", host, "--state mn.json"),
            json!(["10.77.0.1", network.address(HA2)])
        );
    }
    assert_eq!(
        place("bare", FA, "--home-address 255.255.255.255"),
        json!(["10.77.0.2", network.address(HA2)])
    );
    assert_eq!(
        place("second", FA, "--home-agent 255.255.255.255"),
        json!(["10.64.0.2", network.address(HA)])
    );
    assert_eq!(place("fixed", FA, ""), json!(["10.9.0.9", network.address(HA)]));
    network.lab.caliper(&format!("disconnect mn --admin {}", network.home.admin));
    assert_eq!(bindings(&lent).len(), 1);

    drop(lent);
    assert_eq!(place("third", FA, ""), json!(["10.64.0.1", network.address(HA)]));
}

#[test]
fn no_home_agent_is_borrowed_unless_the_home_server_allows_it() {
    let network = Network::new(USUAL, LENT);
    let foreign = network.foreign_agent("fa", FA, "");
    let _agents = [
        network.home_agent("ha.home.example", HA, ""),
        network.home_agent("ha.visited.example", HA2, LENDING),
    ];
    assert_eq!(network.register("mn", FA, "")["home_agent"], network.address(HA));
    assert_eq!(network.register("second", FA, "--home-address 255.255.255.255")["code"], 65);
    foreign.process.wait_for_line(
        "5024 NO_FOREIGN_HA_SERVICE: visited.example is not in home.mip.home_agents_in",
    );
}

#[test]
fn a_co_located_node_registers_with_its_home_agent() {
    let (network, foreign, home) = five_processes(USUAL);
    let options = "--co-located --spi 2 --care-of 192.0.2.7 --state mn.json";
    let summary =
        |report: Value| fields(&report, &["code", "home_address", "asked_home_server", "verified"]);
    assert_eq!(
        summary(network.register("mn", HA, options)),
        json!([0, "10.64.0.1", true, ["home agent"]])
    );
    let before = requests(&network.home, [&foreign, &home]);
    assert_eq!(
        summary(network.register("mn", HA, options)),
        json!([0, "10.64.0.1", false, ["home agent"]])
    );
    assert_eq!(requests(&network.home, [&foreign, &home]), before);
    assert_eq!(network.sessions(1)[0]["origin_host"], "ha.home.example");

    let account = bindings(&home)[0]["multi_session_id"].clone();
    assert_eq!(network.register("mn", FA, "--state mn.json")["home_address"], "10.64.0.1");
    assert_eq!(
        fields(&bindings(&home)[0], &["care_of_address", "multi_session_id"]),
        json!([network.address(FA), account])
    );
    assert_eq!(network.register("second", HA, "--co-located --key 00")["code"], 144);
}

#[test]
fn one_process_plays_every_role() {
    let network = Network::new(USUAL, "");
    let [foreign, home] =
        [FA, HA].map(|host| format!("listen = '{}:{PORT}'", network.address(host)));
    let rest = format!(
        "[home.mip]\nhome_agents = ['all.home.example']\n[mip.home_agent]\n{home}\nclock_tolerance = '10m'\n\
         [mip.foreign_agent]\n{foreign}\nhome_agent_port = {PORT}"
    );
    let all = network.lab.node("all.home.example", &[], &rest);
    for asks in [true, false] {
        let report = network.register("fixed", FA, "--state mn.json");
        assert_eq!(fields(&report, &["code", "asked_home_server"]), json!([0, asks]));
    }
    assert_eq!(bindings(&all).len(), 2);
    network.records(2);
}

#[test]
fn a_home_agent_that_takes_its_har_too_late_keeps_no_binding() {
    let (network, _foreign, home) = five_processes(TRUSTING);
    home.process.signal(Signal::STOP);
    assert_eq!(network.register("mn", FA, "")["code"], 88);
    home.process.signal(Signal::CONT);
    assert_eq!(network.records(2)[1]["record_type"], "STOP_RECORD");
    assert!(bindings(&home).is_empty());
}

#[test]
fn a_home_agent_may_not_choose_an_address_of_a_pool() {
    let network = Network::new(USUAL, "");
    let foreign = network.foreign_agent("fa", FA, "");
    let home = network.home_agent("ha.home.example", HA, "range = '10.64.0.0/30'");
    assert_eq!(network.register("bare", FA, "")["accepted"], false);
    foreign.process.wait_for_line("has chosen 10.64.0.1, which is a pool's");
    support::wait_until("the binding to be taken back", || bindings(&home).is_empty());
}

#[test]
fn a_node_whose_address_has_gone_to_another_starts_afresh() {
    let (network, _foreign, _home) = five_processes(USUAL);
    network.register("mn", FA, "--state mn.json");
    network.register("second", FA, "");
    for (leaving, coming) in [("mn", "third"), ("second", "fixed")] {
        network
            .lab
            .caliper(&format!("disconnect {leaving} --force --admin {}", network.home.admin));
        assert_eq!(network.register(coming, FA, "")["code"], 0);
    }
    assert_eq!(network.register("mn", FA, "--state mn.json")["home_address"], "10.64.0.2");
}
