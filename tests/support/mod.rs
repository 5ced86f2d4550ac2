//! Runs the real binary, and stands in for its peers. Everything stays on loopback.

pub mod capture;
pub mod certificates;
pub mod cms;
pub mod gprs;
pub mod mobility;
pub mod node;
pub mod postgres;
pub mod process;
pub mod radius;
pub mod script;
pub mod wire;

use std::time::{Duration, Instant};

/// How long any one thing may take before a test fails. It is generous, since nothing waits it out.
pub const PATIENCE: Duration = Duration::from_secs(60);

/// Polls `probe` until it gives something.
#[track_caller]
pub fn wait_for<T>(what: &str, mut probe: impl FnMut() -> Option<T>) -> T {
    let started = Instant::now();
    loop {
        if let Some(found) = probe() {
            return found;
        }
        assert!(started.elapsed() < PATIENCE, "gave up waiting for {what}");
        std::thread::sleep(Duration::from_millis(5));
    }
}

/// Polls `holds` until it is true.
#[track_caller]
pub fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    wait_for(what, || holds().then_some(()));
}
