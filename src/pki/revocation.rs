//! The authority's CRL, which is also its only record of what it has revoked.

use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, ensure};
use rcgen::{CertificateRevocationListParams, KeyIdMethod, RevokedCertParams, SerialNumber};
use rustls::pki_types::CertificateRevocationListDer;
use rustls::pki_types::pem::PemObject;
use serde::Serialize;
use time::OffsetDateTime;
use x509_parser::certificate::X509Certificate;
use x509_parser::extensions::ParsedExtension;

use super::{BACKDATING, Files, load_authority};
use crate::transport::read_certificates;

const VALIDITY: Duration = Duration::from_secs(365 * 86_400);

#[derive(Serialize)]
pub(crate) struct Revocations {
    pub crl: PathBuf,
    /// In all.
    pub revoked: usize,
}

/// Adds the certificates `DIR/NAME.pem`, or those at these paths, to `DIR/crl.pem`, and signs that anew.
pub(crate) fn revoke(dir: &Path, names: &[String]) -> anyhow::Result<Revocations> {
    let (issuer, path, now) =
        (load_authority(dir)?, dir.join("crl.pem"), OffsetDateTime::now_utc());
    // Two at once would each leave out what the other adds.
    let lock = std::fs::File::open(Files::of_authority(dir).key)?;
    lock.lock()?;
    let (number, mut revoked) = if path.exists() { read(&path)? } else { Default::default() };
    let (authority, key_id) = inspect(&Files::of_authority(dir).cert, |ours| {
        (ours.subject().as_raw().to_vec(), key_id(ours))
    })?;
    let file_of = |name: &String| {
        if name.ends_with(".pem") { name.into() } else { Files::of(dir, name).cert }
    };
    for file in names.iter().map(file_of) {
        let (signer, subject, serial) = inspect(&file, |theirs| {
            (
                theirs.issuer().as_raw().to_vec(),
                theirs.subject().as_raw().to_vec(),
                theirs.raw_serial().to_vec(),
            )
        })?;
        ensure!(
            signer == authority && subject != authority,
            "{} is no certificate that this CA has issued",
            file.display()
        );
        if revoked.iter().all(|(known, _)| *known != serial) {
            revoked.push((serial, now));
        }
    }
    let entry = |(serial, revocation_time): &(Vec<u8>, _)| RevokedCertParams {
        serial_number: SerialNumber::from_slice(serial),
        revocation_time: *revocation_time,
        reason_code: None,
        invalidity_date: None,
    };
    let list = CertificateRevocationListParams {
        this_update: now - BACKDATING,
        next_update: now + VALIDITY,
        crl_number: (number + 1).into(),
        issuing_distribution_point: None,
        revoked_certs: revoked.iter().map(entry).collect(),
        key_identifier_method: key_id.map_or(KeyIdMethod::Sha256, KeyIdMethod::PreSpecified),
    };
    replace(&path, dir, &list.signed_by(&issuer)?.pem()?)
        .with_context(|| format!("cannot write {}", path.display()))?;
    Ok(Revocations { crl: path, revoked: revoked.len() })
}

/// Serial numbers, each with the time of its revocation.
type Entries = Vec<(Vec<u8>, OffsetDateTime)>;

fn read(path: &Path) -> anyhow::Result<(u64, Entries)> {
    let unreadable = || format!("{} is not a CRL in PEM form", path.display());
    let der = CertificateRevocationListDer::from_pem_file(path).ok().with_context(unreadable)?;
    let (_, list) = x509_parser::parse_x509_crl(&der).ok().with_context(unreadable)?;
    let entries = list
        .iter_revoked_certificates()
        .map(|entry| (entry.raw_serial().to_vec(), entry.revocation_date.to_datetime()));
    let number = list.crl_number().and_then(|number| u32::try_from(number).ok()).unwrap_or(0);
    Ok((number.into(), entries.collect()))
}

fn inspect<T>(path: &Path, look: impl FnOnce(&X509Certificate<'_>) -> T) -> anyhow::Result<T> {
    let chain = read_certificates(path)?;
    let parsed = x509_parser::parse_x509_certificate(&chain[0]).ok();
    Ok(look(&parsed.with_context(|| format!("{} holds no usable certificate", path.display()))?.1))
}

fn key_id(certificate: &X509Certificate<'_>) -> Option<Vec<u8>> {
    certificate.extensions().iter().find_map(|extension| match extension.parsed_extension() {
        ParsedExtension::SubjectKeyIdentifier(id) => Some(id.0.to_vec()),
        _ => None,
    })
}

/// A node that reloads meanwhile reads the old one or the new one, whole.
fn replace(path: &Path, dir: &Path, text: &str) -> std::io::Result<()> {
    let mut file =
        tempfile::Builder::new().permissions(PermissionsExt::from_mode(0o644)).tempfile_in(dir)?;
    file.write_all(text.as_bytes()).and_then(|()| file.as_file().sync_all())?;
    file.persist(path).map(drop).map_err(|error| error.error)
}
