//! What anyone can read of a SignedData or an EnvelopedData.

use cms_types::cert::IssuerAndSerialNumber;
use cms_types::enveloped_data::{EnvelopedData, RecipientIdentifier, RecipientInfo};
use cms_types::signed_data::{SignedData, SignerIdentifier};
use der::oid::ObjectIdentifier;

use super::{oid, unwrap_content, values_of};
use crate::x509::RSA;

type Facts = Vec<(&'static str, String)>;

const BY_KEY_ID: &str = "named by its key";

fn name_of(algorithm: ObjectIdentifier) -> String {
    match algorithm {
        oid::SHA1 => "SHA-1",
        oid::SHA256 => "SHA-256",
        RSA | oid::RSA_WITH_SHA1 => "RSA",
        oid::RSA_PSS => "RSA-PSS",
        oid::RSA_OAEP => "RSA-OAEP",
        oid::ECDSA_WITH_SHA256 => "ECDSA",
        oid::DES_EDE3_CBC => "3DES-CBC",
        oid::AES256_CBC => "AES-256-CBC",
        other => return other.to_string(),
    }
    .to_owned()
}

fn holder(id: &IssuerAndSerialNumber) -> String {
    format!("serial {} of {}", hex::encode(id.serial_number.as_bytes()), id.issuer)
}

pub(in crate::cms) fn of_signed(ber: &[u8]) -> anyhow::Result<Facts> {
    let data: SignedData = unwrap_content(ber, oid::SIGNED_DATA)?.decode_as()?;
    let mut facts = Facts::new();
    if let Some(signer) = data.signer_infos.0.iter().next() {
        let who = if let SignerIdentifier::IssuerAndSerialNumber(id) = &signer.sid {
            holder(id)
        } else {
            BY_KEY_ID.to_owned()
        };
        facts.push(("signer", who));
        facts.push((
            "algorithm",
            format!(
                "{} with {}",
                name_of(signer.signature_algorithm.oid),
                name_of(signer.digest_alg.oid)
            ),
        ));
        facts.extend(
            values_of(signer.unsigned_attrs.as_ref(), oid::COUNTERSIGNATURE)
                .first()
                .map(|_| ("countersigned", "yes".to_owned())),
        );
    }
    facts.push(("certificates", data.certificates.map_or(0, |set| set.0.len()).to_string()));
    Ok(facts)
}

pub(in crate::cms) fn of_enveloped(ber: &[u8]) -> anyhow::Result<Facts> {
    let data: EnvelopedData = unwrap_content(ber, oid::ENVELOPED_DATA)?.decode_as()?;
    let recipients = data.recip_infos.0.iter().map(|recipient| match recipient {
        RecipientInfo::Ktri(info) => {
            let who = if let RecipientIdentifier::IssuerAndSerialNumber(id) = &info.rid {
                holder(id)
            } else {
                BY_KEY_ID.to_owned()
            };
            format!("{who}, by {}", name_of(info.key_enc_alg.oid))
        }
        RecipientInfo::Kekri(info) => {
            format!("the holder of key {}", hex::encode(info.kek_id.kek_identifier.as_bytes()))
        }
        _ => "of another kind".to_owned(),
    });
    let mut facts = vec![
        ("cipher", name_of(data.encrypted_content.content_enc_alg.oid)),
        ("recipients", recipients.collect::<Vec<_>>().join("; ")),
    ];
    facts.extend(
        values_of(data.unprotected_attrs.as_ref(), oid::CEK_REFERENCE)
            .first()
            .map(|id| ("new_key", hex::encode(id.value()))),
    );
    Ok(facts)
}
