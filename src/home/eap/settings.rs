//! `[home.eap]`, and what is made of it.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, ensure};
use rustls::ServerConfig;
use rustls::server::danger::ClientCertVerifier;
use rustls::server::{NoServerSessionStorage, WebPkiClientVerifier};
use serde::Deserialize;

use crate::diameter::name::Name;
use crate::dictionary::Origin;
use crate::eap::aka::simless::Group;
use crate::eap::{Inner, Kind, Offer, TlsOffer};
use crate::text::{self, duration};
use crate::transport::{Expiries, TlsFiles};

const MAX_OCSP_SIZE: u64 = 16 << 10;

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct EapSettings {
    pub methods: Vec<Kind>,
    pub inner: Vec<Inner>,
    pub tls: Option<EapTlsSettings>,
    pub notice: Option<String>,
    /// Whether the Accept names the subscriber.
    pub reveal_identity: bool,
    #[serde(deserialize_with = "duration")]
    pub timeout: Duration,
    pub conversations: usize,
    pub packet_size: usize,
    pub network_name: String,
    pub fast_reauthentication: bool,
    pub hss: Option<HssAddress>,
    pub simless: Option<SimlessSettings>,
    /// The serving nodes with which unused vectors are exchanged.
    #[serde(deserialize_with = "text::one_or_many")]
    pub handover: Vec<Name>,
    #[serde(deserialize_with = "duration")]
    pub vector_lifetime: Duration,
}

impl Default for EapSettings {
    fn default() -> Self {
        Self {
            methods: Vec::new(),
            inner: vec![
                Inner::Mschapv2,
                Inner::Gtc,
                Inner::Md5,
                Inner::Otp,
                Inner::Pap,
                Inner::Chap,
            ],
            tls: None,
            notice: None,
            reveal_identity: true,
            timeout: Duration::from_secs(60),
            conversations: 20_000,
            packet_size: 1280,
            network_name: "WLAN".to_owned(),
            fast_reauthentication: true,
            hss: None,
            simless: None,
            handover: Vec::new(),
            vector_lifetime: Duration::from_secs(86_400),
        }
    }
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct EapTlsSettings {
    pub cert: PathBuf,
    pub key: PathBuf,
    /// Of the subscribers' certificates.
    pub ca: Option<PathBuf>,
    #[serde(default, deserialize_with = "text::one_or_many")]
    pub crl: Vec<PathBuf>,
    /// A response for `cert`, to be stapled.
    pub ocsp: Option<PathBuf>,
    #[serde(default = "both_versions")]
    pub versions: Vec<TlsVersion>,
}

#[derive(Clone, Copy, Debug, Deserialize)]
pub(crate) enum TlsVersion {
    #[serde(rename = "1.2")]
    Tls12,
    #[serde(rename = "1.3")]
    Tls13,
}

fn both_versions() -> Vec<TlsVersion> {
    vec![TlsVersion::Tls13, TlsVersion::Tls12]
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct HssAddress {
    pub host: Option<Name>,
    /// Our own if not given.
    pub realm: Option<Name>,
    /// Asked for at a time.
    #[serde(default = "one")]
    pub vectors: u32,
}

fn one() -> u32 {
    1
}

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct SimlessSettings {
    pub group: Group,
    /// From each exchange.
    pub vectors: u32,
    #[serde(deserialize_with = "duration")]
    pub clock_tolerance: Duration,
}

impl Default for SimlessSettings {
    fn default() -> Self {
        Self { group: Group::Modp2048, vectors: 8, clock_tolerance: Duration::from_secs(300) }
    }
}

impl EapSettings {
    pub fn files(&mut self) -> impl Iterator<Item = &mut PathBuf> {
        self.tls.iter_mut().flat_map(|EapTlsSettings { cert, key, ca, crl, ocsp, .. }| {
            [cert, key].into_iter().chain(ca).chain(crl).chain(ocsp)
        })
    }
}

/// What a reload swaps.
pub(crate) struct EapPolicy {
    pub(in crate::home) settings: EapSettings,
    pub(in crate::home) origin: Origin,
    pub(super) offer: Arc<Offer>,
    pub expiries: Expiries,
}

impl EapPolicy {
    /// Reads the files.
    pub fn load(settings: &EapSettings, origin: Origin) -> anyhow::Result<Self> {
        let loaded = settings.tls.as_ref().map(EapTlsSettings::load).transpose();
        let (tls, expiries) = loaded.context("home.eap.tls")?.unzip();
        let offer = Offer {
            methods: settings.methods.clone(),
            inner: settings.inner.clone(),
            notice: settings.notice.clone(),
            server_name: origin.realm.to_string(),
            tls,
            network: settings.network_name.clone(),
            resumes_aka: settings.fast_reauthentication,
            simless: settings.simless.map(|simless| simless.group),
        };
        let (settings, expiries) = (settings.clone(), expiries.unwrap_or_default());
        Ok(Self { settings, origin, offer: Arc::new(offer), expiries })
    }
}

impl EapTlsSettings {
    fn load(&self) -> anyhow::Result<(TlsOffer, Expiries)> {
        let files = TlsFiles::read(&self.cert, &self.key, self.ca.as_deref(), &self.crl)?;
        ensure!(files.has_crl_of_its_own(), "no CRL in crl is from an authority in ca");
        let ocsp =
            self.ocsp.as_ref().map(|path| text::read_bytes(path, MAX_OCSP_SIZE)).transpose()?;
        let versions = self.versions.iter().map(|version| match version {
            TlsVersion::Tls12 => &rustls::version::TLS12,
            TlsVersion::Tls13 => &rustls::version::TLS13,
        });
        let versions: Vec<_> = versions.collect();
        let config = |verifier: Arc<dyn ClientCertVerifier>| {
            let (chain, key) = (files.chain.clone(), files.key.clone_key());
            let mut config = ServerConfig::builder_with_provider(files.provider.clone())
                .with_protocol_versions(&versions)?
                .with_client_cert_verifier(verifier)
                .with_single_cert_with_ocsp(chain, key, ocsp.clone().unwrap_or_default())
                .context(files.mismatch.clone())?;
            // No session is resumed, so each login faces the whole check.
            config.session_storage = Arc::new(NoServerSessionStorage {});
            config.send_tls13_tickets = 0;
            anyhow::Ok(Arc::new(config))
        };
        let mutual = self.ca.as_ref().map(|_| {
            let verifier = WebPkiClientVerifier::builder_with_provider(
                files.roots.clone(),
                files.provider.clone(),
            );
            config(verifier.with_crls(files.crls.clone()).build()?)
        });
        let tunnel = config(WebPkiClientVerifier::no_client_auth())?;
        Ok((TlsOffer { tunnel, mutual: mutual.transpose()? }, files.expiries))
    }
}
