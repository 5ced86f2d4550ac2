//! The reports that an agent has yet to deliver, by realm. The realms take turns, so one that does
//! not answer neither holds up nor pushes out the reports for another.

use std::collections::VecDeque;
use std::time::Instant;

use hashlink::LinkedHashMap;

use crate::fair_map;

const MAX_KEPT: usize = 500_000;
const MAX_IN_FLIGHT: usize = 256;

struct Realm<T> {
    fresh: VecDeque<T>,
    /// Those that have been sent before, each with when it may go again.
    resting: VecDeque<(Instant, T)>,
    in_flight: usize,
}

impl<T> Realm<T> {
    fn waiting(&self) -> usize {
        self.fresh.len() + self.resting.len()
    }
}

pub(super) struct Backlog<T> {
    /// The realm that has been served longest ago comes first.
    realms: LinkedHashMap<String, Realm<T>>,
    waiting: usize,
    in_flight: usize,
}

impl<T> Default for Backlog<T> {
    fn default() -> Self {
        Self { realms: LinkedHashMap::new(), waiting: 0, in_flight: 0 }
    }
}

impl<T> Backlog<T> {
    /// How many are not in flight.
    pub fn waiting(&self) -> usize {
        self.waiting
    }

    /// Adds a new report. If too many are kept, it gives up one for the realm that has most.
    pub fn add(&mut self, realm: &str, report: T) -> Option<T> {
        if !self.realms.contains_key(realm) {
            let new = Realm { fresh: VecDeque::new(), resting: VecDeque::new(), in_flight: 0 };
            self.realms.insert(realm.to_owned(), new);
        }
        self.realms.get_mut(realm)?.fresh.push_back(report);
        self.waiting += 1;
        if self.waiting + self.in_flight <= MAX_KEPT {
            return None;
        }
        let largest = self.realms.values_mut().max_by_key(|realm| realm.waiting())?;
        let rested = largest.resting.pop_front().map(|(_, oldest)| oldest);
        let oldest = rested.or_else(|| largest.fresh.pop_front())?;
        self.waiting -= 1;
        Some(oldest)
    }

    /// The next report to send. It is in flight until [`settle`](Self::settle) is called.
    pub fn next(&mut self, now: Instant) -> Option<T> {
        let (name, report) = self.realms.iter_mut().find_map(|(name, realm)| {
            fair_map::has_room(MAX_IN_FLIGHT, self.in_flight + 1, || realm.in_flight)
                .then_some(())?;
            let rested = realm.resting.pop_front_if(|(due, _)| *due <= now);
            let report = rested.map(|(_, report)| report).or_else(|| realm.fresh.pop_front())?;
            realm.in_flight += 1;
            Some((name.clone(), report))
        })?;
        self.realms.to_back(&name);
        (self.waiting, self.in_flight) = (self.waiting - 1, self.in_flight + 1);
        Some(report)
    }

    /// Ends the flight of a report for this realm. `again` is the report, if it is to be sent once
    /// more, and the time for that.
    pub fn settle(&mut self, name: &str, again: Option<(Instant, T)>) {
        let Some(realm) = self.realms.get_mut(name) else { return };
        realm.in_flight -= 1;
        self.in_flight -= 1;
        if let Some((due, report)) = again {
            let place = realm.resting.partition_point(|(other, _)| *other <= due);
            realm.resting.insert(place, (due, report));
            self.waiting += 1;
        }
        if realm.in_flight + realm.waiting() == 0 {
            self.realms.remove(name);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_realm_that_does_not_answer_neither_holds_up_nor_pushes_out_anothers_reports() {
        let (mut backlog, now) = (Backlog::default(), Instant::now());
        for _ in 0..MAX_IN_FLIGHT {
            backlog.add("silent", 0);
        }
        assert_eq!(std::iter::from_fn(|| backlog.next(now)).count(), MAX_IN_FLIGHT / 8 * 7);
        backlog.add("alive", 1);
        let given_up: Vec<_> = (0..MAX_KEPT).filter_map(|_| backlog.add("silent", 0)).collect();
        assert_eq!(given_up, [0; MAX_IN_FLIGHT + 1]);
        assert_eq!((backlog.next(now), backlog.next(now)), (Some(1), None));
    }
}
