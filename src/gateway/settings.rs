//! `[radius]`, with its clients and its pools of servers.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::num::NonZeroU16;
use std::str::FromStr;
use std::time::Duration;

use serde::Deserialize;

use crate::diameter::application;
use crate::diameter::name::Name;
use crate::peer::{ApplicationId, PeerSettings};
use crate::secret::Secret;
use crate::text::{deserialize_from_str, duration, one_or_many};
use crate::transport::{Endpoint, Network, Protocol};
use crate::x509::HostName;

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct RadiusSettings {
    #[serde(deserialize_with = "one_or_many")]
    pub auth: Vec<Address>,
    #[serde(deserialize_with = "one_or_many")]
    pub acct: Vec<Address>,
    #[serde(deserialize_with = "one_or_many")]
    pub tls: Vec<Address>,
    /// For the Disconnect and CoA requests of the pools' servers.
    #[serde(deserialize_with = "one_or_many")]
    pub coa: Vec<Address>,
    /// How many are remembered for the clients, and how many for each pool.
    pub sessions: usize,
    #[serde(deserialize_with = "ApplicationId::one")]
    pub accounting_application: ApplicationId,
    /// The realm for each APN.
    pub apn: BTreeMap<String, Name>,
    #[serde(rename = "client")]
    pub clients: Vec<ClientSettings>,
    #[serde(rename = "pool")]
    pub pools: Vec<PoolSettings>,
}

impl Default for RadiusSettings {
    fn default() -> Self {
        Self {
            auth: Vec::new(),
            acct: Vec::new(),
            tls: Vec::new(),
            coa: Vec::new(),
            sessions: 200_000,
            accounting_application: ApplicationId::accounting(application::BASE_ACCOUNTING),
            apn: BTreeMap::new(),
            clients: Vec::new(),
            pools: Vec::new(),
        }
    }
}

impl RadiusSettings {
    pub fn listeners(&self) -> [(&'static str, &[Address]); 4] {
        [("auth", &self.auth), ("acct", &self.acct), ("tls", &self.tls), ("coa", &self.coa)]
    }

    pub fn serves_clients(&self) -> bool {
        !(self.auth.is_empty() && self.acct.is_empty() && self.tls.is_empty())
    }

    /// Each with what it belongs to.
    pub fn secrets(&mut self) -> impl Iterator<Item = (String, &mut Secret)> {
        let of_clients =
            self.clients.iter_mut().filter_map(|ClientSettings { name, secret, .. }| {
                Some((format!("[[radius.client]] {name}"), secret.as_mut()?))
            });
        let of_servers =
            self.pools.iter_mut().flat_map(|PoolSettings { identity, servers, .. }| {
                servers.iter_mut().zip(1..).filter_map(move |(server, number)| {
                    Some((
                        format!("server {number} of [[radius.pool]] {identity}"),
                        server.secret.as_mut()?,
                    ))
                })
            });
        of_clients.chain(of_servers)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Address(pub SocketAddr);

impl FromStr for Address {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        text.parse().map(Self).map_err(|_| {
            format!("{text:?} is not an address and a port, such as \"127.0.0.1:1812\" or \"[::1]:1812\"")
        })
    }
}

/// A host name or an address, with port 2083 unless another is given: RFC 6614 section 2.1.
#[derive(Clone, Debug)]
pub(crate) struct TlsAddress(pub Endpoint);

impl FromStr for TlsAddress {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let has_port = text.rsplit_once(':').is_some_and(|(_, port)| !port.contains(']'));
        let url = format!("tls://{text}{}", if has_port { "" } else { ":2083" });
        url.parse().map(Self).map_err(|_| {
            format!("{text:?} is not a host and a port, such as \"radius.isp.example:2083\"")
        })
    }
}

deserialize_from_str!(Address, TlsAddress);

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct ClientSettings {
    pub name: String,
    #[serde(default, deserialize_with = "one_or_many")]
    pub address: Vec<Network>,
    /// For UDP.
    pub secret: Option<Secret>,
    /// For TLS: the name or address in its certificate.
    pub identity: Option<HostName>,
    /// Whether it may leave Message-Authenticator out.
    #[serde(default)]
    pub legacy: bool,
    pub default_realm: Option<Name>,
    /// The visited realm that it belongs to, if that is not the node's.
    pub origin_realm: Option<Name>,
    pub coa_port: Option<NonZeroU16>,
    /// The name of another client whose sessions it shares, as two proxies of one network do.
    pub same_as: Option<String>,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct PoolSettings {
    /// What it is called as a Diameter peer.
    pub identity: Name,
    pub realm: Name,
    /// For one server's reply, before another is tried.
    #[serde(default = "default_timeout", deserialize_with = "duration")]
    pub timeout: Duration,
    /// Our address.
    pub bind: Option<IpAddr>,
    #[serde(default, rename = "server")]
    pub servers: Vec<ServerSettings>,
}

fn default_timeout() -> Duration {
    Duration::from_secs(3)
}

impl PoolSettings {
    /// Routes, members and rules know a pool as they know any peer.
    pub fn as_peer(&self) -> PeerSettings {
        let hosts = vec![self.identity.to_string()];
        PeerSettings {
            named: Some(self.identity.clone().into()),
            connect: Some(Endpoint { protocol: Protocol::Radius, tls: false, hosts, port: 0 }),
            reconnect: Some(Duration::from_millis(100)),
            ..PeerSettings::default()
        }
    }
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct ServerSettings {
    pub auth: Option<Address>,
    pub acct: Option<Address>,
    pub secret: Option<Secret>,
    /// In place of those three.
    pub tls: Option<TlsAddress>,
    /// The name in its certificate, where `tls` does not give that.
    pub identity: Option<HostName>,
    /// Whether its replies may lack Message-Authenticator.
    #[serde(default)]
    pub legacy: bool,
    /// Lower is tried first.
    pub priority: Option<u16>,
}
