//! A certificate, parsed but not validated.

use std::fmt;
use std::sync::Arc;

use anyhow::{Context, ensure};
use aws_lc_rs::digest;
use cms_types::cert::IssuerAndSerialNumber;
use der::Decode;
use der::Tag;
use der::asn1::{AnyRef, OctetString};
use der::oid::ObjectIdentifier;
use jiff::Timestamp;
use rustls::pki_types::CertificateDer;
use x509_cert::ext::pkix::SubjectKeyIdentifier;
use x509_parser::extensions::KeyUsage;
use x509_parser::objects::{oid_registry, oid2sn};
use x509_parser::time::ASN1Time;
use x509_parser::x509::X509Version;

use super::extensions::Extensions;
use super::name::{DistinguishedName, GeneralName, text_of};
use super::signed::{Signed, unacceptable_key};
use crate::diameter::name::is_host_name;

pub(crate) const RSA: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.2.840.113549.1.1.1");

/// Clones share one copy.
#[derive(Clone)]
pub(crate) struct Cert(Arc<Fields>);

pub(super) struct Fields {
    der: CertificateDer<'static>,
    pub signed: Signed,
    /// The name of the signature's algorithm, for messages.
    pub algorithm: String,
    pub is_version_1: bool,
    serial: Vec<u8>,
    issuer: DistinguishedName,
    subject: DistinguishedName,
    pub common_names: Vec<String>,
    /// The emailAddress attributes of the subject.
    pub subject_emails: Vec<String>,
    not_before: Timestamp,
    not_after: Timestamp,
    public_key: Vec<u8>,
    bare_key: Vec<u8>,
    is_rsa: bool,
    pub unacceptable_key: Option<String>,
    pub extensions: Extensions,
    dns_names: Vec<String>,
}

impl Cert {
    pub fn parse(der: &[u8]) -> anyhow::Result<Self> {
        const UNREADABLE: &str = "a certificate cannot be read";
        let signed = Signed::parse(der).context(UNREADABLE)?;
        let (_, cert) = x509_parser::parse_x509_certificate(der).context(UNREADABLE)?;
        ensure!(
            cert.signature_algorithm == cert.signature,
            "a certificate names two different signature algorithms"
        );
        let (key, algorithm) = (cert.public_key(), &cert.signature_algorithm.algorithm);
        let extensions = Extensions::new(cert.extensions());
        let dns_names = extensions.alternative_names.iter().filter_map(|name| match name {
            GeneralName::Dns(name) if is_host_name(name.strip_prefix("*.").unwrap_or(name)) => {
                Some(name.to_ascii_lowercase())
            }
            _ => None,
        });
        Ok(Self(Arc::new(Fields {
            der: der.to_vec().into(),
            signed,
            algorithm: oid2sn(algorithm, oid_registry())
                .map_or_else(|_| algorithm.to_id_string(), str::to_owned),
            is_version_1: cert.version() == X509Version::V1,
            serial: cert.raw_serial().to_vec(),
            issuer: DistinguishedName::new(cert.issuer()),
            subject: DistinguishedName::new(cert.subject()),
            common_names: cert.subject().iter_common_name().filter_map(text_of).collect(),
            subject_emails: cert.subject().iter_email().filter_map(text_of).collect(),
            not_before: timestamp(cert.validity().not_before),
            not_after: timestamp(cert.validity().not_after),
            public_key: key.raw.to_vec(),
            bare_key: key.subject_public_key.data.to_vec(),
            is_rsa: key.algorithm.algorithm.as_bytes() == RSA.as_bytes(),
            unacceptable_key: unacceptable_key(key),
            dns_names: dns_names.collect(),
            extensions,
        })))
    }

    pub fn der(&self) -> &CertificateDer<'static> {
        &self.0.der
    }

    pub fn to_pem(&self) -> String {
        super::pem::encode("CERTIFICATE", self.der())
    }

    pub(super) fn fields(&self) -> &Fields {
        &self.0
    }

    pub(super) fn extensions(&self) -> &Extensions {
        &self.0.extensions
    }

    pub fn subject(&self) -> &DistinguishedName {
        &self.0.subject
    }

    pub fn issuer(&self) -> &DistinguishedName {
        &self.0.issuer
    }

    /// The contents of the INTEGER.
    pub fn serial(&self) -> &[u8] {
        &self.0.serial
    }

    /// The same without leading zeros, as it is compared with those of a CRL.
    pub fn unpadded_serial(&self) -> &[u8] {
        without_leading_zeros(self.serial())
    }

    /// How CMS and OCSP refer to it.
    pub fn issuer_and_serial(&self) -> der::Result<IssuerAndSerialNumber> {
        Ok(IssuerAndSerialNumber {
            issuer: Decode::from_der(self.issuer().der())?,
            serial_number: AnyRef::new(Tag::Integer, self.serial())?.decode_as()?,
        })
    }

    /// The whole SubjectPublicKeyInfo.
    pub fn public_key(&self) -> &[u8] {
        &self.0.public_key
    }

    /// The key alone, without its algorithm.
    pub fn bare_key(&self) -> &[u8] {
        &self.0.bare_key
    }

    pub fn key_hash(&self) -> Vec<u8> {
        sha1(self.public_key())
    }

    pub fn key_id(&self) -> Option<SubjectKeyIdentifier> {
        OctetString::new(self.extensions().key_id.clone()?).ok().map(SubjectKeyIdentifier)
    }

    pub fn is_rsa(&self) -> bool {
        self.0.is_rsa
    }

    /// The DNS names in subjectAltName, in lower case.
    pub fn names(&self) -> &[String] {
        &self.0.dns_names
    }

    /// A wildcard does not count: whoever signs must be known by name.
    pub fn names_host(&self, host: &str) -> bool {
        self.names().iter().any(|name| name.eq_ignore_ascii_case(host))
    }

    pub fn valid_from(&self) -> Timestamp {
        self.0.not_before
    }

    /// The last second in which it is valid.
    pub fn expires(&self) -> Timestamp {
        self.0.not_after
    }

    pub fn is_authority(&self) -> bool {
        self.extensions().is_authority == Some(true)
    }

    pub fn may_have_subordinates(&self) -> bool {
        self.extensions().path_length != Some(0)
    }

    /// True of a root, and of the certificate in which an authority vouches for its other key.
    pub fn is_self_issued(&self) -> bool {
        self.subject() == self.issuer()
    }

    /// Whether `issuer` has the name of its issuer, and the key that has signed it.
    pub fn is_issued_by(&self, issuer: &Self) -> bool {
        self.issuer() == issuer.subject() && self.0.signed.is_by(issuer.public_key())
    }

    /// Whether the key identifiers, where both are given, name this issuer's key.
    pub(super) fn has_key_id_of(&self, issuer: &Self) -> bool {
        let ids =
            self.extensions().authority_key_id.as_ref().zip(issuer.extensions().key_id.as_ref());
        ids.is_none_or(|(wanted, given)| wanted == given)
    }

    /// A root's signature proves nothing and may use any algorithm, so it is not checked.
    pub fn is_root(&self) -> bool {
        self.is_self_issued()
            && self.has_key_id_of(self)
            && (!self.0.signed.has_accepted_algorithm() || self.is_issued_by(self))
    }

    pub fn has_extended_key_usage(&self) -> bool {
        self.extensions().extended_key_usage.is_some()
    }

    pub fn may_sign(&self) -> bool {
        self.extensions().allows(|usage| usage.digital_signature() || usage.non_repudiation())
    }

    pub fn may_receive_keys(&self) -> bool {
        self.is_rsa() && self.extensions().allows(KeyUsage::key_encipherment)
    }
}

impl PartialEq for Cert {
    fn eq(&self, other: &Self) -> bool {
        self.der() == other.der()
    }
}

impl fmt::Debug for Cert {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Cert({})", self.subject())
    }
}

/// The last day of the year 9999, which stands for no expiry, is beyond a `Timestamp`.
pub(super) fn timestamp(time: ASN1Time) -> Timestamp {
    let seconds = time.timestamp().clamp(Timestamp::MIN.as_second(), Timestamp::MAX.as_second());
    Timestamp::from_second(seconds).unwrap_or_default()
}

pub(super) fn without_leading_zeros(mut serial: &[u8]) -> &[u8] {
    while let [0, rest @ ..] = serial
        && !rest.is_empty()
    {
        serial = rest;
    }
    serial
}

pub(crate) fn sha1(data: &[u8]) -> Vec<u8> {
    digest::digest(&digest::SHA1_FOR_LEGACY_USE_ONLY, data).as_ref().to_vec()
}
