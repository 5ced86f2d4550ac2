//! Keeps a flood of bad input from becoming a flood of log lines.

use std::time::{Duration, Instant};

const BURST: u32 = 20;
const INTERVAL: Duration = Duration::from_secs(1);

/// Lets a burst of lines through, then one a second.
#[derive(Default)]
pub(crate) struct Throttle {
    /// When the allowance will be whole again.
    rested_at: Option<Instant>,
    suppressed: u64,
}

impl Throttle {
    /// If a line may be logged now: how many were held back before it, where any were.
    pub fn admit(&mut self, now: Instant) -> Option<Option<u64>> {
        let rested_at = self.rested_at.map_or(now, |at| at.max(now));
        if rested_at - now >= INTERVAL * BURST {
            self.suppressed += 1;
            return None;
        }
        self.rested_at = Some(rested_at + INTERVAL);
        Some(Some(std::mem::take(&mut self.suppressed)).filter(|&count| count > 0))
    }
}

/// `tracing::warn!`, behind a [`Throttle`].
macro_rules! warn_throttled {
    ($throttle:expr, $now:expr, $($line:tt)*) => {
        if let Some(suppressed) = $throttle.admit($now) {
            tracing::warn!(suppressed, $($line)*);
        }
    };
}
pub(crate) use warn_throttled;

#[test]
fn counts_the_lines_that_it_holds_back() {
    let (mut throttle, now) = (Throttle::default(), Instant::now());
    assert_eq!((0..100).filter_map(|_| throttle.admit(now)).count(), 20);
    assert_eq!(throttle.admit(now + INTERVAL), Some(Some(80)));
    assert_eq!(throttle.admit(now + INTERVAL), None);
}
