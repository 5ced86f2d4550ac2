//! Serves requests in batches: one commit for all that are waiting, and only then the answers.

use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::time::{Duration, Instant};

use jiff::Timestamp;

use super::{HomeSettings, accounting, login, termination};
use crate::diameter::name::Name;
use crate::diameter::{MessageBuilder, application, avp, command, result};
use crate::dictionary::Refusal;
use crate::routing::Request;
use crate::store::{Store, Tables};
use crate::text::Printable;
use crate::throttle::{Throttle, warn_throttled};

const MAX_BATCH: usize = 2048;
const SWEEP_INTERVAL: Duration = Duration::from_secs(10);
const SWEEP_SIZE: u32 = 10_000;
/// Session-Id is a key in the store's indexes.
const MAX_SESSION_ID: usize = 1024;

/// What a request is served with.
pub(super) struct Context<'a> {
    pub settings: &'a HomeSettings,
    pub realm: &'a str,
    pub tables: &'a Tables<'a>,
    pub now: Timestamp,
}

pub(super) enum Failure {
    Refused {
        refusal: Refusal,
        /// For the log, where the sender must not be told.
        detail: Option<&'static str>,
    },
    /// Undoes the whole batch.
    Store(anyhow::Error),
}

impl From<Refusal> for Failure {
    fn from(refusal: Refusal) -> Self {
        Self::Refused { refusal, detail: None }
    }
}

impl From<anyhow::Error> for Failure {
    fn from(error: anyhow::Error) -> Self {
        Self::Store(error)
    }
}

pub(super) type Outcome = Result<MessageBuilder, Failure>;

pub(super) fn spawn(
    settings: HomeSettings,
    realm: Name,
    store: Store,
) -> std::io::Result<Sender<Request>> {
    let (queue, requests) = mpsc::channel();
    let worker = Worker {
        settings,
        realm,
        store,
        refusals: Throttle::default(),
        failures: Throttle::default(),
    };
    std::thread::Builder::new().name("caliper-home".into()).spawn(move || worker.run(&requests))?;
    Ok(queue)
}

struct Worker {
    settings: HomeSettings,
    realm: Name,
    store: Store,
    refusals: Throttle,
    failures: Throttle,
}

impl Worker {
    fn run(mut self, requests: &Receiver<Request>) {
        let mut sweep_at = Instant::now() + SWEEP_INTERVAL;
        loop {
            match requests.recv_timeout(sweep_at.saturating_duration_since(Instant::now())) {
                Ok(first) => self.serve_batch(
                    [first].into_iter().chain(requests.try_iter()).take(MAX_BATCH).collect(),
                ),
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => return,
            }
            if sweep_at <= Instant::now() && self.sweep() < SWEEP_SIZE as usize {
                sweep_at = Instant::now() + SWEEP_INTERVAL;
            }
        }
    }

    fn sweep(&mut self) -> usize {
        let now = Timestamp::now().as_second();
        let swept = self.store.write(|tables| tables.remove_expired_sessions(now, SWEEP_SIZE));
        swept.inspect_err(|error| self.report(error)).unwrap_or(0)
    }

    fn serve_batch(&mut self, batch: Vec<Request>) {
        let committed = self.store.write(|tables| {
            let context = Context {
                settings: &self.settings,
                realm: &self.realm,
                tables,
                now: Timestamp::now(),
            };
            let outcome = |request| match serve(request, &context) {
                Ok(answer) => Ok(Ok(answer)),
                Err(Failure::Refused { refusal, detail }) => Ok(Err((refusal, detail))),
                Err(Failure::Store(error)) => Err(error),
            };
            batch.iter().map(outcome).collect::<anyhow::Result<Vec<_>>>()
        });
        match committed {
            Ok(outcomes) => {
                for (request, outcome) in batch.into_iter().zip(outcomes) {
                    match outcome {
                        Ok(answer) => request.reply(answer),
                        Err((refusal, detail)) => self.refuse(request, &refusal, detail),
                    }
                }
            }
            Err(error) => {
                self.report(&error);
                batch.into_iter().for_each(refuse_for_now);
            }
        }
    }

    fn refuse(&mut self, request: Request, refusal: &Refusal, detail: Option<&str>) {
        if let Some(suppressed) = self.refusals.admit(Instant::now()) {
            let user = Printable::of(request.message().get(avp::USER_NAME).unwrap_or_default());
            let from = request.message().get(avp::ORIGIN_HOST).unwrap_or_default();
            let reason = detail.unwrap_or(&refusal.reason);
            tracing::info!(suppressed, %user, %from, code = refusal.code, "rejected: {reason}");
        }
        request.refuse(refusal);
    }

    fn report(&mut self, error: &anyhow::Error) {
        warn_throttled!(self.failures, Instant::now(), "the store failed: {error:#}");
    }
}

fn serve(request: &Request, context: &Context<'_>) -> Outcome {
    let (header, avps) = (request.message().header(), request.message().avps());
    if let Some(id) = avps
        .first(avp::SESSION_ID.id())
        .filter(|id| !(1..=MAX_SESSION_ID).contains(&id.data().len()))
    {
        let reason = format!("Session-Id must have 1 to {MAX_SESSION_ID} bytes");
        return Err(Refusal::new(result::INVALID_AVP_VALUE, reason).blame(id).into());
    }
    match (header.command, header.application) {
        (command::AA, application::NASREQ) => login::serve(request, context),
        (command::SESSION_TERMINATION, application::NASREQ) => termination::serve(request, context),
        (command::ACCOUNTING, _) => accounting::serve(request, context),
        _ => Err(Refusal::unsupported_command(&header).into()),
    }
}

/// Both codes tell the sender to keep the request and try again: RFC 6733 section 7.1.
fn refuse_for_now(request: Request) {
    let code = match request.message().header().command {
        command::ACCOUNTING => result::OUT_OF_SPACE,
        _ => result::TOO_BUSY,
    };
    request.reject(code, "the store is not available");
}
