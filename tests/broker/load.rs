//! A client that keeps requests in flight, and checks that each succeeds exactly once.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::thread::JoinHandle;

use super::*;

pub const WINDOW: usize = 16;

#[derive(Default)]
struct Progress {
    answered: AtomicU64,
    stopping: AtomicBool,
}

pub struct Load {
    progress: Arc<Progress>,
    client: JoinHandle<()>,
}

impl Load {
    pub fn on(node: &Node) -> Self {
        let (nas, progress) = (Wire::open(node.address(), NAS), Arc::<Progress>::default());
        let shared = progress.clone();
        let load = Self { progress, client: std::thread::spawn(move || drive(nas, &shared)) };
        load.advance();
        load
    }

    /// Waits for more answers than can be in flight now.
    #[track_caller]
    pub fn advance(&self) {
        let goal = self.progress.answered.load(Relaxed) + WINDOW as u64 + 1;
        wait_until("more answers", || {
            assert!(!self.client.is_finished(), "the client has failed");
            self.progress.answered.load(Relaxed) >= goal
        });
    }

    /// Waits for the last answer, and gives the number of requests.
    #[track_caller]
    pub fn finish(self) -> u64 {
        self.progress.stopping.store(true, Relaxed);
        self.client.join().unwrap();
        self.progress.answered.load(Relaxed)
    }
}

fn drive(mut nas: Wire, progress: &Progress) {
    let (mut owed, mut sessions) = (HashSet::new(), (0..).map(|number| format!("{NAS};{number}")));
    loop {
        while owed.len() < WINDOW && !progress.stopping.load(Relaxed) {
            let session = sessions.next().unwrap();
            let request = acr(&nas, &session).build().unwrap();
            nas.send(&request);
            owed.insert((request.header().hop_by_hop, session));
        }
        if owed.is_empty() {
            return nas.assert_quiet();
        }
        let answer = nas.receive();
        let reason = answer.get(avp::ERROR_MESSAGE);
        assert_eq!(answer.result_code(), Some(result::SUCCESS), "{reason:?}");
        let key = (answer.header().hop_by_hop, answer.get(avp::SESSION_ID).unwrap().to_owned());
        assert!(owed.remove(&key), "{key:?} was answered twice, or never asked");
        progress.answered.fetch_add(1, Relaxed);
    }
}
