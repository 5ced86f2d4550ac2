//! What the metrics say of EAP.

use std::collections::BTreeMap;
use std::sync::Mutex;
use std::sync::atomic::{AtomicIsize, Ordering};

use crate::eap::Kind;
use crate::lock::lock;

#[derive(Default)]
pub(crate) struct EapCounts {
    in_progress: AtomicIsize,
    ended: Mutex<BTreeMap<(Option<Kind>, &'static str), u64>>,
}

impl EapCounts {
    pub(super) fn add_in_progress(&self, change: isize) {
        self.in_progress.fetch_add(change, Ordering::Relaxed);
    }

    pub(super) fn count(&self, method: Option<Kind>, outcome: &'static str) {
        *lock(&self.ended).entry((method, outcome)).or_default() += 1;
    }

    pub fn in_progress(&self) -> isize {
        self.in_progress.load(Ordering::Relaxed)
    }

    /// By method and outcome.
    pub fn ended(&self) -> Vec<(String, &'static str, u64)> {
        let ended = lock(&self.ended);
        let name = |method: Option<Kind>| method.map_or("none".to_owned(), |kind| kind.to_string());
        ended.iter().map(|(&(method, outcome), &count)| (name(method), outcome, count)).collect()
    }
}
