//! What the benchmarks share.

use std::os::unix::process::CommandExt;
use std::process::Command;

/// Set once a benchmark is inside its own network namespace.
const ISOLATED: &str = "CALIPER_BENCH_ISOLATED";
/// The second address is for freeDiameter.
const SET_UP_LOOPBACK: &str =
    "ip link set lo up && ip address add 192.0.2.1/32 dev lo && exec \"$@\"";

/// Starts this program again in a network namespace that has only loopback, unless it is in one.
pub fn isolate() {
    if std::env::var_os(ISOLATED).is_none() {
        let error = Command::new("unshare")
            .args(["--net", "--map-root-user", "sh", "-c", SET_UP_LOOPBACK, "sh"])
            .args(std::env::args_os())
            .env(ISOLATED, "1")
            .exec();
        panic!("cannot make a network namespace with unshare: {error}");
    }
}

pub fn median(values: impl Iterator<Item = f64>) -> Option<f64> {
    let mut values: Vec<_> = values.collect();
    values.sort_by(f64::total_cmp);
    values.get(values.len() / 2).copied()
}

/// Prints each measure, with "at least" or "at most" and its bound. Returns whether all that were
/// measured are met.
pub fn judge(targets: &[(&str, Option<f64>, &str, f64)]) -> bool {
    println!("\n| Measure | Measured | Target | Met |\n| --- | --- | --- | --- |");
    let mut all_met = true;
    for &(name, measured, side, bound) in targets {
        let Some(measured) = measured else { continue };
        let met = if side == "at least" { measured >= bound } else { measured <= bound };
        println!(
            "| {name} | {measured:.2} | {side} {bound} | {} |",
            if met { "yes" } else { "no" }
        );
        all_met &= met;
    }
    all_met
}
