//! What a certificate says of its holder.

use std::sync::Arc;

use jiff::Timestamp;
use rustls::pki_types::{CertificateDer, ServerName};

use crate::text::Printable;
use crate::tls_errors::wrong_name;

/// The certificate of one end of a connection, with the intermediates that came with it.
#[derive(Clone, Debug)]
pub(crate) struct Certificate(Arc<Parsed>);

#[derive(Debug)]
struct Parsed {
    chain: Vec<CertificateDer<'static>>,
    /// The DNS names in subjectAltName.
    names: Vec<String>,
    expires: Timestamp,
    seen_at: Timestamp,
}

impl Certificate {
    pub fn new(chain: Vec<CertificateDer<'static>>) -> Result<Self, String> {
        let leaf = chain.first().ok_or("there is no certificate")?;
        let parsed = webpki::EndEntityCert::try_from(leaf)
            .map_err(|error| format!("the certificate cannot be read: {error}"))?;
        let names = parsed.valid_dns_names().map(str::to_owned).collect();
        // The others prove nothing: a peer may send any, beside those that were verified.
        let expires = expiry(leaf).unwrap_or(Timestamp::MAX);
        Ok(Self(Arc::new(Parsed { chain, names, expires, seen_at: Timestamp::now() })))
    }

    /// The leaf, then the others.
    pub(super) fn chain(&self) -> (&CertificateDer<'static>, &[CertificateDer<'static>]) {
        (&self.0.chain[0], &self.0.chain[1..])
    }

    /// Just after its handshake.
    pub(super) fn seen_at(&self) -> Timestamp {
        self.0.seen_at
    }

    /// For a message.
    pub fn names(&self) -> String {
        Printable::of(&self.0.names.join(", ")).to_string()
    }

    pub fn expires(&self) -> Timestamp {
        self.0.expires
    }

    /// Passes if one of its names covers `identity`, as a wildcard may.
    pub fn check_names(&self, identity: &str) -> Result<(), String> {
        if let Ok(name @ ServerName::DnsName(_)) = ServerName::try_from(identity)
            && let Ok(leaf) = webpki::EndEntityCert::try_from(self.chain().0)
            && leaf.verify_is_valid_for_subject_name(&name).is_ok()
        {
            return Ok(());
        }
        Err(wrong_name(&self.0.names.join(", "), identity))
    }

    /// Whether it has the realm itself among its names: RFC 6733 section 5.2. A wildcard or a
    /// host within the realm is not enough, since any access server has such a certificate.
    pub fn speaks_for(&self, realm: &[u8]) -> bool {
        self.0.names.iter().any(|name| name.as_bytes().eq_ignore_ascii_case(realm))
    }
}

pub(super) fn expiry(certificate: &CertificateDer<'_>) -> Option<Timestamp> {
    let (_, parsed) = x509_parser::parse_x509_certificate(certificate).ok()?;
    Timestamp::from_second(parsed.validity().not_after.timestamp()).ok()
}
