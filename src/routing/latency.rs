//! How long answers have taken, counted cheaply enough for the relay path.

use std::time::Duration;

/// Each doubling of the microseconds has this many, so a bound is at most a quarter too high.
const STEPS: u32 = 4;
/// Up to four minutes.
const BUCKETS: usize = 26 * STEPS as usize;

#[derive(Clone)]
pub(crate) struct Latency(Box<[u64; BUCKETS]>);

impl Default for Latency {
    fn default() -> Self {
        Self(Box::new([0; BUCKETS]))
    }
}

impl Latency {
    #[inline]
    pub(super) fn count(&mut self, time: Duration) {
        let micros = (time.as_secs().min(1 << 20) * 1_000_000 + u64::from(time.subsec_micros()))
            .max(STEPS.into());
        let shift = micros.ilog2() - STEPS.ilog2();
        let bucket = (shift * STEPS) as usize + (micros >> shift) as usize - STEPS as usize;
        self.0[bucket.min(BUCKETS - 1)] += 1;
    }

    /// The buckets that are not empty, each with the time that its answers took less than.
    pub fn buckets(&self) -> impl Iterator<Item = (Duration, u64)> {
        let bound = |bucket: u32| {
            Duration::from_micros(u64::from(STEPS + bucket % STEPS + 1) << (bucket / STEPS))
        };
        (0..).map(bound).zip(self.0.iter().copied()).filter(|(_, count)| *count > 0)
    }
}

#[test]
fn a_time_is_counted_under_the_next_bound_above_it() {
    let mut latency = Latency::default();
    [0, 7, 1000, 1023, 1024, u64::MAX]
        .into_iter()
        .for_each(|micros| latency.count(Duration::from_micros(micros)));
    let buckets: Vec<_> =
        latency.buckets().map(|(bound, count)| (bound.as_micros(), count)).collect();
    assert_eq!(buckets, [(5, 1), (8, 1), (1024, 2), (1280, 1), (1 << 28, 1)]);
}
