//! The home server: logins, sessions and accounting.

use caliper::diameter::values::accounting_record_type::{
    INTERIM_RECORD, START_RECORD, STOP_RECORD,
};
use caliper::diameter::{Flags, Message, MessageBuilder, application, avp, command, result};
use serde_json::Value;

use super::*;
use crate::support::process::Signal;
use crate::support::script::Script;

const FILE: &str = "server.home.example.toml";

fn start(lab: &Lab, settings: &str) -> Node {
    let home = lab.node(SERVER, ANY_PORT, &format!("{settings}\n[home]\nsession_timeout = '1h'\n{VISITORS}[[peer]]\nidentity = '*.other.example'\nplain_from = ['127.0.0.1']"));
    lab.write(
        "subscribers.csv",
        "name,password,address\nalice,wonderland,10.64.0.7\nbari,bari,\nsim,,\n",
    );
    lab.caliper(&format!("subscriber import subscribers.csv -c {FILE}"));
    home
}

/// Runs `caliper send`, and gives the answer as JSON.
fn send(lab: &Lab, home: &Node, arguments: &str) -> Value {
    lab.try_caliper(&format!("send --json --connect {} {arguments}", home.urls[0])).json().remove(0)
}

fn value<'a>(answer: &'a Value, name: &str) -> &'a Value {
    let found = answer["avps"].as_array().unwrap().iter().find(|avp| avp["name"] == name);
    found.map_or(&Value::Null, |avp| &avp["value"])
}

fn records(lab: &Lab) -> Vec<Value> {
    lab.caliper(&format!("accounting export --json -c {FILE}")).json()
}

fn acr(nas: &Wire, session: &str, kind: i32, number: u32) -> MessageBuilder {
    let mut acr =
        nas.request(command::ACCOUNTING, application::BASE_ACCOUNTING, session, "home.example");
    acr.put(avp::ACCOUNTING_RECORD_TYPE, kind).put(avp::ACCOUNTING_RECORD_NUMBER, number);
    acr
}

#[test]
fn only_the_right_password_logs_in() {
    let lab = Lab::default();
    let home = start(&lab, "");
    let chap = "User-Name=bari CHAP-Auth.CHAP-Algorithm=5 CHAP-Auth.CHAP-Ident=0x01";
    let response = "CHAP-Auth.CHAP-Response=0xc4f675b7744634d182ed1c5d106a5ebd";
    let challenge = "CHAP-Challenge=0x235bf9f128a2b5732de970f633302c78";
    for (avps, code) in [
        ("User-Name=alice@HOME.example User-Password=wonderland", 2001),
        ("User-Name=alice User-Password=wonderland 9999=ignored", 2001),
        (&format!("{chap} {response} {challenge}"), 2001),
        (&format!("{chap} {response} CHAP-Challenge=other"), 4001),
        (&format!("{chap} {response}"), 5005),
        (&format!("{chap} {challenge}"), 5005),
        (&format!("{chap} CHAP-Auth.CHAP-Response= {challenge}"), 5004),
        (&format!("{chap} {response} {challenge} User-Password=bari"), 5007),
        ("User-Name=alice User-Password=wonderlan", 4001),
        ("User-Name=alice User-Password=", 4001),
        ("User-Name=Alice User-Password=wonderland", 4001),
        ("User-Name=alice", 4001),
        ("User-Password=wonderland", 4001),
        ("User-Name=sim User-Password=", 4001),
        ("User-Name=nobody User-Password=wonderland", 4001),
        (
            "User-Name=alice@other.example User-Password=wonderland Destination-Realm=home.example",
            4001,
        ),
        ("User-Name=alice Auth-Request-Type=AUTHORIZE_ONLY", 5003),
        ("User-Name=alice User-Password=wonderland 9999!=unknown", 5001),
    ] {
        let answer = send(&lab, &home, &format!("AAR {avps}"));
        assert_eq!(answer["result_code"], code, "{avps}");
        assert_eq!(answer["avps"][0]["name"], "Session-Id");
    }
}

#[test]
fn an_accept_carries_the_address_and_honours_the_hints() {
    let lab = Lab::default();
    let home = start(&lab, "");
    let login = |more: &str| {
        send(&lab, &home, &format!("AAR User-Name=alice User-Password=wonderland {more}"))
    };
    let plain = login("");
    assert_eq!(
        (value(&plain, "Framed-IP-Address"), value(&plain, "Session-Timeout")),
        (&"10.64.0.7".into(), &3600.into())
    );
    let hinted = login("Session-Timeout=60 Authorization-Lifetime=90");
    assert_eq!(
        (value(&hinted, "Session-Timeout"), value(&hinted, "Authorization-Lifetime")),
        (&60.into(), &60.into())
    );
    assert!(value(&login("Auth-Request-Type=AUTHENTICATE_ONLY"), "Framed-IP-Address").is_null());
}

#[test]
fn a_session_survives_a_crash_and_only_its_own_realm_can_touch_it() {
    let lab = Lab::default();
    let login = "AAR Session-Id=s User-Name=alice User-Password=wonderland";
    assert_eq!(send(&lab, &start(&lab, ""), login)["result_code"], 2001);
    let home = lab.run(FILE);
    for (request, code) in [
        ("STR Session-Id=s --identity nas.other.example", 5002),
        (&*format!("{login} --identity nas.other.example"), 2001),
        ("STR Session-Id=s --identity nas.other.example", 2001),
        ("AAR Session-Id=s Auth-Request-Type=AUTHORIZE_ONLY User-Name=alice", 2001),
        ("STR Session-Id=s", 2001),
        ("STR Session-Id=s", 5002),
        (login, 2001),
        ("AAR Session-Id=s User-Name=alice User-Password=wrong", 4001),
        ("AAR Session-Id=s Auth-Request-Type=AUTHORIZE_ONLY", 5003),
        ("STR Session-Id=s", 2001),
        (login, 2001),
        (
            "AAR Session-Id=s Auth-Request-Type=AUTHORIZE_ONLY User-Name=alice User-Password=wrong",
            4001,
        ),
        (&format!("{login} Authorization-Lifetime=0"), 2001),
        ("AAR Session-Id=s Auth-Request-Type=AUTHORIZE_ONLY", 5003),
        ("STR Session-Id=s", 2001),
        (&format!("{login} Auth-Session-State=NO_STATE_MAINTAINED"), 2001),
        ("STR Session-Id=s", 5002),
    ] {
        assert_eq!(send(&lab, &home, request)["result_code"], code, "{request}");
    }
}

#[test]
fn a_wrong_m_bit_is_refused_unless_the_setting_lets_it_pass() {
    for (setting, code) in [("", 3009), ("ignore_wrong_m_bit = true", 2001)] {
        let lab = Lab::default();
        assert_eq!(
            send(&lab, &start(&lab, setting), "AAR 1=alice User-Password=wonderland")["result_code"],
            code
        );
    }
}

#[test]
fn a_retransmission_on_a_second_connection_is_answered_again_and_applied_once() {
    let lab = Lab::default();
    let home = start(&lab, "");
    assert_eq!(
        send(&lab, &home, "AAR Session-Id=s User-Name=bari User-Password=bari")["result_code"],
        2001
    );
    let (mut nas, mut agent) =
        (Wire::open(home.address(), NAS), Wire::open(home.address(), "agent.visited.example"));
    let mut termination =
        nas.request(command::SESSION_TERMINATION, application::NASREQ, "s", "home.example");
    termination.put(avp::AUTH_APPLICATION_ID, application::NASREQ).put(avp::TERMINATION_CAUSE, 1);
    for request in [acr(&nas, "s", START_RECORD, 0), termination] {
        let first = nas.ask(&request.clone().build().unwrap());
        let mut again = request;
        again.add_flags(Flags::RETRANSMITTED);
        let mut again = again.build().unwrap().as_bytes().to_vec();
        again[12..16].copy_from_slice(&77u32.to_be_bytes());
        let second = agent.ask(&Message::parse(again).unwrap());
        assert_eq!((second.result_code(), second.header().hop_by_hop), (Some(result::SUCCESS), 77));
        assert_eq!(second.as_bytes()[16..], first.as_bytes()[16..]);
    }
    assert_eq!(records(&lab).len(), 1);
}

#[test]
fn a_record_sent_anew_is_stored_once_but_one_that_only_reuses_its_number_is_kept() {
    let lab = Lab::default();
    let home = start(&lab, "");
    let mut nas = Wire::open(home.address(), NAS);
    for (kind, octets, delay) in [
        (INTERIM_RECORD, 10, 0),
        (INTERIM_RECORD, 10, 5),
        (INTERIM_RECORD, u64::MAX, 0),
        (STOP_RECORD, u64::MAX, 0),
        (STOP_RECORD, 11, 0),
    ] {
        let mut record = acr(&nas, "s", kind, 1);
        record.put(avp::ACCOUNTING_INPUT_OCTETS, octets).put(avp::ACCT_DELAY_TIME, delay);
        let answer = nas.ask(&record.build().unwrap());
        assert_eq!(
            (answer.result_code(), answer.get(avp::ACCOUNTING_RECORD_TYPE)),
            (Some(2001), Some(kind))
        );
    }
    let summary = |record: &Value| {
        format!(
            "{} {} {}",
            record["record_type"].as_str().unwrap(),
            record["input_octets"],
            record["reuses_number"]
        )
    };
    assert_eq!(
        records(&lab).iter().map(summary).collect::<Vec<_>>(),
        [
            "INTERIM_RECORD 10 false",
            "INTERIM_RECORD 18446744073709551615 true",
            "STOP_RECORD 18446744073709551615 true"
        ]
    );
}

#[test]
fn an_asr_or_a_rar_leaves_by_the_agent_that_brought_the_session() {
    let (lab, far) = (Lab::default(), Script { identity: "nas.far.example".to_owned() });
    let home = start(&lab, "");
    let (mut agent, mut other) =
        (Wire::open(home.address(), "agent.visited.example"), Wire::open(home.address(), NAS));
    let mut login = far.aar("s");
    login.put(avp::USER_NAME, "alice").put(avp::USER_PASSWORD, b"wonderland");
    assert_eq!(agent.ask(&login.build().unwrap()).result_code(), Some(result::SUCCESS));
    for (verb, command, code, status, sessions) in [
        ("reauthorize alice", command::RE_AUTH, result::LIMITED_SUCCESS, 0, 1),
        ("disconnect --session s", command::ABORT_SESSION, result::UNABLE_TO_COMPLY, 1, 1),
        ("disconnect alice@home.example", command::ABORT_SESSION, result::SUCCESS, 0, 0),
    ] {
        let (request, outcome) = std::thread::scope(|scope| {
            let outcome =
                scope.spawn(|| lab.try_caliper(&format!("{verb} --json --admin {}", home.admin)));
            (agent.serve(code), outcome.join().unwrap())
        });
        assert_eq!(
            (request.header().command, request.get(avp::DESTINATION_HOST)),
            (command, Some("nas.far.example"))
        );
        assert_eq!((outcome.status, &outcome.json()[0]["result_code"]), (status, &code.into()));
        assert_eq!(lab.caliper(&format!("sessions --json -c {FILE}")).json().len(), sessions);
    }
    other.assert_quiet();
    let mut end =
        far.request(command::SESSION_TERMINATION, application::NASREQ, "s", "home.example");
    end.put(avp::AUTH_APPLICATION_ID, application::NASREQ).put(avp::TERMINATION_CAUSE, 1);
    assert_eq!(other.ask(&end.build().unwrap()).result_code(), Some(result::SUCCESS));
    assert!(
        lab.try_caliper(&format!("disconnect alice --admin {}", home.admin))
            .stderr
            .contains("alice has no session")
    );
}

#[test]
fn a_disconnect_is_carried_through_when_its_caller_has_gone() {
    let lab = Lab::default();
    let home = start(&lab, "");
    let mut nas = Wire::open(home.address(), NAS);
    assert_eq!(nas.ask(&support::cms::good_login(&nas)).result_code(), Some(result::SUCCESS));
    let caller = support::process::Process::spawn(
        &mut lab.command(&format!("disconnect alice --admin {}", home.admin)),
    );
    let abort = nas.receive();
    drop(caller);
    assert_eq!(home.get("/healthz").0, 200);
    nas.send(&nas.answer(&abort, result::SUCCESS).build().unwrap());
    support::wait_until("its end", || {
        lab.caliper(&format!("sessions --json -c {FILE}")).json().is_empty()
    });
}

#[test]
fn a_session_whose_client_is_gone_is_ended_by_force() {
    let lab = Lab::default();
    let home = start(&lab, "");
    send(&lab, &home, "AAR User-Name=alice User-Password=wonderland");
    for (option, status) in [("", 1), ("--force", 0)] {
        let outcome = lab.try_caliper(&format!("disconnect alice {option} --admin {}", home.admin));
        assert!(
            outcome.status == status && outcome.stdout.contains("3002 UNABLE_TO_DELIVER"),
            "{outcome:?}"
        );
    }
    assert!(lab.caliper(&format!("sessions --json -c {FILE}")).json().is_empty());
}

#[test]
fn a_record_that_cannot_be_stored_gets_a_transient_failure_and_service_resumes() {
    let lab = Lab::default();
    let home = start(&lab, "");
    let mut nas = Wire::open(home.address(), NAS);
    let database = rusqlite::Connection::open(lab.dir().join("state/home.sqlite")).unwrap();
    database.execute_batch("CREATE TRIGGER full BEFORE INSERT ON accounting BEGIN SELECT RAISE(FAIL, 'disk full'); END").unwrap();
    let record = acr(&nas, "s", START_RECORD, 0).build().unwrap();
    assert_eq!(nas.ask(&record).result_code(), Some(result::OUT_OF_SPACE));
    home.process.wait_for_line("the store failed: disk full");
    database.execute_batch("DROP TRIGGER full").unwrap();
    assert_eq!(nas.ask(&record).result_code(), Some(result::SUCCESS));
    assert_eq!(records(&lab).len(), 1);
}

#[test]
fn no_password_reaches_a_log_a_listing_or_an_export() {
    let lab = Lab::default();
    let mut home = start(&lab, "[log]\nlevel = 'debug'");
    for request in [
        "AAR User-Password=wonderland",
        "AAR User-Password=wonderland!",
        "AAR 2=wonderland",
        "ACR User-Password=wonderland",
    ] {
        send(&lab, &home, &format!("{request} User-Name=alice"));
    }
    home.process.signal(Signal::TERM);
    home.process.wait();
    let listing = lab.caliper(&format!("subscriber list --json -c {FILE}")).stdout;
    for text in [home.process.output(), listing, records(&lab)[0].to_string()] {
        assert!(
            text.contains("alice")
                && !text.contains("wonderland")
                && !text.contains(&hex::encode("wonderland")),
            "{text}"
        );
    }
    assert!(value(&records(&lab)[0], "User-Password").is_null());
}
