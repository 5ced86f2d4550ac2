//! Checks slow password hashes and computes password exchanges on threads of their own, so that no
//! record waits behind one.

use std::sync::mpsc::{self, Sender, SyncSender, TrySendError};
use std::sync::{Arc, Mutex};

use zeroize::Zeroizing;

use super::eap::{Inquiry, Report};
use super::password_hash::Hash;
use super::simless::Pending;
use super::swx;
use super::worker::{Job, Task};
use crate::diameter::avp;
use crate::eap::Finding;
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

pub(super) struct Checker(SyncSender<(Claimant, Chore)>);

impl Checker {
    /// One core is left to the rest.
    pub fn start(jobs: &Sender<Job>) -> std::io::Result<Self> {
        let threads = std::thread::available_parallelism()
            .map_or(1, |cores| cores.get() - 1)
            .clamp(1, MAX_THREADS);
        let (queue, waiting) = mpsc::sync_channel::<(Claimant, Chore)>(threads * QUEUE_LENGTH);
        let waiting = Arc::new(Mutex::new(waiting));
        for _ in 0..threads {
            let (waiting, jobs) = (waiting.clone(), jobs.clone());
            std::thread::Builder::new().name("caliper-hash".into()).spawn(move || {
                while let Some((claimant, chore)) =
                    waiting.lock().ok().and_then(|waiting| waiting.recv().ok())
                {
                    match chore {
                        Chore::Check(hash) => drop(jobs.send(claimant.check(hash))),
                        Chore::Exchange(pending) => claimant.exchange(&pending),
                    }
                }
            })?;
        }
        Ok(Self(queue))
    }

    /// Gives the claimant back if too many are waiting.
    pub fn take(&self, claimant: Claimant, chore: Chore) -> Option<Claimant> {
        let (TrySendError::Full((claimant, _)) | TrySendError::Disconnected((claimant, _))) =
            self.0.try_send((claimant, chore)).err()?;
        Some(claimant)
    }
}
