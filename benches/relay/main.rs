//! Runs Caliper, freeDiameter, Erlang/OTP and a byte pipe in turn under the same load, and
//! compares them. docs/performance.md gives the method.
//!
//!     cargo bench --bench relay [-- [--rounds N] [--seconds N] [NAME...]]

#[path = "../common/mod.rs"]
mod common;
mod contender;
mod measure;
mod pipe;
mod report;
#[path = "../../tests/support/mod.rs"]
pub mod support;

use std::process::ExitCode;

use clap::Parser;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use contender::Contender;

#[derive(Parser)]
struct Options {
    /// Only these
    #[arg(default_values = ["pipe", "pipe-crowded", "caliper", "caliper-tls", "caliper-large", "caliper-crowded", "caliper-proxy", "free-diameter", "erlang"])]
    contenders: Vec<Contender>,
    /// Each figure is the median of this many
    #[arg(long, default_value_t = 5)]
    rounds: usize,
    /// The length of each measurement
    #[arg(long, default_value_t = 3)]
    seconds: u64,
    /// Be the byte pipe
    #[arg(long, hide = true)]
    pipe: bool,
    /// Passed by Cargo
    #[arg(long, hide = true)]
    bench: bool,
}

fn main() -> ExitCode {
    let options = Options::parse();
    if options.pipe {
        pipe::run(contender::RELAY_PORT, contender::SERVER_PORT).unwrap();
    }
    common::isolate();

    // For the idle peers.
    let maximum = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }).unwrap();
    let lab = contender::prepare(&options.contenders);
    let mut samples = Vec::new();
    for round in 1..=options.rounds {
        for &contender in &options.contenders {
            let sample = measure::sample(&lab, contender, options.seconds);
            eprintln!("round {round}: {sample:.3?}");
            samples.push(sample);
        }
    }
    let memory = measure::memory(&lab);
    let fairness = measure::fairness(&lab, options.seconds);
    if report::print(&samples, &memory, &fairness) { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}
