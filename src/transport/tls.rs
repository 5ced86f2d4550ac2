//! Mutual TLS: RFC 6733 section 13.1.

use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, PoisonError, RwLock};

use anyhow::{Context, anyhow};
use rustls::client::WebPkiServerVerifier;
use rustls::client::danger::ServerCertVerifier;
use rustls::pki_types::{ServerName, UnixTime};
use rustls::server::danger::ClientCertVerifier;
use rustls::server::{NoServerSessionStorage, WebPkiClientVerifier};
use rustls::{CertificateError, ClientConfig, ServerConfig};
use serde::Deserialize;

use super::{Certificate, ConnectionInfo, Expiries, TlsFiles};

static LOADINGS: AtomicU64 = AtomicU64::new(0);

/// `[tls]`
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct TlsSettings {
    pub cert: PathBuf,
    pub key: PathBuf,
    pub ca: PathBuf,
    #[serde(default, deserialize_with = "crate::text::one_or_many")]
    pub crl: Vec<PathBuf>,
}

/// Our certificate and key and what we trust, for both ends of a connection. All clones see a
/// [`replace`](Self::replace).
#[derive(Clone)]
pub(crate) struct Credentials(Arc<RwLock<Arc<Loaded>>>);

pub(super) struct Loaded {
    pub client: Arc<ClientConfig>,
    pub server: Arc<ServerConfig>,
    checks_clients: Arc<dyn ClientCertVerifier>,
    checks_servers: Arc<WebPkiServerVerifier>,
    certificate: Certificate,
    expiries: Expiries,
    /// Tells one loading from the next.
    pub serial: u64,
}

impl Credentials {
    pub fn load(settings: &TlsSettings) -> anyhow::Result<Self> {
        Ok(Self(Arc::new(RwLock::new(Arc::new(Loaded::read(settings)?)))))
    }

    /// Takes effect for handshakes that start from now on.
    pub fn replace(&self, with: &Self) {
        let loaded = with.current();
        *self.0.write().unwrap_or_else(PoisonError::into_inner) = loaded;
    }

    pub(super) fn current(&self) -> Arc<Loaded> {
        self.0.read().unwrap_or_else(PoisonError::into_inner).clone()
    }

    pub fn certificate(&self) -> Certificate {
        self.current().certificate.clone()
    }

    pub fn expiries(&self) -> Expiries {
        self.current().expiries.clone()
    }

    /// Catches a handshake that began before the latest reload and ended after it.
    pub fn has_revoked_since(&self, connection: &ConnectionInfo) -> bool {
        connection.verified_with != self.current().serial
            && connection.certificate.as_ref().is_some_and(|theirs| self.has_revoked(theirs))
    }

    /// For a peer that is connected already, at either end.
    pub fn has_revoked(&self, certificate: &Certificate) -> bool {
        let (loaded, (leaf, others)) = (self.current(), certificate.chain());
        // As of its handshake: a chain that has expired since would fail before its CRL was read.
        let time = certificate.seen_at().min(certificate.expires()).as_second();
        let time = UnixTime::since_unix_epoch(std::time::Duration::from_secs(time.unsigned_abs()));
        // The name is checked last, so any will do.
        let name = ServerName::from(std::net::Ipv4Addr::UNSPECIFIED);
        let verdicts = [
            loaded.checks_clients.verify_client_cert(leaf, others, time).err(),
            loaded.checks_servers.verify_server_cert(leaf, others, &name, &[], time).err(),
        ];
        verdicts.contains(&Some(CertificateError::Revoked.into()))
    }
}

impl Loaded {
    fn read(settings: &TlsSettings) -> anyhow::Result<Self> {
        let TlsFiles { chain, key, roots, crls, provider, expiries, mismatch } =
            TlsFiles::read(&settings.cert, &settings.key, Some(&settings.ca), &settings.crl)?;
        let certificate = Certificate::new(chain.clone())
            .map_err(|problem| anyhow!("{}: {problem}", settings.cert.display()))?;
        let checks_clients =
            WebPkiClientVerifier::builder_with_provider(roots.clone(), provider.clone());
        let checks_clients = checks_clients.with_crls(crls.clone()).build()?;
        let checks_servers = WebPkiServerVerifier::builder_with_provider(roots, provider.clone())
            .with_crls(crls)
            .build()?;

        let mut client = ClientConfig::builder_with_provider(provider.clone())
            .with_safe_default_protocol_versions()?
            .with_webpki_verifier(checks_servers.clone())
            .with_client_auth_cert(chain.clone(), key.clone_key())
            .context(mismatch.clone())?;
        let mut server = ServerConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()?
            .with_client_cert_verifier(checks_clients.clone())
            .with_single_cert(chain, key)
            .context(mismatch.clone())?;
        // Links are long-lived, and each new one should face a full check of its certificate.
        client.resumption = rustls::client::Resumption::disabled();
        server.session_storage = Arc::new(NoServerSessionStorage {});
        server.send_tls13_tickets = 0;
        let (client, server) = (Arc::new(client), Arc::new(server));
        let serial = LOADINGS.fetch_add(1, Ordering::Relaxed);
        Ok(Self { client, server, checks_clients, checks_servers, certificate, expiries, serial })
    }
}
