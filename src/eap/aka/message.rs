//! Subtypes and attributes: RFC 4187 sections 8.1 and 10.

use subtle::ConstantTimeEq;

use super::keys::Keys;
use crate::eap::Kind;
use crate::eap::packet::{self, Response};
use crate::random;

pub(super) mod subtype {
    pub const CHALLENGE: u8 = 1;
    pub const AUTHENTICATION_REJECT: u8 = 2;
    pub const SYNCHRONIZATION_FAILURE: u8 = 4;
    pub const IDENTITY: u8 = 5;
    pub const NOTIFICATION: u8 = 12;
    pub const REAUTHENTICATION: u8 = 13;
    pub const CLIENT_ERROR: u8 = 14;
}

pub(super) mod at {
    pub const RAND: u8 = 1;
    pub const AUTN: u8 = 2;
    pub const RES: u8 = 3;
    pub const AUTS: u8 = 4;
    pub const PADDING: u8 = 6;
    pub const PERMANENT_ID_REQ: u8 = 10;
    pub const MAC: u8 = 11;
    pub const NOTIFICATION: u8 = 12;
    pub const ANY_ID_REQ: u8 = 13;
    pub const IDENTITY: u8 = 14;
    pub const FULLAUTH_ID_REQ: u8 = 17;
    pub const COUNTER: u8 = 19;
    pub const COUNTER_TOO_SMALL: u8 = 20;
    pub const NONCE_S: u8 = 21;
    pub const CLIENT_ERROR_CODE: u8 = 22;
    pub const KDF_INPUT: u8 = 23;
    pub const KDF: u8 = 24;
    pub const IV: u8 = 129;
    pub const ENCR_DATA: u8 = 130;
    pub const NEXT_PSEUDONYM: u8 = 132;
    pub const NEXT_REAUTH_ID: u8 = 133;
    pub const CHECKCODE: u8 = 134;
    pub const RESULT_IND: u8 = 135;
    pub const BIDDING: u8 = 136;
    /// These are ours, and unregistered.
    pub const SIMLESS_OFFER: u8 = 250;
    pub const SIMLESS_M1: u8 = 251;
    pub const SIMLESS_M2: u8 = 252;
    pub const SIMLESS_M3: u8 = 253;
    pub const SIMLESS_M4: u8 = 254;
}

/// The one key derivation function of EAP-AKA'.
pub(super) const KDF: u16 = 1;
pub(super) const BIDDING_FOR_PRIME: u16 = 0x8000;

const FIRST_SKIPPABLE: u8 = 128;
/// The EAP header, the subtype and two reserved bytes.
const HEADER_LEN: usize = 8;

#[derive(Default)]
pub(super) struct Writer(Vec<u8>);

impl Writer {
    /// `head` is the value's first two bytes, which are reserved in most attributes.
    pub fn put(&mut self, kind: u8, head: u16, rest: &[u8]) -> &mut Self {
        let words = 1 + rest.len().div_ceil(4);
        self.0.extend([kind, words as u8].iter().chain(&head.to_be_bytes()).chain(rest));
        self.0.resize(self.0.len().next_multiple_of(4), 0);
        self
    }

    pub fn put_text(&mut self, kind: u8, text: &str) -> &mut Self {
        self.put(kind, text.len() as u16, text.as_bytes())
    }

    pub fn put_encrypted(&mut self, keys: &Keys, mut hidden: Self) -> &mut Self {
        if hidden.0.is_empty() {
            return self;
        }
        if let Some(zeros) = (hidden.0.len().wrapping_neg() % 16).checked_sub(4) {
            hidden.put(at::PADDING, 0, &[0; 8][..zeros]);
        }
        let iv = random::bytes();
        keys.encrypt(&iv, &mut hidden.0);
        self.put(at::IV, 0, &iv).put(at::ENCR_DATA, 0, &hidden.0)
    }

    pub fn request(&self, kind: Kind, id: u8, subtype: u8) -> Vec<u8> {
        packet::request(id, kind as u8, &[&[subtype, 0, 0], &self.0])
    }

    pub fn response(&self, kind: Kind, id: u8, subtype: u8) -> Vec<u8> {
        packet::response(id, kind as u8, &[&[subtype, 0, 0], &self.0])
    }

    /// The MAC is its last 16 bytes.
    pub fn signed_request(&mut self, keys: &Keys, id: u8, subtype: u8) -> Vec<u8> {
        sign(self.put(at::MAC, 0, &[0; 16]).request(keys.kind, id, subtype), keys)
    }

    pub fn signed_response(&mut self, keys: &Keys, id: u8, subtype: u8) -> Vec<u8> {
        sign(self.put(at::MAC, 0, &[0; 16]).response(keys.kind, id, subtype), keys)
    }
}

fn sign(mut packet: Vec<u8>, keys: &Keys) -> Vec<u8> {
    let (mac, start) = (keys.mac(&[&packet]), packet.len() - 16);
    packet[start..].copy_from_slice(&mac);
    packet
}

pub(super) struct Attributes<'a> {
    bytes: &'a [u8],
    /// Each one's type, and where its value lies in `bytes`.
    found: Vec<(u8, std::ops::Range<usize>)>,
}

impl<'a> Attributes<'a> {
    /// Any that may not be skipped must be among `allowed`.
    pub fn of(packet: Response<'a>, allowed: &[u8]) -> Result<Self, String> {
        Self::parse(packet.bytes(), HEADER_LEN, allowed)
    }

    pub fn of_request(packet: &'a [u8], allowed: &[u8]) -> Result<Self, String> {
        Self::parse(packet, HEADER_LEN, allowed)
    }

    pub fn nested(plain: &'a [u8], allowed: &[u8]) -> Result<Self, String> {
        let attributes = Self::parse(plain, 0, allowed)?;
        match attributes
            .get(at::PADDING)
            .is_some_and(|padding| padding.iter().any(|byte| *byte != 0))
        {
            true => Err("AT_PADDING is not zeros".to_owned()),
            false => Ok(attributes),
        }
    }

    fn parse(bytes: &'a [u8], mut start: usize, allowed: &[u8]) -> Result<Self, String> {
        let mut attributes = Self { bytes, found: Vec::new() };
        while start != bytes.len() {
            let Some(&[kind, words]) = bytes.get(start..start + 2) else {
                return Err("the AKA message is cut short".to_owned());
            };
            let end = start + 4 * usize::from(words);
            let problem = match kind {
                _ if words == 0 || end > bytes.len() => Some("has a wrong length"),
                // A server lists the functions that it has, the best first: RFC 9048 section 3.2.
                at::KDF if allowed.contains(&at::KDF_INPUT) => None,
                _ if attributes.get(kind).is_some() => Some("is there twice"),
                ..FIRST_SKIPPABLE if !allowed.contains(&kind) => {
                    Some("does not belong in this message")
                }
                _ => None,
            };
            problem.map_or(Ok(()), |problem| Err(format!("AKA attribute {kind} {problem}")))?;
            attributes.found.push((kind, start + 2..end));
            start = end;
        }
        Ok(attributes)
    }

    fn place_of(&self, kind: u8) -> Option<std::ops::Range<usize>> {
        self.found.iter().find(|(found, _)| *found == kind).map(|(_, place)| place.clone())
    }

    /// The whole value, which has two bytes at least.
    pub fn get(&self, kind: u8) -> Option<&'a [u8]> {
        self.place_of(kind).map(|place| &self.bytes[place])
    }

    /// The value's first two bytes as a number, and the rest.
    pub fn split(&self, kind: u8) -> Option<(u16, &'a [u8])> {
        self.get(kind)?.split_first_chunk().map(|(head, rest)| (u16::from_be_bytes(*head), rest))
    }

    /// `extra` is what the MAC covers beyond the packet: section 10.15.
    pub fn check_mac(&self, keys: &Keys, extra: &[u8]) -> Result<(), String> {
        let place = self.place_of(at::MAC).filter(|place| place.len() == 18);
        let std::ops::Range { start, end } = place.ok_or("the AKA message has no AT_MAC")?;
        let expected = keys.mac(&[&self.bytes[..start + 2], &[0; 16], &self.bytes[end..], extra]);
        match expected.ct_eq(&self.bytes[start + 2..end]).into() {
            true => Ok(()),
            false => Err("AT_MAC is wrong".to_owned()),
        }
    }

    pub fn decrypt(&self, keys: &Keys) -> Result<Vec<u8>, String> {
        let iv = self.split(at::IV).and_then(|(_, iv)| iv.try_into().ok());
        match (iv, self.split(at::ENCR_DATA)) {
            (Some(iv), Some((_, data))) if data.len() % 16 == 0 => {
                let mut plain = data.to_vec();
                keys.decrypt(iv, &mut plain);
                Ok(plain)
            }
            _ => Err("AT_IV or AT_ENCR_DATA is missing or has a wrong length".to_owned()),
        }
    }
}
