//! What the layer remembers. Each table drops what was used longest ago.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use hashlink::{LinkedHashMap, LruCache};
use jiff::Timestamp;
use tokio::sync::OnceCell;

use super::association::{Association, AssociationStatus};
use super::lock;
use super::wire::Digest;
use crate::diameter::{Avps, avp};
use crate::dictionary::Refusal;

const CAPACITY: usize = 16_384;
/// As long as agents go on failing a request over.
const ANSWERS_KEPT: Duration = Duration::from_secs(30);
const MAX_ANSWER_BYTES: usize = 32 << 20;

/// How requests get to one realm, or to one host of it.
#[derive(Default)]
pub(super) struct Slot {
    pub state: Mutex<Option<Arranged>>,
    pub setting_up: Arc<tokio::sync::Mutex<()>>,
}

#[derive(Clone)]
pub(super) struct Arranged {
    pub protection: Protection,
    /// Of the latest set-up, and whether that has failed.
    pub tried: Instant,
    pub has_failed: bool,
    pub renew_at: Instant,
    pub until: Instant,
}

#[derive(Clone)]
pub(super) enum Protection {
    Own(Arc<Association>),
    /// Our proxy has the association.
    ByProxy,
    Failed(Refusal),
}

/// A protected answer, or the wait for one.
pub(super) type Answer = Arc<OnceCell<Result<Vec<u8>, Refusal>>>;

/// Names are in lower case.
pub(super) struct Tables {
    /// By realm, and by host or an empty name.
    outgoing: LruCache<(String, String), Arc<Slot>>,
    pub incoming: LruCache<[u8; 16], Arc<Association>>,
    /// The ids of those, by the digest of their DSARs.
    setups: LruCache<Digest, [u8; 16]>,
    /// Until when nothing unprotected passes between us and a realm. It outlasts the association
    /// that it is from, or an agent could get rid of that and then of the protection.
    committed: LruCache<String, Instant>,
    /// By client, and by realm or an empty name: until when it has asked for protection.
    promised: LruCache<(String, String), Instant>,
    /// By the digest of the request's signed input, each with when it came and its size.
    answers: LinkedHashMap<Digest, (Instant, usize, Answer)>,
    answer_bytes: usize,
    /// By the index of our certificate, each with its end.
    pub ocsp_responses: LruCache<usize, (Timestamp, Vec<u8>)>,
}

impl Default for Tables {
    fn default() -> Self {
        Self {
            outgoing: LruCache::new(CAPACITY),
            incoming: LruCache::new(CAPACITY),
            setups: LruCache::new(CAPACITY),
            committed: LruCache::new(CAPACITY),
            promised: LruCache::new(CAPACITY),
            answers: LinkedHashMap::new(),
            answer_bytes: 0,
            ocsp_responses: LruCache::new(CAPACITY),
        }
    }
}

fn lower(first: &str, second: &str) -> (String, String) {
    (first.to_ascii_lowercase(), second.to_ascii_lowercase())
}

impl Slot {
    pub fn current(&self) -> Option<Arranged> {
        lock(&self.state).clone().filter(|arranged| Instant::now() < arranged.until)
    }

    fn association(&self) -> Option<Arc<Association>> {
        if let Protection::Own(association) = self.current()?.protection {
            Some(association)
        } else {
            None
        }
    }
}

impl Tables {
    pub fn forget_associations(&mut self) {
        self.outgoing.clear();
        self.incoming.clear();
        self.ocsp_responses.clear();
    }

    pub fn associations(&self) -> Vec<AssociationStatus> {
        let outgoing = self
            .outgoing
            .iter()
            .filter_map(|(_, slot)| Some(slot.association()?.status("outgoing")));
        let incoming =
            self.incoming.iter().filter(|(_, association)| Instant::now() < association.expires);
        outgoing.chain(incoming.map(|(_, association)| association.status("incoming"))).collect()
    }

    /// A host that has answered for its whole realm needs no second association.
    pub fn slot(&mut self, realm: &str, host: Option<&str>) -> Arc<Slot> {
        let of_realm = self.outgoing.get(&lower(realm, "")).cloned();
        let serves = |slot: &Arc<Slot>| {
            host.is_none_or(|host| {
                slot.association()
                    .is_some_and(|known| known.partner.host.eq_ignore_ascii_case(host))
            })
        };
        let key = lower(realm, host.unwrap_or_default());
        of_realm.filter(serves).or_else(|| self.outgoing.get(&key).cloned()).unwrap_or_else(|| {
            let slot = Arc::<Slot>::default();
            self.outgoing.insert(key, slot.clone());
            slot
        })
    }

    /// A replayed DSAR gets the association that it has made before, and so cannot fill the table.
    pub fn accept(&mut self, request: Digest, new: Association) -> Arc<Association> {
        if let Some(known) = self.setups.get(&request).and_then(|id| self.incoming.get(id)) {
            return known.clone();
        }
        let new = Arc::new(new);
        self.setups.insert(request, new.id);
        self.incoming.insert(new.id, new.clone());
        new
    }

    pub fn commit(&mut self, realm: &str, until: Instant) {
        let realm = realm.to_ascii_lowercase();
        let until = self.committed.get(&realm).map_or(until, |earlier| until.max(*earlier));
        self.committed.insert(realm, until);
    }

    pub fn is_committed(&mut self, realm: &str) -> bool {
        self.committed.get(&realm.to_ascii_lowercase()).is_some_and(|until| Instant::now() < *until)
    }

    pub fn promise(&mut self, client: &str, realm: Option<&str>, until: Instant) {
        self.promised.insert(lower(client, realm.unwrap_or_default()), until);
    }

    /// Whether its Origin-Host has asked for protection, or an agent that has passed it on.
    pub fn is_promised(&mut self, request: Avps<'_>, sender: Option<&str>, realm: &str) -> bool {
        if self.promised.is_empty() {
            return false;
        }
        let clients = request
            .get(avp::ORIGIN_HOST)
            .into_iter()
            .chain(request.get_all(avp::ROUTE_RECORD))
            .chain(sender);
        clients
            .flat_map(|client| [lower(client, realm), lower(client, "")])
            .any(|key| self.promised.get(&key).is_some_and(|until| Instant::now() < *until))
    }

    /// The one for a request that has come before, or else a new one if `is_new` says so.
    pub fn answer_for(&mut self, request: Digest, is_new: impl FnOnce() -> bool) -> Option<Answer> {
        while let Some((_, &(came, size, _))) = self.answers.front()
            && (came.elapsed() > ANSWERS_KEPT || self.answer_bytes > MAX_ANSWER_BYTES)
        {
            self.answer_bytes -= size;
            self.answers.pop_front();
        }
        if !self.answers.contains_key(&request) && is_new() {
            self.answers.insert(request, (Instant::now(), 0, Answer::default()));
        }
        self.answers.get(&request).map(|(.., answer)| answer.clone())
    }

    pub fn note_answer(&mut self, request: &Digest, length: usize) {
        if let Some((_, size, _)) = self.answers.get_mut(request) {
            self.answer_bytes += length + 256 - std::mem::replace(size, length + 256);
        }
    }
}
