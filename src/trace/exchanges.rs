//! Pairs each answer with its request.

use std::sync::Arc;
use std::time::Duration;

use hashlink::LinkedHashMap;
use jiff::Timestamp;

use super::{Entry, ExchangeKey};

const MAX_PENDING: usize = 131_072;

#[derive(Default)]
pub(crate) struct Exchanges {
    pending: LinkedHashMap<ExchangeKey, Unanswered>,
}

pub(crate) struct Unanswered {
    pub time: Option<Timestamp>,
    pub frame: Option<u64>,
    pub from: Arc<str>,
    pub to: Arc<str>,
    pub command: String,
    /// Tells a RADIUS retransmission from a new use of its identifier.
    authenticator: [u8; 4],
}

impl Exchanges {
    /// Fills in the entry's latency, or that it is a repeat. Gives the request that it answers, or
    /// one that is now given up.
    pub fn note(&mut self, entry: &mut Entry<'_>) -> Option<Unanswered> {
        let (seen, key) = (entry.seen, entry.seen.exchange());
        if !seen.is_request() {
            let request = self.pending.remove(&key)?;
            let times = request.time.zip(seen.time);
            entry.latency = times.and_then(|(asked, answered)| {
                Duration::try_from(answered.duration_since(asked)).ok()
            });
            return Some(request);
        }
        let authenticator = seen
            .packet()
            .and_then(|packet| packet.authenticator().first_chunk().copied())
            .unwrap_or_default();
        entry.is_repeat =
            self.pending.get(&key).is_some_and(|earlier| earlier.authenticator == authenticator);
        if entry.is_repeat {
            return None;
        }
        let (from, to, command) =
            (seen.from.name.clone(), seen.to.name.clone(), entry.command().to_owned());
        let displaced = self.pending.insert(
            key,
            Unanswered { time: seen.time, frame: seen.frame, from, to, command, authenticator },
        );
        displaced.or_else(|| {
            (self.pending.len() > MAX_PENDING)
                .then(|| self.pending.pop_front())?
                .map(|(_, oldest)| oldest)
        })
    }

    pub fn into_unanswered(self) -> impl Iterator<Item = Unanswered> {
        self.pending.into_iter().map(|(_, request)| request)
    }
}
