//! Plays a foreign agent and a home agent against one home server. docs/performance.md gives the
//! method.
//!
//!     cargo bench --bench mip

#[path = "../common/mod.rs"]
mod common;
#[path = "../../tests/support/mod.rs"]
pub mod support;

use std::io::{BufReader, Read};
use std::process::ExitCode;
use std::time::Instant;

use caliper::diameter::{Message, application, avp, command, result};
use hmac::{Hmac, KeyInit, Mac};
use md5::Md5;

use support::mobility::{KEY, SERVER};
use support::node::{Lab, Node};
use support::wire::Wire;

const SUBSCRIBERS: usize = 100_000;
const WINDOW: usize = 1024;
const ROUNDS: usize = 5;
/// An address, a home agent, and all three keys.
const FEATURES: u32 = 117;

const SETTINGS: &str = "
[[peer]]
identity = '*.example'
plain_from = ['127.0.0.1']
[[home.pool]]
name = 'main'
range = '10.64.0.0/15'
[home.mip]
home_agents = ['ha.home.example']";

fn main() -> ExitCode {
    common::isolate();
    let rounds: Vec<_> = (0..ROUNDS).map(|_| round()).collect();
    println!("| Case | Registrations a second | For each second of CPU |\n| --- | --- | --- |");
    let [first, handoff] = [(0, "First registration"), (1, "Handoff")].map(|(case, name)| {
        let [rate, per_cpu] =
            [0, 1].map(|at| common::median(rounds.iter().map(|round| round[case][at])));
        println!("| {name} | {:.0} | {:.0} |", rate.unwrap(), per_cpu.unwrap());
        per_cpu
    });
    let all_met = common::judge(&[
        ("First registrations for each second of the server's CPU", first, "at least", 10_000.0),
        ("Handoffs", handoff, "at least", 10_000.0),
    ]);
    if all_met { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

fn round() -> [[f64; 2]; 2] {
    let lab = Lab::in_folder(env!("CARGO_TARGET_TMPDIR").as_ref());
    let file = lab.configure(SERVER, &["tcp://127.0.0.1:0"], SETTINGS);
    let rows: String =
        (0..SUBSCRIBERS).map(|number| format!("mn{number},4097,{KEY},main\n")).collect();
    lab.write("all.csv", format!("name,mip_spi,mip_key,pool\n{rows}"));
    lab.caliper(&format!("subscriber import all.csv -c {file}"));
    let server = lab.run(&file);
    let home_agent = connect(&server, "ha.home.example");
    std::thread::spawn(move || accept_all(&home_agent));
    ["fa1.visited.example", "fa2.visited.example"]
        .map(|name| register_all(&connect(&server, name), &server))
}

fn connect(server: &Node, identity: &str) -> Wire {
    let mut wire = Wire::connect(server.address(), identity);
    assert_eq!(
        wire.ask(&wire.cer(&[application::MOBILE_IPV4])).result_code(),
        Some(result::SUCCESS)
    );
    wire
}

fn read(stream: &mut impl Read) -> Option<Message> {
    let mut bytes = vec![0; 4];
    stream.read_exact(&mut bytes).ok()?;
    bytes.resize(u32::from_be_bytes([0, bytes[1], bytes[2], bytes[3]]) as usize, 0);
    stream.read_exact(&mut bytes[4..]).ok()?;
    Message::parse(bytes).ok()
}

/// Gives the rate, and the count for each second of the server's CPU.
fn register_all(wire: &Wire, server: &Node) -> [f64; 2] {
    let mut order: Vec<_> = (0..SUBSCRIBERS).collect();
    fastrand::Rng::with_seed(4004).shuffle(&mut order);
    let requests: Vec<_> =
        order.iter().enumerate().map(|(session, user)| amr(wire, session, *user)).collect();
    let (mut unsent, mut stream) =
        (requests.iter(), BufReader::with_capacity(1 << 20, &wire.stream));
    let mut out: Vec<u8> =
        unsent.by_ref().take(WINDOW).flat_map(Message::as_bytes).copied().collect();
    let (started, cpu_before) = (Instant::now(), server.process.cpu_seconds());
    for _ in 0..SUBSCRIBERS {
        if stream.buffer().is_empty() {
            wire.send_bytes(&std::mem::take(&mut out));
        }
        let answer = read(&mut stream).unwrap();
        assert!(
            answer.get(avp::MIP_FA_TO_MN_MSA).is_some(),
            "{:?}",
            answer.get(avp::ERROR_MESSAGE)
        );
        out.extend(unsent.next().map_or(&[][..], Message::as_bytes));
    }
    [started.elapsed().as_secs_f64(), server.process.cpu_seconds() - cpu_before]
        .map(|seconds| SUBSCRIBERS as f64 / seconds)
}

fn amr(wire: &Wire, session: usize, user: usize) -> Message {
    let nai = format!("mn{user}@home.example");
    let key_requests = b"\x2a\x01\x00\x04\0\0\x10\x00\x28\x01\x00\x04\0\0\x10\x01";
    let rest = b"\x84\x08whatever\x24\x01\x00\x14\0\0\x10\x01";
    let signed =
        [&[1, 0, 7, 8][..], &[0; 20], &[131, nai.len() as u8], nai.as_bytes(), key_requests, rest]
            .concat();
    let mac =
        Hmac::<Md5>::new_from_slice(&hex::decode(KEY).unwrap()).unwrap().chain_update(&signed);
    let session = format!("{};1;{}", wire.identity, 1_000_000 + session);
    let mut request =
        wire.request(command::AA_MOBILE_NODE, application::MOBILE_IPV4, &session, "home.example");
    support::mobility::put_registration(
        &mut request,
        &nai,
        &[&signed[..], &mac.finalize().into_bytes()].concat(),
        signed.len() as u32,
        FEATURES,
    );
    request.build().unwrap()
}

fn accept_all(wire: &Wire) {
    let (mut stream, mut out) = (BufReader::with_capacity(1 << 20, &wire.stream), Vec::new());
    while let Some(request) = read(&mut stream) {
        let mut answer = wire.answer(&request, result::SUCCESS);
        if let Some(address) = request.get(avp::MIP_MOBILE_NODE_ADDRESS) {
            answer
                .put(avp::AUTH_APPLICATION_ID, application::MOBILE_IPV4)
                .put(avp::ACCT_MULTI_SESSION_ID, request.get(avp::SESSION_ID).unwrap())
                .put(
                    avp::MIP_REG_REPLY,
                    &[&[3, 0, 7, 8][..], &[0; 16], &[200, 180], &[0; 180]].concat(),
                )
                .put(avp::MIP_HOME_AGENT_ADDRESS, [192, 0, 2, 20].into())
                .put(avp::MIP_MOBILE_NODE_ADDRESS, address)
                .put(avp::MIP_FA_TO_HA_SPI, 4099);
        }
        out.extend(answer.build().unwrap().as_bytes());
        if stream.buffer().is_empty() {
            wire.send_bytes(&std::mem::take(&mut out));
        }
    }
}
