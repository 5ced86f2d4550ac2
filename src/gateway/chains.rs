//! An index from hashes to the slots of a table, where many slots may share a hash. It allocates
//! nothing for an entry and never rehashes, so a login costs the I/O thread a few words.

/// Slots are counted from 1 here, so that fresh memory means none.
#[derive(Clone, Copy, Default)]
struct Link {
    /// 0 while the slot is in no chain.
    hash: u32,
    newer: u32,
    older: u32,
}

pub(super) struct Chains {
    /// The newest slot of each bucket.
    heads: Vec<u32>,
    links: Vec<Link>,
}

impl Chains {
    /// The system gives the buckets their memory only as they are touched.
    pub fn new(slots: usize) -> Self {
        Self { heads: vec![0; slots.next_power_of_two()], links: Vec::new() }
    }

    fn bucket(&self, hash: u32) -> usize {
        hash as usize & (self.heads.len() - 1)
    }

    /// For a slot that is in no chain.
    pub fn link(&mut self, slot: usize, hash: u64) {
        let (hash, own) = (short(hash), slot + 1);
        self.links.resize(self.links.len().max(own + 1), Link::default());
        let bucket = self.bucket(hash);
        let older = std::mem::replace(&mut self.heads[bucket], own as u32);
        self.links[older as usize].newer = own as u32;
        self.links[own] = Link { hash, newer: 0, older };
    }

    pub fn unlink(&mut self, slot: usize) {
        let Some(Link { hash: hash @ 1.., newer, older }) =
            self.links.get_mut(slot + 1).map(std::mem::take)
        else {
            return;
        };
        self.links[older as usize].newer = newer;
        let bucket = self.bucket(hash);
        *if newer == 0 { &mut self.heads[bucket] } else { &mut self.links[newer as usize].older } =
            older;
    }

    /// Newest first.
    pub fn with_hash(&self, hash: u64) -> impl Iterator<Item = usize> {
        let (hash, some) = (short(hash), |slot: u32| Some(slot as usize).filter(|slot| *slot > 0));
        let chain = std::iter::successors(some(self.heads[self.bucket(hash)]), move |slot| {
            some(self.links[*slot].older)
        });
        chain.filter(move |slot| self.links[*slot].hash == hash).map(|slot| slot - 1)
    }
}

/// Never 0.
fn short(hash: u64) -> u32 {
    hash as u32 | 1 << 31
}
