//! Issues a certificate again, with the same key, names and extensions but new dates.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, ensure};
use der::asn1::{Any, BitString};
use der::{Decode, Encode, Tagged};
use jiff::Timestamp;
use rcgen::SigningKey;
use serde::Serialize;
use time::OffsetDateTime;

use super::authority::parameters;
use super::folder::{create_folder, replace};
use super::{Authority, Files};
use crate::x509::{Cert, CertFile};

/// The folder for the certificates that renewals have replaced.
const REPLACED: &str = "replaced";
/// The version, serial number, signature algorithm, issuer and validity of a TBSCertificate.
const FIELDS_OF_THE_ISSUER: usize = 5;

#[derive(Serialize)]
pub(crate) struct Renewed {
    pub cert: PathBuf,
    pub expires: Timestamp,
}

impl Authority {
    /// Replaces the certificate `DIR/NAME.pem`, or the one at that path. The old one stays valid
    /// until it expires, so that its holder can change over at leisure.
    pub fn renew(&self, name: &str, validity: Option<Duration>) -> anyhow::Result<Renewed> {
        let (_lock, file) = (self.lock()?, self.file_of(name));
        let stored = CertFile::read(&file, None)?;
        ensure!(
            !stored.has_key(),
            "{} also has a key, which a renewal would overwrite",
            file.display()
        );
        if stored.certificates()?.first() == Some(&self.cert) {
            return self.renew_itself(file, validity);
        }
        let old = self.issued_in(&file)?;
        ensure!(
            self.crl()?.is_none_or(|crl| crl.revocation_of(&old).is_none()),
            "{} is revoked, and a renewal would keep its key; move its files away and issue another",
            file.display()
        );
        let usual =
            if old.is_authority() { self.profile.ca_validity } else { self.profile.validity };
        let new = self.sign_again(&old, validity.unwrap_or(usual))?;
        let text = self.with_chain(&new)?;
        self.record_renewal(&old, &new)?;
        replace(&file, &text)?;
        Ok(Renewed { cert: file, expires: new.expires() })
    }

    /// The certificates that it has issued stay valid, since its name and its key stay.
    fn renew_itself(&self, file: PathBuf, validity: Option<Duration>) -> anyhow::Result<Renewed> {
        ensure!(
            self.cert.is_root(),
            "only its parent can renew this CA: run `caliper pki renew {} --dir PARENT`",
            Files::of_authority(&self.dir).cert.display()
        );
        let new = self.sign_again(&self.cert, validity.unwrap_or(self.profile.ca_validity))?;
        replace(&file, &new.to_pem())?;
        Ok(Renewed { cert: file, expires: new.expires() })
    }

    /// rcgen cannot copy every subject and extension, so it makes only the fields that change.
    fn sign_again(&self, old: &Cert, validity: Duration) -> anyhow::Result<Cert> {
        let key = self.issuer.key();
        let mut params = parameters(Vec::new(), "template", validity)?;
        // Records that were signed before today must still verify under the renewed authority.
        if old.is_authority() {
            params.not_before = OffsetDateTime::from_unix_timestamp(old.valid_from().as_second())?;
        }
        let template = params.signed_by(key, &self.issuer)?;
        let (mut fields, old_fields) = (fields_of(template.der())?, fields_of(old.der())?);
        fields.truncate(FIELDS_OF_THE_ISSUER);
        let [_, _, algorithm, issuer, _] = &mut fields[..] else {
            anyhow::bail!("a new certificate lacks fields")
        };
        *issuer = Any::from_der(self.cert.subject().der())?;
        let algorithm = algorithm.clone();
        // Version 1 leaves the version out.
        let without_version =
            old_fields.into_iter().skip_while(|field| field.tag().is_context_specific());
        fields.extend(without_version.skip(FIELDS_OF_THE_ISSUER - 1));
        let signature = BitString::from_bytes(&key.sign(&fields.to_der()?)?)?;
        Cert::parse(
            &vec![Any::encode_from(&fields)?, algorithm, Any::encode_from(&signature)?].to_der()?,
        )
    }

    /// Keeps the old certificate and those that it had replaced, so that a revocation of the new one
    /// can find them. They all have its key.
    fn record_renewal(&self, old: &Cert, new: &Cert) -> anyhow::Result<()> {
        let mut replaced = self.replaced_by(old)?;
        replaced.retain(|cert| cert.expires() >= Timestamp::now());
        replaced.push(old.clone());
        create_folder(&self.dir.join(REPLACED))?;
        replace(&record_of(&self.dir, new), &replaced.iter().map(Cert::to_pem).collect::<String>())
    }

    /// The certificates that renewals have replaced with this one.
    pub(super) fn replaced_by(&self, cert: &Cert) -> anyhow::Result<Vec<Cert>> {
        let record = record_of(&self.dir, cert);
        if record.exists() { CertFile::read(&record, None)?.certificates() } else { Ok(Vec::new()) }
    }
}

fn record_of(dir: &Path, cert: &Cert) -> PathBuf {
    dir.join(REPLACED).join(format!("by-{}.pem", hex::encode(cert.serial())))
}

/// The fields of a certificate's TBSCertificate.
fn fields_of(cert: &[u8]) -> anyhow::Result<Vec<Any>> {
    Ok(Vec::<Any>::from_der(cert)?.first().context("a certificate is empty")?.decode_as()?)
}
