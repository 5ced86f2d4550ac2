//! Serves requests in batches: one commit for all that are waiting, and only then the answers.

use std::borrow::Cow;
use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::time::{Duration, Instant};

use anyhow::Context as _;
use jiff::Timestamp;
use zeroize::Zeroizing;

use super::checker::{Checker, Verdict};
use super::subscriber::local_name;
use super::{Policy, accounting, login, sessions};
use crate::diameter::{MessageBuilder, application, avp, command, result};
use crate::dictionary::Refusal;
use crate::routing::Request;
use crate::store::{Access, Location, Store, Tables, Unreachable, User};
use crate::text::Printable;
use crate::throttle::{Throttle, warn_throttled};

const MAX_BATCH: usize = 2048;
/// Each request takes two of PostgreSQL's locks, of which it has some thousands for all.
const MAX_SHARED_BATCH: usize = 256;
/// Between two steps of a sweep, and between two sweeps.
const SWEEP_STEP: Duration = Duration::from_millis(100);
const SWEEP_INTERVAL: Duration = Duration::from_secs(60);
const SWEEP_SIZE: u32 = 5000;
/// Session-Id is a key in the store's indexes.
const MAX_SESSION_ID: usize = 1024;

pub(super) enum Job {
    Serve(Vec<Task>),
    Reconfigure(Arc<Policy>),
    Call(Box<dyn FnOnce(&mut Store) + Send>),
    Stop,
}

pub(super) struct Task {
    pub request: Request,
    pub verdict: Option<Box<Verdict>>,
}

/// What a request is served with.
pub(super) struct Context<'a> {
    pub policy: &'a Policy,
    pub tables: &'a Tables<'a>,
    pub now: Timestamp,
    /// Whether any server of the realm can go on with a session.
    pub is_shared: bool,
}

pub(super) enum Failure {
    Refused(Box<Refused>),
    /// The request is to be served again, once its password has been held against this hash.
    Unchecked(Zeroizing<String>),
    /// Undoes the whole batch.
    Store(anyhow::Error),
}

pub(super) struct Refused {
    refusal: Refusal,
    audience: Audience,
}

/// Who learns the reason for a refusal.
enum Audience {
    Sender,
    /// The log alone gets this.
    Log(&'static str),
    User,
}

impl Failure {
    pub fn keeping_back(refusal: Refusal, detail: &'static str) -> Self {
        Self::Refused(Box::new(Refused { refusal, audience: Audience::Log(detail) }))
    }

    /// With a Reply-Message.
    pub fn telling_user(refusal: Refusal) -> Self {
        Self::Refused(Box::new(Refused { refusal, audience: Audience::User }))
    }
}

impl From<Refusal> for Failure {
    fn from(refusal: Refusal) -> Self {
        Self::Refused(Box::new(Refused { refusal, audience: Audience::Sender }))
    }
}

impl From<anyhow::Error> for Failure {
    fn from(error: anyhow::Error) -> Self {
        Self::Store(error)
    }
}

pub(super) type Outcome = Result<MessageBuilder, Failure>;

pub(super) fn spawn(policy: Arc<Policy>, location: Location) -> anyhow::Result<Sender<Job>> {
    let ((jobs, waiting), (report, started)) = (mpsc::channel(), mpsc::channel());
    let checker = Checker::start(&jobs)?;
    std::thread::Builder::new().name("caliper-home".into()).spawn(move || {
        match open(&location) {
            Err(error) => drop(report.send(Err(error))),
            Ok(store) => {
                let _ = report.send(Ok(()));
                let (refusals, failures) = Default::default();
                Worker {
                    policy,
                    store,
                    checker,
                    caps_are_new: true,
                    swept_to: String::new(),
                    refusals,
                    failures,
                }
                .run(&waiting);
            }
        }
    })?;
    started.recv().context("the home server did not start")??;
    Ok(jobs)
}

fn open(location: &Location) -> anyhow::Result<Store> {
    Store::open(location, User::Server).or_else(|error| {
        if !error.is::<Unreachable>() {
            return Err(error);
        }
        tracing::warn!("{error:#}; requests fail until it is there");
        Store::without_connecting(location, User::Server)
    })
}

struct Worker {
    policy: Arc<Policy>,
    store: Store,
    checker: Checker,
    /// Whether there may be sessions that began before their profile had its cap.
    caps_are_new: bool,
    swept_to: String,
    refusals: Throttle,
    failures: Throttle,
}

impl Worker {
    fn run(mut self, jobs: &Receiver<Job>) {
        let most = if self.store.is_shared() { MAX_SHARED_BATCH } else { MAX_BATCH };
        let (mut sweep_at, mut waiting) = (Instant::now() + SWEEP_INTERVAL, VecDeque::new());
        loop {
            let patience = if waiting.is_empty() {
                sweep_at.saturating_duration_since(Instant::now())
            } else {
                Duration::ZERO
            };
            let first = match jobs.recv_timeout(patience) {
                Err(RecvTimeoutError::Disconnected) => return,
                first => first.ok(),
            };
            for job in first.into_iter().chain(jobs.try_iter()) {
                match job {
                    Job::Serve(tasks) => waiting.extend(tasks),
                    Job::Reconfigure(policy) => {
                        self.caps_are_new |=
                            policy.capped_profiles() != self.policy.capped_profiles();
                        self.policy = policy;
                    }
                    Job::Call(work) => work(&mut self.store),
                    Job::Stop => return,
                }
            }
            if !waiting.is_empty() {
                self.serve_batch(waiting.drain(..most.min(waiting.len())).collect());
            }
            if sweep_at <= Instant::now() {
                self.sweep();
                sweep_at = Instant::now()
                    + if self.swept_to.is_empty() { SWEEP_INTERVAL } else { SWEEP_STEP };
            }
        }
    }

    fn sweep(&mut self) {
        let (from, now) = (std::mem::take(&mut self.swept_to), Timestamp::now().as_second());
        match self.store.transact(Access::WriteUnflushed, |tables| {
            tables.sweep_sessions(&from, SWEEP_SIZE, now)
        }) {
            Ok(last) => self.swept_to = last.unwrap_or_default(),
            Err(error) => self.report(&error),
        }
    }

    fn serve_batch(&mut self, batch: Vec<Task>) {
        if std::mem::take(&mut self.caps_are_new) {
            self.apply_caps();
        }
        let has_record =
            batch.iter().any(|task| task.request.message().header().command == command::ACCOUNTING);
        let (policy, is_shared) = (&*self.policy, self.store.is_shared());
        let committed = self.store.transact(
            if has_record { Access::Write } else { Access::WriteUnflushed },
            |tables| {
                if is_shared {
                    announce(&batch, policy, tables)?;
                }
                let context = Context { policy, tables, now: Timestamp::now(), is_shared };
                let outcome = |task| match serve(task, &context) {
                    Err(Failure::Store(error)) => Err(error),
                    outcome => Ok(outcome),
                };
                batch.iter().map(outcome).collect::<anyhow::Result<Vec<_>>>()
            },
        );
        let requests = batch.into_iter().map(|task| task.request);
        match committed {
            Ok(outcomes) => Request::reply_to_all(
                requests
                    .zip(outcomes)
                    .filter_map(|(request, outcome)| self.answer(request, outcome)),
            ),
            Err(error) => {
                self.report(&error);
                Request::reply_to_all(
                    requests.map(|request| refuse_for_now(request, "the store is not available")),
                );
            }
        }
    }

    fn apply_caps(&mut self) {
        let (capped, now) = (self.policy.capped_profiles(), Timestamp::now().as_second());
        if !capped.is_empty()
            && self.store.write(|tables| tables.count_sessions_under_caps(&capped, now)).is_err()
        {
            self.caps_are_new = true;
        }
    }

    /// `None` for a request that is to come back.
    fn answer(&mut self, request: Request, outcome: Outcome) -> Option<(Request, MessageBuilder)> {
        Some(match outcome {
            Ok(answer) => (request, answer),
            Err(Failure::Refused(refused)) => self.refuse(request, &refused),
            Err(Failure::Unchecked(hash)) => {
                let request = self.checker.check(request, hash)?;
                warn_throttled!(
                    self.failures,
                    Instant::now(),
                    "logins come faster than their password hashes can be checked"
                );
                refuse_for_now(request, "too many passwords are being checked")
            }
            Err(Failure::Store(_)) => refuse_for_now(request, "the store is not available"),
        })
    }

    fn refuse(
        &mut self,
        request: Request,
        Refused { refusal, audience }: &Refused,
    ) -> (Request, MessageBuilder) {
        // A gateway sends an STR for every Stop, whether or not we had the login.
        if refusal.code != result::UNKNOWN_SESSION_ID
            && let Some(suppressed) = self.refusals.admit(Instant::now())
        {
            let user = Printable::of(request.message().get(avp::USER_NAME).unwrap_or_default());
            let from = request.message().get(avp::ORIGIN_HOST).unwrap_or_default();
            let reason =
                if let Audience::Log(detail) = audience { detail } else { &*refusal.reason };
            tracing::info!(suppressed, %user, %from, code = refusal.code, "rejected: {reason}");
        }
        let mut answer = request.refusal(refusal);
        if let Audience::User = audience {
            answer.put(avp::REPLY_MESSAGE, &refusal.reason);
        }
        (request, answer)
    }

    fn report(&mut self, error: &anyhow::Error) {
        warn_throttled!(self.failures, Instant::now(), "the store failed: {error:#}");
    }
}

/// Tells the store whom the batch is about.
fn announce(batch: &[Task], policy: &Policy, tables: &Tables<'_>) -> anyhow::Result<()> {
    let (mut names, mut sessions, mut records) =
        (Vec::<Cow<'_, str>>::new(), Vec::new(), Vec::new());
    for message in batch.iter().map(|task| task.request.message()) {
        let command = message.header().command;
        if command == command::ACCOUNTING { &mut records } else { &mut sessions }
            .extend(message.get(avp::SESSION_ID));
        let user = message.get(avp::USER_NAME).filter(|_| command == command::AA);
        names.extend(user.and_then(|user| local_name(user, &policy.realm).ok()));
    }
    tables.expect(&names.iter().map(|name| &**name).collect::<Vec<_>>(), &sessions, &records)
}

fn serve(task: &Task, context: &Context<'_>) -> Outcome {
    let request = &task.request;
    let (header, avps) = (request.message().header(), request.message().avps());
    if let Some(id) = avps
        .first(avp::SESSION_ID.id())
        .filter(|id| !(1..=MAX_SESSION_ID).contains(&id.data().len()))
    {
        let reason = format!("Session-Id must have 1 to {MAX_SESSION_ID} bytes");
        return Err(Refusal::new(result::INVALID_AVP_VALUE, reason).blame(id).into());
    }
    match (header.command, header.application) {
        (command::AA, application::NASREQ) => login::serve(task, context),
        (command::SESSION_TERMINATION, application::NASREQ) => {
            sessions::terminate(request, context)
        }
        (command::ACCOUNTING, _) => accounting::serve(request, context),
        _ => Err(Refusal::unsupported_command(&header).into()),
    }
}

/// Both codes tell the sender to keep the request and try again: RFC 6733 section 7.1.
fn refuse_for_now(request: Request, reason: &str) -> (Request, MessageBuilder) {
    let code = match request.message().header().command {
        command::ACCOUNTING => result::OUT_OF_SPACE,
        _ => result::TOO_BUSY,
    };
    let answer = request.refusal(&Refusal::new(code, reason));
    (request, answer)
}
