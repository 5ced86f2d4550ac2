//! Which of one sender's sessions a record belongs to.
//!
//! A record's Session-Id settles it, if that names a live session. But many RADIUS clients do not
//! return Class, and some keep the Class of a login that a later one has replaced.

use ipnet::IpNet;

use super::accounts::State;
use super::record::ROUNDING_MS;
use super::{Accounts, Event, Place, Record};

/// How long after its Accept a client usually starts accounting.
const USUAL_START_MS: i64 = 5000;

/// A session of the record's sender, which has the record's Session-Id, user or address.
pub(crate) struct Candidate<'a> {
    /// Whether the record has its Session-Id.
    pub is_named: bool,
    pub place: &'a Place,
    pub accounts: &'a Accounts,
    /// The addresses and prefixes that it has been given.
    pub addresses: &'a [IpNet],
    /// Whether its end frees them, which calls for more care.
    pub has_leases: bool,
    pub started_ms: i64,
    /// When it has ended, if it has.
    pub ended_ms: Option<i64>,
}

/// The reasons for which a record may belong to a session, weakest first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Evidence {
    /// The session has ended, and is of the record's device.
    DeviceOfEnded,
    /// The record names the session's address or device, but another NAS or port.
    Elsewhere,
    /// The session has ended, and has the record's Session-Id or Acct-Session-Id.
    IdOfEnded,
    /// The session has ended without a record, where and when this one's accounting began.
    PlaceOfEnded,
    /// The session awaits its first record, and nothing in this one contradicts it.
    NoContradiction,
    /// The same, and both name one device or one port.
    Device,
    /// The record names an address that the session has been given.
    Address,
    /// The record is a late one of an accounting session that the session has had.
    PastAccount,
    /// The record's accounting session is running in the session, or its login has named it.
    OpenAccount,
    /// The session is live, and has the record's Session-Id.
    SessionId,
}

/// Gives the position of the record's session among `candidates`. In doubt it gives none, because
/// a session that is left to run out costs less than one that is ended by mistake.
pub(crate) fn choose(record: &Record, candidates: &[Candidate<'_>]) -> Option<usize> {
    let evidence = weigh(record, candidates);
    let strongest = evidence.iter().copied().max()??;
    let tied: Vec<_> =
        candidates.iter().enumerate().filter(|(at, _)| evidence[*at] == Some(strongest)).collect();
    let waited = |candidate: &Candidate<'_>| record.began().ms - candidate.started_ms;
    // The nearest in time will do if the choice can do no harm: all have ended anyway, or they have
    // no leases, and a Stop could not tell them apart.
    let are_alike = tied.iter().all(|(_, candidate)| {
        candidate.ended_ms.is_some()
            || !candidate.has_leases
                && (record.event != Event::Stop || candidate.place == tied[0].1.place)
    });
    if tied.len() == 1 || are_alike {
        return tied.iter().min_by_key(|(_, candidate)| waited(candidate).abs()).map(|(at, _)| *at);
    }
    let mut timely = (tied.iter())
        .filter(|(_, candidate)| (-ROUNDING_MS..=USUAL_START_MS).contains(&waited(candidate)));
    timely.next().filter(|_| timely.next().is_none()).map(|(at, _)| *at)
}

/// Gives each candidate's evidence, without that which another candidate overrules.
fn weigh(record: &Record, candidates: &[Candidate<'_>]) -> Vec<Option<Evidence>> {
    let found: Vec<_> = candidates
        .iter()
        .map(|candidate| (candidate, candidate.evidence(record, candidates.len() == 1)))
        .collect();
    let named = candidates.iter().find(|candidate| candidate.is_named);
    // A NAS that has restarted uses an Acct-Session-Id again. That shows when the record's
    // accounting session has begun after a new login of its device.
    let has_new_login = found.iter().any(|(candidate, evidence)| {
        matches!(evidence, Some(Evidence::Device | Evidence::Address))
            && !candidate.accounts.is_online()
            && (record.event == Event::Start
                || record.event == Event::Interim && record.seconds > 0)
            && !record.began().is_surely_before(candidate.started_ms)
    });
    let is_of_ended = found.iter().any(|(_, evidence)| *evidence == Some(Evidence::IdOfEnded));
    let has_later_login_ended = |candidate: &Candidate<'_>| {
        found.iter().any(|(ended, evidence)| {
            *evidence == Some(Evidence::PlaceOfEnded) && ended.started_ms > candidate.started_ms
        })
    };
    let stands = |candidate: &Candidate<'_>, evidence: Evidence| match evidence {
        _ if candidate.is_named => true,
        // A session that was replaced, and goes on beside its successor, is no secondary context.
        Evidence::Address if is_of_ended && candidate.accounts.is_online() => false,
        // Only a later session that is live, and matches well, can outweigh the Session-Id.
        _ if let Some(named) = named => {
            candidate.ended_ms.is_none()
                && candidate.started_ms >= named.started_ms
                && evidence != Evidence::NoContradiction
        }
        // The device has logged in again since, and may be using that login's address.
        Evidence::Device if has_later_login_ended(candidate) => false,
        Evidence::PastAccount | Evidence::OpenAccount if has_new_login => {
            let is_expected = candidate.accounts.state_of(&record.account) == Some(State::Expected);
            is_expected || !record.began().is_surely_after(candidate.started_ms)
        }
        _ => true,
    };
    found
        .iter()
        .map(|(candidate, evidence)| evidence.filter(|found| stands(candidate, *found)))
        .collect()
}

impl Candidate<'_> {
    /// `is_only` says that its user has had no other session lately.
    fn evidence(&self, record: &Record, is_only: bool) -> Option<Evidence> {
        match self.ended_ms {
            None if self.is_named => Some(Evidence::SessionId),
            None => self.evidence_while_live(record, is_only),
            Some(ended_ms) => self.evidence_after_end(record, ended_ms),
        }
    }

    fn evidence_while_live(&self, record: &Record, is_only: bool) -> Option<Evidence> {
        if self.is_contradicted_by(record) {
            return None;
        }
        match self.state_of_account(record) {
            Some(State::Expected | State::Running) => return Some(Evidence::OpenAccount),
            Some(_) if self.accounts.is_past(record) => return Some(Evidence::PastAccount),
            _ => {}
        }
        if !self.may_begin_with(record, is_only) {
            return None;
        }
        if self.has_address_in(record) {
            // A secondary PDP context shares the address of its primary.
            let is_further = record.event != Event::Stop && self.accounts.is_online();
            let is_possible = is_further || record.is_last || !self.excludes_account(record);
            let is_at_nas = self.place.nas_agrees(&record.place);
            return is_possible.then_some(if is_at_nas {
                Evidence::Address
            } else {
                Evidence::Elsewhere
            });
        }
        if self.excludes_account(record) {
            return None;
        }
        if !self.place.agrees(&record.place) {
            // The device has moved to another access point, and its Start is lost or late.
            let has_moved = record.event == Event::Interim
                && self.place.is_same_device(&record.place)
                && !self.place.is_on_other_apn(&record.place)
                && !record.began().is_surely_before(self.started_ms);
            return has_moved.then_some(Evidence::Elsewhere);
        }
        let has_port = self.place.port.is_some() && self.place.port == record.place.port;
        Some(if has_port || self.place.is_same_device(&record.place) {
            Evidence::Device
        } else {
            Evidence::NoContradiction
        })
    }

    fn evidence_after_end(&self, record: &Record, ended_ms: i64) -> Option<Evidence> {
        let state = self.state_of_account(record).filter(|_| !self.is_contradicted_by(record));
        if !self.is_named && state.is_none() {
            if !self.place.is_same_device(&record.place)
                || record.began().is_surely_before(self.started_ms)
            {
                return None;
            }
            let is_its_first = !self.accounts.has_had_record()
                && self.place.agrees(&record.place)
                && record.began().ms <= ended_ms + ROUNDING_MS;
            if is_its_first {
                return Some(Evidence::PlaceOfEnded);
            }
            return (record.event != Event::Stop).then_some(Evidence::DeviceOfEnded);
        }
        let is_past = match (state, record.event) {
            (Some(State::Stopped { .. }), _) => self.accounts.is_past(record),
            (_, Event::Stop) => self.is_named || record.began().ms <= ended_ms + ROUNDING_MS,
            (Some(_), _) => record.at.ms <= ended_ms + ROUNDING_MS,
            (None, _) => record.at.ms + ROUNDING_MS < ended_ms,
        };
        Some(if is_past { Evidence::PastAccount } else { Evidence::IdOfEnded })
    }

    /// The state of the record's accounting session, if it is one that this session has had. Each
    /// NAS numbers its own, so at another NAS the id counts only with the device or the address.
    fn state_of_account(&self, record: &Record) -> Option<State> {
        let is_comparable = self.is_named
            || self.place.nas_agrees(&record.place)
            || self.place.is_same_device(&record.place)
            || self.has_address_in(record);
        let has_id = self.is_named || !record.account.is_empty();
        self.accounts.state_of(&record.account).filter(|_| is_comparable && has_id)
    }

    fn excludes_account(&self, record: &Record) -> bool {
        self.accounts.excludes(&record.account)
    }

    /// Whether the record is of another device, or names an address in place of the session's.
    fn is_contradicted_by(&self, record: &Record) -> bool {
        let is_same_kind = |ours: &IpNet| {
            record.addresses.iter().any(|theirs| theirs.max_prefix_len() == ours.max_prefix_len())
        };
        if self.is_named || self.has_address_in(record) {
            // The NSAPI may be that of a secondary PDP context.
            let device = Place { nsapi: Vec::new(), ..record.place.clone() };
            return !self.is_named && !self.place.device_agrees(&device);
        }
        // A Wi-Fi device may have its address from elsewhere.
        !self.place.device_agrees(&record.place)
            || !self.place.is_same_device(&record.place) && self.addresses.iter().any(is_same_kind)
    }

    /// Whether the record can be the session's first, going by the times.
    fn may_begin_with(&self, record: &Record, is_only: bool) -> bool {
        let is_since_login = |ms: i64| ms + ROUNDING_MS >= self.started_ms;
        // A client that logs its user in again may go on counting. But a late Stop of the session
        // before would look the same, and must not free an address that is in use.
        let goes_on = record.event != Event::Stop && record.at.ms > self.started_ms + ROUNDING_MS;
        let has_no_rival = is_only && self.has_address_in(record);
        is_since_login(record.at.ms)
            && (!self.has_leases || is_since_login(record.began().ms) || goes_on || has_no_rival)
    }

    fn has_address_in(&self, record: &Record) -> bool {
        record.addresses.iter().any(|address| self.addresses.contains(address))
    }
}
