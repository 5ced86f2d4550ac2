//! TLS after a clear capabilities exchange.

use super::rig::*;
use crate::diameter::{avp, result};
use crate::peer::{LinkId, Security};
use crate::routing::Intake;
use crate::transport::TlsRole;

fn rig() -> Rig {
    let peers = "peer = [
        { identity = 'nas.visited.example', inband_tls = true },
        { identity = 'a.home.example', connect = 'tcp://127.0.0.1', inband_tls = true },
    ]";
    Rig::new(US, peers, Vec::new())
}

fn knock(rig: &mut Rig) -> LinkId {
    let cer = Security::Inband.offer(peer(NAS, &[1]).cer(&connection()));
    let link = rig.router.accepted(connection(), &cer.into_bytes());
    assert_eq!(rig.one_sent(link).avps().get_all(avp::INBAND_SECURITY_ID).collect::<Vec<_>>(), [1]);
    link
}

#[test]
fn the_link_opens_only_once_the_certificate_names_the_peer() {
    for (name, opens) in [(NAS, true), ("other.visited.example", false)] {
        let mut rig = rig();
        let link = knock(&mut rig);
        assert!(rig.router.intake(link) == Intake::Secure(TlsRole::Server));
        assert_eq!(rig.status(NAS).state, "connecting");
        assert_eq!(rig.router.secured(link, Ok(certified(&[name]))), opens);
        assert_eq!(rig.status(NAS).is_open(), opens);
    }
}

#[test]
fn a_peer_that_does_not_offer_tls_gets_no_link_in_either_direction() {
    let mut rig = rig();
    let (outbound, inbound) = (rig.reach(A, &[1]), rig.knock(NAS, &[1]));
    assert_eq!(rig.one_sent(inbound).result_code(), Some(result::NO_COMMON_SECURITY));
    assert!(rig.is_closing(outbound) && rig.is_closing(inbound));
    assert_eq!(
        rig.status(A).last_error.unwrap(),
        "in-band TLS is required, and the peer does not offer it"
    );
}

#[test]
fn clear_text_behind_the_cea_is_never_taken_for_protected() {
    let request = aar(&[]);
    for injected in [request.as_bytes(), &request.as_bytes()[..30]] {
        let mut rig = rig();
        let (link, cer) = rig.connect(A);
        let cea = Security::Inband.offer(peer(A, &[1]).cea(cer.as_bytes(), &connection(), None));
        rig.router.receive(link, &[&cea.into_bytes(), injected].concat());
        let whole = injected == request.as_bytes();
        assert_eq!(rig.router.secured(link, Ok(certified(&[A]))), !whole);
        if !whole {
            rig.ask(link, &peer(A, &[]).dwr().build().unwrap());
        }
        assert_eq!(rig.status(A).traffic.requests_in, 0);
    }
}

#[test]
fn a_stranger_who_claims_the_name_does_not_put_off_our_dial() {
    let mut rig = rig();
    rig.reach(A, &[1]);
    for _ in 0..3 {
        rig.advance(9.0);
        let cer = Security::Inband.offer(peer(A, &[1]).cer(&connection()));
        let link = rig.router.accepted(connection(), &cer.into_bytes());
        assert!(!rig.router.secured(link, Err("closed".to_owned())));
    }
    assert_eq!(rig.advance_until(|rig| rig.wants_to_dial(A)), 3.0);
}
