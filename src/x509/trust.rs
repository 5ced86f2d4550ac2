//! Our authorities and their CRLs, and the search for a valid path to one of them.

use std::cmp::Reverse;
use std::path::{Path, PathBuf};

use anyhow::ensure;
use jiff::Timestamp;
use x509_parser::extensions::KeyUsage;

use super::{Cert, CertFile, CertPath, Crl, Distrust, Purpose};
use crate::secret::Secret;

/// The most certificates in a path, with the leaf and the root.
pub(super) const MAX_PATH_LENGTH: usize = 10;
/// The most signatures that one validation checks, whatever certificates a peer sends.
const MAX_SIGNATURE_CHECKS: usize = 64;

#[derive(Default)]
pub(crate) struct Trust {
    pub authorities: Vec<Cert>,
    /// The newest first.
    pub(super) crls: Vec<Crl>,
}

#[derive(PartialEq, Eq)]
pub(crate) enum Standing {
    Good,
    RevokedSince,
}

/// How a validation uses the CRLs.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Revocation {
    /// If there is any CRL, each issuer up to the first of our authorities must have one.
    Required,
    /// Only a CRL that lists a certificate refuses it.
    IfListed,
    /// As `Required`, but a revocation after the time of the validation does not count.
    AtThatTime,
}

impl Trust {
    pub fn new(authorities: Vec<Cert>, mut crls: Vec<Crl>) -> Self {
        crls.sort_by_cached_key(|crl| Reverse((crl.this_update, crl.number.clone())));
        Self { authorities, crls }
    }

    /// `password` is for a PKCS #12 file.
    pub fn load(ca: &Path, crl: &[PathBuf], password: Option<&Secret>) -> anyhow::Result<Self> {
        let file = CertFile::read(ca, password)?;
        let mut authorities = file.certificates()?;
        // A node's own PKCS #12 file has its certificate beside those of its authorities.
        if file.has_key() {
            authorities.retain(|cert| cert.is_authority() || cert.is_self_issued());
            ensure!(!authorities.is_empty(), "{} holds no CA's certificate", ca.display());
        }
        let mut crls = Vec::new();
        for path in crl {
            crls.extend(CertFile::read(path, None)?.crls()?);
        }
        Ok(Self::new(authorities, crls))
    }

    /// Finds a path from `leaf` to one of our authorities that is valid at `time`. `others` are
    /// the certificates that came with it, in any order.
    pub fn validate(
        &self,
        leaf: &Cert,
        others: &[Cert],
        purpose: &Purpose,
        time: Timestamp,
    ) -> Result<CertPath, Distrust> {
        self.validate_with(Revocation::Required, leaf, others, purpose, time)
    }

    /// Judges the certificate of a CMS signature that was made at `time`.
    pub fn standing_at(
        &self,
        leaf: &Cert,
        others: &[Cert],
        time: Timestamp,
    ) -> Result<Standing, Distrust> {
        let path = self.validate_with(Revocation::AtThatTime, leaf, others, &Purpose::Cms, time)?;
        Ok(if self.has_revoked(&path) { Standing::RevokedSince } else { Standing::Good })
    }

    /// Whether a CRL lists a certificate of a path that was validated earlier.
    pub fn has_revoked(&self, path: &CertPath) -> bool {
        path.certs.windows(2).any(|pair| {
            self.crls_for(&pair[0], &pair[1])
                .iter()
                .any(|crl| crl.revocation_of(&pair[0]).is_some())
        })
    }

    /// True too if there is no CRL at all.
    pub fn has_crl_of_an_authority(&self) -> bool {
        let is_ours = |crl: &Crl| self.authorities.iter().any(|ours| crl.issuer == *ours.subject());
        self.crls.is_empty() || self.crls.iter().any(is_ours)
    }

    pub(super) fn validate_with(
        &self,
        revocation: Revocation,
        leaf: &Cert,
        others: &[Cert],
        purpose: &Purpose,
        time: Timestamp,
    ) -> Result<CertPath, Distrust> {
        let mut search = Search {
            trust: self,
            others,
            purpose,
            time,
            revocation,
            signature_checks: 0,
            invalid_path: None,
            dead_end: None,
        };
        let found = search.extend(&mut vec![leaf.clone()], None);
        found.ok_or_else(|| search.invalid_path.or(search.dead_end).unwrap_or(Distrust::TooComplex))
    }

    /// The newest CRL of each scope that covers the certificate.
    fn crls_for(&self, cert: &Cert, issuer: &Cert) -> Vec<&Crl> {
        let mut found: Vec<&Crl> = Vec::new();
        for crl in self.crls.iter().filter(|crl| crl.covers(cert) && crl.is_issued_by(issuer)) {
            if found.iter().all(|newer| newer.scope != crl.scope) {
                found.push(crl);
            }
        }
        found
    }
}

/// One validation: a depth-first search through the possible issuers (RFC 4158).
struct Search<'a> {
    trust: &'a Trust,
    others: &'a [Cert],
    purpose: &'a Purpose,
    time: Timestamp,
    revocation: Revocation,
    signature_checks: usize,
    /// What was wrong with the first path that reached one of our authorities.
    invalid_path: Option<Distrust>,
    /// Why the first path that reached none of them ended.
    dead_end: Option<Distrust>,
}

impl Search<'_> {
    /// Continues `certs` upwards. Once it has reached one of our authorities, at `trusted_from`, it
    /// goes on through the others, so that a root's CRL and constraints also bind an intermediate
    /// that we list beside it.
    fn extend(&mut self, certs: &mut Vec<Cert>, trusted_from: Option<usize>) -> Option<CertPath> {
        let (position, top) = (certs.len() - 1, certs.last()?.clone());
        let candidates = self.candidates(certs, trusted_from.is_some());
        let mut has_issuer = false;
        for (issuer, is_trusted) in &candidates {
            self.signature_checks += 1;
            if self.signature_checks > MAX_SIGNATURE_CHECKS || certs.len() >= MAX_PATH_LENGTH {
                self.dead_end = Some(Distrust::TooComplex);
                return None;
            }
            if top.is_issued_by(issuer) {
                has_issuer = true;
                certs.push(issuer.clone());
                let found = self.extend(certs, trusted_from.or(is_trusted.then_some(position + 1)));
                certs.pop();
                if found.is_some() {
                    return found;
                }
            }
        }
        if has_issuer {
            return None;
        }
        let Some(trusted_from) = trusted_from else {
            let closest = candidates.first().map(|(issuer, _)| issuer);
            self.dead_end.get_or_insert_with(|| why_no_issuer(position, &top, closest));
            return None;
        };
        let path = CertPath { certs: certs.clone(), trusted_from };
        match path.check(self.purpose, self.time).and_then(|()| self.check_revocation(&path)) {
            Ok(()) => return Some(path),
            Err(problem) => self.invalid_path.get_or_insert(problem),
        };
        None
    }

    /// The certificates that have the name of the last one's issuer, the likeliest first, each with
    /// whether it is one of our authorities.
    fn candidates(&self, certs: &[Cert], is_top_trusted: bool) -> Vec<(Cert, bool)> {
        let Some(top) = certs.last() else { return Vec::new() };
        let ours = self.trust.authorities.iter().map(|cert| (cert, true));
        let theirs = self.others.iter().filter(|_| !is_top_trusted).map(|cert| (cert, false));
        // A path never has one name with one key twice, except that a leaf may be trusted itself.
        let is_new = |cert: &Cert, is_trusted: bool| {
            let is_same = |used: &Cert| {
                used.subject() == cert.subject() && used.public_key() == cert.public_key()
            };
            !certs.iter().skip(usize::from(is_trusted)).any(is_same)
        };
        // One of our own roots ends a path.
        let is_end = is_top_trusted && top.is_self_issued() && top.has_key_id_of(top);
        let mut candidates: Vec<_> = ours
            .chain(theirs)
            .filter(|(cert, is_trusted)| {
                !is_end && cert.subject() == top.issuer() && is_new(cert, *is_trusted)
            })
            .map(|(cert, is_trusted)| (cert.clone(), is_trusted))
            .collect();
        candidates.sort_by_key(|(cert, is_trusted)| {
            Reverse((top.has_key_id_of(cert), *is_trusted, cert.expires()))
        });
        candidates
    }

    fn check_revocation(&self, path: &CertPath) -> Result<(), Distrust> {
        for (position, pair) in path.certs.windows(2).enumerate() {
            let (cert, issuer) = (&pair[0], &pair[1]);
            let crls = self.trust.crls_for(cert, issuer);
            let counts = |since: &Timestamp| {
                self.revocation != Revocation::AtThatTime || *since <= self.time
            };
            if let Some(since) = crls.iter().filter_map(|crl| crl.revocation_of(cert)).find(counts)
            {
                return Err(Distrust::Revoked(since).at(position, cert));
            }
            let needs_crl = self.revocation != Revocation::IfListed
                && !self.trust.crls.is_empty()
                && position < path.trusted_from;
            if needs_crl && crls.is_empty() {
                let is_weak =
                    |crl: &Crl| crl.issuer == *issuer.subject() && !crl.has_accepted_algorithm();
                let problem = if self.trust.crls.iter().any(is_weak) {
                    Distrust::WeakCrl
                } else {
                    Distrust::NoCrl
                };
                return Err(problem(issuer.subject().to_string()).at(position, cert));
            }
            if needs_crl && !issuer.extensions().allows(KeyUsage::crl_sign) {
                return Err(Distrust::KeyUsage("cRLSign").at(position + 1, issuer));
            }
        }
        Ok(())
    }
}

/// Why no issuer was found for `cert`. `closest` is the likeliest one with the right name.
pub(super) fn why_no_issuer(position: usize, cert: &Cert, closest: Option<&Cert>) -> Distrust {
    let name = cert.issuer().to_string();
    let Some(issuer) = closest else { return Distrust::UnknownIssuer(name) };
    let has_key_ids =
        cert.extensions().authority_key_id.is_some() && issuer.extensions().key_id.is_some();
    if !cert.has_key_id_of(issuer) {
        Distrust::UnknownIssuerKey(name)
    } else if !cert.fields().signed.has_accepted_algorithm() {
        Distrust::WeakSignature(cert.fields().algorithm.clone()).at(position, cert)
    } else if let Some(key) = &issuer.fields().unacceptable_key {
        Distrust::WeakKey(key.clone()).at(position + 1, issuer)
    } else if has_key_ids {
        Distrust::BadSignature(name).at(position, cert)
    } else {
        Distrust::UnknownIssuerKey(name)
    }
}
