//! Certificate revocation lists: RFC 5280 section 5.

use std::collections::HashMap;
use std::sync::OnceLock;

use anyhow::{Context, bail, ensure};
use jiff::Timestamp;
use x509_parser::extensions::{IssuingDistributionPoint, ParsedExtension};
use x509_parser::num_bigint::BigUint;
use x509_parser::oid_registry::{
    OID_X509_EXT_DELTA_CRL_INDICATOR, OID_X509_EXT_ISSUER_DISTRIBUTION_POINT,
};

use super::Cert;
use super::cert::{timestamp, without_leading_zeros};
use super::extensions::full_names;
use super::name::{DistinguishedName, GeneralName};
use super::signed::Signed;

pub(crate) struct Crl {
    signed: Signed,
    pub issuer: DistinguishedName,
    pub number: Option<BigUint>,
    pub this_update: Timestamp,
    pub next_update: Option<Timestamp>,
    pub(super) scope: Scope,
    /// The time of each revocation, by serial number without leading zeros.
    pub revoked: HashMap<Vec<u8>, Timestamp>,
    /// The key that has signed it, once that is known, so that a long list is hashed only once.
    signer: OnceLock<Vec<u8>>,
}

/// Which of its issuer's certificates a list is about. By default it is about all.
#[derive(Default, PartialEq)]
pub(super) struct Scope {
    distribution_point: Vec<GeneralName>,
    only_users: bool,
    only_authorities: bool,
}

impl Crl {
    /// Fails for a list that could leave out a revocation without our knowing.
    pub fn parse(der: &[u8]) -> anyhow::Result<Self> {
        const UNREADABLE: &str = "a CRL cannot be read";
        let signed = Signed::parse(der).context(UNREADABLE)?;
        let (_, list) = x509_parser::parse_x509_crl(der).context(UNREADABLE)?;
        let issuer = DistinguishedName::new(list.issuer());
        let mut scope = Scope::default();
        let of_entries = list.iter_revoked_certificates().flat_map(|entry| entry.extensions());
        for extension in list.extensions().iter().chain(of_entries) {
            match extension.parsed_extension() {
                _ if extension.oid == OID_X509_EXT_DELTA_CRL_INDICATOR => {
                    bail!("the CRL of {issuer} is a delta CRL; give the complete one")
                }
                ParsedExtension::IssuingDistributionPoint(point) => {
                    scope = Scope::new(point).with_context(|| {
                        format!("the CRL of {issuer} is indirect or partial; give a complete one")
                    })?;
                }
                ParsedExtension::AuthorityKeyIdentifier(_)
                | ParsedExtension::CRLNumber(_)
                | ParsedExtension::ReasonCode(_)
                | ParsedExtension::InvalidityDate(_) => {}
                _ => ensure!(
                    !extension.critical && extension.oid != OID_X509_EXT_ISSUER_DISTRIBUTION_POINT,
                    "the CRL of {issuer} has the extension {}, which we cannot apply",
                    extension.oid.to_id_string()
                ),
            }
        }
        let revoked = list.iter_revoked_certificates().map(|entry| {
            (without_leading_zeros(entry.raw_serial()).to_vec(), timestamp(entry.revocation_date))
        });
        Ok(Self {
            signed,
            issuer,
            number: list.crl_number().cloned(),
            this_update: timestamp(list.last_update()),
            next_update: list.next_update().map(timestamp),
            scope,
            revoked: revoked.collect(),
            signer: OnceLock::new(),
        })
    }

    /// The name alone is not enough, since an authority keeps its name when it changes its key.
    pub fn is_issued_by(&self, authority: &Cert) -> bool {
        let key = authority.public_key();
        if self.issuer != *authority.subject() {
            return false;
        }
        if self.signer.get().is_none() && self.signed.is_by(key) {
            self.signer.get_or_init(|| key.to_vec());
        }
        self.signer.get().is_some_and(|signer| signer == key)
    }

    pub(super) fn has_accepted_algorithm(&self) -> bool {
        self.signed.has_accepted_algorithm()
    }

    pub(super) fn covers(&self, cert: &Cert) -> bool {
        let Scope { distribution_point, only_users, only_authorities } = &self.scope;
        let named = &cert.extensions().distribution_points;
        let is_of_other_kind = if cert.is_authority() { *only_users } else { *only_authorities };
        let is_published_elsewhere = !distribution_point.is_empty()
            && !named.is_empty()
            && !named.iter().any(|name| distribution_point.contains(name));
        !is_of_other_kind && !is_published_elsewhere
    }

    /// When the certificate was revoked, if it is listed.
    pub fn revocation_of(&self, cert: &Cert) -> Option<Timestamp> {
        self.revoked.get(cert.unpadded_serial()).copied()
    }
}

impl Scope {
    fn new(point: &IssuingDistributionPoint<'_>) -> Option<Self> {
        let distribution_point = full_names(point.distribution_point.as_ref());
        let is_complete = !point.indirect_crl
            && !point.only_contains_attribute_certs
            && point.only_some_reasons.is_none()
            && point.distribution_point.is_none() == distribution_point.is_empty();
        is_complete.then_some(Self {
            distribution_point,
            only_users: point.only_contains_user_certs,
            only_authorities: point.only_contains_ca_certs,
        })
    }
}
