//! The reporting node's state: RFC 7683 sections 5.2.1.4 and 5.2.3.

use jiff::Timestamp;

use super::{Scope, announce_with};
use crate::diameter::avp;

/// In seconds, as are the rounds of [`Reporter::adjust`].
const VALIDITY: u32 = 10;
/// Some traffic has to come, for its answers to carry the next report.
const MAX_PERCENTAGE: f64 = 95.0;
/// Each round, so that the traffic does not swing.
const MAX_EASING: f64 = 10.0;

/// The overload of one server, as we report it.
#[derive(Default)]
pub(crate) struct Reporter {
    percentage: u32,
    /// The time in milliseconds, so that it rises across a restart.
    sequence: u64,
    /// Rounds for which the end of an overload is still announced.
    ending: u32,
}

impl Reporter {
    pub fn percentage(&self) -> u32 {
        self.percentage
    }

    /// To be called once a second. `load` is 1 where the server has just enough to do.
    pub fn adjust(&mut self, load: f64, now: Timestamp) {
        let before = f64::from(self.percentage);
        let wanted = 100.0 - (100.0 - before) / load.max(f64::MIN_POSITIVE);
        self.percentage =
            wanted.clamp((before - MAX_EASING).max(0.0), MAX_PERCENTAGE).round() as u32;
        if self.percentage > 0 || before > 0.0 {
            self.sequence = (self.sequence + 1).max(now.as_millisecond().unsigned_abs());
            self.ending = VALIDITY + 1;
        }
        self.ending = self.ending.saturating_sub(1);
    }

    /// For the answer to a request that has OC-Supported-Features.
    pub fn add_to(&self, answer: &mut Vec<u8>, scope: Scope) {
        announce_with(answer, |out| {
            if self.ending > 0 {
                out.group(avp::OC_OLR, |report| {
                    report
                        .put(avp::OC_SEQUENCE_NUMBER, self.sequence)
                        .put(avp::OC_REPORT_TYPE, scope.report_type());
                    report.put(avp::OC_REDUCTION_PERCENTAGE, self.percentage);
                    report.put(
                        avp::OC_VALIDITY_DURATION,
                        if self.percentage > 0 { VALIDITY } else { 0 },
                    );
                });
            }
        });
    }
}
