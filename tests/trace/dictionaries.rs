//! Dictionaries in Wireshark's and FreeRADIUS's formats.

use super::*;
use support::cms::{LISTEN, NAS, by_way_of};
use support::radius::Packet;
use support::wire::Port;

const MAIN: &str = r#"<?xml version="1.0"?>
<!DOCTYPE dictionary SYSTEM "absent.dtd" [ <!ENTITY lab SYSTEM "lab.xml"> ]>
<dictionary>
  <base><command name="Lab-Weather" code="8388700"/><typedefn type-name="Count" type-parent="Unsigned32"/></base>
  &lab;
</dictionary>"#;
const INCLUDED: &str = r#"<vendor vendor-id="Lab" code="32473" name="Lab">
  <avp name="Lab-Sky" code="1" vendor-id="Lab" mandatory="must"><type type-name="Enumerated"/><enum name="Clear" code="3"/></avp>
  <avp name="Lab-Clouds" code="2" vendor-id="Lab"><type type-name="Count"/></avp>
  <avp name="Lab-Report" code="3" vendor-id="Lab"><grouped><gavp name="Lab-Sky"/></grouped></avp>
  <avp name="Lab-Door-Key" code="4" vendor-id="Lab"><type type-name="OctetString"/></avp>
</vendor>"#;

fn lab_with_xml() -> Lab {
    let lab = Lab::default();
    lab.write("set/dictionary.xml", MAIN);
    lab.write("set/lab.xml", INCLUDED);
    lab
}

#[test]
fn loaded_names_work_in_send_in_rules_and_in_a_trace() {
    let (lab, port) = (lab_with_xml(), Port::default());
    let rule = "[[route.rule]]\nset = { Lab-Clouds = '7' }\n";
    let sections = by_way_of("server.home.example", &port.as_peer("server.home.example"))
        .replace("'relay'", "'proxy'");
    let proxy = lab.node(
        "aaa.visited.example",
        LISTEN,
        &format!("dictionaries = ['set']\n{sections}{rule}"),
    );
    let mut server = port.open("server.home.example");
    proxy.wait_for_peer("server.home.example", "open");
    let request = std::thread::scope(|scope| {
        let served = scope.spawn(|| server.serve(2001));
        let avps = "User-Name=a@home.example Lab-Report.Lab-Sky=Clear Lab-Door-Key=sesame";
        lab.caliper(&format!(
            "send --connect {} --identity {NAS} --dictionary set/dictionary.xml AAR {avps}",
            proxy.urls[0]
        ));
        served.join().unwrap()
    });
    lab.write("input", hex::encode(request.as_bytes()));
    let expected =
        ["  Lab-Report\n    Lab-Sky = 3 (Clear)", "Lab-Clouds = 7", "Lab-Door-Key = (hidden)"];
    assert_has(
        &lab.caliper("trace input --tree --dictionary set --avp Lab-Sky=Clear").stdout,
        &expected,
    );
    assert_eq!(
        lab.caliper("dictionary show lab-weather --dictionary set --json").json()[0]["code"],
        8_388_700
    );
    assert_eq!(lab.caliper("dictionary check set --json").json()[0]["definitions"], 4);
}

#[test]
fn a_freeradius_dictionary_names_vendor_attributes() {
    let lab = Lab::default();
    lab.write("dictionary", "# Ours\n$INCLUDE dictionary.lab\n$INCLUDE- absent\n");
    let text = "VENDOR Lab 32473 format=2,1\nBEGIN-VENDOR Lab\nATTRIBUTE Lab-Mood 300 short\nVALUE Lab-Mood Calm 2\nATTRIBUTE Lab-Host 5 ipaddr\nEND-VENDOR Lab\n";
    lab.write("dictionary.lab", text);
    let packet = Packet::login("alice", "pw")
        .with(26, [0, 0, 0x7e, 0xd9, 1, 44, 5, 0, 2, 0, 5, 7, 192, 0, 2, 1]);
    lab.write("input", hex::encode(packet.encode("secret")));
    assert_has(
        &lab.caliper("trace input --tree --dictionary dictionary").stdout,
        &["Lab-Mood = 2 (Calm)", "Lab-Host = 192.0.2.1", "User-Password = (hidden)"],
    );
}

#[test]
fn a_foreign_attribute_is_hidden_if_its_name_suggests_a_secret() {
    let lab = Lab::default();
    let names = [
        "Wifi-PSK",
        "Old-Passphrase",
        "Key-Material",
        "Sim-Kc",
        "Card_PIN",
        "Monitoring-Key",
        "Key-Index",
        "Monkey",
    ];
    let (mut text, mut packet) =
        ("VENDOR Lab 32473\nBEGIN-VENDOR Lab\n".to_owned(), Packet::request(4));
    for (name, number) in names.into_iter().zip(1..) {
        text += &format!("ATTRIBUTE Lab-{name} {number} string\n");
        packet = packet.with(26, [0, 0, 0x7e, 0xd9, number, 3, b'x']);
    }
    lab.write("dictionary", text + "END-VENDOR Lab\n");
    lab.write("input", hex::encode(packet.encode("secret")));
    let tree = lab.caliper("trace input --tree --dictionary dictionary").stdout;
    let hidden = names.map(|name| tree.contains(&format!("Lab-{name} = (hidden)")));
    assert_eq!(hidden, [true, true, true, true, true, false, false, false], "{tree}");
}

#[test]
fn includes_are_local_and_bounded_and_errors_name_their_place() {
    let lab = lab_with_xml();
    for (name, text, cause) in [
        (
            "set/a.xml",
            MAIN.replace("\"lab.xml", "\"http://localhost/lab.xml"),
            "is not a file on this machine",
        ),
        ("set/a.xml", MAIN.replace("lab.xml", "a.xml"), "include itself"),
        ("set/a.xml", MAIN.replace("</base>", "</bass>"), "a.xml:4"),
        ("loop", "$INCLUDE loop\n".to_owned(), "include itself"),
        ("words", "ATTRIBUTE A 250 string\nATTRIBUTE B two string\n".to_owned(), "words:2"),
    ] {
        lab.write(name, text);
        let outcome = lab.try_caliper(&format!("dictionary check {name}"));
        assert!(outcome.status == 1 && outcome.stderr.contains(cause), "{cause}: {outcome:?}");
    }
}

#[test]
fn show_finds_what_is_built_in_by_name_or_code() {
    let lab = Lab::default();
    for (wanted, expected) in [
        ("cc-request-type", "INITIAL_REQUEST = 1"),
        ("10415:1", "3GPP-IMSI"),
        ("CCR", "{CC-Request-Number}"),
        ("4001", "AUTHENTICATION_REJECTED"),
        ("40", "Acct-Status-Type"),
    ] {
        assert_has(&lab.caliper(&format!("dictionary show {wanted}")).stdout, &[expected]);
    }
    assert_has(&lab.try_caliper("dictionary show User-Nmae").stderr, &["the nearest is User-Name"]);
}
