//! One of a session's octet counters. RADIUS has 32 bits for it, and a NAS that sends no Gigawords
//! lets it wrap.

const WRAP: u64 = 1 << 32;
/// How many of the latest readings are kept, among which a late one can take its place.
const MAX_READINGS: usize = 32;

#[derive(Clone, Copy)]
pub(super) struct Sample {
    /// Acct-Session-Time.
    pub seconds: u32,
    pub octets: u64,
    /// Whether `octets` may be the true number modulo 2^32.
    pub may_wrap: bool,
}

#[derive(Default)]
pub(super) struct Counter {
    /// In the order of their session times.
    samples: Vec<Sample>,
    /// What wraps have taken off the first of them.
    first_offset: u64,
    total: u64,
}

impl Counter {
    /// Whether it has taken this very reading lately.
    pub fn has(&self, sample: &Sample) -> bool {
        self.samples
            .iter()
            .any(|known| (known.seconds, known.octets) == (sample.seconds, sample.octets))
    }

    /// Takes a reading, in any order, and returns what it adds to the total.
    pub fn add(&mut self, sample: Sample) -> u64 {
        // Without a session time it has no place among the others, and so can show no wrap.
        if sample.seconds == 0 {
            let added = sample.octets.saturating_sub(self.total);
            self.total += added;
            return added;
        }
        let at = self.samples.partition_point(|known| known.seconds <= sample.seconds);
        if at == 0 && self.first_offset > 0 {
            return 0;
        }
        self.samples.insert(at, sample);
        let (before, mut offset) = (self.total, self.first_offset);
        let mut highest = self.samples[0];
        self.total = self.total.max(offset + highest.octets);
        for (index, later) in self.samples.iter().enumerate().skip(1) {
            if !later.may_wrap {
                offset = 0;
            } else if has_wrapped(&highest, offset, later) {
                offset += WRAP;
                highest = *later;
            }
            if later.octets >= highest.octets || !later.may_wrap {
                highest = *later;
            }
            self.total = self.total.max(offset.saturating_add(later.octets));
            if index == 1 && self.samples.len() > MAX_READINGS {
                self.first_offset = offset;
            }
        }
        if self.samples.len() > MAX_READINGS {
            self.samples.remove(0);
        }
        self.total - before
    }
}

/// Whether a counter has passed 2^32 between two readings. Counters also fall because a NAS has
/// reset them or has nothing to report, and billing 4 GiB for that would be worse than missing a
/// wrap. So it must have gone less than half way round, or, past its first GiB, at most twice as
/// fast as until then.
fn has_wrapped(earlier: &Sample, offset: u64, later: &Sample) -> bool {
    let has_fallen = earlier.may_wrap && (1..earlier.octets).contains(&later.octets);
    if !has_fallen || later.seconds == earlier.seconds {
        return false;
    }
    let gained = u128::from(later.octets + WRAP - earlier.octets);
    let (so_far, elapsed) = (u128::from(offset + earlier.octets), later.seconds - earlier.seconds);
    gained < u128::from(WRAP / 2)
        || so_far >= u128::from(WRAP / 4)
            && gained * u128::from(earlier.seconds) <= 2 * so_far * u128::from(elapsed)
}

#[cfg(test)]
mod tests {
    use super::*;

    const MB: u64 = 1_000_000;

    /// The total of readings that are given in minutes and in true megabytes.
    fn total(readings: &[(u32, u64)], has_gigawords: bool) -> u64 {
        let mut counter = Counter::default();
        let sample = |&(minutes, megabytes): &(u32, u64)| Sample {
            seconds: 60 * minutes,
            octets: if has_gigawords { megabytes * MB } else { megabytes * MB % WRAP },
            may_wrap: !has_gigawords,
        };
        readings.iter().map(|reading| counter.add(sample(reading))).sum::<u64>() / MB
    }

    #[test]
    fn a_counter_that_wraps_is_counted_whole_in_any_order() {
        assert_eq!(total(&[(10, 4000), (20, 4500), (30, 5000)], false), 5000);
        assert_eq!(total(&[(30, 5000), (10, 4000), (20, 4500), (10, 4000)], false), 5000);
        assert_eq!(total(&[(10, 3000), (25, 7500), (15, 4500)], false), 7500);
        let steady: Vec<_> = (1..200).map(|step| (step, u64::from(step) * 3000)).collect();
        assert_eq!(total(&steady, false), 199 * 3000);
    }

    #[test]
    fn a_counter_that_is_reset_is_not_taken_for_one_that_wraps() {
        assert_eq!(total(&[(10, 500), (20, 3)], false), 500);
        assert_eq!(total(&[(10, 4000), (20, 0)], false), 4000);
        assert_eq!(total(&[(1, 10), (6000, 1)], false), 10);
        assert_eq!(total(&[(10, 3000), (0, 3500)], false), 3500);
        assert_eq!(total(&[(0, 3000), (10, 500)], false), 3000);
        assert_eq!(total(&[(10, 4000), (10, 3999)], false), 4000);
        assert_eq!(total(&[(10, 4000), (20, 200)], true), 4000);
    }
}
