//! Mutual TLS: RFC 6733 section 13.1.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, anyhow, ensure};
use rustls::crypto::{CryptoProvider, aws_lc_rs};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::server::{NoServerSessionStorage, WebPkiClientVerifier};
use rustls::{ClientConfig, RootCertStore, ServerConfig};
use serde::Deserialize;

use crate::text::{self, Printable};

const MAX_PEM_SIZE: u64 = 4 << 20;

/// `[tls]`
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct TlsSettings {
    pub cert: PathBuf,
    pub key: PathBuf,
    pub ca: PathBuf,
}

/// Our certificate and key, and the authorities that we trust, for both ends of a connection.
#[derive(Clone)]
pub(crate) struct Credentials {
    pub(super) client: Arc<ClientConfig>,
    pub(super) server: Arc<ServerConfig>,
    pub certificate: Certificate,
}

impl Credentials {
    pub fn load(settings: &TlsSettings) -> anyhow::Result<Self> {
        let chain = read_certificates(&settings.cert)?;
        let key_text = zeroize::Zeroizing::new(text::read_file(&settings.key, MAX_PEM_SIZE)?);
        let key = PrivateKeyDer::from_pem_slice(key_text.as_bytes()).map_err(|_| {
            anyhow!("{} holds no unencrypted private key in PEM form", settings.key.display())
        })?;
        let mut roots = RootCertStore::empty();
        for authority in read_certificates(&settings.ca)? {
            roots.add(authority).with_context(|| settings.ca.display().to_string())?;
        }
        let (roots, provider) = (Arc::new(roots), Arc::new(provider()));
        let unusable = || {
            format!(
                "cannot use the key {} with {}",
                settings.key.display(),
                settings.cert.display()
            )
        };

        let mut client = ClientConfig::builder_with_provider(provider.clone())
            .with_safe_default_protocol_versions()?
            .with_root_certificates(roots.clone())
            .with_client_auth_cert(chain.clone(), key.clone_key())
            .with_context(unusable)?;
        let verifier =
            WebPkiClientVerifier::builder_with_provider(roots, provider.clone()).build()?;
        let mut server = ServerConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()?
            .with_client_cert_verifier(verifier)
            .with_single_cert(chain.clone(), key)
            .with_context(unusable)?;
        // Links are long-lived, and each new one should face a full check of its certificate.
        client.resumption = rustls::client::Resumption::disabled();
        server.session_storage = Arc::new(NoServerSessionStorage {});
        server.send_tls13_tickets = 0;

        let certificate = Certificate(chain[0].clone());
        Ok(Self { client: Arc::new(client), server: Arc::new(server), certificate })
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
fn read_certificates(path: &Path) -> anyhow::Result<Vec<CertificateDer<'static>>> {
    let text = text::read_file(path, MAX_PEM_SIZE)?;
    let certificates: Vec<_> = (CertificateDer::pem_slice_iter(text.as_bytes()))
        .collect::<Result<_, _>>()
        .with_context(|| format!("{} is not valid PEM", path.display()))?;
    ensure!(!certificates.is_empty(), "{} holds no certificate in PEM form", path.display());
    Ok(certificates)
}

/// The certificate of one end of a connection.
#[derive(Clone, Debug)]
pub(crate) struct Certificate(pub(super) CertificateDer<'static>);

impl Certificate {
    /// Passes if a DNS name in subjectAltName covers `identity`.
    pub fn check_names(&self, identity: &str) -> Result<(), String> {
        let certificate = webpki::EndEntityCert::try_from(&self.0)
            .map_err(|error| format!("the certificate cannot be read: {error}"))?;
        if let Ok(name @ ServerName::DnsName(_)) = ServerName::try_from(identity)
            && certificate.verify_is_valid_for_subject_name(&name).is_ok()
        {
            return Ok(());
        }
        let identity = Printable::of(identity);
        Err(match certificate.valid_dns_names().collect::<Vec<_>>().join(", ") {
            names if names.is_empty() => {
                format!("the certificate has no DNS name in subjectAltName, so not {identity}")
            }
            names => format!("the certificate is for {}, not {identity}", Printable::of(&names)),
        })
    }
}

/// Says in an operator's words why TLS failed, and leaves other errors as they are.
pub(super) fn explain(error: io::Error) -> io::Error {
    use rustls::{AlertDescription as Alert, CertificateError as Problem, Error};

    let Some(cause) = error.get_ref().and_then(|cause| cause.downcast_ref::<Error>()) else {
        return error;
    };
    let words = match cause {
        Error::InvalidCertificate(Problem::UnknownIssuer | Problem::BadSignature) => {
            "the peer's certificate comes from an unknown CA".to_owned()
        }
        Error::NoCertificatesPresented => "the peer sent no certificate".to_owned(),
        Error::AlertReceived(Alert::UnknownCA | Alert::DecryptError) => {
            "the peer does not trust the CA of our certificate".to_owned()
        }
        Error::InvalidMessage(_) => format!("the peer does not seem to speak TLS ({cause})"),
        other => other.to_string(),
    };
    io::Error::new(error.kind(), format!("TLS: {}", Printable::of(&words)))
}
