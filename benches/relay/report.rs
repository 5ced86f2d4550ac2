//! The figures and the targets, as Markdown tables.

use clap::ValueEnum;

use crate::common;
use crate::contender::Contender::{
    self, Caliper, CaliperCrowded, CaliperLarge, CaliperProxy, CaliperTls, Erlang, FreeDiameter,
    Pipe, PipeCrowded,
};
use crate::measure::{Fairness, Memory, OUTSTANDING, Sample};

type Figure = fn(&Sample) -> f64;

const RATE: Figure = |sample| sample.rate;
const CPU: Figure = |sample| sample.cpu_us;
const ROUND_TRIP: Figure = |sample| sample.round_trip_us;

/// Returns whether every target that could be judged is met.
pub fn print(samples: &[Sample], memory: &Memory, fairness: &Fairness) -> bool {
    let median = |contender: Contender, figure: Figure| {
        common::median(samples.iter().filter(|sample| sample.contender == contender).map(figure))
    };
    println!(
        "| Relay | Transactions a second | CPU for each | Round trip, one at a time |\n| --- | --- | --- | --- |"
    );
    for &contender in Contender::value_variants() {
        if let [Some(rate), Some(cpu), Some(trip)] =
            [RATE, CPU, ROUND_TRIP].map(|figure| median(contender, figure))
        {
            println!("| {contender:?} | {rate:.0} | {cpu:.3} µs | {trip:.1} µs |");
        }
    }

    let ratio = |a, b, figure| Some(median(a, figure)? / median(b, figure)?);
    let least = |ratios: [Option<f64>; 2]| Some(ratios[0]?.min(ratios[1]?));
    let peers = [FreeDiameter, Erlang];
    let loaded = format!("MiB with {OUTSTANDING} requests outstanding");
    let targets = [
        (
            "The better peer's CPU over ours",
            least(peers.map(|peer| ratio(peer, Caliper, CPU))),
            "at least",
            20.0,
        ),
        (
            "Our rate over the better peer's",
            least(peers.map(|peer| ratio(Caliper, peer, RATE))),
            "at least",
            10.0,
        ),
        ("Our CPU over the pipe's", ratio(Caliper, Pipe, CPU), "at most", 3.0),
        ("Our round trip over the pipe's", ratio(Caliper, Pipe, ROUND_TRIP), "at most", 1.3),
        ("Our CPU on TLS over our CPU on TCP", ratio(CaliperTls, Caliper, CPU), "at most", 2.0),
        (
            "CPU with 1,000 peers and 10,000 realms over the small case",
            ratio(CaliperLarge, Caliper, CPU),
            "at most",
            1.5,
        ),
        (
            "Our CPU over the pipe's, with all 1,000 peers sending",
            ratio(CaliperCrowded, PipeCrowded, CPU),
            "at most",
            3.0,
        ),
        (
            "CPU with ten rules and hiding over the plain relay's",
            ratio(CaliperProxy, Caliper, CPU),
            "at most",
            3.0,
        ),
        ("What a noisy member sends, over its limit", Some(fairness.offered), "at least", 9.9),
        (
            "What passes of that, with the first second's burst",
            Some(fairness.passed),
            "at most",
            2.0,
        ),
        ("Requests that another member loses meanwhile", Some(fairness.lost), "at most", 0.0),
        ("Its rate over its rate without the noise", Some(fairness.rate_kept), "at least", 0.99),
        ("MiB when idle", Some(memory.idle_mib), "at most", 15.0),
        (&loaded, Some(memory.loaded_mib), "at most", 128.0),
    ];
    common::judge(&targets)
}
