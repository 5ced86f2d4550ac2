//! A configuration with all the files that it names, read and checked.

use std::sync::Arc;

use anyhow::ensure;

use crate::cms::CmsPolicy;
use crate::config::Settings;
use crate::dictionary::Dictionary;
use crate::discovery::Finder;
use crate::home::{EapPolicy, HomeRegime};
use crate::store::Location;
use crate::transport::{HandshakeLimits, Stack};
use crate::x509::{Expiries, Review};

/// A configuration, with all the files and variables that it names read.
pub(crate) struct Loaded {
    pub settings: Settings,
    pub stack: Stack,
    pub dictionary: Arc<Dictionary>,
    /// If any route discovers its peers.
    pub finder: Option<Finder>,
    pub home: Option<HomeRegime>,
    pub cms: Option<Arc<CmsPolicy>>,
}

impl Loaded {
    pub fn new(mut settings: Settings) -> anyhow::Result<Self> {
        settings.resolve_secrets()?;
        let dictionary = Arc::new(settings.dictionary()?);
        let eap = settings.home.as_ref().and_then(|home| home.eap.as_ref());
        let eap = eap.map(|eap| EapPolicy::load(eap, settings.origin())).transpose()?.map(Arc::new);
        let cms =
            settings.cms.as_ref().map(|cms| CmsPolicy::load(cms, settings.origin(), &dictionary));
        Ok(Self {
            stack: settings.stack()?,
            cms: cms.transpose()?.map(Arc::new),
            home: settings.home(&dictionary)?.map(|(policy, location)| HomeRegime {
                policy,
                eap,
                location,
            }),
            dictionary,
            finder: settings.finder()?,
            settings,
        })
    }

    pub fn warnings(&self) -> Vec<String> {
        let is_exposed = matches!(&self.home, Some(HomeRegime { location: Location::Postgres(url), .. }) if url.is_exposed());
        let exposed = "home.store does not verify its server, so passwords may be read on the way; use sslmode=verify-full";
        self.settings
            .warnings()
            .into_iter()
            .chain(is_exposed.then(|| exposed.to_owned()))
            .chain(self.reviews().flat_map(|review| [review.faults, review.warnings].concat()))
            .chain(self.expiries().flat_map(|(section, expiries)| expiries.warnings(section)))
            .collect()
    }

    /// Fails if a peer would refuse one of our certificates. A node only warns of that, since it
    /// may have other work, and must be able to reload a CRL.
    pub fn check_own_certificates(self) -> anyhow::Result<Self> {
        let faults: Vec<_> = self.reviews().flat_map(|review| review.faults).collect();
        ensure!(faults.is_empty(), faults.join("; "));
        Ok(self)
    }

    fn reviews(&self) -> impl Iterator<Item = Review> {
        let of_tls =
            self.stack.credentials.iter().map(|ours| ours.review(&self.settings.tls_purposes()));
        let of_eap = self.home.iter().flat_map(|home| &home.eap).map(|eap| eap.review.clone());
        of_tls.chain(of_eap).chain(self.cms.iter().map(|cms| cms.review()))
    }

    /// By the section that names the files.
    pub(super) fn expiries(&self) -> impl Iterator<Item = (&'static str, Expiries)> {
        let of_eap = self
            .home
            .iter()
            .flat_map(|home| &home.eap)
            .map(|eap| ("home.eap.tls", eap.expiries.clone()));
        self.stack
            .credentials
            .iter()
            .map(|ours| ("tls", ours.expiries()))
            .chain(of_eap)
            .chain(self.cms.iter().map(|cms| ("cms", cms.expiries())))
    }

    pub(super) fn handshakes(&self) -> HandshakeLimits {
        HandshakeLimits {
            count: self.settings.limits.handshakes,
            time: self.settings.timers.handshake,
        }
    }
}
