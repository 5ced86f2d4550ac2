//! One suite, run against both databases.

use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use super::*;
use crate::session::{Accounts, Place};
use crate::testing::postgres::Postgres;

macro_rules! suite {
    ($($name:ident),* $(,)?) => {
        mod on_sqlite {
            $(#[test]
            fn $name() {
                let folder = tempfile::tempdir().unwrap();
                super::$name(&super::Location::Sqlite(folder.path().to_owned()));
            })*
        }

        mod on_postgres {
            $(#[test]
            #[ignore = "needs PostgreSQL; run tests/interop/run"]
            fn $name() {
                let database = super::Postgres::start(&[]);
                super::$name(&super::at(&database.url()));
            })*
        }
    };
}

suite!(
    a_failed_transaction_leaves_nothing_behind,
    every_field_survives_reopening_and_text_stays_text,
    many_subscribers_are_written_and_listed_in_order,
    no_two_subscribers_have_one_address,
    a_lease_is_found_by_its_last_holder_and_former_ones_do_not_pile_up,
    what_was_read_ahead_is_not_given_after_a_write,
    a_session_is_found_until_long_over_and_then_swept,
    sessions_read_back_as_written_in_any_order,
    only_sessions_under_a_cap_are_counted,
    two_senders_can_have_one_session_id,
    a_session_that_may_be_resumed_or_has_a_lease_is_kept,
    a_peers_state_id_has_changed_only_if_one_was_stored,
    a_record_is_stored_once_and_read_by_period,
    a_record_that_schema_1_has_stored_is_not_stored_again,
    writers_that_expect_one_subscriber_take_turns,
    a_newer_schema_is_refused,
    a_record_names_its_subscriber_even_after_the_session_is_forgotten,
    no_sequence_number_is_given_twice_even_to_two_servers,
    the_first_key_of_the_realm_stays,
);

fn at(url: &str) -> Location {
    Location::Postgres(Box::new(PostgresUrl::parse(url, Path::new("")).unwrap()))
}

fn open(location: &Location) -> Store {
    Store::open(location, User::Command).unwrap()
}

fn named(name: &str) -> Subscriber {
    Subscriber { name: name.to_owned(), ..Subscriber::default() }
}

const SENDER: &str = "visited nas";

fn failures(count: u32) -> Vec<Failures> {
    vec![Failures { count, ..Failures::default() }]
}

fn session(id: &str, subscriber: &str, ends: i64) -> Session {
    Session {
        id: id.into(),
        subscriber: subscriber.into(),
        sender: SENDER.into(),
        ends,
        ..Session::default()
    }
}

fn live(tables: &Tables<'_>, subscriber: Option<&str>, now: i64) -> anyhow::Result<Vec<String>> {
    let mut ids = Vec::new();
    tables.for_each_session(subscriber, now, |session| (ids.push(session.id), Ok(())).1)?;
    Ok(ids)
}

fn a_failed_transaction_leaves_nothing_behind(location: &Location) {
    let mut store = open(location);
    let failed: anyhow::Result<()> = store.write(|tables| {
        tables.put_subscribers(&[named("alice")])?;
        assert!(tables.subscriber("alice")?.is_some());
        anyhow::bail!("a later step failed")
    });
    assert!(failed.is_err());
    assert!(store.read(|tables| tables.subscriber("alice")).unwrap().is_none());
    open(location).write(|tables| tables.put_subscribers(&[named("alice")])).unwrap();
}

fn every_field_survives_reopening_and_text_stays_text(location: &Location) {
    let secret = |byte| Some(vec![byte; 16].into());
    let subscriber = Subscriber {
        name: "007'); DROP TABLE subscriber; -- ?1 $1 \\ zoë".into(),
        password: secret(0),
        password_hash: Some("$6$x".to_owned().into()),
        address: Some([255, 0, 2, 255].into()),
        pool: Some("main".into()),
        profile: Some("gold".into()),
        reply: secret(1),
        disabled: true,
        expires: Some(1 << 40),
        max_sessions: Some(3),
        k: secret(2),
        opc: secret(3),
        otp: Some("otp-md5".to_owned().into()),
        mip_spi: Some(u32::MAX),
        mip_algorithm: Some("hmac-sha1".into()),
        mip_key: secret(4),
        failures: vec![Failures {
            sender: "a\"b".into(),
            via: "agent".into(),
            station: "station".into(),
            count: 1,
            last_ms: 2,
            last_request: i64::MIN,
        }],
    };
    let session = Session {
        is_of_eap: true,
        id: "nas;1".into(),
        subscriber: subscriber.name.clone(),
        application: 5,
        origin_host: "host".into(),
        origin_realm: "realm".into(),
        via: Some("agent".into()),
        sender: SENDER.into(),
        is_proved: true,
        client: "client".into(),
        place: Place {
            nas_address: "2001:db8::1".parse().ok(),
            nas_name: "name".into(),
            port: Some(u32::MAX),
            port_id: vec![0, 1],
            called: vec![255],
            station: "station".into(),
            imsi: vec![2],
            nsapi: vec![3],
        },
        placed_ms: 7,
        accounts: Accounts::expecting(b"\0 ,"),
        granted_until: 8,
        lease_count: 9,
        leased_until: 10,
        address: subscriber.address,
        started_ms: 1,
        authorized_until: 2,
        timeout_at: 3,
        ends: 4,
        is_indexed: true,
        opened_by: 5,
        closed_by: Some(6),
    };
    // The second time, each replaces a row that has none of its values.
    for is_new in [true, false] {
        let write = |tables: &Tables<'_>| {
            if !is_new {
                tables.put_subscribers(&[named(&subscriber.name)])?;
                tables.put_session(self::session(&session.id, "", 0))?;
            }
            tables.put_subscribers(std::slice::from_ref(&subscriber))?;
            tables.put_session(session.clone())
        };
        open(location).write(write).unwrap();
        let found = open(location)
            .read(|tables| {
                Ok((tables.subscriber(&subscriber.name)?, tables.session(SENDER, "nas;1", 0)?))
            })
            .unwrap();
        assert!(found.0.as_ref() == Some(&subscriber));
        assert_eq!(found.1.as_ref(), Some(&session));
    }
}

fn many_subscribers_are_written_and_listed_in_order(location: &Location) {
    let mut names: Vec<_> =
        (0..5000).map(|number| format!("{}{number}", ["a", "B", "é"][number % 3])).collect();
    let mut store = open(location);
    store
        .write(|tables| {
            tables.put_subscribers(&names.iter().map(|name| named(name)).collect::<Vec<_>>())
        })
        .unwrap();
    let mut listed = Vec::new();
    store
        .read(|tables| tables.for_each_subscriber(|found| (listed.push(found.name), Ok(())).1))
        .unwrap();
    names.sort();
    assert_eq!(listed, names);
    assert_eq!(
        store.read(|tables| tables.subscribers_named(&["a0", "b1", "B1"])).unwrap().len(),
        2
    );
    let removals = store
        .write(|tables| Ok([tables.remove_subscriber("a0")?, tables.remove_subscriber("a0")?]));
    assert_eq!(removals.unwrap(), [true, false]);
}

fn no_two_subscribers_have_one_address(location: &Location) {
    let (mut store, address) = (open(location), [10, 0, 0, 1].into());
    let holder = |name| {
        [Subscriber {
            address: Some(address),
            password: Some(b"hunter2".to_vec().into()),
            ..named(name)
        }]
    };
    store.write(|tables| tables.put_subscribers(&holder("alice"))).unwrap();
    store.write(|tables| tables.put_subscribers(&holder("bob"))).unwrap_err();
    store
        .write(|tables| {
            tables.clear_address("alice").and_then(|()| tables.put_subscribers(&holder("bob")))
        })
        .unwrap();
    let holders = store.read(|tables| tables.holders_of(&[address, [10, 0, 0, 2].into()]));
    assert_eq!(holders.unwrap(), [(address, "bob".to_owned())]);
}

fn a_lease_is_found_by_its_last_holder_and_former_ones_do_not_pile_up(location: &Location) {
    let lease = |host: u8, subscriber: &str| Lease {
        prefix: std::net::IpAddr::from([10, 0, 0, host]).into(),
        pool: "main".into(),
        subscriber: subscriber.into(),
        session: String::new(),
        ends: 1,
        sender: String::new(),
        dhcp: None,
    };
    let found = open(location).write(|tables| {
        tables.put_lease(&lease(0, "alice"))?;
        for host in 1..10 {
            tables.put_lease(&lease(host, "alice"))?;
            tables.put_lease(&lease(host, "bob"))?;
        }
        let sql = "SELECT COUNT(*) FROM holder WHERE subscriber = 'alice'";
        let rows = tables.find(sql, &[], |row| row.next::<i64>())?;
        Ok((tables.leases_of("alice")?, tables.leases_of("bob")?.len(), rows))
    });
    assert_eq!(found.unwrap(), (vec![lease(0, "alice")], 9, Some(2)));
}

fn what_was_read_ahead_is_not_given_after_a_write(location: &Location) {
    let check = |tables: &Tables<'_>| {
        tables.put_subscribers(&[named("alice")])?;
        tables.put_session(session("old", "alice", 100))?;
        let (names, opened) = (vec!["alice", "nobody"], vec!["new"]);
        tables.expect(&Expected {
            names,
            opened,
            continued: vec!["old"],
            touches_leases: true,
            has_restart: true,
        })?;
        tables.set_failures("alice", &failures(7))?;
        tables.put_session(Session { is_indexed: true, ..session("new", "alice", 100) })?;
        tables.withdraw_session(&session("old", "alice", 100), 50)?;
        assert_eq!(tables.subscriber("alice")?.map(|alice| alice.failures), Some(failures(7)));
        assert_eq!(tables.sessions_of("alice", 60)?.len(), 1);
        assert!(tables.subscriber("nobody")?.is_none());
        assert_eq!(tables.session(SENDER, "new", 60)?.map(|new| new.ends), Some(100));
        assert_eq!(tables.session(SENDER, "old", 60)?.map(|old| old.ends), Some(50));
        Ok(())
    };
    open(location).write(check).unwrap();
}

fn a_session_is_found_until_long_over_and_then_swept(location: &Location) {
    let check = |tables: &Tables<'_>| {
        for (id, ends) in [("a", 20), ("b", 1000), ("c", 20), ("d", 20), ("e", 20)] {
            tables.put_session(session(id, if id == "a" { "alice" } else { "bob" }, ends))?;
        }
        assert_eq!(live(tables, Some("alice"), 19)?, ["a"]);
        assert_eq!(live(tables, None, 20)?, ["b"]);
        assert_eq!(
            [
                tables.session(SENDER, "a", 259)?.is_some(),
                tables.session(SENDER, "a", 260)?.is_some()
            ],
            [true, false]
        );
        assert_eq!(tables.sweep_sessions("", 10, 259)?, None);
        assert_eq!(live(tables, None, 0)?.len(), 5);
        assert_eq!(tables.sweep_sessions("", 3, 260)?.as_deref(), Some("c"));
        assert_eq!(live(tables, None, 0)?, ["b", "d", "e"]);
        assert_eq!(tables.sweep_sessions("c", 3, 260)?, None);
        assert_eq!(live(tables, None, 0)?, ["b"]);
        Ok(())
    };
    open(location).transact(Access::WriteUnflushed, check).unwrap();
}

fn sessions_read_back_as_written_in_any_order(location: &Location) {
    let (mut store, mut random, mut model) =
        (open(location), fastrand::Rng::with_seed(3868), std::collections::HashMap::new());
    for _ in 0..30 {
        let batch = |tables: &Tables<'_>| {
            let mut number = random.u32(..1000);
            for ends in 1..60 {
                // Mostly counting up, as a client's ids do.
                number = if random.u8(..20) == 0 {
                    number.saturating_sub(random.u32(..9))
                } else {
                    number + random.u32(..3)
                };
                let id = format!("nas;{number}");
                if random.u8(..4) > 0 {
                    assert_eq!(
                        tables.session(SENDER, &id, 0)?.map(|found| found.ends),
                        model.get(&id).copied(),
                        "{id}"
                    );
                }
                if random.bool() {
                    tables.put_session(session(&id, "alice", ends))?;
                    model.insert(id, ends);
                }
            }
            Ok(())
        };
        store.transact(Access::WriteUnflushed, batch).unwrap();
    }
    assert_eq!(store.read(|tables| live(tables, None, 0)).unwrap().len(), model.len());
}

fn only_sessions_under_a_cap_are_counted(location: &Location) {
    let in_profile = |name: &str| Subscriber { profile: Some(name.into()), ..named(name) };
    let all = [
        Subscriber { max_sessions: Some(1), ..named("own") },
        in_profile("gold"),
        in_profile("old"),
        named("plain"),
    ];
    let check = |tables: &Tables<'_>| {
        let counted = |now| {
            all.iter()
                .map(|one| Ok(tables.sessions_of(&one.name, now)?.len()))
                .collect::<anyhow::Result<Vec<_>>>()
        };
        tables.put_subscribers(&all)?;
        all.iter().try_for_each(|one| tables.put_session(session(&one.name, &one.name, 100)))?;
        assert_eq!(counted(0)?, [0; 4]);
        tables.count_sessions_under_caps(&["gold", "silver"], 0)?;
        assert_eq!(counted(0)?, [1, 1, 0, 0]);
        tables.count_sessions_under_caps(&[""], 0)?;
        assert_eq!((counted(339)?, counted(340)?), (vec![1, 1, 0, 1], vec![0; 4]));
        Ok(())
    };
    open(location).write(check).unwrap();
}

fn two_senders_can_have_one_session_id(location: &Location) {
    let of = |sender: &str| Session { sender: sender.into(), ..session("same", sender, 100) };
    let check = |tables: &Tables<'_>| {
        ["a", "c"].into_iter().try_for_each(|sender| tables.put_session(of(sender)))?;
        tables.withdraw_session(&of("a"), 50)?;
        let ends = |sender| tables.session(sender, "same", 0).unwrap().map(|found| found.ends);
        assert_eq!(["a", "b", "c"].map(ends), [Some(50), None, Some(100)]);
        assert_eq!(tables.sessions_with_id("same", 0)?.len(), 2);
        Ok(())
    };
    open(location).write(check).unwrap();
}

fn a_session_that_may_be_resumed_or_has_a_lease_is_kept(location: &Location) {
    let ended = |id| Session { is_indexed: true, ..session(id, "alice", 10) };
    let sessions = [
        ended("over"),
        Session { leased_until: 2000, ..ended("leased") },
        Session { granted_until: 3000, ..ended("granted") },
        Session { granted_until: 1 << 40, ..ended("unlimited") },
    ];
    let check = |tables: &Tables<'_>| {
        sessions.iter().try_for_each(|session| tables.put_session(session.clone()))?;
        for (now, kept) in [(249, 4), (250, 3), (2000, 2), (3000, 1), (86_409, 1), (86_410, 0)] {
            let found =
                sessions.iter().filter_map(|one| tables.session(SENDER, &one.id, now).unwrap());
            assert_eq!(found.count(), kept, "{now}");
            tables.sweep_sessions("", 10, now)?;
            assert_eq!(live(tables, None, 0)?.len(), kept, "{now}");
            assert_eq!(tables.sessions_of("alice", 0)?.len(), if now < 250 { 4 } else { 0 });
        }
        Ok(())
    };
    open(location).write(check).unwrap();
}

fn a_peers_state_id_has_changed_only_if_one_was_stored(location: &Location) {
    let changes = [("a", 5), ("a", 5), ("b", 6), ("a", 6), ("a", 6)].map(|(host, id)| {
        open(location).write(|tables| tables.replace_state_id(host, id)).unwrap()
    });
    assert_eq!(changes, [false, false, false, true, false]);
}

fn record(
    received_ms: i64,
    session_id: &'static str,
    variant: &'static [u8],
) -> NewRecord<'static> {
    NewRecord {
        received_ms,
        session_id,
        record_number: u32::MAX,
        variant,
        first_variant: b"first",
        via: None,
        sender_digest: b"",
        sender: None,
        request: b"\0ACR",
        evidence: None,
    }
}

fn a_record_that_schema_1_has_stored_is_not_stored_again(location: &Location) {
    let write = |tables: &Tables<'_>| {
        tables.add_record(&NewRecord { first_variant: b"", ..record(1, "a", b"first") })?;
        Ok([
            tables.add_record_now(&record(2, "a", b"1"))?,
            tables.add_record_now(&record(2, "b", b"1"))?,
        ])
    };
    assert_eq!(open(location).write(write).unwrap(), [false, true]);
}

fn a_record_is_stored_once_and_read_by_period(location: &Location) {
    let mut store = open(location);
    let write = |tables: &Tables<'_>| {
        [
            record(10, "b", b"1"),
            record(11, "b", b"1"),
            record(15, "c", b"1"),
            record(20, "a", b"1"),
            record(30, "b", b"2"),
        ]
        .iter()
        .try_for_each(|record| tables.add_record(record))?;
        Ok([
            tables.add_record_now(&record(40, "a", b"1"))?,
            tables.add_record_now(&record(40, "a", b"2"))?,
        ])
    };
    assert_eq!(store.write(write).unwrap(), [false, true]);
    let (mut by_time, mut requests) = (Vec::new(), Vec::new());
    let read = |tables: &Tables<'_>| {
        tables.for_each_record(&(10..40), |found| {
            (by_time.push((found.received_ms, found.reuses_number)), Ok(())).1
        })?;
        assert_eq!(tables.count_records(&(20..40))?, 2);
        tables
            .for_each_request(&(20..40), |_, received_ms, _| (requests.push(received_ms), Ok(())).1)
    };
    store.read(read).unwrap();
    assert_eq!(by_time, [(10, false), (15, false), (20, false), (30, true)]);
    assert_eq!(requests, [20, 30]);
}

fn a_record_names_its_subscriber_even_after_the_session_is_forgotten(location: &Location) {
    let record = |record_number, sender: &'static str| NewRecord {
        record_number,
        sender_digest: sender.as_bytes(),
        sender: Some(sender),
        ..record(0, "s", b"")
    };
    let mut named = Vec::new();
    let work = |tables: &Tables<'_>| {
        tables.put_session(session("s", "alice", 1))?;
        [record(0, SENDER), record(1, "other")]
            .iter()
            .try_for_each(|record| tables.add_record(record))?;
        tables.sweep_sessions("", 10, 1000)?;
        assert!(tables.session(SENDER, "s", 0)?.is_none());
        tables.add_record(&record(2, SENDER))?;
        tables.for_each_record(&(0..1), |record| (named.push(record.subscriber), Ok(())).1)
    };
    open(location).write(work).unwrap();
    assert_eq!(named, [Some("alice".to_owned()), None, Some("alice".to_owned())]);
}

fn no_sequence_number_is_given_twice_even_to_two_servers(location: &Location) {
    let draw = |store: &mut Store, card: &[u8], at_least| {
        store.write(|tables| tables.advance_sequence(card, at_least, 10)).unwrap()
    };
    let mut store = open(location);
    let fifty = || {
        let mut store = open(location);
        (0..50).map(|_| draw(&mut store, b"card", 0)).collect::<Vec<_>>()
    };
    let mut given = std::thread::scope(|scope| {
        [scope.spawn(fifty), scope.spawn(fifty)].map(|thread| thread.join().unwrap())
    })
    .concat();
    given.sort_unstable();
    assert_eq!(given, (1..=100).map(|count| count * 10).collect::<Vec<_>>());
    let later = [(b"card", 5), (b"card", 1 << 47), (b"next", 0)]
        .map(|(card, at_least)| draw(&mut store, card, at_least));
    assert_eq!(later, [1010, (1 << 47) + 10, 10]);
}

fn the_first_key_of_the_realm_stays(location: &Location) {
    let key = |purpose, byte| {
        *open(location).write(|tables| tables.realm_key(purpose, &[byte; 16])).unwrap()
    };
    assert_eq!([key("a", 1), key("a", 2), key("b", 3)], [[1; 16], [1; 16], [3; 16]]);
}

fn writers_that_expect_one_subscriber_take_turns(location: &Location) {
    open(location).write(|tables| tables.put_subscribers(&[named("alice"), named("bob")])).unwrap();
    let count_up = |names: [&str; 2]| {
        let mut store = open(location);
        for _ in 0..100 {
            let step = |tables: &Tables<'_>| {
                tables.expect(&Expected { names: names.to_vec(), ..Expected::default() })?;
                let earlier = tables.subscriber("alice")?.unwrap().failures;
                tables.set_failures(
                    "alice",
                    &failures(earlier.first().map_or(0, |one| one.count) + 1),
                )
            };
            store.transact(Access::WriteUnflushed, step).unwrap();
        }
    };
    std::thread::scope(|scope| {
        [["alice", "bob"], ["bob", "alice"], ["alice", "carol"]]
            .map(|names| drop(scope.spawn(move || count_up(names))))
    });
    assert_eq!(
        open(location).read(|tables| tables.subscriber("alice")).unwrap().unwrap().failures[0]
            .count,
        300
    );
}

fn a_newer_schema_is_refused(location: &Location) {
    let mut store = open(location);
    let sql = if store.is_shared() {
        "UPDATE caliper_schema SET version = 99, oldest = 3"
    } else {
        "PRAGMA user_version = 99"
    };
    store.write(|tables| tables.link.execute(sql, &[])).unwrap();
    let error = format!("{:#}", Store::open(location, User::Command).err().unwrap());
    assert!(error.contains("its schema is version 99"), "{error}");
}

#[test]
fn the_sqlite_database_is_for_its_owner_alone() {
    let dir = tempfile::tempdir().unwrap();
    let _open = open(&Location::Sqlite(dir.path().to_owned()));
    for file in std::fs::read_dir(dir.path()).unwrap() {
        assert_eq!(file.unwrap().metadata().unwrap().permissions().mode() & 0o777, 0o600);
    }
}

#[test]
#[ignore = "needs PostgreSQL; run tests/interop/run"]
fn postgres_that_is_away_is_told_from_one_that_refuses_and_is_found_again() {
    let mut database = Postgres::start(&["synchronous_commit=off".to_owned()]);
    let location = at(&database.url());
    std::thread::scope(|scope| (0..4).for_each(|_| drop(scope.spawn(|| drop(open(&location))))));
    assert_eq!(database.sql("SELECT version FROM caliper_schema"), "2");
    let mut store = open(&location);
    store.write(|tables| tables.put_subscribers(&[named("alice")])).unwrap();

    database.crash();
    assert!(Store::open(&location, User::Server).err().unwrap().is::<Unreachable>());
    database.resume();
    assert!(store.read(|tables| tables.subscriber("alice")).unwrap().is_some());

    let refused = Store::open(&at(&database.url().replace("hunter2", "hunter3")), User::Server)
        .err()
        .unwrap();
    let text = format!("{refused:#}");
    assert!(
        !refused.is::<Unreachable>() && text.contains("password authentication failed"),
        "{text}"
    );
    assert!(!text.contains("hunter"), "{text}");
}
