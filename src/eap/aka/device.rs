//! The peer's steps, for `caliper eap login`: RFC 4187 section 6. It always gives its permanent
//! identity.

use zeroize::Zeroizing;

use super::keys::{Keys, checkcode};
use super::message::{Attributes, BIDDING_FOR_PRIME, KDF, Writer, at, subtype};
use super::simless::{Key, Opening, Shared, Terms};
use super::{Card, identity};
use crate::eap::Kind;
use crate::eap::packet::{self, IDENTITY, NAK, NOTIFICATION};

/// In a notification's code: it comes before the challenge, and has no MAC.
const EARLY: u16 = 0x4000;

pub(crate) enum Credential {
    Card(Card),
    /// h
    Password(Key),
}

/// What a device keeps between logins.
#[derive(Clone, Default)]
pub(crate) struct Memory {
    pub keys: Option<Shared>,
    /// The highest that it has accepted.
    pub sequence: u64,
}

/// The network has proved itself.
pub(crate) struct Trust {
    pub method: Kind,
    pub master: Zeroizing<Vec<u8>>,
    keys: Keys,
}

pub(crate) struct Device {
    imsi: String,
    realm: String,
    /// The best first.
    methods: Vec<Kind>,
    credential: Credential,
    /// Worth keeping only once there is `trust`.
    pub memory: Memory,
    /// The last that it has given.
    identity: String,
    transcript: Vec<u8>,
    opening: Option<(Opening, Terms)>,
    pub has_exchanged: bool,
    pub trust: Option<Trust>,
    /// Why it has given up.
    pub complaint: Option<String>,
}

/// Why the device gives up, and the subtype that says so.
struct Objection(u8, String);

impl<T: Into<String>> From<T> for Objection {
    fn from(reason: T) -> Self {
        Self(subtype::CLIENT_ERROR, reason.into())
    }
}

fn distrust(reason: &str) -> Objection {
    Objection(subtype::AUTHENTICATION_REJECT, reason.to_owned())
}

impl Device {
    /// With `method`, it refuses the other of the two.
    pub fn new(
        (imsi, realm): (&str, &str),
        method: Option<Kind>,
        credential: Credential,
        memory: Memory,
    ) -> Self {
        let methods = method.map_or(vec![Kind::AkaPrime, Kind::Aka], |only| vec![only]);
        Self {
            identity: identity::permanent(methods[0], imsi, realm),
            imsi: imsi.to_owned(),
            realm: realm.to_owned(),
            methods,
            credential,
            memory,
            transcript: Vec::new(),
            opening: None,
            has_exchanged: false,
            trust: None,
            complaint: None,
        }
    }

    pub fn identity(&self) -> &str {
        &self.identity
    }

    pub fn identity_response(&self, id: u8) -> Vec<u8> {
        packet::response(id, IDENTITY, &[self.identity.as_bytes()])
    }

    /// `now` is in Unix seconds. The error is for what cannot be responded to.
    pub fn respond(&mut self, request: &[u8], now: i64) -> Result<Vec<u8>, String> {
        let request = packet::check_request(request)?;
        let (id, number) = (request[1], request[4]);
        Ok(match self.methods.iter().find(|kind| **kind as u8 == number).copied() {
            None if number == IDENTITY => self.identity_response(id),
            None if number == NOTIFICATION => packet::response(id, NOTIFICATION, &[]),
            None => {
                let wanted: Vec<_> = self.methods.iter().map(|kind| *kind as u8).collect();
                packet::response(id, NAK, &[&wanted])
            }
            Some(kind) => self.step(kind, request, now).unwrap_or_else(|Objection(how, reason)| {
                self.trust = None;
                self.complaint.get_or_insert(reason);
                let mut response = Writer::default();
                if how == subtype::CLIENT_ERROR {
                    response.put(at::CLIENT_ERROR_CODE, 0, &[]);
                }
                response.response(kind, id, how)
            }),
        })
    }

    fn step(&mut self, kind: Kind, request: &[u8], now: i64) -> Result<Vec<u8>, Objection> {
        match request.get(packet::HEADER_LEN).copied().unwrap_or(0) {
            subtype::NOTIFICATION => self.acknowledge(kind, request),
            _ if self.complaint.is_some() || self.trust.is_some() => {
                Err("the server goes on after the end".into())
            }
            subtype::IDENTITY => self.identify(kind, request, now),
            subtype::CHALLENGE => self.meet(kind, request),
            other => Err(format!("AKA subtype {other} is not due").into()),
        }
    }

    fn identify(&mut self, kind: Kind, request: &[u8], now: i64) -> Result<Vec<u8>, Objection> {
        let allowed = [at::ANY_ID_REQ, at::FULLAUTH_ID_REQ, at::PERMANENT_ID_REQ];
        let (attributes, mut out) = (Attributes::of_request(request, &allowed)?, Writer::default());
        self.identity = identity::permanent(kind, &self.imsi, &self.realm);
        out.put_text(at::IDENTITY, &self.identity);
        if let Credential::Password(h) = &self.credential {
            // One exchange at most, so that a false network has one guess at the password.
            let terms = if self.transcript.is_empty() {
                let mut terms = Terms::offered_in(&attributes)?;
                let opening = Opening::new(terms.group, h);
                terms.write_opening(self.memory.keys.is_none(), &opening.m1, &mut out);
                &self.opening.insert((opening, terms)).1
            } else {
                let [m2, m3] = [at::SIMLESS_M2, at::SIMLESS_M3].map(|at| attributes.split(at));
                let ((_, m2), (_, m3)) = m2.zip(m3).ok_or("M2 or M3 is missing")?;
                let (opening, terms) = self.opening.take().ok_or("M2 and M3 have come twice")?;
                let keys = Some(opening.close(&self.imsi, h, m2, m3)?);
                (self.memory, self.has_exchanged) = (Memory { keys, sequence: 0 }, true);
                &{ terms }
            };
            if let Some(keys) = &self.memory.keys {
                terms.write_proof(&keys.with_server, self.identity.as_bytes(), now, &mut out);
            }
        }
        let response = out.response(kind, request[1], subtype::IDENTITY);
        self.transcript.extend(request.iter().chain(&response));
        Ok(response)
    }

    fn meet(&mut self, kind: Kind, request: &[u8]) -> Result<Vec<u8>, Objection> {
        let allowed = [at::RAND, at::AUTN, at::MAC, at::KDF, at::KDF_INPUT];
        let (attributes, mut out) = (Attributes::of_request(request, &allowed)?, Writer::default());
        let [rand, autn] =
            [at::RAND, at::AUTN].map(|at| <[u8; 16]>::try_from(attributes.split(at)?.1).ok());
        let (rand, autn) =
            rand.zip(autn).ok_or("AT_RAND or AT_AUTN is missing or has a wrong length")?;
        let card = match (&self.credential, &self.memory.keys) {
            (Credential::Card(card), _) => card,
            (_, Some(keys)) => &keys.card(),
            (_, None) => return Err("the server sends a challenge without an exchange".into()),
        };
        let read = card.read(rand, &autn);
        let (sequence, mut vector) =
            read.ok_or(distrust("AUTN is wrong: the network's keys are not ours"))?;
        if kind == Kind::AkaPrime {
            // RFC 9048 sections 3.1 to 3.3.
            let named = attributes.split(at::KDF_INPUT);
            let network = named
                .and_then(|(length, padded)| str::from_utf8(padded.get(..length.into())?).ok())
                .filter(|name| !name.is_empty() && attributes.split(at::KDF) == Some((KDF, &[])))
                .filter(|_| autn[6] & 0x80 != 0);
            vector.bind_to(network.ok_or(distrust("the challenge is not made for EAP-AKA'"))?);
        }
        if sequence <= self.memory.sequence {
            let [first, second, rest @ ..] = card.token(&rand, self.memory.sequence);
            out.put(at::AUTS, u16::from_be_bytes([first, second]), &rest);
            if kind == Kind::AkaPrime {
                out.put(at::KDF, KDF, &[]);
            }
            return Ok(out.response(kind, request[1], subtype::SYNCHRONIZATION_FAILURE));
        }
        let (keys, master) = Keys::derive(kind, self.identity.as_bytes(), &vector);
        attributes.check_mac(&keys, &[])?;
        let prefers_prime =
            attributes.split(at::BIDDING).is_some_and(|(bits, _)| bits & BIDDING_FOR_PRIME != 0);
        if kind == Kind::Aka && prefers_prime && self.methods.contains(&Kind::AkaPrime) {
            return Err(distrust("both ends prefer EAP-AKA', so somebody has bid it down"));
        }
        out.put(at::RES, 8 * vector.xres.len() as u16, &vector.xres);
        if let Some((_, theirs)) = attributes.split(at::CHECKCODE) {
            let ours = if self.transcript.is_empty() {
                Vec::new()
            } else {
                checkcode(kind, &self.transcript)
            };
            if theirs != ours {
                return Err(
                    "AT_CHECKCODE is wrong: the identity packets were changed on the way".into()
                );
            }
            out.put(at::CHECKCODE, 0, &ours);
        }
        let response = out.signed_response(&keys, request[1], subtype::CHALLENGE);
        (self.memory.sequence, self.trust) = (sequence, Some(Trust { method: kind, master, keys }));
        Ok(response)
    }

    /// Section 6.1. We ask for no result indications, so it is news of a failure.
    fn acknowledge(&mut self, kind: Kind, request: &[u8]) -> Result<Vec<u8>, Objection> {
        let attributes = Attributes::of_request(request, &[at::NOTIFICATION, at::MAC])?;
        let (code, _) = attributes.split(at::NOTIFICATION).ok_or("there is no AT_NOTIFICATION")?;
        self.complaint
            .get_or_insert(format!("the server refuses the login, with notification {code}"));
        let (id, mut out) = (request[1], Writer::default());
        Ok(match self.trust.as_ref().filter(|_| code & EARLY == 0) {
            Some(Trust { keys, .. }) => {
                attributes.check_mac(keys, &[])?;
                out.signed_response(keys, id, subtype::NOTIFICATION)
            }
            None => out.response(kind, id, subtype::NOTIFICATION),
        })
    }
}
