//! Protected logins between a visited agent and a home server, against `openssl speed`.
//! docs/performance.md gives the method.
//!
//!     cargo bench --bench cms

#[path = "../common/mod.rs"]
mod common;
#[path = "../../tests/support/mod.rs"]
pub mod support;

use std::process::{Command, ExitCode};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use caliper::diameter::{application, command, result};

use support::cms::*;
use support::node::{Lab, Node};
use support::wire::Wire;

const LOGINS: usize = 10_000;
const WINDOW: usize = 256;
const ROUNDS: usize = 5;
const BYSTANDER: &str = "server.other.example";
const PAUSE: Duration = Duration::from_millis(1);

fn main() -> ExitCode {
    common::isolate();
    let rounds: Vec<_> = (0..ROUNDS).map(|_| round()).collect();
    let names = [
        "`openssl speed`: transactions for each second of CPU",
        "Caliper: the same",
        "Caliper: transactions a second",
        "Ratio",
        "Relayed round trip when idle, median, µs",
        "Relayed round trip meanwhile, median, µs",
        "Relayed round trip meanwhile, 99th percentile, µs",
    ];
    println!("| Measure | Median |\n| --- | --- |");
    let median = |at: usize| common::median(rounds.iter().map(|round| round[at]));
    for (at, name) in names.iter().enumerate() {
        println!("| {name} | {:.*} |", if at == 3 { 2 } else { 0 }, median(at).unwrap());
    }
    let all_met = common::judge(&[
        ("Protected transactions, against the signatures alone", median(3), "at least", 0.7),
        (
            "Relayed round trip meanwhile, 99th percentile, ms",
            median(6).map(|micros| micros / 1e3),
            "at most",
            10.0,
        ),
    ]);
    if all_met { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

/// A transaction has two signatures and two verifications.
fn implied_by_openssl() -> f64 {
    let output =
        Command::new("openssl").args(["speed", "-mr", "-seconds", "2", "rsa2048"]).output();
    let text = String::from_utf8(output.expect("cannot start openssl").stdout).unwrap();
    let rates =
        text.lines().find(|line| line.starts_with("+F2:")).unwrap().split(':').skip(3).take(2);
    1.0 / rates.map(|rate| 2.0 / rate.parse::<f64>().unwrap()).sum::<f64>()
}

fn round() -> [f64; 7] {
    let lab = Lab::in_folder(env!("CARGO_TARGET_TMPDIR").as_ref());
    let home = home_server(&lab, HOME, &(section(&lab, "ca", HOME) + REQUIRED));
    let entry = format!("[[peer]]\nidentity = '{HOME}'\nconnect = '{}'\n", home.urls[0]);
    let sections = format!(
        "{}[[route]]\nrealm = 'other.example'\npeers = ['{BYSTANDER}']\n{}{REQUIRED}off = 'other.example'",
        by_way_of(HOME, &entry),
        section(&lab, "ca", VISITED)
    );
    let visited = lab.node(VISITED, LISTEN, &sections);
    visited.wait_for_peer(HOME, "open");
    let mut ends = [
        Wire::open(visited.address(), "nas2.visited.example"),
        Wire::open(visited.address(), BYSTANDER),
    ];
    let mut nas = Wire::open(visited.address(), NAS);
    log_in(&mut nas, WINDOW, [&visited, &home]);

    let idle = round_trips(&mut ends, |count| count < 500);
    let (before, is_loaded) = (implied_by_openssl(), AtomicBool::new(true));
    let ([rate, per_cpu], loaded) = std::thread::scope(|scope| {
        let bystander =
            scope.spawn(|| round_trips(&mut ends, |_| is_loaded.load(Ordering::Relaxed)));
        let figures = log_in(&mut nas, LOGINS, [&visited, &home]);
        is_loaded.store(false, Ordering::Relaxed);
        (figures, bystander.join().unwrap())
    });
    assert_eq!(associations(&home)[0]["requests"], WINDOW + LOGINS);
    let implied = before.midpoint(implied_by_openssl());
    [implied, per_cpu, rate, per_cpu / implied, idle[0], loaded[0], loaded[1]]
}

/// Gives the rate, and the count for each second of both nodes' CPU.
fn log_in(nas: &mut Wire, count: usize, nodes: [&Node; 2]) -> [f64; 2] {
    let requests: Vec<_> = (0..count).map(|_| good_login(nas)).collect();
    let cpu = || nodes.iter().map(|node| node.process.cpu_seconds()).sum::<f64>();
    let (mut unsent, started, cpu_before) = (requests.iter(), Instant::now(), cpu());
    unsent.by_ref().take(WINDOW).for_each(|request| nas.send(request));
    for _ in 0..count {
        assert_eq!(nas.receive().result_code(), Some(result::SUCCESS));
        unsent.next().into_iter().for_each(|request| nas.send(request));
    }
    [started.elapsed().as_secs_f64(), cpu() - cpu_before].map(|seconds| count as f64 / seconds)
}

/// Of requests that the visited agent only relays: the median and the 99th percentile, in µs.
fn round_trips([client, server]: &mut [Wire; 2], goes_on: impl Fn(usize) -> bool) -> [f64; 2] {
    let mut times = Vec::new();
    while goes_on(times.len()) {
        let request = client
            .request(command::AA, application::NASREQ, "s;1", "other.example")
            .build()
            .unwrap();
        let started = Instant::now();
        client.send(&request);
        server.serve(result::SUCCESS);
        assert_eq!(client.receive().result_code(), Some(result::SUCCESS));
        times.push(started.elapsed());
        std::thread::sleep(PAUSE);
    }
    times.sort();
    [50, 99].map(|percent| times[times.len() * percent / 100].as_secs_f64() * 1e6)
}
