//! What the layer remembers. A full table drops an entry of the realm or client that has most.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use foldhash::HashMap;
use hashlink::LruCache;
use jiff::Timestamp;
use tokio::sync::OnceCell;

use super::association::{Association, AssociationStatus};
use super::lock;
use super::wire::Digest;
use crate::diameter::{Avps, avp};
use crate::dictionary::Refusal;
use crate::fair_map::{FairMap, Owner, SharedFairMap};

const CAPACITY: usize = 16_384;
/// As long as agents go on failing a request over.
const ANSWERS_KEPT: Duration = Duration::from_secs(30);
const MAX_ANSWER_BYTES: usize = 32 << 20;
/// What a kept answer is counted as taking besides its bytes.
const ANSWER_OVERHEAD: usize = 256;
const SWEEP_INTERVAL: Duration = Duration::from_secs(1);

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
    /// By realm, and by host or an empty name. A slot counts against the client that has asked for
    /// it until it has an association, and then against its realm.
    outgoing: SharedFairMap<(String, String), Arc<Slot>>,
    pub incoming: SharedFairMap<[u8; 16], Arc<Association>>,
    /// The ids of those, by the digest of their DSARs.
    setups: SharedFairMap<Digest, [u8; 16]>,
    /// Until when nothing unprotected passes between us and a realm. It outlasts the association
    /// that it is from, or an agent could get rid of that and then of the protection.
    committed: HashMap<String, Instant>,
    /// By client, and by realm or an empty name: whom the entry counts against, and until when the
    /// client has asked for protection.
    promised: SharedFairMap<(String, String), (Owner, Instant)>,
    /// By the partner's realm and the digest of the request's signed input, each with when it came.
    answers: FairMap<Digest, (Instant, Answer)>,
    answers_swept: Instant,
    /// By the index of our certificate, each with its end.
    pub ocsp_responses: LruCache<usize, (Timestamp, Vec<u8>)>,
}

impl Default for Tables {
    fn default() -> Self {
        Self {
            outgoing: SharedFairMap::default(),
            incoming: SharedFairMap::default(),
            setups: SharedFairMap::default(),
            committed: HashMap::default(),
            promised: SharedFairMap::default(),
            answers: FairMap::default(),
            answers_swept: Instant::now(),
            ocsp_responses: LruCache::new(CAPACITY),
        }
    }
}

/// For a realm that a certificate has proved.
pub(super) fn owner_of(realm: &str) -> Owner {
    Owner::named(realm.to_ascii_lowercase())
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
        self.outgoing = SharedFairMap::default();
        self.incoming = SharedFairMap::default();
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

    /// A host that has answered for its whole realm needs no second association. `sender` is the
    /// peer whose request needs the slot.
    pub fn slot(&mut self, sender: Option<&str>, realm: &str, host: Option<&str>) -> Arc<Slot> {
        let of_realm = self.outgoing.refresh(&lower(realm, "")).cloned();
        let serves = |slot: &Arc<Slot>| {
            host.is_none_or(|host| {
                slot.association()
                    .is_some_and(|known| known.partner.host.eq_ignore_ascii_case(host))
            })
        };
        let key = lower(realm, host.unwrap_or_default());
        of_realm.filter(serves).or_else(|| self.outgoing.refresh(&key).cloned()).unwrap_or_else(
            || {
                let slot = Arc::<Slot>::default();
                self.outgoing.insert_within(CAPACITY, Owner::named(sender), key, slot.clone());
                slot
            },
        )
    }

    /// From now on, no client's requests for made-up realms can push this slot out.
    pub fn note_association(&mut self, realm: &str, host: Option<&str>) {
        let key = lower(realm, host.unwrap_or_default());
        if let Some(slot) = self.outgoing.get(&key).cloned() {
            self.outgoing.insert(owner_of(realm), key, slot, 1);
        }
    }

    /// A replayed DSAR gets the association that it has made before, and so cannot fill the table.
    pub fn accept(&mut self, request: Digest, new: Association) -> Arc<Association> {
        if let Some(known) = self.setups.get(&request).and_then(|id| self.incoming.get(id)) {
            return known.clone();
        }
        let (owner, new) = (owner_of(&new.partner.realm), Arc::new(new));
        self.setups.insert_within(CAPACITY, owner, request, new.id);
        self.incoming.insert_within(CAPACITY, owner, new.id, new.clone());
        new
    }

    /// A realm is never dropped before its time, since its requests could then go unprotected.
    pub fn commit(&mut self, realm: &str, until: Instant) {
        let realm = realm.to_ascii_lowercase();
        if let Some(earlier) = self.committed.get_mut(&realm) {
            *earlier = until.max(*earlier);
            return;
        }
        if self.committed.len() >= CAPACITY {
            let now = Instant::now();
            self.committed.retain(|_, until| now < *until);
        }
        if self.committed.len() < CAPACITY {
            self.committed.insert(realm, until);
        }
    }

    pub fn is_committed(&self, realm: &str) -> bool {
        self.committed.get(&realm.to_ascii_lowercase()).is_some_and(|until| Instant::now() < *until)
    }

    /// `sender` is the peer that has brought the PDSR. One in the client's name from another peer
    /// can neither shorten the promise nor take it into its own share, where it could be evicted.
    pub fn promise(
        &mut self,
        sender: Option<&str>,
        client: &str,
        realm: Option<&str>,
        until: Instant,
    ) {
        let key = lower(client, realm.unwrap_or_default());
        let running = self.promised.get(&key).filter(|(_, earlier)| Instant::now() < *earlier);
        let (owner, earlier) = running.copied().unwrap_or((Owner::named(sender), until));
        self.promised.insert_within(CAPACITY, owner, key, (owner, until.max(earlier)));
    }

    /// Whether its Origin-Host has asked for protection, or an agent that has passed it on.
    pub fn is_promised(&self, request: Avps<'_>, sender: Option<&str>, realm: &str) -> bool {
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
            .any(|key| self.promised.get(&key).is_some_and(|(_, until)| Instant::now() < *until))
    }

    /// The one for a request that has come before, or else a new one if `is_new` says so.
    pub fn answer_for(
        &mut self,
        owner: Owner,
        request: Digest,
        is_new: impl FnOnce() -> bool,
    ) -> Option<Answer> {
        let now = Instant::now();
        if now - self.answers_swept >= SWEEP_INTERVAL {
            self.answers_swept = now;
            self.answers.expire(|(came, _)| now - *came > ANSWERS_KEPT, drop);
        }
        while self.answers.cost() > MAX_ANSWER_BYTES && self.answers.evict().is_some() {}
        if self.answers.get(owner, &request).is_none() && is_new() {
            self.answers.insert(owner, request, (now, Answer::default()), ANSWER_OVERHEAD);
        }
        self.answers.get(owner, &request).map(|(_, answer)| answer.clone())
    }

    pub fn note_answer(&mut self, owner: Owner, request: &Digest, length: usize) {
        self.answers.set_cost(owner, request, length + ANSWER_OVERHEAD);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOUR: Duration = Duration::from_secs(3600);

    #[test]
    fn requests_for_made_up_realms_push_out_no_association() {
        let mut tables = Tables::default();
        let established = tables.slot(Some("flooder"), "home.example", None);
        tables.note_association("home.example", None);
        let of_another = tables.slot(Some("quiet"), "other.example", None);
        for number in 0..CAPACITY {
            tables.slot(Some("flooder"), &format!("{number}.example"), None);
        }
        assert_eq!(tables.outgoing.len(), CAPACITY);
        assert!(Arc::ptr_eq(&established, &tables.slot(None, "home.example", None)));
        assert!(Arc::ptr_eq(&of_another, &tables.slot(None, "other.example", None)));
    }

    #[test]
    fn no_flood_lifts_the_protection_of_a_preferred_realm_or_of_a_client() {
        let (mut tables, now) = (Tables::default(), Instant::now());
        tables.commit("home.example", now + HOUR);
        tables.promise(Some("nas"), "nas", None, now + HOUR);
        tables.promise(Some("flooder"), "nas", None, now);
        for number in 0..CAPACITY {
            tables.commit(&format!("{number}.example"), now + HOUR);
            tables.promise(Some("flooder"), &number.to_string(), None, now + HOUR);
        }
        assert_eq!((tables.committed.len(), tables.promised.len()), (CAPACITY, CAPACITY));
        assert!(tables.is_committed("home.example"));
        assert!(tables.is_promised(Avps::new(&[]), Some("nas"), "any.example"));
    }

    #[test]
    fn one_realms_protected_answers_push_out_only_its_own() {
        let (mut tables, [quiet, flooder]) = (Tables::default(), ["a", "b"].map(owner_of));
        tables.answer_for(quiet, [0; 32], || true);
        for number in 0..40 {
            tables.answer_for(flooder, [number; 32], || true);
            tables.note_answer(flooder, &[number; 32], 1 << 20);
        }
        let is_kept = [quiet, flooder].map(|owner| tables.answer_for(owner, [0; 32], || false));
        assert_eq!(is_kept.map(|answer| answer.is_some()), [true, false]);
    }
}
