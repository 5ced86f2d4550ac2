//! A small certificate authority, kept in one folder.

mod profile;
mod revocation;

use std::fs::{self, OpenOptions};
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, ensure};
use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose, IsCa,
    Issuer, KeyPair, KeyUsagePurpose, SanType,
};
use serde::Serialize;
use time::OffsetDateTime;
use zeroize::Zeroizing;

use crate::diameter::name::Name;
use crate::text;
use profile::Profile;

pub(crate) use revocation::revoke;

const CA: &str = "ca";
const MAX_PEM_SIZE: u64 = 1 << 20;
/// For peers whose clocks are behind.
const BACKDATING: Duration = Duration::from_secs(3600);
/// RFC 5280 appendix A.1, ub-common-name.
const MAX_COMMON_NAME: usize = 64;

/// The two files of a certificate.
#[derive(Serialize)]
pub(crate) struct Files {
    pub cert: PathBuf,
    pub key: PathBuf,
}

impl Files {
    pub fn of(dir: &Path, name: &str) -> Self {
        Self { cert: dir.join(format!("{name}.pem")), key: dir.join(format!("{name}.key")) }
    }

    pub fn of_authority(dir: &Path) -> Self {
        Self::of(dir, CA)
    }

    fn ensure_absent(&self) -> anyhow::Result<()> {
        for path in [&self.cert, &self.key] {
            ensure!(
                !path.exists(),
                "{} exists already; move it away to make another, and first revoke a lost one",
                path.display()
            );
        }
        Ok(())
    }

    fn write(self, certificate: &rcgen::Certificate, key: &KeyPair) -> anyhow::Result<Self> {
        create(&self.key, 0o600, &Zeroizing::new(key.serialize_pem()))?;
        create(&self.cert, 0o644, &certificate.pem())?;
        Ok(self)
    }
}

pub(crate) fn create_authority(dir: &Path) -> anyhow::Result<Files> {
    let (files, profile) = (Files::of_authority(dir), Profile::load(dir)?);
    files.ensure_absent()?;
    fs::create_dir_all(dir).with_context(|| format!("cannot create {}", dir.display()))?;
    let key = profile.ca_key.generate()?;
    let mut params = parameters(Vec::new(), &profile.ca_name, profile.ca_validity)?;
    // Two authorities with one name confuse path building where both are trusted.
    let tag = hex::encode(&params.key_identifier(&key)[..4]);
    params.distinguished_name.push(DnType::OrganizationalUnitName, tag);
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    params.key_usages = vec![
        KeyUsagePurpose::KeyCertSign,
        KeyUsagePurpose::CrlSign,
        KeyUsagePurpose::DigitalSignature,
    ];
    files.write(&params.self_signed(&key)?, &key)
}

/// `aliases` are further DNS names or IP addresses.
pub(crate) fn issue(
    dir: &Path,
    name: &Name,
    aliases: &[String],
    validity: Option<Duration>,
) -> anyhow::Result<Files> {
    let names = [name.to_string()].into_iter().chain(aliases.iter().cloned()).collect();
    sign(dir, name, names, validity, |params, key| {
        params.key_usages.push(KeyUsagePurpose::ContentCommitment);
        if key.algorithm() == &rcgen::PKCS_RSA_SHA256 {
            params.key_usages.push(KeyUsagePurpose::KeyEncipherment);
        }
        params.extended_key_usages = vec![
            ExtendedKeyUsagePurpose::ServerAuth,
            ExtendedKeyUsagePurpose::ClientAuth,
            ExtendedKeyUsagePurpose::EmailProtection,
        ];
    })
}

/// For EAP-TLS. The name is an NAI, and goes where RFC 5216 section 5.2 wants it.
pub(crate) fn issue_to_user(
    dir: &Path,
    nai: &str,
    validity: Option<Duration>,
) -> anyhow::Result<Files> {
    let name = SanType::Rfc822Name(nai.try_into().context("a certificate's name must be ASCII")?);
    sign(dir, nai, Vec::new(), validity, |params, _| {
        params.subject_alt_names.push(name);
        params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ClientAuth];
    })
}

fn sign(
    dir: &Path,
    name: &str,
    hosts: Vec<String>,
    validity: Option<Duration>,
    fit_to_use: impl FnOnce(&mut CertificateParams, &KeyPair),
) -> anyhow::Result<Files> {
    let (files, profile) = (Files::of(dir, name), Profile::load(dir)?);
    let issuer = load_authority(dir)?;
    files.ensure_absent()?;
    let key = profile.key.generate()?;
    let common_name = &name[..name.floor_char_boundary(MAX_COMMON_NAME)];
    let mut params = parameters(hosts, common_name, validity.unwrap_or(profile.validity))?;
    params.is_ca = IsCa::ExplicitNoCa;
    params.use_authority_key_identifier_extension = true;
    params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
    fit_to_use(&mut params, &key);
    files.write(&params.signed_by(&key, &issuer)?, &key)
}

fn load_authority(dir: &Path) -> anyhow::Result<Issuer<'static, KeyPair>> {
    let files = Files::of_authority(dir);
    let dir = dir.display();
    ensure!(
        files.cert.exists(),
        "there is no CA in {dir}; make one with `caliper pki init --dir {dir}`"
    );
    let key = KeyPair::from_pem(&Zeroizing::new(text::read_file(&files.key, MAX_PEM_SIZE)?))
        .with_context(|| format!("{} holds no usable private key", files.key.display()))?;
    Issuer::from_ca_cert_pem(&text::read_file(&files.cert, MAX_PEM_SIZE)?, key)
        .with_context(|| format!("{} holds no usable certificate", files.cert.display()))
}

fn parameters(
    names: Vec<String>,
    common_name: &str,
    validity: Duration,
) -> anyhow::Result<CertificateParams> {
    let mut params = CertificateParams::new(names)?;
    params.distinguished_name = DistinguishedName::new();
    params.distinguished_name.push(DnType::CommonName, common_name);
    params.not_before = OffsetDateTime::now_utc() - BACKDATING;
    params.not_after = OffsetDateTime::now_utc() + validity;
    Ok(params)
}

fn create(path: &Path, mode: u32, text: &str) -> anyhow::Result<()> {
    (OpenOptions::new().write(true).create_new(true).mode(mode).open(path))
        .and_then(|mut file| file.write_all(text.as_bytes()).and_then(|()| file.sync_all()))
        .with_context(|| format!("cannot write {}", path.display()))
}
