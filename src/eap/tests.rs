//! Peers that hold the tunnel's or the SIM's keys and then misbehave, as no real supplicant will.

use proptest::collection::vec;
use proptest::prelude::*;

use super::rig::Peer;
use super::*;
use crate::diameter::{AvpId, AvpWriter};

fn avps(list: &[(u32, &[u8])]) -> Vec<u8> {
    let mut bytes = Vec::new();
    list.iter().for_each(|&(code, data)| {
        AvpWriter::append(&mut bytes, AvpId { code, vendor: 0 }, true, data)
    });
    bytes
}

#[test]
fn peap_succeeds_only_where_both_ends_say_so_after_the_inner_method() {
    let success = [0x80, 3, 0, 2, 0, 1];
    let forged = [&success[..], &[0, 12, 0, 56, 0, 0, 0, 1], &[7; 52]].concat();
    for (password, tlvs, reason) in [
        ("right", &success[..], ""),
        ("wrong", &success, "no"),
        ("right", &[0x80, 3, 0, 2, 0, 2], "the peer refuses the PEAP result"),
        ("right", &success[..5], "a PEAP TLV is cut short"),
        ("right", &forged, "the PEAP binding is wrong"),
    ] {
        let mut peer = Peer::in_tunnel(Kind::Peap);
        peer.tunnel(b"\x01alice");
        peer.tunnel(&[&[Kind::Gtc as u8], password.as_bytes()].concat());
        peer.tunnel(&packet::response(peer.next_id(), 33, &[tlvs]));
        assert!(
            peer.is_accepted() == reason.is_empty() && peer.reason().starts_with(reason),
            "{reason}: {}",
            peer.reason()
        );
    }
    let mut hasty = Peer::in_tunnel(Kind::Peap);
    hasty.tunnel(&packet::response(hasty.next_id(), 33, &[&success]));
    assert!(hasty.reason().starts_with("in the PEAP tunnel"));
}

#[test]
fn ttls_takes_no_challenge_but_its_own_and_no_avp_that_it_must_and_cannot_obey() {
    for (data, reason) in [
        (avps(&[(1, b"alice"), (2, b"right\0\0\0")]), ""),
        (avps(&[(1, b"alice"), (60, &[7; 16]), (3, &[7; 17])]), "not that of this tunnel"),
        (avps(&[(1, b"alice"), (2, b"right"), (999, b"")]), "the mandatory AVP 999"),
        (avps(&[(2, b"right")]), "no User-Name"),
        (Vec::new(), "no User-Name"),
    ] {
        let mut peer = Peer::in_tunnel(Kind::Ttls);
        peer.tunnel(&data);
        assert!(
            peer.is_accepted() == reason.is_empty() && peer.reason().contains(reason),
            "{reason}: {}",
            peer.reason()
        );
    }
}

/// The peer may leave without acknowledging the failure, and the attempt must still count.
#[test]
fn a_wrong_password_inside_ttls_is_known_as_soon_as_the_peer_is_told() {
    let mut peer = Peer::in_tunnel(Kind::Ttls);
    let mut say = |id: u8, kind: u8, data: &[u8]| {
        let reply = peer.tunnel(&avps(&[(79, &packet::response(id, kind, &[data]))]));
        (reply[9], peer.server.denial().map(|denial| denial.reason.clone()))
    };
    let (id, _) = say(0, packet::IDENTITY, b"alice");
    let (id, before) = say(id, packet::NAK, &[Kind::Mschapv2 as u8]);
    let wrong = [&[2, id, 0, 59, 49][..], &[7; 49], b"alice"].concat();
    let (_, after) = say(id, Kind::Mschapv2 as u8, &wrong);
    assert_eq!((before, after.as_deref(), peer.reason()), (None, Some("no"), ""));
}

#[test]
fn fragments_are_bounded_whatever_they_announce() {
    let mut boastful = Peer::new(Kind::Tls);
    boastful.respond(&[0xc0, 0xff, 0xff, 0xff, 0xff, 22]);
    assert_eq!(boastful.reason(), "the TLS message is longer than 65536 bytes");
    for (size, reason) in
        [(1000, "the TLS message is longer than 65536 bytes"), (2, "it took more than 500 rounds")]
    {
        let mut peer = Peer::new(Kind::Tls);
        while peer.reason().is_empty() {
            peer.respond(&vec![0x40; size]);
        }
        assert_eq!(peer.reason(), reason);
    }
}

const AKA_IDENTITY: &[u8] = b"\x05\0\0\x0e\x03\0\x070001010\0";

#[test]
fn the_right_res_is_not_enough_without_the_mac() {
    let mut peer = Peer::new(Kind::Aka);
    peer.respond(AKA_IDENTITY);
    let Reply::Request(challenge) = &peer.last else { panic!("{}", peer.reason()) };
    let (res, ..) = milenage::Milenage::new_with_opc([1; 16], [2; 16])
        .f2345(challenge[12..28].try_into().unwrap());
    peer.respond(&[&[1, 0, 0, 3, 3, 0, 64][..], &res, &[11, 5, 0, 0], &[0; 16]].concat());
    peer.respond(&[12, 0, 0]);
    assert_eq!(peer.reason(), "AT_MAC is wrong");
}

/// Often shaped like attributes or flags, so that it gets past the first check.
fn noise() -> impl Strategy<Value = Vec<u8>> {
    vec(prop_oneof![0..6u8, Just(11), Just(14), Just(0x40), Just(0x80), any::<u8>()], 0..40)
}

proptest! {
    #![proptest_config(crate::testing::seeded(400))]

    #[test]
    fn noise_neither_panics_nor_logs_in(method in 0..8usize, responses in vec(noise(), 1..5), skips: bool) {
        let kind = [Kind::Md5, Kind::Gtc, Kind::Otp, Kind::Tls, Kind::Ttls, Kind::Peap, Kind::Aka, Kind::AkaPrime][method];
        let is_inside = skips && matches!(kind, Kind::Ttls | Kind::Peap);
        let mut peer = if is_inside { Peer::in_tunnel(kind) } else { Peer::new(kind) };
        if skips && kind.uses_sim() {
            peer.respond(AKA_IDENTITY);
        }
        for response in responses {
            if is_inside { drop(peer.tunnel(&response)) } else { peer.respond(&response) }
            prop_assert!(!peer.is_accepted());
        }
    }
}
