//! `caliper trace` against TShark, and the dictionaries that Debian ships.

use std::path::Path;
use std::process::Command;

use quick_xml::events::Event;
use serde_json::Value;

use crate::support::capture::{HOSTS, LINK_TYPES, obstacle_course, pcap};
use crate::support::node::Lab;

/// One field of TShark's PDML.
struct Field {
    name: String,
    shown: String,
    hex: String,
}

/// The fields of each Diameter message and RADIUS packet, the protocol first.
fn dissect(file: &Path) -> Vec<Vec<Field>> {
    let options = [
        "-o",
        "tcp.reassemble_out_of_order:TRUE",
        "-o",
        "sctp.reassembly:TRUE",
        "-T",
        "pdml",
        "-r",
    ];
    let output =
        Command::new("tshark").args(options).arg(file).output().expect("cannot start tshark");
    assert!(output.status.success(), "{output:?}");
    let (mut reader, mut messages) = (
        quick_xml::Reader::from_str(str::from_utf8(&output.stdout).unwrap()),
        Vec::<Vec<Field>>::new(),
    );
    loop {
        let element = match reader.read_event().unwrap() {
            Event::Eof => return messages,
            Event::Start(element) | Event::Empty(element) => element,
            _ => continue,
        };
        let [name, shown, hex] = ["name", "show", "value"].map(|key| {
            element
                .try_get_attribute(key)
                .unwrap()
                .map_or(String::new(), |found| found.value.into_owned())
        });
        match name.split_once('.') {
            None if ["diameter", "radius"].contains(&&*name) => {
                messages.push(vec![Field { name, shown, hex }])
            }
            Some(("diameter" | "radius", _)) => {
                messages.last_mut().unwrap().push(Field { name, shown, hex })
            }
            _ => {}
        }
    }
}

fn flatten<'a>(avps: &'a Value, all: &mut Vec<&'a Value>) {
    for avp in avps.as_array().into_iter().flatten() {
        all.push(avp);
        flatten(&avp["avps"], all);
    }
}

fn is_same_value(ours: &Value, theirs: &Field) -> bool {
    let text = ours.as_str().map_or_else(|| ours.to_string(), str::to_owned);
    let of_time = |time: jiff::Timestamp| {
        [0, 2_208_988_800]
            .map(|epoch| format!("{:08x}", (time.as_second() + epoch) as u32))
            .contains(&theirs.hex)
    };
    let of_address = |address| match address {
        std::net::IpAddr::V4(address) => hex::encode(address.octets()),
        std::net::IpAddr::V6(address) => hex::encode(address.octets()),
    };
    text == theirs.shown
        || text.strip_prefix("0x") == Some(&theirs.hex)
        || hex::encode(&text) == theirs.hex
        || text.parse().is_ok_and(of_time)
        || text.parse().is_ok_and(|address| theirs.hex.ends_with(&of_address(address)))
}

/// Gives the number of messages, and of the values compared.
fn compare(file: &Path) -> (usize, usize) {
    let options = "--json --show-secrets --dictionary wireshark --dictionary freeradius";
    let (ours, theirs) = (
        Lab::default().caliper(&format!("trace {} {options}", file.display())).json(),
        dissect(file),
    );
    assert_eq!(ours.len(), theirs.len(), "{file:?}");
    let mut compared = 0;
    for (line, fields) in ours.iter().zip(&theirs) {
        let protocol = &fields[0].name;
        let shown = |name: &str| {
            fields
                .iter()
                .find(|field| field.name == format!("{protocol}.{name}"))
                .map(|field| field.shown.clone())
        };
        assert_eq!(line["protocol"], **protocol);
        assert_eq!(Some(line["code"].to_string()), shown("cmd.code").or(shown("code")));
        assert_eq!(
            line["hop_by_hop"].as_u64().map(|id| format!("{id:#010x}")),
            shown("hopbyhopid")
        );
        assert_eq!(line["identifier"].as_u64().map(|id| id.to_string()), shown("id"));

        // A Vendor-Specific attribute stands as its members.
        let is_start = |field: &Field| match &*field.name {
            "radius.avp.type" => field.shown != "26",
            name => ["diameter.avp.code", "radius.avp.vendor_type"].contains(&name),
        };
        let mut avps = Vec::new();
        flatten(&line["avps"], &mut avps);
        let their_avps: Vec<_> = fields.chunk_by(|_, next| !is_start(next)).skip(1).collect();
        assert_eq!(
            avps.iter().map(|avp| avp["code"].to_string()).collect::<Vec<_>>(),
            their_avps.iter().map(|avp| avp[0].shown.clone()).collect::<Vec<_>>(),
            "{line}"
        );
        for (avp, fields) in avps
            .iter()
            .zip(their_avps)
            .filter(|(avp, _)| avp.get("avps").is_none() && avp["value"] != "")
        {
            let is_value = |field: &&Field| {
                field.name == "diameter.avp.unknown"
                    || !["avp", "flags"].contains(&field.name.split('.').nth(1).unwrap())
            };
            let theirs = fields
                .iter()
                .find(is_value)
                .unwrap_or_else(|| panic!("TShark has no value for {avp}"));
            assert!(
                is_same_value(&avp["value"], theirs),
                "{avp} is {} ({}) to TShark",
                theirs.shown,
                theirs.hex
            );
            compared += 1;
        }
    }
    (ours.len(), compared)
}

pub fn made_captures() {
    let lab = Lab::default();
    for (at, link_type) in LINK_TYPES.into_iter().enumerate() {
        let (messages, values) =
            compare(&lab.write("made.pcap", pcap(link_type, &obstacle_course(HOSTS[at % 2]))));
        assert!(messages == 8 && values > 77, "{messages} {values}");
    }
}

pub fn public_captures() {
    let files =
        std::fs::read_dir(std::env::var("CALIPER_CAPTURES").expect("CALIPER_CAPTURES is not set"))
            .unwrap();
    let files = files
        .map(|entry| entry.unwrap().path())
        .filter(|path| path.extension().is_some_and(|end| end.to_string_lossy().contains("cap")));
    let counts: Vec<_> = files.map(|file| (compare(&file), file)).collect();
    println!("{counts:?}");
    assert!(counts.iter().any(|((_, values), _)| *values > 0));
}

pub fn our_pcapng() {
    let lab = Lab::default();
    lab.write("made.pcap", pcap(1, &obstacle_course(HOSTS[1])));
    lab.caliper("trace made.pcap --write ours.pcapng");
    assert_eq!(compare(&lab.dir().join("ours.pcapng")).0, 8);
}

pub fn installed_dictionaries() {
    let lab = Lab::default();
    let loaded = lab.caliper("dictionary check wireshark freeradius --json").json();
    let count = |set: &Value, field: &str| set[field].as_u64().unwrap();
    assert!(
        count(&loaded[0], "files") > 20 && count(&loaded[0], "definitions") > 2500,
        "{loaded:?}"
    );
    assert!(
        count(&loaded[1], "files") > 180 && count(&loaded[1], "definitions") > 7000,
        "{loaded:?}"
    );
    for (wanted, code) in [
        ("Visited-PLMN-Id", 1407),
        ("Aruba-Essid-Name", 5),
        ("3GPP-Update-Location", 316),
        ("WiMAX-Release", 1),
    ] {
        let found = lab
            .caliper(&format!(
                "dictionary show {wanted} --dictionary wireshark --dictionary freeradius --json"
            ))
            .json();
        assert_eq!(found[0]["code"], code, "{wanted}");
    }
}
