//! One thread's conversations, bounded in number, size and time.

use std::time::{Duration, Instant};

use zeroize::Zeroizing;

use crate::eap::Conversation;
use crate::fair_map::{Owner, SharedFairMap};
use crate::routing::Request;

/// On average. A peer's certificates take about half of this.
const BYTES_OF_CONVERSATION: usize = 8 << 10;
/// However brisk its peer, a conversation lasts no more than this many timeouts.
const LIFETIME: u32 = 5;
/// As long as a NAS goes on repeating a request.
const LAST_ANSWER_KEPT: Duration = Duration::from_secs(30);
/// How often the table is searched for silent conversations.
const SWEEP_INTERVAL: Duration = Duration::from_millis(100);

pub(super) struct Entry {
    pub conversation: Conversation,
    /// The sender that it counts against.
    pub owner: Owner,
    /// Tells it from a later one of the same session.
    pub serial: u64,
    /// Set while the store or an HSS is being asked. It holds the repeats that came meanwhile.
    pub parked: Option<Vec<Request>>,
    /// For the log.
    pub user: String,
    /// Whether its failure has been logged and counted.
    pub is_condemned: bool,
    /// The latest Framed-MTU, which holds for later rounds too: RFC 4072 section 2.6.
    pub link_mtu: Option<u32>,
    pub began: Instant,
    pub heard: Instant,
}

struct Finished {
    last_response: [u8; 16],
    /// Its AVPs, which may hold the key.
    answer: Zeroizing<Vec<u8>>,
    at: Instant,
}

#[derive(Default)]
pub(super) struct Table {
    /// Each sender's longest silent first. An entry costs the average size and what it has received.
    running: SharedFairMap<u128, Box<Entry>>,
    finished: SharedFairMap<u128, Finished>,
    swept: Option<Instant>,
}

impl Table {
    pub fn len(&self) -> usize {
        self.running.len()
    }

    pub fn is_empty(&self) -> bool {
        self.running.is_empty() && self.finished.is_empty()
    }

    pub fn take(&mut self, key: u128) -> Option<Box<Entry>> {
        self.running.remove(&key)
    }

    pub fn put(&mut self, key: u128, entry: Box<Entry>) {
        let cost = BYTES_OF_CONVERSATION + entry.conversation.received();
        self.running.insert(entry.owner, key, entry, cost);
    }

    /// If there are too many, takes the longest silent of the sender that has most. A flood of
    /// logins that never go on thus pushes out only its own.
    pub fn take_excess(&mut self, most: usize, others_have_room: bool) -> Option<Box<Entry>> {
        let received = self.running.cost() - self.len() * BYTES_OF_CONVERSATION;
        let is_over = self.len() > most && !others_have_room
            || received > most.max(32) * BYTES_OF_CONVERSATION;
        is_over.then(|| self.running.evict())?
    }

    #[expect(clippy::vec_box, reason = "the table holds them in boxes")]
    pub fn take_silent(&mut self, timeout: Duration, now: Instant) -> Vec<Box<Entry>> {
        if self.swept.is_some_and(|swept| now - swept < SWEEP_INTERVAL) {
            return Vec::new();
        }
        self.swept = Some(now);
        self.finished.take_expired(|old| now - old.at >= LAST_ANSWER_KEPT);
        self.running.take_expired(|entry| now - entry.heard >= timeout)
    }

    pub fn finish(
        &mut self,
        owner: Owner,
        key: u128,
        last_response: &[u8],
        answer: &[u8],
        most: usize,
        at: Instant,
    ) {
        let last_response = Conversation::digest_of(last_response);
        let finished = Finished { last_response, answer: answer.to_vec().into(), at };
        self.finished.insert_within(most, owner, key, finished);
    }

    /// The last response of some methods can be guessed, so a new peer must not find its answer.
    pub fn forget_last_answer(&mut self, key: u128) {
        self.finished.remove(&key);
    }

    /// The AVPs that ended a conversation, if this is its last response again.
    pub fn last_answer(&self, key: u128, response: &[u8]) -> Option<&[u8]> {
        let finished = self.finished.get(&key)?;
        (finished.last_response == Conversation::digest_of(response)).then_some(&finished.answer)
    }
}

impl Entry {
    pub fn is_overdue(&self, timeout: Duration, now: Instant) -> bool {
        now - self.heard >= timeout || now - self.began >= timeout * LIFETIME
    }
}
