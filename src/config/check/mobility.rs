//! `[home.mip]` and `[mip]`.

use std::time::Duration;

use super::{Problem, hint, require};
use crate::config::Settings;
use crate::policy::mobility::HomeAgent;

impl Settings {
    pub(super) fn check_mobility(&self) -> Result<(), Problem> {
        let within = |path: &str, time: Duration, most: u64| {
            let key = path.rsplit('.').next().unwrap_or(path);
            let holds = (1..=most).contains(&time.as_secs());
            require(holds, path, format!("{key} must be from 1s to {most}s"))
        };
        if let Some(mip) = self.home_mip() {
            require(
                !mip.home_agents.is_empty() || !mip.home_agents_in.is_empty(),
                "home.mip",
                r#"[home.mip] needs home_agents, such as ["ha.home.example"]"#,
            )?;
            self.check_agents(
                "home.mip.home_agents",
                &mip.home_agents,
                !mip.trusted_agents.is_empty(),
            )?;
            within("home.mip.lifetime", mip.lifetime, u32::MAX.into())?;
        }
        if let Some(server) = &self.mip.foreign_server {
            self.check_agents("mip.foreign_server.home_agents", &server.home_agents, false)?;
        }
        if let Some(agent) = &self.mip.foreign_agent {
            within("mip.foreign_agent.max_lifetime", agent.max_lifetime, 65534)?;
            require(
                !self.routes.is_empty() || self.home_mip().is_some(),
                "mip.foreign_agent",
                r#"a foreign agent needs a [[route]] to its server, such as one for realm = "*""#,
            )?;
        }
        if let Some(agent) = &self.mip.home_agent {
            within("mip.home_agent.max_lifetime", agent.max_lifetime, 65534)?;
            within("mip.home_agent.clock_tolerance", agent.clock_tolerance, 3600)?;
        }
        let listeners = self.mip.listeners();
        require(
            !matches!(listeners[..], [(_, foreign), (_, home)] if foreign == home && home.port() != 0),
            "mip.home_agent.listen",
            "the two agents need an address each",
        )
    }

    /// With `may_be_distant`, one may be behind a Diameter agent.
    fn check_agents(
        &self,
        path: &str,
        agents: &[HomeAgent],
        may_be_distant: bool,
    ) -> Result<(), Problem> {
        let peers: Vec<_> = self.peers.iter().map(|peer| peer.identity()).collect();
        for (index, HomeAgent { identity, .. }) in agents.iter().enumerate() {
            let path = format!("{path}.{index}");
            let is_it = |other: &str| other.eq_ignore_ascii_case(identity);
            let is_repeated = agents[..index].iter().any(|earlier| is_it(&earlier.identity));
            require(!is_repeated, &path, format!("{identity} is listed twice"))?;
            let is_near = match is_it(&self.node.identity) {
                true => self.mip.home_agent.is_some(),
                false => peers.iter().any(|peer| peer.matches(identity)),
            };
            let nearest = hint(identity, peers.iter().filter_map(|peer| peer.exact()));
            require(
                is_near || may_be_distant && !self.routes.is_empty(),
                path,
                format!("the home agent {identity} is no [[peer]]{nearest}"),
            )?;
        }
        Ok(())
    }
}
