//! M4, and the attributes in which the exchange rides on AKA-Identity packets.

use aws_lc_rs::{digest, hmac};

use super::{Group, Key, derive};
use crate::eap::aka::message::{Attributes, Writer, at};
use crate::random;

type KeyId = [u8; 8];

/// M4, with what it should be the HMAC of.
#[derive(Clone)]
pub(crate) struct Proof {
    pub key_id: KeyId,
    pub mac: [u8; 32],
    pub text: Vec<u8>,
}

impl Proof {
    /// Whether it claims to be made with this key.
    pub fn names(&self, key: &Key) -> bool {
        self.key_id == id_of(key)
    }

    pub fn is_by(&self, key: &Key) -> bool {
        hmac::verify(&hmac::Key::new(hmac::HMAC_SHA256, &**key), &self.text, &self.mac).is_ok()
    }

    /// By the device's clock, in Unix seconds.
    pub fn time(&self) -> i64 {
        let start = self.text.len().saturating_sub(8 + 1 + 16 + 32);
        self.text[start..].first_chunk().copied().map_or(0, i64::from_be_bytes)
    }
}

fn id_of(key: &Key) -> KeyId {
    let mut id = KeyId::default();
    derive("key id", &**key, &[], &mut id);
    id
}

/// What one conversation's M4 covers, besides the identity and the time.
pub(in crate::eap::aka) struct Terms {
    pub group: Group,
    nonce: [u8; 16],
    /// R
    is_new: bool,
    m1: Vec<u8>,
}

impl Terms {
    pub fn offer(group: Group, request: &mut Writer) -> Self {
        let nonce = random::bytes();
        request.put(at::SIMLESS_OFFER, group as u16, &nonce);
        Self { group, nonce, is_new: true, m1: Vec::new() }
    }

    pub fn offered_in(request: &Attributes<'_>) -> Result<Self, &'static str> {
        let none = "the server offers no login without a SIM";
        let (number, nonce) = request.split(at::SIMLESS_OFFER).ok_or(none)?;
        let group = Group::find(|group| *group as u16 == number);
        let group = group.ok_or("the server offers a group that we do not know")?;
        let nonce = nonce.try_into().map_err(|_| "the server's nonce has a wrong length")?;
        Ok(Self { group, nonce, is_new: true, m1: Vec::new() })
    }

    pub fn write_opening(&mut self, is_new: bool, m1: &[u8], response: &mut Writer) {
        (self.is_new, self.m1) = (is_new, m1.to_vec());
        response.put(at::SIMLESS_M1, is_new.into(), m1);
    }

    /// M1 and, unless R is set, M4 under the kept key.
    pub fn read_opening(
        &mut self,
        identity: &[u8],
        response: &Attributes<'_>,
    ) -> Result<(Vec<u8>, Option<Proof>), &'static str> {
        let opening = response.split(at::SIMLESS_M1);
        let (r, m1) = opening
            .filter(|(r, m1)| *r <= 1 && m1.len() == self.group.length())
            .ok_or("R is not 0 or 1, or M1 has a wrong length")?;
        (self.is_new, self.m1) = (r == 1, m1.to_vec());
        let kept = match self.is_new {
            true if response.get(at::SIMLESS_M4).is_some() => {
                return Err("R is set, yet there is an M4");
            }
            true => None,
            false => Some(self.read_proof(identity, response)?),
        };
        Ok((m1.to_vec(), kept))
    }

    pub fn write_proof(&self, key: &Key, identity: &[u8], time: i64, response: &mut Writer) {
        let time = time.to_be_bytes();
        let mac =
            hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, &**key), &self.text(identity, &time));
        response.put(at::SIMLESS_M4, 0, &[&id_of(key), &time, mac.as_ref()].concat());
    }

    pub fn read_proof(
        &self,
        identity: &[u8],
        response: &Attributes<'_>,
    ) -> Result<Proof, &'static str> {
        let read = || {
            let (key_id, rest) = response.split(at::SIMLESS_M4)?.1.split_first_chunk()?;
            let (time, mac) = rest.split_first_chunk()?;
            Some(Proof {
                key_id: *key_id,
                mac: mac.try_into().ok()?,
                text: self.text(identity, time),
            })
        };
        read().ok_or("M4 is missing or has a wrong length")
    }

    fn text(&self, identity: &[u8], time: &[u8; 8]) -> Vec<u8> {
        let m1 = digest::digest(&digest::SHA256, &self.m1);
        [identity, time, &[self.is_new.into()], &self.nonce, m1.as_ref()].concat()
    }
}
