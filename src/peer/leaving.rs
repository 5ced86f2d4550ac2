//! Taking leave of one peer: nothing new goes to it or is taken from it, what is in hand is
//! finished, and then it gets a DPR.

use std::time::Instant;

use super::machine::{Event, State};
use super::table::FIRST_RETRY;
use super::{LinkId, Peer, PeerId, Peers};

#[derive(Clone, Copy)]
pub(crate) struct Leaving {
    /// For the DPR.
    pub(super) cause: i32,
    by: Instant,
}

impl Peers {
    pub(super) fn take_leave(&mut self, id: PeerId, cause: i32) {
        let by = self.now + self.timers.request;
        self.all[id].leaving.get_or_insert(Leaving { cause, by }).cause = cause;
    }

    /// Sends the DPR to each that is done. `is_idle` says whether a link has nothing pending.
    pub fn see_off(&mut self, is_idle: impl Fn(LinkId) -> bool) {
        let is_done = |peer: &Peer| {
            let idle =
                || peer.link().is_none_or(|link| self.links.all[link].owed == 0 && is_idle(link));
            peer.leaving.is_some_and(|leaving| leaving.by <= self.now || idle())
        };
        for id in
            self.all.iter().filter(|(_, peer)| is_done(peer)).map(|(id, _)| id).collect::<Vec<_>>()
        {
            let peer = &mut self.all[id];
            // If it is to be dialled again, that need not wait for Tc.
            (peer.early_retry, peer.last_error) = (Some(FIRST_RETRY), None);
            match peer.state {
                State::Closed if peer.transient => self.remove(id),
                State::Closed => peer.leaving = None,
                _ => self.raise(id, Event::Stop),
            }
        }
    }
}
