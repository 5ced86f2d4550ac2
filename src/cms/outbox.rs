//! Work for the I/O thread, gathered while more signatures wait. Waking that thread for each
//! message costs a third as much as signing it.

use std::sync::Mutex;
use std::time::{Duration, Instant};

use super::{ToRouter, lock};
use crate::routing::Router;

const MAX_DELAY: Duration = Duration::from_millis(5);

type Work = Box<dyn FnOnce(&mut Router) + Send>;

pub(super) struct Outbox {
    to_router: ToRouter,
    /// With when the first came.
    gathered: Mutex<Option<(Instant, Vec<Work>)>>,
}

impl Outbox {
    pub fn new(to_router: ToRouter) -> Self {
        Self { to_router, gathered: Mutex::default() }
    }

    pub fn post(&self, work: Work) {
        let mut gathered = lock(&self.gathered);
        let (since, all) = gathered.get_or_insert_with(|| (Instant::now(), Vec::new()));
        all.push(work);
        if since.elapsed() > MAX_DELAY {
            drop(gathered);
            self.flush();
        }
    }

    /// Each thread must call this before it rests.
    pub fn flush(&self) {
        if let Some((_, all)) = lock(&self.gathered).take() {
            (self.to_router)(Box::new(|router| all.into_iter().for_each(|work| work(router))));
        }
    }
}
