//! `[ggsn]`

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use serde::Deserialize;

use crate::dhcp;
use crate::gprs::gtp::{CONTROL_PORT, USER_PORT};
use crate::secret::Secret;
use crate::text::{duration, one_or_many};
use crate::transport::{Network, PrefixRange};

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct GgsnSettings {
    pub listen: IpAddr,
    /// Ours, and the SGSNs'.
    #[serde(default = "port::<CONTROL_PORT>")]
    pub control_port: u16,
    #[serde(default = "port::<USER_PORT>")]
    pub user_port: u16,
    #[serde(default, deserialize_with = "one_or_many")]
    sgsns: Vec<Network>,
    /// Where Disconnect-Requests are taken.
    pub disconnect: Option<SocketAddr>,
    pub dhcp_relay: Option<dhcp::Address>,
    #[serde(default = "many")]
    pub contexts: usize,
    pub solicit_first: Option<SolicitFirst>,
    #[serde(default, rename = "apn")]
    pub apns: Vec<ApnSettings>,
}

fn port<const NUMBER: u16>() -> u16 {
    NUMBER
}

fn many() -> usize {
    100_000
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct ApnSettings {
    pub name: String,
    pub radius: RadiusServers,
    pub dhcp: Option<dhcp::Source>,
    #[serde(default, deserialize_with = "one_or_many")]
    pub dns: Vec<IpAddr>,
    /// For a mobile that gives none.
    pub user: Option<String>,
    pub password: Option<Secret>,
    #[serde(default)]
    pub inline_chap_challenge: bool,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct RadiusServers {
    #[serde(deserialize_with = "one_or_many")]
    pub auth: Vec<SocketAddr>,
    #[serde(default, deserialize_with = "one_or_many")]
    pub acct: Vec<SocketAddr>,
    pub secret: Secret,
    pub bind: Option<IpAddr>,
    /// Whether their replies may lack Message-Authenticator.
    #[serde(default)]
    pub legacy: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct SolicitFirst {
    pub prefixes: PrefixRange,
    #[serde(default = "one")]
    pub count: usize,
    #[serde(default = "briefly", deserialize_with = "duration")]
    pub hold: Duration,
}

fn one() -> usize {
    1
}

fn briefly() -> Duration {
    Duration::from_secs(10)
}

impl GgsnSettings {
    pub fn is_sgsn(&self, address: IpAddr) -> bool {
        self.sgsns.iter().any(|known| known.contains(address))
            || self.sgsns.is_empty() && address.is_loopback()
    }

    /// What only a start can change.
    pub fn listeners(&self) -> impl PartialEq + use<> {
        (
            self.listen,
            self.control_port,
            self.user_port,
            self.disconnect,
            self.dhcp_relay,
            self.solicit_first,
        )
    }

    /// Each with whose it is.
    pub fn secrets(&mut self) -> impl Iterator<Item = (String, &mut Secret)> {
        self.apns.iter_mut().flat_map(|ApnSettings { name, radius, password, .. }| {
            [&mut radius.secret]
                .into_iter()
                .chain(password)
                .map(move |secret| (format!("[[ggsn.apn]] {name}"), secret))
        })
    }

    /// The error gives a key, and what is wrong with it.
    pub fn check(&self) -> Result<(), (String, String)> {
        let first = |problems: &[(bool, &str, &str)]| {
            problems
                .iter()
                .find(|(is_wrong, ..)| *is_wrong)
                .map(|(_, key, text)| ((*key).to_owned(), (*text).to_owned()))
        };
        let own = [
            (
                self.listen.is_unspecified() || self.listen.is_multicast(),
                "listen",
                "ggsn.listen must be one address of this host, since SGSNs are told it",
            ),
            (
                self.sgsns.is_empty() && !self.listen.is_loopback(),
                "listen",
                "GTP has no authentication, so beyond loopback [ggsn] needs sgsns, their addresses or prefixes",
            ),
            (
                self.control_port == self.user_port || self.control_port.min(self.user_port) == 0,
                "user_port",
                "control_port and user_port must be two ports",
            ),
            (
                !(1..=10_000_000).contains(&self.contexts),
                "contexts",
                "contexts must be from 1 to 10000000",
            ),
            (
                self.solicit_first.is_some_and(|first| !(1..=8).contains(&first.count)),
                "solicit_first",
                "count must be from 1 to 8",
            ),
            (self.apns.is_empty(), "listen", "[ggsn] needs a [[ggsn.apn]]"),
        ];
        let of_apn = |(index, apn): (usize, &ApnSettings)| {
            let is_name = apn.name == "*"
                || (1..=100).contains(&apn.name.len())
                    && apn
                        .name
                        .bytes()
                        .all(|byte| byte.is_ascii_alphanumeric() || b".-_".contains(&byte));
            let mut servers = apn.radius.auth.iter().chain(&apn.radius.acct);
            let (key, text) = first(&[
                (!is_name, "name", "a name has letters, digits, dots and hyphens, or is *"),
                (
                    self.apns[..index]
                        .iter()
                        .any(|other| other.name.eq_ignore_ascii_case(&apn.name)),
                    "name",
                    "it is there twice",
                ),
                (apn.radius.auth.is_empty(), "radius", "radius.auth needs a server"),
                (
                    apn.radius.bind.is_some_and(|from| {
                        servers.any(|server| server.is_ipv4() != from.is_ipv4())
                    }),
                    "radius",
                    "radius.bind is of another IP version than a server",
                ),
                (
                    apn.dhcp.as_ref().is_some_and(|dhcp| dhcp.servers.is_empty()),
                    "dhcp",
                    "dhcp needs a server",
                ),
                (
                    apn.dhcp.is_some() && self.dhcp_relay.is_none(),
                    "dhcp",
                    "dhcp needs ggsn.dhcp_relay, our own address towards the servers",
                ),
                (
                    apn.user.is_some() != apn.password.is_some(),
                    "user",
                    "user and password go together",
                ),
            ])?;
            Some((format!("apn.{index}.{key}"), format!("[[ggsn.apn]] {:?}: {text}", apn.name)))
        };
        first(&own).or_else(|| self.apns.iter().enumerate().find_map(of_apn)).map_or(Ok(()), Err)
    }
}
