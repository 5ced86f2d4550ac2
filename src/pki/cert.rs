//! A certificate, as CMS and OCSP need it.

use std::path::Path;
use std::sync::Arc;

use anyhow::Context;
use aws_lc_rs::digest;
use der::oid::ObjectIdentifier;
use der::{Decode, Encode};
use jiff::Timestamp;
use rustls::pki_types::CertificateDer;
use x509_cert::ext::pkix::name::GeneralName;
use x509_cert::ext::pkix::{KeyUsage, NameConstraints, SubjectKeyIdentifier};
use x509_cert::{Certificate, TbsCertificate};

use crate::transport::read_certificates;

pub(crate) const RSA: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.2.840.113549.1.1.1");

#[derive(Clone)]
pub(crate) struct Cert(Arc<Parsed>);

struct Parsed {
    der: CertificateDer<'static>,
    whole: Certificate,
    public_key: Vec<u8>,
    names: Vec<String>,
}

impl Cert {
    pub fn parse(der: &[u8]) -> anyhow::Result<Self> {
        let whole = Certificate::from_der(der).context("a certificate cannot be read")?;
        let der = CertificateDer::from(der.to_vec());
        let names = webpki::EndEntityCert::try_from(&der)
            .map(|leaf| leaf.valid_dns_names().map(str::to_ascii_lowercase).collect())
            .unwrap_or_default();
        let public_key = whole.tbs_certificate().subject_public_key_info().to_der()?;
        Ok(Self(Arc::new(Parsed { der, whole, public_key, names })))
    }

    /// At least one.
    pub fn read_all(path: &Path) -> anyhow::Result<Vec<Self>> {
        let all = read_certificates(path)?.iter().map(|der| Self::parse(der)).collect();
        anyhow::Result::with_context(all, || path.display().to_string())
    }

    pub fn der(&self) -> &CertificateDer<'static> {
        &self.0.der
    }

    pub fn whole(&self) -> &Certificate {
        &self.0.whole
    }

    pub fn fields(&self) -> &TbsCertificate {
        self.0.whole.tbs_certificate()
    }

    /// The whole SubjectPublicKeyInfo.
    pub fn public_key(&self) -> &[u8] {
        &self.0.public_key
    }

    /// The key alone, without its algorithm.
    pub fn bare_key(&self) -> &[u8] {
        self.fields().subject_public_key_info().subject_public_key.raw_bytes()
    }

    pub fn key_hash(&self) -> Vec<u8> {
        sha1(self.public_key())
    }

    pub fn key_id(&self) -> Option<SubjectKeyIdentifier> {
        self.fields().get_extension().ok()?.map(|(_, id)| id)
    }

    pub fn is_rsa(&self) -> bool {
        self.fields().subject_public_key_info().algorithm.oid == RSA
    }

    /// The DNS names in subjectAltName, in lower case.
    pub fn names(&self) -> &[String] {
        &self.0.names
    }

    /// A wildcard does not count: whoever signs must be known by name.
    pub fn names_host(&self, host: &str) -> bool {
        self.names().iter().any(|name| name.eq_ignore_ascii_case(host))
    }

    /// Those of an authority's name constraints, in lower case.
    pub fn permitted_domains(&self) -> Vec<String> {
        let constraints = self.fields().get_extension::<NameConstraints>().ok().flatten();
        let subtrees = constraints.and_then(|(_, constraints)| constraints.permitted_subtrees);
        let domain = |name| match name {
            GeneralName::DnsName(domain) => {
                Some(domain.as_str().trim_start_matches('.').to_ascii_lowercase())
            }
            _ => None,
        };
        subtrees.into_iter().flatten().filter_map(|subtree| domain(subtree.base)).collect()
    }

    pub fn expires(&self) -> Timestamp {
        let since_epoch = self.fields().validity().not_after.to_unix_duration();
        Timestamp::UNIX_EPOCH.checked_add(since_epoch).unwrap_or(Timestamp::MAX)
    }

    pub fn may_sign(&self) -> bool {
        self.allows(|usage| usage.digital_signature() || usage.non_repudiation())
    }

    pub fn may_receive_keys(&self) -> bool {
        self.is_rsa() && self.allows(KeyUsage::key_encipherment)
    }

    fn allows(&self, test: impl Fn(&KeyUsage) -> bool) -> bool {
        self.fields().get_extension().is_ok_and(|usage| usage.is_none_or(|(_, usage)| test(&usage)))
    }
}

impl PartialEq for Cert {
    fn eq(&self, other: &Self) -> bool {
        self.der() == other.der()
    }
}

pub(super) fn sha1(data: &[u8]) -> Vec<u8> {
    digest::digest(&digest::SHA1_FOR_LEGACY_USE_ONLY, data).as_ref().to_vec()
}
