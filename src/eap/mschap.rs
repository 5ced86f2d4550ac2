//! MS-CHAPv2 (RFC 2759), and the EAP method that carries it inside a tunnel.

use des::Des;
use des::cipher::{BlockCipherEncrypt, KeyInit};
use md4::{Digest, Md4};
use sha1::Sha1;
use subtle::ConstantTimeEq;
use zeroize::Zeroizing;

use super::inquiry::SessionKeys;
use super::method::{Event, Method, Step, Turn};
use super::{Denial, Finding, Kind, Proof, Proven, Question};
use crate::random;

pub(crate) type NtHash = Zeroizing<[u8; 16]>;

/// Section 8.3. `None` for a password that is not text.
pub(crate) fn nt_hash(password: &[u8]) -> Option<NtHash> {
    let units = str::from_utf8(password).ok()?.encode_utf16();
    let hash = units.fold(Md4::new(), |hash, unit| hash.chain_update(unit.to_le_bytes()));
    Some(Zeroizing::new(hash.finalize().into()))
}

/// Section 8.5.
pub(crate) fn is_response_to(challenge: &[u8; 8], hash: &[u8; 16], response: &[u8; 24]) -> bool {
    let mut keys = Zeroizing::new([0; 22]);
    keys[..16].copy_from_slice(hash);
    let expected: [[u8; 8]; 3] = std::array::from_fn(|third| {
        let bits = u64::from_be_bytes(std::array::from_fn(|at| keys[third * 7 + at]));
        // Seven bits to a byte; DES ignores the eighth.
        let key: [u8; 8] = std::array::from_fn(|at| (bits >> (56 - 7 * at)) as u8);
        let mut block = (*challenge).into();
        Des::new(&key.into()).encrypt_block(&mut block);
        block.into()
    });
    expected.as_flattened().ct_eq(response).into()
}

fn sha1(parts: &[&[u8]]) -> Zeroizing<[u8; 20]> {
    Zeroizing::new(parts.iter().fold(Sha1::new(), Digest::chain_update).finalize().into())
}

/// A peer's response, with what it responds to.
#[derive(Clone, Copy)]
pub(super) struct Exchange {
    challenge: [u8; 8],
    response: [u8; 24],
}

impl Exchange {
    /// `value` is Peer-Challenge, 8 reserved bytes and NT-Response.
    pub fn new(ours: &[u8], value: &[u8; 48], name: &[u8]) -> Self {
        // Section 4: the name counts without its Windows domain.
        let name = name.splitn(2, |byte| *byte == b'\\').last().unwrap_or(name);
        let hash = sha1(&[&value[..16], ours, name]);
        Self {
            challenge: std::array::from_fn(|at| hash[at]),
            response: std::array::from_fn(|at| value[24 + at]),
        }
    }

    pub fn question(self, user: String) -> Question {
        let Self { challenge, response } = self;
        Question::Password { user, proof: Proof::MsChap { challenge, response } }
    }

    /// Shows that we know the password too: section 8.7.
    pub fn authenticator(&self, hash: &NtHash) -> String {
        let first = self.with_secret(hash, b"Magic server to client signing constant");
        let pad = b"Pad to make it do more than one iteration";
        format!("S={}", hex::encode_upper(*sha1(&[&*first, &self.challenge, pad])))
    }

    /// The server's receive key and then its send key: RFC 3079 section 3.4.
    fn keys(&self, hash: &NtHash) -> Zeroizing<Vec<u8>> {
        let master = self.with_secret(hash, b"This is the MPPE Master Key");
        let [first, second] = [("send", "receive"), ("receive", "send")].map(|(client, server)| {
            let magic = format!(
                "On the client side, this is the {client} key; on the server side, it is the {server} key."
            );
            sha1(&[&master[..16], &[0; 40], magic.as_bytes(), &[0xf2; 40]])
        });
        [&first[..16], &second[..16]].concat().into()
    }

    fn with_secret(&self, hash: &NtHash, magic: &[u8]) -> Zeroizing<[u8; 20]> {
        sha1(&[&Md4::digest(&hash[..]), &self.response, magic])
    }
}

/// Section 6. It allows no retry.
fn failure_message(denial: &Denial) -> String {
    let (code, text) = match &denial.told {
        Some(told) => (649, &*told.text),
        None => (691, "authentication failed"),
    };
    format!("E={code} R=0 C={} V=3 M={text}", hex::encode_upper(random::bytes::<16>()))
}

const CHALLENGE: u8 = 1;
const RESPONSE: u8 = 2;
const SUCCESS: u8 = 3;
const FAILURE: u8 = 4;

pub(super) struct Mschapv2 {
    user: String,
    challenge: [u8; 16],
    id: u8,
    exchange: Option<Exchange>,
    /// What the peer has been told, and has yet to acknowledge.
    outcome: Option<Result<Proven, Denial>>,
}

impl Mschapv2 {
    pub fn new(user: String) -> Self {
        Self { user, challenge: random::bytes(), id: 0, exchange: None, outcome: None }
    }

    fn request(&self, operation: u8, data: &[u8], turn: &Turn<'_>) -> Step {
        let length = (4 + data.len() as u16).to_be_bytes();
        turn.request(Kind::Mschapv2, &[&[operation, self.id], &length, data])
    }

    fn receive(&mut self, data: &[u8]) -> Step {
        match (self.outcome.take(), data) {
            (Some(Ok(proven)), [SUCCESS, ..]) => Step::Success(proven.into()),
            (Some(Ok(_)), _) => Step::fail("the peer does not accept our MS-CHAPv2 authenticator"),
            (Some(Err(denial)), _) => Step::Failure(denial),
            (None, [RESPONSE, _, _, _, 49, rest @ ..])
                if let Some((value, [_flags, name @ ..])) = rest.split_first_chunk() =>
            {
                let exchange = self.exchange.insert(Exchange::new(&self.challenge, value, name));
                Step::Ask(exchange.question(self.user.clone()))
            }
            (None, _) => Step::fail("the MS-CHAPv2 response is malformed"),
        }
    }
}

impl Method for Mschapv2 {
    fn denial(&self) -> Option<&Denial> {
        self.outcome.as_ref()?.as_ref().err()
    }

    fn step(&mut self, event: Event<'_>, turn: &Turn<'_>) -> Step {
        match (event, self.exchange) {
            (Event::Start, _) => {
                self.id = turn.id;
                let data = [&[16], &self.challenge[..], turn.offer.server_name.as_bytes()];
                self.request(CHALLENGE, &data.concat(), turn)
            }
            (Event::Response(packet), _) => self.receive(packet.data()),
            (Event::Found(Finding::Admitted { name, nt_hash: Some(hash) }), Some(exchange)) => {
                let keys = SessionKeys { master: exchange.keys(&hash), name: Vec::new() };
                self.outcome = Some(Ok(Proven::new(name, Kind::Mschapv2, Some(keys))));
                self.request(SUCCESS, (exchange.authenticator(&hash) + " M=OK").as_bytes(), turn)
            }
            (Event::Found(other), _) => {
                let denial = other.into_denial();
                let request = self.request(FAILURE, failure_message(&denial).as_bytes(), turn);
                self.outcome = Some(Err(denial));
                request
            }
        }
    }
}

/// RFC 2759 section 9.2, and RFC 3079 section 3.5.3.
#[test]
fn the_rfcs_exchange_is_accepted_and_gives_its_keys() {
    let ours = hex::decode("5b5d7c7d7b3f2f3e3c2c602132262628").unwrap();
    let value = "21402324255e262a28295f2b3a337c7e000000000000000082309ecd8d708b5ea08faa3981cd83544233114a3d85d6df";
    let exchange = Exchange::new(&ours, &hex::FromHex::from_hex(value).unwrap(), b"BIGCO\\User");
    let [right, wrong] = [b"clientPass", b"clientpass"].map(|password| nt_hash(password).unwrap());
    assert!(is_response_to(&exchange.challenge, &right, &exchange.response));
    assert!(!is_response_to(&exchange.challenge, &wrong, &exchange.response));
    assert_eq!(exchange.authenticator(&right), "S=407A5589115FD0D6209F510FE9C04566932CDA56");
    assert_eq!(hex::encode(&exchange.keys(&right)[16..]), "8b7cdc149b993a1ba118cb153f56dccb");
}
