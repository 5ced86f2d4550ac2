//! Mobile IPv4 against python-diameter and TShark.

use std::collections::BTreeSet;
use std::process::Command;

use serde_json::{Value, json};

use crate::dissection::run;
use crate::support::mobility::{Network, PORT, USUAL, home_server};
use crate::support::node::Lab;
use crate::support::process::Process;
use crate::support::wait_for;

pub fn python_agents() {
    let lab = Lab::default();
    let home = home_server(&lab, "tcp://127.0.0.1:0", "timeout = '1m'");
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/interop/mobility/agents.py");
    let port = home.address().rsplit(':').next().unwrap();
    let output = Command::new("python3").args([script, port]).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    assert_eq!(
        serde_json::from_slice::<Value>(&output.stdout).unwrap(),
        json!([
            "10.64.0.1",
            "10.64.0.1",
            "10.64.0.2",
            5006,
            "10.9.0.10",
            "10.9.0.11",
            4001,
            2001,
            "10.64.0.1"
        ])
    );
}

/// TShark 4.0 does not know RFC 3957's extensions, and reads their subtype as a length. So in a
/// message that has one, only what comes before it is judged.
pub fn dissection() {
    let network = Network::new(
        &format!("{USUAL}home_agents_in = ['visited.example']"),
        "home_agents = ['ha.visited.example']",
    );
    let filter = format!("net {}.0/24", network.prefix);
    let capture = Process::spawn(
        Command::new("dumpcap")
            .args(["-i", "lo", "-f", &filter, "-w", "capture"])
            .current_dir(network.lab.dir()),
    );
    capture.wait_for_line("File: ");
    let _agents = [
        network.foreign_agent("fa", 10, ""),
        network.home_agent("ha.home.example", 20, ""),
        network.home_agent(
            "ha.visited.example",
            21,
            "range = '10.77.0.0/24'\ntrusted_agents = ['aaa.visited.example']",
        ),
    ];
    for (user, host, options) in [
        ("mn", 10, "--state mn.json"),
        ("mn", 10, "--state mn.json"),
        ("mn", 10, "--state mn.json --lifetime 0"),
        ("fixed", 10, ""),
        ("second", 20, "--co-located --spi 2"),
        ("third", 10, "--key 00"),
    ] {
        network.register(user, host, options);
    }
    network.lab.caliper(&format!("disconnect fixed --admin {}", network.home.admin));
    network.records(9);

    let read = |filter: &str, fields: &str| {
        let fields: String = fields.split(' ').map(|field| format!(" -e {field}")).collect();
        let decode = format!("-d udp.port=={PORT},mip -d tcp.port==1024-65535,diameter");
        run(&network.lab, &format!("tshark -n -r capture {decode} -Y {filter} -T fields{fields}"))
    };
    network.register("nobody", 10, "--lifetime 77");
    wait_for("the last reply in the capture", || {
        Some(read("mip.life==77&&mip.code==108", "mip.nai")).filter(|found| !found.is_empty())
    });
    let seen = |filter: &str, fields| {
        read(filter, fields).lines().map(|line| line.replace('\t', " ")).collect::<BTreeSet<_>>()
    };

    let commands: BTreeSet<_> = seen("diameter", "diameter.cmd.code")
        .iter()
        .flat_map(|line| line.split(',').map(str::to_owned))
        .collect();
    assert_eq!(Vec::from_iter(commands), ["257", "260", "262", "271", "274", "275"]);
    let has_key_extension = "mip.ext.type==42||mip.ext.type==43";
    let troubled =
        "(_ws.malformed||_ws.expert.group==\"Undecoded\"||_ws.expert.group==\"Protocol\")";
    let complaints = read(
        &format!("(diameter||mip)&&{troubled}&&!({has_key_extension})"),
        "frame.number _ws.expert.message",
    );
    assert_eq!(complaints, "");
    let unknown = read("diameter.avp.code.unknown||diameter.avp.invalid-len", "frame.number");
    assert_eq!(unknown, "");

    let with_keys =
        seen(&format!("udp&&mip.ext.type==32&&!({has_key_extension})"), "mip.type mip.ext.type");
    assert_eq!(
        Vec::from_iter(with_keys),
        [
            "1 131,32",
            "1 131,32,132,33",
            "1 131,32,34",
            "3 131,32",
            "3 131,32,132,33",
            "3 131,32,34"
        ]
    );
    let accepted = seen("udp&&mip.code==0&&mip.life>0", "mip.nai mip.homeaddr mip.life");
    assert_eq!(
        Vec::from_iter(accepted),
        [
            "fixed@home.example 10.9.0.9 1800",
            "mn@home.example 10.77.0.1 1800",
            "second@home.example 10.64.0.2 1800"
        ]
    );
}
