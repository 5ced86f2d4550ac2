//! Peers that send in bulk, read slowly or stall.

use std::collections::HashSet;
use std::thread;

use caliper::diameter::{Message, avp, command, result};

use super::*;
use crate::support::process::Process;
use crate::support::wait_until;

/// Sends requests of about 1 KiB, and gives their Hop-by-Hop ids.
fn flood(wire: &Wire, count: usize) -> HashSet<u32> {
    let send = |_| {
        let mut request = wire.aar("bulk");
        request.put(avp::CLASS, &[0; 900]);
        let request = request.build().unwrap();
        wire.send(&request);
        request.header().hop_by_hop
    };
    (0..count).map(send).collect()
}

#[test]
fn while_a_server_does_not_read_its_watchdog_and_other_traffic_go_on_and_the_excess_gets_3004() {
    const COUNT: usize = 30_000;
    let lab = Lab::default();
    let settings = "[timers]\nfailover = '1h'\nrequest = '1h'\n[limits]\npending = '20MiB'";
    let (relay, mut server) = relay_and_server(&lab, settings);
    let (mut nas, mut other) =
        (Wire::open(relay.address(), NAS), Wire::open(relay.address(), "other.visited.example"));

    // Neither end reads, and more is sent than the kernel's buffers hold.
    let mut owed = flood(&nas, COUNT);
    wait_until("the relay to read it all", || relay.peer(NAS)["traffic"]["requests_in"] == COUNT);
    let pending = relay.peer(SERVER)["pending"].as_u64().unwrap() as usize;
    // Seven eighths of the limit, at 1,064 bytes and 160 of overhead for each.
    assert_eq!(pending, (20 << 20) / 8 * 7 / 1320);

    let mut rar = server.request(command::RE_AUTH, 1, "s", "visited.example");
    rar.put(avp::DESTINATION_HOST, &other.identity);
    server.send(&server.link_request(command::DEVICE_WATCHDOG).build().unwrap());
    server.send(&rar.build().unwrap());
    other.serve(result::SUCCESS);

    let answering = thread::spawn(move || {
        let received = (0..pending + 2).map(|_| {
            let message: Message = server.receive();
            if message.header().is_request() {
                server.send(&server.answer(&message, result::SUCCESS).build().unwrap());
            }
            message.header().command
        });
        (received.collect::<Vec<_>>(), server)
    });
    let mut refused = 0;
    for _ in 0..COUNT {
        let answer = nas.receive();
        assert!(owed.remove(&answer.header().hop_by_hop));
        refused += usize::from(answer.result_code() == Some(result::TOO_BUSY));
    }
    assert_eq!(refused, COUNT - pending);
    let (commands, _server) = answering.join().unwrap();
    let dwa = commands.iter().position(|command| *command == command::DEVICE_WATCHDOG).unwrap();
    assert!(dwa < pending, "the DWA waited behind every request");
    nas.assert_quiet();
}

#[test]
fn a_client_that_reads_late_is_paused_and_loses_nothing() {
    const COUNT: usize = 3000;
    let lab = Lab::default();
    let relay = lab.node(RELAY, ANY_PORT, &format!("[limits]\nsend_queue = '3MiB'\n{VISITORS}"));
    let mut nas = Wire::open(relay.address(), NAS);
    let sender = nas.twin();
    // Each error answer repeats the long Session-Id.
    let sending = thread::spawn(move || {
        (0..COUNT).for_each(|_| sender.send(&sender.aar(&"s".repeat(16_000)).build().unwrap()))
    });
    wait_until("the queue to fill", || {
        relay.metric("caliper_own_answers_total{code=\"3004\"}") > 0
    });
    Wire::open(relay.address(), "other.visited.example").assert_quiet();
    (0..COUNT).for_each(|_| drop(nas.receive()));
    sending.join().unwrap();
    nas.assert_quiet();
}

#[test]
fn the_load_generator_gets_every_answer_through_a_relay_over_tcp_and_tls() {
    let lab = Lab::default();
    let tls = lab.certify("certs", RELAY);
    let as_host =
        |name: &str| format!("--cert certs/{name}.pem --key certs/{name}.key --ca certs/ca.pem");
    lab.certify("certs", SERVER);
    lab.caliper("pki issue nas.visited.example --alias *.visited.example --dir certs");
    for scheme in ["tcp", "tls"] {
        let server =
            Process::spawn(&mut lab.command(&format!(
                "bench serve --listen {scheme}://127.0.0.1:0 {}",
                as_host(SERVER)
            )));
        let url = server.wait_for_line("answering on").rsplit(' ').next().unwrap().to_owned();
        let settings = format!(
            "{tls}[timers]\nrequest = '1m'\n{VISITORS}[[peer]]\nidentity = '{SERVER}'\nconnect = '{url}'\n{TO_HOME}"
        );
        let relay = lab.node(RELAY, &[&format!("{scheme}://127.0.0.1:0")], &settings);
        relay.wait_for_peer(SERVER, "open");

        let dial =
            format!("--connect {} --peer {RELAY} --identity {NAS} {}", relay.urls[0], as_host(NAS));
        let report = &lab.caliper(&format!("bench load --json --connections 4 --window 8192 --requests 50000 --timeout 1m {dial}")).json()[0];
        assert_eq!(report["results"], serde_json::json!({ "2001": 50_000 }));
        assert_eq!(report["request_bytes"], 280);
        assert!(
            report["latency_us"]["p50"].as_f64().unwrap()
                <= report["latency_us"]["max"].as_f64().unwrap()
        );
        assert_eq!(relay.metric("caliper_relayed_answers_total{class=\"2xxx\"}"), 50_000);
    }
}
