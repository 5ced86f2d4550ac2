//! Who has been given each State. A server takes a State as the key to a conversation or a grant,
//! and to it all senders are one client, so only the gateway can keep one from using another's.

use crate::fair_map::{Owner, SharedFairMap};

const MAX_STATES: usize = 100_000;

/// The latest States. The sender is `None` for a State that a server has given to several, and
/// that therefore stands for no one conversation.
#[derive(Default)]
pub(super) struct States(SharedFairMap<Box<[u8]>, Option<Owner>>);

impl States {
    pub fn note(&mut self, sender: Owner, state: &[u8]) {
        let is_unique = self.0.get(state).is_none_or(|known| *known == Some(sender));
        self.0.insert_within(MAX_STATES, sender, state.into(), is_unique.then_some(sender));
    }

    /// One that is not known may have come through another gateway, and so passes.
    pub fn is_anothers(&self, sender: Owner, state: &[u8]) -> bool {
        self.0.get(state).copied().flatten().is_some_and(|holder| holder != sender)
    }
}
