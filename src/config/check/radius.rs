//! The rules for `[radius]`.

use std::collections::{HashMap, HashSet};

use super::{Problem, Settings, require};
use crate::diameter::application;
use crate::gateway::{ClientSettings, PoolSettings, ServerSettings};

/// RFC 2865 section 3 prefers this many octets.
const GOOD_SECRET_LENGTH: usize = 16;
/// A label of a host name, as which it goes in Route-Record.
const MAX_NAME_LENGTH: usize = 63;

impl Settings {
    pub(super) fn check_radius(&self) -> Result<(), Problem> {
        let radius = &self.radius;
        require(
            radius.tls.is_empty() || self.tls.is_some(),
            "radius.tls",
            "radius.tls needs a [tls] section",
        )?;
        require(
            (1..=100_000_000).contains(&radius.sessions),
            "radius.sessions",
            "sessions must be from 1 to 100000000",
        )?;
        require(
            matches!(
                radius.accounting_application.id,
                application::NASREQ | application::BASE_ACCOUNTING
            ),
            "radius.accounting_application",
            "accounting_application must be \"Base-Accounting\" or \"NASREQ\"",
        )?;
        for (key, addresses) in radius.listeners() {
            require(
                addresses.len() <= 256,
                format!("radius.{key}"),
                format!("{key} takes at most 256 addresses"),
            )?;
        }
        let (mut labels, mut networks) = (HashMap::new(), HashMap::new());
        for (index, client) in radius.clients.iter().enumerate() {
            let (name, at) = (&client.name, |key: &str| format!("radius.client.{index}.{key}"));
            self.check_client(client, &at)?;
            if let Some(other) = labels.insert(client.label(), name) {
                require(
                    false,
                    at("name"),
                    format!("[[radius.client]] {name} needs a name that differs more from {other}"),
                )?;
            }
            if let Some(wanted) = &client.same_as {
                let first = radius.clients.iter().find(|other| other.name == *wanted);
                require(
                    first.is_some_and(|first| {
                        first.same_as.is_none() && first.origin_realm == client.origin_realm
                    }),
                    at("same_as"),
                    "same_as must name a [[radius.client]] that has the same origin_realm, and no same_as",
                )?;
            }
            for network in client.address.iter().filter(|_| client.secret.is_some()) {
                let owner = *networks.entry(network.prefix()).or_insert(name);
                require(
                    owner == name,
                    at("address"),
                    format!("{} cannot belong to both {owner} and {name}", network.prefix()),
                )?;
            }
        }
        let mut names: HashSet<_> = self.peers.iter().map(|peer| peer.label()).collect();
        names.insert(self.node.identity.to_ascii_lowercase());
        for (index, PoolSettings { identity, servers, bind, .. }) in radius.pools.iter().enumerate()
        {
            let at = |key: &str| format!("radius.pool.{index}.{key}");
            let message =
                format!("{identity} is the name of this node, a [[peer]] or another pool");
            require(names.insert(identity.to_ascii_lowercase()), at("identity"), message)?;
            require(
                !servers.is_empty(),
                at("server"),
                format!("the pool {identity} has no [[radius.pool.server]]"),
            )?;
            for (position, server) in servers.iter().enumerate() {
                let at = at(&format!("server.{position}"));
                self.check_server(server, &at)?;
                let mut ports = [server.auth, server.acct].into_iter().flatten();
                let fits =
                    ports.all(|port| bind.is_none_or(|bind| bind.is_ipv4() == port.0.is_ipv4()));
                require(
                    fits,
                    &at,
                    "the server cannot be reached from the pool's bind, which is of another IP version",
                )?;
            }
        }
        Ok(())
    }

    fn check_client(
        &self,
        client: &ClientSettings,
        at: &impl Fn(&str) -> String,
    ) -> Result<(), Problem> {
        let ClientSettings { name, address, secret, identity, .. } = client;
        require(
            (1..=MAX_NAME_LENGTH).contains(&name.len())
                && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b" ._-".contains(&byte)),
            at("name"),
            format!(
                "{name:?} cannot be a client's name; use up to {MAX_NAME_LENGTH} letters, digits, spaces, dots, - and _"
            ),
        )?;
        let over_udp = secret.is_some() && !address.is_empty() && identity.is_none();
        let over_tls = secret.is_none() && identity.is_some();
        let message = format!(
            "[[radius.client]] {name} needs address and secret for UDP, or else identity for TLS"
        );
        require(over_udp || over_tls, at("name"), message)?;
        let message = "legacy and coa_port are for a client that uses UDP";
        require(over_udp || !client.legacy && client.coa_port.is_none(), at("identity"), message)
    }

    fn check_server(&self, server: &ServerSettings, at: &str) -> Result<(), Problem> {
        let ServerSettings { auth, acct, secret, tls, identity, .. } = server;
        let has_port = auth.is_some() || acct.is_some();
        let over_udp = has_port && secret.is_some() && tls.is_none() && identity.is_none();
        let over_tls = !has_port && secret.is_none() && tls.is_some();
        require(
            over_udp || over_tls,
            at,
            "a [[radius.pool.server]] needs auth or acct and a secret, or else tls",
        )?;
        require(
            over_udp || self.tls.is_some(),
            format!("{at}.tls"),
            "a server over TLS needs a [tls] section",
        )?;
        let ports = [auth, acct].into_iter().flatten().map(|address| address.0.port());
        require(
            ports.chain(tls.iter().map(|to| to.0.port)).all(|port| port != 0),
            at,
            "a server cannot have port 0",
        )
    }

    /// The secrets must be resolved.
    pub(super) fn radius_warnings(&self) -> Vec<String> {
        let (mut radius, mut warnings) = (self.radius.clone(), Vec::new());
        for (owner, _) in
            radius.secrets().filter(|(_, secret)| secret.expose().len() < GOOD_SECRET_LENGTH)
        {
            warnings.push(format!("the secret of {owner} has fewer than {GOOD_SECRET_LENGTH} characters, so one captured packet may give it away"));
        }
        if radius.serves_clients() && radius.clients.is_empty() {
            warnings.push(
                "there is no [[radius.client]], so every RADIUS request will be dropped".to_owned(),
            );
        }
        for ClientSettings { name, secret, .. } in &radius.clients {
            let (has_listener, needs) = match secret {
                Some(_) => (!(radius.auth.is_empty() && radius.acct.is_empty()), "auth or acct"),
                None => (!radius.tls.is_empty(), "tls"),
            };
            warnings.extend((!has_listener).then(|| {
                format!("[[radius.client]] {name} can never ask: [radius] needs {needs}")
            }));
        }
        for pool in radius
            .pools
            .iter()
            .filter(|pool| pool.servers.len() > 1 && pool.timeout >= self.timers.request)
        {
            warnings.push(format!("the timeout of [[radius.pool]] {} is not below timers.request, so no request can move on from a silent server", pool.identity));
        }
        if radius.serves_clients() && self.home.is_none() && self.routes.is_empty() {
            warnings.push(
                "[radius] has neither [home] nor a [[route]] to serve its clients with".to_owned(),
            );
        }
        warnings
    }
}
