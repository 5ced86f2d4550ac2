//! Writing packets.

use super::attribute::{MESSAGE_AUTHENTICATOR, PROXY_STATE, VENDOR_SPECIFIC};
use super::{
    Authenticator, Cipher, Code, HEADER_LEN, MAX_PACKET_LEN, MAX_VALUE_LEN, Packet, SharedSecret,
};

use crate::diameter::result;
use crate::dictionary::Refusal;
use crate::random;

/// Where the value of a Message-Authenticator that comes first starts.
const SIGNATURE_AT: usize = HEADER_LEN + 2;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum TooLong {
    #[error("a value is too long for RADIUS attribute {0}")]
    Value(u8),
    #[error("the RADIUS packet would be over 4096 bytes")]
    Packet,
}

impl From<TooLong> for Refusal {
    fn from(error: TooLong) -> Self {
        Self::new(result::INVALID_AVP_LENGTH, error.to_string())
    }
}

/// A value that is too long is noted, and fails [`finish`](Self::finish).
pub(crate) struct PacketBuilder<'a> {
    bytes: Vec<u8>,
    cipher: Cipher<'a>,
    last_salt: Option<u16>,
    fault: Option<TooLong>,
}

impl<'a> PacketBuilder<'a> {
    pub fn request(code: Code, identifier: u8, secret: &'a SharedSecret) -> Self {
        let authenticator = if code.has_random_authenticator() {
            random::bytes()
        } else {
            Authenticator::default()
        };
        Self::new(code, identifier, secret.cipher(authenticator))
    }

    /// With the request's Proxy-State, which Status-Server has none of: RFC 5997 section 5.
    pub fn reply(code: Code, request: Packet<'_>, secret: &'a SharedSecret) -> Self {
        let mut reply =
            Self::new(code, request.identifier(), secret.cipher(request.authenticator()));
        if request.code() != Code::STATUS_SERVER {
            request.all(PROXY_STATE).for_each(|state| _ = reply.put(PROXY_STATE, state));
        }
        reply
    }

    /// Message-Authenticator comes first, so that no attribute before it can be part of an MD5
    /// collision (CVE-2024-3596).
    fn new(code: Code, identifier: u8, cipher: Cipher<'a>) -> Self {
        let mut bytes = Vec::with_capacity(192);
        bytes.extend([code.0, identifier, 0, 0]);
        bytes.extend(cipher.authenticator);
        let mut packet = Self { bytes, cipher, last_salt: None, fault: None };
        if packet.is_signed() {
            packet.put(MESSAGE_AUTHENTICATOR, &Authenticator::default());
        }
        packet
    }

    fn is_signed(&self) -> bool {
        !matches!(self.code(), Code::ACCOUNTING_REQUEST | Code::ACCOUNTING_RESPONSE)
    }

    pub fn code(&self) -> Code {
        Code(self.bytes[0])
    }

    /// What has been written so far.
    pub fn written(&self) -> Packet<'_> {
        Packet::from_checked(&self.bytes)
    }

    #[inline]
    pub fn put(&mut self, kind: u8, value: &[u8]) -> &mut Self {
        self.put_parts(kind, &[value])
    }

    #[inline]
    pub fn put_parts(&mut self, kind: u8, parts: &[&[u8]]) -> &mut Self {
        match parts.iter().map(|part| part.len()).sum::<usize>() {
            length @ ..=MAX_VALUE_LEN => {
                self.bytes.extend([kind, length as u8 + 2]);
                parts.iter().for_each(|part| self.bytes.extend_from_slice(part));
            }
            _ => self.fault = Some(TooLong::Value(kind)),
        }
        self
    }

    pub fn put_integer(&mut self, kind: u8, value: u32) -> &mut Self {
        self.put(kind, &value.to_be_bytes())
    }

    /// Over as many attributes as it takes, and at least one.
    pub fn put_spread(&mut self, kind: u8, value: &[u8]) -> &mut Self {
        let pieces = value.chunks(MAX_VALUE_LEN).chain(value.is_empty().then_some(value));
        pieces.fold(self, |packet, piece| packet.put(kind, piece))
    }

    /// In the form that RFC 2865 section 5.26 recommends.
    pub fn put_vendor(&mut self, vendor: u32, kind: u8, value: &[u8]) -> &mut Self {
        let header = [kind, (value.len() + 2) as u8];
        self.put_parts(VENDOR_SPECIFIC, &[&vendor.to_be_bytes(), &header, value])
    }

    pub fn hidden(&self, clear: &[u8]) -> Vec<u8> {
        self.cipher.hide(clear)
    }

    /// Each salt of a packet differs, and has its top bit set: RFC 2868 section 3.5.
    pub fn salted(&mut self, clear: &[u8]) -> Vec<u8> {
        let last = self.last_salt.unwrap_or_else(|| u16::from_be_bytes(random::bytes()));
        let salt = *self.last_salt.insert(last.wrapping_add(1) | 0x8000);
        self.cipher.hide_salted(salt.to_be_bytes(), clear)
    }

    pub fn check(&self) -> Result<(), TooLong> {
        self.fault
            .or((self.bytes.len() > MAX_PACKET_LEN).then_some(TooLong::Packet))
            .map_or(Ok(()), Err)
    }

    pub fn finish(mut self) -> Result<Vec<u8>, TooLong> {
        self.check()?;
        let length = self.bytes.len();
        self.bytes[2..4].copy_from_slice(&(length as u16).to_be_bytes());
        if self.is_signed() {
            let signature = self.cipher.signature(&self.bytes, SIGNATURE_AT);
            self.bytes[SIGNATURE_AT..][..signature.len()].copy_from_slice(&signature);
        }
        if !self.code().has_random_authenticator() {
            let digest = self.cipher.digest(&self.bytes);
            self.bytes[4..HEADER_LEN].copy_from_slice(&digest);
        }
        Ok(self.bytes)
    }
}
