//! The home server: logins, sessions and accounting for our own realm.

mod accounting;
mod checker;
mod credentials;
pub(crate) mod export;
mod grant;
pub(crate) mod import;
mod login;
mod password_hash;
mod reply;
pub(crate) mod report;
pub(crate) mod sessions;
mod settings;
pub(crate) mod subscriber;
mod worker;

use std::sync::Arc;
use std::sync::mpsc::Sender;

use anyhow::Context;
use tokio::sync::oneshot;

use crate::diameter::application;
use crate::peer::ApplicationId;
use crate::routing::{Application, Request};
use crate::store::{Location, Store};
use worker::{Job, Task};

pub(crate) use settings::{HomeSettings, Policy};

/// The home server as the router sees it. The work is done on a thread that owns the store, and
/// that ends when this is dropped.
pub(crate) struct HomeServer {
    jobs: Sender<Job>,
    gathered: Vec<Task>,
}

/// The same, as the operator reaches it.
#[derive(Clone)]
pub(crate) struct HomeHandle {
    /// Bounded by the node, which counts every request that is not yet answered.
    jobs: Sender<Job>,
}

impl HomeServer {
    /// A database that is away is no reason not to start, but one that refuses us is.
    pub fn start(policy: Arc<Policy>, location: Location) -> anyhow::Result<(Self, HomeHandle)> {
        let jobs = worker::spawn(policy, location)?;
        Ok((Self { jobs: jobs.clone(), gathered: Vec::new() }, HomeHandle { jobs }))
    }
}

impl Application for HomeServer {
    fn ids(&self) -> Vec<ApplicationId> {
        vec![
            ApplicationId::auth(application::NASREQ),
            ApplicationId::accounting(application::BASE_ACCOUNTING),
        ]
    }

    fn handle(&mut self, request: Request) {
        self.gathered.push(Task { request, verdict: None });
    }

    fn flush(&mut self) {
        if !self.gathered.is_empty() {
            // If the thread has gone, dropping the requests answers them.
            let _ = self.jobs.send(Job::Serve(self.gathered.drain(..).collect()));
        }
    }
}

impl Drop for HomeServer {
    fn drop(&mut self) {
        let _ = self.jobs.send(Job::Stop);
    }
}

impl HomeHandle {
    pub fn reconfigure(&self, policy: Arc<Policy>) {
        let _ = self.jobs.send(Job::Reconfigure(policy));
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
