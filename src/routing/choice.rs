//! Picks the next hop for a request: RFC 6733 sections 6.1.5 to 6.1.7.

use slotmap::SecondaryMap;

use super::envelope::Envelope;
use super::pending::{Course, Pending, has_room};
use super::pool::{Member, Pool, Sticky, stable_hash};
use super::protection::Provenance;
use super::routes::{Route, Routes};
use crate::diameter::application::VECTOR_HANDOVER;
use crate::diameter::name::Pattern;
use crate::peer::{LinkId, PeerId, Peers};
use crate::policy::Consortium;
use crate::policy::mobility::KeyPaths;

/// A peer with this many requests that its socket has not taken yields to its equals.
const CONGESTED_BACKLOG: usize = 4096;

/// Why a peer cannot have a request.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum PassedOver {
    Tried,
    Sender,
    OnPath,
    Unavailable,
    NoAgreement,
    LacksApplication,
    NotAnAgent,
    NotEntitled,
    NotTrustedWithKeys,
    OutsideProtection,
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
    pub consortium: &'a Consortium,
    /// For a request of this node's own.
    pub key_paths: Option<&'a KeyPaths>,
    pub envelope: &'a Envelope<'a>,
    pub course: &'a Course,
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
        if self.course.proxy.is_none()
            && let Route::Relay(pool) = routes
                .find(self.envelope.realm?, self.envelope.header.application)
                .map(|route| &mut routes.all[route])?
            && let [only] = pool.members(self.peers)
        {
            return self.consider(only.peer).ok();
        }
        self.with_pool(routes, Self::choose_from)?
    }

    #[cold]
    pub fn way_back(&self, agent: PeerId) -> Option<Hop> {
        self.destination.into_iter().chain([agent]).find_map(|peer| self.consider(peer).ok())
    }

    /// Runs `work` on the pool that this request is to go to, if there is one.
    #[inline(never)]
    pub fn with_pool<R>(
        &self,
        routes: &mut Routes,
        work: impl FnOnce(&Self, &mut Pool) -> R,
    ) -> Option<R> {
        if let Some(mut pool) = self.course.pool() {
            return Some(work(self, &mut pool));
        }
        let (realm, application) = (self.envelope.realm?, self.envelope.header.application);
        let route = routes.find(realm, application)?;
        match &mut routes.all[route] {
            Route::Relay(pool) => Some(work(self, pool)),
            Route::Proxy(proxy) => Some(work(self, &mut *proxy.pool(None)?)),
            Route::Redirect(_) => None,
            Route::Discover => {
                let known = routes.discovered.get_mut(realm, application)?;
                (known.was_used, known.last_used) = (true, self.peers.now);
                Some(work(&Self { entitled_only: true, ..*self }, &mut known.pool))
            }
        }
    }

    #[inline]
    fn choose_from(&self, pool: &mut Pool) -> Option<Hop> {
        if let [only] = pool.members(self.peers) {
            return self.consider(only.peer).ok();
        }
        // All rounds of an EAP conversation must reach one server.
        let sticky = pool.sticky.or_else(|| self.envelope.has_eap().then_some(Sticky::Session));
        let key = sticky.and_then(|sticky| match sticky {
            Sticky::Session => self.envelope.session(),
            Sticky::User => self.envelope.user().or(self.envelope.session()),
        });
        let key = key.map(stable_hash);
        pool.members(self.peers).chunk_by_mut(|a, b| a.priority == b.priority).find_map(|equals| {
            match (key, equals) {
                (_, [only]) => self.consider(only.peer).ok(),
                (Some(key), equals) => self.stick(equals, key),
                (None, equals) => {
                    self.share(equals, CONGESTED_BACKLOG).or_else(|| self.share(equals, usize::MAX))
                }
            }
        })
    }

    fn stick(&self, equals: &[Member], key: u64) -> Option<Hop> {
        let able = equals
            .iter()
            .filter_map(|member| Some((self.consider(member.peer).ok()?, member.claim_on(key))));
        able.max_by(|(_, a), (_, b)| a.total_cmp(b)).map(|(hop, _)| hop)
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
        let application = self.envelope.header.application;
        let peer = self.peers.all.get(id).ok_or(PassedOver::Unavailable)?;
        unless(self.tried.contains(&id), PassedOver::Tried)?;
        unless(self.sender == Some(id), PassedOver::Sender)?;
        let link = peer.usable_link().ok_or(PassedOver::Unavailable)?;
        unless(
            self.consortium.exists() && !self.has_agreement_with(link),
            PassedOver::NoAgreement,
        )?;
        unless(self.envelope.has_passed(&peer.identity), PassedOver::OnPath)?;
        unless(!peer.remote.supports(application), PassedOver::LacksApplication)?;
        let stands_in = self.pinned && self.destination != Some(id);
        unless(stands_in && !peer.remote.is_relay, PassedOver::NotAnAgent)?;
        let is_entitled = |realm| self.peers.links.all[link].info.speaks_for(realm);
        unless(
            self.entitled_only && !self.envelope.realm.is_some_and(is_entitled),
            PassedOver::NotEntitled,
        )?;
        let is_exposed = |paths: &KeyPaths| {
            !paths.allows(&self.envelope.header, self.envelope.avps, &peer.identity)
        };
        unless(self.key_paths.is_some_and(is_exposed), PassedOver::NotTrustedWithKeys)?;
        // No agent may ask for vectors in our name, or answer with vectors of its own.
        let is_indirect = || self.sender.is_some() || self.destination != Some(id);
        unless(application == VECTOR_HANDOVER && is_indirect(), PassedOver::NotTrustedWithKeys)?;
        let is_outside = |provenance: &Provenance| {
            !Pattern::any_matches(&provenance.confined_to, &peer.identity)
        };
        unless(
            self.course.provenance.as_deref().is_some_and(is_outside),
            PassedOver::OutsideProtection,
        )?;
        unless(self.length > peer.message_size, PassedOver::MessageTooLong)?;
        let held = self.pending.get(link).map_or(0, Pending::cost);
        unless(
            !has_room(self.peers.limits.pending, held, self.length, self.sender_owed),
            PassedOver::Full,
        )?;
        Ok(Hop { peer: id, link })
    }

    pub fn has_agreement_with(&self, link: LinkId) -> bool {
        self.consortium.agree(
            self.course.source,
            self.peers.links.all[link].member,
            self.envelope.header.application,
        )
    }
}
