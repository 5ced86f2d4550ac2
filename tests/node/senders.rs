//! One Diameter client can do nothing to another's sessions, and a restart shows in Origin-State-Id.

use caliper::diameter::{Message, application, avp, command, result};

use super::*;
use crate::support::node::SLOW_TIMERS;
use crate::support::script::Script;
use crate::support::wait_until;

const FILE: &str = "server.home.example.toml";
const RIVAL: &str = "nas.other.example";

/// `keys` are those of the visited realm's `[[peer]]`.
fn start(lab: &Lab, keys: &str) -> Node {
    let rest = format!(
        "[timers]\n{SLOW_TIMERS}[home]\nthrottle = {{ failures = 2, pause = '1h' }}\n\
         pool = [{{ name = 'main', range = '10.64.0.0/24' }}]\n{VISITORS}{keys}\n\
         [[peer]]\nidentity = '*.other.example'\nplain_from = ['127.0.0.1']"
    );
    let home = lab.node(SERVER, ANY_PORT, &rest);
    lab.write("all.csv", "name,password,pool\nalice,x,main\nbob,x,main\n");
    lab.caliper(&format!("subscriber import all.csv -c {FILE}"));
    home
}

/// Sends a login over `link` in the name of `host`.
fn log_in(link: &mut Wire, host: &str, session: &str, user: &str, password: &str) -> u32 {
    let mut login = Script { identity: host.to_owned() }.aar(session);
    login.put(avp::USER_NAME, user).put(avp::USER_PASSWORD, password.as_bytes());
    link.ask(&login.build().unwrap()).result_code().unwrap()
}

fn terminate(link: &mut Wire, host: &str, session: &str) -> u32 {
    let script = Script { identity: host.to_owned() };
    let mut end =
        script.request(command::SESSION_TERMINATION, application::NASREQ, session, "home.example");
    end.put(avp::AUTH_APPLICATION_ID, application::NASREQ).put(avp::TERMINATION_CAUSE, 1);
    link.ask(&end.build().unwrap()).result_code().unwrap()
}

/// The subscribers who have a session, and those who have a lease.
fn holders(lab: &Lab) -> [Vec<serde_json::Value>; 2] {
    ["sessions", "leases"].map(|command| {
        let lines = lab.caliper(&format!("{command} --json -c {FILE}")).json();
        lines.iter().map(|line| line["subscriber"].clone()).collect()
    })
}

#[test]
fn a_session_id_that_another_realm_has_taken_stands_in_nobodys_way() {
    let lab = Lab::default();
    let home = start(&lab, "");
    let [mut nas, mut rival] = [NAS, RIVAL].map(|host| Wire::open(home.address(), host));
    assert_eq!(log_in(&mut rival, RIVAL, "nas.visited.example;1", "bob", "x"), result::SUCCESS);
    assert_eq!(log_in(&mut nas, NAS, "nas.visited.example;1", "alice", "x"), result::SUCCESS);
    assert_eq!(terminate(&mut rival, RIVAL, "nas.visited.example;1"), result::SUCCESS);
    assert_eq!(holders(&lab), [["alice"], ["alice"]]);
}

#[test]
fn a_peer_that_only_claims_a_clients_name_cannot_touch_its_sessions_or_pause_its_logins() {
    let lab = Lab::default();
    let home = start(&lab, "");
    let [mut nas, mut rival] = [NAS, RIVAL].map(|host| Wire::open(home.address(), host));
    assert_eq!(log_in(&mut nas, NAS, "s", "alice", "x"), result::SUCCESS);
    assert_eq!(log_in(&mut rival, NAS, "s", "alice", "wrong"), result::AUTHORIZATION_REJECTED);
    for host in [NAS, "proxy.visited.example"] {
        assert_eq!(terminate(&mut rival, host, "s"), result::UNKNOWN_SESSION_ID);
    }
    let script = Script { identity: NAS.to_owned() };
    let mut stop =
        script.request(command::ACCOUNTING, application::BASE_ACCOUNTING, "s", "home.example");
    stop.put(avp::ACCOUNTING_RECORD_TYPE, 4).put(avp::ACCOUNTING_RECORD_NUMBER, 1);
    assert_eq!(rival.ask(&stop.build().unwrap()).result_code(), Some(result::SUCCESS));
    assert_eq!(holders(&lab), [["alice"], ["alice"]]);

    for password in ["a", "b", "x"] {
        assert_eq!(
            log_in(&mut rival, NAS, password, "bob", password),
            result::AUTHENTICATION_REJECTED
        );
    }
    assert_eq!(log_in(&mut nas, NAS, "t", "bob", "x"), result::SUCCESS);

    // A proxy of the client's own realm may end the session for it.
    let mut proxy = Wire::open(home.address(), "proxy.visited.example");
    assert_eq!(terminate(&mut proxy, "proxy.visited.example", "s"), result::SUCCESS);
    assert_eq!(holders(&lab), [["bob"], ["bob"]]);
}

#[test]
fn a_guesser_gains_little_by_inventing_hosts_or_realms() {
    let lab = Lab::default();
    let home = start(&lab, "");
    let [mut nas, mut rival] = [NAS, RIVAL].map(|host| Wire::open(home.address(), host));
    for (user, guesses, host) in
        [("alice", 8, "host#.other.example"), ("bob", 32, "nas.realm#.example")]
    {
        for number in 0..=guesses {
            let (host, password) = (
                host.replace('#', &number.to_string()),
                if number < guesses { "wrong" } else { "x" },
            );
            assert_eq!(
                log_in(&mut rival, &host, "s", user, password),
                result::AUTHENTICATION_REJECTED
            );
        }
        assert_eq!(log_in(&mut nas, NAS, user, user, "x"), result::SUCCESS);
    }
}

/// Opens a link whose CER has this Origin-State-Id, and gives the CEA too.
fn open_with_state(home: &Node, state_id: u32) -> (Wire, Message) {
    let mut nas = Wire::connect(home.address(), NAS);
    let plain = nas.cer(&[application::NASREQ]);
    let mut cer = nas.link_request(command::CAPABILITIES_EXCHANGE);
    // The first two are Origin-Host and Origin-Realm.
    plain.avps().iter().skip(2).for_each(|avp| _ = cer.copy(avp));
    cer.put(avp::ORIGIN_STATE_ID, state_id);
    let cea = nas.ask(&cer.build().unwrap());
    assert_eq!(cea.result_code(), Some(result::SUCCESS));
    (nas, cea)
}

fn watchdog(nas: &mut Wire, state_id: u32) -> Message {
    let mut dwr = nas.link_request(command::DEVICE_WATCHDOG);
    dwr.put(avp::ORIGIN_STATE_ID, state_id);
    nas.ask(&dwr.build().unwrap())
}

#[test]
fn our_origin_state_id_rises_with_each_start_but_a_gateway_sends_none() {
    let lab = Lab::default();
    let state_id = |home: Node| {
        let (mut nas, cea) = open_with_state(&home, 1);
        lab.caliper(&format!("reload --admin {}", home.admin));
        assert_eq!(watchdog(&mut nas, 1).get(avp::ORIGIN_STATE_ID), cea.get(avp::ORIGIN_STATE_ID));
        cea.get(avp::ORIGIN_STATE_ID)
    };
    let ids = [state_id(start(&lab, "")), state_id(lab.run(FILE)), state_id(lab.run(FILE))];
    assert!(ids[0].is_some() && ids.is_sorted_by(|earlier, later| earlier < later), "{ids:?}");
    let radius = "[radius]\nauth = '127.0.0.1:0'\n\
        client = [{ name = 'a', address = '127.0.0.1', secret = 'a-long-shared-secret' }]";
    assert_eq!(state_id(start(&lab, radius)), None);
}

#[test]
fn a_peers_new_origin_state_id_is_logged_and_shown_and_can_end_its_sessions() {
    for ends_sessions in [false, true] {
        let lab = Lab::default();
        let home = start(&lab, &format!("restart_ends_sessions = {ends_sessions}"));
        let ((mut nas, _), mut rival) =
            (open_with_state(&home, 7), Wire::open(home.address(), RIVAL));
        log_in(&mut nas, NAS, "s", "alice", "x");
        log_in(&mut rival, RIVAL, "s", "bob", "x");
        for state_id in [7, 0, 8] {
            watchdog(&mut nas, state_id);
        }
        home.process.wait_for_line("its Origin-State-Id has changed");
        let peer = home.peer(NAS);
        assert_eq!([&peer["origin_state_id"], &peer["restarts"]], [8, 1]);
        let shown = lab.caliper(&format!("peers --admin {}", home.admin)).stdout;
        assert!(
            shown.contains("\nnas.visited.example has restarted: Origin-State-Id 8"),
            "{shown}"
        );
        // This answer comes after the restart has been dealt with.
        terminate(&mut nas, NAS, "another");
        let left: &[&str] = if ends_sessions { &["bob"] } else { &["alice", "bob"] };
        assert_eq!(holders(&lab), [left, left]);
    }
}

#[test]
fn a_peers_restart_is_noticed_across_our_own() {
    let lab = Lab::default();
    let home = start(&lab, "restart_ends_sessions = true");
    log_in(&mut open_with_state(&home, 7).0, NAS, "s", "alice", "x");
    drop(home);
    log_in(&mut open_with_state(&lab.run(FILE), 7).0, NAS, "t", "bob", "x");
    assert_eq!(holders(&lab)[0], ["alice", "bob"]);
    let home = lab.run(FILE);
    let _link = open_with_state(&home, 8);
    wait_until("the sessions to end", || holders(&lab).iter().all(Vec::is_empty));
}

#[test]
fn only_a_host_of_its_own_realm_replaces_a_devices_session_and_the_first_host_is_told() {
    let lab = Lab::default();
    let home = start(&lab, "");
    lab.caliper(&format!("subscriber add alice --update --max-sessions 1 -c {FILE}"));
    let mut nas = Wire::open(home.address(), NAS);
    let mut first = nas.aar("s");
    first
        .put(avp::USER_NAME, "alice")
        .put(avp::USER_PASSWORD, b"x")
        .put(avp::CALLING_STATION_ID, "phone");
    assert_eq!(nas.ask(&first.build().unwrap()).result_code(), Some(result::SUCCESS));
    for (host, code) in
        [(RIVAL, result::RESOURCES_EXCEEDED), ("next.visited.example", result::SUCCESS)]
    {
        let login = "AAR User-Name=alice User-Password=x Calling-Station-Id=phone Origin-Realm=visited.example";
        let sent = lab.try_caliper(&format!(
            "send --json --connect {} --identity {host} {login}",
            home.urls[0]
        ));
        assert_eq!(sent.json()[0]["result_code"], code);
    }
    assert_eq!(nas.serve(result::SUCCESS).header().command, command::ABORT_SESSION);
}

#[test]
fn one_realm_behind_a_broker_cannot_pause_the_logins_of_another() {
    let lab = Lab::default();
    let home = start(&lab, "");
    let mut broker = Wire::open(home.address(), "broker.other.example");
    let counts: Vec<_> = (0..20)
        .map(|number| {
            let now = jiff::Timestamp::now().as_millisecond();
            let sender = format!("?bad.example host{number}.bad.example");
            serde_json::json!({ "sender": sender, "via": "broker.other.example", "count": 9, "last_ms": now })
        })
        .collect();
    // A patient guesser comes to these counts in an hour.
    let store = rusqlite::Connection::open(lab.dir().join("state/home.sqlite")).unwrap();
    store
        .execute(
            "UPDATE subscriber SET failures_by_sender = ?1",
            [serde_json::json!(counts).to_string()],
        )
        .unwrap();
    assert_eq!(
        ["new.bad.example", "nas.good.example"].map(|host| log_in(
            &mut broker,
            host,
            "s",
            "alice",
            "x"
        )),
        [result::AUTHENTICATION_REJECTED, result::SUCCESS]
    );
}

#[test]
fn a_diameter_record_that_is_sent_again_with_more_or_by_a_standby_is_billed_once() {
    let lab = Lab::default();
    let home = start(&lab, "");
    for (host, avps) in [
        (NAS, "Session-Id=e Accounting-Record-Type=EVENT_RECORD Accounting-Input-Octets=1000"),
        (
            "standby.visited.example",
            "Session-Id=e Accounting-Record-Type=EVENT_RECORD Accounting-Input-Octets=1000",
        ),
        (
            NAS,
            "Session-Id=e Accounting-Record-Type=EVENT_RECORD Accounting-Input-Octets=1000 NAS-Port=1",
        ),
        (
            NAS,
            "Session-Id=s Accounting-Record-Type=STOP_RECORD Acct-Session-Time=100 Accounting-Input-Octets=20 NAS-Port=1",
        ),
        (
            NAS,
            "Session-Id=s Accounting-Record-Type=STOP_RECORD Acct-Session-Time=90 Accounting-Input-Octets=10",
        ),
    ] {
        lab.caliper(&format!(
            "send --connect {} --identity {host} ACR Accounting-Record-Number=1 {avps}",
            home.urls[0]
        ));
    }
    let rows = lab.caliper(&format!("report --by year --json -c {FILE}")).json();
    let total = |field| rows.iter().map(|row| row[field].as_u64().unwrap()).sum::<u64>();
    assert_eq!(["records", "sessions", "input_octets"].map(total), [4, 2, 1020]);
}
