//! What both agents work with: the time, the log, and the way out.

use std::collections::VecDeque;
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use jiff::Timestamp;
use serde::{Serialize, Serializer};

use super::MobilityCounts;
use super::reports::Reports;
use crate::diameter::MessageBuilder;
use crate::dictionary::Origin;
use crate::fair_map;
use crate::mip::code;
use crate::routing::Errand;
use crate::text::Printable;
use crate::throttle::{Throttle, warn_throttled};

/// Requests of one agent that await the home network.
pub(super) const MAX_PENDING: usize = 4096;

/// Whether another request from `source` may join the `count` that wait, which are from `waiting`.
/// A request proves nothing until it is answered, so its address is all that it can count against.
pub(super) fn may_wait(
    source: IpAddr,
    count: usize,
    waiting: impl Iterator<Item = SocketAddr>,
) -> bool {
    let own = || waiting.filter(|other| other.ip() == source).count();
    fair_map::has_room(MAX_PENDING, count + 1, own)
}

#[derive(Clone, Copy)]
pub(crate) struct Clock {
    pub now: Instant,
    pub date: Timestamp,
}

impl Clock {
    pub(super) fn after(self, seconds: impl Into<u64>) -> Instant {
        self.now + Duration::from_secs(seconds.into())
    }

    /// Rounded up, so that a lifetime that has just begun is whole.
    pub(super) fn seconds_until(self, moment: Instant) -> u16 {
        let left = moment.saturating_duration_since(self.now).as_millis().div_ceil(1000);
        u16::try_from(left).unwrap_or(u16::MAX)
    }

    pub(super) fn date_of(self, moment: Instant) -> Timestamp {
        let date = self.date.checked_add(moment.saturating_duration_since(self.now));
        date.and_then(|date| Timestamp::from_second(date.as_second())).unwrap_or(Timestamp::MAX)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Role {
    Foreign,
    Home,
}

impl Role {
    pub fn name(self) -> &'static str {
        if self == Self::Foreign { "foreign_agent" } else { "home_agent" }
    }
}

impl Serialize for Role {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        out.serialize_str(self.name())
    }
}

/// Names a Diameter request of ours.
#[derive(Clone, Copy)]
pub(crate) enum Ticket {
    Of(Role, u64),
    Report(u64),
}

pub(crate) enum Order {
    Send(Role, SocketAddr, Vec<u8>),
    /// It must get exactly one answer.
    Ask(Ticket, Errand),
}

pub(super) struct Desk {
    pub origin: Origin,
    pub clock: Clock,
    pub reports: Reports,
    pub counts: MobilityCounts,
    /// The driver empties it after each event.
    orders: VecDeque<Order>,
    last_ticket: u64,
    denials: Throttle,
    drops: Throttle,
}

impl Desk {
    pub fn new(origin: Origin, clock: Clock) -> Self {
        let (counts, orders, last_ticket, denials, drops) = Default::default();
        let reports = Reports::new(origin.clone());
        Self { origin, clock, reports, counts, orders, last_ticket, denials, drops }
    }

    pub fn send(&mut self, role: Role, to: SocketAddr, datagram: Vec<u8>) {
        self.orders.push_back(Order::Send(role, to, datagram));
    }

    /// Tickets count up.
    pub fn ask(&mut self, role: Role, request: MessageBuilder) -> u64 {
        self.last_ticket += 1;
        self.orders.push_back(Order::Ask(Ticket::Of(role, self.last_ticket), request.into()));
        self.last_ticket
    }

    pub fn next_order(&mut self) -> Option<Order> {
        self.orders.pop_front().or_else(|| {
            let (number, request) = self.reports.next(self.clock.now)?;
            Some(Order::Ask(Ticket::Report(number), request))
        })
    }

    /// Being asked for a challenge is how every visit starts, and so is not logged.
    pub fn note_reply(&mut self, role: Role, nai: &str, code: u8, detail: &str) {
        *self.counts.replies.entry((role, code)).or_default() += 1;
        if !code::is_accepted(code)
            && code != code::MISSING_CHALLENGE
            && let Some(suppressed) = self.denials.admit(self.clock.now)
        {
            let reason =
                Printable::whole(if detail.is_empty() { code::meaning(code) } else { detail });
            let user = Printable::of(nai);
            tracing::info!(suppressed, role = role.name(), %user, code, "registration denied: {reason}");
        }
    }

    pub fn note_dropped(&mut self, role: Role, from: SocketAddr, reason: &str) {
        *self.counts.dropped.entry(role).or_default() += 1;
        warn_throttled!(self.drops, self.clock.now, role = role.name(), %from, "Mobile IP datagram dropped: {reason}");
    }
}
