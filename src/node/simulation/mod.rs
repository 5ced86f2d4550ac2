//! Proves the model of docs/sessions.md. RADIUS clients of many habits, and their devices, run
//! against a real gateway and home server on virtual time, over a network that loses, delays and
//! repeats records. The simulation knows what really happened, and holds the store against that.
//!
//! `CALIPER_SEEDS=1000..5000` runs other seeds than the usual ones.

mod checks;
mod site;
mod truth;
mod world;

use std::collections::BTreeMap;
use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;

use crate::store::{Location, PostgresUrl};
use crate::testing::postgres::Postgres;
use world::World;

/// What must each happen in every other seed or so, or the simulation would prove little.
const COVERED: [&str; 18] = [
    "login",
    "renewal",
    "reject",
    "record",
    "late record",
    "lost record",
    "repeated record",
    "checked Stop",
    "move with a login",
    "move with cached keys",
    "move within an accounting session",
    "client restart",
    "node restart",
    "Accounting-On",
    "intrusion",
    "Disconnect",
    "wrap that can be known",
    "exact bill",
];

fn seeds(usual: Range<u64>) -> Range<u64> {
    let Ok(text) = std::env::var("CALIPER_SEEDS") else { return usual };
    let (first, end) = text.split_once("..").expect("CALIPER_SEEDS is a range such as 0..5000");
    first.parse().unwrap()..end.parse().unwrap()
}

/// `empty_store` is given a new folder, and gives a store with nothing in it.
fn simulate(seeds: Range<u64>, empty_store: impl Fn(&Path) -> Location) {
    let (mut counts, mut failed) = (BTreeMap::<_, u64>::new(), Vec::new());
    for seed in seeds.clone() {
        // Memory spares each commit its wait for the disk.
        let folder = tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir()).unwrap();
        let mut world = World::new(seed, folder.path(), &empty_store(folder.path()));
        if catch_unwind(AssertUnwindSafe(|| world.run())).is_err() {
            if failed.is_empty() {
                eprintln!("{:#?}\n{}", world.clients, world.history.join("\n"));
            }
            eprintln!("seed {seed} has failed");
            failed.push(seed);
        }
        world
            .counts
            .into_iter()
            .for_each(|(kind, count)| *counts.entry(kind).or_default() += count);
    }
    println!("{counts:#?}");
    assert!(failed.is_empty(), "these seeds have failed: {failed:?}");
    let total = seeds.end - seeds.start;
    let count_of = |kind| counts.get(kind).copied().unwrap_or(0);
    assert!(total < 100 || COVERED.iter().all(|kind| count_of(kind) >= total / 2));
}

#[test]
fn sessions_records_and_leases_agree_with_the_truth_on_sqlite() {
    simulate(seeds(0..200), |folder| Location::Sqlite(folder.to_owned()));
}

/// Each has a rare order of events. They hold only while the simulation draws its numbers as now.
#[test]
fn the_seeds_that_have_found_faults_pass() {
    for seed in [379, 671, 2891, 3204, 3268, 3310, 4060] {
        simulate(seed..seed + 1, |folder| Location::Sqlite(folder.to_owned()));
    }
}

#[test]
#[ignore = "needs PostgreSQL; run tests/interop/run"]
fn sessions_records_and_leases_agree_with_the_truth_on_postgres() {
    let database = Postgres::start(&["fsync=off".to_owned()]);
    let url = PostgresUrl::parse(&database.url(), Path::new("")).unwrap();
    simulate(seeds(200..300), |_| {
        database.sql("DROP SCHEMA public CASCADE; CREATE SCHEMA public");
        Location::Postgres(Box::new(url.clone()))
    });
}
