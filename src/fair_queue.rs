//! A bounded queue that several senders share. They are served in turn, so one sender's backlog
//! neither delays the others nor leaves them without room.

use hashlink::LinkedHashSet;

use crate::fair_map::{FairMap, Owner};

pub(crate) struct FairQueue<T> {
    /// Each under a serial number.
    items: FairMap<u64, T>,
    /// The owners that have items. The first is served next.
    turns: LinkedHashSet<Owner>,
    capacity: usize,
    last_serial: u64,
}

impl<T> FairQueue<T> {
    pub fn new(capacity: usize) -> Self {
        Self { items: FairMap::default(), turns: LinkedHashSet::new(), capacity, last_serial: 0 }
    }

    /// Adds an item. If the queue is full, it gives the oldest item of the owner that has most, or
    /// this item as the error if no owner has more than this one.
    pub fn push(&mut self, owner: Owner, item: T) -> Result<Option<T>, T> {
        let mut displaced = None;
        if self.items.len() >= self.capacity {
            let Some((_, oldest)) = self.items.evict_for(owner) else { return Err(item) };
            displaced = Some(oldest);
        }
        self.last_serial += 1;
        self.items.insert(owner, self.last_serial, item, 1);
        if !self.turns.contains(&owner) {
            self.turns.insert(owner);
        }
        Ok(displaced)
    }

    pub fn pop(&mut self) -> Option<T> {
        let owner = self.turns.pop_front()?;
        let (_, item) = self.items.remove_oldest(owner)?;
        if self.items.len_of(owner) > 0 {
            self.turns.insert(owner);
        }
        Some(item)
    }
}

#[test]
fn a_sender_that_fills_the_queue_neither_shuts_out_nor_delays_another() {
    let (mut queue, [flooder, quiet]) = (FairQueue::new(4), [1, 2].map(Owner::named));
    let flood = [1, 2, 3, 4, 5].map(|item| queue.push(flooder, item));
    assert_eq!(flood, [Ok(None), Ok(None), Ok(None), Ok(None), Err(5)]);
    let others = [11, 12, 13].map(|item| queue.push(quiet, item));
    assert_eq!(others, [Ok(Some(1)), Ok(Some(2)), Err(13)]);
    assert_eq!(std::iter::from_fn(|| queue.pop()).collect::<Vec<_>>(), [3, 11, 4, 12]);
}
