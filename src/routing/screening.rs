//! Holds a message to the rate limits and to the consortium's rules.

use super::answers::{Reading, read_answer};
use super::decision::Draft;
use super::envelope::{
    Claims, Envelope, ORIGIN_HOST, ORIGIN_REALM, PROXY_INFO, ROUTE_RECORD, same_name,
};
use super::requests::Sender;
use super::router::Router;
use crate::diameter::{AvpId, Avps, avp, result, uri};
use crate::dictionary::{Dictionary, Refusal};
use crate::peer::{LinkId, MemberId, PeerId};
use crate::policy::Breach;

/// What screening finds in an answer.
#[derive(Default)]
pub(super) struct Findings {
    /// It is in a name that is not its member's. That would bring another the session's later
    /// requests, carry a false overload report, or give away what cannot be hidden.
    pub is_foreign: bool,
    /// Its member hides, and it has a Route-Record or a Proxy-Info.
    pub names_inner_agents: bool,
}

impl Router {
    /// Who is asking, and how often.
    #[inline(never)]
    pub(super) fn screen(
        &mut self,
        draft: &mut Draft,
        envelope: &Envelope<'_>,
        claims: &Claims<'_>,
    ) -> Result<(), Refusal> {
        let was_counted = std::mem::replace(&mut draft.sender.is_counted, true);
        let (sender, now) = (draft.sender, self.peers.now);
        let priority = claims.priority.unwrap_or(self.overload.settings.default_priority);
        if !was_counted {
            self.hold_to_rates(sender, priority)?;
        }
        if self.consortium.exists() {
            let member = *draft.course.source.insert(self.identify(sender, envelope, claims)?);
            if !was_counted && sender.peer.is_none() {
                self.consortium.admit(member, priority, now)?;
            }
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
            let groups = || envelope.avps.with_id(PROXY_INFO).map(|info| Avps::new(info.data()));
            groups()
                .try_for_each(|info| info.checked().walk(usize::MAX, |_| {}))
                .map_err(|error| Dictionary::builtin().malformed(error))?;
            let proxies = groups().flat_map(|info| info.with_id(avp::PROXY_HOST.id()));
            let agents = envelope.avps.with_id(avp::ROUTE_RECORD.id()).chain(proxies);
            agents
                .filter(|agent| self.consortium.owner_of_host(agent.data()).is_none())
                .try_for_each(|agent| self.consortium.check_host(member, agent.data()))?;
        }
        Ok(member)
    }

    /// Reads an answer as [`read_answer`] does.
    #[inline(never)]
    pub(super) fn screen_answer(
        &self,
        peer: PeerId,
        link: LinkId,
        answer: &[u8],
    ) -> (Reading, Findings) {
        const ERROR_REPORTING_HOST: AvpId = avp::ERROR_REPORTING_HOST.id();
        const REDIRECT_HOST: AvpId = avp::REDIRECT_HOST.id();
        let (member, identity) =
            (self.peers.links.all[link].member, &self.peers.all[peer].identity);
        let (mut is_foreign, mut is_unlisted, mut names_inner_agents) = (false, false, false);
        let reading = read_answer(answer, self.peers.limits.avps, |avp| match (avp.id(), member) {
            (ORIGIN_REALM, Some(member)) => match self.consortium.owner_of_realm(avp.data()) {
                Some(owner) => is_foreign |= owner != member,
                None => is_unlisted = true,
            },
            (ORIGIN_HOST | ERROR_REPORTING_HOST, Some(member))
                if !same_name(avp.data(), identity) =>
            {
                is_foreign |= self.consortium.check_host(member, avp.data()).is_err()
            }
            (ROUTE_RECORD | PROXY_INFO, Some(member)) => {
                names_inner_agents = self.consortium.hides(member)
            }
            (REDIRECT_HOST, Some(member)) if self.consortium.hides(member) => {
                let host = str::from_utf8(avp.data()).ok().and_then(uri::host);
                is_foreign |= host
                    .is_none_or(|host| self.consortium.owner_of_host(host.as_bytes()).is_none());
            }
            _ => {}
        });
        // An error may come from an agent in a realm that nobody lists.
        is_foreign |=
            is_unlisted && Avps::of_message(answer).result_code().is_none_or(|code| code < 3000);
        (reading, Findings { is_foreign, names_inner_agents })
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
        if is_for_us && self.applications.client_for(&envelope.header, envelope.avps).is_none() {
            // What we do not serve is refused for that, which says more.
            let own = self
                .applications
                .serves(application)
                .then_some(self.peers.local.origin.realm.as_bytes());
            return own.map_or(Ok(()), |realm| {
                self.consortium.check_destination(source, realm, application)
            });
        }
        match envelope
            .host
            .filter(|_| !is_for_us)
            .and_then(|host| self.consortium.owner_of_host(host))
        {
            owner @ Some(_) if !self.consortium.agree(source, owner, application) => Err(
                Breach::Agreement.refusal(self.consortium.disagreement(source, owner, application)),
            ),
            _ => envelope.realm.map_or(Ok(()), |realm| {
                self.consortium.check_destination(source, realm, application)
            }),
        }
    }
}
