//! `[[route]]`, and the routing table made from it: RFC 6733 section 2.7.

use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::discovered::Discovered;
use super::pool::{Pool, Sticky};
use super::redirect_agent::{Redirection, Usage};
use crate::diameter::name::{Name, Pattern, PatternMap};
use crate::dictionary::Dictionary;
use crate::lock::lock;
use crate::peer::{ApplicationId, PeerSettings, Target};
use crate::policy::rules::{RuleSettings, Rules};
use crate::text::duration;

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct RouteSettings {
    pub realm: Pattern,
    /// Empty for all.
    #[serde(default, deserialize_with = "ApplicationId::list")]
    pub applications: Vec<ApplicationId>,
    #[serde(default)]
    pub action: Action,
    #[serde(default)]
    pub peers: Vec<Target>,
    pub sticky: Option<Sticky>,
    #[serde(default, rename = "rule")]
    pub rules: Vec<RuleSettings>,
    #[serde(default)]
    pub redirect_hosts: Vec<String>,
    #[serde(default)]
    pub redirect_realms: Vec<Name>,
    pub redirect_usage: Option<Usage>,
    #[serde(default, deserialize_with = "duration")]
    pub redirect_cache: Option<Duration>,
}

#[derive(Clone, Copy, Debug, Default, Deserialize, Serialize, PartialEq, Eq)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Action {
    #[default]
    Relay,
    Proxy,
    Redirect,
    /// Relays to the servers that the DNS names for the realm.
    Discover,
}

pub(super) enum Route {
    Relay(Pool),
    Proxy(Arc<Proxy>),
    Redirect(Redirection),
    Discover,
}

/// A request keeps its proxy until it is answered, even across a reload. Only the I/O thread
/// takes the locks.
pub(super) struct Proxy {
    pub rules: Rules,
    /// Those of the route and of all its rules.
    peers: Vec<Pattern>,
    own: Option<Mutex<Pool>>,
    /// By the rule's position.
    of_rules: Vec<Option<Mutex<Pool>>>,
}

impl Proxy {
    pub fn lists(&self, identity: &str) -> bool {
        self.peers.iter().any(|peer| peer.matches(identity))
    }
    pub fn has_peers(&self) -> bool {
        self.own.is_some()
    }
    /// The peers of the rule that has named some, or else the route's.
    pub fn pool(&self, rule: Option<usize>) -> Option<MutexGuard<'_, Pool>> {
        let pool = rule.and_then(|rule| self.of_rules[rule].as_ref()).or(self.own.as_ref())?;
        Some(lock(pool))
    }
}

#[derive(Default)]
pub(crate) struct Routes {
    /// Relay routes with the same peers are one, so that thousands of realms need little memory.
    pub(super) all: Vec<Route>,
    /// For each `[[route]]`: what the operator is told, and its index in `all`.
    pub(super) listed: Vec<(String, usize)>,
    pub(super) discovered: Discovered,
    pub(super) has_proxies: bool,
    by_realm: PatternMap<RealmRoutes>,
    /// The proxies that list a peer, each with its applications.
    by_peer: PatternMap<Vec<(Vec<u32>, usize)>>,
}

#[derive(Default)]
struct RealmRoutes {
    by_application: Box<[(u32, Indexes)]>,
    for_the_rest: Option<Indexes>,
}

#[derive(Clone, Copy)]
struct Indexes {
    all: u32,
    listed: u32,
}

impl Routes {
    pub fn new(
        settings: &[RouteSettings],
        peers: &[PeerSettings],
        dictionary: &Dictionary,
    ) -> Result<Self, String> {
        let (mut routes, mut pools) = (Self::default(), foldhash::HashMap::default());
        for (listed, route) in settings.iter().enumerate() {
            let index = match route.action {
                Action::Relay => {
                    *pools.entry((&route.peers, route.sticky)).or_insert(routes.all.len())
                }
                _ => routes.all.len(),
            };
            if index == routes.all.len() {
                routes.all.push(Route::new(route, peers, dictionary)?);
            }
            let (entry, indexes) = (
                routes.by_realm.entry(&route.realm),
                Indexes { all: index as u32, listed: listed as u32 },
            );
            match &route.applications[..] {
                [] => entry.for_the_rest = Some(indexes),
                named => {
                    entry.by_application = named
                        .iter()
                        .map(|named| (named.id, indexes))
                        .chain(entry.by_application.iter().copied())
                        .collect()
                }
            }
            let ids: Vec<_> = route.applications.iter().map(|named| named.id).collect();
            if let Some(proxy) = routes.all[index].proxy() {
                proxy
                    .peers
                    .iter()
                    .for_each(|peer| routes.by_peer.entry(peer).push((ids.clone(), index)));
            }
            let only =
                if ids.is_empty() { String::new() } else { format!(" for applications {ids:?}") };
            routes.listed.push((
                format!("{}{only} ({:?})", route.realm, route.action).to_lowercase(),
                index,
            ));
        }
        routes.has_proxies = routes.all.iter().any(|route| matches!(route, Route::Proxy(_)));
        Ok(routes)
    }

    /// Gives the proxies that requests still hold the peers that `next` has for the same route and
    /// the rule of the same name.
    pub(super) fn hand_on_pools(&self, next: &Self) {
        let in_use = self.proxies().filter(|(_, proxy)| Arc::strong_count(proxy) > 1);
        let in_use: foldhash::HashMap<_, _> = in_use.collect();
        for (old, new) in next.proxies().filter_map(|(label, new)| Some((in_use.get(label)?, new)))
        {
            let namesakes = old.rules.names().filter_map(|(at, name)| {
                Some((Some(at), Some(new.rules.names().find(|rule| rule.1 == name)?.0)))
            });
            for (old_rule, new_rule) in namesakes
                .filter(|(at, _)| at.is_some_and(|at| old.of_rules[at].is_some()))
                .chain([(None, None)])
            {
                if let Some((mut old, new)) = old.pool(old_rule).zip(new.pool(new_rule)) {
                    *old = Pool::new(new.targets.clone(), new.sticky);
                }
            }
        }
    }

    fn proxies(&self) -> impl Iterator<Item = (&String, &Arc<Proxy>)> {
        self.listed.iter().filter_map(|(label, index)| Some((label, self.all[*index].proxy()?)))
    }

    pub(super) fn proxy_listing(&self, identity: &str, application: u32) -> Option<&Arc<Proxy>> {
        let covers = |(ids, _): &&(Vec<u32>, usize)| ids.is_empty() || ids.contains(&application);
        self.all[self
            .by_peer
            .find(identity.as_bytes(), |proxies| Some(proxies.iter().find(covers)?.1))?]
        .proxy()
    }

    /// Whether the most specific routes for this realm name the peer, for any application.
    pub(super) fn lead_through(&self, realm: &str, peer: &str, counts_default: bool) -> bool {
        let names_peer = |indexes: &Indexes| {
            let is_default = self.listed[indexes.listed as usize].0.starts_with("* ");
            let is_listed = match &self.all[indexes.all as usize] {
                Route::Relay(pool) => pool.lists(peer),
                Route::Proxy(proxy) => proxy.lists(peer),
                Route::Redirect(_) | Route::Discover => false,
            };
            is_listed && (counts_default || !is_default)
        };
        let verdict = self.by_realm.find(realm.as_bytes(), |routes| {
            let named = routes.by_application.iter().map(|(_, indexes)| indexes);
            let is_named = named.chain(&routes.for_the_rest).any(names_peer);
            // The applications that these routes leave out go by a less specific one.
            (is_named || routes.for_the_rest.is_some()).then_some(is_named)
        });
        verdict.unwrap_or(false)
    }

    pub(super) fn discovers(&self, realm: &[u8], application: u32) -> bool {
        matches!(self.get(realm, application), Some(Route::Discover))
    }

    #[inline]
    pub(super) fn get(&self, realm: &[u8], application: u32) -> Option<&Route> {
        self.all.get(self.find(realm, application)?)
    }

    /// The index of the most specific route.
    #[inline(always)]
    pub(super) fn find(&self, realm: &[u8], application: u32) -> Option<usize> {
        Some(self.look_up(realm, application)?.all as usize)
    }

    pub(super) fn label(&self, realm: &[u8], application: u32) -> Option<&str> {
        Some(&self.listed[self.look_up(realm, application)?.listed as usize].0)
    }

    #[inline(always)]
    fn look_up(&self, realm: &[u8], application: u32) -> Option<Indexes> {
        self.by_realm.find(realm, |routes| {
            let named = routes.by_application.iter().find(|(id, _)| *id == application);
            named.map(|(_, indexes)| *indexes).or(routes.for_the_rest)
        })
    }
}

impl Route {
    pub fn proxy(&self) -> Option<&Arc<Proxy>> {
        if let Self::Proxy(proxy) = self { Some(proxy) } else { None }
    }
    fn new(
        settings: &RouteSettings,
        peers: &[PeerSettings],
        dictionary: &Dictionary,
    ) -> Result<Self, String> {
        let pool = |targets: &Vec<Target>| Pool::new(targets.clone(), settings.sticky);
        let shared =
            |targets: &Vec<Target>| (!targets.is_empty()).then(|| Mutex::new(pool(targets)));
        Ok(match settings.action {
            Action::Proxy if !settings.rules.is_empty() => Self::Proxy(Arc::new(Proxy {
                rules: Rules::compile(&settings.rules, &settings.realm, dictionary)
                    .map_err(|(_, (_, problem))| problem)?,
                peers: settings
                    .peers
                    .iter()
                    .chain(settings.rules.iter().flat_map(|rule| &rule.peers))
                    .map(|target| target.identity.clone())
                    .collect(),
                own: shared(&settings.peers),
                of_rules: settings.rules.iter().map(|rule| shared(&rule.peers)).collect(),
            })),
            Action::Relay | Action::Proxy => Self::Relay(pool(&settings.peers)),
            Action::Redirect => Self::Redirect(Redirection::new(settings, peers)),
            Action::Discover => Self::Discover,
        })
    }
}
