//! What usage a record adds.
//!
//! Counters run from the start of an accounting session, so a record adds what it has beyond the
//! records before it. The difficulty is to know which those are: a NAS uses its ids again after a
//! restart, and may go on counting through a new login or a move to another access point.

use std::hash::{Hash, Hasher};

use foldhash::{HashMap, HashSet};

use super::counter::{Counter, Sample};
use super::record::{MAX_TRANSIT_MS, ROUNDING_MS};
use super::{Event, Moment, Place, Record, radius_client_of, sender_name};
use crate::diameter::values::origin_aaa_protocol::RADIUS;
use crate::diameter::{Avps, avp};
use crate::radius::attribute::{ACCT_INPUT_GIGAWORDS, ACCT_OUTPUT_GIGAWORDS};

/// How many of the latest accounting sessions a record is held against.
const MAX_CANDIDATES: usize = 64;

/// A NAS takes longer than this to restart. A shorter gap between two records may come from
/// rounding, or from a session time that starts a little after the Start.
const MIN_RESTART_MS: i64 = 10_000;

/// A stored record, as far as usage needs it.
pub(crate) struct Reading<'a> {
    request: Avps<'a>,
    /// `None` for an event record, which is a session by itself.
    record: Option<Record>,
    octets: [Option<Sample>; 2],
}

impl<'a> Reading<'a> {
    pub fn of(request: Avps<'a>, received_ms: i64) -> Self {
        let seconds = request.get(avp::ACCT_SESSION_TIME).unwrap_or(0);
        let is_of_radius = request.get(avp::ORIGIN_AAA_PROTOCOL) == Some(RADIUS);
        let counters = [
            (avp::ACCOUNTING_INPUT_OCTETS, ACCT_INPUT_GIGAWORDS),
            (avp::ACCOUNTING_OUTPUT_OCTETS, ACCT_OUTPUT_GIGAWORDS),
        ];
        let octets = counters.map(|(key, gigawords)| {
            let octets = request.get(key)?;
            // Our gateway carries a Gigawords of 0 along, since the sum cannot show it.
            let mut carried = request.get_all(avp::RADIUS_ATTRIBUTE);
            let has_gigawords =
                octets >> 32 > 0 || carried.any(|attribute| attribute.first() == Some(&gigawords));
            Some(Sample { seconds, octets, may_wrap: is_of_radius && !has_gigawords })
        });
        Self { request, record: Record::of(request, received_ms), octets }
    }

    /// A number that all records have in common which may share their counters. Only those need to
    /// pass through one [`Ledger`].
    pub fn group_of(request: Avps<'_>, mut hasher: impl Hasher) -> u64 {
        let account = Record::account_in(request);
        request.get(avp::ORIGIN_REALM).unwrap_or_default().to_ascii_lowercase().hash(&mut hasher);
        account.hash(&mut hasher);
        if account.is_empty() || request.get(avp::ORIGIN_AAA_PROTOCOL) != Some(RADIUS) {
            request.get(avp::SESSION_ID).hash(&mut hasher);
        }
        hasher.finish()
    }

    fn values(&self) -> [u64; 3] {
        let [input, output] = self.octets.map(|sample| sample.map_or(0, |sample| sample.octets));
        [self.request.get(avp::ACCT_SESSION_TIME).unwrap_or(0).into(), input, output]
    }

    fn key(&self) -> Key {
        let request = self.request;
        let realm = request.get(avp::ORIGIN_REALM).unwrap_or_default();
        let session_id = request.get(avp::SESSION_ID).unwrap_or_default();
        let client = radius_client_of(request);
        // Without Class, a gateway makes the Session-Id of the realm and of what the client says,
        // which another client may say too. Any other is unique within the realm.
        let is_derived = session_id.strip_prefix(realm).is_some_and(|rest| rest.starts_with(';'));
        Key {
            scope: sender_name(realm, client.filter(|_| is_derived).unwrap_or_default()),
            session_id: session_id.to_owned(),
            account: Record::account_in(request).to_vec(),
            sub_session: request.get(avp::ACCOUNTING_SUB_SESSION_ID),
        }
    }

    /// The sender of a record from RADIUS that has an Acct-Session-Id.
    fn radius_sender(&self) -> Option<String> {
        let is_of_radius = self.request.get(avp::ORIGIN_AAA_PROTOCOL) == Some(RADIUS);
        (is_of_radius && !Record::account_in(self.request).is_empty()).then(|| {
            let realm = self.request.get(avp::ORIGIN_REALM).unwrap_or_default();
            sender_name(realm, self.client())
        })
    }

    /// Its Accounting-Record-Number, unless a gateway has made that up.
    fn number(&self) -> Option<u32> {
        let is_of_radius = self.request.get(avp::ORIGIN_AAA_PROTOCOL) == Some(RADIUS);
        self.request.get(avp::ACCOUNTING_RECORD_NUMBER).filter(|_| !is_of_radius)
    }

    fn has_time(&self) -> bool {
        self.request.get(avp::ACCT_SESSION_TIME).is_some()
    }

    fn client(&self) -> &str {
        radius_client_of(self.request).unwrap_or_default()
    }

    fn user(&self) -> &str {
        self.request.get(avp::USER_NAME).unwrap_or_default()
    }
}

/// The ids of a record.
#[derive(PartialEq, Eq, Hash)]
struct Key {
    /// Whose ids they are: a realm's, or one RADIUS client's.
    scope: String,
    session_id: String,
    account: Vec<u8>,
    sub_session: Option<u64>,
}

/// The accounting sessions of one [group](Reading::group_of).
#[derive(Default)]
pub(crate) struct Ledger {
    runs: Vec<Run>,
    /// The runs that have had a record with these ids, oldest first.
    by_key: HashMap<Key, Vec<usize>>,
    /// The runs of a RADIUS sender and an Acct-Session-Id, oldest first.
    by_account: HashMap<(String, Vec<u8>), Vec<usize>>,
    /// The ids, the number and the usage of each event record, so that a copy adds nothing.
    events: HashSet<(Key, Option<u32>, [u64; 3])>,
}

/// One run of the counters, from a Start to a Stop.
#[derive(Default)]
struct Run {
    /// The RADIUS client of its first record. Another can add to its usage, but cannot end it.
    client: String,
    user: String,
    place: Place,
    began: Moment,
    /// The time of its Stop, or else of its latest record.
    last: Moment,
    /// Seconds, octets in and octets out, as its furthest record has them.
    furthest: [u64; 3],
    counters: [Counter; 2],
    has_start: bool,
    has_stopped: bool,
    /// The number of its Stop, if its client numbers records.
    stop_number: Option<u32>,
    /// The time of a Start that has come after its other records, and may have begun the next run.
    next_start: Option<Moment>,
}

impl Ledger {
    /// Takes the records in the order of their arrival. Returns whether this one is the first of
    /// an accounting session, and the seconds, octets in and octets out that it adds.
    pub fn add(&mut self, reading: &Reading<'_>) -> (bool, [u64; 3]) {
        let Some(record) = &reading.record else {
            let is_new = self.events.insert((reading.key(), reading.number(), reading.values()));
            return (is_new, if is_new { reading.values() } else { [0; 3] });
        };
        let with_key = self.by_key.entry(reading.key()).or_default();
        let with_account = (reading.radius_sender())
            .map(|sender| self.by_account.entry((sender, record.account.clone())).or_default());
        let latest = |positions: &[usize]| {
            positions[positions.len().saturating_sub(MAX_CANDIDATES)..].to_vec()
        };
        let of_key =
            latest(with_key).into_iter().filter(|at| self.runs[*at].includes(record, reading));
        let of_account = with_account.as_deref().map_or(Vec::new(), |positions| latest(positions));
        let continued =
            of_account.into_iter().filter(|at| self.runs[*at].is_continued_by(record, reading));
        let found = (of_key.rev().chain(continued.rev()))
            .min_by_key(|at| difference_ms(self.runs[*at].began, record.began()).abs());
        let at = found.unwrap_or(self.runs.len());
        if found.is_none() {
            // The Start that has come after an earlier run's records is this one's.
            let next_start = with_key.last().and_then(|last| self.runs[*last].next_start.take());
            self.runs.push(Run { has_start: next_start.is_some(), ..Run::new(record, reading) });
        }
        for positions in with_account.into_iter().chain([with_key]) {
            if !positions.iter().rev().take(MAX_CANDIDATES).any(|known| *known == at) {
                positions.push(at);
            }
        }
        (found.is_none(), self.runs[at].advance(record, reading))
    }
}

/// How much later the first is than the second, by the client's clock if both have that.
fn difference_ms(first: Moment, second: Moment) -> i64 {
    first
        .stamp
        .zip(second.stamp)
        .map_or(first.ms - second.ms, |(first, second)| 1000 * (first - second))
}

impl Run {
    fn new(record: &Record, reading: &Reading<'_>) -> Self {
        Self {
            client: reading.client().to_owned(),
            user: reading.user().to_owned(),
            place: record.place.clone(),
            began: record.began(),
            last: record.at,
            ..Self::default()
        }
    }

    /// Whether it has had more than a Start.
    fn has_usage(&self) -> bool {
        self.furthest != [0; 3] || self.has_stopped
    }

    /// Whether a record that has this run's ids is one of its own.
    fn includes(&self, record: &Record, reading: &Reading<'_>) -> bool {
        if record.event == Event::Start {
            return self.place.device_agrees(&record.place) || !record.at.is_after(self.last);
        }
        !self.is_followed_by(record, reading) && !self.is_preceded_by(record)
    }

    /// Whether the record is of a later run with the same ids. Where that is in doubt it is not,
    /// because usage that is counted twice is worse than usage that is missed.
    fn is_followed_by(&self, record: &Record, reading: &Reading<'_>) -> bool {
        let values = reading.values();
        let (is_stop, has_fallen) = (record.event == Event::Stop, values[0] < self.furthest[0]);
        if is_stop && self.has_stopped {
            // A run has one Stop. It may be sent again, and even be brought up to date for that.
            let has_same_number =
                self.stop_number.is_some() && self.stop_number == reading.number();
            if has_same_number || values == self.furthest && self.next_start.is_none() {
                return false;
            }
            if values != self.furthest && (has_fallen || self.next_start.is_some()) {
                return true;
            }
        }
        // An Interim may be stamped anew when it is sent again.
        let is_seen = reading.octets[0]
            .is_some_and(|input| input.octets > 0 && self.counters[0].has(&input))
            || values == self.furthest && difference_ms(record.at, self.last) <= MIN_RESTART_MS;
        if !is_stop && self.next_start.is_none() && is_seen {
            return false;
        }
        let began = record.began();
        let is_other_device = !self.place.device_agrees(&record.place);
        // A session time of 0 may only mean that the NAS does not give it. It is believed of another
        // device, in an Interim whose counters have not risen, and in a Stop whose counters have both
        // fallen but not to 0.
        let counters_fit_new_run = if is_stop {
            [1, 2].into_iter().all(|at| (1..self.furthest[at]).contains(&values[at]))
        } else {
            values[1] <= self.furthest[1]
        };
        let has_time =
            record.seconds > 0 || reading.has_time() && (is_other_device || counters_fit_new_run);
        if !has_time || !self.has_usage() && !is_other_device {
            return false;
        }
        let gap_ms = difference_ms(began, self.last);
        // A run that has counted nothing has nothing to count twice.
        if is_other_device && self.furthest == [0; 3] && gap_ms >= 0 {
            return true;
        }
        let has_stamps = began.stamp.is_some() && self.last.stamp.is_some();
        let is_surely_later = if has_stamps { gap_ms >= 0 } else { gap_ms > MAX_TRANSIT_MS };
        // A clock that is set forward, or a record that has waited somewhere, misleads only one
        // of the two clocks.
        let both_clocks_say_so =
            record.seconds > 0 && has_stamps && gap_ms > MIN_RESTART_MS && began.ms > self.last.ms;
        let is_since_next_start = self.next_start.is_some_and(|start| {
            gap_ms >= -ROUNDING_MS
                && difference_ms(began, start).abs() < difference_ms(began, self.began).abs()
        });
        is_since_next_start
            || is_surely_later
                && (self.has_stopped || has_fallen || both_clocks_say_so || is_other_device)
    }

    /// Whether the record is of an earlier run, none of whose records had come yet.
    fn is_preceded_by(&self, record: &Record) -> bool {
        // A clock that is set back makes a record seem earlier too, but its seconds go on rising.
        let is_earlier = record.at.ms + ROUNDING_MS < self.began.ms
            || u64::from(record.seconds) <= self.furthest[0];
        record.seconds > 0 && is_earlier && self.began.is_after(record.at)
    }

    /// Whether a record with this run's Acct-Session-Id, and another Session-Id, is one of its own.
    fn is_continued_by(&self, record: &Record, reading: &Reading<'_>) -> bool {
        let is_same_user = self.user == reading.user();
        let is_same_party = self.place.is_same_device(&record.place)
            || is_same_user
                && self.place.device_agrees(&record.place)
                && self.place.shares_nas_with(&record.place);
        let began_together = difference_ms(record.began(), self.began).abs() <= MAX_TRANSIT_MS;
        if !is_same_party {
            return false;
        }
        if record.event == Event::Start {
            return !self.has_start && began_together;
        }
        let was_running = record.seconds > 0 && difference_ms(record.began(), self.last) < 0;
        let is_further = u64::from(record.seconds) > self.furthest[0];
        let is_in_order = match (self.has_stopped, record.event) {
            (true, _) if is_further => was_running && began_together,
            (true, Event::Stop) => began_together && reading.values() == self.furthest,
            (true, _) => was_running || began_together,
            (false, _) => is_further && was_running || began_together,
        };
        is_in_order && self.includes(record, reading)
    }

    /// Takes one of its own records, and returns what that adds.
    fn advance(&mut self, record: &Record, reading: &Reading<'_>) -> [u64; 3] {
        let is_of_own_client = self.client == reading.client();
        if record.event == Event::Start {
            let is_later = is_of_own_client && difference_ms(record.at, self.last) >= 0;
            if is_later && self.has_usage() {
                // A first Interim may overtake its Start within the same seconds.
                if self.has_stopped || difference_ms(record.at, self.began) > ROUNDING_MS {
                    self.next_start = Some(record.at);
                }
            } else if is_later {
                (self.began, self.last) = (record.at, record.at);
            }
            self.has_start = true;
            return [0; 3];
        }
        let values = reading.values();
        let added_seconds = values[0].saturating_sub(self.furthest[0]);
        if values > self.furthest {
            // The counters go on rising, so no Stop or Start before this was the run's end.
            (self.furthest, self.next_start, self.has_stopped) = (values, None, false);
            (self.began, self.last) = (record.began(), record.at);
            self.place.update(&record.place);
        }
        if record.event == Event::Stop && is_of_own_client && !self.has_stopped {
            (self.has_stopped, self.last) = (true, record.at);
            self.stop_number = reading.number();
        }
        let [input, output] = [0, 1].map(|direction| {
            reading.octets[direction].map_or(0, |sample| self.counters[direction].add(sample))
        });
        [added_seconds, input, output]
    }
}
