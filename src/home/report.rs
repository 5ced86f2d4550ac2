//! Usage by visited realm and period, for settlement.
//!
//! A session's counters only grow, so each record adds what it has beyond the highest before it.
//! That goes to the period in which we received it, so a period that has closed never changes.

use std::collections::{BTreeMap, HashMap};

use jiff::Timestamp;
use serde::Serialize;

use crate::diameter::values::accounting_record_type::{EVENT_RECORD, START_RECORD, STOP_RECORD};
use crate::diameter::{Message, avp};
use crate::radius::translate::carried_status;
use crate::store::{Period, StoredRecord, Tables};

#[derive(Clone, Copy, clap::ValueEnum)]
pub(crate) enum Interval {
    Hour,
    Day,
    Month,
    Year,
}

#[derive(Debug, Default, PartialEq, Eq, Serialize)]
pub(crate) struct Usage {
    /// In UTC, as much of `2040-01-31T12` as the interval needs.
    pub period: String,
    pub visited_realm: String,
    /// Those whose first record is in the period.
    pub sessions: u64,
    pub seconds: u64,
    pub input_octets: u64,
    pub output_octets: u64,
    pub records: u64,
}

pub(crate) fn usage(
    tables: &Tables<'_>,
    period: &Period,
    interval: Interval,
) -> anyhow::Result<Vec<Usage>> {
    let mut tally =
        Tally { period: period.clone(), interval, group: Group::default(), rows: BTreeMap::new() };
    tables.for_each_record_by_part(period, |record| tally.add(record))?;
    Ok(tally
        .rows
        .into_iter()
        .map(|((period, visited_realm), row)| Usage { period, visited_realm, ..row })
        .collect())
}

struct Tally {
    period: Period,
    interval: Interval,
    group: Group,
    rows: BTreeMap<(String, String), Usage>,
}

impl Tally {
    fn add(&mut self, record: StoredRecord) -> anyhow::Result<()> {
        let (received, request) =
            (Timestamp::from_millisecond(record.received_ms)?, Message::parse(record.request)?);
        // A NAS's restart, or a tunnel's events, are no subscriber's usage.
        if carried_status(request.avps()).is_some() {
            return Ok(());
        }
        if record.part != self.group.key {
            self.group = Group { key: record.part, ..Group::default() };
        }
        let realm = request.get(avp::ORIGIN_REALM).unwrap_or_default().to_ascii_lowercase();
        let (is_first, added) = self.group.add(&request, received);
        if self.period.contains(&record.received_ms) {
            let mut period = received.to_string();
            period.truncate([13, 10, 7, 4][self.interval as usize]);
            let row = self.rows.entry((period, realm)).or_default();
            (row.records, row.sessions) = (row.records + 1, row.sessions + u64::from(is_first));
            for (total, added) in [&mut row.seconds, &mut row.input_octets, &mut row.output_octets]
                .into_iter()
                .zip(added)
            {
                *total = total.saturating_add(added);
            }
        }
        Ok(())
    }
}

/// How many of a group's latest sessions a record under a new Session-Id is held against.
const MAX_CANDIDATES: usize = 16;

/// The records whose ids say that they may share their counters.
#[derive(Default)]
struct Group {
    key: Vec<u8>,
    sessions: Vec<Counters>,
    by_session_id: HashMap<String, usize>,
}

struct Reading {
    kind: Option<i32>,
    /// Seconds, and octets in and out.
    values: [u64; 3],
    /// In Unix seconds.
    happened: i64,
    has_own_time: bool,
}

#[derive(Default)]
struct Counters {
    highest: [u64; 3],
    /// Of its Stop, or else of its latest record but for a Start that came after others.
    last_at: Option<i64>,
    has_stopped: bool,
    has_later_start: bool,
}

impl Group {
    /// Gives whether the record is a session's first, and what it adds.
    fn add(&mut self, record: &Message, received: Timestamp) -> (bool, [u64; 3]) {
        let reading = Reading::of(record, received);
        if reading.kind == Some(EVENT_RECORD) {
            return Counters::default().advance(&reading);
        }
        let id = record.get(avp::SESSION_ID).unwrap_or_default().to_owned();
        let at = *self.by_session_id.entry(id).or_insert_with(|| {
            let mut latest = self.sessions.iter().enumerate().rev().take(MAX_CANDIDATES);
            let continued =
                latest.find(|(_, session)| session.is_continued_by(&reading)).map(|(at, _)| at);
            continued
                .unwrap_or_else(|| (self.sessions.len(), self.sessions.push(Counters::default())).0)
        });
        self.sessions[at].advance(&reading)
    }
}

impl Reading {
    fn of(record: &Message, received: Timestamp) -> Self {
        let values = [
            record.get(avp::ACCT_SESSION_TIME).map(u64::from),
            record.get(avp::ACCOUNTING_INPUT_OCTETS),
            record.get(avp::ACCOUNTING_OUTPUT_OCTETS),
        ];
        let stated =
            record.get(avp::EVENT_TIMESTAMP).and_then(|time| Timestamp::try_from(time).ok());
        let sent = received.as_second() - i64::from(record.get(avp::ACCT_DELAY_TIME).unwrap_or(0));
        Self {
            kind: record.get(avp::ACCOUNTING_RECORD_TYPE),
            values: values.map(|value| value.unwrap_or(0)),
            happened: stated.map_or(sent, Timestamp::as_second),
            has_own_time: stated.is_some(),
        }
    }

    fn began(&self) -> Option<i64> {
        (self.values[0] > 0).then(|| self.happened - self.values[0] as i64)
    }
}

impl Counters {
    /// For the first record after a new login, which may have been within this session.
    fn is_continued_by(&self, reading: &Reading) -> bool {
        let was_running =
            reading.began().zip(self.last_at).is_some_and(|(began, last)| began < last);
        // Past our Stop there is no more usage, and before it the seconds only rise.
        let is_later = reading.values[0] > self.highest[0];
        was_running
            && if self.has_stopped {
                !is_later && reading.kind != Some(STOP_RECORD)
            } else {
                is_later
            }
    }

    /// A NAS that has restarted uses its ids again. Then the session began after the last one's
    /// last record, and its counters are not those of a record that is merely late or repeated.
    fn is_replaced_by(&self, reading: &Reading) -> bool {
        let is_stop = reading.kind == Some(STOP_RECORD);
        let is_late = !is_stop
            && reading.values.iter().zip(self.highest).all(|(now, highest)| *now <= highest);
        let is_repeat = match reading.has_own_time || self.has_later_start {
            true => is_stop && reading.values == self.highest && !self.has_later_start,
            false => is_late || reading.values == self.highest,
        };
        let began_since =
            reading.began().zip(self.last_at).is_some_and(|(began, last)| last <= began);
        let has_fallen = reading.has_own_time && reading.values[0] < self.highest[0];
        let is_second_run =
            self.has_stopped && self.has_later_start && is_stop && reading.values != self.highest;
        is_second_run
            || !is_repeat && began_since && (self.has_stopped || self.has_later_start || has_fallen)
    }

    fn advance(&mut self, reading: &Reading) -> (bool, [u64; 3]) {
        if reading.kind == Some(START_RECORD) && self.last_at.is_some() {
            self.has_later_start |=
                self.highest != [0; 3] && self.last_at <= Some(reading.happened);
            return (false, [0; 3]);
        }
        if self.is_replaced_by(reading) {
            *self = Self::default();
        }
        let (is_first, before) = (self.last_at.is_none(), self.highest);
        self.highest = [0, 1, 2].map(|at| reading.values[at].max(before[at]));
        self.last_at = match reading.kind {
            Some(STOP_RECORD) => Some(reading.happened),
            _ if self.has_stopped => self.last_at,
            _ => self.last_at.max(Some(reading.happened)),
        };
        self.has_stopped |= reading.kind == Some(STOP_RECORD);
        // Where the counters go on rising, that Start was merely late.
        self.has_later_start &= self.highest == before;
        (is_first, [0, 1, 2].map(|at| self.highest[at] - before[at]))
    }
}
