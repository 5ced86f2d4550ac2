//! The measurements. Each fails unless every request within its limit was answered with success.

use serde_json::Value;

use crate::contender::{ADMIN, Chain, Contender, PEERS, REALMS, RELAY_PORT};
use crate::support::node::{Lab, Node};
use crate::support::process::{Process, Signal};
use crate::support::wait_until;
use crate::support::wire::Wire;

pub const OUTSTANDING: u64 = 16 * 8192;
/// As in members.toml.
const NOISY_LIMIT: u64 = 20_000;
const QUIET_RATE: u64 = 100_000;

#[derive(Debug)]
pub struct Sample {
    pub contender: Contender,
    /// At 16 connections and window 64: transactions in a second.
    pub rate: f64,
    /// There too: the relay's user and system time for each transaction.
    pub cpu_us: f64,
    /// The median, with one request at a time.
    pub round_trip_us: f64,
}

pub struct Memory {
    pub idle_mib: f64,
    pub loaded_mib: f64,
}

/// What a member sees while another sends ten times its limit.
pub struct Fairness {
    /// What the noisy member really sent, and what passed, over its limit.
    pub offered: f64,
    pub passed: f64,
    /// The quiet member's requests that did not succeed.
    pub lost: f64,
    /// Its rate, over its rate without the noise.
    pub rate_kept: f64,
}

pub fn sample(lab: &Lab, contender: Contender, seconds: u64) -> Sample {
    let chain = contender.start(lab);
    let load = |identity: &str, shape: &str| {
        let dial = contender.dial(identity);
        checked(
            lab.caliper(&format!("bench load --json --duration {seconds}s {shape} {dial}"))
                .json()
                .remove(0),
        )
    };
    let single = load("single.visited.example", "--window 1");
    let (senders, realms) = match contender {
        Contender::CaliperLarge => (16, format!("--realms {REALMS}")),
        Contender::CaliperCrowded | Contender::PipeCrowded => (PEERS, format!("--realms {REALMS}")),
        _ => (16, String::new()),
    };
    let idle = (senders + 1..=PEERS).filter(|_| contender == Contender::CaliperLarge);
    let _idle: Vec<_> = idle
        .map(|number| {
            Wire::open(&format!("127.0.0.1:{RELAY_PORT}"), &format!("nas{number}.visited.example"))
        })
        .collect();
    let before = chain.relay.cpu_seconds();
    let bulk =
        load("nas.visited.example", &format!("--connections {senders} --window 64 {realms}"));
    Sample {
        contender,
        rate: bulk["rate"].as_f64().unwrap(),
        cpu_us: (chain.relay.cpu_seconds() - before) * 1e6 / bulk["answered"].as_f64().unwrap(),
        round_trip_us: single["latency_us"]["p50"].as_f64().unwrap(),
    }
}

/// The server is frozen until the relay holds every request, so that all are outstanding at once.
pub fn memory(lab: &Lab) -> Memory {
    let Chain { relay, server } = Contender::Caliper.start(lab);
    let relay =
        Node { process: relay, urls: Vec::new(), radius: Vec::new(), admin: ADMIN.to_owned() };
    let mib = |field| relay.process.memory_kib(field) as f64 / 1024.0;
    let idle_mib = mib("VmRSS");

    server.signal(Signal::STOP);
    let dial = Contender::Caliper.dial("nas.visited.example");
    let arguments =
        format!("bench load --json --connections 16 --window 8192 --duration 2s {dial}");
    let load = Process::spawn(&mut lab.command(&arguments));
    wait_until("every request to be pending", || {
        relay.peer("server.home.example")["pending"] == OUTSTANDING
    });
    server.signal(Signal::CONT);
    checked(serde_json::from_str(&load.wait_for_line("answered")).unwrap());
    Memory { idle_mib, loaded_mib: mib("VmHWM") }
}

pub fn fairness(lab: &Lab, seconds: u64) -> Fairness {
    let _chain = Contender::Caliper.start_with(lab, "members");
    let start = |identity: &str, rate: u64| {
        let dial = Contender::Caliper.dial(identity);
        Process::spawn(&mut lab.command(&format!("bench load --json --duration {seconds}s --connections 4 --window 1024 --rate {rate} {dial}")))
    };
    let report =
        |load: Process| serde_json::from_str::<Value>(&load.wait_for_line("answered")).unwrap();
    let alone = checked(report(start("alone.visited.example", QUIET_RATE)));
    let [noisy, quiet] =
        [start("nas.noisy.example", 10 * NOISY_LIMIT), start("nas.visited.example", QUIET_RATE)]
            .map(report);
    let number = |value: &Value| value.as_f64().unwrap_or(0.0);
    let allowed = (NOISY_LIMIT * seconds) as f64;
    Fairness {
        offered: number(&noisy["sent"]) / allowed,
        passed: number(&noisy["results"]["2001"]) / allowed,
        lost: number(&quiet["sent"]) - number(&quiet["results"]["2001"]),
        rate_kept: number(&quiet["rate"]) / number(&alone["rate"]),
    }
}

fn checked(report: Value) -> Value {
    assert_eq!(report["results"]["2001"], report["sent"], "{report}");
    assert_eq!(report["request_bytes"], 280);
    report
}
