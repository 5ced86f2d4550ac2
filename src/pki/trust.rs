//! Path validation against our authorities and their CRLs: RFC 5280 section 6.

use std::path::{Path, PathBuf};

use anyhow::Context;
use jiff::Timestamp;
use rustls::pki_types::CertificateRevocationListDer;
use rustls::pki_types::{TrustAnchor, UnixTime};
use webpki::{
    CertRevocationList, EndEntityCert, Error, KeyPurposeIdIter, OwnedCertRevocationList,
    RevocationOptionsBuilder,
};

use super::Cert;
use crate::transport::read_newest_crls;

pub(crate) struct Trust {
    pub authorities: Vec<Cert>,
    anchors: Vec<TrustAnchor<'static>>,
    crls: Vec<CertRevocationList<'static>>,
}

/// From a certificate's issuer up to one of our authorities.
pub(crate) type Chain = Vec<Cert>;

#[derive(Debug, thiserror::Error)]
pub(crate) enum Distrust {
    #[error("is from no authority that we trust")]
    UnknownIssuer,
    #[error("has been revoked")]
    Revoked,
    #[error("{0}")]
    Other(String),
}

#[derive(PartialEq, Eq)]
pub(crate) enum Standing {
    Good,
    RevokedSince,
}

/// Key usage is checked for each use; the draft has no extended one.
struct AnyPurpose;

impl webpki::ExtendedKeyUsageValidator for AnyPurpose {
    fn validate(&self, _: KeyPurposeIdIter<'_, '_>) -> Result<(), Error> {
        Ok(())
    }
}

pub(super) fn unix_time(time: Timestamp) -> UnixTime {
    UnixTime::since_unix_epoch(time.as_duration().unsigned_abs())
}

impl Trust {
    pub fn load(ca: &Path, crl: &[PathBuf]) -> anyhow::Result<Self> {
        let authorities = Cert::read_all(ca)?;
        let anchor = |cert: &Cert| {
            webpki::anchor_from_trusted_cert(cert.der()).map(|anchor| anchor.to_owned())
        };
        let anchors = authorities.iter().map(anchor).collect::<Result<_, _>>();
        let read = |der: &CertificateRevocationListDer<'_>| {
            OwnedCertRevocationList::from_der(der).map(Into::into)
        };
        let crls = read_newest_crls(crl)?
            .iter()
            .map(read)
            .collect::<Result<_, _>>()
            .context("a CRL cannot be used")?;
        Ok(Self { anchors: anchors.with_context(|| ca.display().to_string())?, authorities, crls })
    }

    /// With any CRL, each authority on the path must have one.
    pub fn validate(
        &self,
        leaf: &Cert,
        others: &[Cert],
        time: Timestamp,
    ) -> Result<Chain, Distrust> {
        self.validate_with(&self.crls, leaf, others, time).map_err(|problem| match problem {
            Error::UnknownRevocationStatus => self.without_crl(leaf, others, time),
            other => explain(other),
        })
    }

    /// For what was signed in the past.
    pub fn standing_at(
        &self,
        leaf: &Cert,
        others: &[Cert],
        time: Timestamp,
    ) -> Result<Standing, Distrust> {
        match self.validate(leaf, others, time) {
            Err(Distrust::Revoked) => {}
            outcome => return outcome.map(|_| Standing::Good),
        }
        let was_revoked = |cert: &Cert| {
            let entries = self.crls_for(cert).filter_map(|list| {
                list.find_serial(cert.fields().serial_number().as_bytes()).ok()?
            });
            entries
                .map(|entry| entry.revocation_date)
                .min()
                .is_some_and(|date| date <= unix_time(time))
        };
        let chain = self.validate_with(&[], leaf, others, time).map_err(explain)?;
        if chain.iter().chain([leaf]).any(was_revoked) {
            Err(Distrust::Revoked)
        } else {
            Ok(Standing::RevokedSince)
        }
    }

    fn crls_for(&self, cert: &Cert) -> impl Iterator<Item = &CertRevocationList<'static>> {
        let issuer =
            webpki::EndEntityCert::try_from(cert.der()).map(|cert| cert.issuer().to_vec()).ok();
        self.crls.iter().filter(move |list| Some(list.issuer()) == issuer.as_deref())
    }

    fn without_crl(&self, leaf: &Cert, others: &[Cert], time: Timestamp) -> Distrust {
        let chain = self.validate_with(&[], leaf, others, time).unwrap_or_default();
        let unlisted =
            [leaf].into_iter().chain(&chain).find(|cert| self.crls_for(cert).next().is_none());
        Distrust::Other(format!(
            "has an authority for which we have no CRL: {}",
            unlisted.unwrap_or(leaf).fields().issuer()
        ))
    }

    fn validate_with(
        &self,
        crls: &[CertRevocationList<'_>],
        leaf: &Cert,
        others: &[Cert],
        time: Timestamp,
    ) -> Result<Chain, Error> {
        let (crls, ders): (Vec<_>, Vec<_>) =
            (crls.iter().collect(), others.iter().map(|cert| cert.der().clone()).collect());
        let revocation =
            RevocationOptionsBuilder::new(&crls).ok().map(RevocationOptionsBuilder::build);
        let parsed = EndEntityCert::try_from(leaf.der())?;
        let algorithms = webpki::ALL_VERIFICATION_ALGS;
        let path = parsed.verify_for_usage(
            algorithms,
            &self.anchors,
            &ders,
            unix_time(time),
            AnyPurpose,
            revocation,
            None,
        )?;
        let between = path
            .intermediate_certificates()
            .filter_map(|used| others.iter().find(|cert| *cert.der() == used.der()));
        let top = self.anchors.iter().position(|anchor| anchor == path.anchor());
        Ok(between.chain(top.map(|at| &self.authorities[at])).cloned().collect())
    }
}

fn explain(error: Error) -> Distrust {
    Distrust::Other(match error {
        Error::UnknownIssuer | Error::InvalidSignatureForPublicKey => {
            return Distrust::UnknownIssuer;
        }
        Error::CertRevoked => return Distrust::Revoked,
        Error::CertExpired { .. } => "has expired".to_owned(),
        Error::CertNotValidYet { .. } => "is not valid yet".to_owned(),
        Error::NameConstraintViolation => {
            "has a name that its authority may not certify".to_owned()
        }
        other => format!("cannot be accepted: {other}"),
    })
}
