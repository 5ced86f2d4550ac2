//! The Diameter EAP application: RFC 4072. Conversations live on threads of their own, which do
//! the TLS. What they need of the store, they ask of the home server's worker.

mod counts;
mod desk;
mod one_time;
mod settings;
mod sims;
mod supply;
mod table;
mod talker;

use std::sync::Arc;
use std::sync::mpsc::Sender;

use aws_lc_rs::digest;

use super::worker;
use crate::diameter::values::auth_request_type::AUTHORIZE_ONLY;
use crate::diameter::{Message, avp, command};
use crate::routing::{Originate, Request};
use talker::{Job, Talker};

pub(crate) use counts::EapCounts;
pub(super) use desk::{Desk, Inquiry, Report};
pub(super) use one_time::spend as spend_one_time_password;
pub(crate) use settings::{EapPolicy, EapSettings};
pub(super) use sims::{card_of, draw_vectors};
pub(super) use supply::{Fetched, usable_stock};

const MAX_THREADS: usize = 16;
/// Conversations fall to the threads by chance, so each needs room for many.
const MIN_CONVERSATIONS_OF_THREAD: usize = 1024;

/// The threads end at [`stop`](Self::stop).
#[derive(Clone)]
pub(super) struct EapServer {
    /// Bounded by the node, which counts every request that is not yet answered.
    talkers: Vec<Sender<Job>>,
    pub counts: Arc<EapCounts>,
}

impl EapServer {
    pub fn start(
        policy: &Arc<EapPolicy>,
        worker: &Sender<worker::Job>,
        originate: &Originate,
    ) -> std::io::Result<Self> {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let threads = (policy.settings.conversations / MIN_CONVERSATIONS_OF_THREAD)
            .min(cores)
            .clamp(1, MAX_THREADS);
        let counts = Arc::new(EapCounts::default());
        let spawn = |_| {
            Talker::spawn(
                policy.clone(),
                threads,
                worker.clone(),
                originate.clone(),
                counts.clone(),
            )
        };
        Ok(Self { talkers: (0..threads).map(spawn).collect::<Result<_, _>>()?, counts })
    }

    /// An empty payload that asks for authorisation alone is no EAP-Start: section 2.3.
    pub fn is_wanted_by(request: &Message) -> bool {
        matches!(request.header().command, command::AA | command::DIAMETER_EAP)
            && request.get(avp::EAP_PAYLOAD).is_some_and(|payload| {
                !payload.is_empty() || request.get(avp::AUTH_REQUEST_TYPE) != Some(AUTHORIZE_ONLY)
            })
    }

    /// If the thread has gone, dropping the request answers it.
    pub fn handle(&self, request: Request) {
        let key = conversation_of(&request);
        let _ = self.talkers[key as usize % self.talkers.len()].send(Job::Serve(key, request));
    }

    pub fn reconfigure(&self, policy: &Arc<EapPolicy>) {
        self.talkers.iter().for_each(|talker| drop(talker.send(Job::Reconfigure(policy.clone()))));
    }

    pub fn stop(&self) {
        self.talkers.iter().for_each(|talker| drop(talker.send(Job::Stop)));
    }
}

/// The key of a request's conversation: its Session-Id (section 2.8.5) and its verified sender, so
/// that another cannot step in for the last round and collect the key. A RADIUS client may come
/// through any gateway of its realm.
fn conversation_of(request: &Request) -> u128 {
    let sender = request.sender();
    let host = sender.radius_client().is_none().then(|| sender.host());
    let names = [sender.member(), Some(sender.realm()), host, sender.radius_client()];
    let mut hash = digest::Context::new(&digest::SHA256);
    hash.update(&[sender.is_proved().into()]);
    for name in names.map(|name| name.unwrap_or_default().to_ascii_lowercase()) {
        hash.update(&name.len().to_be_bytes());
        hash.update(name.as_bytes());
    }
    hash.update(request.message().get(avp::SESSION_ID).unwrap_or_default().as_bytes());
    hash.finish().as_ref().first_chunk().copied().map_or(0, u128::from_be_bytes)
}
