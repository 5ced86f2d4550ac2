//! Certificates whose key never leaves its holder: PKCS #10.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, ensure};
use rcgen::{CertificateSigningRequestParams, SanType};
use serde::Serialize;
use zeroize::Zeroizing;

use super::{Files, MAX_PEM_SIZE, Profile, certify, create, fit_for_node, parameters};
use crate::diameter::name::Name;
use crate::text::{self, Printable};

#[derive(Serialize)]
pub(crate) struct Requested {
    pub request: PathBuf,
    pub key: PathBuf,
}

pub(crate) fn request(dir: &Path, names: &[String]) -> anyhow::Result<Requested> {
    let name = names.first().context("a request needs a name")?;
    let (files, profile) = (Files::of(dir, name), Profile::load(dir)?);
    let request = dir.join(format!("{name}.csr"));
    Files { cert: request.clone(), key: files.key.clone() }.ensure_absent()?;
    std::fs::create_dir_all(dir).with_context(|| format!("cannot create {}", dir.display()))?;
    let key = profile.key.generate()?;
    let text =
        parameters(names.to_vec(), name, profile.validity)?.serialize_request(&key)?.pem()?;
    create(&files.key, 0o600, &Zeroizing::new(key.serialize_pem()))?;
    create(&request, 0o644, &text)?;
    Ok(Requested { request, key: files.key })
}

/// Only the key is taken from the request. The names are the operator's, and must cover those
/// that it asks for.
pub(crate) fn issue_from_request(
    dir: &Path,
    path: &Path,
    (name, aliases): (&Name, &[String]),
    validity: Option<Duration>,
) -> anyhow::Result<PathBuf> {
    let request = CertificateSigningRequestParams::from_pem(&text::read_file(path, MAX_PEM_SIZE)?)
        .with_context(|| {
            format!(
                "{} is not a certificate request in PEM form with a valid signature by an ECDSA key, or an RSA key of 2048 bits or more",
                path.display()
            )
        })?;
    let names: Vec<_> = [name.to_string()].into_iter().chain(aliases.iter().cloned()).collect();
    for asked in &request.params.subject_alt_names {
        let asked = match asked {
            SanType::DnsName(host) => host.to_string(),
            SanType::IpAddress(address) => address.to_string(),
            other => format!("{other:?}"),
        };
        ensure!(
            names.iter().any(|name| name.eq_ignore_ascii_case(&asked)),
            "{} asks for the name {}; give it as NAME or --alias if its sender may have it",
            path.display(),
            Printable::of(&asked)
        );
    }
    let file = Files::of(dir, name).cert;
    Files { cert: file.clone(), key: file.clone() }.ensure_absent()?;
    create(&file, 0o644, &certify(dir, name, names, validity, &request.public_key, fit_for_node)?)?;
    Ok(file)
}
