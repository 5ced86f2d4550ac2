//! Certificates whose key never leaves its holder: PKCS #10.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, ensure};
use rcgen::{CertificateSigningRequestParams, SanType, SubjectPublicKeyInfo};
use serde::Serialize;
use x509_parser::prelude::{FromDer, X509CertificationRequest};

use super::authority::parameters;
use super::folder::{create, create_folder, create_key, ensure_absent};
use super::profile::Profile;
use super::{Authority, Files};
use crate::diameter::name::Name;
use crate::text::Printable;
use crate::x509::CertFile;

#[derive(Serialize)]
pub(crate) struct Requested {
    pub request: PathBuf,
    pub key: PathBuf,
}

pub(crate) fn request(dir: &Path, names: &[String]) -> anyhow::Result<Requested> {
    let name = names.first().context("a request needs a name")?;
    let (files, profile) = (Files::of(dir, name), Profile::load(dir)?);
    let request = dir.join(format!("{name}.csr"));
    ensure_absent(&request).and_then(|()| ensure_absent(&files.key))?;
    create_folder(dir)?;
    let key = profile.key.generate()?;
    let mut params = parameters(names.to_vec(), name, profile.validity)?;
    params.serial_number = None;
    let text = params.serialize_request(&key)?.pem()?;
    create_key(&files.key, &key)?;
    create(&request, &text)?;
    Ok(Requested { request, key: files.key })
}

impl Authority {
    /// Only the key is taken from the request. The names are the operator's, and must cover those
    /// that it asks for.
    pub fn issue_from_request(
        &self,
        path: &Path,
        name: &Name,
        aliases: &[String],
        validity: Option<Duration>,
    ) -> anyhow::Result<PathBuf> {
        let der = CertFile::read(path, None)?.request()?;
        let request = CertificateSigningRequestParams::from_der(&der[..].into()).with_context(|| {
            format!(
                "{} is not a certificate request with a valid signature by an ECDSA key, or an RSA key of 2048 bits or more",
                path.display()
            )
        })?;
        for asked in &request.params.subject_alt_names {
            let asked = match asked {
                SanType::DnsName(host) => host.to_string(),
                SanType::IpAddress(address) => address.to_string(),
                other => format!("{other:?}"),
            };
            ensure!(
                name.eq_ignore_ascii_case(&asked)
                    || aliases.iter().any(|alias| alias.eq_ignore_ascii_case(&asked)),
                "{} asks for the name {}; give it as NAME or --alias if its sender may have it",
                path.display(),
                Printable::of(&asked)
            );
        }
        // rcgen's own `public_key` takes the curve from the signature's hash, which may not fit.
        let (_, parsed) = X509CertificationRequest::from_der(&der)?;
        let key =
            SubjectPublicKeyInfo::from_der(parsed.certification_request_info.subject_pki.raw)?;
        let file = Files::of(&self.dir, name).cert;
        ensure_absent(&file)?;
        create(&file, &self.certify_node(name, aliases, validity, &key)?)?;
        Ok(file)
    }
}
