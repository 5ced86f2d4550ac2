//! MD5-Challenge and Generic Token Card: RFC 3748 sections 5.4 and 5.6.

use super::method::{Event, Method, Step, Turn};
use super::{Finding, Kind, Proof, Proven, Question};
use crate::random;

/// For the methods that end with the verdict on a password, and make no key.
pub(super) fn conclude(finding: Finding, kind: Kind) -> Step {
    match finding {
        Finding::Admitted { name, .. } => Step::Success(Proven::new(name, kind, None).into()),
        other => Step::Failure(other.into_denial()),
    }
}

pub(super) struct Md5 {
    user: String,
    challenge: [u8; 16],
}

impl Md5 {
    pub fn new(user: String) -> Self {
        Self { user, challenge: random::bytes() }
    }
}

impl Method for Md5 {
    fn step(&mut self, event: Event<'_>, turn: &Turn<'_>) -> Step {
        match event {
            Event::Start => turn.request(Kind::Md5, &[&[16], &self.challenge]),
            Event::Response(packet) => {
                let Some([16, response @ ..]) = packet.data().first_chunk::<17>().copied() else {
                    return Step::fail("the MD5 response has no value of 16 bytes");
                };
                let proof =
                    Proof::Chap { identifier: [packet.id()], challenge: self.challenge, response };
                Step::Ask(Question::Password { user: self.user.clone(), proof })
            }
            Event::Found(finding) => conclude(finding, Kind::Md5),
        }
    }
}

pub(super) struct Gtc {
    pub user: String,
}

impl Method for Gtc {
    fn step(&mut self, event: Event<'_>, turn: &Turn<'_>) -> Step {
        match event {
            Event::Start => turn.request(Kind::Gtc, &[b"Password: "]),
            Event::Response(packet) => {
                let proof = Proof::Pap(packet.data().to_vec().into());
                Step::Ask(Question::Password { user: self.user.clone(), proof })
            }
            Event::Found(finding) => conclude(finding, Kind::Gtc),
        }
    }
}
