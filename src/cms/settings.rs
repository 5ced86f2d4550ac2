//! `[cms]`, and the policy that is made of it.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, anyhow};
use serde::Deserialize;

use super::Suite;
use super::credentials::Credentials;
use super::wire::Cover;
use crate::diameter::name::{Name, Pattern, PatternMap};
use crate::diameter::{Header, application, command};
use crate::dictionary::{Dictionary, Origin};
use crate::pki::Directory;
use crate::pki::ocsp::Responder;
use crate::secret::Secret;
use crate::text::{duration, one_or_many};
use crate::x509::{Expiries, Review};

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct CmsSettings {
    pub cert: Option<PathBuf>,
    /// Needed unless `cert` has the key too.
    pub key: Option<PathBuf>,
    /// For those of the files that are encrypted.
    pub password: Option<Secret>,
    pub ca: Option<PathBuf>,
    #[serde(deserialize_with = "one_or_many")]
    pub crl: Vec<PathBuf>,
    /// Where `key` cannot decrypt.
    pub decryption: Option<KeyFiles>,
    /// Others of our realm, for whom partners are to encrypt as well.
    pub recipients: Vec<PathBuf>,
    pub suite: Suite,
    #[serde(deserialize_with = "one_or_many")]
    pub require: Vec<Pattern>,
    #[serde(deserialize_with = "one_or_many")]
    pub prefer: Vec<Pattern>,
    #[serde(deserialize_with = "one_or_many")]
    pub off: Vec<Pattern>,
    #[serde(deserialize_with = "one_or_many")]
    pub encrypt: Vec<String>,
    #[serde(rename = "realm")]
    pub realms: Vec<RealmSettings>,
    /// The peers whose requests we sign, and who may see what we decrypt.
    pub clients: Option<Vec<Pattern>>,
    pub application: u32,
    #[serde(deserialize_with = "duration")]
    pub ttl: Duration,
    #[serde(deserialize_with = "duration")]
    pub clock_tolerance: Duration,
    /// How many messages' keys one key may wrap.
    pub key_reuse: u32,
    pub strict_names: bool,
    pub send_certificates: bool,
    pub ldap: Option<Directory>,
    pub ocsp: OcspDemand,
    pub ocsp_responder: Option<Responder>,
    /// The agent that may set up associations for us.
    pub proxy: Option<Name>,
    pub client_setup: ClientSetup,
}

impl Default for CmsSettings {
    fn default() -> Self {
        let (cert, key, ca, crl, decryption, recipients, suite) = Default::default();
        let (require, prefer, off, realms, clients, ldap, ocsp, ocsp_responder, proxy) =
            Default::default();
        Self {
            cert,
            key,
            password: None,
            ca,
            crl,
            decryption,
            recipients,
            suite,
            require,
            prefer,
            off,
            realms,
            clients,
            ldap,
            ocsp,
            ocsp_responder,
            proxy,
            encrypt: vec![Cover::ALL.to_owned()],
            application: application::CMS,
            ttl: Duration::from_secs(3600),
            clock_tolerance: Duration::from_secs(120),
            key_reuse: 30_000,
            strict_names: false,
            send_certificates: true,
            client_setup: ClientSetup::Pass,
        }
    }
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct KeyFiles {
    pub cert: PathBuf,
    pub key: Option<PathBuf>,
    /// In place of that of `[cms]`.
    pub password: Option<Secret>,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct RealmSettings {
    pub name: Pattern,
    pub suite: Option<Suite>,
    #[serde(default, deserialize_with = "one_or_many")]
    pub encrypt: Vec<String>,
}

/// In the order of OCSP-Request-Flags.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum OcspDemand {
    #[default]
    None,
    Cached,
    Fresh,
}

/// What is done with a DSAR of one of our clients.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum ClientSetup {
    Pass,
    Refuse,
    Offer,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Need {
    Require,
    Prefer,
    Off,
}

impl CmsSettings {
    /// Makes its paths relative to `folder`.
    pub fn locate(&mut self, folder: &Path) {
        let single = [&mut self.cert, &mut self.key, &mut self.ca].into_iter().flatten();
        let mut paths: Vec<_> = single.chain(&mut self.crl).chain(&mut self.recipients).collect();
        let mut passwords = vec![&mut self.password];
        if let Some(KeyFiles { cert, key, password }) = &mut self.decryption {
            paths.extend([cert].into_iter().chain(key));
            passwords.push(password);
        }
        for path in paths {
            *path = folder.join(&*path);
        }
        for password in passwords.into_iter().flatten() {
            password.locate(folder);
        }
    }

    pub fn uses_legacy(&self) -> bool {
        self.suite == Suite::Legacy
            || self.realms.iter().any(|realm| realm.suite == Some(Suite::Legacy))
    }
}

/// What is sent to one realm.
#[derive(Clone)]
pub(super) struct Terms {
    pub suite: Suite,
    pub cover: Arc<Cover>,
}

/// What a reload swaps.
pub(crate) struct CmsPolicy {
    pub(super) settings: CmsSettings,
    pub(super) origin: Origin,
    /// `None` for a client that leaves it all to its proxy.
    pub(super) credentials: Option<Credentials>,
    pub(super) clients: Arc<[Pattern]>,
    needs: PatternMap<Option<Need>>,
    usual_terms: Terms,
    terms: PatternMap<Option<Terms>>,
}

impl CmsPolicy {
    /// Reads the files.
    pub fn load(
        settings: &CmsSettings,
        origin: Origin,
        dictionary: &Arc<Dictionary>,
    ) -> anyhow::Result<Self> {
        let cover = |names: &[String]| {
            Cover::new(names, dictionary)
                .map(Arc::new)
                .map_err(|problem| anyhow!("cms.encrypt: {problem}"))
        };
        let usual_terms = Terms { suite: settings.suite, cover: cover(&settings.encrypt)? };
        let (mut needs, mut terms) = (PatternMap::default(), PatternMap::default());
        for (need, realms) in [
            (Need::Require, &settings.require),
            (Need::Prefer, &settings.prefer),
            (Need::Off, &settings.off),
        ] {
            realms.iter().for_each(|realm| *needs.entry(realm) = Some(need));
        }
        for RealmSettings { name, suite, encrypt } in &settings.realms {
            let cover =
                if encrypt.is_empty() { usual_terms.cover.clone() } else { cover(encrypt)? };
            *terms.entry(name) = Some(Terms { suite: suite.unwrap_or(settings.suite), cover });
        }
        let own_realm = || vec![Pattern::from(origin.realm.clone()).below()];
        Ok(Self {
            credentials: Credentials::load(settings, &origin).context("[cms]")?,
            clients: settings.clients.clone().unwrap_or_else(own_realm).into(),
            settings: settings.clone(),
            origin,
            needs,
            usual_terms,
            terms,
        })
    }

    pub fn expiries(&self) -> Expiries {
        self.credentials.as_ref().map(|ours| ours.expiries.clone()).unwrap_or_default()
    }

    pub fn review(&self) -> Review {
        self.credentials.as_ref().map(|ours| ours.review.clone()).unwrap_or_default()
    }

    pub(super) fn need(&self, realm: &str) -> Need {
        self.needs.find(realm.as_bytes(), |need| *need).unwrap_or(Need::Prefer)
    }

    pub(super) fn terms(&self, realm: &str) -> Terms {
        self.terms.find(realm.as_bytes(), Clone::clone).unwrap_or_else(|| self.usual_terms.clone())
    }

    /// 3GPP has the same command codes in its own applications.
    pub(super) fn is_own_command(&self, header: &Header) -> bool {
        header.application == self.settings.application
            && matches!(
                header.command,
                command::DIAMETER_SECURITY_ASSOCIATION
                    | command::PROXY_DIAMETER_SECURITY_ASSOCIATION
            )
    }

    pub(super) fn is_our_realm(&self, realm: &[u8]) -> bool {
        realm.eq_ignore_ascii_case(self.origin.realm.as_bytes())
    }
}
