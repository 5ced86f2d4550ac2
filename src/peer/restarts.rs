//! Notices by its Origin-State-Id that a peer has restarted: RFC 6733 sections 8.6 and 8.16.

use std::sync::Arc;

use hashlink::LruCache;

use super::{PeerId, Peers};

/// Is given the identity and the Origin-State-Id of each peer whose restart ends its sessions. It
/// is called when that peer's link opens too, since the id may have changed while we were down.
pub(crate) type StateListener = Box<dyn Fn(&str, u32) + Send>;

/// What is known of a peer's restarts. It outlasts the peer's link.
#[derive(Clone, Copy)]
pub(super) struct PeerState {
    pub id: u32,
    /// How often the id has changed since this node started.
    pub restarts: u64,
}

pub(crate) struct PeerStates {
    pub(super) by_identity: LruCache<Arc<str>, PeerState>,
    pub listener: Option<StateListener>,
}

impl Default for PeerStates {
    fn default() -> Self {
        Self { by_identity: LruCache::new_unbounded(), listener: None }
    }
}

impl Peers {
    /// Takes the Origin-State-Id of an open peer's CER, CEA, DWR or DWA. A peer that sends 0 does
    /// not want anything inferred.
    pub(super) fn note_state_id(&mut self, peer: PeerId, state_id: Option<u32>, is_new_link: bool) {
        let Some(id) = state_id.filter(|id| *id != 0) else { return };
        let (peer, states) = (&self.all[peer], &mut self.states);
        states.by_identity.set_capacity(self.limits.peers + self.entries.len());
        let before = states.by_identity.get(&peer.identity).copied();
        let has_changed = before.is_some_and(|before| before.id != id);
        let restarts = before.map_or(0, |before| before.restarts) + u64::from(has_changed);
        states.by_identity.insert(peer.identity.clone(), PeerState { id, restarts });
        if has_changed && let Some(suppressed) = self.restart_notices.admit(self.now) {
            let before = before.map(|before| before.id);
            tracing::info!(suppressed, peer = %peer.identity, before, now = id, "the peer has restarted: its Origin-State-Id has changed");
        }
        let is_news = is_new_link || before.is_none() || has_changed;
        if let Some(listener) = &states.listener
            && is_news
            && self.entries[peer.entry].settings.restart_ends_sessions
        {
            listener(&peer.identity, id);
        }
    }
}
