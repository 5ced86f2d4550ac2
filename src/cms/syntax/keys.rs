//! The public-key operations of each suite. AWS-LC does them, except where it has no way to: the
//! legacy suite's private ones, and PSS with an unusual salt.

use anyhow::{Context, anyhow, bail, ensure};
use aws_lc_rs::encoding::AsDer;
use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::rsa::{
    OAEP_SHA1_MGF1SHA1, OAEP_SHA256_MGF1SHA256, OaepPrivateDecryptingKey, OaepPublicEncryptingKey,
    Pkcs1PublicEncryptingKey, PrivateDecryptingKey, PublicEncryptingKey,
};
use aws_lc_rs::signature::{
    self, EcdsaKeyPair, KeyPair, RsaKeyPair, UnparsedPublicKey, VerificationAlgorithm,
};
use der::Sequence;
use der::asn1::Any;
use der::oid::ObjectIdentifier;
use rsa::pkcs8::{DecodePrivateKey, DecodePublicKey};
use rsa::{Pkcs1v15Encrypt, Pkcs1v15Sign, Pss};
use rustls::pki_types::PrivateKeyDer;
use x509_cert::spki::AlgorithmIdentifierOwned;
use zeroize::Zeroizing;

use super::ciphers::Key;
use super::{Suite, algorithm, oid};
use crate::x509::{Cert, RSA};

const SALT_LEN: u32 = 32;

/// Those of PSS and of OAEP, which begin alike: RFC 4055 sections 3.1 and 4.1.
#[derive(Sequence)]
struct Padding {
    #[asn1(context_specific = "0", tag_mode = "EXPLICIT", optional = "true")]
    hash: Option<AlgorithmIdentifierOwned>,
    #[asn1(context_specific = "1", tag_mode = "EXPLICIT", optional = "true")]
    mask: Option<AlgorithmIdentifierOwned>,
    #[asn1(context_specific = "2", tag_mode = "EXPLICIT", optional = "true")]
    salt_length: Option<u32>,
}

impl Padding {
    fn with_sha256(
        id: ObjectIdentifier,
        salt_length: Option<u32>,
    ) -> der::Result<AlgorithmIdentifierOwned> {
        let hash = algorithm(oid::SHA256, Some(Any::null()));
        let mask = algorithm(oid::MGF1, Some(Any::encode_from(&hash)?));
        Ok(algorithm(
            id,
            Some(Any::encode_from(&Self { hash: Some(hash), mask: Some(mask), salt_length })?),
        ))
    }

    /// Its one hash, and its salt length.
    fn of(named: &AlgorithmIdentifierOwned) -> Option<(ObjectIdentifier, u32)> {
        let Self { hash, mask, salt_length } = named.parameters.as_ref()?.decode_as().ok()?;
        let of_mask = mask.map_or(Some(oid::SHA1), |mask| {
            let hash = mask
                .parameters
                .filter(|_| mask.oid == oid::MGF1)?
                .decode_as::<AlgorithmIdentifierOwned>();
            hash.ok().map(|hash| hash.oid)
        })?;
        (of_mask == hash.map_or(oid::SHA1, |hash| hash.oid))
            .then_some((of_mask, salt_length.unwrap_or(20)))
    }
}

pub(in crate::cms) struct Signer {
    pub cert: Cert,
    key: SigningKey,
}

enum SigningKey {
    Rsa(RsaKeyPair, Box<rsa::PrivateKey>),
    Ecdsa(EcdsaKeyPair),
}

fn rsa_pair(key: &PrivateKeyDer<'_>, cert: &Cert) -> anyhow::Result<(RsaKeyPair, Key)> {
    let pair = RsaKeyPair::from_pkcs8(key.secret_der()).or(RsaKeyPair::from_der(key.secret_der()));
    let pair = pair.ok().context("it is not an RSA key of 2048 to 8192 bits")?;
    ensure!(pair.public_key().as_ref() == cert.bare_key(), "it is another certificate's");
    let pkcs8 = Zeroizing::new(pair.as_der()?.as_ref().to_vec());
    Ok((pair, pkcs8))
}

impl Signer {
    pub fn new(cert: Cert, key: &PrivateKeyDer<'_>) -> anyhow::Result<Self> {
        ensure!(cert.may_sign(), "the certificate's key usage rules out signing");
        if cert.is_rsa() {
            let (pair, pkcs8) = rsa_pair(key, &cert)?;
            return Ok(Self {
                cert,
                key: SigningKey::Rsa(pair, rsa::PrivateKey::from_pkcs8_der(&pkcs8)?.into()),
            });
        }
        let pair = EcdsaKeyPair::from_private_key_der(
            &signature::ECDSA_P256_SHA256_ASN1_SIGNING,
            key.secret_der(),
        );
        let pair = pair.ok().context("it is neither an RSA key nor one on the curve P-256")?;
        ensure!(pair.public_key().as_ref() == cert.bare_key(), "it is another certificate's");
        Ok(Self { cert, key: SigningKey::Ecdsa(pair) })
    }

    pub(super) fn sign(
        &self,
        suite: Suite,
        data: &[u8],
    ) -> anyhow::Result<(AlgorithmIdentifierOwned, Vec<u8>)> {
        Ok(match (&self.key, suite) {
            (SigningKey::Rsa(pair, _), Suite::Modern) => {
                let mut made = vec![0; pair.public_modulus_len()];
                pair.sign(&signature::RSA_PSS_SHA256, &SystemRandom::new(), data, &mut made)?;
                (Padding::with_sha256(oid::RSA_PSS, Some(SALT_LEN))?, made)
            }
            (SigningKey::Rsa(_, key), Suite::Legacy) => {
                let made =
                    key.sign(Pkcs1v15Sign::new::<sha1::Sha1>(), suite.digest(data).as_ref())?;
                (algorithm(RSA, Some(Any::null())), made)
            }
            (SigningKey::Ecdsa(pair), Suite::Modern) => (
                algorithm(oid::ECDSA_WITH_SHA256, None),
                pair.sign(&SystemRandom::new(), data)?.as_ref().to_vec(),
            ),
            (SigningKey::Ecdsa(_), Suite::Legacy) => bail!("the legacy suite needs an RSA key"),
        })
    }
}

/// A signature's algorithm, with no more in its parameters than [`verify`] reads.
pub(super) fn bare_algorithm(
    named: &AlgorithmIdentifierOwned,
) -> der::Result<AlgorithmIdentifierOwned> {
    match named.oid {
        oid::RSA_PSS => Padding::with_sha256(
            named.oid,
            Padding::of(named).map(|(_, salt)| salt).filter(|salt| *salt != 20),
        ),
        oid::ECDSA_WITH_SHA256 => Ok(algorithm(named.oid, None)),
        _ => Ok(algorithm(named.oid, Some(Any::null()))),
    }
}

pub(super) fn verify(
    (suite, named): (Suite, &AlgorithmIdentifierOwned),
    cert: &Cert,
    data: &[u8],
    made: &[u8],
) -> anyhow::Result<()> {
    let by = |method: &'static dyn VerificationAlgorithm| {
        UnparsedPublicKey::new(method, cert.bare_key()).verify(data, made).is_ok()
    };
    let is_right = match (suite, named.oid, Padding::of(named)) {
        (Suite::Modern, oid::RSA_PSS, Some((oid::SHA256, SALT_LEN))) => {
            by(&signature::RSA_PSS_2048_8192_SHA256)
        }
        (Suite::Modern, oid::RSA_PSS, Some((oid::SHA256, salt @ ..=1024))) if made.len() >= 256 => {
            let scheme = Pss::<sha2::Sha256>::new_with_salt(salt as usize);
            rsa::PublicKey::from_public_key_der(cert.public_key())
                .is_ok_and(|key| key.verify(scheme, suite.digest(data).as_ref(), made).is_ok())
        }
        (Suite::Modern, oid::ECDSA_WITH_SHA256, _) => {
            by(&signature::ECDSA_P256_SHA256_ASN1) || by(&signature::ECDSA_P384_SHA256_ASN1)
        }
        (Suite::Legacy, RSA | oid::RSA_WITH_SHA1, _) => {
            by(&signature::RSA_PKCS1_2048_8192_SHA1_FOR_LEGACY_USE_ONLY)
        }
        (_, other, _) => bail!("its algorithm, {other}, is in neither suite with that digest"),
    };
    is_right.then_some(()).context("the signature is wrong")
}

pub(super) fn encrypt_key(
    suite: Suite,
    cert: &Cert,
    key: &[u8],
) -> anyhow::Result<(AlgorithmIdentifierOwned, Vec<u8>)> {
    let public = PublicEncryptingKey::from_der(cert.public_key())
        .map_err(|_| anyhow!("its key is not RSA of 2048 to 8192 bits"))?;
    let mut hidden = vec![0; public.key_size_bytes()];
    let named = match suite {
        Suite::Modern => {
            OaepPublicEncryptingKey::new(public)?.encrypt(
                &OAEP_SHA256_MGF1SHA256,
                key,
                &mut hidden,
                None,
            )?;
            Padding::with_sha256(oid::RSA_OAEP, None)?
        }
        Suite::Legacy => {
            Pkcs1PublicEncryptingKey::new(public)?.encrypt(key, &mut hidden)?;
            algorithm(RSA, Some(Any::null()))
        }
    };
    Ok((named, hidden))
}

pub(in crate::cms) struct Decrypter {
    pub cert: Cert,
    modern: OaepPrivateDecryptingKey,
    legacy: rsa::PrivateKey,
}

impl Decrypter {
    pub fn new(cert: Cert, key: &PrivateKeyDer<'_>) -> anyhow::Result<Self> {
        let (_, pkcs8) = rsa_pair(key, &cert)?;
        let modern = OaepPrivateDecryptingKey::new(PrivateDecryptingKey::from_pkcs8(&pkcs8)?)?;
        Ok(Self { cert, modern, legacy: rsa::PrivateKey::from_pkcs8_der(&pkcs8)? })
    }

    /// Gives a random key for one that cannot be had, so that the failure shows no sooner than
    /// any other: RFC 3218 section 2.3.2.
    pub(super) fn decrypt_key(
        &self,
        (suite, named): (Suite, &AlgorithmIdentifierOwned),
        hidden: &[u8],
    ) -> Key {
        let stand_in = suite.new_key();
        let oaep = |method| {
            let mut room = Zeroizing::new(vec![0; self.modern.min_output_size()]);
            self.modern.decrypt(method, hidden, &mut room, None).ok().map(|key| key.to_vec())
        };
        let key = match (suite, named.oid, Padding::of(named)) {
            (Suite::Modern, oid::RSA_OAEP, Some((oid::SHA256, _))) => oaep(&OAEP_SHA256_MGF1SHA256),
            (Suite::Modern, oid::RSA_OAEP, Some((oid::SHA1, _))) => oaep(&OAEP_SHA1_MGF1SHA1),
            (Suite::Legacy, RSA, _) => self.legacy.decrypt(Pkcs1v15Encrypt, hidden).ok(),
            _ => None,
        };
        key.map(Zeroizing::new).filter(|key| key.len() == stand_in.len()).unwrap_or(stand_in)
    }
}

#[test]
fn a_bare_algorithm_has_no_room_for_what_an_agent_adds() {
    let added = Some(Any::new(der::Tag::OctetString, *b"an agent's own words").unwrap());
    for (oid, kept) in [(oid::ECDSA_WITH_SHA256, None), (oid::RSA_WITH_SHA1, Some(Any::null()))] {
        assert_eq!(bare_algorithm(&algorithm(oid, added.clone())), Ok(algorithm(oid, kept)));
    }
}
