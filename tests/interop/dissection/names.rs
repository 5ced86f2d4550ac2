//! Our dictionaries against TShark's.

use std::collections::BTreeSet;

use super::run;
use crate::support::node::Lab;

/// The code, our name and TShark's, where we keep to the spelling of RFC 6733 and RFC 7155, or
/// where the AVP is our own.
const DIFFERENCES: [(i64, &str, &str); 15] = [
    (37, "Framed-Appletalk-Link", "Framed-AppleTalk-Link"),
    (38, "Framed-Appletalk-Network", "Framed-AppleTalk-Network"),
    (39, "Framed-Appletalk-Zone", "Framed-AppleTalk-Zone"),
    (50, "Acct-Multi-Session-Id", "Accounting-Multi-Session-Id"),
    (68, "Acct-Tunnel-Connection", "Tunnel-Connection-ID"),
    (239, "RADIUS-Tunnel-Tags", "Implementation-Specific-239"),
    (240, "RADIUS-Attribute", "Implementation-Specific-240"),
    (324, "MIP-MN-to-FA-SPI", "(unknown)"),
    (348, "Local-CA-Info", "MIP-Home-Agent-Host"),
    (607, "SIP-Number-Auth-Items", "3GPP-SIP-Number-Auth-Items"),
    (608, "SIP-Authentication-Scheme", "3GPP-SIP-Authentication-Scheme"),
    (609, "SIP-Authenticate", "3GPP-SIP-Authenticate"),
    (610, "SIP-Authorization", "3GPP-SIP-Authorization"),
    (612, "SIP-Auth-Data-Item", "3GPP-SIP-Auth-Data-Item"),
    (613, "SIP-Item-Number", "3GPP-SIP-Item-Number"),
];

/// The CMS draft's codes, and ours among them. TShark must have no other use for them.
const UNREGISTERED: [i64; 14] =
    [310, 349, 350, 351, 352, 353, 354, 355, 356, 358, 359, 360, 361, 362];

/// TShark 4.0 has the credit control of RFC 4006.
const ADDED_BY_RFC_8506: std::ops::RangeInclusive<i64> = 653..=669;

/// The vendor, code and name of each AVP in dictionaries/*.toml, less the RADIUS attributes that
/// TShark has under the same name.
fn ours() -> Vec<(i64, i64, String)> {
    let mut avps = Vec::new();
    for file in std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/dictionaries")).unwrap() {
        let path = file.unwrap().path();
        let (text, is_of_radius) = (
            std::fs::read_to_string(&path).unwrap(),
            path.ends_with("radius.toml") || path.ends_with("gi.toml"),
        );
        let dictionary: toml::Table = text.parse().unwrap();
        for (name, avp) in dictionary["avp"].as_table().unwrap() {
            let vendor = avp.get("vendor").map_or(0, |vendor| vendor.as_integer().unwrap());
            let avp = (vendor, avp["code"].as_integer().unwrap(), name.clone());
            avps.extend((!(is_of_radius && is_attribute(&avp))).then_some(avp));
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

/// Whether TShark's RADIUS dictionaries have it, by this name and number.
fn is_attribute((vendor, code, name): &(i64, i64, String)) -> bool {
    let files = [
        (0, "rfc"),
        (9, "cisco"),
        (311, "microsoft"),
        (10415, "3gpp"),
        (14122, "wispr"),
        (14988, "mikrotik"),
    ];
    let Some((_, file)) = files.into_iter().find(|(known, _)| known == vendor) else {
        return false;
    };
    let paths = std::fs::read_dir("/usr/share/wireshark/radius")
        .unwrap()
        .map(|entry| entry.unwrap().path());
    let is_wanted = |path: &std::path::PathBuf| {
        path.extension().is_some_and(|end| {
            end == file || *vendor == 0 && end.to_string_lossy().starts_with(file)
        })
    };
    let text: Vec<u8> =
        paths.filter(is_wanted).flat_map(|path| std::fs::read(path).unwrap()).collect();
    String::from_utf8_lossy(&text).lines().any(|line| {
        let words: Vec<_> = line.split_whitespace().collect();
        matches!(words[..], ["ATTRIBUTE", theirs, number, ..] if theirs.eq_ignore_ascii_case(name) && number.parse() == Ok(*code))
    })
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
        .filter(|(code, ours, theirs)| {
            let is_beyond_it = UNREGISTERED.contains(code) || ADDED_BY_RFC_8506.contains(code);
            ours != theirs && !(is_beyond_it && *theirs == "(unknown)")
        })
        .collect();
    assert_eq!(differences, BTreeSet::from(DIFFERENCES));
}
