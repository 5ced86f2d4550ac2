//! Random histories of a pool, against a model.

use std::collections::BTreeMap;
use std::path::Path;

use jiff::Timestamp;

use super::*;
use crate::dictionary::Dictionary;
use crate::home::Policy;
use crate::store::{Access, Location, PostgresUrl, Store, Subscriber, User};
use crate::testing::postgres::Postgres;

const FIXED: Ipv4Addr = Ipv4Addr::new(10, 0, 0, 5);
/// Each with how many addresses it can give.
const CONFIGURATIONS: [(&str, usize); 4] = [
    ("name = 'a'\nrange = '10.0.0.4-10.0.0.9'", 5),
    ("name = 'a'\nrange = '10.0.0.0/28'\nexclude = ['10.0.0.7', '10.0.0.12/30']", 9),
    ("name = 'b'\nrange = ['10.0.0.8/31', '10.0.0.1-10.0.0.6']", 7),
    ("name = 'b'\nrange = '10.0.0.4-10.0.0.9'", 5),
];

fn policy(pool: &str) -> Result<Policy, String> {
    let settings =
        toml::from_str(&format!("[[pool]]\n{pool}")).map_err(|error| error.to_string())?;
    Policy::new(&settings, &"home.example".parse().unwrap(), Dictionary::builtin())
        .map_err(|(_, problem)| problem)
}

fn no_address_has_two_holders_and_none_is_lost(location: &Location) {
    let (mut rng, mut store) =
        (fastrand::Rng::with_seed(4004), Store::open(location, User::Command).unwrap());
    let owner = Subscriber { address: Some(FIXED), ..Subscriber::named("owner") };
    store.write(|tables| tables.put_subscribers(&[owner])).unwrap();
    let (mut held, mut last) = (BTreeMap::<IpAddr, (String, String, i64)>::new(), BTreeMap::new());
    let (mut configuration, mut now, mut refusals) = (CONFIGURATIONS[0], 1_000_000, 0);
    for step in 0..3000 {
        now += rng.i64(0..3);
        held.retain(|_, (.., ends)| now < *ends);
        match rng.u32(..100) {
            0 => configuration = rng.choice(CONFIGURATIONS).unwrap(),
            1 => store = Store::open(location, User::Command).unwrap(),
            _ => {}
        }
        let (policy, user, session) =
            (policy(configuration.0).unwrap(), format!("user{}", rng.u8(..12)), step.to_string());
        let (pool, victim) =
            (&policy.pools[0], rng.choice(held.clone()).filter(|_| rng.u8(..4) == 0));
        let act = |tables: &crate::store::Tables<'_>| {
            if let Some((address, (holder, holding, _))) = &victim {
                let is_late = rng.bool();
                tables.release_lease(
                    *address,
                    (holder, if is_late { "earlier" } else { holding }),
                    now,
                )?;
                held.retain(|other, _| is_late || other != address);
                return Ok(());
            }
            let context = Context {
                policy: &policy,
                tables,
                now: Timestamp::from_second(now)?,
                is_shared: false,
            };
            let Ok(address) = pool.reserve((&user, &session), None, &context) else {
                assert_eq!(
                    held.keys().filter(|address| pool.contains(**address)).count(),
                    configuration.1
                );
                refusals += 1;
                return Ok(());
            };
            assert!(pool.contains(address) && address != FIXED);
            let is_its_own =
                |address: &IpAddr| last.get(address) == Some(&user) && !held.contains_key(address);
            assert!(
                is_its_own(&address)
                    || tables.leases_of(&user)?.iter().all(|lease| {
                        lease.address == address
                            || !pool.contains(lease.address)
                            || !is_its_own(&lease.address)
                    })
            );
            let ends = now + rng.i64(1..25);
            assert!(tables.renew_lease(address, (&user, &session), ends)?);
            assert_eq!(held.insert(address, (user.clone(), session, ends)), None);
            last.insert(address, user);
            Ok(())
        };
        store.transact(Access::WriteUnflushed, act).unwrap();
    }
    assert!((100..2000).contains(&refusals), "{refusals}");
}

#[test]
fn on_sqlite() {
    let folder = tempfile::tempdir().unwrap();
    no_address_has_two_holders_and_none_is_lost(&Location::Sqlite(folder.path().to_owned()));
}

#[test]
#[ignore = "needs PostgreSQL; run tests/interop/run"]
fn on_postgres() {
    let database = Postgres::start(&[]);
    let url = PostgresUrl::parse(&database.url(), Path::new("")).unwrap();
    no_address_has_two_holders_and_none_is_lost(&Location::Postgres(Box::new(url)));
}

#[test]
fn a_wrong_pool_is_refused_with_its_cause() {
    for (keys, cause) in [
        ("range = '10.0.0.1/24'", "the prefix is 10.0.0.0/24"),
        ("range = '10.0.0.9-10.0.0.1'", "is not an IPv4 prefix"),
        ("range = '0.0.0.0/0'", "no host can have"),
        ("range = '10.0.0.1'\nexclude = '10.0.0.0/8'", "it has no address"),
        ("range = '10.0.0.0/24'\nexclude = '10.0.1.1'", "in none of its ranges"),
        ("range = ['10.0.0.0/24', '10.0.0.7']", "its ranges overlap"),
        (
            "range = '10.0.0.0/24'\n[[pool]]\nname = 'b'\nrange = '10.0.0.254'",
            "overlaps the pool \"a\"",
        ),
        ("range = '10.0.0.1'\n[[pool]]\nname = 'a'\nrange = '10.0.0.2'", "it is there twice"),
    ] {
        let problem = policy(&format!("name = 'a'\n{keys}")).err().unwrap_or_default();
        assert!(problem.contains(cause), "{keys}: {problem}");
    }
}
