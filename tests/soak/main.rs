//! Mixed traffic through two brokers and two home servers on PostgreSQL, under random faults.
//!
//!     CALIPER_SOAK=10m tests/interop/run soak

#[path = "../support/mod.rs"]
pub mod support;

mod client;
mod site;

use std::collections::BTreeMap;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use client::{Client, Ledger};
use site::{FAULTS, Site};
use support::wait_until;

const CLIENTS: u64 = 12;
/// What a broker's memory may grow by. A home server also keeps up to 32 MiB of answers.
const SLACK_KIB: [u64; 2] = [8 << 10, 48 << 10];

#[test]
#[ignore = "needs PostgreSQL; run tests/interop/run"]
fn soak_loses_nothing_doubles_nothing_and_leaks_nothing() {
    let length = std::env::var("CALIPER_SOAK")
        .map_or(Duration::from_secs(30), |text| humantime::parse_duration(&text).unwrap());
    let (mut site, ledger, mut rng) =
        (Site::start(), Ledger::default(), fastrand::Rng::with_seed(3539));
    let run = |disturb: &mut dyn FnMut()| {
        ledger.is_over.store(false, Ordering::Relaxed);
        std::thread::scope(|scope| {
            let _end = client::EndOnDrop(&ledger);
            for number in 0..CLIENTS {
                let ledger = &ledger;
                scope.spawn(move || Client::new(number, ledger).run());
            }
            disturb();
        });
    };
    run(&mut || wait_until("the first traffic", || ledger.records.lock().unwrap().len() > 500));
    let (before, started, mut faults) = (site.survivors_at_rest(None), Instant::now(), 0);
    run(&mut || {
        // Each kind comes once before any comes again.
        while started.elapsed() < length && !ledger.is_over.load(Ordering::Relaxed) {
            let mut round = FAULTS;
            rng.shuffle(&mut round);
            for fault in round {
                site.inflict(fault, &mut rng);
                faults += 1;
                std::thread::sleep(Duration::from_millis(rng.u64(..2500)));
            }
        }
    });
    let after = site.survivors_at_rest(Some(before.map(|(descriptors, _)| descriptors)));

    let mut stored = BTreeMap::new();
    for record in site.list("accounting export") {
        let key = (
            record["session_id"].as_str().unwrap().to_owned(),
            record["record_number"].as_u64().unwrap(),
        );
        *stored.entry(key).or_insert(0) += 1;
    }
    let acknowledged = ledger.records.lock().unwrap();
    let [requests, resent, deferred] = [&ledger.requests, &ledger.resent, &ledger.deferred]
        .map(|count| count.load(Ordering::Relaxed));
    println!(
        "{faults} faults in {:.0?}: {requests} requests, {resent} resent on a dead link, {deferred} transient errors, \
         {} records; descriptors and KiB went from {before:?} to {after:?}",
        started.elapsed(),
        acknowledged.len(),
    );
    assert!(stored.keys().eq(acknowledged.iter()), "{} records are stored", stored.len());
    assert!(stored.values().all(|count| *count == 1), "a record is doubled");
    assert_eq!(
        [site.list("leases"), site.list("sessions")].concat(),
        Vec::<serde_json::Value>::new()
    );
    assert!(resent > 0 && deferred > 0, "the faults have not reached the clients");
    for (((_, before), (_, after)), slack) in before.into_iter().zip(after).zip(SLACK_KIB) {
        assert!(after <= before + slack, "memory has grown from {before} to {after} KiB");
    }
}
