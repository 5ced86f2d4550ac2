//! Makes rustls present our certificate, and judge the peer's with our validator.

use std::fmt;
use std::sync::{Arc, LazyLock, OnceLock};

use jiff::Timestamp;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{CryptoProvider, aws_lc_rs, verify_tls13_signature_with_raw_key};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::server::{NoClientAuth, NoServerSessionStorage};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, DistinguishedName, Error, OtherError,
    ServerConfig, SignatureScheme, SupportedProtocolVersion,
};

use super::{Cert, CertPath, Distrust, HostNames, Identity, Purpose, Trust};

/// The default suites, with the cheapest first.
pub(crate) fn crypto_provider() -> Arc<CryptoProvider> {
    static PROVIDER: LazyLock<Arc<CryptoProvider>> = LazyLock::new(|| {
        let mut provider = aws_lc_rs::default_provider();
        let is_aes_128 = |name: Option<&str>| name.is_some_and(|name| name.contains("AES_128"));
        provider.cipher_suites.sort_by_key(|suite| !is_aes_128(suite.suite().as_str()));
        Arc::new(provider)
    });
    PROVIDER.clone()
}

/// Our end of a handshake. No session is resumed, so each peer faces the whole check each time.
pub(crate) struct TlsEnd {
    certificate: Arc<SingleCertAndKey>,
    versions: Vec<&'static SupportedProtocolVersion>,
}

impl TlsEnd {
    /// `ocsp` is a response to staple.
    pub fn new(
        ours: &Identity,
        ocsp: Option<Vec<u8>>,
        versions: &[&'static SupportedProtocolVersion],
    ) -> Self {
        let cert = ours.certificates().map(|cert| cert.der().clone()).collect();
        let certified = CertifiedKey { cert, key: ours.signing_key.clone(), ocsp };
        Self { certificate: Arc::new(certified.into()), versions: versions.to_vec() }
    }

    /// Without a verifier, the client is asked for no certificate.
    pub fn server(&self, verifier: Option<Arc<Verifier>>) -> Result<Arc<ServerConfig>, Error> {
        let verifier: Arc<dyn ClientCertVerifier> = match verifier {
            Some(verifier) => verifier,
            None => Arc::new(NoClientAuth),
        };
        let mut config = ServerConfig::builder_with_provider(crypto_provider())
            .with_protocol_versions(&self.versions)?
            .with_client_cert_verifier(verifier)
            .with_cert_resolver(self.certificate.clone());
        config.session_storage = Arc::new(NoServerSessionStorage {});
        config.send_tls13_tickets = 0;
        Ok(Arc::new(config))
    }

    pub fn client(&self, verifier: Arc<Verifier>) -> Result<Arc<ClientConfig>, Error> {
        let mut config = ClientConfig::builder_with_provider(crypto_provider())
            .with_protocol_versions(&self.versions)?
            .dangerous()
            .with_custom_certificate_verifier(verifier)
            .with_client_cert_resolver(self.certificate.clone());
        config.resumption = rustls::client::Resumption::disabled();
        Ok(Arc::new(config))
    }
}

/// Judges the certificate of a peer. rustls can carry either the right alert or our reason, but
/// not both, so a handshake has a verifier of its own that keeps the verdict.
pub(crate) struct Verifier {
    /// `None` accepts every certificate whose key has signed the handshake.
    trust: Option<Arc<Trust>>,
    purpose: Purpose,
    accept_common_name: bool,
    authority_names: OnceLock<Vec<DistinguishedName>>,
    /// `None` in a verifier that serves many handshakes.
    verdict: Option<OnceLock<Result<CertPath, String>>>,
}

impl Verifier {
    pub fn for_one_handshake(
        trust: Arc<Trust>,
        purpose: Purpose,
        accept_common_name: bool,
    ) -> Arc<Self> {
        Arc::new(Self {
            trust: Some(trust),
            purpose,
            accept_common_name,
            authority_names: OnceLock::new(),
            verdict: Some(OnceLock::new()),
        })
    }

    /// For a library that makes its own connections. The reason for a refusal is in its error.
    pub fn for_servers(trust: Option<Trust>) -> Arc<Self> {
        Arc::new(Self {
            trust: trust.map(Arc::new),
            purpose: Purpose::TlsServer,
            accept_common_name: false,
            authority_names: OnceLock::new(),
            verdict: None,
        })
    }

    /// The peer's path. It proves something only once the handshake has succeeded.
    pub fn path(&self) -> Option<&CertPath> {
        self.verdict.as_ref()?.get()?.as_ref().ok()
    }

    /// Why the peer's certificate was refused, if it was.
    pub fn refusal(&self) -> Option<&str> {
        self.verdict.as_ref()?.get()?.as_ref().err().map(String::as_str)
    }

    fn judge(
        &self,
        leaf: &CertificateDer<'_>,
        others: &[CertificateDer<'_>],
        host: Option<&str>,
        now: UnixTime,
    ) -> Result<(), Error> {
        let Some(trust) = &self.trust else { return Ok(()) };
        let now = Timestamp::UNIX_EPOCH.checked_add(std::time::Duration::from_secs(now.as_secs()));
        let now = now.map_err(|_| Error::FailedToGetCurrentTime)?;
        let others: Vec<_> = others.iter().filter_map(|der| Cert::parse(der).ok()).collect();
        let leaf =
            Cert::parse(leaf).map_err(|error| Distrust::Unreadable(error.root_cause().to_string()));
        let path = leaf
            .and_then(|leaf| trust.validate(&leaf, &others, &self.purpose, now))
            .map_err(|problem| {
                self.refuse(alert_for(&problem), format!("the peer's certificate {problem}"))
            })?;
        if let Some(host) = host {
            let named = HostNames::new(path.leaf(), self.accept_common_name).check(host);
            named.map_err(|reason| self.refuse(CertificateError::NotValidForName, reason))?;
        }
        if let Some(verdict) = &self.verdict {
            verdict.get_or_init(|| Ok(path));
        }
        Ok(())
    }

    fn refuse(&self, error: CertificateError, reason: String) -> Error {
        match &self.verdict {
            Some(verdict) => {
                verdict.get_or_init(|| Err(reason));
                error.into()
            }
            None => CertificateError::Other(OtherError(Arc::new(Reason(reason)))).into(),
        }
    }
}

/// The error for which rustls sends the fitting alert.
fn alert_for(problem: &Distrust) -> CertificateError {
    match problem.cause() {
        _ if problem.is_unknown_issuer() => CertificateError::UnknownIssuer,
        Distrust::Expired(_) | Distrust::NotYetValid(_) => CertificateError::Expired,
        Distrust::Revoked(_) => CertificateError::Revoked,
        Distrust::KeyUsage(_) | Distrust::ExtendedKeyUsage(_) => CertificateError::InvalidPurpose,
        Distrust::NoCrl(_) | Distrust::WeakCrl(_) => {
            CertificateError::Other(OtherError(Arc::new(problem.clone())))
        }
        _ => CertificateError::BadEncoding,
    }
}

#[derive(thiserror::Error)]
#[error("{0}")]
struct Reason(String);

/// rustls shows the errors of a verifier in this form.
impl fmt::Debug for Reason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl fmt::Debug for Verifier {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Verifier({:?})", self.purpose)
    }
}

/// These two take the key from our own parser, since that of rustls reads only version 3.
fn verify_tls12(
    message: &[u8],
    cert: &[u8],
    signed: &DigitallySignedStruct,
) -> Result<HandshakeSignatureValid, Error> {
    let cert = Cert::parse(cert).map_err(|_| CertificateError::BadEncoding)?;
    let public_key = cert.public_key().into();
    let key = webpki::RawPublicKeyEntity::try_from(&public_key)
        .map_err(|_| CertificateError::BadEncoding)?;
    // In TLS 1.2 a scheme names no curve, so it stands for several algorithms.
    let schemes = crypto_provider().signature_verification_algorithms.mapping.iter();
    let is_valid = schemes
        .filter(|(scheme, _)| *scheme == signed.scheme)
        .flat_map(|(_, algorithms)| *algorithms)
        .any(|algorithm| key.verify_signature(*algorithm, message, signed.signature()).is_ok());
    if is_valid {
        Ok(HandshakeSignatureValid::assertion())
    } else {
        Err(CertificateError::BadSignature.into())
    }
}

fn verify_tls13(
    message: &[u8],
    cert: &[u8],
    signed: &DigitallySignedStruct,
) -> Result<HandshakeSignatureValid, Error> {
    let cert = Cert::parse(cert).map_err(|_| CertificateError::BadEncoding)?;
    let algorithms = crypto_provider().signature_verification_algorithms;
    verify_tls13_signature_with_raw_key(message, &cert.public_key().into(), signed, &algorithms)
}

/// The methods that the two traits of rustls have in common.
macro_rules! handshake_signatures {
    () => {
        fn verify_tls12_signature(
            &self,
            message: &[u8],
            cert: &CertificateDer<'_>,
            signed: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            verify_tls12(message, cert, signed)
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            cert: &CertificateDer<'_>,
            signed: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            verify_tls13(message, cert, signed)
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            crypto_provider().signature_verification_algorithms.supported_schemes()
        }
    };
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        leaf: &CertificateDer<'_>,
        others: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        self.judge(leaf, others, Some(&name.to_str()), now)
            .map(|()| ServerCertVerified::assertion())
    }

    handshake_signatures!();
}

impl ClientCertVerifier for Verifier {
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        self.authority_names.get_or_init(|| {
            let authorities = self.trust.iter().flat_map(|trust| &trust.authorities);
            authorities.map(|cert| cert.subject().der().to_vec().into()).collect()
        })
    }

    fn verify_client_cert(
        &self,
        leaf: &CertificateDer<'_>,
        others: &[CertificateDer<'_>],
        now: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        self.judge(leaf, others, None, now).map(|()| ClientCertVerified::assertion())
    }

    handshake_signatures!();
}
