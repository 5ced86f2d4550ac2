//! The reacting node's state and its loss algorithm: RFC 7683 sections 5.2.1.3 and 6.3.

use std::time::{Duration, Instant};

use foldhash::HashMap;

use super::{LOWEST_PRIORITY, Scope};
use crate::diameter::name::with_lower_case;
use crate::diameter::{Avps, avp};
use crate::peer::{MemberId, PeerId};
use crate::text::Printable;

const DEFAULT_VALIDITY: u32 = 30;
const MAX_VALIDITY: u32 = 86_400;
/// A report that runs out by itself is faded out over this time.
const FADE: Duration = Duration::from_secs(4);
/// From one sender, and from all.
const MAX_REPORTS: (usize, usize) = (1024, 65_536);
/// The mix of priorities is judged by about this many requests.
const MIX_WINDOW: u32 = 1024;

#[derive(Default)]
pub(crate) struct Reports {
    /// By host or realm, in lower case.
    by_name: HashMap<Box<[u8]>, Vec<Report>>,
    count: usize,
    count_by_sender: HashMap<Sender, usize>,
}

/// A member or, where there are none, a peer.
type Sender = Result<MemberId, PeerId>;

#[derive(Clone, Copy)]
struct Report {
    sender: Sender,
    scope: Scope,
    application: u32,
    sequence: u64,
    percentage: u32,
    expires: Instant,
    /// Recent requests by priority.
    mix: [u32; LOWEST_PRIORITY as usize + 1],
}

impl Reports {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.count == 0
    }

    /// Takes in each report of an answer about a host or realm that `trusted` vouches for.
    pub fn learn(
        &mut self,
        sender: Sender,
        answer: Avps<'_>,
        application: u32,
        now: Instant,
        trusted: impl Fn(Scope, &[u8]) -> bool,
    ) {
        for report in answer.get_all(avp::OC_OLR) {
            let subjects = [(Scope::Host, avp::ORIGIN_HOST), (Scope::Realm, avp::ORIGIN_REALM)];
            let subject = subjects
                .into_iter()
                .find(|(scope, _)| report.get(avp::OC_REPORT_TYPE) == Some(scope.report_type()));
            let Some((scope, Some(name))) = subject.map(|(scope, key)| (scope, answer.get(key)))
            else {
                continue;
            };
            let validity = report
                .get(avp::OC_VALIDITY_DURATION)
                .filter(|seconds| *seconds <= MAX_VALIDITY)
                .unwrap_or(DEFAULT_VALIDITY);
            let percentage =
                if validity == 0 { Some(0) } else { report.get(avp::OC_REDUCTION_PERCENTAGE) };
            if let (Some(sequence), Some(percentage @ ..=100)) =
                (report.get(avp::OC_SEQUENCE_NUMBER), percentage)
                && trusted(scope, name.as_bytes())
            {
                let expires = now + Duration::from_secs(validity.into());
                self.update(
                    name.as_bytes(),
                    Report {
                        sender,
                        scope,
                        application,
                        sequence,
                        percentage,
                        expires,
                        mix: [0; _],
                    },
                );
            }
        }
    }

    fn update(&mut self, name: &[u8], new: Report) {
        let has_room = self.count < MAX_REPORTS.1
            && self.count_by_sender.get(&new.sender).is_none_or(|count| *count < MAX_REPORTS.0);
        let before = match self.find(new.scope, name, new.application) {
            Some(old) if new.follows(old) => {
                std::mem::replace(old, Report { mix: old.mix, ..new }).percentage
            }
            None if has_room && new.percentage > 0 => {
                self.count += 1;
                *self.count_by_sender.entry(new.sender).or_default() += 1;
                self.by_name.entry(name.to_ascii_lowercase().into()).or_default().push(new);
                0
            }
            _ => return,
        };
        if (before == 0) != (new.percentage == 0) {
            tracing::info!(about = %Printable::of(name), new.application, new.percentage, "overload report");
        }
    }

    fn find(&mut self, scope: Scope, name: &[u8], application: u32) -> Option<&mut Report> {
        let reports = with_lower_case(name, |name| self.by_name.get_mut(name))?;
        reports.iter_mut().find(|report| (report.scope, report.application) == (scope, application))
    }

    /// The share, from 0 to 1, by which traffic for this host or realm is to be cut.
    pub fn reduction(&mut self, scope: Scope, name: &[u8], application: u32, now: Instant) -> f64 {
        self.find(scope, name, application).map_or(0.0, |report| report.reduction(now))
    }

    /// Whether to keep this request from the host or realm. The share asked for is taken from
    /// the lowest priorities first. `chance` is uniform from 0 to 1.
    pub fn sheds(
        &mut self,
        scope: Scope,
        name: &[u8],
        application: u32,
        priority: u8,
        chance: f64,
        now: Instant,
    ) -> bool {
        let Some(report) = self.find(scope, name, application) else { return false };
        let priority = usize::from(priority);
        report.mix[priority] += 1;
        let (lower, equal, all) = (
            report.mix[priority + 1..].iter().sum::<u32>(),
            report.mix[priority],
            report.mix.iter().sum::<u32>(),
        );
        if all >= MIX_WINDOW {
            report.mix = report.mix.map(|count| count / 2);
        }
        (f64::from(lower) + chance * f64::from(equal)) / f64::from(all) < report.reduction(now)
    }

    pub fn forget_old(&mut self, now: Instant) {
        self.by_name.retain(|_, reports| {
            (reports.retain(|report| now < report.expires + FADE), !reports.is_empty()).1
        });
        self.count_by_sender.clear();
        self.by_name
            .values()
            .flatten()
            .for_each(|report| *self.count_by_sender.entry(report.sender).or_default() += 1);
        self.count = self.count_by_sender.values().sum();
    }
}

impl Report {
    fn follows(&self, old: &Self) -> bool {
        const ONE_PERCENT: u64 = u64::MAX / 100;
        self.sequence > old.sequence
            || (old.sequence >= u64::MAX - ONE_PERCENT && self.sequence <= ONE_PERCENT)
    }

    fn reduction(&self, now: Instant) -> f64 {
        let faded = now.saturating_duration_since(self.expires).div_duration_f64(FADE);
        f64::from(self.percentage) / 100.0 * (1.0 - faded).max(0.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_peers_reports_leave_room_for_anothers() {
        let (mut reports, now) = (Reports::default(), Instant::now());
        let report = |member| Report {
            sender: Ok(MemberId(member)),
            scope: Scope::Host,
            application: 1,
            sequence: 1,
            percentage: 50,
            expires: now + FADE,
            mix: [0; _],
        };
        for number in 0..MAX_REPORTS.1 {
            reports.update(&number.to_be_bytes(), report(0));
        }
        reports.update(b"quiet", report(1));
        assert_eq!(reports.count, MAX_REPORTS.0 + 1);
        assert_eq!(reports.reduction(Scope::Host, b"quiet", 1, now), 0.5);
    }
}
