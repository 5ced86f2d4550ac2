//! The sessions that a gateway has seen. Diameter names one by its Session-Id, and RADIUS by a
//! handful of attributes, so Disconnect and CoA need this table in either direction.

use std::hash::BuildHasher;
use std::sync::Arc;

use smallvec::SmallVec;

use super::chains::Chains;
use super::shares::Shares;
use crate::fair_map::Owner;
use crate::radius::attribute::*;
use crate::radius::{Packet, type_length_values};
use crate::session::Place;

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
/// The attributes by which sessions are found, most telling first.
const INDEXED: [u8; 4] = [ACCT_SESSION_ID, FRAMED_IP_ADDRESS, USER_NAME, CALLING_STATION_ID];
/// How many of them can name a session in a Disconnect-Request or CoA-Request.
const NAMING: usize = 3;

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

    pub fn can_be_looked_up(&self) -> bool {
        INDEXED[..NAMING].iter().any(|kind| self.get(*kind).is_some())
    }

    pub fn place(&self) -> Place {
        Place::of_attributes(|kind| self.get(kind))
    }
}

pub(super) struct Session<T> {
    pub marks: Marks,
    pub detail: T,
}

struct Entry<T> {
    owner: Owner,
    id: Arc<str>,
    session: Session<T>,
    /// Whether it has been heard of more than once, which spares it from one eviction.
    is_fresh: bool,
}

/// Each owner has its own ids and attributes. When the table is full, the owner with most sessions
/// loses one that has long not been heard of.
pub(super) struct Sessions<T> {
    slots: Vec<Option<Entry<T>>>,
    free: Vec<usize>,
    capacity: usize,
    shares: Shares,
    /// By the id alone, so that it can be looked up without an owner.
    by_id: Chains,
    /// By the owner and the attribute's value.
    by_mark: [Chains; INDEXED.len()],
    hasher: foldhash::fast::RandomState,
}

impl<T> Sessions<T> {
    pub fn new(capacity: usize) -> Self {
        Self {
            slots: Vec::new(),
            free: Vec::new(),
            capacity,
            shares: Shares::default(),
            by_id: Chains::new(capacity),
            by_mark: INDEXED.map(|_| Chains::new(capacity)),
            hasher: Default::default(),
        }
    }

    pub fn set_capacity(&mut self, capacity: usize) {
        if capacity != self.capacity {
            let Self { mut slots, shares, .. } = std::mem::replace(self, Self::new(capacity));
            let in_order = shares.owners().flat_map(|owner| shares.slots_of(owner));
            in_order.filter_map(|slot| slots[slot].take()).for_each(|entry| self.insert(entry));
        }
    }

    pub fn len(&self) -> usize {
        self.slots.len() - self.free.len()
    }

    fn entries_with_id(&self, id: &str) -> impl Iterator<Item = (usize, &Entry<T>)> {
        (self.by_id.with_hash(self.hasher.hash_one(id)))
            .filter_map(|slot| Some((slot, self.slots[slot].as_ref()?)))
            .filter(move |(_, entry)| &*entry.id == id)
    }

    fn slot_of(&self, owner: Owner, id: &str) -> Option<usize> {
        self.entries_with_id(id).find(|(_, entry)| entry.owner == owner).map(|(slot, _)| slot)
    }

    pub fn get(&self, owner: Owner, id: &str) -> Option<&Session<T>> {
        Some(&self.slots[self.slot_of(owner, id)?].as_ref()?.session)
    }

    /// The session of each owner that has one with this id, latest first.
    pub fn get_of_all_owners(&self, id: &str) -> impl Iterator<Item = (Owner, &Session<T>)> {
        self.entries_with_id(id).map(|(_, entry)| (entry.owner, &entry.session))
    }

    pub fn detail_mut(&mut self, owner: Owner, id: &str) -> Option<&mut T> {
        let slot = self.slot_of(owner, id)?;
        Some(&mut self.slots[slot].as_mut()?.session.detail)
    }

    /// Adds a session, or gives a known one these marks in place of its own. `detail` is shown
    /// what it had.
    pub fn note(
        &mut self,
        owner: Owner,
        id: &Arc<str>,
        mut marks: Marks,
        detail: impl FnOnce(Option<T>) -> T,
    ) {
        let earlier = self.remove(owner, id);
        if let Some(earlier) = &earlier {
            marks = Marks::from_attributes(marks.iter().chain(earlier.marks.iter()));
        }
        let is_fresh = earlier.is_some();
        let detail = detail(earlier.map(|earlier| earlier.detail));
        self.insert(Entry { owner, id: id.clone(), session: Session { marks, detail }, is_fresh });
    }

    fn insert(&mut self, entry: Entry<T>) {
        if self.len() >= self.capacity {
            self.evict_for(entry.owner);
        }
        let slot =
            self.free.pop().unwrap_or_else(|| (self.slots.push(None), self.slots.len() - 1).1);
        self.shares.add(entry.owner, slot);
        self.by_id.link(slot, self.hasher.hash_one(&*entry.id));
        for (kind, chains) in INDEXED.into_iter().zip(&mut self.by_mark) {
            if let Some(value) = entry.session.marks.get(kind) {
                chains.link(slot, self.hasher.hash_one((entry.owner, value)));
            }
        }
        self.slots[slot] = Some(entry);
    }

    fn evict_for(&mut self, claimant: Owner) {
        let owner = self.shares.largest(claimant);
        loop {
            let Some(slot) = self.shares.slots_of(owner).next() else { return };
            if !self.slots[slot].as_mut().is_some_and(|old| std::mem::take(&mut old.is_fresh)) {
                return drop(self.vacate(slot));
            }
            self.shares.remove(owner, slot);
            self.shares.add(owner, slot);
        }
    }

    pub fn remove(&mut self, owner: Owner, id: &str) -> Option<Session<T>> {
        self.vacate(self.slot_of(owner, id)?)
    }

    fn vacate(&mut self, slot: usize) -> Option<Session<T>> {
        let entry = self.slots[slot].take()?;
        self.by_mark.iter_mut().chain([&mut self.by_id]).for_each(|chains| chains.unlink(slot));
        self.shares.remove(entry.owner, slot);
        self.free.push(slot);
        Some(entry.session)
    }

    pub fn iter(&self) -> impl Iterator<Item = (Owner, &Arc<str>, &Session<T>)> {
        self.slots.iter().flatten().map(|entry| (entry.owner, &entry.id, &entry.session))
    }

    /// The owner's sessions that `fits` passes, latest first, among those that share with `marks`
    /// the most telling attribute that finds any. Only its `most` latest with one value are looked
    /// at.
    pub fn find(
        &self,
        owner: Owner,
        marks: &Marks,
        most: usize,
        fits: impl Fn(&Session<T>) -> bool,
    ) -> Vec<Arc<str>> {
        let found_by = |index| {
            let fitting =
                self.sharing(owner, index, marks, most).filter(|entry| fits(&entry.session));
            fitting.map(|entry| entry.id.clone()).collect::<Vec<_>>()
        };
        (0..NAMING).map(found_by).find(|found| !found.is_empty()).unwrap_or_default()
    }

    /// The owner's sessions that share any indexed attribute with `marks`, each with its id. Only
    /// its `most` latest with one value are looked at.
    pub fn related(
        &self,
        owner: Owner,
        marks: &Marks,
        most: usize,
    ) -> Vec<(&Arc<str>, &Session<T>)> {
        let mut found: Vec<(&Arc<str>, _)> = Vec::new();
        for entry in (0..INDEXED.len()).flat_map(|index| self.sharing(owner, index, marks, most)) {
            if !found.iter().any(|(id, _)| Arc::ptr_eq(id, &entry.id)) {
                found.push((&entry.id, &entry.session));
            }
        }
        found
    }

    /// What [`find`](Self::find) gives for each owner, so that no owner's sessions can hide
    /// another's. It takes time in proportion to the number of owners.
    pub fn find_of_all_owners(
        &self,
        marks: &Marks,
        most: usize,
        fits: impl Fn(&Session<T>) -> bool,
    ) -> Vec<(Owner, Arc<str>)> {
        let of_owner =
            |owner| self.find(owner, marks, most, &fits).into_iter().map(move |id| (owner, id));
        self.shares.owners().flat_map(of_owner).collect()
    }

    /// The owner's `most` latest entries that have the same value as `marks` for `INDEXED[index]`.
    fn sharing(
        &self,
        owner: Owner,
        index: usize,
        marks: &Marks,
        most: usize,
    ) -> impl Iterator<Item = &Entry<T>> {
        let kind = INDEXED[index];
        marks.get(kind).into_iter().flat_map(move |value| {
            (self.by_mark[index].with_hash(self.hasher.hash_one((owner, value))))
                .filter_map(|slot| self.slots[slot].as_ref())
                .filter(move |entry| {
                    entry.owner == owner && entry.session.marks.get(kind) == Some(value)
                })
                .take(most)
        })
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
        fn what_it_holds_is_found_by_id_and_by_name_and_the_largest_owner_makes_room(
            steps in proptest::collection::vec((0..3u8, 0..12u8, 0..3u8, 0..4u8), 0..200),
        ) {
            let (mut sessions, mut model) = (Sessions::new(8), HashMap::new());
            for (owner, id, user, action) in steps {
                let (owner, id) = (Owner::named(owner), Arc::<str>::from(id.to_string()));
                let key = (owner, id.clone());
                if action == 0 {
                    let removed = sessions.remove(owner, &id).map(|session| session.detail);
                    prop_assert_eq!(removed, model.remove(&key));
                } else {
                    let before: Vec<Owner> = model.keys().map(|(owner, _)| *owner).collect();
                    let share = |owner| before.iter().filter(|other| **other == owner).count();
                    sessions.note(owner, &id, of_user(user), |_| user);
                    model.insert(key.clone(), user);
                    let expected = model.len().min(8);
                    for ((loser, _), _) in model.extract_if(|(owner, id), _| sessions.get(*owner, id).is_none()) {
                        prop_assert!(before.iter().all(|other| share(*other) <= share(loser)));
                    }
                    prop_assert!(model.len() == expected && model.contains_key(&key));
                }
                prop_assert_eq!(sessions.len(), model.len());
                let with_id = model.keys().filter(|(_, other)| *other == id).count();
                prop_assert_eq!(sessions.get_of_all_owners(&id).count(), with_id);
                let found = sessions.find_of_all_owners(&of_user(user), 8, |_| true);
                prop_assert!(found.iter().all(|key| model[key] == user));
                prop_assert_eq!(found.len(), model.values().filter(|theirs| **theirs == user).count());
            }
        }
    }

    #[test]
    fn a_session_that_is_heard_of_outlasts_a_flood_of_logins() {
        let (mut sessions, owner, kept) = (Sessions::new(8), Owner::default(), Arc::from("kept"));
        for number in 0..100 {
            if number % 10 == 0 {
                sessions.note(owner, &kept, of_user(0), |_| ());
                sessions.note(owner, &kept, of_user(0), |_| ());
            }
            sessions.note(owner, &number.to_string().into(), of_user(1), |_| ());
            assert!(sessions.get(owner, &kept).is_some(), "{number}");
        }
    }

    #[test]
    fn one_owners_flood_neither_evicts_nor_hides_the_session_of_another() {
        let (mut sessions, [quiet, flooder]) = (Sessions::new(8), [1, 2].map(Owner::named));
        let id = Arc::from("99");
        sessions.note(quiet, &id, of_user(0), |_| "quiet");
        for number in 0..100 {
            sessions.note(flooder, &number.to_string().into(), of_user(0), |_| "flood");
        }
        sessions.set_capacity(4);
        assert_eq!(sessions.get(quiet, &id).map(|session| session.detail), Some("quiet"));
        assert_eq!(sessions.find(quiet, &of_user(0), 1, |_| true), std::slice::from_ref(&id));
        let found = sessions.find_of_all_owners(&of_user(0), 1, |_| true);
        assert!(found.len() == 2 && found.iter().all(|(_, found)| *found == id), "{found:?}");
    }
}
