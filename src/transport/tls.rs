//! Mutual TLS: RFC 6733 section 13.1.

use std::io;
use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, PoisonError, RwLock};

use anyhow::anyhow;
use jiff::Timestamp;
use rustls::pki_types::ServerName;
use serde::Deserialize;
use tokio_rustls::{TlsAcceptor, TlsConnector, TlsStream};

use super::socket::AsyncSocket;
use super::{Certificate, ConnectionInfo, TlsRole};
use crate::secret::Secret;
use crate::tls_errors::explain;
use crate::x509::{Expiries, HostNames, Identity, Purpose, Review, TlsEnd, Trust, Verifier};

static LOADINGS: AtomicU64 = AtomicU64::new(0);

/// `[tls]`
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct TlsSettings {
    pub cert: PathBuf,
    /// Needed unless `cert` has the key too.
    pub key: Option<PathBuf>,
    pub ca: PathBuf,
    #[serde(default, deserialize_with = "crate::text::one_or_many")]
    pub crl: Vec<PathBuf>,
    /// For those of the files that are encrypted.
    pub password: Option<Secret>,
    /// Whether a certificate without subjectAltName may name its host in the common name.
    #[serde(default)]
    pub accept_common_name: bool,
}

impl TlsSettings {
    /// Makes its paths relative to `folder`.
    pub fn locate(&mut self, folder: &Path) {
        for path in
            [&mut self.cert, &mut self.ca].into_iter().chain(&mut self.key).chain(&mut self.crl)
        {
            *path = folder.join(&*path);
        }
        if let Some(password) = &mut self.password {
            password.locate(folder);
        }
    }
}

/// Our certificate and key and what we trust, for both ends of a connection. All clones see a
/// [`replace`](Self::replace).
#[derive(Clone)]
pub(crate) struct Credentials(Arc<RwLock<Arc<Loaded>>>);

pub(super) struct Loaded {
    identity: Identity,
    end: TlsEnd,
    trust: Arc<Trust>,
    accept_common_name: bool,
    /// Tells one loading from the next.
    pub serial: u64,
}

impl Credentials {
    pub fn load(settings: &TlsSettings) -> anyhow::Result<Self> {
        let TlsSettings { cert, key, ca, crl, password, accept_common_name } = settings;
        let trust = Trust::load(ca, crl, password.as_ref())?;
        let identity = Identity::load(cert, key.as_deref(), password.as_ref(), &trust)?;
        let loaded = Loaded {
            end: TlsEnd::new(&identity, None, rustls::DEFAULT_VERSIONS),
            identity,
            trust: Arc::new(trust),
            accept_common_name: *accept_common_name,
            serial: LOADINGS.fetch_add(1, Ordering::Relaxed),
        };
        Ok(Self(Arc::new(RwLock::new(Arc::new(loaded)))))
    }

    /// Takes effect for handshakes that start from now on.
    pub fn replace(&self, with: &Self) {
        let loaded = with.current();
        *self.0.write().unwrap_or_else(PoisonError::into_inner) = loaded;
    }

    pub(super) fn current(&self) -> Arc<Loaded> {
        self.0.read().unwrap_or_else(PoisonError::into_inner).clone()
    }

    /// Fails unless our own certificate is for `host`.
    pub fn check_own_name(&self, host: &str) -> anyhow::Result<()> {
        let Loaded { identity, accept_common_name, .. } = &*self.current();
        let named = HostNames::new(&identity.leaf, *accept_common_name).check(host);
        named.map_err(|reason| anyhow!("{}: {reason}", identity.file.display()))
    }

    /// `purposes` are the ends of TLS that the node plays.
    pub fn review(&self, purposes: &[Purpose]) -> Review {
        let (Loaded { identity, trust, .. }, mut review) = (&*self.current(), Review::default());
        let file = identity.file.display();
        if !review.add_identity(identity, trust, purposes, Timestamp::now()) {
            let issuer = identity.chain.last().unwrap_or(&identity.leaf).issuer();
            review.warnings.push(format!(
                "{file} leads to no CA in tls.ca, so a peer that trusts only those will refuse it; if {issuer} is an intermediate, add its certificate to the file"
            ));
        }
        if identity.leaf.names().is_empty() {
            review.warnings.push(format!(
                "{file} has no DNS name in subjectAltName, so a peer will refuse it unless it accepts common names"
            ));
        }
        review.add_trust(trust, "tls");
        review
    }

    pub fn expiries(&self) -> Expiries {
        let Loaded { identity, trust, .. } = &*self.current();
        Expiries::new(identity.certificates(), trust)
    }

    /// Catches a handshake that began before the latest reload and ended after it.
    pub fn has_revoked_since(&self, connection: &ConnectionInfo) -> bool {
        connection.verified_with != self.current().serial
            && connection.certificate.as_ref().is_some_and(|theirs| self.has_revoked(theirs))
    }

    /// For a peer that is connected already, at either end.
    pub fn has_revoked(&self, certificate: &Certificate) -> bool {
        self.current().trust.has_revoked(certificate.path())
    }
}

impl Loaded {
    pub fn own_expiry(&self) -> Option<Timestamp> {
        self.identity.certificates().map(|cert| cert.expires()).min()
    }

    /// Runs the handshake with the peer at `remote`, and gives that peer's certificate.
    pub async fn handshake(
        &self,
        socket: AsyncSocket,
        role: &TlsRole,
        remote: IpAddr,
    ) -> io::Result<(TlsStream<AsyncSocket>, Certificate)> {
        let purpose = match role {
            TlsRole::Client(_) => Purpose::TlsServer,
            TlsRole::Server => Purpose::TlsClient,
        };
        let verifier =
            Verifier::for_one_handshake(self.trust.clone(), purpose, self.accept_common_name);
        let stream = match role {
            TlsRole::Client(identity) => {
                let name = ServerName::try_from(identity.clone()).map_err(io::Error::other)?;
                let config = self.end.client(verifier.clone()).map_err(io::Error::other)?;
                TlsConnector::from(config).connect(name, socket).await.map(TlsStream::from)
            }
            TlsRole::Server => {
                let config = self.end.server(Some(verifier.clone())).map_err(io::Error::other)?;
                TlsAcceptor::from(config).accept(socket).await.map(TlsStream::from)
            }
        };
        let refusal =
            |reason: &str| io::Error::new(io::ErrorKind::InvalidData, format!("TLS: {reason}"));
        let stream =
            stream.map_err(|error| verifier.refusal().map_or_else(|| explain(error), refusal))?;
        let path = verifier.path().ok_or_else(|| refusal("the peer sent no certificate"))?;
        let certificate = Certificate::new(path.clone(), remote, self.accept_common_name);
        // The verifier does not know the peer's address, on which an address in a certificate depends.
        if let TlsRole::Client(identity) = role {
            certificate.check_names(identity).map_err(|reason| refusal(&reason))?;
        }
        Ok((stream, certificate))
    }
}
