//! Limits on how often: for log lines, and for requests.

use std::fmt;
use std::num::NonZeroU32;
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

/// A limit on requests, with a burst of one second's worth at the usual priority, 10. A higher
/// priority may run further ahead, so it still passes while the lower ones use up the limit.
#[derive(Clone, Copy)]
pub(crate) struct Rate {
    per_second: NonZeroU32,
    interval: Duration,
    /// When the allowance will be whole again.
    rested_at: Option<Instant>,
}

impl Rate {
    pub fn new(per_second: NonZeroU32) -> Self {
        Self { per_second, interval: Duration::from_secs(1) / per_second.get(), rested_at: None }
    }

    /// The new limit, which a reload does not refill.
    pub fn succeeding(new: Option<Self>, old: Option<Self>) -> Option<Self> {
        Some(Self { rested_at: old.and_then(|old| old.rested_at), ..new? })
    }

    /// `priority` is from 0, the highest, to 15.
    #[inline]
    pub fn has_room(&self, priority: u8, now: Instant) -> bool {
        let allowance = Duration::from_millis(50 * (30 - u64::from(priority)));
        self.rested_at.is_none_or(|at| at.saturating_duration_since(now) < allowance)
    }

    #[inline]
    pub fn spend(&mut self, now: Instant) {
        self.rested_at = Some(self.rested_at.map_or(now, |at| at.max(now)) + self.interval);
    }
}

impl fmt::Display for Rate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "limit of {} requests a second", self.per_second)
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
