use super::keys::Keys;
use super::message::{Writer, at, subtype};
use super::*;
use crate::eap::rig::Peer;
use crate::eap::{Finding, Kind, Question, Reply};

#[test]
fn only_a_sim_may_leave_out_the_checkcode() {
    let (identity, kind) = ("0001010", Kind::Aka);
    let is_admitted = [false, true].map(|is_simless| {
        let mut peer = Peer::new(kind);
        let mut named = Writer::default();
        named.put_text(at::IDENTITY, identity);
        peer.server.receive(&named.response(kind, peer.next_id(), subtype::IDENTITY), 4000);

        let vector = Card::new(&[1; 16], &[2; 16]).unwrap().vector(33, None);
        let (keys, _) = Keys::derive(kind, identity.as_bytes(), &vector);
        let mut proof = Writer::default();
        proof.put(at::RES, 64, &vector.xres);
        let source = Source { card: None, is_simless, at: 0 };
        let delivery =
            Delivery { imsi: "001010".into(), vector, masked: [0; 16], source, fresh: None };
        peer.last = peer.server.learn(Finding::Vector(delivery.into()));

        let response = proof.signed_response(&keys, peer.next_id(), subtype::CHALLENGE);
        let reply = peer.server.receive(&response, 4000);
        let denial = peer.server.denial().map(|denial| &*denial.reason);
        assert_eq!(denial, is_simless.then_some("AT_CHECKCODE is missing"));
        matches!(reply, Reply::Ask(Question::Sim { .. }))
    });
    assert_eq!(is_admitted, [true, false]);
}

impl Resumption {
    /// One with made-up keys, for the tests of the table that keeps them.
    pub fn of_imsi(imsi: &str) -> Self {
        let vector = Card::new(&[0; 16], &[0; 16]).unwrap().vector(1, None);
        let source = Source { card: None, is_simless: false, at: 0 };
        let (keys, _) = Keys::derive(Kind::Aka, imsi.as_bytes(), &vector);
        Self { imsi: imsi.to_owned(), source, keys, counter: 1, network: None }
    }
}
