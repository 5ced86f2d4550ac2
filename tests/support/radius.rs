//! A scripted RADIUS client or server, with a codec of its own.

use std::net::{SocketAddr, UdpSocket};

use hmac::{Hmac, KeyInit, Mac};
use md5::{Digest, Md5};

use super::PATIENCE;

/// The secret of the tests' clients and servers.
pub const SECRET: &str = "a-long-shared-secret";

/// Packet codes.
#[expect(missing_docs, reason = "they are the RFCs' names")]
pub mod code {
    pub const ACCESS_REQUEST: u8 = 1;
    pub const ACCEPT: u8 = 2;
    pub const REJECT: u8 = 3;
    pub const ACCOUNTING_REQUEST: u8 = 4;
    pub const ACCOUNTING_RESPONSE: u8 = 5;
    pub const CHALLENGE: u8 = 11;
    pub const STATUS_SERVER: u8 = 12;
    pub const DISCONNECT: u8 = 40;
    pub const DISCONNECT_ACK: u8 = 41;
    pub const DISCONNECT_NAK: u8 = 42;
    pub const COA: u8 = 43;
    pub const COA_ACK: u8 = 44;
    pub const COA_NAK: u8 = 45;
}

/// Attribute types.
#[expect(missing_docs, reason = "they are the RFCs' names")]
pub mod kind {
    pub const USER_NAME: u8 = 1;
    pub const USER_PASSWORD: u8 = 2;
    pub const CHAP_PASSWORD: u8 = 3;
    pub const NAS_IP_ADDRESS: u8 = 4;
    pub const NAS_PORT: u8 = 5;
    pub const SERVICE_TYPE: u8 = 6;
    pub const FRAMED_IP_ADDRESS: u8 = 8;
    pub const FILTER_ID: u8 = 11;
    pub const REPLY_MESSAGE: u8 = 18;
    pub const STATE: u8 = 24;
    pub const CLASS: u8 = 25;
    pub const VENDOR_SPECIFIC: u8 = 26;
    pub const SESSION_TIMEOUT: u8 = 27;
    pub const IDLE_TIMEOUT: u8 = 28;
    pub const TERMINATION_ACTION: u8 = 29;
    pub const CALLED_STATION_ID: u8 = 30;
    pub const CALLING_STATION_ID: u8 = 31;
    pub const NAS_IDENTIFIER: u8 = 32;
    pub const PROXY_STATE: u8 = 33;
    pub const ACCT_STATUS_TYPE: u8 = 40;
    pub const ACCT_DELAY_TIME: u8 = 41;
    pub const ACCT_INPUT_OCTETS: u8 = 42;
    pub const ACCT_OUTPUT_OCTETS: u8 = 43;
    pub const ACCT_SESSION_ID: u8 = 44;
    pub const ACCT_SESSION_TIME: u8 = 46;
    pub const ACCT_TERMINATE_CAUSE: u8 = 49;
    pub const ACCT_INPUT_GIGAWORDS: u8 = 52;
    pub const EVENT_TIMESTAMP: u8 = 55;
    pub const CHAP_CHALLENGE: u8 = 60;
    pub const EAP_MESSAGE: u8 = 79;
    pub const MESSAGE_AUTHENTICATOR: u8 = 80;
    pub const ERROR_CAUSE: u8 = 101;
}

/// Values of Acct-Status-Type.
#[expect(missing_docs, reason = "they are the RFC's names")]
pub mod status {
    pub const START: u32 = 1;
    pub const STOP: u32 = 2;
    pub const INTERIM: u32 = 3;
    pub const ON: u32 = 7;
}

/// A packet, whose User-Password is in clear text.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Packet {
    /// One of [`code`].
    pub code: u8,
    /// What ties a reply to its request.
    pub identifier: u8,
    /// A received packet's own; in one to send, the random one or that of its request.
    pub authenticator: [u8; 16],
    /// In order. The value of a Message-Authenticator is filled in as it is sent.
    pub attributes: Vec<(u8, Vec<u8>)>,
}

fn is_random(code: u8) -> bool {
    matches!(code, code::ACCESS_REQUEST | code::STATUS_SERVER)
}

fn md5(parts: &[&[u8]]) -> [u8; 16] {
    parts.iter().fold(Md5::new(), Digest::chain_update).finalize().into()
}

/// RFC 2865 section 5.2, in either direction.
fn mask(text: &[u8], secret: &str, authenticator: [u8; 16], is_clear: bool) -> Vec<u8> {
    let (mut last, mut masked) = (authenticator, Vec::new());
    for block in text.chunks(16) {
        let key = md5(&[secret.as_bytes(), &last]);
        let other: [u8; 16] = std::array::from_fn(|at| key[at] ^ block.get(at).unwrap_or(&0));
        last = if is_clear { other } else { block.try_into().unwrap() };
        masked.extend(other);
    }
    masked
}

impl Packet {
    /// With a Message-Authenticator if its authenticator is random.
    pub fn request(code: u8) -> Self {
        thread_local!(static LAST: std::cell::Cell<u8> = const { std::cell::Cell::new(0) });
        LAST.set(LAST.get().wrapping_add(1));
        let authenticator =
            if is_random(code) { fastrand::u128(..).to_be_bytes() } else { [0; 16] };
        let signature = is_random(code).then(|| (kind::MESSAGE_AUTHENTICATOR, vec![0; 16]));
        Self {
            code,
            identifier: LAST.get(),
            authenticator,
            attributes: signature.into_iter().collect(),
        }
    }

    /// An Access-Request with PAP.
    pub fn login(user: &str, password: &str) -> Self {
        Self::request(code::ACCESS_REQUEST)
            .with(kind::USER_NAME, user)
            .with(kind::USER_PASSWORD, password)
    }

    /// An Accounting-Request.
    pub fn record(status: u32, user: &str, session: &str) -> Self {
        let record = Self::request(code::ACCOUNTING_REQUEST).number(kind::ACCT_STATUS_TYPE, status);
        record.with(kind::USER_NAME, user).with(kind::ACCT_SESSION_ID, session)
    }

    /// The start of a reply to it, with a Message-Authenticator unless it is accounting.
    pub fn reply(&self, code: u8) -> Self {
        let signature =
            (code != code::ACCOUNTING_RESPONSE).then(|| (kind::MESSAGE_AUTHENTICATOR, vec![0; 16]));
        Self { code, attributes: signature.into_iter().collect(), ..*self }
    }

    /// Adds an attribute.
    pub fn with(mut self, kind: u8, value: impl AsRef<[u8]>) -> Self {
        self.attributes.push((kind, value.as_ref().to_vec()));
        self
    }

    /// Adds an integer.
    pub fn number(self, kind: u8, value: u32) -> Self {
        self.with(kind, value.to_be_bytes())
    }

    /// Takes attributes away.
    pub fn without(mut self, unwanted: u8) -> Self {
        self.attributes.retain(|(kind, _)| *kind != unwanted);
        self
    }

    /// Adds the attributes of this type that `other` has.
    pub fn echoing(self, kind: u8, other: &Self) -> Self {
        other.all(kind).into_iter().fold(self, |packet, value| packet.with(kind, value))
    }

    /// The values of one type.
    pub fn all(&self, wanted: u8) -> Vec<&[u8]> {
        self.attributes
            .iter()
            .filter(|(kind, _)| *kind == wanted)
            .map(|(_, value)| &value[..])
            .collect()
    }

    /// The first of them.
    pub fn get(&self, kind: u8) -> Option<&[u8]> {
        self.all(kind).first().copied()
    }

    /// The same, as text.
    pub fn text(&self, kind: u8) -> Option<&str> {
        self.get(kind).map(|value| str::from_utf8(value).unwrap())
    }

    /// The same, as an integer.
    pub fn integer(&self, kind: u8) -> Option<u32> {
        self.get(kind).map(|value| u32::from_be_bytes(value.try_into().unwrap()))
    }

    /// Its bytes, signed.
    pub fn encode(&self, secret: &str) -> Vec<u8> {
        let (mut bytes, mut signature_at) =
            ([&[self.code, self.identifier, 0, 0], &self.authenticator[..]].concat(), None);
        for (kind, value) in &self.attributes {
            let value = match *kind {
                kind::USER_PASSWORD => &mask(value, secret, self.authenticator, true),
                kind::MESSAGE_AUTHENTICATOR => {
                    signature_at = Some(bytes.len() + 2);
                    &vec![0; 16]
                }
                _ => value,
            };
            bytes.extend([*kind, value.len() as u8 + 2].iter().chain(value));
        }
        let length = bytes.len() as u16;
        bytes[2..4].copy_from_slice(&length.to_be_bytes());
        if let Some(at) = signature_at {
            let signature = Hmac::<Md5>::new_from_slice(secret.as_bytes())
                .unwrap()
                .chain_update(&bytes)
                .finalize();
            bytes[at..at + 16].copy_from_slice(&signature.into_bytes());
        }
        if !is_random(self.code) {
            let digest = md5(&[&bytes, secret.as_bytes()]);
            bytes[4..20].copy_from_slice(&digest);
        }
        bytes
    }

    /// Fails unless it is signed rightly. `request` is the bytes of the one that it answers.
    #[track_caller]
    pub fn decode(bytes: &[u8], secret: &str, request: Option<&[u8]>) -> Self {
        let of = |packet: &[u8]| -> [u8; 16] { packet[4..20].try_into().unwrap() };
        let mut packet = Self {
            code: bytes[0],
            identifier: bytes[1],
            authenticator: of(bytes),
            attributes: Vec::new(),
        };
        let mut rest = &bytes[20..];
        while let [kind, length, ..] = *rest {
            let mut value = rest[2..length.into()].to_vec();
            if kind == kind::USER_PASSWORD {
                value = mask(&value, secret, packet.authenticator, false);
                value
                    .truncate(value.iter().rposition(|byte| *byte != 0).map_or(1, |last| last + 1));
            }
            packet.attributes.push((kind, value));
            rest = &rest[length.into()..];
        }
        let start =
            request.map_or(if is_random(packet.code) { packet.authenticator } else { [0; 16] }, of);
        assert_eq!(
            Self { authenticator: start, ..packet.clone() }.encode(secret),
            bytes,
            "it is not signed rightly"
        );
        packet
    }
}

/// A UDP socket.
pub struct Station(pub UdpSocket);

impl Default for Station {
    fn default() -> Self {
        Self::on("127.0.0.1:0")
    }
}

impl Station {
    /// Bound to this address.
    pub fn on(address: &str) -> Self {
        let socket = UdpSocket::bind(address).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        Self(socket)
    }

    /// Its address.
    pub fn address(&self) -> SocketAddr {
        self.0.local_addr().unwrap()
    }

    /// Gives the bytes that it has sent.
    pub fn send(&self, to: SocketAddr, packet: &Packet) -> Vec<u8> {
        let bytes = packet.encode(SECRET);
        self.0.send_to(&bytes, to).unwrap();
        bytes
    }

    /// The next datagram, and its sender.
    #[track_caller]
    pub fn receive_bytes(&self) -> (Vec<u8>, SocketAddr) {
        let mut bytes = vec![0; 4096];
        let (length, from) = self.0.recv_from(&mut bytes).expect("a RADIUS packet");
        bytes.truncate(length);
        (bytes, from)
    }

    /// The next packet, which must be a request.
    #[track_caller]
    pub fn receive(&self) -> (Packet, SocketAddr) {
        let (bytes, from) = self.receive_bytes();
        (Packet::decode(&bytes, SECRET, None), from)
    }

    /// The next packet, which must be the reply to `request`.
    #[track_caller]
    pub fn reply_to(&self, request: &Packet) -> Packet {
        let reply = Packet::decode(&self.receive_bytes().0, SECRET, Some(&request.encode(SECRET)));
        assert_eq!(reply.identifier, request.identifier);
        reply
    }

    /// Sends a request and gives its reply.
    #[track_caller]
    pub fn ask(&self, to: SocketAddr, request: &Packet) -> Packet {
        self.send(to, request);
        self.reply_to(request)
    }

    /// Takes the next request, sends what `answer` makes of it, and gives the request.
    #[track_caller]
    pub fn serve(&self, answer: impl FnOnce(&Packet) -> Packet) -> Packet {
        let (request, from) = self.receive();
        self.send(from, &answer(&request));
        request
    }

    /// Shows that `to` has dealt with all that it was sent, and had no reply on its way to us.
    #[track_caller]
    pub fn assert_quiet(&self, to: SocketAddr) {
        // A reply to what came in the same batch may follow that to the first.
        for _ in 0..2 {
            self.ask(to, &Packet::request(code::STATUS_SERVER));
        }
    }
}
