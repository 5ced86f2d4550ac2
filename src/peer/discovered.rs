//! Peers that the DNS has named: RFC 6733 section 5.2.

use std::collections::BTreeMap;

use foldhash::HashMap;

use super::machine::State;
use super::table::FIRST_RETRY;
use super::{Peer, PeerId, Peers};
use crate::diameter::values::disconnect_cause::REBOOTING;
use crate::transport::{ConnectionInfo, Endpoint};

/// Stands in metrics and status for the `[[peer]]` that such a peer lacks.
const LABEL: &str = "(discovered)";

/// The realms whose records name a peer, each with where it says that the peer is.
pub(super) type Sightings = BTreeMap<String, Endpoint>;
/// By identity.
pub(crate) type Wanted = HashMap<String, Sightings>;

impl Peer {
    /// Whether our first attempt to reach it is still under way.
    pub fn is_being_reached(&self) -> bool {
        self.connect.is_some() && self.last_error.is_none() && self.watchdog.is_none()
    }

    /// Where realms disagree, each has its turn, so that one cannot cut off another's server.
    pub(super) fn next_endpoint(&self) -> Option<Endpoint> {
        let sightings = self.discovered_for.iter().flat_map(|sightings| sightings.values());
        let turn = self.dial_serial as usize % sightings.clone().count().max(1);
        sightings.clone().nth(turn).or(self.connect.as_ref()).cloned()
    }

    /// For a connection that we have dialled.
    pub(super) fn check_entitlement(&self, info: &ConnectionInfo) -> Result<(), String> {
        let Some(realms) = &self.discovered_for else { return Ok(()) };
        match realms.keys().any(|realm| info.speaks_for(realm.as_bytes())) {
            true => Ok(()),
            false => Err(format!(
                "its certificate does not name the realm {}",
                realms.keys().map(String::as_str).collect::<Vec<_>>().join(" or ")
            )),
        }
    }
}

impl Peers {
    /// Makes the discovered peers these. One that is known in another way is left as it is.
    pub fn set_discovered(&mut self, mut wanted: Wanted) {
        wanted.remove(&self.local.origin.host.to_ascii_lowercase());
        for identity in wanted.keys() {
            if self.find(identity.as_bytes()).is_none() && !self.stopping {
                let configured = self.entry_for(identity);
                let entry = configured.unwrap_or_else(|| self.entry_for_discovered());
                let id = self.add(identity, entry);
                let peer = &mut self.all[id];
                (peer.discovered_for, peer.is_stranger) =
                    (Some(Sightings::new()), configured.is_none());
            }
        }
        let mut unwanted = Vec::new();
        for (id, peer) in self.all.iter_mut().filter(|(_, peer)| peer.discovered_for.is_some()) {
            let sightings = wanted.remove(&*peer.identity).unwrap_or_default();
            let is_news = peer.discovered_for.as_ref() != Some(&sightings);
            if is_news && peer.state == State::Closed && !peer.held_off {
                (peer.deadline, peer.early_retry, peer.last_error) =
                    (Some(self.now), Some(FIRST_RETRY), None);
            }
            (peer.transient, peer.connect) =
                (sightings.is_empty(), sightings.values().next().cloned());
            if sightings.is_empty() {
                unwanted.push(id);
            } else if is_news {
                peer.leaving = None;
            }
            peer.discovered_for = Some(sightings);
        }
        unwanted.into_iter().for_each(|id| self.take_leave(id, REBOOTING));
    }

    pub(super) fn entry_for_discovered(&mut self) -> usize {
        self.unlisted_entry(LABEL)
    }

    /// The peer that a Destination-Host names. The DNS can claim any name, so a discovered one
    /// counts only while its link shows that it may have the request.
    #[inline]
    pub fn destination(&self, host: &[u8], realm: Option<&[u8]>) -> Option<PeerId> {
        self.find(host).filter(|id| {
            let peer = &self.all[*id];
            let is_entitled = |link| {
                !peer.is_stranger
                    || realm.is_some_and(|realm| self.links.all[link].info.speaks_for(realm))
            };
            peer.discovered_for.is_none() || peer.usable_link().is_some_and(is_entitled)
        })
    }
}
