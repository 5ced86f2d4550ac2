//! Which slots of a table belong to which owner, in the order of their arrival. It does for the
//! table of sessions what `FairMap` does for others, but allocates nothing for an entry.

use foldhash::HashMap;

use crate::fair_map::Owner;

/// One owner's slots, which form a ring: the oldest follows the newest.
struct Share {
    oldest: u32,
    len: usize,
}

/// A slot's neighbours in its owner's ring.
#[derive(Clone, Copy, Default)]
struct Neighbours {
    older: u32,
    newer: u32,
}

#[derive(Default)]
pub(super) struct Shares {
    by_owner: HashMap<Owner, Share>,
    neighbours: Vec<Neighbours>,
    /// The owner with most slots when they were last compared.
    largest: Owner,
    uses_until_comparison: usize,
}

impl Shares {
    /// Makes a slot that has no owner the newest of `owner`.
    pub fn add(&mut self, owner: Owner, slot: usize) {
        self.neighbours.resize(self.neighbours.len().max(slot + 1), Neighbours::default());
        let own = slot as u32;
        let share = self.by_owner.entry(owner).or_insert(Share { oldest: own, len: 0 });
        let newer = share.oldest;
        let older = if share.len == 0 { own } else { self.neighbours[newer as usize].older };
        share.len += 1;
        self.neighbours[slot] = Neighbours { older, newer };
        self.neighbours[older as usize].newer = own;
        self.neighbours[newer as usize].older = own;
    }

    /// Takes a slot from the owner to whom it was added.
    pub fn remove(&mut self, owner: Owner, slot: usize) {
        let Some(share) = self.by_owner.get_mut(&owner) else { return };
        let Neighbours { older, newer } = self.neighbours[slot];
        self.neighbours[older as usize].newer = newer;
        self.neighbours[newer as usize].older = older;
        share.len -= 1;
        if share.len == 0 {
            self.by_owner.remove(&owner);
        } else if share.oldest as usize == slot {
            share.oldest = newer;
        }
    }

    pub fn owners(&self) -> impl Iterator<Item = Owner> {
        self.by_owner.keys().copied()
    }

    /// The owner's slots, oldest first.
    pub fn slots_of(&self, owner: Owner) -> impl Iterator<Item = usize> {
        let share = self.by_owner.get(&owner);
        let next = |slot: &usize| Some(self.neighbours[*slot].newer as usize);
        std::iter::successors(share.map(|share| share.oldest as usize), next)
            .take(share.map_or(0, |share| share.len))
    }

    /// The owner that must give up a slot so that `claimant` can have one. It is the one with most
    /// slots, and the claimant itself if nobody has more.
    pub fn largest(&mut self, claimant: Owner) -> Owner {
        // Comparing all owners for every login would be slow where there are thousands.
        if self.uses_until_comparison == 0 || !self.by_owner.contains_key(&self.largest) {
            let largest = self.by_owner.iter().max_by_key(|(_, share)| share.len);
            self.largest = largest.map_or(claimant, |(owner, _)| *owner);
            self.uses_until_comparison = 1 + self.by_owner.len() / 16;
        }
        self.uses_until_comparison -= 1;
        let len = |owner| self.by_owner.get(&owner).map_or(0, |share| share.len);
        if len(claimant) >= len(self.largest) { claimant } else { self.largest }
    }
}
