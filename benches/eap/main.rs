//! Runs Caliper and FreeRADIUS in turn as EAP-TLS servers with the same certificates, and then
//! holds 10,000 conversations open at Caliper. docs/performance.md gives the method.
//!
//!     cargo bench --bench eap

#[path = "../common/mod.rs"]
mod common;
mod peers;
#[path = "../../tests/support/mod.rs"]
pub mod support;

use std::process::{Command, ExitCode};

use rustls::SupportedProtocolVersion;
use rustls::version::{TLS12, TLS13};

use peers::Crowd;
use support::node::Lab;
use support::process::Process;
use support::radius::SECRET;

const SERVER: &str = "aaa.home.example";
const USER: &str = "alice@home.example";
const ROUNDS: usize = 5;
/// Of 16 logins each.
const CROWDS: usize = 100;
const AT_ONCE: usize = 10_000;

fn main() -> ExitCode {
    common::isolate();
    let lab = prepare();
    println!("| TLS | Caliper's CPU for a login | FreeRADIUS's |\n| --- | --- | --- |");
    let [of_12, of_13] = [("1.2", &TLS12), ("1.3", &TLS13)].map(|(name, version)| {
        let round = |_| [caliper, freeradius].map(|start| cpu_us(&start(&lab), &lab, version));
        let samples: Vec<_> = (0..ROUNDS).map(round).collect();
        let [ours, theirs] =
            [0, 1].map(|at| common::median(samples.iter().map(|sample| sample[at])).unwrap());
        println!("| {name} | {ours:.0} µs | {theirs:.0} µs |");
        ours / theirs
    });
    let (conversations, mib) = at_once(&lab);
    println!("\nWith {conversations} conversations in progress, Caliper's peak was {mib:.0} MiB.");
    let all_met = common::judge(&[
        ("Our CPU for a login over FreeRADIUS's, on TLS 1.2", Some(of_12), "at most", 1.0),
        ("The same on TLS 1.3", Some(of_13), "at most", 1.0),
        (
            "Conversations in progress at once, which then all succeed",
            Some(conversations),
            "at least",
            AT_ONCE as f64,
        ),
    ]);
    if all_met { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

/// The certificates are those of `caliper pki` as it comes.
fn prepare() -> Lab {
    let lab = Lab::in_folder(env!("CARGO_TARGET_TMPDIR").as_ref());
    let config = format!(
        "node = {{ identity = '{SERVER}', realm = 'home.example' }}
        admin = {{ listen = '127.0.0.1:0' }}
        [home.eap]
        methods = ['tls']
        tls = {{ cert = 'certs/{SERVER}.pem', key = 'certs/{SERVER}.key', ca = 'certs/ca.pem' }}
        [radius]
        auth = '127.0.0.1:1812'
        client = [{{ name = 'nas', address = '127.0.0.1', secret = '{SECRET}' }}]"
    );
    lab.write("home.toml", config);
    lab.write("radiusd.conf", include_str!("radiusd.conf"));
    for command in [
        "pki init",
        &format!("pki issue {SERVER}"),
        &format!("pki issue {USER}"),
        "subscriber add alice -c home.toml",
    ] {
        lab.caliper(command);
    }
    lab
}

fn caliper(lab: &Lab) -> Process {
    lab.run("home.toml").process
}

/// With one thread, which takes the least CPU.
fn freeradius(lab: &Lab) -> Process {
    let process = Process::spawn(
        Command::new("/usr/sbin/freeradius").args(["-ft", "-l", "stdout", "-d"]).arg(lab.dir()),
    );
    process.wait_for_line("Ready to process requests");
    process
}

fn cpu_us(server: &Process, lab: &Lab, version: &'static SupportedProtocolVersion) -> f64 {
    let (config, before) = (peers::configure(lab, version), server.cpu_seconds());
    for _ in 0..CROWDS {
        let mut crowd = Crowd::new(&config, 16);
        while crowd.take_round() {}
    }
    (server.cpu_seconds() - before) * 1e6 / (CROWDS * 16) as f64
}

/// The fewest that the server counted between two rounds, and its peak memory.
fn at_once(lab: &Lab) -> (f64, f64) {
    let (node, mut crowd) =
        (lab.run("home.toml"), Crowd::new(&peers::configure(lab, &TLS13), AT_ONCE));
    let mut fewest = u64::MAX;
    while crowd.take_round() {
        fewest = fewest.min(node.metric("caliper_eap_conversations"));
    }
    (fewest as f64, node.process.memory_kib("VmHWM") as f64 / 1024.0)
}
