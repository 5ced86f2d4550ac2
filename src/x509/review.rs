//! What `caliper check` says about the certificates that a configuration names.

use jiff::Timestamp;

use super::identity::seems_issued_by;
use super::path::check_issuer;
use super::trust::Revocation;
use super::{Cert, CertPath, Distrust, Identity, Purpose, Trust};

#[derive(Clone, Default)]
pub(crate) struct Review {
    /// The reasons for which a peer would refuse our certificate, whichever authorities it trusts.
    pub faults: Vec<String>,
    pub warnings: Vec<String>,
}

impl Review {
    /// Judges our own certificate as a peer would, for each of `purposes`. Gives false if it leads
    /// to no authority in `trust`.
    pub fn add_identity(
        &mut self,
        ours: &Identity,
        trust: &Trust,
        purposes: &[Purpose],
        now: Timestamp,
    ) -> bool {
        let (file, mut is_trusted) = (ours.file.display(), true);
        for purpose in purposes {
            let mut verdict = trust
                .validate_with(Revocation::IfListed, &ours.leaf, &ours.chain, purpose, now)
                .map(drop);
            if verdict.as_ref().is_err_and(Distrust::is_unknown_issuer) {
                is_trusted = false;
                verdict = self.check_as_sent(ours, purpose, now);
            }
            let fault =
                verdict.err().map(|problem| format!("a peer would refuse {file}: it {problem}"));
            self.faults.extend(fault.filter(|fault| !self.faults.contains(fault)));
        }
        let top = ours.chain.last().unwrap_or(&ours.leaf);
        let is_complete =
            top.is_root() || trust.authorities.iter().any(|issuer| seems_issued_by(top, issuer));
        for cert in &ours.unrelated {
            // Such a certificate was meant to be the missing issuer.
            if cert.is_authority() && !is_complete {
                self.faults.push(format!(
                    "a peer would refuse {file}: its chain needs {}, and the file has {} instead, which has not signed it",
                    top.issuer(),
                    cert.subject()
                ));
            } else {
                self.warnings.push(format!(
                    "{file} also has {}, which is not of its chain and is not sent",
                    cert.subject()
                ));
            }
        }
        is_trusted
    }

    /// Checks the chain that we send, supposing that the peer trusts whoever has issued its last one.
    /// A bundle often ends in an outdated root or cross-certificate, which a peer passes over if it
    /// has its own certificate for that authority. That is only a warning.
    fn check_as_sent(
        &mut self,
        ours: &Identity,
        purpose: &Purpose,
        now: Timestamp,
    ) -> Result<(), Distrust> {
        let certs = path_as_sent(ours);
        let Err(problem) = check_chain(&certs, purpose, now) else { return Ok(()) };
        let is_outdated = matches!(
            problem.cause(),
            Distrust::Expired(_) | Distrust::WeakSignature(_) | Distrust::WeakKey(_)
        );
        let (true, [_, issuer, _, ..]) = (is_outdated, &certs[..]) else { return Err(problem) };
        check_chain(&certs[..2], purpose, now)?;
        let warning = format!(
            "{} {problem}, so a peer will refuse it unless it has another path from {}",
            ours.file.display(),
            issuer.subject()
        );
        if !self.warnings.contains(&warning) {
            self.warnings.push(warning);
        }
        Ok(())
    }

    /// Finds the authorities in `section`'s `ca` from which no certificate can be accepted.
    pub fn add_trust(&mut self, trust: &Trust, section: &str) {
        for authority in &trust.authorities {
            let name = authority.subject();
            let weak_key = authority.fields().unacceptable_key.clone().map(Distrust::WeakKey);
            // A self-signed certificate may be listed to let in its holder alone.
            let is_listed_for_itself = authority.is_self_issued() && !authority.is_authority();
            let unfit = check_issuer(authority, true).err().filter(|_| !is_listed_for_itself);
            if let Some(problem) = weak_key.or(unfit) {
                self.warnings
                    .push(format!("{name} in {section}.ca can vouch for nobody: it {problem}"));
            }
            let has_crl = trust.crls.iter().any(|crl| crl.is_issued_by(authority));
            let has_listed_subordinate = || {
                trust
                    .authorities
                    .iter()
                    .any(|other| other != authority && other.is_issued_by(authority))
            };
            if !trust.crls.is_empty() && !has_crl && !has_listed_subordinate() {
                self.warnings.push(format!(
                    "{section}.crl has no CRL signed by {name} in a way that we accept, so the certificates that it has issued are refused"
                ));
            }
        }
    }
}

/// Our certificate, followed by its issuer among those that we send, and so on upwards.
fn path_as_sent(ours: &Identity) -> Vec<Cert> {
    let mut certs = vec![ours.leaf.clone()];
    while let Some(top) = certs.last()
        && let Some(issuer) = (ours.chain.iter())
            .filter(|issuer| !certs.contains(issuer) && seems_issued_by(top, issuer))
            .max_by_key(|issuer| issuer.expires())
    {
        certs.push(issuer.clone());
    }
    certs
}

fn check_chain(certs: &[Cert], purpose: &Purpose, now: Timestamp) -> Result<(), Distrust> {
    for (position, cert) in certs.iter().enumerate() {
        if !cert.fields().signed.has_accepted_algorithm() && !cert.is_root() {
            return Err(Distrust::WeakSignature(cert.fields().algorithm.clone()).at(position, cert));
        }
    }
    let trusted_from = certs.iter().position(|cert| cert.is_root()).unwrap_or(certs.len()).max(1);
    CertPath { certs: certs.to_vec(), trusted_from }.check(purpose, now)
}
