//! The files that TLS needs: a certificate with its key, authorities, and their CRLs.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, anyhow, ensure};
use jiff::Timestamp;
use rustls::RootCertStore;
use rustls::crypto::{CryptoProvider, aws_lc_rs};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, CertificateRevocationListDer, PrivateKeyDer};

use super::certificate;
use crate::text;

const EXPIRY_NOTICE_SECONDS: i64 = 14 * 86_400;
const MAX_FILE_SIZE: u64 = 64 << 20;

pub(crate) struct TlsFiles {
    pub chain: Vec<CertificateDer<'static>>,
    pub key: PrivateKeyDer<'static>,
    pub roots: Arc<RootCertStore>,
    pub crls: Vec<CertificateRevocationListDer<'static>>,
    pub provider: Arc<CryptoProvider>,
    pub expiries: Expiries,
    /// For when the key turns out not to fit.
    pub mismatch: String,
}

/// For "cert", "ca" and "crl": when the first of that kind runs out.
#[derive(Clone, Default)]
pub(crate) struct Expiries(pub Vec<(&'static str, Timestamp)>);

impl TlsFiles {
    pub fn read(
        cert: &Path,
        key: &Path,
        ca: Option<&Path>,
        crl: &[PathBuf],
    ) -> anyhow::Result<Self> {
        let chain = read_certificates(cert)?;
        let authorities = ca.map(read_certificates).transpose()?.unwrap_or_default();
        let mismatch = format!("cannot use the key {} with {}", key.display(), cert.display());
        let key_text = zeroize::Zeroizing::new(text::read_file(key, MAX_FILE_SIZE)?);
        let key = PrivateKeyDer::from_pem_slice(key_text.as_bytes()).map_err(|_| {
            anyhow!("{} holds no unencrypted private key in PEM form", key.display())
        })?;
        let crls = read_newest_crls(crl)?;
        let expiries = [
            ("cert", chain.iter().filter_map(certificate::expiry).min()),
            ("ca", authorities.iter().filter_map(certificate::expiry).min()),
            ("crl", crls.iter().filter_map(next_update).min()),
        ];
        let expiries =
            Expiries(expiries.into_iter().filter_map(|(name, time)| Some((name, time?))).collect());

        let mut roots = RootCertStore::empty();
        for (authority, file) in authorities.into_iter().zip(ca.into_iter().cycle()) {
            roots.add(authority).with_context(|| file.display().to_string())?;
        }
        let (roots, provider) = (Arc::new(roots), Arc::new(provider()));
        Ok(Self { chain, key, roots, crls, provider, expiries, mismatch })
    }

    /// True too if it has no CRL at all.
    pub fn has_crl_of_its_own(&self) -> bool {
        let is_from_root = |crl: &CertificateRevocationListDer<'_>| {
            x509_parser::parse_x509_crl(crl).is_ok_and(|(_, crl)| {
                self.roots.roots.iter().any(|root| crl.issuer().as_raw().ends_with(&root.subject))
            })
        };
        self.crls.is_empty() || self.crls.iter().any(is_from_root)
    }
}

impl Expiries {
    /// A CRL is short-lived, so it is mentioned only once it is stale.
    pub fn warnings(&self, section: &str) -> Vec<String> {
        let now = Timestamp::now();
        let warning = |&(file, time): &(&str, Timestamp)| match time.as_second() - now.as_second() {
            ..0 if file == "crl" => Some(format!(
                "a CRL of {section}.crl was due for renewal at {time}; it is still applied"
            )),
            ..0 => Some(format!("a certificate of {section}.{file} expired at {time}")),
            left if left < EXPIRY_NOTICE_SECONDS && file != "crl" => {
                Some(format!("a certificate of {section}.{file} expires at {time}"))
            }
            _ => None,
        };
        self.0.iter().filter_map(warning).collect()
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

/// The newest first, since the verifier heeds only the first that it finds from each authority.
pub(crate) fn read_newest_crls(
    paths: &[PathBuf],
) -> anyhow::Result<Vec<CertificateRevocationListDer<'static>>> {
    let mut crls =
        paths.iter().map(|path| read_crls(path)).collect::<anyhow::Result<Vec<_>>>()?.concat();
    crls.sort_by_cached_key(|crl| {
        let parsed = x509_parser::parse_x509_crl(crl).ok();
        std::cmp::Reverse(
            parsed.map(|(_, crl)| (crl.last_update().timestamp(), crl.crl_number().cloned())),
        )
    });
    Ok(crls)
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
