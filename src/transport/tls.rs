//! Mutual TLS: RFC 6733 section 13.1.

use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, PoisonError, RwLock};

use anyhow::{Context, anyhow, ensure};
use jiff::Timestamp;
use rustls::client::WebPkiServerVerifier;
use rustls::client::danger::ServerCertVerifier;
use rustls::crypto::{CryptoProvider, aws_lc_rs};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{
    CertificateDer, CertificateRevocationListDer, PrivateKeyDer, ServerName, UnixTime,
};
use rustls::server::danger::ClientCertVerifier;
use rustls::server::{NoServerSessionStorage, WebPkiClientVerifier};
use rustls::{CertificateError, ClientConfig, RootCertStore, ServerConfig};
use serde::Deserialize;

use super::ConnectionInfo;
use super::certificate::{self, Certificate};
use crate::text;

const EXPIRY_NOTICE_SECONDS: i64 = 14 * 86_400;

const MAX_FILE_SIZE: u64 = 64 << 20;

static LOADINGS: AtomicU64 = AtomicU64::new(0);

/// `[tls]`
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct TlsSettings {
    pub cert: PathBuf,
    pub key: PathBuf,
    pub ca: PathBuf,
    #[serde(default)]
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
    expiries: Vec<(&'static str, Timestamp)>,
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

    /// For "cert", "ca" and any "crl": when the first of them runs out.
    pub fn expiries(&self) -> Vec<(&'static str, Timestamp)> {
        self.current().expiries.clone()
    }

    /// A CRL is short-lived, so it is mentioned only once it is stale.
    pub fn warnings(&self) -> Vec<String> {
        let now = Timestamp::now();
        let warning = |(file, time): (&str, Timestamp)| match time.as_second() - now.as_second() {
            ..0 if file == "crl" => {
                Some(format!("a CRL of tls.crl was due for renewal at {time}; it is still applied"))
            }
            ..0 => Some(format!("a certificate of tls.{file} expired at {time}")),
            left if left < EXPIRY_NOTICE_SECONDS && file != "crl" => {
                Some(format!("a certificate of tls.{file} expires at {time}"))
            }
            _ => None,
        };
        self.expiries().into_iter().filter_map(warning).collect()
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
        let (chain, authorities) =
            (read_certificates(&settings.cert)?, read_certificates(&settings.ca)?);
        let certificate = Certificate::new(chain.clone())
            .map_err(|problem| anyhow!("{}: {problem}", settings.cert.display()))?;
        let key_text = zeroize::Zeroizing::new(text::read_file(&settings.key, MAX_FILE_SIZE)?);
        let key = PrivateKeyDer::from_pem_slice(key_text.as_bytes()).map_err(|_| {
            anyhow!("{} holds no unencrypted private key in PEM form", settings.key.display())
        })?;
        let crls = settings
            .crl
            .iter()
            .map(|path| read_crls(path))
            .collect::<anyhow::Result<Vec<_>>>()?
            .concat();
        let expiries = [
            ("cert", chain.iter().filter_map(certificate::expiry).min()),
            ("ca", authorities.iter().filter_map(certificate::expiry).min()),
            ("crl", crls.iter().filter_map(next_update).min()),
        ];
        let expiries =
            expiries.into_iter().filter_map(|(name, time)| Some((name, time?))).collect();

        let mut roots = RootCertStore::empty();
        for authority in authorities {
            roots.add(authority).with_context(|| settings.ca.display().to_string())?;
        }
        let (roots, provider) = (Arc::new(roots), Arc::new(provider()));
        let checks_clients =
            WebPkiClientVerifier::builder_with_provider(roots.clone(), provider.clone());
        let checks_clients = checks_clients.with_crls(crls.clone()).build()?;
        let checks_servers = WebPkiServerVerifier::builder_with_provider(roots, provider.clone())
            .with_crls(crls)
            .build()?;

        let unusable = || {
            format!(
                "cannot use the key {} with {}",
                settings.key.display(),
                settings.cert.display()
            )
        };
        let mut client = ClientConfig::builder_with_provider(provider.clone())
            .with_safe_default_protocol_versions()?
            .with_webpki_verifier(checks_servers.clone())
            .with_client_auth_cert(chain.clone(), key.clone_key())
            .with_context(unusable)?;
        let mut server = ServerConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()?
            .with_client_cert_verifier(checks_clients.clone())
            .with_single_cert(chain, key)
            .with_context(unusable)?;
        // Links are long-lived, and each new one should face a full check of its certificate.
        client.resumption = rustls::client::Resumption::disabled();
        server.session_storage = Arc::new(NoServerSessionStorage {});
        server.send_tls13_tickets = 0;
        let (client, server) = (Arc::new(client), Arc::new(server));
        let serial = LOADINGS.fetch_add(1, Ordering::Relaxed);
        Ok(Self { client, server, checks_clients, checks_servers, certificate, expiries, serial })
    }
}

/// The default suites, with the cheapest first.
fn provider() -> CryptoProvider {
    let mut provider = aws_lc_rs::default_provider();
    let is_aes_128 = |name: Option<&str>| name.is_some_and(|name| name.contains("AES_128"));
    provider.cipher_suites.sort_by_key(|suite| !is_aes_128(suite.suite().as_str()));
    provider
}

/// At least one.
pub(crate) fn read_certificates(path: &Path) -> anyhow::Result<Vec<CertificateDer<'static>>> {
    let text = text::read_file(path, MAX_FILE_SIZE)?;
    let certificates: Vec<_> = (CertificateDer::pem_slice_iter(text.as_bytes()))
        .collect::<Result<_, _>>()
        .with_context(|| format!("{} is not valid PEM", path.display()))?;
    ensure!(!certificates.is_empty(), "{} holds no certificate in PEM form", path.display());
    Ok(certificates)
}

/// Authorities publish them in DER as often as in PEM.
fn read_crls(path: &Path) -> anyhow::Result<Vec<CertificateRevocationListDer<'static>>> {
    let bytes = text::read_bytes(path, MAX_FILE_SIZE)?;
    let mut crls: Vec<_> = (CertificateRevocationListDer::pem_slice_iter(&bytes))
        .collect::<Result<_, _>>()
        .with_context(|| format!("{} is not valid PEM", path.display()))?;
    if crls.is_empty() {
        crls.push(bytes.into());
    }
    for crl in &crls {
        webpki::BorrowedCertRevocationList::from_der(crl).map_err(|error| {
            anyhow!("{} is not a version 2 CRL in PEM or DER form ({error})", path.display())
        })?;
    }
    Ok(crls)
}

fn next_update(crl: &CertificateRevocationListDer<'_>) -> Option<Timestamp> {
    Timestamp::from_second(x509_parser::parse_x509_crl(crl).ok()?.1.next_update()?.timestamp()).ok()
}
