//! The watchdog of RFC 3539 section 3.4 and appendix A, for one open connection.
//! INITIAL and DOWN are the times when there is no `Watchdog`.

use std::time::{Duration, Instant};

const JITTER: Duration = Duration::from_secs(2);
const DWAS_TO_REOPEN: i8 = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Health {
    Okay,
    Suspect,
    Reopen { dwas: i8 },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Verdict {
    SendDwr,
    FailOver,
    Close,
}

pub(super) struct Watchdog {
    pub health: Health,
    pending: bool,
    /// A change takes effect when the timer is next set.
    pub initial: Duration,
    /// With the current jitter.
    interval: Duration,
    /// The timer's start. Moving it costs less than setting a timer for each message.
    since: Instant,
}

impl Watchdog {
    /// "Connection up". After a failure the caller should [`probe`](Self::probe) at once.
    pub fn new(
        initial: Duration,
        after_failure: bool,
        now: Instant,
        rng: &mut fastrand::Rng,
    ) -> Self {
        let health = if after_failure { Health::Reopen { dwas: 0 } } else { Health::Okay };
        let mut watchdog = Self { health, pending: false, initial, interval: initial, since: now };
        watchdog.set(now, rng);
        watchdog
    }

    fn set(&mut self, now: Instant, rng: &mut fastrand::Rng) {
        self.interval = (self.initial + JITTER.mul_f64(2.0 * rng.f64())).saturating_sub(JITTER);
        self.since = now;
    }

    /// "Receive non-DWA". Traffic does not count towards REOPEN.
    #[inline]
    pub fn heard(&mut self, now: Instant) {
        if !matches!(self.health, Health::Reopen { .. }) {
            self.health = Health::Okay;
            self.since = now;
        }
    }

    /// "Receive DWA". Where the appendix waits a Tw between the three exchanges of REOPEN, we
    /// send each DWR on the DWA before it: RFC 6733 section 5.1 asks only for the round trips.
    pub fn answered(&mut self, now: Instant) -> Option<Verdict> {
        self.pending = false;
        self.since = now;
        self.health = match self.health {
            Health::Reopen { dwas } if dwas + 1 < DWAS_TO_REOPEN => {
                Health::Reopen { dwas: dwas + 1 }
            }
            _ => Health::Okay,
        };
        if self.health == Health::Okay { None } else { self.probe(now) }
    }

    /// Asks for a DWR now, unless one is on its way.
    pub fn probe(&mut self, now: Instant) -> Option<Verdict> {
        if std::mem::replace(&mut self.pending, true) {
            return None;
        }
        self.since = now;
        Some(Verdict::SendDwr)
    }

    /// "Timer expires", if it has.
    pub fn tick(&mut self, now: Instant, rng: &mut fastrand::Rng) -> Option<Verdict> {
        if now < self.since + self.interval {
            return None;
        }
        self.set(now, rng);
        match self.health {
            Health::Okay | Health::Reopen { .. } if !self.pending => self.probe(now),
            Health::Okay => {
                self.health = Health::Suspect;
                Some(Verdict::FailOver)
            }
            Health::Suspect | Health::Reopen { dwas: ..0 } => Some(Verdict::Close),
            Health::Reopen { .. } => {
                self.health = Health::Reopen { dwas: -1 };
                None
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const TW: Duration = Duration::from_secs(30);

    #[test]
    fn jitter_spreads_the_timer_two_seconds_either_way() {
        let (now, mut rng) = (Instant::now(), fastrand::Rng::with_seed(1));
        let seconds: Vec<_> = (0..500)
            .map(|_| Watchdog::new(TW, false, now, &mut rng).interval.as_secs_f64())
            .collect();
        assert!(seconds.iter().all(|seconds| (28.0..=32.0).contains(seconds)));
        assert!(seconds.iter().any(|&s| s < 28.1) && seconds.iter().any(|&s| s > 31.9));
    }

    #[test]
    fn a_late_dwa_in_reopen_starts_the_count_again() {
        let (now, mut rng) = (Instant::now(), fastrand::Rng::with_seed(1));
        let mut watchdog = Watchdog::new(TW, true, now, &mut rng);
        assert_eq!(watchdog.probe(now), Some(Verdict::SendDwr));
        let late = now + TW + JITTER;
        assert_eq!(watchdog.tick(late, &mut rng), None);
        for _ in 0..3 {
            assert_eq!(watchdog.answered(late), Some(Verdict::SendDwr));
        }
        assert_eq!((watchdog.answered(late), watchdog.health), (None, Health::Okay));
    }

    #[test]
    fn two_silent_intervals_in_reopen_close_the_connection() {
        let (now, mut rng) = (Instant::now(), fastrand::Rng::with_seed(1));
        let mut watchdog = Watchdog::new(TW, true, now, &mut rng);
        watchdog.probe(now);
        assert_eq!(watchdog.tick(now + TW + JITTER, &mut rng), None);
        watchdog.heard(now + TW * 2);
        assert_eq!(watchdog.tick(now + (TW + JITTER) * 2, &mut rng), Some(Verdict::Close));
    }
}
