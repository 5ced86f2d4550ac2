//! What each certificate of a path must satisfy, apart from its signature and its revocation:
//! RFC 5280 section 6.1.

use std::sync::Arc;

use jiff::Timestamp;
use x509_parser::extensions::KeyUsage;

use super::extensions::ExtendedKeyUsage;
use super::name::GeneralName;
use super::{Cert, Distrust};
use crate::diameter::name::is_host_name;

/// Bounds the work for one authority's name constraints.
const MAX_NAME_COMPARISONS: usize = 250_000;
const MAX_USER_NAMES: usize = 8;

/// What a certificate is presented for.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Purpose {
    TlsServer,
    TlsClient,
    /// Our own end of an EAP method, as a supplicant judges it.
    EapServer,
    /// The peer of EAP-TLS. A name without a realm stands for a user of this one.
    EapPeer {
        realm: Arc<str>,
    },
    /// The draft has no extended key usage, and the key usage is checked at each use.
    Cms,
    /// An OCSP responder that an authority has delegated to: RFC 6960 section 4.2.2.2.
    OcspSigning,
}

/// A certificate, followed by its issuer, and so on upwards.
#[derive(Clone, Debug)]
pub(crate) struct CertPath {
    /// Never empty. A self-signed certificate that we trust directly is here twice.
    pub(super) certs: Vec<Cert>,
    /// The position of the first that is one of our authorities.
    pub(super) trusted_from: usize,
}

impl CertPath {
    /// Stands in for a handshake, in tests that open no connection.
    #[cfg(any(test, fuzzing))]
    pub fn unverified(leaf: Cert) -> Self {
        Self { certs: vec![leaf], trusted_from: 1 }
    }

    pub fn leaf(&self) -> &Cert {
        &self.certs[0]
    }

    /// From the leaf's issuer upwards.
    pub fn issuers(&self) -> &[Cert] {
        &self.certs[1..]
    }

    /// The last second in which all its certificates are valid.
    pub fn expires(&self) -> Timestamp {
        self.certs.iter().map(Cert::expires).min().unwrap_or_default()
    }

    pub(super) fn check(&self, purpose: &Purpose, time: Timestamp) -> Result<(), Distrust> {
        for (position, cert) in self.certs.iter().enumerate() {
            self.check_one(position, purpose, time).map_err(|cause| cause.at(position, cert))?;
        }
        (1..self.certs.len()).try_for_each(|position| self.check_names_below(position, purpose))?;
        match purpose {
            Purpose::EapPeer { realm } => self.user_names(realm).map(drop),
            _ => Ok(()),
        }
    }

    fn check_one(
        &self,
        position: usize,
        purpose: &Purpose,
        time: Timestamp,
    ) -> Result<(), Distrust> {
        let (cert, is_trusted) = (&self.certs[position], position >= self.trusted_from);
        let (fields, extensions) = (cert.fields(), cert.extensions());
        if let Some(id) = &extensions.malformed {
            return Err(Distrust::MalformedExtension(id.clone()));
        }
        if let Some(id) = extensions.unknown_critical.as_ref().filter(|_| !is_trusted) {
            return Err(Distrust::UnknownExtension(id.clone()));
        }
        if let Some(key) = &fields.unacceptable_key {
            return Err(Distrust::WeakKey(key.clone()));
        }
        if time.as_second() > cert.expires().as_second() {
            return Err(Distrust::Expired(cert.expires()));
        }
        if time < cert.valid_from() {
            return Err(Distrust::NotYetValid(cert.valid_from()));
        }
        if position == 0 {
            check_leaf(cert, purpose)?;
        } else if cert != self.leaf() {
            check_issuer(cert, is_trusted)?;
            let below =
                self.certs[1..position].iter().filter(|cert| !cert.is_self_issued()).count();
            if let Some(most) = extensions.path_length.filter(|most| below > *most as usize) {
                return Err(Distrust::PathTooLong(most));
            }
        }
        // An authority's extended key usage limits those that it issues to, as it does for OpenSSL.
        let allows = |usage: fn(ExtendedKeyUsage) -> bool, any_counts: bool| {
            extensions
                .extended_key_usage
                .is_none_or(|given| usage(given) || given.any && any_counts)
        };
        let (is_allowed, needed) = match purpose {
            Purpose::TlsServer | Purpose::EapServer => {
                (allows(|usage| usage.server_auth, is_trusted), "serverAuth")
            }
            Purpose::TlsClient => (allows(|usage| usage.client_auth, is_trusted), "clientAuth"),
            // RFC 5216 section 5.3.
            Purpose::EapPeer { .. } => (allows(|usage| usage.client_auth, true), "clientAuth"),
            Purpose::OcspSigning if position == 0 => (
                extensions.extended_key_usage.is_some_and(|usage| usage.ocsp_signing),
                "OCSPSigning",
            ),
            Purpose::OcspSigning | Purpose::Cms => return Ok(()),
        };
        if is_allowed { Ok(()) } else { Err(Distrust::ExtendedKeyUsage(needed)) }
    }

    /// Holds the certificates below the one at `top` to its name constraints.
    fn check_names_below(&self, top: usize, purpose: &Purpose) -> Result<(), Distrust> {
        let authority = &self.certs[top];
        let constraints = &authority.extensions().name_constraints;
        if constraints.len() == 0 {
            return Ok(());
        }
        for (position, cert) in self.certs[..top].iter().enumerate() {
            if position > 0 && cert.is_self_issued() {
                continue;
            }
            let mut names = constrained_names(cert);
            if position == 0 && matches!(purpose, Purpose::TlsServer | Purpose::TlsClient) {
                names.extend(host_in_common_name(cert).map(GeneralName::Dns));
            }
            if names.len() * constraints.len() > MAX_NAME_COMPARISONS {
                return Err(Distrust::TooComplex);
            }
            if let Some(name) = names.iter().find(|name| !constraints.allows(name)) {
                return Err(forbidden(name, authority).at(position, cert));
            }
        }
        Ok(())
    }

    /// The names by which the holder may log in with EAP-TLS: the e-mail addresses, UPNs and DNS
    /// names in subjectAltName or, where it has none, the common names (RFC 5216 section 5.2).
    /// Those that an authority may not certify are left out, and it is an error if that leaves none.
    pub fn user_names(&self, realm: &str) -> Result<Vec<String>, Distrust> {
        let leaf = self.leaf();
        let alternatives =
            leaf.extensions().alternative_names.iter().filter_map(|name| match name {
                GeneralName::Email(name) | GeneralName::Upn(name) => Some((name, false)),
                GeneralName::Dns(name) => Some((name, true)),
                _ => None,
            });
        let mut given: Vec<_> = alternatives.take(MAX_USER_NAMES).collect();
        if given.is_empty() {
            given.extend(
                leaf.fields().common_names.iter().take(MAX_USER_NAMES).map(|name| (name, false)),
            );
        }
        let (mut names, mut refusal) = (Vec::new(), None);
        for (name, is_host) in given {
            let nai = if name.contains('@') { name.clone() } else { format!("{name}@{realm}") };
            // A DNS name has already been held to the constraints for DNS names, if there are any.
            let forbids = |authority: &&Cert| {
                let constraints = &authority.extensions().name_constraints;
                !(is_host && constraints.lists_hosts() || constraints.allows_user(&nai))
            };
            match self.issuers().iter().find(forbids) {
                Some(authority) => refusal = Some(forbidden(&GeneralName::Email(nai), authority)),
                None => names.push(name.clone()),
            }
        }
        refusal.filter(|_| names.is_empty()).map_or(Ok(names), Err)
    }
}

fn check_leaf(cert: &Cert, purpose: &Purpose) -> Result<(), Distrust> {
    // `openssl req -x509` marks a self-signed certificate as a CA's, and a supplicant that is told
    // to trust it does not mind.
    let is_pinned = *purpose == Purpose::EapServer && cert.is_root();
    if cert.is_authority() && !is_pinned {
        return Err(Distrust::AuthorityAsLeaf);
    }
    // Each of our cipher suites has the holder sign the handshake.
    let may_sign = match purpose {
        Purpose::Cms => true,
        Purpose::OcspSigning => cert.may_sign(),
        _ => cert.extensions().allows(KeyUsage::digital_signature),
    };
    if may_sign { Ok(()) } else { Err(Distrust::KeyUsage("digitalSignature")) }
}

/// Old roots have no basicConstraints. One that we trust passes if it is of version 1, or if its
/// key usage says that it signs certificates.
pub(super) fn check_issuer(cert: &Cert, is_trusted: bool) -> Result<(), Distrust> {
    let extensions = cert.extensions();
    let is_old_root = is_trusted
        && (cert.fields().is_version_1 && cert.is_self_issued() || extensions.key_usage.is_some());
    if !extensions.is_authority.unwrap_or(is_old_root) {
        return Err(Distrust::NotAnAuthority);
    }
    if extensions.allows(KeyUsage::key_cert_sign) {
        Ok(())
    } else {
        Err(Distrust::KeyUsage("keyCertSign"))
    }
}

fn constrained_names(cert: &Cert) -> Vec<GeneralName> {
    let subject = Some(cert.subject()).filter(|subject| !subject.is_empty());
    let emails = cert.fields().subject_emails.iter().cloned().map(GeneralName::Email);
    let alternatives = cert.extensions().alternative_names.iter().cloned();
    alternatives.chain(emails).chain(subject.cloned().map(GeneralName::Directory)).collect()
}

/// The host that a certificate without subjectAltName names in its last common name, which is the
/// most specific one (RFC 2818 section 3.1).
pub(super) fn host_in_common_name(cert: &Cert) -> Option<String> {
    let name = cert.fields().common_names.last()?;
    (cert.extensions().alternative_names.is_empty() && is_host_name(name))
        .then(|| name.to_ascii_lowercase())
}

fn forbidden(name: &GeneralName, authority: &Cert) -> Distrust {
    let constraints = &authority.extensions().name_constraints;
    let of_form = constraints.permitted.iter().filter(|base| base.form() == name.form());
    let bases: Vec<_> = of_form.take(8).map(ToString::to_string).collect();
    let limit = if bases.is_empty() || constraints.excludes(name) {
        format!("the name constraints of {} rule it out", authority.subject())
    } else {
        format!("{} may certify only names in {}", authority.subject(), bases.join(", "))
    };
    Distrust::ForbiddenName { name: name.to_string(), limit }
}
