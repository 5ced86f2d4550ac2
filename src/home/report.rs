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
    let mut tally = Tally {
        period: period.clone(),
        interval,
        session_id: String::new(),
        parts: HashMap::new(),
        rows: BTreeMap::new(),
    };
    tables.for_each_record_by_session(period, |record| tally.add(record))?;
    Ok(tally
        .rows
        .into_iter()
        .map(|((period, visited_realm), row)| Usage { period, visited_realm, ..row })
        .collect())
}

struct Tally {
    period: Period,
    interval: Interval,
    session_id: String,
    /// Those of the session in hand.
    parts: HashMap<PartKey, Part>,
    rows: BTreeMap<(String, String), Usage>,
}

/// Origin-Realm, Accounting-Sub-Session-Id and Acct-Session-Id.
type PartKey = (String, Option<u64>, Option<Vec<u8>>);

/// What has its own counters.
#[derive(Default)]
struct Part {
    highest: [u64; 3],
    /// In Unix seconds.
    stopped_at: Option<i64>,
    has_begun: bool,
}

impl Tally {
    fn add(&mut self, record: StoredRecord) -> anyhow::Result<()> {
        let (received, request) =
            (Timestamp::from_millisecond(record.received_ms)?, Message::parse(record.request)?);
        // A NAS's restart, or a tunnel's events, are no subscriber's usage.
        if carried_status(request.avps()).is_some() {
            return Ok(());
        }
        let session_id = request.get(avp::SESSION_ID).unwrap_or_default();
        if session_id != self.session_id {
            (self.session_id, self.parts) = (session_id.to_owned(), HashMap::new());
        }
        let realm = request.get(avp::ORIGIN_REALM).unwrap_or_default().to_ascii_lowercase();
        let key = (
            realm.clone(),
            request.get(avp::ACCOUNTING_SUB_SESSION_ID),
            request.get(avp::ACCT_SESSION_ID).map(<[u8]>::to_vec),
        );
        let (is_first, added) = match request.get(avp::ACCOUNTING_RECORD_TYPE) {
            Some(EVENT_RECORD) => Part::default().advance(&request, received),
            _ => self.parts.entry(key).or_default().advance(&request, received),
        };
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

impl Part {
    /// Gives whether the record is a session's first, and what it adds.
    fn advance(&mut self, record: &Message, received: Timestamp) -> (bool, [u64; 3]) {
        let seconds = record.get(avp::ACCT_SESSION_TIME);
        let counters = [
            seconds.map(u64::from),
            record.get(avp::ACCOUNTING_INPUT_OCTETS),
            record.get(avp::ACCOUNTING_OUTPUT_OCTETS),
        ];
        let counters = counters.map(|counter| counter.unwrap_or(0));
        let stated =
            record.get(avp::EVENT_TIMESTAMP).and_then(|time| Timestamp::try_from(time).ok());
        let happened = stated.map_or(
            received.as_second() - i64::from(record.get(avp::ACCT_DELAY_TIME).unwrap_or(0)),
            Timestamp::as_second,
        );
        let kind = record.get(avp::ACCOUNTING_RECORD_TYPE);
        // A NAS that has restarted uses its ids again. Then the session began after the last one's
        // Stop, and its counters are not those of a record that is merely late or repeated.
        let began =
            seconds.filter(|seconds| *seconds > 0).map(|seconds| happened - i64::from(seconds));
        let is_repeat = stated.is_none()
            && (counters == self.highest
                || kind != Some(STOP_RECORD)
                    && counters.iter().zip(self.highest).all(|(now, highest)| *now <= highest));
        if kind != Some(START_RECORD)
            && !is_repeat
            && self.stopped_at.zip(began).is_some_and(|(stopped, began)| stopped <= began)
        {
            *self = Self::default();
        }
        if kind == Some(STOP_RECORD) {
            self.stopped_at = Some(happened);
        }
        let added = [0, 1, 2].map(|at| counters[at].saturating_sub(self.highest[at]));
        self.highest = [0, 1, 2].map(|at| counters[at].max(self.highest[at]));
        (!std::mem::replace(&mut self.has_begun, true), added)
    }
}
