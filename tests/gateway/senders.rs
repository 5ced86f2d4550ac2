//! One RADIUS client can do nothing to another's sessions, records or logins.

use super::home::{FILE, Home};
use super::*;

const OTHER: &str = "127.0.0.2";

/// `keys` are the other client's.
fn home_with_other_client(keys: &str) -> Home {
    let rest = format!(
        "authorization_lifetime = '1h'\nthrottle = {{ failures = 3, pause = '1h' }}\n\
         [[radius.client]]\nname = 'other'\naddress = '{OTHER}'\nsecret = '{SECRET}'\n{keys}"
    );
    Home::new(&rest, "name,password,max_sessions\nal,x,9\n")
}

fn on_private_address(packet: Packet) -> Packet {
    packet.with(kind::NAS_IP_ADDRESS, [192, 168, 0, 1])
}

fn stop() -> Packet {
    let stop = Packet::record(status::STOP, "al", "1").number(kind::ACCT_INPUT_OCTETS, 1000);
    on_private_address(stop)
}

fn accounting_on() -> Packet {
    let request = Packet::request(code::ACCOUNTING_REQUEST).with(kind::USER_NAME, "al");
    on_private_address(request.number(kind::ACCT_STATUS_TYPE, status::ON))
}

#[test]
fn a_class_is_of_no_use_to_another_client() {
    let mut home = home_with_other_client("");
    let accept = home.ask(&on_private_address(Packet::login("al", "x")));
    let start = on_private_address(Packet::record(status::START, "al", "1"));
    for _ in 0..2 {
        for request in [
            start.clone().echoing(kind::CLASS, &accept),
            stop().echoing(kind::CLASS, &accept),
            stop(),
            accounting_on(),
        ] {
            home.ask_from(OTHER, &request);
        }
        assert_eq!(home.json("sessions").len(), 1);
        let renewal = Packet::login("al", "x").echoing(kind::STATE, &accept);
        assert_eq!(home.ask(&renewal).get(kind::CLASS), accept.get(kind::CLASS));
        home.node = home.lab.run(FILE);
    }
    home.ask(&stop().echoing(kind::CLASS, &accept));
    assert!(home.json("sessions").is_empty());
}

#[test]
fn two_clients_with_one_private_address_are_billed_apart_unless_they_are_one_sender() {
    for (keys, bill, left) in [("", [2, 2000], 1), ("same_as = 'ggsn'", [1, 1000], 0)] {
        let home = home_with_other_client(keys);
        home.ask(&on_private_address(Packet::login("al", "x")));
        home.ask_from(OTHER, &stop());
        assert_eq!(home.json("sessions").len(), left);
        home.ask(&stop());
        assert_eq!((home.bill(), home.json("accounting export").len() as u64), (bill, bill[0]));
    }
}

#[test]
fn usage_that_two_proxies_report_under_one_class_is_billed_once() {
    let home = home_with_other_client("");
    let accept = home.ask(&Packet::login("al", "x"));
    let interim = Packet::record(status::INTERIM, "al", "1").number(kind::ACCT_INPUT_OCTETS, 600);
    home.ask(&interim.echoing(kind::CLASS, &accept));
    home.ask_from(OTHER, &stop().echoing(kind::CLASS, &accept));
    assert_eq!(home.bill(), [1, 1000]);
    let clients: Vec<_> = home
        .json("accounting export")
        .iter()
        .map(|record| record["radius_client"].clone())
        .collect();
    assert_eq!(clients, ["ggsn.radius.home.example", "other.radius.home.example"]);
}

#[test]
fn wrong_guesses_slow_down_their_own_client_or_device_and_no_other() {
    let home = home_with_other_client("");
    let is_accepted = |address, station: &str, password| {
        let login = Packet::login("al", password).with(kind::CALLING_STATION_ID, station);
        home.ask_from(address, &login).code == code::ACCEPT
    };
    assert_eq!(
        ["a", "b", "c", "x"].map(|password| is_accepted(OTHER, "stranger", password)),
        [false; 4]
    );
    assert!(is_accepted("127.0.0.1", "stranger", "x") && is_accepted(OTHER, "own", "x"));
    // The subscriber's own logins have not given the stranger another try.
    assert!(!is_accepted(OTHER, "stranger", "x"));
    // A stranger who changes its address slows down the whole client.
    assert!(!is_accepted(OTHER, "changed", "d") && !is_accepted(OTHER, "changed again", "x"));
    assert!(is_accepted("127.0.0.1", "own", "x"));
}

#[test]
fn same_as_must_name_a_client_of_the_same_realm() {
    let lab = Lab::default();
    for keys in
        ["same_as = 'nobody'", "same_as = 'other'", "same_as = 'ggsn'\norigin_realm = 'a.example'"]
    {
        let client = format!(
            "[[radius.client]]\nname = 'other'\naddress = '{OTHER}'\nsecret = '{SECRET}'\n{keys}"
        );
        let outcome = lab.try_caliper(&format!("check -c {}", Home::configure(&lab, &client)));
        assert!(outcome.status == 1 && outcome.stderr.contains("same_as must name"), "{outcome:?}");
    }
}
