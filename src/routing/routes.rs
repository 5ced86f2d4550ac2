//! `[[route]]`, and the routing table made from it: RFC 6733 section 2.7.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use serde::Deserialize;

use super::discovered::Discovered;
use super::pool::{Pool, Sticky};
use super::redirect_agent::{Redirection, Usage};
use crate::diameter::name::{Name, Pattern, PatternMap};
use crate::dictionary::Dictionary;
use crate::peer::{ApplicationId, PeerSettings, Target};
use crate::policy::rules::{RuleSettings, Rules};
use crate::text::duration;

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

#[derive(Clone, Copy, Debug, Default, Deserialize, PartialEq, Eq)]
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
    own: Option<Mutex<Pool>>,
    /// By the rule's position.
    of_rules: Vec<Option<Mutex<Pool>>>,
}

impl Proxy {
    /// The peers of the rule that has named some, or else the route's.
    pub fn pool(&self, rule: Option<usize>) -> Option<MutexGuard<'_, Pool>> {
        let pool = rule.and_then(|rule| self.of_rules[rule].as_ref()).or(self.own.as_ref())?;
        Some(pool.lock().unwrap_or_else(PoisonError::into_inner))
    }
}

#[derive(Default)]
pub(crate) struct Routes {
    pub(super) all: Vec<Route>,
    /// For the operator, in the same order.
    pub(super) labels: Vec<String>,
    pub(super) discovered: Discovered,
    pub(super) has_proxies: bool,
    /// Each realm's routes, with those for named applications first.
    by_realm: PatternMap<Vec<(Option<u32>, usize)>>,
}

impl Routes {
    pub fn new(
        settings: &[RouteSettings],
        peers: &[PeerSettings],
        dictionary: &Dictionary,
    ) -> Result<Self, String> {
        let mut routes = Self::default();
        for (index, route) in settings.iter().enumerate() {
            let entries = routes.by_realm.entry(&route.realm);
            match &route.applications[..] {
                [] => entries.push((None, index)),
                named => {
                    drop(entries.splice(..0, named.iter().map(|named| (Some(named.id), index))))
                }
            }
            routes.all.push(Route::new(route, peers, dictionary)?);
            let ids: Vec<_> = route.applications.iter().map(|named| named.id).collect();
            let only =
                if ids.is_empty() { String::new() } else { format!(" for applications {ids:?}") };
            routes
                .labels
                .push(format!("{}{only} ({:?})", route.realm, route.action).to_lowercase());
        }
        routes.has_proxies = routes.all.iter().any(|route| matches!(route, Route::Proxy(_)));
        Ok(routes)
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
        self.by_realm.find(realm, |entries| {
            let fits = |(only, _): &&(Option<u32>, usize)| only.is_none_or(|id| id == application);
            entries.iter().find(fits).map(|(_, index)| *index)
        })
    }
}

impl Route {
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
                own: shared(&settings.peers),
                of_rules: settings.rules.iter().map(|rule| shared(&rule.peers)).collect(),
            })),
            Action::Relay | Action::Proxy => Self::Relay(pool(&settings.peers)),
            Action::Redirect => Self::Redirect(Redirection::new(settings, peers)),
            Action::Discover => Self::Discover,
        })
    }
}
