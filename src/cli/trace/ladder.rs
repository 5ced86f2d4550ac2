//! A ladder diagram that is drawn as its messages come.

use std::sync::Arc;

use super::lines::{CLOCK_WIDTH, clock, remarks};
use crate::text::Printable;
use crate::trace::Entry;

const LANE_WIDTH: usize = 24;
/// A further party takes the lane that has been idle longest.
const MAX_LANES: usize = 6;
const RUNGS_BETWEEN_HEADINGS: u64 = 50;

#[derive(Default)]
pub(super) struct Ladder {
    /// Each with the rung at which it was last used.
    lanes: Vec<(Arc<str>, u64)>,
    rungs: u64,
    heading_due: u64,
}

fn fitted(text: &str, width: usize) -> String {
    let text = Printable::of(text).to_string();
    if text.chars().count() <= width {
        text
    } else {
        text.chars().take(width - 1).chain(['~']).collect()
    }
}

impl Ladder {
    fn lane_of(&mut self, name: &Arc<str>) -> usize {
        let known = self.lanes.iter().position(|(known, _)| known == name);
        let at = known.unwrap_or_else(|| {
            self.heading_due = 0;
            if self.lanes.len() < MAX_LANES {
                self.lanes.push((name.clone(), 0));
            }
            (0..self.lanes.len()).min_by_key(|at| self.lanes[*at].1).unwrap_or(0)
        });
        self.lanes[at] = (name.clone(), self.rungs);
        at
    }

    /// With the parties' names above it, if those have changed.
    pub fn rung(&mut self, entry: &Entry<'_>) -> String {
        self.rungs += 1;
        let [from, to] =
            [&entry.seen.from.name, &entry.seen.to.name].map(|name| self.lane_of(name));
        let mut text = String::new();
        if self.rungs >= self.heading_due {
            self.heading_due = self.rungs + RUNGS_BETWEEN_HEADINGS;
            let names: String = self
                .lanes
                .iter()
                .map(|(name, _)| format!("{:LANE_WIDTH$}", fitted(name, LANE_WIDTH - 1)))
                .collect();
            text = format!(
                "{}{:CLOCK_WIDTH$} {}\n",
                if self.rungs > 1 { "\n" } else { "" },
                "",
                names.trim_end()
            );
        }
        let (left, right) = (from.min(to), from.max(to));
        let (label, room) = (
            format!(" {} ", fitted(entry.command(), LANE_WIDTH - 5)),
            ((right - left) * LANE_WIDTH).saturating_sub(2),
        );
        let arrow = match from.cmp(&to) {
            std::cmp::Ordering::Less => format!("|{label:-^room$}>"),
            std::cmp::Ordering::Greater => format!("|<{label:-^room$}"),
            std::cmp::Ordering::Equal => String::new(),
        };
        let idle = |lanes: usize| format!("{:LANE_WIDTH$}", "|").repeat(lanes);
        let own = if from == to { label.trim_start() } else { "" };
        let rung = format!(
            "{}{arrow}{}|  {own}{}",
            idle(left),
            idle(self.lanes.len() - 1 - right),
            remarks(entry)
        );
        text + format!("{:CLOCK_WIDTH$} {rung}", clock(entry.seen.time)).trim_end()
    }
}
