//! Holds a message to the rate limits and to the consortium's rules.

use super::decision::Draft;
use super::envelope::{Claims, Envelope, ORIGIN_HOST, ORIGIN_REALM, same_name};
use super::requests::Sender;
use super::router::Router;
use crate::diameter::{Avps, avp, result};
use crate::dictionary::{Dictionary, Refusal};
use crate::peer::{LinkId, MemberId, PeerId};
use crate::policy::Breach;

impl Router {
    /// Who is asking, and how often.
    #[inline(never)]
    pub(super) fn screen(
        &mut self,
        draft: &mut Draft,
        envelope: &Envelope<'_>,
    ) -> Result<(), Refusal> {
        let claims = envelope.claims();
        let sender = &mut draft.sender;
        if !std::mem::replace(&mut sender.is_counted, true) {
            self.hold_to_rates(
                *sender,
                claims.priority.unwrap_or(self.overload.settings.default_priority),
            )?;
        }
        if self.consortium.exists() {
            draft.course.source = Some(self.identify(*sender, envelope, &claims)?);
        }
        Ok(())
    }

    /// A request that one limit refuses costs nothing of the other.
    fn hold_to_rates(&mut self, sender: Sender, priority: u8) -> Result<(), Refusal> {
        let Some(peer) = sender.peer.map(|peer| &mut self.peers.all[peer]) else { return Ok(()) };
        let now = self.peers.now;
        if let Some(rate) = peer.rate.as_ref().filter(|rate| !rate.has_room(priority, now)) {
            sender.member.into_iter().for_each(|member| self.consortium.count_request(member));
            return Err(
                Breach::RateLimit.refusal(format_args!("{} is over its {rate}", peer.identity))
            );
        }
        sender.member.map_or(Ok(()), |member| self.consortium.admit(member, priority, now))?;
        peer.rate.iter_mut().for_each(|rate| rate.spend(now));
        Ok(())
    }

    fn identify(
        &self,
        sender: Sender,
        envelope: &Envelope<'_>,
        claims: &Claims<'_>,
    ) -> Result<MemberId, Refusal> {
        if let Some(avp) = claims.repeated.and_then(|id| envelope.avps.with_id(id).nth(1)) {
            let reason =
                format!("{} occurs too many times", Dictionary::builtin().avp_name(avp.id()));
            return Err(Refusal::new(result::AVP_OCCURS_TOO_MANY_TIMES, reason).blame(avp));
        }
        let name = self.name_of(sender);
        // This node's own requests are those of the member whose realm they claim.
        let member = if name.is_some() {
            sender.member
        } else {
            claims.origin_realm.and_then(|realm| self.consortium.owner_of_realm(realm))
        };
        let member = member.ok_or_else(|| {
            Breach::Membership.refusal(format_args!(
                "{} belongs to no member",
                name.unwrap_or("this node's realm")
            ))
        })?;
        let other_host =
            claims.origin_host.filter(|host| name.is_some_and(|name| !same_name(host, name)));
        self.consortium.check_origin(member, claims.origin_realm, other_host)?;
        if claims.names_agents && self.consortium.hides(member) {
            let proxies = envelope
                .avps
                .get_all(avp::PROXY_INFO)
                .flat_map(|info| info.with_id(avp::PROXY_HOST.id()));
            let agents = envelope.avps.with_id(avp::ROUTE_RECORD.id()).chain(proxies);
            agents
                .filter(|agent| self.consortium.owner_of_host(agent.data()).is_none())
                .try_for_each(|agent| self.consortium.check_host(member, agent.data()))?;
        }
        Ok(member)
    }

    /// An answer in another's name would bring that member the session's later requests, or carry a
    /// false overload report about it. An error may come from an agent in a realm that nobody lists.
    #[inline(never)]
    pub(super) fn screen_answer(
        &self,
        peer: PeerId,
        link: LinkId,
        answer: &[u8],
        code: u32,
    ) -> Result<(), Refusal> {
        let Some(member) = self.peers.links.all[link].member else { return Ok(()) };
        let is_its_own = Avps::of_message(answer).iter().all(|avp| match avp.id() {
            ORIGIN_REALM => self
                .consortium
                .owner_of_realm(avp.data())
                .map_or(code >= 3000, |owner| owner == member),
            id if id == ORIGIN_HOST || id == avp::ERROR_REPORTING_HOST.id() => {
                same_name(avp.data(), &self.peers.all[peer].identity)
                    || self.consortium.check_host(member, avp.data()).is_ok()
            }
            _ => true,
        });
        let name = || self.consortium.name(member);
        is_its_own.then_some(()).ok_or_else(|| {
            Breach::AnswerOrigin.refusal(format_args!(
                "the answer names a realm or host that is not listed for member {}",
                name()
            ))
        })
    }

    /// `None` for this node.
    pub(super) fn name_of(&self, sender: Sender) -> Option<&str> {
        let peer = sender.peer.map(|peer| &*self.peers.all[peer].identity);
        peer.or(self.dry_run.as_ref().and_then(|dry_run| dry_run.from.as_deref()))
    }

    /// Whom the request is for. The peer that it then goes to is checked as it is chosen.
    #[inline(never)]
    pub(super) fn check_agreement(
        &self,
        source: Option<MemberId>,
        envelope: &Envelope<'_>,
        is_for_us: bool,
    ) -> Result<(), Refusal> {
        let application = envelope.header.application;
        if is_for_us {
            // What we do not serve is refused for that, which says more.
            let own = self
                .applications
                .serves(application)
                .then_some(self.peers.local.origin.realm.as_bytes());
            return own.map_or(Ok(()), |realm| {
                self.consortium.check_destination(source, realm, application)
            });
        }
        match envelope.host.and_then(|host| self.consortium.owner_of_host(host)) {
            owner @ Some(_) if !self.consortium.agree(source, owner, application) => Err(
                Breach::Agreement.refusal(self.consortium.disagreement(source, owner, application)),
            ),
            _ => envelope.realm.map_or(Ok(()), |realm| {
                self.consortium.check_destination(source, realm, application)
            }),
        }
    }
}
