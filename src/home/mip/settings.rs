//! `[home.mip]`

use std::time::Duration;

use serde::Deserialize;

use crate::diameter::name::Pattern;
use crate::diameter::result;
use crate::dictionary::Refusal;
use crate::mip::Replay;
use crate::policy::mobility::{HomeAgent, KeyPaths};
use crate::text::{Printable, duration};

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct MipSettings {
    pub home_agents: Vec<HomeAgent>,
    /// The visited realms that may lend our subscribers a home agent.
    pub home_agents_in: Vec<Pattern>,
    /// The Diameter agents that may see session keys.
    pub trusted_agents: Vec<Pattern>,
    #[serde(deserialize_with = "duration")]
    pub lifetime: Duration,
    pub replay: Replay,
    /// For one home agent's answer.
    #[serde(deserialize_with = "duration")]
    pub timeout: Duration,
}

impl Default for MipSettings {
    fn default() -> Self {
        Self {
            home_agents: Vec::new(),
            home_agents_in: Vec::new(),
            trusted_agents: Vec::new(),
            lifetime: Duration::from_secs(3600),
            replay: Replay::default(),
            timeout: Duration::from_secs(2),
        }
    }
}

impl MipSettings {
    pub(super) fn trusts(&self, agent: &str) -> bool {
        Pattern::any_matches(&self.trusted_agents, agent)
    }

    pub fn key_paths(&self) -> KeyPaths {
        KeyPaths { home_agents: self.home_agents.clone(), trusted: self.trusted_agents.clone() }
    }
}

pub(super) fn exposure(agent: &str) -> Refusal {
    let reason = format!(
        "the keys would cross {}, which is not in home.mip.trusted_agents",
        Printable::of(agent)
    );
    Refusal::new(result::END_TO_END_MIP_KEY_ENCRYPTION, reason)
}
