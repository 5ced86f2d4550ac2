//! All that RADIUS does with its shared secret: authenticators, and hiding values.

use hmac::{Hmac, KeyInit, Mac};
use md5::{Digest, Md5};
use subtle::ConstantTimeEq;
use zeroize::Zeroizing;

use super::attribute::MESSAGE_AUTHENTICATOR;
use super::{Authenticator, HEADER_LEN, Packet};

const BLOCK: usize = 16;

pub(crate) struct SharedSecret {
    bytes: Zeroizing<Vec<u8>>,
    /// Keyed once, which saves two of MD5's blocks for each packet.
    keyed: Hmac<Md5>,
}

/// What shows that a packet comes from a holder of the secret.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Proof {
    MessageAuthenticator,
    /// The digest in its header.
    Digest,
    /// An Access-Request or Status-Server without Message-Authenticator proves nothing.
    None,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Forged {
    #[error("its authenticator is wrong; is the secret the same at both ends?")]
    Authenticator,
    #[error("its Message-Authenticator is wrong; is the secret the same at both ends?")]
    MessageAuthenticator,
    #[error("it has a Message-Authenticator twice, or one of the wrong length")]
    Form,
}

impl SharedSecret {
    pub fn new(bytes: &[u8]) -> Self {
        let keyed = Hmac::new_from_slice(bytes).expect("HMAC takes a key of any length");
        Self { bytes: Zeroizing::new(bytes.to_vec()), keyed }
    }

    /// RFC 6614 section 2.3.
    pub fn of_tls() -> Self {
        Self::new(b"radsec")
    }

    /// For the values of a request, and for its signature.
    pub fn cipher_of(&self, request: Packet<'_>) -> Cipher<'_> {
        match request.code().has_random_authenticator() {
            true => self.cipher(request.authenticator()),
            false => self.cipher(Authenticator::default()),
        }
    }

    /// For the reply to the request with this authenticator.
    pub fn cipher(&self, authenticator: Authenticator) -> Cipher<'_> {
        Cipher { secret: self, authenticator }
    }
}

/// A secret, with the authenticator that a packet's digests start from.
#[derive(Clone, Copy)]
pub(crate) struct Cipher<'a> {
    secret: &'a SharedSecret,
    pub(super) authenticator: Authenticator,
}

impl Cipher<'_> {
    pub fn verify(self, packet: Packet<'_>) -> Result<Proof, Forged> {
        let bytes = packet.as_bytes();
        let mut proof = Proof::None;
        if !packet.code().has_random_authenticator() {
            same(&self.digest(bytes), &packet.authenticator()).ok_or(Forged::Authenticator)?;
            proof = Proof::Digest;
        }
        let mut signatures = packet.all(MESSAGE_AUTHENTICATOR);
        let Some(signature) = signatures.next() else { return Ok(proof) };
        if signature.len() != BLOCK || signatures.next().is_some() {
            return Err(Forged::Form);
        }
        let at = signature.as_ptr().addr() - bytes.as_ptr().addr();
        // No RFC says which authenticator an Accounting-Response signs, and servers use both.
        let zeros = Self { authenticator: Authenticator::default(), ..self };
        let either = (packet.code() == super::Code::ACCOUNTING_RESPONSE).then_some(zeros);
        ([self].into_iter().chain(either))
            .find_map(|cipher| same(&cipher.signature(bytes, at), signature))
            .ok_or(Forged::MessageAuthenticator)?;
        Ok(Proof::MessageAuthenticator)
    }

    /// RFC 2865 section 3 and RFC 2866 section 3.
    pub(super) fn digest(self, packet: &[u8]) -> Authenticator {
        let parts = [&packet[..4], &self.authenticator, &packet[HEADER_LEN..], &self.secret.bytes];
        parts.into_iter().fold(Md5::new(), Digest::chain_update).finalize().into()
    }

    /// RFC 3579 section 3.2, for a Message-Authenticator whose value starts at `at`.
    pub(super) fn signature(self, packet: &[u8], at: usize) -> Authenticator {
        let (before, after) = (&packet[HEADER_LEN..at], &packet[at + BLOCK..]);
        let parts = [&packet[..4], &self.authenticator, before, &[0; BLOCK], after];
        parts
            .into_iter()
            .fold(self.secret.keyed.clone(), Mac::chain_update)
            .finalize()
            .into_bytes()
            .into()
    }

    /// RFC 2865 section 5.2.
    pub fn hide(self, clear: &[u8]) -> Vec<u8> {
        self.encrypt(&[], clear)
    }

    /// With its padding. `None` if it is not a whole number of blocks.
    pub fn reveal(self, hidden: &[u8]) -> Option<Zeroizing<Vec<u8>>> {
        self.decrypt(&[], hidden)
    }

    /// RFC 2868 section 3.5 and RFC 2548 section 2.4.2: the salt, then length and value hidden.
    pub fn hide_salted(self, salt: [u8; 2], clear: &[u8]) -> Vec<u8> {
        let counted = Zeroizing::new([&[clear.len() as u8], clear].concat());
        [&salt[..], &self.encrypt(&salt, &counted)].concat()
    }

    pub fn reveal_salted(self, value: &[u8]) -> Option<Zeroizing<Vec<u8>>> {
        let (salt, hidden) = value.split_at_checked(2)?;
        let counted = self.decrypt(salt, hidden)?;
        Some(Zeroizing::new(counted[1..].get(..counted[0].into())?.to_vec()))
    }

    fn encrypt(self, salt: &[u8], clear: &[u8]) -> Vec<u8> {
        let mut hidden = vec![0; clear.len().max(1).next_multiple_of(BLOCK)];
        hidden[..clear.len()].copy_from_slice(clear);
        for at in (0..hidden.len()).step_by(BLOCK) {
            let mask = self.mask(salt, &hidden[..at]);
            hidden[at..].iter_mut().zip(mask).for_each(|(byte, mask)| *byte ^= mask);
        }
        hidden
    }

    fn decrypt(self, salt: &[u8], hidden: &[u8]) -> Option<Zeroizing<Vec<u8>>> {
        if hidden.is_empty() || !hidden.len().is_multiple_of(BLOCK) {
            return None;
        }
        let mut clear = Zeroizing::new(hidden.to_vec());
        for at in (0..hidden.len()).step_by(BLOCK) {
            let mask = self.mask(salt, &hidden[..at]);
            clear[at..].iter_mut().zip(mask).for_each(|(byte, mask)| *byte ^= mask);
        }
        Some(clear)
    }

    /// For the block that follows `earlier`, which is ciphertext.
    fn mask(self, salt: &[u8], earlier: &[u8]) -> [u8; BLOCK] {
        let hash = Md5::new().chain_update(&self.secret.bytes);
        match earlier.last_chunk::<BLOCK>() {
            Some(last) => hash.chain_update(last),
            None => hash.chain_update(self.authenticator).chain_update(salt),
        }
        .finalize()
        .into()
    }
}

fn same(expected: &[u8], given: &[u8]) -> Option<()> {
    bool::from(expected.ct_eq(given)).then_some(())
}
