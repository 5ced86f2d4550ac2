//! The limits of the roles. Where one is on bytes, the flood is larger than the cap.

use caliper::diameter::{application, command};

use super::*;
use crate::support::gprs::{Gtp, Sgsn, own_loopback, pap};
use crate::support::radius::{Packet, SECRET, Station, code, kind};
use crate::support::{cms, mobility, wait_until};

const PADDING: usize = 512 << 10;
const FLOOD: usize = 1000;

fn eap_request(nas: &Wire, session: &str, payload: &[u8], padding: usize) -> Message {
    let mut request = nas.request(command::DIAMETER_EAP, application::EAP, session, "home.example");
    request
        .put(avp::AUTH_APPLICATION_ID, application::EAP)
        .put(avp::AUTH_REQUEST_TYPE, 3)
        .put(avp::EAP_PAYLOAD, payload)
        .put(avp::CLASS, &vec![0; padding]);
    request.build().unwrap()
}

#[test]
fn eap_bounds_its_conversations_and_what_each_may_send() {
    let lab = Lab::with_little_memory();
    let tls = lab.certify("ca", SERVER).replace("[tls]", "[home.eap.tls]");
    let eap = "[home.eap]\nmethods = ['tls']\nconversations = 600\ntimeout = '5m'\n";
    let home = lab.node(SERVER, ANY_PORT, &format!("[timers]\n{SLOW_TIMERS}{VISITORS}{eap}{tls}"));
    let mut nas = Wire::open(home.address(), NAS);
    let mut say = |session: &str, payload: &[u8], padding| {
        let answer = nas.ask(&eap_request(&nas, session, payload, padding));
        (answer.result_code().unwrap(), answer.get(avp::EAP_PAYLOAD).unwrap()[1])
    };
    let identity = b"\x02\x07\x00\x0a\x01alice";

    let (mut code, mut number) = say("endless", identity, 1);
    let mut fragments = 0;
    while code == result::MULTI_ROUND_AUTH {
        (code, number) =
            say("endless", &[&[2, number, 4, 6, 13, 0x40], &[22; 1024][..]].concat(), 1);
        fragments += 1;
    }
    assert_eq!((code, fragments), (result::AUTHENTICATION_REJECTED, 65));
    home.process.wait_for_line("longer than 65536 bytes");

    for number in 0..FLOOD {
        assert_eq!(say(&number.to_string(), identity, PADDING).0, result::MULTI_ROUND_AUTH);
    }
    wait_until("the bound", || (1..=600).contains(&home.metric("caliper_eap_conversations")));
    home.process.wait_for_line("dropped to make room");
}

#[test]
fn logins_that_outrun_the_password_hashes_get_3004() {
    let lab = Lab::with_little_memory();
    let file = lab.configure(SERVER, ANY_PORT, &format!("[timers]\n{SLOW_TIMERS}{VISITORS}[home]"));
    lab.write("slow.csv", format!("name,password_hash\nalice,$2b$14${}\n", ".".repeat(53)));
    lab.caliper(&format!("subscriber import slow.csv -c {file}"));
    let home = lab.run(&file);
    let mut nas = Wire::open(home.address(), NAS);
    (0..2 * FLOOD).for_each(|_| nas.send(&cms::good_login(&nas)));
    let busy = std::iter::repeat_with(|| nas.receive())
        .take(FLOOD)
        .find(|answer| answer.result_code() == Some(result::TOO_BUSY));
    assert_refused(&busy.unwrap(), result::TOO_BUSY, "too many passwords");
}

#[test]
fn cms_bounds_what_waits_for_an_association() {
    let lab = Lab::with_little_memory();
    let sections = cms::section(&lab, "ca", cms::VISITED) + cms::REQUIRED;
    let mut rig = cms::Rig::with(lab, &sections, "");
    let writer = rig.nas.twin();
    std::thread::scope(|scope| {
        scope.spawn(|| {
            for _ in 0..FLOOD {
                let mut login = cms::login(&writer, cms::PASSWORD);
                login.put(avp::CLASS, &vec![0; PADDING]);
                writer.send(&login.build().unwrap());
            }
        });
        for _ in 0..FLOOD - 100 {
            assert_refused(&rig.nas.receive(), result::TOO_BUSY, "being signed or verified");
        }
    });
    assert_eq!(rig.near.receive().header().command, command::DIAMETER_SECURITY_ASSOCIATION);
    assert_eq!(rig.visited.get("/healthz").0, 200);
}

#[test]
fn a_gateway_drops_the_logins_for_which_a_silent_server_has_no_room() {
    let (lab, port) = (Lab::with_little_memory(), Port::default());
    let client = format!("{{ name = 'nas', address = '127.0.0.1', secret = '{SECRET}' }}");
    let rest = format!(
        "[timers]\n{SLOW_TIMERS}[limits]\npending = '4MiB'\n{}{TO_HOME}\
         [radius]\nauth = '127.0.0.1:0'\nclient = [{client}]",
        port.as_peer(SERVER)
    );
    let gateway = lab.node("aaa.visited.example", &[], &rest);
    let (_silent, auth) = (port.open(SERVER), gateway.radius("auth"));
    gateway.wait_for_peer(SERVER, "open");
    for _ in 0..100 {
        let nas = Station::default();
        for _ in 0..20 {
            let login = Packet::login("alice@home.example", "x");
            nas.send(auth, &(0..15).fold(login, |login, _| login.with(kind::CLASS, [0; 250])));
        }
        assert_eq!(nas.ask(auth, &Packet::request(code::STATUS_SERVER)).code, code::ACCEPT);
    }
    gateway.process.wait_for_line("answered 3004");
    let dropped = || gateway.metric(r#"caliper_radius_dropped_total{reason="not-served"}"#);
    let pending = || gateway.peer(SERVER)["pending"].as_u64().unwrap();
    wait_until("each to be counted", || dropped() + pending() == 2000);
    assert!(pending() < 1100);
}

#[test]
fn each_mobility_agent_denies_one_node_too_many() {
    let network = mobility::Network::in_lab(Lab::with_little_memory(), mobility::USUAL, "");
    let _home = network.home_agent("ha.home.example", 3, "mobile_nodes = 1");
    let _foreign = [("fa", 4), ("fa2", 5)]
        .map(|(name, host)| network.foreign_agent(name, host, "mobile_nodes = 1"));
    let codes = [("mn", 4), ("second", 4), ("second", 5)]
        .map(|(user, agent)| network.register(user, agent, "")["code"].clone());
    assert_eq!(codes, [0, 66, 130]);
}

#[test]
fn a_ggsn_whose_server_is_silent_gives_cause_199() {
    let (lab, address, silent) = (Lab::with_little_memory(), own_loopback(), Station::default());
    let rest = format!(
        "[ggsn]\nlisten = '{address}'\ndisconnect = '{address}:3799'\ncontexts = 800\n\
         [[ggsn.apn]]\nname = 'internet'\nradius = {{ auth = '{}', secret = '{SECRET}' }}",
        silent.address()
    );
    let (ggsn, sgsn) = (lab.node("ggsn.visited.example", &[], &rest), Sgsn::new(address));
    let mut room = [0; 512];
    // The response to each Echo keeps the flood within the socket's buffer.
    for number in 0..FLOOD {
        let digits = hex::decode(format!("0001012143{number:04}f0")).unwrap();
        sgsn.control.send(&sgsn.create_request(1, &pap("a", "b"), &[(2, &digits)]).0).unwrap();
        sgsn.control.send(&Gtp::new(1, 0, &[]).0).unwrap();
        while sgsn.control.recv(&mut room).map(|_| room[1] != 2).unwrap() {}
    }
    let denied = || ggsn.metric(r#"caliper_ggsn_activations_total{cause="199"}"#);
    wait_until("every denial", || denied() == FLOOD as u64);
    assert_eq!(ggsn.metric("caliper_ggsn_contexts"), 0);
}
