//! Draws each kind of message out of the real binary, and has TShark read it.

use caliper::diameter::values::disconnect_cause;
use caliper::diameter::{Flags, Message, MessageBuilder, application, avp, command, result};

use super::dissect;
use crate::requests::{PAP, Request, roaming};
use crate::support::node::{Lab, Node};
use crate::support::process::{Process, Signal};
use crate::support::wire::{Port, Wire};

const NAS: &str = "nas.visited.example";
const SERVER: &str = "server.home.example";
const VISITORS: &str = "[[peer]]\nidentity = \"*.visited.example\"\nplain_from = [\"127.0.0.1\"]\n";
/// CC-Request-Number with the M bit: TShark knows it and we do not.
const FOREIGN_AVP: [u8; 12] = [0, 0, 1, 0x9f, 0x40, 0, 0, 12, 0, 0, 0, 9];
/// NAS-Port with two of its four octets.
const SHORT_AVP: [u8; 12] = [0, 0, 0, 5, 0x40, 0, 0, 10, 0, 1, 0, 0];
/// NAS-Port with a length that runs past the end of its message.
const OVERLONG_AVP: [u8; 12] = [0, 0, 0, 5, 0x40, 0, 0, 99, 0, 0, 0, 1];
const CREDIT_CONTROL: u32 = 4;

#[track_caller]
fn assert_dissected(messages: &[Message], summaries: &str) {
    let found = dissect(messages.iter().map(Message::as_bytes));
    for message in &found {
        assert!(message.complaints.is_empty(), "{}: {:?}", message.summary, message.complaints);
    }
    let found: Vec<_> = found.into_iter().map(|message| message.summary).collect();
    assert_eq!(found.join(" "), summaries);
}

fn home_server(lab: &Lab, rest: &str) -> Node {
    let home = "[home]\ninterim_interval = \"10m\"\n";
    let rest = format!("state_dir = \"state\"\n{VISITORS}{home}{rest}");
    let node = lab.node(SERVER, &["tcp://127.0.0.1:0"], &rest);
    let alice = "alice --password wonderland --address 10.64.0.7";
    lab.caliper(&format!("subscriber add {alice} -c {SERVER}.toml"));
    node
}

/// The CER, the request and the DPR of one `caliper send`.
fn sent_for(request: &Request) -> [Message; 3] {
    let (lab, port) = (Lab::default(), Port::default());
    let Request { command, application, avps } = request;
    let _sender = Process::spawn(&mut lab.command(&format!(
        "send --identity {NAS} --connect tcp://127.0.0.1:{} --application {application} \
         {command} {avps}",
        port.number()
    )));
    let mut wire = port.accept(SERVER);
    let cer = wire.receive();
    wire.send(&wire.cea(&cer, &[application::RELAY]));
    [cer, wire.serve(result::SUCCESS), wire.serve(result::SUCCESS)]
}

fn session_requests() -> Vec<Message> {
    roaming().iter().map(|(request, _)| sent_for(request)[1].clone()).collect()
}

fn with(mut message: MessageBuilder, change: impl FnOnce(&mut MessageBuilder)) -> Message {
    change(&mut message);
    message.build().unwrap()
}

fn append(message: MessageBuilder, avp: &[u8]) -> Vec<u8> {
    let mut bytes = [message.build().unwrap().as_bytes(), avp].concat();
    let length = (bytes.len() as u32).to_be_bytes();
    bytes[1..4].copy_from_slice(&length[1..]);
    bytes
}

pub fn link() {
    let (lab, port) = (Lab::default(), Port::default());
    let dialled = port.as_peer("relay.broker.example");
    let node = home_server(&lab, &format!("{dialled}watchdog = \"6s\"\n"));
    let mut relay = port.accept("relay.broker.example");
    let cer = relay.receive();
    relay.send(&relay.cea(&cer, &[application::RELAY]));

    let mut nas = Wire::connect(node.address(), NAS);
    let cea = nas.ask(&nas.cer(&[application::NASREQ]));
    let dwa = nas.ask(&nas.link_request(command::DEVICE_WATCHDOG).build().unwrap());
    let dpa = nas.ask(&with(nas.link_request(command::DISCONNECT_PEER), |dpr| {
        dpr.put(avp::DISCONNECT_CAUSE, disconnect_cause::BUSY);
    }));
    let dwr = relay.serve(result::SUCCESS);
    node.process.signal(Signal::TERM);
    let dpr = relay.serve(result::SUCCESS);
    assert_dissected(&[cer, cea, dwr, dwa, dpr, dpa], "257R 257A2001 280R 280A2001 282R 282A2001");
}

pub fn refused_links() {
    let lab = Lab::default();
    let node = home_server(&lab, "");
    let refusal = |identity, cer: fn(&Wire) -> Message| {
        let mut wire = Wire::connect(node.address(), identity);
        wire.ask(&cer(&wire))
    };
    let _first = Wire::open(node.address(), "twin.visited.example");
    let refusals = [
        refusal("nas.stranger.example", |wire| wire.cer(&[application::NASREQ])),
        refusal(NAS, |wire| wire.cer(&[CREDIT_CONTROL])),
        refusal("twin.visited.example", |wire| wire.cer(&[application::NASREQ])),
        refusal(NAS, |wire| wire.link_request(command::CAPABILITIES_EXCHANGE).build().unwrap()),
    ];
    assert_dissected(&refusals, "257A3010 257A5010 257A5012 257A5005!");
}

pub fn requests() {
    let sent = [sent_for(&Request::login("whole", PAP)).into(), session_requests()].concat();
    assert_dissected(&sent, "257R 265R 282R 265R 265R 265R 265R 271R 271R 275R");
}

pub fn answers() {
    let lab = Lab::default();
    let node = home_server(&lab, "");
    let mut nas = Wire::open(node.address(), NAS);
    let answers: Vec<_> = session_requests().iter().map(|request| nas.ask(request)).collect();
    assert_dissected(&answers, "265A2001 265A4001 265A2001 265A4001 271A2001 271A2001 275A2001");
}

pub fn error_answers() {
    let lab = Lab::default();
    let node = home_server(&lab, "");
    let mut nas = Wire::open(node.address(), NAS);
    let bare = |command, application, realm| nas.request(command, application, "nas;1", realm);
    let aar = || nas.aar("nas;2");
    let cases = [
        (bare(272, application::NASREQ, "home.example").build().unwrap(), "272A3001"),
        (with(aar(), |aar| _ = aar.put(avp::DESTINATION_HOST, "absent.home.example")), "265A3002"),
        (bare(command::AA, application::NASREQ, "far.example").build().unwrap(), "265A3003"),
        (bare(272, CREDIT_CONTROL, "home.example").build().unwrap(), "272A3007"),
        (with(aar(), |aar| _ = aar.add_flags(Flags::ERROR)), "265A3008"),
        (Message::parse(append(aar(), &FOREIGN_AVP)).unwrap(), "265A5001!"),
        (with(aar(), |aar| _ = aar.put(avp::AUTH_SESSION_STATE, 9)), "265A5004!"),
        (bare(command::AA, application::NASREQ, "home.example").build().unwrap(), "265A5005!"),
        (bare(command::ACCOUNTING, 3, "home.example").build().unwrap(), "271A5005!"),
        (
            with(aar(), |aar| {
                _ = aar.group(avp::CHAP_AUTH, |chap| _ = chap.put(avp::CHAP_ALGORITHM, 5))
            }),
            "265A5005!",
        ),
        (nas.link_request(command::DISCONNECT_PEER).build().unwrap(), "282A5005!"),
        (with(aar(), |aar| _ = aar.put(avp::ERROR_MESSAGE, "none")), "265A5008!"),
        (with(aar(), |aar| _ = aar.put(avp::NAS_PORT, 1).put(avp::NAS_PORT, 2)), "265A5009!"),
    ];
    let (answers, expected): (Vec<_>, Vec<_>) =
        cases.iter().map(|(request, expected)| (nas.ask(request), *expected)).unzip();
    assert_dissected(&answers, &expected.join(" "));
}

/// RFC 6733 section 7.1.5 has the answer quote the offending AVP. Where its framing is sound we
/// quote it as it came, and TShark then finds the same fault as we did, and no other.
pub fn length_errors() {
    let lab = Lab::default();
    let node = home_server(&lab, "");
    let mut nas = Wire::open(node.address(), NAS);
    let [short, overlong] = [SHORT_AVP, OVERLONG_AVP].map(|avp| {
        nas.send_bytes(&append(nas.aar("nas;1"), &avp));
        nas.receive()
    });
    assert_dissected(&[overlong], "265A5014!");
    let quoting = dissect([short.as_bytes()]).remove(0);
    assert_eq!(quoting.summary, "265A5014!");
    assert_eq!(quoting.complaints, ["Bad Unsigned32 Length (2)", "_ws.malformed"]);
}

pub fn relayed() {
    let (lab, port) = (Lab::default(), Port::default());
    let route =
        format!("[[route]]\nrealm = \"home.example\"\naction = \"relay\"\npeers = [{SERVER:?}]\n");
    let rest = format!("{VISITORS}{}{route}", port.as_peer(SERVER));
    let node = lab.node("relay.broker.example", &["tcp://127.0.0.1:0"], &rest);
    let mut server = port.open(SERVER);
    node.wait_for_peer(SERVER, "open");
    let mut nas = Wire::open(node.address(), NAS);

    let (mut requests, mut answers) = (Vec::new(), Vec::new());
    for request in session_requests() {
        nas.send(&request);
        requests.push(server.serve(result::SUCCESS));
        answers.push(nas.receive());
    }
    assert!(requests.iter().all(|request| request.get(avp::ROUTE_RECORD) == Some(NAS)));
    assert_dissected(&requests, "265R 265R 265R 265R 271R 271R 275R");

    answers.push(nas.ask(&with(nas.aar("nas;1"), |aar| {
        aar.put(avp::ROUTE_RECORD, "relay.broker.example");
    })));
    let expected = "265A2001 265A2001 265A2001 265A2001 271A2001 271A2001 275A2001 265A3005";
    assert_dissected(&answers, expected);
}

/// Shows that the other tests' lack of complaints means something.
pub fn strictness() {
    let faulty = |command, avp: &[u8]| {
        let mut request = MessageBuilder::request(command, application::NASREQ);
        request.put(avp::SESSION_ID, "nas.visited.example;1");
        append(request, avp)
    };
    let cases = [
        (faulty(0x00ab_cdef, &[]), "Unknown command"),
        (faulty(command::AA, &[0, 0xab, 0xcd, 0xef, 0, 0, 0, 12, 0, 0, 0, 1]), "Unknown AVP"),
        (faulty(command::AA, &OVERLONG_AVP), "malformed"),
    ];
    let found = dissect(cases.iter().map(|(message, _)| &message[..]));
    for (index, (_, expected)) in cases.iter().enumerate() {
        let complaints = found[index].complaints.join("; ");
        assert!(complaints.contains(expected), "{expected} is not in {complaints:?}");
    }
}
