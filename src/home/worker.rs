//! Serves requests in batches: one commit for all that are waiting, and only then the answers.

use std::borrow::Cow;
use std::cell::RefCell;
use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::time::{Duration, Instant};

use anyhow::Context as _;
use jiff::Timestamp;

use super::checker::{Checker, Claimant, Verdict};
use super::eap::{Desk, Inquiry, Report};
use super::leases::{Agent, Releases, Returned};
use super::mip::{self, Courier, Flight};
use super::outcome::{Context, Failure, Outcome, Refused};
use super::sessions::{Abort, Demand};
use super::subscriber::local_name;
use super::{Policy, accounting, handover, login, sessions, swx};
use crate::diameter::{Avps, MessageBuilder, application, avp, command, result};
use crate::dictionary::{Origin, Refusal};
use crate::routing::{Errand, Originate, RepeatCount, Request};
use crate::store::{Access, Expected, Location, Store, Unreachable, User};
use crate::text::Printable;
use crate::throttle::{Throttle, warn_throttled};

const MAX_BATCH: usize = 2048;
/// Each request takes up to three of PostgreSQL's locks, of which it has some thousands for all.
const MAX_SHARED_BATCH: usize = 256;
/// Between two steps of a sweep, and between two sweeps.
const SWEEP_STEP: Duration = Duration::from_millis(100);
const SWEEP_INTERVAL: Duration = Duration::from_secs(60);
const SWEEP_SIZE: u32 = 5000;
/// Between two looks at a store that has failed.
const PROBE_INTERVAL: Duration = Duration::from_secs(1);

const NO_STORE: &str = "the store is not available";
const OVERDUE: &str = "the request has waited too long";
const TOO_MANY_HASHES: &str = "too many passwords are being checked";

pub(super) enum Job {
    Serve(Vec<Task>),
    Inquire(Box<Inquiry>),
    Reconfigure(Arc<Policy>),
    Call(Box<dyn FnOnce(&mut Store) + Send>),
    /// A peer's identity, its Origin-State-Id, and when that was seen in Unix milliseconds.
    PeerState(String, u32, i64),
    Stop,
}

pub(super) struct Task {
    pub request: Request,
    pub verdict: Option<Box<Verdict>>,
    pub flight: Option<Box<Flight>>,
    pub from_dhcp: Option<Box<Returned>>,
}

impl Task {
    pub fn new(request: Request) -> Self {
        Self { request, verdict: None, flight: None, from_dhcp: None }
    }
}

/// `has_store` follows whether the last transaction went through.
pub(super) fn spawn(
    policy: Arc<Policy>,
    location: Location,
    has_store: Arc<AtomicBool>,
    origin: Origin,
    originate: Originate,
) -> anyhow::Result<Sender<Job>> {
    let ((jobs, waiting), (report, started)) = (mpsc::channel(), mpsc::channel());
    let checker = Checker::start(&jobs)?;
    let dhcp = policy
        .settings
        .dhcp_relay
        .map(Agent::start)
        .transpose()?
        .map(|agent| (agent, jobs.clone()));
    let own_jobs = jobs.clone();
    std::thread::Builder::new().name("caliper-home".into()).spawn(move || {
        match open(&location, &has_store) {
            Err(error) => drop(report.send(Err(error))),
            Ok(store) => {
                let _ = report.send(Ok(()));
                let worker = Worker::new(policy, store, checker, origin, originate, own_jobs);
                Worker { dhcp, has_store, ..worker }.run(&waiting);
            }
        }
    })?;
    started.recv().context("the home server did not start")??;
    Ok(jobs)
}

fn open(location: &Location, has_store: &AtomicBool) -> anyhow::Result<Store> {
    Store::open(location, User::Server).or_else(|error| {
        if !error.is::<Unreachable>() {
            return Err(error);
        }
        tracing::warn!("{error:#}; requests fail until it is there");
        has_store.store(false, Ordering::Relaxed);
        Store::without_connecting(location, User::Server)
    })
}

struct Worker {
    policy: Arc<Policy>,
    store: Store,
    checker: Checker,
    courier: Arc<Courier>,
    origin: Origin,
    originate: Originate,
    clock: Box<dyn Fn() -> Timestamp>,
    /// The Origin-State-Ids that have yet to be stored, by peer, each with when it was seen.
    peer_states: BTreeMap<String, (u32, i64)>,
    /// The ASRs that committed transactions have called for.
    aborts: Vec<Abort>,
    /// With the way back to us.
    dhcp: Option<(Agent, Sender<Job>)>,
    has_store: Arc<AtomicBool>,
    desk: Desk,
    /// Whether there may be sessions that began before their profile had its cap.
    caps_are_new: bool,
    swept_to: String,
    refusals: Throttle,
    failures: Throttle,
}

impl Worker {
    /// With no DHCP, and on the system's clock. `jobs` leads back to the worker.
    fn new(
        policy: Arc<Policy>,
        store: Store,
        checker: Checker,
        origin: Origin,
        originate: Originate,
        jobs: Sender<Job>,
    ) -> Self {
        Self {
            policy,
            store,
            checker,
            courier: Courier::new(origin.clone(), originate.clone(), jobs),
            origin,
            originate,
            clock: Box::new(Timestamp::now),
            peer_states: BTreeMap::new(),
            aborts: Vec::new(),
            dhcp: None,
            has_store: Arc::default(),
            desk: Desk::default(),
            caps_are_new: true,
            swept_to: String::new(),
            refusals: Throttle::default(),
            failures: Throttle::default(),
        }
    }

    fn run(mut self, jobs: &Receiver<Job>) {
        let most = if self.store.is_shared() { MAX_SHARED_BATCH } else { MAX_BATCH };
        let (mut waiting, mut inquiries) = (VecDeque::new(), VecDeque::new());
        let mut swept_at = Instant::now();
        loop {
            let pause = match self.has_store.load(Ordering::Relaxed) {
                false => PROBE_INTERVAL,
                true if self.swept_to.is_empty() => SWEEP_INTERVAL,
                true => SWEEP_STEP,
            };
            let is_idle = waiting.is_empty() && inquiries.is_empty();
            let patience =
                if is_idle { pause.saturating_sub(swept_at.elapsed()) } else { Duration::ZERO };
            let first = match jobs.recv_timeout(patience) {
                Err(RecvTimeoutError::Disconnected) => return,
                first => first.ok(),
            };
            for job in first.into_iter().chain(jobs.try_iter()) {
                match job {
                    Job::Serve(tasks) => waiting.extend(tasks),
                    Job::Inquire(inquiry) => inquiries.push_back(inquiry),
                    Job::Reconfigure(policy) => {
                        self.caps_are_new |=
                            policy.capped_profiles() != self.policy.capped_profiles();
                        self.policy = policy;
                    }
                    Job::Call(work) => work(&mut self.store),
                    Job::PeerState(peer, id, ms) => drop(self.peer_states.insert(peer, (id, ms))),
                    Job::Stop => return,
                }
            }
            self.store_peer_states();
            if !(waiting.is_empty() && inquiries.is_empty())
                && std::mem::take(&mut self.caps_are_new)
            {
                self.apply_caps();
            }
            if !waiting.is_empty() {
                self.serve_batch(waiting.drain(..most.min(waiting.len())).collect());
            }
            if !inquiries.is_empty() {
                self.serve_inquiries(inquiries.drain(..most.min(inquiries.len())).collect());
            }
            if swept_at.elapsed() >= pause {
                self.sweep();
                swept_at = Instant::now();
            }
        }
    }

    fn sweep(&mut self) {
        let (from, now) = (std::mem::take(&mut self.swept_to), (self.clock)().as_second());
        let swept = self.store.transact(Access::WriteUnflushed, |tables| {
            tables.sweep_stocks(SWEEP_SIZE, now)?;
            tables.sweep_sessions(&from, SWEEP_SIZE, now)
        });
        self.swept_to = self.note(swept).flatten().unwrap_or_default();
    }

    /// One transaction, in which only the store's own failure undoes the work of the others.
    fn transact<I, T>(
        &mut self,
        access: Access,
        batch: &[I],
        announce: impl FnOnce(&Desk, &Context<'_>) -> anyhow::Result<()>,
        mut serve: impl FnMut(&mut Desk, &I, &Context<'_>, Instant) -> Result<T, Failure>,
    ) -> Option<Vec<Result<T, Failure>>> {
        let (policy, desk, is_shared) = (&*self.policy, &mut self.desk, self.store.is_shared());
        let (releases, aborts, clock) = (Releases::default(), RefCell::default(), &self.clock);
        let committed = self.store.transact(access, |tables| {
            let context = || Context {
                policy,
                tables,
                now: clock(),
                is_shared,
                request: None,
                from_dhcp: None,
                releases: &releases,
                aborts: &aborts,
            };
            if is_shared {
                announce(desk, &context())?;
            }
            let (context, now) = (context(), Instant::now());
            let outcome = |item| match serve(desk, item, &context, now) {
                Err(Failure::Store(error)) => Err(error),
                outcome => Ok(outcome),
            };
            batch.iter().map(outcome).collect()
        });
        if let (Ok(_), Some((agent, _))) = (&committed, &self.dhcp) {
            agent.release(releases);
        }
        if committed.is_ok() {
            self.aborts.append(&mut aborts.borrow_mut());
        }
        self.note(committed)
    }

    /// To be called after the answers, so that a gateway knows a session before its ASR comes.
    fn send_aborts(&mut self) {
        for Abort { session, account, reason } in std::mem::take(&mut self.aborts) {
            if let Some(suppressed) = self.refusals.admit(Instant::now()) {
                let (user, id) = (Printable::of(&session.subscriber), Printable::of(&session.id));
                tracing::info!(suppressed, %user, session = %id, "disconnecting a session: {reason}");
            }
            let mut request = session.request(Demand::Disconnect, &self.origin);
            if !account.is_empty() {
                request.put(avp::ACCT_SESSION_ID, &account);
            }
            let repeat = Some(RepeatCount::default());
            (self.originate)(
                Errand { request, via: session.via, patience: None, repeat },
                Box::new(drop),
            );
        }
    }

    /// They stay until the store has taken them.
    fn store_peer_states(&mut self) {
        if self.peer_states.is_empty() {
            return;
        }
        let states: Vec<_> = self.peer_states.clone().into_iter().collect();
        let stored = self.transact(
            Access::Write,
            &states,
            |_, context| {
                context.tables.expect(&Expected { has_restart: true, ..Expected::default() })
            },
            |_, (peer, (id, ms)), context, _| {
                Ok(sessions::end_after_peer_restart(peer, *id, *ms, context)?)
            },
        );
        if stored.is_some() {
            self.peer_states.clear();
        }
    }

    fn serve_batch(&mut self, batch: Vec<Task>) {
        let must_last = |task: &Task| {
            matches!(
                task.request.message().header().command,
                command::ACCOUNTING | command::MULTIMEDIA_AUTH | command::VECTOR_HANDOVER
            ) || mip::concludes(task)
        };
        let access = if !self.policy.pools.is_empty() || batch.iter().any(must_last) {
            Access::Write
        } else {
            Access::WriteUnflushed
        };
        let outcomes = self.transact(
            access,
            &batch,
            |_, context| announce(&batch, context),
            |_, task, context, now| {
                let (request, from_dhcp) = (Some(&task.request), task.from_dhcp.as_deref());
                serve(task, &Context { request, from_dhcp, ..*context }, now)
            },
        );

        match outcomes {
            Some(outcomes) => Request::reply_to_all(
                batch
                    .into_iter()
                    .zip(outcomes)
                    .filter_map(|(task, outcome)| self.answer(task, outcome)),
            ),
            None => {
                Request::reply_to_all(batch.into_iter().map(|Task { request, flight, .. }| {
                    flight.iter().for_each(|flight| self.courier.take_back(flight));
                    refuse_for_now(request, NO_STORE)
                }))
            }
        }
        self.send_aborts();
    }

    #[expect(clippy::vec_box, reason = "they travel on in their boxes")]
    fn serve_inquiries(&mut self, batch: Vec<Box<Inquiry>>) {
        let unavailable = |reason: &str| Report::Unavailable(reason.to_owned());
        let access = self
            .desk
            .prepare(&batch, !self.policy.pools.is_empty(), &mut self.store)
            .map_err(|error| self.note::<()>(Err(error)));
        let reports = access.ok().and_then(|access| {
            self.transact(
                access,
                &batch,
                |desk, context| desk.announce(&batch, context),
                |desk, inquiry, context, now| match inquiry.request.is_overdue(now) {
                    true => Ok(unavailable(OVERDUE)),
                    false => desk.serve(inquiry, context),
                },
            )
        });
        let mut reports = reports.into_iter().flatten();
        for inquiry in batch {
            match reports.next() {
                Some(Ok(report)) => inquiry.report(report),
                Some(Err(Failure::Slow(chore))) => {
                    if let Some(Claimant::Eap(inquiry)) =
                        self.checker.take(Claimant::Eap(inquiry), chore)
                    {
                        inquiry.report(unavailable(TOO_MANY_HASHES));
                    }
                }
                Some(Err(Failure::NeedsDhcp(errand))) if let Some((agent, jobs)) = &self.dhcp => {
                    let (mut inquiry, jobs) = (inquiry, jobs.clone());
                    agent.run(*errand, move |returned| {
                        inquiry.from_dhcp = Some(returned);
                        drop(jobs.send(Job::Inquire(inquiry)));
                    });
                }
                _ => inquiry.report(unavailable(NO_STORE)),
            }
        }
        self.send_aborts();
    }

    fn apply_caps(&mut self) {
        let (capped, now) = (self.policy.capped_profiles(), (self.clock)().as_second());
        if !capped.is_empty()
            && self.store.write(|tables| tables.count_sessions_under_caps(&capped, now)).is_err()
        {
            self.caps_are_new = true;
        }
    }

    /// `None` for a request that is to come back.
    fn answer(
        &mut self,
        Task { request, verdict, flight, .. }: Task,
        outcome: Outcome,
    ) -> Option<(Request, MessageBuilder)> {
        match (flight, &outcome) {
            (Some(flight), Ok(_)) => self.courier.abort_replaced(&flight),
            (Some(flight), Err(_)) => self.courier.take_back(&flight),
            (None, _) => {}
        }
        Some(match outcome {
            Ok(answer) => (request, answer),
            Err(Failure::Refused(refused)) => self.refuse(request, *refused),
            Err(Failure::Away(flight)) => {
                self.courier.dispatch(request, flight);
                return None;
            }
            Err(Failure::Slow(chore)) => {
                let Claimant::Login(request) =
                    self.checker.take(Claimant::Login(request), chore)?
                else {
                    return None;
                };
                warn_throttled!(
                    self.failures,
                    Instant::now(),
                    "logins come faster than their password hashes can be checked"
                );
                refuse_for_now(request, TOO_MANY_HASHES)
            }
            Err(Failure::NeedsDhcp(errand)) if let Some((agent, jobs)) = &self.dhcp => {
                let (task, jobs) = (Task { verdict, ..Task::new(request) }, jobs.clone());
                agent.run(*errand, move |returned| {
                    drop(jobs.send(Job::Serve(vec![Task { from_dhcp: Some(returned), ..task }])))
                });
                return None;
            }
            Err(Failure::Store(_) | Failure::NeedsDhcp(_)) => refuse_for_now(request, NO_STORE),
        })
    }

    fn refuse(&mut self, request: Request, refused: Refused) -> (Request, MessageBuilder) {
        let refusal = &refused.refusal;
        // A gateway sends an STR for every Stop, whether or not we had the login.
        if refusal.code != result::UNKNOWN_SESSION_ID
            && let Some(suppressed) = self.refusals.admit(Instant::now())
        {
            let user = Printable::of(request.message().get(avp::USER_NAME).unwrap_or_default());
            let from = request.message().get(avp::ORIGIN_HOST).unwrap_or_default();
            let reason = refused.reason_for_log();
            tracing::info!(suppressed, %user, %from, code = refusal.code, "rejected: {reason}");
        }
        let mut answer = request.refusal(refusal);
        if refused.is_for_user()
            && request.message().header().application != application::MOBILE_IPV4
        {
            answer.put(avp::REPLY_MESSAGE, &refusal.reason);
        }
        Avps::new(&refused.further.into_bytes()).iter().for_each(|avp| _ = answer.copy(avp));
        (request, answer)
    }

    fn note<T>(&mut self, outcome: anyhow::Result<T>) -> Option<T> {
        self.has_store.store(outcome.is_ok(), Ordering::Relaxed);
        outcome
            .map_err(|error| {
                warn_throttled!(self.failures, Instant::now(), "the store failed: {error:#}")
            })
            .ok()
    }
}

/// Tells the store whom the batch is about.
fn announce(batch: &[Task], Context { policy, tables, .. }: &Context<'_>) -> anyhow::Result<()> {
    let (mut names, mut expected) = (Vec::<Cow<'_, str>>::new(), Expected::default());
    for message in batch.iter().map(|task| task.request.message()) {
        let command = message.header().command;
        let is_about_vectors =
            matches!(command, command::MULTIMEDIA_AUTH | command::VECTOR_HANDOVER);
        if is_about_vectors {
            names.extend(swx::imsi_in(message).map(Cow::from));
            continue;
        }
        let user =
            message.get(avp::USER_NAME).and_then(|user| local_name(user, &policy.realm).ok());
        let opens = user.is_some() && matches!(command, command::AA | command::AA_MOBILE_NODE);
        let ids = if opens { &mut expected.opened } else { &mut expected.continued };
        ids.extend(message.get(avp::SESSION_ID));
        names.extend(user);
        expected.has_restart |= command == command::ACCOUNTING && accounting::is_restart(message);
        expected.touches_leases = !policy.pools.is_empty();
    }
    expected.opened.extend(batch.iter().filter_map(|task| task.flight.as_ref()?.session_id()));
    tables.expect(&Expected { names: names.iter().map(|name| &**name).collect(), ..expected })
}

fn serve(task: &Task, context: &Context<'_>, now: Instant) -> Outcome {
    let (request, header) = (&task.request, task.request.message().header());
    sessions::check_session_id(request.message())?;
    match (header.command, header.application) {
        // Its sender has been told that it failed, so it must open no session.
        (command::AA | command::DIAMETER_EAP | command::AA_MOBILE_NODE, _)
            if request.is_overdue(now) && task.flight.is_none() =>
        {
            Err(Refusal::new(result::TOO_BUSY, OVERDUE).into())
        }
        (command::AA, application::NASREQ) | (command::DIAMETER_EAP, application::EAP) => {
            login::serve(task, context)
        }
        (command::AA_MOBILE_NODE, application::MOBILE_IPV4) => mip::serve(task, context),
        (
            command::SESSION_TERMINATION,
            application::NASREQ | application::EAP | application::MOBILE_IPV4 | application::COMMON,
        ) => sessions::terminate(request, context),
        (command::MULTIMEDIA_AUTH, application::SWX) => swx::serve(request, context),
        (command::VECTOR_HANDOVER, application::VECTOR_HANDOVER) => {
            handover::serve(request, context)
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

/// The home server without its thread, on a clock that a test sets.
#[cfg(test)]
pub(crate) struct SteppedHome(Worker);

#[cfg(test)]
impl SteppedHome {
    pub fn new(policy: Arc<Policy>, store: Store, origin: Origin, originate: Originate) -> Self {
        let (jobs, _) = mpsc::channel();
        let checker = Checker::start(&jobs).unwrap();
        Self(Worker::new(policy, store, checker, origin, originate, jobs))
    }

    /// Serves the requests as one batch.
    pub fn serve(&mut self, requests: Vec<Request>, now: Timestamp) {
        self.0.clock = Box::new(move || now);
        self.0.serve_batch(requests.into_iter().map(Task::new).collect());
        assert!(self.0.has_store.load(Ordering::Relaxed), "the store has failed");
    }

    pub fn sweep(&mut self, now: Timestamp) {
        self.0.clock = Box::new(move || now);
        self.0.sweep();
        assert!(self.0.has_store.load(Ordering::Relaxed), "the store has failed");
    }

    pub fn store(&mut self) -> &mut Store {
        &mut self.0.store
    }
}
