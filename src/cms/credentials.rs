//! Our own keys and certificates, and the authorities that we trust.

use std::path::Path;

use anyhow::{Context, anyhow, ensure};
use jiff::Timestamp;

use super::settings::CmsSettings;
use super::syntax::{Decrypter, Signer};
use super::vetting::check_strict_name;
use super::{CmsPolicy, lies_in, no_association};
use crate::dictionary::{Origin, Refusal};
use crate::x509::{Cert, CertFile, Expiries, Identity, Purpose, Review, Trust};

const MAX_RECIPIENTS: usize = 6;

/// From a certificate's issuer up to one of our authorities.
pub(super) type Chain = Vec<Cert>;

pub(super) struct Credentials {
    pub signer: Signer,
    pub decrypter: Decrypter,
    pub trust: Trust,
    /// All that we present, the signer's first.
    pub own: Vec<(Cert, Chain)>,
    pub expiries: Expiries,
    pub review: Review,
}

impl Credentials {
    pub fn load(
        settings: &CmsSettings,
        Origin { host, realm }: &Origin,
    ) -> anyhow::Result<Option<Self>> {
        let (Some(cert), Some(ca)) = (&settings.cert, &settings.ca) else { return Ok(None) };
        let password = settings.password.as_ref();
        let trust = Trust::load(ca, &settings.crl, password)?;
        let signing = Identity::load(cert, settings.key.as_deref(), password, &trust)?;
        ensure!(
            lies_in(host, realm),
            "{host} can speak only for a realm that it lies in, and {realm} is none"
        );
        if settings.strict_names {
            check_strict_name(host, realm).map_err(|problem| anyhow!(problem))?;
        }
        let validated = |file: &Path, leaf: &Cert, others: &[Cert]| {
            let name = file.display();
            let path = trust
                .validate(leaf, others, &Purpose::Cms, Timestamp::now())
                .map_err(|problem| anyhow!("{name} {problem}"))?;
            ensure!(
                leaf.names().iter().any(|name| lies_in(name, realm)),
                "{name} has no name in {realm}"
            );
            Ok((leaf.clone(), path.issuers().to_vec()))
        };
        let validated_as_ours = |Identity { file, leaf, chain, .. }: &Identity| {
            ensure!(
                leaf.names_host(host),
                "{} does not have {host} among its DNS names",
                file.display()
            );
            validated(file, leaf, chain)
        };
        let unusable = |ours: &Identity| format!("cannot use the key of {}", ours.file.display());
        let mut own = vec![validated_as_ours(&signing)?];
        let signer =
            Signer::new(signing.leaf.clone(), &signing.key).with_context(|| unusable(&signing))?;
        ensure!(
            signer.cert.is_rsa() || !settings.uses_legacy(),
            "the legacy suite needs an RSA key"
        );
        let decrypting = settings.decryption.as_ref().map(|files| {
            Identity::load(
                &files.cert,
                files.key.as_deref(),
                files.password.as_ref().or(password),
                &trust,
            )
        });
        let decrypting = decrypting.transpose()?;
        own.extend(decrypting.as_ref().map(validated_as_ours).transpose()?);
        let receiving = decrypting.as_ref().unwrap_or(&signing);
        let receiver = receiving.leaf.clone();
        ensure!(
            receiver.may_receive_keys(),
            "only an RSA certificate for key encipherment can receive keys; give one as decryption = {{ cert, key }}"
        );
        ensure!(
            decrypting.is_none() || !signer.cert.may_receive_keys() || signer.cert == receiver,
            "cert can receive keys itself, so leave decryption out"
        );
        let decrypter =
            Decrypter::new(receiver, &receiving.key).with_context(|| unusable(receiving))?;
        ensure!(
            settings.recipients.len() <= MAX_RECIPIENTS,
            "there may be {MAX_RECIPIENTS} recipients at most"
        );
        for path in &settings.recipients {
            let all = CertFile::read(path, password)?.certificates()?;
            let leaf = all.iter().find(|cert| !cert.is_authority()).unwrap_or(&all[0]);
            own.push(validated(path, leaf, &all)?);
            ensure!(
                own[own.len() - 1].0.may_receive_keys(),
                "{} cannot receive keys",
                path.display()
            );
        }
        let sent = own.iter().flat_map(|(cert, chain)| [cert].into_iter().chain(between(chain)));
        let (expiries, mut review) = (Expiries::new(sent, &trust), Review::default());
        review.add_trust(&trust, "cms");
        Ok(Some(Self { signer, decrypter, trust, own, expiries, review }))
    }

    /// Those between our certificates and their authorities.
    pub fn intermediates(&self) -> impl Iterator<Item = &Cert> {
        self.own.iter().flat_map(|(_, chain)| between(chain))
    }
}

/// A chain without its top.
pub(super) fn between(chain: &Chain) -> &[Cert] {
    chain.split_last().map_or(&[], |(_, rest)| rest)
}

impl CmsPolicy {
    pub(super) fn ours(&self) -> Result<&Credentials, Refusal> {
        self.credentials
            .as_ref()
            .ok_or_else(|| no_association(format!("{} has no CMS certificate", self.origin.host)))
    }
}
