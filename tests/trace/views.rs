//! Filters, and the forms of output.

use caliper::diameter::{Key, kind};

use super::*;
use support::radius::Packet;

/// Alice gets in, Bob is refused, and Carol's request is sent twice and never answered.
fn three_users() -> Vec<u8> {
    let [alice, bob, carol] = [
        (1, "alice@home.example", 2001),
        (2, "bob@home.example", 4001),
        (3, "carol@home.example", 0),
    ]
    .map(|(number, user, code)| exchange(number, user, code));
    let mut packets = conversation(
        &[&alice[0], &bob[0], &bob[1], &alice[1], &carol[0], &carol[0]].map(Clone::clone),
    );
    let (ends, login) = (
        Ends::new("192.0.2.9:5000", "192.0.2.1:1812"),
        Packet::login("bob@home.example", "wonderland"),
    );
    packets.push(ends.ip(UDP, &ends.datagram(&login.encode("secret")), None));
    packets.push(ends.back().ip(
        UDP,
        &ends.back().datagram(&login.reply(3).encode("secret")),
        None,
    ));
    pcap(1, &packets)
}

#[test]
fn a_filter_keeps_request_and_answer_together() {
    for (filter, expected) in [
        ("--user alice", "AAR1 AAA1"),
        ("--user BOB@home.example", "AAR2 AAA2 Access-Request Access-Reject"),
        ("--user bob@other.example", ""),
        ("--session nas.visited.example;1700000000;3", "AAR3 AAR3"),
        ("--peer 192.0.2.9", "Access-Request Access-Reject"),
        ("--command AAR --user bob", "AAR2 AAA2"),
        ("--command Access-Reject", "Access-Request Access-Reject"),
        ("--result failure", "AAR2 AAA2 Access-Request Access-Reject"),
        ("--result 2xxx", "AAR1 AAA1"),
        ("--result AUTHENTICATION_REJECTED", "AAR2 AAA2"),
        ("--avp NAS-Port=2", "AAR2 AAA2"),
        ("--avp Proxy-Host=EDGE.visited.example --avp NAS-Port=1", "AAR1 AAA1"),
        ("--count 2", "AAR1 AAR2"),
    ] {
        assert_eq!(found(&trace(three_users(), &format!("--json {filter}"))), expected, "{filter}");
    }
    for (filter, cause) in [
        ("--avp User-Nmae", "User-Name"),
        ("--avp User-Password=wonderland", "is hidden"),
        ("--result fine", "is not a result"),
    ] {
        let outcome = trace(three_users(), filter);
        assert!(outcome.status == 2 && outcome.stderr.contains(cause), "{outcome:?}");
    }
}

#[test]
fn lines_ladder_and_statistics_tell_the_same_story() {
    assert_has(
        &trace(three_users(), "").stdout,
        &[
            "3  22:13:20.002000  192.0.2.2 -> 192.0.2.1  AAA  4001 AUTHENTICATION_REJECTED  1.000 ms\n",
            "carol@home.example  [again]",
        ],
    );
    let ladder = "                192.0.2.1               192.0.2.2
22:13:20.000000 |-------- AAR --------->|  alice@home.example
22:13:20.003000 |<-------- AAA ---------|  2001 SUCCESS  3.000 ms
";
    assert_eq!(trace(three_users(), "--ladder --user alice").stdout, ladder);
    let rows = trace(three_users(), "--stats --json").json();
    let of_logins = ["command", "requests", "repeats", "answers", "unanswered", "median_ms"]
        .map(|field| rows[0][field].to_string());
    assert_eq!(of_logins, ["\"AAR\"", "3", "1", "2", "1", "1.0"]);
    let last = rows.last().unwrap();
    assert_eq!((&last["kind"], &last["frame"]), (&"unanswered".into(), &5.into()));
}

#[test]
fn no_form_shows_a_password_unasked_or_lets_text_act() {
    let (lab, name) = (Lab::default(), "\x1b[2J\u{9b}\u{202e}</script><img src=x>");
    let [request, answer] = exchange(1, name, 4001);
    lab.write(
        "input",
        pcap(
            1,
            &conversation(&[
                request,
                with_avps(&answer, |avps| _ = avps.put(avp::ERROR_MESSAGE, name)),
            ]),
        ),
    );
    lab.caliper("trace input --html page.html");
    let page = std::fs::read_to_string(lab.dir().join("page.html")).unwrap();
    assert!(page.contains("img src=x") && !page.contains("<img") && !page.contains("wonderland"));
    for form in ["", "--tree", "--ladder", "--json"] {
        let text = lab.caliper(&format!("trace input {form}")).stdout;
        assert!(
            text.contains("[2J")
                && !text.contains(['\x1b', '\u{9b}', '\u{202e}'])
                && !text.contains("wonderland"),
            "{text:?}"
        );
    }
    assert_has(
        &lab.caliper("trace input --tree --show-secrets").stdout,
        &["User-Password = wonderland"],
    );
}

#[test]
fn payloads_are_opened_and_what_is_odd_is_marked() {
    let registration =
        [&[1, 0, 0, 60, 10, 0, 0, 7, 192, 0, 2, 1, 192, 0, 2, 2][..], &[0; 8], &[131, 3], b"m@h"]
            .concat();
    let octets = |code, vendor| Key::<kind::OctetString>::new(code, vendor, true);
    let request = with_avps(&exchange(1, "alice", 2001)[0], |avps| {
        avps.put(avp::EAP_PAYLOAD, b"\x02\x07\x00\x08\x01bob")
            .put(avp::EAP_PAYLOAD, b"\x02\x08\x00\x0b\x06s3cret")
            .put(avp::MIP_REG_REQUEST, &registration)
            .put(octets(27, 0), &[1, 2, 3])
            .put(octets(1407, 10415), &[0, 0xf1, 0x10]);
    });
    let outcome = trace(hex::encode(request), "--tree");
    let expected = [
        "| identity: bob",
        "| method: Generic Token Card",
        "| home_address: 10.0.0.7",
        "| nai: m@h",
        "Session-Timeout = 0x010203 (does not fit its type)",
        "AVP 10415:1407 = 0x00f110",
    ];
    assert_has(&outcome.stdout, &expected);
    assert!(
        !outcome.stdout.contains("s3cret") && outcome.stderr.contains("--dictionary wireshark"),
        "{outcome:?}"
    );
}
