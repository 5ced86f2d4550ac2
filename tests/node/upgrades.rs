//! The stores in tests/fixtures were written by the first release, and must never be made anew.

use serde_json::json;

use super::*;
use crate::support::postgres::Postgres;
use crate::support::radius::{Packet, SECRET, Station, code, kind, status};

const SETTINGS: &str = "eap = { methods = ['aka-prime'], simless = {} }
    profile = [{ name = 'gold' }]
    pool = [{ name = 'main', range = '10.64.0.0/24', prefixes = '2001:db8::/48' }]";
const KEY: &str = "000102030405060708090a0b0c0d0e0f";

fn configure(lab: &Lab, store: &str) -> String {
    lab.configure(SERVER, ANY_PORT, &format!("{VISITORS}[home]\n{store}\n{SETTINGS}"))
}

fn assert_whole(lab: &Lab, file: &str) {
    let list = |command: &str, fields: &[&str]| {
        let lines = lab.caliper(&format!("{command} --json -c {file}")).json();
        json!(
            lines
                .iter()
                .map(|line| fields.iter().map(|field| &line[field]).collect::<Vec<_>>())
                .collect::<Vec<_>>()
        )
    };
    assert_eq!(
        list("subscriber list", &["name", "credentials", "address", "profile"]),
        json!([
            ["001010000000007", ["aka"], null, null],
            ["001010000000008", ["simless"], null, null],
            ["alice", ["password"], null, "gold"],
            ["bob", ["password_hash", "otp", "mip"], "10.9.0.1", null],
        ])
    );
    assert_eq!(
        list("accounting export", &["session_id", "record_number"]),
        json!([["first", 0], ["first", 1]])
    );
    assert_eq!(
        list("leases", &["address", "subscriber"]),
        json!([["10.64.0.1", "alice"], ["2001:db8::/64", "alice"]])
    );
    assert!(
        list("sessions", &["session_id", "address"])
            .as_array()
            .unwrap()
            .contains(&json!(["first", "10.64.0.1"]))
    );

    let home = lab.run(file);
    let ask = |command: &str| lab.caliper(&format!("{command} --connect {}", home.urls[0]));
    assert!(ask("send AAR User-Name=alice User-Password=wonderland").stdout.contains("10.64.0.2"));
    assert!(
        ask("send AAR User-Name=bob User-Password=builder").stdout.contains("Filter-Id = walled")
    );
    // A record is still known by its digests, and still counted with the rest of its session.
    let interim = "send ACR Session-Id=first User-Name=alice Accounting-Record-Type=INTERIM_RECORD";
    ask(&format!("{interim} Accounting-Record-Number=1 Accounting-Input-Octets=1000"));
    ask(&format!("{interim} Accounting-Record-Number=2 Accounting-Input-Octets=1500"));
    assert_eq!(list("accounting export", &["record_number"]), json!([[0], [1], [2]]));
    let usage = lab.caliper(&format!("report --json -c {file}")).json();
    assert_eq!(usage.iter().map(|line| line["input_octets"].as_u64().unwrap()).sum::<u64>(), 1500);
    let sim = ask(&format!("eap login --json 001010000000007@home.example --k {KEY} --opc {KEY}"));
    assert_eq!(sim.json()[0]["sequence"], 66);
    lab.write("device", include_str!("../fixtures/device.json"));
    let device =
        ask("eap login --json 001010000000008@home.example --password wonderland --state device");
    assert_eq!(device.json()[0]["sequence"], 2);
}

fn assert_refused_as_newer(lab: &Lab, file: &str) {
    for command in ["run", "subscriber list"] {
        let outcome = lab.try_caliper(&format!("{command} -c {file}"));
        assert!(
            outcome.status == 1 && outcome.stderr.contains("its schema is version 999"),
            "{outcome:?}"
        );
    }
}

#[test]
fn version_1_opens_whole_in_sqlite_and_a_later_one_is_refused() {
    let lab = Lab::default();
    let path = lab.write("state/home.sqlite", include_bytes!("../fixtures/schema-1.sqlite"));
    let file = configure(&lab, "");
    assert_whole(&lab, &file);

    // A migration that was edited would make another schema from nothing than from the fixture.
    let fresh = Lab::default();
    fresh.caliper(&format!("subscriber list -c {}", configure(&fresh, "")));
    let [upgraded, new] = [&lab, &fresh].map(|lab| {
        let sql =
            "SELECT group_concat(sql, ';') FROM (SELECT sql FROM sqlite_schema ORDER BY name)";
        let store = rusqlite::Connection::open(lab.dir().join("state/home.sqlite")).unwrap();
        let schema: String = store.query_row(sql, [], |row| row.get(0)).unwrap();
        schema.lines().map(|line| line.split("--").next().unwrap().trim()).collect::<String>()
    });
    assert_eq!(upgraded, new);

    rusqlite::Connection::open(path).unwrap().pragma_update(None, "user_version", 999).unwrap();
    assert_refused_as_newer(&lab, &file);
}

#[test]
#[ignore = "needs PostgreSQL; run tests/interop/run"]
fn version_1_opens_whole_in_postgres_and_a_later_one_is_refused_unless_it_allows_us() {
    let (lab, database) = (Lab::default(), Postgres::start(&[]));
    database.sql(include_str!("../fixtures/schema-1.sql"));
    let file = configure(&lab, &format!("store = '{}'", database.url()));
    assert_whole(&lab, &file);
    database.sql("UPDATE caliper_schema SET version = 999");
    assert_eq!(lab.caliper(&format!("subscriber list --json -c {file}")).json().len(), 4);
    assert_eq!(database.sql("UPDATE caliper_schema SET oldest = 999 RETURNING version"), "999");
    assert_refused_as_newer(&lab, &file);
}

/// Goes on with the sessions that `tests/fixtures/schema-1-radius.*` has open. Each has had a Start
/// and an Interim after 60 s. alice's NAS returns Class, bob has a cap of 1, and carol's counter is
/// about to wrap. dave has given two wrong passwords.
fn assert_open_sessions_end_and_are_billed(lab: &Lab, store: &str) {
    let rest = format!(
        "[radius]\nauth = '127.0.0.1:0'\nacct = '127.0.0.1:0'\n\
         client = [{{ name = 'ggsn', address = '127.0.0.1', secret = '{SECRET}' }}]\n\
         [home]\n{store}\npool = [{{ name = 'main', range = '10.64.0.0/24' }}]"
    );
    let file = lab.configure(SERVER, &[], &rest);
    let list = |command: &str, field: &str| -> Vec<_> {
        let lines = lab.caliper(&format!("{command} --json -c {file}")).json();
        lines.iter().map(|line| line[field].clone()).collect()
    };
    assert_eq!(list("sessions", "subscriber"), ["alice", "bob", "carol"]);
    assert_eq!(list("subscriber list", "failed_logins"), [0, 0, 0, 2]);

    let (home, nas) = (lab.run(&file), Station::default());
    let class = format!("Diameter/{}", list("sessions", "session_id")[0].as_str().unwrap());
    let describe = |packet: Packet, user: &str| {
        packet
            .with(kind::NAS_IDENTIFIER, "nas")
            .with(kind::CALLING_STATION_ID, user)
            .with(kind::CALLED_STATION_ID, "internet")
    };
    let report = |status, user: &str, seconds, octets: u64| {
        let record = describe(Packet::record(status, user, user), user)
            .number(kind::ACCT_SESSION_TIME, seconds)
            .number(kind::ACCT_INPUT_OCTETS, octets as u32);
        let record = if user == "alice" {
            record.with(kind::CLASS, &class).number(kind::ACCT_INPUT_GIGAWORDS, 0)
        } else {
            record
        };
        nas.ask(home.radius("acct"), &record);
    };
    let log_in = |user: &str, station: &str| {
        nas.ask(home.radius("auth"), &describe(Packet::login(user, "x"), station))
    };
    assert_eq!(log_in("bob", "another").code, code::REJECT);
    assert_eq!(log_in("dave", "dave").get(kind::FRAMED_IP_ADDRESS), Some(&[10, 64, 0, 3][..]));
    // The Interims are sent again, and the Accounting-On is for another APN.
    let usage = [("alice", 1000, 3000), ("bob", 10, 20), ("carol", 4_000_000_000, 5_000_000_000)];
    usage.iter().for_each(|(user, octets, _)| report(status::INTERIM, user, 60, *octets));
    assert_eq!(list("accounting export", "id").len(), 6);
    let restart =
        Packet::request(code::ACCOUNTING_REQUEST).number(kind::ACCT_STATUS_TYPE, status::ON);
    let restart = restart.with(kind::NAS_IDENTIFIER, "nas").with(kind::CALLED_STATION_ID, "mms");
    usage[1..2].iter().for_each(|(user, _, octets)| report(status::STOP, user, 120, *octets));
    nas.ask(home.radius("acct"), &restart);
    assert_eq!(list("leases", "subscriber"), ["alice", "carol", "dave"]);

    [usage[0], usage[2]]
        .iter()
        .for_each(|(user, _, octets)| report(status::STOP, user, 120, *octets));
    assert_eq!(
        [list("sessions", "subscriber"), list("leases", "subscriber")],
        [["dave"], ["dave"]]
    );
    assert_eq!(list("subscriber list", "failed_logins"), [0; 4]);
    let total = |field| list("report", field).iter().map(|sum| sum.as_u64().unwrap()).sum::<u64>();
    assert_eq!(["sessions", "seconds", "input_octets"].map(total), [3, 360, 5_000_003_020]);
}

#[test]
fn sessions_that_are_open_across_the_upgrade_end_and_are_billed_in_sqlite() {
    let lab = Lab::default();
    lab.write("state/home.sqlite", include_bytes!("../fixtures/schema-1-radius.sqlite"));
    assert_open_sessions_end_and_are_billed(&lab, "");
}

#[test]
#[ignore = "needs PostgreSQL; run tests/interop/run"]
fn sessions_that_are_open_across_the_upgrade_end_and_are_billed_in_postgres() {
    let (lab, database) = (Lab::default(), Postgres::start(&[]));
    database.sql(include_str!("../fixtures/schema-1-radius.sql"));
    assert_open_sessions_end_and_are_billed(&lab, &format!("store = '{}'", database.url()));
}

#[test]
fn a_store_that_an_earlier_release_has_open_is_not_upgraded_under_it() {
    let lab = Lab::default();
    let path = lab.write("state/home.sqlite", include_bytes!("../fixtures/schema-1.sqlite"));
    let (file, earlier) = (configure(&lab, ""), rusqlite::Connection::open(path).unwrap());
    earlier.pragma_update(None, "journal_mode", "WAL").unwrap();
    let version = || earlier.pragma_query_value(None, "user_version", |row| row.get::<_, i64>(0));
    assert_eq!(version().unwrap(), 1);
    let outcome = lab.try_caliper(&format!("report -c {file}"));
    assert!(
        outcome.status == 1 && outcome.stderr.contains("an earlier release is still using it"),
        "{outcome:?}"
    );
    assert_eq!(version().unwrap(), 1);
    drop(earlier);
    std::thread::scope(|scope| {
        (0..3).for_each(|_| drop(scope.spawn(|| lab.caliper(&format!("report -c {file}")))));
    });
}

#[test]
#[ignore = "needs PostgreSQL; run tests/interop/run"]
fn a_command_does_not_upgrade_postgres_under_an_earlier_release() {
    let (lab, database) = (Lab::default(), Postgres::start(&[]));
    database.sql(include_str!("../fixtures/schema-1.sql"));
    let file = configure(&lab, &format!("store = '{}'", database.url()));
    let url = format!("{}?application_name=caliper", database.url());
    let _earlier =
        crate::support::process::Process::spawn(std::process::Command::new("psql").args([
            "-X",
            "-c",
            "SELECT pg_sleep(600)",
            &url,
        ]));
    crate::support::wait_until("its connection", || {
        database.sql("SELECT COUNT(*) FROM pg_stat_activity WHERE application_name = 'caliper'")
            == "1"
    });
    let outcome = lab.try_caliper(&format!("report -c {file}"));
    assert!(outcome.stderr.contains("an earlier release is still using it"), "{outcome:?}");
    lab.run(&file);
    assert_eq!(database.sql("SELECT version FROM caliper_schema"), "2");
}
