//! `[home.eap]`, and what is made of it.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, ensure};
use jiff::Timestamp;
use serde::Deserialize;

use crate::diameter::name::Name;
use crate::dictionary::Origin;
use crate::eap::aka::simless::Group;
use crate::eap::{Inner, Kind, Offer, TlsOffer};
use crate::pki::ocsp;
use crate::secret::Secret;
use crate::text::{self, duration};
use crate::x509::{Expiries, Identity, Purpose, Review, TlsEnd, Trust};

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
    /// Needed unless `cert` has the key too.
    pub key: Option<PathBuf>,
    /// For those of the files that are encrypted.
    pub password: Option<Secret>,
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
    /// Makes its paths relative to `folder`.
    pub fn locate(&mut self, folder: &Path) {
        let Some(EapTlsSettings { cert, key, ca, crl, ocsp, password, .. }) = &mut self.tls else {
            return;
        };
        for path in [cert].into_iter().chain(key).chain(ca).chain(crl).chain(ocsp) {
            *path = folder.join(&*path);
        }
        if let Some(password) = password {
            password.locate(folder);
        }
    }
}

/// What a reload swaps.
pub(crate) struct EapPolicy {
    pub(in crate::home) settings: EapSettings,
    pub(in crate::home) origin: Origin,
    pub(super) offer: Arc<Offer>,
    pub expiries: Expiries,
    pub review: Review,
}

impl EapPolicy {
    /// Reads the files.
    pub fn load(settings: &EapSettings, origin: Origin) -> anyhow::Result<Self> {
        let loaded = settings.tls.as_ref().map(EapTlsSettings::load).transpose();
        let (tls, findings) = loaded.context("home.eap.tls")?.unzip();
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
        let (expiries, review) = findings.unwrap_or_default();
        Ok(Self { settings: settings.clone(), origin, offer: Arc::new(offer), expiries, review })
    }
}

impl EapTlsSettings {
    fn load(&self) -> anyhow::Result<(TlsOffer, (Expiries, Review))> {
        let password = self.password.as_ref();
        let trust = self.ca.as_ref().map(|ca| Trust::load(ca, &self.crl, password));
        let trust = trust.transpose()?.unwrap_or_default();
        ensure!(trust.has_crl_of_an_authority(), "no CRL in crl is from an authority in ca");
        let identity = Identity::load(&self.cert, self.key.as_deref(), password, &trust)?;
        let ocsp =
            self.ocsp.as_ref().map(|path| text::read_bytes(path, MAX_OCSP_SIZE)).transpose()?;
        let versions = self.versions.iter().map(|version| match version {
            TlsVersion::Tls12 => &rustls::version::TLS12,
            TlsVersion::Tls13 => &rustls::version::TLS13,
        });
        let findings = (
            Expiries::new(identity.certificates(), &trust),
            review(&identity, &trust, ocsp.as_deref()),
        );
        let end = TlsEnd::new(&identity, ocsp, &versions.collect::<Vec<_>>());
        Ok((TlsOffer { end, trust: Arc::new(trust) }, findings))
    }
}

/// `trust` is for the subscribers' certificates, so ours need not lead to it.
fn review(ours: &Identity, trust: &Trust, stapled: Option<&[u8]>) -> Review {
    let (mut review, file, now) = (Review::default(), ours.file.display(), Timestamp::now());
    review.add_identity(ours, trust, &[Purpose::EapServer], now);
    review.add_trust(trust, "home.eap.tls");
    if !ours.leaf.has_extended_key_usage() {
        review
            .warnings
            .push(format!("{file} has no extended key usage, and Windows requires serverAuth"));
    }
    let issuer =
        ours.chain.iter().chain(&trust.authorities).find(|issuer| ours.leaf.is_issued_by(issuer));
    if let Some(Err(error)) =
        stapled.map(|response| ocsp::check_own(response, &ours.leaf, issuer, now))
    {
        review.faults.push(format!("a peer that asks for OCSP would refuse {file}: {error:#}"));
    }
    review
}
