//! Random histories of a pool, against what the devices believe.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::path::Path;

use super::*;
use crate::diameter::MessageBuilder;
use crate::diameter::values::accounting_record_type::{START_RECORD, STOP_RECORD};
use crate::home::pools::as_prefix;
use crate::home::pools::tests::policy;
use crate::store::{Access, Location, PostgresUrl, Store, User};
use crate::testing::postgres::Postgres;

const FIXED: Ipv4Addr = Ipv4Addr::new(10, 0, 0, 5);
const CONFIGURATIONS: [&str; 5] = [
    "name = 'a'\nrange = '10.0.0.4-10.0.0.9'\nprefixes = '2001:db8::/60'\nprefix_count = 2",
    "name = 'a'\nrange = '10.0.0.0/28'\nexclude = ['10.0.0.7', '10.0.0.12/30']\ndelegate = '2001:db8::/56'\ndelegate_length = 60",
    "name = 'b'\nrange = ['10.0.0.8/31', '10.0.0.1-10.0.0.6']\nprefixes = ['2001:db8:0:4::/62', '2001:db8:1::/48']",
    "name = 'b'\nrange = '10.0.0.4-10.0.0.9'",
    "name = 'b'\ndelegate = '2001:db8::/59'\ndelegate_length = 62\nexclude = '2001:db8:0:9::/64'",
];

/// A subscriber, a client and an NSAPI.
type Device = (u8, u8, u8);

#[derive(Clone)]
struct Belief {
    device: Device,
    account: usize,
    leases: Vec<Lease>,
    began: i64,
    until: i64,
}

/// Each has a Session-Id of its own, as when a client returns neither State nor Class.
fn request((user, client, nsapi): Device, step: usize, leases: &[Lease]) -> MessageBuilder {
    let mut request = MessageBuilder::request(0, 0);
    request
        .put(avp::SESSION_ID, &format!("s;{step}"))
        .put(avp::ORIGIN_HOST, &format!("nas{client}.visited.example"))
        .put(avp::ORIGIN_REALM, "visited.example")
        .put(avp::USER_NAME, &format!("user{user}"))
        .put(avp::CALLING_STATION_ID, "4670")
        .put(avp::TGPP_NSAPI, &[nsapi]);
    leases.iter().for_each(|lease| lease.write_avp(&mut request));
    request
}

fn record(belief: &Belief, (kind, step): (i32, usize), context: &Context<'_>) {
    let mut record = request(belief.device, step, &belief.leases[..usize::from(step % 3 > 0)]);
    record
        .put(avp::ACCOUNTING_RECORD_TYPE, kind)
        .put(avp::ACCT_SESSION_ID, belief.account.to_string().as_bytes())
        .put(avp::ACCT_SESSION_TIME, (context.now.as_second() - belief.began) as u32);
    note_record(record.avps(), context).unwrap();
}

fn no_address_has_two_holders_and_none_is_lost(location: &Location) {
    let (mut rng, mut store) =
        (fastrand::Rng::with_seed(4004), Store::open(location, User::Command).unwrap());
    store
        .write(|tables| {
            tables.put_subscribers(&[Subscriber {
                address: Some(FIXED),
                ..Subscriber::named("owner")
            }])
        })
        .unwrap();
    let (mut beliefs, mut past) = (BTreeMap::<Device, Belief>::new(), Vec::<Belief>::new());
    let (mut configuration, mut now, mut seen) =
        (CONFIGURATIONS[0], 1_000_000, BTreeMap::<&str, u32>::new());
    for steps in (0..4000).collect::<Vec<usize>>().chunks(2) {
        now += rng.i64(0..3);
        past.extend(
            beliefs.extract_if(.., |_, belief| belief.until <= now).map(|(_, belief)| belief),
        );
        match rng.u32(..60) {
            0 => configuration = rng.choice(CONFIGURATIONS).unwrap(),
            1 => store = Store::open(location, User::Command).unwrap(),
            _ => {}
        }
        let (policy, releases) =
            (policy(&format!("lease = '25s'\n{configuration}")).unwrap(), Releases::default());
        let mut act = |step: usize, context: &Context<'_>| {
            let (device, pool) = ((rng.u8(..4), rng.u8(..2), rng.u8(5..7)), &policy.pools[0]);
            let is_live = |lease: &Lease| {
                context
                    .tables
                    .leases_at(&[lease.prefix.addr()])
                    .unwrap()
                    .iter()
                    .any(|found| found.ends > now)
            };
            match (rng.u8(..40), beliefs.get(&device).cloned()) {
                (0, _) => {
                    end_of_nas(request(device, step, &[]).avps(), now * 1000, context).unwrap();
                    past.extend(
                        beliefs
                            .extract_if(.., |other, _| other.1 == device.1)
                            .map(|(_, belief)| belief),
                    );
                    "restart"
                }
                (1..8, _)
                    if let Some(late) =
                        rng.choice(past.iter().rev().take(6).collect::<Vec<_>>()) =>
                {
                    (record(late, (STOP_RECORD, step), context), "late stop").1
                }
                (8..12, Some(belief)) => {
                    (
                        record(
                            &Belief { device: (device.0, 9, device.2), ..belief },
                            (STOP_RECORD, step),
                            context,
                        ),
                        "foreign stop",
                    )
                        .1
                }
                (12..24, Some(belief)) => {
                    record(&belief, (STOP_RECORD, step), context);
                    assert!(!belief.leases.iter().any(is_live), "step {step}");
                    past.extend(beliefs.remove(&device));
                    "stop"
                }
                (_, held) => {
                    let subscriber = Subscriber {
                        pool: Some(pool.name.clone()),
                        ..Subscriber::named(&format!("user{}", device.0))
                    };
                    let login =
                        request(device, step, held.as_ref().map_or(&[], |held| &held.leases));
                    let claim =
                        Claim::of(login.avps(), &subscriber, context).ok().flatten().unwrap();
                    let Ok(allotment) = claim.allot(u32::MAX, |_| false, context) else {
                        let usage = pool.usage(context.tables, now).unwrap();
                        let is_short = usage.iter().any(|usage| {
                            usage.kind != Kind::Address || usage.size <= Some(usage.leased as u64)
                        });
                        assert!(is_short, "step {step}");
                        return "full";
                    };
                    let Allotment::Given(leases, time) = allotment else {
                        panic!("step {step} is astray")
                    };
                    let theirs = || {
                        beliefs
                            .values()
                            .filter(|other| other.device != device)
                            .flat_map(|other| &other.leases)
                    };
                    for (at, lease) in leases.iter().enumerate() {
                        assert!(pool.contains(lease.prefix) && lease.prefix != as_prefix(FIXED));
                        let overlaps = |other: &Lease| {
                            other.prefix.contains(&lease.prefix)
                                || lease.prefix.contains(&other.prefix)
                        };
                        assert!(
                            !theirs().chain(&leases[..at]).any(overlaps),
                            "step {step}: {} is held twice",
                            lease.prefix
                        );
                    }
                    let mut kept = held.iter().flat_map(|held| &held.leases).filter(|old| {
                        Kind::of(old.prefix) != Kind::Prefix && pool.contains(old.prefix)
                    });
                    assert!(
                        kept.all(|old| leases.iter().any(|new| new.prefix == old.prefix)),
                        "step {step}"
                    );
                    let (account, began) =
                        held.as_ref().map_or((step, now), |held| (held.account, held.began));
                    let belief =
                        Belief { device, account, leases, began, until: now + i64::from(time) };
                    if held.is_none() {
                        record(&belief, (START_RECORD, step), context);
                    }
                    beliefs.insert(device, belief);
                    if held.is_some() { "renewal" } else { "allocation" }
                }
            }
        };
        let in_one = |tables: &crate::store::Tables<'_>| {
            let context = Context {
                policy: &policy,
                tables,
                now: Timestamp::from_second(now)?,
                is_shared: false,
                from_dhcp: None,
                releases: &releases,
            };
            steps.iter().for_each(|step| *seen.entry(act(*step, &context)).or_default() += 1);
            Ok(())
        };
        store.transact(Access::WriteUnflushed, in_one).unwrap();
    }
    assert!(seen.len() == 7 && seen.values().all(|count| *count > 50), "{seen:?}");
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
