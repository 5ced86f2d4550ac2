//! SignedData and EnvelopedData: RFC 5652, with the algorithms of RFC 3370, 3560, 3565 and 4056.

mod ber;
mod ciphers;
mod enveloped;
mod keys;
pub(super) mod outline;
mod signed;

use anyhow::{Context, ensure};
use aws_lc_rs::digest;
use cms_types::cert::IssuerAndSerialNumber;
use cms_types::content_info::ContentInfo;
use der::asn1::{Any, SetOfVec};
use der::oid::ObjectIdentifier;
use der::{Decode, Encode, EncodeValue, Tagged};
use serde::{Deserialize, Serialize};
use x509_cert::attr::{Attribute, Attributes};
use x509_cert::spki::AlgorithmIdentifierOwned;

use crate::x509::Cert;

pub(super) use enveloped::{Opened, Reference, Undecrypted, Wrap, decrypt, encrypt};
pub(super) use keys::{Decrypter, Signer};
pub(super) use signed::Signature;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Deserialize, Serialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Suite {
    /// SHA-1, RSA with PKCS #1 v1.5, and 3DES-CBC.
    Legacy,
    /// SHA-256, RSA-PSS or ECDSA, RSA-OAEP, and AES-256-CBC.
    #[default]
    Modern,
}

impl Suite {
    fn digest_id(self) -> ObjectIdentifier {
        if self == Self::Modern { oid::SHA256 } else { oid::SHA1 }
    }

    fn digest(self, data: &[u8]) -> digest::Digest {
        digest::digest(
            if self == Self::Modern { &digest::SHA256 } else { &digest::SHA1_FOR_LEGACY_USE_ONLY },
            data,
        )
    }
}

mod oid {
    use der::oid::ObjectIdentifier;

    macro_rules! oids {
        ($($name:ident $text:literal)*) => {
            $(pub const $name: ObjectIdentifier = ObjectIdentifier::new_unwrap($text);)*
        };
    }

    oids! {
        DATA "1.2.840.113549.1.7.1"
        SIGNED_DATA "1.2.840.113549.1.7.2"
        ENVELOPED_DATA "1.2.840.113549.1.7.3"
        CONTENT_TYPE "1.2.840.113549.1.9.3"
        MESSAGE_DIGEST "1.2.840.113549.1.9.4"
        COUNTERSIGNATURE "1.2.840.113549.1.9.6"
        CEK_REFERENCE "1.2.840.113549.1.9.16.2.30"
        CEK_MAX_DECRYPTS "1.2.840.113549.1.9.16.2.31"
        SHA1 "1.3.14.3.2.26"
        SHA256 "2.16.840.1.101.3.4.2.1"
        RSA_WITH_SHA1 "1.2.840.113549.1.1.5"
        RSA_OAEP "1.2.840.113549.1.1.7"
        MGF1 "1.2.840.113549.1.1.8"
        RSA_PSS "1.2.840.113549.1.1.10"
        ECDSA_WITH_SHA256 "1.2.840.10045.4.3.2"
        DES_EDE3_CBC "1.2.840.113549.3.7"
        DES_EDE3_WRAP "1.2.840.113549.1.9.16.3.6"
        AES256_CBC "2.16.840.1.101.3.4.1.42"
        AES256_WRAP "2.16.840.1.101.3.4.1.45"
    }
}

fn algorithm(oid: ObjectIdentifier, parameters: Option<Any>) -> AlgorithmIdentifierOwned {
    AlgorithmIdentifierOwned { oid, parameters }
}

fn has_id(cert: &Cert, id: &IssuerAndSerialNumber) -> bool {
    cert.issuer_and_serial().is_ok_and(|its| its == *id)
}

fn attribute(oid: ObjectIdentifier, value: &(impl EncodeValue + Tagged)) -> der::Result<Attribute> {
    Ok(Attribute { oid, values: SetOfVec::try_from([Any::encode_from(value)?])? })
}

/// All the values that attributes of this type have.
fn values_of(attributes: Option<&Attributes>, oid: ObjectIdentifier) -> Vec<&Any> {
    let all = attributes.into_iter().flat_map(|attributes| attributes.iter());
    all.filter(|attribute| attribute.oid == oid)
        .flat_map(|attribute| attribute.values.iter())
        .collect()
}

fn wrap_content(
    content_type: ObjectIdentifier,
    content: &(impl EncodeValue + Tagged),
) -> der::Result<Vec<u8>> {
    ContentInfo { content_type, content: Any::encode_from(content)? }.to_der()
}

fn unwrap_content(ber: &[u8], expected: ObjectIdentifier) -> anyhow::Result<Any> {
    let der = ber::to_definite(ber).context("it is not BER")?;
    let info = ContentInfo::from_der(&der)?;
    ensure!(info.content_type == expected, "its content type is {}", info.content_type);
    Ok(info.content)
}

#[cfg(any(test, fuzzing))]
pub(crate) fn fuzz(ber: &[u8]) {
    drop((outline::of_signed(ber), outline::of_enveloped(ber), Cert::parse(ber)));
    if let Ok(signature) = Signature::parse(ber) {
        let certs = signature.certificates();
        drop(signature.signer_among(&certs).map(|signer| signature.verify(b"content", signer)));
        drop((signature.countersigners(&certs), signature.bare().map(|bare| bare.to_der())));
    }
}
