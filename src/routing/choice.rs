//! Picks the next hop for a request: RFC 6733 sections 6.1.5 to 6.1.7.

use slotmap::SecondaryMap;

use super::envelope::Envelope;
use super::pending::{Pending, has_room};
use super::routes::{Member, Routes};
use crate::peer::{LinkId, PeerId, Peers};

/// A peer with this many requests that its socket has not taken yields to its equals.
const CONGESTED_BACKLOG: usize = 4096;

/// Why a peer cannot have a request.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum PassedOver {
    Tried,
    Sender,
    OnPath,
    Unavailable,
    LacksApplication,
    NotAnAgent,
    NotEntitled,
    MessageTooLong,
    Full,
}

#[derive(Clone, Copy)]
pub(super) struct Hop {
    pub peer: PeerId,
    pub link: LinkId,
}

/// One request's search for a peer.
#[derive(Clone, Copy)]
pub(super) struct Search<'a> {
    pub peers: &'a Peers,
    pub pending: &'a SecondaryMap<LinkId, Pending>,
    pub envelope: &'a Envelope<'a>,
    /// Of the request as it would be sent.
    pub length: usize,
    pub sender: Option<PeerId>,
    /// The cost of the sender's other requests in hand.
    pub sender_owed: usize,
    pub tried: &'a [PeerId],
    /// The Destination-Host, where that is one of our peers.
    pub destination: Option<PeerId>,
    /// Whether it is or was. Then no other server may stand in for it: section 5.5.4.
    pub pinned: bool,
    /// Whether a peer's certificate must name the realm, as on a discovered route.
    pub entitled_only: bool,
}

impl Search<'_> {
    #[inline(always)]
    pub fn choose(&self, routes: &mut Routes) -> Option<Hop> {
        if let Some(Ok(hop)) = self.destination.map(|peer| self.consider(peer)) {
            return Some(hop);
        }
        let route = routes.find(self.envelope.realm?, self.envelope.header.application)?;
        let Some(pool) = &mut routes.all[route] else { return self.choose_discovered(routes) };
        match pool.members(self.peers) {
            [only] => self.consider(only.peer).ok(),
            members => self.choose_among(members),
        }
    }

    fn choose_discovered(&self, routes: &mut Routes) -> Option<Hop> {
        let realm =
            routes.discovered.get_mut(self.envelope.realm?, self.envelope.header.application)?;
        (realm.was_used, realm.last_used) = (true, self.peers.now);
        Self { entitled_only: true, ..*self }.choose_among(realm.pool.members(self.peers))
    }

    fn choose_among(&self, members: &mut [Member]) -> Option<Hop> {
        members.chunk_by_mut(|a, b| a.priority == b.priority).find_map(|equals| {
            self.share(equals, CONGESTED_BACKLOG).or_else(|| self.share(equals, usize::MAX))
        })
    }

    /// Smooth weighted round robin: each gains its weight, and the richest pays for all.
    fn share(&self, equals: &mut [Member], max_backlog: usize) -> Option<Hop> {
        let (mut total, mut best) = (0, None::<(&mut Member, Hop)>);
        for member in equals {
            let Ok(hop) = self.consider(member.peer) else { continue };
            if self.pending.get(hop.link).is_some_and(|pending| pending.backlog.len() > max_backlog)
            {
                continue;
            }
            member.credit += member.weight;
            total += member.weight;
            if best.as_ref().is_none_or(|(best, _)| member.credit > best.credit) {
                best = Some((member, hop));
            }
        }
        let (member, hop) = best?;
        member.credit -= total;
        Some(hop)
    }

    #[inline(always)]
    pub fn consider(&self, id: PeerId) -> Result<Hop, PassedOver> {
        let unless = |wrong: bool, reason| if wrong { Err(reason) } else { Ok(()) };
        let peer = self.peers.all.get(id).ok_or(PassedOver::Unavailable)?;
        unless(self.tried.contains(&id), PassedOver::Tried)?;
        unless(self.sender == Some(id), PassedOver::Sender)?;
        let link = peer.usable_link().ok_or(PassedOver::Unavailable)?;
        unless(self.envelope.has_passed(&peer.identity), PassedOver::OnPath)?;
        unless(
            !peer.remote.supports(self.envelope.header.application),
            PassedOver::LacksApplication,
        )?;
        let stands_in = self.pinned && self.destination != Some(id);
        unless(stands_in && !peer.remote.is_relay, PassedOver::NotAnAgent)?;
        let is_entitled = |realm| self.peers.links.all[link].info.speaks_for(realm);
        unless(
            self.entitled_only && !self.envelope.realm.is_some_and(is_entitled),
            PassedOver::NotEntitled,
        )?;
        unless(self.length > peer.message_size, PassedOver::MessageTooLong)?;
        let held = self.pending.get(link).map_or(0, Pending::cost);
        unless(
            !has_room(self.peers.limits.pending, held, self.length, self.sender_owed),
            PassedOver::Full,
        )?;
        Ok(Hop { peer: id, link })
    }
}
