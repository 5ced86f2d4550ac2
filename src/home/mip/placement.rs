//! Which home agent and which home address a mobile node may have: RFC 4004 sections 3.1 to 3.3.

use std::net::Ipv4Addr;

use super::proof::Proof;
use super::{MipSettings, is_co_located, settings};
use crate::diameter::name::Pattern;
use crate::diameter::{avp, result};
use crate::dictionary::Refusal;
use crate::home::leases::reserve_home_address;
use crate::home::outcome::{Context, Failure};
use crate::home::pools::{as_prefix, is_fixed};
use crate::mip::avps::{Host, feature};
use crate::mip::is_assigned;
use crate::policy::mobility::HomeAgent;
use crate::routing::Request;
use crate::store::{Anchor, Session, Subscriber};
use crate::text::Printable;

#[derive(Clone)]
pub(super) struct Candidate {
    /// With no identity, it is known by its address alone, to its foreign server.
    pub agent: Host,
    pub is_ours: bool,
    /// Where the configuration gives it.
    pub address: Option<Ipv4Addr>,
    pub foreign_server: Option<String>,
    /// The peer that leads to it.
    pub via: Option<String>,
}

pub(super) struct Placement<'a> {
    pub request: &'a Request,
    pub subscriber: &'a Subscriber,
    pub proof: &'a Proof,
    pub earlier: Option<&'a (Anchor, Session)>,
    /// An agent on the AMR's path that must not see keys.
    pub distrusted: Option<&'a str>,
    pub settings: &'a MipSettings,
    pub context: &'a Context<'a>,
}

fn no_foreign_service(reason: impl Into<String>) -> Refusal {
    Refusal::new(result::NO_FOREIGN_HA_SERVICE, reason)
}

fn unknown(agent: impl std::fmt::Display) -> Refusal {
    Refusal::new(result::HA_NOT_AVAILABLE, format!("{agent} is not in home.mip.home_agents"))
}

/// Whether it is a pool's or a subscriber's, and so not for a mobile node or its agent to choose.
pub(super) fn is_ours_to_give(address: Ipv4Addr, context: &Context<'_>) -> anyhow::Result<bool> {
    Ok(context.policy.pools.iter().any(|pool| pool.contains(as_prefix(address)))
        || is_fixed(address.into(), context)?)
}

impl<'a> Placement<'a> {
    /// In the order to try them.
    pub fn candidates(&self) -> Result<Vec<Candidate>, Refusal> {
        let message = self.request.message();
        let sender = Host::new(self.request.sender().host(), self.request.sender().realm());
        if is_co_located(message) {
            let lent =
                || self.check_visited(&sender.realm).map(|()| self.lent_by(sender.clone(), None));
            let via = self.request.peer().map(str::to_owned);
            self.distrusted.map_or(Ok(()), |agent| Err(settings::exposure(agent)))?;
            return match self
                .ours_called(&sender.identity)
                .filter(|_| self.is_our_realm(&sender.realm))
            {
                Some(agent) => Ok(vec![Candidate { via, ..agent }]),
                None if self.is_our_realm(&sender.realm) => Err(unknown(&sender.identity)),
                None => Ok(vec![lent()?]),
            };
        }
        let is_earlier = |test: &dyn Fn(&Anchor, &Session) -> bool| {
            self.earlier.is_some_and(|(anchor, session)| test(anchor, session))
        };
        let address = self.proof.home_agent;
        let only = match Host::agent_in(message.avps()) {
            Some(named) if is_earlier(&|_, session| session.origin_host == named.identity) => {
                self.kept()
            }
            Some(named) if self.is_our_realm(&named.realm) => {
                self.ours_called(&named.identity).ok_or_else(|| unknown(&named.identity))
            }
            Some(named) if named.realm == sender.realm => self.offered(named),
            Some(_) => Err(no_foreign_service("the home agent is in neither network")),
            None if !is_assigned(&address) => return self.dynamic(sender.realm),
            None if is_earlier(&|anchor, _| anchor.agent_address == address) => self.kept(),
            None if self.has(feature::HOME_AGENT_IN_FOREIGN_NETWORK) => {
                self.offered(Host { identity: String::new(), ..sender })
            }
            None => {
                let at = |wanted| self.ours().filter(move |ours| ours.address == wanted);
                let found: Vec<_> = at(Some(address)).chain(at(None)).collect();
                return if found.is_empty() { Err(unknown(address)) } else { Ok(found) };
            }
        };
        only.map(|only| vec![only])
    }

    fn dynamic(&self, visited: String) -> Result<Vec<Candidate>, Refusal> {
        let named = self.request.message().get(avp::MIP_CANDIDATE_HOME_AGENT_HOST);
        let offered = match named.filter(|_| self.has(feature::FOREIGN_HOME_AGENT_AVAILABLE)) {
            Some(named) => self.offered(Host::new(named, &visited)),
            None => Err(no_foreign_service("the visited network offers no home agent")),
        };
        let kept = self.kept().ok().filter(|kept| kept.is_ours || kept.agent.realm == visited);
        // A home address of all ones asks for a home agent in the visited network: section 7.5.
        let mut all: Vec<_> = match self.proof.home_address.is_broadcast() {
            true => vec![kept.filter(|kept| !kept.is_ours).map_or(offered, Ok)?],
            false => kept.into_iter().chain(offered).chain(self.ours()).collect(),
        };
        if let Some((first, rest)) = all.split_first() {
            let again = rest.iter().position(|other| other.agent == first.agent);
            again.into_iter().for_each(|at| drop(all.remove(at + 1)));
        }
        Ok(all)
    }

    fn has(&self, flag: u32) -> bool {
        self.proof.features & flag != 0
    }

    fn is_our_realm(&self, realm: &str) -> bool {
        realm.eq_ignore_ascii_case(&self.context.policy.realm)
    }

    fn ours(&self) -> impl Iterator<Item = Candidate> {
        HomeAgent::in_order_for(&self.subscriber.name, &self.settings.home_agents).map(|known| {
            let agent = Host::new(&known.identity, &self.context.policy.realm);
            Candidate {
                agent,
                is_ours: true,
                address: known.address,
                foreign_server: None,
                via: None,
            }
        })
    }

    fn ours_called(&self, identity: &str) -> Option<Candidate> {
        self.ours().find(|ours| ours.agent.identity == identity)
    }

    /// The agent that it has, if that is still allowed.
    fn kept(&self) -> Result<Candidate, Refusal> {
        let (anchor, session) = self.earlier.ok_or_else(|| no_foreign_service("it has none"))?;
        let agent = Host::new(&session.origin_host, &session.origin_realm);
        if self.is_our_realm(&agent.realm) {
            return self.ours_called(&agent.identity).ok_or_else(|| unknown(&agent.identity));
        }
        self.check_lender(&agent.realm)?;
        Ok(Candidate {
            via: session.via.clone(),
            ..self.lent_by(agent, anchor.foreign_server.clone())
        })
    }

    /// The HAR retraces the AMR's path.
    fn offered(&self, agent: Host) -> Result<Candidate, Refusal> {
        self.check_visited(&agent.realm)?;
        let server =
            self.request.message().get(avp::MIP_ORIGINATING_FOREIGN_AAA).and_then(Host::origin_of);
        if server.as_ref().map_or(agent.identity.is_empty(), |server| server.realm != agent.realm) {
            return Err(no_foreign_service(
                "MIP-Originating-Foreign-AAA names no server of that realm",
            ));
        }
        self.distrusted.map_or(Ok(()), |agent| Err(settings::exposure(agent)))?;
        let server = server.map(|server| server.identity);
        self.check_server(server.as_deref())?;
        Ok(self.lent_by(agent, server))
    }

    fn lent_by(&self, agent: Host, foreign_server: Option<String>) -> Candidate {
        Candidate {
            agent,
            is_ours: false,
            address: None,
            foreign_server,
            via: self.request.peer().map(str::to_owned),
        }
    }

    fn check_server(&self, server: Option<&str>) -> Result<(), Refusal> {
        let distrusted = server
            .filter(|server| !self.settings.trusts(server) && self.request.provenance().is_none());
        distrusted.map_or(Ok(()), |server| Err(settings::exposure(server)))
    }

    /// Checks the AMR's own realm as a lender. Its home agent gets keys, so the name must be proved.
    fn check_visited(&self, realm: &str) -> Result<(), Refusal> {
        self.check_lender(realm)?;
        let sender = self.request.sender();
        if sender.host_acts_for_realm(&self.settings.trusted_agents) {
            return Ok(());
        }
        Err(no_foreign_service(format!(
            "{} is neither in {} nor in home.mip.trusted_agents",
            Printable::of(sender.host()),
            Printable::of(realm)
        )))
    }

    fn check_lender(&self, realm: &str) -> Result<(), Refusal> {
        if self.is_our_realm(realm) || !Pattern::any_matches(&self.settings.home_agents_in, realm) {
            let realm = Printable::of(realm);
            return Err(no_foreign_service(format!("{realm} is not in home.mip.home_agents_in")));
        }
        let is_tied_to_us = self.proof.home_agent.is_broadcast()
            || self.has(feature::ONLY_IN_HOME_REALM)
            || self.subscriber.address.is_some();
        match is_tied_to_us {
            true => Err(no_foreign_service("the home address must be in the home realm")),
            false => Ok(()),
        }
    }

    /// For our own agents, with its lease time; with no pool, the agent chooses. If they can be given no
    /// address, they cease to be candidates.
    pub fn address(
        &self,
        candidates: &mut Vec<Candidate>,
        last_session: &str,
    ) -> Result<(Option<Ipv4Addr>, Option<u32>), Failure> {
        if !candidates.iter().any(|candidate| candidate.is_ours) {
            return Ok((None, None));
        }
        match self.our_address(last_session) {
            Err(Failure::Refused(_)) if candidates.iter().any(|candidate| !candidate.is_ours) => {
                candidates.retain(|candidate| !candidate.is_ours);
                Ok((None, None))
            }
            outcome => outcome,
        }
    }

    fn our_address(&self, last_session: &str) -> Result<(Option<Ipv4Addr>, Option<u32>), Failure> {
        let Self { subscriber, context, .. } = *self;
        let wish = Some(self.proof.home_address).filter(is_assigned);
        let anothers = |wish| {
            let reason = format!("{wish} is not the subscriber's address");
            Err(Refusal::new(result::AUTHORIZATION_REJECTED, reason).into())
        };
        match (subscriber.address, context.policy.pool_of(subscriber)?, wish) {
            _ if self.proof.deregisters => {
                Ok((self.earlier.and_then(|(_, old)| old.address), None))
            }
            (Some(fixed), _, Some(wish)) if wish != fixed => anothers(wish),
            (Some(fixed), ..) => Ok((Some(fixed), None)),
            (None, Some(pool), _) => {
                reserve_home_address(pool, (subscriber, last_session), wish, context)
                    .map(|(address, time)| (Some(address), Some(time)))
            }
            (None, None, Some(wish)) if is_ours_to_give(wish, context)? => anothers(wish),
            (None, None, _) => Ok((None, None)),
        }
    }
}
