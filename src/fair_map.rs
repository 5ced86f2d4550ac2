//! A table that several senders share. Each has its own keys, and when the table is full, the
//! sender that uses most of it loses its oldest entry. So a flood pushes out only its own.

use std::borrow::Borrow;
use std::collections::hash_map::Entry;
use std::hash::{BuildHasher, Hash};
use std::sync::LazyLock;

use foldhash::HashMap;
use hashlink::LinkedHashMap;

/// The sender to whom an entry belongs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Owner(u64);

impl Owner {
    /// The owner with this name. The hash has a secret key, so nobody can choose a name that
    /// shares another's entries.
    pub fn named(name: impl Hash) -> Self {
        static HASHER: LazyLock<std::hash::RandomState> = LazyLock::new(Default::default);
        Self(HASHER.hash_one(name))
    }
}

/// Whether a shared limit admits something that cannot be evicted later, such as a request in
/// flight. `total` includes the newcomer, and `own` is what its sender holds already. The last
/// eighth is kept for senders that hold little, so that one flood cannot shut out the rest.
#[inline]
pub(crate) fn has_room(limit: usize, total: usize, own: impl FnOnce() -> usize) -> bool {
    total <= limit - limit / 8 || (total <= limit && own() <= limit / 256)
}

/// How much of a shared limit each owner holds, for [`has_room`].
#[derive(Default)]
pub(crate) struct Usage(HashMap<Owner, usize>);

impl Usage {
    pub fn of(&self, owner: Owner) -> usize {
        self.0.get(&owner).copied().unwrap_or(0)
    }

    pub fn add(&mut self, owner: Owner, amount: usize) {
        *self.0.entry(owner).or_default() += amount;
    }

    pub fn subtract(&mut self, owner: Owner, amount: usize) {
        if let Entry::Occupied(mut held) = self.0.entry(owner) {
            *held.get_mut() = held.get().saturating_sub(amount);
            if *held.get() == 0 {
                held.remove();
            }
        }
    }

    #[cfg(test)]
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

/// One owner's entries, oldest first, each with its cost.
struct Share<K, V> {
    entries: LinkedHashMap<K, (V, usize)>,
    cost: usize,
}

/// The caller sets the bound: after an insertion, it calls [`evict`](Self::evict) for as long as
/// [`len`](Self::len) or [`cost`](Self::cost) is too high.
pub(crate) struct FairMap<K, V> {
    shares: HashMap<Owner, Share<K, V>>,
    len: usize,
    cost: usize,
    /// The owner with the largest share when they were last compared, or one that has passed it.
    largest: Owner,
    largest_cost: usize,
    evictions_until_comparison: usize,
}

impl<K, V> Default for FairMap<K, V> {
    fn default() -> Self {
        Self {
            shares: HashMap::default(),
            len: 0,
            cost: 0,
            largest: Owner::default(),
            largest_cost: 0,
            evictions_until_comparison: 0,
        }
    }
}

impl<K: Hash + Eq, V> FairMap<K, V> {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// The sum of the entries' costs.
    pub fn cost(&self) -> usize {
        self.cost
    }

    /// The number of this owner's entries.
    pub fn len_of(&self, owner: Owner) -> usize {
        self.shares.get(&owner).map_or(0, |share| share.entries.len())
    }

    pub fn iter(&self) -> impl Iterator<Item = (&K, &V)> {
        let entries = self.shares.values().flat_map(|share| &share.entries);
        entries.map(|(key, (value, _))| (key, value))
    }

    pub fn get<Q: Hash + Eq + ?Sized>(&self, owner: Owner, key: &Q) -> Option<&V>
    where
        K: Borrow<Q>,
    {
        self.shares.get(&owner)?.entries.get(key).map(|(value, _)| value)
    }

    pub fn get_mut<Q: Hash + Eq + ?Sized>(&mut self, owner: Owner, key: &Q) -> Option<&mut V>
    where
        K: Borrow<Q>,
    {
        self.shares.get_mut(&owner)?.entries.get_mut(key).map(|(value, _)| value)
    }

    /// Adds the owner's newest entry, and returns the value that it replaces. Shares are compared
    /// by `cost`, which is 1 where only the number of entries matters.
    pub fn insert(&mut self, owner: Owner, key: K, value: V, cost: usize) -> Option<V> {
        let empty = || Share { entries: LinkedHashMap::new(), cost: 0 };
        let share = self.shares.entry(owner).or_insert_with(empty);
        let replaced = share.entries.insert(key, (value, cost));
        let freed = replaced.as_ref().map_or(0, |(_, cost)| *cost);
        share.cost = share.cost + cost - freed;
        self.cost = self.cost + cost - freed;
        self.len += usize::from(replaced.is_none());
        if owner == self.largest || share.cost > self.largest_cost {
            (self.largest, self.largest_cost) = (owner, share.cost);
        }
        replaced.map(|(value, _)| value)
    }

    /// Adds an entry of cost 1, and evicts others until at most `capacity` are left.
    pub fn insert_within(&mut self, capacity: usize, owner: Owner, key: K, value: V) -> Option<V> {
        let replaced = self.insert(owner, key, value, 1);
        while self.len > capacity {
            self.evict();
        }
        replaced
    }

    pub fn remove<Q: Hash + Eq + ?Sized>(&mut self, owner: Owner, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
    {
        let (value, cost) = self.shares.get_mut(&owner)?.entries.remove(key)?;
        self.count_removal(owner, cost);
        Some(value)
    }

    /// Changes what an entry costs, and leaves it in its place.
    pub fn set_cost(&mut self, owner: Owner, key: &K, cost: usize) {
        let Some(share) = self.shares.get_mut(&owner) else { return };
        let Some((_, old)) = share.entries.get_mut(key) else { return };
        let freed = std::mem::replace(old, cost);
        share.cost = share.cost + cost - freed;
        self.cost = self.cost + cost - freed;
        if owner == self.largest || share.cost > self.largest_cost {
            (self.largest, self.largest_cost) = (owner, share.cost);
        }
    }

    pub fn remove_oldest(&mut self, owner: Owner) -> Option<(K, V)> {
        let (key, (value, cost)) = self.shares.get_mut(&owner)?.entries.pop_front()?;
        self.count_removal(owner, cost);
        Some((key, value))
    }

    /// Removes the oldest entry of the owner that uses most.
    pub fn evict(&mut self) -> Option<(K, V)> {
        let largest = self.find_largest()?;
        self.remove_oldest(largest)
    }

    /// The same, but only if that owner is left with as many entries as `claimant` will have. It is
    /// for a table that would rather refuse a sender than drop that sender's earlier entries.
    pub fn evict_for(&mut self, claimant: Owner) -> Option<(K, V)> {
        let largest = self.find_largest()?;
        (self.len_of(largest) > self.len_of(claimant) + 1).then(|| self.remove_oldest(largest))?
    }

    fn find_largest(&mut self) -> Option<Owner> {
        // Comparing all owners for every eviction would be slow where there are thousands.
        if self.evictions_until_comparison == 0 || !self.shares.contains_key(&self.largest) {
            let (owner, share) = self.shares.iter().max_by_key(|(_, share)| share.cost)?;
            (self.largest, self.largest_cost) = (*owner, share.cost);
            self.evictions_until_comparison = 1 + self.shares.len() / 16;
        }
        self.evictions_until_comparison -= 1;
        Some(self.largest)
    }

    /// Removes every entry for which `keep` does not hold. It belongs on a timer.
    pub fn retain(&mut self, mut keep: impl FnMut(&K, &V) -> bool) {
        self.shares.retain(|_, share| {
            share.entries.retain(|key, (value, cost)| {
                let is_kept = keep(key, value);
                if !is_kept {
                    share.cost -= *cost;
                    self.cost -= *cost;
                    self.len -= 1;
                }
                is_kept
            });
            !share.entries.is_empty()
        });
        self.largest_cost = self.shares.get(&self.largest).map_or(0, |share| share.cost);
        self.evictions_until_comparison = 0;
    }

    /// Removes each owner's oldest entries for as long as `has_expired` holds, and gives each to
    /// `on_removal`. It looks at every owner, so it belongs on a timer.
    pub fn expire(&mut self, has_expired: impl Fn(&V) -> bool, mut on_removal: impl FnMut(V)) {
        self.shares.retain(|_, share| {
            while share.entries.front().is_some_and(|(_, (value, _))| has_expired(value))
                && let Some((_, (value, cost))) = share.entries.pop_front()
            {
                share.cost -= cost;
                self.cost -= cost;
                self.len -= 1;
                on_removal(value);
            }
            !share.entries.is_empty()
        });
        self.largest_cost = self.shares.get(&self.largest).map_or(0, |share| share.cost);
        self.evictions_until_comparison = 0;
    }

    fn count_removal(&mut self, owner: Owner, cost: usize) {
        let Some(share) = self.shares.get_mut(&owner) else { return };
        share.cost -= cost;
        self.cost -= cost;
        self.len -= 1;
        if owner == self.largest {
            self.largest_cost = share.cost;
        }
        if share.entries.is_empty() {
            self.shares.remove(&owner);
        }
    }
}

/// A [`FairMap`] whose keys are common to all owners, so that an entry is found without knowing
/// whom it counts against. It is for keys that no sender can forge, or entries that all may use.
pub(crate) struct SharedFairMap<K, V> {
    owners: HashMap<K, Owner>,
    entries: FairMap<K, V>,
}

impl<K, V> Default for SharedFairMap<K, V> {
    fn default() -> Self {
        Self { owners: HashMap::default(), entries: FairMap::default() }
    }
}

impl<K: Hash + Eq + Clone, V> SharedFairMap<K, V> {
    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    pub fn cost(&self) -> usize {
        self.entries.cost()
    }

    pub fn iter(&self) -> impl Iterator<Item = (&K, &V)> {
        self.entries.iter()
    }

    pub fn get<Q: Hash + Eq + ?Sized>(&self, key: &Q) -> Option<&V>
    where
        K: Borrow<Q>,
    {
        self.entries.get(*self.owners.get(key)?, key)
    }

    /// The same as [`get`](Self::get), and makes the entry its owner's newest.
    pub fn refresh(&mut self, key: &K) -> Option<&V> {
        let share = self.entries.shares.get_mut(self.owners.get(key)?)?;
        share.entries.to_back(key).map(|(value, _)| &*value)
    }

    /// Adds the owner's newest entry, in place of any owner's entry with that key.
    pub fn insert(&mut self, owner: Owner, key: K, value: V, cost: usize) {
        if let Some(former) = self.owners.insert(key.clone(), owner) {
            self.entries.remove(former, &key);
        }
        self.entries.insert(owner, key, value, cost);
    }

    /// Adds an entry of cost 1, and evicts others until at most `capacity` are left.
    pub fn insert_within(&mut self, capacity: usize, owner: Owner, key: K, value: V) {
        self.insert(owner, key, value, 1);
        while self.len() > capacity {
            self.evict();
        }
    }

    pub fn remove<Q: Hash + Eq + ?Sized>(&mut self, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
    {
        self.entries.remove(self.owners.remove(key)?, key)
    }

    /// See [`FairMap::evict`].
    pub fn evict(&mut self) -> Option<V> {
        let (key, value) = self.entries.evict()?;
        self.owners.remove(&key);
        Some(value)
    }

    /// See [`FairMap::evict_for`].
    pub fn evict_for(&mut self, claimant: Owner) -> Option<V> {
        let (key, value) = self.entries.evict_for(claimant)?;
        self.owners.remove(&key);
        Some(value)
    }

    /// Removes and gives each owner's oldest entries for as long as `has_expired` holds. It looks
    /// at every owner, so it belongs on a timer.
    pub fn take_expired(&mut self, has_expired: impl Fn(&V) -> bool) -> Vec<V> {
        let expired = self.entries.shares.values().flat_map(|share| {
            share.entries.iter().take_while(|(_, (value, _))| has_expired(value))
        });
        let keys: Vec<K> = expired.map(|(key, _)| key.clone()).collect();
        keys.iter().filter_map(|key| self.remove(key)).collect()
    }

    /// See [`FairMap::retain`].
    pub fn retain(&mut self, keep: impl Fn(&V) -> bool) {
        self.entries.retain(|key, value| {
            let is_kept = keep(value);
            if !is_kept {
                self.owners.remove(key);
            }
            is_kept
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_shared_key_counts_against_its_latest_owner_and_leaves_no_trace() {
        let (mut map, [first, second]) = (SharedFairMap::default(), [1, 2].map(Owner::named));
        for key in 0..4 {
            map.insert_within(4, first, key, key);
        }
        map.insert_within(4, second, 0, 10);
        map.refresh(&1);
        map.insert_within(4, first, 4, 4);
        let values = [0, 1, 2, 3, 4].map(|key| map.get(&key).copied());
        assert_eq!(values, [Some(10), Some(1), None, Some(3), Some(4)]);
        assert_eq!((map.evict_for(first), map.evict_for(second)), (None, Some(3)));
        assert_eq!(map.take_expired(|value| *value < 5).len(), 2);
        map.retain(|_| false);
        assert!(map.is_empty() && map.owners.is_empty() && map.cost() == 0);
    }

    #[test]
    fn the_last_eighth_of_a_limit_is_kept_for_senders_that_hold_little() {
        let admitted = [(896, 895), (897, 896), (897, 4), (1024, 0), (1025, 0)]
            .map(|(total, own)| has_room(1024, total, || own));
        assert_eq!(admitted, [true, false, true, true, false]);
    }

    #[test]
    fn a_flood_pushes_out_only_its_own_entries() {
        for quiet_owners in [1, 40] {
            let (mut map, flooder) = (FairMap::default(), Owner::named("flooder"));
            for owner in 0..quiet_owners {
                map.insert_within(100, Owner::named(owner), 0, "quiet");
            }
            for key in 0..1000 {
                map.insert_within(100, flooder, key, "flood");
            }
            assert_eq!(map.len(), 100);
            assert!((0..quiet_owners).all(|owner| map.get(Owner::named(owner), &0).is_some()));
            assert_eq!((map.get(flooder, &0), map.get(flooder, &999)), (None, Some(&"flood")));
        }
    }

    #[test]
    fn a_newcomer_gets_its_room_from_the_largest_share() {
        let (mut map, [early, late]) = (FairMap::default(), ["early", "late"].map(Owner::named));
        for (owner, key) in
            [early, late].into_iter().flat_map(|owner| (0..50).map(move |key| (owner, key)))
        {
            map.insert_within(20, owner, key, ());
        }
        let count = |owner| (0..50).filter(|key| map.get(owner, key).is_some()).count();
        assert_eq!((count(early), count(late)), (10, 10));
    }

    #[test]
    fn one_key_is_two_entries_for_two_owners_and_costs_add_up() {
        let (mut map, [one, two]) = (FairMap::default(), [1, 2].map(Owner::named));
        map.insert(one, "key", 1, 10);
        map.insert(two, "key", 2, 20);
        assert_eq!(map.insert(one, "key", 3, 5), Some(1));
        assert_eq!((map.len(), map.cost(), map.get(two, "key")), (2, 25, Some(&2)));
        let mut expired = Vec::new();
        map.expire(|value| *value == 2, |value| expired.push(value));
        assert_eq!((expired, map.remove(one, "key"), map.cost()), (vec![2], Some(3), 0));
        assert!(map.is_empty() && map.evict().is_none());
    }
}
