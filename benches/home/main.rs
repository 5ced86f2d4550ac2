//! Runs Caliper and FreeRADIUS in turn as RADIUS home servers under the same load, and compares
//! them. docs/performance.md gives the method.
//!
//!     cargo bench --bench home [-- [--rounds N] [--seconds N] [NAME...]]

#[path = "../common/mod.rs"]
mod common;
mod contender;
#[path = "../common/radius_load.rs"]
mod load;
#[path = "../../tests/support/mod.rs"]
pub mod support;

use std::collections::{HashMap, HashSet};
use std::process::ExitCode;
use std::time::Duration;

use clap::{Parser, ValueEnum};

use contender::Contender::{self, Caliper, CaliperMillion, FreeRadius, FreeRadiusThreaded};
use contender::{Server, user};
use load::{Script, Shape};
use support::radius::{Packet, kind, status};

const SOCKETS: usize = 16;
const SCRIPT_LENGTH: usize = 1 << 20;

#[derive(Parser)]
struct Options {
    /// Only these
    contenders: Vec<Contender>,
    /// Each figure is the median of this many
    #[arg(long, default_value_t = 5)]
    rounds: usize,
    /// The length of each measurement
    #[arg(long, default_value_t = 3)]
    seconds: u64,
    /// Passed by Cargo
    #[arg(long, hide = true)]
    bench: bool,
}

#[derive(Debug)]
struct Sample {
    contender: Contender,
    logins: Measured,
    lone_logins: Measured,
    records: Measured,
    import_seconds: f64,
}

#[derive(Debug)]
struct Measured {
    count: f64,
    rate: f64,
    /// The server's user and system time for each request.
    cpu_us: f64,
}

fn main() -> ExitCode {
    let options = Options::parse();
    common::isolate();
    let contenders = if options.contenders.is_empty() {
        Contender::value_variants()
    } else {
        &options.contenders
    };
    let (scripts, mut samples) = (Scripts::new(contenders), Vec::new());
    for round in 1..=options.rounds {
        for &contender in contenders {
            samples.push(sample(contender, &scripts, Duration::from_secs(options.seconds)));
            eprintln!("round {round}: {:.1?}", samples[samples.len() - 1]);
        }
    }
    if report(&samples) { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

/// What the clients send.
struct Scripts {
    /// By the number of subscribers.
    logins: HashMap<u64, Script>,
    records: Script,
}

impl Scripts {
    fn new(contenders: &[Contender]) -> Self {
        let at_nas = |packet: Packet, serial: u64| {
            packet.with(kind::NAS_IP_ADDRESS, [192, 0, 2, 1]).number(kind::NAS_PORT, serial as u32)
        };
        let logins = |subscribers| {
            let mut random = fastrand::Rng::with_seed(1812);
            Script::new(SOCKETS, SCRIPT_LENGTH, |serial| {
                let (name, password) = user(random.u64(..subscribers));
                at_nas(Packet::login(&name, &password), serial)
            })
        };
        let record = |serial: u64| {
            let interim =
                Packet::record(status::INTERIM, &user(serial % 1000).0, &format!("{serial:016X}"));
            let counters =
                [kind::ACCT_SESSION_TIME, kind::ACCT_INPUT_OCTETS, kind::ACCT_OUTPUT_OCTETS];
            counters
                .into_iter()
                .fold(at_nas(interim, serial), |packet, kind| packet.number(kind, 600))
        };
        let sizes: HashSet<_> =
            contenders.iter().map(|contender| contender.subscribers()).collect();
        Self {
            logins: sizes.into_iter().map(|size| (size, logins(size))).collect(),
            records: Script::new(SOCKETS, SCRIPT_LENGTH, record),
        }
    }
}

fn sample(contender: Contender, scripts: &Scripts, duration: Duration) -> Sample {
    let (server, login_script) = (contender.start(), &scripts.logins[&contender.subscribers()]);
    let bulk = Shape { sockets: SOCKETS, window: 64, duration, repeats: true };
    // Fills the caches and the tables.
    measure(&server, bulk, login_script);
    let logins = measure(&server, bulk, login_script);
    let lone_logins = measure(
        &server,
        Shape { sockets: 1, window: 1, duration: duration / 2, repeats: true },
        login_script,
    );
    let records = measure(&server, Shape { repeats: false, ..bulk }, &scripts.records);
    assert_eq!(server.stored_records(), records.count);
    Sample { contender, logins, lone_logins, records, import_seconds: server.import_seconds }
}

fn measure(server: &Server, shape: Shape, script: &Script) -> Measured {
    let before = server.process.cpu_seconds();
    let (count, seconds) = load::run(shape, script);
    Measured {
        count,
        rate: count / seconds,
        cpu_us: (server.process.cpu_seconds() - before) * 1e6 / count,
    }
}

type Figure = fn(&Sample) -> f64;

const LOGIN_CPU: Figure = |sample| sample.logins.cpu_us;
const RECORD_RATE: Figure = |sample| sample.records.rate;

/// Returns whether every target that could be judged is met.
fn report(samples: &[Sample]) -> bool {
    let median = |contender, figure: Figure| {
        common::median(samples.iter().filter(|sample| sample.contender == contender).map(figure))
    };
    println!(
        "| Server | Logins a second | CPU for each | The same, one at a time | Records a second | CPU for each |"
    );
    println!("| --- | --- | --- | --- | --- | --- |");
    let figures: [Figure; 5] = [
        |sample| sample.logins.rate,
        LOGIN_CPU,
        |sample| sample.lone_logins.cpu_us,
        RECORD_RATE,
        |sample| sample.records.cpu_us,
    ];
    for &contender in Contender::value_variants() {
        if let [Some(logins), Some(cpu), Some(lone), Some(records), Some(record_cpu)] =
            figures.map(|figure| median(contender, figure))
        {
            println!(
                "| {contender:?} | {logins:.0} | {cpu:.1} µs | {lone:.1} µs | {records:.0} | {record_cpu:.1} µs |"
            );
        }
    }
    let ratio = |a, b, figure| Some(median(a, figure)? / median(b, figure)?);
    let against_peers = |figure| {
        [FreeRadius, FreeRadiusThreaded]
            .into_iter()
            .filter_map(move |peer| ratio(Caliper, peer, figure))
    };
    common::judge(&[
        (
            "Our CPU for a login over FreeRADIUS's at its best",
            against_peers(LOGIN_CPU).reduce(f64::max),
            "at most",
            0.5,
        ),
        (
            "Our rate of durable records over its best",
            against_peers(RECORD_RATE).reduce(f64::min),
            "at least",
            5.0,
        ),
        (
            "CPU for a login with 1,000,000 subscribers over 1,000",
            ratio(CaliperMillion, Caliper, LOGIN_CPU),
            "at most",
            1.5,
        ),
        (
            "Seconds to import them",
            median(CaliperMillion, |sample| sample.import_seconds),
            "at most",
            10.0,
        ),
    ])
}
