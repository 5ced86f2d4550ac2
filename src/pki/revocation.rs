//! The authority's CRL, which is also its only record of what it has revoked.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::ensure;
use jiff::Timestamp;
use rcgen::{CertificateRevocationListParams, KeyIdMethod, RevokedCertParams, SerialNumber};
use serde::Serialize;
use time::OffsetDateTime;

use super::authority::BACKDATING;
use super::folder::replace;
use super::{Authority, Files};
use crate::x509::{Cert, CertFile, Crl};

const VALIDITY: Duration = Duration::from_secs(365 * 86_400);

#[derive(Serialize)]
pub(crate) struct Revocations {
    pub crl: PathBuf,
    /// In all.
    pub revoked: usize,
}

impl Authority {
    /// Adds certificates to `DIR/crl.pem`, and signs that anew. Each name is that of `DIR/NAME.pem`
    /// or a path. The certificates that a renewal has replaced with it are revoked too.
    pub fn revoke(&self, names: &[String]) -> anyhow::Result<Revocations> {
        let (_lock, now) = (self.lock()?, OffsetDateTime::now_utc());
        let current = self.crl()?;
        let number = current.as_ref().and_then(|crl| u32::try_from(crl.number.as_ref()?).ok());
        let mut revoked: BTreeMap<_, _> = current.into_iter().flat_map(|crl| crl.revoked).collect();
        for name in names {
            let cert = self.issued_in(&self.file_of(name))?;
            for cert in self.replaced_by(&cert)?.iter().chain([&cert]) {
                revoked.entry(cert.unpadded_serial().to_vec()).or_insert_with(Timestamp::now);
            }
        }
        let entry = |(serial, time): (&Vec<u8>, &Timestamp)| {
            anyhow::Ok(RevokedCertParams {
                serial_number: SerialNumber::from_slice(serial),
                revocation_time: OffsetDateTime::from_unix_timestamp(time.as_second())?,
                reason_code: None,
                invalidity_date: None,
            })
        };
        let key_id = self.cert.key_id().map(|id| id.0.as_bytes().to_vec());
        let list = CertificateRevocationListParams {
            this_update: now - BACKDATING,
            next_update: now + VALIDITY,
            crl_number: (u64::from(number.unwrap_or(0)) + 1).into(),
            issuing_distribution_point: None,
            revoked_certs: revoked.iter().map(entry).collect::<anyhow::Result<_>>()?,
            key_identifier_method: key_id.map_or(KeyIdMethod::Sha256, KeyIdMethod::PreSpecified),
        };
        replace(&self.crl_file(), &list.signed_by(&self.issuer)?.pem()?)?;
        Ok(Revocations { crl: self.crl_file(), revoked: revoked.len() })
    }

    fn crl_file(&self) -> PathBuf {
        self.dir.join("crl.pem")
    }

    pub(super) fn crl(&self) -> anyhow::Result<Option<Crl>> {
        let path = self.crl_file();
        if !path.exists() {
            return Ok(None);
        }
        Ok(CertFile::read(&path, None)?.crls()?.into_iter().next())
    }

    /// A name that ends in `.pem` or has a `/` is a path.
    pub(super) fn file_of(&self, name: &str) -> PathBuf {
        if name.ends_with(".pem") || name.contains('/') {
            name.into()
        } else {
            Files::of(&self.dir, name).cert
        }
    }

    /// The first certificate in the file, which must be one of ours.
    pub(super) fn issued_in(&self, file: &Path) -> anyhow::Result<Cert> {
        let cert = CertFile::read(file, None)?.certificates()?.swap_remove(0);
        ensure!(
            cert.is_issued_by(&self.cert) && !cert.is_self_issued(),
            "{} is no certificate that this CA has issued",
            file.display()
        );
        Ok(cert)
    }
}
