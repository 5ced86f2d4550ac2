//! TLS that starts after the capabilities exchange: RFC 3588 section 5.6.
//!
//! The peer state machine is in an open state meanwhile, but the link carries nothing, and the
//! peer is not believed until its certificate is known.

use std::time::{Duration, Instant};

use super::machine::{Event, State};
use super::{LinkId, Peer, PeerId, Peers, Security};
use crate::diameter::framer::Framer;
use crate::throttle::warn_throttled;
use crate::transport::{ConnectionInfo, TlsRole};

/// What a stranger who claims a peer's name must not be able to change.
pub(super) struct BeforeClaim {
    deadline: Option<Instant>,
    early_retry: Option<Duration>,
    failed: bool,
    held_off: bool,
}

impl Peer {
    pub(super) fn note_claim(&mut self) {
        let Self { deadline, early_retry, failed, held_off, .. } = *self;
        self.before_claim = (self.state == State::Closed)
            .then_some(BeforeClaim { deadline, early_retry, failed, held_off })
            .or(self.before_claim.take());
    }

    /// On closing. Returns whether the link never got beyond such a claim.
    pub(super) fn undo_claim(&mut self) -> bool {
        let Some(before) = self.before_claim.take() else { return false };
        (self.deadline, self.early_retry, self.failed, self.held_off) =
            (before.deadline, before.early_retry, before.failed, before.held_off);
        true
    }
}

impl Peers {
    pub(super) fn security(&self, id: PeerId, link: LinkId) -> Security {
        Security::of(
            &self.links.all[link].info,
            self.entries[self.all[id].entry].settings.inband_tls,
        )
    }

    /// Asks the driver for the handshake. The end that dialled is the TLS client.
    pub(super) fn begin_inband_tls(&mut self, id: PeerId, link: LinkId) {
        let peer = &self.all[id];
        let role = if peer.initiator == Some(link) {
            TlsRole::Client(peer.identity.to_string())
        } else {
            TlsRole::Server
        };
        let state = &mut self.links.all[link];
        state.securing = Some(role);
        state.ask_for_flush(link, &mut self.links.post);
    }

    pub(super) fn count_securing(&self) -> usize {
        self.links.all.values().filter(|link| link.securing.is_some()).count()
    }

    /// Takes the handshake's outcome. Returns whether the link is now open.
    pub fn secured(&mut self, link: LinkId, outcome: Result<ConnectionInfo, String>) -> bool {
        let Some(state) = self.links.all.get_mut(link) else { return false };
        let Some(id) = state.peer.filter(|id| self.all[*id].state.is_open()) else { return false };
        let peer = &mut self.all[id];
        let named = outcome.and_then(|info| {
            info.certificate.as_ref().ok_or("no certificate")?.check_names(&peer.identity)?;
            Ok(info)
        });
        match named {
            Ok(info) => {
                // No byte that came in clear text may join a message that comes under TLS.
                state.framer = Some(Framer::new(self.limits.message_size));
                (state.info, state.securing) = (info, None);
                self.open(id);
                true
            }
            Err(reason) => {
                // Anyone can get this far, so the log line is limited.
                warn_throttled!(self.refusals, self.now, peer = %peer.identity, "in-band TLS failed: {reason}");
                peer.last_error = Some(format!("in-band TLS failed: {reason}"));
                let event =
                    if peer.initiator == Some(link) { Event::IPeerDisc } else { Event::RPeerDisc };
                self.raise(id, event);
                false
            }
        }
    }
}
