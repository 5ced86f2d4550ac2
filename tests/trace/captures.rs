//! From bytes to messages.

use std::io::Write;
use std::process::Stdio;

use super::*;

const COURSE: &str = "AAR1 AAR2 AAR3 AAR4 AAR5 AAR6 AAR7 Access-Request";

#[test]
fn every_link_type_and_ip_version_gives_each_message_once() {
    for (link_type, hosts) in
        LINK_TYPES.into_iter().flat_map(|link_type| HOSTS.map(|hosts| (link_type, hosts)))
    {
        let outcome = trace(pcap(link_type, &obstacle_course(hosts)), "--json");
        assert_eq!((&*found(&outcome), &*outcome.stderr), (COURSE, ""), "{link_type} {hosts:?}");
    }
}

#[test]
fn gzip_on_standard_input_and_our_own_pcapng_give_the_same() {
    let (lab, mut zipper) =
        (Lab::default(), flate2::write::GzEncoder::new(Vec::new(), Default::default()));
    zipper.write_all(&pcap(1, &obstacle_course(HOSTS[0]))).unwrap();
    let mut child =
        lab.command("trace - --write copy.pcapng").stdin(Stdio::piped()).spawn().unwrap();
    child.stdin.take().unwrap().write_all(&zipper.finish().unwrap()).unwrap();
    assert!(child.wait().unwrap().success());
    let copy = lab.caliper("trace copy.pcapng --json --show-secrets");
    assert!(found(&copy) == COURSE && !copy.stdout.contains("wonderland"), "{copy:?}");
    assert_has(
        &lab.try_caliper("trace copy.pcapng --write copy.pcapng").stderr,
        &["is what is being read"],
    );
}

#[test]
fn a_late_start_a_gap_tls_and_a_cut_file_are_named_and_stepped_over() {
    let ends = Ends::new("192.0.2.1:40000", "192.0.2.2:7777");
    let stream: Vec<_> =
        (1..=5).flat_map(|number| exchange(number, "alice", 2001)[0].clone()).collect();
    let (one, tls) = (stream.len() / 5, Ends::new("192.0.2.1:40001", "192.0.2.2:5868"));
    let segment = |start: usize, end: usize| ends.tcp(start as u32, &stream[start..end]);
    let packets = [
        segment(50, 2 * one + 30),
        tls.tcp(0, &[22, 3, 1, 0, 2, 1, 0]),
        segment(2 * one + 90, 4 * one),
        segment(4 * one, 5 * one),
    ];
    let file = pcap(1, &packets);
    let outcome = trace(&file[..file.len() - 9], "--json");
    assert_eq!(found(&outcome), "AAR2 AAR4");
    assert_has(
        &outcome.stderr,
        &[
            "are no whole message",
            "speak TLS",
            "60 bytes were not captured",
            "the file is cut short",
        ],
    );
}

#[test]
fn a_segment_that_was_acknowledged_but_not_captured_holds_up_nothing() {
    let (ends, mut sent, mut packets) =
        (Ends::new("192.0.2.1:40000", "192.0.2.2:3868"), [1, 1], Vec::new());
    for number in 1..=4 {
        for (side, message) in exchange(number, "alice", 2001).iter().enumerate() {
            let mut packet = [ends, ends.back()][side].tcp(sent[side], message);
            packet[28..32].copy_from_slice(&u32::to_be_bytes(sent[1 - side]));
            packet[33] |= 0x10;
            sent[side] += message.len() as u32;
            packets.extend(((number, side) != (2, 0)).then_some(packet));
        }
    }
    let outcome = trace(pcap(1, &packets), "--json");
    assert_eq!(found(&outcome), "AAR1 AAA1 AAA2 AAR3 AAA3 AAR4 AAA4");
    assert_has(&outcome.stderr, &["were not captured"]);
}

#[test]
fn a_stream_that_only_began_like_tls_is_read_and_a_lost_sctp_chunk_is_named() {
    let ends = Ends::new("192.0.2.1:40000", "192.0.2.2:3868");
    let [a, b, c] = [1, 2, 3].map(|number| exchange(number, "alice", 2001)[0].clone());
    let packets = [
        ends.tcp(0, &[22, 3, 3, 0, 2, 1, 0]),
        ends.tcp(7, &a),
        ends.sctp(&[(10, 3, &b)]),
        ends.sctp(&[(12, 3, &c)]),
    ];
    let outcome = trace(pcap(1, &packets), "--json");
    assert_eq!(found(&outcome), "AAR1 AAR2 AAR3");
    assert_has(&outcome.stderr, &["1 SCTP chunks were not captured"]);
}

#[test]
fn a_first_message_that_is_malformed_is_shown_but_not_replayed() {
    let [mut request, _] = exchange(1, "alice", 2001);
    request[26] = 0x7f;
    let (lab, outcome) = (Lab::default(), trace(hex::encode(&request), "--json"));
    assert!(outcome.json()[0]["malformed"].is_string());
    lab.write("trace.json", outcome.stdout);
    let replay = lab.try_caliper("send --connect tcp://127.0.0.1:1 --replay trace.json");
    assert_has(&replay.stderr, &["trace.json:1: the request is malformed"]);
}

#[test]
fn dumps_with_repeated_rows_other_widths_and_swapped_words_are_read() {
    let (lab, [mut request, _]) = (Lab::default(), exchange(1, "alice", 2001));
    request.extend([0, 0, 0, 25, 0, 0, 0, 208].into_iter().chain([0; 200]));
    let length = request.len() as u16;
    request[2..4].copy_from_slice(&length.to_be_bytes());
    let file = lab.write("request", &request);
    for options in ["-Ax -tx1z", "-tx1 -w20", "-Ad -tx1 -w32", "-x"] {
        let dump =
            std::process::Command::new("od").args(options.split(' ')).arg(&file).output().unwrap();
        let shown = trace(dump.stdout, "--json").json().remove(0);
        assert!(shown["user"] == "alice" && shown["malformed"].is_null(), "{options}");
    }
}

#[test]
fn hex_is_read_as_people_paste_it() {
    let [request, _] = exchange(1, "alice", 2001);
    let rows = |bytes: &[u8], row: &dyn Fn(usize, Vec<String>, String) -> String| -> String {
        let shown = |bytes: &[u8]| {
            bytes
                .iter()
                .map(|byte| if byte.is_ascii_graphic() { char::from(*byte) } else { '.' })
                .collect()
        };
        let of_row = |(at, bytes): (usize, &[u8])| {
            row(at * 16, bytes.iter().map(|byte| format!("{byte:02x}")).collect(), shown(bytes))
                + "\r\n"
        };
        bytes.chunks(16).enumerate().map(of_row).collect()
    };
    let words =
        |hex: Vec<String>| hex.chunks(2).map(<[String]>::concat).collect::<Vec<_>>().join(" ");
    let packet = &conversation(std::slice::from_ref(&request))[0];
    for text in [
        hex::encode_upper(&request),
        format!("payload: 0x{}\n", hex::encode(&request)),
        rows(&request, &|_, hex, _| hex.join(":")),
        format!(
            "static const char pkt[] = {{\n{}}};",
            rows(&request, &|_, hex, text| format!("0x{}, /* {text} */", hex.join(", 0x")))
        ),
        rows(&request, &|at, hex, text| format!("{at:08x}: {:39}  {text}", words(hex))),
        rows(&request, &|at, hex, text| format!("{at:08x}  {:48}  |{text}|", hex.join(" "))),
        rows(&pcap_record(1, 0, packet)[16..], &|at, hex, text| {
            format!("{at:04x}   {:47}   {text}", hex.join(" "))
        }),
        "12:00:00 IP a > b\n".to_owned()
            + &rows(packet, &|at, hex, text| format!("\t0x{at:04x}:  {:39}  {text}", words(hex))),
    ] {
        let outcome = trace(&text, "--json");
        assert!(
            found(&outcome) == "AAR1" && outcome.json()[0]["user"] == "alice",
            "{text}\n{outcome:?}"
        );
    }
}

#[test]
fn what_is_no_capture_is_refused_with_the_cause() {
    for (content, cause) in [
        (&b""[..], "it is empty"),
        (b"hello\n", "no message in hex"),
        (b"\x7fELF\x02\0\0\xff", "nor a hex dump"),
        (&pcap_header(1)[..9], "header is damaged"),
    ] {
        let outcome = trace(content, "");
        assert!(outcome.status == 1 && outcome.stderr.contains(cause), "{outcome:?}");
    }
}

#[test]
fn damage_anywhere_causes_no_panic() {
    let mut rng = fastrand::Rng::with_seed(9);
    for round in 0..40 {
        let mut packets: Vec<_> = (0..30).flat_map(|_| obstacle_course(HOSTS[round % 2])).collect();
        for packet in &mut packets {
            let at = rng.usize(1..packet.len().min(20 << (round % 4)));
            packet[at] = rng.u8(..);
        }
        let outcome = trace(
            pcap(1, &packets),
            ["--tree", "--stats", "--ladder", "--write /dev/null", "--json"][round % 5],
        );
        assert_eq!(outcome.status, 0, "{}", outcome.stderr);
    }
}
