//! The extensions of a certificate that bear on its validity: RFC 5280 section 4.2.

use std::collections::HashSet;

use x509_parser::extensions::{DistributionPointName, KeyUsage, ParsedExtension, X509Extension};
use x509_parser::oid_registry as oid;

use super::constraints::NameConstraints;
use super::name::GeneralName;

#[derive(Default)]
pub(super) struct Extensions {
    /// The cA flag of basicConstraints.
    pub is_authority: Option<bool>,
    pub path_length: Option<u32>,
    pub key_usage: Option<KeyUsage>,
    pub extended_key_usage: Option<ExtendedKeyUsage>,
    pub alternative_names: Vec<GeneralName>,
    pub name_constraints: NameConstraints,
    pub key_id: Option<Vec<u8>>,
    pub authority_key_id: Option<Vec<u8>>,
    /// The names of the places where its CRLs are published.
    pub distribution_points: Vec<GeneralName>,
    /// The identifier of an extension that we need and cannot read, or that is there twice.
    pub malformed: Option<String>,
    /// The identifier of a critical extension that we do not apply.
    pub unknown_critical: Option<String>,
}

#[derive(Clone, Copy, Default)]
pub(super) struct ExtendedKeyUsage {
    pub any: bool,
    pub server_auth: bool,
    pub client_auth: bool,
    pub ocsp_signing: bool,
}

impl Extensions {
    pub fn new(all: &[X509Extension<'_>]) -> Self {
        let (mut read, mut seen) = (Self::default(), HashSet::new());
        for extension in all {
            if !seen.insert(extension.oid.as_bytes()) || read.add(extension).is_none() {
                read.malformed = Some(extension.oid.to_id_string());
            }
        }
        read
    }

    /// Gives `None` if the extension is malformed.
    fn add(&mut self, extension: &X509Extension<'_>) -> Option<()> {
        let restrictions = [
            oid::OID_X509_EXT_BASIC_CONSTRAINTS,
            oid::OID_X509_EXT_KEY_USAGE,
            oid::OID_X509_EXT_EXTENDED_KEY_USAGE,
            oid::OID_X509_EXT_SUBJECT_ALT_NAME,
        ];
        match extension.parsed_extension() {
            _ if extension.oid == oid::OID_X509_EXT_NAME_CONSTRAINTS => {
                self.name_constraints = NameConstraints::parse(extension.value)?;
            }
            ParsedExtension::BasicConstraints(constraints) => {
                self.is_authority = Some(constraints.ca);
                self.path_length = constraints.path_len_constraint;
            }
            ParsedExtension::KeyUsage(usage) => self.key_usage = Some(*usage),
            ParsedExtension::ExtendedKeyUsage(usage) => {
                self.extended_key_usage = Some(ExtendedKeyUsage {
                    any: usage.any,
                    server_auth: usage.server_auth,
                    client_auth: usage.client_auth,
                    ocsp_signing: usage.ocsp_signing,
                });
            }
            ParsedExtension::SubjectAlternativeName(list) => {
                self.alternative_names = list.general_names.iter().map(GeneralName::new).collect();
            }
            ParsedExtension::SubjectKeyIdentifier(id) => self.key_id = Some(id.0.to_vec()),
            ParsedExtension::AuthorityKeyIdentifier(id) => {
                self.authority_key_id = id.key_identifier.as_ref().map(|id| id.0.to_vec());
            }
            ParsedExtension::CRLDistributionPoints(points) => {
                let direct = points.iter().filter(|point| point.crl_issuer.is_none());
                self.distribution_points = direct
                    .flat_map(|point| full_names(point.distribution_point.as_ref()))
                    .collect();
            }
            // We accept any policy, so these decide nothing unless policyConstraints requires one.
            ParsedExtension::CertificatePolicies(_)
            | ParsedExtension::PolicyMappings(_)
            | ParsedExtension::InhibitAnyPolicy(_) => {}
            _ if restrictions.contains(&extension.oid) => return None,
            _ if extension.critical => self.unknown_critical = Some(extension.oid.to_id_string()),
            _ => {}
        }
        Some(())
    }

    /// A certificate without the key usage extension allows every use.
    pub fn allows(&self, usage: impl Fn(&KeyUsage) -> bool) -> bool {
        self.key_usage.as_ref().is_none_or(usage)
    }
}

pub(super) fn full_names(point: Option<&DistributionPointName<'_>>) -> Vec<GeneralName> {
    match point {
        Some(DistributionPointName::FullName(names)) => {
            names.iter().map(GeneralName::new).collect()
        }
        _ => Vec::new(),
    }
}
