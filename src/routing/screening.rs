//! Holds a request to the rate limits and to the consortium's rules.

use super::decision::Draft;
use super::envelope::{Claims, Envelope, same_name};
use super::requests::Sender;
use super::router::Router;
use crate::diameter::result;
use crate::dictionary::{Dictionary, Refusal};
use crate::peer::MemberId;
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
        Ok(member)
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
