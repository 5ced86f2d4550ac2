//! A table whose entries each have a deadline.

use std::borrow::Borrow;
use std::collections::{BTreeMap, BTreeSet};
use std::time::Instant;

pub(super) struct Expiring<K, V> {
    entries: BTreeMap<K, (Instant, V)>,
    deadlines: BTreeSet<(Instant, K)>,
}

impl<K, V> Default for Expiring<K, V> {
    fn default() -> Self {
        Self { entries: BTreeMap::new(), deadlines: BTreeSet::new() }
    }
}

impl<K: Ord + Clone, V> Expiring<K, V> {
    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn get<Q: Ord + ?Sized>(&self, key: &Q) -> Option<&V>
    where
        K: Borrow<Q>,
    {
        self.entries.get(key).map(|(_, value)| value)
    }

    pub fn iter(&self) -> impl Iterator<Item = (&K, &V)> {
        self.entries.iter().map(|(key, (_, value))| (key, value))
    }

    pub fn insert(&mut self, key: K, value: V, deadline: Instant) {
        self.remove(&key);
        self.deadlines.insert((deadline, key.clone()));
        self.entries.insert(key, (deadline, value));
    }

    /// Makes room, if it must, at the cost of the entry that would end first.
    pub fn insert_within(&mut self, capacity: usize, key: K, value: V, deadline: Instant) {
        self.insert(key, value, deadline);
        while self.len() > capacity
            && let Some((_, first)) = self.deadlines.pop_first()
        {
            self.entries.remove(&first);
        }
    }

    pub fn remove<Q: Ord + ?Sized>(&mut self, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
    {
        let (key, (deadline, value)) = self.entries.remove_entry(key)?;
        self.deadlines.remove(&(deadline, key));
        Some(value)
    }

    pub fn next_expired(&mut self, now: Instant) -> Option<V> {
        self.deadlines.first().filter(|(deadline, _)| *deadline <= now)?;
        self.entries.remove(&self.deadlines.pop_first()?.1).map(|(_, value)| value)
    }

    pub fn drop_expired(&mut self, now: Instant) {
        while self.next_expired(now).is_some() {}
    }
}
