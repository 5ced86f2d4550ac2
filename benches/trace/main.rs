//! A capture of a million messages to JSON, against `tshark -T ek`. docs/performance.md gives the
//! method.
//!
//!     cargo bench --bench trace

#[path = "../common/mod.rs"]
#[expect(dead_code, reason = "it opens no socket, so it needs no namespace")]
mod common;
#[path = "../../tests/support/mod.rs"]
pub mod support;

use std::io::{BufRead, BufReader, BufWriter, Write};
use std::process::{Command, ExitCode, Stdio};
use std::time::Instant;

use support::capture::{Ends, exchange, pcap_header, pcap_record};
use support::node::Lab;

const MESSAGES: u32 = 1_000_000;
const CONNECTIONS: usize = 16;
const ROUNDS: usize = 3;

fn main() -> ExitCode {
    let lab = Lab::in_folder(env!("CARGO_TARGET_TMPDIR").as_ref());
    write_capture(&lab, "whole.pcap", MESSAGES);
    write_capture(&lab, "tenth.pcap", MESSAGES / 10);
    let mut tshark = Command::new("tshark");
    tshark.current_dir(lab.dir()).args("-n -r tenth.pcap -T ek -J diameter".split(' '));
    let mut runs = [
        ("TShark", MESSAGES / 10, tshark),
        ("Caliper", MESSAGES / 10, lab.command("trace tenth.pcap --json")),
        ("Caliper", MESSAGES, lab.command("trace whole.pcap --json")),
    ];
    let rounds: Vec<_> = (0..ROUNDS)
        .map(|_| runs.each_mut().map(|(_, count, command)| run(command, *count)))
        .collect();
    let median = |run: usize, figure: usize| {
        common::median(rounds.iter().map(|round| round[run][figure])).unwrap()
    };
    println!(
        "| Program | Messages | Messages a second | Peak memory, MiB |\n| --- | --- | --- | --- |"
    );
    for (at, (name, count, _)) in runs.iter().enumerate() {
        println!("| {name} | {count} | {:.0} | {:.1} |", median(at, 0), median(at, 1));
    }
    let all_met = common::judge(&[
        ("Messages a second, against TShark", Some(median(2, 0) / median(0, 0)), "at least", 20.0),
        ("Memory for ten times the messages", Some(median(2, 1) / median(1, 1)), "at most", 1.2),
    ]);
    if all_met { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

fn write_capture(lab: &Lab, name: &str, count: u32) {
    let mut file = BufWriter::new(std::fs::File::create(lab.dir().join(name)).unwrap());
    file.write_all(&pcap_header(1)).unwrap();
    let mut sent = [[0; 2]; CONNECTIONS];
    for number in 0..count / 2 {
        let connection = number as usize % CONNECTIONS;
        let ends = Ends::new(&format!("192.0.2.1:{}", 40_000 + connection), "192.0.2.2:3868");
        let messages = exchange(number, &format!("user{number}@home.example"), 2001);
        for (side, (ends, message)) in [ends, ends.back()].iter().zip(messages).enumerate() {
            let time = u64::from(number) * 100 + side as u64 * 50;
            file.write_all(&pcap_record(1, time, &ends.tcp(sent[connection][side], &message)))
                .unwrap();
            sent[connection][side] += message.len() as u32;
        }
    }
}

/// Reads all its output. Gives its rate, and its peak memory in MiB shortly before its end.
fn run(command: &mut Command, count: u32) -> [f64; 2] {
    let started = Instant::now();
    let mut child =
        command.stdout(Stdio::piped()).stderr(Stdio::null()).spawn().expect("cannot start it");
    let (mut output, mut line) =
        (BufReader::with_capacity(1 << 20, child.stdout.take().unwrap()), Vec::new());
    let (mut decoded, mut peak, session) =
        (0, 0.0, memchr::memmem::Finder::new("nas.visited.example;"));
    while output.read_until(b'\n', &mut line).unwrap() > 0 {
        decoded += u32::from(session.find(&line).is_some());
        line.clear();
        if decoded == count - 2000 {
            let status = std::fs::read_to_string(format!("/proc/{}/status", child.id())).unwrap();
            peak = status
                .split_whitespace()
                .skip_while(|word| *word != "VmHWM:")
                .nth(1)
                .unwrap()
                .parse::<f64>()
                .unwrap()
                / 1024.0;
        }
    }
    assert!(child.wait().unwrap().success() && decoded == count, "{command:?} decoded {decoded}");
    [f64::from(count) / started.elapsed().as_secs_f64(), peak]
}
