//! Signatures, and the public keys that we can check them with.

use der::asn1::{AnyRef, BitStringRef};
use der::{Decode, Encode, Sequence};
use webpki::ALL_VERIFICATION_ALGS;
use x509_parser::public_key::PublicKey;
use x509_parser::x509::SubjectPublicKeyInfo;

/// The sizes of an RSA modulus that we accept, in bytes: 2048 to 8192 bits.
const RSA_SIZES: std::ops::RangeInclusive<usize> = 256..=1024;

/// The outer structure of a certificate or a CRL: RFC 5280 sections 4.1 and 5.1.
#[derive(Sequence)]
struct SignedSyntax<'a> {
    content: AnyRef<'a>,
    algorithm: AnyRef<'a>,
    signature: BitStringRef<'a>,
}

#[derive(Sequence)]
struct KeySyntax<'a> {
    algorithm: AnyRef<'a>,
    key: BitStringRef<'a>,
}

/// Some bytes and the signature over them.
pub(crate) struct Signed {
    pub content: Vec<u8>,
    /// The contents of the AlgorithmIdentifier, without its tag and length.
    pub algorithm: Vec<u8>,
    pub signature: Vec<u8>,
}

impl Signed {
    pub(super) fn parse(der: &[u8]) -> der::Result<Self> {
        let SignedSyntax { content, algorithm, signature } = SignedSyntax::from_der(der)?;
        Ok(Self {
            content: content.to_der()?,
            algorithm: algorithm.value().to_vec(),
            signature: signature.as_bytes().unwrap_or_default().to_vec(),
        })
    }

    /// MD5 and SHA-1 are not among the algorithms that we accept.
    pub fn has_accepted_algorithm(&self) -> bool {
        ALL_VERIFICATION_ALGS.iter().any(|known| *known.signature_alg_id() == *self.algorithm)
    }

    /// Whether the key of this SubjectPublicKeyInfo has made the signature.
    pub fn is_by(&self, public_key: &[u8]) -> bool {
        let public_key = public_key.into();
        let Ok(key) = webpki::RawPublicKeyEntity::try_from(&public_key) else { return false };
        ALL_VERIFICATION_ALGS
            .iter()
            .filter(|known| *known.signature_alg_id() == *self.algorithm)
            .any(|known| key.verify_signature(*known, &self.content, &self.signature).is_ok())
    }
}

/// Describes a key that is too weak or of an unknown type. Gives `None` for one that we accept.
pub(super) fn unacceptable_key(info: &SubjectPublicKeyInfo<'_>) -> Option<String> {
    if let Ok(PublicKey::RSA(key)) = info.parsed() {
        let size = key.modulus.iter().skip_while(|byte| **byte == 0).count();
        if !RSA_SIZES.contains(&size) {
            return Some(format!("an RSA key of {} bits, where 2048 to 8192 are needed", size * 8));
        }
    }
    let is_known = KeySyntax::from_der(info.raw).is_ok_and(|key| {
        ALL_VERIFICATION_ALGS
            .iter()
            .any(|known| *known.public_key_alg_id() == *key.algorithm.value())
    });
    (!is_known).then(|| "a key that is none of RSA, P-256, P-384, P-521 and Ed25519".to_owned())
}
