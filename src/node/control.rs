//! What an operator does to a running node, by signal or through the API.

use std::sync::Arc;

use anyhow::{Context, anyhow, ensure};
use jiff::Timestamp;
use tokio::sync::{Mutex, watch};

use super::Loaded;
use super::mailbox::Mailbox;
use super::mobility::Mobility;
use crate::admin::{Control, Demanded, Question, Reloaded, Selection};
use crate::cms::{AssociationStatus, Cms};
use crate::config::{Config, Settings};
use crate::diameter::name::Name;
use crate::gateway::{Gateway, GatewayRegime, GatewayStatus};
use crate::ggsn::Ggsn;
use crate::home::sessions::Demand;
use crate::home::{HomeHandle, Usage};
use crate::mobility::{Binding, MobilityCounts};
use crate::peer::ApplicationId;
use crate::routing::{Explanation, Regime, RouteSettings, Router, Snapshot};
use crate::secret::Secret;
use crate::trace::live::{Hub, Order, Tracer};
use crate::transport::Credentials;
use crate::x509::Expiries;

#[derive(Clone)]
pub(crate) struct Controller {
    pub(super) mailbox: Arc<Mailbox>,
    pub(super) in_force: watch::Sender<Arc<Loaded>>,
    /// The applications of the node's own.
    pub(super) served: Arc<[ApplicationId]>,
    pub(super) one_reload: Arc<Mutex<()>>,
    pub(super) home: Option<HomeHandle>,
    pub(super) mobility: Option<Mobility>,
    pub(super) cms: Option<Arc<Cms>>,
    pub(super) tracers: Hub,
    pub(super) ggsn: Option<Arc<Ggsn>>,
}

impl Controller {
    pub fn in_force(&self) -> Arc<Loaded> {
        self.in_force.borrow().clone()
    }

    pub(super) async fn call<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Router) -> T + Send + 'static,
    ) -> anyhow::Result<T> {
        self.call_gateway(|_, router| work(router)).await
    }

    async fn call_gateway<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Gateway, &mut Router) -> T + Send + 'static,
    ) -> anyhow::Result<T> {
        self.mailbox.call(work).await.context("the node has stopped")
    }

    /// Everything that can go wrong with a reload does so here, before anything has changed.
    fn prepare(&self) -> anyhow::Result<(Loaded, Regime, GatewayRegime)> {
        let running = self.in_force();
        let file =
            running.settings.file.as_ref().context("the node was not started from a file")?;
        let settings = Config::load(file)?.0;
        let fixed = settings.needs_restart_for(&running.settings, !self.served.is_empty());
        ensure!(
            fixed.is_empty(),
            "{}: only a restart can change {}",
            file.display(),
            fixed.join(", ")
        );
        let loaded = Loaded::new(settings)?;
        let regime = loaded.settings.regime(&self.served, &loaded.dictionary)?;
        let gateway_regime = loaded.settings.gateway_regime(loaded.dictionary.clone());
        Ok((loaded, regime, gateway_regime))
    }

    async fn swap(self) -> anyhow::Result<Reloaded> {
        let _alone = self.one_reload.lock().await;
        let controller = self.clone();
        let (mut loaded, regime, gateway_regime) =
            tokio::task::spawn_blocking(move || controller.prepare()).await??;
        // The listeners hold the credentials that the node started with, so those are refilled.
        let credentials = self.in_force().stack.credentials.clone();
        if let Some((shared, new)) = credentials.as_ref().zip(loaded.stack.credentials.as_ref()) {
            shared.replace(new);
        }
        loaded.stack.credentials = credentials.clone();
        let Settings { peers, routes, members, .. } = &loaded.settings;
        let reloaded = Reloaded {
            peers: peers.len(),
            routes: routes.len(),
            members: members.len(),
            warnings: loaded.warnings(),
        };
        self.home.iter().zip(&loaded.home).for_each(|(home, regime)| home.reconfigure(regime));
        self.cms.iter().zip(&loaded.cms).for_each(|(cms, policy)| cms.reconfigure(policy.clone()));
        self.ggsn
            .iter()
            .zip(&loaded.settings.ggsn)
            .for_each(|(ggsn, settings)| ggsn.reconfigure(settings));
        if let Some(mobility) = &self.mobility {
            let settings = loaded.settings.mip.clone();
            mobility.post(|agents| agents.reconfigure(settings));
        }
        self.in_force.send_replace(Arc::new(loaded));
        let trust = credentials.clone();
        self.call_gateway(move |gateway, router| {
            let is_revoked =
                |theirs: &_| trust.as_ref().is_some_and(|ours| ours.has_revoked(theirs));
            gateway.reconfigure(router, gateway_regime, is_revoked);
            router.reconfigure(regime);
        })
        .await?;
        if let Some(credentials) = credentials {
            self.end_revoked_links(&credentials).await?;
        }
        Ok(reloaded)
    }

    async fn end_revoked_links(&self, credentials: &Credentials) -> anyhow::Result<()> {
        let mut links = self.call(|router| router.certificates()).await?;
        links.retain(|(_, certificate)| credentials.has_revoked(certificate));
        self.call(|router| {
            links
                .into_iter()
                .for_each(|(link, _)| router.ended(link, "its certificate has been revoked"))
        })
        .await
    }
}

impl Control for Controller {
    fn token(&self) -> Option<Secret> {
        self.in_force().settings.admin.as_ref()?.token.clone()
    }

    fn expiries(&self) -> Vec<(String, Timestamp)> {
        let named = |(section, Expiries(files)): (&str, Expiries)| {
            let prefix = match section {
                "tls" => "",
                "cms" => "cms_",
                _ => "eap_",
            };
            files.into_iter().map(move |(file, time)| (format!("{prefix}{file}"), time))
        };
        self.in_force().expiries().flat_map(named).collect()
    }

    fn home(&self) -> Option<&HomeHandle> {
        self.home.as_ref()
    }

    fn associations(&self) -> Option<Vec<AssociationStatus>> {
        self.cms.as_ref().map(|cms| cms.associations())
    }

    fn routes(&self) -> Vec<RouteSettings> {
        self.in_force().settings.routes.clone()
    }

    fn realm(&self) -> Name {
        self.in_force().settings.node.realm.clone()
    }

    fn tracer(&self, order: Order) -> Result<Tracer, String> {
        let loaded = self.in_force();
        self.tracers.tracer(order, &loaded.settings.node.identity, loaded.dictionary.clone())
    }

    fn ggsn(&self) -> Option<&Ggsn> {
        self.ggsn.as_deref()
    }

    async fn pool_usage(&self) -> anyhow::Result<Vec<Usage>> {
        let policy = self.in_force().home.as_ref().map(|home| home.policy.clone());
        let Some((home, policy)) = self.home.as_ref().zip(policy) else { return Ok(Vec::new()) };
        home.pool_usage(policy).await
    }

    async fn snapshot(&self) -> anyhow::Result<Snapshot> {
        let mut snapshot = self.call(|router| router.snapshot()).await?;
        if self.home.as_ref().is_some_and(|home| !home.has_store()) {
            snapshot.not_ready.get_or_insert("the store is not available");
        }
        Ok(snapshot)
    }

    async fn radius(&self) -> anyhow::Result<GatewayStatus> {
        self.call_gateway(|gateway, _| gateway.status()).await
    }

    async fn bindings(&self) -> anyhow::Result<Vec<Binding>> {
        let mobility = self
            .mobility
            .as_ref()
            .context("this node is neither a foreign agent nor a home agent")?;
        mobility.call(|agents| agents.bindings()).await
    }

    async fn mobility(&self) -> anyhow::Result<Option<MobilityCounts>> {
        let Some(mobility) = &self.mobility else { return Ok(None) };
        mobility.call(|agents| Some(agents.counts())).await
    }

    /// Once begun it runs to its end, even if the caller stops waiting.
    async fn demand(&self, demand: Demand, selection: Selection) -> anyhow::Result<Vec<Demanded>> {
        let control = self.clone();
        tokio::spawn(async move { control.demand_of_sessions(demand, selection).await }).await?
    }

    async fn set_enabled(&self, identity: String, enabled: bool) -> anyhow::Result<()> {
        let peer = identity.clone();
        self.call(move |router| router.set_enabled(&identity, enabled))
            .await?
            .map_err(|problem| anyhow!(problem))?;
        tracing::info!(%peer, "{} by the operator", if enabled { "enabled" } else { "disabled" });
        Ok(())
    }

    /// Once begun it runs to its end, even if the caller stops waiting.
    async fn reload(&self) -> anyhow::Result<Reloaded> {
        let swap = self.clone().swap();
        let logged = async {
            let outcome = swap.await;
            match &outcome {
                Ok(Reloaded { peers, routes, members, warnings }) => {
                    warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
                    tracing::info!(peers, routes, members, "reloaded");
                }
                Err(error) => tracing::error!("the old configuration stays in force: {error:#}"),
            }
            outcome
        };
        tokio::spawn(logged).await?
    }

    async fn explain(&self, question: Question) -> anyhow::Result<Explanation> {
        let loaded = self.in_force();
        let known = self.snapshot().await?.peers;
        let request = question
            .request(&loaded.settings.origin(), &known, &loaded.dictionary)
            .map_err(|problem| anyhow!(problem))?;
        self.call(move |router| {
            router.explain(question.from.as_deref(), &request, &loaded.dictionary)
        })
        .await
    }
}
