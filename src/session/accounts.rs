//! The accounting sessions within one session, each known by its Acct-Session-Id. A PDP context can
//! have secondary ones, and one Wi-Fi login can serve many associations.

use std::fmt;
use std::str::FromStr;

use super::record::ROUNDING_MS;
use super::{Event, Moment, Record};

/// How many are remembered for one session. Those that have stopped are forgotten first.
const MAX_ACCOUNTS: usize = 16;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Accounts(Vec<Account>);

#[derive(Clone, Debug, PartialEq, Eq)]
struct Account {
    id: Box<[u8]>,
    state: State,
    has_had_start: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum State {
    /// The login has named it, and no record has come yet.
    Expected,
    Running,
    /// With the time and the Acct-Session-Time of its Stop.
    Stopped {
        at: Moment,
        seconds: u32,
    },
}

/// What a record shows about its session.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Progress {
    /// Nothing, because it is late or repeated.
    Stale,
    /// Its accounting session is running.
    Running,
    /// Its accounting session has stopped, and another goes on.
    OneStopped,
    /// The last accounting session has stopped.
    AllStopped,
}

impl Accounts {
    /// Those of a new session whose login has this Acct-Session-Id, which may be empty.
    pub fn expecting(id: &[u8]) -> Self {
        let account = || Account { id: id.into(), state: State::Expected, has_had_start: false };
        Self(Vec::from_iter((!id.is_empty()).then(account)))
    }

    pub(super) fn state_of(&self, id: &[u8]) -> Option<State> {
        self.0.iter().find(|account| *account.id == *id).map(|account| account.state)
    }

    /// The ids of those that have started and not stopped.
    pub fn running(&self) -> impl Iterator<Item = &[u8]> {
        let running = self.0.iter().filter(|account| account.state == State::Running);
        running.map(|account| &*account.id)
    }

    pub fn has_had_record(&self) -> bool {
        self.0.iter().any(|account| account.state != State::Expected)
    }

    pub fn is_online(&self) -> bool {
        self.running().next().is_some()
    }

    pub fn runs(&self, id: &[u8]) -> bool {
        self.state_of(id) == Some(State::Running)
    }

    pub fn knows(&self, id: &[u8]) -> bool {
        self.state_of(id).is_some()
    }

    /// When this one has stopped, if it has.
    pub fn stopped_at(&self, id: &[u8]) -> Option<Moment> {
        match self.state_of(id)? {
            State::Stopped { at, .. } => Some(at),
            _ => None,
        }
    }

    /// Whether the session runs or expects an accounting session, and `id` is none of those. A
    /// request that has no Acct-Session-Id contradicts nothing.
    pub fn excludes(&self, id: &[u8]) -> bool {
        let mut open = self.0.iter().filter(|account| !account.has_stopped()).peekable();
        !id.is_empty() && open.peek().is_some() && open.all(|account| *account.id != *id)
    }

    /// Takes a record of this session. Taking it a second time changes nothing.
    pub fn apply(&mut self, record: &Record) -> Progress {
        let known = self.0.iter().position(|account| *account.id == *record.account);
        let at = known.unwrap_or_else(|| self.add(&record.account));
        let account = &mut self.0[at];
        let is_stale = account.is_past(record);
        account.has_had_start |= record.event == Event::Start;
        if is_stale {
            return Progress::Stale;
        }
        if record.event != Event::Stop {
            account.state = State::Running;
            return Progress::Running;
        }
        let stopped = State::Stopped { at: record.at, seconds: record.seconds };
        account.state = stopped;
        if record.is_last {
            self.stop_all(record.at);
        }
        if self.is_online() { Progress::OneStopped } else { Progress::AllStopped }
    }

    /// Stops one accounting session without a record, because it has gone on in another session.
    pub fn stop(&mut self, id: &[u8], at: Moment) {
        for account in self.0.iter_mut().filter(|account| *account.id == *id) {
            if !account.has_stopped() {
                account.state = State::Stopped { at, seconds: 0 };
            }
        }
    }

    /// Stops all that are running without a record, as when their NAS has restarted.
    pub fn stop_all(&mut self, at: Moment) {
        for account in self.0.iter_mut().filter(|account| account.state == State::Running) {
            account.state = State::Stopped { at, seconds: 0 };
        }
    }

    /// Adds an accounting session, and returns its position.
    fn add(&mut self, id: &[u8]) -> usize {
        // The client has not used the id that its login named.
        self.0.retain(|account| account.state != State::Expected);
        if self.0.len() == MAX_ACCOUNTS {
            self.0.remove(self.0.iter().position(Account::has_stopped).unwrap_or(0));
        }
        self.0.push(Account { id: id.into(), state: State::Expected, has_had_start: false });
        self.0.len() - 1
    }

    /// Whether `record` is a late or repeated one of an accounting session that has stopped.
    pub(super) fn is_past(&self, record: &Record) -> bool {
        self.0.iter().any(|account| *account.id == *record.account && account.is_past(record))
    }
}

impl Account {
    fn has_stopped(&self) -> bool {
        matches!(self.state, State::Stopped { .. })
    }

    /// Whether `record` tells of the time before this one's Stop. If not, its id is in use again.
    fn is_past(&self, record: &Record) -> bool {
        let State::Stopped { at, seconds } = self.state else { return false };
        match (record.event, record.at.stamp.zip(at.stamp)) {
            (Event::Stop, _) => record.seconds == seconds || seconds == 0,
            (Event::Start, Some((start, stop))) => {
                start < stop || start == stop && !self.has_had_start
            }
            // A second Start that differs from the first need not come long after the Stop.
            (Event::Start, None) if self.has_had_start && record.is_new => {
                record.at.ms + ROUNDING_MS < at.ms
            }
            (Event::Interim, _) if record.seconds <= seconds => !record.began().is_after(at),
            _ => !record.at.is_after(at),
        }
    }
}

/// The stored form. Each accounting session is a word: its id in hex, a comma, and `expected`,
/// `running` or `stopped`. A stopped one goes on with its moment and its seconds. A `+` at the
/// end says that its Start has come.
impl fmt::Display for Accounts {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (index, Account { id, state, has_had_start }) in self.0.iter().enumerate() {
            write!(f, "{}{},", if index == 0 { "" } else { " " }, hex::encode(id))?;
            match state {
                State::Expected => f.write_str("expected")?,
                State::Running => f.write_str("running")?,
                State::Stopped { at, seconds } => {
                    let stamp = at.stamp.map_or(String::new(), |stamp| stamp.to_string());
                    write!(f, "stopped,{},{stamp},{seconds}", at.ms)?
                }
            }
            f.write_str(if *has_had_start { "+" } else { "" })?;
        }
        Ok(())
    }
}

impl FromStr for Accounts {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> anyhow::Result<Self> {
        let read = |word: &str| {
            let fields: Vec<_> = word.trim_end_matches('+').split(',').collect();
            let state = match fields[1..] {
                ["expected"] => State::Expected,
                ["running"] => State::Running,
                ["stopped", ms, stamp, seconds] => State::Stopped {
                    at: Moment { ms: ms.parse()?, stamp: stamp.parse().ok() },
                    seconds: seconds.parse()?,
                },
                _ => anyhow::bail!("a session's list of accounting sessions is damaged"),
            };
            let id = hex::decode(fields[0])?.into();
            Ok(Account { id, state, has_had_start: word.ends_with('+') })
        };
        text.split_whitespace().map(read).collect::<anyhow::Result<_>>().map(Self)
    }
}

#[cfg(test)]
mod tests {
    use super::Event::{Interim, Start, Stop};
    use super::Progress::*;
    use super::*;

    fn record(event: Event, account: &str, second: i64, seconds: u32) -> Record {
        Record {
            event,
            account: account.into(),
            place: Default::default(),
            addresses: Vec::new(),
            at: Moment { ms: 1000 * second, stamp: None },
            seconds,
            is_last: false,
            is_new: false,
        }
    }

    #[test]
    fn a_session_is_online_from_its_first_record_until_its_last_stop() {
        let mut accounts = Accounts::expecting(b"a");
        for (record, progress) in [
            (record(Start, "a", 0, 0), Running),
            (record(Interim, "b", 10, 5), Running),
            (record(Stop, "a", 20, 20), OneStopped),
            (record(Stop, "b", 30, 25), AllStopped),
            (record(Stop, "b", 35, 25), Stale),
            (record(Start, "b", 36, 0), Stale),
            (record(Interim, "a", 60, 19), Stale),
            (record(Start, "a", 100, 0), Running),
        ] {
            assert_eq!(accounts.apply(&record), progress, "{record:?}");
            assert_eq!(accounts.to_string().parse::<Accounts>().unwrap(), accounts);
        }
    }

    #[test]
    fn those_that_have_stopped_are_forgotten_before_one_that_runs() {
        let mut accounts = Accounts::default();
        accounts.apply(&record(Start, "first", 0, 0));
        for number in 0..100 {
            assert_eq!(accounts.apply(&record(Stop, &number.to_string(), 1, 1)), OneStopped);
        }
        assert!(accounts.runs(b"first") && accounts.0.len() == MAX_ACCOUNTS);
    }
}
