//! `[[route]]`, and the routing table made from it: RFC 6733 section 2.7.

use serde::Deserialize;
use serde::de::{self, Deserializer, value::MapAccessDeserializer};

use super::discovered::Discovered;
use crate::diameter::name::{Pattern, PatternMap};
use crate::peer::{ApplicationId, PeerId, Peers};

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct RouteSettings {
    pub realm: Pattern,
    /// Empty for all.
    #[serde(default)]
    pub applications: Vec<ApplicationId>,
    #[serde(default)]
    pub action: Action,
    #[serde(default)]
    pub peers: Vec<Target>,
}

#[derive(Clone, Copy, Debug, Default, Deserialize, PartialEq, Eq)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Action {
    #[default]
    Relay,
    /// Relays to the servers that the DNS names for the realm.
    Discover,
}

/// One of a route's `peers`: a bare name, or a table.
#[derive(Clone, Debug, Deserialize)]
#[serde(remote = "Self", deny_unknown_fields)]
pub(crate) struct Target {
    pub identity: Pattern,
    /// Lower is tried first.
    #[serde(default = "one")]
    pub priority: u16,
    #[serde(default = "one")]
    pub weight: u16,
}

fn one() -> u16 {
    1
}

impl<'de> Deserialize<'de> for Target {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        struct NameOrTable;

        impl<'de> de::Visitor<'de> for NameOrTable {
            type Value = Target;

            fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.write_str("a peer's name, or a table with identity, priority and weight")
            }

            fn visit_str<E: de::Error>(self, name: &str) -> Result<Target, E> {
                Ok(Target { identity: name.parse().map_err(E::custom)?, priority: 1, weight: 1 })
            }

            fn visit_map<M: de::MapAccess<'de>>(self, table: M) -> Result<Target, M::Error> {
                Target::deserialize(MapAccessDeserializer::new(table))
            }
        }

        input.deserialize_any(NameOrTable)
    }
}

/// The peers of one route.
pub(super) struct Pool {
    pub targets: Vec<Target>,
    members: Vec<Member>,
    /// The peer table's version when `members` was made.
    resolved_at: Option<u64>,
}

pub(super) struct Member {
    pub peer: PeerId,
    pub priority: u16,
    pub weight: i64,
    /// Its standing in the smooth weighted round robin.
    pub credit: i64,
}

impl Pool {
    pub fn new(targets: Vec<Target>) -> Self {
        Self { targets, members: Vec::new(), resolved_at: None }
    }

    /// The peers that its targets name at present, by priority.
    #[inline]
    pub fn members(&mut self, peers: &Peers) -> &mut [Member] {
        if self.resolved_at != Some(peers.version) {
            self.resolve(peers);
        }
        &mut self.members
    }

    #[cold]
    fn resolve(&mut self, peers: &Peers) {
        let credits: foldhash::HashMap<_, _> =
            self.members.drain(..).map(|member| (member.peer, member.credit)).collect();
        let mut seen = foldhash::HashSet::default();
        for target in &self.targets {
            for peer in peers.matching(&target.identity).filter(|peer| seen.insert(*peer)) {
                let credit = credits.get(&peer).copied().unwrap_or(0);
                let (priority, weight) = (target.priority, target.weight.into());
                self.members.push(Member { peer, priority, weight, credit });
            }
        }
        self.members.sort_by_key(|member| member.priority);
        self.resolved_at = Some(peers.version);
    }
}

pub(crate) struct Routes {
    /// `None` for a route that discovers its peers.
    pub(super) all: Vec<Option<Pool>>,
    pub(super) discovered: Discovered,
    /// Each realm's routes, with those for named applications first.
    by_realm: PatternMap<Vec<(Option<u32>, usize)>>,
}

impl Routes {
    pub fn new(settings: &[RouteSettings], max_discovered: usize) -> Self {
        let mut by_realm = PatternMap::<Vec<_>>::default();
        for (index, route) in settings.iter().enumerate() {
            let entries = by_realm.entry(&route.realm);
            match &route.applications[..] {
                [] => entries.push((None, index)),
                named => {
                    drop(entries.splice(..0, named.iter().map(|named| (Some(named.id), index))))
                }
            }
        }
        let pool = |route: &RouteSettings| {
            (route.action == Action::Relay).then(|| Pool::new(route.peers.clone()))
        };
        Self {
            all: settings.iter().map(pool).collect(),
            discovered: Discovered::new(max_discovered),
            by_realm,
        }
    }

    pub fn discovers(&self, realm: &[u8], application: u32) -> bool {
        self.find(realm, application).is_some_and(|route| self.all[route].is_none())
    }

    /// The index of the most specific route.
    #[inline]
    pub fn find(&self, realm: &[u8], application: u32) -> Option<usize> {
        self.by_realm.find(realm, |entries| {
            let fits = |(only, _): &&(Option<u32>, usize)| only.is_none_or(|id| id == application);
            entries.iter().find(fits).map(|(_, index)| *index)
        })
    }
}
