//! Somebody between the device and the server, who changes EAP packets.

use argon2::{Algorithm, Argon2, Params, Version};
use aws_lc_rs::hkdf;
use caliper::diameter::{Message, MessageBuilder, avp, command, result};

use super::*;
use crate::support::wire::{Port, Wire};

const M1: u8 = 251;
const M2: u8 = 252;
const M3: u8 = 253;
pub const M4: u8 = 254;

/// Runs a login, and shows `meddle` each EAP packet in either direction.
pub fn between(
    lab: &Lab,
    node: &Node,
    device: &str,
    mut meddle: impl FnMut(&mut Vec<u8>),
) -> Outcome {
    let port = Port::default();
    let mut pass = |message: &Message| {
        let mut changed = MessageBuilder::new(message.header());
        let others = message.avps().iter().filter(|avp| avp.id() != avp::EAP_PAYLOAD.id());
        others.for_each(|avp| _ = changed.copy(avp));
        let mut packet = message.get(avp::EAP_PAYLOAD).unwrap().to_vec();
        meddle(&mut packet);
        changed.put(avp::EAP_PAYLOAD, &packet);
        changed.build().unwrap()
    };
    std::thread::scope(|scope| {
        let login =
            scope.spawn(|| try_login(lab, &format!("tcp://127.0.0.1:{}", port.number()), device));
        let mut down = port.open(WIFI);
        let mut up = Wire::open(node.address(), &format!("m{}.visited.example", port.number()));
        while let Some(request) = down.try_receive() {
            down.send(&match request.header().command {
                command::DIAMETER_EAP => {
                    let answer = up.ask(&pass(&request));
                    pass(&answer)
                }
                _ => down.answer(&request, result::SUCCESS).build().unwrap(),
            });
        }
        login.join().unwrap()
    })
}

/// Changes the value of an AKA attribute, if the packet has it. An empty value removes it.
pub fn edit(packet: &mut Vec<u8>, wanted: u8, change: impl FnOnce(&mut Vec<u8>)) {
    let mut at = 8;
    while matches!(packet.get(4), Some(23 | 50)) && at < packet.len() {
        let end = at + 4 * usize::from(packet[at + 1]);
        if packet[at] == wanted {
            let mut value = packet[at + 2..end].to_vec();
            change(&mut value);
            let header = (!value.is_empty()).then_some([wanted, value.len().div_ceil(4) as u8]);
            packet.splice(at..end, header.into_iter().flatten().chain(value));
            let length = packet.len() as u16;
            return packet[2..4].copy_from_slice(&length.to_be_bytes());
        }
        at = end;
    }
}

#[test]
fn a_replayed_m4_and_a_flipped_r_fail_and_displace_nothing() {
    let lab = Lab::default();
    let home = whole(&lab, "simless = {}");
    assert_eq!(accepted(&between(&lab, &home, &tablet("a"), |_| {}), &home), (true, 1));
    let mut heard = Vec::new();
    let listen = |packet: &mut Vec<u8>| {
        [M1, M4].into_iter().for_each(|kind| edit(packet, kind, |value| heard.push(value.clone())))
    };
    assert_eq!(accepted(&between(&lab, &home, &tablet("a"), listen), &home), (false, 2));

    let fails = |device: &str, reason: &str, meddle: &dyn Fn(&mut Vec<u8>)| {
        assert_eq!(between(&lab, &home, &tablet(device), meddle).status, 1, "{reason}");
        home.process.wait_for_line(reason);
    };
    fails("a", "rejected: M4 is wrong", &|packet| {
        edit(packet, M1, |value| value.clone_from(&heard[0]));
        edit(packet, M4, |value| value.clone_from(&heard[1]));
    });
    let flip = |packet: &mut Vec<u8>| edit(packet, M1, |value| value[1] ^= 1);
    fails("a", "R is set, yet there is an M4", &flip);
    fails("new", "M4 is missing", &flip);
    // The server then takes it for a new device, until the exchange's M4 gives the change away.
    fails("a", "wrong password, or a wrong M4", &|packet| {
        if packet.len() > 256 {
            flip(packet);
            edit(packet, M4, Vec::clear);
        }
    });
    fails("a", "the time in M4 is too far from ours", &|packet| {
        edit(packet, M4, |value| value[14] ^= 1)
    });
    // With another key id the exchange runs and its M4 holds, but AT_CHECKCODE then differs.
    fails("a", "the peer cannot process our AKA message", &|packet| {
        if packet.len() > 256 {
            edit(packet, M4, |value| value[2] ^= 1);
        }
    });
    assert_eq!(login(&lab, &home, &tablet("a")), (false, 3));
}

/// As docs/simless.md has it.
fn masked(label: &str, value: &[u8]) -> Vec<u8> {
    struct Length;
    impl hkdf::KeyType for Length {
        fn len(&self) -> usize {
            256
        }
    }
    let (mut h, mut mask) = ([0; 32], [0; 256]);
    let argon =
        Argon2::new(Algorithm::Argon2id, Version::V0x13, Params::new(19_456, 2, 1, None).unwrap());
    argon.hash_password_into(b"wonderland", b"caliper-simless 001010000000008", &mut h).unwrap();
    let salt = hkdf::Salt::new(hkdf::HKDF_SHA256, format!("caliper-simless {label}").as_bytes());
    salt.extract(&h).expand(&[], Length).unwrap().fill(&mut mask).unwrap();
    mask.iter().zip(value).map(|(mask, byte)| mask ^ byte).collect()
}

#[test]
fn each_degenerate_value_fails_at_the_end_that_gets_it() {
    let lab = Lab::default();
    let home = whole(&lab, "simless = {}\n[home.throttle]\nfailures = 0\nexchanges = 0");
    let source = include_str!("../../src/eap/aka/simless/group.rs");
    let digits = source.split('"').nth(1).unwrap().matches(|digit: char| digit.is_ascii_hexdigit());
    let p = hex::decode(digits.collect::<String>()).unwrap();
    let ending = |start: &[u8], last: u8| [&start[..255], &[last]].concat();
    let values =
        [ending(&[0; 256], 0), ending(&[0; 256], 1), ending(&p, 0xfe), p.clone(), vec![0xff; 256]];
    for (count, value) in (1..).zip(&values) {
        let with = |kind, sent: Vec<u8>| {
            let replace = |packet: &mut Vec<u8>| {
                edit(packet, kind, |value| value[2..].copy_from_slice(&sent))
            };
            let outcome = between(&lab, &home, &tablet("a"), replace);
            assert_eq!(outcome.status, 1);
            outcome.stderr
        };
        with(M1, masked("M1", value));
        support::wait_until("the refusal of M1", || {
            home.process.output().matches("M1 is degenerate").count() == count
        });
        assert!(with(M2, masked("M2", value)).contains("M2 is degenerate"));
        assert!(with(M3, value.clone()).contains("M3 is degenerate"));
    }
    assert!(!lab.dir().join("a").exists());
}

#[test]
fn the_device_notices_bidding_down() {
    let lab = Lab::default();
    let home = whole(&lab, "");
    let mut has_refused = false;
    // The first AKA' response becomes a Nak, and the device takes the next request for the first.
    let outcome = between(&lab, &home, &phone(), |packet| {
        if packet[0] == 2 && packet[4] == 50 && !std::mem::replace(&mut has_refused, true) {
            *packet = vec![2, packet[1], 0, 6, 3, 23];
        }
    });
    assert!(outcome.stderr.contains("somebody has bid it down"), "{outcome:?}");
}
