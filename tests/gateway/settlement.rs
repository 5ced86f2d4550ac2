//! What a NAS's records come to, at a node with both `[radius]` and `[home]`.

use super::home::{FILE, Home};
use super::*;

fn at(time: u32, status: u32, seconds: u32) -> Packet {
    let record = Packet::record(status, "al", "1").number(kind::EVENT_TIMESTAMP, time);
    record.number(kind::ACCT_SESSION_TIME, seconds).number(kind::ACCT_INPUT_OCTETS, seconds * 10)
}

/// Sessions and seconds.
fn totals(home: &Home) -> [u64; 2] {
    let usage = home.json("report --by year");
    ["sessions", "seconds"].map(|field| usage.iter().map(|row| row[field].as_u64().unwrap()).sum())
}

#[test]
fn usage_is_summed_once_whatever_order_and_however_often_the_records_come() {
    let home = Home::new("", "name\n");
    let record = |status, session: &str, seconds: u32, at: u32| {
        let record = Packet::record(status, "=al", session)
            .number(kind::ACCT_SESSION_TIME, seconds)
            .number(kind::EVENT_TIMESTAMP, at);
        record
            .number(kind::ACCT_INPUT_OCTETS, seconds * 10)
            .number(kind::ACCT_INPUT_GIGAWORDS, 1)
            .number(kind::ACCT_OUTPUT_OCTETS, seconds)
    };
    for request in [
        Packet::record(status::START, "=al", "1"),
        record(status::INTERIM, "1", 20, 1020),
        record(status::STOP, "1", 30, 1030),
        record(status::STOP, "1", 30, 1030).number(kind::ACCT_DELAY_TIME, 5),
        record(status::INTERIM, "1", 10, 1010),
        // The NAS has restarted, and uses the id again.
        record(status::STOP, "1", 5, 2005),
        record(status::INTERIM, "2", 100, 3000),
    ] {
        home.ask(&request);
    }
    assert_eq!(home.json("accounting export").len(), 6);
    let usage = home.json("report --by year");
    let total = |field: &str| usage.iter().map(|row| row[field].as_u64().unwrap()).sum::<u64>();
    assert_eq!(
        ["sessions", "seconds", "input_octets", "output_octets"].map(total),
        [3, 135, 3 << 32 | 1350, 135]
    );
    assert_eq!(usage[0]["visited_realm"], "home.example");

    let csv = |command: &str| home.lab.caliper(&format!("{command} --csv -c {FILE}")).stdout;
    assert!(csv("report").starts_with(
        "period,visited_realm,sessions,seconds,input_octets,output_octets,records\n20"
    ));
    let export = csv("accounting export");
    let users: Vec<_> = csv::Reader::from_reader(export.as_bytes())
        .deserialize()
        .map(|row: csv::Result<std::collections::HashMap<String, String>>| {
            row.unwrap()["user_name"].clone()
        })
        .collect();
    assert_eq!(users, ["'=al"; 6]);
}

#[test]
fn a_login_in_mid_session_neither_doubles_the_usage_nor_leaves_a_session_behind() {
    let home = Home::new("", "name,password\nal,x\n");
    let first = home.ask(&Packet::login("al", "x"));
    for record in [at(1000, status::START, 0), at(4600, status::INTERIM, 3600)] {
        home.ask(&record.echoing(kind::CLASS, &first));
    }
    let second = home.ask(&Packet::login("al", "x"));
    home.ask(&at(4700, status::STOP, 3700).echoing(kind::CLASS, &second));
    assert_eq!(totals(&home), [1, 3700]);
    support::wait_until("both STRs", || home.json("sessions").is_empty());

    // The same Acct-Session-Id again, and this time it is a new session.
    let third = home.ask(&Packet::login("al", "x"));
    home.ask(&at(9000, status::STOP, 4000).echoing(kind::CLASS, &third));
    assert_eq!(totals(&home), [2, 7700]);
}

#[test]
fn an_id_that_is_used_again_is_told_from_a_record_that_is_late_or_repeated() {
    use status::{INTERIM, START, STOP};
    let cases: [(&[_], _); 5] = [
        // A crash, which leaves no Stop.
        (
            &[(1000, START, 0), (4600, INTERIM, 3600), (5000, START, 0), (5600, STOP, 600)],
            [2, 4200],
        ),
        (&[(1000, START, 0), (1060, INTERIM, 60), (5000, START, 0), (5600, STOP, 600)], [2, 660]),
        // A Stop that is sent again with a new time.
        (&[(1000, START, 0), (1020, STOP, 20), (1050, STOP, 20)], [1, 20]),
        // A Start that is stamped when it is sent again.
        (
            &[(1060, INTERIM, 60), (1070, START, 0), (1120, INTERIM, 120), (1130, STOP, 130)],
            [1, 130],
        ),
        (&[(1000, START, 0), (1020, STOP, 20), (1030, START, 0), (1050, STOP, 20)], [2, 40]),
    ];
    for (records, expected) in cases {
        let home = Home::new("", "name\n");
        records
            .iter()
            .for_each(|&(time, status, seconds)| _ = home.ask(&at(time, status, seconds)));
        assert_eq!(totals(&home), expected, "{records:?}");
    }
}

#[test]
fn a_stop_without_class_frees_the_cap_after_a_restart_and_its_repeat_spares_the_next_session() {
    let mut home = Home::new("", "name,password,max_sessions\nal,x,1\n");
    assert!(home.accepts("al", "x"));
    home.node = home.lab.run(FILE);
    assert!(!home.accepts("al", "x"));
    home.ask(&at(1020, status::STOP, 20));
    assert!(home.accepts("al", "x"));
    home.ask(&at(1020, status::STOP, 20).number(kind::ACCT_DELAY_TIME, 0));
    assert!(!home.accepts("al", "x"));
}

#[test]
fn a_state_is_of_no_use_to_another_client() {
    let other = format!(
        "authorization_lifetime = '1h'\n[[radius.client]]\nname = 'other'\naddress = '127.0.0.2'\nsecret = '{SECRET}'"
    );
    let mut home = Home::new(&other, "name,password\nal,x\n");
    let accept = home.ask(&Packet::login("al", "x"));
    let request = || {
        Packet::request(code::ACCESS_REQUEST)
            .number(kind::SERVICE_TYPE, 17)
            .echoing(kind::STATE, &accept)
    };
    // After the restart it is the home server that knows.
    for _ in 0..2 {
        assert_eq!(
            Station::on("127.0.0.2:0").ask(home.node.radius("auth"), &request()).code,
            code::REJECT
        );
        home.node = home.lab.run(FILE);
    }
    assert_eq!(home.ask(&request()).code, code::ACCEPT);
}

#[test]
fn interims_of_one_second_that_differ_in_any_attribute_are_all_stored() {
    let home = Home::new("", "name\n");
    let (prefix, delegated) =
        ([0, 64, 0x20, 1, 0xd, 0xb8, 0, 0, 0, 1], [0, 48, 0x20, 1, 0xd, 0xb8, 0, 2]);
    let interim = || at(1060, status::INTERIM, 60);
    for delay in [0, 5] {
        for record in
            [interim(), interim().with(97, prefix), interim().with(97, prefix).with(123, delegated)]
        {
            home.ask(&record.number(kind::ACCT_DELAY_TIME, delay));
        }
    }
    assert_eq!((home.json("accounting export").len(), home.bill()), (3, [1, 600]));
}

#[test]
fn a_session_is_billed_once_while_its_nas_or_user_name_changes() {
    for returns_class in [true, false] {
        let home = Home::new("", "name,password\nal,x\n");
        let accept = home.ask(&Packet::login("al", "x"));
        for (step, user, nas) in [(1, "al", "ap1"), (2, "al", "ap2"), (3, "al@home.example", "ap2")]
        {
            let record =
                Packet::record(if step < 3 { status::INTERIM } else { status::STOP }, user, "1")
                    .with(kind::NAS_IDENTIFIER, nas)
                    .number(kind::ACCT_SESSION_TIME, 60 * step)
                    .number(kind::ACCT_INPUT_OCTETS, 1000 * step);
            home.ask(&if returns_class {
                record.echoing(kind::CLASS, &accept)
            } else {
                record.with(kind::CALLING_STATION_ID, "phone")
            });
        }
        assert_eq!(home.bill(), [1, 3000], "{returns_class}");
    }
}

#[test]
fn a_counter_that_wraps_is_billed_whole_unless_the_nas_sends_gigawords() {
    for (has_gigawords, billed) in [(false, 5_000_000_000), (true, 4_000_000_000)] {
        let home = Home::new("", "name\n");
        for (status, seconds, octets) in [
            (status::INTERIM, 600, 4_000_000_000_u64),
            (status::INTERIM, 1200, 4_500_000_000),
            (status::STOP, 1800, 5_000_000_000),
        ] {
            let record = Packet::record(status, "al", "1")
                .number(kind::ACCT_SESSION_TIME, seconds)
                .number(kind::ACCT_INPUT_OCTETS, octets as u32);
            home.ask(&if has_gigawords {
                record.number(kind::ACCT_INPUT_GIGAWORDS, 0)
            } else {
                record
            });
        }
        assert_eq!(home.bill(), [1, billed]);
    }
}

#[test]
fn an_interim_that_is_stamped_anew_after_its_stop_adds_nothing() {
    let home = Home::new("", "name\n");
    for (time, status, seconds) in
        [(1060, status::INTERIM, 60), (1100, status::STOP, 100), (1300, status::INTERIM, 60)]
    {
        home.ask(&at(time, status, seconds));
    }
    assert_eq!(totals(&home), [1, 100]);
}

#[test]
fn an_interim_in_the_second_of_its_start_is_not_billed_twice() {
    let home = Home::new("", "name\n");
    home.ask(&at(1000, status::START, 0));
    let first = Packet::record(status::INTERIM, "al", "1").number(kind::EVENT_TIMESTAMP, 1000);
    home.ask(&first.number(kind::ACCT_SESSION_TIME, 0).number(kind::ACCT_INPUT_OCTETS, 5));
    home.ask(&at(1002, status::STOP, 1));
    assert_eq!(home.bill(), [1, 10]);
}
