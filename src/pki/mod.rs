//! A small certificate authority, kept in one folder, and the checks on other people's certificates.

mod cert;
mod directory;
pub(crate) mod ocsp;
mod profile;
mod requests;
mod revocation;
mod show;
mod trust;

use std::fs::{self, OpenOptions};
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, ensure};
use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose,
    GeneralSubtree, IsCa, Issuer, KeyPair, KeyUsagePurpose, NameConstraints, PublicKeyData,
    SanType,
};
use serde::Serialize;
use time::OffsetDateTime;
use zeroize::Zeroizing;

use crate::diameter::name::Name;
use crate::text;
use profile::Profile;

pub(crate) use cert::{Cert, RSA};
pub(crate) use directory::Directory;
pub(crate) use requests::{issue_from_request, request};
pub(crate) use revocation::revoke;
pub(crate) use show::show;
pub(crate) use trust::{Chain, Distrust, Standing, Trust};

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

    fn write(self, certificate: &str, key: &KeyPair) -> anyhow::Result<Self> {
        create(&self.key, 0o600, &Zeroizing::new(key.serialize_pem()))?;
        create(&self.cert, 0o644, certificate)?;
        Ok(self)
    }
}

/// With a parent, it is that one's subordinate and may certify only names in these realms.
pub(crate) fn create_authority(
    dir: &Path,
    parent: Option<(&Path, &[Name])>,
) -> anyhow::Result<Files> {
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
    let Some((parent, realms)) = parent else {
        return files.write(&params.self_signed(&key)?.pem(), &key);
    };
    let subtrees = |realm: &Name| {
        [GeneralSubtree::DnsName(realm.to_string()), GeneralSubtree::Rfc822Name(realm.to_string())]
    };
    let permitted_subtrees = realms.iter().flat_map(subtrees).collect();
    params.name_constraints =
        Some(NameConstraints { permitted_subtrees, excluded_subtrees: Vec::new() });
    (params.is_ca, params.use_authority_key_identifier_extension) =
        (IsCa::Ca(BasicConstraints::Constrained(0)), true);
    files.write(&sign_with_chain(parent, &params, &key)?, &key)
}

/// `aliases` are further DNS names or IP addresses.
pub(crate) fn issue(
    dir: &Path,
    name: &Name,
    aliases: &[String],
    validity: Option<Duration>,
) -> anyhow::Result<Files> {
    let names = [name.to_string()].into_iter().chain(aliases.iter().cloned()).collect();
    sign(dir, name, names, validity, fit_for_node)
}

fn fit_for_node(params: &mut CertificateParams, is_rsa: bool) {
    params.key_usages.push(KeyUsagePurpose::ContentCommitment);
    params.key_usages.extend(is_rsa.then_some(KeyUsagePurpose::KeyEncipherment));
    params.extended_key_usages = vec![
        ExtendedKeyUsagePurpose::ServerAuth,
        ExtendedKeyUsagePurpose::ClientAuth,
        ExtendedKeyUsagePurpose::EmailProtection,
    ];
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
    fit_to_use: impl FnOnce(&mut CertificateParams, bool),
) -> anyhow::Result<Files> {
    let files = Files::of(dir, name);
    files.ensure_absent()?;
    let key = Profile::load(dir)?.key.generate()?;
    files.write(&certify(dir, name, hosts, validity, &key, fit_to_use)?, &key)
}

/// `fit_to_use` is told whether the key is RSA.
fn certify(
    dir: &Path,
    name: &str,
    hosts: Vec<String>,
    validity: Option<Duration>,
    key: &impl PublicKeyData,
    fit_to_use: impl FnOnce(&mut CertificateParams, bool),
) -> anyhow::Result<String> {
    let profile = Profile::load(dir)?;
    check_realms(dir, &hosts)?;
    let common_name = &name[..name.floor_char_boundary(MAX_COMMON_NAME)];
    let mut params = parameters(hosts, common_name, validity.unwrap_or(profile.validity))?;
    params.is_ca = IsCa::ExplicitNoCa;
    params.use_authority_key_identifier_extension = true;
    params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
    let rsa = [&rcgen::PKCS_RSA_SHA256, &rcgen::PKCS_RSA_SHA384, &rcgen::PKCS_RSA_SHA512];
    fit_to_use(&mut params, rsa.contains(&key.algorithm()));
    sign_with_chain(dir, &params, key)
}

/// Nobody would accept a subordinate's certificate for a name outside its realms.
fn check_realms(dir: &Path, hosts: &[String]) -> anyhow::Result<()> {
    load_authority(dir)?;
    let realms: Vec<_> = Cert::read_all(&Files::of_authority(dir).cert)?
        .iter()
        .take(1)
        .flat_map(Cert::permitted_domains)
        .collect();
    for host in
        hosts.iter().filter(|host| !realms.is_empty() && host.parse::<std::net::IpAddr>().is_err())
    {
        let name = format!(".{}", host.to_ascii_lowercase());
        ensure!(
            realms.iter().any(|realm| name.ends_with(&format!(".{realm}"))),
            "the CA in {} may certify only names in {}, and {host} is none",
            dir.display(),
            realms.join(", ")
        );
    }
    Ok(())
}

/// In PEM form, and followed by the authority's own certificate unless that is a root.
fn sign_with_chain(
    dir: &Path,
    params: &CertificateParams,
    key: &impl PublicKeyData,
) -> anyhow::Result<String> {
    let (certificate, file) =
        (params.signed_by(key, &load_authority(dir)?)?.pem(), Files::of_authority(dir).cert);
    let is_root = Cert::read_all(&file)?
        .first()
        .is_some_and(|ours| ours.fields().issuer() == ours.fields().subject());
    Ok(if is_root { certificate } else { certificate + &text::read_file(&file, MAX_PEM_SIZE)? })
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
