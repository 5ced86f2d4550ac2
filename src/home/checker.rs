//! Checks slow password hashes and computes password exchanges on threads of their own, so that no
//! record waits behind one.

use std::sync::mpsc::Sender;
use std::sync::{Arc, Condvar, Mutex};

use zeroize::Zeroizing;

use super::eap::{Inquiry, Report};
use super::password_hash::Hash;
use super::simless::Pending;
use super::swx;
use super::worker::{Job, Task};
use crate::diameter::{avp, result};
use crate::eap::Finding;
use crate::fair_map::Owner;
use crate::fair_queue::FairQueue;
use crate::lock::lock;
use crate::routing::Request;

/// For each thread: a few seconds' worth.
const QUEUE_LENGTH: usize = 128;
const MAX_THREADS: usize = 8;

/// Whether a request's password fits this hash, which its subscriber may no longer have.
pub(super) struct Verdict {
    pub hash: Zeroizing<String>,
    pub matches: bool,
}

pub(super) enum Chore {
    /// The request is then served again, with its verdict.
    Check(Zeroizing<String>),
    Exchange(Box<Pending>),
}

/// What waits for a chore.
pub(super) enum Claimant {
    Login(Request),
    Eap(Box<Inquiry>),
}

impl Claimant {
    fn owner(&self) -> Owner {
        match self {
            Self::Login(request) => request.sender().owner(),
            Self::Eap(inquiry) => inquiry.request.sender().owner(),
        }
    }

    /// For one that has had to make room for another sender's.
    fn turn_away(self) {
        let reason = "too many passwords of this sender are being checked";
        match self {
            Self::Login(request) => request.reject(result::TOO_BUSY, reason),
            Self::Eap(inquiry) => inquiry.report(Report::Unavailable(reason.to_owned())),
        }
    }

    fn check(self, hash: Zeroizing<String>) -> Job {
        let password = match &self {
            Self::Login(request) => request.message().get(avp::USER_PASSWORD).unwrap_or_default(),
            Self::Eap(inquiry) => inquiry.password(),
        };
        let matches = Hash::parse(&hash).is_ok_and(|hash| hash.matches(password));
        let verdict = Verdict { hash, matches };
        match self {
            Self::Login(request) => {
                Job::Serve(vec![Task { verdict: Some(Box::new(verdict)), ..Task::new(request) }])
            }
            Self::Eap(mut inquiry) => {
                inquiry.verdict = Some(verdict);
                Job::Inquire(inquiry)
            }
        }
    }

    fn exchange(self, pending: &Pending) {
        match (self, pending.compute()) {
            (Self::Login(request), outcome) => swx::answer_exchange(request, outcome),
            (Self::Eap(inquiry), Ok(exchange)) => {
                inquiry.report(Report::Found(Finding::Exchange(exchange.into())))
            }
            (Self::Eap(inquiry), Err(reason)) => {
                inquiry.report(Report::denial(&pending.imsi, reason))
            }
        }
    }
}

/// Its threads end when it is dropped.
pub(super) struct Checker(Arc<Waiting>);

struct Waiting {
    /// `None` once the checker has been dropped.
    queue: Mutex<Option<FairQueue<(Claimant, Chore)>>>,
    has_changed: Condvar,
}

impl Waiting {
    fn next(&self) -> Option<(Claimant, Chore)> {
        let mut queue = lock(&self.queue);
        loop {
            if let Some(next) = queue.as_mut()?.pop() {
                return Some(next);
            }
            queue = self.has_changed.wait(queue).ok()?;
        }
    }
}

impl Checker {
    /// One core is left to the rest.
    pub fn start(jobs: &Sender<Job>) -> std::io::Result<Self> {
        let threads = std::thread::available_parallelism()
            .map_or(1, |cores| cores.get() - 1)
            .clamp(1, MAX_THREADS);
        let queue = Mutex::new(Some(FairQueue::new(threads * QUEUE_LENGTH)));
        let checker = Self(Arc::new(Waiting { queue, has_changed: Condvar::new() }));
        for _ in 0..threads {
            let (waiting, jobs) = (checker.0.clone(), jobs.clone());
            std::thread::Builder::new().name("caliper-hash".into()).spawn(move || {
                while let Some((claimant, chore)) = waiting.next() {
                    match chore {
                        Chore::Check(hash) => drop(jobs.send(claimant.check(hash))),
                        Chore::Exchange(pending) => claimant.exchange(&pending),
                    }
                }
            })?;
        }
        Ok(checker)
    }

    /// Gives the claimant back if too many are waiting, and no other sender has more of them.
    pub fn take(&self, claimant: Claimant, chore: Chore) -> Option<Claimant> {
        let outcome = match lock(&self.0.queue).as_mut() {
            Some(queue) => queue.push(claimant.owner(), (claimant, chore)),
            None => Err((claimant, chore)),
        };
        self.0.has_changed.notify_one();
        match outcome {
            Ok(Some((displaced, _))) => displaced.turn_away(),
            Ok(None) => {}
            Err((claimant, _)) => return Some(claimant),
        }
        None
    }
}

impl Drop for Checker {
    fn drop(&mut self) {
        *lock(&self.0.queue) = None;
        self.0.has_changed.notify_all();
    }
}
