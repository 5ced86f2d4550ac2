//! The home server when it or its store fails, and several that share PostgreSQL.

use std::collections::BTreeSet;
use std::process::Command;

use caliper::diameter::{Flags, Message, MessageBuilder, application, avp, command, result};

use super::*;
use crate::support::node::SLOW_TIMERS;
use crate::support::postgres::Postgres;
use crate::support::process::Signal;
use crate::support::wait_until;

const FILE: &str = "server.home.example.toml";
const SECOND: &str = "second.home.example";

fn configure(lab: &Lab, identity: &str, store: Option<&str>) -> String {
    let store = store.map(|url| format!("store = '{url}'")).unwrap_or_default();
    lab.configure(identity, ANY_PORT, &format!("[timers]\n{SLOW_TIMERS}{VISITORS}[home]\nthrottle = {{ failures = 2, pause = '1h' }}\n{store}"))
}

fn record(nas: &Wire, number: u32) -> MessageBuilder {
    let mut acr = nas.request(
        command::ACCOUNTING,
        application::BASE_ACCOUNTING,
        &format!("s;{}", number % 50),
        "home.example",
    );
    acr.put(avp::ACCOUNTING_RECORD_TYPE, 3).put(avp::ACCOUNTING_RECORD_NUMBER, number);
    acr
}

fn login(nas: &Wire, session: &str, password: &str) -> MessageBuilder {
    let mut aar = nas.aar(session);
    aar.put(avp::USER_NAME, "alice").put(avp::USER_PASSWORD, password.as_bytes());
    aar
}

fn code_of(nas: &mut Wire, request: &MessageBuilder) -> u32 {
    nas.ask(&request.clone().build().unwrap()).result_code().unwrap()
}

fn stored(lab: &Lab) -> Vec<u32> {
    let records = lab.caliper(&format!("accounting export --json -c {FILE}")).json();
    records.iter().map(|record| record["record_number"].as_u64().unwrap() as u32).collect()
}

/// The client keeps 300 records in flight, and after each crash sends again all that it is owed.
fn sigkill_under_load(store: Option<&str>) {
    const COUNT: u32 = 6000;
    let lab = Lab::default();
    configure(&lab, SERVER, store);
    let mut owed: BTreeSet<u32> = (0..COUNT).collect();
    while !owed.is_empty() {
        let mut home = lab.run(FILE);
        let mut nas = Wire::open(home.address(), NAS);
        let mut unsent = owed.clone().into_iter();
        unsent
            .by_ref()
            .take(300)
            .for_each(|number| nas.send(&record(&nas, number).build().unwrap()));
        for _ in 0..owed.len().min(1100) {
            let answer = nas.receive();
            assert_eq!(answer.result_code(), Some(result::SUCCESS));
            owed.remove(&answer.get(avp::ACCOUNTING_RECORD_NUMBER).unwrap());
            unsent
                .next()
                .into_iter()
                .for_each(|number| nas.send(&record(&nas, number).build().unwrap()));
        }
        home.process.signal(Signal::KILL);
        home.process.wait();
        let found: BTreeSet<_> = stored(&lab).into_iter().collect();
        assert!(
            (0..COUNT).all(|number| owed.contains(&number) || found.contains(&number)),
            "an acknowledged record is lost"
        );
        // As if the last acknowledgements had been lost too.
        if !owed.is_empty() {
            owed.extend(found.into_iter().rev().take(20));
        }
    }
    let mut all = stored(&lab);
    all.sort_unstable();
    assert_eq!(all, (0..COUNT).collect::<Vec<_>>());
}

#[test]
fn sigkill_under_load_loses_no_acknowledged_record_and_doubles_none_in_sqlite() {
    sigkill_under_load(None);
}

#[test]
#[ignore = "needs PostgreSQL; run tests/interop/run"]
fn sigkill_under_load_loses_no_acknowledged_record_and_doubles_none_in_postgres() {
    sigkill_under_load(Some(&Postgres::start(&[]).url()));
}

#[test]
#[ignore = "needs a mount namespace; run tests/interop/run"]
fn a_full_disk_is_a_transient_failure_and_service_resumes_by_itself() {
    let lab = Lab::default();
    configure(&lab, SERVER, None);
    let script = "mkdir state && mount -t tmpfs -o size=2m none state && head -c 1m /dev/zero >state/filler && exec \"$0\" run --json -c \"$1\"";
    let mut command = Command::new("unshare");
    command
        .args(["--mount", "sh", "-c", script, env!("CARGO_BIN_EXE_caliper"), FILE])
        .current_dir(lab.dir());
    let home = Node::start(&mut command);
    let mut nas = Wire::open(home.address(), NAS);
    let mut send = |number| {
        let acr = record(&nas, number);
        code_of(&mut nas, &acr)
    };
    let refused = (0..10_000).find(|number| send(*number) != result::SUCCESS).unwrap();
    assert_eq!(send(refused), result::OUT_OF_SPACE);
    home.process.wait_for_line("the store failed: database or disk is full");

    let state = std::path::PathBuf::from(format!("/proc/{}/cwd/state", home.process.id()));
    std::fs::remove_file(state.join("filler")).unwrap();
    assert_eq!(send(refused), result::SUCCESS);
    for name in ["home.sqlite", "home.sqlite-wal"] {
        lab.write(&format!("state/{name}"), std::fs::read(state.join(name)).unwrap());
    }
    assert_eq!(stored(&lab), (0..=refused).collect::<Vec<_>>());
}

#[test]
#[ignore = "needs PostgreSQL; run tests/interop/run"]
fn a_database_that_is_away_is_a_transient_failure_even_at_the_start() {
    let (lab, mut database) = (Lab::default(), Postgres::start(&[]));
    configure(&lab, SERVER, Some(&database.url()));
    lab.caliper(&format!("subscriber add alice --password x -c {FILE}"));
    database.crash();
    let home = lab.run(FILE);
    let mut nas = Wire::open(home.address(), NAS);
    for number in 0..2 {
        let requests = [record(&nas, number), login(&nas, "s", "x")];
        assert_eq!(
            requests.each_ref().map(|request| code_of(&mut nas, request)),
            [result::OUT_OF_SPACE, result::TOO_BUSY]
        );
        assert_eq!(home.get("/readyz"), (503, "the store is not available\n".to_owned()));
        database.resume();
        wait_until("the store to be back", || home.metric("caliper_store_available") == 1);
        assert_eq!(
            requests.each_ref().map(|request| code_of(&mut nas, request)),
            [result::SUCCESS; 2]
        );
        database.crash();
    }
    database.resume();
    assert_eq!(stored(&lab), [0, 1]);
    assert!(!home.process.output().contains("hunter2"));
}

#[test]
fn a_login_that_was_given_up_on_opens_no_session() {
    let lab = Lab::default();
    let home = lab.node(
        SERVER,
        ANY_PORT,
        &format!("[timers]\nfailover = '500ms'\nrequest = '1s'\n{VISITORS}[home]"),
    );
    lab.caliper(&format!("subscriber add alice --password x --max-sessions 1 -c {FILE}"));
    let (mut nas, import) = (
        Wire::open(home.address(), NAS),
        rusqlite::Connection::open(lab.dir().join("state/home.sqlite")).unwrap(),
    );
    import.execute_batch("BEGIN IMMEDIATE").unwrap();
    let [late, next] = ["late", "next"].map(|session| login(&nas, session, "x"));
    assert_eq!(code_of(&mut nas, &late), result::TOO_BUSY);
    drop(import);
    wait_until("the next login", || code_of(&mut nas, &next) == result::SUCCESS);
}

struct Pair {
    links: [Wire; 2],
    servers: [Node; 2],
    lab: Lab,
    database: Postgres,
}

/// Alice has two sessions at most.
fn pair() -> Pair {
    let (lab, database) = (Lab::default(), Postgres::start(&[]));
    let servers =
        [SERVER, SECOND].map(|identity| lab.run(&configure(&lab, identity, Some(&database.url()))));
    lab.caliper(&format!("subscriber add alice --password x --max-sessions 2 -c {FILE}"));
    Pair {
        links: servers.each_ref().map(|server| Wire::open(server.address(), NAS)),
        servers,
        lab,
        database,
    }
}

#[test]
#[ignore = "needs PostgreSQL; run tests/interop/run"]
fn either_server_serves_any_session_and_a_duplicate_at_the_other_is_applied_once() {
    let pair = pair();
    let [mut one, mut two] = pair.links;
    let mut termination =
        one.request(command::SESSION_TERMINATION, application::NASREQ, "s", "home.example");
    termination.put(avp::AUTH_APPLICATION_ID, application::NASREQ).put(avp::TERMINATION_CAUSE, 1);
    let first_login = login(&one, "s", "x");
    let sessions = || pair.lab.caliper(&format!("sessions --json -c {FILE}")).json().len();
    for (mut request, code, left) in [
        (first_login.clone(), result::SUCCESS, 1),
        (record(&one, 7), result::SUCCESS, 1),
        (termination, result::SUCCESS, 0),
        (login(&one, "t", "wrong"), result::AUTHENTICATION_REJECTED, 0),
    ] {
        assert_eq!(code_of(&mut one, &request), code);
        assert_eq!(
            (code_of(&mut two, request.add_flags(Flags::RETRANSMITTED)), sessions()),
            (code, left)
        );
    }
    assert_eq!(
        (
            stored(&pair.lab),
            pair.database.sql("SELECT failures_by_sender::json -> 0 -> 'count' FROM subscriber")
        ),
        (vec![7], "1".to_owned())
    );

    let accept = two.ask(&login(&two, "u", "x").build().unwrap());
    assert_eq!(accept.get(avp::SESSION_BINDING), Some(7));
    std::thread::scope(|scope| {
        scope.spawn(|| assert_eq!(one.serve(result::SUCCESS).get(avp::SESSION_ID), Some("u")));
        pair.lab.caliper(&format!("disconnect alice --admin {}", pair.servers[0].admin));
    });
    let guesses = [login(&one, "v", "a"), login(&one, "v", "b"), login(&one, "v", "x")];
    assert_eq!(
        [
            code_of(&mut one, &guesses[0]),
            code_of(&mut two, &guesses[1]),
            code_of(&mut one, &guesses[2])
        ],
        [4001; 3]
    );
}

#[test]
#[ignore = "needs PostgreSQL; run tests/interop/run"]
fn two_servers_that_race_keep_to_one_cap_and_store_each_record_once() {
    let Pair { links, lab, servers: _servers, database: _database } = pair();
    let flood = |(mut nas, side): (Wire, u32)| {
        let numbers = (0..300).map(|number| if side == 0 { number } else { 299 - number });
        for number in numbers {
            [login(&nas, &format!("{side};{number}"), "x"), record(&nas, number)]
                .into_iter()
                .for_each(|request| nas.send(&request.build().unwrap()));
        }
        (0..600).map(|_| nas.receive()).collect::<Vec<Message>>()
    };
    let answers = std::thread::scope(|scope| {
        let threads: Vec<_> =
            links.into_iter().zip(0..).map(|link| scope.spawn(move || flood(link))).collect();
        threads.into_iter().flat_map(|thread| thread.join().unwrap()).collect::<Vec<_>>()
    });
    let count = |command, code| {
        answers
            .iter()
            .filter(|answer| {
                (answer.header().command, answer.result_code()) == (command, Some(code))
            })
            .count()
    };
    assert_eq!(
        [count(command::AA, 2001), count(command::AA, 5006), count(command::ACCOUNTING, 2001)],
        [2, 598, 600]
    );
    assert_eq!(stored(&lab).len(), 300);
}

#[test]
#[ignore = "needs PostgreSQL; run tests/interop/run"]
fn the_database_is_reached_over_tls_and_must_prove_its_name() {
    let lab = Lab::default();
    lab.certify("other", "db.home.example");
    lab.certify("ca", "db.home.example");
    let file =
        |extension| lab.dir().join(format!("ca/db.home.example.{extension}")).display().to_string();
    let database = Postgres::start(&[
        "ssl=on".to_owned(),
        format!("ssl_cert_file={}", file("pem")),
        format!("ssl_key_file={}", file("key")),
    ]);
    let (address, user) = database
        .url()
        .split_once('@')
        .map(|(user, rest)| (rest.replace("/postgres", ""), user.to_owned()))
        .unwrap();
    let url =
        |host: &str, options: &str| format!("{user}@{host}/postgres?hostaddr={address}&{options}");
    for (url, error) in [
        (url("db.home.example", "sslrootcert=other/ca.pem"), "invalid peer certificate"),
        (url("web.home.example", "sslrootcert=ca/ca.pem"), "invalid peer certificate"),
        (url("db.home.example", "sslmode=verify-full&sslrootcert=ca/ca.pem"), ""),
        (url("web.home.example", "sslmode=require"), ""),
    ] {
        configure(&lab, SERVER, Some(&url));
        if error.is_empty() {
            let _home = lab.run(FILE);
            let encrypted = "SELECT COUNT(*), bool_and(ssl) FROM pg_stat_ssl JOIN pg_stat_activity USING (pid) WHERE application_name = 'caliper'";
            wait_until("one connection, over TLS", || database.sql(encrypted) == "1|t");
        } else {
            let outcome = lab.try_caliper(&format!("run -c {FILE}"));
            assert!(
                outcome.status == 1
                    && outcome.stderr.contains(error)
                    && !outcome.stderr.contains("hunter2"),
                "{outcome:?}"
            );
        }
    }
}

#[test]
#[ignore = "needs PostgreSQL; run tests/interop/run"]
fn a_standby_that_is_away_holds_up_one_commit_and_no_more() {
    let (lab, database) = (Lab::default(), Postgres::start(&[]));
    let home = lab.run(&configure(&lab, SERVER, Some(&database.url())));
    let (mut nas, waiting) = (
        Wire::open(home.address(), NAS),
        "SELECT COUNT(*) FROM pg_stat_activity WHERE wait_event = 'SyncRep'",
    );
    database.sql("ALTER SYSTEM SET synchronous_standby_names = 'away'");
    database.sql("SELECT pg_reload_conf()");
    let mut next = (0..).map(|number| {
        let acr = record(&nas, number);
        code_of(&mut nas, &acr)
    });
    wait_until("a commit to wait", || next.next() == Some(result::OUT_OF_SPACE));
    assert!(next.take(3).all(|code| code == result::OUT_OF_SPACE));
    assert_eq!(database.sql(waiting), "1");
}
