//! Our own keys and certificates, and the authorities that we trust.

use anyhow::{Context, anyhow, ensure};
use jiff::Timestamp;

use super::settings::{CmsSettings, KeyFiles};
use super::syntax::{Decrypter, Signer};
use super::vetting::check_strict_name;
use super::{CmsPolicy, lies_in, no_association};
use crate::dictionary::{Origin, Refusal};
use crate::pki::{Cert, Chain, Trust};
use crate::transport::{Expiries, TlsFiles};

const MAX_RECIPIENTS: usize = 6;

pub(super) struct Credentials {
    pub signer: Signer,
    pub decrypter: Decrypter,
    pub trust: Trust,
    /// All that we present, the signer's first.
    pub own: Vec<(Cert, Chain)>,
    pub expiries: Expiries,
}

impl Credentials {
    pub fn load(
        settings: &CmsSettings,
        Origin { host, realm }: &Origin,
    ) -> anyhow::Result<Option<Self>> {
        let (Some(cert), Some(key), Some(ca)) = (&settings.cert, &settings.key, &settings.ca)
        else {
            return Ok(None);
        };
        let (files, trust) =
            (TlsFiles::read(cert, key, Some(ca), &settings.crl)?, Trust::load(ca, &settings.crl)?);
        ensure!(
            lies_in(host, realm),
            "{host} can speak only for a realm that it lies in, and {realm} is none"
        );
        if settings.strict_names {
            check_strict_name(host, realm).map_err(|problem| anyhow!(problem))?;
        }
        let validated = |path: &std::path::Path, is_ours: bool| {
            let (all, name) = (Cert::read_all(path)?, path.display());
            let chain = trust
                .validate(&all[0], &all[1..], Timestamp::now())
                .map_err(|problem| anyhow!("{name} {problem}"))?;
            ensure!(
                !is_ours || all[0].names_host(host),
                "{name} does not have {host} among its DNS names"
            );
            ensure!(
                all[0].names().iter().any(|name| lies_in(name, realm)),
                "{name} has no name in {realm}"
            );
            Ok((all[0].clone(), chain))
        };
        let mut own = vec![validated(cert, true)?];
        let signer = Signer::new(own[0].0.clone(), &files.key).context(files.mismatch.clone())?;
        ensure!(
            signer.cert.is_rsa() || !settings.uses_legacy(),
            "the legacy suite needs an RSA key"
        );
        let other_files = settings.decryption.as_ref().map(|KeyFiles { cert, key }| {
            own.push(validated(cert, true)?);
            TlsFiles::read(cert, key, None, &[])
        });
        let other_files = other_files.transpose()?;
        let (receiver, its_files) =
            (own[own.len() - 1].0.clone(), other_files.as_ref().unwrap_or(&files));
        ensure!(
            receiver.may_receive_keys(),
            "only an RSA certificate for key encipherment can receive keys; give one as decryption = {{ cert, key }}"
        );
        ensure!(
            other_files.is_none() || !signer.cert.may_receive_keys() || signer.cert == receiver,
            "cert can receive keys itself, so leave decryption out"
        );
        let decrypter =
            Decrypter::new(receiver, &its_files.key).context(its_files.mismatch.clone())?;
        ensure!(
            settings.recipients.len() <= MAX_RECIPIENTS,
            "there may be {MAX_RECIPIENTS} recipients at most"
        );
        for path in &settings.recipients {
            own.push(validated(path, false)?);
            ensure!(
                own[own.len() - 1].0.may_receive_keys(),
                "{} cannot receive keys",
                path.display()
            );
        }
        Ok(Some(Self { signer, decrypter, trust, own, expiries: files.expiries }))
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
