//! What must hold on every transport. A frozen server keeps requests in hand for as long as a
//! test needs them there.

use serde_json::Value;

use crate::network::{NAS, Network, RELAY, SERVER};
use crate::support::node::Node;
use crate::support::process::Signal;
use crate::support::wait_until;

const ALICE: &str = "User-Name=alice@home.example";

/// Those with this name, of a message or a group as `send` prints it.
fn avps<'a>(parent: &'a Value, name: &'a str) -> impl Iterator<Item = &'a Value> {
    parent["avps"].as_array().unwrap().iter().filter(move |avp| avp["name"] == name)
}

fn value<'a>(parent: &'a Value, name: &'a str) -> &'a Value {
    &avps(parent, name).next().unwrap_or_else(|| panic!("no {name} in {parent}"))["value"]
}

fn count(relay: &Node, peer: &str, field: &str) -> u64 {
    relay.peer(peer).pointer(field).unwrap().as_u64().unwrap()
}

pub fn a_session_is_logged_in_accounted_and_ended_through_a_relay(network: &Network) {
    let (relay, home) = network.relay_and_home("");
    let on_home = |command: &str| network.lab.caliper(&format!("{command} -c {SERVER}.toml"));
    on_home("subscriber add alice --password wonderland --address 10.64.0.7");
    let send = |request: &str| {
        network.send(NAS, (RELAY, &relay), &format!("{request} Session-Id=nas;1 {ALICE}"))
    };
    assert_eq!(value(&send("AAR User-Password=wonderland"), "Framed-IP-Address"), "10.64.0.7");
    send("ACR Accounting-Record-Type=START_RECORD Accounting-Record-Number=0");
    send("ACR Accounting-Record-Type=STOP_RECORD Accounting-Record-Number=1");
    assert_eq!(value(&send("STR"), "Origin-Host"), SERVER);

    let records = on_home("accounting export --json").json();
    let kinds: Vec<_> = records.iter().map(|record| &record["record_type"]).collect();
    assert_eq!(kinds, ["START_RECORD", "STOP_RECORD"]);
    [relay, home].iter().for_each(Node::assert_nothing_pending);
}

/// The visited node dials the relay, and the relay the home server, so the request runs against
/// both connections. The relay has no route for it.
pub fn a_request_goes_the_other_way_by_destination_host(network: &Network) {
    const VISITED: &str = "aaa.visited.example";
    let way_back = format!("[[route]]\nrealm = 'visited.example'\npeers = ['{RELAY}']");
    let (relay, home) = network.relay_and_home(&way_back);
    let visited = network.node(VISITED, &[(RELAY, &relay.urls[0])], "[home]");
    let request = format!("ACR Destination-Realm=visited.example Destination-Host={VISITED}");
    let answer = network.send("desk.home.example", (SERVER, &home), &request);
    assert_eq!(value(&answer, "Origin-Host"), VISITED);
    assert_eq!(count(&relay, SERVER, "/traffic/requests_in"), 1);
    [relay, home, visited].iter().for_each(Node::assert_nothing_pending);
}

/// Proxy-Info comes back in the answer. It is in several parts, as one argument has a limit.
pub fn a_message_much_larger_than_one_read_goes_there_and_back(network: &Network) {
    let (relay, home) = network.relay_and_home("");
    let text = |part| (0..12_500).map(|place| format!("{part}-{place:05}.")).collect::<String>();
    let states: Vec<_> = (0..7).map(text).collect();
    let group = |state| {
        format!(" Proxy-Info= Proxy-Info.Proxy-Host=p.example Proxy-Info.Proxy-State={state}")
    };
    let groups: String = states.iter().map(group).collect();
    let answer = network.send(NAS, (RELAY, &relay), &format!("ACR {ALICE}{groups}"));
    let returned = avps(&answer, "Proxy-Info").map(|group| value(group, "Proxy-State"));
    assert!(returned.map(|state| state.as_str().unwrap()).eq(&states), "Proxy-State has changed");
    [relay, home].iter().for_each(Node::assert_nothing_pending);
}

/// The windows hold 12 MB, which is more than the kernel takes for a server that does not read.
pub fn bulk_load_that_fills_every_buffer_is_answered_in_full(network: &Network) {
    let (server, url) = network.quick_server(SERVER);
    let relay = network.relay(&[(SERVER, &url)]);
    server.signal(Signal::STOP);
    let load = network.load(&relay, 6000, "--connections 2 --window 2000 --size 3000");
    wait_until("both windows to be in hand", || count(&relay, SERVER, "/pending") == 4000);
    server.signal(Signal::CONT);
    load.assert_all_succeed();
    assert_eq!(count(&relay, SERVER, "/traffic/answers_in"), 6000);
    relay.assert_nothing_pending();
}

pub fn every_request_succeeds_when_one_of_two_servers_is_killed_under_load(network: &Network) {
    const DOOMED: &str = "doomed.home.example";
    let (_survivor, survivor_url) = network.quick_server(SERVER);
    let (doomed, doomed_url) = network.quick_server(DOOMED);
    let relay = network.relay(&[(SERVER, &survivor_url), (DOOMED, &doomed_url)]);
    network.load(&relay, 100, "").assert_all_succeed();
    assert!(count(&relay, DOOMED, "/traffic/answers_in") > 0);

    doomed.signal(Signal::STOP);
    let load = network.load(&relay, 2000, "--window 256");
    wait_until("requests to pile up", || count(&relay, DOOMED, "/pending") >= 64);
    doomed.signal(Signal::KILL);
    load.assert_all_succeed();
    assert!(count(&relay, DOOMED, "/traffic/failovers") >= 64);
    relay.assert_nothing_pending();
}

pub fn sigterm_drains_the_requests_in_hand_before_the_dpr(network: &Network) {
    let (mut relay, home) = network.relay_and_home("");
    home.process.signal(Signal::STOP);
    let load = network.load(&relay, 100, &format!("--window 100 ACR {ALICE}"));
    wait_until("the window to be in hand", || count(&relay, SERVER, "/pending") == 100);
    relay.process.signal(Signal::TERM);
    wait_until("the drain to begin", || relay.get("/readyz").1 == "shutting down\n");
    home.process.signal(Signal::CONT);

    load.assert_all_succeed();
    assert!(relay.process.wait().success());
    home.process.wait_for_line("it sent DPR with cause REBOOTING");
    home.assert_nothing_pending();
}
