//! Usage by visited realm and period, for settlement.
//!
//! [`Ledger`] works out what each record adds. That goes to the period in which we received the
//! record, so a period that has closed never changes.

use std::collections::BTreeMap;
use std::hash::{BuildHasher, RandomState};

use foldhash::HashMap;
use jiff::Timestamp;
use serde::Serialize;

use crate::diameter::{Message, avp};
use crate::radius::translate::carried_status;
use crate::session::{Ledger, Reading};
use crate::store::{Period, Tables};

/// How many of the period's records one round deals with. It bounds the memory that a report
/// takes, at the price of reading the records again for each further round.
const RECORDS_IN_ONE_ROUND: u64 = 20_000_000;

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
    let rounds = tables.count_records(period)?.unsigned_abs().div_ceil(RECORDS_IN_ONE_ROUND);
    let (hasher, mut rows) = (RandomState::new(), BTreeMap::<_, Usage>::new());
    // A NAS's restart, or a tunnel's events, are no subscriber's usage.
    let group_of = |request: &Message| {
        let is_usage = carried_status(request.avps()).is_none();
        is_usage.then(|| Reading::group_of(request.avps(), hasher.build_hasher()))
    };
    for round in 0..rounds {
        // The id of each group's last record in the period, after which its ledger is dropped.
        let mut last_ids = HashMap::default();
        tables.for_each_request(period, |id, _, request| {
            let group = group_of(&Message::parse(request)?).filter(|group| group % rounds == round);
            last_ids.extend(group.map(|group| (group, id)));
            Ok(())
        })?;
        let mut ledgers = HashMap::<u64, Ledger>::default();
        tables.for_each_request(&(i64::MIN..period.end), |id, received_ms, request| {
            let request = Message::parse(request)?;
            let Some((group, last_id)) =
                group_of(&request).and_then(|group| last_ids.get_key_value(&group))
            else {
                return Ok(());
            };
            let reading = Reading::of(request.avps(), received_ms);
            let (is_first, added) = ledgers.entry(*group).or_default().add(&reading);
            if id == *last_id {
                ledgers.remove(group);
            }
            if period.contains(&received_ms) {
                let realm = request.get(avp::ORIGIN_REALM).unwrap_or_default().to_ascii_lowercase();
                rows.entry((interval.name_of(received_ms)?, realm))
                    .or_default()
                    .add(is_first, added);
            }
            Ok(())
        })?;
    }
    let complete = |((period, visited_realm), row)| Usage { period, visited_realm, ..row };
    Ok(rows.into_iter().map(complete).collect())
}

impl Interval {
    /// The name of the period that has this time.
    fn name_of(self, ms: i64) -> anyhow::Result<String> {
        let mut name = Timestamp::from_millisecond(ms)?.to_string();
        name.truncate(match self {
            Self::Hour => "2040-01-31T12".len(),
            Self::Day => "2040-01-31".len(),
            Self::Month => "2040-01".len(),
            Self::Year => "2040".len(),
        });
        Ok(name)
    }
}

impl Usage {
    fn add(&mut self, is_first: bool, [seconds, input, output]: [u64; 3]) {
        self.records += 1;
        self.sessions += u64::from(is_first);
        self.seconds = self.seconds.saturating_add(seconds);
        self.input_octets = self.input_octets.saturating_add(input);
        self.output_octets = self.output_octets.saturating_add(output);
    }
}
