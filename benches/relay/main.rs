//! Runs Caliper, freeDiameter, Erlang/OTP and a byte pipe in turn under the same load, and
//! compares them. docs/performance.md gives the method.
//!
//!     cargo bench --bench relay [-- [--rounds N] [--seconds N] [NAME...]]

mod contender;
mod measure;
mod pipe;
mod report;
#[path = "../../tests/support/mod.rs"]
pub mod support;

use std::os::unix::process::CommandExt;
use std::process::{Command, ExitCode};

use clap::Parser;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use contender::Contender;

/// Set once the benchmark is inside its own network namespace.
const ISOLATED: &str = "CALIPER_BENCH_ISOLATED";
/// The second address is for freeDiameter.
const SET_UP_LOOPBACK: &str =
    "ip link set lo up && ip address add 192.0.2.1/32 dev lo && exec \"$@\"";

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
    if std::env::var_os(ISOLATED).is_none() {
        let error = Command::new("unshare")
            .args(["--net", "--map-root-user", "sh", "-c", SET_UP_LOOPBACK, "sh"])
            .args(std::env::args_os())
            .env(ISOLATED, "1")
            .exec();
        panic!("cannot make a network namespace with unshare: {error}");
    }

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
