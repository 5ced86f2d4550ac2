//! Makes an authority, and issues certificates with it.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, anyhow, ensure};
use jiff::Timestamp;
use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose,
    GeneralSubtree, IsCa, Issuer, KeyPair, KeyUsagePurpose, NameConstraints, PublicKeyData,
    SanType, SerialNumber,
};
use time::OffsetDateTime;

use super::folder::{Files, create_folder};
use super::profile::Profile;
use crate::diameter::name::Name;
use crate::random;
use crate::secret::Secret;
use crate::x509::{Cert, Distrust, Identity, Purpose, Trust};

/// For peers whose clocks are behind.
pub(super) const BACKDATING: Duration = Duration::from_secs(3600);
/// RFC 5280 appendix A.1, ub-common-name.
const MAX_COMMON_NAME: usize = 64;

/// The authority of one folder, with its key read.
pub(crate) struct Authority {
    pub(super) dir: PathBuf,
    pub(super) cert: Cert,
    /// The intermediates above it.
    chain: Vec<Cert>,
    pub(super) issuer: Issuer<'static, KeyPair>,
    pub(super) profile: Profile,
}

/// With a parent, it is that one's subordinate and may certify only names in these realms.
pub(crate) fn create_authority(
    dir: &Path,
    parent: Option<(&Authority, &[Name])>,
) -> anyhow::Result<Files> {
    let (files, profile) = (Files::of_authority(dir), Profile::load(dir)?);
    files.ensure_absent()?;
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
    let certificate = match parent {
        None => params.self_signed(&key)?.pem(),
        Some((parent, realms)) => {
            ensure!(
                parent.cert.may_have_subordinates(),
                "the CA in {} may have no CA below it",
                parent.dir.display()
            );
            // For e-mail addresses, a base without a leading dot leaves out the sub-realms.
            let subtrees = |realm: &Name| {
                [
                    GeneralSubtree::DnsName(realm.to_string()),
                    GeneralSubtree::Rfc822Name(realm.to_string()),
                    GeneralSubtree::Rfc822Name(format!(".{realm}")),
                ]
            };
            let permitted_subtrees = realms.iter().flat_map(subtrees).collect();
            params.name_constraints =
                Some(NameConstraints { permitted_subtrees, excluded_subtrees: Vec::new() });
            params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
            params.use_authority_key_identifier_extension = true;
            parent.with_chain(&Cert::parse(params.signed_by(&key, &parent.issuer)?.der())?)?
        }
    };
    create_folder(dir)?;
    files.write(&certificate, &key)
}

impl Authority {
    /// `password` is for a key that has been encrypted.
    pub fn open(dir: &Path, password: Option<&Secret>) -> anyhow::Result<Self> {
        let (files, shown) = (Files::of_authority(dir), dir.display());
        ensure!(
            files.cert.exists(),
            "there is no CA in {shown}; make one with `caliper pki init --dir {shown}`"
        );
        let Identity { leaf: cert, mut chain, key, .. } =
            Identity::load(&files.cert, Some(&files.key), password, &Trust::default())?;
        chain.retain(|issuer| !issuer.is_root());
        let key = KeyPair::try_from(&*key)
            .with_context(|| format!("cannot sign with {}", files.key.display()))?;
        let issuer = Issuer::from_ca_cert_der(cert.der(), key)
            .with_context(|| format!("{} holds no usable certificate", files.cert.display()))?;
        Ok(Self { dir: dir.to_owned(), cert, chain, issuer, profile: Profile::load(dir)? })
    }

    /// `aliases` are further DNS names or IP addresses.
    pub fn issue(
        &self,
        name: &Name,
        aliases: &[String],
        validity: Option<Duration>,
    ) -> anyhow::Result<Files> {
        self.issue_with_new_key(name, |key| self.certify_node(name, aliases, validity, key))
    }

    /// For EAP-TLS. The name is an NAI, and goes where RFC 5216 section 5.2 wants it.
    pub fn issue_to_user(&self, nai: &str, validity: Option<Duration>) -> anyhow::Result<Files> {
        let mut params = self.leaf_parameters(nai, Vec::new(), validity)?;
        let name = nai.try_into().context("a certificate's name must be ASCII")?;
        params.subject_alt_names.push(SanType::Rfc822Name(name));
        params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ClientAuth];
        self.issue_with_new_key(nai, |key| self.certify(&params, key))
    }

    fn issue_with_new_key(
        &self,
        name: &str,
        certify: impl FnOnce(&KeyPair) -> anyhow::Result<String>,
    ) -> anyhow::Result<Files> {
        let files = Files::of(&self.dir, name);
        files.ensure_absent()?;
        let key = self.profile.key.generate()?;
        files.write(&certify(&key)?, &key)
    }

    pub(super) fn certify_node(
        &self,
        name: &Name,
        aliases: &[String],
        validity: Option<Duration>,
        key: &impl PublicKeyData,
    ) -> anyhow::Result<String> {
        let hosts = [name.to_string()].into_iter().chain(aliases.iter().cloned()).collect();
        let mut params = self.leaf_parameters(name, hosts, validity)?;
        let rsa = [&rcgen::PKCS_RSA_SHA256, &rcgen::PKCS_RSA_SHA384, &rcgen::PKCS_RSA_SHA512];
        params.key_usages.push(KeyUsagePurpose::ContentCommitment);
        params
            .key_usages
            .extend(rsa.contains(&key.algorithm()).then_some(KeyUsagePurpose::KeyEncipherment));
        params.extended_key_usages = vec![
            ExtendedKeyUsagePurpose::ServerAuth,
            ExtendedKeyUsagePurpose::ClientAuth,
            ExtendedKeyUsagePurpose::EmailProtection,
        ];
        self.certify(&params, key)
    }

    fn leaf_parameters(
        &self,
        name: &str,
        hosts: Vec<String>,
        validity: Option<Duration>,
    ) -> anyhow::Result<CertificateParams> {
        let common_name = &name[..name.floor_char_boundary(MAX_COMMON_NAME)];
        let mut params = parameters(hosts, common_name, validity.unwrap_or(self.profile.validity))?;
        params.is_ca = IsCa::ExplicitNoCa;
        params.use_authority_key_identifier_extension = true;
        params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        Ok(params)
    }

    fn certify(
        &self,
        params: &CertificateParams,
        key: &impl PublicKeyData,
    ) -> anyhow::Result<String> {
        self.with_chain(&Cert::parse(params.signed_by(key, &self.issuer)?.der())?)
    }

    /// Gives a new certificate in PEM form, followed by this authority's chain unless it is a root.
    /// Fails for one that nobody would accept, such as one for a name outside our realms.
    pub(super) fn with_chain(&self, issued: &Cert) -> anyhow::Result<String> {
        let ours: Vec<_> = [&self.cert].into_iter().chain(&self.chain).cloned().collect();
        let time = Timestamp::now().min(issued.expires());
        match Trust::new(ours.clone(), Vec::new()).validate(issued, &[], &Purpose::Cms, time) {
            Ok(_) | Err(Distrust::AuthorityAsLeaf) => {}
            Err(problem) => {
                return Err(anyhow!(
                    "the CA in {} cannot issue a certificate that {problem}",
                    self.dir.display()
                ));
            }
        }
        let sent = ours.iter().filter(|cert| !cert.is_root());
        Ok([issued].into_iter().chain(sent).map(Cert::to_pem).collect())
    }

    /// Keeps other commands from changing the folder's records until it is dropped.
    pub(super) fn lock(&self) -> anyhow::Result<File> {
        let file = File::open(Files::of_authority(&self.dir).key)?;
        file.lock()?;
        Ok(file)
    }
}

pub(super) fn parameters(
    names: Vec<String>,
    common_name: &str,
    validity: Duration,
) -> anyhow::Result<CertificateParams> {
    let mut params = CertificateParams::new(names)?;
    params.distinguished_name = DistinguishedName::new();
    params.distinguished_name.push(DnType::CommonName, common_name);
    params.not_before = OffsetDateTime::now_utc() - BACKDATING;
    params.not_after = OffsetDateTime::now_utc() + validity;
    // rcgen would derive the serial number from the key, which two certificates may share.
    let mut serial = random::bytes::<16>();
    serial[0] = serial[0] & 0x3f | 0x40;
    params.serial_number = Some(SerialNumber::from_slice(&serial));
    Ok(params)
}
