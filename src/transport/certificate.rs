//! The certificate of a connection's peer.

use std::net::IpAddr;
use std::sync::Arc;

use jiff::Timestamp;

use crate::x509::{CertPath, HostNames};

/// A peer's certificate, with the path by which its handshake was accepted.
#[derive(Clone, Debug)]
pub(crate) struct Certificate(Arc<Validated>);

#[derive(Debug)]
struct Validated {
    path: CertPath,
    names: HostNames,
    expires: Timestamp,
}

impl Certificate {
    pub fn new(path: CertPath, remote: IpAddr, accept_common_name: bool) -> Self {
        let names = HostNames::of_peer(&path, remote, accept_common_name);
        Self(Arc::new(Validated { expires: path.expires(), names, path }))
    }

    pub(super) fn path(&self) -> &CertPath {
        &self.0.path
    }

    /// Lists its names for a message.
    pub fn names(&self) -> String {
        self.0.names.to_string()
    }

    /// The last second in which it and all its issuers are valid.
    pub fn expires(&self) -> Timestamp {
        self.0.expires
    }

    /// Once it has expired, gives the reason for closing its connection.
    pub fn check_expiry(&self, now: Timestamp) -> Result<(), String> {
        let (path, expires) = (self.path(), self.expires());
        if now.as_second() <= expires.as_second() {
            return Ok(());
        }
        Err(match path.issuers().iter().find(|issuer| issuer.expires() < path.leaf().expires()) {
            Some(_) => format!("the certificate of a CA in its chain expired at {expires}"),
            None => format!("its certificate expired at {expires}"),
        })
    }

    /// Passes if one of its names or addresses covers `identity`, as a wildcard may.
    pub fn check_names(&self, identity: &str) -> Result<(), String> {
        self.0.names.check(identity)
    }

    /// Whether it has the realm itself among its names: RFC 6733 section 5.2. A wildcard or a
    /// host within the realm is not enough, since any access server has such a certificate.
    pub fn speaks_for(&self, realm: &[u8]) -> bool {
        self.path().leaf().names().iter().any(|name| name.as_bytes().eq_ignore_ascii_case(realm))
    }
}
