//! Checks slow password hashes on threads of their own, so that no record waits behind one.

use std::sync::mpsc::{self, Sender, SyncSender, TrySendError};
use std::sync::{Arc, Mutex};

use zeroize::Zeroizing;

use super::eap::Inquiry;
use super::password_hash::Hash;
use super::worker::{Job, Task};
use crate::diameter::avp;
use crate::routing::Request;

/// For each thread: a few seconds' worth.
const QUEUE_LENGTH: usize = 128;
const MAX_THREADS: usize = 8;

/// Whether a request's password fits this hash, which its subscriber may no longer have.
pub(super) struct Verdict {
    pub hash: Zeroizing<String>,
    pub matches: bool,
}

/// What has a password to be checked.
pub(super) enum Claimant {
    Login(Request),
    Eap(Box<Inquiry>),
}

impl Claimant {
    fn password(&self) -> &[u8] {
        match self {
            Self::Login(request) => request.message().get(avp::USER_PASSWORD).unwrap_or_default(),
            Self::Eap(inquiry) => inquiry.password(),
        }
    }

    fn with(self, verdict: Verdict) -> Job {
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
}

pub(super) struct Checker(SyncSender<(Claimant, Zeroizing<String>)>);

impl Checker {
    /// Each request comes back as a job, with its verdict. One core is left to the rest.
    pub fn start(jobs: &Sender<Job>) -> std::io::Result<Self> {
        let threads = std::thread::available_parallelism()
            .map_or(1, |cores| cores.get() - 1)
            .clamp(1, MAX_THREADS);
        let (queue, waiting) =
            mpsc::sync_channel::<(Claimant, Zeroizing<String>)>(threads * QUEUE_LENGTH);
        let waiting = Arc::new(Mutex::new(waiting));
        for _ in 0..threads {
            let (waiting, jobs) = (waiting.clone(), jobs.clone());
            std::thread::Builder::new().name("caliper-hash".into()).spawn(move || {
                while let Some((claimant, hash)) =
                    waiting.lock().ok().and_then(|waiting| waiting.recv().ok())
                {
                    let matches =
                        Hash::parse(&hash).is_ok_and(|hash| hash.matches(claimant.password()));
                    let _ = jobs.send(claimant.with(Verdict { hash, matches }));
                }
            })?;
        }
        Ok(Self(queue))
    }

    /// Gives it back if too many are waiting.
    pub fn check(&self, claimant: Claimant, hash: Zeroizing<String>) -> Option<Claimant> {
        let (TrySendError::Full((claimant, _)) | TrySendError::Disconnected((claimant, _))) =
            self.0.try_send((claimant, hash)).err()?;
        Some(claimant)
    }
}
