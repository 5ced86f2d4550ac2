//! The home server: logins, sessions and accounting for our own realm.

mod accounting;
mod credentials;
pub(crate) mod import;
mod login;
pub(crate) mod subscriber;
mod termination;
mod worker;

use std::sync::mpsc::Sender;
use std::time::Duration;

use serde::Deserialize;

use crate::diameter::application;
use crate::diameter::name::Name;
use crate::peer::ApplicationId;
use crate::routing::{Application, Request};
use crate::store::Store;
use crate::text::duration;

pub(crate) use accounting::export_record;

/// `[home]`
#[derive(Clone, Debug, Deserialize, PartialEq)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct HomeSettings {
    #[serde(deserialize_with = "duration")]
    pub session_timeout: Duration,
    #[serde(deserialize_with = "duration")]
    pub interim_interval: Option<Duration>,
}

impl Default for HomeSettings {
    fn default() -> Self {
        Self { session_timeout: Duration::from_secs(86_400), interim_interval: None }
    }
}

/// The home server as the node sees it. The work is done on a thread that owns the store.
pub(crate) struct HomeServer {
    /// Bounded by the node, which counts every request that is not yet answered.
    queue: Sender<Request>,
}

impl HomeServer {
    pub fn start(settings: HomeSettings, realm: Name, store: Store) -> anyhow::Result<Self> {
        Ok(Self { queue: worker::spawn(settings, realm, store)? })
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
        // If the thread has gone, dropping the request answers it.
        let _ = self.queue.send(request);
    }
}
