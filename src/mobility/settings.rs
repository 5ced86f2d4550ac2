//! `[mip]`

use std::net::{Ipv4Addr, SocketAddrV4};
use std::num::{NonZeroU16, NonZeroUsize};
use std::str::FromStr;
use std::time::Duration;

use serde::Deserialize;

use super::Role;
use crate::diameter::name::Pattern;
use crate::mip::{PORT, is_assigned};
use crate::policy::mobility::ForeignServer;
use crate::text::duration;
use crate::transport::AddressRange;

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct MobilitySettings {
    pub foreign_agent: Option<ForeignAgentSettings>,
    pub home_agent: Option<HomeAgentSettings>,
    pub foreign_server: Option<ForeignServer>,
}

impl MobilitySettings {
    pub fn listeners(&self) -> Vec<(Role, SocketAddrV4)> {
        let foreign = self.foreign_agent.as_ref().map(|agent| (Role::Foreign, agent.listen.0));
        foreign
            .into_iter()
            .chain(self.home_agent.as_ref().map(|agent| (Role::Home, agent.listen.0)))
            .collect()
    }
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct ForeignAgentSettings {
    pub listen: AgentAddress,
    /// Where it is not that of `listen`.
    pub care_of_address: Option<Ipv4Addr>,
    #[serde(default = "half_an_hour", deserialize_with = "duration")]
    pub max_lifetime: Duration,
    #[serde(default = "capacity")]
    pub mobile_nodes: NonZeroUsize,
    #[serde(default = "port")]
    pub home_agent_port: NonZeroU16,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct HomeAgentSettings {
    pub listen: AgentAddress,
    /// Where it is not that of `listen`.
    pub address: Option<Ipv4Addr>,
    #[serde(default = "half_an_hour", deserialize_with = "duration")]
    pub max_lifetime: Duration,
    #[serde(default = "capacity")]
    pub mobile_nodes: NonZeroUsize,
    /// For mobile nodes that their home server gives no address.
    pub range: Option<AddressRange>,
    /// The nodes that may pass on another's HAR, or send one for a realm that they are not named in.
    #[serde(default)]
    pub trusted_agents: Vec<Pattern>,
    /// How far a request's timestamp may be from our clock.
    #[serde(default = "seven_seconds", deserialize_with = "duration")]
    pub clock_tolerance: Duration,
}

fn half_an_hour() -> Duration {
    Duration::from_secs(1800)
}

fn seven_seconds() -> Duration {
    Duration::from_secs(7)
}

fn capacity() -> NonZeroUsize {
    NonZeroUsize::MIN.saturating_add(99_999)
}

fn port() -> NonZeroU16 {
    NonZeroU16::MIN.saturating_add(PORT - 1)
}

/// All ones would mean for ever.
pub(super) fn as_lifetime(duration: Duration) -> u16 {
    duration.as_secs().clamp(1, u64::from(u16::MAX - 1)) as u16
}

/// An agent's own address, with port 434 unless it has another.
#[derive(Clone, Copy, Debug)]
pub(crate) struct AgentAddress(pub SocketAddrV4);

impl FromStr for AgentAddress {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let address = text.parse().or(text.parse().map(|ip| SocketAddrV4::new(ip, PORT))).ok();
        address.filter(|address| is_assigned(address.ip())).map(Self).ok_or_else(|| {
            format!("{text:?} is not an agent's IPv4 address, such as 192.0.2.1 or 192.0.2.1:434")
        })
    }
}

crate::text::deserialize_from_str!(AgentAddress);
