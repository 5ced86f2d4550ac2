//! TShark as the judge of our bytes.

pub mod messages;
pub mod names;

use std::process::Command;

use crate::support::node::Lab;

/// The level at which Wireshark's expert information becomes a warning.
const WARNING: u32 = 0x0060_0000;

/// One message, as TShark read it.
struct Dissected {
    /// The command's code, `R` or `A`, any Result-Code, and `!` if it has a Failed-AVP.
    summary: String,
    complaints: Vec<String>,
}

pub fn run(lab: &Lab, command_line: &str) -> String {
    let mut words = command_line.split_whitespace();
    let mut command = Command::new(words.next().unwrap());
    // Personal preferences could turn a dissector off.
    command.args(words).current_dir(lab.dir()).env("WIRESHARK_CONFIG_DIR", lab.dir());
    let output = command.output().unwrap_or_else(|error| panic!("{command_line}: {error}"));
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

/// Runs TShark on a capture that has each message in a TCP segment of its own.
fn read<'a>(messages: impl IntoIterator<Item = &'a [u8]>, options: &str) -> String {
    let lab = Lab::default();
    let line = |message: &[u8]| {
        format!("000000{}\n", message.iter().map(|byte| format!(" {byte:02x}")).collect::<String>())
    };
    lab.write("dump", messages.into_iter().map(line).collect::<String>());
    run(&lab, "text2pcap -q -T 3868,40000 dump capture");
    run(&lab, &format!("tshark -n -r capture {options}"))
}

fn dissect<'a>(messages: impl IntoIterator<Item = &'a [u8]>) -> Vec<Dissected> {
    let options = "-T fields -E aggregator=| -e diameter.cmd.code -e diameter.flags.request \
        -e diameter.Result-Code -e diameter.Failed-AVP -e _ws.malformed -e _ws.expert.severity \
        -e _ws.expert.message";
    let parse = |line: &str| {
        let columns: Vec<_> = line.split('\t').collect();
        let [code, request, result, failed, malformed, levels, remarks] = columns[..] else {
            panic!("unexpected output from tshark: {line}");
        };
        let kind = if matches!(request, "1" | "True") { "R" } else { "A" };
        let is_warning = |level: &str| level.parse().is_ok_and(|level: u32| level >= WARNING);
        let complaints = (levels.split('|').zip(remarks.split('|')))
            .filter(|(level, remark)| is_warning(level) || remark.starts_with("Unknown"))
            .map(|(_, remark)| remark)
            .chain(Some(malformed).filter(|text| !text.is_empty()));
        Dissected {
            summary: format!("{code}{kind}{result}{}", if failed.is_empty() { "" } else { "!" }),
            complaints: complaints.map(str::to_owned).collect(),
        }
    };
    read(messages, options).lines().map(parse).collect()
}
