//! The proofs of a password: PAP and CHAP as an AA-Request carries them (RFC 7155 section 4.3),
//! and those of the EAP methods.

use md5::{Digest, Md5};
use subtle::ConstantTimeEq;

use super::password_hash::Hash;
use crate::diameter::kind::OctetString;
use crate::diameter::{Avps, Key, avp, result};
use crate::dictionary::{Dictionary, Refusal};
use crate::eap::Proof;
use crate::eap::mschap::{self, NtHash};
use crate::eap::otp::Ticket;
use crate::store::Subscriber;

pub(super) const MAX_PASSWORD_LEN: usize = 128;

pub(super) enum Credentials<'a> {
    Pap(&'a [u8]),
    Chap { identifier: &'a [u8], challenge: &'a [u8], response: &'a [u8] },
    MsChap { challenge: &'a [u8; 8], response: &'a [u8; 24] },
    Otp { ticket: Ticket, response: &'a str },
}

impl<'a> From<&'a Proof> for Credentials<'a> {
    fn from(proof: &'a Proof) -> Self {
        match proof {
            Proof::Pap(password) => Self::Pap(password),
            Proof::Chap { identifier, challenge, response } => {
                Self::Chap { identifier, challenge, response }
            }
            Proof::MsChap { challenge, response } => Self::MsChap { challenge, response },
            Proof::Otp { ticket, response } => Self::Otp { ticket: *ticket, response },
        }
    }
}

impl<'a> Credentials<'a> {
    /// `None` if the request has neither kind.
    pub fn of(request: Avps<'a>) -> Result<Option<Self>, Refusal> {
        match (request.first(avp::USER_PASSWORD.id()), request.first(avp::CHAP_AUTH.id())) {
            (Some(pap), Some(chap)) => {
                let reason = "the request has both User-Password and CHAP-Auth";
                Err(Refusal::new(result::CONTRADICTING_AVPS, reason).blame(pap).blame(chap))
            }
            (Some(pap), None) => Ok(Some(Self::Pap(pap.data()))),
            (None, Some(chap)) => {
                let members = Avps::new(chap.data());
                Ok(Some(Self::Chap {
                    identifier: sized(members, avp::CHAP_IDENT, 1..=1)?,
                    response: sized(members, avp::CHAP_RESPONSE, 16..=16)?,
                    // RFC 1994 section 4.1 gives a challenge one octet of length.
                    challenge: sized(request, avp::CHAP_CHALLENGE, 1..=255)?,
                }))
            }
            (None, None) => Ok(None),
        }
    }

    pub fn prove(&self, password: &[u8]) -> bool {
        match self {
            Self::Pap(given) => given.ct_eq(password).into(),
            // RFC 1994 section 4.1.
            Self::Chap { identifier, challenge, response } => {
                let expected = Md5::new()
                    .chain_update(identifier)
                    .chain_update(password)
                    .chain_update(challenge);
                expected.finalize()[..].ct_eq(response).into()
            }
            Self::MsChap { challenge, response } => mschap::nt_hash(password)
                .is_some_and(|hash| mschap::is_response_to(challenge, &hash, response)),
            Self::Otp { .. } => false,
        }
    }

    pub fn guess(&self) -> &[u8] {
        match self {
            Self::Pap(guess) | Self::Chap { response: guess, .. } => guess,
            Self::MsChap { response, .. } => *response,
            Self::Otp { response, .. } => response.as_bytes(),
        }
    }
}

pub(super) fn nt_hash_of(subscriber: &Subscriber) -> Option<NtHash> {
    match (&subscriber.password, subscriber.password_hash.as_ref().map(|hash| Hash::parse(hash))) {
        (Some(password), _) => mschap::nt_hash(password),
        (None, Some(Ok(Hash::Nt(hash)))) => hash.try_into().ok().map(NtHash::new),
        _ => None,
    }
}

fn sized(
    avps: Avps<'_>,
    key: Key<OctetString>,
    length: std::ops::RangeInclusive<usize>,
) -> Result<&[u8], Refusal> {
    match avps.first(key.id()) {
        None => Err(Dictionary::builtin().missing(key.id())),
        Some(avp) if length.contains(&avp.data().len()) => Ok(avp.data()),
        Some(avp) => {
            let reason = format!("a CHAP value of {} octets is not valid", avp.data().len());
            Err(Refusal::new(result::INVALID_AVP_VALUE, reason).blame(avp))
        }
    }
}

#[test]
fn chap_agrees_with_a_published_exchange() {
    let challenge = hex::decode("235bf9f128a2b5732de970f633302c78").unwrap();
    let response = hex::decode("c4f675b7744634d182ed1c5d106a5ebd").unwrap();
    let chap =
        |identifier| Credentials::Chap { identifier, challenge: &challenge, response: &response };
    assert!(chap(&[1]).prove(b"bari"));
    assert!(!chap(&[1]).prove(b"baro"));
    assert!(!chap(&[2]).prove(b"bari"));
}
