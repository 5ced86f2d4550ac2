//! What a Diameter agent decides about Mobile IPv4: the visited network's server, the AAAF
//! (RFC 4004 sections 3.2 and 7.5), and where a home server lets its keys go.

use std::hash::{Hash, Hasher};
use std::net::Ipv4Addr;
use std::time::Duration;

use serde::Deserialize;

use crate::diameter::name::{Name, Pattern};
use crate::diameter::{
    AvpId, AvpWriter, Avps, Header, application, avp, command, edit, patch, result,
};
use crate::dictionary::{Origin, Refusal};
use crate::mip::avps::{Host, address_in, feature};
use crate::text::{Printable, duration, name_or_table};

#[derive(Clone, Debug, Deserialize)]
#[serde(remote = "Self", deny_unknown_fields)]
pub(crate) struct HomeAgent {
    pub identity: Name,
    /// For mobile nodes that ask for it by address.
    pub address: Option<Ipv4Addr>,
}

name_or_table!(HomeAgent, "a home agent's name, or a table with identity and address", |name| {
    name.parse().map(|identity| HomeAgent { identity, address: None })
});

impl HomeAgent {
    /// Spreads the users evenly, and gives each the same order every time.
    pub fn in_order_for<'a>(
        user: &str,
        all: &'a [Self],
    ) -> impl Iterator<Item = &'a Self> + use<'a> {
        let mut order: Vec<_> = all.iter().collect();
        order.sort_by_cached_key(|agent| {
            let mut hasher = std::hash::DefaultHasher::new();
            (user, &*agent.identity).hash(&mut hasher);
            hasher.finish()
        });
        order.into_iter()
    }

    fn is_called(&self, name: &str) -> bool {
        self.identity.eq_ignore_ascii_case(name)
    }
}

/// The peers that a home server's HAR may be handed to while its keys can be read.
pub(crate) struct KeyPaths {
    pub home_agents: Vec<HomeAgent>,
    pub trusted: Vec<Pattern>,
}

impl KeyPaths {
    #[cold]
    pub fn allows(&self, header: &Header, avps: Avps<'_>, peer: &str) -> bool {
        let has_keys = (header.command, header.application) == HAR
            && avps.get(avp::MIP_HA_TO_MN_MSA).or(avps.get(avp::MIP_HA_TO_FA_MSA)).is_some();
        let is_its_agent = || {
            avps.get(avp::DESTINATION_HOST).is_some_and(|host| host.eq_ignore_ascii_case(peer))
                && self.home_agents.iter().any(|agent| agent.is_called(peer))
        };
        !has_keys || is_its_agent() || Pattern::any_matches(&self.trusted, peer)
    }
}

const AMR: (u32, u32) = (command::AA_MOBILE_NODE, application::MOBILE_IPV4);
const HAR: (u32, u32) = (command::HOME_AGENT_MIP, application::MOBILE_IPV4);

/// `[mip.foreign_server]`
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct ForeignServer {
    pub foreign_agents: Vec<Pattern>,
    /// Whose mobile nodes are served.
    #[serde(default = "all")]
    pub realms: Vec<Pattern>,
    /// Those that visitors may borrow.
    #[serde(default)]
    pub home_agents: Vec<HomeAgent>,
    #[serde(default, deserialize_with = "duration")]
    pub max_lifetime: Option<Duration>,
}

fn all() -> Vec<Pattern> {
    vec![Pattern::any()]
}

/// What the foreign server knows besides the request.
pub(crate) struct Surroundings<'a> {
    pub origin: &'a Origin,
    /// `None` for this node.
    pub sender: Option<&'a str>,
    /// Whether the sender's link may speak for the request's Origin-Realm.
    pub speaks_for_realm: bool,
    pub is_open: &'a dyn Fn(&str) -> bool,
}

impl ForeignServer {
    /// An AMR that leaves our realm, or a HAR that enters it.
    pub fn is_concerned(header: &Header, avps: Avps<'_>, realm: &str) -> bool {
        let is_ours =
            |key| avps.get(key).is_some_and(|named: &str| named.eq_ignore_ascii_case(realm));
        match (header.command, header.application) {
            AMR => !is_ours(avp::DESTINATION_REALM),
            HAR => is_ours(avp::DESTINATION_REALM) && !is_ours(avp::ORIGIN_REALM),
            _ => false,
        }
    }

    pub fn apply(&self, request: &mut Vec<u8>, around: &Surroundings<'_>) -> Result<(), Refusal> {
        match Header::of(request).command {
            command::AA_MOBILE_NODE => self.pass_out(request, around),
            _ => self.pass_in(request, around),
        }
    }

    fn pass_out(&self, request: &mut Vec<u8>, around: &Surroundings<'_>) -> Result<(), Refusal> {
        let avps = Avps::of_message(request);
        let refuse = |reason: String| Err(Refusal::new(result::AUTHORIZATION_REJECTED, reason));
        let ours = feature::FOREIGN_HOME_AGENT_AVAILABLE | feature::HOME_AGENT_IN_FOREIGN_NETWORK;
        let stated = avps.get(avp::MIP_FEATURE_VECTOR);
        let mut features = stated.unwrap_or(0) & !ours;
        let is_co_located = features & feature::CO_LOCATED != 0;
        let (is_authorized, list) = match (around.sender, is_co_located) {
            (None, _) => (true, ""),
            (Some(sender), true) => (self.agent_called(sender).is_some(), "home_agents"),
            (Some(sender), false) => {
                (Pattern::any_matches(&self.foreign_agents, sender), "foreign_agents")
            }
        };
        if !is_authorized {
            let sender = around.sender.unwrap_or_default();
            return refuse(format!("{sender} is not in mip.foreign_server.{list}"));
        }
        let realm = avps.get(avp::DESTINATION_REALM).unwrap_or_default();
        if !Pattern::any_matches(&self.realms, realm) {
            return refuse(format!("{} is not in mip.foreign_server.realms", Printable::of(realm)));
        }

        // Its sender has an association of its own, and any edit would break the signature.
        if avps.get(avp::CMS_SIGNED_DATA).is_some() {
            return Ok(());
        }
        let mut added = AvpWriter::new();
        let may_offer = features & (feature::HOME_AGENT_REQUESTED | feature::ONLY_IN_HOME_REALM)
            == feature::HOME_AGENT_REQUESTED;
        let user = avps.get(avp::USER_NAME).unwrap_or_default();
        let open = || {
            HomeAgent::in_order_for(user, &self.home_agents)
                .find(|agent| (around.is_open)(&agent.identity))
        };
        match self.requested_agent(avps, around.origin)? {
            _ if is_co_located => {}
            Some(agent) => {
                features |= feature::HOME_AGENT_IN_FOREIGN_NETWORK;
                if Host::agent_in(avps).is_none() {
                    Host::new(&agent.identity, &around.origin.realm).write_as_agent(&mut added);
                }
            }
            None if may_offer && let Some(agent) = open() => {
                features |= feature::FOREIGN_HOME_AGENT_AVAILABLE;
                if avps.get(avp::MIP_MOBILE_NODE_ADDRESS) == Some(Ipv4Addr::BROADCAST.into()) {
                    features |= feature::HOME_AGENT_IN_FOREIGN_NETWORK;
                }
                added.put(avp::MIP_CANDIDATE_HOME_AGENT_HOST, &agent.identity);
            }
            None => {}
        }
        if features & ours != 0 {
            Host::new(&around.origin.host, &around.origin.realm)
                .write_as_foreign_server(&mut added);
        }
        if stated.is_some() || features != 0 {
            added.put(avp::MIP_FEATURE_VECTOR, features);
        }
        let limit = self.max_lifetime.and_then(|limit| u32::try_from(limit.as_secs().max(1)).ok());
        let hint = avps.get(avp::AUTHORIZATION_LIFETIME).filter(|hint| *hint > 0);
        if let Some(lifetime) = limit.into_iter().chain(hint).min() {
            added.put(avp::AUTHORIZATION_LIFETIME, lifetime);
        }
        let replaced = [
            avp::MIP_FEATURE_VECTOR.id(),
            avp::MIP_CANDIDATE_HOME_AGENT_HOST.id(),
            avp::MIP_ORIGINATING_FOREIGN_AAA.id(),
            avp::AUTHORIZATION_LIFETIME.id(),
        ];
        replace(request, &replaced, added);
        Ok(())
    }

    /// Gives a HAR that is addressed to this server the agent that it is meant for.
    fn pass_in(&self, request: &mut Vec<u8>, around: &Surroundings<'_>) -> Result<(), Refusal> {
        let avps = Avps::of_message(request);
        let refusal = |reason: &str| Refusal::new(result::NO_FOREIGN_HA_SERVICE, reason);
        if around.sender.is_some_and(|sender| Pattern::any_matches(&self.foreign_agents, sender)) {
            return Err(refusal("a foreign agent may not send a HAR"));
        }
        if !Pattern::any_matches(&self.realms, avps.get(avp::ORIGIN_REALM).unwrap_or_default()) {
            return Err(refusal("the realm is not in mip.foreign_server.realms"));
        }
        if !around.speaks_for_realm {
            let sender = around.sender.unwrap_or_default();
            return Err(refusal(&format!("no route for the HAR's realm leads through {sender}")));
        }
        let named = avps
            .get(avp::DESTINATION_HOST)
            .filter(|host| !host.eq_ignore_ascii_case(&around.origin.host));
        let agent = match named.or(avps.get(avp::MIP_CANDIDATE_HOME_AGENT_HOST)) {
            Some(named) => self.agent_called(named),
            None => self.requested_agent(avps, around.origin)?,
        };
        let agent = agent.ok_or_else(not_lent)?;
        edit::set(request, &[avp::DESTINATION_HOST.into()], agent.identity.as_bytes());
        Ok(())
    }

    /// The one of ours that the mobile node asks for, by name or by address.
    fn requested_agent(
        &self,
        avps: Avps<'_>,
        origin: &Origin,
    ) -> Result<Option<&HomeAgent>, Refusal> {
        Ok(match (Host::agent_in(avps), address_in(avps, avp::MIP_HOME_AGENT_ADDRESS)) {
            (Some(named), _) if named.realm.eq_ignore_ascii_case(&origin.realm) => {
                Some(self.agent_called(&named.identity).ok_or_else(not_lent)?)
            }
            (None, address @ Some(_)) => {
                self.home_agents.iter().find(|agent| agent.address == address)
            }
            _ => None,
        })
    }

    fn agent_called(&self, name: &str) -> Option<&HomeAgent> {
        self.home_agents.iter().find(|agent| agent.is_called(name))
    }
}

fn not_lent() -> Refusal {
    let reason = "the home agent is not in mip.foreign_server.home_agents";
    Refusal::new(result::NO_FOREIGN_HA_SERVICE, reason)
}

fn replace(request: &mut Vec<u8>, old: &[AvpId], new: AvpWriter) {
    old.iter().for_each(|id| edit::remove(request, &[edit::Step { id: *id, mandatory: true }]));
    request.extend(new.into_bytes());
    patch::length(request);
}
