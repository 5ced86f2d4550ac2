//! One of our own certificates, with its key and the chain that we send with it.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, bail};
use jiff::Timestamp;
use rustls::pki_types::PrivateKeyDer;
use rustls::sign::SigningKey;
use zeroize::Zeroizing;

use super::trust::MAX_PATH_LENGTH;
use super::{Cert, CertFile, Trust};
use crate::secret::Secret;

/// Bounds the work of sorting a file's certificates.
const MAX_CERTIFICATES: usize = 64;

pub(crate) struct Identity {
    /// The file that has the certificate, for messages.
    pub file: PathBuf,
    pub leaf: Cert,
    /// The leaf's issuers, each after a certificate that it has issued, as TLS 1.2 requires.
    pub chain: Vec<Cert>,
    /// The other certificates in the file, which are not sent.
    pub(super) unrelated: Vec<Cert>,
    pub key: Zeroizing<PrivateKeyDer<'static>>,
    pub(super) signing_key: Arc<dyn SigningKey>,
}

impl Identity {
    /// Without `key`, the key is in the file `cert`. The certificates there may be in any order,
    /// and intermediates that they lack are taken from `trust`.
    pub fn load(
        cert: &Path,
        key: Option<&Path>,
        password: Option<&Secret>,
        trust: &Trust,
    ) -> anyhow::Result<Self> {
        let file = CertFile::read(cert, password)?;
        match key.filter(|key| *key != cert) {
            Some(key) => Self::new(
                cert,
                file.certificates()?,
                key,
                CertFile::read(key, password)?.keys()?,
                trust,
            ),
            None => Self::new(cert, file.certificates()?, cert, file.keys()?, trust),
        }
    }

    /// The leaf and its chain, as they are sent.
    pub fn certificates(&self) -> impl Iterator<Item = &Cert> {
        [&self.leaf].into_iter().chain(&self.chain)
    }

    /// The paths are only for messages.
    pub fn new(
        cert_file: &Path,
        mut certs: Vec<Cert>,
        key_file: &Path,
        keys: Vec<Zeroizing<PrivateKeyDer<'static>>>,
        trust: &Trust,
    ) -> anyhow::Result<Self> {
        if certs.len() > MAX_CERTIFICATES {
            bail!("{} has more than {MAX_CERTIFICATES} certificates", cert_file.display());
        }
        let mut reason = "it is another certificate's".to_owned();
        for key in keys {
            let Ok(signing_key) = rustls::crypto::aws_lc_rs::sign::any_supported_type(&key) else {
                reason =
                    "it is none of RSA with 2048 to 8192 bits, P-256, P-384, P-521 and Ed25519"
                        .to_owned();
                continue;
            };
            let public_key = signing_key.public_key().context("the key has no public part")?;
            // A renewed certificate may have been added to the file beside the old one, and
            // may not be valid yet.
            let now = Timestamp::now();
            let rank = |cert: &&Cert| {
                ((cert.valid_from()..=cert.expires()).contains(&now), cert.expires())
            };
            let with_key = certs.iter().filter(|cert| cert.public_key() == &*public_key);
            let Some(leaf) = with_key.rev().max_by_key(rank).cloned() else {
                continue;
            };
            certs.retain(|cert| *cert != leaf);
            let chain = chain_of(&leaf, &certs, trust);
            certs.retain(|cert| !chain.contains(cert));
            return Ok(Self {
                file: cert_file.to_owned(),
                leaf,
                chain,
                unrelated: certs,
                key,
                signing_key,
            });
        }
        bail!("cannot use the key {} with {}: {reason}", key_file.display(), cert_file.display())
    }
}

/// Those of `given` that lead upwards from the leaf, with the intermediates among our authorities.
fn chain_of(leaf: &Cert, given: &[Cert], trust: &Trust) -> Vec<Cert> {
    let mut chain = vec![leaf.clone()];
    let mut next = 0;
    while let Some(cert) = chain.get(next).cloned().filter(|_| next < MAX_PATH_LENGTH) {
        next += 1;
        let mut issuers: Vec<_> =
            given.iter().filter(|issuer| seems_issued_by(&cert, issuer)).collect();
        if issuers.is_empty() {
            let ours = trust.authorities.iter().filter(|issuer| seems_issued_by(&cert, issuer));
            issuers.extend(
                ours.max_by_key(|issuer| (issuer.is_root(), issuer.expires()))
                    .filter(|issuer| !issuer.is_root()),
            );
        }
        for issuer in issuers {
            if !chain.contains(issuer) {
                chain.push(issuer.clone());
            }
        }
    }
    chain.split_off(1)
}

/// A signature that we cannot check, such as one with SHA-1, is taken at its word here, because a
/// peer may accept it.
pub(super) fn seems_issued_by(cert: &Cert, issuer: &Cert) -> bool {
    if cert.fields().signed.has_accepted_algorithm() && issuer.fields().unacceptable_key.is_none() {
        cert.is_issued_by(issuer)
    } else {
        cert.issuer() == issuer.subject() && cert.has_key_id_of(issuer)
    }
}
