//! A node with both `[radius]` and `[home]`: the home server's policies as a NAS meets them.

use serde_json::Value;

use super::*;

pub const FILE: &str = "server.home.example.toml";
const PROFILES: &str = "
[[home.profile]]
name = 'gold'
max_sessions = 1
reply = { Filter-Id = ['a', 'b'], Idle-Timeout = 300, Session-Timeout = 600 }
";

pub struct Home {
    nas: Station,
    pub node: Node,
    pub lab: Lab,
}

impl Home {
    /// `keys` go on from within `[home]`.
    pub fn new(keys: &str, subscribers: &str) -> Self {
        let lab = Lab::default();
        let node = lab.run(&Self::configure(&lab, keys));
        lab.write("subscribers.csv", subscribers);
        lab.caliper(&format!("subscriber import subscribers.csv -c {FILE}"));
        Self { nas: Station::default(), node, lab }
    }

    pub fn configure(lab: &Lab, keys: &str) -> String {
        lab.configure(
            SERVER,
            &[],
            &format!("[timers]\n{SLOW_TIMERS}{}[home]\n{keys}", radius_section("", "")),
        )
    }

    pub fn ask(&self, request: &Packet) -> Packet {
        self.nas.ask(
            self.node.radius(if request.code == code::ACCESS_REQUEST { "auth" } else { "acct" }),
            request,
        )
    }

    /// The same from another address.
    pub fn ask_from(&self, address: &str, request: &Packet) -> Packet {
        let port = if request.code == code::ACCESS_REQUEST { "auth" } else { "acct" };
        Station::on(&format!("{address}:0")).ask(self.node.radius(port), request)
    }

    /// One field of each live session.
    pub fn sessions(&self, field: &str) -> Vec<Value> {
        self.json("sessions").iter().map(|session| session[field].clone()).collect()
    }

    /// Sessions and input octets.
    pub fn bill(&self) -> [u64; 2] {
        let rows = self.json("report --by year");
        ["sessions", "input_octets"]
            .map(|field| rows.iter().map(|row| row[field].as_u64().unwrap()).sum())
    }

    pub fn accepts(&self, user: &str, password: &str) -> bool {
        self.ask(&Packet::login(user, password)).code == code::ACCEPT
    }

    pub fn json(&self, command: &str) -> Vec<Value> {
        self.lab.caliper(&format!("{command} --json -c {FILE}")).json()
    }
}

#[test]
fn our_realm_and_names_without_one_are_served_with_pap_and_chap() {
    let home = Home::new("", "name,password\nbari,bari\n");
    assert_eq!(
        ["bari", "bari@HOME.example", "bari@other.example", "barry"]
            .map(|user| home.accepts(user, "bari")),
        [true, true, false, false]
    );
    let [challenge, response] =
        ["235bf9f128a2b5732de970f633302c78", "01c4f675b7744634d182ed1c5d106a5ebd"]
            .map(|text| hex::decode(text).unwrap());
    let chap = || {
        Packet::request(code::ACCESS_REQUEST)
            .with(kind::USER_NAME, "bari")
            .with(kind::CHAP_PASSWORD, &response)
    };
    let requests = [
        chap().with(kind::CHAP_CHALLENGE, &challenge),
        Packet { authenticator: challenge.try_into().unwrap(), ..chap() },
        chap(),
    ];
    assert_eq!(
        requests.map(|request| home.ask(&request).code),
        [code::ACCEPT, code::ACCEPT, code::REJECT]
    );
}

#[test]
fn a_subscribers_reply_attributes_replace_those_of_its_profile_and_a_reload_changes_that() {
    let home = Home::new(
        PROFILES,
        "name,password,profile,max_sessions,reply\nal,x,gold,9,\"Idle-Timeout=5; Cisco-AVPair='a,b'\"\n",
    );
    let reply = home.ask(&Packet::login("al", "x"));
    assert_eq!(
        (reply.all(kind::FILTER_ID), reply.all(kind::IDLE_TIMEOUT)),
        (vec![&b"a"[..], b"b"], vec![&[0, 0, 0, 5][..]])
    );
    assert_eq!(
        (reply.integer(kind::SESSION_TIMEOUT), reply.get(kind::VENDOR_SPECIFIC)),
        (Some(600), Some(&b"\0\0\0\x09\x01\x05a,b"[..]))
    );
    for (keys, filters) in
        [(&*PROFILES.replace("['a', 'b']", "'c'"), Some(vec![b"c".to_vec()])), ("", None)]
    {
        Home::configure(&home.lab, keys);
        home.lab.caliper(&format!("reload --admin {}", home.node.admin));
        let reply = home.ask(&Packet::login("al", "x"));
        assert_eq!(
            (reply.code == code::ACCEPT).then(|| reply
                .all(kind::FILTER_ID)
                .into_iter()
                .map(Vec::from)
                .collect()),
            filters
        );
    }
    home.node.process.wait_for_line("the subscriber's profile is not in the configuration");
}

#[test]
fn a_disabled_or_expired_subscriber_is_told_so_only_after_the_right_password() {
    let soon = jiff::Timestamp::now() + jiff::SignedDuration::from_secs(1000);
    let home = Home::new(
        "",
        &format!(
            "name,password,disabled,expires\noff,x,Yes,\nold,x,,2020-01-01\nsoon,x,no,{soon}\n"
        ),
    );
    for (user, password, told) in [
        ("off", "x", Some("the account is disabled")),
        ("old", "x", Some("the account has expired")),
        ("off", "y", None),
    ] {
        let reply = home.ask(&Packet::login(user, password));
        assert_eq!((reply.code, reply.text(kind::REPLY_MESSAGE)), (code::REJECT, told));
    }
    assert!(
        home.ask(&Packet::login("soon", "x"))
            .integer(kind::SESSION_TIMEOUT)
            .is_some_and(|left| left <= 1000)
    );
    home.json("subscriber add off --update --disabled=no");
    assert!(home.accepts("off", "x"));
}

#[test]
fn a_cap_is_freed_by_a_stop_a_restart_or_the_same_device_and_not_spent_by_a_renewal() {
    let home = Home::new(
        &format!("authorization_lifetime = '5m'\ndefault_profile = 'gold'{PROFILES}"),
        "name,password\nal,x\n",
    );
    let from = |station: &str| Packet::login("al", "x").with(kind::CALLING_STATION_ID, station);
    let first = home.ask(&from("one"));
    assert_eq!(
        [kind::SESSION_TIMEOUT, kind::TERMINATION_ACTION].map(|kind| first.integer(kind)),
        [Some(300), Some(1)]
    );
    assert_eq!(
        home.ask(&from("two")).text(kind::REPLY_MESSAGE),
        Some("the account has as many sessions as it may, 1")
    );
    assert_eq!(
        home.ask(&Packet::login("al", "x").echoing(kind::STATE, &first)).get(kind::CLASS),
        first.get(kind::CLASS)
    );

    let again = home.ask(&from("one"));
    assert!(again.code == code::ACCEPT && home.json("sessions").len() == 1);
    home.ask(&Packet::record(status::STOP, "al", "1").echoing(kind::CLASS, &again));
    assert_eq!(
        [from("two"), from("three")].map(|request| home.ask(&request).code),
        [code::ACCEPT, code::REJECT]
    );

    let on =
        || Packet::request(code::ACCOUNTING_REQUEST).number(kind::ACCT_STATUS_TYPE, status::ON);
    home.ask(&on().with(kind::NAS_IP_ADDRESS, [10, 0, 0, 1]));
    home.ask(&on().number(kind::ACCT_DELAY_TIME, 3600));
    assert_eq!(home.json("sessions al")[0]["calling_station_id"], "two");
    home.ask(&on());
    assert_eq!(home.ask(&from("three")).code, code::ACCEPT);
    assert_eq!(home.json("accounting export").last().unwrap()["nas_event"], "Accounting-On");
}

#[test]
fn a_new_cap_counts_the_sessions_that_began_before_it() {
    let home = Home::new("", "name,password\nal,x\nbo,x\n");
    assert!(home.accepts("al", "x") && home.accepts("bo", "x"));
    home.json("subscriber add al --update --max-sessions 1");
    assert!(!home.accepts("al", "x"));
    Home::configure(&home.lab, &format!("default_profile = 'gold'{PROFILES}"));
    home.lab.caliper(&format!("reload --admin {}", home.node.admin));
    assert!(!home.accepts("bo", "x"));
}

#[test]
fn a_session_is_over_when_its_lifetime_and_grace_have_run_out() {
    let home = Home::new(
        "authorization_lifetime = '1s'\ngrace = '2s'",
        "name,password,max_sessions\nal,x,1\n",
    );
    let started = std::time::Instant::now();
    assert!(home.accepts("al", "x"));
    support::wait_until("the session to end", || home.json("sessions").is_empty());
    assert!(started.elapsed().as_secs() >= 2 && home.accepts("al", "x"));
}

#[test]
fn a_hashed_password_serves_pap_and_is_all_that_is_stored() {
    let home = Home::new("", "name,password_hash\nsha,{SHA}W6ph5Mm5Pz8GgiULbPgzG37mj9g=\n");
    assert_eq!(
        home.json("subscriber add al --password wonderland --hash")[0]["credentials"][0],
        "password_hash"
    );
    assert_eq!(
        [("al", "wonderland"), ("al", "wonderlan"), ("sha", "password"), ("sha", "x")]
            .map(|(user, password)| home.accepts(user, password)),
        [true, false, true, false]
    );
    let chap = Packet::request(code::ACCESS_REQUEST)
        .with(kind::USER_NAME, "al")
        .with(kind::CHAP_PASSWORD, [0; 17]);
    assert_eq!(home.ask(&chap).code, code::REJECT);
    home.node.process.wait_for_line("CHAP cannot work from the subscriber's hashed password");
    for file in std::fs::read_dir(home.lab.dir().join("state")).unwrap() {
        assert!(
            !String::from_utf8_lossy(&std::fs::read(file.unwrap().path()).unwrap())
                .contains("wonderland")
        );
    }
}

#[test]
fn repeated_wrong_passwords_pause_that_subscribers_logins() {
    let home = Home::new(
        "authorization_lifetime = '5m'\nthrottle = { failures = 3, pause = '1h' }",
        "name,password\nal,x\nbo,x\n",
    );
    let session = home.ask(&Packet::login("al", "x"));
    assert_eq!(
        ["a", "b", "x", "c", "d", "e", "x"].map(|password| home.accepts("al", password)),
        [false, false, true, false, false, false, false]
    );
    home.node.process.wait_for_line("too many wrong passwords in a row");
    assert_eq!(home.json("subscriber list")[0]["failed_logins"], 3);
    assert!(home.accepts("bo", "x"));
    assert_eq!(
        home.ask(&Packet::login("al", "x").echoing(kind::STATE, &session)).code,
        code::ACCEPT
    );

    assert_eq!(["a", "b", "c", "x"].map(|password| home.accepts("bo", password)), [false; 4]);
    home.json("subscriber add bo --update --password y");
    assert!(home.accepts("bo", "y"));
    assert_eq!(["a", "b", "c", "y"].map(|password| home.accepts("bo", password)), [false; 4]);
    Home::configure(&home.lab, "throttle = { failures = 3, pause = '100ms' }");
    home.lab.caliper(&format!("reload --admin {}", home.node.admin));
    support::wait_until("the pause to end", || home.accepts("bo", "y"));
}

#[test]
fn a_period_gets_only_what_its_records_add() {
    let home = Home::new("", "name\n");
    for (status, seconds) in [(status::INTERIM, 100), (status::INTERIM, 250), (status::STOP, 300)] {
        home.ask(&Packet::record(status, "al", "1").number(kind::ACCT_SESSION_TIME, seconds));
    }
    // One on each of the days from 31 January 2040.
    let database = rusqlite::Connection::open(home.lab.dir().join("state/home.sqlite")).unwrap();
    database
        .execute("UPDATE accounting SET received_ms = (2211494400 + id * 86400) * 1000", [])
        .unwrap();
    let rows = |options: &str| {
        let rows = home.json(&format!("report {options}"));
        rows.iter()
            .map(|row| {
                format!(
                    "{} {} {}",
                    row["period"].as_str().unwrap(),
                    row["sessions"],
                    row["seconds"]
                )
            })
            .collect::<Vec<_>>()
    };
    assert_eq!(rows(""), ["2040-01 1 100", "2040-02 0 200"]);
    assert_eq!(rows("--by day --since 2040-02-01 --until 2040-02-02"), ["2040-02-01 0 150"]);
    assert_eq!(home.json("accounting export --since 2040-02-01").len(), 2);
}
