//! The home server: logins, sessions and accounting for our own realm.

mod accounting;
mod checker;
mod credentials;
mod eap;
pub(crate) mod export;
mod grant;
mod guesses;
mod handover;
pub(crate) mod import;
mod leases;
mod login;
mod mip;
mod outcome;
mod password_hash;
mod pools;
mod repeats;
mod reply;
pub(crate) mod report;
pub(crate) mod sessions;
mod settings;
mod simless;
pub(crate) mod subscriber;
mod swx;
mod worker;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::Sender;

use std::time::Instant;

use anyhow::Context;
use tokio::sync::{Mutex, oneshot};

use crate::diameter::application;
use crate::dictionary::Origin;
use crate::peer::ApplicationId;
use crate::routing::{Application, Originate, Request};
use crate::store::{Location, Store};
use eap::EapServer;
use worker::{Job, Task};

#[cfg(test)]
pub(crate) use worker::SteppedHome;

pub(crate) use eap::{EapCounts, EapPolicy, EapSettings};
pub(crate) use mip::MipSettings;
pub(crate) use password_hash::Scheme;
pub(crate) use pools::Usage;
pub(crate) use settings::{HomeSettings, Policy};
pub(crate) use swx::{MAX_CARD_VECTORS, MAX_SIMLESS_VECTORS, SWX};

/// What the home server goes by.
#[derive(Clone)]
pub(crate) struct HomeRegime {
    pub policy: Arc<Policy>,
    pub eap: Option<Arc<EapPolicy>>,
    pub location: Location,
}

/// The home server as the router sees it. The work is done on a thread that owns the store, and
/// that ends when this is dropped.
pub(crate) struct HomeServer {
    handle: HomeHandle,
    /// The applications that it serves only if it is configured to.
    optional: Vec<ApplicationId>,
    gathered: Vec<Task>,
}

/// The same, as the operator reaches it.
#[derive(Clone)]
pub(crate) struct HomeHandle {
    /// Bounded by the node, which counts every request that is not yet answered.
    jobs: Sender<Job>,
    eap: Option<EapServer>,
    has_store: Arc<AtomicBool>,
    /// With until when it will do.
    usage: Arc<Mutex<(Instant, Vec<Usage>)>>,
}

impl HomeServer {
    /// A database that is away is no reason not to start, but one that refuses us is.
    pub fn start(
        regime: &HomeRegime,
        origin: Origin,
        originate: &Originate,
    ) -> anyhow::Result<(Self, HomeHandle)> {
        let has_store = Arc::new(AtomicBool::new(true));
        let jobs = worker::spawn(
            regime.policy.clone(),
            regime.location.clone(),
            has_store.clone(),
            origin,
            originate.clone(),
        )?;
        let eap = regime.eap.as_ref().map(|policy| EapServer::start(policy, &jobs, originate));
        let handle = HomeHandle {
            eap: eap.transpose()?,
            jobs,
            has_store,
            usage: Arc::new((Instant::now(), Vec::new()).into()),
        };
        let HomeSettings { eap, hss, mip, .. } = &regime.policy.settings;
        let mobile_ip = [ApplicationId::auth, ApplicationId::accounting]
            .map(|id| mip.as_ref().map(|_| id(application::MOBILE_IPV4)));
        let optional = [
            eap.as_ref().map(|_| ApplicationId::auth(application::EAP)),
            hss.as_ref().map(|_| SWX),
            eap.as_ref()
                .filter(|eap| !eap.handover.is_empty())
                .map(|_| ApplicationId::auth(application::VECTOR_HANDOVER)),
        ];
        let optional = optional.into_iter().chain(mobile_ip).flatten().collect();
        Ok((Self { handle: handle.clone(), optional, gathered: Vec::new() }, handle))
    }
}

impl Application for HomeServer {
    fn ids(&self) -> Vec<ApplicationId> {
        let always = [
            ApplicationId::auth(application::NASREQ),
            ApplicationId::accounting(application::BASE_ACCOUNTING),
        ];
        always.into_iter().chain(self.optional.iter().copied()).collect()
    }

    fn handle(&mut self, request: Request) {
        match &self.handle.eap {
            Some(eap) if EapServer::is_wanted_by(request.message()) => eap.handle(request),
            _ => self.gathered.push(Task::new(request)),
        }
    }

    fn flush(&mut self) {
        if !self.gathered.is_empty() {
            // If the thread has gone, dropping the requests answers them.
            let _ = self.handle.jobs.send(Job::Serve(self.gathered.drain(..).collect()));
        }
    }
}

impl Drop for HomeServer {
    fn drop(&mut self) {
        let _ = self.handle.jobs.send(Job::Stop);
        self.handle.eap.iter().for_each(EapServer::stop);
    }
}

impl HomeHandle {
    pub fn reconfigure(&self, regime: &HomeRegime) {
        let _ = self.jobs.send(Job::Reconfigure(regime.policy.clone()));
        self.eap.iter().zip(&regime.eap).for_each(|(eap, policy)| eap.reconfigure(policy));
    }

    /// Takes the Origin-State-Id of a peer whose restart ends its sessions.
    pub fn note_peer_state(&self, peer: &str, state_id: u32) {
        let noticed_ms = jiff::Timestamp::now().as_millisecond();
        let _ = self.jobs.send(Job::PeerState(peer.to_owned(), state_id, noticed_ms));
    }

    /// Whether its last transaction went through.
    pub fn has_store(&self) -> bool {
        self.has_store.load(Ordering::Relaxed)
    }

    pub fn eap_counts(&self) -> Option<&EapCounts> {
        self.eap.as_ref().map(|eap| &*eap.counts)
    }

    /// Counting holds up requests, so it is given a hundredth of the time at most.
    pub async fn pool_usage(&self, policy: Arc<Policy>) -> anyhow::Result<Vec<Usage>> {
        let mut known = self.usage.lock().await;
        if policy.pools.is_empty() {
            return Ok(Vec::new());
        }
        if known.0 <= Instant::now() {
            let count = move |store: &mut Store| {
                let (started, now) = (Instant::now(), jiff::Timestamp::now().as_second());
                let usage = store.read(|tables| policy.pool_usage(tables, now))?;
                Ok((started + 100 * started.elapsed(), usage))
            };
            *known = self.with_store(count).await?;
        }
        Ok(known.1.clone())
    }

    /// Runs `work` between two batches of requests.
    pub async fn with_store<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Store) -> anyhow::Result<T> + Send + 'static,
    ) -> anyhow::Result<T> {
        let (reply, outcome) = oneshot::channel();
        let _ = self.jobs.send(Job::Call(Box::new(move |store| drop(reply.send(work(store))))));
        outcome.await.context("the home server has stopped")?
    }
}
