//! The cost of a first and a repeat login without a SIM, beside that of standard AKA.
//! docs/performance.md gives the method.
//!
//!     cargo bench --bench aka

#[expect(dead_code, reason = "it has no target to judge")]
#[path = "../common/mod.rs"]
mod common;
#[path = "../../tests/support/mod.rs"]
pub mod support;

use std::time::Instant;

use support::node::{Lab, Node};
use support::radius::SECRET;

const ROUNDS: usize = 7;
/// All that one exchange has vectors for, after its own.
const LOGINS: usize = 31;
const KEY: &str = "465b5ce8b199b49faa5f0a2ee238a6bc";
const TABLET: &str = "001010000000008@home.example --password wonderland";

fn main() {
    common::isolate();
    println!("| Login | The server's CPU | The device's run |\n| --- | --- | --- |");
    for group in [2048, 3072] {
        let lab = Lab::in_folder(env!("CARGO_TARGET_TMPDIR").as_ref());
        let (node, known) = (start(&lab, group), format!("{TABLET} --state kept"));
        let measure = |name: &str, device: &str, exchanges: bool| {
            let round = |_| {
                let _ = std::fs::remove_file(lab.dir().join("kept"));
                log_in(&lab, &known);
                let (before, started) = (cpu_us(&node), Instant::now());
                (0..LOGINS).for_each(|_| assert_eq!(log_in(&lab, device), exchanges));
                [cpu_us(&node) - before, started.elapsed().as_secs_f64() * 1e3]
                    .map(|sum| sum / LOGINS as f64)
            };
            let samples: Vec<_> = (0..ROUNDS).map(round).collect();
            let [cpu, run] =
                [0, 1].map(|at| common::median(samples.iter().map(|sample| sample[at])).unwrap());
            println!("| {name} | {cpu:.0} µs | {run:.1} ms |");
        };
        if group == 2048 {
            measure(
                "With a SIM",
                &format!("001010000000007@home.example --k {KEY} --opc {KEY}"),
                false,
            );
        }
        measure(&format!("First, {group} bits"), TABLET, true);
        measure(&format!("Repeat, {group} bits"), &known, false);
    }
}

fn start(lab: &Lab, group: u32) -> Node {
    let settings = format!(
        "[home]
        throttle = {{ exchanges = 0 }}
        eap = {{ methods = ['aka-prime'], simless = {{ group = {group}, vectors = 32 }} }}
        [radius]
        auth = '127.0.0.1:1812'
        client = [{{ name = 'ap', address = '127.0.0.1', secret = '{SECRET}' }}]"
    );
    let node = lab.node("aaa.home.example", &[], &settings);
    lab.write("secret", SECRET);
    lab.write(
        "all.csv",
        format!("name,password,k,opc\n001010000000008,wonderland,,\n001010000000007,,{KEY},{KEY}"),
    );
    lab.caliper("subscriber import all.csv --simless -c aaa.home.example.toml");
    node
}

/// Whether it took an exchange.
fn log_in(lab: &Lab, device: &str) -> bool {
    let command = format!("eap login --json {device} --radius 127.0.0.1:1812 --secret-file secret");
    lab.caliper(&command).json()[0]["exchanged"] == true
}

/// From the scheduler, since a clock tick is longer than many logins.
fn cpu_us(node: &Node) -> f64 {
    let threads = std::fs::read_dir(format!("/proc/{}/task", node.process.id())).unwrap();
    let of_thread = |thread: std::io::Result<std::fs::DirEntry>| {
        let times = std::fs::read_to_string(thread.unwrap().path().join("schedstat")).unwrap();
        times.split(' ').next().unwrap().parse::<f64>().unwrap() / 1e3
    };
    threads.map(of_thread).sum()
}
