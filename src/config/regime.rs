//! The part of a configuration that a running node can swap, and the part that it cannot.

use std::sync::Arc;

use anyhow::anyhow;

use super::Settings;
use crate::diameter::application;
use crate::dictionary::Dictionary;
use crate::gateway::GatewayRegime;
use crate::home::{MipSettings, SWX};
use crate::peer::{ApplicationId, Local, Roster};
use crate::policy::{Consortium, Hiding, MemberSettings};
use crate::routing::{Regime, Routes};

impl Settings {
    /// For a node with applications of its own for `served`. Its secrets must be resolved.
    pub fn regime(
        &self,
        served: &[ApplicationId],
        dictionary: &Dictionary,
    ) -> anyhow::Result<Regime> {
        let Self { node, members, .. } = self;
        let local = Local {
            origin: self.origin(),
            applications: self.advertised(served),
            addresses: node.host_ip_addresses.clone(),
            // A starting node sets it, and a reload keeps it.
            state_id: 0,
        };
        Ok(Regime {
            roster: Roster {
                local,
                entries: self.all_peers(),
                timers: self.timers,
                limits: self.limits,
                membership: MemberSettings::index_of_peers(members),
            },
            routes: Routes::new(&self.routes, &self.peers, dictionary)
                .map_err(|problem| anyhow!(problem))?,
            consortium: Consortium::new(members),
            hiding: Hiding::new(members, [&node.identity, &node.realm]),
            overload: self.overload,
            follow_redirects: node.follow_redirects,
            check_m_bit: !node.ignore_wrong_m_bit,
            max_discovered: self.discovery.realms,
            foreign_server: self.mip.foreign_server.clone(),
            key_paths: self.home_mip().map(MipSettings::key_paths),
        })
    }

    /// Its secrets must be resolved.
    pub fn gateway_regime(&self, dictionary: Arc<Dictionary>) -> GatewayRegime {
        let home = self.home.as_ref().map(|_| &self.node.realm);
        GatewayRegime::new(&self.radius, &self.origin(), home, dictionary)
    }

    /// A node advertises what it serves and, unless it only serves, that it is a relay.
    fn advertised(&self, served: &[ApplicationId]) -> Vec<ApplicationId> {
        // A mobility agent's routes are for its own requests.
        let only_asks = !self.mip.listeners().is_empty()
            && self.mip.foreign_server.is_none()
            && !self.radius.serves_clients();
        let others = match &self.node.applications[..] {
            [] if served.is_empty() || !self.routes.is_empty() && !only_asks => {
                &[ApplicationId::auth(application::RELAY)]
            }
            named => named,
        };
        let of_hss = self
            .eap()
            .and_then(|eap| eap.hss.as_ref())
            .map(|_| &SWX)
            .filter(|id| !others.contains(id));
        let of_cms = self
            .cms
            .as_ref()
            .map(|cms| ApplicationId::auth(cms.application))
            .filter(|id| !others.contains(id));
        served
            .iter()
            .chain(others.iter().chain(of_hss).chain(&of_cms).filter(|id| !served.contains(id)))
            .copied()
            .collect()
    }

    /// The settings that differ from those of the running node, and that only a start applies.
    pub fn needs_restart_for(&self, running: &Self, has_applications: bool) -> Vec<&'static str> {
        let (new, old) = (&self.node, &running.node);
        let admin = |settings: &Self| settings.admin.as_ref().map(|admin| admin.listen);
        let store = |settings: &Self| settings.home.as_ref().and_then(|home| home.store.clone());
        let is_hss =
            |settings: &Self| settings.home.as_ref().is_some_and(|home| home.hss.is_some());
        let changes = [
            ("node.identity", *new.identity != *old.identity),
            ("node.realm", *new.realm != *old.realm),
            ("node.listen", new.listen != old.listen),
            ("node.state_dir", new.state_dir != old.state_dir),
            ("node.dictionaries", has_applications && new.dictionaries != old.dictionaries),
            ("admin.listen", admin(self) != admin(running)),
            ("whether there is a [tls]", self.tls.is_some() != running.tls.is_some()),
            ("[sctp]", self.sctp != running.sctp),
            ("[log]", self.log != running.log),
            ("the addresses of [radius]", self.radius.listeners() != running.radius.listeners()),
            ("whether there is a [home]", self.home.is_some() != running.home.is_some()),
            ("home.store", store(self) != store(running)),
            ("whether there is a [home.eap]", self.eap().is_some() != running.eap().is_some()),
            (
                "whether there is a [home.mip]",
                self.home_mip().is_some() != running.home_mip().is_some(),
            ),
            ("the addresses of [mip]", self.mip.listeners() != running.mip.listeners()),
            (
                "home.dhcp_relay",
                self.home
                    .iter()
                    .zip(&running.home)
                    .any(|(new, old)| new.dhcp_relay != old.dhcp_relay),
            ),
            (
                "the addresses of [ggsn]",
                self.ggsn.as_ref().map(|ggsn| ggsn.listeners())
                    != running.ggsn.as_ref().map(|ggsn| ggsn.listeners()),
            ),
            ("whether there is a [cms]", self.cms.is_some() != running.cms.is_some()),
            (
                "cms.application",
                self.cms
                    .iter()
                    .zip(&running.cms)
                    .any(|(new, old)| new.application != old.application),
            ),
            ("whether there is a [home.hss]", is_hss(self) != is_hss(running)),
            (
                "whether there is a home.eap.handover",
                self.eap()
                    .zip(running.eap())
                    .is_some_and(|(new, old)| new.handover.is_empty() != old.handover.is_empty()),
            ),
        ];
        changes.into_iter().filter_map(|(key, is_changed)| is_changed.then_some(key)).collect()
    }
}
