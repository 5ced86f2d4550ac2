//! The rules for `[[route]]`.

use std::collections::HashSet;

use super::{Problem, Settings, hint, require};
use crate::diameter::name::{Pattern, PatternMap};
use crate::diameter::uri;
use crate::dictionary::Dictionary;
use crate::peer::Target;
use crate::policy::rules::Rules;
use crate::routing::{Action, RouteSettings};

impl Settings {
    pub(super) fn check_routes(&self, known: &PatternMap<bool>) -> Result<(), Problem> {
        let mut covered = HashSet::new();
        for (index, route) in self.routes.iter().enumerate() {
            let named = route.applications.iter().map(|application| Some(application.id));
            for application in named.chain(route.applications.is_empty().then_some(None)) {
                let message = format!(
                    "realm {} has two routes for the same application; list all its peers in one",
                    route.realm
                );
                require(
                    covered.insert((&route.realm, application)),
                    format!("route.{index}.realm"),
                    message,
                )?;
            }
            check_keys_fit_action(index, route)?;
            self.check_route(index, route, known)?;
        }
        Ok(())
    }

    fn check_route(
        &self,
        index: usize,
        route: &RouteSettings,
        known: &PatternMap<bool>,
    ) -> Result<(), Problem> {
        let (realm, at) = (&route.realm, |key: &str| format!("route.{index}.{key}"));
        match route.action {
            Action::Discover => {
                require(self.tls.is_some(), at("action"), "discovery needs a [tls] section")?;
                require(
                    route.peers.is_empty(),
                    at("peers"),
                    "a route that discovers its peers cannot list any",
                )
            }
            Action::Redirect => check_redirect(index, route),
            Action::Relay | Action::Proxy => {
                require(
                    !route.peers.is_empty() || !route.rules.is_empty(),
                    at("peers"),
                    format!("the route for {realm} has no peers"),
                )?;
                self.check_targets(&at("peers"), realm, &route.peers, known)?;
                for (position, rule) in route.rules.iter().enumerate() {
                    self.check_targets(
                        &at(&format!("rule.{position}.peers")),
                        realm,
                        &rule.peers,
                        known,
                    )?;
                    if let Some(peer) =
                        rule.peer.as_ref().filter(|peer| !peer.matches(&self.node.identity))
                    {
                        self.check_known(at(&format!("rule.{position}.peer")), realm, peer, known)?;
                    }
                }
                Ok(())
            }
        }
    }

    fn check_targets(
        &self,
        at: &str,
        realm: &Pattern,
        targets: &[Target],
        known: &PatternMap<bool>,
    ) -> Result<(), Problem> {
        for (position, Target { identity, weight, .. }) in targets.iter().enumerate() {
            let path = format!("{at}.{position}");
            require(*weight > 0, &path, format!("the weight of {identity} must be at least 1"))?;
            self.check_known(path, realm, identity, known)?;
        }
        Ok(())
    }

    fn check_known(
        &self,
        path: String,
        realm: &Pattern,
        name: &Pattern,
        known: &PatternMap<bool>,
    ) -> Result<(), Problem> {
        if known.find(name.as_str().as_bytes(), |_| Some(())).is_some()
            || self.peers.iter().any(|peer| name.matches(peer.identity().as_str()))
            || self.radius.pools.iter().any(|pool| name.matches(&pool.identity))
        {
            return Ok(());
        }
        let hint = hint(
            name.as_str(),
            self.peers.iter().filter_map(|peer| Some(peer.named.as_ref()?.as_str())),
        );
        Err(Problem {
            path,
            message: format!("the route for {realm} names {name}, which no [[peer]] matches{hint}"),
        })
    }

    pub(in crate::config) fn check_rules(&self, dictionary: &Dictionary) -> Result<(), Problem> {
        for (index, route) in
            self.routes.iter().enumerate().filter(|(_, route)| !route.rules.is_empty())
        {
            Rules::compile(&route.rules, &route.realm, dictionary).map_err(
                |(position, (key, problem))| {
                    let name = route.rules[position]
                        .name
                        .as_ref()
                        .map_or((position + 1).to_string(), |name| format!("{name:?}"));
                    Problem {
                        path: format!("route.{index}.rule.{position}.{key}"),
                        message: format!("rule {name} of the route for {}: {problem}", route.realm),
                    }
                },
            )?;
        }
        Ok(())
    }
}

/// A key that had no effect would leave its writer thinking that it has.
fn check_keys_fit_action(index: usize, route: &RouteSettings) -> Result<(), Problem> {
    let keys = [
        ("rule", !route.rules.is_empty(), &[Action::Proxy][..]),
        ("sticky", route.sticky.is_some(), &[Action::Relay, Action::Proxy]),
        ("redirect_hosts", !route.redirect_hosts.is_empty(), &[Action::Redirect]),
        ("redirect_realms", !route.redirect_realms.is_empty(), &[Action::Redirect]),
        ("redirect_usage", route.redirect_usage.is_some(), &[Action::Redirect]),
        ("redirect_cache", route.redirect_cache.is_some(), &[Action::Redirect]),
    ];
    keys.into_iter().try_for_each(|(key, is_set, actions)| {
        let message = format!("{key} needs action = \"{:?}\"", actions[0]).to_lowercase();
        require(!is_set || actions.contains(&route.action), format!("route.{index}.{key}"), message)
    })
}

/// A redirect agent need not be a peer of the hosts that it names.
fn check_redirect(index: usize, route: &RouteSettings) -> Result<(), Problem> {
    let at = |key: &str| format!("route.{index}.{key}");
    let to_hosts = !route.peers.is_empty() || !route.redirect_hosts.is_empty();
    require(
        to_hosts == route.redirect_realms.is_empty(),
        at("action"),
        "a redirect names hosts, in peers or redirect_hosts, or else redirect_realms",
    )?;
    for Target { identity, .. } in &route.peers {
        require(
            identity.exact().is_some(),
            at("peers"),
            format!("a redirect cannot name a wildcard such as {identity}"),
        )?;
    }
    route.redirect_hosts.iter().try_for_each(|host| {
        require(
            uri::is_valid(host),
            at("redirect_hosts"),
            format!("{host:?} is not a URI such as aaa://server.home.example:3868;transport=tcp"),
        )
    })
}
