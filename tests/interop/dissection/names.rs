//! Our dictionaries against TShark's.

use std::collections::BTreeSet;

use super::run;
use crate::support::node::Lab;

/// The code, our name and TShark's, where we keep to the spelling of RFC 6733 and RFC 7155.
const DIFFERENCES: [(i64, &str, &str); 5] = [
    (37, "Framed-Appletalk-Link", "Framed-AppleTalk-Link"),
    (38, "Framed-Appletalk-Network", "Framed-AppleTalk-Network"),
    (39, "Framed-Appletalk-Zone", "Framed-AppleTalk-Zone"),
    (50, "Acct-Multi-Session-Id", "Accounting-Multi-Session-Id"),
    (68, "Acct-Tunnel-Connection", "Tunnel-Connection-ID"),
];

/// The vendor, code and name of each AVP in dictionaries/*.toml.
fn ours() -> Vec<(i64, i64, String)> {
    let mut avps = Vec::new();
    for file in std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/dictionaries")).unwrap() {
        let text = std::fs::read_to_string(file.unwrap().path()).unwrap();
        let dictionary: toml::Table = text.parse().unwrap();
        for (name, avp) in dictionary["avp"].as_table().unwrap() {
            let vendor = avp.get("vendor").map_or(0, |vendor| vendor.as_integer().unwrap());
            avps.push((vendor, avp["code"].as_integer().unwrap(), name.clone()));
        }
    }
    avps
}

/// TShark describes an AVP's field as `code=N`, or `vendor=V code=N`.
fn their_name<'a>(fields: &[Vec<&'a str>], vendor: i64, code: i64) -> &'a str {
    let description =
        if vendor == 0 { format!("code={code}") } else { format!("vendor={vendor} code={code}") };
    let field = fields.iter().find(|field| field.last() == Some(&description.as_str()));
    field.map_or("(unknown)", |field| field[1])
}

pub fn compare() {
    let listing = run(&Lab::default(), "tshark -G fields");
    let fields: Vec<Vec<_>> = (listing.lines())
        .filter(|line| line.contains("\tdiameter."))
        .map(|line| line.split('\t').collect())
        .collect();
    let ours = ours();
    assert!(ours.len() > 100, "only {} AVPs were found", ours.len());
    let differences: BTreeSet<_> = (ours.iter())
        .map(|(vendor, code, name)| (*code, name.as_str(), their_name(&fields, *vendor, *code)))
        .filter(|(_, ours, theirs)| ours != theirs)
        .collect();
    assert_eq!(differences, BTreeSet::from(DIFFERENCES));
}
