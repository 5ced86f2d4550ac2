//! The sessions that a gateway has seen. Diameter names one by its Session-Id, and RADIUS by a
//! handful of attributes, so Disconnect and CoA need this table in either direction.

use std::hash::BuildHasher;
use std::sync::Arc;

use smallvec::SmallVec;

use super::chains::Chains;
use crate::radius::attribute::*;
use crate::radius::{Packet, type_length_values};

/// RFC 5176 section 3.
pub(super) const IDENTIFYING: [u8; 14] = [
    USER_NAME,
    NAS_IP_ADDRESS,
    NAS_IPV6_ADDRESS,
    NAS_IDENTIFIER,
    NAS_PORT,
    NAS_PORT_ID,
    FRAMED_IP_ADDRESS,
    FRAMED_INTERFACE_ID,
    FRAMED_IPV6_PREFIX,
    CALLED_STATION_ID,
    CALLING_STATION_ID,
    ACCT_SESSION_ID,
    ACCT_MULTI_SESSION_ID,
    CHARGEABLE_USER_IDENTITY,
];
/// What ties a record without our Class to its login.
pub(super) const OF_ONE_LOGIN: [u8; 8] = [
    USER_NAME,
    NAS_IP_ADDRESS,
    NAS_IPV6_ADDRESS,
    NAS_IDENTIFIER,
    NAS_PORT,
    CALLED_STATION_ID,
    CALLING_STATION_ID,
    ACCT_SESSION_ID,
];
const INDEXED: [u8; 3] = [ACCT_SESSION_ID, FRAMED_IP_ADDRESS, USER_NAME];

/// A session's identifying attributes, each at most once.
#[derive(Clone, Default)]
pub(super) struct Marks(SmallVec<[u8; 64]>);

impl Marks {
    pub fn of(packet: Packet<'_>) -> Self {
        Self::from_attributes(packet.attributes())
    }

    pub fn from_attributes<'a>(attributes: impl Iterator<Item = (u8, &'a [u8])>) -> Self {
        let mut marks = Self::default();
        for (kind, value) in
            attributes.filter(|(kind, value)| IDENTIFYING.contains(kind) && !value.is_empty())
        {
            if marks.get(kind).is_none() {
                marks.0.extend_from_slice(&[kind, value.len() as u8 + 2]);
                marks.0.extend_from_slice(value);
            }
        }
        marks
    }

    pub fn iter(&self) -> impl Iterator<Item = (u8, &[u8])> {
        type_length_values(&self.0)
    }

    pub fn get(&self, wanted: u8) -> Option<&[u8]> {
        self.iter().find(|(kind, _)| *kind == wanted).map(|(_, value)| value)
    }

    /// Whether none of these attributes has one value here and another there.
    pub fn agree_on(&self, other: &Self, kinds: &[u8]) -> bool {
        let mut given = other.iter().filter(|(kind, _)| kinds.contains(kind));
        given.all(|(kind, theirs)| self.get(kind).is_none_or(|ours| ours == theirs))
    }

    /// Whether one of these attributes is here and there.
    pub fn share_any(&self, other: &Self, kinds: &[u8]) -> bool {
        kinds.iter().any(|kind| self.get(*kind).is_some() && other.get(*kind).is_some())
    }

    pub fn can_be_looked_up(&self) -> bool {
        INDEXED.iter().any(|kind| self.get(*kind).is_some())
    }
}

pub(super) struct Session<T> {
    pub marks: Marks,
    pub detail: T,
}

struct Entry<T> {
    id: Arc<str>,
    session: Session<T>,
    /// Whether it has been heard of since the hand last passed.
    is_fresh: bool,
}

/// When it is full, a hand goes round to a session that has long not been heard of, which goes.
pub(super) struct Sessions<T> {
    slots: Vec<Option<Entry<T>>>,
    free: Vec<usize>,
    capacity: usize,
    hand: usize,
    by_id: Chains,
    by_mark: [Chains; INDEXED.len()],
    hasher: foldhash::fast::RandomState,
}

impl<T> Sessions<T> {
    pub fn new(capacity: usize) -> Self {
        Self {
            slots: Vec::new(),
            free: Vec::new(),
            capacity,
            hand: 0,
            by_id: Chains::new(capacity),
            by_mark: INDEXED.map(|_| Chains::new(capacity)),
            hasher: Default::default(),
        }
    }

    pub fn set_capacity(&mut self, capacity: usize) {
        if capacity != self.capacity {
            let old = std::mem::replace(self, Self::new(capacity));
            old.slots.into_iter().flatten().for_each(|entry| self.insert(entry));
        }
    }

    pub fn len(&self) -> usize {
        self.slots.len() - self.free.len()
    }

    fn slot_of(&self, id: &str) -> Option<usize> {
        let mut slots = self.by_id.with_hash(self.hasher.hash_one(id));
        slots.find(|slot| self.slots[*slot].as_ref().is_some_and(|entry| &*entry.id == id))
    }

    pub fn get(&self, id: &str) -> Option<&Session<T>> {
        Some(&self.slots[self.slot_of(id)?].as_ref()?.session)
    }

    pub fn detail_mut(&mut self, id: &str) -> Option<&mut T> {
        let slot = self.slot_of(id)?;
        Some(&mut self.slots[slot].as_mut()?.session.detail)
    }

    /// Adds a session, or gives a known one these marks in place of its own. `detail` is shown
    /// what it had.
    pub fn note(&mut self, id: &Arc<str>, mut marks: Marks, detail: impl FnOnce(Option<T>) -> T) {
        let earlier = self.remove(id);
        if let Some(earlier) = &earlier {
            marks = Marks::from_attributes(marks.iter().chain(earlier.marks.iter()));
        }
        let is_fresh = earlier.is_some();
        let detail = detail(earlier.map(|earlier| earlier.detail));
        self.insert(Entry { id: id.clone(), session: Session { marks, detail }, is_fresh });
    }

    fn insert(&mut self, entry: Entry<T>) {
        while self.len() >= self.capacity {
            let slot = self.hand;
            self.hand = (slot + 1) % self.slots.len();
            if !self.slots[slot].as_mut().is_some_and(|old| std::mem::take(&mut old.is_fresh)) {
                self.vacate(slot);
            }
        }
        let slot =
            self.free.pop().unwrap_or_else(|| (self.slots.push(None), self.slots.len() - 1).1);
        self.by_id.link(slot, self.hasher.hash_one(&*entry.id));
        for (kind, chains) in INDEXED.into_iter().zip(&mut self.by_mark) {
            entry
                .session
                .marks
                .get(kind)
                .into_iter()
                .for_each(|value| chains.link(slot, self.hasher.hash_one(value)));
        }
        self.slots[slot] = Some(entry);
    }

    pub fn remove(&mut self, id: &str) -> Option<Session<T>> {
        self.vacate(self.slot_of(id)?)
    }

    fn vacate(&mut self, slot: usize) -> Option<Session<T>> {
        let entry = self.slots[slot].take()?;
        self.by_mark.iter_mut().chain([&mut self.by_id]).for_each(|chains| chains.unlink(slot));
        self.free.push(slot);
        Some(entry.session)
    }

    pub fn iter(&self) -> impl Iterator<Item = (&Arc<str>, &Session<T>)> {
        self.slots.iter().flatten().map(|entry| (&entry.id, &entry.session))
    }

    /// Those that `fits` passes, latest first, among those that share with `marks` the most
    /// telling attribute that finds any. Only the `most` latest with one value are looked at.
    pub fn find(
        &self,
        marks: &Marks,
        most: usize,
        fits: impl Fn(&Session<T>) -> bool,
    ) -> Vec<Arc<str>> {
        let sharing = |(kind, chains): (u8, &Chains)| {
            let value = marks.get(kind)?;
            let slots = chains.with_hash(self.hasher.hash_one(value)).take(most);
            let found: Vec<_> = (slots.filter_map(|slot| self.slots[slot].as_ref()))
                .filter(|entry| {
                    entry.session.marks.get(kind) == Some(value) && fits(&entry.session)
                })
                .map(|entry| entry.id.clone())
                .collect();
            (!found.is_empty()).then_some(found)
        };
        INDEXED.into_iter().zip(&self.by_mark).find_map(sharing).unwrap_or_default()
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;

    use proptest::prelude::*;

    use super::*;

    fn of_user(user: u8) -> Marks {
        Marks::from_attributes([(USER_NAME, &[user][..])].into_iter())
    }

    proptest! {
        #![proptest_config(crate::testing::seeded(300))]

        #[test]
        fn what_it_holds_is_found_by_id_and_by_name_and_it_stays_within_its_bound(
            steps in proptest::collection::vec((0..24u8, 0..3u8, 0..4u8), 0..200),
        ) {
            let (mut sessions, mut model) = (Sessions::new(8), HashMap::new());
            for (id, user, action) in steps {
                let id: Arc<str> = id.to_string().into();
                if action == 0 {
                    prop_assert_eq!(sessions.remove(&id).map(|session| session.detail), model.remove(&id));
                } else {
                    sessions.note(&id, of_user(user), |_| user);
                    model.insert(id.clone(), user);
                    let expected = model.len().min(8);
                    model.retain(|id, _| sessions.get(id).is_some());
                    prop_assert!(model.len() == expected && model.contains_key(&id));
                }
                prop_assert_eq!(sessions.len(), model.len());
                let found = sessions.find(&of_user(user), 8, |_| true);
                prop_assert!(found.iter().all(|id| model[id] == user));
                prop_assert_eq!(found.len(), model.values().filter(|theirs| **theirs == user).count());
            }
        }
    }

    #[test]
    fn a_session_that_is_heard_of_outlasts_a_flood_of_logins() {
        let (mut sessions, kept) = (Sessions::new(8), Arc::from("kept"));
        for number in 0..100 {
            if number % 5 == 0 {
                sessions.note(&kept, of_user(0), |_| ());
            }
            sessions.note(&number.to_string().into(), of_user(1), |_| ());
            assert!(sessions.get(&kept).is_some(), "{number}");
        }
    }
}
