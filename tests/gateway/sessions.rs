//! The states of a session, and its cap, at a node with both `[radius]` and `[home]`.

use super::home::{FILE, Home};
use super::*;

const CAPPED: &str = "name,password,max_sessions\nal,x,1\ntwo,x,2\n";

fn login(user: &str, station: &str) -> Packet {
    Packet::login(user, "x").with(kind::CALLING_STATION_ID, station)
}

fn record(status: u32, station: &str, account: &str, accept: &Packet) -> Packet {
    let record = Packet::record(status, "al", account);
    record.with(kind::CALLING_STATION_ID, station).echoing(kind::CLASS, accept)
}

/// A home server whose client on 127.0.0.2 takes Disconnect-Requests at the station.
fn with_disconnects() -> (Home, Station) {
    let coa = Station::on("127.0.0.2:0");
    let client = format!(
        "[[radius.client]]\nname = 'wifi'\naddress = '127.0.0.2'\nsecret = '{SECRET}'\ncoa_port = {}",
        coa.address().port()
    );
    (Home::new(&client, CAPPED), coa)
}

#[test]
fn a_device_that_comes_back_with_cached_keys_is_listed_and_counts_against_the_cap() {
    let home = Home::new("", CAPPED);
    let accept = home.ask(&login("al", "one"));
    for (status, account) in [(status::START, "1"), (status::STOP, "1"), (status::START, "2")] {
        home.ask(&record(status, "one", account, &accept));
    }
    assert_eq!(
        ["two", "three"].map(|station| home.ask(&login("al", station)).code),
        [code::REJECT; 2]
    );
    assert_eq!(home.sessions("calling_station_id"), ["one"]);

    home.ask(&record(status::STOP, "one", "2", &accept));
    // These only repeat what has been said.
    for account in ["1", "2"] {
        home.ask(&record(status::START, "one", account, &accept));
    }
    assert!(home.json("sessions").is_empty());
}

#[test]
fn a_device_that_comes_back_when_its_room_is_taken_is_disconnected() {
    let (home, coa) = with_disconnects();
    let ask = |request: Packet| home.ask_from("127.0.0.2", &request);
    let accept = ask(login("al", "one"));
    for status in [status::START, status::STOP] {
        ask(record(status, "one", "1", &accept));
    }
    assert_eq!(ask(login("al", "two")).code, code::ACCEPT);
    ask(record(status::START, "one", "2", &accept));
    let disconnect = coa.serve(|request| request.reply(code::DISCONNECT_ACK));
    assert_eq!(
        (
            disconnect.code,
            disconnect.text(kind::CALLING_STATION_ID),
            disconnect.text(kind::ACCT_SESSION_ID)
        ),
        (code::DISCONNECT, Some("one"), Some("2"))
    );
    assert_eq!(home.sessions("calling_station_id"), ["two"]);
}

#[test]
fn a_device_that_logs_in_at_the_next_access_point_or_port_replaces_its_session() {
    let home = Home::new("", CAPPED);
    let at = |nas, port| {
        login("al", "02-00-00-00-00-01")
            .with(kind::NAS_IDENTIFIER, nas)
            .number(kind::NAS_PORT, port)
    };
    let first = home.ask(&at("ap1", 1));
    home.ask(&record(status::START, "02-00-00-00-00-01", "1", &first));
    for (nas, port) in [("ap2", 1), ("ap2", 2)] {
        assert_eq!(home.ask(&at(nas, port)).code, code::ACCEPT);
        assert_eq!(home.sessions("nas_identifier"), [nas]);
        assert_eq!(home.sessions("nas_port"), [port]);
    }
    home.ask(&record(status::STOP, "02-00-00-00-00-01", "1", &first));
    assert_eq!(home.sessions("nas_port"), [2]);
    assert_eq!(home.ask(&login("al", "02-00-00-00-00-02")).code, code::REJECT);
}

#[test]
fn the_client_that_a_device_has_left_is_told_to_disconnect_it() {
    let (home, coa) = with_disconnects();
    home.ask_from("127.0.0.2", &login("al", "one"));
    assert_eq!(home.ask(&login("al", "one")).code, code::ACCEPT);
    assert_eq!(coa.serve(|request| request.reply(code::DISCONNECT_ACK)).code, code::DISCONNECT);
    assert_eq!(home.sessions("radius_client"), ["ggsn.radius.home.example"]);
}

#[test]
fn a_stop_without_class_ends_only_its_own_session() {
    for (stopped, restarts) in [("a", false), ("b", false), ("a", true), ("b", true)] {
        let mut home = Home::new("", CAPPED);
        for (port, account) in [(1, "a"), (2, "b")] {
            if restarts && port == 2 {
                home.node = home.lab.run(FILE);
            }
            home.ask(&Packet::login("two", "x").number(kind::NAS_PORT, port));
            home.ask(&Packet::record(status::START, "two", account).number(kind::NAS_PORT, port));
        }
        for delay in [0, 1] {
            home.ask(
                &Packet::record(status::STOP, "two", stopped).number(kind::ACCT_DELAY_TIME, delay),
            );
            assert_eq!(home.sessions("nas_port"), [if stopped == "a" { 2 } else { 1 }]);
        }
    }
}

#[test]
fn the_gateway_repeats_its_str_until_that_is_answered() {
    let mut rig = Rig::new("");
    let (login, accept) = rig.succeed(&Packet::login(ALICE, "x"));
    rig.succeed(&Packet::record(status::STOP, ALICE, "1").echoing(kind::CLASS, &accept));
    for code in [result::TOO_BUSY, result::SUCCESS] {
        let request = rig.server.serve(code);
        assert_eq!(
            (request.header().command, session_of(&request)),
            (command::SESSION_TERMINATION, session_of(&login))
        );
    }
    rig.assert_quiet();
}

#[test]
fn an_accept_to_authenticate_only_has_the_restrictions_too() {
    let home = Home::new("", "name,password,reply\nal,x,Filter-Id=walled; Session-Timeout=60\n");
    let accept = home.ask(&Packet::login("al", "x").number(kind::SERVICE_TYPE, 8));
    assert_eq!(
        (accept.text(kind::FILTER_ID), accept.integer(kind::SESSION_TIMEOUT)),
        (Some("walled"), Some(60))
    );
}

#[test]
fn a_port_that_its_device_has_left_without_a_stop_is_told_once_the_next_has_started() {
    let (home, coa) = with_disconnects();
    for (port, account) in [(1, "first"), (2, "second")] {
        let accept = home.ask_from("127.0.0.2", &login("al", "one").number(kind::NAS_PORT, port));
        home.ask_from(
            "127.0.0.2",
            &record(status::START, "one", account, &accept).number(kind::NAS_PORT, port),
        );
    }
    let disconnect = coa.serve(|request| request.reply(code::DISCONNECT_ACK));
    assert_eq!(disconnect.text(kind::ACCT_SESSION_ID), Some("first"));
}

#[test]
fn neither_a_repeat_nor_a_start_with_the_time_of_its_stop_resumes_a_session() {
    let home = Home::new("", CAPPED);
    for kinds in [&[status::START, status::STOP, status::START][..], &[status::STOP, status::START]]
    {
        let accept = home.ask(&login("al", "one"));
        for status in kinds {
            let record = record(*status, "one", "1", &accept).number(kind::EVENT_TIMESTAMP, 1000);
            home.ask(
                &record
                    .number(kind::ACCT_SESSION_TIME, if *status == status::STOP { 60 } else { 0 }),
            );
        }
        assert!(home.json("sessions").is_empty(), "{kinds:?}");
    }
}

#[test]
fn a_stop_just_after_a_renewal_ends_the_session() {
    let home = Home::new("authorization_lifetime = '1h'", CAPPED);
    let accept = home.ask(&login("al", "one"));
    let began = std::time::Instant::now();
    support::wait_until("a second of renewals", || {
        home.ask(&login("al", "one").echoing(kind::STATE, &accept));
        began.elapsed().as_millis() > 1100
    });
    home.ask(&record(status::STOP, "one", "1", &accept).number(kind::ACCT_DELAY_TIME, 1));
    assert!(home.json("sessions").is_empty());
}

#[test]
fn a_session_without_class_can_be_disconnected_after_a_restart_once_it_has_sent_a_record() {
    for station in [Some("one"), None] {
        let (mut home, coa) = with_disconnects();
        let describe = |packet: Packet| {
            station
                .into_iter()
                .fold(packet, |packet, station| packet.with(kind::CALLING_STATION_ID, station))
        };
        home.ask_from("127.0.0.2", &describe(Packet::login("al", "x")));
        home.node = home.lab.run(FILE);
        home.ask_from("127.0.0.2", &describe(Packet::record(status::INTERIM, "al", "1")));
        let command = format!("disconnect al --admin {}", home.node.admin);
        let disconnect = std::thread::scope(|scope| {
            scope.spawn(|| home.lab.caliper(&command));
            coa.serve(|request| request.reply(code::DISCONNECT_ACK))
        });
        assert_eq!(disconnect.text(kind::ACCT_SESSION_ID), Some("1"));
    }
}
