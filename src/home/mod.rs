//! The home server: logins, sessions and accounting for our own realm.

mod accounting;
mod credentials;
pub(crate) mod import;
mod login;
pub(crate) mod subscriber;
mod termination;
mod worker;

use std::sync::mpsc::{SyncSender, TrySendError};
use std::time::Duration;

use serde::Deserialize;

use crate::diameter::name::Name;
use crate::diameter::{application, result};
use crate::peer::ApplicationId;
use crate::routing::{Application, Request};
use crate::store::Store;
use crate::text::duration;

pub(crate) use accounting::export_record;

/// `[home]`
#[derive(Clone, Debug, Deserialize)]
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
    queue: SyncSender<Request>,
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
        if let Err(TrySendError::Full(request)) = self.queue.try_send(request) {
            request.reject(result::TOO_BUSY, "too many requests are waiting for the store");
        }
    }
}
