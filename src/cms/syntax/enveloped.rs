//! Encryption for one or more recipients, or under the key of an earlier message: RFC 5652
//! section 6, and RFC 3185.

use anyhow::Context;
use cms_types::content_info::CmsVersion;
use cms_types::enveloped_data::{
    EncryptedContentInfo, EnvelopedData, KekIdentifier, KekRecipientInfo, KeyTransRecipientInfo,
    RecipientIdentifier, RecipientInfo, RecipientInfos,
};
use der::asn1::{Any, OctetString, SetOfVec};
use zeroize::Zeroizing;

use super::ciphers::Key;
use super::{
    Decrypter, Suite, algorithm, attribute, has_id, keys, oid, unwrap_content, values_of,
    wrap_content,
};
use crate::random;
use crate::x509::Cert;

/// A message's key, kept to wrap those of later ones.
#[derive(Clone)]
pub(in crate::cms) struct Reference {
    pub id: Vec<u8>,
    wrapping_key: Key,
}

impl Reference {
    fn to(key: &[u8], id: Vec<u8>) -> Self {
        Self { id, wrapping_key: Zeroizing::new(key.iter().rev().copied().collect()) }
    }
}

#[derive(Clone, Copy)]
pub(in crate::cms) enum Wrap<'a> {
    For(&'a [Cert]),
    Under(&'a Reference),
}

/// With `reuses`, its own key may wrap those of so many later messages.
pub(in crate::cms) fn encrypt(
    plain: &[u8],
    suite: Suite,
    wrap: Wrap<'_>,
    reuses: Option<u32>,
) -> anyhow::Result<(Vec<u8>, Option<Reference>)> {
    let (key, iv) = (suite.new_key(), suite.new_iv());
    let for_holder = |cert| {
        let (key_enc_alg, hidden) = keys::encrypt_key(suite, cert, &key)?;
        let (rid, enc_key) = (
            RecipientIdentifier::IssuerAndSerialNumber(cert.issuer_and_serial()?),
            OctetString::new(hidden)?,
        );
        anyhow::Ok(RecipientInfo::Ktri(KeyTransRecipientInfo {
            version: CmsVersion::V0,
            rid,
            key_enc_alg,
            enc_key,
        }))
    };
    let recipients = match wrap {
        Wrap::For(certs) => certs.iter().map(for_holder).collect::<anyhow::Result<_>>()?,
        Wrap::Under(Reference { id, wrapping_key }) => {
            vec![RecipientInfo::Kekri(KekRecipientInfo {
                version: CmsVersion::V4,
                kek_id: KekIdentifier {
                    kek_identifier: OctetString::new(&id[..])?,
                    date: None,
                    other: None,
                },
                key_enc_alg: algorithm(suite.wrap_id(), (suite == Suite::Legacy).then(Any::null)),
                encrypted_key: OctetString::new(
                    suite.wrap(wrapping_key, &key).context("the key cannot be wrapped")?,
                )?,
            })]
        }
    };
    let reference = reuses.map(|_| Reference::to(&key, random::bytes::<16>().into()));
    let attributes = reference.as_ref().zip(reuses).map(|(Reference { id, .. }, reuses)| {
        let id = attribute(oid::CEK_REFERENCE, &OctetString::new(&id[..])?)?;
        SetOfVec::try_from([id, attribute(oid::CEK_MAX_DECRYPTS, &reuses)?])
    });
    let is_plain = reference.is_none() && matches!(wrap, Wrap::For(_));
    let data = EnvelopedData {
        version: if is_plain { CmsVersion::V0 } else { CmsVersion::V2 },
        originator_info: None,
        recip_infos: RecipientInfos(recipients.try_into()?),
        encrypted_content: EncryptedContentInfo {
            content_type: oid::DATA,
            encrypted_content: Some(OctetString::new(
                suite.encrypt(&key, &iv, plain).context("it cannot be encrypted")?,
            )?),
            content_enc_alg: algorithm(
                suite.cipher_id(),
                Some(Any::encode_from(&OctetString::new(iv)?)?),
            ),
        },
        unprotected_attrs: attributes.transpose()?,
    };
    Ok((wrap_content(oid::ENVELOPED_DATA, &data)?, reference))
}

pub(in crate::cms) struct Opened {
    pub plain: Key,
    /// The one that its key was wrapped under.
    pub used: Option<Reference>,
    pub introduced: Option<Reference>,
}

pub(in crate::cms) enum Undecrypted {
    Invalid(anyhow::Error),
    NotForUs,
    KeyUnknown,
}

/// A wrong key or wrong padding gives wrong content, so that the caller's one check of that takes
/// the same time and has the same outcome for all three.
pub(in crate::cms) fn decrypt(
    ber: &[u8],
    suite: Suite,
    ours: &Decrypter,
    recall: &dyn Fn(&[u8]) -> Option<Reference>,
) -> Result<Opened, Undecrypted> {
    let (data, iv) = parse(ber, suite).map_err(Undecrypted::Invalid)?;
    let (mut miss, mut used) = (Undecrypted::NotForUs, None);
    let key = data.recip_infos.0.iter().find_map(|recipient| match recipient {
        RecipientInfo::Ktri(KeyTransRecipientInfo { rid, key_enc_alg, enc_key, .. }) => {
            let is_ours = match rid {
                RecipientIdentifier::IssuerAndSerialNumber(id) => has_id(&ours.cert, id),
                RecipientIdentifier::SubjectKeyIdentifier(id) => {
                    ours.cert.key_id().as_ref() == Some(id)
                }
            };
            is_ours.then(|| ours.decrypt_key((suite, key_enc_alg), enc_key.as_bytes()))
        }
        RecipientInfo::Kekri(KekRecipientInfo { kek_id, key_enc_alg, encrypted_key, .. }) => {
            miss = Undecrypted::KeyUnknown;
            let reference = used.insert(recall(kek_id.kek_identifier.as_bytes())?);
            let key = suite.unwrap(&reference.wrapping_key, encrypted_key.as_bytes());
            Some(
                key.filter(|_| key_enc_alg.oid == suite.wrap_id())
                    .unwrap_or_else(|| suite.new_key()),
            )
        }
        _ => None,
    });
    let key = key.ok_or(miss)?;
    let hidden =
        data.encrypted_content.encrypted_content.as_ref().map_or(&[][..], OctetString::as_bytes);
    let plain =
        suite.decrypt(&key, iv.as_bytes(), hidden).unwrap_or_else(|| vec![0; hidden.len()].into());
    let id = values_of(data.unprotected_attrs.as_ref(), oid::CEK_REFERENCE).pop().map(Any::value);
    let introduced = id.filter(|id| id.len() <= 64).map(|id| Reference::to(&key, id.to_vec()));
    Ok(Opened { plain, used, introduced })
}

fn parse(ber: &[u8], suite: Suite) -> anyhow::Result<(EnvelopedData, OctetString)> {
    let data: EnvelopedData = unwrap_content(ber, oid::ENVELOPED_DATA)?.decode_as()?;
    let EncryptedContentInfo { content_type, content_enc_alg: cipher, .. } =
        &data.encrypted_content;
    anyhow::ensure!(*content_type == oid::DATA, "it holds content of type {content_type}");
    anyhow::ensure!(
        cipher.oid == suite.cipher_id(),
        "its cipher, {}, is not that of the suite",
        cipher.oid
    );
    let iv = cipher.parameters.as_ref().context("it has no IV")?.decode_as()?;
    Ok((data, iv))
}
