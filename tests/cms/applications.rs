//! Each application gets it by configuration alone. The demo's test has Mobile IP's usual case.

use md5::{Digest, Md5};

use support::radius::{Packet, SECRET, Station, code};

use super::*;

#[test]
fn an_eap_conversation_is_hidden_round_by_round() {
    let mut rig = Rig::new(REQUIRED, &format!("{REQUIRED}[home.eap]\nmethods = ['md5']"));
    let mut say = |payload: &[u8]| {
        let mut der =
            rig.nas.request(command::DIAMETER_EAP, application::EAP, "s;1", "home.example");
        der.put(avp::AUTH_APPLICATION_ID, application::EAP)
            .put(avp::AUTH_REQUEST_TYPE, 3)
            .put(avp::EAP_PAYLOAD, payload);
        let [request, seen, answer] = rig.exchange(&der.build().unwrap());
        assert!(!shows(&request, payload) && seen.get(avp::EAP_PAYLOAD).is_none());
        (answer.result_code().unwrap(), answer.get(avp::EAP_PAYLOAD).unwrap().to_vec())
    };
    let (code, challenge) = say(b"\x02\x07\x00\x0a\x01alice");
    let proof = Md5::digest([&challenge[1..2], PASSWORD.as_bytes(), &challenge[6..22]].concat());
    assert_eq!(
        (code, say(&[&[2, challenge[1], 0, 22, 4, 16], &proof[..]].concat()).0),
        (1001, 2001)
    );
}

#[test]
fn a_radius_login_is_protected_from_the_gateway_on() {
    let radius = format!(
        "{REQUIRED}[radius]\nauth = '127.0.0.1:0'\n[[radius.client]]\nname = 'ggsn'\naddress = '127.0.0.1'\nsecret = '{SECRET}'"
    );
    let (mut rig, station) = (Rig::new(&radius, REQUIRED), Station::default());
    let request = Packet::login("alice@home.example", PASSWORD);
    station.send(rig.visited.radius("auth"), &request);
    let [_, seen] = [rig.relay().0, rig.relay().0];
    assert!(is_signed(&seen) && !shows(&seen, PASSWORD));
    assert_eq!(station.reply_to(&request).code, code::ACCEPT);
}

#[test]
fn the_home_servers_own_request_is_protected_on_its_way_back() {
    let mut rig = Rig::established(REQUIRED, REQUIRED);
    let mut command = rig.lab.command(&format!("disconnect alice --admin {}", rig.home.admin));
    let mut aborting = support::process::Process::spawn(&mut command);
    for is_first in [true, false] {
        let request = rig.far.receive();
        assert!(is_signed(&request) && is_setup(&request) == is_first && !shows(&request, "alice"));
        rig.near.send(&request);
        if !is_first {
            let asr = rig.nas.serve(result::SUCCESS);
            assert_eq!(
                (asr.header().command, asr.get(avp::DESTINATION_HOST)),
                (command::ABORT_SESSION, Some(NAS))
            );
        }
        let answer = rig.near.receive();
        rig.far.send(&answer);
    }
    assert!(aborting.wait().success(), "{}", aborting.output());
}

#[test]
fn a_mobile_nodes_authenticator_is_among_the_secrets() {
    let mut rig = Rig::new(&format!("{REQUIRED}encrypt = 'secrets'"), REQUIRED);
    let authenticator = b"an authenticator";
    let registration = [&[1; 24][..], b"\x24\x01\x00\x14\x00\x00\x10\x01", authenticator].concat();
    let mut amr =
        rig.nas.request(command::AA_MOBILE_NODE, application::MOBILE_IPV4, "s;1", "home.example");
    support::mobility::put_registration(&mut amr, "mn@home.example", &registration, 32, 0);
    let seen = rig.intercept(&amr.build().unwrap());
    assert!(shows(&seen, "mn@home.example") && !shows(&seen, authenticator));
}
