//! Checks slow password hashes on threads of their own, so that no record waits behind one.

use std::sync::mpsc::{self, Sender, SyncSender, TrySendError};
use std::sync::{Arc, Mutex};

use zeroize::Zeroizing;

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

pub(super) struct Checker(SyncSender<(Request, Zeroizing<String>)>);

impl Checker {
    /// Each request comes back as a job, with its verdict. One core is left to the rest.
    pub fn start(jobs: &Sender<Job>) -> std::io::Result<Self> {
        let threads = std::thread::available_parallelism()
            .map_or(1, |cores| cores.get() - 1)
            .clamp(1, MAX_THREADS);
        let (queue, waiting) =
            mpsc::sync_channel::<(Request, Zeroizing<String>)>(threads * QUEUE_LENGTH);
        let waiting = Arc::new(Mutex::new(waiting));
        for _ in 0..threads {
            let (waiting, jobs) = (waiting.clone(), jobs.clone());
            std::thread::Builder::new().name("caliper-hash".into()).spawn(move || {
                while let Some((request, hash)) =
                    waiting.lock().ok().and_then(|waiting| waiting.recv().ok())
                {
                    let password = request.message().get(avp::USER_PASSWORD).unwrap_or_default();
                    let matches = Hash::parse(&hash).is_ok_and(|hash| hash.matches(password));
                    let _ = jobs.send(Job::Serve(vec![Task {
                        request,
                        verdict: Some(Box::new(Verdict { hash, matches })),
                    }]));
                }
            })?;
        }
        Ok(Self(queue))
    }

    /// Gives the request back if too many are waiting.
    pub fn check(&self, request: Request, hash: Zeroizing<String>) -> Option<Request> {
        match self.0.try_send((request, hash)) {
            Ok(()) => None,
            Err(TrySendError::Full((request, _)) | TrySendError::Disconnected((request, _))) => {
                Some(request)
            }
        }
    }
}
